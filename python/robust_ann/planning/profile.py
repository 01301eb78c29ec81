"""What the planner knows of the data."""

from dataclasses import dataclass

import numpy as np

from .._metrics import Metric
from .._types import Floats
from . import costs

__all__: list[str] = []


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
        reading = self.miss_cost(self.row_bytes) + self.row_bytes * costs.STREAMED_BYTE
        return self.measure_cost + reading

    def miss_cost(self, bytes_per_row: float) -> float:
        """A prefetched jump into an array of this many bytes per row; small arrays stay cached."""
        share = (self.rows * bytes_per_row / costs.UNCACHED_BYTES) ** costs.MISS_EXPONENT
        return costs.CACHE_MISS * float(np.clip(share, costs.CACHED_MISS_SHARE, 1))

    def share_within(self, radius: float) -> float:
        return float(self.shares[self.distances <= radius].sum())


def binned(distances: Floats) -> tuple[Floats, Floats]:
    """Bins that are finest among the nearest pairs, which are the ones that fill buckets."""
    if not len(distances):
        return np.zeros(1), np.ones(1)
    ordered = np.sort(distances)
    ranks = np.concatenate([np.geomspace(1, len(ordered), 64), np.linspace(0, len(ordered), 32)])
    edges = np.unique(ranks.round().astype(int))
    return ordered[(edges[:-1] + edges[1:]) // 2], np.diff(edges) / len(ordered)
