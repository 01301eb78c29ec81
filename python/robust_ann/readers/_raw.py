""".npy, .fvecs, .bvecs and .ivecs: one array, read front to back."""

import math
from collections.abc import Iterator
from itertools import count
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from ._arrays import Chunks, array_batches, is_one_row
from ._batch import Batch
from ._request import Request

VECS_TYPES = {"fvecs": "<f4", "bvecs": "u1", "ivecs": "<i4"}


def _read_up_to(stream: IO[bytes], size: int) -> bytearray:
    """Read in pieces, so that a damaged size allocates no more than the file holds."""
    data = bytearray()
    while len(data) < size and (piece := stream.read(min(size - len(data), 1 << 24))):
        data += piece
    return data


class NpyArray:
    """An array in .npy format. Only its header is parsed, so nothing is ever unpickled."""

    def __init__(self, stream: IO[bytes], request: Request) -> None:
        self._stream, self._request = stream, request
        try:
            is_first_version = npy_format.read_magic(stream) == (1, 0)
            self.shape, self._is_fortran, self.dtype = (
                npy_format.read_array_header_1_0(stream)
                if is_first_version
                else npy_format.read_array_header_2_0(stream)
            )
        except (ValueError, SyntaxError, TokenError) as error:
            raise request.error(None, f"not a .npy array, or a damaged one ({error})") from None
        if min(self.shape, default=0) < 0:
            raise request.error(None, f"the array's shape, {self.shape}, is damaged")

    def chunks(self, rows: int) -> Chunks:
        if self.dtype.hasobject:
            raise self._request.error(
                None,
                "the array holds pickled objects, which could run code and are never loaded; "
                "save it as numbers or strings",
            )
        total, *rest = self.shape
        if self._is_fortran:  # Rows are not contiguous, so there is no reading part of it.
            whole = self._take(math.prod(self.shape)).reshape(self.shape, order="F")
            yield from (np.ascontiguousarray(whole[at : at + rows]) for at in range(0, total, rows))
            return
        for at in range(0, total, rows):
            size = min(rows, total - at)
            yield self._take(size * math.prod(rest)).reshape(size, *rest)
        if total and self._stream.read(1):
            raise self._request.error(None, "more data follows the array; save one array a file")

    def _take(self, items: int) -> Any:
        data = _read_up_to(self._stream, items * self.dtype.itemsize)
        if len(data) < items * self.dtype.itemsize or not self.dtype.itemsize:
            raise self._request.error(None, f"the array of shape {self.shape} is cut short")
        return np.frombuffer(data, self.dtype)


def stored_batches(array: Any, request: Request) -> Iterator[Batch]:
    """Yield the batches of anything with the `shape`, `dtype` and `chunks` of an `NpyArray`."""
    if not array.shape:
        raise request.error(None, "the array is a single value, not rows")
    if is_one_row(array.shape, array.dtype, request):
        chunks = (chunk[np.newaxis] for chunk in array.chunks(array.shape[0]))
    else:
        chunks = array.chunks(request.chunk_rows)
    yield from array_batches(chunks, array.dtype, request)


def read_vecs(stream: IO[bytes], format: str, request: Request) -> Iterator[Batch]:
    """Read records that are each a 32-bit length and that many numbers."""
    dtype = np.dtype(VECS_TYPES[format])

    def chunks() -> Chunks:
        data = _read_up_to(stream, 4)
        length = int.from_bytes(data, "little", signed=True)
        if data and length <= 0:
            raise request.error(1, f"not .{format}: the vector's length reads as {length}")
        size = 4 + length * dtype.itemsize
        for done in count(0, request.chunk_rows):
            data += _read_up_to(stream, request.chunk_rows * size - len(data))
            if not data:
                return
            whole = len(data) // size
            records = np.frombuffer(data, np.uint8, whole * size).reshape(whole, size)
            lengths = records[:, :4].copy().view("<i4")[:, 0]
            for at in np.flatnonzero(lengths != length)[:1].tolist():
                cause = f"the vector has length {lengths[at]}, but the first has {length}"
                raise request.error(done + at + 1, cause)
            if len(data) % size:
                cause = f"the file is cut short, or not .{format} of length {length}"
                raise request.error(done + whole + 1, cause)
            yield records[:, 4:].copy().view(dtype)
            data = bytearray()

    yield from array_batches(chunks(), dtype, request)
