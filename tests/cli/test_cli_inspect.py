"""Showing how a file is read."""

import os
from pathlib import Path

import pytest

import robust_ann.cli._reading

TABLE = 'id,name,year,embedding\n7,mill,1999,"[0.5, 1.5]"\n9,ford,2004,"[2.5, 3.5]"\n'
SAID = (
    "2 rows (csv, header on line 1): vectors of 2 dimensions from 'embedding'; ids from 'id'; "
    "labels from 'name'; left out 'year'."
)


def test_build_and_add_say_what_they_read(run):
    Path("a.csv").write_text(TABLE)
    assert run("build a.csv -m cosine -o a.rann").stdout.startswith(f"Read a.csv: {SAID}\nWrote")
    added = run("add a.rann -", "1.5,2.5\n").stdout
    assert added.startswith("Read standard input: 1 row (csv): vectors of 2 dimensions from col")


@pytest.mark.parametrize("metric", ["cosine", "minkowski"])
def test_inspect_shows_the_reading_and_the_first_rows(run, metric):
    assert run(f"inspect - -m {metric} -n 1", TABLE).stdout.splitlines() == [
        f"Read standard input: {SAID}",
        "line  id  label  row",
        "2     7   mill   0.5, 1.5",
    ]
    assert not os.listdir()


def test_inspect_checks_the_whole_file(run, refused):
    hashes = "00ff00ff\n" * 10_001
    assert "10,001 rows" in run("inspect - -m hamming", hashes).stdout
    assert "line 10002" in refused("inspect - -m hamming", hashes + "00ff\n")


def test_inspect_without_a_metric_tries_each_kind_of_row(run, refused):
    Path("a.csv").write_text("name,hash\ncat,00ff00ff\n")
    lines = run("inspect a.csv").stdout.splitlines()
    assert "hex hashes of 32 bits" in lines[0] and lines[2].split() == ["2", "cat", "00ff00ff"]
    assert lines[3].startswith("As vectors") and "no column of numbers" in lines[3]
    assert "--metric" in refused("inspect -", "00ff\n", status=2)


def test_an_unforeseen_error_is_one_line_too(run, refused, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("a library gave up")

    monkeypatch.setattr(robust_ann.cli._reading, "raw_chunks", fail)
    assert "RuntimeError: a library gave up" in refused("inspect - -m cosine", "")
    with pytest.raises(RuntimeError):
        run("--traceback inspect - -m cosine", "")
