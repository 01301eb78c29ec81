"""Classic LSH: the baseline that an adaptive adversary can evade."""

from typing import Any

import numpy as np

from .. import _core
from .._inputs.arguments import Settings
from .._inputs.space import Space
from ..planning.certificate import Certificate
from ._lookups import CopySet, Found
from ._planned import Batch, Outcome, Searcher, optional_count
from ._planning.copies import WIDEST_KEY, Problem
from ._planning.schemes import Scheme, plan_classic
from ._record import Record


class ClassicLSH(Searcher, kind="ClassicLSH"):
    """Independent hash tables, in which the first candidate within c * radius wins.

    It is not robust: its answers show what its tables hold.

    Args:
        c: The approximation factor, above 1.
        tables: By default, enough for `max_queries` queries that are fixed in advance.
        width: Symbols in a key. By default the textbook's ceil(ln n / ln(1 / p2)).
        hashing: "data-dependent" builds trees in the place of hash tables.

    The other arguments are those of `Index`.
    """

    _ways_out = "ask for fewer or narrower tables, "

    def __init__(
        self,
        data: Any,
        metric: str,
        radius: float,
        c: float,
        *,
        tables: int | None = None,
        width: int | None = None,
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
        settings = Settings.checked(
            radius, max_queries, delta, memory, threads, progress, space.metric
        )
        self._begin(
            data, ids, labels, space, settings, seed, c, hashing, tables=tables, width=width
        )

    @property
    def certificate(self) -> Certificate:
        """It is "oblivious": it covers only queries and updates that use no earlier answer."""
        return self._union_bound(self._now, "oblivious", "union bound")

    def _configure(self, **options: Any) -> dict[str, Any]:
        if self._data_dependent and any(options[name] is not None for name in ("tables", "width")):
            raise ValueError(
                "tables and width belong to hash tables: with hashing='data-dependent', "
                "max_queries, delta and memory decide the size"
            )
        return {
            "tables": optional_count("tables", options["tables"]),
            "width": optional_count("width", options["width"], WIDEST_KEY),
        }

    def _scheme(self, problem: Problem, record: Record) -> Scheme:
        return plan_classic(problem, **self._options)

    def _answer(self, batch: Batch, outcome: Outcome) -> None:
        request, only_copy = batch.request(batch.everyone, self._reach), np.zeros_like(outcome.ids)
        copies = CopySet(0, batch.scheme.levels[0].tables)
        found = Found(*_core.classic(request, copies, only_copy, batch.context))
        outcome.take(batch.everyone, found)
