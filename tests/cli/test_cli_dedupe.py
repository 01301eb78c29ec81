"""De-duplicating files of documents, against brute force."""

import bz2
import gzip
import json
import lzma
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import robust_ann as ra
from robust_ann._engine import spooling
from robust_ann.cli._dedupe import corpus
from robust_ann.readers import _records, read

JOB = "-m jaccard -r 0.3 --shingle-words 3"


def documents(count=400, length=40):
    rng = np.random.default_rng(0)
    words = rng.integers(5000, size=(count // 2, length))[rng.integers(count // 2, size=count)]
    edited = rng.random(words.shape) < rng.uniform(0, 0.06, (count, 1))
    return [" ".join(f"é{x}" for x in row) for row in np.where(edited, 5000, words)]


def groups_of(texts):
    sets = [set(zip(x, x[1:], x[2:], strict=False)) for x in map(str.split, texts)]
    near = np.array([[len(a ^ b) / len(a | b) <= 0.3 for a in sets] for b in sets])
    labels = connected_components(near)[1]
    return sorted(np.flatnonzero(labels == label).tolist() for label in set(labels))


TEXTS = documents()
GROUPS = groups_of(TEXTS)
KEPT = sorted(group[0] for group in GROUPS)
LINES = [json.dumps({"text": text, "n": n}) + "\r\n" for n, text in enumerate(TEXTS)]
UNIQUE = "".join(LINES[row] for row in KEPT).encode()


@pytest.fixture(autouse=True)
def docs(in_empty_folder):
    Path("docs.jsonl").write_bytes("".join(LINES).encode())


@pytest.fixture(params=["in memory", "spooled"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(_records, "_BATCH_CHARACTERS", 5000)
    if request.param == "spooled":
        monkeypatch.setattr(spooling, "_HELD_BYTES", 20_000)


def test_the_groups_come_with_their_texts(run, either_way):
    lines = run(f"dedupe docs.jsonl {JOB} --format jsonl --threads 2").stdout.splitlines()
    linked = [group for group in GROUPS if len(group) > 1]
    assert 50 < len(linked) < len(GROUPS)
    assert list(map(json.loads, lines)) == [
        {"group": number, "id": row, "label": TEXTS[row]}
        for number, group in enumerate(linked)
        for row in group
    ]


def test_the_copy_has_the_other_lines_to_the_byte(run, either_way):
    said = run(f"dedupe docs.jsonl {JOB} -o unique.jsonl").stdout
    assert Path("unique.jsonl").read_bytes() == UNIQUE
    assert f"Wrote {len(KEPT)} rows" in said and f"left out {400 - len(KEPT)} near-dup" in said
    assert Path("unique.jsonl").stat().st_mode == Path("docs.jsonl").stat().st_mode
    assert run(f"dedupe docs.jsonl {JOB} -o -").stdout_bytes == UNIQUE


def test_an_index_of_spooled_sets_is_saved_whole(run, refused, either_way):
    run(f"build docs.jsonl {JOB} -o a.rann")
    index = ra.load("a.rann")
    assert index.get(index.ids()) == read("docs.jsonl", "jaccard", shingle_words=3).rows
    assert run("search a.rann -r 0 --format csv", TEXTS[0]).stdout.count(TEXTS[0]) >= 1
    assert "--shingle-words 3" in refused("search a.rann --shingle-size 3", TEXTS[0])


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zst"])
def test_the_suffix_chooses_the_compression(run, suffix):
    library = {"gz": gzip, "bz2": bz2, "xz": lzma}.get(suffix) or pytest.importorskip("zstandard")
    Path("in.jsonl.gz").write_bytes(gzip.compress(Path("docs.jsonl").read_bytes()))
    run(f"dedupe in.jsonl.gz {JOB} -o unique.jsonl.{suffix}")
    with library.open(f"unique.jsonl.{suffix}", "rb") as file:
        assert file.read() == UNIQUE


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_table_keeps_its_header_and_the_lowest_id(run, encoding):
    rows = ["id,text\n", '9,"a b\nc ""d"" é"\n', '4,"a b c ""d"" é"\n', "5,other"]
    Path("a.csv").write_bytes("".join(rows).encode(encoding))
    run(f"dedupe a.csv {JOB} -o b.csv --encoding {encoding}")
    assert Path("b.csv").read_bytes() == "".join([rows[0], *rows[2:]]).encode(encoding)
    assert run(f"dedupe a.csv {JOB} --surplus --format csv --encoding {encoding}").stdout == (
        'group,id,label\n0,9,"a b\nc ""d"" é"\n'
    )


@pytest.mark.parametrize(
    ("name", "metric", "text", "expected"),
    [
        ("a.txt", "jaccard", 'a 5" disk\n\na 5" disk\n\nb\n', 'a 5" disk\n\n\nb\n'),
        ("a.fps", "tanimoto", "\ufeffff\t7\n#x\nff\t3\n", "\ufeff#x\nff\t3\n"),
        ("a.vec", "cosine", "3 2\na 1.5 2\nb 3.0 4\nc -1 0.5\n", "2 2\na 1.5 2\nc -1 0.5\n"),
    ],
)
def test_other_files_of_lines(run, name, metric, text, expected):
    Path(name).write_bytes(text.encode())
    assert run(f"dedupe {name} -m {metric} -r 0.01 -o -").stdout_bytes == expected.encode()


def test_parquet_keeps_its_columns_its_codec_and_the_ids_of_pandas(run):
    pd, parquet = pytest.importorskip("pandas"), pytest.importorskip("pyarrow.parquet")
    columns = {"text": TEXTS, "kind": pd.Categorical(["a", "b"] * 200), "tags": [[1, 2]] * 400}
    frame = pd.DataFrame(columns, pd.RangeIndex(1000, 1800, 2, name="id"))
    frame.to_parquet("a.parquet", compression="zstd", row_group_size=150)
    run(f"dedupe a.parquet {JOB} -o b.parquet")
    pd.testing.assert_frame_equal(
        pd.read_parquet("b.parquet"), pd.read_parquet("a.parquet").iloc[KEPT]
    )
    assert parquet.read_metadata("b.parquet").row_group(0).column(0).compression == "ZSTD"


def test_a_folder_gives_a_folder_of_the_same_shards(run, refused):
    names = ["part-2.jsonl", "part-10.jsonl"]
    Path("in").mkdir()
    for name, lines in zip(names, (LINES[:150], LINES[150:]), strict=True):
        Path("in", name).write_bytes("".join(lines).encode())
    run(f"dedupe in {JOB} -o out")
    assert b"".join(Path("out", name).read_bytes() for name in names) == UNIQUE
    assert "new or empty folder" in refused(f"dedupe in {JOB} -o out --force")


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("docs.jsonl -o docs.jsonl --force", 1, "never changed"),
        ("docs.jsonl -o array.json", 1, "--force overwrites"),
        ("docs.jsonl -o b.parquet", 1, "keeps the format, jsonl"),
        ("docs.jsonl -o no/b.jsonl", 1, "does not exist"),
        ("docs.jsonl -o .", 1, "not a regular file"),
        ("docs.jsonl -o b --pairs", 2, "takes no --pairs"),
        ("docs.jsonl --shingle-size 3", 2, "contradict"),
        ("- -o b", 2, "twice"),
        ("array.json -o b", 1, "one JSON array"),
        ("broken.jsonl -o b", 1, "broken.jsonl, line 2"),
    ],
)
def test_mistakes_write_nothing(refused, arguments, status, cause):
    Path("array.json").write_text('[{"text": "a"}, {"text": "a"}]')
    Path("broken.jsonl").write_text(f"[1]\n[{2**70}]\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in refused(f"dedupe {arguments} {JOB}", "", status)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_source_that_changes_meanwhile_is_not_copied(run, monkeypatch):
    def add_batch(index, batch):
        Path("docs.jsonl").write_text("".join(LINES[1:]))
        return index.add(batch.rows)

    monkeypatch.setattr(corpus, "add_batch", add_batch)
    assert "changed while" in run(f"dedupe docs.jsonl {JOB} -o b.jsonl", status=1).stderr
    assert [path.name for path in Path().iterdir()] == ["docs.jsonl"]


def test_the_temporary_folder_is_left_empty_and_is_named_if_it_fails(run, refused, monkeypatch):
    monkeypatch.setattr(spooling, "_HELD_BYTES", 1)
    monkeypatch.setattr(tempfile, "tempdir", str(Path("scratch").absolute()))
    assert "scratch: cannot write a temporary file" in refused(f"dedupe docs.jsonl {JOB}")
    Path("scratch").mkdir()
    run(f"dedupe docs.jsonl {JOB}")
    assert not list(Path("scratch").iterdir())


@pytest.mark.parametrize("output", ["", "-o b.jsonl"])
def test_the_text_is_never_held_whole(run, monkeypatch, output):
    monkeypatch.setattr(spooling, "_HELD_BYTES", 100_000)
    monkeypatch.setattr(_records, "_BATCH_CHARACTERS", 100_000)
    Path("a.jsonl").write_text("".join(f'{{"text": "{n}{"x" * 5000}"}}\n' for n in range(4000)))
    tracemalloc.start()
    try:
        run(f"dedupe a.jsonl {JOB} {output}")
        assert tracemalloc.get_traced_memory()[1] < Path("a.jsonl").stat().st_size / 3
    finally:
        tracemalloc.stop()


def test_what_is_compared_is_said_before_any_row_is_dropped(run):
    for flags in ("--keep first", "-o -"):
        first = run(f"dedupe docs.jsonl {JOB} {flags}").output.splitlines()[0]
        assert first.startswith("Read docs.jsonl") and "shingles from 'text'" in first
