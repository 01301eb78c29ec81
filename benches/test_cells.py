"""Cells against SymphonyQG and faiss's exact index, on up to a million vectors."""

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


@pytest.mark.parametrize("name", ["fashion", "glosses", "64 Gaussian coordinates"])
def test_against_tiles(benchmark, workload, monkeypatch, name):
    """The exact 10 nearest, where the cells have the least to gain. Noise should get none."""
    if name in METRICS:
        rows, queries = workload(name)
    else:
        everything = np.random.default_rng(0).standard_normal((101_000, 64), np.float32)
        queries, rows = np.split(everything, [ASKED])
    queries, metric = queries[:ASKED], METRICS.get(name, "euclidean")
    celled = ra.Index(rows, metric, threads=1)
    monkeypatch.setattr("robust_ann.planning.cells.LEAST_ROWS", math.inf)
    calls = [partial(each.nearest, k=10) for each in (celled, ra.Index(rows, metric, threads=1))]
    (ours, found), (tiled, expected) = race(benchmark, calls[0], queries, calls[1], queries)
    np.testing.assert_array_equal(found, expected)
    report("tiles", work=name, planned=ours, tiles=tiled, ratio=tiled / ours)


@pytest.mark.parametrize("count", [25_000, 50_000])
def test_wild_values(count):
    """One row in a hundred has a -9999. The fewer rows are in tiles, and the more in cells."""
    rng = np.random.default_rng(0)
    centres = 3 * rng.standard_normal((200, 128), np.float32)
    noise = rng.standard_normal((count + ASKED, 128), np.float32)
    queries, clean = np.split(centres[rng.integers(200, size=len(noise))] + noise, [ASKED])
    wild = clean.copy()
    wild.flat[rng.integers(wild.size, size=count // 100)] = -9999
    indexes = [ra.Index(rows, "euclidean", threads=1) for rows in (clean, wild)]
    times = [micros(partial(index.nearest, k=10), queries)[0] for index in indexes]
    report("wild", rows=count, clean=times[0], wild=times[1], slowdown=times[1] / times[0])
