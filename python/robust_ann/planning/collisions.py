"""The chance that a hash family puts two rows together. Every bound rounds against us."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from .._metrics import Metric
from .._types import Floats

__all__: list[str] = []

#: The core's bound on the rounding in a computed distance: relative for l_p, else absolute.
DISTANCE_ROUNDING = 1e-10
#: Covers the float error of the formulas below, all of which add positive terms only.
_FORMULA_ERROR = 1e-9
#: No bound is put lower, so that underflow cannot turn one into a claim of certainty.
SMALLEST_MISS = 1e-280
#: Items are hashed to 128 bits first, so MinHash cannot pass for random at much smaller chances.
LEAST_MINHASH_MISS = 1e-32
_CELL_RATIOS = (1.5, 2.0, 3.0, 4.0, 6.0, 9.0, 14.0)
#: Below p = 2 the tails are heavy, so wider cells under longer keys can need fewer tables.
_WIDE_CELL_RATIOS = (22.0, 35.0, 60.0)


@dataclass(frozen=True)
class Family:
    """One elementary hash function's law.

    The names are those that files hold:

    | `name` | Family |
    |---|---|
    | "bits" | bit sampling |
    | "signs" | SimHash: the sign of a Gaussian projection |
    | "cells" | p-stable LSH: the cell in which a projection falls |
    | "minhash" | MinHash |
    """

    name: str
    dim: int = 0
    #: For cells: the metric's p, the cell's width, and the largest Manhattan distance of a row
    #: from the centre that is subtracted before hashing.
    p: float = 0.0
    cell: float = 0.0
    spread: float = 0.0

    @property
    def is_binary(self) -> bool:
        return self.name in ("bits", "signs")

    def typical(self, distances: Floats) -> Floats:
        """The collision probability at each distance, close enough to estimate work."""
        if self.name != "cells":
            return self._ideal(distances)
        logs, chances = _cell_curve(self.p)
        with np.errstate(divide="ignore"):
            return np.interp(math.log(self.cell) - np.log(distances), logs, chances)

    def _ideal(self, distances: Floats) -> Floats:
        if self.name == "signs":
            angles: Floats = 2 * np.arcsin(np.sqrt(np.minimum(distances / 2, 1)))
            return 1 - angles / np.pi
        return np.maximum(1 - distances / (self.dim if self.name == "bits" else 1), 0)

    def at_least(self, radius: float) -> float:
        """A lower bound for any row and query whose computed distance is at most `radius`.

        Each law falls with distance, so the worst row is at the radius, widened by the rounding of
        the distance. From its chance we take that of either computed symbol differing from the
        ideal one. That event depends on this one function alone, so functions stay independent.

        SimHash: a unit row's projection on a Gaussian a is off by under 2e-11 |a| < 6e-9, and a
        standard normal lies that close to 0 with probability under 5e-9. Cells: see `_cell_slip`.
        MinHash has no rounding, and ties between items only add collisions.
        """
        if self.name == "bits":
            return max(self.dim - math.floor(radius), 0) / self.dim
        if self.name == "cells":
            reach = radius * (1 + 2 * DISTANCE_ROUNDING) + 1e-300
            ideal = cell_collision(min(self.cell / reach, 1e6), self.p)
            slip = _cell_slip(self.dim, (self.spread + self.dim * reach) / self.cell)
        else:
            ideal = float(self._ideal(np.array([radius + DISTANCE_ROUNDING]))[0])
            slip = 5e-9 if self.name == "signs" else 0.0
        return max(ideal - 2 * slip - _FORMULA_ERROR, 0.0)

    def at_most(self, distance: float) -> float:
        """An upper bound for any row and query whose computed distance is above `distance`.

        For cells the query must be within `distance` of some row, so that its rounding is bounded
        as in `at_least`. The margin covers the 1e-4 of `_cell_collision_by_sum`, and symbols that
        differ but agree in the 32 bits that are kept.
        """
        if self.name == "bits":
            return max(self.dim - math.floor(distance) - 1, 0) / self.dim
        if self.name == "cells":
            least = distance * (1 - 2 * DISTANCE_ROUNDING)
            ideal = cell_collision(self.cell / least, self.p) if least > self.cell / 1e6 else 1.0
            slip = _cell_slip(self.dim, (self.spread + 2 * self.dim * distance) / self.cell)
            return min(ideal + 2 * slip + (1e-6 if self.p in (1, 2) else 2e-4), 1.0)
        ideal = float(self._ideal(np.array([max(distance - DISTANCE_ROUNDING, 0)]))[0])
        return min(ideal + 1e-6, 1.0)


def families(
    metric: Metric, power: float | None, dim: int, radius: float, spread: float, wide: bool = False
) -> list[Family]:
    """The families worth trying. `power` is the p of an l_p metric; above 2 there is none."""
    if metric.family is None:
        return []
    if metric.family != "cells":
        return [Family(metric.family, dim)]
    assert power is not None
    # Cells stay far wider than the rounding of a projection, even at radius 0.
    unit = max(radius, spread * (dim + 8) * 1e-11, 1e-290)
    ratios = _CELL_RATIOS + (_WIDE_CELL_RATIOS if wide and power < 2 else ())
    cells = [ratio * unit for ratio in ratios if power <= 2 and ratio * unit < 1e305]
    return [Family("cells", dim, power, cell, spread) for cell in cells]


def _cell_slip(dim: int, length: float) -> float:
    """The chance that rounding moves a vector y, of Manhattan `length` in cells, to another cell.

    Its position a.y + shift is off by at most g * sum |a_i y_i|, with g = (dim + 8) * 2^-53, and
    is uniform within its cell. So it slips with probability at most sum E min(1, 2g |y_i| |a_i|).
    For 1 <= p <= 2 the characteristic function gives P(|a| > x) <= 2 / x, and hence
    E min(1, t |a|) <= 2t (1 + ln(1 / 2t)). That is concave, so equal |y_i| are the worst case.
    """
    total = max(4 * (dim + 8) * 2.0**-53 * length, 1e-30)
    return total * (1 + math.log(dim / total)) if total < 1 else 1.0


@lru_cache(maxsize=4096)
def cell_collision(ratio: float, p: float) -> float:
    """E max(0, 1 - |a| / ratio) for a p-stable a: two rows share a cell `ratio` times their
    distance wide (Datar, Immorlica, Indyk and Mirrokni). Never above the true value."""
    if p == 1:
        return (2 * math.atan(ratio) - math.log1p(ratio**2) / ratio) / math.pi
    if p == 2:
        return math.erf(ratio / 2) + 2 * math.expm1(-(ratio**2) / 4) / ratio / math.sqrt(math.pi)
    return _cell_collision_by_sum(ratio, p)


def _cell_collision_by_sum(ratio: float, p: float) -> float:
    """By Parseval the chance is (2 / pi) times the integral of k(u) f(u) over u > 0, where
    k = (1 - cos u) / u^2, whose integral is known, and f = exp(-(u / ratio)^p), which falls. Taking
    f at the right end of each step, and stopping early, gives a lower bound, within about 1e-4."""
    values = np.linspace(1, 0, 10_001)[1:-1]
    ends = ratio * (-np.log(values)) ** (1 / p)
    kernel_integrals = scipy.special.sici(ends)[0] - 2 * np.sin(ends / 2) ** 2 / ends
    return float(2 / np.pi * np.diff(kernel_integrals, prepend=0) @ values)


@lru_cache(maxsize=16)
def _cell_curve(p: float) -> tuple[Floats, Floats]:
    logs = np.linspace(-6, 10, 65)
    return logs, np.array([cell_collision(math.exp(log), p) for log in logs])


def table_hit(symbol_hit: Floats, width: int, flips: int) -> Floats:
    """The chance that multi-probe finds a row: at most `flips` of `width` symbols differ.

    The symbols are independent.
    """
    if flips == 0:
        return symbol_hit**width
    hit: Floats = scipy.special.bdtr(min(flips, width), width, 1 - symbol_hit)
    return hit


def table_miss(symbol_hit: float, width: int, flips: int) -> float:
    """An upper bound on the chance that more than `flips` of `width` symbols differ."""
    if flips >= width or symbol_hit == 1:
        return 0.0
    return _against_us(float(scipy.special.bdtrc(flips, width, min(1 - symbol_hit + 1e-15, 1))))


@lru_cache(maxsize=4096)
def block_miss(dim: int, differing: int, blocks: int, width: int, flips: int) -> float:
    """An upper bound on the miss of multi-index hashing.

    That is the chance that a random permutation leaves more than `flips` of the `differing` bits in
    each of `blocks` disjoint blocks. Fewer differing bits can only lower it.

    If bits differed independently, then given their total they would be a uniform subset. So the
    chance is P(every block has too many, and the total is right) / P(the total is right).
    """
    if blocks * (flips + 1) > differing or flips >= width:
        return 0.0
    if differing >= dim:
        return 1.0
    share = differing / dim
    crowded = _binomial_law(width, share, differing)
    crowded[: flips + 1] = 0
    total = _binomial_law(dim - blocks * width, share, differing)
    for bit in reversed(bin(blocks)[2:]):
        if bit == "1":
            total = np.convolve(total, crowded)[: differing + 1]
        crowded = np.convolve(crowded, crowded)[: differing + 1]
    return _against_us(float(total[differing] / _binomial_law(dim, share, differing)[differing]))


def _binomial_law(trials: int, chance: float, most: int) -> Floats:
    """P(k successes) for k up to `most`, or up to `trials` if that is fewer."""
    k = np.arange(min(trials, most) + 1)
    ways = (
        scipy.special.gammaln(trials + 1)
        - scipy.special.gammaln(k + 1)
        - scipy.special.gammaln(trials - k + 1)
    )
    law: Floats = np.exp(ways + k * math.log(chance) + (trials - k) * math.log1p(-chance))
    return law


def _against_us(miss: float) -> float:
    return min(miss * (1 + 10 * _FORMULA_ERROR) + SMALLEST_MISS, 1.0)


def repeated_miss(miss: float, repeats: int) -> float:
    """The miss of independent repeats."""
    return _against_us(miss**repeats) if miss else 0.0


def repeats_needed(miss: float, log_target: float) -> int | None:
    """The fewest independent repeats whose miss is at most exp(log_target), if any number does."""
    if miss == 0:
        return 1
    return None if miss >= 1 else max(1, math.ceil((log_target - 1e-7) / math.log(miss)))
