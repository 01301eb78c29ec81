"""Awkward shapes of data, each beside its clean twin. A large ratio is a cliff. CPU times."""

import time
from functools import partial

import faiss
import numpy as np
import pytest
from harness import report
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

import robust_ann as ra

ASKED = 1000


def side_by_side(shape, twin, awkward, clean, rounds=3):
    """Returns what the two calls do."""
    seconds, results = np.empty((rounds, 2)), [None, None]
    for turn in range(rounds):
        for side, call in enumerate((awkward, clean)):
            start = time.process_time()
            results[side] = call()
            seconds[turn, side] = time.process_time() - start
    slow, fast = 1e3 * seconds.min(axis=0)
    report("awkward", shape=shape, twin=twin, ms=slow, twin_ms=fast, ratio=slow / fast)
    return results


def topic(number, count, seed=0, dim=128):
    """Clusters in a subspace of the topic's own."""
    own, rng = np.random.default_rng([1, number]), np.random.default_rng([2, number, seed])
    centres, mixing = 2 * own.standard_normal((200, 24)), own.standard_normal((24, dim))
    latent = centres[rng.integers(200, size=count)] + rng.standard_normal((count, 24))
    rows = latent @ mixing + 0.5 * rng.standard_normal((count, dim)) + 8 * own.standard_normal(dim)
    return rows.astype(np.float32)


def index_of(rows, metric="euclidean"):
    return ra.Index(rows, metric, threads=1)


@pytest.mark.parametrize("added", [2000, 20_000, 60_000])
def test_a_new_topic(added):
    old, new = topic(0, 300_000), topic(1, added)
    grown, fresh = index_of(old), index_of(np.vstack([old, new]))
    grown.add(new)
    for number, which in enumerate(["the old topic", "the new topic"]):
        queries = topic(number, ASKED, seed=1)
        shape = f"{added:,} rows of a new topic added; queries of {which}"
        found = side_by_side(
            shape, "a fresh index", *(partial(x.nearest, queries, 10) for x in (grown, fresh))
        )
        np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("order", ["sorted by topic", "shuffled"])
def test_a_streamed_build(tmp_path, order):
    rows = np.vstack([topic(number, 100_000) for number in range(8)])
    if order == "shuffled":
        np.random.default_rng(0).shuffle(rows)
    streamed = ra.build(tmp_path / "index", rows, "euclidean", memory="80MB", threads=1)
    queries = np.vstack([topic(number, ASKED // 8, seed=1) for number in range(8)])
    calls = [partial(x.nearest, queries, 10) for x in (streamed, index_of(rows))]
    shape = f"800,000 rows streamed into 80 MB, {order}"
    np.testing.assert_array_equal(*side_by_side(shape, "built in memory", *calls))


def test_four_million_rows_in_300_mb(tmp_path):
    rows = np.vstack([topic(0, 100_000, seed) for seed in range(2, 42)])
    streamed = ra.build(tmp_path / "index", rows, "euclidean", memory="300MB", threads=1)
    calls = [partial(x.nearest, topic(0, ASKED, seed=1), 10) for x in (streamed, index_of(rows))]
    shape = "4,000,000 rows streamed into 300 MB"
    np.testing.assert_array_equal(*side_by_side(shape, "built in memory", *calls))


def tight_clusters(count, rows, rng):
    return rng.standard_normal((count, 128))[rng.integers(count, size=len(rows))] + rows / 10**4


def with_wild_values(rows, rng):
    rows = rows.copy()
    rows.flat[rng.integers(rows.size, size=len(rows) // 100)] = -9999
    return rows


CHANGES = {
    "20 tight clusters": partial(tight_clusters, 20),
    "300 tight clusters": partial(tight_clusters, 300),
    "1,000 tight clusters": partial(tight_clusters, 1000),
    "a -9999 in one row of a hundred": with_wild_values,
    "log-normal lengths": lambda rows, rng: rows * rng.lognormal(size=(len(rows), 1)),
    "a tenth of the rows far away": lambda rows, rng: (
        rows + 1e4 * (rng.random((len(rows), 1)) < 0.1)
    ),
}


@pytest.mark.parametrize("shape", CHANGES)
def test_changed_rows(shape):
    clean = topic(0, 300_000 + ASKED)
    changed = CHANGES[shape](clean, np.random.default_rng(0)).astype(np.float32)
    calls = [partial(index_of(x[ASKED:]).nearest, x[:ASKED], 10) for x in (changed, clean)]
    found = side_by_side(shape, "the rows as they were", *calls)[0]
    exact = cdist(changed[:20], changed[ASKED:])
    np.testing.assert_allclose(found[1][:20], np.sort(exact)[:, :10])


def test_products_with_tight_clusters():
    clean = topic(0, 300_000 + ASKED)
    changed = tight_clusters(300, clean, np.random.default_rng(0)).astype(np.float32)
    indexes = [(index_of(x[ASKED:], "inner_product"), x[:ASKED]) for x in (changed, clean)]
    calls = [partial(index.nearest, queries, 10) for index, queries in indexes]
    found = side_by_side("300 tight clusters, by inner product", "the rows as they were", *calls)[0]
    exact = 1 - changed[:20].astype(float) @ changed[ASKED:].T
    np.testing.assert_allclose(found[1][:20], np.sort(exact)[:, :10])


def beside_faiss(shape, rows, queries):
    calls = partial(index_of(rows).nearest, queries, 10), partial(faiss.knn, queries, rows, 10)
    found = side_by_side(shape, "faiss flat", *calls, rounds=2)[0]
    np.testing.assert_allclose(found[1][:20], np.sort(cdist(queries[:20], rows))[:, :10])


def test_queries_far_from_tight_clusters():
    rng = np.random.default_rng(0)
    rows = tight_clusters(20, topic(0, 300_000), rng).astype(np.float32)
    queries = rng.standard_normal((ASKED, 128), np.float32)
    beside_faiss("20 tight clusters, asked far from all", rows, queries)


def test_embeddings_of_unlike_lengths(workload):
    rows = workload("glosses")[0]
    rows = rows * np.random.default_rng(0).lognormal(size=(len(rows), 1)).astype(np.float32)
    beside_faiss("glosses of log-normal lengths, Euclidean", rows[ASKED:], rows[:ASKED])


def test_nearest_on_an_index_with_a_small_radius(workload):
    rows, queries = workload("glosses")
    narrow, plain = ra.Index(rows, "cosine", 0.02, threads=1), index_of(rows, "cosine")
    calls = [partial(index.nearest, queries[:ASKED], 10) for index in (narrow, plain)]
    for when, rounds in [("at first", 1), ("in steady use", 3)]:
        shape = f"glosses with a radius of 0.02, {when}"
        np.testing.assert_array_equal(*side_by_side(shape, "no radius", *calls, rounds=rounds))


def test_towns():
    rng = np.random.default_rng(0)
    sizes = 1 / np.arange(1, 2001)
    town = rng.choice(2000, 10**6 + ASKED, p=sizes / sizes.sum())
    places = rng.uniform(0, 1000, (2000, 2))[town] + rng.standard_normal((len(town), 2))
    queries, rows = np.split(places, [ASKED])
    calls = partial(index_of(rows).nearest, queries, 10), partial(cKDTree(rows).query, queries, 10)
    ours, theirs = side_by_side("a million places in towns", "SciPy's cKDTree", *calls, rounds=9)
    np.testing.assert_allclose(ours[1], theirs[0])


@pytest.mark.parametrize("dim", [4, 6, 8])
def test_rows_that_fill_few_dimensions(dim):
    """Columns of zeros change no distance, but rule out the k-d tree."""
    short = np.random.default_rng(0).standard_normal((300_000 + ASKED, dim), np.float32)
    padded = np.pad(short, [(0, 0), (0, 9 - dim)])
    calls = [partial(index_of(x[ASKED:]).nearest, x[:ASKED], 10) for x in (short, padded)]
    ours, twin = side_by_side(f"{dim} Gaussian coordinates", "padded with zeros to 9", *calls)
    np.testing.assert_allclose(ours[1], twin[1], rtol=1e-6)


@pytest.mark.parametrize("dim", [1152, 1536])
def test_wide_rows(dim):
    rows = topic(0, 20_000, dim=dim)
    builds = partial(index_of, rows), partial(index_of, rows[:, :1024].copy())
    side_by_side(f"a build of {dim:,} dimensions", "of 1,024", *builds, rounds=1)


@pytest.mark.parametrize("c", [1, 2])
def test_queries_of_noise(workload, c):
    rows, noise = workload("glosses")[0], np.random.default_rng(0).standard_normal((ASKED, 384))
    noise = (noise / np.linalg.norm(noise, axis=1, keepdims=True)).astype(np.float32)
    calls = (
        partial(index_of(rows, "cosine").nearest, noise, 10, c=c),
        partial(faiss.knn, noise, rows, 10),
    )
    ours, theirs = side_by_side(
        f"glosses, asked with noise, c = {c}", "faiss flat", *calls, rounds=1
    )
    assert (np.abs(ours[1] - theirs[0] / 2) <= (c - 1) * theirs[0] / 2 + 1e-5).all()


@pytest.mark.parametrize("share", [0.005, 0.03, 0.1, 0.3])
def test_a_filter(share):
    rows, queries = topic(0, 300_000), topic(0, ASKED, seed=1)
    kept = np.flatnonzero(np.random.default_rng(0).random(len(rows)) < share)
    index, alone = index_of(rows), ra.Index(rows[kept], "euclidean", ids=kept, threads=1)
    calls = partial(index.nearest, allow=index.filter(kept)), alone.nearest
    found = side_by_side(
        f"a filter that keeps {share:.1%}, with c = 2",
        "an index of those rows",
        *(partial(call, queries, 10, c=2) for call in calls),
        rounds=6,
    )
    assert (found[0][1] <= 2 * alone.nearest(queries, 10)[1]).all()


def test_a_lone_code():
    codes = np.random.default_rng(0).integers(256, size=(5000, 32), dtype=np.uint8)
    index, queries = ra.Index(codes, "hamming", 31), list(codes)
    core, now, context = ra._core.search_code, index._now, index._context
    metric, segments = now.space.core, now.segments
    side_by_side(
        "5,000 hashes, one query per call",
        "the core's call alone",
        lambda: sum(index.search(query) is not None for query in queries),
        lambda: sum(core(metric, segments, query, 31, context) is not None for query in queries),
        rounds=9,
    )


def test_exclude():
    rows = topic(0, 300_000)
    plain, own = partial(index_of(rows).nearest, rows[:ASKED]), np.arange(ASKED)[:, None]
    calls = partial(plain, 10, exclude=own), partial(plain, 11)
    ours, longer = side_by_side("`exclude=` of one id each", "a plain query", *calls)
    np.testing.assert_array_equal(ours[0], longer[0][:, 1:])


@pytest.mark.parametrize("dim", [32, 60])
def test_the_memory_of_narrow_rows(dim):
    """The ids and the codes do not shrink in proportion to the rows."""
    rows = topic(0, 300_000, dim=dim)
    index = index_of(rows)
    assert index.nearest(rows[:100], 1)[0].ravel().tolist() == list(range(100))
    kept = index.plan.bytes + 8 * len(rows) + rows.nbytes
    report("narrow rows", dimensions=dim, of_rows=kept / rows.nbytes)
