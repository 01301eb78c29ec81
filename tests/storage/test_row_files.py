"""Files with an order of labels, with narrow vectors, or with shells. Never rewrite them."""

from contextlib import suppress

import numpy as np
import pytest
from oracle import assert_balls
from test_files import arrays_of, both_ways, file_of
from test_sections import FIXTURES, crafted

import robust_ann as ra


@both_ways
def test_labels_are_found_in_a_file(mmap):
    path = FIXTURES / "label-order.rann"
    assert b"label-order" in arrays_of(path.read_bytes())[1]
    index = ra.load(path, mmap=mmap)
    expected = [-1 if id in (3, 40) else id for id in range(41)]
    assert index.find([f"row {id}" for id in range(41)]).tolist() == expected


#: Each file's kind of rows, and what its values are multiples of.
NARROW = {"int8": (6, 1), "float16": (7, 1 / 8), "bfloat16": (8, 2**40)}


@both_ways
@pytest.mark.parametrize("name", NARROW)
def test_narrow_vectors_open_whole(name, mmap):
    (kind, unit), path = NARROW[name], FIXTURES / f"{name}.rann"
    assert np.frombuffer(arrays_of(path.read_bytes())[2], "<u8").tolist() == [kind, 12, 5]
    expected = [(37 * i % 256 - 128) * unit for i in range(60)]
    assert ra.load(path, mmap=mmap).get(range(12)).ravel().tolist() == expected


@both_ways
def test_a_screen_in_shells_opens_whole(mmap):
    path = FIXTURES / "shells.rann"
    assert b"shells" in arrays_of(path.read_bytes())[1]
    index = ra.load(path, mmap=mmap)
    rows = index.get(range(300)).astype(float)
    assert_balls(index.search(rows), 1 - rows @ rows.T, -4000)


@pytest.mark.parametrize("name", ["label-order", *NARROW, "shells"])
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
