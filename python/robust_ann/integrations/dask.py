"""`ShardedIndex`: one index spread over the workers of a Dask cluster."""

import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._inputs import arguments
from .._inputs.shapes import listed
from .._inputs.space import Space
from .._types import Floats, Ints
from ..index import Index
from ..results import Certificate, Hits, Plan
from . import _cluster, _combining, _shard
from ._cluster import ShardError

__all__ = ["ShardError", "ShardedIndex"]

_FILE_OPTIONS = ("metric", "p", "radius", "delta", "max_queries", "mmap", "threads")


class ShardedIndex:
    """A read-only index whose shards are built on Dask workers and stay there.

    Every answer covers all shards, or the call raises.

    Args:
        data: Rows in any form that `Index` takes, a Dask array, DataFrame or Series, or the paths
            or the folder of saved indexes, which every worker must be able to read.
        client: A `distributed.Client`; by default the current one.
        shards: How many runs of rows to cut; by default one for each worker thread.
        worker_timeout: Seconds for which a call waits while the cluster has no worker at all.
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
        self._client = _cluster.distributed.get_client() if client is None else client
        if not isinstance(self._client, _cluster.distributed.Client) or self._client.asynchronous:
            raise TypeError(f"client must be a synchronous distributed.Client, not {client!r}")
        self._worker_timeout = arguments.real("worker_timeout", worker_timeout)
        shards = None if shards is None else arguments.whole("shards", shards, 1, 99_999)
        threads = options.get("threads")
        options["threads"] = 1 if threads is None else arguments.whole("threads", threads, 1, 4096)
        self._noting = threading.Lock()

        data = listed(data)
        paths = _cluster.shard_files(data)
        if paths:
            self._shards = self._open(paths, shards, options)
        else:
            shards = shards or sum(self._client.nthreads().values())
            if not shards:
                raise ValueError("the cluster has no worker yet: give shards=, or wait for workers")
            self._shards = _cluster.build_shards(self._client, data, shards, options)
        self._names = paths or [f"shard {number}" for number in range(len(self._shards))]
        try:
            self._survey(options.get("radius"))
            if paths:
                self._check_files(options)
        except BaseException:
            self.close()
            raise

    def _open(self, paths: list[str], shards: int | None, options: dict[str, Any]) -> list[Any]:
        for name in sorted(options.keys() - set(_FILE_OPTIONS)):
            raise TypeError(f"{name} does not apply to saved shards, which are already built")
        if shards is None:
            _cluster.check_complete(paths)
        elif shards != len(paths):
            raise ValueError(f"shards is {shards}, but there are {len(paths)} files")
        task = partial(_shard.open_file, mmap=bool(options.get("mmap")), threads=options["threads"])
        return list(self._client.map(task, paths, key="open-shard", pure=False))

    def _survey(self, radius: Any) -> None:
        """Waits for the shards, and checks that together they make one index."""
        summaries = self._gather(self._client.map(_shard.summary, self._shards, pure=False))
        self._summaries: list[_shard.Summary] = summaries
        #: For each shard, the certificate of every build that has answered.
        self._certificates = [[summary.certificate] for summary in summaries]
        spaces = [summary.space for summary in summaries]
        self._space: Space = replace(next((space for space in spaces if space.dim), spaces[0]))
        self._agreed("metric", [space.metric.name for space in spaces])
        self._agreed("p", [space.p for space in spaces])
        self._agreed("dim", [space.dim or self._space.dim for space in spaces])
        if radius is None:
            radii = [summary.radius for summary in summaries]
            radius = self._agreed("radius", radii, "; give radius= to choose one")
        self._radius = None if radius is None else arguments.real("radius", radius)
        clashes = self._gather(_cluster.clash_tasks(self._client, self._shards, summaries))
        for id, holders in filter(None, clashes):
            first, second = (self._names[number] for number in holders[:2])
            raise ValueError(f"id {id} is in both {first} and {second}; ids must be unique")

    def _agreed(self, setting: str, values: Sequence[Any], hint: str = "") -> Any:
        for name, value in zip(self._names, values, strict=True):
            if value != values[0]:
                raise ValueError(
                    f"the shards disagree: {setting} is {values[0]!r} in {self._names[0]}, "
                    f"but {value!r} in {name}{hint}"
                )
        return values[0]

    def _check_files(self, options: dict[str, Any]) -> None:
        for name, saved in {"metric": self.metric, "p": self.p}.items():
            if options.get(name) not in (None, saved):
                raise ValueError(f"{name} is {options[name]!r}, but the files have {saved!r}")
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
        return self._space.metric.name

    @property
    def p(self) -> float | None:
        """Minkowski's exponent; `None` for other metrics."""
        return self._space.p

    @property
    def radius(self) -> float | None:
        """The radius of a query that gives none, inclusive; `None` if there is no default."""
        return self._radius

    @property
    def dim(self) -> int | None:
        """Coordinates or bits in a row; `None` for sets, and if there are no rows."""
        return self._space.dim

    @property
    def plans(self) -> tuple[Plan, ...]:
        """The plan of each shard, as it last answered."""
        return tuple(summary.plan for summary in self._summaries)

    @property
    def certificate(self) -> Certificate:
        """Covers all answers so far. A shard that is rebuilt with another plan can change it."""
        with self._noting:
            return _combining.certificate(self._certificates)

    def __len__(self) -> int:
        return sum(summary.rows for summary in self._summaries)

    def __repr__(self) -> str:
        return f"<ShardedIndex of {len(self):,} rows in {len(self._names)} shards, {self.metric}>"

    def search(self, queries: Any, radius: Any = None, *, allow: Any = None) -> Hits:
        """As `Index.search`."""
        request = self._ball_request(queries, radius, allow)
        return _combining.hits(self._ask(Index.search, **request))

    def count(self, queries: Any, radius: Any = None, *, allow: Any = None) -> Ints:
        """As `Index.count`."""
        request = self._ball_request(queries, radius, allow)
        return np.asarray(np.sum(self._ask(Index.count, **request), axis=0))

    def nearest(self, queries: Any, k: int = 1, *, allow: Any = None) -> tuple[Ints, Floats]:
        """As `Index.nearest`."""
        k = arguments.whole("k", k, 1)
        return _combining.nearest(self._ask(Index.nearest, k=k, **self._request(queries, allow)), k)

    def sample(
        self, queries: Any, size: int | None = None, *, radius: Any = None, allow: Any = None
    ) -> tuple[Ints, Floats]:
        """As `Index.sample`: uniform over the whole ball. It costs at least a `count`."""
        draws = 1 if size is None else arguments.whole("size", size, 1)
        request = self._ball_request(queries, radius, allow)
        parts = self._ask(_shard.count_and_sample, size=draws, **request)
        ids, distances = _combining.sample(parts)
        return (ids[:, 0], distances[:, 0]) if size is None else (ids, distances)

    def query(self, queries: Any) -> tuple[Ints, Floats]:
        """The same as `sample`."""
        return self.sample(queries)

    def labels(self, ids: Any) -> list[Any]:
        """As `Index.labels`."""
        nested = isinstance(ids, np.ndarray) and ids.ndim > 1
        wanted = arguments.ids(ids.reshape(-1) if nested else ids, least=-1)
        found: dict[int, str | None] = {-1: None}
        for held in self._ask(_shard.held_labels, ids=np.unique(wanted)):
            found.update(held)
        for id in sorted(set(wanted.tolist()) - found.keys()):
            raise KeyError(f"id {id} is not in the index")
        texts = np.array([found[id] for id in wanted.tolist()], object)
        return list(texts.reshape(ids.shape if nested else -1).tolist())

    def save(self, folder: str | os.PathLike[str]) -> list[str]:
        """Has the workers write one file per shard, and returns the paths to reopen them by.

        `folder` must be on storage that the workers share. Each file is written atomically, but
        the set of files is not.
        """
        paths = _cluster.file_names(os.path.abspath(os.fsdecode(folder)), len(self._names))
        self._ask_each("save", [partial(_shard.save, path=path) for path in paths])
        return paths

    def close(self) -> None:
        """Frees the shards, as dropping the last reference does. The client stays open."""
        shards, self._shards = self._shards, []
        for shard in shards:
            shard.release()

    def __enter__(self) -> "ShardedIndex":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> Any:
        raise TypeError("a ShardedIndex lives on its cluster and cannot be pickled; use save()")

    def _request(self, queries: Any, allow: Any) -> dict[str, Any]:
        return {
            "queries": _cluster.plain_rows(self._space, queries),
            "allow": None if allow is None else np.unique(arguments.allowed(allow, self, "allow")),
        }

    def _ball_request(self, queries: Any, radius: Any, allow: Any) -> dict[str, Any]:
        radius = self._radius if radius is None else radius
        if radius is None:
            raise ValueError("a radius is needed: give radius= here or when building the index")
        request = self._request(queries, allow)
        return {**request, "radius": arguments.radii(radius, _shard.row_count(request["queries"]))}

    def _ask(self, method: Callable[..., Any], **keywords: Any) -> list[Any]:
        return self._ask_each(method.__name__, [partial(method, **keywords)] * len(self._names))

    def _ask_each(self, title: str, questions: Sequence[Callable[[Index], Any]]) -> list[Any]:
        """Each shard's answer to its question, once all are known to hold their first rows."""
        shards = self._shards
        if not shards:
            raise ValueError("the index is closed")
        with _cluster.reporting_losses():
            tasks = self._client.map(_shard.answer, questions, shards, key=title, pure=False)
        replies = self._gather(tasks)
        with self._noting:
            for number, (summary, _) in enumerate(replies):
                if summary.digest != self._summaries[number].digest:
                    raise ShardError(
                        f"{self._names[number]} was rebuilt, and its source no longer gives the "
                        "same rows; make a new ShardedIndex"
                    )
                self._summaries[number] = summary
                if summary.certificate not in self._certificates[number]:
                    self._certificates[number].append(summary.certificate)
        return [answer for _, answer in replies]

    def _gather(self, futures: Sequence[Any]) -> list[Any]:
        return _cluster.gather(self._client, futures, self._worker_timeout)
