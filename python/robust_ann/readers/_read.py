"""The two entry points, and the choice of a reader."""

from __future__ import annotations

import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

from .. import _core
from .._inputs.shapes import is_sparse
from .._metrics import METRICS
from ._batch import Batch, join
from ._decode import numbered_lines
from ._errors import option
from ._folders import read_folder, read_several
from ._formats.archives import read_npz
from ._formats.arrow import read_feather, read_parquet
from ._formats.delimited.table import read_delimited
from ._formats.fps import read_fps
from ._formats.hdf5 import read_hdf5
from ._formats.jsonl import looks_like_json, read_jsonl
from ._formats.raw import BIN_TYPES, VECS_TYPES, read_bin, read_npy, read_vecs
from ._formats.safetensors import read_safetensors
from ._reading import Reading
from ._records import batches
from ._request import ReadOptions, Request
from ._source import Opened, Source, name_of
from ._text import BREAKS_DOUBT

if TYPE_CHECKING:
    from typing_extensions import Unpack

_OF_TABLES = ("columns", "id", "label")
_OF_ARCHIVES = ("dataset", "id", "label")
#: Each binary format's reader, and which of the options that pick a part of a file it takes.
_BINARY: dict[str, tuple[Callable[[Opened, Request], Iterator[Batch]], tuple[str, ...]]] = {
    "parquet": (read_parquet, _OF_TABLES),
    "feather": (read_feather, _OF_TABLES),
    "npz": (read_npz, _OF_ARCHIVES),
    "hdf5": (read_hdf5, _OF_ARCHIVES),
    "safetensors": (read_safetensors, _OF_ARCHIVES),
    "npy": (read_npy, ()),
    **dict.fromkeys(VECS_TYPES, (read_vecs, ())),
    **dict.fromkeys(BIN_TYPES, (read_bin, ())),
}


def read(source: Source, metric: str, **options: Unpack[ReadOptions]) -> Batch:
    """Read a whole file as the rows of an index with this `metric`.

    `source` is the path of a file or of a folder of shards, a list of paths, an open file, or "-"
    for standard input. `ReadOptions` lists the options, and the batch's `reading` shows what was
    chosen.
    Raises `ReadError` if the file cannot be opened, is damaged or ambiguous, or holds no rows.
    """
    chunks = list(read_chunks(source, metric, **options))
    if not chunks:
        raise Request(name_of(source), metric, 1).error(None, "the file holds no rows")
    return join(chunks)


def read_chunks(
    source: Source, metric: str, *, chunk_rows: int = 10_000, **options: Unpack[ReadOptions]
) -> Iterator[Batch]:
    """Read a file as `read` does, in batches of at most `chunk_rows` rows, in constant memory.

    A file without rows gives no batches. A fault is raised when the reading reaches it, so
    batches may have come before.
    """
    request = request_for(source, metric, chunk_rows, options)
    chunks = raw_chunks(source, request)
    return (_shingled(batch, request) for batch in chunks) if request.wants_sets else chunks


def _shingled(batch: Batch, request: Request) -> Batch:
    warn_of_nulls(batch, request)
    return replace(batch, rows=request.shingling.as_sets(list(batch.rows)))


def warn_of_nulls(batch: Batch, request: Request) -> None:
    if None in (rows := list(batch.rows)):
        cause = "read null as an empty set, which matches every other empty set"
        request.warn_once("null", int(batch.lines[rows.index(None)]), cause, batch)


def request_for(
    source: Source, metric: str, chunk_rows: int, options: Mapping[str, Any]
) -> Request:
    for name in options.keys() - ReadOptions.__annotations__.keys():
        raise TypeError(f"no option {name!r}; there are {', '.join(ReadOptions.__annotations__)}")
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    return Request(name_of(source), metric, chunk_rows, **given)


def raw_chunks(source: Source, request: Request) -> Iterator[Batch]:
    """Yield batches in which a row of texts, a tuple, has yet to be shingled."""
    try:
        if isinstance(source, list | tuple):
            yield from read_several([(os.fspath(x), {}) for x in source], request, raw_chunks)
            return
        if isinstance(source, str | os.PathLike) and source != "-" and os.path.isdir(source):
            yield from read_folder(request, raw_chunks)
            return
        with ExitStack() as stack:
            opened, done = Opened(source, request, stack), 0
            for batch in _dispatch(opened, request):
                done += len(batch)
                yield replace(batch, reading=_reading_of(batch, request), _share=opened.share(done))
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise request.error(None, f"the file is damaged or cut short ({error})") from error
    except OSError as error:
        raise request.error(None, f"cannot be read: {error.strerror or error}") from error


def _reading_of(batch: Batch, request: Request) -> Reading:
    rows = batch.rows
    if isinstance(rows, list):
        if tuple in map(type, rows):
            request.found["content"] = str(request.shingling)
        if request.shingling.guesses_breaks(rows):
            request.warn_once("word breaks", None, BREAKS_DOUBT)
        content, dim = "sets", None
    elif is_sparse(rows):
        if not METRICS[request.metric].keeps_sparse and rows.shape[1] > _core.MAX_DIMENSIONS:
            metrics = " or ".join(x.name for x in METRICS.values() if x.keeps_sparse)
            cause = f"the vectors are sparse, and need a small 'size' or the metric {metrics}"
            raise request.error(None, cause)
        content, dim = (
            "sparse vectors",
            rows.shape[1] if rows.shape[1] < _core.MAX_COLUMNS else None,
        )
    elif request.wants_vectors:
        content, dim = "vectors", rows.shape[1]
    elif rows.dtype == bool:
        content, dim = "unpacked hashes", rows.shape[1]
    else:
        content, dim = "packed hashes", 8 * rows[:1].nbytes
    return Reading(**{"content": content, **request.found}, rows=len(batch), dim=dim)


def _dispatch(opened: Opened, request: Request) -> Iterator[Batch]:
    format = request.found["format"] = opened.format()
    reader, applicable = _BINARY.get(format or "", (None, _OF_TABLES))
    # An option that was ignored would leave the user with other data than was asked for.
    for keyword in ("dataset", *_OF_TABLES):
        value = getattr(request, keyword)
        is_given = request.column_list if keyword == "columns" else value not in (None, False)
        if is_given and keyword not in applicable:
            cause = f"{option(keyword)} does not apply to {format or 'text'} files"
            raise request.error(None, cause)
    if reader is None:
        return _read_text(opened, format, request)
    request.unit = "record"
    return reader(opened, request)


def _read_text(opened: Opened, format: str | None, request: Request) -> Iterator[Batch]:
    lines = numbered_lines(opened, request)
    first = next((item for item in lines if item[1].strip()), None)
    if first is None:
        return iter(())
    lines = chain([first], lines)
    if format == "fps":
        return read_fps(lines, request)
    guessing = request.format is None and format in (None, "text")
    if format == "jsonl" or (guessing and looks_like_json(first[1])):
        request.found["format"] = "jsonl"
        return read_jsonl(lines, request)
    is_table = request.named_columns or request.delimiter or request.header is not None
    if request.wants_sets and format in (None, "text") and not (guessing and is_table):
        request.found["format"] = "text"
        return batches(None, ((line, [text]) for line, text in lines if text.strip()), request)
    if request.format == "tsv":
        request.delimiter = request.delimiter or "\t"
    return read_delimited(lines, request)
