"""Calls that mislead, and calls that run out of memory."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import robust_ann as ra
from robust_ann import _core
from robust_ann._inputs.arguments import Settings

HASHES = ["00ff00ff00ff00ff", "0123456789abcdef"]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's limits")


@pytest.mark.parametrize("keys", [{"labels": ["a", "b"]}, {"ids": [4, 5]}])
@pytest.mark.parametrize(
    ("rows", "metric"),
    [
        (set(HASHES), "hamming"),
        (frozenset({2**40, 2**50}), "hamming"),
        ({frozenset({1, 2}), frozenset({3})}, "jaccard"),
    ],
)
def test_rows_without_an_order_take_no_ids_or_labels(rows, metric, keys):
    index = ra.Index(rows, metric)
    for call in (index.add, index.upsert, lambda rows, **keys: ra.Index(rows, metric, **keys)):
        with pytest.raises(TypeError, match="set, which has no order"):
            call(rows, **keys)
    assert len(index) == 2


def test_ids_and_labels_need_an_order_too_but_one_set_is_a_row():
    for keys in ({"labels": {"a", "b"}}, {"ids": {4, 5}}):
        with pytest.raises(TypeError, match="set"):
            ra.Index(HASHES, "hamming", **keys)
    assert ra.Index({1, 2, 3}, "jaccard", labels=["a"]).labels([0]) == ["a"]


def test_the_truth_of_hits_is_doubted():
    hits = ra.Index(HASHES[:1], "hamming", 0).search(HASHES[1:])
    with pytest.warns(UserWarning, match=r"len\(hits\.ids\)"):
        assert hits
    assert (len(hits), len(hits.ids)) == (1, 0)


def test_removing_an_unknown_label_names_the_cause():
    index = ra.Index(HASHES, "hamming", labels=["a", "b"])
    with pytest.raises(ValueError, match="what find gives for an unknown label"):
        index.remove(index.find(["a", "unknown"]))
    assert len(index) == 2


@pytest.mark.parametrize("large", [list(range(10**4)), "x" * 10**5, 10**5000], ids=type)
def test_a_large_bad_argument_gives_a_short_message(large):
    index = ra.Index(HASHES, "hamming", 1)
    names = ("metric", "radius", "method", "memory", "delta", "threads", "seed", "ids", "labels")
    calls = [
        *(lambda x=x: ra.Index(HASHES, **{"metric": "hamming", x: [large]}) for x in names),
        lambda: index.nearest(HASHES, large),
        lambda: index.nearest(HASHES, recall=large),
        lambda: index.search(HASHES, allow=[[0], 1.5 if isinstance(large, list) else large]),
        lambda: index.search(HASHES, exclude=[[0], [[large]]]),
        lambda: index.remove([[large]]),
    ]
    for call in calls:
        with pytest.raises((TypeError, ValueError)) as error:
            call()
        assert len(str(error.value)) < 300 and "integer string" not in str(error.value)


def test_lists_that_do_not_fit_are_sized_and_warned_of_once(monkeypatch):
    sets = [set(row) for row in np.random.default_rng(0).integers(5000, size=(600, 20)).tolist()]
    index = ra.Index(sets, "jaccard", 0.1, memory=1000)
    with pytest.warns(UserWarning, match="nearest scans every row.*memory"):
        assert index.nearest(sets[7:8])[0] == 7
    with warnings.catch_warnings(), monkeypatch.context() as patch:
        warnings.simplefilter("error")
        index.add(sets[:1])
        assert index.nearest(sets[8:9])[0] == 8
        patch.delattr(_core, "list_bytes")
        assert index.nearest(sets[9:10])[0] == 9


def test_the_default_memory_grows_with_the_rows_and_the_machine(monkeypatch):
    def left(rows, free, memory=None):
        monkeypatch.setattr(_core, "available_memory", lambda: free * 10**9)
        settings = Settings.checked(None, 1, 0.5, memory, None, False)
        return settings.memory_left(0, [segment] * (rows // len(segment))) / 10**9

    (segment,) = ra.Index(np.zeros((10**4, 32), np.uint8), "hamming")._now.segments
    assert [left(rows, 100) for rows in (10**4, 10**6, 10**7)] == [2, 2, 20]
    assert [left(10**7, free) for free in (2, 16)] == [1, 8]
    assert left(10**7, 100, "1GB") == 1


def run(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout.split()


@on_linux
def test_labels_under_a_tight_limit_raise_and_never_abort():
    outcomes = run("""
import re, resource, numpy as np, robust_ann as ra
rows, labels = np.arange(100_000, dtype=np.uint64), [f"label {n:030}" for n in range(100_000)]
options = {"labels": labels, "method": "scan", "threads": 1}
index, ids = ra.Index(rows, "hamming", **options), np.arange(100_000)
for call in (lambda: ra.Index(rows, "hamming", **options), lambda: index.labels(ids),
             lambda: index.find(labels)):
    for megabytes in (1, 2, 4, 8, 16, 256):
        used = int(re.search(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10
        resource.setrlimit(resource.RLIMIT_DATA, (used + (megabytes << 20), -1))
        try:
            outcome = len(call())
        except MemoryError:
            outcome = "refused"
        resource.setrlimit(resource.RLIMIT_DATA, (-1, -1))
        print(outcome)
""")
    assert set(outcomes) == {"refused", "100000"}


@on_linux
@pytest.mark.parametrize(
    "call", ["nearest(rows, 10**9)", "knn_graph(10**9)", "sample(rows, 10**9)"]
)
def test_a_huge_answer_is_refused_before_it_is_filled(call):
    (kilobytes,) = run(f"""
import robust_ann as ra
rows = [[float(n)] for n in range(500)]
try:
    ra.Index(rows, "euclidean", 1).{call}
except MemoryError:
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
""")
    assert int(kilobytes) < 500_000


@on_linux
def test_threads_follow_the_cpus_that_the_process_has():
    cpu = min(os.sched_getaffinity(0))
    code = f"import os, robust_ann as ra; os.sched_setaffinity(0, [{cpu}])"
    assert run(f"{code}; print(ra.Index(None, 'hamming')._threads)") == ["1"]
