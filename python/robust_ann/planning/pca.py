"""The PCA axes of a sample of vectors, which both of their screens are built on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._types import Floats

__all__: list[str] = []

MAX_AXES = 512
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
    probes, others = np.split(placed, [min(_PROBES, len(placed) // 4)])
    return Fit(Axes(centre, scale, _pca_axes(others, MAX_AXES)), probes, others)


def _placed(sample: NDArray[Any], unit: bool) -> tuple[Floats, float, NDArray[np.float32]]:
    """A centre and a scale that outliers cannot sway, and the sample in those coordinates."""
    points = sample.astype(np.float64)
    # In blocks, and in place: more copies of the sample would be a small build's peak of memory.
    blocks = np.array_split(points, points.size // _BLOCK_VALUES + 1)
    for block in blocks if unit else ():
        block /= np.abs(block).max(axis=1, keepdims=True)
        block /= np.linalg.norm(block, axis=1, keepdims=True)
    middle = np.median(points[:65], axis=0)
    points -= middle
    sizes = np.concatenate([np.abs(block).max(axis=1) for block in blocks])
    usual = max(float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0, 1e-300)
    points /= np.maximum(sizes / 8, usual)[:, None]
    mean = points.mean(axis=0)
    points -= mean
    return middle + mean * usual, 1 / usual, points.astype(np.float32)


def _pca_axes(points: NDArray[np.float32], most: int) -> Floats:
    if points.shape[1] <= min(1024, 2 * len(points)):
        vectors = np.linalg.eigh((points.T @ points).astype(np.float64))[1]
    else:
        weights = np.linalg.eigh((points @ points.T).astype(np.float64))[1][:, ::-1]
        vectors = np.linalg.qr(points.T @ weights[:, :most])[0][:, ::-1]
    return np.ascontiguousarray(vectors[:, ::-1][:, :most].T, np.float64)
