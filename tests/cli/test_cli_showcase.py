"""`audit`, `compare`, `demo` and the examples in the manual."""

import doctest
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import robust_ann as ra
from robust_ann.cli import _demo, main

PAGES = [
    Path(__file__).parents[2] / "docs" / name for name in ("command-line.md", "deduplicate.md")
]
SMALL_DEMO = "demo --rows 2000 --queries 400 --checked 100 --seed 0"


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())


def test_the_manual_runs(run):
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    sessions = "".join(re.findall(r"```console\n(.*?)```", text, re.DOTALL))
    used = set()
    for step in re.split(r"^\$ ", sessions, flags=re.MULTILINE)[1:]:
        line, _, shown = step.partition("\n")
        if re.fullmatch(r"cat \S+", line):
            Path(line.split()[1]).write_text(shown)
            continue
        output = None
        for command in line.split(" | "):
            program, _, rest = command.partition(" ")
            if program == "robust-ann":
                result = run(rest, output, status=int(shown.startswith("robust-ann:")))
                output = result.output if line.endswith(command) else result.stdout
                used.add(rest.split()[0])
            else:
                output = rest if program == "echo" else Path(rest).read_text()
        assert doctest.OutputChecker().check_output(shown, output, doctest.ELLIPSIS), (line, output)
    assert used == set(main.commands)
    assert Path("walks.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "row, flags",
    [
        ("c3a5f00f9b1d2e47", "-m hamming -r 6"),
        ("c3a5f00f9b1d2e4", "-m hamming -r 6"),
        ("-12345678901234567", "-m hamming -r 6 --hash-format decimal"),
        ("0110100101101", "-m hamming -r 3 --hash-format bits"),
        ("1.5,2.5,3.5", "-m euclidean -r 1"),
        ("1.5,2.5,3.5", "-m cosine -r 0.1"),
        ("the quick brown fox jumps", "-m jaccard -r 0.3"),
    ],
)
def test_a_missed_query_is_one_that_search_finds(run, row, flags):
    run(f"build - {flags} -o a.rann", row)
    Path("exact.py").write_text(
        "import numpy as np, robust_ann as ra\n"
        "row = ra.load('a.rann').get([0])[0]\n"
        "def matches(query): return bool(np.all(query == row))\n"
    )
    audit = "audit a.rann --budget 200 --seed 0 --fail-if-evaded"
    assert "Not evaded" in run(audit).stdout
    missed = run(f"{audit} --matcher exact.py:matches", status=3).stdout.split("query: ")[1]
    assert len(run("search a.rann", missed).stdout.splitlines()) == 2


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--row 5", "id 5 is not in"),
        ("--matcher gone.py:f", "gone.py"),
        ("--matcher mine.py:g", "no function 'g'"),
        ("--matcher mine.py:f", "mine.py:f raised ZeroDivisionError"),
        ("--plot gone/a.png", "does not exist"),
    ],
)
def test_audit_mistakes(refused, flags, words):
    Path("mine.py").write_text("def f(query): return 1 / 0")
    assert words in refused(f"audit - -m hamming -r 2 {flags}", "00ff00ff")


def test_audit_of_other_kinds(run, refused):
    codes = np.random.default_rng(0).integers(256, size=(50, 16), dtype=np.uint8)
    np.save("a.npy", codes)
    assert "ClassicLSH" in run("audit a.npy -m hamming -r 4 --matcher classic --budget 50").stdout
    ra.ClassicLSH(codes, metric="hamming", radius=8, c=3, tables=1, width=30).save("a.rann")
    run("audit a.rann --budget 500 --fail-if-evaded", status=3)
    assert "oblivious" in run("info a.rann").stdout.lower()
    assert "ClassicLSH" in refused("search a.rann a.npy")


@pytest.mark.parametrize(
    "kind", ["RobustDecider", "BucketedIndex", "RelaxedFairIndex", "AnnuliIndex", "ForAllIndex"]
)
def test_every_kind_can_be_changed_described_and_audited(run, refused, kind):
    codes = np.random.default_rng(0).integers(256, size=(30, 16), dtype=np.uint8)
    getattr(ra, kind)(codes, "hamming", 4, 4, max_queries=40, delta=1e-6, seed=0).save("a.rann")
    run("add a.rann -", "ab" * 16)
    assert "holds 30 rows" in run("remove a.rann 0").stdout
    assert kind in run("info a.rann").stdout
    # More than the 40 queries that two of the kinds will answer.
    assert "Not evaded" in run("audit a.rann --row 30 --budget 100 --seed 0").stdout
    assert "beyond its radius" in refused("audit a.rann --radius 5")
    if kind == "ForAllIndex":
        assert run("search a.rann --format csv", "ab" * 16).stdout.endswith("\n0,30,,0\n")


def test_compare_prints_the_library_s_table(run):
    table = ra.compare(n=1000, d=64, metric="hamming", radius=4, c=3, max_queries=100, delta=0.01)
    flags = "-n 1000 -d 64 -m hamming -r 4 -c 3 --max-queries 100 --delta 0.01"
    assert run(f"compare {flags}").stdout == f"{table}\n"


def test_the_demo_ends_with_classic_lsh_evaded_and_index_holding(run):
    text = run(SMALL_DEMO).stdout
    parts = ["Plan:", "certificate", "Speed:", "brute force", "Evaded", "Not evaded", "passed"]
    assert re.search(".*".join(parts), text, re.DOTALL)


@pytest.mark.parametrize("radius", [30, 32])
def test_the_demo_fails_if_the_index_is_off_by_one(run, monkeypatch, radius):
    search = ra.Index.search
    monkeypatch.setattr(ra.Index, "search", lambda index, queries: search(index, queries, radius))
    assert "a check failed" in run(SMALL_DEMO, status=1).stderr


def test_counting_bits_without_numpy_2(monkeypatch):
    monkeypatch.delattr(np, "bitwise_count", raising=False)
    words = [0, 2**64 - 1, *np.random.default_rng(0).integers(2**63, size=99).tolist()]
    assert _demo._ones(np.array(words, np.uint64)).tolist() == [w.bit_count() for w in words]
