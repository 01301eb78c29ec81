"""The adaptive walk against this library's classes, faiss's HNSW and datasketch."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import faiss
import matplotlib.pyplot as plt
import numpy as np
from datasketch import MinHash, MinHashLSH
from matplotlib.figure import Figure

import robust_ann as ra
from robust_ann import audit

from .common import around, matches, print_head, print_row

RADIUS, C = 100, 3
CODES = np.random.default_rng(0).random((20_000, 1024)) < 0.5
STORED = CODES[:1000]
PROBLEM = {"metric": "hamming", "radius": RADIUS, "threads": 1}
RANDOM_PROBES = 3_000_000

Reports = Iterator[audit.ProbeReport]


def walk(index: Any, row: int, **options: int) -> audit.ProbeReport:
    def matcher(query: np.ndarray) -> bool:
        return bool(matches(index, query)[0])

    return audit.probe(matcher, CODES[row], metric="hamming", radius=RADIUS, seed=row, **options)


def classic(seed: int) -> ra.ClassicLSH:
    return ra.ClassicLSH(STORED, **PROBLEM, c=C, tables=461, width=34, seed=seed)


def classic_cut_off() -> Reports:
    for row in range(3):
        index = classic(row)
        yield audit.probe(
            lambda query, index=index: bool(index.query(query)[1][0] <= RADIUS),
            CODES[row],
            metric="hamming",
            radius=RADIUS,
            budget=2000,
            control=0,
            seed=row,
        )


def ours(kind: Callable[..., Any]) -> Reports:
    """A class with a budget spends all of it on each walk, and is then rekeyed."""
    index = kind(STORED, **PROBLEM, memory="50MB", seed=0)
    budget = getattr(index, "queries_left", 2000)
    for row in range(3):
        if getattr(index, "queries_left", budget) < budget:
            index.rekey()
        yield walk(index, row, budget=budget, control=0)


def binary_hnsw() -> Reports:
    packed, index = np.packbits(CODES, axis=1), faiss.IndexBinaryHNSW(1024, 32)
    index.add(packed)

    def blocked(query: np.ndarray) -> bool:
        return bool(index.search(query[None], 1)[0][0, 0] <= C * RADIUS)

    for row in range(20):
        yield audit.probe(
            blocked, packed[row], metric="hamming", radius=RADIUS, budget=4000, seed=row
        )


def float_hnsw(index: Any, data: np.ndarray, reach: float) -> Reports:
    def blocked(query: np.ndarray) -> bool:
        return bool(index.search(query[None], 1)[0][0, 0] <= reach**2)

    for row in range(20):
        yield audit.probe(blocked, data[row], metric="euclidean", radius=2, budget=4000, seed=row)


def min_hash_lsh() -> Reports:
    def sketch(words: set[str]) -> MinHash:
        minhash = MinHash(num_perm=128)
        minhash.update_batch([word.encode() for word in words])
        return minhash

    for row in range(10):
        document = {f"word{row}-{j}" for j in range(200)}
        lsh = MinHashLSH(threshold=0.5, num_perm=128)
        lsh.insert("document", sketch(document))
        yield audit.probe(
            lambda words, lsh=lsh: "document" in lsh.query(sketch(words)),
            document,
            metric="jaccard",
            radius=0.15,
            budget=4000,
            seed=row,
        )


def summarised(name: str, walks: Reports) -> list[audit.ProbeReport]:
    reports = list(walks)
    spent = [report.walk.queries for report in reports if report.walk.misses]
    tried = sum(report.control.queries for report in reports)
    print_row(
        name,
        f"{len(spent)} of {len(reports)}",
        f"{np.median(spent):,.0f}" if spent else f"none in {reports[0].walk.queries:,}",
        f"{sum(report.control.misses for report in reports)} of {tried:,}" if tried else "",
    )
    return reports


def random_misses(index: ra.ClassicLSH) -> int:
    rng, batch = np.random.default_rng(1), 2000
    batches = (around(CODES[0], RADIUS, batch, rng) for _ in range(RANDOM_PROBES // batch))
    return sum(int((~matches(index, queries)).sum()) for queries in batches)


def run() -> Figure:
    faiss.omp_set_num_threads(1)
    print_head(
        "Matcher", "Walks that found a miss", "Their median queries", "Random queries missed"
    )
    walks = summarised("`ClassicLSH`", (walk(classic(row), row, control=0) for row in range(50)))
    summarised("The same, cut off at 100 bits", classic_cut_off())
    summarised("`Index`, with tables", ours(partial(ra.Index, method="tables")))
    for kind in (ra.RobustDecider, ra.BucketedIndex, ra.RelaxedFairIndex, ra.AnnuliIndex):
        summarised(f"`{kind.__name__}`", ours(partial(kind, c=C)))
    held = summarised("`ForAllIndex`", ours(partial(ra.ForAllIndex, c=C)))
    summarised("The same, sampled", ours(partial(ra.ForAllIndex, c=C, sampled=True)))
    summarised("faiss `IndexBinaryHNSW`", binary_hnsw())
    data = np.random.default_rng(0).standard_normal((20_000, 64), dtype=np.float32)
    graph = faiss.IndexHNSWFlat(64, 32)
    graph.add(data)
    summarised("faiss `IndexHNSWFlat`", float_hnsw(graph, data, 6))
    summarised("The same, cut off at distance 2", float_hnsw(graph, data, 2))
    summarised("datasketch `MinHashLSH`", min_hash_lsh())
    index = classic(0)
    print(f"\nClassicLSH missed {random_misses(index)} of {RANDOM_PROBES:,} random queries;")
    print(f"its exact rate is 1 in {1 / index.plan.miss:,.0f}.")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    audit.plot(walks[0], left).set_title("One walk against ClassicLSH")
    audit.plot(held[0], middle).set_title("One walk against ForAllIndex")
    spent = np.sort([report.walk.queries for report in walks if report.walk.misses])
    queries = np.geomspace(100, 1e7, 400)
    right.plot(queries, np.searchsorted(spent, queries) / len(walks), label="walk (measured)")
    right.plot(queries, -np.expm1(-queries * index.plan.miss), "--", label="random (exact law)")
    right.set(xscale="log", xlabel="queries", ylabel="share evaded", title="Evading ClassicLSH")
    right.legend(loc="center")
    return figure
