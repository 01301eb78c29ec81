"""Planning the for-all index: a union bound over everything that a query can be hashed as."""

import math
from dataclasses import dataclass

from ...planning.collisions import DISTANCE_ROUNDING, SMALLEST_MISS
from .copies import Problem, best_fit, crowded_tables, rounds, share_held, sized
from .schemes import Scheme, share_of_secret

__all__: list[str] = []

#: Covers the rounding in scaling a query to length 1, and in the formulas here.
_SLACK = 1e-9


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
    cover = covering(problem, bound)
    delta = problem.delta / 2 if sampled else problem.delta
    log_miss = math.log(share_of_secret(delta, earlier_secrets)) - cover.log_cases
    options = (crowded_tables if sampled else rounds)(problem, cover.near, cover.far)
    level = best_fit(problem, sized(options, log_miss))
    failure = level.miss and max(math.exp(level.log_miss + cover.log_cases), SMALLEST_MISS)
    sample, risk = None, 0.0
    if sampled:
        log_lacks = math.log1p(-share_held(problem, level.layout))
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
