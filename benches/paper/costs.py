"""What each class costs with its defaults on 10,000 rows, in CPU time on one thread."""

import time
from functools import partial

import numpy as np

import robust_ann as ra
from robust_ann.planning.layout import readable_bytes

from .common import flipped, matches, print_head, print_row, unit

ROWS, QUERIES = 10_000, 200
ALGORITHMS = {
    "`Index`, scanning": lambda rows, c, **options: ra.Index(rows, method="scan", **options),
    "`Index`": lambda rows, c, **options: ra.Index(rows, **options),
    "`ClassicLSH`": ra.ClassicLSH,
    "`RobustDecider`": ra.RobustDecider,
    "`BucketedIndex`": ra.BucketedIndex,
    "`RelaxedFairIndex`": ra.RelaxedFairIndex,
    "`AnnuliIndex`": ra.AnnuliIndex,
    "`ForAllIndex`": ra.ForAllIndex,
    "The same, sampled": partial(ra.ForAllIndex, sampled=True),
}


def run() -> None:
    """Half of the queries have a row at the radius, and half have none near."""
    rng, half = np.random.default_rng(0), QUERIES // 2
    codes, vectors = rng.random((ROWS + half, 256)) < 0.5, rng.normal(size=(ROWS + half, 32))
    near = rng.choice(ROWS, half)
    steps = 0.999 * unit(rng.normal(size=(half, 32)))
    workloads = [
        (codes, flipped(codes[near], 8, rng), {"metric": "hamming", "radius": 8}),
        (vectors, vectors[near] + steps, {"metric": "euclidean", "radius": 1}),
    ]
    columns = ("memory", "build, s", "query, µs")
    print_head("", *(f"{kind}: {name}" for kind in ("Codes", "Vectors") for name in columns))
    for name, kind in ALGORITHMS.items():
        cells = []
        for rows, planted, options in workloads:
            started = time.process_time()
            index = kind(rows[:ROWS], c=4, threads=1, seed=0, **options)
            built = time.process_time()
            found = matches(index, np.vstack([planted, rows[ROWS:]]))
            query = (time.process_time() - built) / QUERIES * 1e6
            assert found[:half].all()
            size = readable_bytes(index.plan.bytes) + " \\*" * ("narrowed" in str(index.plan))
            cells += [size, f"{built - started:.2g}", f"{float(f'{query:.2g}'):,g}"]
            del index
        print_row(name, *cells)
