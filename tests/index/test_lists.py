"""The inverted index for sets, against brute force."""

import numpy as np
import pytest
from oracle import Case, assert_balls, assert_same_hits, with_lists
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import robust_ann as ra


def documents(count, seed, longest=150):
    """Edited copies of 60 originals of very uneven size, whose items follow Zipf's law."""
    shared, rng = np.random.default_rng(7), np.random.default_rng(seed)
    originals = [shared.zipf(1.15, int(size)) % 5000 for size in np.geomspace(1, longest, 60)]
    rows = []
    for number in rng.integers(60, size=count):
        kept = originals[number][rng.random(len(originals[number])) > rng.uniform(0, 0.5)]
        added = rng.zipf(1.15, rng.integers(1 + len(kept) // 2)) % 5000
        rows.append({*kept.tolist(), *added.tolist()})
    return rows


def distances(queries, rows):
    def marks(sets):
        ends = np.cumsum([0, *map(len, sets)])
        items = [item for row in sets for item in row]
        return sparse.csr_array((np.ones(len(items)), items, ends), shape=(len(sets), 10**5))

    a, b = marks(queries), marks(rows)
    shared = (a @ b.T).toarray()
    union = a.sum(axis=1)[:, None] + b.sum(axis=1) - shared
    return (union - shared) / np.maximum(union, 1)


def assert_nearest(index, queries, exact, k, ids=None, **options):
    ids = np.arange(exact.shape[1]) if ids is None else np.asarray(ids)
    order = np.lexsort((np.broadcast_to(ids, exact.shape), exact))[:, :k]
    found, far = index.nearest(queries, k, **options)
    np.testing.assert_array_equal(found[:, : len(ids)], ids[order])
    np.testing.assert_array_equal(far[:, : len(ids)], np.take_along_axis(exact, order, 1))


ROWS, QUERIES = documents(1500, 0), [*documents(150, 1), set(), {99_999}]
EXACT = distances(QUERIES, ROWS)


@pytest.mark.parametrize("radius", [0, 0.1, 0.3, 0.5, 0.7, 0.95, 1])
def test_prefixes_serve_every_radius(radius):
    index = with_lists(ra.Index(ROWS, "jaccard", radius))
    assert set() in ROWS and (radius >= EXACT).any()
    assert_balls(index.search(QUERIES), EXACT, radius)
    radii = np.linspace(0, 1.1, len(QUERIES))
    assert_balls(index.search(QUERIES, radii), EXACT, radii)
    np.testing.assert_array_equal(index.count(QUERIES), (radius >= EXACT).sum(axis=1))
    assert index.certificate.kind == "deterministic" and "inverted index" in str(index.plan)


@pytest.mark.parametrize("radius", [0.1, 0.2, 0.3, 1 / 3, 0.5, 0.7, 0.9])
def test_the_worst_pairs_at_the_radius_are_found(radius):
    """The shared items are the commonest, so they come last. In floats 0.7 * 90 is below 63."""
    sizes = [*range(1, 41), 60, 90, 100, 170, 300]
    fresh = iter(range(1000, 10**5))

    def padded(shared, size):
        return {*range(shared), *(next(fresh) for _ in range(size - shared))}

    def near_the_edge(size):
        edges = {round(size * x) for x in (1 - radius, 2 * (1 - radius) / (2 - radius), 1)}
        return sorted({min(max(edge + step, 0), size) for edge in edges for step in (-1, 0, 1)})

    rows, queries = (
        [padded(shared, size) for size in sizes for shared in near_the_edge(size)] for _ in "ab"
    )
    rows += [set(range(300))] * 50
    exact = distances(queries, rows)
    assert (exact == radius).sum() > 5
    assert_balls(with_lists(ra.Index(rows, "jaccard", radius)).search(queries), exact, radius)


def test_items_of_every_type_are_listed():
    def renamed(row):
        return {(item, -item - 1, f"a long word {item}", b"%d" % item)[item % 4] for item in row}

    index = with_lists(ra.Index(map(renamed, ROWS), "jaccard", 0.4))
    queries = list(map(renamed, QUERIES))
    assert_balls(index.search(queries), EXACT, 0.4)
    assert_nearest(index, queries, EXACT, 5)


@pytest.mark.parametrize("radius", [0.3, 1])
def test_the_self_join_uses_them(radius):
    rows = documents(2600, 2, longest=60)
    index = with_lists(ra.Index(rows[:2300], "jaccard", radius))
    index.add(rows[2300:])
    index.remove(range(0, 2600, 9))
    assert all(segment.list_bytes for segment in index._now.segments)
    near = distances(rows, rows) <= 0.3
    near[::9] = near[:, ::9] = False
    left, right, _ = index.pairs(0.3)
    assert sorted(zip(left, right, strict=True)) == list(map(tuple, np.argwhere(np.triu(near, 1))))
    labels = connected_components(near)[1]
    groups = [np.flatnonzero(labels == x).tolist() for x in np.flatnonzero(np.bincount(labels) > 1)]
    assert [group.tolist() for group in index.duplicate_groups(0.3)] == sorted(groups)


@pytest.mark.parametrize("k", [1, 10, 400, 1499, 2000])
def test_nearest_breaks_ties_by_id_and_fills_up_with_strangers(k):
    ids = np.random.default_rng(0).permutation(10**4)[: len(ROWS)]
    index = ra.Index(ROWS, "jaccard", ids=ids)
    assert index._now.segments[0].list_bytes
    assert_nearest(index, QUERIES, EXACT, k, ids)
    allowed = np.arange(len(ROWS)) % 3 > 0
    assert_nearest(index, QUERIES, EXACT[:, allowed], k, ids[allowed], allow=ids[allowed])


def test_nearest_may_leave_long_lists_unread():
    rng = np.random.default_rng(3)
    common = [set(np.flatnonzero(rng.random(12) < 0.8).tolist()) for _ in range(9060)]
    own = [{20 + item for item in row} for row in documents(9060, 4, longest=40)]
    rows = [a | b for a, b in zip(common, own, strict=True)]
    queries, rows = rows[:60], rows[60:]
    index = ra.Index(rows[:8000], "jaccard")
    index.add(rows[8000:])
    for k in (1, 7, 300):
        assert_nearest(index, queries, distances(queries, rows), k)


def test_whole_lists_are_built_by_the_first_nearest_if_memory_allows():
    index = ra.Index(ROWS, "jaccard", 0.3)
    before = index.plan.bytes
    tight = ra.Index(ROWS, "jaccard", 0.3, memory=before + 1000)
    with index._writing:
        assert_nearest(index, QUERIES, EXACT, 3)
    assert index.plan.bytes == before
    for each in (index, tight):
        assert_nearest(each, QUERIES, EXACT, 3)
        assert_balls(each.search(QUERIES), EXACT, 0.3)
    assert tight.plan.bytes == before < index.plan.bytes


def random_sets(count, size, universe, seed=0):
    items = np.random.default_rng(seed).integers(universe, size=count * size)
    marks = (np.ones(len(items), bool), items, np.arange(count + 1) * size)
    return sparse.csr_array(marks, shape=(count, universe))


def test_the_planner_builds_them_where_they_pay_in_less_memory_than_the_sets():
    rare, common = random_sets(150_000, 20, 10**9), random_sets(150_000, 20, 60)
    index = ra.Index(rare, "jaccard", 0.4, threads=2)
    (segment,) = index._now.segments
    assert 0 < segment.list_bytes < index.plan.bytes < segment.rows.bytes
    assert index.plan.method == "scan" and index.certificate.kind == "deterministic"
    assert index.search(rare[::500]).ids.tolist() == list(range(0, 150_000, 500))
    assert not ra.Index(common, "jaccard", 0.4, method="scan")._now.segments[0].list_bytes


def test_queries_that_defeat_the_filter_scan_and_get_the_same_answers():
    rows = random_sets(33_000, 20, 60)
    plain = ra.Index(rows, "jaccard", 0.5, method="scan", memory=0)
    screened = ra.Index(rows, "jaccard", 0.5, method="scan")
    expected = plain.search(rows[:60])
    assert len(expected.ids) > 100
    assert_same_hits(screened.search(rows[:60]), expected)
    for scan_cost in (1e4, 2e5, 1e6):
        assert_same_hits(with_lists(screened, scan_cost).search(rows[:60]), expected)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_a_csr_matrix_need_not_be_canonical(dtype):
    columns = np.array([1, 4, 9, 5, 2, 2, 3, 7], dtype)
    for values, last in (([1] * 8, {3, 7}), ([1] * 7 + [0], {3})):
        matrix = sparse.csr_array((values, columns, np.array([0, 3, 6, 6, 8], dtype)), (4, 10))
        assert ra.Index(matrix, "jaccard").get(range(4)) == [{1, 4, 9}, {2, 5}, set(), last]
        assert matrix.indices.tolist() == [1, 4, 9, 5, 2, 2, 3, 7]
    wide = sparse.csr_array(([1, 1], [3, 2**62 + 1], [0, 2]), (1, 2**63 - 1))
    assert ra.Index(wide, "jaccard").get(0) == [{3, 2**62 + 1}]


def test_items_whose_keys_collide_get_the_right_nearest():
    inverse = pow(0x9E3779B97F4A7C15, -1, 2**64)
    pool = [item for i in range(2000) if (item := ((7 << 32) + i) * inverse % 2**64) < 2**62]
    rng = np.random.default_rng(0)
    sets = [frozenset(rng.choice(pool, 60).tolist()) for _ in range(310)]
    rows, queries = sets[10:], sets[:10]
    assert_nearest(
        ra.Index(rows, "jaccard"), queries, Case("jaccard", 0).distances(queries, rows), 3
    )
