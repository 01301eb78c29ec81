"""Parquet and Feather (Arrow IPC), which are both read as Arrow record batches."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._extras import require
from . import _names
from ._arrays import annotate, to_batch
from ._batch import Batch
from ._errors import option, show
from ._records import Record, batches, layout_of
from ._request import SAMPLE_ROWS, Request
from ._source import Opened

#: Reads the file from its start, in record batches of at most so many rows.
_Scan = Callable[[int], Iterable[Any]]
_ROW_GROUP_BYTES = 1 << 25


def _pandas_ranges(schema: Any, rows: Callable[[], int], request: Request) -> dict[str, range]:
    """Return the ids that pandas keeps in the metadata, as it does when they are evenly spaced."""
    ranges = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        name = index.get("name") if isinstance(index, dict) else None
        if not isinstance(name, str) or name in schema.names:
            continue
        is_named = _names.key(name) in map(_names.key, request.named_columns)
        if is_named or _names.is_row_number(name):
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == rows():
                ranges[name] = values
            elif request.id is None and _names.key(name) == "id":
                # Whatever cut or filtered the table left its metadata as it was.
                request.warn_once(
                    "index",
                    None,
                    f"left out the pandas index {show(name)}, which has {len(values):,} values "
                    f"for {rows():,} rows; save it as a column, or give {option('id', False)}",
                )
    return ranges


def _plain(column: Any, pyarrow: Any, request: Request) -> Any:
    """Return `column` in the type that says what its cells mean."""
    kind = column.type
    # A tensor with one axis is a vector. One with more stays nested, and is refused as data.
    if getattr(kind, "extension_name", None) == "arrow.fixed_shape_tensor":
        if max(kind.shape, default=1) == kind.storage_type.list_size:
            return column.storage
        return pyarrow.FixedSizeListArray.from_arrays(column.storage, 1)
    if isinstance(kind, pyarrow.BaseExtensionType) and hasattr(kind.storage_type, "value_type"):
        return column.storage
    # Widened with its sign, a negative hash would gain a run of ones.
    if request.wants_codes and pyarrow.types.is_signed_integer(kind) and kind.bit_width < 64:
        return column.view(getattr(pyarrow, f"uint{kind.bit_width}")())
    return column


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
        raise request.bad_data(done + at + 1, cause)
    return np.asarray(column.flatten().to_numpy(zero_copy_only=False)).reshape(len(column), length)


def _read_table(
    schema: Any, scan: _Scan, rows: Callable[[], int], pyarrow: Any, request: Request
) -> Iterator[Batch]:
    def is_numeric(kind: Any) -> bool:
        return bool(pyarrow.types.is_integer(kind) or pyarrow.types.is_floating(kind))

    ranges = _pandas_ranges(schema, rows, request)
    names = [*schema.names, *ranges]
    if ranges:  # "2-" runs to the last stored column.
        request.columns = [
            f"{x}{len(schema.names)}" if str(x).endswith("-") and x not in names else x
            for x in request.column_list
        ]

    def tables(size: int, data: Iterable[int]) -> Iterator[Any]:
        done = 0
        for table in filter(len, scan(size)):
            columns = table.columns
            for at in data:
                if at < len(columns):
                    columns[at] = _plain(columns[at], pyarrow, request)
            columns += [pyarrow.array(x[done : done + len(table)]) for x in ranges.values()]
            yield pyarrow.RecordBatch.from_arrays(columns, names)
            done += len(table)

    sample = list(islice(_records(tables(SAMPLE_ROWS, range(len(names)))), SAMPLE_ROWS))
    if not sample:
        return
    layout = layout_of(names, sample, request)
    first = next(tables(1, layout.data))
    kinds = [first.column(at).type for at in layout.data]
    if layout.holds_lists:
        is_array = not request.wants_sets and is_numeric(
            getattr(kinds[0], "value_type", pyarrow.null())
        )
    else:
        is_array = request.wants_vectors and all(map(is_numeric, kinds))
    # Texts may be long, and `batches` puts short record batches together.
    chunks = tables(SAMPLE_ROWS if request.wants_sets else request.chunk_rows, layout.data)
    if not is_array:
        yield from batches(names, _records(chunks), request)
        return
    cells = [row[layout.data[0]] for _, row in sample]
    lengths = [len(cell) for cell in cells if isinstance(cell, list)]
    done = 0
    for chunk in chunks:
        columns = [chunk.column(at) for at in layout.data]
        if layout.holds_lists:
            array = _matrix(columns[0], max(lengths, key=lengths.count, default=1), done, request)
        else:
            array = np.column_stack([column.to_numpy(zero_copy_only=False) for column in columns])
        ids, labels = (
            None if at is None else chunk.column(at).to_pylist() for at in (layout.id, layout.label)
        )
        batch = replace(to_batch(array, done, request), columns=layout.coordinates)
        yield annotate(batch, ids, labels, request)
        done += len(array)


def read_parquet(opened: Opened, request: Request) -> Iterator[Batch]:
    pyarrow = require("pyarrow", "Reading Parquet")
    parquet = require("pyarrow.parquet", "Reading Parquet")
    source = opened.seekable()
    with request.blaming_library("Parquet"):
        file = parquet.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False)
        rows = opened.rows = file.metadata.num_rows
        yield from _read_table(file.schema_arrow, file.iter_batches, lambda: rows, pyarrow, request)


def _with_index_columns(schema: Any, rows: int, pyarrow: Any) -> tuple[Any, list[range]]:
    """Return a schema that has a column for each named range of pandas, since rows will be cut."""
    pandas, ranges = schema.pandas_metadata or {}, []
    for at, index in enumerate(pandas.get("index_columns", ())):
        name = index.get("name") if isinstance(index, dict) else None
        if isinstance(name, str) and name not in schema.names:
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == rows:
                ranges.append(values)
                pandas["index_columns"][at] = name
                types = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
                pandas["columns"].append({"name": name, "field_name": name, **types})
                schema = schema.append(pyarrow.field(name, pyarrow.int64()))
                schema = schema.with_metadata({**schema.metadata, b"pandas": json.dumps(pandas)})
    return schema, ranges


def copy_parquet(opened: Opened, kept: NDArray[np.bool_], out: IO[bytes]) -> Iterator[int]:
    """Write the `kept` rows with the same columns and codec. Yield the rows read in each step."""
    pyarrow = require("pyarrow", "Writing Parquet")
    parquet = require("pyarrow.parquet", "Writing Parquet")
    file = parquet.ParquetFile(opened.seekable(), buffer_size=1 << 20, pre_buffer=False)
    schema, ranges = _with_index_columns(file.schema_arrow, len(kept), pyarrow)
    codec = file.metadata.row_group(0).column(0).compression
    codec = codec if codec in ("SNAPPY", "GZIP", "BROTLI", "ZSTD", "LZ4") else "NONE"
    with parquet.ParquetWriter(out, schema, compression=codec) as writer:
        group, size, done = [], 0, 0
        for table in file.iter_batches(SAMPLE_ROWS):
            own, done = slice(done, done + len(table)), done + len(table)
            columns = [*table.columns, *(pyarrow.array(values[own]) for values in ranges)]
            table = pyarrow.RecordBatch.from_arrays(columns, schema=schema)
            # Slices, since pyarrow cannot filter every type.
            runs = np.flatnonzero(np.diff(kept[own], prepend=False, append=False)).reshape(-1, 2)
            group += [table.slice(start, end - start) for start, end in runs.tolist()]
            size += table.get_total_buffer_size()
            if group and (size > _ROW_GROUP_BYTES or done == len(kept)):
                writer.write_table(pyarrow.Table.from_batches(group))
                group, size = [], 0
            yield len(table)


def read_feather(opened: Opened, request: Request) -> Iterator[Batch]:
    """Read Arrow's file format, or its stream format, which Hugging Face datasets are kept in."""
    pyarrow = require("pyarrow", "Reading Feather")
    source, is_file = opened.seekable(), opened.head.startswith(b"ARROW1")

    def start() -> Any:
        source.seek(0)
        return (pyarrow.ipc.open_file if is_file else pyarrow.ipc.open_stream)(source)

    def stored() -> Iterator[Any]:
        reader = start()
        for table in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            table.validate(full=True)  # The reader trusts the offsets in the file.
            yield table

    def scan(size: int) -> Iterator[Any]:
        return (table.slice(at, size) for table in stored() for at in range(0, len(table), size))

    with request.blaming_library("Feather"):
        schema = start().schema
        yield from _read_table(schema, scan, lambda: sum(map(len, stored())), pyarrow, request)
