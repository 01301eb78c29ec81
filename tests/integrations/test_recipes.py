"""UMAP, Scanpy and DBSCAN make of our neighbours what they make of their own exact ones."""

import numpy as np
import pytest

import robust_ann as ra

K = 15


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    centres = 4 * rng.normal(size=(5, 20))
    return (centres[np.arange(600) % 5] + rng.normal(size=(600, 20))).astype(np.float32)


def gap(left, right):
    return abs(left - right).max()


@pytest.mark.filterwarnings("ignore:precomputed_knn")
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_umap(rows, metric):
    umap = pytest.importorskip("umap")
    index = ra.Index(rows, metric)

    def graph(**options):
        return umap.UMAP(K, metric=metric, transform_mode="graph", **options).fit(rows).graph_

    # With so few rows, UMAP measures every pair.
    expected = graph()
    assert gap(graph(precomputed_knn=index.knn_graph(K, include_self=True)), expected) < 1e-3
    assert gap(graph(precomputed_knn=index.knn_graph(K)), expected) > 0.05


@pytest.mark.parametrize("recall", [None, 0.99])
def test_scanpy(rows, recall):
    scanpy = pytest.importorskip("scanpy")
    from robust_ann.integrations.sklearn import KNeighborsTransformer

    ours, theirs = scanpy.AnnData(rows), scanpy.AnnData(rows)
    scanpy.pp.neighbors(ours, transformer=KNeighborsTransformer(n_neighbors=K, recall=recall))
    scanpy.pp.neighbors(theirs, n_neighbors=K, transformer="sklearn")
    assert gap(ours.obsp["connectivities"], theirs.obsp["connectivities"]) < 1e-3


@pytest.mark.parametrize(("metric", "eps"), [("euclidean", 4.2), ("cosine", 0.025)])
def test_dbscan(rows, metric, eps):
    cluster = pytest.importorskip("sklearn.cluster")
    from robust_ann.integrations.sklearn import RadiusNeighborsTransformer

    # Copies are at distance 0, which a sparse graph could take for no edge.
    rows = np.vstack([rows, np.tile(-rows[:1], (5, 1))])
    graph = RadiusNeighborsTransformer(radius=eps, metric=metric).fit_transform(rows)
    labels = cluster.DBSCAN(eps, metric="precomputed").fit_predict(graph)
    assert (labels == cluster.DBSCAN(eps, metric=metric).fit_predict(rows)).all()
    assert labels.min() == -1 and labels[-1] >= 5
