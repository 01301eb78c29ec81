"""Which screen and which regions vectors get, and how many rows those leave to measure."""

from unittest import mock

import numpy as np
import pytest

import robust_ann as ra
from robust_ann.planning import ivf

ROWS = 32_768


def clustered(clusters=200, spread=1):
    rng = np.random.default_rng(0)
    centres = 3 * rng.standard_normal((clusters, 32))
    return centres[rng.integers(clusters, size=ROWS)] + spread * rng.standard_normal((ROWS, 32))


def regions_and_measured(rows, metric="euclidean"):
    with mock.patch.object(ivf, "priced", wraps=ivf.priced) as priced:
        index = ra.Index(rows, metric)
    return index._now.segments[0].regions, priced.call_args.args[-1].rows


@pytest.mark.parametrize(
    ("dim", "metric", "options", "route"),
    [
        (32, "euclidean", {"radius": 5}, "inverted file"),
        (32, "cosine", {}, "inverted file"),
        (32, "inner_product", {}, "inverted file"),
        (32, "manhattan", {"radius": 3}, "inverted file"),
        (32, "manhattan", {"radius": 60}, "every row"),
        (32, "euclidean", {"memory": "100kB"}, "every row"),
        (4, "euclidean", {}, "k-d tree"),
        (8, "inner_product", {}, "inverted file"),
    ],
)
def test_the_plan_names_the_route(dim, metric, options, route):
    plan = ra.Index(clustered()[:5000, :dim], metric, method="scan", **options).plan
    assert plan.route == route and (plan.cells > 0) == (route == "inverted file")


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
@pytest.mark.parametrize(
    ("used", "route"), [(1, "k-d tree"), (3, "k-d tree"), (8, "inverted file")]
)
def test_short_rows_get_a_tree_if_they_use_few_of_their_dimensions(metric, used, route):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((5000, used)) @ np.linalg.qr(rng.standard_normal((8, 8)))[0][:used]
    assert ra.Index(rows, metric).plan.route == route


def test_little_memory_gives_fewer_axes():
    rows = np.random.default_rng(0).standard_normal((5000, 256))
    whole = ra.Index(rows, "euclidean").plan
    plan = ra.Index(rows, "euclidean", memory=whole.bytes // 2).plan
    assert plan.route == "inverted file" and plan.bytes <= whole.bytes // 2


def test_ordinary_rows_are_one_region():
    noise = np.random.default_rng(0).standard_normal((ROWS, 32))
    assert [regions_and_measured(rows)[0] for rows in (clustered(), noise)] == [1, 1]


@pytest.mark.parametrize(("share", "shift"), [(0, 0), (0.01, -9999), (0.05, 300), (0.2, 1e9)])
def test_a_far_minority_leaves_few_rows_to_measure(share, shift):
    rows = clustered()
    rows[np.random.default_rng(1).random(ROWS) < share, 0] += shift
    assert regions_and_measured(rows)[1] < ROWS / 200


def test_rows_of_many_scales_leave_few_rows_to_measure():
    rows = clustered()
    rows[::10] *= 1e8
    rows[1::10] *= 1e-8
    regions, measured = regions_and_measured(rows)
    assert regions >= 3 and measured < ROWS / 200


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("spread", [1e-2, 1e-4])
def test_tight_clusters_get_regions_of_their_own(metric, spread):
    regions, measured = regions_and_measured(clustered(5, spread), metric)
    assert regions == 5 and measured < ROWS / 200
