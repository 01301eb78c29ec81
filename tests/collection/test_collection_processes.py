"""Real processes and threads on one folder: kills, forks, races and a full disk."""

import json
import multiprocessing
import os
import random
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import apsw
import pytest
from collection_tools import assert_filled, fill, finish, keys_of, points, start
from collection_workers import BATCH, SLOTS, write_generation

import robust_ann as ra

posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs fork, signals or rlimits")


def stored_generation(collection, writer):
    """The writer's last batch, after checking that the folder holds just what it then held."""
    where = {"writer": writer}
    items = collection.get(collection.keys(where))
    generations = sorted(item.metadata["generation"] for item in items)
    last = max(generations, default=-1)
    assert generations == sorted([*range(max(0, last + 1 - SLOTS), last + 1)] * BATCH)
    found = collection.search([item.row for item in items], where=where)
    assert found == [[(item.key, 0, item.metadata)] for item in items]
    return last


def acknowledged(process, before):
    output, _ = process.communicate(timeout=300)
    return max([before, *map(int, output.split())])


def assert_sound_and_tidy(collection):
    collection.checkpoint()
    db = apsw.Connection(os.path.join(collection.path, "collection.sqlite"))
    assert db.execute("PRAGMA integrity_check").get == "ok"
    db.close()
    names = [x for x in os.listdir(collection.path) if not x.startswith("collection.sqlite")]
    assert sorted(names) == [collection.stats().checkpoint, "checkpoint.lock"]


@posix_only
def test_kills_at_random_moments_lose_no_acknowledged_write(folder, no_warnings):
    rng, stored = random.Random(0), [-1, -1]
    for _ in range(5):
        writers = [start("write_until_killed", folder, n, stored[n] + 1) for n in (0, 1)]
        try:
            firsts = [int(writer.stdout.readline()) for writer in writers]
            for writer in writers:
                time.sleep(rng.uniform(0, 0.3))
                writer.kill()
        finally:
            for writer in writers:
                writer.kill()
        with ra.Collection(folder) as collection:
            for n, writer in enumerate(writers):
                with writer:
                    told = max([firsts[n], *map(int, writer.stdout.read().split())])
                stored[n] = stored_generation(collection, n)
                assert stored[n] in (told, told + 1)
    with ra.Collection(folder) as collection:
        assert_sound_and_tidy(collection)


@posix_only
def test_a_kill_after_each_step_of_a_write_or_a_checkpoint(live, no_warnings):
    stored = -1
    for step in ("write", "merge", "save", "rename", "name", "purge"):
        writer = start("write_until_killed", live.path, 0, stored + 1, step)
        told = acknowledged(writer, stored)
        assert writer.returncode == -9
        stored = stored_generation(live, 0)
        assert stored in ((told,) if step == "write" else (told, told + 1))
        with ra.Collection(live.path) as newcomer:
            assert stored_generation(newcomer, 0) == stored
    assert_sound_and_tidy(live)


def test_racing_workers_create_one_collection_and_admit_one_copy_of_each_row(folder):
    workers = [start("race_to_add", folder, worker) for worker in range(3)]
    for worker in workers:
        assert "ready" in worker.stdout.readline()
    for worker in workers:
        print(file=worker.stdin, flush=True)
    verdicts = dict(json.loads(line) for worker in workers for line in finish(worker))
    with ra.Collection(folder) as collection:
        keys = collection.keys()
    winners = {key.split("/")[0]: key for key in keys}
    assert len(keys) == len(winners) == 120 and len(verdicts) == 360
    for key, match in verdicts.items():
        assert match == (None if key in keys else winners[key.split("/")[0]])


@posix_only
def test_children_of_a_fork_lose_no_write(folder):
    finish(start("fork_while_in_use", folder))
    with ra.Collection(folder) as collection:
        assert_filled(collection, 220)


def test_a_spawned_process_gets_the_same_folder(live):
    fill(live, 0, 5)
    assert_filled(live, 5)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(fill, live, 5, 9).result()
    assert_filled(live, 9)


def test_python_may_exit_during_a_checkpoint(folder):
    finish(start("fill_and_exit_without_closing", folder))
    with ra.Collection(folder) as collection:
        assert_filled(collection, 3000)


@posix_only
def test_a_limit_on_the_size_of_files_loses_nothing(folder):
    (stored,) = finish(start("run_out_of_space", folder, "limit"))
    assert int(stored) > 100


def test_a_full_disk_loses_nothing(tmp_path):
    """The disk is a small tmpfs, which only this test's own processes see."""
    script = 'mount -t tmpfs -o size=16m tmpfs "$0" && exec "$@"'
    alone = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, tmp_path]
    if not shutil.which("unshare") or subprocess.run([*alone, "true"]).returncode:
        pytest.skip("this user may not mount a file system")
    code = f"import collection_workers as w; w.run_out_of_space({str(tmp_path / 'live')!r}, 'disk')"
    paths = os.pathsep.join([str(Path(__file__).parent), str(Path(ra.__file__).parents[1])])
    stored = subprocess.check_output(
        [*alone, sys.executable, "-c", code], env={**os.environ, "PYTHONPATH": paths}, timeout=300
    )
    assert int(stored) > 100


def test_readers_see_whole_batches_and_every_write_that_returned(live, short_lags, no_warnings):
    told, done = [-1, -1], threading.Event()

    def write(writer, collection):
        for generation in range(120):
            write_generation(collection, writer, generation)
            told[writer] = generation

    def read(writer, collection):
        while not done.wait(0.001):
            before = told[writer]
            (found,) = collection.nearest([0, 0], 1000, where={"writer": writer})
            generations = sorted(match.metadata["generation"] for match in found)
            last = max(generations, default=-1)
            assert last >= before
            assert generations == sorted([*range(max(0, last + 1 - SLOTS), last + 1)] * BATCH)

    with ra.Collection(live.path) as other, ThreadPoolExecutor(6) as pool:
        readers = [pool.submit(read, n, each) for n in (0, 1) for each in (live, other)]
        try:
            for writer in [pool.submit(write, 0, live), pool.submit(write, 1, other)]:
                writer.result()
        finally:
            done.set()
        for reader in readers:
            reader.result()


def test_writes_and_queries_go_on_during_a_checkpoint(live, monkeypatch):
    fill(live, 0, 50)
    saving, may_save, save = threading.Event(), threading.Event(), ra.Index.save

    def held(index, path):
        saving.set()
        assert may_save.wait(300)
        save(index, path)

    monkeypatch.setattr(ra.Index, "save", held)
    with ThreadPoolExecutor(1) as pool:
        checkpoint = pool.submit(live.checkpoint)
        try:
            assert saving.wait(300)
            fill(live, 50, 60)
            assert_filled(live, 60)
        finally:
            may_save.set()
        checkpoint.result()
    assert live.stats().changes_since_checkpoint == 10
    assert_filled(live, 60)


def test_a_backup_beside_a_writer_is_of_one_moment(live, tmp_path):
    writer = start("write_until_killed", live.path, 0, 0)
    try:
        for number in range(4):
            told = [int(writer.stdout.readline()) for _ in range(15)][-1]
            live.backup(tmp_path / f"backup{number}")
            with ra.Collection(tmp_path / f"backup{number}") as backup:
                assert stored_generation(backup, 0) >= told
    finally:
        with writer:
            writer.kill()


def test_a_writer_gives_up_after_the_timeout_and_readers_never_wait(live):
    fill(live, 0, 3)
    holder = apsw.Connection(os.path.join(live.path, "collection.sqlite"))
    holder.execute("BEGIN IMMEDIATE")
    with ra.Collection(live.path, timeout=0.05) as hasty:
        with pytest.raises(TimeoutError, match=r"timeout=0\.05"):
            fill(hasty, 3, 4)
        assert keys_of(hasty.nearest(points(3, 4))) == [["k2"]]
        holder.close()
        fill(hasty, 3, 4)
    assert_filled(live, 4)
