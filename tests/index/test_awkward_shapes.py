"""Few dimensions, drift and very wide rows: the answers are those of brute force."""

import numpy as np
import pytest
from oracle import Case, assert_balls, with_cells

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
def test_few_dimensions(dim, metric, scale):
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
@pytest.mark.parametrize("later_cells", [False, True])
def test_neighbours_in_later_segments(c, later_cells):
    rng = np.random.default_rng(0)
    topics = [
        rng.standard_normal((count, 6)) @ rng.standard_normal((6, 24)) + shift
        for count, shift in [(20_000, 0), (4200, 1), (300, 5)]
    ]
    with with_cells():
        index = ra.Index(topics[0], "euclidean")
        if later_cells:
            index.add(topics[1])
    for topic in topics[1 + later_cells :]:
        index.add(topic)
    assert [segment.cells > 0 for segment in index._now.segments[:2]] == [True, later_cells]
    queries = np.vstack([topic[:20] + 0.1 for topic in topics])
    exact = Case("euclidean", 1).distances(queries, np.vstack(topics))
    ids, distances = index.nearest(queries, 30, c=c)
    assert all(len(set(row)) == 30 for row in ids.tolist())
    np.testing.assert_allclose(distances, np.take_along_axis(exact, ids, 1), rtol=1e-9)
    assert (distances <= c * np.sort(exact)[:, :30] * (1 + 1e-9)).all()


@pytest.mark.parametrize("count", [40, 900])
def test_the_axes_of_wide_rows_hold_their_variance(count):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((count, 20)) @ rng.standard_normal((20, 1900))
    with one_blas_thread():
        fit = pca.fit(rows + 0.1 * rng.standard_normal(rows.shape), unit=False)
    axes = fit.axes.directions
    np.testing.assert_allclose(axes @ axes.T, np.eye(len(axes)), atol=1e-12)
    assert np.square(fit.others @ axes[:20].T).sum() > 0.99 * np.square(fit.others).sum()
