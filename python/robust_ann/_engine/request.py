"""What every query call hands to the core."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._inputs.excluded import Excluded
from .._inputs.space import Space
from .._types import Floats, Ints

#: In place of a radius, for the nearest rows.
ANY_DISTANCE = object()


def equal_radii(radius: float, count: int) -> Floats:
    """The array must not be changed."""
    return _lone_radius(radius) if count == 1 else np.full(count, radius, np.float64)


@lru_cache(maxsize=16)
def _lone_radius(radius: float) -> Floats:
    """Making an array is a large part of a lone query's time."""
    radii = np.full(1, radius, np.float64)
    radii.flags.writeable = False
    return radii


class Request(NamedTuple):
    """The core takes the fields by position."""

    metric: _core.Metric
    segments: Sequence[_core.Segment]
    queries: _core.Rows
    #: One for each query.
    radii: Floats
    excluded: Excluded | None = None

    @classmethod
    def of(
        cls, space: Space, segments: Sequence[_core.Segment], queries: _core.Rows, radius: float
    ) -> "Request":
        """With one radius for all the queries."""
        return cls(space.core, segments, queries, equal_radii(radius, len(queries)))

    def on(self, segments: Sequence[_core.Segment]) -> "Request":
        return Request(self.metric, segments, self.queries, self.radii, self.excluded)

    def some(self, numbers: Ints | slice) -> "Request":
        if not isinstance(numbers, slice):
            queries = self.queries.take(numbers)
        elif numbers.stop - numbers.start < len(self.radii):
            queries = self.queries[numbers]
        else:
            return self
        radii = self.radii[numbers]
        excluded = self.excluded and self.excluded.some(numbers)
        return Request(self.metric, self.segments, queries, radii, excluded)


class Split(NamedTuple):
    """A batch of queries as several requests. The methods put their answers back in order."""

    parts: Sequence[Request]
    #: Where each query stands among those of all the parts; `None` if the batch is in one piece.
    places: Ints | None = None

    def joined(self, answers: Sequence[NDArray[Any]]) -> NDArray[Any]:
        return answers[0] if self.places is None else np.concatenate(answers)[self.places]

    def joined_tables(
        self, answers: Sequence[tuple[Ints, Floats]], width: int
    ) -> tuple[Ints, Floats]:
        """For flat ids and distances, `width` to a query."""
        if self.places is None:
            return answers[0][0].reshape(-1, width), answers[0][1].reshape(-1, width)
        return (
            self.joined([ids.reshape(-1, width) for ids, _ in answers]),
            self.joined([distances.reshape(-1, width) for _, distances in answers]),
        )

    def joined_runs(
        self, answers: Sequence[tuple[Ints, Ints, Floats]]
    ) -> tuple[Ints, Ints, Floats]:
        """For offsets, ids and distances."""
        if self.places is None:
            return answers[0]
        offsets, ids, distances = zip(*answers, strict=True)
        counts = np.concatenate([ends[1:] - ends[:-1] for ends in offsets])
        starts, counts = (counts.cumsum() - counts)[self.places], counts[self.places]
        ends = np.append(0, counts.cumsum())
        at = np.repeat(starts - ends[:-1], counts) + np.arange(ends[-1])
        return ends, np.concatenate(ids)[at], np.concatenate(distances)[at]
