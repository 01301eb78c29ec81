"""Finding neighbours by scikit-learn's rules, where those differ from the rules of `Index`.

Distances are in the index's units. Queries of `None` are the fitted rows, each without itself.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from .._metrics import METRICS
from .._types import Bools, Floats, Ints
from ..index import Index
from ..recall import Recall

#: Offsets, row numbers and distances.
Balls = tuple[Ints, Ints, Floats]
#: `Index` takes no infinite radius, and no distance is beyond this one.
_FARTHEST = 1e307


def are_zero(rows: Any) -> Bools:
    counts = (rows != 0).sum(axis=1) if issparse(rows) else rows.any(axis=1)
    return np.asarray(np.asarray(counts).ravel() == 0)


def _sorted(count: int, queries: Any, ids: Any, distances: Any) -> Balls:
    """Balls from the query, row and distance of each hit."""
    order = np.lexsort((ids, distances, queries))
    offsets = np.searchsorted(queries[order], np.arange(count + 1)).astype(np.int64)
    return offsets, ids[order].astype(np.int64), distances[order]


def _product(queries: Ints, ids: Ints) -> tuple[Ints, Ints, Floats]:
    """Every one of the rows for every one of the queries, at distance 1."""
    return (
        np.repeat(queries, len(ids)),
        np.tile(ids, len(queries)),
        np.ones(queries.size * ids.size),
    )


class Indexed(NamedTuple):
    """Under cosine, a zero row has no direction. It is at distance 1 from every other row, and is
    kept out of the index, in which the ids are the row numbers."""

    index_: Index
    zeros: Ints
    ledger: Recall | None

    @property
    def _size(self) -> int:
        return len(self.index_) + len(self.zeros)

    def _with_direction(self, rows: Any) -> tuple[int, Ints, Any]:
        """How many queries there are; and the numbers of those that the index takes, and these."""
        if rows is None:
            return self._size, self.index_.ids(), None
        numbers = np.arange(rows.shape[0], dtype=np.int64)
        if not METRICS[self.index_.metric].is_angular or not (zero := are_zero(rows)).any():
            return len(numbers), numbers, rows
        return len(numbers), numbers[~zero], rows[~zero]

    def nearest(self, rows: Any, k: int) -> tuple[Ints, Floats]:
        count, asked, some = self._with_direction(rows)
        if rows is None:
            found = self.index_.knn_graph(k, recall=self.ledger)
        else:
            found = self.index_.nearest(some, k, recall=self.ledger)
        return self._with_zeros(found, count, asked, k, without_self=rows is None)

    def nearest_of_fitted(self, k: int) -> tuple[Ints, Floats]:
        """As if the fitted rows were given as queries."""
        if self.ledger is None:
            found = self.index_._nearest_of_rows(k)
        else:
            found = self.index_.knn_graph(k, recall=self.ledger, include_self=True)
        return self._with_zeros(found, self._size, self.index_.ids(), k, without_self=False)

    def _with_zeros(
        self, found: tuple[Ints, Floats], count: int, asked: Ints, k: int, without_self: bool
    ) -> tuple[Ints, Floats]:
        if len(asked) == count and not len(self.zeros):
            return found
        # For a zero query all rows are tied, so the first ones win.
        ids, distances = np.tile(np.arange(2 * k + 1), (count, 1)), np.ones((count, 2 * k + 1))
        distances[:, self._size :] = np.inf
        zeros = self.zeros[:k]
        distances[asked] = np.inf
        ids[asked, :k], distances[asked, :k] = found
        ids[asked, k : k + len(zeros)], distances[asked, k : k + len(zeros)] = zeros, 1
        if without_self:
            distances[ids == np.arange(count)[:, None]] = np.inf
        order = np.lexsort((ids, distances))[:, :k]
        return np.take_along_axis(ids, order, 1), np.take_along_axis(distances, order, 1)

    def within(self, rows: Any, radius: float | Floats) -> Balls:
        count, asked, some = self._with_direction(rows)
        radii = np.minimum(np.broadcast_to(radius, count), _FARTHEST)
        if rows is None and np.ndim(radius) == 0:
            left, right, apart = self.index_.pairs(min(float(radius), _FARTHEST))
            hits = [(left, right, apart), (right, left, apart)]
        else:
            found = self.index_.search(
                self.index_.get(asked) if rows is None else some, radii[asked]
            )
            if rows is not None and len(asked) == count and not len(self.zeros):
                return found.offsets, found.ids, found.distances
            hits = [(np.repeat(asked, np.diff(found.offsets)), found.ids, found.distances)]
        wide = np.flatnonzero(radii >= 1)
        hits.append(_product(np.intersect1d(wide, asked), self.zeros))
        hits.append(_product(np.setdiff1d(wide, asked), np.arange(self._size)))
        queries, ids, distances = map(np.concatenate, zip(*hits, strict=True))
        kept = queries != ids if rows is None else slice(None)
        return _sorted(count, queries[kept], ids[kept], distances[kept])


class Borrowed(NamedTuple):
    """A fitted `NearestNeighbors`, for a metric that `Index` lacks. It is exact too."""

    neighbours: Any

    def nearest(self, rows: Any, k: int) -> tuple[Ints, Floats]:
        distances, ids = self.neighbours.kneighbors(rows, k)
        return ids, distances

    def within(self, rows: Any, radius: float | Floats) -> Balls:
        radii = np.asarray(radius)
        distances, ids = self.neighbours.radius_neighbors(rows, float(radii.max()))
        queries = np.repeat(np.arange(len(ids)), list(map(len, ids)))
        flat, apart = np.concatenate(ids), np.concatenate(distances)
        kept = apart <= radii[queries] if radii.ndim else slice(None)
        return _sorted(len(ids), queries[kept], flat[kept], apart[kept])
