"""Connections to one SQLite file: pooled, durable, and never carried across a fork."""

import errno
import logging
import os
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

import apsw

from ..errors import IndexFileError

# Fork hooks run newest first. Ours waits for threads that may log, so `logging` has to have
# registered the one that takes its lock before we register.
log = logging.getLogger("robust_ann.collection")

#: Earlier releases can corrupt a WAL database that several processes write (the WAL-reset bug).
_OLDEST_SQLITE = 3_051_003
#: From so many pages on, a commit copies the write-ahead log into the database. SQLite's default.
_LOG_PAGES = 1000
#: Readers that always overlap keep the log from starting again. From so many pages on, a commit
#: waits this long for them.
_STARVED_LOG_PAGES = 8000
_READERS_SECONDS = 0.25
_PRAGMAS = """
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
PRAGMA trusted_schema = OFF;
PRAGMA cache_size = -8000;
PRAGMA journal_size_limit = 8000000;
"""


class _ForkGate:
    """Lets a fork go ahead only when no thread is in a session and every connection is closed.

    SQLite keeps its account of file locks in the process's memory, but a child inherits no lock.
    A child that has so much as an idle connection of its parent's therefore loses writes. Every
    other lock of this package is taken inside a session, so none is held at a fork either.
    """

    def __init__(self) -> None:
        self.databases: weakref.WeakSet[Database] = weakref.WeakSet()
        self.renew()

    def renew(self) -> None:
        self._changed = threading.Condition(threading.Lock())
        self._inside: set[object] = set()
        self._forks = 0

    def enter(self, ticket: object, database: "Database") -> None:
        with self._changed:
            while self._forks:
                self._changed.wait()
            self._inside.add(ticket)
            self.databases.add(database)

    def leave(self, ticket: object) -> None:
        with self._changed:
            self._inside.discard(ticket)
            if self._forks:
                self._changed.notify_all()

    def shut(self) -> None:
        with self._changed:
            self._forks += 1
            while self._inside:
                self._changed.wait()
            for database in self.databases:
                database.close_idle()

    def reopen(self) -> None:
        with self._changed:
            self._forks -= 1
            self._changed.notify_all()


_gate = _ForkGate()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_gate.shut, after_in_parent=_gate.reopen, after_in_child=_gate.renew)


class _Patience:
    """A busy handler. SQLite's own sleeps for up to 0.1 s, and so loses the lock to a busy writer
    again and again. It is also deaf to Ctrl-C."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._began = 0.0

    def __call__(self, tries: int) -> bool:
        if not tries:
            self._began = time.monotonic()
        if time.monotonic() - self._began >= self.seconds:
            return False
        time.sleep(min(0.0001 * (tries + 1), 0.002))
        return True


class Database:
    """Any number of threads may each hold one session."""

    def __init__(self, path: str, timeout: float, *, create: bool = False) -> None:
        if apsw.SQLITE_VERSION_NUMBER < _OLDEST_SQLITE:
            raise ImportError(
                f"a Collection needs SQLite 3.51.3 or later, and apsw has "
                f"{apsw.sqlite_lib_version()}, which can corrupt it. Run `pip install -U apsw`."
            )
        self.path = path
        self.timeout = timeout
        self._flags = apsw.SQLITE_OPEN_READWRITE | (apsw.SQLITE_OPEN_CREATE if create else 0)
        self._idle: list[apsw.Connection] = []
        self._is_closed = False
        # Threads queue here, which is fairer and quicker than polling SQLite's lock.
        self._writer = threading.Lock()
        # In a list, so that a connection's hook need not keep this object alive.
        self._log_pages = [0]
        self._starved_at = _STARVED_LOG_PAGES

    @contextmanager
    def session(self) -> Iterator[apsw.Connection]:
        """A connection of the caller's own. Sessions must not nest, or a fork would deadlock."""
        ticket, db = object(), None
        try:
            _gate.enter(ticket, self)
            if self._is_closed:
                raise ValueError(f"the collection at {os.path.dirname(self.path)} is closed")
            try:
                db = self._idle.pop()
            except IndexError:
                db = self._connect()
            yield db
        except apsw.Error as error:
            raise self._translated(error, db) from error
        finally:
            try:
                if db is not None and db.in_transaction:
                    db.close(True)  # An interrupt came between the statements that end it.
                elif db is not None:
                    self._idle.append(db)
                if self._is_closed:
                    self.close_idle()
            finally:
                _gate.leave(ticket)

    def _connect(self) -> apsw.Connection:
        db = apsw.Connection(self.path, self._flags)
        try:
            db.set_busy_handler(_Patience(self.timeout))
            db.execute(_PRAGMAS).fetchall()
        except BaseException:
            db.close(True)
            raise
        log_pages = self._log_pages

        def note_log_size(_db: apsw.Connection, _name: str, pages: int) -> int:
            log_pages[0] = pages
            return apsw.SQLITE_OK

        db.set_wal_hook(note_log_size)
        return db

    def use_write_ahead_log(self, db: apsw.Connection) -> None:
        patience, tries = _Patience(self.timeout), 0
        while True:
            try:
                mode = db.execute("PRAGMA journal_mode = WAL").get
                break
            except apsw.BusyError:
                # SQLite does not wait here if two connections try at once.
                if not patience(tries):
                    raise
                tries += 1
        if mode != "wal":
            raise OSError(errno.ENOTSUP, "the file system cannot hold a WAL database", self.path)

    @contextmanager
    def writing(self, db: apsw.Connection) -> Iterator[None]:
        """The only write transaction of all processes. It is on the disk when the block ends."""
        if not self._writer.acquire(timeout=self.timeout):
            raise self._timed_out()
        try:
            with _transaction(db, "BEGIN IMMEDIATE"):
                yield
            if self._log_pages[0] >= _LOG_PAGES:
                self.empty_log(db)
        finally:
            self._writer.release()

    def empty_log(self, db: apsw.Connection, *, wait: bool = False) -> None:
        """What is committed is safe in the log, so a failure here is nobody's error."""
        pages, self._log_pages[0] = self._log_pages[0], 0
        with suppress(apsw.BusyError, apsw.FullError, apsw.IOError):
            if not wait and pages < self._starved_at:
                if pages < _STARVED_LOG_PAGES:
                    self._starved_at = _STARVED_LOG_PAGES
                db.wal_checkpoint(mode=apsw.SQLITE_CHECKPOINT_PASSIVE)
                return
            # A long reader, such as a backup, must not make every commit wait.
            self._starved_at = max(pages + pages // 4, _STARVED_LOG_PAGES)
            db.set_busy_handler(_Patience(_READERS_SECONDS))
            try:
                mode = apsw.SQLITE_CHECKPOINT_TRUNCATE if wait else apsw.SQLITE_CHECKPOINT_RESTART
                db.wal_checkpoint(mode=mode)
            finally:
                db.set_busy_handler(_Patience(self.timeout))

    def close_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close(True)

    def close(self) -> None:
        """Sessions under way may finish."""
        self._is_closed, ticket = True, object()
        try:
            _gate.enter(ticket, self)
            self.close_idle()
        finally:
            _gate.leave(ticket)

    def _timed_out(self) -> TimeoutError:
        cause = f"another writer held the lock for longer than timeout={self.timeout:g} seconds"
        return TimeoutError(errno.ETIMEDOUT, cause, self.path)

    def _translated(self, error: apsw.Error, db: apsw.Connection | None) -> Exception:
        if isinstance(error, apsw.BusyError):
            return self._timed_out()
        if isinstance(error, apsw.FullError):
            return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), self.path)
        if isinstance(error, apsw.ReadOnlyError | apsw.PermissionsError):
            return PermissionError(errno.EACCES, f"it must be writable ({error})", self.path)
        if isinstance(error, apsw.IOError | apsw.CantOpenError | apsw.ProtocolError):
            number = (db.system_errno if db is not None else 0) or errno.EIO
            return OSError(number, f"{os.strerror(number)} ({error})", self.path)
        if isinstance(error, apsw.TooBigError):
            return ValueError("a row of a collection may take at most 1 GB")
        if isinstance(error, apsw.CorruptError | apsw.NotADBError | apsw.SQLError):
            return IndexFileError(f"{self.path} is damaged, or is not a collection's ({error})")
        return RuntimeError(f"{self.path}: {type(error).__name__}: {error}")


@contextmanager
def _transaction(db: apsw.Connection, begin: str) -> Iterator[None]:
    try:
        db.execute(begin)
        yield
        db.execute("COMMIT")
    finally:
        # SQLite rolls back by itself after some errors, such as a full disk.
        if db.in_transaction:
            db.execute("ROLLBACK")


def reading(db: apsw.Connection) -> AbstractContextManager[None]:
    """Every statement in the block sees what the first one saw, and blocks no writer."""
    return _transaction(db, "BEGIN")


@contextmanager
def exclusive(path: str, seconds: float) -> Iterator[bool]:
    """Whether the caller got the lock of the empty database at `path`, which ends with the block or
    with the process. For use inside a session."""
    db = apsw.Connection(path)
    try:
        db.set_busy_handler(_Patience(seconds))
        with suppress(apsw.BusyError):
            db.execute("PRAGMA journal_mode = OFF; BEGIN IMMEDIATE").fetchall()
        yield db.in_transaction
    finally:
        db.close(True)
