"""Giving an inverted file that was planned for a small radius the axes that `nearest` needs.

A small radius rules out nearly every row by a few axes, so the plan keeps no more. The nearest rows
are far beyond that radius, and are then found up to ten times more slowly.
"""

from .. import _core
from .._inputs.arguments import Settings
from .._inputs.space import Space
from . import building
from .screening import Calling, axes_for_nearest
from .snapshot import Segments

#: So many slow queries take about as long as a new inverted file, at any number of rows.
WORTH_QUERIES = 2000
#: Radius queries pay for every axis, so a few more are not worth it.
_LEAST_GAIN = 1.5


def widened(space: Space, segments: Segments, settings: Settings, calling: Calling) -> Segments:
    """The segments with more axes, as far as `memory` allows. A mapped one stays as it is, since
    processes share its pages."""
    done = list(segments)
    for at, segment in enumerate(segments):
        if settings.radius is None or not segment.axes or segment.is_mapped:
            continue
        # The old screen is in use until the new one is ready.
        memory = settings.memory_left(sum(each.built_bytes for each in done), done)
        if _is_narrow(space, segment, memory, calling):
            wider = building.rescreened(segment, space, None, memory, calling)
            # The costs choose between the screen and the tables, which serve the radius.
            done[at] = wider.with_costs(*segment.costs)
    return tuple(done)


def _is_narrow(space: Space, segment: _core.Segment, memory: int, calling: Calling) -> bool:
    with calling("planning") as context:
        profile = building.profile_of(space, segment.rows, 0.0, context)
    return axes_for_nearest(profile, segment.rows, memory) >= _LEAST_GAIN * segment.axes
