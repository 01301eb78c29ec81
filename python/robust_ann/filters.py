"""`Filter`: a set of ids that queries are kept to."""

import weakref
from collections.abc import Callable, Iterator, Sized
from typing import Any, TypeAlias

import numpy as np

from . import _core
from ._engine.snapshot import Segments
from ._engine.views import View
from ._inputs import arguments, frames
from ._inputs.excluded import is_for_each_query, is_selection
from ._inputs.quoting import show
from ._types import Bools, Ints

__all__ = ["Filter"]


class Filter:
    """A fixed set of ids, for `allow=`. Make one with `Index.filter`, and use it for many queries.

    It keeps whichever rows have those ids at the time of a query. So an upserted row stays in it,
    a removed one drops out, and a later row is in it only if its id is.
    """

    def __init__(self, ids: Any) -> None:
        given = arguments.ids(ids, "a filter's ids", least=-1)
        self._ids = given if (given[1:] > given[:-1]).all() else np.unique(given)
        self._ids = self._ids[np.searchsorted(self._ids, 0) :]
        self._ids.flags.writeable = False
        # Weak, so that an idle filter does not keep the rows of merged segments in memory.
        self._views: weakref.WeakKeyDictionary[_core.Segment, View] = weakref.WeakKeyDictionary()
        self._is_reused = True

    @property
    def ids(self) -> Ints:
        """The ids, ascending. An index need not hold them all."""
        return self._ids

    def __len__(self) -> int:
        return len(self._ids)

    def __iter__(self) -> Iterator[int]:
        ids: list[int] = self._ids.tolist()
        return iter(ids)

    def __repr__(self) -> str:
        return f"<Filter of {len(self):,} id" + "s" * (len(self) != 1) + ">"

    def __reduce__(self) -> tuple[Any, ...]:
        return Filter, (self._ids,)

    def _view(self, segment: _core.Segment) -> View:
        view = self._views.get(segment)
        if view is None:
            view = self._views[segment] = View(segment.only(self._ids))
        return view

    def _prepare(self, segments: Segments, context: _core.CallContext) -> None:
        for segment in segments:
            self._view(segment).prepare(context)

    def _applied(
        self,
        segments: Segments,
        queries: int,
        context: _core.CallContext,
        fast_k: int,
        at_own_radius: bool,
    ) -> Segments:
        """The quickest segments for so many queries, which may take a fast path for `fast_k`."""
        views = [self._view(segment) for segment in segments]
        return tuple(
            [
                view.masked
                if not self._is_reused
                or (fast_k and view.masked.takes_fast_path(fast_k))
                or (at_own_radius and view.tables_win)
                else view.quickest(queries, context)
                for view in views
            ]
        )


#: For all queries, or for each.
Allowed: TypeAlias = Filter | list[Filter | None] | None
#: The ids that a mask stands over.
MaskedIds: TypeAlias = Callable[[], Ints]


def filter_of(values: Any, index: Sized, masked_ids: MaskedIds, name: str) -> Filter:
    """From ids, a mask or a filter."""
    if isinstance(values, Filter):
        return values
    mask = _as_mask(values)
    if mask is None:
        return Filter(arguments.allowed(values, index, name))
    if mask.shape == (len(index),) and len(ids := masked_ids()) == len(mask):
        return Filter(ids[mask])
    raise ValueError(
        f"{name} is a mask of shape {mask.shape}, but needs one place for each of the "
        f"{len(index):,} rows of index.ids(); if its places are ids, give np.flatnonzero(mask)"
    )


def _as_mask(values: Any) -> Bools | None:
    if hasattr(values, "__array__"):
        array = np.asarray(frames.column(values))
        if array.dtype != object or array.ndim != 1:
            return array if array.dtype == bool else None
        values = array.tolist()
    are_bools = isinstance(values, list | tuple) and all(
        isinstance(value, bool | np.bool_) for value in values
    )
    return np.array(values, bool) if are_bools and values else None


def read_allow(allow: Any, queries: int, index: Sized, masked_ids: MaskedIds) -> Allowed:
    """The argument `allow`, with the same filter wherever it has the same object."""

    def read(values: Any) -> Filter | None:
        if values is None or isinstance(values, Filter):
            return values
        made = filter_of(values, index, masked_ids, "allow")
        made._is_reused = False
        return made

    if not is_for_each_query(allow):
        return read(allow)
    if len(allow) != queries:
        raise ValueError(
            f"allow lists {len(allow):,} filters for {queries:,} queries; give one for each query, "
            "or one filter outside a list"
        )
    for at, each in enumerate(allow):
        if not is_selection(each):
            raise TypeError(f"allow lists a filter for each query, but number {at} is {show(each)}")
    each_one = list(allow)
    filters = {key: read(each) for key, each in {id(each): each for each in each_one}.items()}
    return [filters[id(each)] for each in each_one]


def by_filter(filters: list[Filter | None]) -> list[tuple[Filter | None, Ints]]:
    """Each distinct filter, and the numbers of its queries."""
    numbers: dict[Filter | None, list[int]] = {}
    for number, each in enumerate(filters):
        numbers.setdefault(each, []).append(number)
    return [(each, np.array(which, np.int64)) for each, which in numbers.items()]
