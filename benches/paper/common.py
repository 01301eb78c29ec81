"""Codes at given distances, and Markdown tables."""

from typing import Any

import numpy as np

import robust_ann as ra


def flipped(codes: np.ndarray, flips: int, rng: np.random.Generator) -> np.ndarray:
    """Each code with a uniform set of exactly `flips` bits changed (Floyd's sampling)."""
    changed, each = np.zeros(codes.shape, bool), np.arange(len(codes))
    for last in range(codes.shape[1] - flips, codes.shape[1]):
        bit = rng.integers(last + 1, size=len(codes))
        changed[each, np.where(changed[each, bit], last, bit)] = True
    return codes ^ changed


def around(code: np.ndarray, flips: int, count: int, rng: np.random.Generator) -> np.ndarray:
    return flipped(np.broadcast_to(code, (count, len(code))), flips, rng)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def matches(index: Any, queries: np.ndarray) -> np.ndarray:
    if isinstance(index, ra.RobustDecider):
        return index.decide(queries)
    return index.query(queries)[0] >= 0


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(*cells: str) -> None:
    print_row(*cells)
    print("|---" * len(cells) + "|")
