"""The columns of whatever holds texts in memory, and the same kind of thing with fewer rows."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import islice
from typing import Any

import numpy as np

from .._inputs.quoting import show
from .._types import Ints

_ROWS_AT_ONCE = 1000


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def _is_dataset(data: Any) -> bool:
    return hasattr(data, "select_columns") and hasattr(data, "with_format")


def names_of(data: Any) -> list[Any] | None:
    """The columns of a table, or `None` for one column."""
    if isinstance(data, Mapping) or (_is_dataset(data) and not hasattr(data, "__len__")):
        raise TypeError(
            f"a {type(data).__name__} is not one table in memory; give one split, or one column"
        )
    if isinstance(data, str | bytes | set | frozenset) or not hasattr(data, "__len__"):
        raise TypeError(f"data must be a column of texts or a table, not a {type(data).__name__}")
    if isinstance(data, Sequence):
        return list(data[0]) if len(data) and isinstance(data[0], Mapping) else None
    for attribute in ("column_names", "columns"):
        if hasattr(type(data), attribute):
            return list(getattr(data, attribute))
    return None


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.ndarray | tuple | set | frozenset):
        return cell.tolist() if isinstance(cell, np.ndarray) else list(cell)
    is_missing = type(cell).__name__ in ("NAType", "NaTType")
    return None if is_missing or (isinstance(cell, float) and cell != cell) else cell


def cells(data: Any, name: Any = None) -> Iterator[Any]:
    """One column as Python objects, a few at a time. A name such as "doc.text" may be nested."""
    names, path = names_of(data), []
    if names is not None and name not in names:
        top, *path = str(name).split(".")
        if top not in names:
            raise ValueError(f"no column {show(name)}: the columns are {show(names)}")
        name = top

    def inner(cell: Any, key: str) -> Any:
        return cell.get(key) if isinstance(cell, Mapping) else None

    if names is not None and _is_dataset(data):
        batches = data.select_columns([name]).with_format(None).iter(_ROWS_AT_ONCE)
        column: Any = (cell for batch in batches for cell in batch[name])
    elif names is not None and isinstance(data, Sequence):
        column = (inner(record, name) for record in data)
    else:
        column = data if names is None else data[name]
    if _library(column) in ("pyarrow", "polars"):
        whole, method = column, "to_pylist" if _library(column) == "pyarrow" else "to_list"
        runs = (whole.slice(at, _ROWS_AT_ONCE) for at in range(0, len(whole), _ROWS_AT_ONCE))
        column = (cell for run in runs for cell in getattr(run, method)())
    return (_plain(reduce(inner, path, cell)) for cell in column)


def in_runs(items: Iterator[Any]) -> Iterator[list[Any]]:
    while run := list(islice(items, _ROWS_AT_ONCE)):
        yield run


def taken(data: Any, positions: Ints) -> Any:
    if _is_dataset(data):
        return data.select(positions)
    if _library(data) == "polars" or isinstance(data, np.ndarray):
        return data[positions]
    if hasattr(data, "take"):
        return data.take(positions)
    return [data[at] for at in positions.tolist()]
