"""Brute force in SciPy and plain Python, and small data sets for every metric."""

import copy
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import robust_ann as ra
from robust_ann import _core
from robust_ann._engine.request import Request


@dataclass(frozen=True)
class Case:
    metric: str
    radius: float
    p: float | None = None

    def __str__(self):
        return self.metric + (f"{self.p:g}" if self.p else "")

    @property
    def options(self):
        return {"metric": self.metric, "radius": self.radius, "p": self.p}

    def index(self, rows, **options):
        return ra.Index(rows, **{**self.options, **options})

    def rows(self, count, seed=0):
        """Rows in 40 clusters, the same for every seed, about as wide as the radius."""
        shared, rng = np.random.default_rng(99), np.random.default_rng(seed)
        cluster = rng.integers(40, size=count)
        noise = rng.uniform(0, 1, (count, 1))
        if self.metric == "hamming":
            return (shared.random((40, 100)) < 0.5)[cluster] ^ (
                rng.random((count, 100)) < 0.12 * noise
            )
        if self.metric == "tanimoto":
            centres = shared.random((40, 100)) < shared.uniform(0.1, 0.5, (40, 1))
            return centres[cluster] ^ (rng.random((count, 100)) < 0.08 * noise)
        if self.metric == "overlap":
            sets = Case("jaccard", 0).rows(count, seed)
            ends = np.where(noise[:, 0] < 0.2, rng.integers(20, size=count), 99)
            return [frozenset(sorted(x, key=repr)[:end]) for x, end in zip(sets, ends, strict=True)]
        if self.metric == "jaccard":
            pool = [*range(-20, 300), *(f"word {i}" for i in range(300)), 2**64 - 1, b"raw"]
            cores = [shared.choice(len(pool), shared.integers(8, 40)) for _ in range(40)]
            mixed = [
                np.where(rng.random(len(cores[c])) < 0.3 * share, rng.integers(622), cores[c])
                for c, share in zip(cluster, noise, strict=True)
            ]
            return [frozenset(pool[i] for i in items) for items in mixed]
        centres = shared.normal(size=(40, 24)) * np.geomspace(2, 0.3, 24)
        return centres[cluster] + 0.3 * noise * rng.normal(size=(count, 24))

    def distances(self, queries, rows):
        if not len(queries) or not len(rows):
            return np.empty((len(queries), len(rows)))
        if self.metric == "jaccard":
            return np.array([[jaccard(a, b) for b in rows] for a in queries])
        if self.metric == "overlap":
            return np.array([[overlap(a, b) for b in rows] for a in queries])
        if self.metric == "hamming":
            return cdist(queries, rows, "cityblock")
        if self.metric == "tanimoto":
            either = np.maximum((np.asarray(queries)[:, None] | rows).sum(axis=2), 1)
            return cdist(queries, rows, "cityblock") / either
        if self.metric == "inner_product":
            return 1 - np.asarray(queries, float) @ np.asarray(rows, float).T
        name = {"manhattan": "cityblock"}.get(self.metric, self.metric)
        return cdist(queries, rows, name, **({"p": self.p} if self.p else {}))


def jaccard(a, b):
    shared = len(a & b)
    return (len(a) + len(b) - 2 * shared) / max(len(a) + len(b) - shared, 1)


def overlap(a, b):
    smaller = min(len(a), len(b))
    return (smaller - len(a & b)) / smaller if smaller else float(a != b)


CASES = [
    Case("hamming", 9),
    Case("euclidean", 1.0),
    Case("cosine", 0.02),
    Case("manhattan", 4.0),
    Case("minkowski", 1.5, p=1.5),
    Case("jaccard", 0.3),
    Case("tanimoto", 0.2),
]
#: Not among `CASES`, whose tests build hash tables, and take a row to be nearest to itself.
INNER_PRODUCT = Case("inner_product", -20.0)
#: Nor is this, which has no hash family either.
OVERLAP = Case("overlap", 0.2)
ALL_CASES = [*CASES, INNER_PRODUCT, OVERLAP]
ROUTES = {
    "plain": {"method": "scan", "memory": 0},
    "screen": {"method": "scan"},
    "tables": {"method": "tables"},
    "auto": {},
}
METHODS = ["tables", "scan"]
every_case = pytest.mark.parametrize("case", CASES, ids=str)
every_method = pytest.mark.parametrize("method", METHODS)


def sparse_vectors(count, dim, seed, signed=False):
    """A CSR array of rows in 40 clusters, the same for every seed. Its bits suit any CPU."""
    shared, rng = np.random.default_rng(99), np.random.default_rng(seed)
    size, cluster = min(dim // 5, 12), rng.integers(40, size=count)
    columns = shared.integers(dim, size=(40, size))[cluster]
    columns = np.where(
        rng.random(columns.shape) < 0.1, rng.integers(dim, size=columns.shape), columns
    )
    values = shared.random((40, size))[cluster] + 0.2 * rng.random(columns.shape) - 0.4 * signed
    places = np.repeat(np.arange(count), size), columns.ravel()
    return sparse.csr_array((values.ravel(), places), shape=(count, dim))


def with_lists(index, scan_cost=1e12):
    """A copy with lists for its radius, which the planner gives only to far more rows."""
    index, core = copy.copy(index), ra._core
    radius = core.WHOLE_LISTS if index.metric == "overlap" else index.radius
    segments = (core.with_lists(x, radius, index._context) for x in index._now.segments)
    index._now = index._now._replace(
        segments=tuple(segment.with_costs(scan_cost, 0, 0, 0) for segment in segments)
    )
    return index


def pick(rows, numbers):
    return [rows[i] for i in numbers] if isinstance(rows, list) else rows[list(numbers)]


def assert_balls(hits, distances, radius, ids=None):
    """`hits` are the balls of the matrix `distances`, in order of (distance, id)."""
    ids = np.arange(distances.shape[1]) if ids is None else np.asarray(ids, np.int64)
    assert len(hits) == len(distances)
    for (found, far), row, limit in zip(
        hits, distances, np.broadcast_to(radius, len(hits)), strict=True
    ):
        expected = dict(zip(ids[row <= limit].tolist(), row[row <= limit], strict=True))
        assert sorted(found.tolist()) == sorted(expected)
        np.testing.assert_allclose(far, [expected[id] for id in found], rtol=1e-9, atol=1e-12)
        assert np.lexsort((found, far)).tolist() == list(range(len(found)))


def assert_same_hits(a, b):
    for name in ("offsets", "ids", "distances"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))


def crowded_rows(case, count):
    """A third of the rows are the case's own. The others are a tight crowd and a loose one."""
    rows, rng = case.rows(count), np.random.default_rng(1)
    for at in rng.permutation(count)[: 2 * count // 3].tolist():
        centre, spread = rows[at % 2], rng.random() * (1 + 2 * (at % 2))
        if at < 2:
            continue
        if isinstance(rows, list):
            centre = centre | set(range(1000 + 50 * (at % 2), 1030 + 50 * (at % 2)))
            rows[at] = frozenset(x for x in sorted(centre, key=repr) if rng.random() > 0.1 * spread)
        elif rows.dtype == bool:
            rows[at] = centre ^ (rng.random(len(centre)) < 0.025 * spread)
        else:
            rows[at] = centre + 0.06 * spread * rng.normal(size=len(centre))
    return rows


def greedy(near, order):
    """Each dropped row's witness, by the definition."""
    kept, witnesses = [], {}
    for row in order:
        found = np.flatnonzero(near[row, kept])
        if len(found):
            witnesses[row] = kept[found[0]]
        else:
            kept.append(row)
    return witnesses


def assert_joins(index, case, rows):
    """The pairs, groups and duplicates are those of brute force. `rows` are in order of id."""
    ids, exact = index.ids(), case.distances(rows, rows)
    near = exact <= case.radius
    left, right, distances = index.pairs()
    assert np.lexsort((right, distances, left)).tolist() == list(range(len(left)))
    pairs = np.column_stack([left, right])[np.lexsort((right, left))]
    np.testing.assert_array_equal(pairs, ids[np.argwhere(np.triu(near, 1))])

    group = connected_components(near)[1]
    groups = sorted(ids[group == g].tolist() for g in np.flatnonzero(np.bincount(group) > 1))
    assert [found.tolist() for found in index.duplicate_groups()] == groups

    usual = list(range(len(ids)))
    if case.metric == "overlap":
        usual.sort(key=lambda row: -len(rows[row]))
    shuffled = np.random.default_rng(0).permutation(len(ids)).tolist()
    for order, given in ((usual, None), (shuffled, ids[shuffled])):
        expected = sorted(greedy(near, order).items())
        dropped, kept, distances = index.duplicates(order=given)
        assert list(zip(dropped, kept, strict=True)) == [(ids[a], ids[b]) for a, b in expected]
        np.testing.assert_allclose(distances, [exact[pair] for pair in expected], atol=1e-9)


def fast_answers(index, queries, k, effort, c=None, radius=None):
    """The fast path alone, with no audits."""
    now = index._ready_for_nearest(with_fast_paths=True)
    assert now.segments[0].takes_fast_path(k)
    rows = now.space.read(queries, index._context)[0]
    request = Request.of(now.space, now.segments, rows, np.inf)
    return _core.likely(request, k, effort, (c, radius), index._context)
