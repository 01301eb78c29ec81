"""Planning the for-all index: a union bound over everything that a query can be hashed as."""

import math
from dataclasses import dataclass, replace

from ... import _core
from ...planning.collisions import DISTANCE_ROUNDING, SMALLEST_MISS
from .accountant import log_hamming_query_space
from .copies import (
    Copies,
    Problem,
    best_fit,
    crowded_tables,
    log_too_few,
    rounds,
    share_held,
    sized,
)
from .schemes import Scheme, share_of_secret
from .trees import plan_trees

__all__: list[str] = []

#: Covers the rounding in scaling a query to length 1, and in the formulas here.
_SLACK = 1e-9
#: For a sampled look-up: the chance that one tree holds a near row, and the share that must.
_TREE_HIT, _TREE_SHARE = 0.5, 0.25


@dataclass(frozen=True)
class Covering:
    """If no case is missed, every row within the radius of any query is in that query's buckets."""

    #: ln of the number of cases.
    log_cases: float
    #: From what is hashed, rows within r lie within `near`, and rows beyond c * r beyond `far`.
    near: float
    far: float
    #: Of the grid; 0 for codes.
    side: float = 0.0


def covering(problem: Problem, bound: float | None) -> Covering:
    """For codes a case is a set of r differing bits: whether a row is missed depends on nothing
    else, and a table that avoids the set avoids its subsets. That holds for any data.

    For vectors a case is a row, and a grid point to which a query within r of it snaps. Snapping
    moves a query by at most D, so that point's whole cell lies within r + 2D of the row, and the
    cells are at most that ball's volume over side^d. With `bound`, they are at most all cells of
    the box. The rows must not depend on the secret.
    """
    dim, radius = problem.dim, problem.radius
    assert problem.metric.has_covering
    if problem.metric.counts_bits:
        return Covering(math.log(math.comb(dim, math.floor(radius))), radius, problem.reach)
    cosine, p = problem.metric.is_angular, problem.power or 2.0
    if cosine:
        radius, c = math.sqrt(2 * (radius + DISTANCE_ROUNDING)), math.sqrt(problem.c)
    else:
        radius, c = radius * (1 + 2 * DISTANCE_ROUNDING), problem.c
    widest = 2 * radius * min(c / 10, (c - 1) / 4) / dim ** (1 / p)
    if not 1e-300 < widest < 1e300:
        raise ValueError(f"ForAllIndex cannot lay a grid for the radius {problem.radius:g}")
    # With a power of two, snapping has no rounding error.
    side = 2.0 ** math.floor(math.log2(widest))
    moved = side / 2 * dim ** (1 / p) * (1 + _SLACK) + _SLACK * cosine
    if bound is None:
        log_cells = dim * math.log(2 * (radius + 2 * moved) / side * math.gamma(1 + 1 / p))
        log_cells -= math.lgamma(1 + dim / p)
    else:
        log_cells = dim * (math.log(2 * bound + 2 * side) - math.log(side))
    log_cases = (math.log(problem.capacity) + log_cells) * (1 + _SLACK)
    if not cosine:
        return Covering(log_cases, radius + moved, problem.reach - moved, side)
    turned = math.asin(min(moved, 1))
    near, far = _angle(radius) + turned, _angle(math.sqrt(2 * problem.reach)) - turned
    return Covering(log_cases, _cosine_distance(near), _cosine_distance(max(far, 0)), side)


def _tree_covering(problem: Problem, bound: float | None) -> Covering:
    """A tree's miss depends on the rows, so a case for codes too is a row and a query within r of
    it, and the rows must not depend on the secret. Adds build some rows into new trees under the
    same plan, and each tree that a row has been in makes cases of its own."""
    cover = covering(problem, bound)
    log_cases = cover.log_cases
    if problem.metric.counts_bits:
        log_cases = log_hamming_query_space(problem.capacity, problem.dim, problem.radius)
    return replace(cover, log_cases=log_cases + math.log(_core.MOST_TREES_PER_ROW))


def _crowded_trees(problem: Problem, near: float, log_miss: float) -> Copies:
    """Trees that "miss" a row as `crowded_tables` do."""
    log_each = log_too_few(_TREE_SHARE, _TREE_HIT)
    trees = math.ceil((log_miss - 1e-7) / log_each)
    level = plan_trees(problem, near, math.log1p(-_TREE_HIT), trees=trees)
    return replace(level, log_miss=log_each * trees)


def _angle(chord: float) -> float:
    return 2 * math.asin(min(chord / 2, 1))


def _cosine_distance(angle: float) -> float:
    return 2 * math.sin(min(angle, math.pi) / 2) ** 2


def plan_for_all(
    problem: Problem, bound: float | None, sampled: bool, earlier_secrets: int
) -> Scheme:
    """If `sampled`, half of delta goes to the secrets and half to the queries' samples.

    Under a good secret every case is held by a share s of the tables, so m tables drawn without
    replacement all lack it with probability at most (1 - s)^m, however the query was chosen.
    """
    cover = (_tree_covering if problem.trial else covering)(problem, bound)
    delta = problem.delta / 2 if sampled else problem.delta
    log_miss = math.log(share_of_secret(delta, earlier_secrets)) - cover.log_cases
    if problem.trial:
        level = (_crowded_trees if sampled else plan_trees)(problem, cover.near, log_miss)
    else:
        options = (crowded_tables if sampled else rounds)(problem, cover.near, cover.far)
        level = best_fit(problem, sized(options, log_miss))
    failure = level.miss and max(math.exp(level.log_miss + cover.log_cases), SMALLEST_MISS)
    sample, risk = None, 0.0
    if sampled:
        share = _TREE_SHARE if problem.trial else share_held(problem, level.layout)
        log_lacks = math.log1p(-share)
        needed = (math.log(delta) - math.log(problem.queries) - 1e-7) / log_lacks
        sample = min(math.ceil(needed), level.tables)
        risk = math.exp(sample * log_lacks + _SLACK) if sample < level.tables else 0.0
    return Scheme(
        levels=(level,),
        segment_rows=problem.capacity,
        risk=risk,
        failure=failure,
        side=cover.side,
        sample=sample,
    )
