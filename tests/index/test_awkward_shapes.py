"""Few dimensions, drift and very wide rows: the answers are those of brute force."""

from unittest import mock

import numpy as np
import pytest
from oracle import Case, assert_balls

import robust_ann as ra
from robust_ann._engine.calls import one_blas_thread
from robust_ann.planning import pca


def towns(rng, count, dim):
    """Tight clusters far from the origin, with copies and ties."""
    centres = rng.uniform(1e6, 2e6, (12, dim))
    return (centres[rng.integers(12, size=count)] + rng.normal(0, 3, (count, dim))).round()


@pytest.mark.parametrize("dim", [1, 2, 3, 8])
@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "minkowski"])
@pytest.mark.parametrize("scale", [1, 2.0**-400, 2.0**400])
@pytest.mark.parametrize("tree_dimensions", [0.1, 99], ids=["inverted file", "k-d tree"])
def test_few_dimensions(monkeypatch, dim, metric, scale, tree_dimensions):
    monkeypatch.setattr("robust_ann._engine.screening._TREE_DIMENSIONS", tree_dimensions)
    rows = towns(np.random.default_rng(dim), 1500, dim)
    p = {"euclidean": 2, "manhattan": 1, "minkowski": 3}[metric]
    options = {"p": p} if metric == "minkowski" else {}
    index = ra.Index(rows[:1300] * scale, metric, **options)
    index.add(rows[1300:] * scale)
    index.remove([5])
    assert index.plan.bytes
    queries = rows[::25] + 0.5
    exact = np.linalg.norm(queries[:, None] - rows, p, axis=2)
    exact[:, 5] = np.inf
    found = index.nearest(queries * scale, 7)[1] / scale
    np.testing.assert_allclose(found, np.sort(exact)[:, :7], rtol=1e-9)
    radius = dim + 0.123
    counts = index.count(queries * scale, radius * scale)
    assert counts.tolist() == (exact <= radius).sum(axis=1).tolist()
    # A row at exactly the radius is within it.
    ids, distances = index.nearest(queries * scale, 7)
    hits = index.search(queries * scale, distances[:, -1])
    assert all(set(own) <= set(near) for own, (near, _) in zip(ids, hits, strict=True))


def test_directions_and_pairs_in_few_dimensions():
    rows = np.random.default_rng(0).standard_normal((2000, 3)) * np.logspace(-9, 9, 2000)[:, None]
    index, exact = ra.Index(rows, "cosine", 0.002), Case("cosine", 0.002).distances(rows, rows)
    assert_balls(index.search(rows[:100]), exact[:100], 0.002)
    left, right, _ = index.pairs()
    assert sorted(zip(left, right, strict=True)) == list(
        zip(*np.nonzero(np.triu(exact <= 0.002, 1)), strict=True)
    )


@pytest.mark.parametrize("c", [1, 1.5, 5])
@pytest.mark.parametrize("added", [4200, 3500])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_neighbours_in_later_segments(c, added, metric):
    rng = np.random.default_rng(0)
    topics = [
        rng.standard_normal((count, 6)) @ rng.standard_normal((6, 24)) + shift
        for count, shift in [(20_000, 0), (added, 1), (300, 5)]
    ]
    index = ra.Index(topics[0], metric)
    index.add(topics[1]), index.add(topics[2])
    assert [segment.cells > 0 for segment in index._now.segments] == [True] * 3
    queries = np.vstack([topic[:20] + 0.1 for topic in topics])
    exact = Case(metric, 1).distances(queries, np.vstack(topics))
    ids, distances = index.nearest(queries, 30, c=c)
    assert all(len(set(row)) == 30 for row in ids.tolist())
    np.testing.assert_allclose(distances, np.take_along_axis(exact, ids, 1), atol=1e-12)
    assert (distances <= c * np.sort(exact)[:, :30] * (1 + 1e-9) + 1e-12).all()


@pytest.mark.parametrize("count", [40, 900])
def test_the_axes_of_wide_rows_hold_their_variance(count):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((count, 20)) @ rng.standard_normal((20, 1900))
    with one_blas_thread():
        fit = pca.fit(rows + 0.1 * rng.standard_normal(rows.shape), unit=False)
    axes = fit.axes.directions
    np.testing.assert_allclose(axes @ axes.T, np.eye(len(axes)), atol=1e-12)
    assert np.square(fit.others @ axes[:20].T).sum() > 0.99 * np.square(fit.others).sum()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("scale", [1, 2.0**-500, 2.0**500])
def test_queries_unlike_the_rows(metric, scale):
    """The cells rule out nothing, so a batch goes by 16-bit products, and a lone query does not.
    Each query has a hundred rows that are nearer to one another than that rounding."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((1500, 300)) * np.geomspace(1, 0.02, 300)
    rows[:4] *= [[30], [1e9], [1e-9], [1e-200 if scale == 1 else 1]]
    queries = rng.standard_normal((90, 300)) * np.geomspace(0.02, 0.5, 300)
    queries[:5] *= 50
    queries[5:45] = queries[5] + 0.01 * rng.standard_normal((40, 300))
    best = ra.Index(rows[4:], metric).nearest(queries[5])[0].item() + 4
    rows[1400:] = rows[best] + 1e-6 * rng.standard_normal((100, 300))
    index = ra.Index(rows * scale, metric)
    index.remove(range(7, 1500, 9))
    found = index.nearest(queries * scale, 8)
    alone = [index.nearest(query * scale, 8) for query in queries]
    for part in (0, 1):
        np.testing.assert_array_equal(found[part], np.vstack([each[part] for each in alone]))
    exact = Case(metric, 1).distances(queries, rows[4:])
    exact[:, 3::9] = np.inf
    unit = scale if metric == "euclidean" else 1
    assert (found[1] / unit <= np.sort(exact)[:, :8] * (1 + 1e-9)).all()


@pytest.mark.parametrize("shift", [0, 3])
def test_only_a_new_topic_gets_axes_of_its_own(shift):
    rows = np.random.default_rng(0).standard_normal((25_000, 24))
    index = ra.Index(rows[:20_500], "euclidean")
    with mock.patch.object(pca, "fit", wraps=pca.fit) as fit:
        index.add(rows[20_500:] + shift)
    assert fit.called == bool(shift) and all(segment.cells for segment in index._now.segments)
