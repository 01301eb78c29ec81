"""What is done differently on Windows, tried on Linux with Windows' rule for mapped files."""

import errno
import os
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pytest

import robust_ann as ra
from robust_ann.cli import _files

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds mapped files in /proc")


@pytest.fixture(autouse=True)
def as_on_windows(in_empty_folder, monkeypatch, run):
    replace = os.replace

    def replace_unless_mapped(source, target):
        if os.path.realpath(target) in Path("/proc/self/maps").read_text():
            error = PermissionError(errno.EACCES, "Access is denied")
            error.winerror = 5
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_unless_mapped)
    monkeypatch.setattr(_files, "_ON_WINDOWS", True)
    run("build - -m hamming -r 1 -o a.rann", "00ff00ff\n")


def test_commands_replace_an_index_that_another_is_reading(run):
    reading = _files.open_index("a.rann")
    assert not run("add a.rann -", "00ff00fe\n").stderr
    run("remove a.rann 0")
    assert (reading.ids().tolist(), ra.load("a.rann").ids().tolist()) == ([0], [1])


def test_writers_take_turns():
    def add():
        with _files.changing("a.rann", None) as index:
            index.add("ff00ff00")

    with ThreadPoolExecutor() as pool:
        with _files.changing("a.rann", None) as index:
            second = pool.submit(add)
            assert not wait([second], timeout=0.3).done
            index.add("00ff00fe")
        second.result()
    assert len(ra.load("a.rann")) == 3


def test_saving_over_a_mapped_file_says_what_to_do():
    mapped, index = ra.load("a.rann", mmap=True), ra.load("a.rann")
    index.add("00ff00fe")
    with pytest.raises(PermissionError, match=r"without mmap.*a\.rann"):
        index.save("a.rann")
    assert len(ra.load("a.rann")) == len(mapped) == 1 and os.listdir() == ["a.rann"]
