"""Workloads, timing, and the tables that a benchmark run prints."""

import json
import time
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from make_datasets import workload_path

RESULTS = Path(__file__).parent / "results"
METRICS = {
    "sift": "euclidean",
    "tokens": "cosine",
    "pdq": "hamming",
    "fashion": "euclidean",
    "glosses": "cosine",
    "words": "cosine",
    "mpnet": "cosine",
    "shingles": "jaccard",
}
ROUNDS = 3
#: Short rounds are repeated for this long, to outlast a burst of noise.
LEAST_SECONDS = 1.0
tables = defaultdict(list)


@cache
def load_workload(name, seed):
    """(rows, queries); short sets come as Python lists, and long ones as arrays."""
    path = workload_path(name, seed)
    if not path.exists():
        pytest.fail(f"build {path} first: python benches/make_datasets.py {name} --seed {seed}")
    with np.load(path) as arrays:
        if "data" in arrays:
            return arrays["data"], arrays["queries"]
        parts = [
            np.split(arrays[f"{part}_indices"], arrays[f"{part}_indptr"][1:-1])
            for part in ("data", "queries")
        ]
    return tuple(part if name == "sources" else [s.tolist() for s in part] for part in parts)


def timed(call):
    """(seconds, result)"""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def micros(call, queries, rounds=ROUNDS):
    """(microseconds per query in the best round, result)."""
    times = []
    while len(times) < rounds or (rounds > 1 and sum(times) < LEAST_SECONDS):
        seconds, result = timed(lambda: call(queries))
        times.append(seconds)
    return 1e6 * min(times) / len(queries), result


def one_by_one(call):
    return lambda queries: [call(queries[i : i + 1]) for i in range(len(queries))]


def race(benchmark, ours, our_queries, peer, peer_queries):
    """Rounds of each in turn, so that both meet the same machine. Returns `micros` of both."""
    peer_rounds = []
    result = benchmark.pedantic(
        lambda: ours(our_queries),
        setup=lambda: peer_rounds.append(micros(peer, peer_queries, 1)),
        rounds=ROUNDS,
    )
    mine = 1e6 * benchmark.stats.stats.min / len(our_queries)
    return (mine, result), min(peer_rounds, key=lambda pair: pair[0])


def figure(value):
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else value
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def report(table, **row):
    tables[table].append(row)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{table}.json").write_text(json.dumps(tables[table], indent=1))


def markdown(rows):
    lines = [[key.replace("_", " ") for key in rows[0]], ["---"] * len(rows[0])]
    lines += [[str(figure(value)) for value in row.values()] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def recall(found, truth):
    return float((found[:, :, None].astype(np.int64) == truth[:, None]).any(axis=1).mean())


def pair_set(offsets, ids, queries):
    """The (query, id) pairs of the first `queries` queries."""
    counts = np.diff(offsets[: queries + 1].astype(np.int64))
    return set(zip(np.repeat(range(queries), counts).tolist(), ids.tolist(), strict=False))


def assert_same_hits(a, b):
    assert np.array_equal(a.offsets, b.offsets) and np.array_equal(a.ids, b.ids)


def planted_codes(rows, queries, flips, seed=0):
    """Random 256-bit codes, and queries that are stored codes with up to `flips` bits changed."""
    rng = np.random.default_rng(seed)
    codes = rng.integers(256, size=(rows, 32), dtype=np.uint8)
    changed = rng.random((queries, 256)).argsort(axis=1) < rng.integers(
        flips + 1, size=(queries, 1)
    )
    return codes, codes[rng.integers(rows, size=queries)] ^ np.packbits(changed, axis=1)
