"""The planner's choices, growth, memory and hostile data. Times are microseconds per query."""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from harness import METRICS, ROUNDS, assert_same_hits, micros, planted_codes, report

import robust_ann as ra


def by_method(rows, queries, metric, radius):
    """Each method's time, and the plan that "auto" chose. Tables may not fit the default memory."""
    times, indexes = dict.fromkeys(("auto", "scan", "tables"), float("inf")), {}
    for method in times:
        with suppress(MemoryError):
            indexes[method] = ra.Index(rows, metric, radius, method=method, threads=1)
    expected = indexes["scan"].search(queries[:50])
    for index in indexes.values():
        assert_same_hits(index.search(queries[:50]), expected)
    # The methods take turns, so that all meet the same machine.
    for _ in range(ROUNDS):
        for method, index in indexes.items():
            # A slow plan gets fewer queries.
            slow = (
                method == "tables" and micros(index.search, queries[:8], 1)[0] > 20 * times["scan"]
            )
            asked = queries[:50] if slow else queries
            times[method] = min(times[method], micros(index.search, asked, 2)[0])
    chosen = indexes["auto"].plan.method
    return {"chosen": chosen, **times, "auto_over_best": times["auto"] / min(times.values())}


@pytest.mark.parametrize("radius", [8, 31, 52])
@pytest.mark.parametrize("rows", [10**3, 10**4, 10**5, 10**6, 10**7])
def test_choices_for_codes(rows, radius):
    codes, queries = planted_codes(rows, 200 if rows > 10**6 else 1000, radius)
    report("planner", rows=rows, radius=radius, **by_method(codes, queries, "hamming", radius))


@pytest.mark.parametrize("rows", [10**3, 10**4, 10**5, 10**6])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan", "jaccard"])
def test_where_tables_overtake_the_scan(metric, rows):
    """Near-duplicates among unrelated rows: 64 Gaussian coordinates, or sets of 20 items."""
    rng = np.random.default_rng(0)
    if metric == "jaccard":
        data = rng.integers(10**5, size=(rows, 20))
        queries, radius = np.hstack([data[:300, :19], -data[:300, :1]]), 0.2
    else:
        data = rng.standard_normal((rows, 64), np.float32)
        queries = data[:300] + 0.05 * rng.standard_normal((300, 64), np.float32)
        radius = {"euclidean": 0.6, "cosine": 0.003, "manhattan": 4}[metric]
    report("crossover", metric=metric, rows=rows, **by_method(data, queries, metric, radius))


@pytest.mark.parametrize("rows", [10**5, 10**6, 10**7])
def test_growth(rows):
    """In a process of its own, for the sake of the peak memory."""
    code = f"""
import harness, robust_ann as ra
def status(name): return int(open("/proc/self/status").read().split(name)[1].split()[0]) / 1e3
codes, queries = harness.planted_codes({rows}, 1000, 31)
before = status("VmRSS:")
seconds, index = harness.timed(lambda: ra.Index(codes, "hamming", 31, threads=1))
time, counts = harness.micros(index.count, queries)
assert counts.min() >= 1
print(time, seconds, index.plan.bytes / 1e6, status("VmHWM:") - before)"""
    output = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent)
    columns = dict(zip(["query", "build_s", "built_MB", "peak_MB"], output.split(), strict=True))
    report("growth", rows=rows, **{name: float(value) for name, value in columns.items()})


def test_speed_against_memory(workload):
    rows, queries = workload("pdq")
    answers = []
    for memory in (0, 40, 90, 130, 280, 420, 800):
        index = ra.Index(rows, METRICS["pdq"], 31, memory=f"{memory}MB", threads=1)
        time, hits = micros(index.search, queries[:500], 2)
        answers.append(hits)
        assert_same_hits(hits, answers[0])
        report("memory", cap_MB=memory, built_MB=index.plan.bytes / 1e6, query=time)


@pytest.mark.parametrize("shape", ["shell", "one bucket"])
@pytest.mark.parametrize("share", [0.2, 1])
def test_hostile_data(shape, share):
    """The hostile rows are 32 bits from the query. In one bucket, they are all equal too."""
    rng = np.random.default_rng(0)
    codes, hostile = planted_codes(500_000, 0, 0)[0], int(500_000 * share)
    patterns = hostile if shape == "shell" else 1
    codes[:hostile] = np.packbits(
        rng.random((patterns, 256), np.float32).argsort(axis=1) < 32, axis=1
    )
    centre = rng.integers(256, size=32, dtype=np.uint8)
    codes, queries = codes ^ centre, np.tile(centre, (300, 1))
    auto, scan = (ra.Index(codes, "hamming", 31, method=m, threads=1) for m in ("auto", "scan"))
    (ours, hits), (scanning, expected) = micros(auto.search, queries), micros(scan.search, queries)
    assert_same_hits(hits, expected)
    report(
        "hostile",
        data=f"{shape}, {share:.0%} of the rows",
        plan=auto.plan.method,
        search=ours / scanning,
        sample=micros(auto.sample, queries)[0] / scanning,
    )
