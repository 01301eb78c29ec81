"""Threads, forks, signals, kills and limits. Most run in a process of their own."""

import signal
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracle import every_method

import robust_ann as ra

PRELUDE = """
import os, resource, signal, sys, threading, time
import numpy as np, pytest, robust_ann as ra
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts out ignoring it.
rng = np.random.default_rng(0)
def status(name):
    return int(open("/proc/self/status").read().split(name + ":")[1].split()[0]) * 1024
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, rlimits and /proc")


def command(code, *arguments):
    return [sys.executable, "-c", PRELUDE + textwrap.dedent(code), *map(str, arguments)]


def run(code, *arguments):
    result = subprocess.run(command(code, *arguments), capture_output=True, text=True, timeout=240)
    assert result.returncode == 0, result.stderr
    return result


@every_method
def test_threads_query_and_save_while_one_writes(method, tmp_path):
    codes = np.random.default_rng(0).integers(256, size=(20_000, 16), dtype=np.uint8)
    index, done = ra.Index(codes[:3000], "hamming", 5, method=method), threading.Event()

    def write():
        try:
            for batch in np.array_split(codes[3000:], 40):
                index.remove(index.add(batch)[::2])
        finally:
            done.set()

    def ask():
        assert index.search(codes[7]).ids.tolist() == index.sample(codes[7])[0].tolist() == [7]

    def save():
        index.save(tmp_path / "index")
        assert ra.load(tmp_path / "index").nearest(codes[7])[0] == 7

    def repeat(step):
        step()
        while not done.wait(0.001):
            step()

    with ThreadPoolExecutor(4) as pool:
        for job in [*(pool.submit(repeat, step) for step in (ask, ask, save)), pool.submit(write)]:
            job.result()


def test_writers_on_many_threads_lose_nothing():
    index = ra.Index(None, "hamming", 0)
    with ThreadPoolExecutor(4) as pool:
        ids = list(pool.map(lambda code: index.add(code)[0], range(3000)))
    assert index.get(ids).tolist() == list(range(3000))


@every_method
def test_forked_children_work_and_draw_their_own_randomness(method):
    code = """
        codes = rng.integers(4, size=(5000, 1), dtype=np.uint8)
        index = ra.Index(codes, "hamming", 0, method=sys.argv[1], seed=1, threads=2)
        counts = index.count(codes)
        index._writing.acquire()  # as if another thread were adding
        for _ in range(2):
            if os.fork() == 0:
                assert (index.count(codes) == counts).all() and len(index.search(codes[:9])) == 9
                print(index.sample(codes)[0][:20].tolist(), flush=True)
                index.add(codes)
                os._exit(0)
            assert os.wait()[1] == 0
        print(index.sample(codes)[0][:20].tolist())
    """
    assert len(set(run(code, method).stdout.splitlines())) == 3


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_long_calls_and_leaves_the_index_whole(threads):
    """Each call is interrupted while it is in the core; the first would run for hours."""
    code = """
        import robust_ann._base as base, contextlib
        threads, interrupted = int(sys.argv[1]), []
        @contextlib.contextmanager
        def interrupting(threads, title):
            def report(share):
                if title != "planning":
                    interrupted.append(share)
                    signal.raise_signal(signal.SIGINT)
            yield ra._core.CallContext(threads, report)
        base.with_progress_bar = interrupting
        rows = rng.normal(size=(30_000, 64))
        index = ra.Index(rows, "minkowski", 1, p=1.3, threads=threads, memory=0)
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            index.count(np.tile(rows, (10, 1)))
        options = dict(metric="jaccard", radius=0.7, method="tables", threads=threads)
        sets = rng.integers(10**9, size=(8000, 500))
        small = ra.Index(sets[:1], **options)
        small._settings = base.Settings(**{**vars(small._settings), "progress": True})
        for call in (lambda: small.add(sets), lambda: ra.Index(sets, **options, progress=True)):
            with pytest.raises(KeyboardInterrupt):
                call()
        assert len(interrupted) == 2 and len(small) == 1 and small.count(sets[:1]) == 1
        assert index.search(rows[5]).ids.tolist() == [5]
    """
    run(code, threads)


@every_method
def test_a_huge_result_raises_memory_error(method):
    code = """
        codes = np.zeros((20_000, 8), np.uint8)
        index = ra.Index(codes, "hamming", 1, method=sys.argv[1], threads=2)
        cap = status("VmSize") + (600 << 20)
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        for call in (index.pairs, lambda: index.search(codes)):
            with pytest.raises(MemoryError, match="count or sample"):
                call()
        assert (index.count(codes) == 20_000).all() and (index.sample(codes)[0] >= 0).all()
    """
    run(code, method)


def test_a_full_disk_leaves_the_old_file(tmp_path):
    code = """
        index = ra.Index(["ab"], "hamming", 1)
        index.save(sys.argv[1])
        index.add(["cd"] * 100_000)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
        with pytest.raises(OSError):
            index.save(sys.argv[1])
    """
    run(code, tmp_path / "index")
    assert len(ra.load(tmp_path / "index")) == 1 and len(list(tmp_path.iterdir())) == 1


def test_a_kill_during_save_leaves_one_whole_file(tmp_path):
    code = """
        both = [ra.Index(rng.integers(2**63, size=n), "hamming") for n in (300_000, 400_000)]
        while True:
            for index in both:
                index.save(sys.argv[1])
                print(flush=True)
    """
    for delay in (0, 0.002, 0.005, 0.02):
        with subprocess.Popen(command(code, tmp_path / "index"), stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            time.sleep(delay)
            child.send_signal(signal.SIGKILL)
        assert len(ra.load(tmp_path / "index")) in (300_000, 400_000)


def test_loading_and_removing_give_memory_back(tmp_path):
    code = """
        index = ra.Index(rng.integers(256, size=(200_000, 64), dtype=np.uint8), "hamming")
        index.save(sys.argv[1])
        before = status("VmRSS")
        for turn in range(100):
            ra.load(sys.argv[1], mmap=turn % 2)
        assert status("VmRSS") < before + (20 << 20)
        index.remove(np.arange(190_000))
        assert status("VmRSS") < before - (10 << 20)
    """
    run(code, tmp_path / "index")


def test_progress_shows_a_bar_on_long_calls_only(capsys):
    rows = np.random.default_rng(0).normal(size=(1500, 64))
    ra.Index(rows, "minkowski", 1, p=1.3, memory=0).count(rows[:200])
    assert capsys.readouterr().err == ""
    ra.Index(rows, "minkowski", 1, p=1.3, memory=0, progress=True).count(rows[:400])
    assert "counting: 100%" in capsys.readouterr().err
