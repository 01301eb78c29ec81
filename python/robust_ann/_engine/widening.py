"""A second inverted file for `nearest`, where the first was planned for a small radius.

A small radius rules out nearly every row by a few axes, so the plan keeps no more. The nearest rows
are far beyond that radius, and are then found up to ten times more slowly. The first file stays:
radius queries are faster on it, and answers with a factor c depend on it.
"""

from .. import _core
from .._inputs.arguments import Settings
from .._inputs.space import Space
from . import building
from .screening import Calling, axes_for_nearest
from .snapshot import Segments

#: So many slow queries take about as long as a new inverted file, at any number of rows.
WORTH_QUERIES = 2000
#: A few more axes are not worth a second file.
_LEAST_GAIN = 1.5
_LEAST_ROWS = 4096


class Widener:
    """One index's. Its methods are called under the index's lock for writers, but for `is_due`."""

    def __init__(self) -> None:
        self._asked = 0
        # Sizes tell an inverted file from its successors, and outlast a removal.
        self._tried: set[tuple[int, int, int]] = set()

    def is_due(self, queries: int) -> bool:
        """Counts some queries for the nearest rows. A race only blurs the count."""
        self._asked += queries
        if self._asked < WORTH_QUERIES:
            return False
        self._asked = 0
        return True

    def widened(
        self, space: Space, segments: Segments, settings: Settings, calling: Calling
    ) -> Segments:
        """The segments with more axes, as far as `memory` allows. A mapped one stays as it is,
        since processes share its pages. Later small ones soon merge."""
        done = list(segments)
        for at, segment in enumerate(segments):
            is_left = not segment.axes or segment.is_mapped or (at and len(segment) < _LEAST_ROWS)
            if settings.radius is None or is_left or _sizes(segment) in self._tried:
                continue
            # Nobody asked for it, so it leaves room for a fast path and for added rows.
            memory = settings.memory_left(sum(each.built_bytes for each in done), done) // 2
            if _is_narrow(space, segment, memory, calling):
                wider = building.rescreened(segment, space, None, memory, calling)
                if wider.axes > segment.axes:
                    done[at] = segment.with_wide_screen_of(wider)
        self._tried = set(map(_sizes, done))
        return tuple(done)


def _sizes(segment: _core.Segment) -> tuple[int, int, int]:
    return len(segment), segment.cells, segment.axes


def _is_narrow(space: Space, segment: _core.Segment, memory: int, calling: Calling) -> bool:
    with calling("planning") as context:
        profile = building.profile_of(space, segment.rows, 0.0, context)
    return axes_for_nearest(profile, segment.rows, memory) >= _LEAST_GAIN * segment.axes
