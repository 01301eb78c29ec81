"""Other inverted files at recall 0.99, beside SymphonyQG: is it still the peer to beat?

Each is given the true answers, and runs at the fastest settings that reach the recall.
"""

import math
import time
from functools import partial

import faiss
import numpy as np
import pytest
from graphs import Symphony, cheapest
from harness import one_by_one, recall, report
from rabitqlib import IvfIndex

ASKED, K = 1000, 10


def by_faiss(kind, rows, cells):
    index = faiss.index_factory(rows.shape[1], kind.format(cells, half=rows.shape[1] // 2))
    base = faiss.extract_index_ivf(index)
    base.cp.niter, base.cp.max_points_per_centroid = 10, 64
    index.train(rows)
    index.add(rows)

    def search(queries, probes, reranked):
        base.nprobe, index.k_factor = probes, reranked / K
        return index.search(queries, K)[1]

    return search, [20, 50, 120, 300]


def by_rabitqlib(rows, cells):
    index = IvfIndex(rows.shape[1], cells, nbits=32, seed=0)
    index.add(rows, num_threads=1)

    def search(queries, probes, reranked):
        """It decides by itself which rows to rerank."""
        return index.search(queries, K, probes, num_threads=1)[0]

    return search, [None]


def by_scann(rows, cells):
    scann = pytest.importorskip("scann")
    is_unit = np.allclose(np.linalg.norm(rows[:100], axis=1), 1)
    builder = scann.scann_ops_pybind.builder(rows, K, "dot_product" if is_unit else "squared_l2")
    # Its tuned losses and second cells are for products only.
    tree = {"spherical": True, "quantize_centroids": True, "soar_lambda": 1.5} if is_unit else {}
    builder.tree(cells, 1, training_sample_size=64 * cells, **tree)
    builder.score_ah(2, anisotropic_quantization_threshold=0.2 if is_unit else math.nan)
    builder.set_n_training_threads(1)
    index = builder.reorder(100).build()

    def search(queries, probes, reranked):
        options = {"leaves_to_search": probes, "pre_reorder_num_neighbors": reranked}
        if len(queries) == 1:
            return index.search(queries[0], **options)[0][None]
        return index.search_batched(queries, **options)[0]

    return search, [20, 50, 120, 300]


def by_lorann(rows, cells):
    lorann = pytest.importorskip("lorann")
    reduced = None if rows.shape[1] < 200 else 256
    index = lorann.LorannIndex(rows, cells, reduced, distance=lorann.L2)
    index.build(n_threads=1)

    def search(queries, probes, reranked):
        return index.search(queries, K, probes, reranked, n_threads=1).reshape(-1, K)

    return search, [40, 100, 250, 600, 1500]


PEERS = {
    "faiss IVF, RaBitQ FastScan": partial(by_faiss, "RR,IVF{},RaBitQfs,RFlat"),
    "faiss IVF, PQ FastScan": partial(by_faiss, "IVF{},PQ{half}x4fs,RFlat"),
    "rabitqlib IVF": by_rabitqlib,
    "ScaNN": by_scann,
    "LoRANN": by_lorann,
}


def least_seconds(search, queries, rounds=3):
    def once():
        start = time.process_time()
        search(queries)
        return time.process_time() - start

    return min(once() for _ in range(rounds))


@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize("name", ["fashion", "glosses", "sift"])
def test_against_symphonyqg(workload, request, name, peer):
    rows, queries = workload(name)
    queries, cells = queries[:ASKED], 2 * math.isqrt(len(rows))
    truth = faiss.knn(queries, rows, K)[1]
    search, reranks = PEERS[peer](rows, cells)
    tuned = []
    for reranked in reranks:
        at = partial(search, reranked=reranked)

        def is_enough(probes, at=at):
            return recall(at(queries, probes), truth) >= 0.99

        probes = cheapest(np.unique(np.geomspace(1, cells / 3, 64).astype(int)).tolist(), is_enough)
        if is_enough(probes):
            tuned.append(partial(at, probes=probes))
    assert tuned, f"{peer} does not reach the recall"
    best = min(tuned, key=lambda each: least_seconds(each, queries))
    graph = Symphony(name, rows, request.config.getoption("--workload-seed"))
    by_graph = partial(graph.search, ef=graph.lowest_ef(queries, truth, 0.99))
    ways = (best, by_graph, one_by_one(best), one_by_one(by_graph))
    batch, graph_batch, alone, graph_alone = (least_seconds(way, queries) for way in ways)
    report(
        "recall peers",
        work=name,
        peer=peer,
        time=1e6 * batch / ASKED,
        over_symphonyqg=batch / graph_batch,
        alone=1e6 * alone / ASKED,
        alone_over_symphonyqg=alone / graph_alone,
    )
