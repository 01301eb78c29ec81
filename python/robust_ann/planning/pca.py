"""The PCA axes of a sample of vectors, which their screens and the fast path are built on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._types import Floats

__all__: list[str] = []

MAX_AXES = 512
#: Up to this many dimensions, all the axes are found exactly. That takes cubic time.
_EXACT_DIM = 1280
_SPARE_AXES = 32
_PROBES = 128
_BLOCK_VALUES = 1 << 18


class Axes(NamedTuple):
    """The core takes the fields by position."""

    centre: Floats
    scale: float
    #: Orthonormal rows, the direction of greatest spread first.
    directions: Floats

    def leading(self, count: int) -> "Axes":
        return self._replace(directions=self.directions[:count])


class Fit(NamedTuple):
    axes: Axes
    #: The sample, centred and scaled: a few rows to play the queries, and those that gave the axes.
    probes: NDArray[np.float32]
    others: NDArray[np.float32]


def sample_size(dim: int) -> int:
    """Enough rows to find the axes well, but few enough to find them quickly."""
    return min(100 * dim + 8192, 32_768, max((1 << 22) // dim, (1 << 32) // dim**2))


def fit(sample: NDArray[Any], unit: bool) -> Fit:
    centre, scale, placed = _placed(sample, unit)
    if not np.isfinite(placed).all():
        raise ValueError("a stored row is not finite, so the index's file is damaged")
    probes, others = np.split(placed, [min(_PROBES, len(placed) // 4)])
    return Fit(Axes(centre, scale, _pca_axes(others, MAX_AXES)), probes, others)


def lifted(fit: Fit) -> Fit:
    """With the coordinate that the core adds for inner products, which is made the first axis."""
    centre, scale, directions = fit.axes
    directions = np.pad(directions, ((1, 0), (0, 1)))
    directions[0, -1] = 1
    probes, others = (np.pad(points, ((0, 0), (0, 1))) for points in (fit.probes, fit.others))
    return Fit(Axes(np.append(centre, 0), scale, directions), probes, others)


def directions_of(vectors: Floats) -> Floats:
    """Scales each vector to length 1, in place. Zeros stay as they are."""
    largest = np.abs(vectors).max(axis=1, keepdims=True)
    vectors /= np.where(largest > 0, largest, 1)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True).clip(1)
    return vectors


def _placed(sample: NDArray[Any], unit: bool) -> tuple[Floats, float, NDArray[np.float32]]:
    """A centre and a scale that outliers cannot sway, and the sample in those coordinates."""
    points = sample.astype(np.float64)
    # In blocks, and in place: more copies of the sample would be a small build's peak of memory.
    blocks = np.array_split(points, points.size // _BLOCK_VALUES + 1)
    for block in blocks if unit else ():
        directions_of(block)
    middle = np.median(points[:65], axis=0)
    points -= middle
    sizes = np.concatenate([np.abs(block).max(axis=1) for block in blocks])
    usual = max(float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0, 1e-300)
    points /= np.maximum(sizes / 8, usual)[:, None]
    mean = points.mean(axis=0)
    points -= mean
    return middle + mean * usual, 1 / usual, points.astype(np.float32)


def _pca_axes(points: NDArray[np.float32], most: int) -> Floats:
    count, dim = points.shape
    if dim <= min(_EXACT_DIM, 2 * count):
        vectors = np.linalg.eigh((points.T @ points).astype(np.float64))[1][:, ::-1]
    else:
        # The leading axes lie nearly in the span of a few mixtures of the points, the more so after
        # a round of power iteration (Halko, Martinsson and Tropp). That span is searched exactly.
        width = min(most + _SPARE_AXES, count, dim)
        span = np.random.default_rng(0).standard_normal((count, width), np.float32)
        span = points @ np.linalg.qr(points.T @ span)[0]
        basis = np.linalg.qr((points.T @ span).astype(np.float64))[0]
        along = points @ basis.astype(np.float32)
        vectors = basis @ np.linalg.eigh((along.T @ along).astype(np.float64))[1][:, ::-1]
    return np.ascontiguousarray(vectors[:, :most].T, np.float64)
