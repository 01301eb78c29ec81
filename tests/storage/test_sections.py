"""A file of format 2 for each section. Never rewrite them."""

import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from oracle import Case, assert_balls, fast_answers
from scipy import sparse
from test_files import ODD_WORDS, arrays_of, file_of

import robust_ann as ra

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format2"
#: Each file's metric, radius, rows, and sections that it must have.
FILES = {
    "bit-screen": ("hamming", 9, 260, b"bit-screen labels tables forced-tables"),
    "table-chains": ("hamming", 15, 300, b"tables table-chains forced-tables"),
    "tile-screen": ("cosine", 0.01, 260, b"tile-screen"),
    "cells": ("euclidean", 20, 600, b"cells"),
    "ivf-region": ("euclidean", 20, 600, b"ivf-region"),
    "ivf-region-lifted": ("inner_product", -2, 600, b"ivf-region"),
    "ivf-cluster": ("euclidean", 0.02, 600, b"ivf-region ivf-cluster"),
    "ivf-shortfalls": ("euclidean", 20, 600, b"ivf-region ivf-shortfalls"),
    "ivf-heads": ("cosine", 0.1, 300, b"ivf-region ivf-heads tables forced-tables"),
    "k-d-tree": ("euclidean", 0.5, 260, b"k-d-tree"),
    "fast-scan": ("cosine", 0.05, 300, b"fast-scan"),
    "prefix-lists": ("jaccard", 0.3, 60, b"lists"),
    "whole-lists": ("jaccard", 0.3, 60, b"lists"),
    "overlap-lists": ("overlap", 0.2, 60, b"lists"),
    "sparse-lists": ("cosine", 0.1, 60, b"lists"),
    "bit-minhash-tables": ("tanimoto", 0.1, 40, b"bit-minhash-tables"),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("mmap", [False, True])
def test_they_open_whole(name, mmap):
    metric, radius, count, sections = FILES[name]
    path = FIXTURES / f"{name}.rann"
    assert all(name in arrays_of(path.read_bytes())[1].split() for name in sections.split())
    index, ids = ra.load(path, mmap=mmap), [id for id in range(count) if id != 3]
    assert (index.metric, index.radius, index.ids().tolist()) == (metric, radius, ids)
    rows = index.get(ids)
    exact = Case(metric, radius).distances(rows, rows)
    assert (exact <= radius).sum() > len(ids)
    assert_balls(index.search(rows), exact, radius, ids)
    np.testing.assert_allclose(index.nearest(rows, 4)[1], np.sort(exact)[:, :4], atol=1e-12)


@pytest.mark.parametrize(("name", "now"), [("tile-screen", b"k-d-tree"), ("shells", b"ivf-region")])
def test_tiles_are_replaced(name, now):
    assert now in arrays_of(ra.load(FIXTURES / f"{name}.rann").__getstate__())[1].split()


@pytest.mark.parametrize("name", ["ivf-region", "ivf-shortfalls"])
def test_far_queries_with_and_without_shortfalls(name):
    index = ra.load(FIXTURES / f"{name}.rann")
    rows = index.get(index.ids())
    queries = rows[:40] + np.geomspace(1, 1e6, 40)[:, None] * (rows[:40] - rows[-40:].astype(float))
    exact = np.sort(Case("euclidean", 0).distances(queries, rows))
    np.testing.assert_allclose(index.nearest(queries, 4)[1], exact[:, :4], rtol=1e-13)


def test_a_saved_fast_path_finds_the_neighbours():
    index = ra.load(FIXTURES / "fast-scan.rann")
    rows = index.get(index.ids())
    found = fast_answers(index, rows, 4, 8)[0]
    assert (found == index.nearest(rows, 4)[0]).mean() > 0.97


def crafted(arrays):
    rng = np.random.default_rng(0)
    for which in range(2, len(arrays)):
        before, array, after = arrays[:which], arrays[which], arrays[which + 1 :]
        yield [*before, array[: len(array) // 16 * 8], *after]
        for word in [*ODD_WORDS, 0x7FF8 << 48, 0xFF80_0000_7F80_0000]:
            for at in {0, *(8 * rng.integers(len(array) // 8 + 1, size=3)).tolist()}:
                changed = array[:at] + struct.pack("<Q", word) + array[at + 8 :]
                yield [*before, changed[: len(array)], *after]


@pytest.mark.parametrize("name", FILES)
def test_crafted_arrays_cause_no_crash(name):
    """A crafted file may be refused or give any answer, but must not reach a panic."""
    path = FIXTURES / f"{name}.rann"
    queries, loaded = ra.load(path).get(range(4, 12)), 0
    for arrays in crafted(arrays_of(path.read_bytes())):
        index = ra.Index.__new__(ra.Index)
        with suppress(ValueError, KeyError, MemoryError):
            index.__setstate__(file_of(arrays, version=2))
            loaded += 1
            index.search(queries), index.sample(queries), index.nearest(queries, 3)
            (
                index.nearest(queries, 3, c=2),
                index.nearest([*queries] * 5, 3, recall=0.5) if name == "fast-scan" else None,
                index.pairs(),
                index.duplicates(),
                index.knn_graph(2),
                index.get(index.ids()),
            )
    assert loaded > 50


@pytest.mark.parametrize("mmap", [False, True])
def test_a_forest_opens_whole(mmap):
    index, ids = ra.load(FIXTURES / "forest.rann", mmap=mmap), [id for id in range(330) if id != 3]
    rows = index.get(ids)
    assert (index.plan.method, index.ids().tolist()) == ("trees", ids)
    found = index._ask(rows + 0.005)
    assert (found.ids == ids).mean() > 0.98  # Its miss is 0.01.
    assert found.work.mean() < 90


def test_a_crafted_forest_causes_no_crash():
    path, rng = FIXTURES / "forest.rann", np.random.default_rng(0)
    arrays, queries, loaded = arrays_of(path.read_bytes()), ra.load(path).get(range(4, 12)), 0
    files, tree = list(crafted(arrays)), len(arrays) - 5
    for at in [*range(40), *rng.integers(len(arrays[tree]) // 4, size=300)]:
        for word in (0, 1, 2**32 - 1):
            words = np.frombuffer(arrays[tree], np.uint32).copy()
            words[at] = word
            files.append([*arrays[:tree], words.tobytes(), *arrays[tree + 1 :]])
    for changed in files:
        index = ra.ClassicLSH.__new__(ra.ClassicLSH)
        with suppress(ValueError, KeyError, MemoryError):
            index.__setstate__(file_of(changed, version=2))
            loaded += 1
            index.query(queries), index.add(np.tile(queries, (4, 1)))
    assert 50 < loaded < len(files) - 50


def test_a_sparse_row_with_a_false_square_is_refused():
    index = ra.Index(sparse.csr_array(([300.0, 400.0], [0, 9], [0, 2]), shape=(1, 99)), "cosine")
    true, false = struct.pack("<d", 250_000), struct.pack("<d", 1e30)
    arrays = [array.replace(true, false) for array in arrays_of(index.__getstate__())]
    with pytest.raises(ra.IndexFileError, match="inconsistent rows"):
        index.__setstate__(file_of(arrays, version=2))
