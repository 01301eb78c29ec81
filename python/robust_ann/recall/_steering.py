"""Chooses the effort and the audit rate. A bad choice costs time, never the promise.

The model is that a query loses `difficulty * effort ** -1.2` on average, in lumps that arrive at
random. The difficulty is fitted to the last few dozen lumps. Two CUSUM tests watch for drift, and
either starts the tuning again. Threads share a `Steering` without a lock: a race only blurs it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Floats
from ._bound import Round
from ._rates import least_rate

_POWER = 1.2
_LEAST_EFFORT, _MOST_EFFORT = 1 / 64, 2.0**20
#: The range of shares of the allowance that the fast path is steered to lose.
_LOW_AIM, _HIGH_AIM = 0.3, 0.75
#: A fast path that loses more than this share at its most effort is not used.
_MOST_LOSS = 0.85
#: In lumps: how much evidence is kept, and how much after drift.
_MEMORY, _PRIOR = 48, 2
#: The tests look for a change by this factor, and need this log-likelihood ratio.
_DRIFT, _ALARM = 4, 7
#: The share of exact answers on which a tuned fast path is still tried.
_TRIAL_SHARE = 1 / 16
_LEAST_CHUNK, _MOST_CHUNK = 1024, 16384


class Plan(NamedTuple):
    """How to answer a chunk. `bet` affords the `rate`, and expects `charge` for each query."""

    effort: float
    rate: float
    bet: int
    charge: float


class Steering:
    """What has been learnt about one kind of work.

    Attributes:
        untuned: How many more queries to answer exactly, for trials, before the fast path is used.
        chunk: How many queries to answer at once.
        saved: A plan for small calls, after what it depends on: the round's charges, the most
            effort, and the count of queries at which to plan again.
    """

    def __init__(self, allowance: float, k: int) -> None:
        self._allowance, self._least_size = allowance, 1 / k
        self._tuning_queries = max(64, round(4 / allowance))
        self._aim = _LOW_AIM * allowance
        self._difficulty = self._aim
        self._trials_due = 0.0
        self._size = self._lost = self._harder = self._easier = 0.0
        self._forget()
        self.untuned = self._tuning_queries
        self.chunk = _LEAST_CHUNK
        self.saved: tuple[Floats, float, int, Plan | None] | None = None

    def plan(self, round_: Round, call: int, left: int, most_effort: float) -> Plan | None:
        """For the `left` last queries of a call of `call`. None means to answer exactly."""
        budget, effort = round_.budget(call), self._effort(most_effort)
        if self.untuned or round_.bound >= budget:
            return None
        if self._loss(effort) > _MOST_LOSS * self._allowance:
            return None
        # Where the budget is tight, more effort can save more in audits than it costs.
        best, least_cost = None, math.inf
        for _ in range(6):
            found = least_rate(
                round_.charges, budget, self._allowance, left, self._loss(effort), self._size
            )
            if found:
                cost = effort + found.rate * most_effort
                if cost >= least_cost:
                    break
                best, least_cost = Plan(effort, *found), cost
            effort *= 1.4
            if effort >= min(least_cost, most_effort):
                break
        if not best:
            return None
        self._take_aim(best.effort, best.rate * most_effort)
        return best if least_cost < most_effort else None

    def next_chunk(self, left: int) -> int:
        """How many of the `left` queries to take. It leaves no small remainder."""
        size = min(max(self.untuned, 64), _MOST_CHUNK) if self.untuned else self.chunk
        return left if 2 * left < 3 * size else size

    def resize_chunks(self, went_well: bool) -> None:
        self.chunk = min(4 * self.chunk, _MOST_CHUNK) if went_well else _LEAST_CHUNK

    def trials(self, count: int) -> int:
        """On how many of `count` exact answers to try the fast path."""
        if self.untuned:
            return min(count, self._tuning_queries)
        self._trials_due += count * _TRIAL_SHARE
        due = min(max(int(self._trials_due), 0), count)
        self._trials_due -= due
        return due

    def try_out(self, run: Callable[[float], Floats], most_effort: float) -> None:
        """Learn from `run`, which gives the losses at an effort, of queries whose answer is known.

        While tuning on enough queries, it searches for the effort. Bisection takes over from the
        model once that has overshot, since a real loss may fall much more steeply.
        """
        effort, low, high = self._effort(most_effort), 0.0, math.inf
        for tries_left in reversed(range(5)):
            losses = run(effort)
            self.observe(effort, losses)
            wanted = self._effort(most_effort)
            can_search = self.untuned and 4 * len(losses) >= self._tuning_queries
            if not (can_search and tries_left) or 2 / 3 < wanted / effort < 3 / 2:
                break
            low, high = (effort, high) if wanted > effort else (low, effort)
            effort = math.sqrt(low * high) if low and high < math.inf else wanted
            self._difficulty = self._aim * effort**_POWER
            self._forget()
        if self.untuned:
            self.untuned = max(self.untuned - len(losses), 0)
            self.saved = None

    def observe(self, effort: float, losses: Floats) -> None:
        """Take in the losses of some audits or trials."""
        lost, squares = float(losses.sum()), float(losses @ losses)
        size = (self._size * self._lost + squares) / (self._lost + lost)
        expected = self._loss(effort) * len(losses) / size
        # One very bad query is no drift.
        seen = float(np.minimum(losses, 2 * size).sum()) / size if lost else 0.0
        step = math.log(_DRIFT)
        self._harder = max(self._harder + seen * step - (_DRIFT - 1) * expected, 0.0)
        self._easier = max(self._easier - lost / size * step + (1 - 1 / _DRIFT) * expected, 0.0)
        if max(self._harder, self._easier) > _ALARM:
            self._forget()
            self.untuned = self.untuned or self._tuning_queries
            self.chunk, self.saved = _LEAST_CHUNK, None
        total = self._lost + lost
        self._size = min((self._size * self._lost + squares) / total, 1.0)
        exposure = self._lost / self._difficulty + len(losses) * effort**-_POWER
        self._difficulty = max(total / exposure, 1e-6 * self._aim * _LEAST_EFFORT**_POWER)
        self._lost = min(total, _MEMORY * self._size)

    def _take_aim(self, fast_cost: float, audit_cost: float) -> None:
        """Choose the loss at which a little more of it saves as much as it costs in later audits.

        The effort goes as loss ** (-1 / _POWER). The audit rate goes as 1 / (allowance - loss),
        since it is the unspent allowance that pays for a lower one.
        """
        share = fast_cost / (fast_cost + _POWER * audit_cost)
        self._aim = min(max(share, _LOW_AIM), _HIGH_AIM) * self._allowance

    def _forget(self) -> None:
        self._size = self._least_size
        self._lost = _PRIOR * self._size
        self._harder = self._easier = 0.0

    def _loss(self, effort: float) -> float:
        return self._difficulty * math.pow(effort, -_POWER)

    def _effort(self, most_effort: float) -> float:
        wanted = math.pow(self._difficulty / self._aim, 1 / _POWER)
        return min(max(wanted, _LEAST_EFFORT), most_effort, _MOST_EFFORT)
