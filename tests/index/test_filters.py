"""`Filter`, and the forms of `allow`."""

import gc
import pickle

import numpy as np
import pytest
from oracle import assert_balls, every_case, every_method, pick

import robust_ann as ra
from robust_ann._engine.request import ANY_DISTANCE


def line(count=6, **options):
    return ra.Index(np.arange(count, dtype=float)[:, None], "euclidean", 1e6, **options)


def kept(index, allow):
    return sorted(index.search([0], allow=allow).ids.tolist())


def assert_filtered(index, queries, allow, exact, radius):
    """`exact` has `inf` for the rows that are not allowed."""
    assert_balls(index.search(queries, radius, allow=allow), exact, radius)
    inside = exact <= np.reshape(radius, (-1, 1))
    assert index.count(queries, radius, allow=allow).tolist() == inside.sum(axis=1).tolist()
    for c in (1, 1 + 1e-12):
        far = index.nearest(queries, 4, c=c, allow=allow)[1]
        np.testing.assert_allclose(far, np.sort(exact)[:, :4], atol=1e-12)
    for drawn, row in zip(
        index.sample(queries, 3, radius=radius, allow=allow)[0], inside, strict=True
    ):
        assert row[drawn].all() if row.any() else (drawn == -1).all()


@every_case
@every_method
def test_each_query_gets_the_answer_of_its_own_filter(case, method):
    rows, queries, rng = case.rows(3000), case.rows(40, seed=1), np.random.default_rng(0)
    index = case.index(pick(rows, range(2500)), method=method)
    index.add(pick(rows, range(2500, 3000)))
    masks = rng.random((5, 3000)) < np.array([[0], [0.007], [0.3], [0.999], [1]])
    forms = [*map(index.filter, masks[:4]), None]
    exact, radii = case.distances(queries, rows), rng.uniform(1, 3, 40) * case.radius
    for mask, allow in zip(masks, forms, strict=True):
        assert_filtered(index, queries, allow, np.where(mask, exact, np.inf), case.radius)
    owners = rng.integers(5, size=40)
    for each in (forms, [np.flatnonzero(mask) for mask in masks]):
        allow = [each[owner] for owner in owners]
        assert_filtered(index, queries, allow, np.where(masks[owners], exact, np.inf), radii)


@pytest.mark.parametrize("count", [6, 2000])
def test_a_filter_follows_its_ids_through_updates(count):
    index = line(count)
    chosen = index.filter([4, 1, 1, 2, 5000, -1])
    assert (chosen.ids.tolist(), len(chosen), kept(index, chosen)) == (
        [1, 2, 4, 5000],
        4,
        [1, 2, 4],
    )
    index.remove(2)
    index.upsert([[-7]], ids=[4])
    index.add([[8], [9]], ids=[5000, 5001])
    for _ in range(2):
        hits = index.search(np.zeros((300, 1)), allow=chosen)
        assert [part.tolist() for part in hits[-1]] == [[1, 4, 5000], [1, 7, 8]]
        index.rekey()
    assert kept(line(3), pickle.loads(pickle.dumps(chosen))) == [1, 2]


def test_a_filter_owns_its_ids_and_not_the_rows():
    index, ids = line(2000), np.array([1, 2])
    chosen = index.filter(ids)
    ids[0] = 0
    assert kept(index, chosen) == [1, 2]
    with pytest.raises(ValueError, match="read-only"):
        chosen.ids[0] = 0
    index.rekey()
    gc.collect()
    assert not chosen._views


@pytest.mark.filterwarnings("error")
def test_a_mask_stands_over_the_ids():
    index = line(4, ids=[10, 20, 30, 40])
    mask = [True, False, False, True]
    for form in (mask, np.array(mask), np.array(mask, object), list(np.array(mask))):
        assert kept(index, form) == kept(index, index.filter(form)) == [10, 40]
    with pytest.raises(ValueError, match=r"shape \(41,\).* 4 rows.*flatnonzero"):
        index.filter(np.ones(41, bool))
    with pytest.warns(UserWarning, match="not the order in which the rows were added"):
        assert line(4, ids=[4, 3, 1, 2]).filter(mask).ids.tolist() == [1, 4]


@pytest.mark.parametrize(
    ("allow", "cause"),
    [
        ([ra.Filter([1])], "1 filters for 2 queries"),
        ([ra.Filter([1]), 3], "number 1 is 3"),
        ([3, ra.Filter([1])], "row 1 is <Filter of 1 id>"),
        ([[1], ["a"]], "must be integers"),
        ([True, 3], "must be integers"),
    ],
)
def test_a_wrong_list_says_why(allow, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        line().search([[0], [1]], allow=allow)


def test_a_filter_keeps_using_tables_that_beat_a_scan_of_its_rows():
    codes = np.random.default_rng(0).integers(256, size=(200_000, 32), dtype=np.uint8)
    index = ra.Index(codes, "hamming", 8)
    allow = index.filter(range(0, len(codes), 10))
    for _ in range(2):
        index.nearest(codes[:3000], allow=allow)
    by_radius = index._balls(codes[:1], None, allow, None).parts[0].segments[0]
    request = index._request(index._now, codes[:1], ANY_DISTANCE, None)
    for_nearest = index._split(index._now, request, allow).parts[0].segments[0]
    assert by_radius.table_counts and len(for_nearest) == len(codes) // 10
