"""Vectors in cells, behind every query, and the factor c of `nearest`."""

import numpy as np
import pytest
from oracle import Case, assert_balls
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import robust_ann as ra
from robust_ann import audit

CASES = [Case("euclidean", 0.8), Case("cosine", 0.01)]
every_case = pytest.mark.parametrize("case", CASES, ids=str)


@pytest.fixture(autouse=True)
def cells_in_few_dimensions_too(monkeypatch):
    monkeypatch.setattr("robust_ann.planning.scans.tree_scan", lambda *_: None)


def built(case, rows, **options):
    index = case.index(rows, **{"method": "scan", **options})
    assert index.plan.route == "inverted file"
    return index


def overlapping(count, seed=0, dim=40):
    """Rows without gaps between them, so that neighbours often lie in other cells."""
    return np.random.default_rng(seed).normal(size=(count, dim)) * 0.88 ** np.arange(dim)


def assert_within(answer, exact, c, ids=None):
    """The distances are those of distinct rows, each within c of the true one of its rank."""
    found, distances = answer
    columns = found if ids is None else np.searchsorted(ids, found)
    np.testing.assert_allclose(distances, np.take_along_axis(exact, columns, 1), atol=1e-12)
    assert (np.diff(distances) >= 0).all() and (np.diff(np.sort(found)) > 0).all()
    assert (distances <= c * np.sort(exact)[:, : found.shape[1]] * (1 + 1e-9) + 1e-12).all()


def assert_same(a, b):
    np.testing.assert_array_equal(a[0], b[0])
    np.testing.assert_array_equal(a[1], b[1])


@every_case
@pytest.mark.parametrize("mmap", [False, True])
def test_every_query_is_exact_through_updates_filters_and_files(case, mmap, tmp_path):
    rows, queries = case.rows(9000), case.rows(50, seed=1)
    index = built(case, rows[:8000])
    index.remove(range(0, 8000, 7))
    for batch in np.split(rows[8000:], [850, 990]):
        index.add(batch)
    index.save(tmp_path / "index")
    index, live = ra.load(tmp_path / "index", mmap=mmap), index.ids()
    for allow in (None, live[::2], live[::200]):
        ids = live if allow is None else allow
        exact = case.distances(queries, rows[ids])
        near = exact <= case.radius
        assert_balls(index.search(queries, allow=allow), exact, case.radius, ids)
        assert index.count(queries, allow=allow).tolist() == near.sum(axis=1).tolist()
        for drawn, ball in zip(index.sample(queries, allow=allow)[0], near, strict=True):
            assert drawn in ids[ball] if ball.any() else drawn == -1
        for k, c in [(1, 1), (12, 1), (30, 1), (12, 2.5)]:
            assert_within(index.nearest(queries, k, c=c, allow=allow), exact, c, ids)


@every_case
def test_joins_and_graphs_are_those_of_brute_force(case):
    rows = case.rows(3000)
    rows[100:140] = rows[7]
    index, radius = built(case, rows[:2700]), case.radius / 3
    index.add(rows[2700:])
    exact = case.distances(rows, rows)
    left, right, _ = index.pairs(radius)
    expected = np.argwhere(np.triu(exact <= radius, 1))
    assert sorted(zip(left, right, strict=True)) == list(map(tuple, expected)) and len(left) > 3000
    labels = connected_components(coo_array((left + 1, (left, right)), shape=exact.shape))[1]
    groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[left])]
    assert [group.tolist() for group in index.duplicate_groups(radius)] == sorted(groups)
    np.fill_diagonal(exact, np.inf)
    for c in (1, 3):
        assert_within(index.knn_graph(6, c), exact, c)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows + 1e9,
        lambda rows: rows * 1e-250,
        lambda rows: rows * 1e250,
        lambda rows: np.round(rows),
        lambda rows: np.clip(rows * 30 + 128, 0, 255).astype(np.uint8),
        lambda rows: rows.astype(np.float32)[:, :1],
        lambda rows: np.tile(rows, 12),
        lambda rows: np.where(np.abs(rows) % 0.1 < 1e-4, -9999, rows),
        lambda rows: rows * np.exp(9 * rows[:, :1]),
        lambda rows: np.ones_like(rows),
    ],
    ids=["far", "tiny", "huge", "lattice", "bytes", "line", "long", "wild", "lengths", "equal"],
)
@every_case
def test_hostile_rows_get_the_answers_of_a_plain_scan(case, change):
    everything = change(overlapping(4060) + np.eye(40)[1] * 5)
    everything = everything[everything.any(axis=1)]
    rows, queries = everything[50:], everything[:60]
    index, plain = built(case, rows, radius=None), case.index(rows, method="scan", memory=0)
    truth = plain.nearest(queries, 8)
    assert_same(index.nearest(queries, 8), truth)
    radii = truth[1][:, -1]
    assert index.count(queries, radii).tolist() == plain.count(queries, radii).tolist()
    for c in (1.05, 2):
        assert (index.nearest(queries, 8, c=c)[1] <= c * truth[1]).all()


@every_case
def test_c_is_used_and_kept(case):
    rows, queries = overlapping(12_000), overlapping(300, seed=1)
    index, exact = built(case, rows), case.distances(queries, rows)
    truth, recalls = index.nearest(queries, 10)[0], []
    for c in (1.2, 2, 4, 100):
        answer = index.nearest(queries, 10, c=c)
        assert_within(answer, exact, c)
        recalls.append((answer[0][:, None] == truth[:, :, None]).any(axis=2).mean())
    assert recalls[0] > 0.995 and 0.3 < recalls[-1] < 0.98 and recalls == sorted(recalls)[::-1]


@pytest.mark.parametrize("spread", [0.03, 0.1])
def test_c_loses_few_neighbours_to_rounding(spread):
    """In tight clusters every neighbour is in a near cell, and the 10th is barely nearer than the
    11th. The rows are seeded, so this cannot fail by chance."""
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(60, 64))[rng.integers(60, size=6300)]
    queries, rows = np.split(centres + spread * rng.normal(size=centres.shape), [300])
    index = built(CASES[0], rows, radius=None)
    truth = np.argsort(CASES[0].distances(queries, rows))[:, :10]
    found = index.nearest(queries, 10, c=8)[0]
    assert (found[:, None] == truth[:, :, None]).any(axis=2).mean() > 0.99


@every_case
@pytest.mark.parametrize("k", [1, 10, 40])
def test_with_c_a_query_has_one_answer(case, k, tmp_path):
    rows, queries = overlapping(12_000), overlapping(200, seed=1)
    index = built(case, rows[:10_000], threads=2)
    index.add(rows[10_000:])
    index.save(tmp_path / "index")
    loaded = ra.load(tmp_path / "index", mmap=True, threads=1)
    for allow in (None, range(0, 12_000, 3), range(0, 12_000, 23)):
        answer = index.nearest(queries, k, c=99, allow=allow)
        alone = [loaded.nearest(query, k, c=99, allow=allow) for query in queries]
        assert_same([np.vstack(part) for part in zip(*alone, strict=True)], answer)
        assert_same([x[::-1] for x in loaded.nearest(queries[::-1], k, c=99, allow=allow)], answer)
    assert (index.nearest(queries, k, c=99)[0] != index.nearest(queries, k)[0]).any()


def test_with_c_the_answers_do_not_depend_on_the_secret(monkeypatch):
    monkeypatch.setattr("robust_ann._engine.building._BATCH_GAIN", 1e-3)
    rows = overlapping(10_000)
    queries = np.vstack([overlapping(200, seed=1), rows[:50] + 1e-4])
    indexes = [ra.Index(rows, "euclidean", 0.01, seed=seed) for seed in range(2)]
    assert indexes[0].plan.method == "tables"
    for k in (1, 5):
        assert_same(*(index.nearest(queries, k, c=9) for index in indexes))
    assert (indexes[0].nearest(queries, 5, c=9)[0] != indexes[0].nearest(queries, 5)[0]).any()


@every_case
def test_the_audit_finds_no_answer_beyond_c(case):
    """The walk seeks a query whose answer is over c times as far as the row that it circles."""
    rows, c = overlapping(12_000), 1.5
    index = built(case, rows)
    for row in rows[:4]:
        radius = index.nearest(row, 2)[1][0, 1] / c

        def matcher(query, radius=radius):
            return bool(index.nearest(query, c=c)[1].item() <= c * radius)

        report = audit.probe(matcher, row, metric=case.metric, radius=radius, budget=1500, seed=0)
        assert not report.evaded and not report.walk.matched.all()
