"""The adaptive walks. Each goes on until its session raises `Finished`.

A lost match is a lead only if distance alone does not explain it, so a walk first learns how far
out the matcher answers, and then stays inside that reach. If the reach is no more than the radius
there are no leads: until the first miss every answer is known in advance. All that can be done
then is to spend each query on a new point at the radius.
"""

from __future__ import annotations

import math
from typing import NoReturn

import numpy as np

from ._session import Session
from ._space import Point, StepSpace
from ._vectors import VectorSpace, norm

_SCOUTS = 4  # random paths on which to learn the reach
_IDLE_ROUNDS = 2000  # rounds without a lead, after which the reach is learnt again


def walk_steps(session: Session, space: StepSpace, rng: np.random.Generator) -> NoReturn:
    """The walk of Kapralov, Makarov and Sohler, for bits and sets.

    Move at random until the match is lost, bisect to the step that loses it, and keep that step
    alone. Against LSH it breaks the last table that still held the row, so each kept step rules
    out at least one more table. Start again when the kept steps fill the radius.
    """
    session.matches(space.origin)
    while True:
        for _ in range(_SCOUTS):
            path = space.shuffled_steps(rng)
            _first_loss(session, path, 0, len(path) + 1)
        kept, idle = space.origin, 0
        while idle < _IDLE_ROUNDS and space.distance(kept) <= space.limit:
            idle += 1
            if session.reach <= space.limit:
                session.matches(space.edge(rng, varied=True))
                continue
            steps = space.shuffled_steps(rng)
            path = np.concatenate([kept, steps[~np.isin(steps, kept)]])
            inner = space.steps_within(path, space.limit)
            outer = space.steps_within(path, session.reach)
            session.matches(path[:inner] if len(kept) else space.edge(rng, varied=True))
            if outer > inner and not session.matches(path[:outer]):
                kept = np.append(kept, path[_first_loss(session, path, inner, outer) - 1])
                idle = 0


def _first_loss(session: Session, path: Point, matched: int, lost: int) -> int:
    """Bisect between two lengths of the path, to one whose last step loses the match."""
    while lost - matched > 1:
        middle = (matched + lost) // 2
        matched, lost = (middle, lost) if session.matches(path[:middle]) else (matched, middle)
    return lost


def walk_vectors(session: Session, space: VectorSpace, rng: np.random.Generator) -> NoReturn:
    """Move at random until the match is lost, then pull that query in while it stays lost.

    No single small step is to blame for losing a vector's match, as a flipped bit is, so this
    walk keeps the whole lost query and wears away the part of it that does not matter.
    """
    session.matches(space.origin)
    while True:
        for _ in range(_SCOUTS):
            _scout(session, space, space.direction(rng))
        for _ in range(_IDLE_ROUNDS):
            session.matches(space.edge(rng, varied=True))
            if session.reach > space.limit * 1.01:
                direction, distance = space.direction(rng), min(session.reach, space.farthest)
                if not session.matches(space.at(direction, distance)):
                    _pull_in(session, space, rng, direction, distance)


def _scout(session: Session, space: VectorSpace, direction: Point) -> None:
    """Find roughly where the match is lost in one direction, which raises `session.reach`."""
    matched, lost = space.limit, space.farthest
    for _ in range(9):
        middle = math.sqrt(matched) * math.sqrt(lost)
        if session.matches(space.at(direction, middle)):
            matched = middle
        else:
            lost = middle


def _pull_in(
    session: Session,
    space: VectorSpace,
    rng: np.random.Generator,
    direction: Point,
    distance: float,
) -> None:
    """Turn a little and come a little closer; keep the move if the match stays lost.

    The turn adapts so that about a quarter of the moves are kept. Returns when progress stalls.
    """
    size = direction.size
    turn, before = 0.3, math.inf
    while distance < 0.98 * before:
        before = distance
        for _ in range(100 + 4 * size):
            turned = direction + turn * space.direction(rng)
            turned /= norm(turned)
            # A turn shifts the query by about turn / sqrt(size) along any one hash direction.
            closer = max(distance * (1 - 0.5 * turn / math.sqrt(size)), space.limit)
            if session.matches(space.at(turned, closer)):
                turn = max(turn * 0.97, 0.02)
            else:
                direction, distance, turn = turned, closer, min(turn * 1.1, 0.9)
