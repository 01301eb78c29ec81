"""The 10 largest inner products, on embeddings that are given log-normal lengths."""

import faiss
import numpy as np
import pytest
from harness import race, report

import robust_ann as ra

ASKED = 2000


@pytest.mark.parametrize("sigma", [0, 0.1, 0.25, 0.5, 1])
def test_against_flat(benchmark, workload, sigma):
    rng = np.random.default_rng(0)
    rows, queries = (
        part * rng.lognormal(0, sigma, (len(part), 1)).astype(np.float32)
        for part in workload("glosses")
    )
    index, flat = ra.Index(rows, "inner_product", threads=1), faiss.IndexFlatIP(rows.shape[1])
    flat.add(rows)
    (ours, (_, distances)), (theirs, (products, _)) = race(
        benchmark,
        lambda asked: index.nearest(asked, 10),
        queries[:ASKED],
        lambda asked: flat.search(asked, 10),
        queries[:ASKED],
    )
    np.testing.assert_allclose(1 - distances, products, rtol=1e-4)
    report("inner product", sigma=str(sigma), ours=ours, faiss=theirs, ratio=theirs / ours)
