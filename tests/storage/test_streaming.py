"""`build`, and updates of a file that is larger than memory."""

import errno
import os
import subprocess
import sys
import textwrap
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from oracle import CASES, assert_balls, assert_same_hits, every_case, pick, sparse_vectors

import robust_ann as ra
from robust_ann import readers
from robust_ann._storage import atomic
from robust_ann.cli import main

VECTORS = CASES[1]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


@pytest.fixture
def small_parts(monkeypatch):
    """With `memory="1MB"`, a few thousand rows then make several runs and parts."""
    monkeypatch.setattr("robust_ann._engine.parts.LEAST_MEMORY", 0)
    monkeypatch.setattr("robust_ann._engine.merge_policy.MAPPED_BYTES", 10_000)
    monkeypatch.setattr("robust_ann._inputs.space.Space.is_dense", False)


def sizes(index):
    return [len(segment) for segment in index._now.segments]


def run(script, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(Path(ra.__file__).parents[1])}
    environment["OPENBLAS_NUM_THREADS"] = "1"
    start = "import os, resource, signal, sys, numpy as np, robust_ann as ra\n"
    command = [sys.executable, "-c", start + textwrap.dedent(script), *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@every_case
@pytest.mark.parametrize("method", ["auto", "tables"])
def test_parts_answer_as_one_index(case, method, small_parts, tmp_path):
    rows, queries = case.rows(4000), case.rows(20, seed=1)
    ids, ends = np.random.default_rng(0).permutation(9000)[:4000], [0, 1, 2, 2, 40, 3000, 4000]
    chunks = (
        (pick(rows, range(a, b)), ids[a:b], [f"row {id}" for id in ids[a:b]])
        for a, b in pairwise(ends)
    )
    index = ra.build(tmp_path / "index", chunks, **case.options, method=method, memory="1MB")
    assert type(index) is ra.Index and len(sizes(index)) > 1 and os.listdir(tmp_path) == ["index"]
    assert_balls(index.search(queries), case.distances(queries, rows), case.radius, ids)
    assert index.find([f"row {id}" for id in ids]).tolist() == ids.tolist()
    now = index._now
    assert 1e12 * now.ledger.risk(now.segments) <= index.certificate.delta <= 1e-6
    index.rekey()
    assert sizes(index) == [4000]


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
def test_vectors_make_one_index_whatever_their_order(metric, monkeypatch, tmp_path):
    """Their inverted file is larger than `memory`, and is the one that an `Index` builds."""
    monkeypatch.setattr("robust_ann._engine.parts.LEAST_MEMORY", 0)
    rng = np.random.default_rng(0)
    topics = [rng.normal(size=(10_000, 64)) + 2 * rng.normal(size=64) for _ in range(3)]
    rows = np.vstack(topics).astype(np.float32)
    index = ra.build(tmp_path / "index", np.array_split(rows, 9), metric, memory="2500kB")
    whole = ra.Index(rows, metric)
    assert sizes(index) == [30_000] and os.listdir(tmp_path) == ["index"]
    assert index.plan == whole.plan and index.plan.bytes > 2_500_000
    queries = rows[::300] + 0.1
    np.testing.assert_array_equal(index.nearest(queries, 5), whole.nearest(queries, 5))


def test_stretches_of_unlike_types_make_one_index(monkeypatch, tmp_path):
    """These are stored as unsigned bytes, signed bytes, float32 and unsigned bytes again."""
    monkeypatch.setattr("robust_ann._engine.parts.LEAST_MEMORY", 0)
    whole, other, floats = 9 * np.random.default_rng(0).normal(size=(3, 8192, 64)).astype("float32")
    chunks = [abs(whole.round()), other.round(), floats, abs(other.round()[:500])]
    index, rows = ra.build(tmp_path / "i", chunks, "euclidean", memory="2500kB"), np.vstack(chunks)
    assert sizes(index) == [len(rows)]
    np.testing.assert_array_equal(index.get(index.ids()), rows)


def test_what_fits_in_memory_is_the_file_that_an_index_saves(tmp_path):
    rows, options = VECTORS.rows(900), {**VECTORS.options, "seed": 1, "method": "tables"}
    ra.Index(rows, **options).save(tmp_path / "whole")
    np.save(tmp_path / "rows.npy", rows)
    for chunks in (
        np.array_split(rows, 7),
        rows.tolist(),
        np.load(tmp_path / "rows.npy", mmap_mode="r"),
        readers.read_chunks(tmp_path / "rows.npy", "euclidean", chunk_rows=100),
        readers.read(tmp_path / "rows.npy", "euclidean"),
    ):
        ra.build(tmp_path / "streamed", chunks, **options)
        assert (tmp_path / "streamed").read_bytes() == (tmp_path / "whole").read_bytes()


def test_sparse_rows_and_no_rows(small_parts, tmp_path):
    rows = sparse_vectors(3000, 2**18, 0)
    index = ra.build(tmp_path / "a", [rows[:1000], rows[1000:]], "cosine", 0.1, memory="1MB")
    assert len(sizes(index)) > 1
    assert_same_hits(index.search(rows[:9]), ra.Index(rows, "cosine", 0.1).search(rows[:9]))
    with pytest.warns(UserWarning, match="no rows"):
        assert len(ra.build(tmp_path / "b", iter([]), "cosine")) == 0


@pytest.mark.parametrize(
    ("chunks", "cause"),
    [
        ("rows.npy", "read_chunks"),
        (7, "iterable of batches"),
        ([[[1, 2]], [[1, 2], [1, np.nan]]], "in batch 1: row 1 holds NaN"),
        ([[[1, 2]], [[1, 2, 3]]], "in batch 1: each row has 3 dimensions"),
        ([([1.5, 2], [3.5, 4])], r"ids must be integers.*\(rows, ids\)"),
        ([([1], [2], [3], [4])], "tuple has 4 items"),
        (np.append(np.ones(5000), np.inf)[:, None], "counting from its row 5,000: row 0 holds"),
        ([(np.ones((5000, 1)), [1, 2])], "2 ids for 5000 rows"),
        ([(np.ones((600, 1)), range(600)), ([[1]], [5])], "id 5 is given twice"),
        ([(np.ones((6000, 1)), range(6000)), ([[1]], [5])], "id 5 is given twice"),
    ],
)
def test_a_refused_build_leaves_the_old_file(chunks, cause, small_parts, monkeypatch, tmp_path):
    monkeypatch.setattr("robust_ann._streaming._SLICE_VALUES", 1000)
    (tmp_path / "index").write_text("old")
    with pytest.raises((TypeError, ValueError), match=cause):
        ra.build(tmp_path / "index", chunks, "euclidean", memory="1MB")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_bad_path_fails_before_any_row_is_read(tmp_path):
    chunks = iter([[[1]]])
    with pytest.raises(FileNotFoundError, match="index"):
        ra.build(tmp_path / "absent" / "index", chunks, "euclidean")
    assert list(chunks)


def test_updates_leave_large_mapped_segments_in_their_file(small_parts, tmp_path):
    rows, queries = VECTORS.rows(4400), VECTORS.rows(20, seed=1)
    index = ra.build(tmp_path / "a", [rows[:4000]], **VECTORS.options, memory="1MB")
    before = sizes(index)
    for first in range(4000, 4400, 100):
        index.add(rows[first : first + 100])
    assert sizes(index)[: len(before)] == before and index._now.segments[-1].built_bytes
    index.remove(range(before[0] // 2))
    assert sizes(index)[0] == before[0] - before[0] // 2
    index.save(tmp_path / "b")
    kept = np.arange(before[0] // 2, 4400)
    exact = VECTORS.distances(queries, rows[kept])
    assert_balls(ra.load(tmp_path / "b").search(queries), exact, VECTORS.radius, kept)


def test_the_command_streams(small_parts, tmp_path):
    rows, path = VECTORS.rows(12_000), tmp_path / "index"
    np.save(tmp_path / "rows.npy", rows)
    flags = ["-m", "euclidean", "-r", "1", "--memory", "4MB", "-o", str(path)]
    result = CliRunner().invoke(main, ["build", *[str(tmp_path / "rows.npy")] * 2, *flags])
    assert result.output.count("12,000 rows") == 2 and "Wrote 24,000 rows" in result.output
    index = ra.load(path)
    assert len(sizes(index)) > 2
    assert_balls(index.search(rows[:5]), np.tile(VECTORS.distances(rows[:5], rows), 2), 1)


@on_linux
def test_rows_of_twice_the_memory_are_built_asked_and_added_to(tmp_path):
    script = """
        def batch(number):
            rows = np.zeros((5000, 1024), np.float32)
            rows[:, :8] = np.random.default_rng(number).random((5000, 8))
            return rows
        ra.Index(batch(0)[:500], "euclidean")
        status = open("/proc/self/status").read()
        limit = 1024 * int(status.split("VmData:")[1].split()[0]) + 150 * 10**6
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
        index = ra.build(sys.argv[1], map(batch, range(15)), "euclidean", memory="100MB", threads=1)
        index.add(batch(15))
        index.save(sys.argv[1])
        index = ra.load(sys.argv[1], mmap=True)
        print([int(index.nearest(batch(number)[7])[0][0, 0]) for number in (0, 9, 15)])
    """
    result = run(script, tmp_path / "index")
    assert result.stdout.strip() == "[7, 45007, 75007]", result.stderr
    assert (tmp_path / "index").stat().st_size > 300 * 10**6
    (tmp_path / "index").unlink()


@on_linux
@pytest.mark.parametrize("limit", [10**5, 6 * 10**6], ids=["in a run", "in the file"])
@pytest.mark.parametrize("dies", [False, True], ids=["full disk", "kill"])
def test_a_failed_write_leaves_the_old_file_and_no_lasting_litter(limit, dies, tmp_path):
    """Passing the limit on a file's size is an error, or a fatal signal if that is not ignored."""
    script = f"""
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL if {dies} else signal.SIG_IGN)
        ra.build(sys.argv[1], np.random.default_rng(0).random((20_000, 64)), "cosine", memory=0)
    """
    path = tmp_path / "index"
    path.write_text("old")
    result = run(script, path)
    if dies:
        assert result.returncode < 0
    else:
        assert f"[Errno {errno.EFBIG}] File too large: {str(path)!r}" in result.stderr
    assert path.read_text() == "old"
    assert len(os.listdir(tmp_path)) == 1 + 2 * (dies and limit > 10**6)
    ra.build(path, [[[1]]], "cosine")
    assert os.listdir(tmp_path) == ["index"]


def test_a_living_writer_s_file_is_not_litter(tmp_path):
    with atomic.replacing(str(tmp_path / "index")) as temporary:
        ra.Index([[1]], "cosine").save(tmp_path / "index")
        Path(temporary).write_text("later")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["later"]
