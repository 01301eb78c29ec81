"""Giving a segment the screen that suits its rows: bit planes, a k-d tree, tiles or cells."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from .. import _core
from .._inputs.space import Space
from .._metrics import Screen
from ..planning import cells, pca, scans
from ..planning.profile import Profile
from ..planning.scans import Scan
from .calls import one_blas_thread

#: Fewer rows are scanned as they are: planning for them would cost more than it saves.
SCREEN_ROWS = 256
#: Cells are tried on one row in so many, up to a limit.
_TRIAL_SHARE = 20
_TRIAL_ROWS = (3072, 32_768)
#: Without drift, the share is a half, give or take a twentieth with this many rows.
_DRIFT_SAMPLE, _DRIFT_SHARE = 256, 0.62

Calling = Callable[[str], AbstractContextManager[_core.CallContext]]


def sample_rows(rows: _core.Rows, count: int) -> _core.Rows:
    """A public seed will do: a sample that misleads can cost speed, but never an answer."""
    chosen = np.random.default_rng(0).choice(len(rows), min(count, len(rows)), replace=False)
    return rows.take(chosen.astype(np.int64))


def have_drifted(
    space: Space, rows: _core.Rows, earlier: _core.Rows, context: _core.CallContext
) -> bool:
    """Whether `rows` are of another kind. If not, each of them is as likely to be nearest to a
    sample of the `earlier` rows as to an equal sample of their own."""
    old = sample_rows(earlier, _DRIFT_SAMPLE)
    new = sample_rows(rows, _DRIFT_SAMPLE + len(old))
    probes, own = new[:_DRIFT_SAMPLE], new[_DRIFT_SAMPLE:]
    to_own, to_old = (
        space.core.distances(probes, sample, context).reshape(len(probes), -1).min(axis=1)
        for sample in (own, old)
    )
    return bool((to_own < to_old).mean() > _DRIFT_SHARE)


class Screener(NamedTuple):
    space: Space
    profile: Profile
    radius: float | None
    memory: int
    calling: Calling

    def screened(self, segment: _core.Segment, for_tables: bool) -> tuple[_core.Segment, Scan]:
        """`segment` with a screen, if any suits it, and what a scan then costs. Only tiles can sift
        what tables offer, so a screen `for_tables` has no cells."""
        space, profile, radius, memory, calling = self
        plain, scan = scans.plain_scan(profile), None
        if profile.rows >= SCREEN_ROWS and profile.metric.screen is Screen.BIT_PLANES:
            scan = scans.plane_scan(profile, radius, memory)
        elif profile.rows >= SCREEN_ROWS and (tree := scans.tree_scan(profile, radius, memory)):
            with calling("building the screen") as context:
                return segment.with_kd_tree(space.core, context), tree
        elif profile.rows >= SCREEN_ROWS:
            sample = sample_rows(segment.rows, pca.sample_size(profile.dim)).export()
            if profile.metric.is_product:  # Its screen is of directions, which zeros lack.
                sample[~sample.any(axis=1), 0] = 1
            with one_blas_thread():
                fit = pca.fit(sample, unit=profile.metric.is_angular or profile.metric.is_product)
            del sample
            if not for_tables and cells.suits(profile) and (built := self._in_cells(segment, fit)):
                return built
            with one_blas_thread():
                scan = scans.axis_scan(profile, fit, radius, memory)
        # A screen that does not pay at this radius still serves `nearest` and smaller radii.
        if scan is None or (profile.power not in (None, 2) and scan.cost > plain.cost):
            return segment, plain
        with calling("building the screen") as context:
            if scan.axes:
                return segment.with_axes(space.core, scan.axes, scan.stages, context), scan
            return segment.with_planes(scan.words, context), scan

    def _in_cells(self, segment: _core.Segment, fit: pca.Fit) -> tuple[_core.Segment, Scan] | None:
        """Without a radius there is no trial, since only cells can use the c of `nearest`."""
        space, profile, radius, memory, calling = self
        with one_blas_thread():
            chosen = cells.choose(profile, fit, scans.euclidean_reach(profile, radius), memory)
        if chosen is None:
            return None
        axes, shape = chosen
        if radius is not None:
            count = int(np.clip(profile.rows // _TRIAL_SHARE, *_TRIAL_ROWS))
            rows = sample_rows(segment.rows, count)
            with calling("planning") as context:
                trial = _core.Segment(rows, np.arange(len(rows)), None)
                counts = trial.with_cells(space.core, axes, shape.shortened(), radius, context)[1]
            work = cells.Work(*counts)
            if not cells.pay(work, len(rows)):
                return None
            shape = cells.trimmed(profile, shape, work, len(rows))
        with calling("building cells") as context:
            segment, counts = segment.with_cells(space.core, axes, shape, radius, context)
        work = cells.Work(*counts)
        if not cells.prune(work, profile.rows, fit):
            return None
        return segment, cells.priced(profile, shape, segment, work)
