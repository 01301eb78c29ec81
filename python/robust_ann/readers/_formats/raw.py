""".npy, .fvecs, .fbin and their relatives: one array, read front to back."""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from .._arrays import Chunks, array_batches, is_one_row
from .._batch import Batch
from .._request import Request
from .._source import Opened

VECS_TYPES = {"fvecs": "<f4", "bvecs": "u1", "ivecs": "<i4"}
BIN_TYPES = {"fbin": "<f4", "u8bin": "u1", "i8bin": "i1"}


def _read_up_to(stream: IO[bytes], size: int) -> bytearray:
    """Read in pieces, so that a damaged size allocates no more than the file holds."""
    data = bytearray()
    while len(data) < size and (piece := stream.read(min(size - len(data), 1 << 24))):
        data += piece
    return data


@dataclass
class RawArray:
    """An array whose items follow one another in a stream."""

    _stream: IO[bytes]
    _request: Request
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    is_fortran: bool = False

    def chunks(self, rows: int) -> Chunks:
        if self.dtype.hasobject:
            raise self._request.error(
                None,
                "the array holds pickled objects, which could run code and are never loaded; "
                "save it as numbers or strings",
            )
        total, *rest = self.shape
        if self.is_fortran:  # Rows are not contiguous, so there is no reading part of it.
            whole = self._take(math.prod(self.shape)).reshape(self.shape, order="F")
            yield from (np.ascontiguousarray(whole[at : at + rows]) for at in range(0, total, rows))
            return
        for at in range(0, total, rows):
            size = min(rows, total - at)
            yield self._take(size * math.prod(rest)).reshape(size, *rest)
        if total and self._stream.read(1):
            raise self._request.error(
                None, f"more data follows the array of shape {self.shape}; save one array a file"
            )

    def _take(self, items: int) -> Any:
        data = _read_up_to(self._stream, items * self.dtype.itemsize)
        if len(data) < items * self.dtype.itemsize or not self.dtype.itemsize:
            raise self._request.error(None, f"the array of shape {self.shape} is cut short")
        return np.frombuffer(data, self.dtype)


def npy_array(stream: IO[bytes], request: Request) -> RawArray:
    """Only the header is parsed, so nothing is ever unpickled."""
    try:
        is_first_version = npy_format.read_magic(stream) == (1, 0)
        shape, is_fortran, dtype = (
            npy_format.read_array_header_1_0(stream)
            if is_first_version
            else npy_format.read_array_header_2_0(stream)
        )
    except (ValueError, SyntaxError, TokenError) as error:
        raise request.error(None, f"not a .npy array, or a damaged one ({error})") from None
    if min(shape, default=0) < 0:
        raise request.error(None, f"the array's shape, {shape}, is damaged")
    return RawArray(stream, request, shape, dtype, is_fortran)


def stored_batches(array: Any, request: Request) -> Iterator[Batch]:
    """Yield the batches of anything with the `shape`, `dtype` and `chunks` of a `RawArray`."""
    if not array.shape:
        raise request.error(None, "the array is a single value, not rows")
    if is_one_row(array.shape, array.dtype, request):
        chunks = (chunk[np.newaxis] for chunk in array.chunks(array.shape[0]))
    else:
        chunks = array.chunks(request.chunk_rows)
    yield from array_batches(chunks, array.dtype, request)


def read_npy(opened: Opened, request: Request) -> Iterator[Batch]:
    return stored_batches(npy_array(opened.stream, request), request)


def read_bin(opened: Opened, request: Request) -> Iterator[Batch]:
    """Read the format of big-ann-benchmarks and DiskANN: a count, a dimension, and the numbers."""
    head = _read_up_to(opened.stream, 8)
    if len(head) < 8:
        raise request.error(None, "the file is cut short: it lacks the count and the dimension")
    dtype = np.dtype(BIN_TYPES[request.found["format"]])
    array = RawArray(opened.stream, request, struct.unpack("<II", head), dtype)
    return stored_batches(array, request)


def read_vecs(opened: Opened, request: Request) -> Iterator[Batch]:
    """Read records that are each a 32-bit length and that many numbers."""
    stream, format = opened.stream, request.found["format"]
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
