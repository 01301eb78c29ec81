"""Clusters that are too small for the planner get regions from the core, and lose no answer."""

import pickle
from functools import cache

import numpy as np
import pytest
from oracle import assert_same_hits

import robust_ann as ra
from robust_ann._engine import parts

METRICS = ["euclidean", "cosine", "inner_product", "manhattan"]
CLUSTERS = 8


@cache
def rows_and_queries():
    """Two of the clusters overlap, one holds a tighter one, and one has a crowd of copies."""
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(CLUSTERS, 20))
    centres[1] = centres[0] + 2e-3 * rng.normal(size=20)
    kinds = [*((centre, 1e-3, 300) for centre in centres), (0, 1, 700)]
    kinds += [(centres[2], 1e-7, 400), (centres[3], 0, 100)]
    rows = rng.permutation(np.vstack([c + s * rng.normal(size=(n, 20)) for c, s, n in kinds]))
    # Some queries lie at the edge of a cluster, some between them, and some far beyond all.
    mixed = rows[:60] + (rows[60:120] - rows[:60]) * np.geomspace(1e-8, 1e3, 60)[:, None]
    return rows[40:], np.vstack([rows[:60], mixed, centres])


@cache
def indexes(metric, scale=1.0):
    rows = scale * rows_and_queries()[0]
    built = ra.Index(rows, metric)
    assert built._now.segments[0].regions > CLUSTERS // 2
    loaded = pickle.loads(pickle.dumps(built))
    assert loaded.plan.bytes == built.plan.bytes
    return loaded, ra.Index(rows, metric, memory=0)


@pytest.mark.parametrize(
    ("metric", "scale"),
    [*((metric, 1.0) for metric in METRICS), ("euclidean", 1e-200), ("euclidean", 1e200)],
)
def test_nearest_and_balls(metric, scale):
    (index, plain), queries = indexes(metric, scale), scale * rows_and_queries()[1]
    for k, allow in [(1, None), (12, range(0, 4000, 3)), (700, None)]:
        truth = plain.nearest(queries, k, allow=allow)
        np.testing.assert_array_equal(index.nearest(queries, k, allow=allow), truth)
        radii = truth[1][:, -1]
        assert_same_hits(*(x.search(queries, radii, allow=allow) for x in (index, plain)))


@pytest.mark.parametrize("c", [1.1, 6])
def test_c_holds_and_gives_a_query_one_answer(c):
    (index, plain), queries = indexes("euclidean"), rows_and_queries()[1]
    ids, distances = index.nearest(queries, 40, c=c)
    assert (distances <= c * plain.nearest(queries, 40)[1]).all()
    np.testing.assert_array_equal(ids, np.vstack([index.nearest(x, 40, c=c)[0] for x in queries]))


def test_a_self_join_finds_each_pair_once():
    index, plain = indexes("euclidean")
    pairs = index.pairs(4e-3)
    np.testing.assert_array_equal(pairs, plain.pairs(4e-3))
    assert len(pairs[0]) > 100_000


def test_added_rows_and_a_streamed_build_get_clusters_too(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "LEAST_MEMORY", 0)
    rows, queries = rows_and_queries()
    loose = np.random.default_rng(1).normal(size=(40_000, 20))
    grown = ra.Index(loose, "euclidean")
    grown.add(rows)
    assert grown._now.segments[1].regions > CLUSTERS // 2
    both = np.vstack([loose, rows])
    streamed = ra.build(tmp_path / "index", both, "euclidean", memory="5MB")
    assert max(segment.regions for segment in streamed._now.segments) > 2
    truth = ra.Index(both, "euclidean", memory=0).nearest(queries, 5)
    for index in (grown, streamed):
        np.testing.assert_array_equal(index.nearest(queries, 5), truth)


def test_copies_get_no_region():
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(size=(6, 20)).repeat(400, axis=0), rng.normal(size=(600, 20))])
    assert ra.Index(rows, "euclidean")._now.segments[0].regions == 1


def test_clusters_that_do_not_fit_are_given_up_before_the_screen():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(12, 512)).repeat(260, axis=0) + 1e-3 * rng.normal(size=(3120, 512))
    roomy = ra.Index(rows, "euclidean")
    cramped = ra.Index(rows, "euclidean", memory=roomy.plan.bytes - 1)
    assert roomy._now.segments[0].regions > cramped._now.segments[0].regions == 1


def test_a_radius_that_reaches_more_clusters_than_a_round_takes():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(90, 16)).repeat(280, axis=0) + 1e-3 * rng.normal(size=(25_200, 16))
    index, plain = (ra.Index(rows, "euclidean", memory=memory) for memory in (None, 0))
    assert index._now.segments[0].regions > 64
    queries = rng.normal(size=(5, 16))
    assert_same_hits(index.search(queries, 7), plain.search(queries, 7))
    np.testing.assert_array_equal(index.nearest(queries, 25_000), plain.nearest(queries, 25_000))
