"""Look for a query within the radius that a matcher misses."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from .._inputs.quoting import show
from .._metrics import JACCARD, METRICS, MINKOWSKI, NAMES, Formula, RowKind
from ._bits import BitSpace, FingerprintSpace
from ._report import ProbeReport
from ._session import Finished, Session
from ._sets import SetSpace
from ._space import StepSpace
from ._vectors import CosineSpace, MinkowskiSpace, VectorSpace
from ._walks import walk_steps, walk_vectors

_ROUNDOFF = {"float32": 2.0**-24, "float64": 2.0**-53}


def probe(
    matcher: Callable[[Any], Any],
    row: Any,
    *,
    metric: str,
    radius: float,
    p: float | None = None,
    budget: int = 10_000,
    control: int | None = None,
    seed: int | None = None,
    universe: Iterable[Any] | None = None,
    precision: str = "float32",
) -> ProbeReport:
    """Search adaptively for a query within `radius` of `row` that `matcher` does not match.

    Args:
        matcher: Takes one query, in the same form as `row`, and returns True if it matches. It
            may match beyond the radius too. Its exceptions are passed on.
        row: One row that the matcher holds. For hamming: packed uint8 bytes (first bit highest),
            bool bits, a hex string, bytes, or a 64-bit integer. For jaccard: a set, list, tuple
            or array of ints, strings or bytes. Otherwise a vector.
        metric: "hamming", "euclidean", "manhattan", "minkowski", "cosine", "jaccard" or
            "tanimoto", whose row is a code as for hamming. Inner product and overlap have no walk.
        radius: The distance, inclusive, within which the matcher should always match.
        p: The exponent for "minkowski", at least 1.
        budget: The most calls of the matcher, for the walk and the control together.
        control: How much of the budget goes to random queries at the radius. By default the walk
            gets up to half, and the control as many as the walk spent.
        seed: Makes the queries repeatable.
        universe: For jaccard, the elements that a query may add. By default they are made up:
            ints below 2**31, or short strings.
        precision: "float32" or "float64": the coarsest arithmetic that the matcher may use. A
            miss counts only if that rounding cannot put it outside the radius.
    """
    if not callable(matcher):
        raise TypeError(f"matcher must be a callable, not {type(matcher).__name__}")
    if not isinstance(budget, numbers.Integral) or budget < 1:
        raise ValueError(f"budget must be a positive integer, not {show(budget)}")
    if control is not None and not (
        isinstance(control, numbers.Integral) and 0 <= control < budget
    ):
        raise ValueError(
            f"control must be an integer below the budget {budget}, not {show(control)}"
        )
    space = _space_around(row, metric, radius, p, universe, precision)
    walk_rng, control_rng = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2))

    reserved = budget // 2 if control is None else control
    session = Session(matcher, space, budget - reserved, stop_at_miss=True)
    with suppress(Finished):
        if isinstance(space, StepSpace):
            walk_steps(session, space, walk_rng)
        else:
            walk_vectors(session, space, walk_rng)
    walk = session.run()

    tries = min(walk.queries, reserved) if control is None else control
    session = Session(matcher, space, tries, stop_at_miss=False)
    for _ in range(tries):
        session.matches(space.edge(control_rng))
    return ProbeReport(metric, float(radius), space.limit, walk, session.run())


def _space_around(
    row: Any,
    metric: str,
    radius: float,
    p: float | None,
    universe: Iterable[Any] | None,
    precision: str,
) -> StepSpace | VectorSpace:
    if metric not in NAMES:
        raise ValueError(f"metric must be one of {', '.join(NAMES)}; not {show(metric)}")
    if not isinstance(radius, numbers.Real) or not 0 <= float(radius) < math.inf:
        raise ValueError(f"radius must be a finite number, 0 or more, not {show(radius)}")
    if precision not in _ROUNDOFF:
        raise ValueError(f'precision must be "float32" or "float64", not {show(precision)}')
    measure = METRICS[metric]
    if p is not None and not measure.takes_p:
        raise ValueError(f'p is only for metric="{MINKOWSKI}", not for {show(metric)}')
    if universe is not None and not measure.takes_sets:
        raise ValueError(f'universe is only for metric="{JACCARD}", not for {show(metric)}')
    radius, roundoff = float(radius), _ROUNDOFF[precision]
    match measure.rows, measure.formula:
        case RowKind.CODES, Formula.DIFFERING_BITS:
            return BitSpace(row, radius)
        case RowKind.CODES, Formula.JACCARD:
            return FingerprintSpace(row, radius, roundoff)
        case RowKind.SETS, Formula.JACCARD:
            return SetSpace(row, radius, roundoff, universe)
        case RowKind.SETS, Formula.OVERLAP:
            raise ValueError(
                f"the audit has no walk for the metric {metric!r}: its walks are bounded by the "
                "radius, and under this metric a set may gain any number of items"
            )
        case RowKind.VECTORS, Formula.ANGLE:
            return CosineSpace(row, radius, roundoff)
        case RowKind.VECTORS, Formula.L_P:
            p = measure.power or p
            if p is None or not 1 <= p < math.inf:
                raise ValueError(f'metric="{metric}" needs a finite p of at least 1, not {show(p)}')
            return MinkowskiSpace(row, radius, roundoff, float(p))
    raise ValueError(
        f"the audit has no walk for the metric {show(metric)}: it probes around a row, and "
        "under this metric a row need not be near itself"
    )
