"""The share of queries that a ledger answers exactly, for docs/performance.md.

The fast path is a model that misses each neighbour independently, so the shares depend on no
data set or CPU. Run `python benches/recall_audits.py`.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "recall"))
from stand_ins import PowerLaw, StandIn, seeded

#: Queries to leave out, queries to count, and the size of a call.
WORKS = [(0, 10**4, 10**4), (0, 10**5, 10**5), (0, 10**4, 1000), (0, 10**5, 1000)]
WORKS += [(3 * 10**5, 10**5, 1000), (3 * 10**6, 10**5, 1000)]


def exact_share(k, skipped, counted, call, seed):
    ledger, searches = seeded(0.99, seed=seed), StandIn(PowerLaw(k=k, seed=seed), k, 10.0)
    for _ in range(skipped // call):
        searches.ask(ledger, call)
    before = ledger.audited
    for _ in range(counted // call):
        searches.ask(ledger, call)
    return (ledger.audited - before) / counted


if __name__ == "__main__":
    for work in WORKS:
        shares = (np.mean([exact_share(k, *work, seed) for seed in range(8)]) for k in (10, 1))
        print("after {:,}: {:,} in calls of {:,}".format(*work), *(f"{x:.1%}" for x in shares))
