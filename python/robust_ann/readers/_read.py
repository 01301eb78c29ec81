"""The two entry points, and the choice of a reader."""

from __future__ import annotations

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from typing import TYPE_CHECKING, Any

from ._archives import read_hdf5, read_npz
from ._batch import Batch, join
from ._decode import numbered_lines
from ._delimited import read_delimited
from ._errors import option
from ._jsonl import looks_like_json, read_jsonl
from ._parquet import read_parquet
from ._raw import VECS_TYPES, NpyArray, read_vecs, stored_batches
from ._records import batches
from ._request import ReadOptions, Request
from ._source import Opened, Source, name_of

if TYPE_CHECKING:
    from typing_extensions import Unpack

_RANDOM_ACCESS_READERS = {"npz": read_npz, "hdf5": read_hdf5, "parquet": read_parquet}


def read(source: Source, metric: str, **options: Unpack[ReadOptions]) -> Batch:
    """Read a whole file as the rows of an index with this `metric`.

    `source` is a path, an open file, or "-" for standard input. `ReadOptions` lists the options.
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
    for name in options.keys() - ReadOptions.__annotations__.keys():
        raise TypeError(f"no option {name!r}; there are {', '.join(ReadOptions.__annotations__)}")
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    return _chunks(source, Request(name_of(source), metric, chunk_rows, **given))


def _chunks(source: Source, request: Request) -> Iterator[Batch]:
    try:
        with ExitStack() as stack:
            yield from _dispatch(Opened(source, request, stack), request)
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise request.error(None, f"the file is damaged or cut short ({error})") from error
    except OSError as error:
        raise request.error(None, f"cannot be read: {error.strerror or error}") from error


def _refuse(request: Request, format: str, *keywords: str) -> None:
    """Raise for an option that would otherwise be ignored, leaving the user with other data."""
    for keyword in keywords:
        value = getattr(request, keyword)
        if request.column_list if keyword == "columns" else value not in (None, False):
            raise request.error(None, f"{option(keyword)} does not apply to {format} files")


def _dispatch(opened: Opened, request: Request) -> Iterator[Batch]:
    format = opened.format()
    if format not in ("npz", "hdf5"):
        _refuse(request, format or "text", "dataset")
    if format not in ("npy", *VECS_TYPES, *_RANDOM_ACCESS_READERS):
        return _read_text(opened, format, request)
    request.unit = "record"
    if format != "parquet":
        _refuse(request, format, "columns")
    if format in _RANDOM_ACCESS_READERS:
        return _RANDOM_ACCESS_READERS[format](opened.seekable(), request)
    _refuse(request, format, "id", "label")
    if format == "npy":
        return stored_batches(NpyArray(opened.stream, request), request)
    return read_vecs(opened.stream, format, request)


def _read_text(opened: Opened, format: str | None, request: Request) -> Iterator[Batch]:
    lines = numbered_lines(opened, request)
    first = next((item for item in lines if item[1].strip()), None)
    if first is None:
        return iter(())
    lines = chain([first], lines)
    guessing = request.format is None and format in (None, "text")
    if format == "jsonl" or (guessing and looks_like_json(first[1])):
        return read_jsonl(lines, request)
    is_table = request.named_columns or request.delimiter or request.header is not None
    if request.wants_sets and format in (None, "text") and not (guessing and is_table):
        return batches(None, ((line, [text]) for line, text in lines if text.strip()), request)
    if request.format == "tsv":
        request.delimiter = request.delimiter or "\t"
    return read_delimited(lines, request)
