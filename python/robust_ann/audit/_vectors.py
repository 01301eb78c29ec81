"""Vectors under an l_p or the cosine distance. A point is the query vector itself."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from ._space import Point, Space


class VectorSpace(Space):
    """Subclasses set `limit`, and `farthest`: the greatest distance worth trying."""

    farthest: float

    def __init__(self, row: Any) -> None:
        array = np.array(row)
        if array.dtype.kind not in "fiu":
            raise TypeError(f"the row must be a vector of real numbers, not of {array.dtype}")
        if not array.size or array.shape not in ((array.size,), (1, array.size)):
            raise ValueError(f"give one row, not an array of shape {array.shape}")
        if not np.isfinite(array).all():
            raise ValueError("the row holds NaN or infinity")
        self._shape = array.shape
        self._dtype = array.dtype if array.dtype.kind == "f" else np.dtype(np.float64)
        self._kind: Any = next((kind for kind in (list, tuple) if isinstance(row, kind)), None)
        self.origin = array.astype(np.float64).ravel()

    @abstractmethod
    def _move(self, direction: Point, distance: float) -> Point:
        """The point at that distance, before it is rounded to the row's type."""

    def direction(self, rng: np.random.Generator, *, varied: bool = False) -> Point:
        """A random unit vector; `varied` mixes in sparse ones and ones of equal magnitudes."""
        size = self.origin.size
        direction = rng.standard_normal(size)
        shape = rng.random() if varied else 1.0
        if shape < 0.2:
            direction[rng.permutation(size)[round(size ** rng.random()) :]] = 0
        elif shape < 0.3:
            direction = np.sign(direction)
        return direction / norm(direction)

    def at(self, direction: Point, distance: float) -> Point:
        """A point that the row's type holds exactly, at that distance or just short of it."""
        for shortfall in (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.5):
            with np.errstate(over="ignore"):
                point = self._move(direction, distance * (1 - shortfall)).astype(self._dtype)
            point = point.astype(np.float64)
            if np.isfinite(point).all() and self.distance(point) <= distance:
                return point
        return self.origin

    def edge(self, rng: np.random.Generator, *, varied: bool = False) -> Point:
        return self.at(self.direction(rng, varied=varied), self.limit)

    def query(self, point: Point) -> Any:
        array = point.astype(self._dtype).reshape(self._shape)
        return array if self._kind is None else self._kind(array.tolist())

    def _set_limit(self, limit: float, radius: float) -> None:
        if radius and not limit >= radius / 2:
            raise ValueError(
                f"around this row, rounding could take up most of the radius {radius:g}. Centre "
                'the data, or pass precision="float64" if the matcher computes in float64'
            )
        self.limit = max(limit, 0.0)


class MinkowskiSpace(VectorSpace):
    def __init__(self, row: Any, radius: float, roundoff: float, p: float) -> None:
        super().__init__(row)
        self._p = p
        # A sum of d rounded terms is off by a share of about d * roundoff at most; this is twice.
        sum_error = 2 * (self.origin.size + 8) * roundoff
        both_norms = 2 * norm(self.origin, p) + radius
        if p == 2 and radius:
            # Matchers often expand |x - q|^2, and then its error grows with (|x| + |q|)^2.
            spread = both_norms / radius
            limit = radius * math.sqrt(max(0.0, 1 - sum_error * spread * spread))
        else:
            limit = radius * (1 - sum_error) - 2 * roundoff * both_norms
        self._set_limit(limit, radius)
        self.farthest = 64 * radius

    def _move(self, direction: Point, distance: float) -> Point:
        return self.origin + direction * (distance / norm(direction, self._p))

    def distance(self, point: Point) -> float:
        return norm(point - self.origin, self._p)

    def measure(self, query: Any) -> float:
        gaps = [abs(a - b) for a, b in zip(_floats(query), _floats(self.origin), strict=True)]
        scale = max(gaps) or 1.0
        return scale * math.pow(math.fsum((gap / scale) ** self._p for gap in gaps), 1 / self._p)


class CosineSpace(VectorSpace):
    """Queries keep the row's length, so that an inner-product index on unit rows works."""

    farthest = 2.0

    def __init__(self, row: Any, radius: float, roundoff: float) -> None:
        super().__init__(row)
        self._length = norm(self.origin)
        if not self._length or self.origin.size < 2:
            raise ValueError("a cosine row must have two or more numbers, and not be all zeros")
        self._unit = self.origin / self._length
        # The dot product and the two norms are each a sum of d rounded terms.
        self._set_limit(min(radius, 2.0) - 4 * (self.origin.size + 8) * roundoff, min(radius, 2.0))

    def _move(self, direction: Point, distance: float) -> Point:
        sideways = direction - (direction @ self._unit) * self._unit
        length = norm(sideways)
        if length < 1e-6:
            return self.origin
        sine = math.sqrt(distance * (2 - distance))
        return np.asarray(self._length * ((1 - distance) * self._unit + sine / length * sideways))

    def distance(self, point: Point) -> float:
        return norm(point / norm(point) - self._unit) ** 2 / 2

    def measure(self, query: Any) -> float:
        ours, theirs = _floats(self.origin), _floats(query)
        if ours == theirs:
            return 0.0
        our_length, their_length = math.hypot(*ours), math.hypot(*theirs)
        terms = (a / our_length * (b / their_length) for a, b in zip(ours, theirs, strict=True))
        return max(0.0, 1 - math.fsum(terms))


def norm(vector: Point, p: float = 2) -> float:
    """The l_p norm, scaled so that no power overflows."""
    scale = float(np.abs(vector).max())
    return scale * float(np.linalg.norm(vector / scale, p)) if scale else 0.0


def _floats(vector: Any) -> list[float]:
    return list(np.asarray(vector, np.float64).ravel().tolist())
