"""Draws docs/images/recall.png and memory.png from the last benchmark run."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
from harness import RESULTS

IMAGES = Path(__file__).parent.parent / "docs" / "images"


def results(table):
    return json.loads((RESULTS / f"{table}.json").read_text())


def draw_recall():
    """The axis spreads out the nines, and ends with the exact answers."""
    rows = results("factors") + results("curves")
    figure, panels = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
    for panel, work in zip(panels.flat, ("sift", "tokens", "fashion", "glosses"), strict=True):
        for index in dict.fromkeys(row["index"] for row in rows):
            points = [row for row in rows if (row["work"], row["index"]) == (work, index)]
            misses = [max(1 - point["recall"], 1e-4) for point in points]
            speeds = [1e6 / point["query"] for point in points]
            if points:
                panel.loglog(misses, speeds, "o-" if index == "robust_ann" else ".-", label=index)
            for point, *place in zip(points, misses, speeds, strict=True):
                if "c" in point:
                    panel.annotate(f" c={point['c']:g}", place, fontsize=7, va="bottom")
        panel.set(title=f"{work}: the 10 nearest", xlim=(0.15, 5e-5))
        panel.set_xticks([0.1, 0.01, 0.001, 1e-4], ["0.9", "0.99", "0.999", "1"])
        panel.grid(alpha=0.3, which="both")
    figure.supxlabel("recall")
    figure.supylabel("queries per second, one thread")
    panels[1, 1].legend(loc="lower left")
    figure.savefig(IMAGES / "recall.png", dpi=90)


def draw_memory():
    rows = results("memory")
    figure, panel = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
    panel.semilogy([row["cap_MB"] for row in rows], [row["query"] for row in rows], ".-")
    panel.set(title="pdq, r = 31", xlabel="memory= (MB)", ylabel="microseconds per query")
    panel.grid(alpha=0.3, which="both")
    figure.savefig(IMAGES / "memory.png", dpi=90)


if __name__ == "__main__":
    draw_recall()
    draw_memory()
