"""Data-dependent hashing: its miss bound, and every class on top of it."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
from oracle import CASES, Case, assert_balls
from paper_cases import CLASSES, assert_contract, every_class, flipped, small
from scipy.spatial.distance import cdist

import robust_ann as ra
from robust_ann import _core
from robust_ann._engine.request import Request

TREES = {"hashing": "data-dependent"}
#: A certificate for one query and this delta is one for a miss of that size.
MISS = 0.2
ONE_QUERY = {"max_queries": 1, "delta": MISS, **TREES}


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def vectors(name, count, rng):
    def draw(count=count):
        return unit(rng.normal(size=(count, 48)))

    def clusters(number):
        return draw(number)[rng.integers(number, size=count)]

    return {
        "random": draw,
        "nested": lambda: 1e9 + 300 * clusters(2) + 9 * clusters(3) + draw(),
        # Clusters too small to be carved, in a shell too thin to be cut.
        "uncarvable": lambda: unit(clusters(50) + 0.8 * draw()) * rng.uniform(1, 1.3, (count, 1)),
    }[name]()


def pairs_at_the_radius(metric, name, rng):
    """Rows, a query for each, and the radius. Every other Euclidean query is where the row's ball
    touches a cone from the origin, which is the widest angle."""
    if metric == "hamming":
        rows = rng.random((1200, 96)) < 0.5
        return rows, rows ^ flipped(np.zeros(96, bool), 8, len(rows), rng), 8
    rows = vectors(name, 1200, rng)
    steps, lengths = rng.normal(size=rows.shape), np.linalg.norm(rows, axis=1, keepdims=True)
    across = unit(steps - unit(rows) * (steps * unit(rows)).sum(axis=1, keepdims=True))
    if metric == "cosine":
        return rows, 0.85 * unit(rows) + math.sqrt(1 - 0.85**2) * across, 0.15 + 1e-9
    inwards = 0.6 / lengths * (np.arange(len(rows)) % 2)[:, None]
    return rows, rows + 0.6 * (np.sqrt(1 - inwards**2) * across - inwards * unit(rows)), 0.6 + 1e-6


@pytest.mark.parametrize(
    ("metric", "name"),
    [
        *(("euclidean", name) for name in ("random", "nested", "uncarvable")),
        ("cosine", "random"),
        ("hamming", "random"),
    ],
)
def test_pairs_at_the_radius_are_missed_no_more_than_is_certified(metric, name):
    """Trees are independent, though one tree's pairs are not. By Student's t, each bound on the
    mean of 12 trees raises a false alarm with a chance of about 1e-3 at most."""
    rows, queries, radius = pairs_at_the_radius(metric, name, np.random.default_rng(0))
    index, rates = ra.ClassicLSH(rows, metric, radius, 2, seed=0, **ONE_QUERY), []
    assert MISS * 0.999 < index.certificate.delta <= MISS
    for _ in range(12):
        index.rekey()
        now = index._now
        request = Request.of(
            now.space, now.segments, now.space.read(queries, index._context)[0], radius
        )
        hits = ra.Hits(*_core.covering_balls(request, 2.0**-80, index._context))
        rates.append([row not in found for row, (found, _) in enumerate(hits)])
    for half in (0, 1):
        by_tree = np.array(rates)[:, half::2].mean(axis=1)
        assert MISS / 50 < by_tree.mean() <= MISS + 4 * by_tree.std(ddof=1) / math.sqrt(12)


@pytest.mark.parametrize(
    ("kind", "case"),
    [*zip(CLASSES, 2 * CASES[:3], strict=True), (partial(ra.ForAllIndex, sampled=True), CASES[0])],
)
def test_every_class_keeps_its_contract_through_updates_and_files(kind, case, tmp_path):
    rows, queries = case.rows(470), case.rows(60, seed=1)
    index = small(kind, rows[:400], **case.options, **TREES)
    for first, last in [(400, 440), (440, 441), (441, 470)]:
        index.add(rows[first:last])
    assert index._now.ledger.secrets == 1
    index.remove(range(0, 470, 7))
    index.save(tmp_path / "trees.rann")
    ids = [id for id in range(470) if id % 7]
    for copy in (
        index,
        ra.load(tmp_path / "trees.rann", mmap=True),
        pickle.loads(pickle.dumps(index)),
    ):
        assert (copy.plan, copy.certificate) == (index.plan, index.certificate)
        assert assert_contract(copy, queries, case.distances(queries, rows[ids]), ids)[0] > 10
    copy.add(queries)
    copy.rekey()
    assert copy.plan.method == "trees"
    assert copy.certificate.kind == small(kind, rows, **case.options).certificate.kind or (
        case.metric == "hamming" and copy.certificate.kind == "for-all"
    )


def test_a_decider_votes_on_trees_with_filters():
    rng = np.random.default_rng(0)
    rows, steps = vectors("random", 600, rng), vectors("random", 60, rng)
    index = ra.RobustDecider(rows, "euclidean", 0.3, 2, copies=40, seed=0, **TREES)
    queries = np.vstack([rows[:30] + 0.299 * steps[:30], steps[30:]])
    assert index.plan.work < 300
    assert assert_contract(index, queries, cdist(queries, rows)) == (30, 30)


def test_for_all_is_right_on_every_code_and_states_its_condition():
    everything = (np.arange(2**14)[:, None] >> np.arange(14) & 1).astype(bool)
    rows = everything[np.random.default_rng(0).choice(2**14, 3000, replace=False)]
    index = ra.ForAllIndex(rows, "hamming", 1, 2, delta=0.01, seed=0, **TREES)
    hits, numbers = index.search(everything), rows @ (1 << np.arange(14))
    near = {(x ^ flip, id) for id, x in enumerate(numbers) for flip in [0, *(1 << np.arange(14))]}
    assert set(zip(np.repeat(range(2**14), np.diff(hits.offsets)), hits.ids, strict=True)) == near
    assert len(near) * index.plan.miss <= index.certificate.delta <= 0.01
    assert "rows must not depend" in str(index.certificate)


@pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e150, 1e298])
def test_rows_of_any_size_and_copies_of_one_row(scale):
    case = Case("euclidean", 1.0)
    rows = np.vstack([case.rows(400), np.tile(case.rows(1, seed=2), (100, 1))])
    index = ra.ClassicLSH(rows * scale, "euclidean", 0, 2, seed=0, **TREES)
    assert (index.query(rows * scale)[1] == 0).all()


def test_the_sampler_is_uniform_over_the_ball():
    """Each count is Bin(4000, 1/8), so all are within 5 sigma but for a chance of 5e-6."""
    rng = np.random.default_rng(0)
    rows = vectors("random", 3000, rng)
    rows[:8] = rows[0] + np.linspace(0, 0.29, 8)[:, None] * vectors("random", 8, rng)
    options = {"annuli": 1, "max_queries": 1, "delta": 1e-3, "seed": 0, **TREES}
    index = ra.RelaxedFairIndex(rows, "euclidean", 0.3, 2, **options)
    assert index.plan.work < 0.7 * len(rows)
    counts = np.bincount(index.query(np.tile(rows[0], (4000, 1)))[0])
    assert len(counts) == 8 and (abs(counts - 500) < 105).all()


def test_the_plan_counts_the_filters_and_entries_of_a_query_without_an_answer():
    rows = vectors("random", 4200, np.random.default_rng(0))
    index = ra.ClassicLSH(rows[200:], "euclidean", 0.6, 1.01, seed=0, **ONE_QUERY)
    outcome = index._ask(rows[:200])
    assert (outcome.ids == -1).all()
    assert outcome.work.mean() == pytest.approx(index.plan.work, rel=0.2)
    assert index.plan.work < 600 and 0.2 < index.plan.exponent < 0.7


def test_carving_makes_far_spheres_as_cheap_as_one():
    rng = np.random.default_rng(0)
    sphere = vectors("random", 1000, rng)
    spheres = np.vstack([sphere + 1000 * centre for centre in vectors("random", 4, rng)])
    one, four = (ra.ClassicLSH(x, "euclidean", 0.6, 2, **ONE_QUERY) for x in (sphere, spheres))
    assert four.plan.work < 1.3 * one.plan.work < 400


def test_a_tree_keeps_to_its_memory_and_stays_right():
    rows = np.random.default_rng(0).random((12_000, 64)) < 0.5
    queries = rows[:300] ^ np.eye(64, dtype=bool)[np.arange(300) % 64]
    build = partial(ra.ForAllIndex, rows, "hamming", 1, 4, delta=0.01, seed=0, **TREES)
    for memory, filters in [(70_000, False), (6_000_000, True)]:
        index = build(memory=memory)
        assert index.plan.bytes <= memory and "narrowed" in str(index.plan)
        assert (index.plan.bytes > 100_000) == filters
        assert_balls(index.search(queries), cdist(queries, rows, "cityblock"), 1)
    with pytest.raises(MemoryError, match="smallest plan would take 60"):
        build(memory=50_000)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ra.RobustDecider, {"copies": 2}),
        (ra.BucketedIndex, {"copies": 2}),
        (ra.AnnuliIndex, {"annuli": 1, "testers": 1, "racers": 1}),
    ],
)
def test_an_adaptive_plan_shows_nothing_of_the_secret(kind, options):
    rows = vectors("random", 3000, np.random.default_rng(0))
    a, b = (kind(rows, "euclidean", 0.05, 2, seed=seed, **options, **ONE_QUERY) for seed in (1, 2))
    assert a.plan == b.plan
    assert a._now.segments[0].built_bytes != b._now.segments[0].built_bytes


def test_threads_do_not_change_the_tree():
    rows = vectors("nested", 13_000, np.random.default_rng(0))
    a, b = (
        ra.ClassicLSH(rows, "euclidean", 0.3, 2, seed=0, threads=n, **ONE_QUERY) for n in (1, 3)
    )
    assert a.plan == b.plan
    np.testing.assert_array_equal(a._ask(rows[:99] + 0.1).work, b._ask(rows[:99] + 0.1).work)


@every_class
def test_refusals_name_their_cause(kind):
    for case in CASES[3:]:
        with pytest.raises(ValueError, match=f"cannot take {case.metric}"):
            kind(None, **case.options, c=2, **TREES)
    with pytest.raises(ValueError, match="hashing must be one of"):
        kind(None, "cosine", 0.1, 2, hashing="tree")
    if kind is ra.ClassicLSH:
        with pytest.raises(ValueError, match="tables and width belong to hash tables"):
            kind(None, "cosine", 0.1, 2, width=3, **TREES)
