"""One shard, and the tasks that run beside it on a worker."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from ... import _core
from ..._base import load
from ..._engine import directory
from ..._engine.directory import Labels, SegmentDirectory
from ..._engine.request import ANY_DISTANCE
from ..._engine.searches import Promise, Searches
from ..._inputs import sparse
from ..._inputs.space import Space
from ..._types import Bools, Floats, Ints
from ...errors import ShardError
from ...index import Index
from ...results import Certificate, Hits, Plan
from .queries import Queries

_ROWS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Summary:
    """What the client knows of a shard. It tells nothing of the secret."""

    space: Space
    radius: float | None
    rows: int
    next_id: int
    #: Of the metric, the ids, the labels and the rows, and of every update since.
    #: Equal digests mean equal answers.
    digest: bytes
    certificate: Certificate
    plan: Plan


class Shard:
    """An `Index` that never changes."""

    def __init__(self, index: Index, threads: int, digest: bytes) -> None:
        # This also drops the seed, or a rebuilt shard would repeat its draws.
        index._prepare(replace(index._settings, threads=threads, progress=False), None)
        self.index = index
        #: Whether all its rows are those of a mapped file.
        self.is_its_file = False
        self.summary = Summary(
            space=replace(index._now.space),  # Without its cached core, which cannot be pickled.
            radius=index.radius,
            rows=len(index),
            next_id=index._now.next_id,
            digest=digest,
            certificate=index.certificate,
            plan=index.plan,
        )

    def __reduce_ex__(self, protocol: Any) -> Any:
        """To spill or move a mapped shard is to map it again, not to copy it into memory."""
        file = self.index._mapped
        if self.is_its_file and file is not None and file.is_at_its_path:
            return open_file, (file.path, True, self.index._threads)
        return super().__reduce_ex__(protocol)

    def __sizeof__(self) -> int:
        """By this Dask sees that the queries are cheaper to move than the shard."""
        segments = self.index._snapshot.segments
        return sum(part.rows.bytes + 8 * len(part) + part.built_bytes for part in segments)


def check_same(summary: Summary, digest: bytes, name: str) -> None:
    if summary.digest != digest:
        raise ShardError(
            f"{name} was rebuilt, and its source no longer gives the same rows; make a new "
            "ShardedIndex"
        )


def plain(space: Space, rows: _core.Rows, context: _core.CallContext) -> Any:
    """An array, list or CSR array with one row in each place."""
    if not len(rows):
        return []
    return sparse.exported(rows) if space.is_sparse else space.export(rows, context)


def row_count(rows: Any) -> int:
    """SciPy refuses `len` on a sparse array."""
    return len(rows) if isinstance(rows, list) else int(rows.shape[0])


def _first_version(index: Index, threads: int) -> Shard:
    start = repr((index.metric, index.p, index.dim)).encode()
    return Shard(index, threads, _digest(start, index._now.segments))


def _digest(start: bytes, segments: Iterable[_core.Segment]) -> bytes:
    digest = hashlib.sha256(start)
    for segment in segments:
        for piece in _contents(segment):
            digest.update(piece)
    return digest.digest()


def _contents(segment: _core.Segment) -> Iterator[bytes]:
    live = segment.live_rows()
    for start in range(0, len(live), _ROWS_AT_ONCE):
        numbers = live[start : start + _ROWS_AT_ONCE]
        yield segment.ids(numbers).tobytes()
        yield json.dumps(segment.labels(numbers)).encode()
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
    with _counting_from(first_row):
        return _first_version(Index(rows, ids=ids, labels=labels, **options), options["threads"])


def updated(
    shard: Shard,
    *,
    digest: bytes,
    name: str,
    gone: Ints,
    first_row: int = 0,
    rows: Any = None,
    ids: Any = None,
    labels: Any = None,
) -> Shard:
    """A shard without the ids `gone` and with the rows. It shares the segments that stay."""
    check_same(shard.summary, digest, name)
    index = Index.__new__(Index)
    vars(index).update(vars(shard.index))
    index._prepare(index._settings, None)
    index.remove(gone)
    added = []
    if rows is not None:
        with _counting_from(first_row):
            index.add(rows, ids, labels)
        added.append(_core.Segment(index._now.space.read(rows, index._context)[0], ids, labels))
    start = digest + hashlib.sha256(gone.tobytes()).digest()
    return Shard(index, index._threads, _digest(start, added))


@contextmanager
def _counting_from(first_row: int) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"in the shard whose row 0 is row {first_row} of the data: {error}") from None


def open_file(path: str, mmap: bool, threads: int) -> Shard:
    index = load(path, mmap)
    if type(index) is not Index:
        raise ValueError(f"{path} holds a {type(index).__name__}; a shard must be an Index")
    shard = _first_version(index, threads)
    shard.is_its_file = mmap
    return shard


def run(task: Callable[[Shard], Any], shard: Shard) -> Any:
    """For a task that differs from shard to shard."""
    return task(shard)


def summary(shard: Shard) -> Summary:
    return shard.summary


def answer(question: Callable[[Index], Any], shard: Shard) -> tuple[Summary, Any]:
    """The summary goes with every answer, since Dask may have rebuilt the shard unseen."""
    return shard.summary, question(shard.index)


def search(index: Index, queries: Queries) -> Hits:
    return index.search(queries.rows, queries.radii, **queries.limits)


def count(index: Index, queries: Queries) -> Ints:
    return index.count(queries.rows, queries.radii, **queries.limits)


def nearest(index: Index, queries: Queries, k: int, c: float) -> tuple[Ints, Floats]:
    return index.nearest(queries.rows, k, c=c, **queries.limits)


def _searches(index: Index, queries: Queries, k: int, promise: Promise) -> Searches:
    now = index._ready_for_nearest(with_fast_paths=True)
    request = index._request(now, queries.rows, ANY_DISTANCE, queries.excluded)
    (request,) = index._split(now, request, queries.allow, k).parts
    # Its time steers the other shards' effort too, so it must not show the secret.
    request = request.on([segment.without_tables() for segment in request.segments])
    return Searches(request, request.some, k, promise, index._paces, index._context)


def has_fast_path(index: Index, queries: Queries, k: int) -> bool:
    """It is built now, if need be."""
    return _searches(index, queries, k, (None, None)).most_effort > 0


def timed(
    index: Index, queries: Queries, k: int, effort: float | None, promise: Promise
) -> tuple[float, tuple[Ints, Floats]]:
    """The seconds taken, and the answers: fast and unaudited, or without an `effort` exact."""
    searches, which = _searches(index, queries, k, promise), slice(0, queries.count)
    start = perf_counter()
    if effort is not None and searches.most_effort:
        answers = searches.fast(which, effort)
    else:
        answers = searches.exact(which)
    return perf_counter() - start, answers


def count_and_sample(index: Index, queries: Queries, size: int) -> tuple[Ints, Ints, Floats]:
    """In one task, so that one secret gives both and they risk one miss, not two."""
    counts, shape = count(index, queries), (queries.count, size)
    ids, distances = np.full(shape, -1, np.int64), np.full(shape, np.inf)
    # Most balls of most shards are empty, and need not be searched twice.
    if len(at := np.flatnonzero(counts).astype(np.int64)):
        some = queries.some(at)
        ids[at], distances[at] = index.sample(some.rows, size, radius=some.radii, **some.limits)
    return counts, ids, distances


def held_labels(index: Index, ids: Ints) -> dict[int, str | None]:
    held = ids[holds(index, ids)]
    return dict(zip(held.tolist(), index.labels(held), strict=True))


def holds(index: Index, ids: Ints) -> Bools:
    return SegmentDirectory(index._now.segments).holds(ids)


def holders(index: Index, labels: Labels) -> tuple[Ints, Ints]:
    return SegmentDirectory(index._now.segments).holders(labels)


def stored_ids(index: Index) -> Ints:
    return directory.stored_ids(index._now.segments)


def id_range(index: Index) -> tuple[int, ...]:
    """The lowest and the highest id, or nothing without rows."""
    ids = stored_ids(index)
    return (int(ids.min()), int(ids.max())) if len(ids) else ()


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
