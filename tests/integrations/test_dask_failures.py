"""Workers die for real. Nothing here depends on how long anything takes."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dask_cluster import PATIENCE, dask, local_client
from oracle import CASES, assert_balls, assert_same_hits

from robust_ann.integrations.dask import ShardedIndex, ShardError

da = pytest.importorskip("dask.array")

CASE = CASES[2]
ROWS, QUERIES = CASE.rows(400), CASE.rows(30, seed=1)
DISTANCES = CASE.distances(QUERIES, ROWS)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def kill(client, worker):
    """The worker is this test's own process. Its nanny then starts a new one."""
    os.kill(client.run(os.getpid, workers=[worker])[worker], signal.SIGKILL)
    wait_until(lambda: worker not in client.nthreads())


def saved(rows, path, **options):
    CASE.index(rows, **options).save(path)
    return path


def test_after_a_death_each_answer_is_complete_or_an_error(tmp_path):
    with (
        local_client(tmp_path, workers=1, stealing=False) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        # The victim is the only worker at first, so it is sure to hold these shards.
        (victim,) = client.nthreads()
        options = {"client": client, "method": "tables", **CASE.options}
        lazy = ShardedIndex(da.from_array(ROWS, chunks=90), shards=2, **options)
        files = {
            name: ShardedIndex([saved(ROWS, tmp_path / name)], client)
            for name in ("kept", "replanned", "changed", "deleted")
        }
        only_copy = dask.delayed(client.scatter(ROWS, hash=False))
        orphan = ShardedIndex(da.from_delayed(only_copy, ROWS.shape, float), shards=1, **options)
        client.cluster.scale(2)
        client.wait_for_workers(2, PATIENCE)
        spread = ShardedIndex(ROWS, shards=4, **options)
        saved(ROWS, tmp_path / "replanned", method="tables")
        saved(ROWS[::-1], tmp_path / "changed")
        (tmp_path / "deleted").unlink()
        assert files["replanned"].certificate.kind == "deterministic"

        # The victim dies with a query waiting for it.
        blocker = client.submit(time.sleep, PATIENCE, workers=[victim], priority=10)
        wait_until(lambda: blocker.key in client.call_stack().get(victim, ()))
        in_flight = thread.submit(lazy.search, QUERIES)
        wait_until(lambda: any("search" in key for key in client.processing()[victim]))
        kill(client, victim)
        blocker.cancel()

        assert_balls(in_flight.result(PATIENCE), DISTANCES, CASE.radius)
        for index in (spread, lazy, files["kept"], files["replanned"]):
            assert_balls(index.search(QUERIES), DISTANCES, CASE.radius)
            assert index.certificate.delta <= 1e-6
        assert files["replanned"].certificate.kind == "adaptive"
        with pytest.raises(ShardError, match="no longer gives the same rows"):
            files["changed"].count(QUERIES)
        with pytest.raises(FileNotFoundError):
            files["deleted"].nearest(QUERIES)
        for _ in range(2):
            with pytest.raises(ShardError, match="lost"):
                orphan.sample(QUERIES)

        # With no worker left, a call gives up rather than wait for ever.
        client.wait_for_workers(2, PATIENCE)
        impatient = ShardedIndex(ROWS, shards=2, worker_timeout=0, **options)
        client.cluster.scale(0)
        wait_until(lambda: not client.nthreads())
        with pytest.raises(ShardError, match=r"no worker|lost"):
            impatient.search(QUERIES)


def test_an_acknowledged_update_survives_a_death_or_the_next_call_says_so(tmp_path):
    with (
        local_client(tmp_path, workers=1, stealing=False) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        (victim,) = client.nthreads()
        whole = CASE.index(ROWS[:200])
        lazy = ShardedIndex(da.from_array(ROWS[:200], chunks=90), client, 3, **CASE.options)
        lazy.save(tmp_path / "shards")
        opened = ShardedIndex(tmp_path / "shards", client)
        for index in (whole, lazy, opened):
            index.add(da.from_array(ROWS[200:300]), labels=map(str, range(100)))
            index.remove(range(0, 300, 7))
        opened.save(tmp_path / "shards")
        for index in (whole, opened):
            index.upsert(ROWS[300:], labels=map(str, range(50, 150)))

        np.save(tmp_path / "batch", ROWS[:5])
        sources = {
            "lost": dask.delayed(client.scatter(ROWS[:5], hash=False)),
            "no longer gives the same rows": dask.delayed(np.load)(tmp_path / "batch.npy"),
        }
        doomed = {cause: ShardedIndex(ROWS, client, 2, **CASE.options) for cause in sources}
        for cause, index in doomed.items():
            index.add(da.from_delayed(sources[cause], ROWS[:5].shape, float))
        np.save(tmp_path / "batch", ROWS[5:10])

        # The victim dies in the middle of an upsert, while it computes the new rows.
        def rows_after_a_death(started=tmp_path / "started"):
            if not started.exists():
                started.touch()
                time.sleep(PATIENCE)
            return ROWS[300:]

        rows = da.from_delayed(dask.delayed(rows_after_a_death)(), ROWS[300:].shape, float)
        in_flight = thread.submit(lazy.upsert, rows, labels=map(str, range(50, 150)))
        wait_until((tmp_path / "started").exists)
        kill(client, victim)

        expected = whole.find(map(str, range(50, 150)))
        np.testing.assert_array_equal(in_flight.result(PATIENCE), expected)
        for index in (lazy, opened):
            assert_same_hits(index.search(QUERIES), whole.search(QUERIES))
            np.testing.assert_array_equal(index.pairs(), whole.pairs())
        for cause, index in doomed.items():
            for call in (index.count, index.add):
                with pytest.raises(ShardError, match=cause):
                    call(QUERIES)
            with pytest.raises(ShardError, match=cause):
                index.duplicate_groups()
