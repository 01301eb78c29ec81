"""Shuffled frames, `exclude`, proved recall and short memory on a real cluster."""

import pickle
import time
import warnings

import numpy as np
import pytest
from dask_cluster import local_client
from oracle import CASES, assert_same_hits

import robust_ann as ra
from robust_ann.integrations._dask import tasks
from robust_ann.integrations.dask import ShardedIndex, ShardError

dd, pd = pytest.importorskip("dask.dataframe"), pytest.importorskip("pandas")

ROWS = 600
SHUFFLES = {
    "shuffle": lambda frame: frame.shuffle("group", ignore_index=True),
    "sort": lambda frame: frame.sort_values("group"),
    "merge": lambda frame: frame.merge(
        dd.from_pandas(pd.DataFrame({"group": range(7), "z": 0}), 4), on="group", broadcast=False
    ),
}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with local_client(tmp_path_factory.mktemp("dask")) as client:
        yield client


def frame_of(ids):
    columns = {"x": ids * 1.0, "y": -1.0 * ids, "id": ids, "name": ids.astype(str)}
    return dd.from_pandas(pd.DataFrame({**columns, "group": ids % 7}), 4)


def assert_paired(index, ids):
    assert index.nearest(np.column_stack([ids, -ids]))[0].ravel().tolist() == ids.tolist()


@pytest.mark.parametrize("name", SHUFFLES)
@pytest.mark.filterwarnings("ignore:Dask currently has limited support")
def test_a_shuffled_frame_keeps_its_ids_and_labels(client, name):
    """The client is not the default one, so Dask shuffles on disk."""
    frame = SHUFFLES[name](frame_of(ids := np.arange(ROWS)))
    keys = {"ids": frame["id"], "labels": frame["name"]}
    if name == "sort":
        index = ShardedIndex([], client, 2, metric="euclidean")
        index.add(frame[["x", "y"]], **keys)
    else:
        index = ShardedIndex(frame[["x", "y"]], client, 3, metric="euclidean", **keys)
    assert_paired(index, ids)
    assert index.labels(ids) == list(map(str, ids))


def test_what_cannot_be_paired_is_refused(client):
    plain = frame_of(np.arange(ROWS))
    frame, other = plain.shuffle("group"), plain.shuffle("id")
    for rows, ids in (
        (frame[["x", "y"]], np.arange(ROWS)),
        (frame[["x", "y"]].to_dask_array(), frame["id"]),
        (frame[["x", "y"]], other["id"]),
        (plain[["x", "y"]], frame["id"]),
    ):
        with pytest.raises(ValueError, match=r"no fixed order.*persist"):
            ShardedIndex(rows, client, metric="euclidean", ids=ids)
    with pytest.warns(UserWarning, match="by position"):
        steady = plain.shuffle("group", shuffle_method="tasks")
        ShardedIndex(steady[["x", "y"]], client, metric="euclidean", ids=range(ROWS))
    kept = client.persist(frame)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the rows of a shuffled")
        rows = kept[["x", "y"]].to_dask_array()
        assert_paired(ShardedIndex(rows, client, metric="euclidean", ids=kept["id"]), np.arange(9))
    with pytest.raises(TypeError, match="no order"):
        ShardedIndex({"00ff", "ff00"}, client, metric="hamming", labels=["a", "b"])


def test_exclude_equals_that_of_one_index(client):
    case = CASES[1]
    rows = case.rows(300)
    sharded, whole, queries = (
        ShardedIndex(rows, client, 3, **case.options),
        case.index(rows),
        rows[:20],
    )
    ragged = [range(at, 300, 2 + at) for at in range(20)]
    for exclude in (set(range(0, 300, 2)), np.arange(20)[:, None], ragged):
        options = {"exclude": exclude, "allow": np.arange(280)}
        hits = whole.search(queries, **options)
        assert_same_hits(sharded.search(queries, **options), hits)
        np.testing.assert_array_equal(sharded.count(queries, **options), np.diff(hits.offsets))
        np.testing.assert_array_equal(*(x.nearest(queries, 4, **options) for x in (sharded, whole)))
        for drawn, (ball, _) in zip(sharded.sample(queries, 5, **options)[0], hits, strict=True):
            assert set(drawn) <= (set(ball) or {-1})


@pytest.fixture(scope="module")
def large(client):
    rng = np.random.default_rng(0)
    rows, queries = (rng.normal(size=(n, 24)).astype(np.float32) for n in (12_000, 2000))
    return ShardedIndex(rows, client, 2, metric="euclidean"), ra.Index(rows, "euclidean"), queries


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    """Timed on so few rows, the exact search may win, and would then answer all."""
    monkeypatch.setattr("robust_ann._engine.searches.Pace.note", lambda *_: None)


def recall_of(found, true):
    return (found[:, :, None] == true[:, None]).sum() / true.size


def test_a_proved_recall(large):
    """Here and below, the promise fails with probability at most 1e-6."""
    sharded, whole, queries = large
    true = whole.nearest(queries, 5)[0]
    ids, distances = sharded.nearest(queries, 5, recall=0.8)
    ledger = sharded.recall(0.8)
    assert ledger.audited < ledger.queries == 2000 and 0.8 <= ledger.proved <= recall_of(ids, true)
    np.testing.assert_allclose(
        distances[:, 0], np.linalg.norm(whole.get(ids[:, 0]) - queries, axis=1), 1e-5
    )
    np.testing.assert_array_equal(sharded.nearest(queries, 5, recall=1)[0], true)

    halves = np.arange(0, 12_000, 2), np.arange(1, 12_000, 2)
    allow = [[], None, *[halves[0]] * 1500, *[halves[1]] * 498]
    options, ledger = {"allow": allow, "exclude": true[:, :1]}, ra.Recall(0.8)
    ids = sharded.nearest(queries, 5, recall=ledger, **options)[0]
    assert (ids[0] == -1).all() and (ids[2:1502] % 2 == 0).all() and (ids != true[:, :1]).all()
    exact = whole.nearest(queries, 5, **options)[0]
    assert ledger.queries == 1999 and 0.8 <= ledger.proved <= recall_of(ids[1:], exact[1:])


def test_the_audit_sees_a_shard_whose_fast_search_finds_nothing(large, monkeypatch):
    """That shard holds half of the neighbours, so only exact answers can keep the promise."""
    sharded, whole, queries = large
    ask = type(sharded._now).ask

    def lossy(self, method, **keywords):
        replies = ask(self, method, **keywords)
        if method is tasks.timed and keywords["effort"]:
            seconds, (ids, distances) = replies[0]
            replies[0] = seconds, (np.full_like(ids, -1), np.full_like(distances, np.inf))
        return replies

    monkeypatch.setattr(type(sharded._now), "ask", lossy)
    ids = sharded.nearest(queries, 5, recall=(ledger := ra.Recall(0.9)))[0]
    assert 0.9 <= ledger.proved <= recall_of(ids, whole.nearest(queries, 5)[0])


def test_a_mapped_shard_is_spilled_as_its_path(tmp_path):
    rows = CASES[1].rows(3000)
    CASES[1].index(rows).save(path := tmp_path / "a.rann")
    shard = tasks.open_file(str(path), True, 1)
    assert len(spilled := pickle.dumps(shard)) < 1000
    assert pickle.loads(spilled).index._now.segments[0].is_mapped
    CASES[1].index(rows[:5]).save(path)
    assert len(pickle.loads(pickle.dumps(shard)).index) == 3000


def test_a_worker_that_is_paused_for_memory_is_named(tmp_path):
    CASES[1].index(CASES[1].rows(10)).save(path := tmp_path / "a.rann")
    with local_client(tmp_path, workers=1, memory_limit="20MB") as client:
        while any(x["status"] != "paused" for x in client.scheduler_info()["workers"].values()):
            time.sleep(0.05)
        with pytest.raises(ShardError, match=r"paused.*memory_limit"):
            ShardedIndex([path], client, mmap=True, worker_timeout=1)
