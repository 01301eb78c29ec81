"""The self-join of a sharded index.

Each shard joins with itself. Then, in round d, shard i is asked about the rows of shard i + d,
which go from worker to worker without their tables. After half as many rounds as there are shards,
every two have met once. A round keeps all shards busy, and holds one more copy of the rows.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ... import _core
from ..._engine.request import Request
from ..._inputs.space import Space
from ..._types import Floats, Ints
from ...index import Index
from . import tasks
from .shard_set import ShardSet
from .tasks import Shard, Summary

#: A visit asks so many rows at a time, and fewer where that would give more hits than this.
_STEPS = (16, 16_384)
_HITS_AT_ONCE = 1 << 21

Pairs = tuple[Ints, Ints, Floats]
#: Two rows of ids, where each column links two ids.
Links = Ints
_NO_LINKS: Links = np.empty((2, 0), np.int64)


class Visitors(NamedTuple):
    """One shard's rows and ids, on their way to another."""

    space: Space
    saved: bytes


def pairs(shards: ShardSet, radius: float) -> Pairs:
    parts = shards.ask(Index.pairs, radius=radius)
    for found in _rounds(shards, partial(_cross_pairs, radius=radius), distinct=False):
        parts += found
    left, right, distances = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((right, distances, left))
    return left[order], right[order], distances[order]


def groups(shards: ShardSet, radius: float) -> list[Ints]:
    """Each task returns at most one link for each row, however many pairs it finds."""
    links = _stars(shards.ask(_own_links, radius=radius))
    # Where equal rows are linked already, one of them can visit for all.
    distinct = not shards.space.metric.is_product
    for found in _rounds(shards, partial(_cross_links, radius=radius), distinct=distinct):
        links = _stars([links, *found])
    lowest, ids = np.ascontiguousarray(links[:, np.lexsort(links[::-1])])
    return np.split(ids, np.flatnonzero(np.diff(lowest)) + 1) if len(ids) else []


def _rounds(
    shards: ShardSet, visit: Callable[[Index, Visitors], Any], *, distinct: bool
) -> Iterator[list[Any]]:
    numbers = [number for number, summary in enumerate(shards.summaries) if summary.rows]
    for step in range(1, len(numbers) // 2 + 1):
        # Half-way round, the second half would repeat the meetings of the first.
        hosts = numbers[:step] if 2 * step == len(numbers) else numbers
        guests = [numbers[(at + step) % len(numbers)] for at in range(len(hosts))]
        leaving = [partial(_leave, shards.summaries[at].digest, shards.names[at]) for at in guests]
        departures = [shards.futures[guest] for guest in guests]
        visitors = shards.map("rows", partial(_visitors, distinct=distinct), leaving, departures)
        arrivals = [shards.futures[host] for host in hosts]
        visits = shards.map("visit", partial(_host, visit), arrivals, visitors)
        yield shards.checked(hosts, shards.gather(visits))


def _leave(digest: bytes, name: str, shard: Shard) -> None:
    tasks.check_same(shard.summary, digest, name)


def _visitors(check: Callable[[Shard], None], shard: Shard, *, distinct: bool) -> Visitors:
    check(shard)
    context = shard.index._context
    rows = _core.Segment.merge(shard.index._now.segments, context)
    rows = _core.distinct(rows, context) if distinct else rows
    return Visitors(shard.summary.space, _core.to_bytes(b"", [rows], context))


def _host(
    visit: Callable[[Index, Visitors], Any], shard: Shard, visitors: Visitors
) -> tuple[Summary, Any]:
    return shard.summary, visit(shard.index, visitors)


def _hits(index: Index, visitors: Visitors, radius: float) -> Iterator[Pairs]:
    """The visitor's id, the host's id and their distance, in pieces of bounded size."""
    now, context = index._now, index._context
    (segment,) = _core.from_bytes(visitors.saved, context).segments
    live, step = segment.live_rows(), _STEPS[0]
    while len(live):
        numbers, live = live[:step], live[step:]
        queries = segment.rows.take(numbers)
        if visitors.space.is_sparse != now.space.is_sparse:
            queries = now.space.read(tasks.plain(visitors.space, queries, context), context)[0]
        request = Request.of(now.space, now.segments, queries, radius)
        offsets, ids, distances = _core.search(request, context)
        yield np.repeat(segment.ids(numbers), np.diff(offsets)), ids, distances
        step = max(1, min(2 * step, _STEPS[1], _HITS_AT_ONCE * step // max(len(ids), 1)))


def _cross_pairs(index: Index, visitors: Visitors, radius: float) -> Pairs:
    columns = zip(*_hits(index, visitors, radius), strict=True)
    guests, hosts, distances = (np.concatenate(column) for column in columns)
    return np.minimum(guests, hosts), np.maximum(guests, hosts), distances


def _own_links(index: Index, radius: float) -> Links:
    now = index._now
    return _core.groups(now.space.core, now.segments, radius, index._context).reshape(-1, 2).T


def _cross_links(index: Index, visitors: Visitors, radius: float) -> Links:
    parts = [_NO_LINKS]
    for guests, hosts, _ in _hits(index, visitors, radius):
        parts.append(np.stack([guests, hosts]))
        if sum(part.shape[1] for part in parts[1:]) > parts[0].shape[1] + _HITS_AT_ONCE:
            parts = [_stars(parts)]
    return _stars(parts)


def _stars(parts: Sequence[Links]) -> Links:
    """Links that connect the same ids: from the lowest id of each component to all of its ids."""
    ids, ends = np.unique(np.hstack(parts).ravel(), return_inverse=True)
    if not len(ids):
        return _NO_LINKS
    starts, ends = ends.reshape(2, -1)
    graph = scipy.sparse.coo_matrix((np.ones(len(ends), bool), (starts, ends)), (len(ids),) * 2)
    components = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    firsts = np.unique(components, return_index=True)[1]
    return np.stack([ids[firsts[components]], ids])
