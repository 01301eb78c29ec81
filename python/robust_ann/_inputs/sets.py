"""Reading sets. The core checks their items."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from .. import _core
from .shapes import is_sparse, listed

_ITEM = (int, np.integer, str, bytes)


def each_set(data: Any) -> Iterable[Any]:
    """The sets in `data`, of which a lone set is the only one."""
    if is_sparse(data):
        return _sparse_rows(data)
    if isinstance(data, str | bytes | Mapping) or not isinstance(data, Iterable):
        raise TypeError(
            f"rows must be sets of ints or strings, not a {type(data).__name__}; "
            "split a text into its words or shingles first"
        )
    if hasattr(data, "__array__"):
        array = np.asarray(data)
        if array.ndim == 2 and array.dtype == bool:
            return (np.flatnonzero(row).tolist() for row in array)
        if array.ndim == 2 and array.shape[1] > 2 and array.size and np.isin(array, (0, 1)).all():
            raise ValueError(
                "a matrix of 0s and 1s is ambiguous: give it as bool or sparse to mark each "
                "set's items, or as lists to mean sets of the items 0 and 1"
            )
        data = array.tolist()
    data = listed(data)
    first = next(iter(data), None)
    if isinstance(first, str) and not isinstance(data, set | frozenset):
        raise TypeError(
            "row 0 is a str, not a set: split each text into its words or shingles first; "
            "give one set of strings as a set"
        )
    if isinstance(first, _ITEM) or (first is None and isinstance(data, set | frozenset)):
        return [data]
    return (_plain(number, row) for number, row in enumerate(data))


def _plain(number: int, row: Any) -> Any:
    if hasattr(row, "__len__") and len(row) > _core.MAX_SET_SIZE:
        raise ValueError(f"row {number} is too big: a set holds at most {_core.MAX_SET_SIZE} items")
    return row.tolist() if isinstance(row, np.ndarray) else row


def _sparse_rows(data: Any) -> Iterator[list[int]]:
    matrix = data.reshape(1, -1).tocsr() if data.ndim == 1 else data.tocsr(copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    for at in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
        row = np.searchsorted(matrix.indptr, at, "right") - 1
        raise ValueError(f"row {row} holds {matrix.data[at]}")
    return (matrix.indices[start:end].tolist() for start, end in pairwise(matrix.indptr))
