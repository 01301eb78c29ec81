"""Prints a digest of the answers on every route, to compare between CPUs and SIMD levels."""

import hashlib
import sys

from oracle import CASES, ROUTES

import robust_ann as ra


def answers_digest():
    digest = hashlib.sha256()
    for case in CASES:
        rows, queries = case.rows(2100), case.rows(20, seed=1)
        if case.metric not in ("hamming", "jaccard"):
            # NumPy's own last bits may differ between CPUs.
            rows, queries = rows.round(6), queries.round(6)
        for route in ("plain", "screen", "tables"):
            index = case.index(rows, **ROUTES[route])
            hits = index.search(queries)
            for part in (hits.ids, hits.distances, *index.nearest(queries, 5)):
                digest.update(part.tobytes())
    return digest.hexdigest()


if __name__ == "__main__":
    assert sys.argv[1:] in ([], [ra.simd_level()])
    print(answers_digest())
