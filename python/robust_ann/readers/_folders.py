"""A folder of shards, or a list of files, read as one file."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ._batch import Batch
from ._errors import listing, option, show
from ._request import TEXT_FORMATS, Request
from ._source import format_by_suffix

_ReadFile = Callable[[str, Request], Iterator[Batch]]

# Numbers, and the random names that Spark and pyarrow give to their files.
_SERIAL = re.compile(r"[0-9a-f]{8}[-0-9a-f]*|\d+")


def _entries(folder: Path) -> Iterator[Path]:
    """Descend only into partitions, such as "year=2024": others may be "train" and "test"."""
    for path in folder.iterdir():
        if not path.name.startswith((".", "_")):
            yield from _entries(path) if path.is_dir() and "=" in path.name else [path]


def _natural_order(name: str) -> list[str | int]:
    parts = re.split(r"(\d+)", name)
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def _choose_shards(folder: Path, request: Request) -> tuple[list[str], list[str]]:
    """Return the names of the shards, in order, and those of all else."""
    names = sorted(path.relative_to(folder).as_posix() for path in _entries(folder))
    names.sort(key=_natural_order)
    formats = {name: format_by_suffix(name) for name in names if not (folder / name).is_dir()}
    # Text beside binary files describes them, and a .txt file may be one document or many rows.
    found = {format for format in formats.values() if format and format != "text"}
    found = {request.format} if request.format else found - set(TEXT_FORMATS) or found
    if len(found) > 1:
        kinds = " and ".join(sorted(found))
        raise request.error(None, f"the folder holds {kinds} files; choose with {option('format')}")
    shards = [name for name, format in formats.items() if format in found]
    if not shards:
        held = f"only {listing([show(name) for name in names])}" if names else "nothing"
        raise request.error(None, f"found no shards: the folder holds {held}; name a file")
    patterns = {_SERIAL.sub("#", Path(name).name): name for name in reversed(shards)}
    if len(patterns) > 1:
        unlike = listing([show(name) for name in sorted(patterns.values())])
        cause = f"took {unlike} for shards of one table; if they are not, name the files to read"
        request.warn_once("shards", None, cause)
    return shards, sorted(set(names) - set(shards), key=_natural_order)


def _partitions(shard: str) -> dict[str, str | None]:
    """Return the columns that Hive's layout keeps in the names of the folders."""
    pairs = (map(unquote, folder.split("=", 1)) for folder in shard.split("/")[:-1])
    return {name: None if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}


def _shape(batch: Batch) -> object:
    """What shards must share if their rows, ids and labels are to be put end to end."""
    reading, rows = batch.reading, batch.rows
    # Joining would change hashes of two types, but it only widens floats.
    kind = rows.dtype.kind if isinstance(rows, np.ndarray) else None
    return reading.dim, kind, reading.data, batch.ids is None, batch.labels is None


def read_folder(request: Request, read_file: _ReadFile) -> Iterator[Batch]:
    shards, others = _choose_shards(Path(request.file), request)
    parts = [(os.path.join(request.file, name), _partitions(name)) for name in shards]
    for batch in read_several(parts, request, read_file):
        left_out = (*batch.reading.left_out, *others)
        yield replace(
            batch, reading=replace(batch.reading, shards=tuple(shards), left_out=left_out)
        )


def read_several(
    parts: Sequence[tuple[str, dict[str, str | None]]], request: Request, read_file: _ReadFile
) -> Iterator[Batch]:
    """Each part is a path, and the columns that its folders stand for."""
    first, paths = None, tuple(path for path, _ in parts)
    for done, (path, partitions) in enumerate(parts):
        own = replace(request, file=path, found={}, ends={}, partitions=partitions)
        for batch in read_file(path, own):
            if first is None:
                first = batch
            elif _shape(batch) != _shape(first):
                cause = f"the shards differ: {first.file} begins with {first.reading}"
                raise request.error(None, f"{cause}, but {path} with {batch.reading}")
            types = (first.reading.fingerprint_type, batch.reading.fingerprint_type)
            own.compare_fingerprint_types(*types, first.file)
            share = (done + batch._share) / len(parts) if batch._share else 0.0
            yield replace(batch, reading=replace(batch.reading, shards=paths), _share=share)
