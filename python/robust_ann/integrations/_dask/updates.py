"""Adding rows to shards and removing them.

An update is a task that makes a new shard from an old one, which it leaves as it is. So Dask can
redo every update of a lost shard, in order. The index moves on to the new shards only once all of
them exist, so an update that fails on any shard has changed none.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._engine.directory import Assignment, unknown_id
from ..._inputs import arguments
from ..._types import Ints
from . import cluster, pairing, tasks
from .shard_set import ShardSet

#: A batch is cut for several shards only if each gets about this many rows.
_LEAST_RUN = 1024


def inserted(
    shards: ShardSet, assign: Callable[..., Assignment], data: Any, ids: Any, labels: Any
) -> tuple[ShardSet, Ints]:
    """Lazy rows are computed on the workers. Only their ids and labels come to the client."""
    client = shards.client
    data, ids, labels = pairing.together(client, data, ids, labels)
    rows = cluster.rows_of(client, shards.space, data)
    count = tasks.row_count(rows)
    arguments.check_paired(data, count, ids, labels)
    ids, labels = (
        shards.gather([client.compute(column)])[0] if cluster.is_lazy(column) else column
        for column in (ids, labels)
    )
    next_id = max(summary.next_id for summary in shards.summaries)
    keys = assign(shards, next_id, count, ids, labels)
    ordered = np.sort(keys.ids)
    for id in ordered[1:][ordered[1:] == ordered[:-1]][:1]:
        raise ValueError(f"id {id} is given twice")

    gone = _by_shard(shards, keys.replaced)
    sizes = [summary.rows - len(own) for summary, own in zip(shards.summaries, gone, strict=True)]
    ends = np.cumsum([0, *shares(np.array(sizes), count)]).tolist()
    changes = {}
    for number, own in enumerate(gone):
        run = slice(ends[number], ends[number + 1])
        if run.start < run.stop:
            texts = None if keys.labels is None else keys.labels[run]
            batch = {"rows": rows[run], "ids": keys.ids[run], "labels": texts}
            changes[number] = _task(shards, number, own, first_row=run.start, **batch)
        elif len(own):
            changes[number] = _task(shards, number, own)
    return _applied(shards, changes), keys.ids


def removed(shards: ShardSet, ids: Ints) -> ShardSet:
    gone = enumerate(_by_shard(shards, ids))
    return _applied(shards, {at: _task(shards, at, own) for at, own in gone if len(own)})


def shares(sizes: Ints, count: int) -> Ints:
    """How many of `count` new rows each shard takes, so that the smallest ones grow first."""
    smallest = np.argsort(sizes, kind="stable")[: max(count // _LEAST_RUN, 1)]
    # Raising the first k of them to one level uses all the rows. The right k has the lowest level.
    levels = (np.cumsum(sizes[smallest]) + count) / np.arange(1, len(smallest) + 1)
    chosen = smallest[: levels.argmin() + 1]
    level, spare = divmod(int(sizes[chosen].sum()) + count, len(chosen))
    taken = np.zeros(len(sizes), np.int64)
    taken[chosen] = level - sizes[chosen]
    taken[chosen[:spare]] += 1
    return taken


def _by_shard(shards: ShardSet, ids: Ints) -> list[Ints]:
    if not len(ids):
        return [ids] * len(shards.names)
    held = shards.holds_by_shard(ids)
    for id in ids[~np.any(held, axis=0)][:1]:
        raise unknown_id(id)
    return [ids[own] for own in held]


def _task(shards: ShardSet, number: int, gone: Ints, **batch: Any) -> Any:
    if not shards.futures:
        raise ValueError("the index is closed")
    digest, name = shards.summaries[number].digest, shards.names[number]
    task = partial(tasks.updated, digest=digest, name=name, gone=gone)
    return cluster.delayed(task, "update-shard", shards.futures[number], **batch)


def _applied(shards: ShardSet, changes: dict[int, Any]) -> ShardSet:
    if not changes:
        return shards
    with cluster.reporting_losses():
        futures = shards.client.compute(list(changes.values()))
    later = shards.with_shards(dict(zip(changes, futures, strict=True)))
    # A shard that was empty takes rows of any dimension.
    dims = {summary.space.dim for summary in later.summaries} - {None}
    for dim in dims - {shards.space.dim or later.space.dim}:
        raise ValueError(f"each row has {dim} dimensions or bits, but the index's rows do not")
    return later
