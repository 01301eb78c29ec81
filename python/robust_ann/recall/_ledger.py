"""The public ledger."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

from .._inputs.arguments import real
from ._book import Book, Call
from ._searches import Answers, Searches

# A process is known by its id, which also shows a fork from C that ran no hooks, and by the forks
# that led to it, since an ancestor's id can be given out again.
_forks = 0


def _count_fork() -> None:
    global _forks
    _forks += 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_count_fork)


class Recall:
    """A ledger that proves the mean recall of the answers given under it.

    Pass it as `index.nearest(queries, k, recall=ledger)`. Except with probability `delta`, whenever
    a call returns, the mean recall of all the ledger's answers is at least `proved`, which is at
    least `target`. That holds for any queries, also ones chosen from earlier answers. It says
    nothing of one query alone.

    Threads and indexes may share a ledger. A copy, a pickle or a forked process starts an empty
    one, since two of them would spend the same allowance.

    Args:
        target: The mean recall to keep, above 0 and at most 1. With 1, every answer is exact.
        delta: The chance that the promise is ever broken, in the ledger's whole life.
    """

    __module__ = "robust_ann.recall"

    def __init__(self, target: float, delta: float = 1e-6) -> None:
        self._target = real("the recall target", target, -math.inf)
        if not 0 < self._target <= 1:
            raise ValueError(f"the recall target must be above 0 and at most 1, not {target!r}")
        self._delta = real("delta", delta, -math.inf)
        if not 1e-200 <= self._delta < 1:
            raise ValueError(f"delta must be at least 1e-200 and below 1, not {delta!r}")
        self._books: dict[tuple[int, int], Book] = {}
        # Tests put a seeded source here, before the first use.
        self._random_bytes: Callable[[int], bytes] = os.urandom

    @property
    def target(self) -> float:
        """The mean recall that is promised."""
        return self._target

    @property
    def delta(self) -> float:
        """The chance that the promise is ever broken."""
        return self._delta

    @property
    def queries(self) -> int:
        """How many queries have been answered. One with no row to find is not counted."""
        return self._totals()[0]

    @property
    def audited(self) -> int:
        """How many of them got the exact search, at random or because no fast one was allowed."""
        return self._totals()[1]

    @property
    def proved(self) -> float:
        """A lower bound on their mean recall, at least `target`. It is 1 while all are exact."""
        return self._totals()[2]

    @property
    def estimate(self) -> float:
        """Their mean recall as the audits estimate it. Unlike `proved`, it may be too high."""
        return self._totals()[3]

    def __str__(self) -> str:
        queries, audited, proved, estimate = self._totals()
        if not queries:
            return f"No queries yet; the mean recall will be kept at {self._target} or more."
        counted = f"{queries:,} {'query' if queries == 1 else 'queries'}"
        if audited == queries:
            return f"The mean recall of {counted} is 1: every answer was exact."
        # Rounded down, so that what is printed is proved too.
        least = max(math.floor(proved * 10**4) / 10**4, self._target)
        return (
            f"The mean recall of {counted} is at least {least}, except with probability "
            f"{self._delta} ({audited:,} audited; estimated recall {estimate:.4f})."
        )

    def __repr__(self) -> str:
        return f"Recall({self._target}, delta={self._delta})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._target, self._delta)

    def _answer(self, searches: Searches, count: int, k: int) -> Answers:
        """The ids and distances for the `count` queries of `searches`, within the promise."""
        book = self._books.get((os.getpid(), _forks)) or self._book()
        return book.answer(searches, count, k)

    def _answer_all(self, parts: Sequence[tuple[Searches, int]], k: int) -> list[Answers]:
        """The same for a call of several parts. If it is interrupted, none earns any allowance."""
        if len(parts) == 1:
            return [self._answer(*parts[0], k)]
        book, call = self._book(), Call()
        answers = [book.answer(searches, count, k, call) for searches, count in parts]
        call.close()
        return answers

    def _book(self) -> Book:
        process = os.getpid(), _forks
        return self._books.get(process) or self._books.setdefault(
            process, Book(1 - self._target, self._delta, self._random_bytes)
        )

    def _totals(self) -> tuple[int, int, float, float]:
        totals = [each.totals for each in self._book().rounds]
        queries, audited, lost, estimated = map(sum, zip(*totals, strict=True))
        # Each round keeps the target, so only rounding could put this below it.
        proved = max(1 - lost / max(queries, 1), self._target)
        return queries, audited, proved, max(1 - estimated / max(queries, 1), proved)
