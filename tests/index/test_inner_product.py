"""The inner product, on dense and sparse rows, against NumPy."""

import numpy as np
import pytest
from oracle import INNER_PRODUCT, assert_balls, assert_same_hits, sparse_vectors
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import robust_ann as ra

both_forms = pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array], ids=["dense", "sparse"]
)


def index_of(rows, **options):
    return ra.Index(rows, "inner_product", **options)


def with_lengths(count, spread, seed):
    """Sparse enough to stay so, with some zero rows and some copies."""
    rows, rng = sparse_vectors(count, 100, seed, signed=True).toarray(), np.random.default_rng(seed)
    rows *= np.exp(spread * rng.normal(size=(count, 1))) / np.linalg.norm(rows, axis=1)[:, None]
    rows[::13], rows[1::17] = 0, rows[1]
    return rows


def assert_same_as_plain(index, rows, queries):
    """The plain scan has no bound that could be wrong, and the same bits."""
    plain = index_of(rows, memory=0)
    assert index.plan.bytes and not plain.plan.bytes
    for k in (1, 10, len(rows) // 2):
        ids, distances = plain.nearest(queries, k)
        np.testing.assert_array_equal(index.nearest(queries, k), (ids, distances))
        radii = distances[:, -1]
        assert_same_hits(index.search(queries, radii), plain.search(queries, radii))
        assert_same_hits(index.search(queries[2:3], radii[2]), plain.search(queries[2], radii[2]))


@both_forms
@pytest.mark.parametrize("spread", [0, 0.05, 0.5, 5])
def test_answers_equal_brute_force(form, spread):
    rows, queries = with_lengths(3000, spread, 0), with_lengths(70, spread, 1)
    index, exact = index_of(form(rows[:2600])), INNER_PRODUCT.distances(queries, rows)
    index.add(form(rows[2600:]))
    assert index._now.space.is_sparse == (form is not np.asarray)
    for radius in (-0.3, 0.4, 1.1):
        assert_balls(index.search(queries, radius), exact, radius)
    drawn = index.sample(queries, radius=0.4)[0]
    assert ((drawn < 0) == (exact > 0.4).all(axis=1)).all()
    assert (exact[np.arange(70), drawn][drawn >= 0] <= 0.4).all()
    assert_same_as_plain(index, rows, queries)
    assert index.certificate.kind == "deterministic"


@both_forms
@pytest.mark.parametrize(
    ("rows_by", "queries_by"),
    [(1e-8, 1e-8), (1e-160, 1e-160), (1e-310, 1e140), (1e140, 1e140), (1e140, 1e-140)],
)
def test_any_scale_is_exact(form, rows_by, queries_by):
    rows, queries = with_lengths(600, 1, 0) * rows_by, with_lengths(20, 1, 1) * queries_by
    assert_same_as_plain(index_of(form(rows)), rows, queries)


@both_forms
def test_every_product_may_be_negative_and_lengths_far_apart(form):
    rows = np.abs(with_lengths(600, 40, 0))
    assert_same_as_plain(index_of(form(rows)), rows, np.vstack([-rows[:20], rows[:20]]))
    zeros = np.zeros((600, 100))
    assert index_of(form(zeros)).nearest(rows[1], 2)[0].tolist() == [[0, 1]]


@both_forms
@pytest.mark.parametrize("radius", [-2, 0.2, 1])
def test_copies_are_paired_only_if_their_product_is_large_enough(form, radius):
    rows = with_lengths(400, 0.7, 0)
    index, exact = index_of(form(rows), radius=radius), INNER_PRODUCT.distances(rows, rows)
    left, right, distances = index.pairs()
    linked = np.triu(exact <= radius, 1)
    assert sorted(zip(left, right, strict=True)) == list(zip(*linked.nonzero(), strict=True))
    np.testing.assert_allclose(distances, exact[left, right], atol=1e-12)
    labels = connected_components(linked, directed=False)[1]
    groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    assert [x.tolist() for x in index.duplicate_groups()] == sorted(x for x in groups if x[1:])
    np.fill_diagonal(exact, np.inf)
    np.testing.assert_allclose(index.knn_graph(3)[1], np.sort(exact)[:, :3], atol=1e-12)


def test_what_has_no_meaning_is_refused():
    index = index_of([[1, 2], [0, 0]], radius=-3)
    assert index.search([[2, 1], [0, 0]]).ids.tolist() == [0]
    for call, cause in [
        (lambda: index.nearest([1, 1], c=2), "c must be 1 under inner_product"),
        (lambda: index.knn_graph(1, c=2), "c must be 1"),
        (lambda: index.add([[1, 1], [1e151, 0]]), "row 1 holds a value beyond 1e150"),
        (lambda: index_of(sparse.eye(9) * 1e151), "row 0 holds a value beyond 1e150"),
        (lambda: index.search([1, 1], -np.inf), "radius must be finite, not"),
        (lambda: ra.Index([[1]], "cosine", -1), "at least 0"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
