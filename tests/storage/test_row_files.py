"""Files with an order of labels. Never rewrite them."""

from contextlib import suppress

import pytest
from test_files import arrays_of, both_ways, file_of
from test_set_files import FIXTURES, crafted

import robust_ann as ra


@both_ways
def test_labels_are_found_in_a_file(mmap):
    path = FIXTURES / "label-order.rann"
    assert b"label-order" in arrays_of(path.read_bytes())[1]
    index = ra.load(path, mmap=mmap)
    expected = [-1 if id in (3, 40) else id for id in range(41)]
    assert index.find([f"row {id}" for id in range(41)]).tolist() == expected


@pytest.mark.parametrize("name", ["label-order"])
def test_crafted_arrays_cause_no_crash(name):
    """A crafted file may be refused or give any answer, but must not reach a panic."""
    path = FIXTURES / f"{name}.rann"
    queries, loaded = ra.load(path).get([4, 5, 6]), 0
    for arrays in crafted(arrays_of(path.read_bytes())):
        index = ra.Index.__new__(ra.Index)
        with suppress(ValueError, KeyError, MemoryError):
            index.__setstate__(file_of(arrays, version=2))
            loaded += 1
            index.search(queries), index.nearest(queries, 3, allow=index.filter(range(9)))
            index.pairs(), index.upsert(queries, labels=["row 1", "row 39", "new"])
    assert loaded > 20
