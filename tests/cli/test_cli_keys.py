"""`upsert`, `find`, and the filters of the query commands."""

from pathlib import Path

import pytest

import robust_ann as ra


@pytest.fixture(autouse=True)
def places(run):
    Path("places.csv").write_text("name,x,y\nmill,1,1\nford,2,2\ninn,3,3\ninn,4,4\n")
    Path("origin.csv").write_text("x,y\n0,0\n")
    run("build places.csv -m euclidean -r 9 -o places.rann")


def test_upsert_matches_by_label_or_by_id(run):
    said = run("upsert places.rann -", "name,x,y\nford,7,7\nwell,8,8\n").stdout
    assert said.endswith("Replaced 1 row and added 1. places.rann holds 5 rows.\n")
    run("upsert places.rann -", "id,x,y\n3,9,9\n")
    index = ra.load("places.rann")
    assert index.get(range(5))[:, 0].tolist() == [1, 7, 3, 9, 8]
    found = run("find places.rann inn moat well --format csv").stdout
    assert found.split() == ["label,id", "inn,2", "inn,3", "moat,", "well,4"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n5,5\n", "--id or --label"),
        ("name,x,y\nmill,5,5\nmill,6,6\n", "line 3: the row repeats the label 'mill'"),
        ("name,x,y\nmill,5,5\ninn,6,6\n", "2 rows share it"),
    ],
)
def test_a_refused_upsert_leaves_the_file(refused, text, cause):
    before = Path("places.rann").read_bytes()
    assert cause in refused("upsert places.rann -", text)
    assert Path("places.rann").read_bytes() == before


@pytest.mark.parametrize("command", ["search", "nearest -k 4", "sample -n 200 --seed 1"])
def test_answers_keep_to_the_allowed_rows(run, refused, command):
    def ids(flags, input=None):
        lines = run(f"{command} places.rann origin.csv --format csv {flags}", input).stdout.split()
        return sorted({int(line.split(",")[1]) for line in lines[1:]})

    assert ids("--allow -", "1\n77\n") == [1] and ids("--allow -", "") == []
    assert ids("--allow - --allow-label inn", "id\n0\n") == [0, 2, 3]
    assert "label 'moat'" in refused(f"{command} places.rann origin.csv --allow-label moat")
    assert "both" in refused(f"{command} places.rann --allow -", "1\n", status=2)
