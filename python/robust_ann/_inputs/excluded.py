"""The argument `exclude`: ids to leave out, for all queries or for each."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._types import Ints
from . import arguments
from .quoting import show


class Excluded(NamedTuple):
    """Query i leaves out `ids[starts[i]:ends[i]]`, which ascend. The core takes these in order."""

    ids: Ints
    starts: Ints
    ends: Ints

    @classmethod
    def of_table(cls, table: Ints) -> "Excluded":
        """From a row of ids for each query."""
        starts = np.arange(len(table), dtype=np.int64) * table.shape[1]
        return cls(np.sort(table, axis=1).reshape(-1), starts, starts + table.shape[1])

    @property
    def most(self) -> int:
        """The length of the longest list."""
        return int((self.ends - self.starts).max(initial=0))

    def some(self, numbers: Ints | slice) -> "Excluded":
        return Excluded(self.ids, self.starts[numbers], self.ends[numbers])


def read(exclude: Any, queries: int) -> Excluded | None:
    """An id of -1, with which answers are padded, leaves out nothing."""
    if exclude is None or isinstance(exclude, Excluded):
        return exclude
    if getattr(exclude, "ndim", 0) == 2:
        table = np.asarray(exclude)
        _check_count(len(table), queries)
        return Excluded.of_table(_ids(table.reshape(-1)).reshape(table.shape))
    if not is_for_each_query(exclude):
        ids = np.sort(_ids(exclude))
        if len(ids) == queries > 1 and not isinstance(exclude, set | frozenset):
            warnings.warn(
                f"exclude has as many ids as there are queries, and is read as {queries:,} ids "
                "that every query leaves out; give a set to say so, or ids[:, None] for one id "
                "for each query",
                stacklevel=4,
            )
        return Excluded(ids, np.zeros(queries, np.int64), np.full(queries, len(ids), np.int64))
    _check_count(len(exclude), queries)
    for at, each in enumerate(exclude):
        if not is_selection(each):
            raise TypeError(f"exclude lists ids for each query, but number {at} is {show(each)}")
    lists = [_ids(() if each is None else each) for each in exclude]
    for ids in lists:
        ids.sort()
    ends = np.cumsum([len(ids) for ids in lists], dtype=np.int64)
    return Excluded(np.concatenate(lists), np.append(0, ends[:-1]), ends)


def is_selection(value: Any) -> bool:
    """Whether it can stand for some ids: a collection, a `Filter`, or `None`."""
    return value is None or (isinstance(value, Iterable) and not isinstance(value, str | bytes))


def is_for_each_query(value: Any) -> bool:
    """Whether it lists selections, and not ids."""
    is_list = isinstance(value, list | tuple) or (
        getattr(value, "dtype", None) == np.dtype(object) and getattr(value, "ndim", 0) == 1
    )
    return is_list and len(value) > 0 and is_selection(next(iter(value)))


def _ids(values: Any) -> Ints:
    return arguments.ids(values, "exclude", least=-1)


def _check_count(lists: int, queries: int) -> None:
    if lists != queries:
        raise ValueError(
            f"exclude has {lists:,} lists of ids for {queries:,} queries; give one for each "
            "query, or one flat list for all"
        )
