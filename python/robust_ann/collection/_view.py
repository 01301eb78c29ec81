"""The rows as of one change, in two indexes.

`main` has all that the planner builds, and adding to it can start a long merge. So a query that
finds new rows puts them in `tail`, which is plainly scanned, and only marks those that have ended.
A merge later folds the tail into a new `main`, beside the queries.

The tail's answers are exact, and joining them to those of `main` can only replace a row by a
nearer one. So the certificate of `main`, its factor c and its recall hold for the whole.
"""

import threading
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._engine.snapshot import Segments, Snapshot
from .._types import Floats, Ints
from ..filters import Filter
from ..index import Index
from ..recall import Recall

#: One query's ids and distances, in order of distance and then id.
Found = tuple[list[int], list[float]]
_Kind = TypeVar("_Kind", bound=Index)


class Served(Index):
    """An index that builds nothing, and so is always quick: `remove` only leaves tombstones, and
    `nearest` does with what there is. What one view built, the next would not have."""

    def _removed(self, now: Snapshot) -> tuple[Segments, Any]:
        return now.segments, now.ledger

    def _ready_for_nearest(self, with_fast_paths: bool) -> Snapshot:
        return self._now

    def _widened(self, now: Snapshot, queries: int) -> Snapshot:
        return now


def cloned(index: Index, kind: type[_Kind]) -> _Kind:
    """An index that can be updated on its own. It costs nothing, as segments are immutable."""
    clone = kind.__new__(kind)
    vars(clone).update(vars(index), _writing=threading.Lock())
    return clone


class Allowed(NamedTuple):
    """The ids that a `where` keeps in each index of a view."""

    main: Filter
    tail: Filter


class View(NamedTuple):
    """Never updated, so any number of threads may ask it."""

    main: Index
    tail: Index | None
    change: int
    #: The ids up to this one are in `main`, and the higher ones in `tail`.
    folded: int
    #: The last change before `main` was built anew.
    built: int
    #: The checkpoint that `main` began as.
    origin: str | None
    #: Whether `main` has what `nearest` builds on first use: fast paths, or whole lists of sets.
    is_equipped: bool
    #: The same object in all views that have advanced from one merge.
    merge: object

    @classmethod
    def of(
        cls, main: Index, change: int, built: int, origin: str | None, *, equip: bool = False
    ) -> "View":
        if equip:
            main._ready_for_nearest(with_fast_paths=True)
        return cls(cloned(main, Served), None, change, change, built, origin, equip, object())

    def advanced(self, change: int, ended: Ints, tail: Index | None) -> "View":
        """`tail` already has the new rows, and is the caller's own."""
        main, in_main = self.main, ended <= self.folded
        if in_main.any():
            main = cloned(main, Served)
            main.remove(ended[in_main])
        if tail is not None and not in_main.all():
            tail.remove(ended[~in_main])
        return self._replace(main=main, tail=cloned(tail, Served) if tail else None, change=change)

    def _parts(self, allowed: Allowed | None) -> list[tuple[Index, Filter | None]]:
        """Never empty, so that bad queries are refused even if no row can be found."""
        main = self.main, allowed.main if allowed else None
        if self.tail is None:
            return [main]
        tail = self.tail, allowed.tail if allowed else None
        if not self.main:
            return [tail]
        return [main] if allowed and not allowed.tail else [main, tail]

    def nearest(
        self,
        queries: Any,
        k: int,
        allowed: Allowed | None,
        recall: Recall | None = None,
        c: float | None = None,
    ) -> list[Found]:
        (first, allow), *others = self._parts(allowed)
        ids, distances = first.nearest(queries, k, allow=allow, recall=recall, c=c)
        for index, allow in others:
            ids, distances = _joined((ids, distances), index.nearest(queries, k, allow=allow))
        found = list(zip(ids.tolist(), distances.tolist(), strict=True))
        for some_ids, some_distances in found:
            if some_ids[-1] < 0:
                end = some_ids.index(-1)
                del some_ids[end:], some_distances[end:]
        return found

    def search(
        self, queries: Any, radius: Any, allowed: Allowed | None, most: int | None = None
    ) -> list[Found]:
        parts = [
            index.search(queries, radius, allow=allow) for index, allow in self._parts(allowed)
        ]
        found = []
        for (ids, distances), *others in zip(*parts, strict=True):
            for more_ids, more_distances in others:
                if len(more_ids):
                    ids, distances = np.append(ids, more_ids), np.append(distances, more_distances)
                    order = distances.argsort(kind="stable")
                    ids, distances = ids[order], distances[order]
            found.append((ids[:most].tolist(), distances[:most].tolist()))
        return found


def _joined(lower: tuple[Ints, Floats], higher: tuple[Ints, Floats]) -> tuple[Ints, Floats]:
    """The nearest of two answers. The sort is stable, so ties go to the `lower` ids."""
    ids, distances = (np.concatenate(pair, axis=1) for pair in zip(lower, higher, strict=True))
    order = distances.argsort(axis=1, kind="stable")[:, : lower[0].shape[1]]
    queries = np.arange(len(ids))[:, None]
    return ids[queries, order], distances[queries, order]
