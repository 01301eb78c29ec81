"""What `probe` found."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Run:
    """One series of queries: the adaptive walk, or the random control.

    Attributes:
        queries: How many times the matcher was called.
        misses: How many of those queries were within the radius and not matched.
        miss: The first such query, in the form of the row, or None.
        distance: Its distance from the row, or None.
        distances: Every query's distance from the row, in the order asked.
        matched: The matcher's answer to each.
    """

    queries: int
    misses: int
    miss: Any
    distance: float | None
    distances: NDArray[np.float64] = field(repr=False)
    matched: NDArray[np.bool_] = field(repr=False)


@dataclass(frozen=True, eq=False)
class ProbeReport:
    """The result of `probe`. It prints as plain sentences.

    Attributes:
        metric: The metric, as given.
        radius: The radius, as given.
        limit: The radius less the margin for rounding. Only a miss within it counts.
        walk: The adaptive walk. It stops at its first miss.
        control: Independent random queries at `limit`.
    """

    metric: str
    radius: float
    limit: float
    walk: Run
    control: Run

    @property
    def evaded(self) -> bool:
        """Whether the walk or the control found a miss."""
        return bool(self.walk.misses or self.control.misses)

    @property
    def miss(self) -> Any:
        """A query within the radius that was not matched, or None."""
        return (self.walk if self.walk.misses else self.control).miss

    @property
    def distance(self) -> float | None:
        """The distance of `miss` from the row, or None."""
        return (self.walk if self.walk.misses else self.control).distance

    @property
    def queries(self) -> int:
        """All calls of the matcher, the control's too."""
        return self.walk.queries + self.control.queries

    def __str__(self) -> str:
        walk, control = self.walk, self.control
        spent = f"{walk.queries:,} {'query' if walk.queries == 1 else 'queries'}"
        if self.evaded:
            lines = [
                f"Evaded: the matcher missed a query at {self.metric} distance "
                f"{self.distance:.6g} from the row, within the radius {self.radius:g}."
            ]
        else:
            lines = [f"Not evaded within {self.metric} distance {self.radius:g} of the row."]
        if not walk.matched[0]:
            lines.append("That query is the row itself: check that the row is stored.")
        else:
            lines.append(f"The walk found {'a' if walk.misses else 'no'} miss in {spent}.")
        if control.queries:
            lines.append(
                f"Of {control.queries:,} random queries at the radius, "
                f"the matcher missed {control.misses:,}."
            )
        if not self.evaded:
            if walk.distances[walk.matched].max() <= self.radius:
                lines.append("Nothing beyond the radius matched, so the walk had no leads.")
            lines.append("This does not prove that there is no miss.")
        return "\n".join(lines)
