"""Choosing the tables of an `Index`: the cheapest layout whose miss is proved small enough."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from .. import _core
from .._types import Floats
from . import collisions, costs
from .collisions import Family
from .layout import CHAIN_BYTES, MAX_SLOT_BITS, Layout
from .profile import Profile

__all__: list[str] = []

_MOST_FLIPS = 4
_MOST_PROBES = 1 << 15
#: Beyond this radius the exact miss of multi-index hashing is slow to work out.
_LARGEST_BLOCK_RADIUS = 2048
#: Memory and a weaker kind of certificate must each earn their place. So many bytes for each row
#: count as twice the time, and a miss above 0 as this factor.
_DOUBLING_BYTES, _MISS_PENALTY = 3000, 1.1


@dataclass(frozen=True, kw_only=True)
class Lookup:
    """Tables, with their proved miss and their estimated costs in nanoseconds."""

    layout: Layout
    miss: float
    bytes: int
    #: For a typical query, and for each entry that it finds in its buckets.
    cost: float
    entry: float
    #: Once per batch, to read the hash functions.
    stream: float


@dataclass(frozen=True)
class _Round:
    """Tables that can be repeated independently: one table, or one permutation's blocks."""

    layout: Layout
    #: The chance that one of its tables holds a row, for each of the profile's distances.
    hit: Floats
    miss: Callable[[], float]


def cheapest_lookup(
    profile: Profile, radius: float, miss: float, memory: int, worth: float
) -> Lookup | None:
    """The best tables that fit `memory`, miss no more than `miss`, and cost less than `worth`."""
    if profile.metric.family == "minhash" and miss < collisions.LEAST_MINHASH_MISS:
        return None
    best, best_score = None, math.inf
    rounds = _rounds(profile, radius)
    prefixes = _prefix_choices(profile, radius)
    # Most rounds are out on their probes or their entries alone, and pricing takes time.
    hopeful = [one for one in rounds if _least_cost(profile, one) < worth]
    priced = [
        (_priced(profile, one, replace(one.layout, prefix_words=words), entry_costs), one)
        for one in hopeful
        for words, entry_costs in prefixes
    ]
    priced += [(_chained(profile, one), one) for one in hopeful if _is_ring(one.layout)]
    for single, one in sorted(priced, key=lambda pair: pair[0].cost):
        if single.cost >= min(worth, best_score):
            break
        if single.bytes > memory:
            continue
        repeats = collisions.repeats_needed(one.miss(), math.log(miss))
        if repeats is None or repeats * single.cost >= worth:
            continue
        layout = replace(single.layout, tables=repeats * single.layout.tables)
        lookup = Lookup(
            layout=layout,
            miss=collisions.repeated_miss(one.miss(), repeats),
            bytes=layout.bytes(profile.rows, profile.dim),
            cost=repeats * single.cost,
            entry=single.entry,
            stream=repeats * single.stream,
        )
        score = lookup.cost * (1 + lookup.bytes / profile.rows / _DOUBLING_BYTES)
        score *= _MISS_PENALTY if lookup.miss else 1
        if lookup.bytes <= memory and lookup.miss <= miss and score < best_score:
            best, best_score = lookup, score
    return best


def single_bucket(profile: Profile, radius: float) -> Lookup:
    """One table with an empty key, for a radius at which no hash function tells rows apart."""
    # An empty key needs no cells, so SimHash stands in for the p-stable family.
    name = "signs" if profile.metric.family == "cells" else profile.metric.family
    assert name is not None
    layout = Layout(family=name, radius=radius, tables=1, width=0, slot_bits=0)
    everything = np.ones_like(profile.shares)
    one = _Round(layout, everything, float)
    return _priced(profile, one, layout, everything * profile.fetch_cost)


def _rounds(profile: Profile, radius: float) -> list[_Round]:
    row_bits = min(math.ceil(math.log2(profile.rows + 1)), MAX_SLOT_BITS)
    rounds = []
    for family in collisions.families(
        profile.metric, profile.power, profile.dim, radius, profile.spread, wide=True
    ):
        proved, typical = family.at_least(radius), family.typical(profile.distances)
        for layout in _keys(family, radius, row_bits):
            hit = collisions.table_hit(typical, layout.width, layout.flips)
            miss = partial(collisions.table_miss, proved, layout.width, layout.flips)
            rounds.append(_Round(layout, hit, miss))
            if family.name == "bits" and layout.width <= profile.dim:
                rounds += _blocks(layout, hit, profile.dim, math.floor(radius))
    return rounds


def _keys(family: Family, radius: float, row_bits: int) -> Iterator[Layout]:
    one = partial(Layout, family=family.name, radius=radius, tables=1, p=family.p, cell=family.cell)
    direct = min(row_bits + 1, MAX_SLOT_BITS) if family.is_binary else 0
    for width in range(1, direct + 1):
        probed = (one(width=width, slot_bits=width, flips=f) for f in range(_MOST_FLIPS + 1))
        yield from (x for x in probed if 2 * x.flips < width and x.probes <= _MOST_PROBES)
    widths = {*range(1, 13), *range(14, 34, 2), 36, 40, 48, 64, 96, 128}
    if family.name == "bits":
        widths.add(min(family.dim // (math.floor(radius) + 1), 128))
    yield from (one(width=width, slot_bits=row_bits) for width in sorted(widths) if width > direct)


def _blocks(key: Layout, hit: Floats, dim: int, differing: int) -> list[_Round]:
    enough = differing // (key.flips + 1) + 1
    blocks = min(dim // key.width, enough)
    if blocks < enough and differing > _LARGEST_BLOCK_RADIUS:
        return []
    layout = replace(key, family="blocks", blocks=blocks, tables=blocks)
    miss = partial(collisions.block_miss, dim, differing, blocks, key.width, key.flips)
    return [_Round(layout, hit, miss)]


def _prefix_choices(profile: Profile, radius: float) -> list[tuple[int, Floats]]:
    """Lengths of the prefix stored in the buckets, each with an entry's cost by its distance."""
    choices = [(0, np.full_like(profile.shares, costs.ENTRY + profile.fetch_cost))]
    if not profile.metric.counts_bits:
        return choices
    words = math.ceil(profile.dim / 64)
    differing = profile.distances.astype(int)
    for prefix in sorted({min(words, length) for length in (1, 2, 4, 8, 16)}):
        share = min(64 * prefix / profile.dim, 1)
        passes = scipy.special.bdtr(
            np.minimum(min(radius, profile.dim) // 1, differing), differing, share
        )
        reading = costs.PREFIXED_ENTRY + 8 * prefix * costs.STREAMED_BYTE
        choices.append((prefix, reading + passes * (profile.miss_cost(64) + profile.fetch_cost)))
    return choices


def _is_ring(layout: Layout) -> bool:
    """Whether the tables can have chains."""
    covers = layout.blocks * (layout.flips + 1) > layout.radius
    return covers and layout.blocks > 1 and layout.width == layout.slot_bits


def _chained(profile: Profile, one: _Round) -> Lookup:
    layout = replace(one.layout, is_chained=True)
    keys = _core.chain_keys(layout.tables, layout.width)
    bits = min(keys * layout.width, 8 * CHAIN_BYTES)
    # Most probes flip as many bits as they may.
    limit = (1 + keys) * math.floor(layout.radius) // layout.tables - layout.flips
    passes = scipy.special.bdtr(np.clip(limit, 0, bits), bits, profile.distances / profile.dim)
    fetching = passes * (profile.miss_cost(64) + profile.fetch_cost)
    lookup = _priced(profile, one, layout, costs.CHAINED_ENTRY + fetching)
    return replace(lookup, cost=lookup.cost + layout.tables * costs.CHAIN)


def _least_cost(profile: Profile, one: _Round) -> float:
    entries = profile.rows * one.layout.tables * float(profile.shares @ one.hit)
    entries *= costs.CHAINED_ENTRY
    return entries + costs.PROBE * one.layout.probes + one.layout.tables * one.layout.width


def _priced(profile: Profile, one: _Round, layout: Layout, entry_costs: Floats) -> Lookup:
    """The costs of a single round, in a `layout` that says what its buckets hold."""
    direct = layout.width == layout.slot_bits and layout.family not in ("cells", "minhash")
    strays = 0 if direct else 2.0**-layout.slot_bits
    found = profile.rows * layout.tables * profile.shares * (one.hit + strays)
    entries, checking = float(found.sum()), float(found @ entry_costs)
    projected = layout.family in ("signs", "cells")
    symbol = costs.SYMBOL + (profile.dim * costs.MULTIPLY_ADD if projected else 0)
    if layout.family == "minhash":
        symbol += costs.MINHASH_ITEM * profile.items * profile.slowdown
    symbols, size = layout.tables * layout.width, layout.bytes(profile.rows, profile.dim)
    # A probe jumps to the bucket's bounds, and again to the bucket unless it is empty.
    jumps = layout.probes * costs.PROBE_MISSES + costs.BUCKET_MISSES * min(layout.probes, entries)
    jumping = jumps * profile.miss_cost(16 * size / layout.tables / profile.rows)
    return Lookup(
        layout=layout,
        miss=0.0,
        bytes=size,
        cost=symbols * symbol + jumping + checking,
        entry=checking / entries if entries else float(entry_costs[-1]),
        stream=symbols * 8 * profile.dim * costs.STREAMED_BYTE if projected else 0,
    )
