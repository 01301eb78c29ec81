"""A real cluster of two worker processes, on this machine only."""

import logging
from contextlib import contextmanager

import pytest

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

#: No test waits this long unless it is about to fail.
PATIENCE = 180


@contextmanager
def local_client(folder, workers=2, stealing=True, memory_limit=0):
    settings = {
        "distributed.scheduler.work-stealing": stealing,
        "distributed.scheduler.worker-ttl": None,
        "distributed.worker.profile.enabled": False,
        "distributed.worker.memory.terminate": False,
        "temporary-directory": str(folder),
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=memory_limit,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, timeout=PATIENCE, set_as_default=False) as client,
    ):
        client.wait_for_workers(workers, PATIENCE)
        yield client
