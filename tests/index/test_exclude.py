"""`exclude=`, against brute force."""

import numpy as np
import pytest
from oracle import Case, assert_balls, pick
from scipy.stats import chisquare

import robust_ann as ra

CASES = [Case("hamming", 40), Case("euclidean", 6), Case("cosine", 0.5), Case("jaccard", 0.9)]


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("filtered", [False, True])
def test_each_query_leaves_out_its_own(case, filtered):
    rows = case.rows(1500)
    index = case.index(pick(rows, range(1200)))
    index.add(pick(rows, range(1200, 1500)))
    queries = pick(rows, range(0, 1500, 30))
    exact = case.distances(queries, rows)
    exclude = [np.argsort(row)[: at % 7][::-1].tolist() for at, row in enumerate(exact)]
    allow = [np.arange(at % 2, 1500, 2) for at in range(2)] * 25 if filtered else None
    for at, row in enumerate(exact):
        row[exclude[at]] = np.inf
        if filtered:
            row[1 - at % 2 :: 2] = np.inf
    options = {"allow": allow, "exclude": exclude}
    assert_balls(index.search(queries, **options), exact, case.radius)
    inside = exact <= case.radius
    assert inside.any()
    assert index.count(queries, **options).tolist() == inside.sum(axis=1).tolist()
    ids, distances = index.nearest(queries, 5, **options)
    np.testing.assert_allclose(distances, np.sort(exact)[:, :5], atol=1e-6)
    np.testing.assert_allclose(distances, np.take_along_axis(exact, ids, 1), atol=1e-6)
    drawn = index.sample(queries, 20, **options)[0]
    assert (np.take_along_axis(inside, drawn, 1) | ~inside.any(axis=1)[:, None]).all()


def test_samples_stay_uniform():
    """Seeded; a right sampler would fail one seed in a thousand."""
    index = ra.Index(np.arange(40.0)[:, None], "euclidean", 19.5, seed=1)
    drawn = index.sample(np.zeros((3000, 1)), exclude={0, 7, 30})[0]
    counts = np.bincount(drawn, minlength=40)
    assert np.flatnonzero(counts).tolist() == [id for id in range(1, 20) if id != 7]
    assert chisquare(counts[counts > 0]).pvalue > 1e-3


@pytest.fixture
def line():
    return ra.Index(np.arange(6.0)[:, None], "euclidean")


def test_every_form(line):
    def nearest(exclude):
        return line.nearest([[0.0], [0.0], [0.0]], exclude=exclude)[0].ravel().tolist()

    assert nearest(0) == nearest([0]) == nearest({0, 99}) == nearest(ra.Filter([0])) == [1, 1, 1]
    assert nearest([]) == [0, 0, 0]
    assert nearest([None, {0}, ra.Filter([0, 1])]) == [0, 1, 2]
    assert nearest(np.array([[-1, -1], [0, -1], [1, 0]])) == [0, 1, 2]
    assert nearest(range(6)) == [-1, -1, -1]


def test_as_many_ids_as_queries_has_two_readings(line):
    with pytest.warns(UserWarning, match=r"every query leaves out.*ids\[:, None\]"):
        assert line.nearest([[0.0], [1.0]], exclude=[0, 1])[0].tolist() == [[2], [2]]


@pytest.mark.parametrize(
    ("exclude", "error", "message"),
    [
        ([[0], [1], [2]], ValueError, "3 lists of ids for 2 queries"),
        (np.zeros((1, 4), int), ValueError, "1 lists of ids for 2 queries"),
        ([[0], 1], TypeError, "number 1 is 1"),
        ([0.5], TypeError, "exclude must be integers"),
        (np.ones(6, bool), TypeError, "exclude must be integers"),
        ([-2], ValueError, "exclude must be from 0"),
    ],
)
def test_bad_forms(line, exclude, error, message):
    with pytest.raises(error, match=message):
        line.nearest([[0.0], [1.0]], exclude=exclude)
