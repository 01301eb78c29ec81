"""The paper's figure of the annuli's exponent against c, and the same for the families in use."""

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import robust_ann as ra

from .common import print_head, print_row

#: The paper's rho, and a dimension at which r = 1 leaves room for any c here.
SPACES: dict[str, tuple[Callable[[float], float], str, int]] = {
    "hamming": (lambda c: 1 / (2 * c - 1), "1/(2c - 1)", 8192),
    "euclidean": (lambda c: 1 / (2 * c**2 - 1), "1/(2c² - 1)", 16),
}


def papers(metric: str, c: float) -> float:
    return min(max(SPACES[metric][0](c ** (1 / k)), 1 / k) for k in range(1, 17))


def built(metric: str, c: float) -> float:
    rows = ra.compare(1000, SPACES[metric][2], metric, 10, c).rows
    return next(row.exponent for row in rows if row.name == "AnnuliIndex")


def run() -> Figure:
    print_head("c", *(f"{metric}, {whose}" for metric in SPACES for whose in ("paper", "here")))
    for c in (2, 4, 10, 100):
        print_row(c, *(f"{beta(metric, c):.3f}" for metric in SPACES for beta in (papers, built)))
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained", sharey=True)
    for (metric, (_, formula, _)), panel in zip(SPACES.items(), axes, strict=True):
        fine, coarse = np.geomspace(2, 100, 300), np.geomspace(2, 100, 30)
        panel.plot(fine, [papers(metric, c) for c in fine], label=f"the paper: rho = {formula}")
        panel.plot(coarse, [built(metric, c) for c in coarse], ".-", label="the family in use")
        panel.set(title=metric, xlabel="c", ylabel="beta", xscale="log", ylim=(0, 0.8))
        panel.set_xticks([2, 4, 10, 30, 100], ["2", "4", "10", "30", "100"])
        panel.set_xticks([], minor=True)
        panel.legend()
    return figure
