"""The whole job from the shell: a file of documents goes in, and its copy without duplicates comes
out. Memory is read from /proc, so this needs Linux."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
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


def job(source, *flags, metric="jaccard"):
    """`measured` of the command, and the rows that it keeps."""
    copy = source.with_name("unique.jsonl")
    command = [sys.executable, "-m", "robust_ann", "dedupe", source, "-m", metric, "-r", "0.2"]
    command += ["--shingle-words", "5", "--threads", "1", "-o", copy, "--force", *flags]
    return *measured(command), lines_of(copy)


def report_ratio(work, ours, against, theirs, target):
    ratio = ours / theirs
    report(
        "dedupe_ratios",
        work=work,
        seconds=ours,
        against=against,
        its_seconds=theirs,
        ratio=ratio,
        target=target,
    )


@pytest.mark.parametrize("step", STEPS)
def test_the_whole_job(folder, step):
    source = folder / f"{step}.jsonl"
    (seconds, own, mapped, kept), documents = job(source, "--keep", "first"), lines_of(source)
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


RENSA = """
import json, sys
from rensa import RMinHash, RMinHashLSH

lsh, kept = RMinHashLSH(0.8, 128, 16), []
with open(sys.argv[1], "rb") as source, open(sys.argv[2], "wb") as copy:
    for line in source:
        words = json.loads(line)["text"].split()
        sketch = RMinHash(128, 0)
        sketch.update(list(map(" ".join, zip(*(words[i:] for i in range(5))))) or [" ".join(words)])
        if not any(sketch.jaccard(kept[other]) >= 0.8 for other in lsh.query(sketch)):
            lsh.insert(len(kept), sketch)
            kept.append(sketch)
            copy.write(line)
"""


def test_keep_against_rensa_groups_and_overlap(folder):
    source, theirs = folder / "1.jsonl", folder / "rensa.jsonl"
    ours, *_, kept = job(source, "--keep", "first")
    peer = measured([sys.executable, "-c", RENSA, source, theirs])[0]
    groups, *_, kept_of_groups = job(source)
    overlap, *_, kept_by_overlap = job(source, metric="overlap")
    assert kept_by_overlap < kept and kept_of_groups <= kept
    assert lines_of(theirs) == pytest.approx(kept, rel=0.02)
    work = f"sources, --keep first, which drops {lines_of(source) - kept:,}"
    report_ratio(work, ours, f"rensa, {lines_of(source) - lines_of(theirs):,}", peer, 1 / 1.5)
    report_ratio(work, ours, f"without --keep, {lines_of(source) - kept_of_groups:,}", groups, 1)
    work = f"sources by overlap, which drops {lines_of(source) - kept_by_overlap:,}"
    report_ratio(work, overlap, "Jaccard", ours, 5)


def write_texts(path, words):
    with path.open("w") as file:
        for row in words:
            file.write(json.dumps({"text": " ".join(map(str, row.tolist()))}) + "\n")
    return path


def test_lists_that_outgrow_memory(tmp_path):
    words = np.random.default_rng(0).integers(50_000, size=(60_000, 500))
    words[1::10, :480] = words[::10, :480]
    source = write_texts(tmp_path / "a.jsonl", words)
    tight, ample = (job(source, "--keep", "first", "--memory", size) for size in ("16MB", "8GB"))
    assert tight[-1] == ample[-1] == 54_000
    work = f"60,000 documents in 16 MB (peak {tight[1]:.0f} MB)"
    report_ratio(work, tight[0], f"in 8 GB (peak {ample[1]:.0f} MB)", ample[0], 3)


def test_a_template(tmp_path):
    words = np.random.default_rng(0).integers(50_000, size=(12_000, 230))
    plain = job(write_texts(tmp_path / "a.jsonl", words), "--keep", "first")
    words[:, :200] = words[0, :200]
    ours = job(write_texts(tmp_path / "a.jsonl", words), "--keep", "first")
    assert ours[-1] == plain[-1] == 12_000
    report_ratio("12,000 texts of one template", ours[0], "unrelated texts", plain[0], 3)


@pytest.mark.parametrize("memory", ["8GB", "16MB"])
def test_ten_times_the_rows(tmp_path, memory):
    """A third share a template, and a third are near copies of one."""
    runs = []
    for count in (15_000, 150_000):
        words = np.random.default_rng(0).integers(50_000, size=(count, 115))
        words[::3, :100], words[1::3, :-3] = words[0, :100], words[1, :-3]
        source = write_texts(tmp_path / "a.jsonl", words)
        runs.append(job(source, "--keep", "first", "--memory", memory))
        assert runs[-1][-1] == pytest.approx(2 * count // 3, abs=count // 1000)
    work = f"150,000 texts with a template and a crowd, in {memory} (peak {runs[1][1]:.0f} MB)"
    report_ratio(work, runs[1][0], f"15,000 (peak {runs[0][1]:.0f} MB)", runs[0][0], 15)


PILLOW = """
import pathlib, sys
from PIL import Image

for path in pathlib.Path(sys.argv[1]).iterdir():
    Image.open(path).load()
"""


@pytest.mark.parametrize(("side", "copies"), [(2000, 20), (640, 100)])
def test_photos(tmp_path, side, copies):
    """The photos of Debian's mate-backgrounds, each saved at several qualities."""
    from PIL import Image

    for path in Path("/usr/share/backgrounds/mate/nature").glob("*.jpg"):
        image = Image.open(path)
        image.thumbnail((side, side))
        for n in range(copies):
            image.save(tmp_path / f"{path.stem}-{n}.jpg", quality=75 + n % 20)
    command = [sys.executable, "-m", "robust_ann", "dedupe", tmp_path, "--images", "--threads", "1"]
    ours, theirs = measured(command)[0], measured([sys.executable, "-c", PILLOW, tmp_path])[0]
    listed = subprocess.run([*command, "--format", "jsonl"], capture_output=True, check=True).stdout
    rows = list(map(json.loads, listed.splitlines()))
    assert all(
        len({Path(x[key]).stem.split("-")[0] for key in ("label", "kept_label")}) == 1 for x in rows
    )
    assert len(rows) == len({row["kept"] for row in rows}) * (copies - 1) > 0
    work = f"{len(os.listdir(tmp_path)):,} JPEGs, {side:,} pixels wide"
    report_ratio(work, ours, "decoding them with Pillow", theirs, 1.5)
