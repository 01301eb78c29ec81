"""What every kind of index shares: rows, ids, labels, updates and files."""

import os
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from . import _core
from ._engine.calls import with_progress_bar
from ._engine.keys import QUERY_TIME, SECRET, Keys
from ._engine.request import Request
from ._engine.snapshot import Segments, Snapshot
from ._inputs import arguments
from ._inputs.arguments import LARGEST_ID, Settings
from ._inputs.space import Space
from ._storage import versions
from ._storage.atomic import replacing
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
        return self._now.space.metric.name

    @property
    def p(self) -> float | None:
        """Minkowski's exponent; `None` for other metrics."""
        return self._now.space.p

    @property
    def radius(self) -> float | None:
        """The radius of a query that gives none, inclusive; `None` if there is no default."""
        return self._settings.radius

    @property
    def dim(self) -> int | None:
        """Coordinates or bits in a row; `None` for sets, and until rows have shown it."""
        return self._now.space.dim

    def __len__(self) -> int:
        return sum(segment.live for segment in self._now.segments)

    def __contains__(self, id: object) -> bool:
        if (
            isinstance(id, bool)
            or not isinstance(id, int | np.integer)
            or not 0 <= int(id) <= LARGEST_ID
        ):
            return False
        return _core.Segment.first_stored(self._now.segments, np.array([id], np.int64)) is not None

    def __repr__(self) -> str:
        radius = "" if self.radius is None else f", radius {self.radius:g}"
        rows = f"{len(self):,} row" + "s" * (len(self) != 1)
        return f"<{type(self).__name__} of {rows}, {self.metric}{radius}>"

    def ids(self) -> Ints:
        """The ids of all rows, ascending."""
        parts = [segment.ids(segment.live_rows()) for segment in self._now.segments]
        return np.sort(np.concatenate([np.empty(0, np.int64), *parts]))

    def add(self, rows: Any, ids: Any = None, labels: Any = None) -> Ints:
        """Adds a copy of the rows and returns their ids. If it raises, nothing was added.

        Automatic ids continue above the highest id that the index has ever held.
        """
        with self._writing:
            now = self._now
            batch, space = now.space.read(rows, self._context, allow_sparse=self._allows_sparse())
            new_ids, next_id = _new_ids(now, ids, len(batch))
            texts = None if labels is None else arguments.labels(labels, len(batch))
            now = Snapshot(space, now.segments, now.ledger, next_id, now.seeded)
            if len(batch):
                if len(batch) + sum(map(len, now.segments)) > _core.MAX_ROWS:
                    raise ValueError(f"an index holds at most {_core.MAX_ROWS:,} rows")
                segments, ledger = self._added(now, _core.Segment(batch, new_ids, texts))
                now = Snapshot(space, segments, ledger, next_id, now.seeded)
            self._now = now
        return new_ids

    def remove(self, ids: Any) -> None:
        """Removes the rows. An unknown id raises `KeyError`, and then none is removed."""
        wanted = arguments.ids(ids)
        with self._writing:
            now = self._now
            segments = list(now.segments)
            for number, _, rows in _locate(segments, wanted):
                segments[number] = segments[number].without(rows)
            kept, ledger = self._removed(now._replace(segments=tuple(segments)))
            self._now = now._replace(segments=kept, ledger=ledger)

    def get(self, ids: Any) -> Any:
        """A batch of the rows with these ids: codes as first given, floats, or frozensets."""
        now, wanted = self._now, arguments.ids(ids)
        found = list(_locate(now.segments, wanted))
        if not found:
            return now.space.export(None, self._context)
        parts = [_core.Segment(now.segments[n].rows.take(rows), at, None) for n, at, rows in found]
        order = np.argsort(np.concatenate([at for _, at, _ in found])).astype(np.int64)
        return now.space.export(
            _core.Segment.merge(parts, self._context).rows.take(order), self._context
        )

    def labels(self, ids: Any) -> list[Any]:
        """The label of each id, as nested as `ids`; `None` for no label, and for the id -1."""
        if isinstance(ids, list) and ids and isinstance(ids[0], list | np.ndarray):
            return [self.labels(row) for row in ids]
        shape = ids.shape if isinstance(ids, np.ndarray) and ids.ndim > 1 else (-1,)
        wanted = arguments.ids(ids if shape == (-1,) else ids.reshape(-1), least=-1)
        segments, texts = self._now.segments, np.full(len(wanted), None, object)
        real = np.flatnonzero(wanted >= 0)
        for number, at, rows in _locate(segments, wanted[real]):
            texts[real[at]] = np.array(segments[number].labels(rows), object)
        return list(texts.reshape(shape).tolist())

    def rekey(self) -> None:
        """Rebuilds under a fresh secret. The certificate then counts queries from here on."""
        with self._writing:
            now = self._now
            segments, ledger = self._rekeyed(now)
            self._now = Snapshot(now.space, segments, ledger, now.next_id, self._secrets.seeded)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the index atomically. The file holds the secret, so only its owner can read it."""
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


def _new_ids(now: Snapshot, given: Any, count: int) -> tuple[Ints, int]:
    if given is None:
        if now.next_id + count > LARGEST_ID + 1:
            raise ValueError("no automatic ids are left above the highest id; give ids")
        return np.arange(now.next_id, now.next_id + count, dtype=np.int64), now.next_id + count
    if isinstance(given, set | frozenset):
        raise TypeError("ids must be in the order of the rows, which a set is not")
    ids = arguments.ids(given)
    if len(ids) != count:
        raise ValueError(f"there are {len(ids)} ids for {count} rows")
    taken = _core.Segment.first_stored(now.segments, ids)
    if taken is not None:
        raise ValueError(f"id {taken} of row {np.argmax(ids == taken)} is already in the index")
    return ids, max(now.next_id, int(ids.max(initial=-1)) + 1)


def _locate(segments: Sequence[_core.Segment], ids: Ints) -> Iterator[tuple[int, Ints, Ints]]:
    """For each segment that holds some of `ids`: its number, their places in `ids`, their rows."""
    missing = np.ones(len(ids), bool)
    for number, segment in enumerate(segments):
        rows = segment.find(ids)
        at = np.flatnonzero(rows >= 0).astype(np.int64)
        if len(at):
            missing[at] = False
            yield number, at, rows[at]
    if missing.any():
        raise KeyError(f"id {ids[missing][0]} is not in the index")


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
    try:
        return _restore(_core.read_file(name, bool(mmap), context), threads=threads)
    except IndexFileError as error:
        raise IndexFileError(f"{name}: {error}") from None
