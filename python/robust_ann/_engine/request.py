"""What every query call hands to the core."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _core
from .._inputs.space import Space
from .._types import Floats


class Request(NamedTuple):
    """The core takes the fields by position."""

    metric: _core.Metric
    segments: Sequence[_core.Segment]
    queries: _core.Rows
    #: One for each query.
    radii: Floats

    @classmethod
    def of(
        cls, space: Space, segments: Sequence[_core.Segment], queries: _core.Rows, radius: float
    ) -> "Request":
        """With one radius for all the queries."""
        return cls(space.core, segments, queries, np.full(len(queries), radius, np.float64))
