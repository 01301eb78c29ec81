"""The greedy rule, crowds, overlap and the partitioned join, against brute force."""

import os
import pickle
import tempfile
from itertools import product
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import (
    ALL_CASES,
    CASES,
    OVERLAP,
    ROUTES,
    Case,
    assert_balls,
    assert_joins,
    crowded_rows,
    pick,
    with_lists,
)

import robust_ann as ra
from robust_ann._engine import joins, partitions

SETS = [Case("jaccard", 0.3), OVERLAP]
small_sets = st.lists(st.frozensets(st.integers(0, 14), max_size=12), min_size=1, max_size=30)
radii = st.sampled_from([0, 0.1, 0.2, 1 / 3, 0.5, 0.75, 0.99, 1])


@pytest.fixture
def partitioned():
    """Has even a few sets go through the disk, and shows whether they did."""
    with (
        mock.patch.object(joins, "_PARTITIONED_ROWS", 1),
        mock.patch.object(partitions, "on_disk", wraps=partitions.on_disk) as on_disk,
    ):
        yield on_disk


def updated(case, rows, **options):
    """Several segments, with shuffled ids and removed rows."""
    ids = np.random.default_rng(0).permutation(5 * len(rows))[: len(rows)]
    cuts = [0, len(rows) * 5 // 6, len(rows) - 10, len(rows)]
    index = case.index(None, **options)
    for part in map(range, cuts, cuts[1:]):
        index.add(pick(rows, part), ids[part])
    index.remove(ids[::9])
    return index


def assert_own_joins(case, index, **options):
    rows = index.get(index.ids())
    assert_joins(index, case, rows, **options)


@pytest.mark.parametrize(
    ("case", "route"),
    [*product(ALL_CASES, ["plain", "auto"]), *product(CASES, ["tables"])],
    ids=str,
)
def test_each_dropped_row_has_the_first_kept_row_near_it(case, route):
    rows = pick(case.rows(400), np.random.default_rng(0).permutation(np.r_[:400, :60, [5] * 20]))
    assert_own_joins(case, updated(case, rows, **ROUTES[route]))


@pytest.mark.parametrize("case", ALL_CASES, ids=str)
def test_crowds_change_no_answer(case):
    index = updated(case, crowded_rows(case, 1000))
    now = index._now
    crowd = ra._core.crowded(now.space.core, now.segments, case.radius, index._context)
    assert 128 <= len(crowd) < len(index)
    assert_own_joins(case, with_lists(index) if case in SETS else index)


def test_crowds_that_touch_are_one_group_and_far_ones_are_not():
    line = np.concatenate([np.linspace(0, 0.1, 600) + at for at in (0, 1.099, 2.3, 50)])
    index = ra.Index(line[:, None], "euclidean", 1)
    assert [len(group) for group in index.duplicate_groups()] == [1200, 600, 600]
    assert_joins(index, Case("euclidean", 1), line[:, None])


def test_a_crowd_whose_rows_are_all_kept():
    """They are near one row, and not near each other."""
    case, shared = OVERLAP, frozenset(range(5))
    rows = [shared | set(range(100 * n, 100 * n + 9)) for n in range(1, 300)]
    rows += [shared | {-n} for n in range(1, 300)]
    index = case.index(rows)
    assert len(index.duplicates()[0]) == 299
    assert_joins(index, case, rows)


@pytest.mark.parametrize("case", [Case("hamming", 9), Case("euclidean", 1.0), *SETS], ids=str)
def test_a_crowd_is_not_paired(case):
    """Its 2e9 pairs would not fit in memory, and going through them would take minutes."""
    count, rng = 60_000, np.random.default_rng(0)
    if case in SETS:
        rows = [frozenset([*range(20), 100 + n]) for n in range(count)]
    elif case.metric == "hamming":
        rows = np.zeros((count, 256), bool)
        rows[np.arange(count)[:, None], rng.integers(256, size=(count, 4))] = True
    else:
        rows = rng.normal(size=(count, 8)) / 100
    index = case.index(rows, method="scan")
    ids, kept, _ = index.duplicates()
    assert len(ids) == count - 1 and not kept.any()
    assert [len(group) for group in index.duplicate_groups()] == [count]


def test_a_chain_keeps_rows_along_all_of_it():
    windows = [set(range(5 * n, 5 * n + 100)) for n in range(41)]
    ids, kept, distances = ra.Index(windows, "jaccard", 0.2).duplicates()
    assert sorted(set(range(41)) - set(ids.tolist())) == list(range(0, 41, 3))
    assert (kept == ids // 3 * 3).all() and distances.max() <= 0.2


def test_under_overlap_the_excerpt_goes_and_the_book_stays():
    index = ra.Index([range(40, 50), range(1000), range(990, 1010)], "overlap", 0.1)
    assert [x.tolist() for x in index.duplicates()] == [[0], [1], [0]]
    assert [x.tolist() for x in index.duplicates(order=[0, 1, 2])] == [[1], [0], [0]]


@pytest.mark.parametrize(
    ("order", "cause"),
    [
        ([0, 1], "lacks id 2"),
        ([0, 1, 1], "id 1 twice"),
        ([0, 1, 2, 7], "id 7 is not"),
        ({0}, "set"),
    ],
)
def test_an_order_must_list_each_id_once(order, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ra.Index(np.eye(3), "euclidean", 1).duplicates(order=order)


def test_an_empty_index_has_no_duplicates():
    assert [len(x) for x in ra.Index(None, "overlap").duplicates()] == [0, 0, 0]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(small_sets, radii, st.sampled_from(["jaccard", "overlap"]))
def test_any_small_sets_on_every_route(rows, radius, metric):
    case = Case(metric, radius)
    index, exact = case.index(rows, memory=0), case.distances(rows, rows)
    listed = with_lists(index)
    assert_balls(listed.search(rows), exact, radius)
    assert_joins(listed, case, rows)
    with mock.patch.object(joins, "_PARTITIONED_ROWS", 1):
        assert_joins(index, case, rows)


@pytest.mark.parametrize("case", SETS, ids=str)
def test_templates_change_no_answer(case):
    """The shared items' lists are long, so queries shorten their prefixes."""
    rng = np.random.default_rng(0)
    own = [rng.integers(100, 3000, rng.integers(2, 60)).tolist() for _ in range(700)]
    rows = [frozenset([*range(rng.integers(55, 60)), *items]) for items in own]
    index = with_lists(case.index(rows))
    assert_balls(index.search(rows[:100]), case.distances(rows[:100], rows), case.radius)
    assert_joins(index, case, rows)


@pytest.mark.filterwarnings("ignore:nearest scans every row")
@pytest.mark.parametrize("route", ["plain", "auto"])
def test_overlap_answers_every_query_after_updates_and_a_copy(route):
    index = pickle.loads(pickle.dumps(updated(OVERLAP, OVERLAP.rows(900), **ROUTES[route])))
    ids, queries = index.ids(), [*OVERLAP.rows(60, seed=1), frozenset(), frozenset(range(300))]
    exact = OVERLAP.distances(queries, index.get(ids))
    for radius in (0, 0.2, 0.6, 1):
        assert_balls(index.search(queries, radius), exact, radius, ids)
    assert index.count(queries).tolist() == (exact <= 0.2).sum(axis=1).tolist()
    found, distances = index.nearest(queries, 30)
    assert found.tolist() == ids[np.argsort(exact, kind="stable")[:, :30]].tolist()
    assert distances.tolist() == np.sort(exact)[:, :30].tolist()
    drawn = index.sample(queries)[0]
    assert ((drawn >= 0) == (exact <= 0.2).any(axis=1)).all()
    assert (exact[drawn >= 0, np.searchsorted(ids, drawn[drawn >= 0])] <= 0.2).all()


@pytest.mark.parametrize("case", SETS, ids=str)
def test_sets_whose_lists_do_not_fit_are_partitioned(case, partitioned, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    rows = [*crowded_rows(case, 700), *[frozenset()] * 50]
    assert_own_joins(case, updated(case, rows, memory=0))
    assert partitioned.called and not os.listdir(tmp_path)
    partitioned.reset_mock()
    case.index(rows).duplicates()
    assert not partitioned.called


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_named(partitioned, monkeypatch):
    index = SETS[0].index(SETS[0].rows(300), memory=0)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: open("/dev/full", "r+b"))  # noqa: SIM115
    with pytest.raises(OSError, match=r"No space left.*TMPDIR"):
        index.duplicates()
