"""What an index remembers of its first file, and what the command does on odd file systems."""

import errno
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import robust_ann as ra
from robust_ann.readers import shingles

HASH = "00ff00ff00ff00ff"
CHINESE = "".join(chr(0x4E00 + x) for x in np.random.default_rng(0).integers(900, size=200))
EDITED = CHINESE[:100] + "\u9f8d" + CHINESE[101:]


def test_tags_are_not_compared_in_place_of_the_text(run, refused):
    rows = ({"question": f"{x} do I do it?", "tags": ["faq"]} for x in ("How", "Why", "When"))
    Path("a.jsonl").write_text(text := "".join(json.dumps(row) + "\n" for row in rows))
    job = "dedupe a.jsonl -m jaccard -r 0.2 -o b.jsonl"
    assert "'question', 'tags' could each" in refused(job) and not Path("b.jsonl").exists()
    run(f"{job} --columns question")
    assert Path("b.jsonl").read_text() == text


def test_an_index_keeps_its_word_breaks(run, refused):
    job = "-m jaccard -r 0.2 --shingle-words 5"
    assert not run(f"build - -o new.rann {job}", CHINESE).stderr
    assert len(run("search new.rann --format jsonl", EDITED).stdout.splitlines()) == 1
    assert "--word-breaks scripts" in refused("search new.rann --word-breaks spaces", EDITED)
    assert "is for --shingle-words" in refused(
        "build - -o x.rann -m jaccard --word-breaks spaces", CHINESE, 2
    )

    # As the first release saved it.
    old = ra.Index([shingles(CHINESE, words=5, word_breaks="spaces")], "jaccard", 0.2)
    old._notes = {"reading": {"shingle_words": 5}}
    old.save("old.rann")
    found = run("search old.rann --format jsonl", CHINESE)
    assert json.loads(found.stdout)["distance"] == 0 and not found.stderr


@pytest.mark.parametrize("command", ["search", "nearest", "add"])
def test_fingerprints_of_another_type(run, command):
    for name, kind in (("a", "Morgan/1"), ("b", "Morgan/1"), ("c", "AtomPair/2")):
        Path(f"{name}.fps").write_text(f"#FPS1\n#type=RDKit-{kind}\n{HASH}\t{name}\n")
    run("build a.fps -o a.rann -m tanimoto -r 0.3")
    assert not run(f"{command} a.rann b.fps").stderr
    warning = run(f"{command} a.rann c.fps").stderr
    assert "RDKit-AtomPair/2" in warning and "RDKit-Morgan/1" in warning


@pytest.mark.skipif(sys.platform == "win32", reason="it has no flock")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOTSUP])
def test_a_file_system_without_locks(run, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr("fcntl.flock", refuse)
    run("build - -o a.rann -m hamming -r 1", HASH)
    assert "cannot lock a.rann" in run("add a.rann -", HASH).stderr
    assert len(ra.load("a.rann")) == 2


def test_nearest_reports_the_recall_that_it_proved(run, refused, monkeypatch):
    """The promise fails with probability at most 1e-6."""
    # Timed on so few rows, the exact search may win, and would then answer all.
    monkeypatch.setattr("robust_ann._engine.searches.Pace.note", lambda *_: None)
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(8000, 32)).astype(np.float32)
    np.save("queries.npy", queries := rng.normal(size=(1500, 32)).astype(np.float32))
    (index := ra.Index(rows, "euclidean")).save("a.rann")
    result = run("nearest a.rann queries.npy -k 5 --recall 0.8 --format csv")
    found = np.array([line.split(",")[1] for line in result.stdout.splitlines()[1:]], int)
    recall = (found.reshape(-1, 5, 1) == index.nearest(queries, 5)[0][:, None]).sum() / found.size
    words = result.stderr.split()
    assert words[:9] == ["The", "mean", "recall", "of", "1,500", "queries", "is", "at", "least"]
    assert 0.8 <= float(words[9].rstrip(",")) <= recall
    assert "every answer was exact" in run("nearest a.rann queries.npy --recall 1").stderr
    assert not run("nearest a.rann queries.npy").stderr
    assert "--recall" in refused("nearest a.rann queries.npy --recall 95", status=2)
