"""The robust decider (the paper's Algorithm 1)."""

from typing import Any

import numpy as np

from .. import _core
from .._engine.snapshot import Snapshot
from .._inputs.arguments import Settings
from .._inputs.space import Space
from .._types import Bools, Ints
from ..planning.certificate import UNTIMED_NOTE, Certificate
from ._lookups import CopySet, Found
from ._planned import Batch, Outcome, Planned, optional_count
from ._planning.copies import Problem
from ._planning.schemes import Scheme, decider_model, plan_decider
from ._record import Record
from ._vote import NoisyVote, vote_certificate

_BUDGET_NOTE = (
    "Saved, pickled and forked copies share one budget, but each counts only its own queries."
)


class Deciding(Planned):
    """An index with a decider on each segment, and a budget of queries."""

    _ways_out = "lower max_queries or copies, "
    _holds_votes = True

    def __init__(
        self,
        data: Any,
        metric: str,
        radius: float,
        c: float,
        *,
        copies: int | None = None,
        hashing: str = "data-independent",
        p: float | None = None,
        ids: Any = None,
        labels: Any = None,
        max_queries: int = 1000,
        delta: float = 1e-3,
        memory: int | str | None = None,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        space = Space.checked(metric, p)
        settings = Settings.checked(
            radius, max_queries, delta, memory, threads, progress, space.metric
        )
        self._begin(data, ids, labels, space, settings, seed, c, hashing, copies=copies)

    @property
    def queries_left(self) -> int:
        """How many more queries are answered before `rekey()` is needed."""
        record: Record = self._now.ledger
        return max(self._settings.max_queries - record.budget.spent, 0)

    @property
    def certificate(self) -> Certificate:
        """What the votes prove: with too few copies, less than was asked for."""
        now, settings = self._now, self._settings
        record: Record = now.ledger
        dim = now.space.dim or 1
        model = decider_model(now.space.metric, dim, self.radius or 0.0, record.row_versions)
        notes = (_BUDGET_NOTE, UNTIMED_NOTE, *self._conditions(now))
        proved = vote_certificate(record.votes, model, settings.max_queries, settings.delta, notes)
        return self._above_digest_collisions(now, proved)

    def _configure(self, **options: Any) -> dict[str, Any]:
        return {"copies": optional_count("copies", options["copies"])}

    def _admit(self, now: Snapshot, queries: _core.Rows) -> None:
        now.ledger.budget.spend(len(queries), self._settings.max_queries)

    def _structure(self, scheme: Scheme, segments: int) -> str:
        assert scheme.vote is not None
        level = scheme.levels[0]
        return (
            f"A noisy vote asks {scheme.vote.votes:,} of {level.count:,} copies, "
            f"each of {level.one_layout}."
        )

    def _decide(self, batch: Batch, segment: int, which: Ints, outcome: Outcome) -> Bools:
        """The vote of one segment's copies on the queries numbered `which`."""
        level = batch.scheme.levels[0]

        def says_yes(some: Ints, drawn: Ints) -> Bools:
            request = batch.request(which[some], self._reach, segment)
            copies = CopySet(0, level.tables, level.limit)
            found = Found(*_core.classic(request, copies, drawn.ravel(), batch.context))
            outcome.work[which[some]] += found.work.reshape(drawn.shape).sum(axis=1)
            return (found.ids >= 0).reshape(drawn.shape)

        assert batch.scheme.vote is not None
        return NoisyVote(batch.scheme.vote, len(which), says_yes, self._rng_keys).decide()


class RobustDecider(Deciding, kind="RobustDecider"):
    """Says whether a row is near, by a noisy vote of independent copies of classic LSH.

    Args:
        c: The approximation factor, above 1.
        copies: By default, the fewest that prove `max_queries` queries. With any other number,
            the certificate gives the queries that are really proved.
        max_queries: A budget. Past it, `BudgetExhausted` is raised until `rekey()`.
        hashing: "data-dependent" builds trees in the place of hash tables.

    The other arguments are those of `Index`.

    A new plan during an add or a remove costs no share of delta. The number of copies stays the
    same, and each (data, query) pair in the accountant's union bound meets only one secret.
    """

    def decide(self, queries: Any) -> Bools:
        """For each query: true if a row lies within the radius, false if none lies within c times
        the radius, and either in between. A batch beyond the budget is refused whole."""
        return np.asarray(self._ask(queries).levels == 0)

    def _scheme(self, problem: Problem, record: Record) -> Scheme:
        return plan_decider(problem, **self._options)

    def _answer(self, batch: Batch, outcome: Outcome) -> None:
        outcome.levels[self._decide(batch, 0, batch.everyone, outcome)] = 0
