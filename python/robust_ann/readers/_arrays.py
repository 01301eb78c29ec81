"""Turn the arrays of any binary format into batches."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._batch import Batch
from ._cells.hashes import as_codes
from ._cells.numbers import parse_id
from ._errors import Fault
from ._records import batches, parse_label
from ._request import Request

Chunks = Iterator[NDArray[Any]]


def is_one_row(shape: tuple[int, ...], dtype: np.dtype[Any], request: Request) -> bool:
    """Whether a flat array is one vector or code, rather than a hash or a text in each place."""
    holds_hashes = request.wants_codes and dtype.kind in "iu" and dtype.itemsize == 8
    return len(shape) == 1 and shape[0] > 0 and dtype.kind in "biuf" and not holds_hashes


def _rows(array: NDArray[Any], request: Request) -> Any:
    kind, size = array.dtype.kind, array.dtype.itemsize
    if request.wants_sets:
        if kind != "b":
            raise Fault(f"sets must be rows of booleans, or texts, not {array.dtype}")
        return [set(np.flatnonzero(row).tolist()) for row in array]
    if request.wants_vectors:
        fits_float32 = size <= 2 or (kind == "f" and size == 4)
        rows = array.astype(np.float32 if fits_float32 else np.float64)
        if not np.isfinite(rows).all():
            raise Fault("a number is missing, NaN or infinite")
        return rows
    if array.ndim == 1:
        return array.astype(array.dtype.newbyteorder("="))
    if kind == "b" or (array.dtype == np.uint8 and request.hash_format != "bits"):
        return array.copy()
    return as_codes(array, request.hash_format)


def to_batch(array: NDArray[Any], done: int, request: Request) -> Batch:
    """Return numbers as a batch, whose first record follows `done` others."""
    flat_hashes = array.ndim == 1 and request.wants_codes
    if array.dtype.kind not in "biuf" or not (array.ndim == 2 or flat_hashes) or not array.size:
        cause = (
            f"expected rows of real numbers, found {array.dtype} rows of shape {array.shape[1:]}"
        )
        raise request.bad_data(None, cause)
    try:
        rows = _rows(array, request)
    except Fault:
        for at in range(len(array)):
            try:
                _rows(array[at : at + 1], request)
            except Fault as fault:
                raise request.bad_data(done + at + 1, fault) from None
        raise
    lines = np.arange(done + 1, done + len(array) + 1, dtype=np.int64)
    return Batch(rows, None, None, lines, request.file, request.unit)


def _plain(cell: Any, request: Request) -> Any:
    """Return a string, or one of HDF5's variable-length rows, as a table's cell."""
    if isinstance(cell, np.ndarray):
        is_packed = request.wants_codes and cell.dtype == np.uint8 and request.hash_format != "bits"
        return cell.tobytes() if is_packed else cell.tolist()
    return cell.decode("utf-8", "surrogateescape") if isinstance(cell, bytes) else cell


def array_batches(chunks: Chunks, dtype: np.dtype[Any], request: Request) -> Iterator[Batch]:
    """Yield a batch for each chunk of an array of numbers, hex strings, texts or lists."""
    if dtype.kind in "SUO":
        cells = (cell for chunk in chunks for cell in chunk.tolist())
        records = ((number, [_plain(cell, request)]) for number, cell in enumerate(cells, 1))
        bare = replace(request, id=None, label=False if request.label is False else None)
        yield from batches(None, records, bare)
        return
    done = 0
    for chunk in chunks:
        yield to_batch(chunk, done, request)
        done += len(chunk)


def annotate(batch: Batch, ids: Any, labels: Any, request: Request) -> Batch:
    """Return `batch` with these ids and labels: a list of cells each, or None."""
    parsed_ids, parsed_labels = [], []
    for at, line in enumerate(batch.lines.tolist()):
        try:
            if ids is not None:
                parsed_ids.append(parse_id(ids[at]))
            if labels is not None:
                parsed_labels.append(parse_label(labels[at], line, request))
        except Fault as fault:
            raise request.error(line, fault) from None
    return replace(
        batch,
        ids=None if ids is None else np.array(parsed_ids, dtype=np.int64),
        labels=parsed_labels or batch.labels,
    )
