"""`ShardedIndex`: one index spread over the workers of a Dask cluster."""

import os
import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import filters
from .._engine import directory
from .._engine.searches import Paces
from .._inputs import arguments, excluded
from .._inputs.quoting import show
from .._inputs.shapes import listed
from .._types import Floats, Ints
from ..errors import ShardError
from ..filters import Filter
from ..recall import Recall
from ..results import Certificate, Hits, Plan
from ._dask import cluster, combining, joins, pairing, searches, tasks, updates
from ._dask.queries import Queries
from ._dask.shard_set import ShardSet

__all__ = ["ShardError", "ShardedIndex"]

_FILE_OPTIONS = ("metric", "p", "radius", "delta", "max_queries", "mmap", "threads")


class ShardedIndex:
    """An index whose shards are built on Dask workers and stay there.

    Every answer covers all shards, or the call raises. An update changes all its shards or none.
    Any number of threads may query while others write.

    Args:
        data: Rows in any form that `Index` takes, a Dask array, DataFrame or Series, or the paths
            or the folder of saved indexes, which every worker must be able to read.
        client: A `distributed.Client`; by default the current one.
        shards: How many runs of rows to cut; by default one for each worker thread.
        worker_timeout: Seconds for which a call waits while the cluster has no worker at all,
            or while those that it needs are paused for lack of memory.
        **options: Those of `Index`. `delta` is shared out among the shards. `memory` and `threads`
            (by default 1) hold for each. `seed` fixes the secrets, but not the samples.
            With files: `mmap`, `threads` and `radius` apply, while `metric`, `p`, `delta` and
            `max_queries` are checked against the files.
    """

    def __init__(
        self,
        data: Any,
        client: Any = None,
        shards: int | None = None,
        *,
        worker_timeout: float = 60,
        **options: Any,
    ) -> None:
        self._client = cluster.distributed.get_client() if client is None else client
        if not isinstance(self._client, cluster.distributed.Client) or self._client.asynchronous:
            raise TypeError(f"client must be a synchronous distributed.Client, not {show(client)}")
        timeout = arguments.real("worker_timeout", worker_timeout)
        shards = None if shards is None else arguments.whole("shards", shards, 1, 99_999)
        threads = options.get("threads")
        options["threads"] = 1 if threads is None else arguments.whole("threads", threads, 1, 4096)
        self._writing = threading.Lock()
        self._recalls: dict[float, Recall] = {}
        self._paces = Paces()

        data = listed(data)
        paths = cluster.shard_files(data)
        if paths:
            self._check_opening(paths, shards, options)
            self._opening = partial(
                tasks.open_file, mmap=bool(options.get("mmap")), threads=options["threads"]
            )
            futures = self._client.map(self._opening, paths, key="open-shard", pure=False)
        else:
            shards = shards or sum(self._client.nthreads().values())
            if not shards:
                raise ValueError("the cluster has no worker yet: give shards=, or wait for workers")
            keys = options.get("ids"), options.get("labels")
            data, options["ids"], options["labels"] = pairing.together(self._client, data, *keys)
            futures = cluster.build_shards(self._client, data, shards, options)
        self._paths = paths or []
        names = paths or [f"shard {number}" for number in range(len(futures))]
        self._now = ShardSet(self._client, timeout, names, list(futures), [], [])
        try:
            self._survey(options.get("radius"))
            if paths:
                self._check_files(options)
        except BaseException:
            self.close()
            raise

    def _check_opening(self, paths: list[str], shards: int | None, options: dict[str, Any]) -> None:
        for name in sorted(options.keys() - set(_FILE_OPTIONS)):
            raise TypeError(f"{name} does not apply to saved shards, which are already built")
        if shards is None:
            cluster.check_complete(paths)
        elif shards != len(paths):
            raise ValueError(f"shards is {shards}, but there are {len(paths)} files")

    def _survey(self, radius: Any) -> None:
        """Waits for the shards, and checks that together they make one index."""
        now = self._now
        summaries = now.gather(now.map("summary", tasks.summary, now.futures))
        certificates = [[summary.certificate] for summary in summaries]
        self._now = now = replace(now, summaries=summaries, certificates=certificates)
        spaces = [summary.space for summary in summaries]
        self._agreed("metric", [space.metric.name for space in spaces])
        self._agreed("p", [space.p for space in spaces])
        self._agreed("dim", [space.dim or self._now.space.dim for space in spaces])
        if radius is None:
            radii = [summary.radius for summary in summaries]
            radius = self._agreed("radius", radii, "; give radius= to choose one")
        self._radius = None if radius is None else arguments.one_radius(radius, now.space.metric)
        ranges = now.ask(tasks.id_range)
        clashes = now.gather(cluster.clash_tasks(self._client, now.futures, ranges, len(now)))
        for id, holders in filter(None, clashes):
            first, second = (now.names[number] for number in holders[:2])
            raise ValueError(f"id {id} is in both {first} and {second}; ids must be unique")

    def _agreed(self, setting: str, values: Sequence[Any], hint: str = "") -> Any:
        for name, value in zip(self._now.names, values, strict=True):
            if value != values[0]:
                raise ValueError(
                    f"the shards disagree: {setting} is {show(values[0])} in {self._now.names[0]}, "
                    f"but {show(value)} in {name}{hint}"
                )
        return values[0]

    def _check_files(self, options: dict[str, Any]) -> None:
        for name, saved in {"metric": self.metric, "p": self.p}.items():
            if options.get(name) not in (None, saved):
                raise ValueError(
                    f"{name} is {show(options[name])}, but the files have {show(saved)}"
                )
        proved = self.certificate
        delta = arguments.real("delta", options.get("delta", 1), 0, 1)
        queries = arguments.whole("max_queries", options.get("max_queries", 1), 1)
        if proved.delta > delta or proved.max_queries < queries:
            raise ValueError(
                f"together the files prove only delta={proved.delta:.3g} for "
                f"max_queries={proved.max_queries:,}; build each with its share of delta "
                "and the whole of max_queries"
            )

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
        return self._radius

    @property
    def dim(self) -> int | None:
        """Coordinates or bits in a row; `None` for sets, and if there are no rows."""
        return self._now.space.dim

    @property
    def plans(self) -> tuple[Plan, ...]:
        """The plan of each shard, as it last answered."""
        return tuple(summary.plan for summary in self._now.summaries)

    @property
    def certificate(self) -> Certificate:
        """Covers all answers so far. A shard that is rebuilt with another plan can change it."""
        now = self._now
        with now.noting:
            return combining.certificate(now.certificates)

    def __len__(self) -> int:
        return len(self._now)

    def __repr__(self) -> str:
        shards = len(self._now.names)
        return f"<ShardedIndex of {len(self):,} rows in {shards} shards, {self.metric}>"

    def search(
        self, queries: Any, radius: Any = None, *, allow: Any = None, exclude: Any = None
    ) -> Hits:
        """As `Index.search`."""
        now = self._now
        batch = _read(now, queries, allow, exclude, self._or_default(radius))
        return combining.hits(now.ask(tasks.search, queries=batch))

    def count(
        self, queries: Any, radius: Any = None, *, allow: Any = None, exclude: Any = None
    ) -> Ints:
        """As `Index.count`."""
        now = self._now
        batch = _read(now, queries, allow, exclude, self._or_default(radius))
        return np.asarray(np.sum(now.ask(tasks.count, queries=batch), axis=0))

    def nearest(
        self,
        queries: Any,
        k: int = 1,
        *,
        recall: float | Recall | None = None,
        c: float | None = None,
        allow: Any = None,
        exclude: Any = None,
    ) -> tuple[Ints, Floats]:
        """As `Index.nearest`, with the same promises for `recall` and `c`.

        The ledger stays on the client, and audits the answer of all shards together.
        """
        now = self._now
        k, factor = arguments.neighbours(k, 1 if c is None else c, now.space.metric)
        ledger = recall if recall is None or isinstance(recall, Recall) else self.recall(recall)
        batch = _read(now, queries, allow, exclude)
        if ledger is None:
            return combining.nearest(now.ask(tasks.nearest, queries=batch, k=k, c=factor), k)
        promise = None if c is None else factor, self._radius
        return searches.audited(now, batch, k, ledger, promise, self._paces)

    def recall(self, target: float) -> Recall:
        """As `Index.recall`."""
        ledger = Recall(target)
        return self._recalls.setdefault(ledger.target, ledger)

    def sample(
        self,
        queries: Any,
        size: int | None = None,
        *,
        radius: Any = None,
        allow: Any = None,
        exclude: Any = None,
    ) -> tuple[Ints, Floats]:
        """As `Index.sample`: uniform over the whole ball. It costs at least a `count`."""
        draws, now = 1 if size is None else arguments.whole("size", size, 1), self._now
        batch = _read(now, queries, allow, exclude, self._or_default(radius))
        parts = now.ask(tasks.count_and_sample, queries=batch, size=draws)
        ids, distances = combining.sample(parts)
        return (ids[:, 0], distances[:, 0]) if size is None else (ids, distances)

    def query(self, queries: Any) -> tuple[Ints, Floats]:
        """The same as `sample`."""
        return self.sample(queries)

    def pairs(self, radius: float | None = None) -> tuple[Ints, Ints, Floats]:
        """As `Index.pairs`. Rows go from worker to worker, and only the pairs to the client."""
        now = self._now
        return joins.pairs(now, self._pair_radius(now, radius))

    def duplicate_groups(self, radius: float | None = None) -> list[Ints]:
        """As `Index.duplicate_groups`. Neither the workers nor the client hold all the pairs."""
        now = self._now
        return joins.groups(now, self._pair_radius(now, radius))

    def duplicates(
        self, radius: float | None = None, *, order: Any = None
    ) -> tuple[Ints, Ints, Floats]:
        """As `Index.duplicates`. The client holds the ids, and the pairs outside crowds."""
        now = self._now
        return joins.duplicates(now, self._pair_radius(now, radius), order)

    def filter(self, ids: Any) -> Filter:
        """As `Index.filter`. Its ids go to the workers with each call."""
        now = self._now
        return filters.filter_of(ids, now, now.masked_ids, "the filter")

    def ids(self) -> Ints:
        """As `Index.ids`."""
        return np.sort(np.concatenate(self._now.ask(tasks.stored_ids)))

    def labels(self, ids: Any) -> list[Any]:
        """As `Index.labels`."""
        return directory.nested_labels(self._now, ids)

    def find(self, labels: Any) -> Ints:
        """As `Index.find`."""
        return directory.find(self._now, arguments.labels(labels))

    def find_all(self, labels: Any) -> Ints:
        """As `Index.find_all`."""
        return np.unique(self._now.holders(arguments.labels(labels))[1])

    def add(self, rows: Any, ids: Any = None, labels: Any = None) -> Ints:
        """As `Index.add`. The rows may be a Dask collection, and go to the smallest shards."""
        with self._writing:
            self._now, new = updates.inserted(self._now, directory.for_add, rows, ids, labels)
        return new

    def upsert(self, rows: Any, ids: Any = None, labels: Any = None) -> Ints:
        """As `Index.upsert`, and with the rows of `add`."""
        assign = directory.for_upsert
        with self._writing:
            self._now, new = updates.inserted(self._now, assign, rows, ids, labels)
        return new

    def remove(self, ids: Any) -> None:
        """As `Index.remove`."""
        wanted = arguments.ids(ids)
        with self._writing:
            self._now = updates.removed(self._now, wanted)

    def save(self, folder: str | os.PathLike[str]) -> list[str]:
        """Has the workers write one file per shard, and returns the paths to reopen them by.

        `folder` must be on storage that the workers share. Each file is written atomically, but
        the set of files is not.
        """
        with self._writing:
            now = self._now
            paths = cluster.file_names(os.path.abspath(os.fsdecode(folder)), len(now.names))
            now.ask_each("save", [partial(tasks.save, path=path) for path in paths])
            # A lost shard could no longer be rebuilt from its old file and its updates.
            if {*map(os.path.realpath, paths)} & {*map(os.path.realpath, self._paths)}:
                reopened = now.map("open-shard", self._opening, paths)
                self._now, self._paths = now.with_shards(dict(enumerate(reopened))), paths
        return list(paths)

    def close(self) -> None:
        """Frees the shards, as dropping the last reference does. The client stays open."""
        with self._writing:
            now, self._now = self._now, replace(self._now, futures=[])
        for future in now.futures:
            future.release()

    def __enter__(self) -> "ShardedIndex":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> Any:
        raise TypeError("a ShardedIndex lives on its cluster and cannot be pickled; use save()")

    def _or_default(self, radius: Any) -> Any:
        if radius is None and self._radius is None:
            raise ValueError("a radius is needed: give radius= here or when building the index")
        return self._radius if radius is None else radius

    def _pair_radius(self, now: ShardSet, radius: Any) -> float:
        return arguments.one_radius(self._or_default(radius), now.space.metric) if len(now) else 0.0


def _read(now: ShardSet, queries: Any, allow: Any, exclude: Any, radius: Any = None) -> Queries:
    rows = cluster.plain_rows(now.space, queries)
    count = tasks.row_count(rows)
    allowed = filters.read_allow(allow, count, now, now.masked_ids)
    radii = None if radius is None else arguments.radii(radius, count, now.space.metric)
    return Queries.of(rows, count, allowed, excluded.read(exclude, count), radii)
