"""The merge policy, on sizes alone."""

import math

import numpy as np

from robust_ann._engine.merge_policy import MAPPED_BYTES, SEGMENT_RATIO, Size, first_merged


def in_memory(rows):
    return Size(rows, 100 * rows, False)


def test_segments_stay_few_and_rows_are_seldom_rebuilt():
    sizes, rebuilt = [], 0
    for rows in np.random.default_rng(0).integers(1, 200, size=20_000).tolist():
        first = first_merged([*map(in_memory, sizes)], in_memory(rows))
        sizes[first:] = [sum(sizes[first:]) + rows]
        rebuilt += sizes[-1]
        assert len(sizes) <= 1 + math.log(sum(sizes), SEGMENT_RATIO)
    assert rebuilt < SEGMENT_RATIO * sum(sizes) * math.log(sum(sizes), SEGMENT_RATIO)


def test_a_small_add_leaves_a_large_mapped_segment_in_its_file():
    large = Size(1000, 2 * MAPPED_BYTES, True)
    assert first_merged([large], in_memory(900)) == 1
    assert first_merged([large._replace(is_mapped=False)], in_memory(900)) == 0
    assert first_merged([large], Size(900, MAPPED_BYTES, False)) == 0
