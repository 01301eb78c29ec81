import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import robust_ann as ra


def records(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def table(result):
    return list(csv.reader(io.StringIO(result.stdout_bytes.decode(), newline="")))


@pytest.fixture
def codes(run):
    """Builds a.rann and q.txt, and returns the distances from queries to rows."""
    rng = np.random.default_rng(0)
    rows, queries = rng.random((300, 16)) < 0.5, rng.random((250, 16)) < 0.5
    lines = [f"row{n},{np.packbits(row).tobytes().hex()}" for n, row in enumerate(rows)]
    Path("a.csv").write_text("\n".join(["name,hash", *lines]))
    Path("q.txt").write_text("\n".join(np.packbits(query).tobytes().hex() for query in queries))
    run("build a.csv --metric hamming --radius 2 --label name -o a.rann")
    return (queries[:, None] != rows).sum(axis=2)


@pytest.mark.parametrize("flags, radius", [("", 2), ("--chunk-rows 7", 2), ("-r 16", 16)])
def test_search_equals_brute_force(run, codes, flags, radius):
    expected = sorted((q, codes[q, id], id) for q, id in np.argwhere(codes <= radius))
    header, *rows = table(run(f"search a.rann q.txt --format csv {flags}"))
    assert header == ["query", "id", "label", "distance"]
    assert rows == [[str(q), str(id), f"row{id}", str(apart)] for q, apart, id in expected]


def test_formats_and_standard_input_agree(run, codes):
    rows = table(run("search a.rann q.txt --format csv"))
    piped = run("search a.rann", Path("q.txt").read_text())
    assert [line.split() for line in piped.stdout.splitlines()] == rows
    lines = records(run("search a.rann - --format jsonl", Path("q.txt").read_text()))
    assert [list(map(str, line.values())) for line in lines] == rows[1:]
    assert run("search a.rann --format csv", "").stdout == "query,id,label,distance\n"


def test_unmatched_queries_keep_their_place(run, codes):
    found = records(run("search a.rann q.txt --format jsonl --unmatched"))
    empty = [row["query"] for row in found if row["id"] is None]
    assert empty and empty == np.flatnonzero(codes.min(axis=1) > 2).tolist()
    matched = [row for row in found if row["id"] is not None]
    assert matched == records(run("search a.rann q.txt --format jsonl"))


@pytest.mark.parametrize("k", [3, 10**12])
def test_nearest_equals_brute_force(run, codes, k):
    found = table(run(f"nearest a.rann q.txt -k {k} --format csv"))[1:]
    expected = np.argsort(codes, axis=1, kind="stable")[:, :k]
    assert [int(row[1]) for row in found] == expected.ravel().tolist()


def test_samples_cover_the_ball_and_repeat_only_with_a_seed(run, codes):
    command = "sample a.rann q.txt --size 150 --format csv"
    drawn = run(f"{command} --seed 1")
    pairs = {(int(row[0]), int(row[1])) for row in table(drawn)[1:]}
    # Balls hold at most 6 rows, so one goes undrawn with chance under 1e-9.
    assert pairs == set(map(tuple, np.argwhere(codes <= 2)))
    assert drawn.stdout == run(f"{command} --seed 1").stdout
    assert run(command).stdout != run(command).stdout


def test_distances_are_written_in_full_and_queries_come_from_the_test_array(run):
    rng = np.random.default_rng(1)
    train, test = rng.normal(size=(50, 3)), rng.normal(size=(4, 3))
    np.savez("set.npz", train=train, test=test)
    run("build set.npz -m minkowski --p 1.5 -o a.rann")
    found = [float(row[3]) for row in table(run("nearest a.rann set.npz --format csv"))[1:]]
    assert found == pytest.approx(cdist(test, train, "minkowski", p=1.5).min(axis=1), rel=1e-13)


@pytest.mark.parametrize(
    "kind, name", [("id", 70), ("position", 0), ("line", 3), ("label", "up.jpg")]
)
def test_query_names(run, kind, name):
    run("build - -m hamming -r 0 -o a.rann", "00ff00ff\n")
    queries = "id,name,hash\n\n70,up.jpg,00ff00ff\n"
    found = records(run(f"search a.rann --format jsonl --query-name {kind}", queries))
    assert found == [{"query": name, "id": 0, "label": None, "distance": 0}]


def test_awkward_labels(run):
    formulas = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\rx", " =1", '=HYPERLINK("a","b")']
    plain = ["a=b", 'a,"b"', "a\nb", "a\rb", "猫\u2028", "\x1b[2Jx"]
    labels = formulas + plain
    ra.Index(["00ff00ff"] * len(labels), "hamming", 0, labels=labels).save("a.rann")
    written = [row[2] for row in table(run("search a.rann --format csv", "00ff00ff"))[1:]]
    assert written == ["'" + label for label in formulas] + plain
    exact = records(run("search a.rann --format jsonl", "00ff00ff"))
    assert [row["label"] for row in exact] == labels
    shown = run("search a.rann", "00ff00ff").stdout
    assert len(shown.splitlines()) == len(labels) + 1 and "\\x1b[2Jx" in shown


def test_dedupe_equals_brute_force(run):
    rows = np.random.default_rng(2).random((200, 2))
    np.save("a.npy", rows)
    near = cdist(rows, rows) <= 0.04
    parts = connected_components(near)[1]
    groups = [np.flatnonzero(parts == part).tolist() for part in np.unique(parts)]
    groups = sorted(group for group in groups if len(group) > 1)
    flags = "a.npy -m euclidean -r 0.04"
    found = records(run(f"dedupe {flags} --format jsonl"))
    assert [(row["group"], row["id"]) for row in found] == [
        (number, id) for number, group in enumerate(groups) for id in group
    ]
    run(f"build {flags} -o a.rann")
    pairs = records(run("dedupe a.rann --pairs --format jsonl"))
    assert sorted([p["left"], p["right"]] for p in pairs) == np.argwhere(np.triu(near, 1)).tolist()
    run("remove a.rann --from -", run("dedupe a.rann --surplus --format jsonl").stdout)
    assert len(ra.load("a.rann")) == parts.max() + 1
    run("remove a.rann --from -", run("dedupe a.rann --format csv").stdout)
    assert len(ra.load("a.rann")) == parts.max() + 1


def test_info_and_settings(run, codes):
    run("build a.csv -m hamming -r 1 --method tables --max-queries 1e6 --threads 1 -o a.rann")
    index, (facts,) = ra.load("a.rann"), records(run("info a.rann --format jsonl"))
    assert (facts["rows"], facts["dim"], facts["radius"], facts["method"]) == (300, 16, 1, "tables")
    assert str(index.certificate) in run("info a.rann").stdout
    assert table(run("info a.rann --format csv"))[0] == list(facts)
    settings = index._settings
    assert (settings.max_queries, settings.threads, settings.progress) == (10**6, None, False)
