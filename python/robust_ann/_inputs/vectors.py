"""Reading float vectors. The core checks their values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .shapes import check_size, listed, numeric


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
