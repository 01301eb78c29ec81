"""Prints the tables and draws the plots of docs/algorithms.md and docs/audit.md.

    python benches/experiments.py [attacks] [scaling] [trees] [beta] [costs]

It needs the `bench` extra and about 4 GB of memory. All but the times is seeded.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from paper import attacks, beta, costs, scaling, trees

EXPERIMENTS = {"attacks": attacks, "scaling": scaling, "trees": trees, "beta": beta, "costs": costs}
IMAGES = Path(__file__).parent.parent / "docs" / "images"


def main(names: list[str]) -> None:
    if unknown := set(names) - set(EXPERIMENTS):
        sys.exit(f"no experiment {unknown.pop()!r}; choose from {', '.join(EXPERIMENTS)}")
    plt.switch_backend("agg")
    for name in names or EXPERIMENTS:
        print(f"\n## {name}\n")
        if figure := EXPERIMENTS[name].run():
            figure.savefig(IMAGES / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main(sys.argv[1:])
