"""The folder: its format, its checkpoints, its size, and what an operator can do with it."""

import logging
import os
import shutil
from pathlib import Path

import apsw
import numpy as np
import pytest
from click.testing import CliRunner
from collection_tools import assert_filled, fill, keys_of, numbered, points
from scipy.sparse import csr_array

import robust_ann as ra
from robust_ann.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures" / "collection1"
#: For each kind of row, a metric and the row of number n.
KINDS = {
    "dense": ("euclidean", lambda n: [[n, (1, 0.5, 0.1)[n % 3]]]),
    "sparse": ("cosine", lambda n: csr_array(([1, n + 0.1], ([0, 0], [n, 999])), (1, 1000))),
    "codes": ("hamming", lambda n: np.array([[n >> bit & 1 for bit in range(11)]], bool)),
    "sets": ("jaccard", lambda n: [{n, f"é{n}", bytes([n])}]),
}


def fixture_metadata(n):
    return {"n": n, "x": n / 2, "odd": n % 2 == 1, "tags": ["é", n % 3], "no": None, "in": {"a": n}}


def write_fixture(folder, kind):
    """How the fixtures were made. It leaves stored and ended rows on both sides of a checkpoint."""
    metric, row = KINDS[kind]
    with ra.Collection(folder, metric, 0) as live:
        for n in range(12):
            live.upsert(f"k{n % 10}", row(n), fixture_metadata(n))
            if n == 7:
                live.delete("k2")
                live.checkpoint()
        live.delete("k3")


@pytest.mark.parametrize("kind", KINDS)
def test_a_folder_of_format_1_opens(kind, folder, no_warnings):
    metric, row = KINDS[kind]
    shutil.copytree(FIXTURES / kind, folder)
    with ra.Collection(folder, metric, 0) as live:
        assert live.stats().format == 1 and live.stats().changes_since_checkpoint == 7
        for _ in ("from its checkpoint", "from its rows"):
            for n in range(12):
                expected = [(f"k{n % 10}", fixture_metadata(n))] * (n > 3)
                (found,) = live.search(row(n), 1e-9, where={"tags": "é", "no": None})
                assert [(match.key, match.metadata) for match in found] == expected
            live.checkpoint()
        assert live.keys({"odd": True, "x": {"$gt": 3}, "tags": {"$ne": 0}}) == ["k1", "k7"]
        assert keys_of(live.nearest(row(4), 9, group_by="odd"))[0][0] == "k4"
        live.upsert("new", row(20))
        assert keys_of(live.nearest(row(20))) == [["new"]]


def change_database(folder, sql):
    db = apsw.Connection(str(folder / "collection.sqlite"))
    db.execute(sql)
    db.close()


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda x: change_database(x, "PRAGMA user_version = 2"), "format 2, from a later release"),
        (lambda x: change_database(x, "PRAGMA application_id = 7"), "not a collection's"),
        (lambda x: (x / "collection.sqlite").write_bytes(b"text" * 2000), "is damaged"),
        (lambda x: (x / "collection.sqlite").unlink(), "restore a backup"),
    ],
)
def test_a_database_that_cannot_be_read_is_refused(live, folder, damage, words):
    fill(live, 0, 300)
    live.close()
    damage(folder)
    with pytest.raises(ra.IndexFileError, match=words):
        ra.Collection(folder, "euclidean")
    assert len(list(folder.glob("*.rann"))) == 1


def test_a_file_is_not_a_collection(tmp_path):
    ra.Index(None, "cosine").save(tmp_path / "index")
    with pytest.raises(NotADirectoryError, match="is a folder"):
        ra.Collection(tmp_path / "index", "cosine")


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        Path.unlink,
        flip,
        lambda path: os.truncate(path, 100),
        lambda path: ra.Index(points(0, 300), "cosine").save(path),
        lambda path: ra.Index(points(0, 7), "euclidean", 1.0).save(path),
    ],
)
def test_a_damaged_checkpoint_is_rebuilt(live, folder, damage, caplog):
    fill(live, 0, 300)
    live.close()
    (checkpoint,) = folder.glob("*.rann")
    assert len(ra.load(checkpoint)) == 300
    damage(checkpoint)
    for warnings in (1, 0):
        caplog.clear()
        with ra.Collection(folder) as reopened:
            assert_filled(reopened, 300)
        assert caplog.text.count("rebuilding the checkpoint") == warnings


def test_opening_after_a_clean_close_builds_nothing(live, folder, caplog):
    fill(live, 0, 2000)
    live.close()
    with caplog.at_level(logging.DEBUG, "robust_ann"), ra.Collection(folder) as reopened:
        assert_filled(reopened, 2000)
    assert [record.args[1] for record in caplog.records] == [0], "rows that were indexed"


def test_a_user_who_slept_through_checkpoints_catches_up(live, no_warnings):
    fill(live, 0, 20)
    assert len(live.nearest([0, 0], 99, where={"n": {"$gte": 0}})[0]) == 20
    with ra.Collection(live.path) as other:
        for n in (19, 18, 17):
            other.delete(f"k{n}")
            other.checkpoint()
    assert keys_of(live.nearest([0, 0], 99, where={"n": {"$gte": 0}})) == [numbered(0, 17)]


def test_a_failed_checkpoint_is_reported_and_fails_no_write(live, monkeypatch, caplog):
    def refuse(*_):
        raise OSError("no room")

    with monkeypatch.context() as patch:
        patch.setattr(ra.Index, "save", refuse)
        fill(live, 0, 2000)
        live._cache._thread.join()
    assert "no room" in live.stats().maintenance_error and "no write is lost" in caplog.text
    assert_filled(live, 2000)
    live.checkpoint()
    assert live.stats().maintenance_error is None


def test_the_size_follows_the_live_rows(folder, no_warnings):
    rows = np.random.default_rng(0).random((2000, 256), np.float32)

    def size_after(write):
        with ra.Collection(folder, "euclidean") as live:
            write(live)
        return sum(path.stat().st_size for path in folder.iterdir())

    first = size_after(lambda live: live.upsert(numbered(0, 2000), rows))
    assert first < 4 * rows.nbytes
    churned = size_after(lambda live: [live.upsert(numbered(0, 2000), rows) for _ in range(10)])
    assert churned < 1.3 * first
    assert size_after(lambda live: live.delete(numbered(100, 2000))) < first / 8


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such permissions")
def test_only_the_owner_can_read_a_checkpoint_or_a_backup(live, folder, tmp_path):
    fill(live, 0, 5)
    live.checkpoint()
    live.backup(tmp_path / "backup")
    paths = [folder, tmp_path / "backup", *tmp_path.glob("*/*.rann")]
    assert [path.stat().st_mode & 0o077 for path in paths] == [0] * 4


def test_a_backup_overwrites_nothing(live, folder):
    fill(live, 0, 5)
    with pytest.raises(FileExistsError, match="new or empty folder"):
        live.backup(folder)
    assert_filled(live, 5)


def test_stats_and_inspect(live):
    fill(live, 0, 1200)
    live.checkpoint()
    live.upsert("k0", [0, 0], {"title": "\x1b[31m\x9b" + "x" * 500})
    stats = live.stats()
    assert (stats.rows, stats.changes, stats.changes_since_checkpoint) == (1200, 1202, 2)
    assert stats.checkpoint_bytes == os.path.getsize(os.path.join(live.path, stats.checkpoint))
    result = CliRunner().invoke(main, ["inspect", live.path, "-n", "2"], catch_exceptions=False)
    *lines, newest, older = result.output.splitlines()
    assert {"metric: euclidean", "rows: 1,200", "format: 1"} <= set(lines)
    assert newest.isprintable() and newest.endswith("x...") and older == """  'k1199'  {"n":1199}"""
    assert live.stats() == stats


def test_a_bulk_load_builds_no_index_until_it_is_asked(live, monkeypatch, caplog):
    monkeypatch.setattr("robust_ann.collection._cache.BULK_SECONDS", 600)
    with caplog.at_level(logging.DEBUG, "robust_ann"):
        for first in range(0, 6000, 2000):
            fill(live, first, first + 2000)
        assert keys_of(live.nearest(points(5999, 6000))) == [["k5999"]]
        live._cache._thread.join()
    built = [record.args[1] for record in caplog.records if "indexed" in record.msg]
    assert sum(built) == 6000 and live.stats().changes_since_checkpoint == 0
