"""`ForAllIndex` on every query there is. A false alarm has probability under 1e-6 a test."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from oracle import CASES, assert_balls
from paper_cases import small
from scipy.spatial.distance import cdist

import robust_ann as ra
from robust_ann._metrics import MINKOWSKI
from robust_ann.algorithms._planning.copies import Problem
from robust_ann.algorithms._planning.covering import covering

CUBE = np.arange(2**16, dtype=">u2").view(np.uint8).reshape(-1, 2)
PLANE = np.array(list(itertools.product(np.linspace(-4, 4, 161), repeat=2))) + 0.003
IN_THE_PLANE = [
    ({"metric": "euclidean", "radius": 0.5}, "euclidean"),
    ({"metric": "euclidean", "radius": 0.5, "bound": 5}, "euclidean"),
    ({"metric": "euclidean", "radius": 0.5, "sampled": True}, "euclidean"),
    ({"metric": "manhattan", "radius": 0.5}, "cityblock"),
    ({"metric": "minkowski", "radius": 0.5, "p": 1.5}, "minkowski"),
    ({"metric": "cosine", "radius": 0.002}, "cosine"),
]


@pytest.fixture(params=[False, True], ids=["as planned", "too few tables"])
def starved(request, monkeypatch):
    """If true, a plan keeps only two of its tables."""
    plan = ra.ForAllIndex._scheme

    def two_tables(*arguments):
        scheme = plan(*arguments)
        level = scheme.levels[0]
        return replace(scheme, levels=(replace(level, layout=replace(level.layout, tables=2)),))

    if request.param:
        monkeypatch.setattr(ra.ForAllIndex, "_scheme", two_tables)
    return request.param


def assert_right_unless_starved(index, queries, distances, starved):
    hits, (ids, _) = index.search(queries), index.query(queries)
    found, balls = np.zeros(distances.shape, bool), distances <= index.radius
    found[np.repeat(np.arange(len(queries)), np.diff(hits.offsets)), hits.ids] = True
    assert not (found & ~balls).any()
    assert (distances[np.flatnonzero(ids >= 0), ids[ids >= 0]] <= index.c * index.radius).all()
    assert (balls & ~found).any() == starved
    assert (balls.any(axis=1) & (ids < 0)).any() == starved


@pytest.mark.parametrize("options", [{"radius": 2}, {"radius": 4}, {"radius": 2, "sampled": True}])
def test_every_query_of_the_16_bit_cube(options, starved):
    rows = CUBE[np.random.default_rng(0).choice(len(CUBE), 30)]
    index = ra.ForAllIndex(rows, "hamming", c=2, seed=0, **options)
    distances = cdist(np.unpackbits(CUBE, axis=1), np.unpackbits(rows, axis=1), "cityblock")
    assert_right_unless_starved(index, CUBE, distances, starved)


@pytest.mark.parametrize(("options", "name"), IN_THE_PLANE, ids=str)
def test_a_fine_grid_in_the_plane(options, name, starved):
    rows = np.random.default_rng(0).uniform(-3, 3, (20, 2))
    index = ra.ForAllIndex(rows, c=3, seed=0, **options)
    distances = cdist(PLANE, rows, name, **{"p": 1.5} if name == "minkowski" else {})
    assert_right_unless_starved(index, PLANE, distances, starved)


@pytest.mark.parametrize("case", CASES[:5], ids=str)
def test_search_gives_the_balls(case):
    rows, queries = case.rows(200), case.rows(30, seed=1)
    index = small(ra.ForAllIndex, rows, **case.options)
    index.remove(range(20))
    distances = case.distances(queries, rows[20:])
    assert_balls(index.search(queries), distances, case.radius, range(20, 200))
    assert_balls(small(ra.ForAllIndex, None, **case.options).search(queries), distances[:, :0], 1)


def test_far_from_the_origin():
    case = CASES[1]
    rows, queries = case.rows(100) + 1e13, case.rows(50, seed=1) + 1e13
    index = small(ra.ForAllIndex, rows, **case.options)
    assert_balls(index.search(queries), case.distances(queries, rows), case.radius)


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("bound", [None, 1.3])
def test_the_covering_counts_every_grid_point_that_matters(p, bound):
    sizes = {"rows": 1, "capacity": 1, "spread": 0, "queries": 1, "delta": 0.1, "memory": 0}
    cover = covering(Problem(metric=MINKOWSKI, power=p, dim=3, radius=1, c=3, **sizes), bound)
    queries = np.random.default_rng(0).uniform(-1.3, 1.3, (200_000, 3))
    row = np.array([0.11, -0.07, 0.2])
    near = np.linalg.norm(queries - row, p, axis=1) <= 1
    snapped = np.round(queries / cover.side) * cover.side
    assert np.linalg.norm(snapped[near] - row, p, axis=1).max() <= cover.near
    points = len(np.unique((snapped if bound else snapped[near]) @ [1, 2**10, 2**20]))
    assert points <= math.exp(cover.log_cases) < 3 * points


def test_delta_adds_up_over_every_secret():
    case = CASES[1]
    index, deltas = small(ra.ForAllIndex, case.rows(50), **case.options, delta=0.01), []
    for _ in range(8):
        deltas.append(index.certificate.delta)
        index.rekey()
    assert (index.certificate.kind, index.certificate.max_queries) == ("for-all", math.inf)
    assert (np.diff(deltas) > 0).all() and deltas[0] > 1e-4 and deltas[-1] < 0.01


def test_a_sampled_query_visits_only_its_sample():
    rows = np.random.default_rng(0).random((2001, 256)) < 0.5
    index = ra.ForAllIndex(rows[1:], "hamming", 30, 3, sampled=True, max_queries=100, seed=0)
    assert (index.certificate.kind, index.certificate.max_queries) == ("adaptive", 100)
    assert index.certificate.delta <= 1e-6
    assert index._now.ledger.scheme.sample <= index._ask(rows[0]).work[0] < index.plan.tables


def test_what_has_no_covering_is_refused():
    with pytest.raises(ValueError, match="no covering"):
        ra.ForAllIndex([{1}], "jaccard", 0.1, 2)
    with pytest.raises(ValueError, match="bound belongs"):
        ra.ForAllIndex([[1.0, 0]], "cosine", 0.1, 2, bound=1)
    index = ra.ForAllIndex([[1.0, -2.0]], "euclidean", 0.1, 2, bound=2)
    for call in (index.query, index.search, index.add):
        with pytest.raises(ValueError, match=r"row 1 .* outside bound=2"):
            call([[0, 0], [0, -2.5]])
    assert len(index) == 1
