"""Self-joins where they could turn quadratic: with a crowd, and over many shards."""

import time

import numpy as np
import pytest
from harness import report, timed
from scipy import sparse

import robust_ann as ra

ROWS = 100_000


def as_sets(items):
    ends, flat = np.arange(len(items) + 1) * items.shape[1], np.sort(items).ravel()
    return sparse.csr_array((np.ones(len(flat), bool), flat, ends), shape=(len(items), 2**61))


def cpu_seconds(call):
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


@pytest.mark.parametrize(
    ("metric", "radius"), [("jaccard", 0.2), ("overlap", 0.2), ("hamming", 31), ("euclidean", 100)]
)
def test_half_the_rows_are_near_copies_of_one(workload, metric, radius):
    rng = np.random.default_rng(0)
    if metric == "hamming":
        rows = rng.integers(256, size=(ROWS, 32), dtype=np.uint8)
        crowd = rows[0] ^ np.packbits(rng.random((ROWS // 2, 256)) < 0.02, axis=1)
    elif metric == "euclidean":
        rows = workload("sift")[0][:ROWS].astype(np.float32)
        crowd = rows[0] + 2 * rng.normal(size=(ROWS // 2, 128))
    else:
        rows = rng.integers(2**60, size=(ROWS, 100))
        crowd = np.where(rng.random((ROWS // 2, 100)) < 0.02, rows[::2], rows[0])
    crowded, times = rows.copy(), []
    crowded[2::2] = crowd[1:]
    for data in (rows, crowded):
        index = ra.Index(as_sets(data) if data.shape[1] == 100 else data, metric, radius, threads=1)
        grouping, groups = cpu_seconds(index.duplicate_groups)
        dropping, (_, kept, _) = cpu_seconds(index.duplicates)
        times.append((grouping, dropping))
    assert len(groups[0]) >= ROWS // 2 - 5 and np.count_nonzero(kept == 0) >= ROWS // 2 - 5
    groups, duplicates = np.divide(*times[::-1]).tolist()
    report("crowds", metric=metric, duplicate_groups=groups, duplicates=duplicates, target=3)


def test_shards_on_dask():
    distributed = pytest.importorskip("distributed")
    from robust_ann.integrations.dask import ShardedIndex

    items = np.random.default_rng(0).integers(2**60, size=(200_000, 30))
    items[1::10, :28] = items[::10, :28]
    rows, seconds = as_sets(items), {}
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **options) as client:
        indexes = {n: ShardedIndex(rows, client, n, metric="jaccard", radius=0.2) for n in (2, 32)}
        for shards in (2, 32) * 2:
            took, (ids, kept, _) = timed(indexes[shards].duplicates)
            assert np.array_equal([ids, kept], [np.arange(1, 200_000, 10), ids - 1])
            seconds[shards] = min(took, seconds.get(shards, np.inf))
    ratio = seconds[32] / seconds[2]
    report("dask_join", in_2_shards=seconds[2], in_32=seconds[32], ratio=ratio, target=1.5)
