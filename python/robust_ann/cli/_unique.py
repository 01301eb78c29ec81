"""What `dedupe --output` writes: a file or a folder of shards, without some of its rows."""

import bz2
import gzip
import lzma
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import PurePath
from typing import IO, Any

import click
import numpy as np
from numpy.typing import NDArray

from .._extras import require
from .._storage.atomic import filling, is_vacant, replacing
from ..readers import Batch
from ..readers._copying import can_copy, copy_without
from ..readers._request import TEXT_FORMATS, Request
from ..readers._source import format_by_suffix
from ._files import check_folder_of, is_index_file
from ._options import Given
from ._progress import progress


def _compressor(name: str) -> Callable[[IO[bytes]], Any]:
    suffix = PurePath(name).suffix.lower()
    if suffix in (".zst", ".zstd"):
        zstd = require("zstandard", "Writing a zstd file").ZstdCompressor()
        return partial(zstd.stream_writer, closefd=False)
    # Level 6 is that of the gzip command, and several times faster than Python's default.
    compressors: dict[str, Callable[[IO[bytes]], Any]] = {
        ".gz": lambda file: gzip.GzipFile("", "wb", 6, file),
        ".bz2": partial(bz2.open, mode="wb"),
        ".xz": partial(lzma.open, mode="wb"),
    }
    return compressors.get(suffix, nullcontext)


@contextmanager
def _writing(path: str, like: str) -> Iterator[IO[bytes]]:
    if path == "-":
        yield sys.stdout.buffer
        return
    with (
        replacing(path, like) as temporary,
        open(temporary, "wb") as file,
        _compressor(path)(file) as stream,
    ):
        yield stream


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


class UniqueCopy:
    """Every mistake that can be seen early is raised early, since the job may take hours."""

    def __init__(self, sources: Sequence[str], output: str, force: bool) -> None:
        self._sources, self._output = sources, output
        #: For each file read: its state then, its format, and its number of rows.
        self._files: dict[str, tuple[tuple[int, int], str, int]] = {}
        for source in sources:
            if source != "-":
                os.stat(source)
            if source == "-" or not (os.path.isfile(source) or os.path.isdir(source)):
                raise click.UsageError(
                    "--output reads SOURCE twice, so that must be a file or folder."
                )
            if is_index_file(source):
                raise click.UsageError(f"--output is for data, but {source} is an index file.")
        #: If the copy is a folder: the folder whose layout it has.
        self._root = None
        if len(sources) > 1 or os.path.isdir(sources[0]):
            self._root = os.path.commonpath(list(map(os.path.abspath, sources)))
        if not output or (output == "-" and self._root):
            raise click.UsageError("--output needs a name.")
        if output != "-":
            self._check_output(force)

    def _check_output(self, force: bool) -> None:
        output = self._output
        check_folder_of(output)
        _compressor(output)
        if len(self._sources) > 1 and format_by_suffix(output):
            raise ValueError(f"each SOURCE gets its own copy, so name a folder, not {output}")
        if not os.path.exists(output):
            return
        if any(os.path.samefile(source, output) for source in self._sources):
            raise ValueError(f"{output} is SOURCE, which is never changed; name another")
        if self._root:
            if not os.path.isdir(output) or not is_vacant(output):
                raise ValueError(f"{output} must be a new or empty folder, to hold several files")
        elif not os.path.isfile(output):
            raise ValueError(f"{output} is not a regular file; give --output the name of one")
        elif os.path.getsize(output) and not force:
            raise ValueError(f"{output} exists; --force overwrites it")

    def note(self, chunk: Batch) -> None:
        """Takes each chunk as it is read."""
        format = chunk.reading.format
        if chunk.file not in self._files:
            if not can_copy(chunk):
                what = "one JSON array" if format == "jsonl" else f"a file of the format {format}"
                raise ValueError(
                    f"--output writes Parquet and files of lines, but {chunk.file} is {what}; "
                    "--surplus lists the rows to leave out"
                )
            named = format_by_suffix(self._output)
            # A suffix such as .txt or .csv is given to lines of many kinds.
            are_lines = format in TEXT_FORMATS and named in ("text", "csv", "tsv")
            is_own = named in (None, format, format_by_suffix(chunk.file))
            if not (is_own or (are_lines and format != "jsonl")):
                raise ValueError(
                    f"--output keeps the format, {format}, but {self._output} is {named}"
                )
            self._files[chunk.file] = _stamp(chunk.file), format, 0
        stamp, _, rows = self._files[chunk.file]
        self._files[chunk.file] = stamp, format, rows + len(chunk)

    def write(self, batch: Batch, dropped: NDArray[np.bool_], metric: str, reading: Given) -> None:
        """`batch` has the rows of all the chunks, and `dropped` marks those to leave out."""
        first, spans = 0, batch._spans
        with (
            progress(f"writing {self._output}", "rows", len(batch)) as advance,
            filling(self._output) if self._root else nullcontext(self._output) as place,
        ):
            for file, (stamp, format, rows) in self._files.items():
                own, first, target = slice(first, first + rows), first + rows, place
                if self._root:
                    target = os.path.join(target, os.path.relpath(file, self._root))
                    os.makedirs(os.path.dirname(target), exist_ok=True)
                request = Request(file, metric, 1, encoding=reading.get("encoding"))
                with _writing(target, like=file) as out:
                    _check_unchanged(file, stamp)
                    for done in copy_without(request, format, spans[own], dropped[own], out):
                        advance(done)
                    _check_unchanged(file, stamp)


def _check_unchanged(file: str, stamp: tuple[int, int]) -> None:
    if _stamp(file) != stamp:
        raise ValueError(f"{file} changed while it was being read; run the command again")
