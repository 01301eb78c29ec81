"""safetensors: named tensors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._extras import require
from .._arrays import Chunks
from .._batch import Batch
from .._request import Request
from .._source import Opened
from .archives import read_arrays

_KINDS = {"F": "f", "I": "i", "U": "u"}


class _Tensor:
    def __init__(self, tensor: Any) -> None:
        self._tensor = tensor
        self.shape = tuple(tensor.get_shape())

    @property
    def dtype(self) -> np.dtype[Any]:
        name = self._tensor.get_dtype()
        if name == "BF16":
            # Importing it teaches NumPy the type. Every value of it is a float32 too.
            require("ml_dtypes", "Reading bfloat16")
            return np.dtype(np.float32)
        if name == "BOOL":
            return np.dtype(np.bool_)
        if name[0] not in _KINDS or name[1:] not in ("8", "16", "32", "64"):
            raise TypeError(f"NumPy has no type {name}; save the tensor as F16, BF16 or F32")
        return np.dtype(f"{_KINDS[name[0]]}{int(name[1:]) // 8}")

    def chunks(self, rows: int) -> Chunks:
        total, dtype = self.shape[0], self.dtype
        for at in range(0, total, rows):
            yield self._tensor[at : min(at + rows, total)].astype(dtype, copy=False)


def read_safetensors(opened: Opened, request: Request) -> Iterator[Batch]:
    safetensors = require("safetensors", "Reading safetensors")
    path = opened.as_file()
    with request.blaming_library("safetensors"), safetensors.safe_open(path, "numpy") as file:
        names = file.keys()
        yield from read_arrays({name: _Tensor(file.get_slice(name)) for name in names}, request)
