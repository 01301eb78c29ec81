"""The filters of recent `where`s.

A version never changes, so once it is tested it need not be tested again. A selection says which
versions match, and the view says which are live.
"""

import threading
from typing import NamedTuple

import apsw
import numpy as np

from ..filters import Filter
from . import _where
from ._view import Allowed, View
from ._where import Condition

_MOST_FILTERS = 256
#: At 8 bytes each. The newest filter is kept whatever its size.
_MOST_IDS = 1 << 24
#: After so many changes a selection is made anew. That sheds the ids of ended versions.
_MOST_CHANGES = 1 << 13


class Selection(NamedTuple):
    allowed: Allowed
    #: It has every match that was live at this change, and so is of no use to an earlier view.
    change: int
    #: Where the ids are cut in two, as in `View`.
    folded: int
    #: The change at which all versions were last tested.
    made: int


class Selections:
    """Those least recently used are dropped."""

    def __init__(self) -> None:
        self._known: dict[Condition, Selection] = {}
        self._ids = 0
        self._lock = threading.Lock()

    def known(self, condition: Condition | None) -> Selection | None:
        """To be called before the transaction begins, so that the answer is no newer than it."""
        return None if condition is None else self._known.get(condition)

    def allowed(
        self, db: apsw.Connection, view: View, condition: Condition | None, known: Selection | None
    ) -> Allowed | None:
        if condition is None:
            return None
        selection = _current(db, view, condition, known)
        with self._lock:
            if (other := self._known.pop(condition, None)) is not None:
                self._ids -= _size(other)
            kept = other if other is not None and other.change > view.change else selection
            self._known[condition] = kept
            self._ids += _size(kept)
            while len(self._known) > (_MOST_FILTERS if self._ids <= _MOST_IDS else 1):
                self._ids -= _size(self._known.pop(next(iter(self._known))))
        return selection.allowed


def _size(selection: Selection) -> int:
    return len(selection.allowed.main) + len(selection.allowed.tail)


def _current(
    db: apsw.Connection, view: View, condition: Condition, known: Selection | None
) -> Selection:
    if known is None or not known.change or view.change - known.made > _MOST_CHANGES:
        ids, made = _where.matching(db, condition), view.change
    elif (known.change, known.folded) == (view.change, view.folded):
        return known
    else:
        main, tail = known.allowed
        ids, made = np.append(tail.ids, _where.matching(db, condition, known.change)), known.made
        if known.folded == view.folded:
            # The large filter stays, with what it has learnt of the index.
            return known._replace(allowed=Allowed(main, Filter(ids)), change=view.change)
        ids = np.append(main.ids, ids)
    cut = np.searchsorted(ids, view.folded, "right")
    return Selection(Allowed(Filter(ids[:cut]), Filter(ids[cut:])), view.change, view.folded, made)
