"""Some rows of the shards, with their ids, on their way to another worker."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ... import _core
from ..._engine.partitions import aligned
from ..._engine.snapshot import Segments
from ..._inputs.space import Space
from ..._types import Ints
from . import tasks
from .shard_set import ShardSet
from .tasks import Shard


def guard(shards: ShardSet, number: int) -> Callable[[Shard], None]:
    """Raises, on a worker, unless that shard still holds the rows that it should."""
    return partial(_check, shards.summaries[number].digest, shards.names[number])


def _check(digest: bytes, name: str, shard: Shard) -> None:
    tasks.check_same(shard.summary, digest, name)


def of(shards: ShardSet, ids: Sequence[Ints]) -> list[Any]:
    """The futures of parcels with these ids of each shard."""
    numbers = [number for number, own in enumerate(ids) if len(own)]
    orders = [partial(_packed, guard(shards, number), ids[number]) for number in numbers]
    return shards.map("rows", tasks.run, orders, [shards.futures[number] for number in numbers])


def _packed(check: Callable[[Shard], None], ids: Ints, shard: Shard) -> bytes:
    check(shard)
    parts, ids = [], aligned(ids)
    for segment in shard.index._now.segments:
        rows = segment.find(ids)
        parts.append(_core.Segment(segment.rows.take(rows[rows >= 0]), ids[rows >= 0], None))
    return _core.to_bytes(b"", parts, shard.index._context)


def opened(parcels: Sequence[bytes], context: _core.CallContext) -> Segments:
    return tuple(part for saved in parcels for part in _core.from_bytes(saved, context).segments)


def fresh(space: Space) -> Space:
    """A copy to use, since a space that has cached its core can no longer be pickled."""
    return replace(space)
