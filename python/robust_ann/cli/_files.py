"""Opening, making and changing index files."""

import errno
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import click

from .._base import BaseIndex, load
from .._inputs.arguments import one_radius
from .._storage.atomic import UNSUPPORTED
from .._streaming import Builder
from ..index import Index
from ..readers import Batch, ReadError
from ..readers._source import name_of
from ._options import Given, flag_of
from ._program import tell, warn
from ._reading import Reader, blaming

_MAGIC = b"\x89RANN"
_ON_WINDOWS = sys.platform == "win32"


def is_index_file(path: str) -> bool:
    if path == "-" or not os.path.isfile(path):  # Looking into a pipe would use up its start.
        return False
    with open(path, "rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def open_index(path: str) -> Any:
    if os.path.isfile(path) and os.path.getsize(path) and not is_index_file(path):
        raise ValueError(f"{path}: not an index file; `robust-ann build` makes one from data")
    # Windows cannot replace a file that is mapped, by this command or by another that reads it.
    return load(path, mmap=not _ON_WINDOWS)


@contextmanager
def running(
    index: BaseIndex, threads: int | None, seed: int | None = None, bars: bool = True
) -> Iterator[None]:
    """Applies this run's flags, and then takes them back so that they are never saved."""
    saved = index._settings
    shown = bars and sys.stderr.isatty()
    index._prepare(replace(saved, threads=threads or saved.threads, progress=shown), seed)
    try:
        yield
    finally:
        index._settings = saved


def add_batch(index: BaseIndex, batch: Batch) -> Any:
    with blaming(batch):
        return index.add(batch.rows, batch.ids, batch.labels)


def fill(index: Builder, sources: Sequence[str], reading: Given) -> list[str]:
    """Streams the sources into `index`. Returns a sentence on how each was read."""
    reader, rows = Reader(index, reading), 0
    for source in sources:
        before = rows
        for batch in reader.streamed(source):
            if not rows:
                reader.remember(batch)
            rows += len(add_batch(index, batch))
        if rows == before:
            raise ReadError(name_of(source), None, "the file holds no rows")
    return reader.accounts


def _index_of(source: str, settings: Given, reading: Given, threads: int | None) -> Index:
    index = Index(None, **settings)
    reader = Reader(index, reading)
    with running(index, threads):
        batch = reader.whole(source)
        if batch is None:
            raise ReadError(name_of(source), None, "the file holds no rows")
        reader.remember(batch)
        add_batch(index, batch)
    return index


def check_data(source: str, settings: Given) -> None:
    if source != "-":
        os.stat(source)  # A mistyped name is likelier than a forgotten flag.
    if not {"metric", "radius"} <= settings.keys():
        raise click.UsageError(
            f"{name_of(source)} is not an index file, so --metric and --radius are needed."
        )


def check_folder_of(path: str) -> None:
    folder = os.path.dirname(os.path.realpath(path))
    if not os.access(folder, os.W_OK):
        fault = "cannot be written to" if os.path.isdir(folder) else "does not exist"
        raise ValueError(f"{path}: the folder {fault}")


def index_or_data(source: str, settings: Given, reading: Given, threads: int | None) -> Any:
    """The index saved at `source`, or one made of the rows there. A saved one keeps its radius."""
    if not is_index_file(source):
        check_data(source, settings)
        return _index_of(source, settings, reading, threads)
    index = open_index(source)
    for name, value in {**settings, **reading}.items():
        if name != "radius" and not (name in ("metric", "p") and value == getattr(index, name)):
            raise click.UsageError(f"{flag_of(name)} is for data, but {source} is an index file.")
    return index


def radius_for(index: BaseIndex, path: str, given: float | None) -> float:
    if given is not None:
        return one_radius(given, index._now.space.metric, "--radius")
    if index.radius is None:
        raise ValueError(f"{path} was built without a radius; give --radius")
    return index.radius


def write_lock(path: str) -> AbstractContextManager[None]:
    """Keeps other commands from writing the index at `path`."""
    return _lock_beside(path) if _ON_WINDOWS else _lock_on_file(path)


def _tell_of_waiting(path: str) -> None:
    if sys.stderr.isatty():
        tell(f"waiting for another command to finish writing {path}")


@contextmanager
def _lock_beside(path: str) -> Iterator[None]:
    """Locks a second file, since on Windows holding the index open would block its replacement."""
    import filelock

    if not os.path.isfile(path):
        yield
        return
    lock = filelock.FileLock(os.path.realpath(path) + ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        _tell_of_waiting(path)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _lock_on_file(path: str) -> Iterator[None]:
    """Locks the index with `flock`, if there is one yet.

    The lock is on the file itself, so it leaves nothing behind, links share it, and the kernel
    drops it when its holder dies. A save replaces that file. So whoever gets the lock checks that
    the path still leads to the file locked, and otherwise queues again on the new one.
    """
    import fcntl

    told = False
    while os.path.isfile(path):
        # NFS locks only files that are open for writing.
        with open(path, "r+b" if os.access(path, os.W_OK) else "rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if not told:
                    _tell_of_waiting(path)
                told = True
                fcntl.flock(file, fcntl.LOCK_EX)
            except OSError as error:
                if error.errno not in (*UNSUPPORTED, errno.ENOLCK):
                    raise
                warn(f"the file system cannot lock {path}, so let no other command change it now")
            if os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                yield
                return
    yield


@contextmanager
def changing(path: str, threads: int | None) -> Iterator[BaseIndex]:
    """Yields the newest index at `path`, and saves it if the block succeeds."""
    with write_lock(path):
        index = open_index(path)
        with running(index, threads):
            yield index
        index.save(path)
