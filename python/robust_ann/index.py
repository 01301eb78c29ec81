"""`Index`: exact answers with a proof that they stay exact against an adaptive adversary.

The proof extends that for fair sampling in Andoni, Haris, Kelman and Onak, arXiv:2601.00272.
"""

import weakref
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from . import _core, filters
from ._base import BaseIndex
from ._engine import fast_path, joins, listing
from ._engine.building import METHODS
from ._engine.directory import masked_ids
from ._engine.graph import Graph
from ._engine.ledger import Ledger
from ._engine.merging import Merger
from ._engine.request import ANY_DISTANCE, Request, Split, equal_radii
from ._engine.searches import Paces, Searches
from ._engine.snapshot import Segments, Snapshot
from ._engine.widening import Widener
from ._inputs import arguments, excluded
from ._inputs.arguments import Settings
from ._inputs.space import Space
from ._storage import format1
from ._storage.schema import IndexState, Schema
from ._types import Floats, Ints
from .filters import Filter
from .recall import Recall
from .results import Certificate, Hits, Plan

__all__ = ["Index"]


class Index(BaseIndex, kind="Index"):
    """An index of codes, vectors or sets whose answers are exact.

    Args:
        data: The first rows, or `None` to start empty.
        metric: "hamming", "euclidean", "cosine", "inner_product", "manhattan", "minkowski",
            "jaccard", "overlap" or "tanimoto".
        radius: Inclusive, in plain units; cosine and the last three are 1 - similarity.
            Under inner product it is 1 - the product, and may be negative.
            It may be left out if only `nearest` is asked for, or if each call gives its own.
        p: Minkowski's exponent, at least 1.
        ids: An int64 id for each row; 0, 1, 2, ... by default.
        labels: A string or `None` for each row.
        max_queries: With `delta`, what the certificate must at least cover: all answers to so
            many adaptive queries are right, except with probability `delta`.
        method: "auto" takes the cheapest certified plan; "tables" and "scan" force one.
        memory: A cap on what is built beside the rows, in bytes or as "2GB". By default 2 GB, or
            more for over a million rows, but at most half of what is free.
        seed: Makes the secret and the samples repeatable. For tests: whoever knows it can void
            the guarantee.
        threads: For builds and batches; by default all that the process may use.
        progress: Whether long calls show a bar on standard error.

    Any number of threads may query while others write. Each call sees one moment's rows.
    """

    _schemas: ClassVar[Mapping[int, Schema[Any]]] = {1: format1.INDEX, 2: format1.INDEX}

    def __init__(
        self,
        data: Any,
        metric: str,
        radius: float | None = None,
        *,
        p: float | None = None,
        ids: Any = None,
        labels: Any = None,
        max_queries: int = 10**12,
        delta: float = 1e-6,
        method: str = "auto",
        memory: int | str | None = None,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        space = Space.checked(metric, p)
        settings = Settings.checked(
            radius, max_queries, delta, memory, threads, progress, space.metric
        )
        self._method = arguments.one_of("method", method, METHODS)
        if method == "tables" and space.metric.family is None:
            raise ValueError(f'method="tables" needs a hash family, and {space.metric} has none')
        if method == "tables" and radius is None:
            raise ValueError('method="tables" needs a radius to plan the tables for')
        if method == "tables" and (space.power or 0) > 2:
            raise ValueError('method="tables" needs p <= 2: above that there is no hash family')
        self._start(data, ids, labels, space, settings, seed, Ledger())

    def _prepare(self, settings: Settings, seed: Any) -> None:
        super()._prepare(settings, seed)
        self._recalls: dict[float, Recall] = {}
        self._paces = Paces()
        self._first_use_tried = _identities(())
        self._widener = Widener()
        self._warned_of_scanning = False

    def _upgrade(self) -> None:
        self._now = self._now._replace(segments=self._merger().rescreened(self._now))

    @property
    def plan(self) -> Plan:
        """How candidates are found now, and the memory that takes. An update can change it."""
        now = self._now
        ledger: Ledger = now.ledger
        return ledger.plan(now.space, now.segments, self._method)

    @property
    def certificate(self) -> Certificate:
        """What is proved of all answers since the build or `rekey()`. An update can change it."""
        now = self._now
        ledger: Ledger = now.ledger
        return ledger.certificate(self._settings, now.space.metric, now.seeded)

    def filter(self, ids: Any) -> Filter:
        """A `Filter` of these ids, of which any may be absent, or of a bool mask over `ids()`."""
        now = self._now
        made = filters.filter_of(ids, self, lambda: masked_ids(now.segments), "the filter")
        made._prepare(now.segments, self._context)
        return made

    def search(
        self, queries: Any, radius: Any = None, *, allow: Any = None, exclude: Any = None
    ) -> Hits:
        """Every row within the radius of each query.

        `radius` overrides the index's, for all queries or for each. `allow` keeps the answer to
        some ids: it is what `filter` takes or returns, or a list with one of those for each query.
        `exclude` leaves ids out: some ids for all queries, or a list or 2-D array with some for
        each query.
        """
        now = self._now
        if radius is None and allow is None and exclude is None and not self._settings.progress:
            metric, own = now.space.core, self._settings.radius
            if found := _core.search_code(metric, now.segments, queries, own, self._context):
                return Hits(*found)
        request = self._request(now, queries, radius, exclude)
        if allow is None and not self._settings.progress:
            # Handling several parts would slow a lone query.
            return Hits(*_core.search(request, self._context))
        batch = self._split(now, request, allow, at_own_radius=radius is None)
        with self._calling("searching") as context:
            return Hits(*batch.joined_runs([_core.search(part, context) for part in batch.parts]))

    def count(
        self, queries: Any, radius: Any = None, *, allow: Any = None, exclude: Any = None
    ) -> Ints:
        """The number of rows that `search` would return for each query."""
        batch = self._balls(queries, radius, allow, exclude)
        with self._calling("counting") as context:
            return batch.joined([_core.count(part, context) for part in batch.parts])

    def sample(
        self,
        queries: Any,
        size: int | None = None,
        *,
        radius: Any = None,
        allow: Any = None,
        exclude: Any = None,
    ) -> tuple[Ints, Floats]:
        """Ids and distances of rows drawn uniformly and independently from each query's ball.

        The shape is (queries,), or (queries, size). An empty ball gives -1 and `inf`. It uses
        rejection sampling, so a large ball is not listed.
        """
        draws = 1 if size is None else arguments.whole("size", size, 1, _core.MAX_ROWS)
        batch = self._balls(queries, radius, allow, exclude)
        with self._calling("sampling") as context:
            drawn = [
                _core.sample(part, draws, self._rng_keys.fresh(), context) for part in batch.parts
            ]
        ids, distances = batch.joined_tables(drawn, draws)
        return (ids.reshape(-1), distances.reshape(-1)) if size is None else (ids, distances)

    def query(self, queries: Any) -> tuple[Ints, Floats]:
        """One row within the radius of each query, if there is any: the same as `sample`."""
        return self.sample(queries)

    def nearest(
        self,
        queries: Any,
        k: int = 1,
        *,
        recall: float | Recall | None = None,
        c: float | None = None,
        allow: Any = None,
        exclude: Any = None,
    ) -> tuple[Ints, Floats]:
        """Ids and distances of the true `k` nearest rows, at any distance, ties broken by id.

        With `recall`, a large index of vectors answers much sooner, and the mean recall is proved.
        It is a `Recall` ledger, or the target of the index's own, `index.recall(target)`. Each
        distance is still exact, and no row within the index's radius is left out for a farther one.

        With `c`, the i-th distance is at most `c` times the true i-th, for every query.

        The shape is (queries, k). Where rows run out, the rest is -1 and `inf`.
        """
        k, factor = arguments.neighbours(k, 1 if c is None else c, self._snapshot.space.metric)
        ledger = recall if recall is None or isinstance(recall, Recall) else self.recall(recall)
        is_fast = _may_miss(ledger, c)
        now = self._ready_for_nearest(is_fast)
        request = self._request(now, queries, ANY_DISTANCE, exclude)
        promise = None if c is None else factor, self._settings.radius
        if c is None and self._settings.radius is not None:
            now = self._widened(now, len(request.radii))
            request = request if now.segments is request.segments else request.on(now.segments)
        if allow is None and not self._settings.progress:
            # Handling several parts would slow a lone query.
            if ledger is None:
                return _core.nearest(request, k, factor, self._context)
            searches = Searches(request, request.some, k, promise, self._paces, self._context)
            return ledger._answer(searches, len(request.radii), k)
        batch = self._split(now, request, allow, k if is_fast else 0)
        with self._calling("searching") as context:
            if ledger is None:
                found = [_core.nearest(part, k, factor, context) for part in batch.parts]
            else:
                parts = [
                    (Searches(part, part.some, k, promise, self._paces, context), len(part.radii))
                    for part in batch.parts
                ]
                found = ledger._answer_all(parts, k)
        return batch.joined_tables(found, k)

    def recall(self, target: float) -> Recall:
        """The index's own ledger for a target: the one that `nearest(recall=target)` uses.

        It is not saved, and a copy of the index starts an empty one.
        """
        if type(target) is float and (ledger := self._recalls.get(target)):
            return ledger
        ledger = Recall(target)
        return self._recalls.setdefault(ledger.target, ledger)

    def knn_graph(
        self,
        k: int,
        c: float | None = None,
        *,
        recall: float | Recall | None = None,
        include_self: bool = False,
    ) -> tuple[Ints, Floats]:
        """Each stored row's `k` nearest other rows, as `nearest` returns them.

        Row i of the result belongs to `ids()[i]`. A row is not its own neighbour; a copy is. With
        `include_self`, each row comes first among its own `k`, as UMAP expects. A number for
        `recall` starts a new ledger, so that it holds for this graph alone.
        """
        k, factor = arguments.neighbours(k, 1 if c is None else c, self._now.space.metric)
        ledger = recall if recall is None or isinstance(recall, Recall) else Recall(recall)
        now = self._ready_for_nearest(_may_miss(ledger, c))
        if c is None:
            now = self._widened(now, len(self))
        graph = Graph(now.space.core, now.segments)
        others = k - bool(include_self)
        with self._calling("finding neighbours") as context:
            if ledger is None:
                found = graph.exact(others, factor, context)
            else:
                promise = None if c is None else factor, self.radius
                found = graph.audited(others, ledger, promise, self._paces, context)
            return graph.after_themselves(found, context) if include_self else found

    def _nearest_of_rows(self, k: int) -> tuple[Ints, Floats]:
        """What `nearest` would answer for the stored rows, in order of id, but sooner."""
        now = self._widened(self._ready_for_nearest(with_fast_paths=False), len(self))
        with self._calling("finding neighbours") as context:
            return Graph(now.space.core, now.segments).exact(k, 1, context, as_queries=True)

    def _ready_for_nearest(self, with_fast_paths: bool) -> Snapshot:
        """The rows of this moment, with what `nearest` builds on first use: the whole lists of
        sets, and fast paths. A query never waits for a writer: it is answered exactly without
        them, and a later one builds."""
        now = self._now
        if now.space.metric.takes_sets:
            is_ready = not any(map(listing.lacks_whole_lists, now.segments))
        else:
            is_ready = not with_fast_paths or (
                len(now.segments) == 1 and now.segments[0].has_fast_path
            )
        is_ready = is_ready or self._first_use_tried == _identities(now.segments)
        if is_ready or not self._writing.acquire(blocking=False):
            return now
        try:
            now = self._now
            if now.space.metric.takes_sets:
                with self._calling("building the inverted index") as context:
                    segments = listing.completed(now.segments, self._settings, context)
                if not self._warned_of_scanning and any(map(listing.lacks_whole_lists, segments)):
                    self._warned_of_scanning = True
                    listing.warn_of_scanning(segments)
            else:
                segments = now.segments
                # The audits are exact searches, so they want the axes too.
                for complete in (fast_path.completed, self._widener.widened):
                    segments = complete(now.space, segments, self._settings, self._calling)
            self._first_use_tried = _identities(segments)
            self._now = now = now._replace(segments=segments)
            return now
        finally:
            self._writing.release()

    def _widened(self, now: Snapshot, queries: int) -> Snapshot:
        """`now`, with the axes that `nearest` needs once enough queries have lacked them."""
        if not self._widener.is_due(queries) or not self._writing.acquire(blocking=False):
            return now
        try:
            if self._snapshot is now:
                wider = self._widener.widened(
                    now.space, now.segments, self._settings, self._calling
                )
                if wider != now.segments:
                    self._now = now = now._replace(segments=wider)
            return now
        finally:
            self._writing.release()

    def pairs(self, radius: float | None = None) -> tuple[Ints, Ints, Floats]:
        """Every two rows within the radius of each other: left ids, right ids and distances.

        Left is below right, and the pairs are sorted by left, then distance, then right.
        """
        with self._calling("pairing") as context:
            return self._join(self._now, radius, context).pairs()

    def duplicate_groups(self, radius: float | None = None) -> list[Ints]:
        """The groups of two or more rows that `pairs` links, directly or through other rows.

        Each group's ids ascend, and the groups are in the order of their first ids. The ends of a
        chain may be far apart, so use `duplicates` to choose rows to drop.
        """
        with self._calling("pairing") as context:
            return joins.groups(self._join(self._now, radius, context).links())

    def duplicates(
        self, radius: float | None = None, *, order: Any = None
    ) -> tuple[Ints, Ints, Floats]:
        """The ids to drop, ascending; for each, the id of a kept row near it; and their distances.

        Going through the ids in `order`, a row is dropped if an earlier kept row is within the
        radius, and the first such row is given. So no two kept rows are within the radius. `order`
        lists each id once. By default they ascend, but under overlap larger sets come first.
        """
        now = self._now
        turns = joins.order_of(order, *joins.ids_and_ranks(now.space, now.segments))
        with self._calling("pairing") as context:
            return self._join(now, radius, context).duplicates(turns)

    def _join(self, now: Snapshot, radius: Any, context: _core.CallContext) -> joins.Join:
        """An empty index has no pairs at any radius, so it needs none."""
        if not now.segments:
            radius = 0.0
        elif radius is None:
            radius = self._own_radius()
        else:
            radius = arguments.one_radius(radius, now.space.metric)
        return joins.Join.of(now.space, now.segments, radius, self._settings, context)

    def _own_radius(self) -> float:
        if self.radius is None:
            raise ValueError("a radius is needed: give radius= here or when building the index")
        return self.radius

    def _request(self, now: Snapshot, queries: Any, radius: Any, exclude: Any) -> Request:
        """`radius` is as `search` takes it, or `ANY_DISTANCE`."""
        space = now.space
        rows = space.read(queries, self._context)[0]
        if radius is None or radius is ANY_DISTANCE:
            radii = equal_radii(self._own_radius() if radius is None else np.inf, len(rows))
        else:
            radii = arguments.radii(radius, len(rows), space.metric)
        left_out = None if exclude is None else excluded.read(exclude, len(rows))
        return Request(space.core, now.segments, rows, radii, left_out)

    def _balls(self, queries: Any, radius: Any, allow: Any, exclude: Any) -> Split:
        now = self._now
        request = self._request(now, queries, radius, exclude)
        return self._split(now, request, allow, at_own_radius=radius is None)

    def _split(
        self,
        now: Snapshot,
        request: Request,
        allow: Any,
        fast_k: int = 0,
        at_own_radius: bool = False,
    ) -> Split:
        """A request for each filter of `allow`, all on the rows of one moment."""
        if allow is None:
            return Split([request])

        def kept_to(chosen: Filter | None, part: Request) -> Request:
            if chosen is None:
                return part
            return part.on(
                chosen._applied(now.segments, len(part.radii), self._context, fast_k, at_own_radius)
            )

        if not isinstance(allow, Filter):
            count = len(request.radii)
            allow = filters.read_allow(allow, count, self, lambda: masked_ids(now.segments))
        if not isinstance(allow, list):
            return Split([kept_to(allow, request)])
        groups = filters.by_filter(allow)
        parts = [kept_to(chosen, request.some(numbers)) for chosen, numbers in groups]
        return Split(parts, np.argsort(np.concatenate([numbers for _, numbers in groups])))

    def _allows_sparse(self) -> bool:
        return self._method != "tables"

    def _added(self, now: Snapshot, batch: _core.Segment) -> tuple[Segments, Ledger]:
        return self._merger().added(now, batch)

    def _removed(self, now: Snapshot) -> tuple[Segments, Ledger]:
        return self._merger().removed(now)

    def _rekeyed(self, now: Snapshot) -> tuple[Segments, Ledger]:
        return self._merger().rekeyed(now)

    def _merger(self) -> Merger:
        return Merger(self._method, self._settings, self._secrets, self._context, self._calling)

    def _state(self, now: Snapshot) -> IndexState:
        return IndexState(self._method, now.ledger)

    def _adopt(self, state: IndexState) -> Ledger:
        self._method = state.method
        return state.ledger


def _may_miss(ledger: Recall | None, c: float | None) -> bool:
    return ledger is not None and ledger.target < 1 and c != 1


def _identities(segments: Segments) -> list[weakref.ref[_core.Segment]]:
    """They compare equal while the segments are the same, and keep none of them in memory."""
    return list(map(weakref.ref, segments))
