"""Sparse vectors under cosine: they stay sparse, and give the bits that dense ones give."""

import pickle

import numpy as np
import pytest
from oracle import assert_balls, assert_same_hits, sparse_vectors
from scipy import sparse
from scipy.spatial.distance import cdist

import robust_ann as ra


def assert_same_answers(index, dense, queries):
    for radius in (0, 0.05, 0.5, 0.99, 1, 1.2):
        assert_same_hits(index.search(queries, radius), dense.search(queries.toarray(), radius))
    for k in (1, 10, 700):
        np.testing.assert_array_equal(index.nearest(queries, k), dense.nearest(queries, k))


@pytest.mark.parametrize("dim", [13, 200, 333])
@pytest.mark.parametrize("signed", [False, True])
def test_answers_are_those_of_the_dense_rows(dim, signed):
    rows, queries = (sparse_vectors(n, dim, seed, signed) for n, seed in ((900, 0), (40, 1)))
    ids = np.random.default_rng(0).permutation(900)
    index, dense = (
        ra.Index(x, "cosine", 0.1, ids=ids, method="scan") for x in (rows, rows.toarray())
    )
    assert index._now.segments[0].list_bytes and index.certificate.kind == "deterministic"
    assert_balls(
        index.search(queries), cdist(queries.toarray(), rows.toarray(), "cosine"), 0.1, ids
    )
    assert_same_answers(index, dense, queries)
    for each in (index, dense):
        each.add(queries.toarray()[:20])
        each.add(sparse_vectors(200, dim, 2, signed).astype(np.float32))
        each.remove(range(0, 900, 7))
    assert_same_answers(pickle.loads(pickle.dumps(index)), dense, queries)
    np.testing.assert_array_equal(index.pairs(), dense.pairs())
    np.testing.assert_array_equal(index.knn_graph(3), dense.knn_graph(3))
    np.testing.assert_array_equal(index.get(index.ids()), dense.get(dense.ids()))
    assert index.get([]).shape == (0, dim)


def test_values_of_any_size_give_the_dense_distances():
    rng = np.random.default_rng(0)
    rows = sparse_vectors(400, 100, 0, signed=True)
    rows.data *= np.repeat(10.0 ** rng.integers(-290, 290, 400), np.diff(rows.indptr))
    rows.data[::11] *= 1e-20
    assert_same_answers(ra.Index(rows, "cosine"), ra.Index(rows.toarray(), "cosine"), rows[:40])


def test_a_returned_distance_finds_its_row_when_long_lists_go_unread():
    rng = np.random.default_rng(0)
    common = sparse.csr_array(rng.random((9040, 8)) * 0.3)
    rows = sparse.hstack([common, sparse_vectors(9040, 5000, 0)], format="csr")
    queries, rows = rows[:40], rows[40:]
    index, plain = ra.Index(rows, "cosine"), ra.Index(rows, "cosine", memory=0)
    assert index.plan.bytes and not plain.plan.bytes
    for k in (1, 20, 300):
        ids, far = plain.nearest(queries, k)
        np.testing.assert_array_equal(index.nearest(queries, k), (ids, far))
        assert_same_hits(index.search(queries, far[:, -1]), plain.search(queries, far[:, -1]))


@pytest.mark.parametrize("dim", [2**20, 2**32 - 1])
def test_wide_rows_stay_sparse_from_input_to_file(dim, tmp_path):
    narrow = sparse_vectors(600, 300, 0)
    columns = dim - 1 - narrow.indices.astype(np.int64) * 3001
    rows = sparse.csr_array((narrow.data, columns, narrow.indptr), shape=(600, dim))
    index = ra.Index(None, "cosine", 0.1)
    index.add(rows)
    index.save(tmp_path / "index")
    assert (tmp_path / "index").stat().st_size < 50 * rows.nnz
    index = ra.load(tmp_path / "index", mmap=True)
    exact = cdist(narrow.toarray()[:30], narrow.toarray(), "cosine")
    assert_balls(index.search(rows[:30]), exact, 0.1)
    assert (exact[range(30), index.sample(rows[:30])[0]] <= 0.1).all()
    stored, given = index.get(range(600)), rows.sorted_indices()
    assert index.dim == dim and stored.shape == given.shape
    np.testing.assert_array_equal([stored.indices, stored.data], [given.indices, given.data])
    if dim == 2**20:
        assert_same_hits(index.search(rows[:1].toarray()[0]), index.search(rows[:1]))


def test_tables_and_full_matrices_are_dense_as_before():
    rows = sparse_vectors(300, 40, 0)
    assert ra.Index(rows, "cosine", 0.01, method="tables").plan.method == "tables"
    assert ra.ClassicLSH(rows, "cosine", 0.01, 4).query(rows[:1])[0] >= 0
    assert not ra.Index(sparse.csr_array(np.ones((3, 4))), "cosine")._now.space.is_sparse


@pytest.mark.parametrize(
    ("value", "error", "cause"),
    [
        (np.nan, ValueError, "row 2 holds NaN"),
        (np.inf, ValueError, "row 2 holds an infinite value"),
        (1e301, ValueError, "row 2 holds a value beyond 1e300"),
        (0, ValueError, "row 2 is all zeros"),
        (1j, TypeError, "row 2 holds complex"),
    ],
)
def test_bad_values_are_refused_by_row(value, error, cause):
    index = ra.Index(sparse.eye(9, format="csr"), "cosine")
    with pytest.raises(error, match=cause):
        index.add(sparse.csr_array(([1, 1, value], [0, 1, 2], [0, 1, 2, 3]), shape=(3, 9)))
    with pytest.raises(ValueError, match="8 dimensions, but the index's rows have 9"):
        index.nearest(np.ones(8))
    assert len(index) == 9


def test_a_long_double_that_rounds_to_zero_is_not_stored():
    rows = sparse.csr_array((np.ones(300), np.arange(300) // 150, np.arange(301)), shape=(300, 50))
    query = sparse.csr_array((np.full(1, 1e-200, np.longdouble) ** 2, [0], [0, 1]), shape=(1, 50))
    assert ra.Index(rows, "inner_product").nearest(query, 3)[0].tolist() == [[0, 1, 2]]
