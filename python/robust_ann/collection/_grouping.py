"""The rule of `group_by`: the best row of each of the k nearest groups.

The exact nearest rows are a prefix of all rows in order. So the first row of a group among them is
its best, and a group that is not among them comes after all that are.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import apsw
import numpy as np

from ..filters import Filter
from . import _metadata, _tables
from ._rows import Blob, Blobs, Codec
from ._view import Allowed, Found, View

#: Each round asks for so many times as many rows as the one before.
_GROWTH = 4
#: If so many rows for each group wanted are not enough, the groups must be large. It is then
#: quicker to leave out those that were found than to read on through their metadata.
_MOST_ROWS_PER_GROUP = 64
#: Queries are asked in batches whose answers have about so many rows.
_ROWS_AT_ONCE = 1 << 18
#: The id and the distance of each group's best row, nearest first.
_Best = dict[Hashable, tuple[int, float]]


class Groups:
    """For use in one transaction. A row that lacks the field is a group of its own."""

    def __init__(
        self,
        db: apsw.Connection,
        view: View,
        codec: Codec,
        allowed: Allowed | None,
        field: str,
        live: int,
    ) -> None:
        self._db, self._view, self._codec = db, view, codec
        self._allowed, self._field = allowed, field
        #: An answer of this length is never full, which shows that the rows have run out.
        self._all = live + 1
        self._groups: dict[int, Hashable] = {}

    def nearest(self, queries: Sequence[Blob], k: int) -> list[Found]:
        bests: list[_Best] = [{} for _ in queries]
        pending, depth = list(range(len(queries))), k
        while pending and depth < _MOST_ROWS_PER_GROUP * k:
            depth = min(_GROWTH * depth, self._all)
            step, unfinished = max(1, _ROWS_AT_ONCE // depth), []
            for first in range(0, len(pending), step):
                numbers = pending[first : first + step]
                found = self._ask([queries[number] for number in numbers], depth, self._allowed)
                for number, each in zip(numbers, found, strict=True):
                    self._note(bests[number], each)
                    if len(bests[number]) < k and len(each[0]) == depth:
                        unfinished.append(number)
            pending = unfinished
        for number in pending:
            self._pass_large_groups(queries[number], k, bests[number])
        rows = [list(best.values())[:k] for best in bests]
        return [([id for id, _ in some], [distance for _, distance in some]) for some in rows]

    def _pass_large_groups(self, query: Blob, k: int, best: _Best) -> None:
        if self._allowed is None:
            left = _tables.ids_after(self._db, 0)
        else:
            left = np.append(self._allowed.main.ids, self._allowed.tail.ids)
        ids: list[int] = []
        passed, depth = 0, min(_GROWTH * k, self._all)
        while len(best) < k:
            values = [x for x in list(best)[passed:] if isinstance(x, _metadata.Value)]
            holders = _tables.holders(self._db, self._field, values)
            # The table of fields lacks lists, dicts, and the names that begin with "$".
            if not any(map(len, holders)):
                depth = min(_GROWTH * depth, self._all)
            left = left[~np.isin(left, np.concatenate([np.array(ids, np.int64), *holders]))]
            passed, allow = len(best), Filter(left)
            ((ids, distances),) = self._ask([query], depth, Allowed(allow, allow))
            self._note(best, (ids, distances))
            if len(ids) < depth:
                return

    def _ask(self, queries: Sequence[Blob], depth: int, allowed: Allowed | None) -> list[Found]:
        found = self._view.nearest(self._codec.decode(Blobs.of(queries)), depth, allowed)
        unknown = list({id for ids, _ in found for id in ids} - self._groups.keys())
        for id, (_, metadata) in zip(unknown, _tables.described(self._db, unknown), strict=True):
            value = metadata.get(self._field)
            self._groups[id] = ("row", id) if value is None else _hashable(value)
        return found

    def _note(self, best: _Best, found: Found) -> None:
        for id, distance in zip(*found, strict=True):
            best.setdefault(self._groups[id], (id, distance))


def _hashable(value: Any) -> Hashable:
    """Equal as in `where`: 1 is 1.0, but neither `True` nor "1"."""
    if isinstance(value, list):
        return "list", *map(_hashable, value)
    if isinstance(value, dict):
        return frozenset((name, _hashable(each)) for name, each in value.items())
    return _metadata.stored(value)
