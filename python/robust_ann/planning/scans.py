"""What a scan costs: with no screen, with bit planes, or with a k-d tree."""

import math
from dataclasses import dataclass

from .. import _core
from .._metrics import Metric
from . import costs
from .profile import Profile

__all__: list[str] = []

#: With so many bits of a signature for each item, unrelated sets share few bits by chance.
_BITS_PER_ITEM, _MOST_WORDS = 6, 1024
#: Sets of a size far from the query's are skipped. About this share is left at radius 0, and it
#: grows by this much with the radius.
_LEAST_VISITED, _VISITED_PER_RADIUS = 0.2, 1.2
#: By the bits that they share by chance, sets pass up to this share of the similarity too far.
_CHANCE_SLACK = 0.15
#: The cache lines of a block that a lone query reads for each of its ones.
_LINES_PER_ITEM = 2.5


@dataclass(frozen=True, kw_only=True)
class Scan:
    """A way to scan, with its costs in nanoseconds."""

    #: For each query of a large batch.
    cost: float
    #: Once per batch, to read the rows or their screen.
    stream: float
    #: The memory that the screen takes.
    bytes: int = 0
    #: For bit planes: the words of a signature.
    words: int = 0


def plain_scan(profile: Profile) -> Scan:
    per_row = profile.measure_cost
    if profile.metric.counts_bits:
        per_row = profile.row_bytes * costs.COUNTED_BYTE * math.sqrt(profile.slowdown)
    stream = profile.rows * profile.row_bytes * costs.STREAMED_BYTE
    return Scan(cost=profile.rows * per_row, stream=stream)


def plane_scan(profile: Profile, radius: float | None, memory: int) -> Scan | None:
    """For codes and sets."""
    signature = min(max(math.ceil(_BITS_PER_ITEM * profile.items / 64), 1), _MOST_WORDS)
    words = math.ceil(profile.dim / 64) or signature
    size, slack = _core.bit_screen_bytes(profile.rows, words), 0.0
    blocks = float(math.ceil(profile.rows / _core.BLOCK_ROWS))
    if not profile.dim and radius is not None:
        blocks *= min(_LEAST_VISITED + _VISITED_PER_RADIUS * radius, 1.0)
        slack = _CHANCE_SLACK * max(1 - radius, 0) if radius else 0
    planes = costs.PLANE * profile.slowdown * (profile.items + costs.COMPARING_PLANES)
    passed = profile.rows * profile.share_within((radius or 0) + slack) * profile.fetch_cost
    lines = min(_LINES_PER_ITEM * profile.items, 64 * words)
    scan = Scan(
        cost=blocks * (costs.PLANE_BLOCK + planes) + passed + costs.QUERY_ITEM * profile.items,
        stream=blocks * lines * 64 * costs.STREAMED_BYTE,
        bytes=size,
        words=words,
    )
    return scan if size <= memory else None


def tree_bytes(metric: Metric, rows: int, dim: int) -> int | None:
    """`None` unless a k-d tree suits such vectors. Its boxes bound distances, and not products."""
    return None if metric.is_product else _core.kd_tree_bytes(rows, dim)


def tree_scan(profile: Profile, radius: float | None, memory: int) -> Scan | None:
    """For vectors of few dimensions."""
    size = tree_bytes(profile.metric, profile.rows, profile.dim)
    if size is None or size > memory:
        return None
    # Each dimension about doubles the leaves that a small ball touches.
    walking = costs.TREE_NODE * (math.log2(profile.rows) + 2**profile.dim)
    passed = profile.rows * profile.share_within(radius or 0) * profile.fetch_cost
    return Scan(cost=walking + passed, stream=0, bytes=size)


def euclidean_reach(profile: Profile, radius: float | None) -> float | None:
    """The Euclidean radius that the screen will test; `None` for that of the nearest rows."""
    power = profile.power or 2
    if radius is None and power != 2:
        radius = float(profile.distances[0])
    if radius is None or profile.metric.is_product:
        return None
    if profile.metric.is_angular:
        return math.sqrt(2 * radius)
    return float(radius * profile.dim ** max(0.5 - 1 / power, 0))
