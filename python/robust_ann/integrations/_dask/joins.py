"""The self-join of a sharded index.

Sets are paired by a shuffle (`shuffles.py`), and other rows in a ring. There each shard joins with
itself. Then, in round d, shard i is asked about the rows of shard i + d, which go from worker to
worker without their tables. After half as many rounds as there are shards, every two have met once.
A round keeps all shards busy, and holds one more copy of the rows.

Either way the rows of crowds can be set aside, and go to one worker that indexes them anew.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ... import _core
from ..._engine import joins, partitions
from ..._engine.directory import SegmentDirectory
from ..._engine.joins import NO_LINKS, Join, Links, stars
from ..._engine.partitions import NO_PAIRS, Pairs, Parts
from ..._engine.request import Request
from ..._inputs.space import Space
from ..._types import Floats, Ints
from ...index import Index
from . import parcels, shuffles, tasks
from .shard_set import ShardSet
from .tasks import Shard, Summary

T = TypeVar("T")

#: So many rows burden no worker.
_FEW_CROWDED = 10_000
#: A visit asks so many rows at a time, and fewer where that would give more hits than this.
_STEPS = (16, 16_384)
_HITS_AT_ONCE = 1 << 21


class Visitors(NamedTuple):
    """One shard's rows and ids, on their way to another."""

    space: Space
    saved: bytes


def pairs(shards: ShardSet, radius: float) -> Pairs:
    if not (split := _shuffled(shards, radius)):
        return joins.in_order(_in_ring(shards, radius))
    known, crowd = split
    return joins.in_order([known, _in_crowd(shards, crowd, radius, NO_PAIRS, Join.pairs)])


def groups(shards: ShardSet, radius: float) -> list[Ints]:
    """In the ring, each task returns at most one link for each row, however many pairs it finds."""
    if split := _split(shards, radius):
        known, crowd = split
        links = _in_crowd(shards, crowd, radius, NO_PAIRS, Join.links)
        return joins.groups(stars([links, np.stack(known[:2])]))
    links = stars(shards.ask(_own_links, radius=radius))
    # Where equal rows are linked already, one of them can visit for all.
    distinct = not shards.space.metric.is_product
    for found in _rounds(shards, partial(_cross_links, radius=radius), distinct=distinct):
        links = stars([links, *found])
    return joins.groups(links)


def duplicates(shards: ShardSet, radius: float, order: Any) -> tuple[Ints, Ints, Floats]:
    ids, ranks = map(np.concatenate, zip(*shards.ask(_ids_and_ranks), strict=True))
    order = joins.order_of(order, ids, ranks)
    known, crowd = _split(shards, radius) or (partitions.joined(_in_ring(shards, radius)), [])
    greedy: Callable[[Join], Pairs] = partial(Join.duplicates, order=order)
    return _in_crowd(shards, crowd, radius, known, greedy)


def _ids_and_ranks(index: Index) -> tuple[Ints, Ints]:
    return joins.ids_and_ranks(index._now.space, index._now.segments)


def _shuffled(shards: ShardSet, radius: float) -> tuple[Pairs, list[Ints]] | None:
    """As `_split`, or `None` if the ring must do. Where even the rarest items are common, most rows
    are crowded without being near each other, and are better left spread over the workers."""
    if not shuffles.suits(shards, radius):
        return None
    known, crowd = shuffles.pairs_and_crowd(shards, radius)
    crowded = sum(map(len, crowd))
    is_heavy = crowded > max(len(shards) // 4, _FEW_CROWDED)
    if is_heavy and 2 * sum(map(len, shards.ask(_crowded, radius=radius))) < crowded:
        return None
    return known, crowd


def _split(shards: ShardSet, radius: float) -> tuple[Pairs, list[Ints]] | None:
    """All pairs but those of two crowded rows, and the ids of each shard's crowded rows. `None` if
    the ring has no crowd to avoid."""
    if split := _shuffled(shards, radius):
        return split
    if len({summary.space.is_sparse for summary in shards.summaries if summary.rows}) != 1:
        return None
    crowd = shards.ask(_crowded, radius=radius)
    if not any(map(len, crowd)):
        return None
    hiding = [partial(_without, ids) for ids in crowd]
    rest = shards.map("uncrowded", tasks.run, hiding, shards.futures)
    found = _in_ring(replace(shards, futures=rest), radius)
    # The other rows ask the crowd, since those have few neighbours.
    host = _crowd_index(shards, crowd, radius)
    numbers = [number for number, summary in enumerate(shards.summaries) if summary.rows]
    guards, guests = [parcels.guard(shards, at) for at in numbers], [rest[at] for at in numbers]
    meeting = partial(_meet_crowd, radius=radius)
    found += shards.gather(shards.map("visit", meeting, guards, guests, [host] * len(guests)))
    return partitions.joined(found), crowd


def _crowded(index: Index, radius: float) -> Ints:
    return _core.crowded(index._now.space.core, index._now.segments, radius, index._context)


def _without(ids: Ints, shard: Shard) -> Shard:
    """The shard with these rows masked. Its summary stays, by which it is checked."""
    masked, now = copy(shard), shard.index._now
    masked.index = Index.__new__(Index)
    vars(masked.index).update(vars(shard.index))
    masked.index._now = now._replace(
        segments=SegmentDirectory(now.segments).without(partitions.aligned(ids))
    )
    return masked


def _meet_crowd(check: Callable[[Shard], None], shard: Shard, crowd: Index, radius: float) -> Pairs:
    return _cross_pairs(crowd, _visitors(check, shard, distinct=False), radius)


def _crowd_index(shards: ShardSet, ids: Sequence[Ints], radius: float) -> Any:
    indexing = partial(_index_of, shards.space, radius)
    return shards.map("crowd", indexing, [parcels.of(shards, ids)])[0]


def _index_of(space: Space, radius: float, rows: list[bytes]) -> Index:
    """It has no tables, so it adds no risk to the certificate."""
    index = Index(None, space.metric.name, radius, p=space.p, method="scan", threads=1)
    now = index._now._replace(space=parcels.fresh(space))
    if rows:
        merged = _core.Segment.merge(parcels.opened(rows, index._context), index._context)
        segments, ledger = index._added(now, merged)
        now = now._replace(segments=segments, ledger=ledger)
    index._now = now
    return index


def _in_crowd(
    shards: ShardSet, ids: Sequence[Ints], radius: float, known: Pairs, ask: Callable[[Join], T]
) -> T:
    """Finishes a join on the worker that holds the crowded rows."""
    finishing = partial(_finished, ask, radius, known)
    answers: list[T] = shards.gather(
        shards.map("join", finishing, [_crowd_index(shards, ids, radius)])
    )
    return answers[0]


def _finished(ask: Callable[[Join], T], radius: float, known: Pairs, crowd: Index) -> T:
    join = crowd._join(crowd._now, radius, crowd._context)
    found, rest = join.parts
    return ask(join._replace(radius=radius, parts=Parts(partitions.joined([found, known]), rest)))


def _in_ring(shards: ShardSet, radius: float) -> list[Pairs]:
    parts = shards.ask(Index.pairs, radius=radius)
    for found in _rounds(shards, partial(_cross_pairs, radius=radius), distinct=False):
        parts += found
    return parts


def _rounds(
    shards: ShardSet, visit: Callable[[Index, Visitors], Any], *, distinct: bool
) -> Iterator[list[Any]]:
    numbers = [number for number, summary in enumerate(shards.summaries) if summary.rows]
    for step in range(1, len(numbers) // 2 + 1):
        # Half-way round, the second half would repeat the meetings of the first.
        hosts = numbers[:step] if 2 * step == len(numbers) else numbers
        guests = [numbers[(at + step) % len(numbers)] for at in range(len(hosts))]
        leaving = [parcels.guard(shards, at) for at in guests]
        departures = [shards.futures[guest] for guest in guests]
        visitors = shards.map("rows", partial(_visitors, distinct=distinct), leaving, departures)
        arrivals = [shards.futures[host] for host in hosts]
        visits = shards.map("visit", partial(_host, visit), arrivals, visitors)
        yield shards.checked(hosts, shards.gather(visits))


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
    guests, hosts, distances = partitions.joined(list(_hits(index, visitors, radius)))
    return np.minimum(guests, hosts), np.maximum(guests, hosts), distances


def _own_links(index: Index, radius: float) -> Links:
    return index._join(index._now, radius, index._context).links()


def _cross_links(index: Index, visitors: Visitors, radius: float) -> Links:
    parts = [NO_LINKS]
    for guests, hosts, _ in _hits(index, visitors, radius):
        parts.append(np.stack([guests, hosts]))
        if sum(part.shape[1] for part in parts[1:]) > parts[0].shape[1] + _HITS_AT_ONCE:
            parts = [stars(parts)]
    return stars(parts)
