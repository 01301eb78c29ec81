"""`dedupe --keep`, `--against` and `--normalize`, several files, and jobs that fail."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracle import greedy

from robust_ann.cli import _unique

JOB = "-m jaccard -r 0.3 --shingle-words 3"


def write(name, records):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("".join(json.dumps(record) + "\n" for record in records))


def records(text):
    return [json.loads(line) for line in text.splitlines()]


def words(first, end):
    return " ".join(f"w{n}" for n in range(first, end))


RNG = np.random.default_rng(0)
#: Windows of one long text, so that near copies form chains.
DOCS = [
    {"id": 900 - n, "text": words(at, at + size), "score": None if n % 7 == 0 else score}
    for n, (at, size, score) in enumerate(
        RNG.integers([0, 30, -9], [300, 40, 20], (120, 3)).tolist()
    )
]
SETS = [set(zip(x, x[1:], x[2:], strict=False)) for x in (doc["text"].split() for doc in DOCS)]
NEAR = np.array([[len(a ^ b) / len(a | b) <= 0.3 for a in SETS] for b in SETS])
RULES = {
    "first": lambda n: n,
    "last": lambda n: -n,
    "longest": lambda n: -len(DOCS[n]["text"]),
    "shortest": lambda n: len(DOCS[n]["text"]),
    "max:score": lambda n: 99 if DOCS[n]["score"] is None else -DOCS[n]["score"],
    "min:score": lambda n: 99 if DOCS[n]["score"] is None else DOCS[n]["score"],
    "min:id": lambda n: DOCS[n]["id"],
}


@pytest.fixture(autouse=True)
def docs(in_empty_folder):
    write("docs.jsonl", DOCS)


def witnesses(rule):
    return greedy(NEAR, sorted(range(len(DOCS)), key=RULES[rule]))


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_lists_and_copies_as_brute_force_does(run, rule):
    expected = witnesses(rule)
    listed = records(run(f"dedupe docs.jsonl {JOB} --keep {rule} --format jsonl").stdout)
    assert [(x["id"], x["kept"]) for x in listed] == [
        (DOCS[row]["id"], DOCS[kept]["id"]) for row, kept in sorted(expected.items())
    ]
    copy = run(f"dedupe docs.jsonl {JOB} --keep {rule} -o -").stdout
    assert records(copy) == [doc for n, doc in enumerate(DOCS) if n not in expected]


def test_without_keep_a_chain_is_warned_of(run):
    result = run(f"dedupe docs.jsonl {JOB} -o -")
    kept = [900 - doc["id"] for doc in records(result.stdout)]
    far = np.count_nonzero(~NEAR[kept].any(axis=0))
    assert far and f"no kept row is within the radius of {far} of" in result.stderr
    assert "--keep first" in run(f"dedupe docs.jsonl {JOB} --surplus").stderr
    write("copies.jsonl", [{"text": "a b c"}] * 3)
    assert "warning" not in run(f"dedupe copies.jsonl {JOB} -o -").stderr


def test_a_saved_index_keeps_by_id_or_by_size(run, refused):
    run(f"build docs.jsonl {JOB} -o a.rann")
    listed = run("dedupe a.rann --keep first --format csv").stdout
    assert len(listed.splitlines()) == 1 + len(witnesses("min:id"))
    longest = records(run("dedupe a.rann --keep longest --format jsonl").stdout)
    assert longest and all(len(x["kept_label"].split()) >= len(x["label"].split()) for x in longest)
    assert "no columns" in refused("dedupe a.rann --keep max:score", status=2)
    run("remove a.rann --from -", listed)
    assert run("dedupe a.rann --pairs --format jsonl").stdout == ""


@pytest.mark.parametrize(
    ("values", "best"),
    [
        (["2024-01-09", "2024-01-10T00:30:00+02:00", "2024-01-09T23:00:00Z"], 2),
        ([2**62, 2**62 + 1, "1e3"], 1),
        ([False, None, True], 2),
    ],
)
def test_a_column_may_hold_dates_large_integers_or_booleans(run, values, best):
    write("a.jsonl", [{"text": "a b c", "v": v, "title": f"t{n}"} for n, v in enumerate(values)])
    listed = run(f"dedupe a.jsonl {JOB} --keep max:v --label title --format jsonl").stdout
    assert {(x["kept"], x["kept_label"]) for x in records(listed)} == {(best, f"t{best}")}


def test_the_column_that_ranks_vectors_is_no_coordinate(run):
    Path("a.csv").write_text("x,y,score\n0.5,1.5,1\n0.5,1.6,70\n")
    copy = run("dedupe a.csv -m euclidean -r 0.2 --keep max:score -o -").stdout
    assert copy == "x,y,score\n0.5,1.6,70\n"


def test_null_texts_are_kept_and_counted(run):
    texts = [None, "a b c", None, "", " ", "a b c"]
    write("a.jsonl", [{"text": text} for text in texts])
    for keep in ("", "--keep first"):
        result = run(f"dedupe a.jsonl {JOB} {keep} -o -")
        assert [x["text"] for x in records(result.stdout)] == texts[:4]
        assert "2 null texts" in result.stderr and "2 empty texts" in result.stderr
        assert "warning" not in result.stderr


def test_overlap_drops_the_excerpt_unasked(run):
    write("a.jsonl", [{"text": words(50, 70)}, {"text": words(0, 500)}, {"text": words(490, 530)}])
    (row,) = records(
        run("dedupe a.jsonl -m overlap -r 0.2 --shingle-words 5 --format jsonl").stdout
    )
    assert (row["id"], row["kept"], row["distance"]) == (0, 1, 0)


@pytest.mark.parametrize("is_saved", [False, True])
def test_against_drops_only_what_holds_a_question(run, is_saved):
    questions = [words(100, 112), words(5000, 5010), None]
    write("quiz.jsonl", [{"question": text, "answer": "w1 w2 w3"} for text in questions])
    write("train.jsonl", [*DOCS, DOCS[0], {"id": 0, "text": None}])
    flags = "-m overlap -r 0 --shingle-words 3"
    against = f"quiz.jsonl --against-columns question {flags}"
    if is_saved:
        run(f"build quiz.jsonl --columns question {flags} -o quiz.rann")
        against = "quiz.rann"
    clean = [x for x in records(Path("train.jsonl").read_text()) if questions[0] not in str(x)]
    assert 3 < len(clean) < len(DOCS)
    assert records(run(f"dedupe train.jsonl --against {against} -o -").stdout) == clean
    listed = records(run(f"dedupe train.jsonl --against {against} --format jsonl").stdout)
    assert len(listed) == len(DOCS) + 2 - len(clean) and {x["match"] for x in listed} == {0}


def test_against_takes_vectors_in_another_order_of_columns(run):
    Path("a.csv").write_text("x,y\n0.5,1.5\n1.5,0.5\n")
    Path("b.csv").write_text("y,x\n1.5,0.5\n")
    assert run("dedupe a.csv --against b.csv -m euclidean -r 0.1 -o -").stdout == "x,y\n1.5,0.5\n"


def test_normalize_folds_and_an_index_remembers_it(run, refused):
    texts = ["Hello, big World: Straße 12", "HELLO BIG WORLD STRASSE 12"]
    texts += [
        "\uff28\uff45llo\u3000big  wor\xadld \u2013 strasse \uff11\uff12!",
        "héllo big wörld 12",
    ]
    write("a.jsonl", [{"text": text} for text in texts])
    for flags, kept in (("", [0, 1, 2, 3]), ("--normalize", [0, 3])):
        copy = run(f"dedupe a.jsonl -m jaccard -r 0 {flags} --keep first -o -").stdout
        assert [x["text"] for x in records(copy)] == [texts[n] for n in kept]
    run("build a.jsonl -m jaccard -r 0 --normalize -o a.rann")
    assert "--normalize" in run("info a.rann").stdout
    assert (
        len(run("search a.rann --format jsonl", "hello BIG world (strasse 12)").stdout.splitlines())
        == 3
    )
    run("build a.jsonl -m jaccard -r 0 -o b.rann")
    assert "without --normalize" in refused("search b.rann --normalize", "hello")


def test_several_files_are_one_corpus_with_a_copy_of_each(run):
    names = {"b/part.jsonl": range(50), "a/part.jsonl": range(50, 90), "c.jsonl": range(90, 120)}
    for name, rows in names.items():
        write(name, [{**DOCS[n], "id": n - rows[0]} for n in rows])
    expected, job = witnesses("first"), f"dedupe {' '.join(names)} {JOB} --keep first"
    Path("empty").mkdir()
    for folder in ("new", "empty"):
        run(f"{job} -o {folder}")
        assert sorted(os.listdir(folder)) == ["a", "b", "c.jsonl"]
        for name, rows in names.items():
            copied = [x["text"] for x in records(Path(folder, name).read_text())]
            assert copied == [DOCS[n]["text"] for n in rows if n not in expected]
    places = [f"{name}, line {n + 1}" for name, rows in names.items() for n in range(len(rows))]
    assert [
        (x["place"], x["kept_place"]) for x in records(run(f"{job} --format jsonl").stdout)
    ] == [(places[row], places[kept]) for row, kept in sorted(expected.items())]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("--keep best", 2, "not one of first"),
        ("--keep max:nope", 1, "no column 'nope'"),
        ("--keep max:text --columns text", 1, "line 1: 'w"),
        ("--keep first --pairs", 2, "not for --pairs"),
        ("--keep first --against other.jsonl", 2, "second command"),
        ("--against docs.jsonl", 1, "its own duplicate"),
        ("./docs.jsonl", 1, "its own duplicate"),
        (". -o out", 1, "its own duplicate"),
        ("--against other.jsonl --columns text", 1, "--against-columns"),
        ("--against other.jsonl -o other.jsonl --force", 1, "never changed"),
        ("other.jsonl -o out.jsonl", 1, "name a folder"),
        ("other.jsonl -o out", 1, "the files differ"),
        ("--report docs.jsonl --force", 1, "also an input"),
        ("--report other.jsonl", 1, "--force overwrites"),
        ("--images", 2, "for the metric hamming"),
    ],
)
def test_mistakes_write_nothing(refused, arguments, status, cause):
    write("other.jsonl", [{"question": "a b c"}])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in refused(f"dedupe docs.jsonl {JOB} {arguments}", status=status)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.fixture
def two_files():
    write("in/0.jsonl", DOCS[:60])
    write("in/1.jsonl", DOCS[60:])
    return f"dedupe in {JOB} --keep first -o out"


@pytest.mark.parametrize("exists", [False, True])
def test_a_disk_that_fills_at_the_second_file_leaves_no_output(run, monkeypatch, two_files, exists):
    def copy_without(request, *arguments, real=_unique.copy_without):
        if request.file.endswith("1.jsonl"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(request, *arguments)

    monkeypatch.setattr(_unique, "copy_without", copy_without)
    if exists:
        os.mkdir("out")
    before = sorted(Path().rglob("*"))
    assert "out: No space left" in run(two_files, status=1).stderr
    assert sorted(Path().rglob("*")) == before


KILLED = """
import os, signal, sys
from robust_ann import _core
from robust_ann._engine import joins
from robust_ann.cli import _unique, main

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

joins._PARTITIONED_ROWS, copy = 1, _unique.copy_without
if sys.argv.pop(1) == "joining":
    _core.pair_up = die
_unique.copy_without = lambda x, *rest: die() if x.file.endswith("1.jsonl") else copy(x, *rest)
main()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("moment", ["joining", "copying"])
def test_a_killed_job_leaves_nothing_that_the_next_does_not_clear(run, two_files, moment):
    os.mkdir("scratch")
    before = {path: path.read_bytes() for path in Path("in").iterdir()}
    command = [sys.executable, "-c", KILLED, moment, *two_files.split(), "--memory", "1kB"]
    assert subprocess.run(command, env={**os.environ, "TMPDIR": "scratch"}).returncode == -9
    assert not os.path.exists("out") and not os.listdir("scratch")
    run(two_files)
    assert sorted(os.listdir()) == ["docs.jsonl", "in", "out", "scratch"]
    assert sorted(os.listdir("out")) == ["0.jsonl", "1.jsonl"]
    assert {path: path.read_bytes() for path in Path("in").iterdir()} == before
