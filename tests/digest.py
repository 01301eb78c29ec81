"""Prints a digest of each of several indexes' answers, to compare between CPUs and SIMD levels.

A new kind of index or of row joins every such comparison by a line in `indexes`.
"""

import argparse
import hashlib
import pickle
from pathlib import Path

import numpy as np
from oracle import (
    CASES,
    INNER_PRODUCT,
    ROUTES,
    fast_answers,
    sparse_vectors,
    with_lists,
)

import robust_ann as ra

#: Answers with a factor c depend on the PCA axes, which differ between builds of LAPACK. So they
#: are compared on one saved index.
SAVED_CELLS, SAVED_FAST_PATH = "saved-cells", "saved-fast-path"
FIXTURES = Path(__file__).parent / "fixtures" / "format2"


def data_sets():
    """(name, options, rows, queries), with the same bits on every CPU."""
    for case in CASES:
        rows, queries = case.rows(2100), case.rows(20, seed=1)
        if case.metric not in ("hamming", "jaccard", "tanimoto"):
            # NumPy's own last bits may differ between CPUs.
            rows, queries = rows.round(6), queries.round(6)
        yield str(case), case.options, rows, queries

    # These shapes have kernels of their own. Each row is a centre with a few bytes changed.
    rng = np.random.default_rng(0)
    for name, metric, radius, width, dtype in [
        ("64-bits", "hamming", 4, 8, np.uint8),
        ("256-bits", "hamming", 14, 32, np.uint8),
        ("bytes", "euclidean", 330, 100, np.uint8),
        ("signed-bytes", "euclidean", 330, 100, np.int8),
        ("long-floats", "euclidean", 560, 300, np.float32),
    ]:
        centres = rng.integers(256, size=(40, width))[rng.integers(40, size=1020)]
        changed = rng.integers(20, size=centres.shape) == 0
        rows = np.where(changed, rng.integers(256, size=centres.shape), centres).astype(dtype)
        yield name, {"metric": metric, "radius": radius}, rows[20:], rows[:20]

    # Whole numbers below 256 times a power of two are stored in these types.
    for name, unit in [("float16", 2.0**-3), ("bfloat16", 2.0**40)]:
        scaled = rows * unit
        yield name, {"metric": metric, "radius": radius * unit}, scaled[20:], scaled[:20]

    rows, queries = (
        sparse_vectors(1000, 300, 0, signed=True),
        sparse_vectors(20, 300, 1, signed=True),
    )
    yield "sparse", {"metric": "cosine", "radius": 0.1}, rows, queries.toarray()


def indexes():
    """(name, index, queries)"""
    for name, options, rows, queries in data_sets():
        for route in ("plain", "screen", "tables"):
            yield f"{name}-{route}", ra.Index(rows, **options, **ROUTES[route]), queries
        if name in ("cosine", "sparse"):
            radius = INNER_PRODUCT.radius if name == "cosine" else 0
            yield f"{name}-as-products", ra.Index(rows, "inner_product", radius), queries
        if name == "jaccard":
            yield "jaccard-lists", with_lists(ra.Index(rows, **options)), queries
            labels = [f"row {number}" for number in range(len(rows))]
            yield "labelled", ra.Index(rows, **options, labels=labels), queries
    places = np.random.default_rng(0).integers(300, size=(1020, 2))
    yield "places", ra.Index(places[20:], "euclidean", 20), places[:20]
    # None of the data sets above gets chains from the planner.
    chained = ra.load(FIXTURES / "table-chains.rann")
    yield (
        "chains",
        chained,
        chained.get(chained.ids()[:50]) ^ np.eye(50, chained.dim, dtype=bool),
    )
    fast = ra.load(FIXTURES / "fast-scan.rann")
    yield SAVED_FAST_PATH, fast, fast.get(range(10, 200)) + np.arange(fast.dim) % 5 / 64
    saved = ra.load(FIXTURES / "cells.rann")
    yield SAVED_CELLS, saved, saved.get(range(10, 200)) + np.arange(saved.dim) % 5


def saving(named, folder):
    folder.mkdir()
    for name, index, queries in named:
        index.save(folder / f"{name}.rann")
        (folder / f"{name}.queries").write_bytes(pickle.dumps(queries))
        yield name, index, queries


def loaded(folder):
    for path in folder.glob("*.rann"):
        yield path.stem, ra.load(path), pickle.loads(path.with_suffix(".queries").read_bytes())


def answers_digest(named=None):
    """A line for each index."""
    lines = []
    for name, index, queries in indexes() if named is None else named:
        hits = index.search(queries)
        assert 0 < len(hits.ids) < len(index) * len(queries), f"{name} has trivial answers"
        parts = (hits.offsets, hits.ids, hits.distances, *index.nearest(queries, 5))
        parts += (index.find([f"row {number}" for number in range(0, 3000, 7)]),)
        if name == SAVED_CELLS:
            parts += index.nearest(queries, 40, c=100)
        if name == SAVED_FAST_PATH:
            parts += fast_answers(index, queries, 5, 0.01)
        digest = hashlib.sha256(b"".join(part.tobytes() for part in parts))
        lines.append(f"{name} {digest.hexdigest()}")
    assert lines, "no index was found"
    return "\n".join(sorted(lines))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("level", nargs="?", help="fail unless this SIMD level is in use")
    parser.add_argument("--save", type=Path, help="also save the indexes in this new folder")
    parser.add_argument("--load", type=Path, help="ask the indexes saved there, and build none")
    given = parser.parse_args()
    assert given.level in (None, ra.simd_level()), ra.simd_level()
    named = loaded(given.load) if given.load else indexes()
    print(answers_digest(saving(named, given.save) if given.save else named))
