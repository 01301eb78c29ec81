"""Building one segment of an `Index`: look at a sample of its rows, plan, and call the core.

The plan depends on the rows and the settings, and never on a secret.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._inputs.space import Space
from .._metrics import MANHATTAN
from .._types import Floats
from ..planning import tables
from ..planning.layout import Layout, readable_bytes
from ..planning.profile import Profile, binned
from ..planning.tables import Lookup
from . import listing
from .screening import Calling, Screener, sample_rows

METHODS = ("auto", "tables", "scan")
#: Where tables are forced but none fit, fewer rows share one bucket, so that a small add succeeds.
_BUCKET_ROWS = 2048
#: Tables are built if they beat the scan by the first factor on a batch, or by the second on a
#: lone query, which has nobody to share the reading of the screen with.
_BATCH_GAIN = 1.2
_LONE_GAIN = 3.0


@dataclass(frozen=True)
class Built:
    """What the ledger keeps about a segment."""

    layout: Layout | None = None
    miss: float = 0.0
    screened: bool = False


def centre_and_spread(
    space: Space, rows: _core.Rows, context: _core.CallContext
) -> tuple[Floats, float]:
    """The point that p-stable hashing measures from, and the farthest row's Manhattan distance."""
    if space.power is None:
        return np.empty(0), 0.0
    centre = np.median(sample_rows(rows, 65).export().astype(np.float64), axis=0)
    return centre, spread_about(centre, rows, context)


def spread_about(centre: Floats, rows: _core.Rows, context: _core.CallContext) -> float:
    manhattan = _core.Metric(MANHATTAN.name, None)
    origin = _core.Rows.from_vectors(centre[None], manhattan, context)
    return float(manhattan.distances(origin, rows, context).max())


def profile_of(
    space: Space, rows: _core.Rows, spread: float, context: _core.CallContext
) -> Profile:
    row_bytes = rows.bytes / len(rows)
    # Measuring takes a small share of the time that building will.
    affordable = min(100 * len(rows), 2e7) / space.core.distance_cost(row_bytes)
    side = max(16, min(math.isqrt(int(2 * affordable)), int(2e7 / row_bytes)))
    sample = sample_rows(rows, 2 * side)
    halves = np.array_split(np.arange(len(sample), dtype=np.int64), 2)
    left, right = (sample.take(half) for half in halves)
    distances, shares = binned(space.core.distances(left, right, context).ravel())
    items = (rows if space.metric.takes_sets else left).mean_size
    return Profile(
        metric=space.metric,
        power=space.power,
        rows=len(rows),
        dim=space.dim or 0,
        row_bytes=row_bytes,
        measure_cost=space.core.distance_cost(row_bytes),
        items=items,
        distances=distances,
        shares=shares,
        spread=spread,
        slowdown=_core.SIMD_SLOWDOWN,
    )


def _forced_lookup(profile: Profile, radius: float, miss: float, memory: int) -> Lookup:
    # At some radii hashing tells nothing apart, and thousands of tables only repeat the scan.
    worth = 30 * profile.rows * profile.fetch_cost + 1e6
    lookup = tables.cheapest_lookup(profile, radius, miss, memory, worth)
    if lookup is None:
        lookup = tables.cheapest_lookup(profile, radius, miss, 1 << 62, worth)
        if lookup is None or profile.rows < _BUCKET_ROWS:
            lookup = tables.single_bucket(profile, radius)
    if lookup.bytes > memory:
        raise MemoryError(
            f"tables for {profile.rows:,} rows would take {readable_bytes(lookup.bytes)}, and none "
            f"fit the {readable_bytes(max(memory, 0))} that memory leaves: raise memory, "
            'lower the radius, or use method="auto"'
        )
    return lookup


def build(
    segment: _core.Segment,
    space: Space,
    *,
    method: str,
    radius: float | None,
    miss: float,
    memory: int,
    key: bytes,
    calling: Calling,
    folder: str | None = None,
) -> tuple[_core.Segment, Built]:
    """Gives `segment` a screen and tables as they pay, within `memory` and the allowed `miss`. An
    inverted file goes to scratch files in `folder`, if that is given."""
    rows = segment.rows
    if space.is_sparse:
        with calling("building the inverted index") as context:
            return listing.planned(segment, space, radius, 0, memory, context)[0], Built()
    with calling("planning") as context:
        centre, spread = centre_and_spread(space, rows, context)
        profile = profile_of(space, rows, spread, context)
    forced, lookup = method == "tables", None
    room = memory // 2 if forced else memory
    segment, scan = Screener(space, profile, radius, room, folder, calling).screened(segment)
    # Later segments hold at most a quarter as many rows, and their screens must fit too.
    room, untabled = memory - scan.bytes * 5 // 4, scan
    if not forced:
        with calling("building the inverted index") as context:
            segment, cost = listing.planned(
                segment, space, radius, scan.cost, room * 4 // 5, context
            )
        if segment.list_bytes:
            room, untabled = room - segment.list_bytes * 5 // 4, replace(scan, cost=cost, stream=0)
    if radius is not None and forced:
        lookup = _forced_lookup(profile, radius, miss, memory - scan.bytes)
    elif radius is not None and method == "auto":
        in_batch = untabled.cost / _BATCH_GAIN
        alone = (untabled.cost + untabled.stream) / _LONE_GAIN
        lookup = tables.cheapest_lookup(profile, radius, miss, room, max(in_batch, alone))
        if lookup and lookup.cost > in_batch and lookup.cost + lookup.stream > alone:
            lookup = None

    screened = segment.has_screen
    if lookup is None:
        return segment.with_costs(scan.cost, scan.stream, 0, 0), Built(screened=screened)
    with calling("building tables") as context:
        segment = segment.with_tables(lookup.layout, centre, key, context)
        if forced:
            # The sieve only saves time, so it leaves ample room for the tables of later segments.
            segment = segment.with_forced_tables(max(memory - 2 * segment.built_bytes, 0), context)
    segment = segment.with_costs(scan.cost, scan.stream, lookup.cost, lookup.entry)
    return segment, Built(lookup.layout, lookup.miss, screened)


def rescreened(
    segment: _core.Segment, space: Space, radius: float | None, memory: int, calling: Calling
) -> _core.Segment:
    """`segment` with a new screen, if one fits. Its tables stay."""
    with calling("planning") as context:
        profile = profile_of(space, segment.rows, 0.0, context)
    try:
        screened, scan = Screener(space, profile, radius, memory, None, calling).screened(segment)
    except MemoryError:
        return segment
    return screened.with_costs(scan.cost, scan.stream, *segment.costs[2:])


def like(
    segment: _core.Segment, model: _core.Segment, memory: int, context: _core.CallContext
) -> tuple[_core.Segment, Built]:
    """Gives `segment` the model's kind of screen and lists, without planning, within `memory`."""
    segment = segment.with_screen_like(model, memory, context)
    built = Built(screened=segment.built_bytes > 0)
    return listing.like(segment, model, memory - segment.built_bytes, context), built
