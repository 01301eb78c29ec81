"""Keeps one process's view of a collection current.

    query:       read the state; put the few new changes in the tail; ask the view
    write:       commit, and touch no index
    maintenance: fold the tail into the main index; now and then build that anew from the
                 database and save it as a checkpoint, which every process then maps

Maintenance runs on a thread that exists only while it has work. Nothing depends on it but speed:
the database has every live row, so any view or checkpoint may be lost.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os.path import join
from typing import Any, NamedTuple

import apsw

from .. import _base
from .._engine.searches import Paces
from .._inputs import arguments
from .._types import Ints
from ..errors import IndexFileError
from ..index import Index
from . import _folder, _tables
from ._database import Database, exclusive, log, reading
from ._options import Options
from ._rows import Codec
from ._tables import State
from ._view import View, cloned


class Lag(NamedTuple):
    """A number of changes: a share of the live rows, but no fewer than `least`."""

    least: int
    share: float

    def reached(self, since: int, state: State) -> bool:
        return state.change - since >= max(self.least, self.share * state.live)


#: The tail is folded in. Up to here it costs a query some tens of microseconds.
FOLD = Lag(256, 0)
#: A query waits for that, since scanning the tail would cost several times the rest.
WAIT = Lag(8192, 1 / 16)
#: The index is built anew and saved. So each change pays for building about four rows.
REBUILD = Lag(1024, 1 / 4)
#: `close` saves the index, since replaying the changes would take longer than mapping it.
SAVE_AT_CLOSE = Lag(256, 1 / 256)
#: After a checkpoint, a process rests so many times as long as that took. A bulk load would
#: otherwise build indexes all the time, each of them stale at once.
REST = 4
#: A batch of so many new rows is taken for part of a bulk load. While no query has come, the
#: checkpoint waits until there has been no such batch for this long, and twice the last one's time.
BULK_ROWS = 1024
BULK_SECONDS = 0.25
#: How long it waits if another process is writing the checkpoint, and after a failure.
BUSY_SECONDS = 1.0
FAILED_SECONDS = 10.0


class Cache:
    def __init__(
        self, folder: str, database: Database, options: Options, seed: Any, threads: int | None
    ) -> None:
        self._folder = folder
        self._database = database
        self._options = {**options, "seed": seed, "threads": threads}
        self._codec = Codec.of(options["metric"], options["p"], options["method"])
        self._view: View | None = None
        self._swapping = threading.Lock()
        #: Held while a main index is made, so that two threads do not both make it.
        self._building = threading.Lock()
        self._thread: threading.Thread | None = None
        self._is_stopped = self._equips = False
        #: One for all main indexes, so that a ledger keeps what it has learnt of their speed.
        self._paces = Paces()
        self._unreadable: str | None = None
        self._next_merge = self._next_checkpoint = self._bulk_end = 0.0
        self.error: str | None = None

    def codec(self, state: State | None = None) -> Codec:
        """The shape of the rows never changes once it is committed."""
        if state is not None and state.dim is not None:
            self._codec = self._codec.shaped(state.dim, state.form)
        return self._codec

    @contextmanager
    def viewing(
        self, db: apsw.Connection, *, write: bool = False, equip: bool = False
    ) -> Iterator[tuple[View, State]]:
        """A transaction, and the view of exactly what it sees.

        The first call with `equip` waits for an equipped view. Later merges make only such views.
        """
        has_waited = False
        if equip:
            self._equips = True
        while True:
            # Taken before the transaction begins, so it is no newer than that.
            view = self._view
            with self._database.writing(db) if write else reading(db):
                state = _tables.state(db)
                view = _if_usable(view, state, equip)
                if view is not None and (has_waited or not WAIT.reached(view.folded, state)):
                    if view.change < state.change:
                        view = self._advanced(db, view, state)
                        self._offer(view)
                    self.notice(state)
                    yield view, state
                    return
            self._merge(db)
            has_waited = True

    def _advanced(self, db: apsw.Connection, view: View, state: State) -> View:
        ended = _tables.ended_after(db, view.change)
        ids, blobs = _tables.rows_after(db, view.change)
        codec = self.codec(state)
        tail = None if view.tail is None else cloned(view.tail, Index)
        if len(ids):
            tail = self._new_index(method="scan", memory=0) if tail is None else tail
            tail.add(codec.decode(blobs), ids)
        return view.advanced(state.change, ended, tail)

    def _offer(self, view: View) -> None:
        """Keeps an advanced view, unless a merge or another query has done better meanwhile."""
        with self._swapping:
            now = self._view
            if now is not None and now.merge is view.merge and now.change < view.change:
                self._view = view

    def _new_index(self, **options: Any) -> Index:
        return Index(self._codec.no_rows(), **{**self._options, **options})

    def _merge(self, db: apsw.Connection, *, rebuild: Lag | None = None) -> View:
        """Makes a view that has no tail, and starts to use it. With `rebuild`, a main index that
        was built so many changes ago is not good enough."""
        with self._building:
            while (view := self._merged(db, rebuild)) is None:
                pass
            # The queries need not catch up with what was written meanwhile.
            with reading(db):
                state = _tables.state(db)
                is_behind = state.purged <= view.change < state.change
                current = self._advanced(db, view, state) if is_behind else view
            with self._swapping:
                self._view = current
            return view

    def _merged(self, db: apsw.Connection, rebuild: Lag | None) -> View | None:
        """`None` if checkpoints overtook it."""
        began, start = time.monotonic(), self._best_start(db, rebuild)
        with reading(db):
            state = _tables.state(db)
            if start is not None and start.change < state.purged:
                return None
            # With so many changes, adding them would rebuild most of the index anyway.
            if start is not None and (not start.main or REBUILD.reached(start.folded, state)):
                start = None
            ended: Ints | None = None if start is None else _tables.ended_after(db, start.change)
            ids, blobs = _tables.rows_after(db, 0 if start is None else start.folded)
        rows = self.codec(state).decode(blobs)
        if start is None or ended is None:
            main, built, origin = self._new_index(), state.change, None
        else:
            main, built, origin = cloned(start.main, Index), start.built, start.origin
            main.remove(ended[ended <= start.folded])
        if len(ids):
            main.add(rows, ids)
        if len(main) != state.live:
            if origin is None:
                raise IndexFileError(f"the database in {self._folder} is damaged: it lacks rows")
            self._distrust(origin, "it does not hold the rows of the database")
            self._view = None
            return None
        main._paces = self._paces
        view = View.of(main, state.change, built, origin, equip=self._equips)
        log.debug("%s: indexed %d rows in %.3f s", self._folder, len(ids), time.monotonic() - began)
        return view

    def _best_start(self, db: apsw.Connection, rebuild: Lag | None) -> View | None:
        """This process's view or the checkpoint, whichever is better."""
        while True:
            view, state = self._view, _tables.state(db)
            view = _if_usable(view, state)
            name, is_better = state.checkpoint, self._has_better_checkpoint(view, state)
            built = state.checkpoint_built if is_better or view is None else view.built
            if rebuild is not None and rebuild.reached(built, state):
                return None
            if name is None or not is_better:
                return view
            try:
                main = self._load(name, state)
            except (OSError, IndexFileError) as error:
                # It may just have been replaced.
                if _tables.state(db).checkpoint == name:
                    self._distrust(name, error)
            else:
                return View.of(main, state.checkpoint_change, built, name)

    def _has_better_checkpoint(self, view: View | None, state: State) -> bool:
        if state.checkpoint in (None, self._unreadable):
            return False
        return view is None or (
            state.checkpoint != view.origin and state.checkpoint_built >= view.built
        )

    def _load(self, name: str, state: State) -> Index:
        threads = arguments.thread_count(self._options["threads"])
        index = _base.load(_folder.checkpoint_path(self._folder, name), True, threads=threads)
        wanted = [self._options[each] for each in ("metric", "p", "radius")]
        if type(index) is not Index or [index.metric, index.p, index.radius] != wanted:
            raise IndexFileError("it is the index of another collection")
        if index.dim not in (None, state.dim):
            raise IndexFileError("its rows have another size")
        return index

    def _distrust(self, name: str, cause: object) -> None:
        log.warning("%s: rebuilding the checkpoint %s: %s", self._folder, name, cause)
        self._unreadable = name

    def _needs_checkpoint(self, state: State) -> bool:
        is_unreadable = state.checkpoint is not None and state.checkpoint == self._unreadable
        return is_unreadable or REBUILD.reached(state.checkpoint_built, state)

    def _needs_merge(self, state: State) -> bool:
        view = self._view
        return view is not None and (
            FOLD.reached(view.folded, state) or self._has_better_checkpoint(view, state)
        )

    def checkpoint(self, db: apsw.Connection, rebuild: Lag, wait: float = 0) -> bool:
        """Returns whether it was this process's turn within `wait` seconds."""
        with exclusive(join(self._folder, _folder.LOCK), wait) as is_ours:
            if not is_ours:
                return False
            began = time.monotonic()
            _folder.delete_checkpoints(self._folder, but=_tables.state(db).checkpoint)
            view = self._merge(db, rebuild=rebuild)
            state = _tables.state(db)
            is_from_checkpoint = view.origin is not None and view.origin == state.checkpoint
            if is_from_checkpoint and view.change == state.checkpoint_change:
                return True  # Another process has just written this very one.
            name = _folder.save_checkpoint(self._folder, view.main, view.change)
            try:
                with self._database.writing(db):
                    _tables.name_checkpoint(db, name, view.change, view.built)
            finally:
                _folder.delete_checkpoints(self._folder, but=_tables.state(db).checkpoint)
            self._purge(db)
        seconds = time.monotonic() - began
        self._next_checkpoint = time.monotonic() + REST * seconds
        log.info("%s: wrote %s, of %d rows, in %.2f s", self._folder, name, len(view.main), seconds)
        self.error = None
        return True

    def _purge(self, db: apsw.Connection) -> None:
        while True:
            with self._database.writing(db):
                if not _tables.purge_some(db):
                    return
            time.sleep(0.002)  # Other processes poll for the lock.

    def expect_more(self, rows: int, seconds: float) -> None:
        """After a write that only added rows. One that ends rows must not put off their purge."""
        if rows >= BULK_ROWS:
            self._bulk_end = time.monotonic() + BULK_SECONDS + 2 * seconds

    def notice(self, state: State) -> None:
        """Starts maintenance if it is due. For use inside a session."""
        due_checkpoint, due_merge = self._due(state)
        if due_checkpoint or due_merge:
            with self._swapping:
                if self._is_stopped or (self._thread is not None and self._thread.is_alive()):
                    return
                # Not a daemon, so that Python does not exit under a build.
                thread = threading.Thread(
                    target=self._maintain, name="robust_ann maintenance", daemon=False
                )
                # No thread can start while Python exits. The caller's write is done all the same.
                with suppress(RuntimeError):
                    thread.start()
                    self._thread = thread

    def _due(self, state: State) -> tuple[bool, bool]:
        return (
            self._needs_checkpoint(state) and time.monotonic() >= self._next_checkpoint,
            self._needs_merge(state) and time.monotonic() >= self._next_merge,
        )

    def _maintain(self) -> None:
        while self._view is None and not self._is_stopped and time.monotonic() < self._bulk_end:
            if not threading.main_thread().is_alive():
                break
            time.sleep(0.02)
        # Once Python is exiting, other processes' writes must not keep this one at work.
        while not self._is_stopped and self._step() and threading.main_thread().is_alive():
            pass

    def _step(self) -> bool:
        """Returns whether there was work."""
        due_checkpoint = due_merge = False
        try:
            with self._database.session() as db:
                due_checkpoint, due_merge = self._due(_tables.state(db))
                if due_checkpoint:
                    if not self.checkpoint(db, REBUILD):
                        self._next_checkpoint = time.monotonic() + BUSY_SECONDS
                elif due_merge:
                    self._merge(db)
        except Exception as error:
            self._failed(error)
            self._next_checkpoint = time.monotonic() + FAILED_SECONDS
            if not due_checkpoint:
                self._next_merge = self._next_checkpoint
        return due_checkpoint or due_merge

    def _failed(self, error: Exception) -> None:
        self.error = f"{type(error).__name__}: {error}"
        log.warning("%s: maintenance failed, and no write is lost: %s", self._folder, self.error)

    def stop(self, *, has_written: bool) -> None:
        """Waits for maintenance, and leaves a checkpoint that is quick to open."""
        self._is_stopped = True
        try:
            with self._database.session(), self._swapping:
                thread = self._thread
            if thread is not None:
                thread.join()
            if has_written or self._unreadable:
                with self._database.session() as db:
                    state = _tables.state(db)
                    is_behind = SAVE_AT_CLOSE.reached(state.checkpoint_change, state)
                    if is_behind or self._needs_checkpoint(state):
                        self.checkpoint(db, REBUILD)
        except (OSError, MemoryError, IndexFileError) as error:
            self._failed(error)
        finally:
            self._view = None


def _if_usable(view: View | None, state: State, equip: bool = False) -> View | None:
    """The view, if the database still knows every change since."""
    if view is None or view.change < state.purged or (equip and not view.is_equipped):
        return None
    return view
