"""What the readers of codes and of vectors have in common."""

from collections import Counter
from collections.abc import Iterator, Sequence, ValuesView
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .quoting import show


def check_size(rows: int, dim: int, most: int = _core.MAX_DIMENSIONS) -> None:
    if not 1 <= dim <= most:
        raise ValueError(f"each row has {dim:,} dimensions or bits; it must have 1 to {most:,}")
    if rows > _core.MAX_ROWS:
        raise ValueError(f"there are {rows:,} rows; an index holds at most {_core.MAX_ROWS:,}")


def is_sparse(data: Any) -> bool:
    """Tells a SciPy sparse matrix without the cost of importing SciPy."""
    return hasattr(data, "tocsr")


def listed(data: Any) -> Any:
    """Reads a generator or a dict's values to the end, and leaves all else as it is."""
    return list(data) if isinstance(data, Iterator | ValuesView) else data


def check_equal_lengths(lengths: Sequence[int], unit: str, expected: int | None = None) -> None:
    counts = Counter(lengths)
    if len(counts) > 1:
        usual = expected if expected in counts else counts.most_common(1)[0][0]
        row = next(row for row, length in enumerate(lengths) if length != usual)
        raise ValueError(f"row {row} has {lengths[row]} {unit}, where others have {usual}")


def numeric(data: Any, most: int = _core.MAX_DIMENSIONS) -> NDArray[Any]:
    """An array of real numbers with at most two axes; not a copy, if `data` is one."""
    if is_sparse(data):
        check_size(data.shape[0], data.shape[-1])
        data = data.toarray()
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        row = np.argwhere(np.atleast_2d(np.ma.getmaskarray(data)))[0][0]
        raise ValueError(f"row {row} has a masked value")
    try:
        array = np.asarray(data)
    except ValueError:
        check_equal_lengths([len(row) if hasattr(row, "__len__") else 1 for row in data], "values")
        raise ValueError("rows must be flat lists of numbers, all of one length") from None
    first = array[0] if array.dtype == object and array.ndim == 1 and array.size else None
    if isinstance(first, np.ndarray | list | tuple):
        return numeric(list(array), most)  # such as a DataFrame's column of embeddings
    if array.dtype.kind == "V" and np.can_cast(array.dtype, np.float32):
        array = array.astype(np.float32)  # bfloat16, and the other types of ml_dtypes
    if array.ndim > 2:
        raise ValueError(f"rows must have two axes, (rows, dimensions), not shape {array.shape}")
    if array.ndim == 2 and array.size:
        check_size(len(array), max(1, array.shape[1] * (array.dtype != np.uint8)), most)
    return array if array.dtype.kind in "biuf" else _converted(data, array)


def _converted(data: Any, array: NDArray[Any]) -> NDArray[np.float64]:
    if array.ndim == 0:
        raise TypeError(f"rows must be an array or a list of numbers, not a {type(data).__name__}")
    if array.dtype.kind == "c":
        row = np.atleast_2d(array).imag.any(axis=1).argmax() if array.size else 0
        raise TypeError(f"row {row} holds complex numbers")
    # NumPy turns every number of a list into text if one item is text.
    items = np.array(data, object) if isinstance(data, list | tuple) else array
    for row, values in enumerate(np.atleast_2d(items)):
        for value in values:
            if not isinstance(value, int | float | np.integer | np.floating | np.bool_):
                raise TypeError(f"row {row} holds {show(value)}, which is not a real number")
            if isinstance(value, int) and abs(value) > 1e300:
                raise ValueError(f"row {row} holds a value beyond 1e300")
    return items.astype(np.float64)
