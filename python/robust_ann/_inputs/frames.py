"""Unwrapping what pandas, Polars and Arrow hand out, without importing any of them."""

import math
import warnings
from typing import Any

import numpy as np

from .._metrics import Metric

_ROW = (np.ndarray, list, tuple, set, frozenset)


def _from_arrow(cell: Any) -> Any:
    if not hasattr(cell, "as_py"):
        return cell
    # A list's values keep their type, which tells packed bytes from bits.
    values = getattr(cell, "values", None)
    return np.asarray(values) if hasattr(values, "to_numpy") else cell.as_py()


def _is_one_column(data: Any) -> bool:
    return hasattr(data, "columns") and tuple(getattr(data, "shape", ()))[1:] == (1,)


def column(data: Any) -> Any:
    """The only column of a frame, or else `data`. Iterating over a frame would give its names."""
    if not _is_one_column(data):
        return data
    if hasattr(data, "iloc"):
        return data.iloc[:, 0]
    return data.to_series() if hasattr(data, "to_series") else data.column(0)


def cells(values: Any) -> list[Any]:
    """Python's own values, with `None` for each library's mark of a missing one."""
    return [value if type(value) is str else _cell(value) for value in values]


def _cell(value: Any) -> Any:
    value = _from_arrow(value)
    is_missing = math.isnan(value) if isinstance(value, float) else type(value).__name__ == "NAType"
    return None if is_missing else value


def rows(data: Any, metric: Metric) -> Any:
    """`data` without Arrow's scalars, and without a frame around a column that has a row a cell."""
    if isinstance(data, np.ndarray):
        is_column = data.dtype == object and data.shape[1:] == (1,) and len(data)
        return data[:, 0] if is_column and isinstance(data[0, 0], _ROW) else data
    if isinstance(data, list | tuple):
        return list(map(_from_arrow, data)) if data and hasattr(data[0], "as_py") else data
    if not _is_one_column(data):
        return _from_arrow(data)
    array = np.asarray(column(data))
    first = array[0] if len(array) else None
    are_hashes = metric.takes_codes and array.dtype.kind in "iu" and array.dtype.itemsize == 8
    if isinstance(first, _ROW) or (are_hashes and (array.astype(np.uint64) > 1).any()):
        return array
    if metric.takes_sets and isinstance(first, str):
        warnings.warn(
            "each string of this frame is read as a set of one item, not as a text: split texts "
            "into words or shingles first, or give sets if one item each is meant",
            stacklevel=2,
        )
    return array.reshape(-1, 1)
