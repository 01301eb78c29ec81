"""SymphonyQG, the fastest graph index that we have found, tuned with the true answers."""

import json
import time
from functools import cache

import numpy as np
from harness import recall
from make_datasets import workload_path
from rabitqlib import SymqgIndex

EFFORTS = np.unique(np.geomspace(10, 4000, 256).astype(int)).tolist()


def cheapest(settings, enough):
    """The first of `settings` that is `enough`, by bisection; the last is taken to be."""
    low, high = -1, len(settings) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(settings[middle]) else (middle, high)
    return settings[high]


class Symphony:
    """It takes minutes to build, so it is kept beside the workload."""

    def __init__(self, name, rows, seed):
        path = workload_path(name, seed).with_suffix(".symphonyqg")
        note = path.with_suffix(".json")
        if not note.exists():
            graph, start = (
                SymqgIndex(rows.shape[1], ef_construction=200, seed=0),
                time.process_time(),
            )
            graph.add(rows, num_threads=1)
            seconds = time.process_time() - start
            graph.save(str(path))
            note.write_text(json.dumps(seconds))
        self.graph, self.bytes = SymqgIndex.load(str(path)), path.stat().st_size
        self.build_seconds = json.loads(note.read_text())

    def search(self, queries, ef, k=10):
        return self.graph.search(queries, k=k, ef_search=ef, num_threads=1)[0]

    def lowest_ef(self, queries, truth, least):
        k = truth.shape[1]
        reached = cache(lambda ef: recall(self.search(queries, ef, k), truth))
        return cheapest([ef for ef in EFFORTS if ef >= k], lambda ef: reached(ef) >= least)
