"""Parquet and Feather (Arrow IPC), which are both read as Arrow record batches."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._extras import require
from .._arrays import annotate, to_batch
from .._batch import Batch
from .._columns import naming
from .._columns.layout import choose_layout
from .._errors import option, show
from .._records import Record, picked_batches
from .._request import SAMPLE_ROWS, Request
from .._source import Opened

#: Reads the file from its start, in record batches of at most so many rows. They have at least the
#: columns with these dotted names; for None, those that are needed to choose among them.
_Scan = Callable[[int, list[str] | None], Iterable[Any]]
#: Strings or bytes that average more are such as images. One page of them can take gigabytes.
_BULKY_BYTES = 1 << 18


def pandas_ranges(schema: Any) -> Iterator[tuple[str, range]]:
    """Yield each named index that pandas keeps in the metadata, as it does an evenly spaced one."""
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        name = index.get("name") if isinstance(index, dict) else None
        if isinstance(name, str) and name not in schema.names:
            yield name, range(index["start"], index["stop"], index["step"])


def _usable_ranges(schema: Any, rows: Callable[[], int], request: Request) -> dict[str, range]:
    ranges = {}
    for name, values in pandas_ranges(schema):
        if naming.key(name) in map(naming.key, request.named_columns) or naming.is_row_number(name):
            if len(values) == rows():
                ranges[name] = values
            elif request.id is None and naming.key(name) == "id":
                # Whatever cut or filtered the table left its metadata as it was.
                cause = (
                    f"left out the pandas index {show(name)}, which has {len(values):,} values "
                    f"for {rows():,} rows; save it as a column, or give {option('id', False)}"
                )
                request.warn_once("index", None, cause)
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


def _records(chunks: Iterable[list[Any]]) -> Iterator[Record]:
    def rows(columns: list[Any]) -> Iterator[Sequence[Any]]:
        cells = {id(column): column for column in columns}
        cells = {key: column.to_pylist() for key, column in cells.items()}
        return zip(*(cells[id(column)] for column in columns), strict=True)

    return enumerate(chain.from_iterable(map(rows, chunks)), 1)


def _outline(kind: Any, pyarrow: Any) -> Any:
    """Return a cell with every nested field that the type has."""
    is_struct = pyarrow.types.is_struct(kind)
    return {field.name: _outline(field.type, pyarrow) for field in kind} if is_struct else None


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

    ranges = _usable_ranges(schema, rows, request)
    names = [*schema.names, *ranges]
    is_unique = len(set(names)) == len(names)

    def array(table: Any, done: int, path: Sequence[Any]) -> Any:
        if (name := names[path[0]]) in ranges:
            return pyarrow.array(ranges[name][done : done + len(table)])
        at = table.schema.get_field_index(name) if is_unique else path[0]
        column = table.column(at) if at >= 0 else pyarrow.nulls(len(table))
        for key in path[1:]:
            column = getattr(column, "storage", column)
            column = column.flatten()[column.type.get_field_index(key)]
        return column

    def tables(size: int, wanted: list[str] | None) -> Iterator[tuple[Any, int]]:
        done = 0
        for table in filter(len, scan(size, wanted)):
            yield table, done
            done += len(table)

    every = (
        [_plain(array(*table, [at]), pyarrow, request) for at in range(len(names))]
        for table in tables(SAMPLE_ROWS, None)
    )
    if not (sample := list(islice(_records(every), SAMPLE_ROWS))):
        return
    layout = choose_layout(names, sample, request, [_outline(x.type, pyarrow) for x in schema])

    def picked(table: Any, done: int) -> list[Any]:
        arrays = {
            x: array(table, done, x.path) if x.path else pyarrow.repeat(x.cells[0], len(table))
            for x in set(layout.picked)
        }
        data = [_plain(arrays[column], pyarrow, request) for column in layout.data]
        return [
            *data,
            *(arrays[column] if column else data[0] for column in (layout.id, layout.label)),
        ]

    stored = [x for x in dict.fromkeys(layout.picked) if x.path and x.name not in ranges]
    wanted = [".".join([names[x.path[0]], *x.path[1:]]) for x in stored] if is_unique else None
    # Texts may be long, and `picked_batches` puts short record batches together.
    later = starmap(
        picked, tables(SAMPLE_ROWS if request.wants_sets else request.chunk_rows, wanted)
    )
    first = next(later)
    kinds, chunks = [column.type for column in first[:-2]], chain([first], later)
    if layout.holds_lists:
        is_array = not request.wants_sets and is_numeric(
            getattr(kinds[0], "value_type", pyarrow.null())
        )
    else:
        is_array = request.wants_vectors and all(map(is_numeric, kinds))
    if not is_array:
        yield from picked_batches(layout, _records(chunks), request)
        return
    cells = [layout.data[0].of(record) for _, record in sample]
    lengths = [len(cell) for cell in cells if isinstance(cell, list)]
    done = 0
    for *columns, ids, labels in chunks:
        if layout.holds_lists:
            matrix = _matrix(columns[0], max(lengths, key=lengths.count, default=1), done, request)
        else:
            matrix = np.column_stack([column.to_numpy(zero_copy_only=False) for column in columns])
        batch = replace(to_batch(matrix, done, request), columns=layout.coordinates)
        yield annotate(
            batch, layout.id and ids.to_pylist(), layout.label and labels.to_pylist(), request
        )
        done += len(matrix)


def _telling_columns(file: Any, request: Request) -> list[str] | None:
    """Return all but the bulky columns, if there are any. Those are judged by their names alone."""
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    group = next((group for group in groups if group.num_rows), None)
    chunks = [group.column(at) for at in range(group.num_columns)] if group else []
    telling = [
        chunk.path_in_schema
        for chunk, column in zip(chunks, file.schema, strict=False)
        if chunk.physical_type != "BYTE_ARRAY"
        or chunk.total_uncompressed_size <= _BULKY_BYTES * chunk.num_values
        or (request.wants_sets and not request.column_list and column.converted_type == "UTF8")
    ]
    is_unique = len(set(file.schema_arrow.names)) == len(file.schema_arrow)
    return telling if len(telling) < len(chunks) and is_unique else None


def read_parquet(opened: Opened, request: Request) -> Iterator[Batch]:
    pyarrow = require("pyarrow", "Reading Parquet")
    parquet = require("pyarrow.parquet", "Reading Parquet")
    source = opened.seekable()
    with request.blaming_library("Parquet"):
        # In nanoseconds, Spark's timestamps overflow outside the years 1677 to 2262.
        file = parquet.ParquetFile(
            source, buffer_size=1 << 20, pre_buffer=False, coerce_int96_timestamp_unit="us"
        )
        rows = opened.rows = file.metadata.num_rows

        def scan(size: int, wanted: list[str] | None) -> Any:
            columns = _telling_columns(file, request) if wanted is None else wanted
            return file.iter_batches(size, columns=columns)

        yield from _read_table(file.schema_arrow, scan, lambda: rows, pyarrow, request)


def read_feather(opened: Opened, request: Request) -> Iterator[Batch]:
    """Read Arrow's file format, or its stream format, which Hugging Face datasets are kept in."""
    pyarrow = require("pyarrow", "Reading Feather")
    source, is_file = opened.seekable(), opened.head.startswith(b"ARROW1")

    def start() -> Any:
        source.seek(0)
        if opened.head.startswith(b"FEA1"):
            with warnings.catch_warnings():  # That Feather V1 is deprecated is no fault of a file.
                warnings.simplefilter("ignore")
                return require("pyarrow.feather", "Reading Feather").read_table(source).to_reader()
        return (pyarrow.ipc.open_file if is_file else pyarrow.ipc.open_stream)(source)

    def stored() -> Iterator[Any]:
        reader = start()
        for table in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            table.validate(full=True)  # The reader trusts the offsets in the file.
            yield table

    def scan(size: int, _wanted: object) -> Iterator[Any]:
        return (table.slice(at, size) for table in stored() for at in range(0, len(table), size))

    with request.blaming_library("Feather V1" if opened.head.startswith(b"FEA1") else "Feather"):
        schema = start().schema
        yield from _read_table(schema, scan, lambda: sum(map(len, stored())), pyarrow, request)
