"""The planner's probabilities against enumeration, SciPy, and the tables that the core builds.

Measured rates are seeded; under other seeds each would raise a false alarm with probability ALARM.
"""

import hashlib
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from oracle import every_case
from scipy import integrate, stats

import robust_ann as ra
from robust_ann import _core
from robust_ann._inputs.space import Space
from robust_ann.planning import collisions
from robust_ann.planning.certificate import rounded_up
from robust_ann.planning.collisions import Family
from robust_ann.planning.layout import Layout

ALARM = 1e-6
CONTEXT = _core.CallContext(1)


@pytest.mark.parametrize("dim", [9, 12])
def test_the_block_formula_matches_enumeration(dim):
    for blocks, width, flips in [(3, 3, 0), (2, 4, 1), (4, 2, 0), (1, 5, 2), (3, 3, 1)]:
        for differing in range(dim + 1):
            subsets = list(itertools.combinations(range(dim), differing))
            missed = sum(
                all(sum(b // width == block for b in bits) > flips for block in range(blocks))
                for bits in subsets
            )
            exact = Fraction(missed, len(subsets))
            bound = collisions.block_miss(dim, differing, blocks, width, flips)
            assert exact <= bound <= exact * (1 + 1e-6)


@pytest.mark.parametrize(
    ("shape", "miss"),
    [((16, 16, 1), 0), ((15, 17, 1), 9.24e-7), ((12, 21, 1), 6.494e-3), ((16, 16, 0), 8.739e-2)],
)
def test_block_misses_for_pdq(shape, miss):
    assert collisions.block_miss(256, 31, *shape) == pytest.approx(miss, rel=1e-3, abs=0)


@pytest.mark.parametrize("p", [1, 1.3, 1.7, 2])
@pytest.mark.parametrize("ratio", [1.5, 9, 60])
def test_cell_collisions_match_scipys_stable_law(p, ratio):
    law = stats.levy_stable(p, 0)
    exact = sum(
        integrate.fixed_quad(lambda a: 2 * law.pdf(a) * (1 - a / ratio), *ends, n=40)[0]
        for ends in ((0, ratio / 8), (ratio / 8, ratio))
    )
    assert exact - 2e-4 < collisions.cell_collision(ratio, p) < exact + 1e-7


def measured_misses(space, row, query, layout, trials=3000):
    """How often fresh tables over one row miss a query at exactly their radius."""
    (rows, space), (queries, _) = space.read([row], CONTEXT), space.read([query], CONTEXT)
    assert space.core.distances(rows, queries, CONTEXT)[0, 0] == pytest.approx(layout.radius)
    segment = _core.Segment(rows, np.zeros(1, np.int64), None)
    radii, misses = np.array([layout.radius * (1 + 1e-12)]), 0
    layout = Layout(**{**vars(layout), "radius": radii[0]})
    for trial in range(trials):
        key = hashlib.sha256(str(trial).encode()).digest()
        tabled = segment.with_tables(layout, np.zeros(space.dim or 0), key, CONTEXT)
        forced = tabled.with_forced_tables(0, CONTEXT)
        misses += _core.count((space.core, [forced], queries, radii, None), CONTEXT)[0] == 0
    return int(misses), trials


def assert_rate(measured, predicted):
    assert 0.05 < predicted < 0.95
    assert stats.binomtest(*measured, predicted).pvalue > ALARM


BITS = np.arange(45) < 0, np.arange(45) >= 36
STEP = np.array([3.0, -1, 0.5, 0, 2])


@pytest.mark.parametrize(("flips", "slot_bits"), [(0, 7), (1, 7), (0, 14)])
@pytest.mark.parametrize("name", ["bits", "signs"])
def test_binary_families_miss_as_predicted(name, flips, slot_bits):
    if name == "bits":
        space, pair, radius = Space.checked("hamming", None), BITS, 9
    else:
        space, pair, radius = Space.checked("cosine", None), ([3.0, 4, 0], [0.0, 8, 0]), 0.2
    layout = Layout(family=name, radius=radius, tables=2, width=7, slot_bits=slot_bits, flips=flips)
    one = collisions.table_miss(Family(name, 45).at_least(radius), 7, flips)
    assert_rate(measured_misses(space, *pair, layout), one**2)


@pytest.mark.parametrize(("blocks", "width", "flips"), [(5, 9, 0), (3, 14, 1)])
def test_blocks_miss_as_predicted(blocks, width, flips):
    shape = {"width": width, "slot_bits": width, "flips": flips, "blocks": blocks}
    layout = Layout(family="blocks", radius=9, tables=2 * blocks, prefix_words=1, **shape)
    one = collisions.block_miss(45, 9, blocks, width, flips)
    assert_rate(measured_misses(Space.checked("hamming", None), *BITS, layout), one**2)


@pytest.mark.parametrize("p", [1, 1.2, 1.5, 1.8, 2])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_cells_miss_as_predicted(p, offset):
    radius, row = np.linalg.norm(STEP, p), np.full(5, offset)
    cell = 3 * radius
    layout = Layout(family="cells", radius=radius, tables=2, width=2, slot_bits=14, p=p, cell=cell)
    one = collisions.table_miss(Family("cells", 5, p, cell, 5 * offset).at_least(radius), 2, 0)
    assert_rate(measured_misses(Space.checked("minkowski", p), row, row + STEP, layout), one**2)


@pytest.mark.parametrize("item", [int, str, lambda i: f"a long item, number {i}"])
def test_minhash_misses_as_predicted(item):
    pair = {item(i) for i in range(8)}, {item(i) for i in range(2, 10)}
    layout = Layout(family="minhash", radius=0.4, tables=3, width=3, slot_bits=14)
    one = collisions.table_miss(Family("minhash").at_least(0.4), 3, 0)
    assert_rate(measured_misses(Space.checked("jaccard", None), *pair, layout), one**3)


def test_rounding_far_from_the_centre_lowers_the_bound():
    chances = [Family("cells", 8, 2, 4.0, spread).at_least(1) for spread in (0, 1e11, 1e16)]
    assert chances[0] > chances[1] + 1e-3 and chances[2] == 0


@every_case
def test_the_certificate_covers_what_was_asked(case):
    index = case.index(case.rows(3000), method="tables", max_queries=10**9, delta=1e-4, seed=0)
    plan, certificate = index.plan, index.certificate
    assert 10**9 * 3000 * plan.miss <= certificate.delta <= 1e-4
    assert certificate.kind == ("adaptive" if plan.miss else "deterministic")
    assert certificate.max_queries == (10**9 if plan.miss else math.inf)
    assert ("seed" in str(certificate)) == bool(plan.miss)
    assert f"{plan.tables} hash tables" in str(plan)
    scan = case.index(case.rows(10), method="scan").certificate
    assert (scan.kind, scan.delta, scan.proof) == ("deterministic", 0, "exact scan")


@every_case
@pytest.mark.parametrize("memory", [0, 100_000, 1_000_000, "4MiB"])
@pytest.mark.parametrize("method", ["auto", "tables"])
def test_memory_is_a_cap(case, method, memory):
    cap = 4 << 20 if memory == "4MiB" else memory
    try:
        index = case.index(case.rows(3000), memory=memory, method=method)
        index.add(case.rows(500))
    except MemoryError as error:
        assert method == "tables" and cap < 4 << 20 and "raise memory" in str(error)
    else:
        assert index.plan.bytes <= cap


def test_minhash_is_not_trusted_beyond_its_128_bits():
    index = ra.Index([{i} for i in range(100)], "jaccard", 0.5, method="tables", delta=1e-30)
    assert index.certificate.proof == "exact scan" and index.count({5}) == 1


def test_printed_bounds_are_rounded_up():
    assert [rounded_up(x) for x in (1.2341e-9, 5e-7, 9.991e-3)] == ["1.24e-09", "5e-07", "0.01"]


def test_the_secret_differs_between_indexes_and_after_rekey():
    codes = np.arange(100, dtype=np.uint64)
    first, second = (ra.Index(codes, "hamming", 3, method="tables") for _ in range(2))
    states = {first.__getstate__(), second.__getstate__()}
    first.rekey()
    assert len(states | {first.__getstate__()}) == 3
