"""Data-dependent hashing: its misses, and its costs beside those of tables and of `Index`."""

import math
import time
from collections.abc import Callable

import numpy as np

import robust_ann as ra
from robust_ann import _core
from robust_ann._engine.request import Request
from robust_ann._inputs.space import Space
from robust_ann.algorithms._planning.trees import Trees
from robust_ann.planning.layout import readable_bytes

from .common import print_head, print_row, unit

DIM, RADIUS, MISS, QUERIES = 64, 0.6, 0.1, 500
CONTEXT = _core.CallContext(1)
Draw = Callable[[int, np.random.Generator], np.ndarray]


def random_rows(count: int, rng: np.random.Generator) -> np.ndarray:
    return unit(rng.standard_normal((count, DIM), np.float32))


def _centres(number: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """For each of `count` rows one of `number` directions, which are the same on every call."""
    return random_rows(number, np.random.default_rng(number))[rng.integers(number, size=count)]


def far_spheres(count: int, rng: np.random.Generator) -> np.ndarray:
    return 1000 * _centres(4, count, rng) + random_rows(count, rng)


def nested_clusters(count: int, rng: np.random.Generator) -> np.ndarray:
    return 100 * _centres(2, count, rng) + 10 * _centres(3, count, rng) + random_rows(count, rng)


def uncarvable(count: int, rng: np.random.Generator) -> np.ndarray:
    """Clusters too small to be carved, in a shell too thin to be cut."""
    directions = unit(_centres(50, count, rng) + 0.8 * random_rows(count, rng))
    return directions * rng.uniform(1, 1.3, (count, 1))


def random_codes(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(256, size=(count, 32), dtype=np.uint8)


class Tree:
    """One tree as `ClassicLSH` builds it, without the trial trees."""

    def __init__(
        self, rows: np.ndarray, radius: float = RADIUS, seed: int = 0, carve: bool = True
    ) -> None:
        metric = "hamming" if rows.dtype == np.uint8 else "euclidean"
        read, self.space = Space.checked(metric, None).read(rows, CONTEXT)
        plain, self.radius = _core.Segment(read, np.arange(len(rows)), None), radius
        # Without carving, rows that no filter tells apart are copied until memory is full.
        room = 1e5 if carve else 1e3
        one = Trees(
            radius=radius, tables=1, log_miss=math.log(MISS), bytes_per_row=room, carve=carve
        )
        key = bytes([seed]) * 32
        self.segment, _ = _core.with_forest(plain, self.space.core, one, None, key, CONTEXT)

    def work(self, queries: np.ndarray) -> float:
        """Centres, filters and entries in a whole walk, which a query without an answer pays."""
        read = self.space.read(queries, CONTEXT)[0]
        tests, _, entries = _core.walk_counts(self.segment, read, CONTEXT)
        return (tests + entries) / len(queries)

    def search(self, queries: np.ndarray) -> ra.Hits:
        read = self.space.read(queries, CONTEXT)[0]
        request = Request.of(self.space, [self.segment], read, self.radius)
        # So fine a grid moves no query.
        return ra.Hits(*_core.covering_balls(request, 2.0**-80, CONTEXT))


def print_misses(rng: np.random.Generator) -> None:
    """A query lies at the radius from its row: in a random direction, or where the row's ball
    touches a cone from the origin, which is the widest angle."""
    print_head("Rows", "Missed, random direction", "Missed, widest angle")
    workloads = {
        "Random": random_rows,
        "Nested clusters": nested_clusters,
        "Uncarvable": uncarvable,
    }
    for name, draw in workloads.items():
        rows = draw(4096, rng).astype(np.float64)
        near, steps = rows[:QUERIES], unit(rng.normal(size=(QUERIES, DIM)))
        outwards, sine = unit(near), RADIUS / np.linalg.norm(near, axis=1, keepdims=True)
        across = unit(steps - outwards * (steps * outwards).sum(axis=1, keepdims=True))
        widest = np.sqrt(1 - sine**2) * across - sine * outwards
        rates = np.zeros((2, 30))
        for seed in range(30):
            tree = Tree(rows, seed=seed)
            for i, step in enumerate([steps, widest]):
                hits = tree.search(near + RADIUS * (1 - 1e-9) * step)
                rates[i, seed] = np.mean([row not in ids for row, (ids, _) in enumerate(hits)])
        print_row(name, *(f"{x.mean():.3f} ± {x.std(ddof=1) / len(x) ** 0.5:.3f}" for x in rates))


def print_costs(rng: np.random.Generator) -> None:
    rows, options = random_rows(65_536, rng), {"max_queries": 1, "delta": MISS, "seed": 0}
    print()
    for hashing in ("data-independent", "data-dependent"):
        plan = ra.ClassicLSH(rows, "euclidean", RADIUS, 2, hashing=hashing, **options).plan
        print(f"{hashing}: {readable_bytes(plan.bytes)}. {plan}")
    print()
    print_head("Rows", "Tree, µs", "`Index`, µs")
    for name, draw in [("Random", random_rows), ("Four far spheres", far_spheres)]:
        rows, queries, cells = draw(2**18, rng), draw(QUERIES, rng), []
        for index in (Tree(rows), ra.Index(rows, "euclidean", RADIUS, threads=1)):
            started = time.process_time()
            index.search(queries)
            cells.append(f"{(time.process_time() - started) / QUERIES * 1e6:.0f}")
        print_row(name, *cells)


def run() -> None:
    rng = np.random.default_rng(0)
    print_misses(rng)
    print_costs(rng)
