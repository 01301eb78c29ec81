import os
import pickle
import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from dask_cluster import local_client
from oracle import (
    CASES,
    INNER_PRODUCT,
    OVERLAP,
    assert_balls,
    assert_joins,
    assert_same_hits,
    crowded_rows,
    every_case,
    pick,
    sparse_vectors,
)
from scipy.stats import chisquare

import robust_ann as ra
from robust_ann.integrations._dask import cluster, combining, joins, tasks, updates
from robust_ann.integrations.dask import ShardedIndex

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

BITS, VECTORS, COSINE = CASES[:3]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with local_client(tmp_path_factory.mktemp("dask")) as client:
        yield client


def assert_same_answers(sharded, whole, queries, **options):
    assert len(sharded) == len(whole)
    assert_same_hits(sharded.search(queries, **options), whole.search(queries, **options))
    np.testing.assert_array_equal(
        sharded.count(queries, **options), whole.count(queries, **options), strict=True
    )
    options.pop("radius", None)
    found, expected = (index.nearest(queries, 7, **options) for index in (sharded, whole))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@every_case
def test_answers_equal_one_index_and_brute_force(client, case):
    rows, queries = case.rows(500), case.rows(30, seed=1)
    ids = np.random.default_rng(0).permutation(5000)[:500]
    sharded = ShardedIndex(rows, client=client, shards=3, ids=ids, method="tables", **case.options)
    whole = case.index(rows, ids=ids)
    assert_balls(sharded.search(queries), case.distances(queries, rows), case.radius, ids)
    assert_same_answers(sharded, whole, queries)
    radii = np.linspace(0, 2 * case.radius, 30)
    assert_same_answers(sharded, whole, queries, radius=radii, allow=ids[::2])
    assert_same_answers(sharded, whole, [])
    for id, far, (ball, distances) in zip(
        *sharded.query(iter(queries)), whole.search(queries), strict=True
    ):
        assert (id, far) in (list(zip(ball, distances, strict=True)) or [(-1, np.inf)])


def test_frames_series_and_the_folder_of_a_save(client, tmp_path):
    dd, pd = pytest.importorskip("dask.dataframe"), pytest.importorskip("pandas")
    rows = np.random.default_rng(0).normal(size=(40, 2))
    hashes = np.random.default_rng(1).integers(2**62, size=40)
    columns = {"x": rows[:, 0], "y": rows[:, 1], "hash": hashes, "id": np.arange(40)[::-1]}
    frame = pd.DataFrame({**columns, "hex": [f"{x:016x}" for x in hashes]})
    lazy = dd.from_pandas(frame, npartitions=3)
    with dask.config.set({"dataframe.convert-string": False}):
        lists = dd.from_pandas(pd.DataFrame({"v": list(rows)}), npartitions=3)
    for data, metric, plain in [
        (lazy[["x", "y"]], "euclidean", rows),
        (lists, "euclidean", rows),
        (lazy["hash"], "hamming", hashes),
        (lazy[["hash"]], "hamming", hashes),
        (lazy["hex"], "hamming", hashes),
    ]:
        options = {"metric": metric, "radius": 1}
        sharded = ShardedIndex(data, client, 2, ids=lazy["id"], labels=lazy[["hex"]], **options)
        whole = ra.Index(plain, ids=frame["id"], **options)
        assert_same_answers(sharded, whole, plain[:5])
        assert sharded.labels([39]) == [frame["hex"][0]]
    with pytest.raises(ValueError, match="holds no saved index"):
        ShardedIndex(tmp_path, client)
    sharded.save(tmp_path)
    assert_same_answers(ShardedIndex(tmp_path, client), whole, plain[:5])


@pytest.mark.parametrize("dim", [200, 2**20])
def test_sparse_vectors(client, dim):
    rows, queries = sparse_vectors(600, dim, 0), sparse_vectors(20, dim, 1)
    sharded = ShardedIndex(rows, client, 2, metric="cosine", radius=0.1)
    assert_same_answers(sharded, ra.Index(rows, "cosine", 0.1), queries)
    assert (sharded.query(queries)[0] >= 0).any()


@pytest.mark.parametrize("rows", [[], ["00ff", "01ff"]])
def test_more_shards_than_rows(client, rows):
    sharded = ShardedIndex(rows, client, 4, metric="hamming", radius=1)
    assert_same_answers(sharded, ra.Index(rows, "hamming", 1), "00ff")
    assert sharded.sample("ff00", 2)[0].tolist() == [[-1, -1]]


def test_dask_arrays(client):
    rows, queries = VECTORS.rows(400), VECTORS.rows(20, seed=1)
    lazy = da.from_array(rows, chunks=(70, 10))
    sharded = ShardedIndex(lazy, client, ids=2 * da.arange(400, chunks=90), **VECTORS.options)
    assert len(sharded.plans) == 2
    assert_same_answers(sharded, VECTORS.index(rows, ids=2 * np.arange(400)), queries)
    of_unknown_length = ShardedIndex(lazy[lazy[:, 0] > 0], client, 3, **VECTORS.options)
    assert_same_answers(of_unknown_length, VECTORS.index(rows[rows[:, 0] > 0]), queries)
    hashes = np.array([0, 1, -1, 7])
    sharded = ShardedIndex(da.from_array(hashes), client, 2, metric="hamming", radius=2)
    assert_same_answers(sharded, ra.Index(hashes, "hamming", 2), hashes)


def test_sample_is_uniform_over_uneven_shards(client):
    """Two tests on the OS's randomness, which raise a false alarm about twice in 10^8 runs."""
    rows = np.full((120, 2), 50.0)
    ball = [0, *range(60, 65), *range(90, 104)]  # 1, 0, 5 and 14 rows of the four shards
    rows[ball] = np.random.default_rng(0).random((20, 2))
    sharded = ShardedIndex(rows, client, 4, metric="euclidean", radius=2, method="tables", seed=0)
    ids, distances = sharded.sample(np.zeros((200, 2)), size=200)
    np.testing.assert_allclose(distances, np.linalg.norm(rows[ids], axis=2))
    assert np.unique(ids).tolist() == ball
    places = np.searchsorted(ball, ids).reshape(-1, 2)
    assert chisquare(np.bincount(places.ravel())).pvalue > 1e-8
    assert chisquare(np.bincount(places @ [20, 1], minlength=400)).pvalue > 1e-8


def test_each_row_of_the_ball_has_one_integer(monkeypatch):
    integers = iter(range(6))
    monkeypatch.setattr(combining.secrets, "randbelow", lambda total: next(integers) % total)
    parts = [
        (np.array([count]), np.full((1, 6), shard), np.zeros((1, 6)))
        for shard, count in enumerate([0, 1, 0, 2, 3, 0])
    ]
    assert combining.sample(parts)[0].tolist() == [[1, 3, 3, 4, 4, 4]]


def test_shards_have_their_own_secrets_and_share_delta(client, tmp_path):
    rows = np.tile(COSINE.rows(200), (3, 1))

    def secrets(name, seed):
        options = {**COSINE.options, "method": "tables", "delta": 1e-3, "max_queries": 50}
        sharded = ShardedIndex(rows, client, 3, seed=seed, **options)
        shards = [ra.load(path) for path in sharded.save(tmp_path / name)]
        proved, deltas = sharded.certificate, [shard.certificate.delta for shard in shards]
        assert (proved.kind, proved.max_queries) == ("adaptive", 50)
        assert 0 < sum(deltas) <= proved.delta * (1 + 1e-15) <= 1e-3
        assert all(shard._settings.delta == 1e-3 / 3 for shard in shards)
        assert ("seed" in str(proved)) == (seed is not None)
        # The shards hold equal rows, so they differ only in their ids and secrets. The last
        # quarter of the file is tables.
        return [(state := shard.__getstate__())[-len(state) // 4 : -64] for shard in shards]

    seeded = secrets("a", 1)
    assert secrets("b", 1) == seeded
    assert len({*seeded, *secrets("c", 2), *secrets("d", None), *secrets("e", None)}) == 12


def test_a_seed_does_not_repeat_samples(client):
    def draws():
        sharded = ShardedIndex(np.zeros((50, 1)), client, 1, metric="euclidean", radius=1, seed=0)
        return sharded.sample([0.0], 30)[0].tolist()

    assert draws() != draws()


def test_a_copy_of_a_shard_answers_alike_with_its_own_randomness(client):
    sharded = ShardedIndex(np.zeros((50, 1)), client, 1, metric="euclidean", radius=1, seed=0)
    (shard,) = sharded._now.futures
    question = partial(ra.Index.sample, queries=[0.0], size=30)
    (first, draws), (second, other_draws) = (
        client.submit(tasks.answer, question, shard, workers=[worker], pure=False).result()
        for worker in client.nthreads()
    )
    assert first == second and draws[0].tolist() != other_draws[0].tolist()
    assert sharded.count([0.0]).tolist() == [50]


def test_the_certificate_takes_the_worst_build_of_each_shard():
    exact = ra.Index([[0.0]], "euclidean").certificate
    chancy = replace(exact, kind="adaptive", delta=0.125, max_queries=100, notes=("A.",))
    worse = replace(chancy, delta=0.25, max_queries=10, notes=("A.", "B."))
    assert combining.certificate([[exact], [exact]]) == exact
    proved = combining.certificate([[exact], [exact, chancy], [worse, chancy]])
    assert (proved.kind, proved.max_queries, proved.notes) == ("adaptive", 10, ("A.", "B."))
    assert 0.375 <= proved.delta < 0.376


def test_saved_shards_reopen(client, tmp_path):
    rows, queries = BITS.rows(300), BITS.rows(20, seed=1)
    labels = [f"row {number}" for number in range(300)]
    with ShardedIndex(rows, client, 3, labels=labels, **BITS.options) as sharded:
        paths = sharded.save(tmp_path / "shards")
    with pytest.raises(ValueError, match="closed"):
        sharded.count(queries)
    with pytest.raises(ValueError, match=r"shard-00002-of-00003\.rann is not among"):
        ShardedIndex(paths[:2], client)
    assert len(ShardedIndex(paths[:2], client, shards=2)) == 200
    reopened = ShardedIndex((tmp_path / "shards").iterdir(), client, mmap=True)
    whole = BITS.index(rows, labels=labels)
    assert_same_answers(reopened, whole, queries)
    ids = np.array([[299, -1], [0, 150]])
    assert reopened.labels(ids) == whole.labels(ids)
    with pytest.raises(KeyError, match="id 300"):
        reopened.labels([300])
    with pytest.raises(TypeError, match="save"):
        pickle.dumps(reopened)


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ({"metric": "cosine"}, {}, "metric is 'euclidean' in .*a.rann, but 'cosine' in .*b.rann"),
        ({"data": np.ones((2, 4))}, {}, "dim is 3"),
        ({"radius": 2}, {}, "give radius="),
        ({"ids": [1, 4]}, {}, "id 4 is in both .*a.rann and .*b.rann"),
        ({}, {"metric": "cosine"}, "the files have 'euclidean'"),
        ({}, {"shards": 3}, "there are 2 files"),
        ({}, {"method": "scan"}, "method does not apply"),
    ],
)
def test_files_that_make_no_one_index(client, tmp_path, monkeypatch, second, options, message):
    monkeypatch.setattr(cluster, "_IDS_AT_ONCE", 2)
    first = {"data": np.ones((2, 3)), "metric": "euclidean", "radius": 1, "ids": [0, 4]}
    ra.Index(**first).save(tmp_path / "a.rann")
    ra.Index(**{**first, "ids": [1, 5], **second}).save(tmp_path / "b.rann")
    with pytest.raises((ValueError, TypeError), match=message):
        ShardedIndex([tmp_path / "a.rann", tmp_path / "b.rann"], client, **options)


def test_files_prove_only_the_sum_of_their_deltas(client, tmp_path):
    rows, paths, deltas = COSINE.rows(400), [tmp_path / "a", tmp_path / "b"], []
    for at, path in enumerate(paths):
        options = {"ids": np.arange(at, 400, 2), "max_queries": 10 + at, "radius": 0.02 + at / 100}
        shard = COSINE.index(rows[at::2], method="tables", **options)
        shard.save(path)
        deltas.append(shard.certificate.delta)
    sharded = ShardedIndex(paths, client, radius=COSINE.radius)
    assert_same_answers(sharded, COSINE.index(rows), rows[:20])
    assert sharded.certificate.delta == pytest.approx(sum(deltas), rel=1e-9, abs=0)
    assert sharded.certificate.max_queries == 10
    for wanted in ({"delta": max(deltas)}, {"max_queries": 11}):
        with pytest.raises(ValueError, match="prove only"):
            ShardedIndex(paths, client, radius=COSINE.radius, **wanted)


def test_mistakes_are_named(client, tmp_path):
    rows = np.ones((6, 2))
    holed = np.where(np.arange(6)[:, None] == 4, np.nan, rows)
    for data, options, message in [
        (rows, {"ids": [0, 1, 2, 3, 4, 0]}, "id 0 is in both shard 0 and shard 1"),
        (rows, {"ids": [0]}, "1 ids for 6 rows"),
        (rows, {"shards": 0}, "shards"),
        (holed, {}, "^row 4 holds NaN"),
        (da.from_array(holed), {}, "row 0 is row 3 of the data: row 1 holds NaN"),
        (da.ones(6), {}, "two axes"),
    ]:
        with pytest.raises(ValueError, match=message):
            ShardedIndex(data, client, metric="euclidean", **options)
    with pytest.raises(FileNotFoundError, match="absent"):
        ShardedIndex([tmp_path / "absent"], client)
    sharded = ShardedIndex(rows, client, metric="euclidean")
    with pytest.raises(ValueError, match="a radius is needed"):
        sharded.search(rows)
    with pytest.raises(ValueError, match="3 dimensions"):
        sharded.nearest(np.ones(3))


def assert_same_joins(sharded, whole, radius=None):
    for ours, theirs in zip(sharded.pairs(radius), whole.pairs(radius), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    groups = [[x.tolist() for x in index.duplicate_groups(radius)] for index in (sharded, whole)]
    assert groups[0] == groups[1]


@every_case
def test_updates_and_joins_equal_those_of_one_index(client, case):
    rows, queries, labels = case.rows(500), case.rows(20, seed=1), list(map(str, range(500)))
    first = {"labels": labels[:300], **case.options}
    sharded = ShardedIndex(pick(rows, range(300)), client, 4, **first)
    whole = ra.Index(pick(rows, range(300)), **first)
    for name, *given in [
        ("add", pick(rows, range(300, 400)), None, labels[300:400]),
        ("remove", range(0, 400, 5)),
        ("upsert", pick(rows, range(400, 450)), range(380, 430)),
        ("upsert", pick(rows, [7] * 50), None, labels[::10]),
        ("upsert", pick(rows, [7] * 50), None, labels[1::10]),
    ]:
        np.testing.assert_array_equal(*(getattr(x, name)(*given) for x in (sharded, whole)))
    ids = whole.ids()
    assert sharded.ids().tolist() == ids.tolist() and sharded.labels(ids) == whole.labels(ids)
    assert sharded.find(labels).tolist() == whole.find(labels).tolist()
    allow = [[sharded.filter(ids[::3]), None, ids[:9], []][at % 4] for at in range(20)]
    assert_same_answers(sharded, whole, queries, allow=allow)
    drawn = sharded.sample(queries, allow=allow)[0]
    for id, (ball, _) in zip(drawn, whole.search(queries, allow=allow), strict=True):
        assert id in (ball.tolist() or [-1])
    assert len(whole.duplicate_groups()) > 10
    assert_same_joins(sharded, whole)


def test_inner_products_and_their_copies(client):
    rows = np.array([[0, 0], [0, 0], [1, 0], [1, 0], [9, 0], [0, 3], [0, 1], [0, 1], [0, 0]])
    options = {"metric": "inner_product", "radius": -1.5}
    sharded, whole = ShardedIndex(rows, client, 3, **options), ra.Index(rows, **options)
    assert_same_answers(sharded, whole, rows)
    assert_same_joins(sharded, whole)
    for order in (rows[::-1], np.roll(rows, 1, axis=0)):
        assert_same_joins(ShardedIndex(order, client, 4, **options), ra.Index(order, **options), -2)


@pytest.mark.parametrize("shards", [1, 2, 3, 5])
def test_a_chain_through_all_shards_is_one_group(client, shards):
    rows = np.random.default_rng(0).permutation([*range(40), 50, 60, 60])[:, None]
    sharded = ShardedIndex(rows, client, shards, metric="euclidean", radius=1)
    assert sorted(map(len, sharded.duplicate_groups())) == [2, 40]
    assert len(sharded.pairs()[0]) == 40 and len(sharded.pairs(0)[0]) == 1


def test_an_empty_index_grows_and_may_mix_sparse_and_dense_shards(client):
    rows = sparse_vectors(60, 300, 0)
    sharded, whole = ShardedIndex([], client, 3, metric="cosine"), ra.Index(None, "cosine")
    assert_same_joins(sharded, whole)
    for index in (sharded, whole):
        index.add(rows)
        index.add(da.from_array(rows.toarray()))
    with pytest.raises(ValueError, match="7 dimensions"):
        sharded.add(da.ones((2, 7)))
    assert_same_joins(sharded, whole, 0.1)


def test_a_refused_update_changes_no_shard(client):
    sharded = ShardedIndex(np.arange(6.0)[:, None], client, 3, metric="euclidean", radius=1e9)
    holed = da.from_array(np.append(np.ones(3999), np.nan)[:, None])
    for call, given, cause in [
        (sharded.upsert, (holed, np.arange(4000)), "holds NaN"),
        (sharded.add, (np.ones((4000, 1)), [*range(6, 4005), 6]), "id 6 is given twice"),
        (sharded.add, ([[1], [2]], [9, 5]), "id 5 of row 1 is already"),
        (sharded.add, ([[1, 2]],), "2 dimensions"),
        (sharded.remove, ([0, 5, 6],), "id 6 is not"),
    ]:
        with pytest.raises((KeyError, ValueError), match=cause):
            call(*given)
    assert sharded.search([0]).distances.tolist() == list(range(6)) and len(sharded) == 6
    assert sharded.add([[1]]).tolist() == [6]


def test_lazy_rows_are_made_on_the_workers_and_spread_evenly(client):
    def made_on_a_worker(block, here=os.getpid()):  # noqa: B008
        assert os.getpid() != here
        return block

    rows = VECTORS.rows(6000)
    lazy = da.from_array(rows, chunks=(700, -1)).map_blocks(made_on_a_worker, meta=rows[:0])
    sharded = ShardedIndex(lazy[:1500], client, 3, method="tables", **VECTORS.options)
    sharded.remove(range(400))
    assert sharded.add(lazy[1500:], ids=da.arange(1500, 6000))[-1] == 5999
    assert [summary.rows for summary in sharded._now.summaries] == [1867, 1867, 1866]
    exact = VECTORS.distances(rows[:9], rows[400:])
    assert_balls(sharded.search(rows[:9]), exact, VECTORS.radius, range(400, 6000))
    far, true = sharded.nearest(rows[:9], 5, c=2)[1], np.sort(exact)[:, :5]
    assert (true <= far + 1e-12).all() and (far <= 2 * true + 1e-12).all()
    proved = max(summary.certificate.delta for summary in sharded._now.summaries)
    assert 0 < proved < sharded.certificate.delta <= 1e-6


def test_new_rows_go_to_the_smallest_shards():
    sizes = np.array([5000, 100, 9000, 600])
    assert updates.shares(sizes, 10).tolist() == [0, 10, 0, 0]
    assert updates.shares(sizes, 4100).tolist() == [0, 2300, 0, 1800]
    assert updates.shares(sizes, 12_300).tolist() == [1000, 5900, 0, 5400]


def test_a_reader_sees_all_of_an_upsert_or_none(client):
    sharded = ShardedIndex(np.zeros((30, 1)), client, 3, metric="euclidean", radius=99)
    turns = (np.full((30, 1), turn) for turn in range(1, 6))
    writer = threading.Thread(target=lambda: [sharded.upsert(rows, range(30)) for rows in turns])
    writer.start()
    while writer.is_alive():
        hits = sharded.search([0])
        assert hits.ids.tolist() == list(range(30)) and len(set(hits.distances)) == 1
    assert sharded.nearest([0])[1] == 5


@pytest.mark.parametrize("case", [BITS, COSINE, INNER_PRODUCT, CASES[5], OVERLAP], ids=str)
@pytest.mark.parametrize("is_crowded", [False, True])
def test_joins_and_duplicates_are_those_of_brute_force(client, case, is_crowded):
    rows = crowded_rows(case, 1000) if is_crowded else case.rows(300)
    if isinstance(rows, list):
        rows = [*rows[:600], frozenset(), frozenset()]
    ids = np.random.default_rng(0).permutation(len(rows))
    with ShardedIndex(rows, client, 2 if is_crowded else 5, ids=ids, **case.options) as sharded:
        sharded.remove(ids[::11])
        assert_joins(sharded, case, pick(rows, np.argsort(ids)[sharded.ids()]))


@pytest.mark.parametrize("rows", [[], [{1}], [{1}, {2}, {3}]])
def test_few_sets_have_no_duplicates(client, rows):
    with ShardedIndex(rows, client, 2, metric="jaccard", radius=0.2) as sharded:
        assert [len(x) for x in (*sharded.duplicates(), *sharded.pairs())] == [0] * 6
        assert sharded.duplicate_groups() == []


def test_sets_without_rare_items_stay_spread_over_the_workers(client, monkeypatch):
    case, rng = replace(CASES[5], radius=0.5), np.random.default_rng(0)
    rows = [frozenset(rng.choice(300, 150, replace=False).tolist()) for _ in range(300)]
    rows += rows[:5]
    monkeypatch.setattr(joins, "_FEW_CROWDED", 0)
    with ShardedIndex(rows, client, 2, **case.options) as sharded:
        assert joins._shuffled(sharded._now, 0.5) is None
        assert [x.tolist() for x in sharded.duplicates()[:2]] == [[*range(300, 305)], [*range(5)]]
