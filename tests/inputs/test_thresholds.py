"""A radius typed as a decimal or as 1 - s, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

import robust_ann as ra

#: Row i is the first i + 1 of 100 bits, so its similarity to the last row is (i + 1) / 100.
BITS = np.tri(100, dtype=bool)
SPELLINGS = {
    "1 - s": lambda percent: 1 - percent / 100,
    "decimal": lambda percent: (100 - percent) / 100,
    "float32": lambda percent: np.float32((100 - percent) / 100),
    "1 - float32": lambda percent: np.float32(1) - np.float32(percent / 100),
}
both = pytest.mark.parametrize("metric", ["tanimoto", "jaccard"])


@both
@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_every_percentage_on_every_route(metric, spell):
    plain, query = ra.Index(BITS, metric), BITS[-1:]
    radii = np.array([spell(percent) for percent in range(1, 100)])
    assert plain.count(np.repeat(query, 99, 0), radii).tolist() == list(range(100, 1, -1))
    for percent in range(1, 100, 3):
        radius, expected = spell(percent), 101 - percent
        assert len(plain.search(query, radius).ids) == expected
        assert np.count_nonzero(plain.pairs(radius)[1] == 99) == expected - 1
        assert ra.Index(BITS, metric, radius).count(query) == expected


@both
@pytest.mark.parametrize("kind", [ra.Index, ra.ClassicLSH])
def test_tables_are_planned_for_the_radius_that_was_meant(metric, kind):
    options = {"method": "tables"} if kind is ra.Index else {"c": 1.001}
    index = kind(BITS[15:16], metric, 1 - 0.8, seed=0, **options)
    assert index.radius == 0.2 and index.query(BITS[19:20])[0] == 0


@both
def test_a_returned_distance_finds_its_row_and_the_float_below_a_plain_one_does_not(metric):
    index, query = ra.Index(BITS, metric), BITS[96:97]
    for id, distance in zip(*index.search(query, 1)[0], strict=True):
        assert id in index.search(query, distance).ids
        shared = Fraction(min(id, 96) + 1, max(id, 96) + 1)
        if distance and (below := np.nextafter(distance, 0)) != 1 - float(shared):
            assert id not in index.search(query, below).ids


def test_other_metrics_and_saved_indexes_keep_their_radius(tmp_path):
    assert ra.Index([[1.0]], "euclidean", 1 - 0.8).radius == 1 - 0.8
    index = ra.Index(BITS, "tanimoto", 0.1)
    object.__setattr__(index._settings, "radius", 1 - 0.8)  # As the first release kept it.
    index.save(tmp_path / "a.rann")
    assert ra.load(tmp_path / "a.rann").radius == 1 - 0.8
