"""An index with a small radius gets more axes once `nearest` is in use, and keeps its answers."""

import numpy as np
import pytest
from oracle import assert_same_hits

import robust_ann as ra
from robust_ann._engine.widening import WORTH_QUERIES

ROWS = np.random.default_rng(0).standard_normal((4200, 96), np.float32)


def narrow(**options):
    return ra.Index(ROWS, "euclidean", 0.5, **options)


def axes(index):
    return index._now.segments[0].axes


@pytest.mark.parametrize(
    "use",
    [
        lambda index: index.nearest(ROWS[:WORTH_QUERIES]),
        lambda index: [index.nearest(ROWS[: WORTH_QUERIES // 4]) for _ in range(4)],
        lambda index: index.nearest(ROWS[0], recall=0.9),
        lambda index: index.knn_graph(1),
    ],
)
@pytest.mark.parametrize("method", ["auto", "tables"])
def test_steady_use_adds_axes(use, method):
    index = narrow(method=method)
    index.remove([7])
    before, certificate = axes(index), index.certificate
    nearest, hits = index.nearest(ROWS[:50], 5), index.search(ROWS[:50])
    roughly = index.nearest(ROWS[:50] + 1, 5, c=9)
    assert axes(index) == before
    use(index)
    assert axes(index) >= 2 * before and index.certificate == certificate
    np.testing.assert_array_equal(index.nearest(ROWS[:50], 5), nearest)
    np.testing.assert_array_equal(index.nearest(ROWS[:50] + 1, 5, c=9), roughly)
    assert_same_hits(index.search(ROWS[:50]), hits)


def test_not_past_memory_nor_in_a_mapped_file_nor_for_c(tmp_path):
    plain = narrow()
    plain.save(tmp_path / "index")
    before, room = axes(plain), 2 * plain.plan.bytes
    plain.nearest(ROWS, c=2)
    cramped, mapped = narrow(memory=room), ra.load(tmp_path / "index", mmap=True)
    for index in (cramped, mapped):
        index.nearest(ROWS)
    assert [axes(index) for index in (plain, cramped, mapped)] == [before] * 3


def test_a_write_does_not_make_it_plan_again(monkeypatch):
    index = narrow()
    index.nearest(ROWS[0], recall=0.9)
    monkeypatch.setattr("robust_ann._engine.widening.axes_for_nearest", pytest.fail)
    for write in (lambda: index.add(ROWS[:100] + 1), lambda: index.remove([3])):
        write()
        assert index.nearest(ROWS[:WORTH_QUERIES], recall=0.9)[0][0, 0] == 0
