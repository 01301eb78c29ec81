"""Parquet tables."""

from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._extras import require
from ._arrays import annotate, to_batch
from ._batch import Batch
from ._records import Record, batches, layout_of
from ._request import SAMPLE_ROWS, Request


def _records(tables: Any) -> Iterator[Record]:
    rows = (
        row
        for table in tables
        for row in zip(*(column.to_pylist() for column in table.columns), strict=True)
    )
    return enumerate(rows, 1)


def _matrix(column: Any, length: int, done: int, request: Request) -> NDArray[Any]:
    """Return a column of lists as a 2-d array, without making Python objects of them."""
    lengths = column.value_lengths().fill_null(0).to_numpy()
    for at in np.flatnonzero(lengths != length)[:1].tolist():
        cause = f"the vector has {lengths[at]} numbers, but the others have {length}"
        raise request.error(done + at + 1, cause)
    return np.asarray(column.flatten().to_numpy(zero_copy_only=False)).reshape(len(column), length)


def _read_table(table: Any, types: Any, request: Request) -> Iterator[Batch]:
    def is_numeric(kind: Any) -> bool:
        return bool(types.is_integer(kind) or types.is_floating(kind))

    schema = table.schema_arrow
    sample: list[Record] = []
    for record in _records(table.iter_batches(SAMPLE_ROWS)):
        sample.append(record)
        if len(sample) == SAMPLE_ROWS:
            break
    if not sample:
        return
    layout = layout_of(schema.names, sample, request)
    kinds = [schema.types[at] for at in layout.data]
    if layout.holds_lists:
        is_array = not request.wants_sets and is_numeric(getattr(kinds[0], "value_type", kinds[0]))
    else:
        is_array = request.wants_vectors and all(map(is_numeric, kinds))
    chunks = table.iter_batches(request.chunk_rows)
    if not is_array:
        yield from batches(schema.names, _records(chunks), request)
        return
    cells = [row[layout.data[0]] for _, row in sample]
    lengths = [len(cell) for cell in cells if isinstance(cell, list)]
    done = 0
    for chunk in chunks:
        columns = [chunk.column(at) for at in layout.data]
        if layout.holds_lists:
            array = _matrix(columns[0], max(lengths, key=lengths.count), done, request)
        else:
            array = np.column_stack([column.to_numpy(zero_copy_only=False) for column in columns])
        ids, labels = (
            None if at is None else chunk.column(at).to_pylist() for at in (layout.id, layout.label)
        )
        batch = replace(to_batch(array, done, request), columns=layout.coordinates)
        yield annotate(batch, ids, labels, request)
        done += len(array)


def read_parquet(file: IO[bytes], request: Request) -> Iterator[Batch]:
    pyarrow = require("pyarrow", "Reading Parquet")
    parquet = require("pyarrow.parquet", "Reading Parquet")
    try:
        table = parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        yield from _read_table(table, pyarrow.types, request)
    except (pyarrow.ArrowException, UnicodeError) as error:
        raise request.error(None, f"not Parquet, or damaged ({error})") from None
