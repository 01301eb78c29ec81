"""Giving segments the fast path of `nearest(recall=)`. It is built when it is first asked for."""

import numpy as np

from .. import _core
from .._inputs.arguments import Settings
from .._inputs.space import Space
from ..planning import pca
from .calls import one_blas_thread
from .screening import Calling, sample_rows
from .snapshot import Segments

#: With fewer rows or dimensions, the exact search is about as quick.
LEAST_ROWS = 4096
_LEAST_DIM = 16
#: The share of the variance that the axes hold.
_VARIANCE = 0.96
#: A row's bytes fill whole cache lines, and end with this many that are not axes.
_CACHE_LINE, _FACTOR_BYTES = 64, 8


def lacks_one(space: Space, segment: _core.Segment) -> bool:
    is_suited = space.metric.is_angular or space.metric.is_product or space.power == 2
    return (
        is_suited
        and segment.live >= LEAST_ROWS
        and not segment.has_fast_path
        and segment.rows.is_dense
        and (space.dim or 0) >= _LEAST_DIM
    )


def completed(space: Space, segments: Segments, settings: Settings, calling: Calling) -> Segments:
    """The segments with fast paths, as far as `memory` allows."""
    done = list(segments)
    for at, segment in enumerate(segments):
        if not lacks_one(space, segment):
            continue
        memory = settings.memory_left(sum(each.built_bytes for each in done), done)
        dim = space.dim or 0
        if _core.fast_path_bytes(len(segment), dim, 1) > memory:
            continue
        axes = _axes(space, segment.rows)
        if _core.fast_path_bytes(len(segment), dim, len(axes.directions)) <= memory:
            with calling("building the fast path") as context:
                done[at] = segment.with_fast_path(space.core, axes, context)
    return tuple(done)


def _axes(space: Space, rows: _core.Rows) -> pca.Axes:
    sample = sample_rows(rows, pca.sample_size(space.dim or 0)).export()
    with one_blas_thread():
        fit = pca.fit(sample, unit=space.metric.is_angular)
        sample = fit.others[:2048]
        held = np.square(sample @ fit.axes.directions.T.astype(np.float32)).sum(axis=0).cumsum()

    needed = int(held.searchsorted(_VARIANCE * np.square(sample).sum())) + 1
    lines = -(-(min(needed, pca.MAX_AXES - _FACTOR_BYTES) + _FACTOR_BYTES) // _CACHE_LINE)
    return fit.axes.leading(lines * _CACHE_LINE - _FACTOR_BYTES)
