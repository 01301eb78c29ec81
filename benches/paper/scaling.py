"""Each theorem's exponents, predicted and measured, up to the most rows that fit memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import robust_ann as ra

from . import trees
from .common import print_head, print_row, unit

MEMORY, MOST_ROWS, QUERIES = 3.5e9, 2**21, 20
BITS, RADIUS, C, DIM = 256, 20, 4, 8
SHARED = {"c": C, "max_queries": 100, "delta": 0.01}
CODES = {"metric": "hamming", "radius": RADIUS, **SHARED}
VECTORS = {"metric": "euclidean", "radius": 1, **SHARED}


@cache
def code_shell(flips: int, count: int) -> np.ndarray:
    """Packed codes with so many ones. The query has none."""
    code, rng = np.arange(BITS) < flips, np.random.default_rng(flips)
    blocks = (np.tile(code, (min(count - at, 2**16), 1)) for at in range(0, count, 2**16))
    return np.vstack([np.packbits(rng.permuted(block, axis=1), axis=1) for block in blocks])


def far_shell(count: int) -> np.ndarray:
    return code_shell(C * RADIUS + 1, MOST_ROWS)[:count]


def near_shell(count: int) -> np.ndarray:
    return np.vstack([code_shell(RADIUS + 1, count - 1), code_shell(RADIUS, 1)])


def vector_shell(count: int) -> np.ndarray:
    return 1.0001 * C * unit(np.random.default_rng(0).normal(size=(count, DIM)))


@dataclass(frozen=True)
class Theorem:
    """A class with hash tables, on the rows that are worst for a query at the origin."""

    name: str
    #: Its line in `compare`.
    line: str
    build: Callable[..., Any]
    worst_rows: Callable[[int], np.ndarray] = far_shell
    label: str | None = None

    @property
    def problem(self) -> dict[str, Any]:
        return VECTORS if self.worst_rows is vector_shell else CODES

    def planned(self, rows: float) -> Any:
        return _planned(round(rows), self.problem is VECTORS)[self.line]

    def memory_exponent(self) -> float:
        """One plus that of the tables that hold a row."""
        work = self.planned(1000).exponent
        if self.line == "BucketedIndex":
            return 1 + work * _planned(1000, False)["ClassicLSH"].exponent
        if self.worst_rows is near_shell:
            return 1 + np.log1p(-RADIUS / BITS) / np.log1p(-(C**0.5) * RADIUS / BITS)
        return 1 + work


@cache
def _planned(rows: int, vectors: bool) -> dict[str, Any]:
    dim, problem = (DIM, VECTORS) if vectors else (BITS, CODES)
    return {line.name: line for line in ra.compare(rows, dim, **problem, memory=1e30).rows}


THEOREMS = [
    Theorem("Classic LSH", "ClassicLSH", ra.ClassicLSH),
    Theorem(
        "Fairness is robust",
        "Index",
        partial(ra.RelaxedFairIndex, annuli=1),
        label="RelaxedFairIndex(annuli=1)",
    ),
    Theorem("Robust decider", "RobustDecider", ra.RobustDecider),
    Theorem("Bucketing", "BucketedIndex", ra.BucketedIndex),
    Theorem("Relaxed fairness", "RelaxedFairIndex", ra.RelaxedFairIndex, near_shell),
    Theorem("Concentric annuli", "AnnuliIndex", ra.AnnuliIndex, near_shell),
    Theorem("For-all, Hamming", "ForAllIndex", ra.ForAllIndex),
    Theorem(
        "For-all, sampled",
        "ForAllIndex, sampled",
        partial(ra.ForAllIndex, sampled=True),
        label="ForAllIndex(sampled=True)",
    ),
    Theorem("For-all, Euclidean", "ForAllIndex", ra.ForAllIndex, vector_shell),
]
#: The rows, options of the tree, powers of two of the sizes, and the paper's limit at c = 2.
TREES = {
    "random unit rows": (trees.random_rows, {}, range(10, 21, 2), 1 / 7),
    "four far spheres": (trees.far_spheres, {}, range(12, 19, 2), 1 / 7),
    "the same, no carving": (trees.far_spheres, {"carve": False}, range(10, 17, 2), None),
    "random codes": (trees.random_codes, {"radius": 24}, range(10, 17, 2), 1 / 3),
}


def slope(sizes: Any, values: Any) -> str:
    return f"{np.polyfit(np.log(sizes), np.log(values), 1)[0]:.2f}"


def slopes(sizes: list[int], values: list[float]) -> str:
    """Over the last factor of 64, and in brackets over the last factor of 4."""
    return f"{slope(sizes[-4:], values[-4:])} ({slope(sizes[-2:], values[-2:])})"


def overtakes(work: Callable[[float], float]) -> str:
    """The number of rows from which `work` stays below it, in steps of two."""
    sizes = 2.0 ** np.arange(31, 6, -1)
    slower = next((size for size in sizes if work(size) >= size), sizes[-1] / 2)
    return f"over {slower:.0e}" if slower == sizes[0] else f"{float(f'{2 * slower:.1g}'):,.0f}"


def measure_tables(theorem: Theorem, panel: Axes) -> None:
    fitting = (
        n for n in MOST_ROWS / 2 ** np.arange(0, 12, 0.5) if theorem.planned(n).bytes <= MEMORY
    )
    sizes = (next(fitting) / 4.0 ** np.arange(3, -1, -1)).round().astype(int).tolist()
    work, memory = [], []
    for size in sizes:
        rows = theorem.worst_rows(size)
        index = theorem.build(rows, **theorem.problem, memory=MEMORY, seed=size)
        assert "narrowed" not in str(index.plan)
        work.append(index._ask(np.zeros_like(rows[:QUERIES])).work.mean())
        memory.append(index.plan.bytes)
        del index
    planned = [theorem.planned(size).work for size in sizes]
    ratios, huge = np.divide(work, planned), [2**20, 2**30]
    print_row(
        theorem.name,
        f"`{theorem.label or theorem.line}`",
        f"{sizes[-1]:,}",
        f"{theorem.planned(1000).exponent:.2f}",
        slopes(sizes, work),
        slopes(sizes, planned),
        slope(huge, [theorem.planned(size).work for size in huge]),
        f"{ratios[-1]:.2f}",
        f"{theorem.memory_exponent():.2f}",
        slopes(sizes, memory),
        overtakes(lambda size: ratios[-1] * theorem.planned(size).work),
    )
    (line,) = panel.loglog(sizes, work, "o", label=theorem.name, markersize=5)
    further = [*sizes, 2**22, 2**24, 2**26, 2**28, 2**30]
    panel.loglog(further, [theorem.planned(n).work for n in further], color=line.get_color(), lw=1)


def measure_trees(name: str, panel: Axes) -> None:
    draw, options, powers, limit = TREES[name]
    sizes, work, memory = [2**power for power in powers], [], []
    for size in sizes:
        rng = np.random.default_rng(size)
        tree = trees.Tree(draw(size, rng), **options)
        work.append(tree.work(draw(trees.QUERIES, rng)))
        memory.append(tree.segment.built_bytes)
        del tree
    limits = [f"{limit + whole:.2f}" if limit else "" for whole in (0, 1)]
    print_row(
        f"Data-dependent: {name}",
        "`ClassicLSH`",
        f"{sizes[-1]:,}",
        limits[0],
        slopes(sizes, work),
        *[""] * 3,
        limits[1],
        slopes(sizes, memory),
        f"under {next(n for n, w in zip(sizes, work, strict=True) if w < n):,}"
        if work[-1] < sizes[-1]
        else "",
    )
    panel.loglog(sizes, work, "o-", label=f"{name}: {slope(sizes, work)} over all", markersize=5)


def run() -> Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5.5), layout="constrained")
    work = ("Work: theory", "measured", "planned", "planned, 10⁶ to 10⁹", "Counted / planned")
    print_head("Theorem", "Class", "Rows", *work, "Memory: theory", "measured", "Beats a scan from")
    for theorem in THEOREMS:
        measure_tables(theorem, left)
    for name in TREES:
        measure_trees(name, right)
    titles = "Hash tables: counted (dots) and planned (lines)", "Data-dependent trees: counted"
    for panel, title in zip((left, right), titles, strict=True):
        panel.axline((1e3, 1e3), (1e4, 1e4), color="black", linestyle="--", label="scan")
        panel.set(title=title, xlabel="rows", ylabel="work per query")
        panel.legend(fontsize="small")
    return figure
