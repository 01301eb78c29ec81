"""Samples are uniform and independent.

The tests are seeded. Under other seeds each chi-square check would raise a false alarm with
probability ALARM, and the whole file with probability below 1e-4.
"""

import numpy as np
import pytest
from oracle import every_case, every_method, pick
from scipy import stats

import robust_ann as ra

ALARM = 1e-6


def assert_uniform(ids, ball):
    assert set(np.unique(ids)) == set(ball)
    assert stats.chisquare(np.unique(ids, return_counts=True)[1]).pvalue > ALARM


def assert_independent(first, second):
    assert stats.chi2_contingency(stats.contingency.crosstab(first, second).count).pvalue > ALARM


def ball_and_shell(metric, inner, edge, shell):
    """A query, a radius, and rows: copies of the query, rows at the radius, rows just outside."""
    rng = np.random.default_rng(0)
    steps = np.repeat([0, 8, 9], [inner, edge, shell])
    changed = rng.random((len(steps), 128)).argsort(axis=1) < steps[:, None]
    if metric == "hamming":
        return np.zeros(128, bool), 8, changed
    if metric == "jaccard":
        return set(range(128)), 8 / 128, [set(np.flatnonzero(~row).tolist()) for row in changed]
    radius = {"euclidean": np.sqrt(32), "manhattan": 16, "cosine": 0.125}[metric]
    return np.ones(128), radius, 1.0 - 2 * changed


@every_method
@pytest.mark.parametrize("metric", ["hamming", "jaccard", "euclidean", "manhattan", "cosine"])
@pytest.mark.parametrize("shell", [0, 60])
def test_copies_and_rows_at_the_radius_are_equally_likely(metric, method, shell):
    query, radius, rows = ball_and_shell(metric, 9, 3, shell)
    index = ra.Index(rows, metric, radius, method=method, seed=1)
    batch = [query] * 2000
    ids, distances = index.sample(batch, size=2)
    assert_uniform(ids, range(12))
    np.testing.assert_array_equal(distances, np.where(ids < 9, 0, radius))
    assert_independent(ids[:, 0], ids[:, 1])
    assert_independent(ids[::2, 0], ids[1::2, 0])
    assert_independent(ids[:, 0], index.query(batch)[0])


@every_method
@pytest.mark.parametrize("shell", [100, 3000])
def test_uniform_across_segments_the_tail_and_removed_rows(method, shell):
    """The far rows make the buckets the smaller pool, where copies stand in every table."""
    query, radius, near = ball_and_shell("hamming", 60, 60, shell)
    rng = np.random.default_rng(1)
    rows = rng.permutation(np.vstack([near, rng.random((40_000, 128)) < 0.5]))
    index = ra.Index(rows[:36_000], "hamming", radius, method=method, seed=2)
    index.add(rows[36_000:])
    index.add(near[55:65])
    rows = np.vstack([rows, near[55:65]])
    ball = np.flatnonzero(rows.sum(axis=1) <= radius)
    index.remove(ball[::10])
    assert len(index._now.segments) == 3
    assert_uniform(index.sample([query] * 6000)[0], np.setdiff1d(ball, ball[::10]))


@every_case
@every_method
def test_samples_come_from_the_ball_and_ignore_the_thread_count(case, method):
    rows, queries = case.rows(2100), case.rows(600, seed=1)
    one, three = (case.index(rows, method=method, seed=5, threads=n) for n in (1, 3))
    ids, distances = one.sample(queries, size=3)
    np.testing.assert_array_equal(ids, three.sample(queries, size=3)[0])
    exact = case.distances(pick(queries, range(50)), rows)
    assert (ids == -1).any()
    for drawn, far, row in zip(ids[:50], distances[:50], exact, strict=True):
        if row.min() > case.radius:
            assert (drawn == -1).all() and np.isinf(far).all()
        else:
            assert (drawn >= 0).all() and (far <= case.radius).all()
            np.testing.assert_allclose(far, row[drawn], atol=1e-12)


def test_without_a_seed_no_two_indexes_share_randomness():
    codes = np.zeros((1000, 8), np.uint8)
    first, second = (ra.Index(codes, "hamming", 0).sample(codes[:20])[0] for _ in range(2))
    assert first.tolist() != second.tolist()
