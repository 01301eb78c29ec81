"""Adds, loads and interrupts, with default settings."""

import os
import signal
import threading
import time

import numpy as np
import pytest
from harness import METRICS, assert_same_hits, race, report, timed

import robust_ann as ra


def test_adding_one_at_a_time(workload):
    rows, queries = workload("pdq")
    index = ra.Index(None, "hamming", 31)
    seconds = timed(lambda: sum(len(index.add(row)) for row in rows))[0]
    assert_same_hits(index.search(queries), ra.Index(rows, "hamming", 31).search(queries))
    report("updates", work="1,000,000 single adds", result=f"{len(rows) / seconds:,.0f} a second")


def test_queries_after_adding_in_batches(benchmark, workload):
    rows, queries = workload("pdq")
    grown = ra.Index(None, "hamming", 31, threads=1)
    seconds = timed(lambda: [grown.add(batch) for batch in np.split(rows, 1000)])[0]
    fresh = ra.Index(rows, "hamming", 31, threads=1)
    (ours, hits), (best, expected) = race(benchmark, grown.search, queries, fresh.search, queries)
    assert_same_hits(hits, expected)
    result = f"{seconds:.0f} s on one thread; queries then take {ours / best:.2f}x a fresh build's"
    report("updates", work="1,000 adds of 1,000", result=result)


def test_loading(benchmark, workload, tmp_path):
    rows, queries = workload("pdq")
    index, path = ra.Index(rows, "hamming", 31), tmp_path / "index"
    index.save(path)
    (mapping, loaded), (building, _) = race(
        benchmark,
        lambda _: ra.load(path, mmap=True),
        [None],
        lambda _: ra.Index(rows, "hamming", 31),
        [None],
    )
    assert_same_hits(loaded.search(queries), index.search(queries))
    result = f"{mapping / 1e3:.0f} ms, {building / mapping:.0f}x faster than building"
    report("updates", work="load(mmap=True)", result=result)


def test_ctrl_c(workload):
    delays = []
    for name, radius in (("pdq", 52), ("fashion", 2500), ("shingles", 0.8)):
        rows = workload(name)[0]
        for after in (0.05, 0.3, 0.7, 1.2, 2.5):
            start = time.perf_counter()
            threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)).start()
            with pytest.raises(KeyboardInterrupt):
                ra.Index(rows, METRICS[name], radius).count(rows)
            delays.append(time.perf_counter() - start - after)
    result = f"stopped within {max(delays):.2f} s in {len(delays)} tries"
    report("updates", work="Ctrl-C in a build or a batch", result=result)
