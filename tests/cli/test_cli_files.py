"""Changing an index, what it remembers of its file, and users' mistakes."""

import pickle
import sys
from pathlib import Path

import pytest

import robust_ann as ra
from robust_ann.readers import shingles


def hits(result):
    return [line.split() for line in result.stdout.splitlines()[1:]]


@pytest.fixture
def places(run):
    Path("a.csv").write_text("id,name,x,y\n10,mill,1.5,9.5\n20,ford,9.5,1.5\n35,ford,4.5,4.5\n")
    run("build a.csv -m cosine -r 0.001 -o a.rann")


def test_named_coordinates_are_put_in_order_also_after_changes(run, places):
    run("add a.rann -", "name,Y,X\nwell,-1.5,2.5\n")
    run("remove a.rann 20")
    index = pickle.loads(pickle.dumps(ra.load("a.rann")))
    assert index.get([36]).tolist() == [[2.5, -1.5]]
    index.save("a.rann")
    found = hits(run("search a.rann --chunk-rows 1", "y,x\n9.5,1.5\n-1.5,2.5\n"))
    assert [row[2] for row in found] == ["mill", "well"]


def test_other_coordinate_names(run, refused, places):
    assert "--columns" in refused("search a.rann", "y,z\n9.5,1.5\n")
    assert hits(run("search a.rann --columns z,y", "y,z\n9.5,1.5\n"))[0][2] == "mill"
    renamed = run("search a.rann", "east,north\n1.5,9.5\n")
    assert hits(renamed)[0][2] == "mill" and "warning" in renamed.stderr


def test_the_shingle_size_is_remembered(run, refused):
    run("build - -m jaccard -r 0 --shingle-size 3 -o a.rann", "the quick fox\n")
    assert len(hits(run("search a.rann", "the quick fox\n"))) == 1
    assert "--shingle-size 3" in refused("search a.rann --shingle-size 4", "the quick fox\n")
    assert "give texts" in run("search a.rann", '["the", "quick"]\n').stderr


@pytest.mark.parametrize(
    "row, hint", [(shingles("the quick", 5), "--shingle-size 5"), ({"the", "quick"}, "JSON list")]
)
def test_sets_from_python_that_texts_cannot_match(run, row, hint):
    ra.Index([row], "jaccard", 0.1).save("a.rann")
    assert hint in run("search a.rann", "the quick\n").stderr


def test_the_hash_format_is_remembered(run, refused):
    run("build - -m hamming -r 0 --hash-format decimal -o a.rann", "1234567890123456\n")
    assert len(hits(run("search a.rann", "1234567890123456\n"))) == 1
    as_hex = f"{1234567890123456:016x}\n"
    assert "--hash-format decimal" in refused("search a.rann", as_hex)
    assert len(hits(run("search a.rann --hash-format hex", as_hex))) == 1


def test_add_warns_of_a_forgotten_id_column(run):
    run("build - -m hamming --id sku -o a.rann", "sku,hash\n7,00ff00ff\n")
    assert "--id sku" in run("add a.rann -", "sku,hash\n70,00ff00fe\n").stderr
    assert not run("add a.rann - --id sku", "sku,hash\n70,00ff00fe\n").stderr


@pytest.mark.parametrize(
    "flags, input, left",
    [
        ("10 10 35", None, [20]),
        ("--label ford", None, [10]),
        ("--from -", "20\n\n35\n", [10]),
        ("--from -", "id\r\n20\r\n".encode("utf-16"), [10, 35]),
        ("--from -", "query,id,label,distance\n10,35,ford,0\n", [10, 20]),
        ("--from -", "", [10, 20, 35]),
    ],
)
def test_remove(run, places, flags, input, left):
    run(f"remove a.rann {flags}", input)
    assert ra.load("a.rann").ids().tolist() == left


@pytest.mark.parametrize(
    "command, input, words",
    [
        ("add a.rann -", "x,y\n1.5,2\n\n0,0\n", "standard input, line 4: the row"),
        ("add a.rann -", "id,x,y\n1,1.5,2\n20,1.5,3\n", "line 3: id 20 is already"),
        ("add a.rann -", "id,x,y\n7,1.5,2\n7,1.5,3\n", "line 3: id 7 is given twice"),
        ("add a.rann - a.csv", "x,y\n1.5,2\n", "a.csv, line 2: id 10 is already"),
        ("search a.rann", "1.5,2.5\n" * 40 + "0,0\n", "standard input, line 41: the row"),
        ("search a.rann", "1.5,2.5,3.5\n", "line 1: each row has 3 dimensions"),
        ("search a.rann -r -1", "", "--radius must be"),
        ("search a.rann --query-name label", "1.5,2.5\n", "--label"),
        ("search a.rann", b"\0\1\2\3\4\5" * 9, "give --input-format or --encoding"),
        ("search a.rann gone.txt", None, "gone.txt: cannot be read"),
        ("search gone.rann a.csv", None, "gone.rann: No such file"),
        ("search a.csv a.rann", None, "a.csv: not an index file"),
        ("dedupe gone.rann", None, "gone.rann: No such file"),
        ("info .", None, "Is a directory"),
        ("remove a.rann 10 11", None, "id 11 is not in a.rann"),
        ("remove a.rann 10 --label weir", None, "'weir'"),
        ("remove a.rann --from -", "10\n\n11\n", "line 3: id 11 is not in"),
        ("remove a.rann --from -", "10\nten\n", "line 2: the id 'ten'"),
        ("remove a.rann --from -", "10,20\n20,35\n", "line 1"),
        ("remove a.rann --from -", "left,right\n10,20\n", "standard input, line"),
        ("build - -m cosine -o a.rann", "", "holds no rows"),
        ("build a.rann -m cosine -o b.rann", None, "not data"),
        ("build a.csv -m cosine -o a.csv", None, "--force"),
        ("build a.csv -m cosine -o gone/b.rann", None, "does not exist"),
        ("build a.csv -m minkowski -o a.rann", None, "--p 1.5"),
        ("build a.csv -m cosine --method tables -o a.rann", None, "--method tables needs"),
        ("build a.csv -m cosine --memory lots -o a.rann", None, "'lots'"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(refused, places, command, input, words):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert words in refused(command, input)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    "command, words",
    [
        ("build a.csv -o b.rann", "--metric"),
        ("serch", "serch"),
        ("--colour", "--colour"),
        ("nearest a.rann -k 1.5", "whole number"),
        ("nearest a.rann -k nan", "whole number"),
        ("search a.rann --id 1 --no-id", "contradict"),
        ("search a.rann --shingle-size 3", "jaccard"),
        ("remove a.rann", "ids"),
        ("dedupe a.csv", "--metric and --radius"),
        ("dedupe a.rann -m hamming", "is an index file"),
    ],
)
def test_wrong_flags_are_one_line(refused, places, command, words):
    assert words in refused(command, status=2)


def test_a_damaged_index(refused, places):
    Path("a.rann").write_bytes(Path("a.rann").read_bytes()[:-9])
    assert "a.rann" in refused("info a.rann")


def test_a_missing_extra_names_its_install_command(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    Path("a.parquet").write_bytes(b"PAR1\x15")
    assert "pip install pyarrow" in refused("build a.parquet -m cosine -o a.rann")


def test_a_warning_is_one_line(run):
    result = run("build - -m hamming -o a.rann", "name,hash\ncafé,00ff00ff\n".encode("cp1252"))
    (line,) = result.stderr.splitlines()
    assert line.startswith("robust-ann: warning: standard input, line 2:")
    assert line.endswith("give --encoding")


def test_every_reader_option_has_a_flag(run):
    text = run("build --help").stdout
    for name in ra.readers.ReadOptions.__annotations__.keys() - {"role", "format"}:
        assert f"--{name.replace('_', '-')} " in text
