"""Counted work and memory against the number of rows, with fitted and predicted exponents."""

import math
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import robust_ann as ra

from .common import around, flipped, print_head, print_row

BITS, RADIUS, C, QUERIES = 1024, 80, 4, 20
SIZES = [500, 1000, 2000, 4000, 8000]
PROBLEM = {"metric": "hamming", "radius": RADIUS, "c": C, "max_queries": 100, "delta": 0.01}
PLAIN = "plain fair sampler"
ALGORITHMS = {
    "ClassicLSH": ra.ClassicLSH,
    PLAIN: partial(ra.RelaxedFairIndex, annuli=1),
    "RobustDecider": ra.RobustDecider,
    "BucketedIndex": ra.BucketedIndex,
    "RelaxedFairIndex": ra.RelaxedFairIndex,
    "AnnuliIndex": partial(ra.AnnuliIndex, testers=4, racers=1),
    "ForAllIndex": ra.ForAllIndex,
    "ForAllIndex, sampled": partial(ra.ForAllIndex, sampled=True),
}


def workloads(n: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Rows and queries. Half of the random queries have a row at the radius."""
    rng = np.random.default_rng(n)
    rows, strangers = rng.random((n, BITS)) < 0.5, rng.random((QUERIES // 2, BITS)) < 0.5
    planted = flipped(rows[rng.integers(n, size=QUERIES // 2)], RADIUS, rng)
    centre, again = rows[0], np.tile(rows[0], (QUERIES, 1))
    near = np.vstack([around(centre, RADIUS + 1, n - 1, rng), around(centre, RADIUS, 1, rng)])
    return {
        "random": (rows, np.vstack([planted, strangers])),
        "near shell": (near, again),
        "far shell": (around(centre, C * RADIUS + 1, n, rng), again),
    }


def predicted(name: str) -> tuple[float, float]:
    """The exponents of work and of memory on the worst data."""
    table = {row.name: row.exponent for row in ra.compare(SIZES[-1], BITS, **PROBLEM).rows}
    rho = table["ClassicLSH"]
    if name == PLAIN:
        return 1.0, 1 + rho
    if name in ("RelaxedFairIndex", "AnnuliIndex"):
        inner = math.log1p(-RADIUS / BITS) / math.log1p(-math.sqrt(C) * RADIUS / BITS)
        return table[name], 1 + inner
    return table[name], 1 + rho * (table[name] if name == "BucketedIndex" else 1)


def slope(values: list[float]) -> str:
    return f"{np.polyfit(np.log(SIZES), np.log(values), 1)[0]:.2f}"


def print_planned_exponents() -> None:
    """The slope of the planner's own bound on work, at sizes that no machine here could build."""
    small, large = (ra.compare(n, BITS, **PROBLEM, memory=1e30).rows for n in (10**6, 10**9))
    slopes = (
        f"{a.name} {math.log(b.work / a.work, 1000):.2f}" for a, b in zip(small, large, strict=True)
    )
    print("\nPlanned from 10^6 to 10^9 rows:", ", ".join(slopes))


def run() -> Figure:
    data = [workloads(n) for n in SIZES]
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    panels = dict(zip([*data[0], "memory"], axes.flat, strict=True))
    print_head("", *(f"Work, {x}" for x in data[0]), "Predicted, worst", "Memory", "Predicted")
    for name, kind in ALGORITHMS.items():
        curves: dict[str, list[float]] = {panel: [] for panel in panels}
        for sets in data:
            for workload, (rows, queries) in sets.items():
                index = kind(rows, **PROBLEM, seed=len(rows))
                assert "narrowed" not in str(index.plan)
                curves[workload].append(index._ask(queries).work.mean())
            curves["memory"].append(index.plan.bytes / 1e6)
        for panel, values in curves.items():
            panels[panel].loglog(SIZES, values, "o-", label=name, markersize=4)
        *work, memory = map(slope, curves.values())
        worst, space = (f"{exponent:.2f}" for exponent in predicted(name))
        print_row(name, *work, worst, memory, space)
    print_planned_exponents()
    for name, panel in panels.items():
        if name != "memory":
            panel.loglog(SIZES, SIZES, "k--", label="scan")
        unit = "MB" if name == "memory" else "tables and entries per query"
        panel.set(title=name, xlabel="rows", ylabel=unit)
        panel.set_xticks(SIZES, [f"{n:,}" for n in SIZES])
        panel.set_xticks([], minor=True)
    figure.legend(
        *panels["random"].get_legend_handles_labels(), loc="outside lower center", ncols=5
    )
    return figure
