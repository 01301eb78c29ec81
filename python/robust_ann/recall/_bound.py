"""The bound on what a ledger's answers have lost, and its proof. All else only affects speed.

**One step.** A fast answer has a loss l in [0, 1], which is fixed before its coin is tossed. With
probability p it is audited and replaced by the exact answer, and otherwise it is let through. For
a bet b > 0 with (1 - p) e^b < 1, an audit is charged

    f(l) = -ln((1 - (1 - p) e^(b l)) / p),

which is 0 at l = 0 and rises with l. Since (1 - p) e^(b l) + p e^(-f(l)) = 1,

    M = exp(b * (the loss let through) - (the sum of the charges))

is a nonnegative martingale that starts at 1, however l and p were chosen from the past. A bet is
dead, and its M stopped, from the first step at which it breaks the condition on p.

**All times.** By Ville's inequality M ever reaches 56 / delta with probability at most delta / 56.
So except with probability delta, at every step and for each of the 56 bets that is alive,

    the loss let through <= (ln(56 / delta) + the sum of the charges) / b.

**Chunks and threads.** The steps are ordered by chunk, in the order in which chunks toss their
coins under the lock, and then by query. A chunk may be cut after an audit. The answers after it
are no steps and are never returned. Whether a query is a step must not depend on its own coin or
a later one. So the cut depends only on the audits before it, and on figures that were read before
the toss: what other threads do after the toss may depend on how long the audits take.

**Unfinished audits.** M is defined by the true losses, whether or not anyone learns them. A chunk
is recorded before its coins are read, and until its losses are known each of its audits counts as
l = 1. If it is interrupted they stay so. The charges on record are thus never below M's.

**The target.** A chunk's fast answers are accepted only if the bound, taken after its last step,
is within the allowance of the queries that have returned and those of its own call. When a call
returns, the last accepted chunk of any returned call has a bound that covers them all, and all the
queries that it counted on have returned. So `totals.lost`, the largest such bound, is at least
their loss and at most `allowance * totals.queries`.

**Rounding.** Every rate is a multiple of 2^-32, so the coins have exactly that probability. Bets
near their pole are dropped, which keeps f's relative error below 1e-11, and charges are rounded up
by more than that.
"""

import math
import threading
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._types import Floats, Ints

BETS: Floats = 2.0 ** (-np.arange(56) / 4)
#: How many values a coin has.
SIDES = 2**32
_UP = 1 + 1e-9
_POLE = 0.999


def charge(bet: Floats | float, rate: Floats | float, loss: Floats | float) -> Floats:
    """f(loss), rounded up. It is infinite where the bet is too large for the rate."""
    stake = (1 - rate) / rate * np.expm1(bet * loss)
    return np.where(stake <= _POLE, -_UP * np.log1p(-np.minimum(stake, _POLE)), np.inf)


def opening_charge(delta: float) -> float:
    return _UP * (math.log(len(BETS)) - math.log(delta))


class Toss:
    """The audits of one chunk, while their losses are unknown.

    Attributes:
        chosen: Their positions in the chunk, or None until the coins have been read.
        busy: Held by the chunk's thread for as long as it may still learn the losses.
    """

    __slots__ = ("busy", "chosen", "count", "rate")

    def __init__(self, count: int, rate: float) -> None:
        self.count, self.rate = count, rate
        self.chosen: Ints | None = None
        self.busy = threading.Lock()

    @property
    def is_left(self) -> bool:
        """Whether no thread seems to be at work on it. If it is pending, it was interrupted."""
        return not self.busy.locked()

    def worst_charges(self) -> Floats:
        audits = self.count if self.chosen is None else len(self.chosen)
        return audits * charge(BETS, self.rate, 1.0) if audits else np.zeros(len(BETS))


class Round:
    """One run of the martingales, which keeps the target for its own calls.

    An interrupt may come between any two statements. They are ordered so that it can only leave
    too much charged.

    Attributes:
        charges: For each bet, the opening charge and the finished audits'. Replaced, not changed.
        bound: The least bound that they give.
        totals: Of the calls that have returned: their queries, how many were answered exactly, the
            bound on their loss, and an estimate of it.
    """

    def __init__(self, allowance: float, delta: float, random_bytes: Callable[[int], bytes]):
        self.allowance = allowance
        self.totals = (0, 0, 0.0, 0.0)
        self.charges: Floats = np.full(len(BETS), opening_charge(delta))
        self.bound = _least_bound(self.charges)
        self._random_bytes = random_bytes
        # For lone queries, to which a system call or a new `Toss` would add too much.
        self._spare_coins: list[int] = []
        self._spare_toss = Toss(1, 1.0)
        self._least_rate = 1.0
        self._pending: list[Toss] = []
        self._lock = threading.Lock()

    def budget(self, call: int) -> float:
        """The loss that is allowed once a call of this many queries has returned."""
        return self.allowance * (self.totals[0] + call)

    def let_through(self, rate: float) -> Toss | None:
        """`audit` and `close` in one step, for a call of one query that is not chosen.

        Returns None if the fast answer may be returned, and otherwise the toss to pass to `audit`.
        """
        with self._lock:
            queries, exact, lost, estimate = self.totals
            bound, pending = self.bound, self._pending
            if pending or rate < self._least_rate or bound > self.allowance * (queries + 1):
                return Toss(1, rate)
            if not self._spare_coins:
                self._spare_coins = self._coins(512).tolist()
            toss = self._spare_toss
            toss.rate = rate
            pending.append(toss)
            if self._spare_coins.pop() < rate * SIDES:
                self._spare_toss = Toss(1, 1.0)
                toss.chosen = np.zeros(1, np.int64)
                return toss
            pending.pop()
            self.totals = (queries + 1, exact, bound if bound > lost else lost, estimate)
            return None

    def audit(
        self, toss: Toss, call: int, bet: int, most_charge: float, measure: Callable[[Ints], Floats]
    ) -> tuple[int, float]:
        """Audit a chunk of finished fast answers, of a call of `call` queries.

        `measure` replaces the chosen answers by exact ones, and gives the losses that they had.
        The chunk is cut once it has charged bet number `bet` more than `most_charge`, or so much
        that one more audit could pass the budget.

        Returns how many of the first answers may be returned, and the bound to pass to `close`.
        """
        count, rate = toss.count, toss.rate
        with toss.busy:
            try:
                with self._lock:
                    budget = self.budget(call)
                    room = BETS[bet] * budget - self.charges[bet]
                    chosen = self._choose(toss) if toss.chosen is None else toss.chosen
                owed = None
                if len(chosen) and (losses := measure(chosen)).any():
                    most_charge = min(most_charge, room - float(charge(BETS[bet], rate, 1.0)))
                    # Never at an audit without loss: this code only runs if some audit has a loss,
                    # so that cut would depend on a later coin.
                    is_over = np.cumsum(charge(BETS[bet], rate, losses)) > most_charge
                    for last in np.flatnonzero(is_over & (losses > 0))[:1]:
                        count, losses = int(chosen[last]) + 1, losses[: last + 1]
                    owed = charge(BETS, rate, losses[losses > 0, None]).sum(axis=0)
                self._settle(toss, owed)
            except BaseException:
                self._write_off(toss)
                raise
        bound = self._bound_with_pending(budget)
        return (count, bound) if bound <= budget else (0, 0.0)

    def close(self, queries: int, exact: int, bound: float, estimate: float) -> None:
        """Count a call that now returns. `bound` is the largest that `audit` gave it."""
        with self._lock:
            old = self.totals
            lost = bound if bound > old[2] else old[2]
            self.totals = (old[0] + queries, old[1] + exact, lost, old[3] + estimate)

    def _coins(self, count: int) -> NDArray[np.uint32]:
        return np.frombuffer(self._random_bytes(4 * count), np.uint32)

    def _choose(self, toss: Toss) -> Ints:
        if toss.rate < self._least_rate:
            self._add(np.where(charge(BETS, toss.rate, 1.0) < np.inf, 0.0, np.inf))
            self._least_rate = toss.rate
        coins = self._coins(toss.count)
        self._pending.append(toss)
        toss.chosen = (coins < int(toss.rate * SIDES)).nonzero()[0]
        return toss.chosen

    def _bound_with_pending(self, budget: float) -> float:
        """A bound for every step so far. It waits for other threads only if it must."""
        with self._lock:
            if not self._pending:
                return self.bound
            others = self._pending.copy()
            bound = _least_bound(sum((each.worst_charges() for each in others), self.charges))
        for other in others:
            if bound > budget or other.is_left:
                with other.busy:
                    self._write_off(other)
        # Chunks that have begun since come later than ours, and need not be counted.
        return bound if bound <= budget else self.bound

    def _settle(self, toss: Toss, owed: Floats | None) -> None:
        with self._lock:
            if owed is not None:
                self._add(owed)
            if toss in self._pending:
                self._pending.remove(toss)

    def _write_off(self, toss: Toss) -> None:
        """Charge as total losses the audits that their thread left unfinished, if it did."""
        with self._lock:
            if toss in self._pending:
                # If this is the spare, another thread may be about to write it off as well.
                self._spare_toss = Toss(1, 1.0)
                self._add(toss.worst_charges())
                self._pending.remove(toss)

    def _add(self, owed: Floats) -> None:
        charges = np.nextafter(self.charges + owed, np.inf)
        self.bound = max(self.bound, _least_bound(charges))
        self.charges = charges


def _least_bound(charges: Floats) -> float:
    return _UP * float((charges / BETS).min())
