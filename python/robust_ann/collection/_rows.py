"""Rows as the database stores them. These forms are part of the folder's format,
which docs/file-format.md describes."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from .. import _core
from .._inputs import codes, sparse
from .._inputs.shapes import listed
from .._inputs.space import Space
from .._types import Ints

_DENSE_TYPES = ("u1", "<f4", "<f8")
_SPARSE_ENTRY_BYTES = 12
Blob = bytes | memoryview


class Blobs(NamedTuple):
    """The bytes of several rows, end to end."""

    data: bytes | bytearray
    lengths: Ints

    @classmethod
    def of(cls, blobs: Sequence[Blob]) -> "Blobs":
        return cls(b"".join(blobs), np.array([len(blob) for blob in blobs], np.int64))

    def each(self) -> list[memoryview]:
        data = memoryview(self.data)
        return [data[a:b] for a, b in pairwise([0, *self.lengths.cumsum().tolist()])]


@dataclass(frozen=True)
class Codec:
    """Reads rows in every form that `Index` takes, and refuses those that it would refuse."""

    space: Space
    allows_sparse: bool

    @classmethod
    def of(cls, metric: str, p: float | None, method: str) -> "Codec":
        return cls(Space.checked(metric, p), method != "tables")

    @property
    def shape(self) -> tuple[int | None, str | None]:
        """The dimension and the form, which the first rows settle."""
        return self.space.dim, self.space.form

    def shaped(self, dim: int | None, form: str | None) -> "Codec":
        if (dim, form) == self.shape:
            return self
        return Codec(replace(self.space, dim=dim, form=form), self.allows_sparse)

    def reusable(self, queries: Any) -> Any:
        """`queries` in a form that can be read more than once."""
        if not self.space.metric.takes_sets:
            return listed(queries)
        return self.space.read(queries, _core.CallContext(1))[0].export()

    def encode(self, given: Any) -> tuple[Sequence[Blob], "Codec"]:
        """The bytes of each row, and this codec with the shape that the rows settle."""
        context = _core.CallContext(1)
        rows, space = self.space.read(given, context, allow_sparse=self.allows_sparse)
        if not len(rows):
            return [], self
        settled = self.shaped(space.dim, space.form)
        if space.metric.takes_sets:
            return [_set_bytes(items) for items in rows.export()], settled
        if space.is_sparse:
            csr = sparse.exported(rows)
            columns, values = csr.indices.astype("<u4"), csr.data.astype("<f8")
            spans = pairwise(csr.indptr.tolist())
            return [columns[a:b].tobytes() + values[a:b].tobytes() for a, b in spans], settled
        array = rows.export()
        array = array[:, : settled._code_bytes] if space.metric.takes_codes else _narrowed(array)
        data, size = np.ascontiguousarray(array).data.cast("B"), array[0].nbytes
        return [data[at : at + size] for at in range(0, len(data), size)], settled

    @property
    def _code_bytes(self) -> int:
        return -(-(self.space.dim or 0) // 8)

    def decode(self, blobs: Blobs) -> Any:
        """A batch for an `Index`."""
        space, count, dim = self.space, len(blobs.lengths), self.space.dim
        if space.metric.takes_sets:
            return [_set_of(blob) for blob in blobs.each()]
        if dim is None:
            return []
        if space.is_sparse:
            return _sparse_rows(blobs, dim)
        if space.metric.takes_codes:
            packed = np.frombuffer(blobs.data, np.uint8).reshape(count, self._code_bytes)
            return codes.unpacked(packed, dim, "bits") if dim % 8 else packed
        return _dense_rows(blobs, dim)

    def no_rows(self) -> Any:
        """A batch that shows an `Index` the size of a code, so that it doubts none that follow."""
        return self.decode(Blobs.of([])) if self.space.metric.takes_codes else None

    def exported(self, blobs: Blobs) -> list[Any]:
        """Each row as `Index.get` gives it."""
        context = _core.CallContext(1)
        batch = self.space.export(self.space.read(self.decode(blobs), context)[0], context)
        is_sparse = hasattr(batch, "tocsr")
        return [batch[[row]] if is_sparse else batch[row] for row in range(len(blobs.lengths))]


def _narrowed(array: Any) -> Any:
    # The first row alone rules out bytes for most batches.
    for part in (array[:1], array):
        if part.min() < 0 or part.max() > 255 or (part.astype(np.uint8) != part).any():
            return array.astype("<f8" if array.dtype.itemsize == 8 else "<f4", copy=False)
    return array.astype(np.uint8)


def _dense_rows(blobs: Blobs, dim: int) -> Any:
    types = {dim * np.dtype(name).itemsize: name for name in _DENSE_TYPES}
    widest = int(blobs.lengths.max(initial=dim))
    if len(blobs.data) == widest * len(blobs.lengths):
        return np.frombuffer(blobs.data, types[widest]).reshape(-1, dim)
    rows = np.empty((len(blobs.lengths), dim), types[widest])
    for row, blob in zip(rows, blobs.each(), strict=True):
        row[:] = np.frombuffer(blob, types[len(blob)])
    return rows


def _sparse_rows(blobs: Blobs, dim: int) -> Any:
    each = blobs.each()
    columns = np.frombuffer(b"".join(blob[: len(blob) // 3] for blob in each), "<u4")
    values = np.frombuffer(b"".join(blob[len(blob) // 3 :] for blob in each), "<f8")
    starts = np.append(0, (blobs.lengths // _SPARSE_ENTRY_BYTES).cumsum())
    return scipy.sparse.csr_array((values, columns.astype(np.int64), starts), (len(each), dim))


def _set_bytes(items: frozenset[Any]) -> bytes:
    return json.dumps(list(items), separators=(",", ":"), default=lambda x: [x.hex()]).encode()


def _set_of(blob: memoryview) -> frozenset[Any]:
    items = json.loads(bytes(blob))
    return frozenset([bytes.fromhex(x[0]) if type(x) is list else x for x in items])
