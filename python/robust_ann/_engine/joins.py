"""What an index says about its own rows: pairs, groups, and the duplicates by the greedy rule."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from .. import _core
from .._inputs import arguments
from .._inputs.arguments import Settings
from .._inputs.space import Space
from .._types import Floats, Ints
from ..planning import scans
from . import building, listing, partitions
from .directory import stored_ids
from .partitions import NO_PAIRS, Pairs, Parts
from .snapshot import Segments

#: Two rows of ids, where each column links two ids.
Links = Ints
NO_LINKS: Links = np.empty((2, 0), np.int64)
#: Fewer sets are scanned, even if their lists do not fit.
_PARTITIONED_ROWS = 4096


class Join(NamedTuple):
    space: Space
    radius: float
    parts: Parts
    context: _core.CallContext

    @classmethod
    def of(
        cls,
        space: Space,
        segments: Segments,
        radius: float,
        settings: Settings,
        context: _core.CallContext,
    ) -> "Join":
        """Sets are partitioned on disk if their lists are missing because they do not fit."""
        parts = Parts(NO_PAIRS, segments)
        if partitions.can_partition(space, radius):
            listed = _core.WHOLE_LISTS if space.metric.finds_excerpts else radius
            bare = [x for x in segments if (x.list_radius or 0) < listed or x.list_radius is None]
            bare = [x for x in bare if not x.table_counts]
            if sum(part.live for part in bare) >= _PARTITIONED_ROWS:
                needed = sum(_core.list_bytes(part.rows, listed) or np.inf for part in bare)
                built = sum(part.built_bytes for part in segments if not part.is_mapped)
                # A build leaves room for later segments, so lists take less than all of it.
                room = settings.memory_left(built, segments)
                if 2 * needed > room and _lists_pay(space, max(bare, key=len), radius, context):
                    parts = partitions.on_disk(space, segments, radius, room, context)
        return cls(space, radius, parts, context)

    def pairs(self) -> Pairs:
        found = _core.pairs(self.space.core, self.parts.rest, self.radius, self.context)
        return in_order([found, self.parts.pairs]) if len(self.parts.pairs[0]) else found

    def links(self) -> Links:
        """From the lowest id of each group to all of its ids, sorted."""
        members = _core.groups(self.space.core, self.parts.rest, self.radius, self.context)
        links = members.reshape(-1, 2).T
        known = self.parts.pairs
        return stars([links, np.stack(known[:2])]) if len(known[0]) else links

    def duplicates(self, order: Ints) -> tuple[Ints, Ints, Floats]:
        (known, rest), order = self.parts, partitions.aligned(order)
        kept, distances = _core.duplicates(
            self.space.core, rest, self.radius, order, known, self.context
        )
        dropped = np.flatnonzero(kept >= 0)
        dropped = dropped[np.argsort(order[dropped], kind="stable")]
        return order[dropped], kept[dropped], distances[dropped]


def _lists_pay(space: Space, segment: _core.Segment, radius: float, call: Any) -> bool:
    """Short sets at a large radius are scanned sooner, if they have a screen."""
    if space.metric.finds_excerpts or not segment.built_bytes:
        return True
    profile = building.profile_of(space, segment.rows, 0, call)
    scan = (scans.plane_scan(profile, radius, 1 << 62) or scans.plain_scan(profile)).cost
    return listing.prefix_cost(segment.rows, radius, scan, call) * _core.PREFIX_GAIN < scan


def in_order(parts: Sequence[Pairs]) -> Pairs:
    left, right, distances = partitions.joined(parts)
    order = np.lexsort((right, distances, left))
    return left[order], right[order], distances[order]


def stars(parts: Sequence[Links]) -> Links:
    """Links that connect the same ids: from the lowest id of each component to all of its ids."""
    ids, ends = np.unique(np.hstack(parts).ravel(), return_inverse=True)
    if not len(ids):
        return NO_LINKS
    starts, ends = ends.reshape(2, -1)
    graph = scipy.sparse.coo_matrix((np.ones(len(ends), bool), (starts, ends)), (len(ids),) * 2)
    components = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    lowest = ids[np.unique(components, return_index=True)[1][components]]
    return np.stack([lowest, ids])[:, np.argsort(lowest, kind="stable")]


def groups(links: Links) -> list[Ints]:
    """Of links as `stars` gives them."""
    lowest, ids = np.ascontiguousarray(links)
    return np.split(ids, np.flatnonzero(np.diff(lowest)) + 1) if len(ids) else []


def ids_and_ranks(space: Space, segments: Segments) -> tuple[Ints, Ints]:
    """The ids, and what orders them by default before their own order does.

    Larger sets come first under overlap, or an excerpt would be kept and its source dropped.
    """
    ids = stored_ids(segments)
    if not (space.metric.finds_excerpts and segments):
        return ids, np.zeros(len(ids), np.int64)
    return ids, -np.concatenate([_core.row_sizes(x.rows)[x.live_rows()] for x in segments])


def order_of(given: Any, ids: Ints, ranks: Ints) -> Ints:
    """The argument `order`, checked against the ids that the index holds."""
    if given is None:
        return ids[np.lexsort((ids, ranks))]
    if arguments.is_unordered(given):
        raise TypeError(f"order must be a list or an array, but a {type(given).__name__} has none")
    order = arguments.ids(given, "order")
    ascending = np.sort(order)
    if not np.array_equal(ascending, np.sort(ids)):
        faults = [f"id {id} is not in the index" for id in np.setdiff1d(order, ids)[:1]]
        faults += [f"it has id {id} twice" for id in ascending[1:][np.diff(ascending) == 0][:1]]
        faults += [f"it lacks id {id}" for id in np.setdiff1d(ids, order)[:1]]
        raise ValueError(f"order must list each id of the index once, but {faults[0]}")
    return order
