"""Choosing the shape of the cells, and pricing the work that the core counts for them."""

import math
from typing import NamedTuple

import numpy as np

from .. import _core
from .pca import Axes, Fit
from .profile import MULTIPLY_ADD, STREAMED_BYTE, Profile
from .scans import Scan

__all__: list[str] = []

#: Fewer rows are scanned in tiles about as quickly.
LEAST_ROWS = 32_768
#: The axes after which a strip is tested. A test costs as much as eight axes, so the first comes
#: where most rows fail it.
_STAGE_ENDS = ((16, 32, 48, 64, 96, 128, 192), (32, 64, 96, 128, 192), (64, 96, 128, 192))
_CENTRE_AXES = 128
#: The shares of the variance that the head should hold with a tail and without, and both together.
_HEAD_VARIANCE = (0.85, 0.92)
_WHOLE_VARIANCE = 0.99
_CACHE_LINE = 64


class Shape(NamedTuple):
    """The core takes the fields by position."""

    #: The axes in each stage of the head.
    stages: list[int]
    centre_stages: int
    tail: int

    @property
    def axes(self) -> int:
        return sum(self.stages) + self.tail

    def shortened(self) -> "Shape":
        """With only the axes that the centres have."""
        return Shape(self.stages[: self.centre_stages], self.centre_stages, 0)


class Work(NamedTuple):
    """What a usual query does, as the core's `Work` defines it."""

    groups: float
    strips: float
    tails: float
    rows: float


def suits(profile: Profile) -> bool:
    """The bounds are Euclidean, and say too little about other distances."""
    return profile.rows >= LEAST_ROWS and (profile.metric.is_angular or profile.power == 2)


def choose(
    profile: Profile, fit: Fit, reach: float | None, memory: int
) -> tuple[Axes, Shape] | None:
    """`reach` is the Euclidean radius of the queries; `None` if they want their nearest rows."""
    sample, directions = fit.others[:2048], fit.axes.directions
    held = np.cumsum(np.square(sample @ directions.T.astype(np.float32)).mean(axis=0))
    variance = float(np.square(sample).sum(axis=1).mean())

    def axes_for(share: float) -> int:
        return min(int(np.searchsorted(held, share * variance)) + 1, len(held))

    needed = math.sqrt(variance / 2) if reach is None else reach * fit.axes.scale
    enough = (ends for ends in _STAGE_ENDS if math.sqrt(held[: ends[0]][-1]) >= needed)
    ends = next(enough, _STAGE_ENDS[-1])
    # A tail fills whole cache lines, and is of no use unless it is much shorter than a row.
    most_lines = int(profile.row_bytes) // (4 * _CACHE_LINE)
    head = axes_for(_HEAD_VARIANCE[not most_lines])
    kept = ends[: int(np.searchsorted(ends, head)) + 1]
    lines = math.ceil(max(axes_for(_WHOLE_VARIANCE) - kept[-1], 0) / _CACHE_LINE)
    shape = Shape(
        stages=np.diff([0, *kept]).tolist(),
        centre_stages=sum(end <= _CENTRE_AXES for end in kept),
        tail=_CACHE_LINE * min(lines, most_lines),
    )
    if _core.cell_screen_bytes(profile.rows, profile.dim, shape) > memory:
        return None
    # Neighbouring axes share a limit on their sum, so the widest is put beside the narrowest.
    first = min(shape.stages[0], len(directions))
    folded = np.column_stack([np.arange(first), np.arange(first)[::-1]]).ravel()[:first]
    directions = np.vstack([directions[folded], directions[first : shape.axes]])
    return fit.axes._replace(directions=directions), shape


def pay(trial: Work, rows: int) -> bool:
    """Whether cells beat tiles at a radius, from a trial on a few `rows`. Tiles are quicker to scan
    whole, so the walls must skip more lanes than the cells leave empty, which is about one in
    twelve. With more rows they skip more."""
    return trial.strips * _core.STRIP_ROWS < rows


def _projecting(profile: Profile, shape: Shape) -> float:
    return shape.axes * profile.dim * MULTIPLY_ADD / 2


def trimmed(profile: Profile, shape: Shape, trial: Work, rows: int) -> Shape:
    """`shape`, shortened if a trial of that on a few `rows` let through too few of them to repay
    the other axes. Each query of a trial finds itself."""
    measuring = (trial.rows - 1) * profile.rows / rows * profile.fetch_cost
    saved = _projecting(profile, shape) - _projecting(profile, shape.shortened())
    return shape.shortened() if measuring < saved else shape


def prune(work: Work, rows: int, fit: Fit) -> bool:
    """Whether the cells that were built are worth keeping. Tiles scale each row on its own, which
    suits many wild rows. They also scan noise sooner: unclustered rows with no main axes."""
    sample, directions = fit.others[:2048], fit.axes.directions
    leading = directions[: max(sample.shape[1] // 4, 1)].astype(np.float32)
    flat = np.square(sample @ leading.T).sum() < 0.33 * np.square(sample).sum()
    return work.rows < rows / 16 and not (flat and work.strips * _core.STRIP_ROWS > 0.95 * rows)


def priced(profile: Profile, shape: Shape, segment: _core.Segment, work: Work) -> Scan:
    projecting = _projecting(profile, shape)
    centres = segment.cells / _core.STRIP_ROWS * sum(shape.stages[: shape.centre_stages]) / 4
    scanning = (work.groups + 1.5 * centres) * 0.9 * profile.slowdown
    sifting = work.tails * profile.miss_cost(shape.tail)
    return Scan(
        cost=1000 + projecting + scanning + sifting + work.rows * profile.fetch_cost,
        # A lone query fetches every group that it multiplies. Prefetching hides about half of that.
        stream=work.groups * 4 * _core.STRIP_ROWS * STREAMED_BYTE / 2,
        candidate=profile.fetch_cost,
        bytes=segment.built_bytes,
    )
