"""The exact 10 nearest against graph indexes with M = 16 and efConstruction = 100."""

import faiss
import numpy as np
import pytest
from harness import METRICS, race, recall, report, timed

import robust_ann as ra

ASKED = 2000
EFFORTS = (16, 32, 64, 128, 256)


def faiss_graph(rows):
    index = faiss.IndexHNSWFlat(rows.shape[1], 16)
    index.hnsw.efConstruction = 100
    index.add(rows)

    def search(queries, effort):
        index.hnsw.efSearch = effort
        return index.search(queries, 10)[1]

    return search


def hnswlib_graph(rows):
    index = pytest.importorskip("hnswlib").Index("l2", rows.shape[1])
    index.init_index(len(rows), M=16, ef_construction=100)
    index.add_items(rows)

    def search(queries, effort):
        index.set_ef(effort)
        return index.knn_query(queries, 10, num_threads=1)[0]

    return search


def usearch_graph(rows):
    options = {"metric": "l2sq", "dtype": "f32", "connectivity": 16, "expansion_add": 100}
    index = pytest.importorskip("usearch.index").Index(ndim=rows.shape[1], **options)
    index.add(np.arange(len(rows)), rows)

    def search(queries, effort):
        index.expansion_search = effort
        return index.search(queries, 10, threads=1).keys

    return search


def lowest_effort(search, queries, truth):
    """By bisection, for a recall of 0.99."""
    low, high = 10, 266
    while high - low > 1:
        middle = (low + high) // 2
        enough = recall(search(queries, middle), truth) >= 0.99
        low, high = (low, middle) if enough else (middle, high)
    return high


@pytest.mark.parametrize("graph", [faiss_graph, hnswlib_graph, usearch_graph])
@pytest.mark.parametrize("name", ["fashion", "glosses"])
def test_against_graphs(benchmark, workload, name, graph):
    """Builds are compared with faiss's alone, on one thread; the other graphs build on all."""
    rows, queries = workload(name)
    queries, peer = queries[:ASKED], graph.__name__.removesuffix("_graph")
    built, index = timed(lambda: ra.Index(rows, METRICS[name], threads=1))
    truth, distances = index.nearest(queries, 10)
    squares = faiss.knn(queries[:500], rows, 10)[0]
    exact = squares / 2 if name == "glosses" else np.sqrt(squares)
    np.testing.assert_allclose(distances[:500], exact, rtol=1e-3, atol=1e-5)

    their_build, search = timed(lambda: graph(rows))
    effort = lowest_effort(search, queries, truth)
    (ours, _), (theirs, found) = race(
        benchmark, lambda q: index.nearest(q, 10), queries, lambda q: search(q, effort), queries
    )
    report(
        "nearest",
        work=name,
        peer=f"{peer}, ef {effort}",
        its_recall=f"{recall(found, truth):.3f}",
        ours=ours,
        theirs=theirs,
        ratio=theirs / ours,
        builds_s=f"{built:.1f} against {their_build:.0f}" if peer == "faiss" else "",
    )
