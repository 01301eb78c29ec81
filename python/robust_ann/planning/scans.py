"""Choosing the screen, and estimating what a scan costs with it.

A screen is a lower-bound filter: bit planes for codes and sets, and for vectors their quantized PCA
coordinates with the norm of the residual.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._types import Floats
from .pca import Axes, Fit
from .profile import MULTIPLY_ADD, STREAMED_BYTE, Profile

__all__: list[str] = []

_COARSE_WIDTHS = (4, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256)
_FINE_WIDTHS = (32, 64, 96, 128, 192, 256, 320, 384, 512)
#: The neighbours that `nearest` is tuned for.
_NEIGHBOURS = 10
#: How many standard deviations of its rows a tile's box reaches.
_BOX_SPREADS = 2.5
#: Measured scans of vectors take about this much longer than the steps that the estimate counts.
_OVERHEAD = 1.5
#: Nanoseconds for a node of a k-d tree.
_NODE_COST = 50


@dataclass(frozen=True, kw_only=True)
class Scan:
    """A way to scan, with its costs in nanoseconds."""

    #: For each query of a large batch.
    cost: float
    #: Once per batch, to read the rows or their screen.
    stream: float
    #: For a row that the tables offer.
    candidate: float
    bytes: int = 0
    #: The screen: signatures of this many words, or axes, or neither.
    words: int = 0
    axes: Axes | None = None
    #: With axes: the fours of them after which a coarse code can be tested, which of those to try
    #: first, and whether there are fine codes.
    stages: tuple[list[int], int, bool] = ([], 0, False)


def plain_scan(profile: Profile) -> Scan:
    per_row = profile.measure_cost
    if profile.metric.counts_bits:
        per_row = profile.row_bytes * 0.035 * math.sqrt(profile.slowdown)
    stream = profile.rows * profile.row_bytes * STREAMED_BYTE
    return Scan(cost=profile.rows * per_row, stream=stream, candidate=profile.fetch_cost)


def plane_scan(profile: Profile, radius: float | None, memory: int) -> Scan | None:
    """For codes and sets."""
    # With six bits per item, unrelated sets share few bits by chance.
    words = math.ceil(profile.dim / 64) or min(max(math.ceil(6 * profile.items / 64), 1), 1024)
    blocks = math.ceil(profile.rows / _core.BLOCK_ROWS)
    size = _core.bit_screen_bytes(profile.rows, words)
    # Sets of a size far from the query's are skipped.
    visited = 1.0 if profile.dim or radius is None else min(0.2 + 1.2 * radius, 1.0)
    counting = blocks * visited * (25 + 1.1 * profile.slowdown * (profile.items + 8))
    # Sets a little beyond the radius pass too, by the bits that they share by chance.
    slack = 0 if profile.dim or not radius else 0.15 * max(1 - radius, 0)
    passed = profile.rows * profile.share_within((radius or 0) + slack) * profile.fetch_cost
    lines = min(2.5 * profile.items, 64 * words)
    scan = Scan(
        cost=counting + passed + 3 * profile.items,
        stream=blocks * visited * lines * 64 * STREAMED_BYTE,
        candidate=profile.fetch_cost,
        bytes=size,
        words=words,
    )
    return scan if size <= memory else None


def tree_scan(profile: Profile, radius: float | None, memory: int) -> Scan | None:
    """For vectors of few dimensions, in a k-d tree. Its boxes bound distances, and not products."""
    size = _core.kd_tree_bytes(profile.rows, profile.dim)
    if size is None or size > memory or profile.metric.is_product:
        return None
    # Each dimension about doubles the leaves that a small ball touches.
    walking = _NODE_COST * (math.log2(profile.rows) + 2**profile.dim)
    passed = profile.rows * profile.share_within(radius or 0) * profile.fetch_cost
    return Scan(cost=walking + passed, stream=0, candidate=profile.fetch_cost, bytes=size)


def axis_scan(profile: Profile, fit: Fit, radius: float | None, memory: int) -> Scan | None:
    """For vectors in tiles: how many PCA axes each stage keeps."""
    (_, scale, directions), probes, others = fit
    if not len(probes):
        return None
    count = len(directions)
    coarse_widths = sorted({min(width, count) for width in _COARSE_WIDTHS})
    fine_widths = sorted({min(width, count) for width in _FINE_WIDTHS})
    reach = euclidean_reach(profile, radius)
    counter = _PassCounter(probes, others[:4096], directions, reach and reach * scale, profile.rows)
    passing = counter.passing(sorted({*coarse_widths, *fine_widths}))

    def size(rows: int, width: int, depths: list[int], fine: bool) -> int:
        return _core.vector_screen_bytes(rows, profile.dim, width, depths, fine)

    def option(usual: int, width: int, fine: bool, adapts: bool) -> Scan:
        least, most = (usual / 2.6, min(2.6 * usual, width)) if adapts else (usual, usual)
        depths = sorted({math.ceil(w / 4) for w in coarse_widths if least <= w <= most})
        tiles = math.ceil(profile.rows / _core.TILE_ROWS)
        visited = tiles * counter.tile_share
        if fine:
            fine_bytes = size(1, width, depths, True) - size(1, width, depths, False)
            sift = 20 + fine_bytes * 0.12 * math.sqrt(profile.slowdown)
            candidate = sift + profile.miss_cost(fine_bytes)
            exact = passing[width][1] * profile.fetch_cost
        else:
            # The queries of a batch share the fetching of a tile's rows.
            sift, candidate, exact = profile.measure_cost, profile.fetch_cost, 0.0
        sweep = visited * (30 + 1.6 * usual) * profile.slowdown + passing[usual][0] * sift
        # Queries that each find their own depth save about a third, if they can go deep enough.
        saving = 0.3 * min(most / usual - 1, 1)
        # Half as much again, since building projects every row too.
        projecting = 1.5 * width * (profile.dim * MULTIPLY_ADD + 10)
        axis_bytes = size(0, width, depths, fine)
        stages = (depths, depths.index(math.ceil(usual / 4)), fine)
        return Scan(
            cost=_OVERHEAD * (projecting + 4 * tiles + sweep * (1 - saving) + exact),
            stream=(visited * _core.TILE_ROWS * (usual + 16) + axis_bytes) * STREAMED_BYTE,
            candidate=candidate,
            bytes=size(profile.rows, width, depths, fine),
            axes=fit.axes.leading(width),
            stages=stages,
        )

    options = [
        option(usual, width, fine, adapts)
        for fine in (True, False)
        for usual in coarse_widths
        for width in (fine_widths if fine else coarse_widths)
        for adapts in (True, False)
        if usual <= width
    ]
    fitting = [scan for scan in options if scan.bytes <= memory]
    return min(fitting, key=lambda scan: scan.cost, default=None)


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


class _PassCounter:
    """Counts, on the sample, the rows that a screen of each width would let through."""

    def __init__(
        self,
        probes: NDArray[np.float32],
        others: NDArray[np.float32],
        directions: Floats,
        reach: float | None,
        rows: int,
    ) -> None:
        self._weight = rows / len(others) / len(probes)
        self._along = [points @ directions.T.astype(np.float32) for points in (probes, others)]
        self._squares = [np.einsum("ij,ij->i", points, points) for points in (probes, others)]
        self._sums = self._squares[0][:, None] + self._squares[1]
        if reach is None:
            rank = min(round(_NEIGHBOURS * len(others) / rows), len(others) - 1)
            squares = np.partition(self._sums - 2 * probes @ others.T, rank)[:, rank]
            self._reach = np.sqrt(np.maximum(squares, 0))
        else:
            self._reach = np.full(len(probes), min(reach, 1e15), np.float32)
        self.tile_share = self._tile_share(splits=math.log2(max(rows / _core.TILE_ROWS, 1)))

    def _tile_share(self, splits: float) -> float:
        """The tiles whose box a query reaches, if each split halves the widest axis."""
        spreads = np.maximum(self._along[1][:256, : _core.ORDER_AXES].std(axis=0), 1e-15)
        # The splits bring the widest axes down to one level, and leave the others as they are.
        log_levels = (np.cumsum(np.log2(spreads)) - splits) / np.arange(1, len(spreads) + 1)
        boxed = spreads[: _core.BOX_AXES]
        left = np.minimum(boxed, np.exp2(log_levels).max())
        probes, others = (along[:256, : _core.BOX_AXES] for along in self._along)
        centres = others * np.sqrt(1 - (left / boxed) ** 2)
        gaps = (np.abs(probes[:, None] - centres) - _BOX_SPREADS * left).clip(0)
        return float((np.linalg.norm(gaps, axis=2) <= self._reach[:, None]).mean())

    def _bound_squares(self, dots: NDArray[Any], width: int) -> NDArray[Any]:
        kept = [np.einsum("ij,ij->i", along[:, :width], along[:, :width]) for along in self._along]
        residuals = [np.sqrt((a - b).clip(0)) for a, b in zip(self._squares, kept, strict=True)]
        return np.asarray(self._sums - 2 * (dots + np.outer(*residuals)))

    def passing(self, widths: list[int]) -> dict[int, tuple[float, float]]:
        """For each width, the rows per query that pass it as a coarse code and as a fine one."""
        counts, dots, done = {}, np.zeros_like(self._sums), 0
        length = np.sqrt(self._squares[0]) + np.sqrt(self._squares[1].mean())
        for width in widths:
            dots += self._along[0][:, done:width] @ self._along[1][:, done:width].T
            squares, done = self._bound_squares(dots, width), width
            # A coarse code's rounding error, relative to its length; a fine one's is a quarter.
            error = length * math.sqrt(width / 12) / 230
            limits = [(self._reach + share * error)[:, None] ** 2 for share in (1, 0.25)]
            coarse, fine = (self._weight * np.count_nonzero(squares <= limit) for limit in limits)
            counts[width] = (float(coarse), float(fine))
        return counts
