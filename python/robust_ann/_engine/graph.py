"""The k-nearest-neighbour graph of an index's rows, in order of id."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _core
from .._inputs.excluded import Excluded
from .._types import Floats, Ints
from ..recall import Recall
from .request import Request
from .searches import Paces, Promise, Searches
from .snapshot import Segments


class Graph(NamedTuple):
    metric: _core.Metric
    segments: Segments

    def exact(
        self, k: int, c: float, context: _core.CallContext, *, as_queries: bool = False
    ) -> tuple[Ints, Floats]:
        """With `as_queries`, what `nearest` answers for the rows, which may include themselves."""
        if not k:
            return self._unfilled(0)
        ids, distances = _core.knn_graph(self.metric, self.segments, k, c, as_queries, context)
        return ids.reshape(-1, k), distances.reshape(-1, k)

    def audited(
        self, k: int, ledger: Recall, promise: Promise, paces: Paces, context: _core.CallContext
    ) -> tuple[Ints, Floats]:
        (ids, distances), order = self._unfilled(k), self._ids()
        parts, places = [], []
        for segment in self.segments:
            if k and len(rows := segment.live_rows_nearby()):
                some = partial(self._asking, segment, rows)
                searches = Searches(some(slice(0, 64)), some, k, promise, paces, context)
                parts.append((searches, len(rows)))
                places.append(order.searchsorted(segment.ids(rows)))
        for at, answers in zip(places, ledger._answer_all(parts, k), strict=True):
            ids[at], distances[at] = answers
        return ids, distances

    def after_themselves(
        self, graph: tuple[Ints, Floats], context: _core.CallContext
    ) -> tuple[Ints, Floats]:
        """With each row before its neighbours, even before a copy that has a lower id."""
        order = self._ids()
        own = np.empty(len(order))
        for segment in self.segments:
            places = order.searchsorted(segment.ids(segment.live_rows()))
            own[places] = segment.own_distances(self.metric, context)
        return np.column_stack([order, graph[0]]), np.column_stack([own, graph[1]])

    def _asking(self, segment: _core.Segment, rows: Ints, which: slice | Ints) -> Request:
        chosen = rows[which]
        queries, radii = segment.rows.take(chosen), np.full(len(chosen), np.inf)
        themselves = Excluded.of_table(segment.ids(chosen)[:, None])
        return Request(self.metric, self.segments, queries, radii, themselves)

    def _ids(self) -> Ints:
        parts = [segment.ids(segment.live_rows()) for segment in self.segments]
        return np.sort(np.concatenate([np.empty(0, np.int64), *parts]))

    def _unfilled(self, k: int) -> tuple[Ints, Floats]:
        shape = sum(segment.live for segment in self.segments), k
        return np.empty(shape, np.int64), np.empty(shape)
