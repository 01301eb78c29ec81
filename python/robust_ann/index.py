"""`Index`: exact answers with a proof that they stay exact against an adaptive asker."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _arguments, _building, _core
from ._arguments import Settings
from ._base import BaseIndex, Segments, Snapshot
from ._building import Built
from ._inputs import Space
from ._ledger import Ledger
from ._types import Floats, Ints
from .results import Certificate, Hits, Plan

__all__ = ["Index"]

if TYPE_CHECKING:
    from ._core import _Request

_METHODS = ("auto", "tables", "scan")
#: A segment is merged with the later ones unless it has this many times their rows.
_SEGMENT_RATIO = 4
#: To keep adds quick, a last segment below this size is simply appended to...
_TIP_ROWS = 24
#: ...later segments below this one (four times it for codes) are scanned as they are...
_TAIL_ROWS = 64
#: ...and below this one they take the first segment's kind of screen, unless tables are forced.
_MINOR_ROWS = 40_000
_PLAIN = Built()


class Index(BaseIndex, kind="Index"):
    """An index of codes, vectors or sets whose answers are exact.

    Args:
        data: The first rows, or `None` to start empty.
        metric: "hamming", "euclidean", "cosine", "manhattan", "minkowski" or "jaccard".
        radius: Inclusive, in plain units; cosine and Jaccard distance are 1 - similarity.
            It may be left out if only `nearest` is asked for, or if each call gives its own.
        p: Minkowski's exponent, at least 1.
        ids: An int64 id for each row; 0, 1, 2, ... by default.
        labels: A string or `None` for each row.
        max_queries: With `delta`, what the certificate must at least cover: all answers to so
            many adaptive queries are right, except with probability `delta`.
        method: "auto" takes the cheapest certified plan; "tables" and "scan" force one.
        memory: A cap on what is built beside the rows, in bytes or as "2GB". By default the smaller
            of 2 GB and half of what is free.
        seed: Makes the secret and the samples repeatable. For tests: whoever knows it can void
            the guarantee.
        threads: For builds and batches; by default all that the process may use.
        progress: Whether long calls show a bar on standard error.

    Any number of threads may query while others write. Each call sees one moment's rows.
    """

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
        settings = Settings.checked(radius, max_queries, delta, memory, threads, progress)
        self._method = _arguments.one_of("method", method, _METHODS)
        if method == "tables" and radius is None:
            raise ValueError('method="tables" needs a radius to plan the tables for')
        if method == "tables" and (space.power or 0) > 2:
            raise ValueError('method="tables" needs p <= 2: above that there is no hash family')
        self._start(data, ids, labels, space, settings, seed, Ledger())

    @property
    def plan(self) -> Plan:
        now = self._now
        ledger: Ledger = now.ledger
        return ledger.plan(now.segments, self._method)

    @property
    def certificate(self) -> Certificate:
        now = self._now
        ledger: Ledger = now.ledger
        return ledger.certificate(self._settings, now.space.metric, now.seeded)

    def search(self, queries: Any, radius: Any = None, *, allow: Any = None) -> Hits:
        """Every row within the radius of each query.

        `radius` overrides the index's, for all queries or for each. `allow` keeps the answer to
        those ids, of which any may be absent.
        """
        with self._working("searching") as work:
            return Hits(*_core.search(self._request(queries, radius, allow), work))

    def count(self, queries: Any, radius: Any = None, *, allow: Any = None) -> Ints:
        """The number of rows that `search` would return for each query."""
        with self._working("counting") as work:
            return _core.count(self._request(queries, radius, allow), work)

    def sample(
        self, queries: Any, size: int | None = None, *, radius: Any = None, allow: Any = None
    ) -> tuple[Ints, Floats]:
        """Ids and distances of rows drawn uniformly and independently from each query's ball.

        The shape is (queries,), or (queries, size). An empty ball gives -1 and `inf`.
        """
        draws = 1 if size is None else _arguments.whole("size", size, 1, _core.MAX_ROWS)
        request = self._request(queries, radius, allow)
        with self._working("sampling") as work:
            ids, distances = _core.sample(request, draws, self._coins.fresh(), work)
        shape = (-1,) if size is None else (-1, draws)
        return ids.reshape(shape), distances.reshape(shape)

    def query(self, queries: Any) -> tuple[Ints, Floats]:
        """One row within the radius of each query, if there is any: the same as `sample`."""
        return self.sample(queries)

    def nearest(self, queries: Any, k: int = 1, *, allow: Any = None) -> tuple[Ints, Floats]:
        """Ids and distances of the true `k` nearest rows, at any distance, ties broken by id.

        The shape is (queries, k). Where rows run out, the rest is -1 and `inf`.
        """
        k = _arguments.whole("k", k, 1, _core.MAX_ROWS)
        metric, segments, rows, radii = self._request(queries, 0, allow)
        with self._working("searching") as work:
            ids, distances = _core.nearest((metric, segments, rows, radii + np.inf), k, work)
        return ids.reshape(-1, k), distances.reshape(-1, k)

    def pairs(self, radius: float | None = None) -> tuple[Ints, Ints, Floats]:
        """Every two rows within the radius of each other: left ids, right ids and distances.

        Left is below right, and the pairs are sorted by left, then distance, then right.
        """
        now = self._now
        if not now.segments:
            return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        whole = _core.Segment.merge(now.segments, self._work)
        ids = np.sort(whole.ids(whole.live_rows()))
        return self._pairs_of(now, whole.rows.take(whole.find(ids)), ids, radius)

    def duplicate_groups(self, radius: float | None = None) -> list[Ints]:
        """The groups of two or more rows that `pairs` links, directly or through other rows.

        Each group's ids ascend, and the groups are in the order of their first ids.
        """
        from ._groups import linked_groups

        now = self._now

        def batches() -> Iterator[tuple[Ints, Ints]]:
            # A batch at a time, since n copies of one row make n^2 / 2 pairs but only one group.
            for segment in now.segments:
                live = segment.live_rows()
                for rows in np.array_split(live, len(live) // (512 * self._threads) + 1):
                    yield self._pairs_of(now, segment.rows.take(rows), segment.ids(rows), radius)[
                        :2
                    ]

        return linked_groups(batches())

    def _pairs_of(
        self, now: Snapshot, rows: _core.Rows, ids: Ints, radius: float | None
    ) -> tuple[Ints, Ints, Floats]:
        radii = np.full(len(rows), _arguments.real("radius", self._radius(radius)))
        with self._working("pairing") as work:
            offsets, right, distances = _core.search(
                (now.space.core, now.segments, rows, radii), work, ids
            )
        return np.repeat(ids, np.diff(offsets)), right, distances

    def _radius(self, radius: Any) -> Any:
        if radius is None and self.radius is None:
            raise ValueError("a radius is needed: give radius= here or when building the index")
        return self.radius if radius is None else radius

    def _request(self, queries: Any, radius: Any, allow: Any) -> "_Request":
        now = self._now
        rows, segments = now.space.read(queries, self._work)[0], now.segments
        if allow is not None:
            allowed = _arguments.ids(allow, "allow", least=-1)
            segments = tuple(segment.only(allowed) for segment in segments)
        return now.space.core, segments, rows, _arguments.radii(self._radius(radius), len(rows))

    def _added(self, now: Snapshot, batch: _core.Segment) -> tuple[Segments, Ledger]:
        segments = now.segments
        if len(segments) > 1 and len(segments[-1]) < _TIP_ROWS and not segments[-1].built_bytes:
            segments, batch = segments[:-1], _core.Segment.merge((segments[-1], batch), self._work)
            if len(batch) < _TIP_ROWS:
                return (*segments, batch), now.ledger
        first, rows = len(segments), len(batch)
        while first and segments[first - 1].live < _SEGMENT_RATIO * rows:
            first -= 1
            rows += segments[first].live
        if first < len(segments):
            batch = _core.Segment.merge((*segments[first:], batch), self._work)
        ledger = Ledger(now.ledger.built[:first], now.ledger.highest_risk)
        return self._placed(now.space, segments[:first], ledger, batch, first)

    def _removed(self, now: Snapshot) -> tuple[Segments, Ledger]:
        segments, ledger = now.segments, now.ledger
        for at, segment in reversed(list(enumerate(now.segments))):
            # Rebuilding once a quarter is removed gives the memory back at a constant cost a row.
            if 4 * segment.live <= 3 * len(segment):
                segments = segments[:at] + segments[at + 1 :]
                ledger = ledger._replace(built=ledger.built[:at] + ledger.built[at + 1 :])
                if segment.live:
                    left = _core.Segment.merge([segment], self._work)
                    segments, ledger = self._placed(now.space, segments, ledger, left, at)
        return segments, ledger

    def _rekeyed(self, now: Snapshot) -> tuple[Segments, Ledger]:
        if not now.segments:
            return (), Ledger()
        whole = _core.Segment.merge(now.segments, self._work)
        return self._placed(now.space, (), Ledger(), whole, 0)

    def _placed(
        self, space: Space, others: Segments, ledger: Ledger, segment: _core.Segment, at: int
    ) -> tuple[Segments, Ledger]:
        """Builds on `segment` with the risk and memory that `others` leave, and inserts it."""
        built, risk, rows = _PLAIN, ledger.highest_risk, len(segment)
        forced = self._method == "tables"
        tail = _TAIL_ROWS * (4 if space.metric == "hamming" else 1)
        if rows >= (tail if at else 1 if forced else _building.SCREEN_ROWS):
            memory = self._settings.memory_left(sum(other.built_bytes for other in others))
            if at and rows < _MINOR_ROWS and not forced:
                segment = segment.with_screen_like(others[0], max(memory, 0), self._work)
                built = Built(screened=segment.built_bytes > 0)
            else:
                segment, built = _building.build(
                    segment,
                    space,
                    method=self._method,
                    radius=self.radius,
                    miss=ledger.miss_allowed(others, rows, self._settings),
                    memory=memory,
                    key=self._secrets.fresh(),
                    working=self._working,
                )
                risk = max(risk, ledger.risk(others) + rows * built.miss)
        segments = (*others[:at], segment, *others[at:])
        return segments, Ledger((*ledger.built[:at], built, *ledger.built[at:]), risk)

    def _describe(self, now: Snapshot) -> Any:
        return {"method": self._method, **now.ledger.described()}

    def _recall(self, own: Any, segments: Segments) -> Ledger:
        self._method = _arguments.one_of("method", own["method"], _METHODS)
        return Ledger.recalled(own, segments)
