"""Relaxed fairness and the annuli. Each statistical check has a false-alarm rate of 1e-5."""

from dataclasses import replace

import numpy as np
import pytest
from paper_cases import flipped
from scipy import stats

import robust_ann as ra
from robust_ann.algorithms._lookups import Found

both = pytest.mark.parametrize("kind", [ra.RelaxedFairIndex, ra.AnnuliIndex])
PROBLEM = {"metric": "hamming", "radius": 8, "c": 4, "seed": 0}
QUERY = np.random.default_rng(9).random(256) < 0.5


def shells(*counts_and_flips):
    rng = np.random.default_rng(0)
    return np.vstack([flipped(QUERY, flips, count, rng) for count, flips in counts_and_flips])


def again(times):
    return np.tile(QUERY, (times, 1))


def with_limits(index, limit):
    record = index._now.ledger
    levels = tuple(replace(level, limit=limit) for level in record.scheme.levels)
    scheme = replace(record.scheme, levels=levels)
    index._now = index._now._replace(ledger=replace(record, scheme=scheme))


@both
@pytest.mark.parametrize("limit", [None, 1, 12])
def test_answers_are_uniform_over_the_ball_of_their_level(kind, limit):
    # Rows at different distances are in very different numbers of buckets.
    rows = shells((3, 0), (3, 4), (4, 8), (5, 9), (5, 16), (60, 17))
    index = kind(rows, **PROBLEM, annuli=2)
    if limit:
        with_limits(index, limit)
    outcome = index._ask(again(3000))
    assert (outcome.ids >= 0).all(), "no answer may be lost for want of a vote"
    assert limit is None or len(set(outcome.levels)) == 2
    for level, ball in enumerate([10, 20]):
        counts = np.bincount(outcome.ids[outcome.levels == level], minlength=ball)
        assert len(counts) == ball
        assert counts.sum() < 5 * ball or stats.chisquare(counts).pvalue > 1e-5


def test_on_a_shell_the_annuli_move_outwards_and_save_work():
    rows = np.packbits(shells((1, 8), (5000, 9)), axis=1)
    rows = np.vstack([rows[:1], *[rows[1:]] * 40])
    queries, options = np.packbits(again(5), axis=1), {**PROBLEM, "max_queries": 100}
    plain = ra.RelaxedFairIndex(rows, **options, annuli=1, memory="60MB")._ask(queries)
    assert (plain.ids == 0).all()
    for index in (
        ra.RelaxedFairIndex(rows, **options, memory="60MB"),
        ra.AnnuliIndex(rows, **options, testers=4, racers=1, memory="120MB"),
    ):
        outcome = index._ask(queries)
        assert (outcome.levels > 0).all() and (outcome.distances <= 9).all()
        assert 10 * outcome.work.mean() < plain.work.mean()


@both
def test_on_easy_data_the_innermost_level_answers(kind):
    outcome = kind(shells((1, 8), (500, 100)), **PROBLEM)._ask(again(50))
    assert (outcome.ids == 0).all() and (outcome.levels == 0).mean() > 0.9


def test_testers_never_answer_and_racers_never_vote(monkeypatch):
    index, fair, calls = ra.AnnuliIndex(shells((5, 8)), **PROBLEM), ra._core.fair, []

    def watched(request, copies, racers, drawn, key, context):
        ids, *rest = fair(request, copies, racers, drawn, key, context)
        testing = copies[2] is not None
        calls.extend((testing, copy + i) for copy in drawn for i in range(racers))
        return (np.full_like(ids, 99) if testing else ids), *rest

    monkeypatch.setattr(ra._core, "fair", watched)
    assert set(index.query(again(100))[0]) == set(range(5))
    assert set(calls) == {(copy >= 3, copy) for copy in range(11)}


def test_without_a_quick_level_the_whole_noisy_counts_choose(monkeypatch):
    """A vote that stopped early has a partial count, which is not differentially private."""
    index, fair = ra.AnnuliIndex(shells((5, 8)), **PROBLEM, annuli=2), ra._core.fair

    def only_one_finishes(request, copies, racers, drawn, key, context):
        found = Found(*fair(request, copies, racers, drawn, key, context))
        # The last tester of the outer level, whom a vote asks last.
        return found._replace(finished=(drawn == 10) & (copies[0] == 1))

    monkeypatch.setattr(ra._core, "fair", only_one_finishes)
    outer = int(index._ask(again(2000)).levels.sum())
    # The outer level wins if its yeses exceed the difference of two Laplace variables.
    yeses = np.arange(17)
    chance = stats.binom.pmf(yeses, 16, 1 / 8) @ (1 - np.exp(-yeses) * (2 + yeses) / 4)
    assert stats.binomtest(outer, 2000, chance).pvalue > 1e-5


def test_the_certificate_keeps_answers_and_time_apart():
    rows = np.random.default_rng(0).normal(size=(30, 4))
    problem = {"metric": "euclidean", "radius": 0.1, "c": 9, "delta": 0.01}
    few = ra.AnnuliIndex(rows, **problem).certificate
    assert (few.kind, few.max_queries) == ("adaptive", 10**12) and 0 < few.delta <= 0.01
    assert "Time bound not proved" in str(few)
    many = {**problem, "max_queries": 100, "testers": 300}
    index = ra.AnnuliIndex(rows, **many)
    levels = len(index._now.ledger.scheme.levels)
    nats = 300 * stats.entropy([0.375, 0.625], [0.25, 0.75]) - np.log(2 * levels / 0.01)
    assert f"proved for the first {int(nats / np.log(levels + 1))} queries" in str(
        index.certificate
    )
    assert (index.query(rows)[0] >= 0).all()
    narrowed = ra.AnnuliIndex(rows, **many, memory=index.plan.bytes // 2)
    assert "not proved: the tables are narrowed" in str(narrowed.certificate)
    assert ra.RelaxedFairIndex(rows, **problem).certificate.kind == "oblivious"


def test_by_default_a_proved_time_bound_seldom_fails():
    rows = np.random.default_rng(0).normal(size=(30, 4))
    problem = {"metric": "euclidean", "radius": 0.1, "c": 9, "max_queries": 10, "delta": 1e-3}

    def chance(**options):
        note = ra.AnnuliIndex(rows, **problem, testers=400, **options).certificate.notes[0]
        return float(note.split()[-1].rstrip("."))

    assert chance() < 0.003 < 0.42 < chance(racers=3)
