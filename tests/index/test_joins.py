"""What an index says about its own rows: pairs, groups and the k-NN graph, against brute force."""

import numpy as np
import pytest
from oracle import ROUTES, every_case, pick
from scipy.sparse.csgraph import connected_components

import robust_ann as ra

every_route = pytest.mark.parametrize("route", ROUTES)


def updated_index(case, route):
    """Three segments with shuffled ids, removed rows, and copies within and across segments."""
    rng = np.random.default_rng(0)
    rows = pick(case.rows(700), rng.permutation(np.r_[:700, :60, [5] * 40]))
    ids = rng.permutation(5000)[:800]
    index = case.index(pick(rows, range(660)), ids=ids[:660], **ROUTES[route])
    for part in (range(660, 790), range(790, 800)):
        index.add(pick(rows, part), ids[part])
    index.remove(ids[::9])
    assert len(index._now.segments) == 3
    return index, index.ids(), index.get(index.ids())


@every_case
@every_route
def test_pairs_and_groups_are_those_of_brute_force(case, route):
    index, ids, rows = updated_index(case, route)
    exact = case.distances(rows, rows)
    left, right, distances = index.pairs()
    expected = np.argwhere(np.triu(exact <= case.radius, 1))
    assert sorted(zip(left, right, strict=True)) == [tuple(pair) for pair in ids[expected]]
    at = np.searchsorted(ids, [left, right])
    np.testing.assert_allclose(distances, exact[at[0], at[1]], atol=1e-12)
    assert np.lexsort((right, distances, left)).tolist() == list(range(len(left)))

    group = connected_components(exact <= case.radius)[1]
    groups = sorted(ids[group == g].tolist() for g in np.flatnonzero(np.bincount(group) > 1))
    assert [found.tolist() for found in index.duplicate_groups()] == groups


@every_case
@every_route
def test_the_graph_is_each_rows_nearest_without_itself(case, route):
    index, ids, rows = updated_index(case, route)
    found, distances = index.knn_graph(6)
    exact = case.distances(rows, rows)
    np.fill_diagonal(exact, np.inf)
    np.testing.assert_allclose(distances, np.sort(exact)[:, :6], atol=1e-12)
    for own, row, asked in zip(ids, found, index.nearest(rows, 7)[0], strict=True):
        assert row.tolist() == asked[asked != own][:6].tolist()


def test_a_graph_is_padded_where_rows_run_out():
    ids, distances = ra.Index([[0.0], [3.0]], "euclidean", ids=[7, 2]).knn_graph(2)
    assert ids.tolist() == [[7, -1], [2, -1]] and distances.tolist() == [[3, np.inf]] * 2
    assert ra.Index(None, "euclidean").knn_graph(3)[0].shape == (0, 3)


@every_case
def test_a_group_of_copies_is_found_without_listing_its_pairs(case):
    """The 2e10 pairs would take minutes to go through, and would not fit in memory."""
    index = case.index(pick(case.rows(1), [0] * 200_000), method="scan", memory=0)
    assert [len(group) for group in index.duplicate_groups()] == [200_000]
    with pytest.raises(MemoryError):
        index.pairs()


@pytest.mark.parametrize("c", [0.99, 0, -1, np.nan, np.inf, "2"])
def test_a_factor_below_one_is_refused(c):
    index = ra.Index([[0.0]], "euclidean")
    for call in (lambda: index.nearest([0.0], c=c), lambda: index.knn_graph(1, c)):
        with pytest.raises((TypeError, ValueError), match=r"^c must be"):
            call()
