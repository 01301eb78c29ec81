"""What only real processes show: locks, pipes, signals and terminals."""

import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from contextlib import ExitStack
from pathlib import Path

import pytest

import robust_ann as ra
from robust_ann.cli import main
from robust_ann.cli._files import changing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs flock and signals")
CODE = "00ff00ff00ff00ff"


@pytest.fixture(autouse=True)
def index_file(in_empty_folder):
    ra.Index([CODE], "hamming", 1).save("a.rann")


@pytest.fixture
def start():
    with ExitStack() as stack:

        def start(*arguments, **streams):
            pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | streams
            # A test run started in the background would pass on its deafness to Ctrl-C.
            before = signal.signal(signal.SIGINT, signal.default_int_handler)
            process = subprocess.Popen([sys.executable, *arguments], text=True, **pipes)
            signal.signal(signal.SIGINT, before)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def test_writers_at_once_lose_nothing():
    os.symlink("a.rann", "link.rann")

    def write(path):
        for _ in range(15):
            with changing(path, 1) as index:
                index.add([CODE])

    # Each opens the file anew, so threads contend for the lock as processes do.
    writers = [threading.Thread(target=write, args=[p]) for p in ["a.rann", "link.rann"] * 2]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert ra.load("a.rann").ids().tolist() == list(range(61))
    assert sorted(os.listdir()) == ["a.rann", "link.rann"]


def test_commands_wait_for_the_lock_and_outlive_a_killed_holder(start):
    import pty

    script = "with changing('a.rann', 1) as i: i.remove([0]); print(flush=True); input()"
    holder = start("-c", f"from robust_ann.cli._files import changing\n{script}")
    holder.stdout.readline()
    Path("new.txt").write_text(CODE)
    writers = []
    with ExitStack() as stack:
        for command in ("add a.rann new.txt", "add a.rann new.txt", "remove a.rann 0"):
            screen, terminal = pty.openpty()
            writer = start("-m", "robust_ann", *command.split(), stderr=terminal)
            os.close(terminal)
            writers.append((writer, stack.enter_context(open(screen))))
        for _, screen in writers:
            assert "waiting for another command" in screen.readline()
        holder.kill()
        assert [writer.wait(60) for writer, _ in writers] == [0, 0, 0]
    assert ra.load("a.rann").ids().tolist() == [1, 2]


@pytest.mark.parametrize("ending, status", [("pipe", 141), ("SIGINT", 130), ("SIGTERM", 143)])
def test_answers_come_before_the_input_ends_and_endings_are_quiet(start, ending, status):
    process = start("-m", "robust_ann", "search", "a.rann", "--format", "csv")
    process.stdin.write(f"{CODE}\n" * 1500)
    process.stdin.flush()
    lines = [process.stdout.readline() for _ in range(1001)]
    assert lines[-1] == "999,0,,0\n"
    if ending == "pipe":
        process.stdout.close()
    else:
        process.send_signal(getattr(signal, ending))
    process.stdin.close()
    assert (process.wait(60), process.stderr.read()) == (status, "")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full device")
def test_a_full_disk_is_one_line(start):
    with open("/dev/full", "w") as full:
        process = start("-m", "robust_ann", "search", "a.rann", stdout=full)
    assert process.communicate(CODE, 60)[1] == "robust-ann: No space left on device\n"
    assert process.returncode == 1


def test_memory_does_not_grow_with_the_queries(monkeypatch):
    def peak(queries):
        Path("q.txt").write_text(f"{CODE}\n" * queries)
        with open(os.devnull, "w") as sink, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", sink)
            tracemalloc.start()
            try:
                main(["search", "a.rann", "q.txt"], standalone_mode=False)
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    assert peak(30_000) < 1.5 * peak(3000)


def test_heavy_modules_wait_until_they_are_needed(start):
    process = start("-c", "import sys, robust_ann.cli; print(*sys.modules)")
    loaded = set(process.communicate(timeout=60)[0].split())
    assert "click" in loaded
    assert not loaded & {"matplotlib", "pyarrow", "h5py", "tqdm", "scipy.stats", "scipy.sparse"}
