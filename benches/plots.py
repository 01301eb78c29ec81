"""Draws docs/images/attack.png and memory.png from the last benchmark run."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from harness import RESULTS

IMAGES = Path(__file__).parent.parent / "docs" / "images"


def results(table):
    return json.loads((RESULTS / f"{table}.json").read_text())


def draw_attack():
    """The stages are those of `test_recall.test_drift_and_attack`."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for row in results("attack"):
        recalls = np.array(results(f"attack-{row['index']}"))
        ends = np.arange(500, len(recalls) + 1, 500)
        panels[0].plot(ends, recalls.reshape(-1, 500).mean(axis=1), label=row["index"])
        panels[1].plot(ends, recalls.cumsum()[ends - 1] / ends)
    for panel, title in zip(panels, ["Each 500 queries", "All queries so far"], strict=True):
        panel.axhline(0.99, color="grey", linestyle=":")
        for start, end, stage in [(10_000, 15_000, "drift"), (15_000, 25_000, "attack")]:
            panel.axvspan(start, end, color="grey", alpha=0.08 if stage == "drift" else 0.2)
            panel.text(start + 300, 0.03, stage, transform=panel.get_xaxis_transform())
        panel.set(title=title, xlabel="queries", ylabel="true recall of the 10 nearest")
    panels[0].legend(loc="center left")
    figure.savefig(IMAGES / "attack.png", dpi=90)


def draw_memory():
    rows = results("memory")
    figure, panel = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
    panel.semilogy([row["cap_MB"] for row in rows], [row["query"] for row in rows], ".-")
    panel.set(title="pdq, r = 31", xlabel="memory= (MB)", ylabel="microseconds per query")
    panel.grid(alpha=0.3, which="both")
    figure.savefig(IMAGES / "memory.png", dpi=90)


if __name__ == "__main__":
    draw_attack()
    draw_memory()
