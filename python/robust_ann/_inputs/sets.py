"""Reading sets. The core checks their items."""

import warnings
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from .. import _core
from .bit_rows import is_zeros_and_ones
from .shapes import is_sparse, listed
from .sparse import canonical

_ITEM = (int, np.integer, np.bool_, str, bytes)
_ROWS_JUDGED = 100


def rows_of(data: Any, context: _core.CallContext) -> _core.Rows:
    if isinstance(data, _core.Rows):
        return data
    return _sparse_rows(data, context) if is_sparse(data) else _core.Rows.from_sets(each_set(data))


def each_set(data: Any) -> Iterable[Any]:
    """The sets in `data`, of which a lone set is the only one."""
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
                "set's items, or as Python sets to mean the items 0 and 1"
            )
        # Rows of bytes keep their type, by which `_doubt` knows them.
        are_bytes = array.dtype == np.uint8 and array.ndim in (1, 2) and array.size
        data = list(np.atleast_2d(array)) if are_bytes else array.tolist()
    data = listed(data)
    first = next(iter(data), None)
    if isinstance(first, str) and not isinstance(data, set | frozenset):
        raise TypeError(
            "row 0 is a str, not a set: split each text into its words or shingles first; "
            "give one set of strings as a set"
        )
    if isinstance(first, _ITEM) or (first is None and isinstance(data, set | frozenset)):
        data = [data]
    if isinstance(data, list | tuple):
        _doubt(data[:_ROWS_JUDGED])
    return (_plain(number, row) for number, row in enumerate(data))


def _doubt(rows: Iterable[Any]) -> None:
    """Warns of rows that are likelier bits than sets: a set has no reason to repeat its items."""
    arrays = [np.asarray(row) if hasattr(row, "__array__") else row for row in rows]
    packed = [row for row in arrays if getattr(row, "dtype", None) == np.uint8]
    if arrays and all(map(is_zeros_and_ones, arrays)):
        warnings.warn(
            "rows of 0s and 1s are read as sets of the items 0 and 1, not as bits: give bits as "
            'bool or use metric="tanimoto", or give those items as Python sets',
            stacklevel=2,
        )
    elif any(len(np.unique(row)) < row.size for row in packed):
        warnings.warn(
            "uint8 rows are read as sets of byte values, not as packed bits: for bits use "
            'metric="tanimoto", and for byte values give Python sets',
            stacklevel=2,
        )


def _plain(number: int, row: Any) -> Any:
    if hasattr(row, "__len__") and len(row) > _core.MAX_SET_SIZE:
        raise ValueError(f"row {number} is too big: a set holds at most {_core.MAX_SET_SIZE} items")
    if isinstance(row, set | frozenset):
        return row
    if hasattr(row, "__array__"):
        row = np.asarray(row).tolist()
    # A row of bits means the same here as in a matrix.
    if isinstance(row, list | tuple) and row and all(isinstance(x, bool | np.bool_) for x in row):
        return np.flatnonzero(row).tolist()
    return row


def _sparse_rows(data: Any, context: _core.CallContext) -> _core.Rows:
    def read(csr: Any) -> _core.Rows | None:
        columns = np.require(csr.indices, requirements=["C", "A"])
        return _core.sets_from_csr(csr.indptr.astype(np.uint64), columns, context)

    # Most matrices are canonical as they come, and a copy would take longer than all the rest.
    if getattr(data, "format", None) == "csr" and data.ndim == 2 and data.data.all():
        finite = data.dtype.kind in "biu" or np.isfinite(data.data).all()
        if finite and (rows := read(data)) is not None:
            return rows
    csr = canonical(data)
    for at in np.flatnonzero(~np.isfinite(csr.data))[:1]:
        row = np.searchsorted(csr.indptr, at, "right") - 1
        raise ValueError(f"row {row} holds {csr.data[at]}")
    if (rows := read(csr)) is not None:
        return rows
    # A column from 2^62 on takes more than one word.
    return _core.Rows.from_sets(csr.indices[a:b].tolist() for a, b in pairwise(csr.indptr))
