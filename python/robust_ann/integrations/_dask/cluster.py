"""Starting shards on a Dask cluster, and waiting for its tasks."""

import asyncio
import concurrent.futures
import operator
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ... import _core
from ..._engine.keys import Keys
from ..._extras import require
from ..._inputs import arguments, frames
from ..._inputs.space import Space
from ..._metrics import Metric
from ...errors import ShardError
from ...index import Index
from . import tasks

_PURPOSE = "robust_ann.integrations.dask"
dask: Any = require("dask", _PURPOSE)
distributed: Any = require("distributed", _PURPOSE)

#: About so many ids meet on one worker when shards are checked against each other.
_IDS_AT_ONCE = 20_000_000
_MEMORY_HINT = (
    "Dask counts even mapped shards against a worker's memory_limit: use smaller shards or more "
    "workers, or for mapped shards start the workers with memory_limit=0"
)


@contextmanager
def reporting_losses() -> Iterator[None]:
    cancelled = (concurrent.futures.CancelledError, asyncio.CancelledError)
    try:
        yield
    except distributed.KilledWorker as error:
        cause = f"a shard is lost, and Dask could not rebuild it: {error}"
        raise ShardError(f"{cause} A worker may have run out of memory. {_MEMORY_HINT}") from error
    except cancelled as error:
        raise ShardError(f"a shard is lost, and Dask could not rebuild it: {error}") from error


def _obstacle(client: Any, futures: Sequence[Any]) -> str | None:
    """Why these tasks cannot run now, if they cannot."""
    workers = client.sync(client.scheduler.identity)["workers"]
    if not workers:
        return "the cluster has had no worker for {:g} seconds"
    paused = [address for address, worker in workers.items() if worker.get("status") == "paused"]
    if not paused:
        return None
    held = {key for keys in client.processing(paused).values() for key in keys}
    if len(paused) < len(workers) and held.isdisjoint(future.key for future in futures):
        return None
    return "a worker has been paused for {:g} seconds, for lack of memory. " + _MEMORY_HINT


def gather(client: Any, futures: Sequence[Any], worker_timeout: float) -> list[Any]:
    """Every result or an error. Dask alone would wait for ever on workers that cannot work."""
    results = asyncio.run_coroutine_threadsafe(
        client.gather(list(futures), asynchronous=True), client.loop.asyncio_loop
    )
    try:
        staffed = time.monotonic()
        while not concurrent.futures.wait([results], timeout=0.5).done:
            if (obstacle := _obstacle(client, futures)) is None:
                staffed = time.monotonic()
            elif time.monotonic() - staffed >= worker_timeout:
                raise ShardError(obstacle.format(worker_timeout))
        with reporting_losses():
            return list(results.result())
    finally:
        results.cancel()


def shard_files(data: Any) -> list[str] | None:
    """The paths, if `data` names files or their folder.

    No hex code has a dot or a slash, or names a file."""
    if isinstance(data, str | os.PathLike) and os.path.isdir(data):
        names = sorted(name for name in os.listdir(data) if name.endswith(".rann"))
        if not names:
            raise ValueError(f"the folder {os.fsdecode(data)} holds no saved index (*.rann)")
        data = [os.path.join(data, name) for name in names]
    items = [data] if isinstance(data, str | os.PathLike) else data
    if not isinstance(items, list | tuple) or not items:
        return None
    first = items[0]
    is_name = isinstance(first, str) and (set(first) & set("./\\") or os.path.exists(first))
    if not (is_name or isinstance(first, os.PathLike)):
        return None
    # A worker's current folder need not be the client's.
    return [os.path.abspath(os.fsdecode(item)) for item in items]


def file_names(folder: str, count: int) -> list[str]:
    return [os.path.join(folder, f"shard-{at:05}-of-{count:05}.rann") for at in range(count)]


def check_complete(paths: Sequence[str]) -> None:
    """A folder listed after an interrupted `save` would otherwise give partial answers."""
    names = {os.path.basename(path) for path in paths}
    matches = (re.fullmatch(r"shard-\d{5}-of-(\d{5})\.rann", name) for name in names)
    for count in {int(match[1]) for match in matches if match}:
        for name in sorted(set(file_names("", count)) - names):
            raise ValueError(
                f"{name} is not among the files; to open only these, give shards={len(paths)}"
            )


def build_shards(client: Any, data: Any, shards: int, options: dict[str, Any]) -> list[Any]:
    """Futures of the shards. Each task holds or names its rows, so that Dask can run it again."""
    options = dict(options)
    ids, labels, seed = (options.pop(name, None) for name in ("ids", "labels", "seed"))
    empty = Index(None, seed=seed, **options)  # Checks the options here, not on the workers.
    options["delta"] = empty._settings.delta / shards
    seeds = Keys(None if seed is None else int(seed), "shards")

    given, data = data, rows_of(client, empty._now.space, data)
    rows = tasks.row_count(data)
    arguments.check_paired(given, rows, ids, labels)
    ids = _column(client, "ids", ids, rows)
    labels = _column(client, "labels", labels, rows)

    builds = []
    for start, end in pairwise(rows * shard // shards for shard in range(shards + 1)):
        # Without a seed, the secret is drawn on the worker and is no part of the task.
        own_seed = int.from_bytes(seeds.fresh(), "big") if seeds.seeded else None
        task = partial(tasks.build, first_row=start, options={**options, "seed": own_seed})
        columns = {"rows": data, "ids": ids, "labels": labels}
        run = {name: None if whole is None else whole[start:end] for name, whole in columns.items()}
        builds.append(delayed(task, "build-shard", **run))
    return list(client.compute(builds))


def delayed(task: Callable[..., Any], title: str, *futures: Any, **values: Any) -> Any:
    """`task` as a Dask task, whose lazy `values` are computed on the workers."""
    lazy = {name: value for name, value in values.items() if is_lazy(value)}
    # Inside a partial, Dask does not search the rows for keys.
    task = partial(task, **{name: values[name] for name in values.keys() - lazy.keys()})
    return dask.delayed(task, name=title, pure=False)(*futures, **lazy)


def rows_of(client: Any, space: Space, data: Any) -> Any:
    """`data` in a form that can be cut into runs of rows. It stays lazy if it is."""
    return _lazy_rows(client, data, space.metric) if is_lazy(data) else plain_rows(space, data)


def plain_rows(space: Space, data: Any) -> Any:
    """`data`, checked, as an array, list or CSR array with one row in each place."""
    context = _core.CallContext(1)
    rows, space = space.read(data, context)
    return tasks.plain(space, rows, context)


def is_lazy(data: Any) -> bool:
    return bool(dask.is_dask_collection(data))


def _sized(client: Any, array: Any) -> Any:
    if hasattr(array, "to_dask_array"):
        array = array.to_dask_array()
    if not hasattr(array, "compute_chunk_sizes"):
        raise TypeError(f"a Dask {type(array).__name__} is no array, DataFrame or Series")
    if not np.isnan(array.shape).any():
        return array
    with dask.config.set(scheduler=client):
        return array.copy().compute_chunk_sizes()


def _lazy_rows(client: Any, array: Any, metric: Metric) -> Any:
    if hasattr(array, "to_dask_array") and array.ndim == 2 and len(array.columns) == 1:
        dtype = array.dtypes.iloc[0]
        are_hashes = metric.takes_codes and dtype.kind in "iu" and dtype.itemsize == 8
        if are_hashes or dtype.kind not in "biuf":  # Each cell is a row.
            array = frames.column(array)
    array = _sized(client, array)
    kind, flat = array.dtype.kind, array.ndim == 1
    if flat and metric.takes_codes and kind in "iu" and array.dtype.itemsize == 8:
        return array.astype(np.uint64)  # A slice of signed hashes could look like bits.
    if array.ndim != 2 and not (flat and kind in "OSUT"):
        raise ValueError(
            f"a Dask array must have two axes, (rows, dimensions), or be flat and hold 64-bit "
            f"hashes, hex strings or sets; this one is {array.dtype} of shape {array.shape}"
        )
    return array


def _column(client: Any, name: str, values: Any, rows: int) -> Any:
    if values is None:
        return None
    if is_lazy(values):
        values = _sized(client, frames.column(values))
    else:
        values = (
            arguments.row_ids(values, rows) if name == "ids" else arguments.labels(values, rows)
        )
    if len(values) != rows:
        raise ValueError(f"there are {len(values)} {name} for {rows} rows")
    return values


def clash_tasks(
    client: Any, shards: Sequence[Any], ranges: Sequence[tuple[int, ...]], rows: int
) -> list[Any]:
    """Futures of `shared_id` that together cover all ids. The ids stay on the workers."""
    ranges = sorted(filter(None, ranges))
    if all(earlier[1] < later[0] for earlier, later in pairwise(ranges)):
        return []
    parts = rows // _IDS_AT_ONCE + 1
    split = client.map(tasks.ids_by_remainder, shards, parts=parts, pure=False)
    return [
        client.submit(tasks.shared_id, *client.map(operator.itemgetter(part), split, pure=False))
        for part in range(parts)
    ]
