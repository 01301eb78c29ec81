"""The fast and the exact search for a batch of queries, as a `Recall` ledger asks for them."""

import math
from collections.abc import Callable, Hashable
from time import perf_counter

from .. import _core
from .._types import Floats, Ints
from .request import Request

#: The factor c and the index's radius, each if there is one. They hold for every query.
Promise = tuple[float | None, float | None]

#: Calls of fewer queries are timed apart, since they share no reading of the rows.
_FEW = 32
#: The weight of a call's time beside the earlier ones: for each of its queries, and at most.
_WEIGHT, _MOST_WEIGHT = 0.02, 0.3
#: `most_effort` moves only by more than this factor, so that a ledger can keep its plan.
_STEP = 1.3
_POOLED = 8
_MOST_KINDS = 256


class Pace:
    """How long the two searches take. Only speed depends on it, so threads share it unlocked."""

    def __init__(self) -> None:
        #: The effort at which the fast search would take as long as the exact one.
        self.most_effort = 64.0
        # The logarithm of a query's seconds: for each unit of effort, and exact.
        self._logs: list[float | None] = [None, None]
        self._pooled = 0.0, 0

    def note(self, is_exact: bool, seconds: float, queries: int, effort: float = 1) -> None:
        if not is_exact and self._logs[False] is not None:
            # The sums below would take a tenth as long as a lone fast search, so a few are pooled.
            self._pooled = pooled = (self._pooled[0] + seconds / effort, self._pooled[1] + queries)
            if pooled[1] < _POOLED:
                return
            (seconds, queries), effort, self._pooled = pooled, 1, (0.0, 0)
        logs, log = self._logs, math.log(max(seconds, 1e-9) / queries / effort)
        usual = logs[is_exact]
        if usual is not None:
            # A call that was held up, as by another thread, moves the estimate only a little.
            log = usual + min(_WEIGHT * queries, _MOST_WEIGHT) * min(log - usual, 1.0)
        logs[is_exact] = log
        if (fast := logs[False]) is not None and (exact := logs[True]) is not None:
            most_effort = max(math.exp(exact - fast), 1e-3)
            if not 1 / _STEP < most_effort / self.most_effort < _STEP:
                self.most_effort = most_effort


class Paces:
    """One index's `Pace` for each kind of work."""

    def __init__(self) -> None:
        self._paces: dict[Hashable, Pace] = {}

    def of(self, kind: Hashable) -> Pace:
        if pace := self._paces.get(kind):
            return pace
        if len(self._paces) >= _MOST_KINDS:
            self._paces = {}
        return self._paces.setdefault(kind, Pace())


class Searches:
    """See the protocol of this name in `recall`. All requests must be on the same segments.

    Args:
        whole: The request for all the queries, or one that shows the segments and the most ids
            that a query excludes.
        some: Gives the request for some of the queries.
    """

    def __init__(
        self,
        whole: Request,
        some: Callable[[slice | Ints], Request],
        k: int,
        promise: Promise,
        paces: Paces,
        context: _core.CallContext,
    ) -> None:
        self._some: Callable[[slice | Ints], Request] = some
        self._k, self._promise, self._context = k, promise, context
        live, stored, is_fast, has_tables = _core.fast_path_facts(whole.segments, k)
        # A ledger must not count a query that has no row to find; only the exact search tells it.
        is_fast = (
            is_fast and promise[0] != 1 and not (whole.excluded and whole.excluded.most >= live)
        )
        # The searches' times steer the effort, and so the answers. They must not show the secret.
        if is_fast and has_tables:
            plain = [segment.without_tables() for segment in whole.segments]
            self._some = lambda which: some(which).on(plain)
        sparseness = (stored // (live or 1)).bit_length()
        self.key = paces, k, promise, sparseness
        self._pace = paces.of((k, promise, sparseness, is_fast, len(whole.radii) < _FEW))
        # Fixed for the call, whose plans must agree with each other.
        self.most_effort = self._pace.most_effort if is_fast else 0.0

    def fast(self, which: slice | Ints, effort: float) -> tuple[Ints, Floats]:
        request, start = self._some(which), perf_counter()
        answers = _core.likely(request, self._k, effort, self._promise, self._context)
        self._pace.note(False, perf_counter() - start, len(request.radii), effort)
        return answers

    def exact(self, which: slice | Ints) -> tuple[Ints, Floats]:
        request, start = self._some(which), perf_counter()
        answers = _core.nearest(request, self._k, 1, self._context)
        self._pace.note(True, perf_counter() - start, len(request.radii))
        return answers
