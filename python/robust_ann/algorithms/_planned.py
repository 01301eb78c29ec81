"""What the paper's algorithms share: one plan and one secret at a time, kept while it holds."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .. import _core
from .._base import BaseIndex
from .._engine import building
from .._engine.request import Request
from .._engine.snapshot import Segments, Snapshot
from .._inputs import arguments
from .._inputs.arguments import Settings
from .._inputs.space import Space
from .._storage.schema import Schema
from .._types import Floats, Ints
from ..planning.certificate import MINHASH_NOTE, SEED_NOTE, Certificate, rounded_up
from ..planning.collisions import LEAST_MINHASH_MISS
from ..results import Plan
from . import _format1
from ._lookups import Found
from ._planning.copies import DoesNotFit, Problem
from ._planning.schemes import Scheme
from ._planning.trees import Trees
from ._record import PlannedState, Record
from ._trial import trial_tree

#: Rows may come to lie this many times farther from the centre before a new plan is needed.
_SPREAD_ROOM = 16
#: Queries answered at a time, so that their votes take little memory.
_QUERIES_AT_ONCE = 8192


@dataclass(frozen=True)
class Outcome:
    """The answers to a batch. `work` and `levels` depend on the secret: no caller may see them."""

    ids: Ints
    distances: Floats
    #: Tables probed, or a tree's centres and filters tested, plus entries or rows read.
    work: Ints
    #: The level or segment that was asked last.
    levels: Ints

    @classmethod
    def empty(cls, queries: int) -> "Outcome":
        ids, work = np.full(queries, -1, np.int64), np.zeros(queries, np.int64)
        return cls(ids, np.full(queries, np.inf), work, ids.copy())

    def take(self, which: Ints, found: Found, level: int = 0) -> None:
        self.ids[which], self.distances[which] = found.ids, found.distances
        self.work[which] += found.work
        self.levels[which] = level


@dataclass(frozen=True)
class Batch:
    """Queries, and the index at the moment when they were asked."""

    now: Snapshot
    scheme: Scheme
    rows: _core.Rows
    context: _core.CallContext

    @property
    def everyone(self) -> Ints:
        return np.arange(len(self.rows), dtype=np.int64)

    def request(self, which: Ints, radius: float, segment: int = 0) -> Request:
        rows = self.rows if len(which) == len(self.rows) else self.rows.take(which)
        return Request.of(self.now.space, [self.now.segments[segment]], rows, radius)


def capacity_for(rows: int) -> int:
    return min(rows + rows // 4 + 16, _core.MAX_ROWS)


def checked_c(space: Space, radius: float | None, c: Any) -> float:
    """`c`, if (c, radius) is a problem that hashing can solve in this space."""
    if radius is None:
        raise TypeError("radius must be a number, not None")
    factor = arguments.real("c", c, -math.inf)
    if factor <= 1:
        raise ValueError(f"c must be above 1, not {c!r}; Index answers exactly")
    if space.metric.family is None:
        raise ValueError(f"{space.metric} has no hash family; Index answers it exactly")
    if (space.power or 0) > 2:
        raise ValueError("p must be at most 2: above that there is no hash family; Index scans")
    if factor * radius >= space.largest_distance:
        raise ValueError(
            f"c * radius = {factor * radius:g} reaches the largest {space.metric} distance, "
            f"{space.largest_distance:g}, so any row would be an answer: lower c or the radius"
        )
    return factor


def _is_data_dependent(space: Space, hashing: Any) -> bool:
    if (
        arguments.one_of("hashing", hashing, ("data-independent", "data-dependent"))
        != "data-dependent"
    ):
        return False
    if not (space.power == 2 or space.metric.is_angular or space.metric.counts_bits):
        raise ValueError(
            f"hashing='data-dependent' cannot take {space.metric}: its trees are for Euclidean "
            "distance, to which only cosine and Hamming reduce"
        )
    return True


def _least_miss(now: Snapshot) -> float:
    return LEAST_MINHASH_MISS if now.space.metric.family == "minhash" else 0.0


def optional_count(name: str, value: Any, most: int = 2**32 - 1) -> int | None:
    return None if value is None else arguments.whole(name, value, 1, most)


class Planned(BaseIndex):
    """A subclass supplies `_configure`, `_scheme`, `_answer` and `certificate`.

    While the plan has room, an add extends the tables under the same secret, or grows new trees.
    Otherwise, or once half of the stored rows are removed, all is planned again under a fresh
    secret. When that happens depends on the rows alone, so an update shows nothing of any secret.
    """

    _schemas: ClassVar[Mapping[int, Schema[Any]]] = {1: _format1.PLANNED, 2: _format1.PLANNED}
    #: How to need less memory, beyond what holds for every class.
    _ways_out: ClassVar[str] = ""
    _holds_votes: ClassVar[bool] = False
    _options: dict[str, Any]

    def _begin(
        self,
        data: Any,
        ids: Any,
        labels: Any,
        space: Space,
        settings: Settings,
        seed: Any,
        c: Any,
        hashing: Any,
        **options: Any,
    ) -> None:
        self._c = checked_c(space, settings.radius, c)
        self._data_dependent = _is_data_dependent(space, hashing)
        self._options = self._configure(**options)
        self._start(data, ids, labels, space, settings, seed, Record())

    def _configure(self, **options: Any) -> dict[str, Any]:
        """The subclass's own arguments, checked, as JSON data."""
        raise NotImplementedError

    def _scheme(self, problem: Problem, record: Record) -> Scheme:
        raise NotImplementedError

    def _answer(self, batch: Batch, outcome: Outcome) -> None:
        raise NotImplementedError

    def _admit(self, now: Snapshot, queries: _core.Rows) -> None:
        """May refuse the queries."""

    def _structure(self, scheme: Scheme, segments: int) -> str:
        """What is built, as a sentence."""
        return f"Looks up {scheme.levels[0].layout}."

    @property
    def c(self) -> float:
        """The approximation factor."""
        return self._c

    @property
    def _reach(self) -> float:
        return self._c * (self.radius or 0.0)

    @property
    def plan(self) -> Plan:
        """`tables` counts those of all copies, levels and segments; `miss` is one copy's."""
        now = self._now
        scheme: Scheme | None = now.ledger.scheme
        if scheme is None:
            method = "trees" if self._data_dependent else "tables"
            empty = f"There are no rows, and so no {method} yet."
            return Plan(method=method, tables=0, width=0, miss=0.0, bytes=0, _summary=empty)
        miss = max(_least_miss(now), *(level.miss for level in scheme.levels))
        sentences = [self._structure(scheme, len(now.segments))]
        if miss:
            sentences.append(
                f"One copy lacks a near row with probability at most {rounded_up(miss)}."
            )
        if isinstance(trees := scheme.levels[-1].layout, Trees):
            return self._plan_of_trees(now, trees, miss, sentences)
        if scheme.narrowed:
            sentences.append("The plan was narrowed to fit memory, so no time bound is claimed.")
        elif scheme.may_exceed_a_scan and not scheme.timed_queries:
            sentences.append(
                "A query may read more entries than there are rows, so no time bound is claimed."
            )
        return Plan(
            method="tables",
            tables=sum(sum(segment.table_counts) for segment in now.segments),
            width=scheme.levels[0].layout.width,
            miss=miss,
            bytes=sum(segment.built_bytes for segment in now.segments),
            _summary=" ".join(sentences),
        )

    def _plan_of_trees(self, now: Snapshot, trees: Trees, miss: float, said: list[str]) -> Plan:
        """`trees` is the outermost level, whose walks are the longest."""
        scheme: Scheme = now.ledger.scheme
        sentences = [
            *said,
            f"In a trial, a whole walk of one tree tested {trees.work:,.0f} filters and entries, "
            f"which grew with the exponent {trees.exponent:.2f}. No time bound is claimed.",
            *["The plan was narrowed to fit memory."] * scheme.narrowed,
        ]
        size = sum(segment.built_bytes for segment in now.segments)
        if self._holds_votes:
            # The true size would tell an adversary something of the secret.
            size = sum(x.layout.bytes(sum(map(len, now.segments)), 0) for x in scheme.levels)
            sentences.append("Its size is the trial's estimate.")
        return Plan(
            method="trees",
            tables=len(now.segments) * sum(level.layout.tables for level in scheme.levels),
            width=0,
            miss=miss,
            bytes=size,
            work=trees.work,
            exponent=trees.exponent,
            _summary=" ".join(sentences),
        )

    def _conditions(self, now: Snapshot) -> tuple[str, ...]:
        minhash = [MINHASH_NOTE] * (now.space.metric.family == "minhash")
        return (*minhash, *[SEED_NOTE] * now.seeded, *self._while_empty(now))

    def _while_empty(self, now: Snapshot) -> tuple[str, ...]:
        return () if now.segments else ("There are no rows yet, and adding some can change this.",)

    def _above_digest_collisions(self, now: Snapshot, proved: Certificate) -> Certificate:
        """No number of MinHash tables helps if two items share their digest."""
        risk = _least_miss(now) * sum(map(len, now.segments))
        if not risk or proved.delta >= risk * proved.max_queries:
            return proved
        queries = min(proved.max_queries, max(math.floor(self._settings.delta / risk), 1))
        note = f"MinHash is not taken to miss a row with a chance below {LEAST_MINHASH_MISS:g}."
        delta = max(proved.delta, risk * queries)
        return replace(proved, delta=delta, max_queries=queries, notes=(*proved.notes, note))

    def _union_bound(self, now: Snapshot, kind: str, proof: str, *notes: str) -> Certificate:
        """Each query adds the highest risk. It covers fewer than were asked for if it must."""
        risk, settings = now.ledger.risk * (1 + 1e-12), self._settings
        queries = settings.max_queries
        if queries * risk > settings.delta:
            queries = max(math.floor(settings.delta / risk), 1)
        proved = Certificate(
            kind=kind,
            delta=min(queries * risk, 1.0),
            max_queries=queries,
            proof=proof,
            notes=(*notes, *self._conditions(now)),
        )
        return self._above_digest_collisions(now, proved)

    def _ask(self, queries: Any) -> Outcome:
        now = self._now
        rows = now.space.read(queries, self._context)[0]
        self._admit(now, rows)
        outcome = Outcome.empty(len(rows))
        with self._calling("searching") as context:
            for first in range(0, len(rows) if now.segments else 0, _QUERIES_AT_ONCE):
                span = slice(first, min(first + _QUERIES_AT_ONCE, len(rows)))
                some = rows.take(np.arange(span.start, span.stop, dtype=np.int64))
                views = Outcome(*(column[span] for column in vars(outcome).values()))
                self._answer(Batch(now, now.ledger.scheme, some, context), views)
        return outcome

    def _added(self, now: Snapshot, batch: _core.Segment) -> tuple[Segments, Record]:
        record: Record = now.ledger
        scheme, stored = record.scheme, sum(map(len, now.segments))
        if (
            scheme is None
            or stored + len(batch) > scheme.segments * scheme.segment_rows
            or self._spread(batch.rows, record.centre) > record.spread
        ):
            return self._replanned(now.space, (*now.segments, batch), record)
        *full, last = now.segments
        room = scheme.segment_rows - len(last)
        with self._calling("building tables") as context:
            if room:
                parts = [last, self._piece(batch, 0, room)]
                grown = _core.Segment.merge(parts, context, keep_removed=True)
                if self._data_dependent:
                    last = self._with_trees(now.space, grown, last, scheme, context)
                else:
                    last = grown.with_tables_of(last, context)
            segments = (*full, last, *self._built(now.space, batch, room, record, context))
        return segments, record.with_version(segments)

    def _removed(self, now: Snapshot) -> tuple[Segments, Record]:
        if 2 * sum(x.live for x in now.segments) <= sum(map(len, now.segments)):
            # Tidying up is optional, and must not stand in the way of a removal.
            with suppress(MemoryError):
                return self._replanned(now.space, now.segments, now.ledger)
        return now.segments, now.ledger.with_version(now.segments)

    def _rekeyed(self, now: Snapshot) -> tuple[Segments, Record]:
        return self._replanned(now.space, now.segments, Record())

    def _replanned(self, space: Space, parts: Segments, record: Record) -> tuple[Segments, Record]:
        if not any(part.live for part in parts):
            return (), replace(record, scheme=None)
        settings, radius = self._settings, self.radius or 0.0
        checked_c(space, radius, self._c)
        whole = _core.Segment.merge(parts, self._context)
        centre, spread = building.centre_and_spread(space, whole.rows, self._context)
        problem = Problem(
            metric=space.metric,
            power=space.power,
            dim=space.dim or 0,
            rows=len(whole),
            capacity=capacity_for(len(whole)),
            radius=radius,
            c=self._c,
            spread=_SPREAD_ROOM * max(spread, len(centre) * radius),
            queries=settings.max_queries,
            delta=settings.delta,
            memory=settings.memory_left(0),
        )
        with self._calling("planning") if self._data_dependent else self._quiet as context:
            trial = (
                partial(trial_tree, space, whole.rows, context) if self._data_dependent else None
            )
            try:
                scheme = self._scheme(replace(problem, trial=trial), record)
            except DoesNotFit as error:
                raise MemoryError(error.explained(problem.memory, self._ways_out)) from None
        record = record.with_secret(scheme, tuple(centre.tolist()), problem.spread)
        with self._calling("building tables") as context:
            segments = self._built(space, whole, 0, record, context)
        return segments, record.with_version(segments)

    def _built(
        self,
        space: Space,
        plain: _core.Segment,
        first: int,
        record: Record,
        context: _core.CallContext,
    ) -> Segments:
        """The rows of `plain` from `first` on, as new segments with independent tables."""
        assert record.scheme is not None
        segments, centre = [], np.array(record.centre, np.float64)
        for start in range(first, len(plain), record.scheme.segment_rows):
            segment = self._piece(plain, start, record.scheme.segment_rows)
            if self._data_dependent:
                segment = self._with_trees(space, segment, None, record.scheme, context)
            else:
                for layout in (level.layout for level in record.scheme.levels):
                    segment = segment.with_tables(layout, centre, self._secrets.fresh(), context)
            segments.append(segment)
        return tuple(segments)

    def _with_trees(
        self,
        space: Space,
        segment: _core.Segment,
        earlier: _core.Segment | None,
        scheme: Scheme,
        context: _core.CallContext,
    ) -> _core.Segment:
        """Every tree gets a fresh key after its rows are fixed, as its miss bound requires."""
        for level in scheme.levels:
            key = self._secrets.fresh()
            segment, _ = _core.with_forest(segment, space.core, level.layout, earlier, key, context)
        return segment

    def _piece(self, plain: _core.Segment, first: int, most: int) -> _core.Segment:
        if first == 0 and most >= len(plain):
            return plain
        rows = np.arange(first, min(first + most, len(plain)), dtype=np.int64)
        labels = plain.labels(rows)
        labelled = any(label is not None for label in labels)
        return _core.Segment(plain.rows.take(rows), plain.ids(rows), labels if labelled else None)

    def _spread(self, rows: _core.Rows, centre: tuple[float, ...]) -> float:
        return building.spread_about(np.array(centre), rows, self._context) if centre else 0.0

    def _state(self, now: Snapshot) -> PlannedState:
        return PlannedState(self._c, self._options, now.ledger, self._data_dependent)

    def _adopt(self, state: PlannedState) -> Record:
        arguments.real("radius", self.radius)
        self._data_dependent = state.data_dependent
        self._c, self._options, record = state.c, self._configure(**state.options), state.record
        if self._holds_votes and record.scheme and record.scheme.vote not in record.votes:
            raise ValueError("the vote is not described")
        return record


class Searcher(Planned):
    def query(self, queries: Any) -> tuple[Ints, Floats]:
        """The id and distance of one row for each query, or -1 and `inf`.

        If a row lies within the radius, one within c times the radius is returned, as far as the
        certificate says. A row beyond that is never returned.
        """
        outcome = self._ask(queries)
        return outcome.ids, outcome.distances
