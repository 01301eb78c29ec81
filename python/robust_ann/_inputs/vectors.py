"""Reading float vectors. The core checks their values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .shapes import check_size, listed, numeric

#: From so many values on, an array that needs converting is converted a few pages at a time.
_LARGE = 1 << 23
_RUN_PAGES = 8


def matrix(data: Any, most: int = _core.MAX_DIMENSIONS) -> NDArray[Any]:
    """An aligned uint8, float32 or float64 matrix in C order."""
    array = numeric(listed(data), most)
    if array.ndim == 0:
        raise ValueError("rows must be vectors, not one number; a vector of one number is [x]")
    if array.ndim == 1:
        array = array.reshape(min(array.size, 1), array.size)
    if len(array):
        check_size(len(array), array.shape[1], most)
    if array.dtype == np.uint8:
        return np.ascontiguousarray(array)
    narrow = array.dtype.itemsize <= (4 if array.dtype.kind == "f" else 2)
    array = np.ascontiguousarray(array, np.float32 if narrow else np.float64)
    return array if array.flags.aligned else array.copy()


def is_read_in_runs(data: Any) -> bool:
    """Whether `matrix` would make a large copy of an array in which only a value can be wrong."""
    if type(data) not in (np.ndarray, np.memmap) or data.ndim != 2 or data.size < _LARGE:
        return False
    is_ready = data.dtype in (np.uint8, np.float32, np.float64) and data.flags.c_contiguous
    return not (is_ready and data.flags.aligned) and np.can_cast(data.dtype, np.float64)


def rows_of(array: NDArray[Any], metric: _core.Metric, context: _core.CallContext) -> _core.Rows:
    """From a `matrix`, or from an array that `is_read_in_runs`."""
    if not is_read_in_runs(array):
        return _core.Rows.from_vectors(array, metric, context)
    step = _RUN_PAGES * _core.Rows.page_rows(array.shape[1])
    runs = (matrix(array[first : first + step]) for first in range(0, len(array), step))
    return _core.Rows.from_vector_runs(runs, metric, context)
