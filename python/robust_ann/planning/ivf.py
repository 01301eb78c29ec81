"""Choosing the shape of an inverted file's region, and pricing the work that the core counts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from . import costs
from .pca import Axes, Fit
from .profile import Profile
from .scans import Scan, euclidean_reach

__all__: list[str] = []

#: The axes after which a block is tested. A test costs as much as eight axes, so the first comes
#: where most rows fail it.
_STAGE_ENDS = (
    (16, 32, 48, 64, 96, 128, 192),
    (32, 64, 96, 128, 192),
    (48, 64, 96, 128, 192),
    (64, 96, 128, 192),
)
_CENTROID_AXES = 128
#: With a radius, the centroids keep the stages that hold this share of the variance on those axes.
_RADIUS_CENTROID_VARIANCE = 0.85
#: The shares of the variance that the head should hold with a tail and without, and both together.
_HEAD_VARIANCE = (0.85, 0.97)
_WHOLE_VARIANCE = 0.99
_CACHE_LINE = 64
#: A tail is of no use unless a row is so many times as long.
_ROW_PER_TAIL = 4
#: From here on, the centroids keep all their axes.
_MANY_CELLS_ROWS = 8192
#: Rows of the sample on which variances are measured.
_VARIANCE_SAMPLE = 2048
#: Passing pairs are counted on one row in so many, within these limits.
_ROWS_PER_SAMPLED, _PAIR_SAMPLE = 32, (512, 8192)


class Shape(NamedTuple):
    """The core takes the fields by position."""

    #: The axes in each stage of the head.
    stages: list[int]
    centroid_stages: int
    tail: int

    @property
    def axes(self) -> int:
        return sum(self.stages) + self.tail

    def cut(self, stages: int) -> "Shape":
        """With only so many stages, and no tail."""
        return Shape(self.stages[:stages], min(stages, self.centroid_stages), 0)


class Work(NamedTuple):
    """What a usual query does, as the core's `Work` defines it."""

    groups: float
    tails: float
    products: float
    rows: float


def choose(
    profile: Profile, fit: Fit, radius: float | None, memory: int
) -> tuple[Axes, Shape] | None:
    """`radius` is `None` if the queries want their nearest rows."""
    reach = euclidean_reach(profile, radius)
    widest = _widest(profile, fit, reach)
    shapes = [widest, *map(widest.cut, range(len(widest.stages), 0, -1))]
    if reach is not None:
        # The sample shows what the later axes save on rows, but not on cells.
        fewest = widest.centroid_stages if profile.rows >= _MANY_CELLS_ROWS else 1
        best = min(
            (shape for shape in shapes if len(shape.stages) >= fewest),
            key=lambda shape: (
                _projecting(profile, shape)
                + passing_rows(profile, fit, shape.axes, reach) * profile.fetch_cost
            ),
        )
        shapes = shapes[shapes.index(best) :]
        if radius is not None:
            shapes = [_for_radius(fit, shape) for shape in shapes]
    dim = len(fit.axes.centre)
    fitting = (x for x in shapes if _core.inverted_file_bytes(profile.rows, dim, x) <= memory)
    if (shape := next(fitting, None)) is None:
        return None
    # Neighbouring axes share a limit on their sum, so the widest is put beside the narrowest.
    directions = fit.axes.directions
    first = min(shape.stages[0], len(directions))
    folded = np.column_stack([np.arange(first), np.arange(first)[::-1]]).ravel()[:first]
    directions = np.vstack([directions[folded], directions[first : shape.axes]])
    return fit.axes._replace(directions=directions), shape


def _held(fit: Fit, axes: int) -> NDArray[np.float32]:
    """The variance along the first axis, the first two, and so on."""
    along = fit.others[:_VARIANCE_SAMPLE] @ fit.axes.directions[:axes].T.astype(np.float32)
    return np.cumsum(np.square(along).mean(axis=0))


def _widest(profile: Profile, fit: Fit, reach: float | None) -> Shape:
    held = _held(fit, profile.rows)
    variance = float(np.square(fit.others[:_VARIANCE_SAMPLE]).sum(axis=1).mean())

    def axes_for(share: float) -> int:
        return min(int(np.searchsorted(held, share * variance)) + 1, len(held))

    needed = math.sqrt(variance / 2) if reach is None else reach * fit.axes.scale
    enough = (ends for ends in _STAGE_ENDS if math.sqrt(held[: ends[0]][-1]) >= needed)
    ends = next(enough, _STAGE_ENDS[-1] if len(held) > _STAGE_ENDS[1][0] else _STAGE_ENDS[0])
    most_lines = int(profile.row_bytes) // (_ROW_PER_TAIL * _CACHE_LINE)
    head = axes_for(_HEAD_VARIANCE[not most_lines])
    kept = ends[: int(np.searchsorted(ends, head)) + 1]
    lines = math.ceil(max(axes_for(_WHOLE_VARIANCE) - kept[-1], 0) / _CACHE_LINE)
    return Shape(
        stages=np.diff([0, *kept]).tolist(),
        centroid_stages=sum(end <= _CENTROID_AXES for end in kept),
        tail=_CACHE_LINE * min(lines, most_lines),
    )


def _for_radius(fit: Fit, shape: Shape) -> Shape:
    """With fewer axes for the centroids, if half of them will do. A radius leaves so few cells open
    that scoring the centroids costs as much as probing them. A smaller cut does not pay."""
    ends = np.cumsum(shape.stages[: shape.centroid_stages])
    held = _held(fit, ends[-1])
    shares = held[np.minimum(ends, len(held)) - 1]
    stages = int(np.searchsorted(shares, _RADIUS_CENTROID_VARIANCE * held[-1])) + 1
    return shape._replace(centroid_stages=stages) if 2 * ends[stages - 1] <= ends[-1] else shape


def passing_rows(profile: Profile, fit: Fit, axes: int, reach: float) -> float:
    """How many rows are within `reach` of a usual query along the leading `axes`."""
    directions = fit.axes.directions[:axes].T.astype(np.float32)
    count = min(max(profile.rows // _ROWS_PER_SAMPLED, _PAIR_SAMPLE[0]), _PAIR_SAMPLE[1])
    queries, rows = fit.probes @ directions, fit.others[:count] @ directions
    squares = np.square(queries).sum(axis=1)[:, None] + np.square(rows).sum(axis=1)
    squares -= 2 * queries @ rows.T
    within = np.count_nonzero(np.sqrt(squares.clip(0), dtype=float) <= reach * fit.axes.scale)
    return profile.rows * int(within) / max(squares.size, 1)


def _projecting(profile: Profile, shape: Shape) -> float:
    return shape.axes * profile.dim * costs.SINGLE_MULTIPLY_ADD


def priced(profile: Profile, shape: Shape, segment: _core.Segment, work: Work) -> Scan:
    """`shape` is that of the region with the most rows."""
    blocks = segment.cells / _core.IVF_BLOCK_ROWS
    centroids = blocks * sum(shape.stages[: shape.centroid_stages]) / 4
    scanning = work.groups * costs.BLOCK_GROUP + centroids * costs.CENTROID_GROUP
    multiplying = work.products * profile.dim * costs.WORD_MULTIPLY_ADD
    reranking = work.tails * profile.miss_cost(shape.tail) + work.rows * profile.fetch_cost
    fixed = costs.IVF_QUERY + _projecting(profile, shape)
    # A lone query fetches every group that it multiplies. Prefetching hides about half of that.
    fetched = work.groups * 4 * _core.IVF_BLOCK_ROWS / 2 + work.products * profile.row_bytes
    return Scan(
        cost=fixed + (scanning + multiplying) * profile.slowdown + reranking,
        stream=fetched * costs.STREAMED_BYTE,
        bytes=segment.built_bytes,
    )
