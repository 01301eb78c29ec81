"""One process's part of a ledger: its rounds, and how a call is answered chunk by chunk."""

import math
import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from .._types import Floats, Ints
from ._bound import Round, Toss, opening_charge
from ._searches import Answers, Searches, losses
from ._steering import Plan, Steering

_MOST_KEYS = 256
#: Calls of up to `_FEW` queries share a plan, for up to `_PLAN_LIFE` queries.
_FEW, _PLAN_LIFE = 32, 1024
#: What a chunk may charge beyond twice what was expected. Without a limit, one bad stretch of a
#: long call would spend the allowance of all the rest.
_SURPRISE = 2.0


def round_delta(delta: float, number: int) -> float:
    """The share of `delta` for a round, counted from 0. The shares sum to `delta`."""
    return 0.9 * delta if number == 0 else 0.1 * delta / (number * (number + 1))


class Call:
    """A call in several parts, such as one for each filter. Only once the last is answered do they
    count as returned. Until then, only the call's own later parts may spend their allowance."""

    def __init__(self) -> None:
        self._totals: dict[Round, tuple[int, int, float, float]] = {}

    def earned(self, round_: Round) -> int:
        """The queries of the earlier parts."""
        return self._totals[round_][0] if round_ in self._totals else 0

    def add(self, round_: Round, queries: int, exact: int, bound: float, estimate: float) -> None:
        old = self._totals.get(round_, (0, 0, 0.0, 0.0))
        self._totals[round_] = (
            old[0] + queries,
            old[1] + exact,
            max(old[2], bound),
            old[3] + estimate,
        )

    def close(self) -> None:
        for round_, totals in self._totals.items():
            round_.close(*totals)


def _size(call: Call | None, round_: Round, count: int) -> int:
    """The queries of a call so far, if this part has `count`."""
    return count if call is None else count + call.earned(round_)


def _close(
    call: Call | None, round_: Round, queries: int, exact: int, bound: float, estimate: float
) -> None:
    """`call` is None for a call of one part."""
    if call is None:
        round_.close(queries, exact, bound, estimate)
    else:
        call.add(round_, queries, exact, bound, estimate)


class Book:
    """A call belongs to one round. Each round keeps the target, so together they do."""

    def __init__(self, allowance: float, delta: float, random_bytes: Callable[[int], bytes]):
        self._allowance, self._delta, self._random_bytes = allowance, delta, random_bytes
        self.rounds: list[Round] = []
        self._steerings: dict[Hashable, Steering] = {}
        # The sizes of the calls under way, but for small ones.
        self._running: dict[object, int] = {}
        self._lock = threading.Lock()
        self._begin_round()

    def answer(self, searches: Searches, count: int, k: int, call: Call | None = None) -> Answers:
        most_effort = searches.most_effort
        if not count:
            return np.empty((0, k), np.int64), np.empty((0, k))
        if not (most_effort > 0 and self._allowance):
            return _close_exact(call, self.rounds[-1], searches.exact(slice(0, count)))
        if count <= _FEW:
            return self._answer_few(searches, count, k, most_effort, call)
        running = object()
        try:
            round_, steering = self._prepare(searches.key, k, call)
            self._running[running] = count
            return _answer_in_chunks(round_, steering, searches, count, k, call)
        finally:
            self._running.pop(running, None)

    def _answer_few(
        self, searches: Searches, count: int, k: int, most_effort: float, call: Call | None
    ) -> Answers:
        """One chunk, by a saved plan, since planning takes longer than a fast search."""
        round_, steering = self.rounds[-1], self._steerings.get(searches.key)
        if (
            steering
            and (saved := steering.saved)
            and saved[0] is round_.charges
            and saved[1] == most_effort
            and saved[2] > round_.totals[0]
        ):
            plan = saved[3]
        else:
            round_, steering = self._prepare(searches.key, k, call)
            charges = round_.charges
            plan = steering.plan(round_, _size(call, round_, count), count, most_effort)
            steering.saved = (charges, most_effort, round_.totals[0] + _PLAN_LIFE, plan)
        if plan and _has_rows(answers := searches.fast(slice(0, count), plan.effort)):
            is_lone = count == 1 and call is None
            toss = round_.let_through(plan.rate) if is_lone else Toss(count, plan.rate)
            if toss is None:
                return answers
            size = _size(call, round_, count)
            chunk = _audit(round_, toss, size, plan, steering, searches, 0, answers)
            if chunk.kept == count:
                _close(call, round_, count, chunk.audits, chunk.bound, chunk.estimate)
                return answers
        return _close_exact(call, round_, _exact_with_trials(steering, searches, 0, count))

    def _prepare(self, key: Hashable, k: int, call: Call | None) -> tuple[Round, Steering]:
        with self._lock:
            if self._is_deep_in_debt(call):
                self._begin_round()
            # The dict is in order of last use.
            steering = self._steerings.pop(key, None) or Steering(self._allowance, k)
            self._steerings[key] = steering
            if len(self._steerings) > _MOST_KEYS:
                del self._steerings[next(iter(self._steerings))]
            return self.rounds[-1], steering

    def _is_deep_in_debt(self, call: Call | None) -> bool:
        """Whether paying off the charges would take more exact answers than a new round.

        A new round pays its opening charge, and about twice that again for each factor e by which
        its audit rate has to fall to reach the old round's.
        """
        round_ = self.rounds[-1]
        running = sum(self._running.copy().values())
        debt = round_.bound - round_.budget(_size(call, round_, running))
        opening = opening_charge(round_delta(self._delta, len(self.rounds)))
        return debt > opening * (1 + 2 * math.log1p(round_.budget(0) / opening))

    def _begin_round(self) -> None:
        delta = round_delta(self._delta, len(self.rounds))
        self.rounds.append(Round(self._allowance, delta, self._random_bytes))


class _Audited(NamedTuple):
    """How many of a chunk's first answers may be returned, and what is known of those."""

    kept: int
    bound: float = 0.0
    audits: int = 0
    estimate: float = 0.0


def _has_rows(fast: Answers) -> bool:
    """If not, perhaps no row is allowed. Such queries earn no allowance; only `exact` can tell."""
    return bool(fast[0].item(0) >= 0 or fast[0].max() >= 0)


def _audit(
    round_: Round,
    toss: Toss,
    call: int,
    plan: Plan,
    steering: Steering,
    searches: Searches,
    start: int,
    answers: Answers,
) -> _Audited:
    """Replace the chosen ones of the finished fast `answers`, to the queries from `start` on."""
    (ids, distances), found = answers, []

    def measure(chosen: Ints) -> Floats:
        exact = searches.exact(chosen + start)
        found.append((chosen, losses((ids[chosen], distances[chosen]), exact)))
        ids[chosen], distances[chosen] = exact
        return found[0][1]

    kept, bound = round_.audit(
        toss, call, plan.bet, 2 * len(ids) * plan.charge + _SURPRISE, measure
    )
    if not found:
        return _Audited(kept, bound)
    chosen, lost = found[0]
    steering.observe(plan.effort, lost)
    audits = int(chosen.searchsorted(kept))
    return _Audited(kept, bound, audits, float(lost[:audits].sum()) * (1 - plan.rate) / plan.rate)


def _answer_in_chunks(
    round_: Round, steering: Steering, searches: Searches, count: int, k: int, call: Call | None
) -> Answers:
    ids, distances = np.empty((count, k), np.int64), np.empty((count, k))
    whole, done, exact, cuts = _size(call, round_, count), 0, 0, 0
    bound = estimate = 0.0
    while done < count:
        size = steering.next_chunk(count - done)
        # What follows a cut is planned and searched anew. After two in a row, it is made exact.
        plan = cuts < 2 and steering.plan(round_, whole, count - done, searches.most_effort)
        if plan:
            answers, chunk = searches.fast(slice(done, done + size), plan.effort), _Audited(0)
            if _has_rows(answers):
                toss = Toss(size, plan.rate)
                chunk = _audit(round_, toss, whole, plan, steering, searches, done, answers)
            kept, bound = chunk.kept, max(bound, chunk.bound)
            exact, estimate = exact + chunk.audits, estimate + chunk.estimate
        else:
            answers, kept = _exact_with_trials(steering, searches, done, size), size
            exact += size
        cuts = cuts + 1 if kept < size else 0
        steering.resize_chunks(went_well=not (cuts or steering.untuned))
        ids[done : done + kept] = answers[0][:kept]
        distances[done : done + kept] = answers[1][:kept]
        done += kept
    if exact == count:
        return _close_exact(call, round_, (ids, distances))
    _close(call, round_, count, exact, bound, estimate)
    return ids, distances


def _exact_with_trials(steering: Steering, searches: Searches, start: int, count: int) -> Answers:
    """Exact answers. The fast path is tried on some, to tune it; nothing of it is returned."""
    ids, distances = searches.exact(slice(start, start + count))
    if ids.item(0) >= 0 and (trials := steering.trials(count)):
        tried = np.arange(trials, dtype=np.int64) * count // trials
        exact = ids[tried], distances[tried]
        steering.try_out(
            lambda effort: losses(searches.fast(tried + start, effort), exact), searches.most_effort
        )
    return ids, distances


def _close_exact(call: Call | None, round_: Round, answers: Answers) -> Answers:
    """Count a call whose answers are all exact, but not its queries that had no row to find."""
    counted = int(np.count_nonzero(answers[0][:, 0] >= 0))
    _close(call, round_, counted, counted, 0.0, 0.0)
    return answers
