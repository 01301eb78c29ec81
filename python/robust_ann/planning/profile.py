"""What the planner knows of the data, and what it takes the machine's steps to cost."""

from dataclasses import dataclass

import numpy as np

from .._metrics import Metric
from .._types import Floats

__all__: list[str] = []

# Nanoseconds, fitted with benches/test_planner.py. Only their ratios matter, and only to speed.
STREAMED_BYTE = 0.13
MULTIPLY_ADD = 0.08
CACHE_MISS = 40.0


@dataclass(frozen=True, kw_only=True)
class Profile:
    metric: Metric
    #: The p of an l_p metric.
    power: float | None
    rows: int
    #: 0 for sets.
    dim: int
    row_bytes: float
    #: Nanoseconds for one exact distance to a row that is in the cache.
    measure_cost: float
    #: A set's items or a code's ones, on average.
    items: float
    #: The distances between rows: a typical one for each bin, and the bins' shares of all pairs.
    distances: Floats
    shares: Floats
    #: As in `Family`.
    spread: float
    #: How many times slower than with AVX-512 the screens' loops are on this CPU.
    slowdown: float

    @property
    def fetch_cost(self) -> float:
        """One exact distance to a row that is not in the cache."""
        return self.measure_cost + self.miss_cost(self.row_bytes) + self.row_bytes * STREAMED_BYTE

    def miss_cost(self, bytes_per_row: float) -> float:
        """A prefetched jump into an array of this many bytes per row; small arrays stay cached."""
        return CACHE_MISS * float(np.clip((self.rows * bytes_per_row / 3e7) ** 0.4, 0.15, 1))

    def share_within(self, radius: float) -> float:
        return float(self.shares[self.distances <= radius].sum())


def building_bytes(metric: Metric, power: float | None, dim: int, row_bytes: float) -> float:
    """The memory for each row, beside the row itself, in which a good plan can be built.

    `dim` is 0 unless the rows are dense vectors. The figures are measured peaks, rounded up.
    """
    if not dim:
        return 300 + 3 * row_bytes  # Lists are sorted in a copy, and codes want room for tables.
    in_cells = metric.is_angular or power == 2
    return 2 * min(dim, 384) + (100 if in_cells else 500)


def binned(distances: Floats) -> tuple[Floats, Floats]:
    """Bins that are finest among the nearest pairs, which are the ones that fill buckets."""
    if not len(distances):
        return np.zeros(1), np.ones(1)
    ordered = np.sort(distances)
    ranks = np.concatenate([np.geomspace(1, len(ordered), 64), np.linspace(0, len(ordered), 32)])
    edges = np.unique(ranks.round().astype(int))
    return ordered[(edges[:-1] + edges[1:]) // 2], np.diff(edges) / len(ordered)
