"""Giving a segment of sets or sparse vectors its inverted index.

Under Jaccard, sets get lists of their prefixes if the index has a radius, and if a sample shows
that they beat the scan. Otherwise rows get whole lists, which serve every query. Lists hold no
secret.
"""

import warnings

import numpy as np

from .. import _core
from .._inputs.arguments import Settings
from .._inputs.space import Space
from ..planning.layout import readable_bytes
from .snapshot import Segments

#: Fewer rows are scanned: finding a query's lists would cost about as much.
_LEAST_ROWS = 256
#: The trial: lists of one row in so many, within these limits, are asked by so many other rows.
_TRIAL_SHARE = 64
_TRIAL_ROWS = (128, 16_384)
_TRIAL_QUERIES = 128


def _with_lists(
    segment: _core.Segment, radius: float, memory: int, context: _core.CallContext
) -> _core.Segment:
    """`segment` as it is, if the lists would take more than `memory`."""
    if len(segment) < _LEAST_ROWS:
        return segment
    size = _core.list_bytes(segment.rows, radius)
    fits = size is not None and size <= memory
    return _core.with_lists(segment, radius, context) if fits else segment


def prefix_cost(rows: _core.Rows, radius: float, scan: float, context: _core.CallContext) -> float:
    """Nanoseconds per query with prefix lists, if a query that they do not help then scans."""
    listed = int(np.clip(len(rows) // _TRIAL_SHARE, *_TRIAL_ROWS))
    # A public seed will do: a sample that misleads can cost speed, but never an answer.
    chosen = np.random.default_rng(0).choice(len(rows), listed + _TRIAL_QUERIES, replace=False)
    trial, queries = (rows.take(part.astype(np.int64)) for part in np.split(chosen, [listed]))
    work = _core.prefix_work(trial, queries, radius, context)
    if work is None:
        return np.inf
    fixed, growing = np.array(work).T
    return float(np.mean(fixed + np.minimum(growing * len(rows) / listed, scan)))


def planned(
    segment: _core.Segment,
    space: Space,
    radius: float | None,
    scan: float,
    memory: int,
    context: _core.CallContext,
) -> tuple[_core.Segment, float]:
    """`segment` with lists if they pay and fit, and what a query costs then; `scan` without."""
    if not space.has_lists or len(segment) < _LEAST_ROWS:
        return segment, scan
    if radius is None or not space.metric.takes_sets or space.metric.finds_excerpts:
        return _with_lists(segment, _core.WHOLE_LISTS, memory, context), scan
    cost = prefix_cost(segment.rows, min(radius, _core.WHOLE_LISTS), scan, context)
    if cost * _core.PREFIX_GAIN < scan:
        segment = _with_lists(segment, radius, memory, context)
    return segment, cost if segment.list_bytes else scan


def like(
    segment: _core.Segment, model: _core.Segment, memory: int, context: _core.CallContext
) -> _core.Segment:
    """`segment` with lists for the model's radius, if the model has any."""
    radius = model.list_radius
    return segment if radius is None else _with_lists(segment, radius, memory, context)


def lacks_whole_lists(segment: _core.Segment) -> bool:
    return segment.list_radius != _core.WHOLE_LISTS and len(segment) >= _LEAST_ROWS


def completed(segments: Segments, settings: Settings, context: _core.CallContext) -> Segments:
    """The segments with whole lists, as far as `memory` allows. That costs about as much as twenty
    `nearest` queries do without them."""
    done = list(segments)
    for at, segment in enumerate(segments):
        if lacks_whole_lists(segment):
            kept = sum(other.built_bytes for other in done) - segment.list_bytes
            memory = settings.memory_left(kept, done)
            done[at] = _with_lists(segment, _core.WHOLE_LISTS, memory, context)
    return tuple(done)


def warn_of_scanning(segments: Segments) -> None:
    """For segments that `completed` left without whole lists."""
    sizes = (_core.list_bytes(x.rows, _core.WHOLE_LISTS) or 0 for x in segments)
    warnings.warn(
        f"nearest scans every row, which is many times slower, because the inverted index of "
        f"{readable_bytes(sum(sizes))} does not fit `memory`, or what is free; give more memory",
        stacklevel=5,
    )
