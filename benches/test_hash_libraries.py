"""Other exact Hamming indexes on the pdq hashes. Times are microseconds per query or row."""

import os

import faiss
import numpy as np
import pytest
from harness import micros, pair_set, race, report

import robust_ann as ra

os.environ["RAYON_NUM_THREADS"] = "1"  # for hammingbird; robust_ann is told its threads


def faiss_multi_hash(rows, radius):
    index = faiss.IndexBinaryMultiHash(256, 16, 16)
    index.nflip = radius // 16
    index.add(rows)

    def search(queries):
        offsets, _, ids = index.range_search(queries, radius + 1)
        return pair_set(offsets, ids, len(queries))

    return search


def pynear_mih(rows, radius):
    index = pytest.importorskip("pynear").MIHBinaryIndex(16)
    index.set(rows)

    def search(queries):
        ids, distances = index.searchKNN_arrays(queries, 100, radius)
        return {(query, ids[query, i]) for query, i in np.argwhere(distances <= radius)}

    return search


def hammingbird_index(rows, radius):
    index = pytest.importorskip("hammingbird").Index(d_bytes=32, k=radius)
    index.add_batch(rows)
    return lambda queries: {
        (i, id) for i, code in enumerate(queries) for id, _ in index.query(code)
    }


@pytest.mark.parametrize("radius", [3, 31])
@pytest.mark.parametrize("library", [faiss_multi_hash, pynear_mih, hammingbird_index])
def test_search(benchmark, workload, library, radius):
    rows, queries = workload("pdq")
    index, asked = ra.Index(rows, "hamming", radius, threads=1), 100 if radius > 8 else 2000
    (ours, hits), (theirs, found) = race(
        benchmark, index.search, queries, library(rows, radius), queries[:asked]
    )
    truth = pair_set(hits.offsets, hits.ids, asked)
    assert found <= truth
    row = {"ours": ours, "theirs": theirs, "ratio": theirs / ours}
    work = {"work": f"search, r = {radius}", "peer": library.__name__}
    report("hash libraries", **work, its_recall=len(found) / len(truth), **row)


@pytest.mark.parametrize(("count", "radius"), [(1_000_000, 3), (50_000, 31)])
def test_pairs(workload, count, radius):
    """Building is included, since hammingbird's call does both."""
    rows = workload("pdq")[0][:count]
    find_pairs = pytest.importorskip("hammingbird").find_pairs_self
    theirs, found = micros(lambda rows: find_pairs(rows, k=radius), rows, 1)
    ours, pairs = micros(lambda rows: ra.Index(rows, "hamming", radius, threads=1).pairs(), rows, 1)
    assert {(min(i, j), max(i, j)) for i, j, _ in found} == set(zip(*pairs[:2], strict=True))
    work = {"work": f"pairs of {count:,}, r = {radius}", "peer": "hammingbird"}
    report("hash libraries", **work, its_recall=1.0, ours=ours, theirs=theirs, ratio=theirs / ours)
