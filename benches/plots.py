"""Draws docs/images/recall.png and memory.png from the last benchmark run."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
from harness import RESULTS

IMAGES = Path(__file__).parent.parent / "docs" / "images"


def results(table):
    return json.loads((RESULTS / f"{table}.json").read_text())


def draw_recall():
    rows = results("curves")
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for panel, work in zip(panels, ("fashion", "glosses"), strict=True):
        for index in ("robust_ann", "faiss", "hnswlib", "usearch"):
            points = [row for row in rows if (row["work"], row["index"]) == (work, index)]
            ours = index == "robust_ann"
            points = points[:1] if ours else points
            recalls, speeds = [p["recall"] for p in points], [1e6 / p["query"] for p in points]
            panel.plot(recalls, speeds, "*" if ours else ".-", ms=15 if ours else 6, label=index)
        panel.set(title=f"{work}: the 10 nearest", xlabel="recall", ylim=(0, None))
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("queries per second, one thread")
    panels[1].legend(loc="upper right")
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
