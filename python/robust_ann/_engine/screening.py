"""Giving a segment the screen that suits its rows: bit planes, a k-d tree or an inverted file."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._inputs.space import Space
from .._metrics import Screen
from ..planning import ivf, pca, regions, scans
from ..planning.profile import Profile
from ..planning.scans import Scan
from . import merge_policy
from .calls import one_blas_thread

#: Without drift, the share is a half, give or take a twentieth with this many rows.
_DRIFT_SAMPLE, _DRIFT_SHARE = 256, 0.62
#: Beyond this many dimensions in use, a k-d tree is slower than an inverted file: 7 times at 8.
_TREE_DIMENSIONS = 4.5
#: They are estimated on so many rows, of which one in eight asks for its neighbours of these ranks.
_DIMENSION_SAMPLE, _DIMENSION_RANKS = 1024, (2, 16)

Calling = Callable[[str], AbstractContextManager[_core.CallContext]]


def sample_rows(rows: _core.Rows, count: int, among: NDArray[Any] | None = None) -> _core.Rows:
    """A public seed will do: a sample that misleads can cost speed, but never an answer."""
    size = len(rows if among is None else among)
    chosen = np.random.default_rng(0).choice(size, min(count, size), replace=False)
    return rows.take((chosen if among is None else among[chosen]).astype(np.int64))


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


def _spread_over_few_dimensions(space: Space, rows: _core.Rows, context: _core.CallContext) -> bool:
    """Rows may use fewer dimensions than they have columns. Where they use d, a ball that is twice
    as wide holds 2^d times as many."""
    sample = sample_rows(rows, _DIMENSION_SAMPLE)
    probes, (few, many) = sample[: len(sample) // 8], _DIMENSION_RANKS
    distances = np.sort(space.core.distances(probes, sample, context).reshape(len(probes), -1))
    # The cosine distance is half of a squared Euclidean one.
    growth = (many / few) ** ((2 if space.metric.is_angular else 1) / _TREE_DIMENSIONS)
    with np.errstate(under="ignore"):
        return bool((distances[:, many] / growth >= distances[:, few]).mean() > 0.5)


class Screener(NamedTuple):
    space: Space
    profile: Profile
    radius: float | None
    memory: int
    #: Where an inverted file goes, if not into `memory`.
    folder: str | None
    calling: Calling

    def screened(self, segment: _core.Segment) -> tuple[_core.Segment, Scan]:
        """`segment` with a screen, if any suits it, and what a scan then costs."""
        space, profile, radius, memory, _, calling = self
        unscreened = segment, scans.plain_scan(profile)
        if profile.rows < merge_policy.SCREEN_ROWS:
            return unscreened
        # A screen that does not pay at this radius still serves `nearest` and smaller radii.
        if profile.metric.screen is Screen.BIT_PLANES:
            if (planes := scans.plane_scan(profile, radius, memory)) is None:
                return unscreened
            with calling("building the screen") as context:
                return segment.with_planes(planes.words, context), planes
        if (tree := scans.tree_scan(profile, radius, memory)) is None:
            return self._best_inverted(segment) or unscreened
        with calling("building the screen") as context:
            suits_tree = profile.dim <= _TREE_DIMENSIONS or _spread_over_few_dimensions(
                space, segment.rows, context
            )
        if not suits_tree and (inverted := self._best_inverted(segment)):
            return inverted
        with calling("building the screen") as context:
            return segment.with_kd_tree(space.core, context), tree

    def _best_inverted(self, segment: _core.Segment) -> tuple[_core.Segment, Scan] | None:
        """With several regions if the rows call for them, and otherwise with one."""
        # Coordinates that are far smaller than the others may well underflow when squared.
        with np.errstate(under="ignore"):
            with one_blas_thread():
                by_direction = _by_direction(self.profile)
                assignment = regions.divide(segment.rows, self.profile.dim, by_direction)
            built = None if assignment is None else self._inverted(segment, assignment)
            return built or self._inverted(segment, None)

    def _inverted(
        self, segment: _core.Segment, assignment: NDArray[np.uint8] | None
    ) -> tuple[_core.Segment, Scan] | None:
        """With an inverted file of these regions, unless it would not fit or not pay."""
        space, profile, radius, memory, folder, calling = self
        memory = 1 << 62 if folder else memory
        sizes = [profile.rows] if assignment is None else np.bincount(assignment).tolist()
        plans, passing = [], 0.0
        for region, size in enumerate(sizes):
            own = replace(profile, rows=size)
            fit = _fit(profile, segment.rows, None if assignment is None else assignment == region)
            reach = scans.euclidean_reach(own, radius)
            with one_blas_thread():
                if (plan := ivf.choose(own, fit, radius, memory)) is None:
                    return None
                # The bounds are Euclidean, and may say too little about another distance.
                if profile.power not in (None, 2) and reach is not None:
                    passing += ivf.passing_rows(own, fit, plan[1].axes, reach) * size / profile.rows
            plans.append(plan)
            del fit
        if passing * profile.fetch_cost > scans.plain_scan(profile).cost:
            return None
        numbers = b"" if assignment is None else assignment.tobytes()
        with calling("building cells") as context:
            built, work = segment.with_inverted_file(
                space.core, plans, numbers, radius, (memory, folder), context
            )
        if built.built_bytes - segment.built_bytes > memory:
            return None
        scan = ivf.priced(profile, plans[int(np.argmax(sizes))][1], built, ivf.Work(*work))
        return built, replace(scan, bytes=0) if folder else scan


def axes_for_nearest(profile: Profile, rows: _core.Rows, memory: int) -> int:
    """How many axes an inverted file of one region would get, if the index had no radius."""
    with np.errstate(under="ignore"):
        fit = _fit(profile, rows, None)
        with one_blas_thread():
            plan = ivf.choose(profile, fit, None, memory)
    return plan[1].axes if plan else 0


def _by_direction(profile: Profile) -> bool:
    return profile.metric.is_angular or profile.metric.is_product


def _fit(profile: Profile, rows: _core.Rows, is_own: NDArray[np.bool_] | None) -> pca.Fit:
    own = None if is_own is None else np.flatnonzero(is_own)
    sample = sample_rows(rows, pca.sample_size(profile.dim), own).export()
    with one_blas_thread():
        fit = pca.fit(sample, unit=_by_direction(profile))
    return pca.lifted(fit) if profile.metric.is_product else fit
