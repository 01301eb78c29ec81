"""One shard, and the tasks that run beside it on a worker."""

import hashlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _core
from .._base import load
from .._inputs.space import Space
from .._types import Floats, Ints
from ..index import Index
from ..results import Certificate, Plan

_ROWS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Summary:
    """What the client knows of a shard. It tells nothing of the secret."""

    space: Space
    radius: float | None
    rows: int
    #: The lowest and the highest id, or nothing without rows.
    id_range: tuple[int, ...]
    #: Of the metric, the ids and the rows. Equal digests mean equal answers.
    digest: bytes
    certificate: Certificate
    plan: Plan


class Shard:
    """An `Index` that never changes."""

    def __init__(self, index: Index, threads: int) -> None:
        # This also drops the seed, or a rebuilt shard would repeat its draws.
        index._prepare(replace(index._settings, threads=threads, progress=False), None)
        self.index = index
        ids = index.ids()
        self.summary = Summary(
            space=replace(index._now.space),  # Without its cached core, which cannot be pickled.
            radius=index.radius,
            rows=len(ids),
            id_range=(int(ids[0]), int(ids[-1])) if len(ids) else (),
            digest=_digest(index),
            certificate=index.certificate,
            plan=index.plan,
        )

    def __sizeof__(self) -> int:
        """By this Dask sees that the queries are cheaper to move than the shard."""
        segments = self.index._now.segments
        return sum(part.rows.bytes + 8 * len(part) + part.built_bytes for part in segments)


def row_count(rows: Any) -> int:
    """SciPy refuses `len` on a sparse array."""
    return len(rows) if isinstance(rows, list) else int(rows.shape[0])


def _digest(index: Index) -> bytes:
    digest = hashlib.sha256(repr((index.metric, index.p, index.dim)).encode())
    for segment in index._now.segments:
        for piece in _contents(segment):
            digest.update(piece)
    return digest.digest()


def _contents(segment: _core.Segment) -> Iterator[bytes]:
    live = segment.live_rows()
    for start in range(0, len(live), _ROWS_AT_ONCE):
        numbers = live[start : start + _ROWS_AT_ONCE]
        yield segment.ids(numbers).tobytes()
        rows = segment.rows.take(numbers).export()
        if isinstance(rows, list):
            # The order within a set differs between processes.
            yield from (repr(sorted(map(repr, row))).encode() for row in rows)
        elif isinstance(rows, tuple):
            yield from (array.tobytes() for array in rows)
        else:
            yield rows.tobytes()


def build(rows: Any, ids: Any, labels: Any, *, first_row: int, options: dict[str, Any]) -> Shard:
    """`ids` is `None` where rows are known by their number in the whole data."""
    if ids is None:
        ids = np.arange(first_row, first_row + row_count(rows))
    try:
        return Shard(Index(rows, ids=ids, labels=labels, **options), options["threads"])
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"in the shard whose row 0 is row {first_row} of the data: {error}") from None


def open_file(path: str, mmap: bool, threads: int) -> Shard:
    index = load(path, mmap)
    if type(index) is not Index:
        raise ValueError(f"{path} holds a {type(index).__name__}; a shard must be an Index")
    return Shard(index, threads)


def summary(shard: Shard) -> Summary:
    return shard.summary


def answer(question: Callable[[Index], Any], shard: Shard) -> tuple[Summary, Any]:
    """The summary goes with every answer, since Dask may have rebuilt the shard unseen."""
    return shard.summary, question(shard.index)


def count_and_sample(
    index: Index, queries: Any, size: int, radius: Floats, allow: Ints | None
) -> tuple[Ints, Ints, Floats]:
    """In one task, so that one secret gives both and they risk one miss, not two."""
    counts = index.count(queries, radius, allow=allow)
    ids, distances = (
        np.full((len(counts), size), -1, np.int64),
        np.full((len(counts), size), np.inf),
    )
    # Most balls of most shards are empty, and need not be searched twice.
    some = np.flatnonzero(counts)
    if len(some):
        rows = [queries[at] for at in some] if isinstance(queries, list) else queries[some]
        ids[some], distances[some] = index.sample(rows, size, radius=radius[some], allow=allow)
    return counts, ids, distances


def held_labels(index: Index, ids: Ints) -> dict[int, str | None]:
    held = [id for id in ids.tolist() if id in index]
    return dict(zip(held, index.labels(held), strict=True))


def save(index: Index, path: str) -> None:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    index.save(path)


def ids_by_remainder(shard: Shard, parts: int) -> list[Ints]:
    ids = shard.index.ids()
    remainders = ids % parts
    return [ids[remainders == part] for part in range(parts)]


def shared_id(*ids_of_shards: Ints) -> tuple[int, list[int]] | None:
    """An id that several shards hold, and their numbers."""
    ids = np.sort(np.concatenate(ids_of_shards))
    for id in ids[1:][ids[1:] == ids[:-1]][:1]:
        return int(id), [number for number, held in enumerate(ids_of_shards) if id in held]
    return None
