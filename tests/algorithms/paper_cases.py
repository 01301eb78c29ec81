"""The paper's algorithms at sizes that build quickly, and data that is hard for them."""

import numpy as np
import pytest

import robust_ann as ra

SEARCHERS = [ra.ClassicLSH, ra.BucketedIndex, ra.RelaxedFairIndex, ra.AnnuliIndex, ra.ForAllIndex]
CLASSES = [*SEARCHERS, ra.RobustDecider]
BUDGETED = [ra.RobustDecider, ra.BucketedIndex]
every_class = pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
every_budgeted = pytest.mark.parametrize("kind", BUDGETED, ids=lambda kind: kind.__name__)


def small(kind, rows, **options):
    """Any one query that is fixed in advance is answered wrong with probability under 1e-7."""
    sizes = {"copies": 60, "max_queries": 10**4} if kind in BUDGETED else {}
    return kind(rows, **{"c": 2, "memory": "6MB", "seed": 1, **sizes, **options})


def assert_contract(index, queries, distances, ids=None):
    """The (c, r) contract, given the true `distances` from the queries to the rows `ids`."""
    ids = list(range(distances.shape[1]) if ids is None else ids)
    nearest, reach = distances.min(axis=1, initial=np.inf), index.c * index.radius
    must, must_not = nearest <= index.radius, nearest > reach
    if isinstance(index, ra.RobustDecider):
        said = index.decide(queries)
        assert said.dtype == bool
    else:
        found, far = index.query(queries)
        said = found >= 0
        assert (found[~said] == -1).all() and np.isinf(far[~said]).all()
        true = [distances[q, ids.index(found[q])] for q in np.flatnonzero(said)]
        np.testing.assert_allclose(far[said], true, rtol=1e-9, atol=1e-12)
        assert (far[said] <= reach).all()
    assert said[must].all()
    assert not said[must_not].any()
    return must.sum(), must_not.sum()


def flipped(code, flips, count, rng):
    """`count` random codes, each exactly `flips` bits from `code`."""
    ranks = rng.random((count, len(code))).argpartition(flips, axis=1)[:, :flips]
    codes = np.tile(code, (count, 1))
    np.put_along_axis(codes, ranks, ~code[ranks], axis=1)
    return codes


def shell(case, count, factor, rng):
    """A query, and rows of which the last lies just within the radius and the others just beyond
    `factor` times the radius."""
    if case.metric == "hamming":
        query, radius = rng.random(100) < 0.5, int(case.radius)
        outer = flipped(query, int(factor * radius) + 1, count - 1, rng)
        return query[None], np.vstack([outer, flipped(query, radius, 1, rng)])
    if case.metric == "jaccard":
        losses = [int(100 * factor * case.radius) + 1] * (count - 1) + [int(100 * case.radius) - 1]
        return [set(range(100))], [set(rng.permutation(100)[n:].tolist()) for n in losses]
    if case.metric == "tanimoto":
        losses = [int(100 * factor * case.radius) + 1] * (count - 1) + [int(100 * case.radius) - 1]
        return np.ones((1, 100), bool), np.array([rng.permutation(100) >= n for n in losses])
    query, steps = rng.normal(size=24), rng.normal(size=(count, 24))
    far = np.append(np.full(count - 1, 1.001 * factor), 0.999)[:, None] * case.radius
    if case.metric == "cosine":
        query /= np.linalg.norm(query)
        steps -= np.outer(steps @ query, query)
        far = np.tan(np.arccos(1 - far))
    p = case.p or (1 if case.metric == "manhattan" else 2)
    return query[None], query + far * steps / np.linalg.norm(steps, p, axis=1, keepdims=True)
