"""The whole job from the shell: a file of documents goes in, and its copy without duplicates comes
out. Memory is read from /proc, so this needs Linux."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
from harness import report
from make_datasets import source_files

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
#: One document in so many.
STEPS = (10, 3, 1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Every tenth, every third and all of the files of `sources`, as JSON Lines."""
    folder = tmp_path_factory.mktemp("documents")
    files = {step: (folder / f"{step}.jsonl").open("w") for step in STEPS}
    for number, content in enumerate(source_files()):
        line = json.dumps({"text": content.decode(errors="replace")}) + "\n"
        for step in STEPS:
            files[step].write(line * (number % step == 0))
    for file in files.values():
        file.close()
    yield folder
    for path in folder.iterdir():
        path.unlink()


def measured(command):
    """CPU seconds, and the peak resident MB without and with the pages of mapped files."""
    child, peaks = subprocess.Popen(command, stdout=subprocess.DEVNULL), {"RssAnon": 0, "VmHWM": 0}
    while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
        status = Path(f"/proc/{child.pid}/status").read_text()
        for name, size in re.findall(r"(RssAnon|VmHWM):\s*(\d+)", status):
            peaks[name] = max(peaks[name], int(size) * 1024 / 1e6)
        time.sleep(0.02)
    child.returncode = os.waitstatus_to_exitcode(ended[1])
    assert child.returncode == 0
    return ended[2].ru_utime + ended[2].ru_stime, *peaks.values()


def lines_of(path):
    with path.open("rb") as file:
        return sum(1 for _ in file)


@pytest.mark.parametrize("step", STEPS)
def test_the_whole_job(folder, step):
    source, copy = folder / f"{step}.jsonl", folder / f"{step}-unique.jsonl"
    flags = ["-m", "jaccard", "-r", "0.2", "--shingle-words", "5", "--threads", "1"]
    seconds, own, mapped = measured(
        [sys.executable, "-m", "robust_ann", "dedupe", source, *flags, "-o", copy]
    )
    documents, kept = lines_of(source), lines_of(copy)
    assert 0 < kept < documents
    report(
        "dedupe",
        documents=documents,
        file_MB=source.stat().st_size / 1e6,
        left_out=documents - kept,
        CPU_seconds=seconds,
        peak_MB=own,
        with_mapped_files_MB=mapped,
    )
