"""Small NumPy models of classic LSH around one stored row: a candidate within `reach` wins."""

import numpy as np


def bit_sampling(row, tables, width, reach, rng):
    sampled = np.zeros((len(row), tables), bool)
    sampled[rng.integers(len(row), size=(width, tables)), np.arange(tables)] = True

    def matcher(query):
        flipped = query != row
        return flipped.sum() <= reach and not sampled[flipped].any(axis=0).all()

    return matcher


def projections(row, tables, width, reach, rng, cell=None):
    """SimHash tables with a cosine check, or, given `cell`, Gaussian cells with a Euclidean one."""
    planes = rng.standard_normal((tables, width, len(row)))
    offsets = rng.random((tables, width))

    def keys(vector):
        return planes @ vector > 0 if cell is None else np.floor(planes @ vector / cell + offsets)

    def distance(query):
        if cell is None:
            return 1 - query @ row / np.linalg.norm(query) / np.linalg.norm(row)
        return np.linalg.norm(query - row)

    stored = keys(row)
    return lambda query: distance(query) <= reach and (keys(query) == stored).all(axis=1).any()


def minhash(row, tables, width, rng):
    salts = rng.integers(2**64, size=(tables, width, 1), dtype=np.uint64)

    def keys(elements):
        mixed = (np.fromiter(elements, np.uint64) ^ salts) * np.uint64(0x9E3779B97F4A7C15)
        return ((mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)).min(axis=2)

    stored = keys(row)
    return lambda query: (keys(query) == stored).all(axis=1).any()
