"""The files of a collection."""

import errno
import os
import re
import secrets
import shutil
import tempfile
from contextlib import closing, suppress

import apsw

from ..errors import IndexFileError
from ..index import Index
from . import _options, _tables
from ._database import Database, reading
from ._options import Options

DATABASE = "collection.sqlite"
#: An empty database, whose lock is held by the one process that is writing a checkpoint.
LOCK = "checkpoint.lock"
#: Always the same name, so that `save` clears away what a killed one left.
_UNFINISHED = "checkpoint.new"
_CHECKPOINT = re.compile(r"checkpoint-\d+-[0-9a-f]+\.rann")


def is_collection(path: str) -> bool:
    return os.path.isfile(os.path.join(path, DATABASE))


def _sync(path: str) -> None:
    """Makes the names in a folder durable. Windows has no such call."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _make(folder: str) -> None:
    """Only the owner may enter it, since a checkpoint holds the index's secret."""
    parent = os.path.dirname(folder)
    if not os.path.isdir(parent):
        os.makedirs(parent, exist_ok=True)
    with suppress(FileExistsError):
        os.mkdir(folder, 0o700)
    _sync(parent)


def opened(folder: str, given: Options, timeout: float) -> tuple[Database, Options]:
    """The database, which is created if there is none and a metric is given, and its options."""
    path = os.path.join(folder, DATABASE)
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise NotADirectoryError(errno.ENOTDIR, "a collection is a folder, not a file", folder)
    if not is_collection(folder):
        _check_new(folder, given)
        _make(folder)
        with closing(Database(path, timeout, create=True)) as new, new.session():
            pass
    database = Database(path, timeout)
    try:
        with database.session() as db:
            if _tables.is_blank(db):
                _create(database, db, folder, given)
            with reading(db):
                stored = _tables.options(db)
        _options.refuse_conflicts(given, stored, folder)
    except BaseException:
        database.close()
        raise
    return database, stored


def _check_new(folder: str, given: Options) -> Options:
    if given["metric"] is None:
        raise FileNotFoundError(
            errno.ENOENT, "there is no collection here; give a metric to create one", folder
        )
    return _options.completed(given)


def _create(database: Database, db: apsw.Connection, folder: str, given: Options) -> None:
    """Several processes may be here at once. The first one's options count."""
    options = _check_new(folder, given)
    db.execute("PRAGMA auto_vacuum = INCREMENTAL")
    database.use_write_ahead_log(db)
    with database.writing(db):
        if not _tables.is_blank(db):
            return
        if _checkpoints(folder):
            raise IndexFileError(
                f"{folder} has a checkpoint, but its {DATABASE} is lost; restore a backup, or "
                "delete the folder to start anew"
            )
        _tables.create(db, options)
    _sync(folder)


def _checkpoints(folder: str) -> list[str]:
    return [name for name in os.listdir(folder) if _CHECKPOINT.fullmatch(name)]


def checkpoint_path(folder: str, name: str) -> str:
    if not _CHECKPOINT.fullmatch(name):
        raise IndexFileError(f"the database in {folder} is damaged: it names the file {name!r}")
    return os.path.join(folder, name)


def save_checkpoint(folder: str, index: Index, change: int) -> str:
    """Returns its name. That has a random part, so a database that is restored from a backup never
    takes the checkpoint of another history for its own. The caller holds `LOCK`."""
    name = f"checkpoint-{change}-{secrets.token_hex(6)}.rann"
    unfinished = os.path.join(folder, _UNFINISHED)
    index.save(unfinished)
    os.replace(unfinished, os.path.join(folder, name))
    _sync(folder)
    return name


def delete_checkpoints(folder: str, but: str | None) -> None:
    """The caller holds `LOCK`. Windows keeps a file that is still mapped until a later call."""
    for name in (_UNFINISHED, *_checkpoints(folder)):
        if name != but:
            with suppress(FileNotFoundError, PermissionError):
                os.unlink(os.path.join(folder, name))


def size(*paths: str) -> int:
    total = 0
    for path in paths:
        with suppress(FileNotFoundError):
            total += os.path.getsize(path)
    return total


def back_up(db: apsw.Connection, folder: str, target: str) -> None:
    """`target` appears whole or not at all."""
    if os.path.lexists(target) and (not os.path.isdir(target) or os.listdir(target)):
        raise FileExistsError(errno.EEXIST, "a backup needs a new or empty folder", target)
    parent = os.path.dirname(target)
    os.makedirs(parent, exist_ok=True)
    partial = tempfile.mkdtemp(".partial", f"{os.path.basename(target)[:64]}.", parent)
    try:
        with closing(apsw.Connection(os.path.join(partial, DATABASE))) as copy:
            copy.execute("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")
            # One step is one read transaction, which writers neither wait for nor restart.
            with reading(db):
                name = _tables.state(db).checkpoint
                with copy.backup("main", db, "main") as backup:
                    backup.step(-1)
        # If a newer checkpoint has replaced it by now, the backup builds its own when it is used.
        if name is not None:
            with suppress(FileNotFoundError):
                shutil.copy(checkpoint_path(folder, name), partial)
        _sync(partial)
        with suppress(FileNotFoundError):
            os.rmdir(target)
        os.rename(partial, target)
    except BaseException:
        shutil.rmtree(partial, ignore_errors=True)
        raise
    _sync(parent)
