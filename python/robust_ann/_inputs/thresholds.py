"""A radius as its author meant it, where distances are fractions.

Under Jaccard, 16 shared items of 20 are at the float nearest to 1/5. But `1 - 0.8` is two floats
below that, and `float32(0.7)` is below 7/10. So a radius that is exactly what a simple fraction f
becomes when it is written as `f` or as `1 - s`, in the radius's own type, is raised to f. Any other
radius stays, and none is lowered: a returned distance still finds its row.

This happens before anything is planned or asked, so the certificate speaks of the raised radius.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._metrics import Formula, Metric
from .._types import Floats

#: By a float's bytes, the largest denominator. Such fractions lie many floats apart.
_SIMPLE = {2: 20, 4: 1000, 8: 10**6}


def meant(radius: Any, metric: Metric) -> Any:
    """One radius or an array of them. What is no radius is left for its check to refuse."""
    if metric.formula not in (Formula.JACCARD, Formula.OVERLAP):
        return radius
    if isinstance(radius, float | np.floating):
        return _one(radius)
    if radius is None or isinstance(radius, int | str):
        return radius
    given = np.asarray(radius)
    return _raised(given) if given.dtype.kind == "f" and given.itemsize in _SIMPLE else radius


@lru_cache(maxsize=256, typed=True)
def _one(radius: Any) -> float:
    given = np.asarray(radius)
    return float(_raised(given) if given.itemsize in _SIMPLE else radius)


def _raised(given: NDArray[Any]) -> Floats:
    wide = given.astype(np.float64)
    top, bottom = _simplest(np.where((wide > 0) & (wide < 1), wide, 0), _SIMPLE[given.itemsize])
    fraction, similarity = top / bottom, np.asarray((bottom - top) / bottom, given.dtype)
    spelt = (given == np.asarray(fraction, given.dtype)) | (
        given == np.ones_like(given) - similarity
    )
    return np.where(spelt, np.maximum(wide, fraction), wide)


def _simplest(numbers: Floats, most: int) -> tuple[Floats, Floats]:
    """For each number, its last convergent whose denominator is at most `most`."""
    zeros, ones = np.zeros_like(numbers), np.ones_like(numbers)
    before, now = np.array([ones, zeros]), np.array([zeros, ones])
    rest, going = numbers, numbers > 0
    while going.any():
        whole, rest = np.divmod(1 / np.maximum(rest, 0.5 / most), 1)
        after = whole * now + before
        going = going & (after[1] <= most)
        before, now = now, np.where(going, after, now)
    return now[0], now[1]
