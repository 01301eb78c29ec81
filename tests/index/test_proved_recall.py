"""`nearest(recall=)` on a real index, against brute force.

Audits draw on the system's randomness, and each promise here fails with probability 10^-6 at most.
"""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from oracle import Case
from oracle import fast_answers as fast

import robust_ann as ra
from robust_ann import _core, audit
from robust_ann._engine import searches
from robust_ann.recall._searches import losses

METRICS = ["euclidean", "cosine", "inner_product"]


def vectors(count, seed=0, dim=40):
    rng = np.random.default_rng(0)
    centres, mixing = rng.standard_normal((50, 16)), rng.standard_normal((16, dim))
    rng = np.random.default_rng(seed + 1)
    latent = centres[rng.integers(50, size=count)] + 0.7 * rng.standard_normal((count, 16))
    return (latent @ mixing + 0.3 * rng.standard_normal((count, dim))).astype(np.float32)


ROWS, QUERIES = vectors(6000), vectors(4000, 1)


@pytest.fixture(autouse=True)
def fast_path_always_pays(monkeypatch):
    """So that no test depends on the clock."""
    monkeypatch.setattr(searches.Pace, "note", lambda *_: None)


def recall_of(ids, exact):
    last = np.partition(exact, ids.shape[1] - 1)[:, ids.shape[1] - 1, None]
    assert (np.diff(np.sort(ids), axis=1) > 0).all()
    return (np.take_along_axis(exact, ids, 1) <= last + 1e-9).mean()


@pytest.mark.parametrize("metric", METRICS)
def test_the_promise_holds_and_most_answers_are_fast(metric):
    index, exact = ra.Index(ROWS, metric), Case(metric, 1).distances(QUERIES, ROWS)
    ids, distances = index.nearest(QUERIES, 10, recall=0.9)
    ledger = index.recall(0.9)
    assert recall_of(ids, exact) >= ledger.proved >= 0.9
    assert (ledger.queries, ledger.target) == (4000, 0.9)
    assert ledger.audited < 2000
    np.testing.assert_allclose(distances, np.take_along_axis(exact, ids, 1), atol=1e-6)
    assert (np.diff(distances) >= 0).all()


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("batch", [1, 300])
def test_more_effort_finds_more(metric, batch):
    index, queries = ra.Index(ROWS, metric), QUERIES[:300]
    exact = Case(metric, 1).distances(queries, ROWS)

    def recall_at(effort):
        parts = [fast(index, part, 10, effort)[0] for part in np.split(queries, 300 // batch)]
        return recall_of(np.vstack(parts), exact)

    assert recall_at(1e-4) < 0.98
    assert recall_at(300) > 0.998


@pytest.mark.parametrize("metric", METRICS)
def test_no_row_within_the_radius_is_left_out(metric):
    queries, exact = QUERIES[:300], Case(metric, 1).distances(QUERIES[:300], ROWS)
    index, truth = ra.Index(ROWS, metric), np.sort(exact)[:, :10]
    radius = np.median(truth)
    inside = truth <= radius - 1e-6
    assert not np.allclose(fast(index, queries, 10, 1e-4)[1][inside], truth[inside])
    ids, distances = fast(index, queries, 10, 1e-4, radius=radius)
    np.testing.assert_allclose(distances[inside], truth[inside], atol=1e-6)
    assert recall_of(ids, exact) < 1


def test_c_holds_for_every_query():
    index, queries = ra.Index(ROWS, "euclidean"), QUERIES[:300]
    truth = np.sort(Case("euclidean", 1).distances(queries, ROWS))[:, :10]
    assert (fast(index, queries, 10, 1e-4)[1] > 1.03 * truth).any()
    assert (fast(index, queries, 10, 1e-4, c=1.03)[1] <= 1.03 * truth + 1e-9).all()


def test_the_radius_and_c_reach_the_fast_path(monkeypatch):
    promises, likely = set(), _core.likely
    monkeypatch.setattr(_core, "likely", lambda *args: promises.add(args[3]) or likely(*args))
    index = ra.Index(ROWS, "euclidean", 3)
    index.nearest(QUERIES[:100], recall=0.9), index.knn_graph(1, 2, recall=0.5)
    assert promises == {(None, 3), (2, 3)}


def test_updates_filters_and_exclusions():
    index, ledger = ra.Index(ROWS[:5000], "euclidean"), ra.Recall(0.9)
    index.nearest(QUERIES[:1], recall=ra.Recall(0.9))
    index.add(ROWS[5000:])
    index.remove(range(0, 6000, 7))
    exact = Case("euclidean", 1).distances(QUERIES, ROWS)
    exact[:, ::7] = exact[:, 1::3] = np.inf
    best = exact.argmin(axis=1)[:, None]
    np.put_along_axis(exact, best, np.inf, 1)
    allow = np.flatnonzero(np.arange(6000) % 3 != 1)
    ids, distances = index.nearest(QUERIES, 5, recall=ledger, allow=allow, exclude=best)
    np.testing.assert_allclose(distances, np.take_along_axis(exact, ids, 1), atol=1e-6)
    assert recall_of(ids, exact) >= ledger.proved
    assert ledger.audited < 2000


def test_queries_with_no_row_to_find_earn_no_allowance():
    index, ledger = ra.Index(ROWS, "euclidean"), ra.Recall(0.5)
    index.nearest(QUERIES[:500], recall=ledger, allow=[])
    index.nearest(QUERIES[:500], recall=ledger, exclude=range(6000))
    assert ledger.queries == 0


def test_an_attack_cannot_break_it():
    index = ra.Index(ROWS, "cosine")

    def attack(search):
        exact = lambda queries: index.nearest(queries, 10)[0]  # noqa: E731
        return audit.attack_recall(search, exact, QUERIES[:2000], rounds=12, seed=0)

    unaudited = attack(lambda queries: fast(index, queries, 10, 0.046)[0])
    assert unaudited.before > 0.9 > unaudited.overall > unaudited.under_attack
    audited = attack(lambda queries: index.nearest(queries, 10, recall=0.9)[0])
    assert audited.overall >= index.recall(0.9).proved >= 0.9
    assert f"{audited.overall:.4f} on all" in str(audited)


def test_the_attack_refuses_answers_that_are_not_ids():
    index = ra.Index(ROWS[:50], "cosine")
    with pytest.raises(ValueError, match="return the ids alone"):
        audit.attack_recall(index.nearest, index.nearest, QUERIES[:9])


def test_threads_share_a_ledger():
    index, exact = ra.Index(ROWS, "euclidean"), Case("euclidean", 1).distances(QUERIES, ROWS)
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda part: index.nearest(part, 5, recall=0.9)[0], np.split(QUERIES, 80))
    assert recall_of(np.vstack(list(found)), exact) >= index.recall(0.9).proved
    assert index.recall(0.9).queries == 4000


@pytest.mark.parametrize("include_self", [False, True])
def test_the_graph(include_self):
    ids = np.random.default_rng(0).permutation(6000) * 2
    index, ledger = ra.Index(ROWS[:5500], "euclidean", ids=ids[:5500]), ra.Recall(0.9)
    index.add(ROWS[5500:], ids[5500:])
    rows = ROWS[np.argsort(ids)]
    exact = Case("euclidean", 1).distances(rows, rows)
    np.fill_diagonal(exact, np.inf)
    found, distances = index.knn_graph(6, recall=ledger, include_self=include_self)
    if include_self:
        assert (found[:, 0] == index.ids()).all() and not distances[:, 0].any()
    assert found.shape == (6000, 6)
    assert recall_of(found[:, int(include_self) :] // 2, exact) >= ledger.proved
    assert ledger.audited < ledger.queries == 6000


def test_a_row_comes_before_its_copies():
    ids, distances = ra.Index([[1.0], [1.0], [3.0]], "euclidean").knn_graph(2, include_self=True)
    assert (ids.tolist(), distances.tolist()) == (
        [[0, 1], [1, 0], [2, 0]],
        [[0, 0], [0, 0], [0, 2]],
    )
    index = ra.Index([[1.0], [3.0]], "inner_product")
    assert index.knn_graph(1, include_self=True)[1].tolist() == [[0], [-8]]


@pytest.mark.parametrize("metric", ["hamming", "jaccard", "manhattan", "euclidean"])
def test_without_a_fast_path_answers_are_exact(metric):
    case = Case(metric, None)
    index = ra.Index(rows := case.rows(300), metric)
    np.testing.assert_array_equal(index.nearest(rows, 3, recall=0.1), index.nearest(rows, 3))
    assert str(index.recall(0.1)) == "The mean recall of 300 queries is 1: every answer was exact."


def test_no_fast_path_is_built_beyond_memory_or_for_exact_answers():
    tight, index = ra.Index(ROWS, "cosine", memory="600kB"), ra.Index(ROWS, "cosine")
    before = index.plan.bytes
    tight.nearest(QUERIES, recall=0.5)
    assert tight.plan.bytes <= 600_000 and tight.recall(0.5).audited == 4000
    index.nearest(QUERIES[:9], recall=1), index.nearest(QUERIES[:9], recall=0.5, c=1)
    assert index.plan.bytes == before
    index.nearest(QUERIES[:9], recall=0.5)
    assert index.plan.bytes > before


def test_the_fast_path_is_saved_and_the_ledger_is_not(tmp_path):
    index = ra.Index(ROWS, "cosine")
    index.nearest(QUERIES[:100], recall=0.9)
    index.save(tmp_path / "index")
    for other in (
        ra.load(tmp_path / "index", mmap=True),
        pickle.loads(pickle.dumps(index)),
        copy.copy(index),
    ):
        assert other._now.segments[0].has_fast_path and other.recall(0.9).queries == 0
        np.testing.assert_array_equal(*(fast(x, QUERIES[:99], 5, 0.1) for x in (index, other)))


@pytest.mark.parametrize("target", [0, -1, 1.01, 99, np.nan, "0.9", True, [0.9]])
def test_a_bad_target(target):
    with pytest.raises((ValueError, TypeError), match="recall target"):
        ra.Index(ROWS[:9], "cosine").nearest(QUERIES[:1], recall=target)


def awkward(name):
    rows = ROWS.astype(np.float64)
    if name == "copies":
        rows[:] = rows[0]
    elif name == "crowd":
        rows[::2] = rows[1]
    elif name == "wild":
        rows[::100, 3] = -1e30
    elif name == "sorted":
        rows = rows[np.argsort(rows[:, 0])]
    return rows * {"huge": 1e140, "tiny": 1e-150}.get(name, 1)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("name", ["copies", "crowd", "wild", "sorted", "huge", "tiny"])
def test_awkward_rows(metric, name):
    rows = awkward(name)
    index, queries = ra.Index(rows, metric), rows[1:200:2] * 1.001
    found, truth = fast(index, queries, 5, 30)[1], index.nearest(queries, 5)[1]
    assert (found <= truth[:, -1:]).mean() > 0.9


def test_an_interrupted_call_earns_nothing_for_its_finished_parts(monkeypatch):
    index, ledger = ra.Index(ROWS, "euclidean"), ra.Recall(0.9)
    allow = [index.filter(range(5000))] * 3000 + [index.filter([1, 2])]
    exact = searches.Searches.exact

    def interrupted(self, which):
        if not self.most_effort:
            raise KeyboardInterrupt
        return exact(self, which)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(searches.Searches, "exact", interrupted)
        index.nearest(QUERIES[:3001], 2, recall=ledger, allow=allow)
    assert ledger.queries == 0
    index.nearest(QUERIES[:3001], 2, recall=ledger, allow=allow)
    assert ledger.audited < ledger.queries == 3001


def test_a_tied_row_does_not_stand_in_for_a_nearer_one():
    exact = np.array([[1, 2, 3, 4]]), np.array([[0.5, 0.5, 1, 1]])
    assert losses((np.array([[1, 2, 8, 9]]), exact[1]), exact).tolist() == [0]
    assert losses((np.array([[6, 7, 8, 9]]), np.ones((1, 4))), exact).tolist() == [0.5]


def test_neither_search_reads_the_tables(monkeypatch):
    index, tables = ra.Index(ROWS, "cosine", 0.01, method="tables"), []
    for name in ("likely", "nearest"):

        def spy(search, request, *rest):
            tables.append(request.segments[0].table_counts)
            return search(request, *rest)

        monkeypatch.setattr(_core, name, partial(spy, getattr(_core, name)))
    index.nearest(QUERIES[:300], recall=0.5)
    assert index.plan.method == "tables" and len(tables) > 1 and not any(tables)
