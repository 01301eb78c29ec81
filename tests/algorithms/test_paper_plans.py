"""Classic LSH against its textbook law, the default plans, and `compare`."""

import math

import numpy as np
import pytest
from paper_cases import CLASSES, flipped
from scipy import stats

import robust_ann as ra
from robust_ann import audit
from robust_ann._metrics import METRICS
from robust_ann.algorithms._planned import capacity_for
from robust_ann.algorithms._planning import schemes
from robust_ann.algorithms._planning.copies import Problem
from robust_ann.algorithms._planning.covering import plan_for_all

CODES = np.random.default_rng(0).random((1000, 1024)) < 0.5


def test_classic_lsh_has_the_textbook_width_and_an_honest_certificate():
    index = ra.ClassicLSH(CODES, "hamming", 100, 3)
    assert index.plan.width == math.ceil(math.log(1000) / -math.log(1 - 300 / 1024))
    assert (index.certificate.kind, index.certificate.max_queries) == ("oblivious", 10**12)
    assert index.certificate.delta <= 1e-6
    given = ra.ClassicLSH(CODES, "hamming", 100, 3, tables=461, width=34)
    assert (given.plan.tables, given.plan.width, given.certificate.max_queries) == (461, 34, 1)
    assert given.certificate.delta == pytest.approx((1 - (924 / 1024) ** 34) ** 461, rel=1e-4)


def test_classic_lsh_misses_as_often_as_the_textbook_says():
    """With one row there are only two slots, so keys must be compared. False alarms: 1e-5."""
    queries, misses = flipped(CODES[0], 100, 400, np.random.default_rng(1)), 0
    for seed, query in enumerate(queries):
        index = ra.ClassicLSH(CODES[:1], "hamming", 100, 3, tables=20, width=34, seed=seed)
        misses += int(index.query(query)[0][0] < 0)
    assert stats.binomtest(misses, 400, (1 - (924 / 1024) ** 34) ** 20).pvalue > 1e-5


def test_the_walk_evades_classic_lsh_and_not_the_for_all_index():
    def walk(index):
        def matcher(query):
            return bool(index.query(query)[0][0] >= 0)

        return audit.probe(matcher, CODES[0], metric="hamming", radius=100, budget=3000, seed=0)

    assert walk(ra.ClassicLSH(CODES, "hamming", 100, 3, tables=461, width=34, seed=0)).walk.misses
    assert not walk(ra.ForAllIndex(CODES[:100], "hamming", 100, 3, seed=0)).evaded


@pytest.mark.parametrize(
    ("metric", "power", "dim", "radius", "c"),
    [
        ("hamming", None, 256, 8, 4),
        ("hamming", None, 1024, 100, 3),
        ("euclidean", 2, 784, 1000, 2),
        ("manhattan", 1, 128, 1, 2),
        ("minkowski", 1.5, 32, 1, 2),
        ("cosine", None, 384, 0.2, 2),
        ("jaccard", None, 0, 0.3, 2),
    ],
)
def test_the_defaults_fit_10_000_rows_and_meet_their_delta(metric, power, dim, radius, c):
    shape = {"metric": METRICS[metric], "power": power, "dim": dim, "radius": radius, "c": c}
    sizes = {"rows": 10_000, "capacity": capacity_for(10_000), "spread": 1e4 * radius * dim}
    free = Problem(**shape, **sizes, memory=2e9, queries=10**12, delta=1e-6)
    budgeted = Problem(**shape, **sizes, memory=2e9, queries=1000, delta=1e-3)
    plans = [
        schemes.plan_classic(free, None, None),
        schemes.plan_decider(budgeted, None),
        schemes.plan_bucketed(budgeted, None),
        schemes.plan_relaxed(free, None),
        schemes.plan_annuli(free, None, schemes.TESTERS, schemes.RACERS),
        *(plan_for_all(free, None, sampled, 0) for sampled in (False, True) if dim),
    ]
    for plan in plans:
        assert plan.bytes(dim) <= 2e9
        assert plan.failure + 10**12 * plan.risk <= 1e-6
    for level in (plans[1].levels[0], plans[2].levels[0]):
        assert level.miss + level.far_entries / level.limit <= 0.05


def test_compare_predicts_what_is_built():
    problem = {"metric": "hamming", "radius": 8, "c": 4, "max_queries": 20, "delta": 0.01}
    table = {row.name: row for row in ra.compare(300, 256, **problem).rows}
    for kind in CLASSES:
        index = kind(CODES[:300, :256], **problem)
        assert 0.6 < index.plan.bytes / table[kind.__name__].bytes <= 1
    rho = math.log(1 - 8 / 256) / math.log(1 - 32 / 256)
    assert table["ClassicLSH"].exponent == pytest.approx(rho)
    assert table["BucketedIndex"].exponent == pytest.approx(1 / (2 - rho))
    assert table["AnnuliIndex"].exponent == 0.5


def test_annuli_that_fit_together_are_not_narrowed():
    def line(memory):
        rows = ra.compare(50_000, 256, "hamming", 20, 4, memory=memory).rows
        return next(row for row in rows if row.name == "RelaxedFairIndex")

    best = line(1e30)
    assert line(best.bytes) == best and line(best.bytes - 1).narrowed


def test_compare_builds_nothing_and_says_what_does_not_fit():
    comparison = ra.compare(10**9, 128, "euclidean", 1, 2, 1000, 1e-3)
    assert all(row.work is None and row.bytes > 2e9 for row in comparison.rows[1:])
    assert str(comparison).count("does not fit") == len(comparison.rows) - 1
    assert "ForAllIndex" not in str(ra.compare(1000, None, "jaccard", 0.1, 2))
    with pytest.raises(ValueError, match="largest hamming distance"):
        ra.compare(1000, 64, "hamming", 16, 4)
