"""Draw a report."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._extras import require
from ._report import ProbeReport
from ._sampler import SamplerReport


def plot(report: ProbeReport | SamplerReport, ax: Any = None) -> Any:
    """Draw a report on a matplotlib `Axes` (a new one by default), and return the axes.

    A `ProbeReport` shows each query's distance and answer; a `SamplerReport` each id's count.
    """
    if not isinstance(report, ProbeReport | SamplerReport):
        raise TypeError(f"expected a ProbeReport or a SamplerReport, not {type(report).__name__}")
    if ax is None:
        pyplot = require("matplotlib.pyplot", "Drawing an audit")
        ax = pyplot.subplots(figsize=(8, 4.5), layout="constrained")[1]
    if isinstance(report, ProbeReport):
        _draw_probe(report, ax)
    else:
        _draw_counts(report, ax)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=4, frameon=False)
    return ax


def _draw_probe(report: ProbeReport, ax: Any) -> None:
    walk, control = report.walk, report.control
    number = np.arange(1, walk.queries + 1)
    for chosen, colour, label in (
        (walk.matched, "tab:blue", "matched"),
        (~walk.matched, "tab:orange", "not matched"),
    ):
        ax.scatter(number[chosen], walk.distances[chosen], s=6, color=colour, label=label)
    ax.axhline(report.radius, color="black", linestyle="--", linewidth=1, label="radius")
    if walk.misses:
        ax.scatter(walk.queries, walk.distance, s=180, marker="*", color="tab:red", label="miss")
    title = f"Walk: {'a' if walk.misses else 'no'} miss in {walk.queries:,} queries"
    if control.queries:
        title += f". Random control: {control.misses:,} in {control.queries:,}"
    ax.set(title=title, xlabel="query", ylabel=f"{report.metric} distance from the row")
    # The first few queries go far out, and would squash the rest.
    top = 1.5 * max(report.radius, float(np.quantile(walk.distances, 0.9)))
    ax.set_ylim(0, top or None)


def _draw_counts(report: SamplerReport, ax: Any) -> None:
    edges = np.arange(len(report.counts) + 1) - 0.5
    ax.stairs(report.counts, edges, fill=True, color="tab:blue", label="drawn")
    ax.axhline(report.counts.mean(), color="black", linestyle="--", linewidth=1, label="uniform")
    title = f"{'Passed' if report.passed else 'Failed'}: {report.draws:,} draws"
    ax.set(title=title, xlabel="place in the ball", ylabel="times drawn")
