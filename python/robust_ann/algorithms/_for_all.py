"""The for-all index (the paper's Appendix D and Algorithm 5)."""

import math
from typing import Any

import numpy as np

from .. import _core
from .._engine.request import Request
from .._engine.snapshot import Segments, Snapshot
from .._inputs import arguments
from .._inputs.arguments import Settings
from .._inputs.quoting import show
from .._inputs.space import Space
from ..planning.certificate import Certificate
from ..results import Hits
from ._lookups import Found
from ._planned import Batch, Outcome, Searcher
from ._planning.copies import Problem
from ._planning.covering import plan_for_all
from ._planning.schemes import Scheme
from ._record import Record


class ForAllIndex(Searcher, kind="ForAllIndex"):
    """Tables that hold every row within the radius of every possible query.

    It stays right even if the secret leaks. For vectors or trees, the rows must not depend on it.

    Args:
        c: The approximation factor, above 1.
        bound: For l_p metrics: cover the box in which no coordinate exceeds this in size, and
            refuse rows and queries outside it. By default the balls around the rows are covered.
        sampled: Whether `query` visits only a fresh sample of the tables. That takes more tables,
            and its certificate is for `max_queries` queries.
        hashing: "data-dependent" builds trees in the place of hash tables.

    The other arguments are those of `Index`. Jaccard distance has no covering.
    """

    _ways_out = "use fewer dimensions, "

    def __init__(
        self,
        data: Any,
        metric: str,
        radius: float,
        c: float,
        *,
        bound: float | None = None,
        sampled: bool = False,
        hashing: str = "data-independent",
        p: float | None = None,
        ids: Any = None,
        labels: Any = None,
        max_queries: int = 10**12,
        delta: float = 1e-6,
        memory: int | str | None = None,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        space = Space.checked(metric, p)
        if not space.metric.has_covering:
            raise ValueError(f"ForAllIndex cannot take {metric}: it has no covering; use Index")
        if bound is not None and space.power is None:
            raise ValueError(f"bound belongs to the l_p metrics, not to {show(metric)}")
        settings = Settings.checked(
            radius, max_queries, delta, memory, threads, progress, space.metric
        )
        self._begin(
            data, ids, labels, space, settings, seed, c, hashing, bound=bound, sampled=sampled
        )

    @property
    def certificate(self) -> Certificate:
        """Its delta adds up every secret that this index has ever drawn."""
        now, queries = self._now, self._settings.max_queries
        record: Record = now.ledger
        notes = []
        if self._data_dependent or not now.space.metric.counts_bits:
            notes.append("The rows must not depend on the secret or on earlier answers.")
            notes += self._conditions(now)
        else:
            notes += self._while_empty(now)
        if self._options["sampled"]:
            notes.append("The answers of search are right on every possible query.")
            return Certificate(
                kind="adaptive",
                delta=(record.failure + queries * record.risk) * (1 + 1e-12),
                max_queries=queries,
                proof="covering and sampling",
                notes=tuple(dict.fromkeys([*notes, *self._conditions(now)])),
            )
        if record.failure == 0 and now.space.metric.counts_bits and not self._data_dependent:
            return Certificate(
                kind="deterministic",
                delta=0.0,
                max_queries=math.inf,
                proof="pigeonhole",
                notes=tuple(notes),
            )
        delta = record.failure * (1 + 1e-12)
        return Certificate(
            kind="for-all", delta=delta, max_queries=math.inf, proof="covering", notes=tuple(notes)
        )

    def search(self, queries: Any) -> Hits:
        """Every row within the radius of each query."""
        now = self._now
        rows = now.space.read(queries, self._context)[0]
        self._admit(now, rows)
        if not now.segments:
            return Hits(np.zeros(len(rows) + 1, np.int64), np.empty(0, np.int64), np.empty(0))
        request = Request.of(now.space, now.segments, rows, self.radius or 0.0)
        with self._calling("searching") as context:
            return Hits(*_core.covering_balls(request, now.ledger.scheme.side, context))

    def _configure(self, **options: Any) -> dict[str, Any]:
        bound, sampled = options["bound"], options["sampled"]
        if not isinstance(sampled, bool | np.bool_):
            raise TypeError(f"sampled must be True or False, not {show(sampled)}")
        bound = None if bound is None else arguments.real("bound", bound, 0, 1e300)
        return {"bound": bound, "sampled": bool(sampled)}

    def _scheme(self, problem: Problem, record: Record) -> Scheme:
        return plan_for_all(problem, earlier_secrets=record.secrets, **self._options)

    def _structure(self, scheme: Scheme, segments: int) -> str:
        grid = f"Snaps the query to a grid of side {scheme.side:g}. " if scheme.side else ""
        sample = f" A query samples {scheme.sample:,} of them." if scheme.sample else ""
        return grid + super()._structure(scheme, segments) + sample

    def _admit(self, now: Snapshot, queries: _core.Rows) -> None:
        bound = self._options["bound"]
        if bound is not None and len(queries):
            sizes = np.abs(queries.export()).max(axis=1).astype(np.float64)
            for row in np.flatnonzero(sizes > bound)[:1]:
                raise ValueError(
                    f"row {row} has a coordinate of size {sizes[row]}, outside bound={bound}"
                )

    def _added(self, now: Snapshot, batch: _core.Segment) -> tuple[Segments, Record]:
        self._admit(now, batch.rows)
        return super()._added(now, batch)

    def _rekeyed(self, now: Snapshot) -> tuple[Segments, Record]:
        kept = Record(secrets=now.ledger.secrets, failure=now.ledger.failure)
        return self._replanned(now.space, now.segments, kept)

    def _answer(self, batch: Batch, outcome: Outcome) -> None:
        scheme, request = batch.scheme, batch.request(batch.everyone, self._reach)
        key = self._rng_keys.fresh()
        found = Found(
            *_core.covering_first(request, scheme.side, scheme.sample, key, batch.context)
        )
        outcome.take(batch.everyone, found)
