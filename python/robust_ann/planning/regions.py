"""Dividing vectors into regions, where one scale of bytes cannot serve them all.

Bytes resolve about a hundredth of the rows' usual length. So a large cluster that is far tighter
than that length gets a region of its own, and so does a minority that lies far outside it. Rows
of very unlike lengths are divided into shells. Only speed depends on the division.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .pca import directions_of

__all__: list[str] = []

#: A query tests its distance from each region, so there must be few.
_MOST_REGIONS = 128
_MOST_DEPTH = 4
#: Fewer rows are measured quickly enough. Finding a region's axes takes about as long as building
#: on so many rows for each dimension.
_CLUSTER_ROWS, _CLUSTER_ROWS_PER_DIM = 2048, 8
#: The sample has so many rows of the smallest cluster.
_VOTES = 6
_SAMPLE_ROWS = (64, 1536)
#: In units of the length that three quarters of the rows are within: the radius of a tight
#: cluster, how far its region extends, and the length from which a row is wild.
_TIGHT, _MEMBER, _WILD = 0.1, 0.2, 4.0
#: The core's quantizer copes with up to this share of wild rows.
_WILD_SHARE = 0.02
#: Lengths are very unlike if the longest tenth begins this many times above the shortest tenth.
_UNLIKE = 3.0
_CHUNK_VALUES = 1 << 19


class _Cut(NamedTuple):
    """One division. Part 0 is the rest, part 1 lies beyond `edge`, and the others are clusters."""

    centre: NDArray[np.float64]
    unit: float
    edge: float
    clusters: NDArray[np.float32]

    def parts(self, vectors: NDArray[np.float64]) -> NDArray[np.intp]:
        points = _placed(vectors, self.centre, self.unit)
        parts = (np.linalg.norm(points, axis=1) > self.edge).astype(np.intp)
        if len(self.clusters):
            squares = _squared_distances(points, self.clusters)
            parts = np.where(squares.min(axis=1) <= _MEMBER**2, 2 + squares.argmin(axis=1), parts)
        return np.asarray(parts)


def divide(rows: _core.Rows, dim: int, by_direction: bool) -> NDArray[np.uint8] | None:
    """Each row's region, numbered without gaps. `None` if one region will do."""
    least = max(_CLUSTER_ROWS, _CLUSTER_ROWS_PER_DIM * dim, len(rows) // (2 * _MOST_REGIONS))

    def read(numbers: NDArray[Any]) -> NDArray[np.float64]:
        vectors = rows.take(numbers.astype(np.int64)).export().astype(np.float64)
        return directions_of(vectors) if by_direction else vectors

    regions, count, waiting = np.zeros(len(rows), np.uint8), 1, [(0, 1)]
    while waiting and count < _MOST_REGIONS:
        region, depth = waiting.pop(0)
        size = np.count_nonzero(regions == region)
        if size < 2 * _CLUSTER_ROWS:
            continue
        drawn = int(np.clip(_VOTES * size // least, *_SAMPLE_ROWS))
        sample = np.random.default_rng(0).choice(size, drawn, replace=False)
        if count > 1:
            sample = np.flatnonzero(regions == region)[sample]
        votes = max(least * drawn / size, _VOTES - 1)
        cut = _cut(read(sample), votes, _MOST_REGIONS - count - 1)
        if cut is None:
            continue
        members = np.flatnonzero(regions == region)
        numbers = np.array([region, *range(count, count + 1 + len(cut.clusters))], np.uint8)
        for chunk in np.array_split(members, size * dim // _CHUNK_VALUES + 1):
            regions[chunk] = numbers[cut.parts(read(chunk))]
        count += len(numbers) - 1
        waiting += [(number, depth + 1) for number in numbers.tolist() if depth < _MOST_DEPTH]
    if count == 1:
        return None
    is_used = np.bincount(regions) > 0
    renumbered: NDArray[np.uint8] = (np.cumsum(is_used) - 1).astype(np.uint8)[regions]
    return renumbered if is_used.sum() > 1 else None


def _cut(sample: NDArray[np.float64], votes: float, most_clusters: int) -> _Cut | None:
    """A cluster needs so many `votes`: rows of the `sample` that lie close together."""
    centre = np.median(sample, axis=0)
    sizes = np.abs(sample - centre).max(axis=1)
    if not sizes.any():
        return None
    # Copies of the centre say nothing of the scale, and the largest coordinate cannot overflow.
    rough = max(float(np.quantile(sizes[sizes > 0], 0.75, method="lower")), 1e-300)
    lengths = np.linalg.norm((sample - centre) / np.maximum(sizes / 1e6, rough)[:, None], axis=1)
    unit = rough * float(np.quantile(lengths[sizes > 0], 0.75, method="lower").clip(1))
    points = _placed(sample, centre, unit)
    squares = _squared_distances(points, points)
    lengths = np.linalg.norm(points, axis=1)
    is_free, clusters = lengths <= _WILD, list[int]()
    is_near = squares <= _TIGHT**2
    while len(clusters) < most_clusters:
        counts = is_near[:, is_free].sum(axis=1) * is_free
        if counts.max() < votes:
            break
        clusters.append(int(counts.argmax()))
        is_free &= squares[clusters[-1]] > _MEMBER**2
    edge = _WILD if (lengths > _WILD).mean() > _WILD_SHARE else math.inf
    short, long = np.quantile(lengths, [0.1, 0.9])
    if not clusters and long > _UNLIKE * short > 0:
        edge = min(edge, math.sqrt(short * long))
    return _Cut(centre, unit, edge, points[clusters]) if clusters or edge < math.inf else None


def _placed(vectors: NDArray[Any], centre: NDArray[Any], unit: float) -> NDArray[np.float32]:
    """Wild rows are pulled in, but stay wild."""
    points: NDArray[np.float64] = vectors - centre
    points /= np.maximum(np.abs(points).max(axis=1) / (2 * _WILD), unit)[:, None]
    return points.astype(np.float32)


def _squared_distances(a: NDArray[np.float32], b: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.asarray(np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * a @ b.T)
