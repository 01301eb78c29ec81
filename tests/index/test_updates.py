"""Ids, labels, adds and removes."""

import pickle

import numpy as np
import pytest
from oracle import assert_balls, every_case, every_method, pick

import robust_ann as ra


def line(ids, **options):
    return ra.Index([[10 * (i + 1)] for i in range(len(ids))], "euclidean", 5, ids=ids, **options)


@every_method
def test_large_ids_are_kept_exactly(method):
    ids = [2**53 + 1, 0, 2**63 - 1, 2**31]
    index = line(ids, method=method)
    assert index.nearest([0], 4)[0].tolist() == [ids] and index.ids().tolist() == sorted(ids)
    assert 2**53 + 1 in index and not any(id in index for id in (2**53, -1, 2**64, "0", None))
    assert len(pickle.dumps(index)) < 100_000
    for bad in (-1, 2**64, 1.5, "7", True):
        for given in ([bad], np.array([bad])):
            with pytest.raises((TypeError, ValueError), match=r"ids must.*row 0"):
                index.add([[1]], given)
    with pytest.raises(ValueError, match="give ids"):
        index.add([[1]])


@every_method
def test_a_repeated_id_adds_nothing_of_its_batch(method):
    index = line([7], method=method)
    for ids in ([8, 7], [9, 9]):
        with pytest.raises(ValueError, match=f"id {ids[1]} "):
            index.add([[1], [2]], ids)
    assert index.ids().tolist() == [7] and index.add([[1]]).tolist() == [8]


def test_an_unknown_id_removes_nothing():
    index = line([1, 2, 3])
    for call in (index.remove, index.get, index.labels):
        with pytest.raises(KeyError, match="id 4"):
            call([1, 4])
    assert len(index) == 3


@every_method
def test_an_id_can_be_added_again(method):
    index = line([1, 2, 3], method=method)
    index.remove(1)
    index.add([[40]], ids=[1])
    assert index.nearest([10], 3)[0].tolist() == [[2, 3, 1]]


def test_a_failed_first_batch_does_not_fix_the_dimension():
    index = ra.Index(None, "euclidean", 1)
    with pytest.raises(ValueError, match="ids"):
        index.add([[1, 2]], ids=[1, 2])
    index.add([[1, 2, 3]])
    assert index.dim == 3


def test_labels_follow_the_shape_of_the_ids():
    index = line([4, 5, 6], labels=["données 索引", None, ""])
    index.add([[40]])
    assert index.labels([6, 4, 5, 7, 4]) == ["", "données 索引", None, None, "données 索引"]
    assert index.labels(index.nearest([0], 5)[0]) == [["données 索引", None, "", None, None]]


@every_method
def test_memory_and_file_size_level_off(method):
    rng = np.random.default_rng(0)
    index = ra.Index(rng.integers(2**63, size=3000), "hamming", 4, method=method)
    first = len(pickle.dumps(index))
    for _ in range(100):
        index.add(rng.integers(2**63, size=1000))
        index.remove(rng.choice(index.ids(), 1000, replace=False))
        assert len(pickle.dumps(index)) < 3 * first


@every_case
def test_small_later_segments_borrow_a_screen_within_the_memory(case):
    rows, queries = case.rows(3000), case.rows(20, seed=1)
    first = case.index(pick(rows, range(2500)), method="scan").plan.bytes
    for memory in (None, first + 100):
        index = case.index(pick(rows, range(2500)), method="scan", memory=memory)
        index.add(pick(rows, range(2500, 3000)))
        assert (index.plan.bytes > first) == (memory is None)
        assert_balls(index.search(queries), case.distances(queries, rows), case.radius)


@pytest.mark.parametrize("percent", range(100, 106))
def test_tables_leave_room_for_the_screens_of_later_adds(percent):
    rows = np.random.default_rng(0).integers(256, size=(60_000, 32), dtype=np.uint8)
    memory = ra.Index(rows[:50_000], "hamming", 8).plan.bytes * percent // 100
    index = ra.Index(rows[:50_000], "hamming", 8, memory=memory)
    before = index.plan
    index.add(rows[50_000:])
    assert before.tables and before.bytes < index.plan.bytes <= memory


def test_the_sieve_of_forced_tables_leaves_room_for_later_adds():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(4000, 12)) @ rng.normal(size=(12, 96)) / 12).astype(np.float32)
    for memory in (4 * 10**6, 10**9):
        index = ra.Index(rows, "euclidean", 0.2, method="tables", memory=memory, seed=1)
        has_sieve = b"ivf-heads" in pickle.dumps(index)
        assert has_sieve == (2 * index.plan.bytes < memory) == (memory == 10**9)
