"""Ids, labels, and a model-checked life of adds, removes, queries and reloads."""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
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


@every_case
def test_any_history_matches_a_brute_force_model(case, monkeypatch):
    monkeypatch.setattr("robust_ann._engine.merging._TIP_ROWS", 2)
    monkeypatch.setattr("robust_ann._engine.merging._TAIL_ROWS", 3)
    monkeypatch.setattr("robust_ann._engine.screening.SCREEN_ROWS", 30)
    pool = case.rows(150)
    some_rows = st.lists(st.integers(0, 149), max_size=5)

    class Life(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.index = case.index(None, method="tables", seed=0)
            self.model, self.highest_id, self.delta = {}, -1, 0

        @rule(start=st.integers(0, 99), size=st.sampled_from([1, 3, 10, 50]), own=st.booleans())
        def add(self, start, size, own):
            numbers = range(start, start + size)
            free = [id for id in range(2000, 0, -3) if id not in self.model][:size]
            labels = [f"row {number}" for number in numbers]
            ids = self.index.add(pick(pool, numbers), free if own else None, labels)
            assert own or ids.min() > self.highest_id
            self.highest_id = max(self.highest_id, ids.max())
            self.model.update(zip(ids.tolist(), numbers, strict=True))

        @rule(start=st.integers(0, 20), step=st.integers(1, 30))
        def remove(self, start, step):
            gone = list(self.model)[start::step]
            self.index.remove(gone)
            self.model = {id: number for id, number in self.model.items() if id not in gone}

        @rule(mmap=st.booleans())
        def reload(self, mmap):
            with tempfile.TemporaryDirectory() as folder:
                self.index.save(Path(folder) / "index")
                self.index = ra.load(Path(folder) / "index", mmap=mmap)

        @rule()
        def rekey(self):
            self.index.rekey()
            self.delta = 0

        @rule(numbers=some_rows, k=st.integers(1, 4))
        def nearest_and_sample(self, numbers, k):
            queries = pick(pool, numbers)
            exact = case.distances(queries, pick(pool, self.model.values()))
            padded = np.sort(np.hstack([exact, np.full((len(numbers), k), np.inf)]))
            np.testing.assert_allclose(self.index.nearest(queries, k)[1], padded[:, :k], atol=1e-12)
            for id, row in zip(self.index.sample(queries)[0], exact, strict=True):
                assert id in (np.array(list(self.model))[row <= case.radius].tolist() or [-1])

        @invariant()
        def holds_the_models_rows(self):
            ids, rows = list(self.model), pick(pool, self.model.values())
            assert len(self.index) == len(ids) and self.index.ids().tolist() == sorted(ids)
            assert self.index.labels(ids) == [f"row {number}" for number in self.model.values()]
            assert not ids or np.array_equal(self.index.get(ids), rows)
            queries = pick(pool, range(0, 150, 10))
            exact = case.distances(queries, rows)
            assert_balls(self.index.search(queries), exact, case.radius, ids)

        @invariant()
        def certifies_the_highest_risk(self):
            now = self.index._now
            risk = sum(len(s) * b.miss for s, b in zip(now.segments, now.ledger.built, strict=True))
            assert max(self.delta, 1e12 * risk) <= self.index.certificate.delta <= 1e-6
            self.delta = self.index.certificate.delta

    options = settings(max_examples=8, stateful_step_count=20, deadline=None, derandomize=True)
    run_state_machine_as_test(Life, settings=options)
