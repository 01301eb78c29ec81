"""What every kind of index shares: rows, ids, labels, updates and files."""

import os
import threading
import weakref
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from . import _core
from ._engine import directory
from ._engine.calls import with_progress_bar
from ._engine.directory import Assignment, SegmentDirectory
from ._engine.keys import QUERY_TIME, SECRET, Keys
from ._engine.request import Request
from ._engine.snapshot import Segments, Snapshot
from ._inputs import arguments
from ._inputs.arguments import LARGEST_ID, Settings
from ._inputs.space import Space
from ._storage import versions
from ._storage.atomic import replacing
from ._storage.mapped import MappedFile
from ._storage.schema import Description, Schema
from ._types import Ints
from .errors import IndexFileError

_living: "weakref.WeakSet[BaseIndex]" = weakref.WeakSet()


def _renew_locks() -> None:
    # The thread that held a lock does not exist in a forked child.
    for index in _living:
        index._writing = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)


class BaseIndex:
    """A subclass calls `_start`, and supplies its queries, `_schemas` and the last five methods."""

    #: Subclasses by the name that their files carry.
    _kinds: ClassVar[dict[str, type["BaseIndex"]]] = {}
    _kind: ClassVar[str]
    #: For each version of the format, how it spells what `_state` returns.
    _schemas: ClassVar[Mapping[int, Schema[Any]]]
    #: JSON data saved with the index, such as how its file was read. Replaced, never changed.
    _notes: Mapping[str, Any] = {}
    _mapped: MappedFile | None = None
    _snapshot: Snapshot

    @property
    def _now(self) -> Snapshot:
        """The rows of this moment, once they are known to be safe to read."""
        if self._mapped is not None:
            self._mapped.check()
        return self._snapshot

    @_now.setter
    def _now(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind:
            cls._kind = kind
            BaseIndex._kinds[kind] = cls

    def _prepare(self, settings: Settings, seed: Any) -> None:
        seed = None if seed is None else arguments.whole("seed", seed)
        self._settings = settings
        self._secrets = Keys(seed, SECRET)
        self._rng_keys = Keys(seed, QUERY_TIME)
        self._threads = arguments.thread_count(settings.threads)
        self._context = _core.CallContext(self._threads)
        self._quiet = nullcontext(self._context)
        self._writing = threading.Lock()
        _living.add(self)

    def _start(
        self,
        data: Any,
        ids: Any,
        labels: Any,
        space: Space,
        settings: Settings,
        seed: Any,
        ledger: Any,
    ) -> None:
        """`ledger` is that of an index without rows."""
        self._prepare(settings, seed)
        self._now = Snapshot(space, (), ledger, 0, self._secrets.seeded)
        self.add([] if data is None else data, ids, labels)

    def _calling(self, title: str) -> AbstractContextManager[_core.CallContext]:
        return with_progress_bar(self._threads, title) if self._settings.progress else self._quiet

    @property
    def metric(self) -> str:
        """The metric's name, as given."""
        return self._snapshot.space.metric.name

    @property
    def p(self) -> float | None:
        """Minkowski's exponent; `None` for other metrics."""
        return self._snapshot.space.p

    @property
    def radius(self) -> float | None:
        """The radius of a query that gives none, inclusive; `None` if there is no default."""
        return self._settings.radius

    @property
    def dim(self) -> int | None:
        """Coordinates or bits in a row; `None` for sets, and until rows have shown it."""
        return self._snapshot.space.dim

    def __len__(self) -> int:
        return sum(segment.live for segment in self._snapshot.segments)

    def __contains__(self, id: object) -> bool:
        if (
            isinstance(id, bool)
            or not isinstance(id, int | np.integer)
            or not 0 <= int(id) <= LARGEST_ID
        ):
            return False
        return bool(_core.Segment.hold(self._now.segments, np.array([id], np.int64))[0])

    def __repr__(self) -> str:
        radius = "" if self.radius is None else f", radius {self.radius:g}"
        rows = f"{len(self):,} row" + "s" * (len(self) != 1)
        return f"<{type(self).__name__} of {rows}, {self.metric}{radius}>"

    def ids(self) -> Ints:
        """The ids of all rows, ascending."""
        return np.sort(directory.stored_ids(self._now.segments))

    def add(self, rows: Any, ids: Any = None, labels: Any = None) -> Ints:
        """Adds a copy of the rows and returns their ids. If it raises, nothing was added.

        Automatic ids continue above the highest id that the index has ever held.
        """
        return self._insert(directory.for_add, rows, ids, labels)

    def upsert(self, rows: Any, ids: Any = None, labels: Any = None) -> Ints:
        """Replaces the rows that have these ids or labels, adds the rest, and returns their ids.

        With `ids`, rows are matched by id, and keep their labels unless `labels` gives others. With
        `labels` alone they are matched by label, and keep their ids. If it raises, nothing has
        changed. A reader sees all the old rows or all the new ones.
        """
        return self._insert(directory.for_upsert, rows, ids, labels)

    def _insert(self, assign: Callable[..., Assignment], rows: Any, ids: Any, labels: Any) -> Ints:
        with self._writing:
            now = self._now
            batch, space = now.space.read(rows, self._context, allow_sparse=self._allows_sparse())
            arguments.check_paired(rows, len(batch), ids, labels)
            stored = SegmentDirectory(now.segments)
            keys = assign(stored, now.next_id, len(batch), ids, labels)
            segments = stored.without(keys.replaced) if len(keys.replaced) else now.segments
            now = Snapshot(space, segments, now.ledger, keys.next_id, now.seeded)
            if len(batch):
                if len(batch) + sum(map(len, segments)) > _core.MAX_ROWS:
                    raise ValueError(f"an index holds at most {_core.MAX_ROWS:,} rows")
                segments, ledger = self._added(now, _core.Segment(batch, keys.ids, keys.labels))
                now = Snapshot(space, segments, ledger, keys.next_id, now.seeded)
            self._now = self._tidied(now) if len(keys.replaced) else now
        return keys.ids

    def remove(self, ids: Any) -> None:
        """Removes the rows. An unknown id raises `KeyError`, and then none is removed."""
        wanted = arguments.ids(ids)
        with self._writing:
            now = self._now
            segments = SegmentDirectory(now.segments).without(wanted)
            self._now = self._tidied(now._replace(segments=segments))

    def _tidied(self, now: Snapshot) -> Snapshot:
        segments, ledger = self._removed(now)
        return now._replace(segments=segments, ledger=ledger)

    def get(self, ids: Any) -> Any:
        """A batch of the rows with these ids: codes as first given, floats, or frozensets."""
        now, wanted = self._now, arguments.ids(ids)
        found = list(SegmentDirectory(now.segments).locate(wanted))
        if not found:
            return now.space.export(None, self._context)
        parts = [_core.Segment(now.segments[n].rows.take(rows), at, None) for n, at, rows in found]
        order = np.argsort(np.concatenate([at for _, at, _ in found])).astype(np.int64)
        return now.space.export(
            _core.Segment.merge(parts, self._context).rows.take(order), self._context
        )

    def labels(self, ids: Any) -> list[Any]:
        """The label of each id, as nested as `ids`; `None` for no label, and for the id -1."""
        return directory.nested_labels(SegmentDirectory(self._now.segments), ids)

    def find(self, labels: Any) -> Ints:
        """The id of the row with each label; -1 for an unknown label, and for `None`.

        A label that several rows share raises `ValueError`; `find_all` takes those.
        """
        return directory.find(SegmentDirectory(self._now.segments), arguments.labels(labels))

    def find_all(self, labels: Any) -> Ints:
        """The ids of all rows that have any of the labels, ascending."""
        return np.unique(SegmentDirectory(self._now.segments).holders(arguments.labels(labels))[1])

    def rekey(self) -> None:
        """Rebuilds under a fresh secret. The certificate then counts queries from here on."""
        with self._writing:
            now = self._now
            segments, ledger = self._rekeyed(now)
            self._now = Snapshot(now.space, segments, ledger, now.next_id, self._secrets.seeded)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the index atomically.

        The file holds the secret, so only its owner can read a new one. A file that is replaced
        keeps its permissions.
        """
        now = self._now
        with replacing(os.fsdecode(path)) as temporary:
            _core.write_file(temporary, self._description(now), now.segments, self._context)

    def __getstate__(self) -> bytes:
        now = self._now
        return _core.to_bytes(self._description(now), now.segments, self._context)

    def __setstate__(self, state: bytes) -> None:
        _restore(
            _core.from_bytes(state, _core.CallContext(arguments.thread_count(None))), into=self
        )

    def _description(self, now: Snapshot) -> bytes:
        description = Description(
            kind=self._kind,
            space=now.space,
            settings=self._settings,
            next_id=now.next_id,
            seeded=now.seeded,
            own=self._schemas[versions.WRITTEN].write(self._state(now)),
            notes=self._notes,
        )
        return versions.encode(description)

    def _allows_sparse(self) -> bool:
        """Whether vectors may be stored sparse, which rules out hash tables."""
        return False

    def _added(self, now: Snapshot, batch: _core.Segment) -> tuple[Segments, Any]:
        """The segments and ledger once `batch`, which has rows and nothing built, is taken in."""
        raise NotImplementedError

    def _removed(self, now: Snapshot) -> tuple[Segments, Any]:
        """The same after tidying `now`, whose segments already hold the new tombstones."""
        raise NotImplementedError

    def _rekeyed(self, now: Snapshot) -> tuple[Segments, Any]:
        raise NotImplementedError

    def _state(self, now: Snapshot) -> Any:
        """The subclass's own settings and ledger, as its schemas take them."""
        raise NotImplementedError

    def _adopt(self, state: Any) -> Any:
        """Takes on a saved `_state` and returns its ledger. It must raise if that does not fit."""
        raise NotImplementedError

    def _upgrade(self) -> None:
        """Builds anew what an earlier release saved in a form that is no longer read."""


def _restore(
    loaded: _core.Loaded,
    into: BaseIndex | None = None,
    threads: int | None = None,
) -> BaseIndex:
    try:
        saved, segments = versions.decode(loaded), tuple(loaded.segments)
        kind = BaseIndex._kinds[saved.kind]
        index = kind.__new__(kind) if into is None else into
        index._prepare(replace(saved.settings, threads=threads or saved.settings.threads), None)
        # An empty batch makes the core check that the segments' rows suit the space.
        no_queries = saved.space.read([], index._context)[0]
        _core.count(Request.of(saved.space, segments, no_queries, 0), index._context)
        ledger = index._adopt(index._schemas[loaded.version].read(saved.own, segments))
        index._notes = saved.notes
        index._now = Snapshot(saved.space, segments, ledger, saved.next_id, saved.seeded)
        index._upgrade()
    except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise IndexFileError(f"the file is damaged or from a later release ({cause})") from None
    return index


def load(
    path: str | os.PathLike[str], mmap: bool = False, *, threads: int | None = None
) -> BaseIndex:
    """The work of `robust_ann.load`, whose old pickles name this function."""
    name = os.fsdecode(path)
    open(name, "rb").close()  # Python's own errors name the path.
    threads = None if threads is None else arguments.whole("threads", threads, 1, 4096)
    context = _core.CallContext(arguments.thread_count(threads))
    mapped = MappedFile(name) if mmap and os.path.isfile(name) else None
    try:
        index = _restore(_core.read_file(name, bool(mmap), context), threads=threads)
    except IndexFileError as error:
        raise IndexFileError(f"{name}: {error}") from None
    index._mapped = mapped
    return index
