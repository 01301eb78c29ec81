import pickle

import numpy as np
import pytest
from oracle import CASES
from scipy.sparse import csr_matrix

pytest.importorskip("sklearn")

from sklearn import neighbors
from sklearn.base import clone
from sklearn.cluster import DBSCAN
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.manifold import Isomap
from sklearn.metrics.pairwise import cosine_distances
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from robust_ann.integrations.sklearn import KNeighborsTransformer, RadiusNeighborsTransformer

BITS = CASES[0].rows(600)
VECTORS = CASES[1].rows(600)
# The rows, a radius that leaves both clusters and noise, and the metric.
SETTINGS = [
    (VECTORS, 0.8, {"metric": "euclidean"}),
    (VECTORS.astype(np.float32), 0.8, {"metric": "minkowski", "p": 2}),
    (VECTORS, 3.0, {"metric": "cityblock"}),
    (VECTORS, 0.6, {"metric": "minkowski", "p": 3}),
    (VECTORS, 0.01, {"metric": "cosine"}),
    (BITS, 0.07, {"metric": "hamming"}),
    (BITS.astype(np.uint8), 0.075, {"metric": "hamming"}),
    (BITS, 0.125, {"metric": "jaccard"}),
]
every_setting = pytest.mark.parametrize(
    ("rows", "radius", "metric"), SETTINGS, ids=[metric["metric"] for *_, metric in SETTINGS]
)


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("kind", [KNeighborsTransformer, RadiusNeighborsTransformer])
def test_check_estimator(kind, mode):
    results = check_estimator(kind(mode=mode), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@every_setting
@pytest.mark.parametrize("method", ["auto", "tables"])
def test_dbscan_finds_the_same_clusters(rows, radius, metric, method):
    expected = DBSCAN(eps=radius, **metric).fit(rows)
    assert expected.labels_.max() > 5 and expected.labels_.min() == -1
    options = {"method": "auto" if metric.get("p") == 3 else method}
    graph = RadiusNeighborsTransformer(radius=radius, index_params=options, **metric)
    found = make_pipeline(graph, DBSCAN(eps=radius, metric="precomputed")).fit(rows)[-1]
    np.testing.assert_array_equal(found.labels_, expected.labels_)
    np.testing.assert_array_equal(found.core_sample_indices_, expected.core_sample_indices_)


@every_setting
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_graphs_equal_scikit_learns(rows, radius, metric, mode):
    def graph(kind, **options):
        return kind(mode=mode, **metric, **options).fit(rows[:500]).transform(rows[500:])

    ours = graph(RadiusNeighborsTransformer, radius=radius)
    theirs = graph(neighbors.RadiusNeighborsTransformer, radius=radius)
    assert type(ours) is type(theirs) and ours.nnz == theirs.nnz > 0
    np.testing.assert_allclose(ours.toarray(), theirs.toarray(), atol=1e-5)
    # Ties may fall either way, so only the distances are compared.
    ours, theirs = graph(KNeighborsTransformer), graph(neighbors.KNeighborsTransformer)
    np.testing.assert_array_equal(ours.indptr, theirs.indptr)
    np.testing.assert_allclose(ours.data, theirs.data, atol=1e-5)


@every_setting
@pytest.mark.parametrize("queries", [None, slice(200, 230)], ids=["fitted", "new"])
def test_the_neighbour_methods_equal_scikit_learns(rows, radius, metric, queries):
    options = {"algorithm": "brute", "leaf_size": 40, "metric_params": None, **metric}
    X = queries and rows[queries]
    ours = KNeighborsTransformer(**options).fit(rows[:200])
    theirs = neighbors.KNeighborsTransformer(**options).fit(rows[:200])
    distances, ids = ours.kneighbors(X, 3)
    np.testing.assert_allclose(distances, theirs.kneighbors(X, 3)[0], atol=1e-5)
    np.testing.assert_array_equal(ours.kneighbors(X, return_distance=False)[:, :3], ids)
    graph = ours.kneighbors_graph(X, 3, mode="distance")
    assert (graph.indices.tolist(), graph.data.tolist()) == (list(ids.flat), list(distances.flat))

    ours = RadiusNeighborsTransformer(radius=radius / 2, **options).fit(rows[:200])
    theirs = neighbors.RadiusNeighborsTransformer(radius=radius / 2, **options).fit(rows[:200])
    found, expected = (x.radius_neighbors(X, radius, sort_results=True) for x in (ours, theirs))
    assert list(map(set, found[1])) == list(map(set, expected[1])) and found[1].dtype == object
    np.testing.assert_allclose(np.concatenate(found[0]), np.concatenate(expected[0]), atol=1e-5)
    found, expected = (x.radius_neighbors_graph(X, radius) for x in (ours, theirs))
    assert found.nnz and (found != expected).nnz == 0


def test_metric_params_may_give_p():
    assert KNeighborsTransformer(metric_params={"p": 3}).fit(VECTORS).index_.p == 3


def test_every_hamming_share_is_an_inclusive_radius():
    rows = np.tri(101, 100, -1, dtype=bool)  # Row i has i ones.
    transformer = RadiusNeighborsTransformer(metric="hamming").fit(rows)
    for ones in range(101):
        graph = transformer.set_params(radius=ones / 100).transform(rows[:1])
        assert graph.indices.tolist() == list(range(ones + 1))
        assert graph.data[-1] == ones / 100


@pytest.mark.parametrize("metric", ["euclidean", "hamming", "jaccard"])
def test_sparse_rows_give_the_same_graph(metric):
    graph = KNeighborsTransformer(metric=metric).fit_transform
    dense, sparse = graph(BITS), graph(csr_matrix(BITS))
    np.testing.assert_array_equal(dense.indices, sparse.indices)
    np.testing.assert_array_equal(dense.data, sparse.data)


def test_isomap_takes_the_graph():
    rows = np.random.default_rng(0).random((150, 3))
    options = {"n_neighbors": 8, "eigen_solver": "dense"}
    ours = make_pipeline(
        KNeighborsTransformer(n_neighbors=8), Isomap(metric="precomputed", **options)
    )
    np.testing.assert_allclose(ours.fit_transform(rows), Isomap(**options).fit_transform(rows))


@pytest.mark.parametrize(
    ("transformer", "message"),
    [
        (KNeighborsTransformer(metric="hamming"), "np.unpackbits"),
        (KNeighborsTransformer(metric="nearness"), "metric must be one of"),
        (KNeighborsTransformer(mode="weights"), "mode must be one of"),
        (KNeighborsTransformer(n_neighbors=0), "n_neighbors"),
        (KNeighborsTransformer(n_neighbors=600), "needs 601 fitted rows"),
        (KNeighborsTransformer(algorithm="hnsw"), "algorithm must be one of"),
        (KNeighborsTransformer(recall=2), "recall target"),
        (KNeighborsTransformer(n_jobs=0), "n_jobs"),
        (RadiusNeighborsTransformer(radius=-1), "radius"),
        (RadiusNeighborsTransformer(index_params={"ids": [1]}), "must not hold 'ids'"),
    ],
)
def test_mistakes_are_named(transformer, message):
    with pytest.raises(ValueError, match=message):
        transformer.fit_transform(np.packbits(BITS, axis=1))


def with_zero_rows():
    rows = np.random.default_rng(0).normal(size=(40, 3))
    rows[[0, 7, 8, 39]] = 0
    return rows


def assert_same_balls(found, expected):
    assert list(map(set, found[1])) == list(map(set, expected[1]))
    for ours, theirs in zip(found[0], expected[0], strict=True):
        np.testing.assert_allclose(ours, np.sort(theirs), atol=1e-7)


@pytest.mark.parametrize("form", [np.asarray, csr_matrix])
@pytest.mark.parametrize("fitted", [slice(30), slice(1, 7), slice(7, 9)], ids=["some", "no", "all"])
@pytest.mark.parametrize("queries", [None, slice(35, 40), slice(39, 40)], ids=str)
def test_zero_rows_under_cosine(form, fitted, queries):
    rows = with_zero_rows()
    X, new = form(rows[fitted]), queries and form(rows[queries])
    theirs = neighbors.NearestNeighbors(metric="cosine").fit(X)
    for k in {1, X.shape[0] // 2, X.shape[0] - 1}:
        distances, ids = KNeighborsTransformer(metric="cosine").fit(X).kneighbors(new, k)
        np.testing.assert_allclose(distances, theirs.kneighbors(new, k)[0], atol=1e-7)
        true = cosine_distances(X.copy() if new is None else new, X)
        np.testing.assert_allclose(distances, np.take_along_axis(true, ids, 1), atol=1e-7)
        assert all(len(set(row)) == k for row in ids)
        assert new is not None or (ids != np.arange(len(ids))[:, None]).all()
    ours = RadiusNeighborsTransformer(metric="cosine").fit(X)
    for radius in (0.5, 1, 1.5, np.inf):
        assert_same_balls(*(x.radius_neighbors(new, radius) for x in (ours, theirs)))


def test_tf_idf_with_a_text_of_stop_words():
    texts = ["red kite", "red fox", "the and of", "blue fox", "grey heron", "it is"]
    X = TfidfVectorizer(stop_words="english").fit_transform(texts)
    ours = KNeighborsTransformer(metric="cosine", n_neighbors=2)
    theirs = neighbors.KNeighborsTransformer(metric="cosine", n_neighbors=2).fit(X)
    for graph in (ours.fit_transform(X), ours.transform(X)):
        np.testing.assert_allclose(graph.data, theirs.transform(X.copy()).data, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p": 1},
        {"p": 3},
        {"p": np.inf},
        {"metric": "l2"},
        {"metric": "chebyshev"},
        {"metric": "canberra"},
        {"metric": lambda a, b: abs(a - b).sum()},
        {"metric_params": {"w": np.array([1.0, 2, 3])}},
    ],
    ids=range(9),
)
@pytest.mark.parametrize("queries", [None, slice(30, 40)], ids=["fitted", "new"])
def test_arguments_that_scikit_learn_takes(options, queries):
    rows = np.random.default_rng(0).normal(size=(40, 3))
    X, new = rows[:30], queries and rows[queries]
    theirs = neighbors.NearestNeighbors(algorithm="ball_tree", **options).fit(X)
    ours = KNeighborsTransformer(n_neighbors=None, **options).fit(X)
    assert ours.effective_metric_ == theirs.effective_metric_
    assert ours.effective_metric_params_.get("p") == theirs.effective_metric_params_.get("p")
    np.testing.assert_array_equal(ours.kneighbors(new, 4)[1], theirs.kneighbors(new, 4)[1])
    assert ours.set_params(n_neighbors=2).fit_transform(X).nnz == 90

    ours = RadiusNeighborsTransformer(radius=np.inf, **options)
    assert ours.fit_transform(X).nnz == 900
    radii = np.linspace(0, 3, 30 if new is None else 10)
    each = [theirs.radius_neighbors(new, radius) for radius in radii]
    expected = [[x[part][at] for at, x in enumerate(each)] for part in (0, 1)]
    assert_same_balls(ours.radius_neighbors(new, radii), expected)


def test_a_proved_recall(monkeypatch):
    """The promise fails with probability at most 1e-6."""
    # Timed on so few rows, the exact search may win, and would then answer all.
    monkeypatch.setattr("robust_ann._engine.searches.Pace.note", lambda *_: None)
    rng = np.random.default_rng(0)
    rows, new = (rng.normal(size=(n, 24)).astype(np.float32) for n in (6000, 1500))
    exact = KNeighborsTransformer(n_neighbors=4).fit(rows)
    fast = KNeighborsTransformer(n_neighbors=4, recall=0.8)
    graphs = [(fast.fit_transform(rows), exact.transform(rows))]
    graphs.append((fast.transform(new), exact.transform(new)))
    found, true = (
        np.concatenate([x.indices for x in side]).reshape(-1, 5)
        for side in zip(*graphs, strict=True)
    )
    assert (found[:6000, 0] == np.arange(6000)).all()
    shared = (found[:, :, None] == true[:, None]).sum(axis=(1, 2))
    # A fitted row is its own first neighbour for free.
    recall = np.append((shared[:6000] - 1) / 4, shared[6000:] / 5).mean()
    ledger = fast.recall_
    assert exact.recall_ is None and ledger.audited < ledger.queries == 7500
    assert 0.8 <= ledger.proved <= recall
    assert fast.fit(rows).recall_.queries == 0 and clone(fast).recall == 0.8
    assert pickle.loads(pickle.dumps(fast)).kneighbors(new[:3])[1].shape == (3, 4)
