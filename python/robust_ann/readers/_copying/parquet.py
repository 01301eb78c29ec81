"""Copying a Parquet file's values as they are stored.

Left to itself, pyarrow converts each column to an Arrow type and back. That changes INT96
timestamps, the storage of decimals, the names within lists, and the metadata. So it is shown a
footer without logical types, in which INT96 is 12 plain bytes, and sees only integers, floats and
bytes. The copy then gets the source's schema and metadata back. That is sound because pages hold
only values and their repetition and definition levels, which no logical type changes.
"""

import base64
import io
import json
from collections.abc import Iterator
from copy import deepcopy
from typing import IO, Any

from ..._extras import require
from ..._types import Bools
from .._formats.arrow import pandas_ranges
from .._request import SAMPLE_ROWS
from . import thrift
from .thrift import Struct

_ROW_GROUP_BYTES = 1 << 25
# The numbers of fields in parquet.thrift: of FileMetaData, SchemaElement and ColumnMetaData.
_SCHEMA, _ROW_GROUPS, _KEY_VALUES, _COLUMN_ORDERS = 2, 4, 5, 7
_TYPE, _TYPE_LENGTH, _CHILDREN, _ANNOTATIONS = 1, 2, 5, (6, 7, 8, 10)
_PATH, _STATISTICS = 3, 12
_INT96, _FIXED_BYTES = (thrift.I32, 3), (thrift.I32, 7)
#: The logical types that sort as their physical ones do, so that the statistics are right.
_SORTED_ALIKE = ("NONE", "STRING", "ENUM", "JSON", "UUID", "DATE", "TIME", "TIMESTAMP")


def _footer(file: IO[bytes]) -> tuple[Struct, int]:
    """Return the footer, and the position at which it starts."""
    file.seek(-8, io.SEEK_END)
    start = file.seek(-8 - int.from_bytes(file.read(4), "little"), io.SEEK_END)
    return thrift.read(io.BytesIO(file.read())), start


def _ending(footer: Struct) -> bytes:
    data = thrift.written(footer)
    return data + len(data).to_bytes(4, "little") + b"PAR1"


def _members(struct: Struct, field: int) -> Any:
    return struct[field][1][1] if field in struct else []


def _chunks(footer: Struct) -> list[list[Struct]]:
    """The ColumnMetaData of each column, in each row group."""
    return [[chunk[3][1] for chunk in _members(x, 1)] for x in _members(footer, _ROW_GROUPS)]


def _bare(footer: Struct) -> Struct:
    footer = deepcopy({x: y for x, y in footer.items() if x not in (_KEY_VALUES, _COLUMN_ORDERS)})
    for element in _members(footer, _SCHEMA):
        for field in _ANNOTATIONS:
            element.pop(field, None)
        if element.get(_TYPE) == _INT96:
            element.update({_TYPE: _FIXED_BYTES, _TYPE_LENGTH: (thrift.I32, 12)})
    for chunk in (chunk for group in _chunks(footer) for chunk in group):
        chunk.pop(_STATISTICS, None)
        chunk[_TYPE] = _FIXED_BYTES if chunk[_TYPE] == _INT96 else chunk[_TYPE]
    return footer


def _restore(copy: Struct, source: Struct, added: int, metadata: dict[bytes, bytes]) -> None:
    """Give `copy` the schema of `source`, which lacks its last `added` columns."""
    own, (root, *elements) = _members(copy, _SCHEMA), _members(source, _SCHEMA)
    own[:] = {**root, _CHILDREN: own[0][_CHILDREN]}, *elements, *own[len(own) - added :]
    models = _chunks(source)[0]
    for group in _chunks(copy):
        for chunk, model in zip(group, models, strict=False):
            chunk.update({_TYPE: model[_TYPE], _PATH: model[_PATH]})
    copy.pop(_KEY_VALUES, None)
    if _KEY_VALUES in source:
        copy[_KEY_VALUES] = source[_KEY_VALUES]
    for pair in _members(copy, _KEY_VALUES):
        if pair[1][1] in metadata:
            pair[2] = pair[1][0], metadata[pair[1][1]]


def _index_columns(schema: Any, rows: int, pyarrow: Any) -> tuple[Any, dict[bytes, bytes]]:
    """A named range of pandas must become a column once rows are cut. Also return the metadata."""
    ranges = {name: values for name, values in pandas_ranges(schema) if len(values) == rows}
    if not ranges:
        return ranges, {}
    pandas, types = schema.pandas_metadata, {"pandas_type": "int64", "numpy_type": "int64"}
    pandas["index_columns"] = list(ranges)
    pandas["columns"] += ({"name": x, "field_name": x, "metadata": None, **types} for x in ranges)
    changed = {b"pandas": json.dumps(pandas).encode()}
    fields = [*schema, *(pyarrow.field(name, pyarrow.int64()) for name in ranges)]
    arrow = pyarrow.schema(fields, {**schema.metadata, **changed}).serialize()
    return ranges, {**changed, b"ARROW:schema": base64.b64encode(arrow.to_pybytes())}


class _Sink(io.RawIOBase):
    """Writes to `out`, which can be changed."""

    def __init__(self, out: IO[bytes]) -> None:
        self.out = out

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return self.out.write(data)


def copy_parquet(source: IO[bytes], dropped: Bools, out: IO[bytes]) -> Iterator[int]:
    """Yields the number of rows done so far."""
    pyarrow = require("pyarrow", "Writing Parquet")
    parquet = require("pyarrow.parquet", "Writing Parquet")
    whole, footer = parquet.ParquetFile(source), _footer(source)[0]
    ranges, metadata = _index_columns(whole.schema_arrow, len(dropped), pyarrow)
    bare = parquet.read_metadata(io.BytesIO(b"PAR1" + _ending(_bare(footer))))
    file = parquet.ParquetFile(source, metadata=bare, buffer_size=1 << 20, pre_buffer=False)
    schema = pyarrow.schema([*file.schema_arrow, *((name, pyarrow.int64()) for name in ranges)])
    codec = bare.row_group(0).column(0).compression
    codec = codec if codec in ("SNAPPY", "GZIP", "BROTLI", "ZSTD", "LZ4") else "NONE"
    sortable = [
        column.path
        for column in whole.schema
        if column.path == column.name and column.physical_type != "INT96"
        if column.logical_type.type in _SORTED_ALIKE or "isSigned=true" in str(column.logical_type)
    ]
    sink, end = _Sink(out), io.BytesIO()
    with parquet.ParquetWriter(
        sink, schema, compression=codec, write_statistics=sortable or False, store_schema=False
    ) as writer:
        group, size, done = [], 0, 0
        for table in file.iter_batches(SAMPLE_ROWS):
            own, done = slice(done, done + len(table)), done + len(table)
            columns = [*table.columns, *(pyarrow.array(x[own]) for x in ranges.values())]
            group.append(pyarrow.record_batch(columns, schema=schema).filter(~dropped[own]))
            size += group[-1].nbytes
            if size > _ROW_GROUP_BYTES or done == len(dropped):
                writer.write_table(pyarrow.Table.from_batches(group))
                group, size = [], 0
            yield done
        sink.out = end
    copy, start = _footer(end)
    _restore(copy, footer, len(ranges), metadata)
    out.write(end.getvalue()[:start] + _ending(copy))
