"""Vectors keep a narrow type, and no answer depends on it."""

import itertools
import pickle

import numpy as np
import pytest
from oracle import CASES, Case, assert_balls

import robust_ann as ra

bfloat16 = pytest.importorskip("ml_dtypes").bfloat16
TYPES = [np.uint8, np.int8, np.float16, bfloat16, np.float32, np.float64]
every_type = pytest.mark.parametrize("dtype", TYPES, ids=lambda dtype: dtype.__name__)


def typed(dtype, count, dim=37, seed=0):
    """Rows that need this type and no other of its size."""
    values = np.random.default_rng(seed).uniform(
        0 if dtype is np.uint8 else -128, 128, (count, dim)
    )
    return (values * {np.uint8: 2, bfloat16: 2**20}.get(dtype, 1)).astype(dtype)


def stored_bytes(index):
    return sum(segment.rows.bytes for segment in index._now.segments)


@every_type
@pytest.mark.parametrize("case", CASES[1:5], ids=str)
def test_rows_keep_their_size_and_their_answers(dtype, case):
    rows = typed(dtype, 700)
    wide = rows.astype(np.float64)
    index = ra.Index(rows[:300], case.metric, p=case.p)
    for piece in np.split(rows[300:], 8):
        index.add(piece)
    index = pickle.loads(pickle.dumps(index))
    assert stored_bytes(index) == rows.nbytes
    np.testing.assert_array_equal(index.get(range(700)), wide)
    # A row that needs float64 makes the others use it too.
    widened = ra.Index(np.vstack([wide, np.full(37, 0.1)]), case.metric, p=case.p)
    widened.remove(700)
    for queries in (typed(dtype, 9, seed=1), wide[:9] + 0.1):
        exact = case.distances(queries.astype(np.float64), wide)
        radius = np.sort(exact)[:, 5:7].mean(axis=1)
        assert_balls(index.search(queries, radius), exact, radius)
        np.testing.assert_array_equal(index.nearest(queries, 5), widened.nearest(queries, 5))


@pytest.mark.parametrize("dtype", [np.float16, bfloat16])
def test_every_finite_value_is_kept(dtype):
    values = np.arange(2**16, dtype=np.uint16).view(dtype)
    with np.errstate(invalid="ignore"):
        values = values[np.isfinite(values)].reshape(-1, 32)
    index = ra.Index(values, "manhattan")
    assert index.get(index.ids()).tobytes() == values.astype(np.float32).tobytes()
    assert stored_bytes(index) == values.nbytes
    with pytest.raises(ValueError, match="row 1 holds an infinite"):
        index.add(np.array([[1] * 32, [np.inf] * 32], dtype))


def test_an_add_of_another_type_loses_nothing():
    for first, second in itertools.permutations(TYPES, 2):
        parts = [typed(first, 300), typed(second, 1), typed(second, 200)]
        index = ra.Index(parts[0], "euclidean")
        for part in parts[1:]:
            index.add(part)
        wide = np.vstack([part.astype(np.float64) for part in parts])
        np.testing.assert_array_equal(index.get(range(501)), wide)
        assert index.nearest(wide[298:303])[1].tolist() == [[0]] * 5


def test_a_batch_that_fits_a_narrower_type_does_not_widen_the_rest():
    index = ra.Index(typed(bfloat16, 8), "euclidean")
    for value in (1, -1, 0.5):
        index.add(np.full((8, 37), value, bfloat16))
    index.rekey()
    assert stored_bytes(index) == 32 * 37 * 2


@pytest.mark.parametrize("dtype", [np.int8, np.float16, bfloat16, ">f4"])
def test_a_large_array_is_read_in_runs(dtype, monkeypatch):
    monkeypatch.setattr("robust_ann._inputs.vectors._LARGE", 1)
    monkeypatch.setattr("robust_ann._inputs.vectors._RUN_PAGES", 1)
    rows = np.asfortranarray(typed(dtype, 70, 2**14))
    rows[:32] = rows[:32].clip(0, 99).astype(np.uint8) if dtype is np.float16 else rows[:32]
    index = ra.Index(rows, "cosine")
    assert stored_bytes(index) == rows.nbytes
    np.testing.assert_array_equal(index.get(range(70)), rows.astype(np.float32))
    rows[69] = 0
    with pytest.raises(ValueError, match="row 69 is all zeros"):
        index.add(rows)


def test_rows_in_shared_pages_survive_removals_merges_and_files(tmp_path):
    rows, case = typed(np.float32, 200, 2**15), Case("euclidean", 0)
    index = case.index(rows[:40])
    for first in range(40, 200, 20):
        index.add(rows[first : first + 20])
        index.remove(first + 3 if first == 120 else [])
        index.save(tmp_path / f"{first}.rann")
        index = ra.load(tmp_path / f"{first}.rann", mmap=True) if first == 80 else index
    ids = index.ids()
    for each in (index, ra.load(tmp_path / "180.rann")):
        np.testing.assert_array_equal(each.get(ids), np.delete(rows, 123, axis=0))
        assert each.search(rows[::9]).ids.tolist() == list(range(0, 200, 9))
