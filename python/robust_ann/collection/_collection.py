"""The class `Collection`."""

import errno
import json
import os
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import apsw

from .._inputs import arguments
from ..index import Index, _may_miss
from ..recall import Recall
from ..results import Certificate
from . import _admission, _folder, _grouping, _metadata, _tables, _where
from ._cache import Cache, Lag
from ._database import reading
from ._results import Item, Match, Stats
from ._rows import Blobs, Codec
from ._selections import Selections
from ._tables import State, Version
from ._view import Found


class Collection:
    """Rows under string keys, with metadata, in a folder that many threads and processes share.

    A write is on the disk when it returns, and a query sees every write that returned before it
    began. The answers are those of an `Index` of the live rows, with ties going to the older row.

    Args:
        path: The folder. It is created if it holds no collection and `metric` is given.
        metric, radius, p, max_queries, delta, method, memory: As for `Index`. They are stored when
            the collection is created. Later they may be left out, but must not differ.
        seed, threads: As for `Index`, and only for this object.
        timeout: How many seconds a write waits for other writers before it raises `TimeoutError`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        metric: str | None = None,
        radius: float | None = None,
        *,
        p: float | None = None,
        max_queries: int | None = None,
        delta: float | None = None,
        method: str | None = None,
        memory: int | str | None = None,
        seed: int | None = None,
        threads: int | None = None,
        timeout: float = 60.0,
    ) -> None:
        if not os.fsdecode(path):
            raise ValueError('path is empty; give "." for the current folder')
        self._path = os.path.realpath(os.fsdecode(path))
        self._own: dict[str, Any] = {
            "seed": None if seed is None else arguments.whole("seed", seed),
            "threads": None if threads is None else arguments.whole("threads", threads, 1, 4096),
            "timeout": arguments.real("timeout", timeout, 0, 10**6),
        }
        given = {
            "metric": metric,
            "radius": radius,
            "p": p,
            "max_queries": max_queries,
            "delta": delta,
            "method": method,
            "memory": memory,
        }
        self._database, self._options = _folder.opened(self._path, given, self._own["timeout"])
        self._cache = Cache(
            self._path, self._database, self._options, self._own["seed"], self._own["threads"]
        )
        self._selections = Selections()
        self._ledgers: dict[float, Recall] = {}
        self._has_written = self._is_closed = False

    @property
    def path(self) -> str:
        """The folder, as an absolute path."""
        return self._path

    @property
    def metric(self) -> str:
        """The metric's name."""
        return str(self._options["metric"])

    @property
    def p(self) -> float | None:
        """Minkowski's exponent; `None` for other metrics."""
        p: float | None = self._options["p"]
        return p

    @property
    def radius(self) -> float | None:
        """The radius of `add_new`, and of a `search` that gives none."""
        radius: float | None = self._options["radius"]
        return radius

    @property
    def dim(self) -> int | None:
        """Coordinates or bits in a row; `None` for sets, and until rows have shown it."""
        return self._state().dim

    @property
    def certificate(self) -> Certificate:
        """What is proved of the answers of the index now in use. A write can change it.

        Each query is answered by one index, and every index keeps a query's risk within the
        `delta / max_queries` of the collection. So those two hold for all processes together.
        """
        with self._database.session() as db, self._cache.viewing(db) as (view, _):
            return view.main.certificate

    def _state(self) -> State:
        with self._database.session() as db:
            return _tables.state(db)

    def __len__(self) -> int:
        return self._state().live

    def __contains__(self, key: object) -> bool:
        if not isinstance(key, str) or not _metadata.is_unicode(key):
            return False
        with self._database.session() as db:
            return bool(_tables.ids_of(db, [key]))

    def __repr__(self) -> str:
        radius = "" if self.radius is None else f", radius {self.radius:g}"
        return f"<Collection at {self._path!r}, {self.metric}{radius}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a copy opens the same folder."""
        return partial(Collection, **self._own), (self._path,)

    def __enter__(self) -> "Collection":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Waits for a merge under way, and saves the index if that makes opening quicker.

        No write is lost without it.
        """
        if not self._is_closed:
            self._is_closed = True
            try:
                self._cache.stop(has_written=self._has_written)
            finally:
                self._database.close()
                self._selections = Selections()

    def upsert(self, keys: Any, rows: Any, metadata: Any = None) -> None:
        """Stores each row and its metadata under its key, in place of all that the key had.

        `metadata` has a JSON object or `None` for each row. All of the batch is stored, or none.
        """
        began = time.monotonic()
        batch, codec = self._batch(keys, rows, metadata)
        with self._database.session() as db:
            with self._database.writing(db):
                state = _tables.state(db)
                batch, codec = self._conformed(batch, codec, state)
                replaced = _tables.ids_of(db, [version.key for version in batch])
                state = _tables.write(db, _shaped(state, codec), replaced, batch)
            if not replaced:
                self._cache.expect_more(len(batch), time.monotonic() - began)
            self._wrote(state)

    def add_new(self, keys: Any, rows: Any, metadata: Any = None) -> list[Match | None]:
        """Stores only the rows that have no stored or earlier admitted row within the radius.

        Returns `None` for each row that was admitted, and the nearest such row for each other one.
        No other write comes between the search and the storing. If a row that would be admitted
        has a key that is taken, that is a `ValueError`, and nothing is stored.
        """
        if self.radius is None:
            raise ValueError("add_new needs a collection that was created with a radius")
        batch, codec = self._batch(keys, rows, metadata)
        new_index = partial(
            Index,
            metric=self.metric,
            radius=self.radius,
            p=self.p,
            method="scan",
            # Screens pay only in a large batch.
            memory=None if len(batch) > 4096 else 0,
            threads=self._own["threads"],
        )
        with self._database.session() as db:
            with self._cache.viewing(db, write=True) as (view, state):
                batch, codec = self._conformed(batch, codec, state)
                found = _admission.witnesses(view, codec, [x.row for x in batch], new_index)
                admitted = [x for x, witness in zip(batch, found, strict=True) if witness is None]
                if taken := _tables.ids_of(db, [version.key for version in admitted]):
                    key = _metadata.shown(_tables.described(db, taken[:1])[0][0])
                    raise ValueError(
                        f"the key {key} already has a row that is not near its new one; use "
                        "upsert to replace that row, or another key to keep both"
                    )
                matches = _reported(db, batch, found)
                state = _tables.write(db, _shaped(state, codec), [], admitted)
            self._wrote(state)
        return matches

    def _batch(self, keys: Any, rows: Any, metadata: Any) -> tuple[list[Version], Codec]:
        """Checked and encoded before the write lock is taken."""
        names = _metadata.keys(keys, distinct=True)
        blobs, codec = self._codec().encode(rows)
        if len(blobs) != len(names):
            raise ValueError(f"there are {len(names):,} keys for {len(blobs):,} rows")
        return list(map(Version, names, blobs, _metadata.for_rows(metadata, len(names)))), codec

    def _codec(self) -> Codec:
        codec = self._cache.codec()
        is_settled = codec.space.dim is not None or codec.space.metric.takes_sets
        return codec if is_settled else self._cache.codec(self._state())

    def _conformed(
        self, batch: list[Version], codec: Codec, state: State
    ) -> tuple[list[Version], Codec]:
        """Another writer may have stored the first rows since the batch was encoded."""
        if state.dim is None or codec.shape == (state.dim, state.form):
            return batch, codec
        rows = codec.decode(Blobs.of([version.row for version in batch]))
        blobs, codec = self._cache.codec(state).encode(rows)
        return [x._replace(row=blob) for x, blob in zip(batch, blobs, strict=True)], codec

    def _wrote(self, state: State) -> None:
        self._has_written = True
        self._cache.notice(state)

    def delete(self, keys: Any = None, *, where: Any = None) -> int:
        """Deletes the rows that have one of the keys and meet `where`, and returns their number.

        One of the two may be left out. Unknown keys are passed over.
        """
        condition = _where.parse(where)
        if keys is None and condition is None:
            raise ValueError("delete needs keys or a where; delete(keys()) deletes every row")
        names = None if keys is None else _metadata.keys(keys)
        with self._database.session() as db:
            with self._database.writing(db):
                chosen = [] if names is None else [set(_tables.ids_of(db, names))]
                if condition is not None:
                    chosen.append(set(_where.matching(db, condition).tolist()))
                ids = sorted(set.intersection(*chosen))
                state = _tables.write(db, _tables.state(db), ids)
            self._wrote(state)
        return len(ids)

    def get(self, keys: Any) -> list[Item | None]:
        """What each key has, or `None`. A row comes as from `Index.get`."""
        names = _metadata.keys(keys)
        with self._database.session() as db, reading(db):
            codec, stored = self._cache.codec(_tables.state(db)), _tables.items(db, names)
        rows = iter(codec.exported(Blobs.of([stored[key][0] for key in names if key in stored])))
        return [
            Item(key, next(rows), json.loads(stored[key][1])) if key in stored else None
            for key in names
        ]

    def keys(self, where: Any = None) -> list[str]:
        """The keys of all rows, or of those that meet `where`, sorted."""
        condition = _where.parse(where)
        with self._database.session() as db, reading(db):
            return _tables.keys(db, None if condition is None else _where.matching(db, condition))

    def nearest(
        self,
        queries: Any,
        k: int = 1,
        *,
        where: Any = None,
        recall: float | Recall | None = None,
        c: float | None = None,
        group_by: str | None = None,
    ) -> list[list[Match]]:
        """For each query, its `k` nearest rows among those that meet `where`, nearest first.

        `c` and `recall` are as for `Index.nearest`; a number stands for `self.recall(number)`.
        With `group_by`, rows that have the same value in that field are a group, and the answer is
        the best row of each of the `k` nearest groups. That answer is always exact, and no ledger
        counts it.
        """
        k, condition = arguments.whole("k", k, 1), _where.parse(where)
        metric = self._cache.codec().space.metric
        if c is not None:
            arguments.neighbours(1, c, metric)
        ledger = recall if recall is None or isinstance(recall, Recall) else self.recall(recall)
        equip = metric.takes_sets or (group_by is None and _may_miss(ledger, c))
        if group_by is not None and not isinstance(group_by, str):
            raise TypeError(f"group_by must be a field's name, not {_metadata.shown(group_by)}")
        queries, known = self._cache.codec().reusable(queries), self._selections.known(condition)
        with self._database.session() as db, self._cache.viewing(db, equip=equip) as (view, state):
            allowed = self._selections.allowed(db, view, condition, known)
            if group_by is None:
                k = min(k, state.live or 1)
                return _matches(db, view.nearest(queries, k, allowed, ledger, c))
            blobs, codec = self._cache.codec(state).encode(queries)
            groups = _grouping.Groups(db, view, codec, allowed, group_by, state.live)
            return _matches(db, groups.nearest(blobs, k))

    def search(self, queries: Any, radius: Any = None, *, where: Any = None) -> list[list[Match]]:
        """For each query, every row within the radius that meets `where`, nearest first.

        `radius` overrides the collection's, for all queries or for each.
        """
        if radius is None and self.radius is None:
            raise ValueError("a radius is needed, since the collection was created without one")
        condition = _where.parse(where)
        queries, known = self._cache.codec().reusable(queries), self._selections.known(condition)
        with self._database.session() as db, self._cache.viewing(db) as (view, _):
            allowed = self._selections.allowed(db, view, condition, known)
            return _matches(db, view.search(queries, radius, allowed))

    def recall(self, target: float) -> Recall:
        """The ledger that `nearest(recall=target)` uses.

        It lasts through writes, merges and checkpoints. It is not stored: each `Collection` object
        in each process has its own.
        """
        if type(target) is float and (ledger := self._ledgers.get(target)):
            return ledger
        ledger = Recall(target)
        return self._ledgers.setdefault(ledger.target, ledger)

    def checkpoint(self) -> None:
        """Builds the index anew, under a fresh secret, and saves it in the folder.

        This also happens by itself, beside the callers. It only ever matters for speed and space.
        """
        with self._database.session() as db:
            if not self._cache.checkpoint(db, Lag(0, 0), self._database.timeout):
                cause = "another checkpoint took longer than timeout= allows"
                raise TimeoutError(errno.ETIMEDOUT, cause, self._path)
            self._database.empty_log(db, wait=True)

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Copies the collection, as of one moment, to a new folder. Others may go on writing."""
        with self._database.session() as db:
            _folder.back_up(db, self._path, os.path.realpath(os.fsdecode(path)))

    def stats(self) -> Stats:
        """The settings, counts and sizes. It opens no index."""
        state, database = self._state(), self._database.path
        saved = [_folder.checkpoint_path(self._path, state.checkpoint)] if state.checkpoint else []
        checkpoint_bytes = _folder.size(*saved)
        return Stats(
            format=_tables.FORMAT,
            metric=self.metric,
            p=self.p,
            radius=self.radius,
            dim=state.dim,
            rows=state.live,
            changes=state.change,
            checkpoint=state.checkpoint if checkpoint_bytes else None,
            changes_since_checkpoint=state.change
            - state.checkpoint_change * (checkpoint_bytes > 0),
            database_bytes=_folder.size(database, f"{database}-wal", f"{database}-shm"),
            checkpoint_bytes=checkpoint_bytes,
            maintenance_error=self._cache.error,
        )


def _shaped(state: State, codec: Codec) -> State:
    dim, form = codec.shape
    return state if state.dim is not None else state._replace(dim=dim, form=form)


def _matches(db: apsw.Connection, found: list[Found]) -> list[list[Match]]:
    described = iter(_tables.described(db, [id for ids, _ in found for id in ids]))
    # `zip` ends with the distances, before it takes the next query's first row.
    return [
        [Match(x[0], distance, x[1]) for distance, x in zip(distances, described, strict=False)]
        for _, distances in found
    ]


def _reported(
    db: apsw.Connection, batch: Sequence[Version], found: Sequence[_admission.Witness | None]
) -> list[Match | None]:
    stored = iter(_tables.described(db, [x.number for x in found if x and not x.is_in_batch]))

    def match(witness: _admission.Witness) -> Match:
        if witness.is_in_batch:
            key, _, (text, _) = batch[witness.number]
            return Match(key, witness.distance, json.loads(text))
        key, metadata = next(stored)
        return Match(key, witness.distance, metadata)

    return [None if witness is None else match(witness) for witness in found]
