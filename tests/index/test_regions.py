"""Inverted files of several regions: every query has the answer of a plain scan."""

import pickle
from functools import cache

import numpy as np
import pytest
from oracle import assert_same_hits

import robust_ann as ra

METRICS = ["euclidean", "cosine", "inner_product", "manhattan"]
every_metric = pytest.mark.parametrize("metric", METRICS)


@cache
def rows_and_queries():
    """Two tight clusters, one of which holds a tighter one, loose rows, and a far minority."""
    rng = np.random.default_rng(0)
    centres, sizes = rng.normal(size=(2, 20)), [5000, 5000, 4000, 5000, 1000]
    kinds = [(centres[0], 1e-3), (centres[0], 1e-6), (centres[1], 1e-2), (0, 1), (1e3, 1e3)]
    spreads = 0.8 ** np.arange(20)
    parts = [
        centre + scale * spreads * rng.normal(size=(size, 20))
        for (centre, scale), size in zip(kinds, sizes, strict=True)
    ]
    rows = rng.permutation(np.vstack(parts))
    # Some queries lie between the regions, and some far beyond all of them.
    mixed = rows[:30] + (rows[30:60] - rows[:30]) * np.geomspace(1e-7, 1e3, 30)[:, None]
    return rows[40:], np.vstack([rows[:60], mixed])


@cache
def indexes(metric):
    rows = rows_and_queries()[0]
    built = ra.Index(rows[:-300], metric, 1e-7, method="scan")
    built.add(rows[-300:])
    assert built._now.segments[0].regions >= 3
    return pickle.loads(pickle.dumps(built)), ra.Index(rows, metric, 1e-7, memory=0)


def test_added_rows_get_the_regions_that_they_lie_in():
    rows, queries = rows_and_queries()
    index = ra.Index(rows[:-3000], "euclidean")
    index.add(rows[-3000:])
    first, added = (segment.regions for segment in index._now.segments)
    assert first >= added >= 4
    np.testing.assert_array_equal(
        *(x.nearest(queries, 5) for x in (index, indexes("euclidean")[1]))
    )


@every_metric
def test_nearest_and_balls(metric):
    (index, plain), queries = indexes(metric), rows_and_queries()[1]
    for allow in (None, range(0, 20_000, 3)):
        truth = plain.nearest(queries, 12, allow=allow)
        np.testing.assert_array_equal(index.nearest(queries, 12, allow=allow), truth)
        radii = truth[1][:, -1]
        assert_same_hits(*(x.search(queries, radii, allow=allow) for x in (index, plain)))


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
@pytest.mark.parametrize("c", [1.1, 6])
def test_c_holds_and_gives_a_query_one_answer(metric, c):
    (index, plain), queries = indexes(metric), rows_and_queries()[1]
    ids, distances = index.nearest(queries, 40, c=c)
    assert (distances <= c * plain.nearest(queries, 40)[1]).all()
    np.testing.assert_array_equal(ids, np.vstack([index.nearest(x, 40, c=c)[0] for x in queries]))


@pytest.mark.parametrize(("metric", "radius"), [("euclidean", 1.1e-6), ("inner_product", -2.5e7)])
def test_a_self_join_finds_each_pair_once(metric, radius):
    index, rows = indexes(metric)[0], rows_and_queries()[0]
    hits = index.search(rows, radius)
    expected = [
        (left, right) for left, (ids, _) in enumerate(hits) for right in ids if left < right
    ]
    assert list(zip(*index.pairs(radius)[:2], strict=True)) == expected and len(expected) > 10
