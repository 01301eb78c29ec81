"""The inverted file against SymphonyQG and faiss's exact index, on up to a million vectors."""

import math
from functools import partial

import faiss
import numpy as np
import pytest
from graphs import Symphony
from harness import METRICS, micros, race, recall, report, timed
from test_radius import assert_agree, faiss_search

import robust_ann as ra

ASKED = 1000
RADII = {"sift": 100, "tokens": 0.05}


@pytest.mark.parametrize("name", ["fashion", "glosses", "sift", "tokens"])
def test_exact_against_symphonyqg(workload, request, name):
    rows, queries = workload(name)
    queries, power = queries[:ASKED], 2 if METRICS[name] == "cosine" else 1
    built, index = timed(lambda: ra.Index(rows, METRICS[name], threads=1))
    truth, distances = index.nearest(queries, 10)
    squares = faiss.knn(queries[:100], rows, 10)[0]
    exact = squares / 2 if power == 2 else np.sqrt(squares)
    np.testing.assert_allclose(distances[:100], exact, rtol=1e-3, atol=1e-5)
    graph = Symphony(name, rows, request.config.getoption("--workload-seed"))
    ef = graph.lowest_ef(queries, truth, 0.999)
    calls = partial(index.nearest, k=10), partial(graph.search, ef=ef)
    # The two take turns, so that both meet the same machine.
    mine, peer = np.min([[micros(f, queries, 1)[0] for f in calls] for _ in range(3)], axis=0)
    # Rows that are whole numbers below 256 are stored as bytes.
    kept = index.plan.bytes + 8 * len(rows) + (rows.size if power == 1 else rows.nbytes)
    report(
        "symphonyqg",
        work=name,
        its_recall=f"{recall(graph.search(queries, ef), truth):.4f}",
        ours=mine,
        theirs=peer,
        ratio=peer / mine,
        our_build_s=built,
        its_build_s=graph.build_seconds,
        of_rows=kept / rows.nbytes,
    )


@pytest.mark.parametrize("name", RADII)
def test_radius_and_its_growth(benchmark, workload, name):
    rows, queries = workload(name)
    queries, radius = queries[:ASKED], RADII[name]
    few, index = (ra.Index(rows[:n], METRICS[name], radius, threads=1) for n in (125_000, None))
    peer = faiss_search(name, rows, radius)
    (ours, hits), (theirs, found) = race(benchmark, index.search, queries, peer, queries)
    assert_agree(name, index, queries, hits, found)
    small, large = (micros(each.search, queries)[0] for each in (few, index))
    report(
        "million",
        work=f"{name}, r = {radius}",
        ours=ours,
        faiss=theirs,
        ratio=theirs / ours,
        exponent=math.log(large / small, 8),
    )


def test_pairs(workload):
    """In microseconds per row. faiss is timed on a sample, and charged for half of the matrix."""
    rows, radius = workload("tokens")[0], RADII["tokens"]
    built, index = timed(lambda: ra.Index(rows, "cosine", radius, threads=1))
    joined, (left, right, _) = timed(index.pairs)
    theirs, found = micros(faiss_search("tokens", rows, radius), rows[:ASKED], 1)
    hits = index.search(rows[:ASKED])
    assert_agree("tokens", index, rows, hits, found)
    assert right[left < ASKED].tolist() == [
        id for row, (ids, _) in enumerate(hits) for id in ids if id > row
    ]
    ours = 1e6 * (built + joined) / len(rows)
    work = f"tokens, all {len(left):,} pairs; the build is {built:.0f} s of it"
    report("million", work=work, ours=ours, faiss=theirs / 2, ratio=theirs / 2 / ours, exponent="")
