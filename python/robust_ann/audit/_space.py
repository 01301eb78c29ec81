"""What a walk needs to know of the space around the stored row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Point = NDArray[Any]


class Space(ABC):
    """The surroundings of one row. A point is an array whose meaning is up to the space.

    Attributes:
        origin: The point that is the row itself.
        limit: The radius, less a margin for rounding. Only a miss within it counts.
    """

    origin: Point
    limit: float

    @abstractmethod
    def query(self, point: Point) -> Any:
        """A new object in the form of the user's row."""

    @abstractmethod
    def distance(self, point: Point) -> float:
        """The distance from the row, as the walk reckons it."""

    @abstractmethod
    def measure(self, query: Any) -> float:
        """The distance from the row, by other means than `distance`, from the query alone."""

    @abstractmethod
    def edge(self, rng: np.random.Generator, *, varied: bool = False) -> Point:
        """A random point as far out as `limit` allows; `varied` mixes in regular shapes."""


class StepSpace(Space):
    """A space whose points are lists of distinct steps, each of which leads away from the row."""

    origin: Point = np.empty(0, np.int64)

    @abstractmethod
    def shuffled_steps(self, rng: np.random.Generator, *, varied: bool = False) -> Point:
        """Distinct steps in random order, enough to leave the row far behind."""

    @abstractmethod
    def distances(self, steps: Point) -> NDArray[np.float64]:
        """The distance after 0, 1, ... and all of the steps."""

    def distance(self, point: Point) -> float:
        return float(self.distances(point)[-1])

    def steps_within(self, steps: Point, distance: float) -> int:
        return int(np.searchsorted(self.distances(steps), distance, side="right")) - 1

    def edge(self, rng: np.random.Generator, *, varied: bool = False) -> Point:
        steps = self.shuffled_steps(rng, varied=varied)
        return steps[: self.steps_within(steps, self.limit)]
