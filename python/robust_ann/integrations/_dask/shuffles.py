"""The self-join of sharded sets, whose cost does not grow with the number of shards.

It takes the steps of `_engine/partitions.py`. Dask's shuffle brings the postings together by key.
The client gathers the candidates, and has each measured once, by tasks that are sent only the rows
which they need.
"""

import math
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from ... import _core
from ..._engine import partitions
from ..._engine.directory import stored_ids
from ..._engine.partitions import POSTING_WORDS, Pairs, Words
from ..._inputs.space import Space
from ..._types import Ints
from ...index import Index
from . import parcels, tasks
from .cluster import dask, reporting_losses
from .shard_set import ShardSet
from .tasks import Shard

#: Of postings in one partition, and of rows in one task that measures.
_TASK_BYTES = 128 << 20
_COLUMNS = [f"word{number}" for number in range(POSTING_WORDS)]


def suits(shards: ShardSet, radius: float) -> bool:
    has_frames = find_spec("pandas") and find_spec("pyarrow")
    holders = sum(summary.rows > 0 for summary in shards.summaries)
    return bool(has_frames) and holders > 1 and partitions.can_partition(shards.space, radius)


def pairs_and_crowd(shards: ShardSet, radius: float) -> tuple[Pairs, list[Ints]]:
    """All pairs but those of two crowded rows, and the ids of each shard's crowded rows."""
    space, threads = shards.space, max(sum(shards.client.nthreads().values()), 1)
    surveys = shards.ask(_survey, radius=radius, rows=len(shards))
    own_ids, weights, samples = zip(*surveys, strict=True)
    ids, firsts = np.concatenate(own_ids), np.cumsum([0, *map(len, own_ids)])
    if len(ids) > _core.MAX_ROWS:
        raise ValueError(f"a join takes at most {_core.MAX_ROWS:,} rows")
    context = _core.CallContext(1)
    sample = [part.rows for saved in samples for part in parcels.opened([saved], context)]
    frequencies = _core.item_frequencies(_core.join_sets(sample), context)
    count = max(threads, math.ceil(sum(weights) / _TASK_BYTES))

    found = shards.gather(_paired_up(shards, radius, frequencies, firsts, count))
    crowded = np.zeros(len(ids), bool)
    crowded[np.concatenate([crowd for _, crowd in found])] = True
    left, right = partitions.uncrowded(np.concatenate([pairs for pairs, _ in found]), crowded)

    # No set has more items than postings, over the share of them that is listed.
    row_bytes = sum(weights) / len(ids) / max(radius, 0.05)
    count = max(threads, math.ceil(min(2 * len(left), len(ids)) * row_bytes / _TASK_BYTES))
    measuring = []
    for lefts, rights in zip(*(np.array_split(x, count) for x in (left, right)), strict=True):
        if len(lefts):
            needed = np.unique(np.concatenate([lefts, rights]))
            rows = parcels.of(shards, np.split(ids[needed], np.searchsorted(needed, firsts[1:-1])))
            task = partial(_measured, space, ids[lefts], ids[rights], radius)
            measuring += shards.map("measure", task, [rows])
    crowds = np.split(crowded, firsts[1:-1])
    pairs = partitions.joined(shards.gather(measuring))
    return pairs, [own[crowd] for own, crowd in zip(own_ids, crowds, strict=True)]


def _survey(index: Index, radius: float, rows: int) -> tuple[Ints, float, bytes]:
    """A shard's ids, the bytes of its postings, and its part of a sample of all `rows`."""
    space, segments = index._now.space, index._now.segments
    sizes = [_core.row_sizes(segment.rows) for segment in segments]
    weight = sum(float(partitions.posting_bytes(space, x, radius).sum()) for x in sizes)
    row_bytes = max(sum(segment.rows.bytes for segment in segments) / max(len(index), 1), 1)
    sample = partitions.sample(segments, partitions.SAMPLE_BYTES / row_bytes / rows)
    parts = [_core.Segment(part, np.arange(len(part), dtype=np.int64), None) for part in sample]
    return stored_ids(segments), weight, _core.to_bytes(b"", parts, index._context)


def _paired_up(
    shards: ShardSet, radius: float, frequencies: Any, firsts: Ints, count: int
) -> list[Any]:
    import dask.dataframe as frames

    making = [
        partial(_postings, parcels.guard(shards, number), radius, frequencies, int(first), count)
        for number, first in enumerate(firsts[:-1])
    ]
    postings = shards.map("postings", tasks.run, making, shards.futures)
    meta = _frame(np.empty(0, np.uint64), np.zeros(1, np.int64))
    with reporting_losses():
        frame = frames.from_delayed(postings, meta=meta, verify_meta=False)
        # Dask hashes the column, so it is given many more values than there are partitions.
        shuffled = frame.shuffle("part", npartitions=count, ignore_index=True)
        pair_up = dask.delayed(partial(_pair_up, shards.space, radius), pure=False)
        return list(shards.client.compute(list(map(pair_up, shuffled.to_delayed()))))


def _frame(postings: Words, starts: Ints) -> Any:
    import pandas

    frame = pandas.DataFrame(postings.reshape(-1, POSTING_WORDS), columns=_COLUMNS)
    frame["part"] = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
    return frame


def _postings(
    check: Any, radius: float, frequencies: Any, first: int, count: int, shard: Shard
) -> Any:
    check(shard)
    now, context, parts = shard.index._now, shard.index._context, min(64 * count, 1 << 20)
    # Any shard has rows to show the core, if only none.
    rows = now.space.read([], context)[0]
    if now.segments:
        is_whole = len(now.segments) == 1 and now.segments[0].live == len(now.segments[0])
        rows = (now.segments[0] if is_whole else _core.Segment.merge(now.segments, context)).rows
    numbers = np.arange(first, first + len(rows), dtype=np.int64)
    return _frame(
        *_core.postings(now.space.core, rows, numbers, radius, frequencies, parts, context)
    )


def _pair_up(space: Space, radius: float, frame: Any) -> tuple[Words, Any]:
    postings = partitions.aligned(frame[_COLUMNS].to_numpy(np.uint64)).ravel()
    return _core.pair_up(parcels.fresh(space).core, postings, radius, _core.CallContext(1))


def _measured(space: Space, left: Ints, right: Ints, radius: float, rows: list[bytes]) -> Pairs:
    context = _core.CallContext(1)
    merged = (_core.Segment.merge(parcels.opened(rows, context), context),)
    return partitions.verified(parcels.fresh(space), merged, left, right, radius, context)
