"""The noisy vote, the decider's certificate and the budget of queries."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from oracle import CASES
from paper_cases import every_budgeted, flipped, small
from scipy import stats

import robust_ann as ra
from robust_ann._metrics import MINKOWSKI
from robust_ann.algorithms import RobustVote
from robust_ann.planning.collisions import families

HAMMING, EUCLIDEAN = CASES[:2]
#: Each statistical check here raises a false alarm with at most this probability.
ALPHA = 1e-5


def ask(index, queries):
    return index.decide(queries) if isinstance(index, ra.RobustDecider) else index.query(queries)


def exact_yes(votes, share):
    yeses = np.arange(votes + 1)
    return stats.binom.pmf(yeses, votes, share) @ stats.laplace.sf(votes / 2 - yeses)


@pytest.mark.parametrize("yes_copies", [0, 1, 2, 3, 5])
def test_the_vote_follows_its_exact_law(yes_copies, monkeypatch):
    numbers, trials = count(), 10_000
    # So few votes that both the draws and the noise show in the rate.
    monkeypatch.setattr("robust_ann.algorithms._planning.accountant.votes_needed", lambda *_: 4)

    def make_copy():
        says = next(numbers) < yes_copies
        return lambda query: says

    vote = RobustVote(make_copy, 0.05, copies=5, max_queries=trials, seed=yes_copies)
    yeses = int(vote.decide(range(trials)).sum())
    assert stats.binomtest(yeses, trials, exact_yes(4, yes_copies / 5)).pvalue > ALPHA


def test_the_decider_follows_the_law_of_its_copies():
    rng = np.random.default_rng(0)
    row, trials = rng.random(256) < 0.5, 4000
    index = small(ra.RobustDecider, row[None], metric="hamming", radius=30, c=4, copies=20)
    scheme, segments = index._now.ledger.scheme, index._now.segments
    # Between r and c * r the copies disagree. Find a query that splits them nearly evenly.
    candidates = np.vstack([flipped(row, flips, 5, rng) for flips in range(31, 121)])
    rows = index._now.space.read(candidates, index._context)[0]
    request = index._now.space.core, segments, rows, np.full(len(rows), 120.0), None
    copies, everyone = (0, scheme.levels[0].tables, 10**9), np.tile(np.arange(20), len(rows))
    said = ra._core.classic(request, copies, everyone, index._context)[0].reshape(-1, 20) >= 0
    query = np.flatnonzero(said.sum(axis=1) == 11)[0]
    yeses = int(index.decide(candidates[[query] * trials]).sum())
    assert stats.binomtest(yeses, trials, exact_yes(scheme.vote.votes, 11 / 20)).pvalue > ALPHA


def test_a_wrapped_copy_runs_once_a_query_and_the_certificate_names_gamma():
    calls, numbers = [], count()

    def make_copy():
        number = next(numbers)
        return lambda query: calls.append((query, number)) or query % 2

    vote = RobustVote(make_copy, 0.05, max_queries=100, seed=0)
    assert next(numbers) == 342
    assert vote.decide(range(100)).tolist() == [False, True] * 50
    # A unanimous vote stops once the copies not yet asked cannot overturn it.
    assert len(calls) == len(set(calls)) < 100 * 0.7 * vote._vote.votes
    assert (vote.certificate.kind, vote.certificate.max_queries) == ("adaptive", 100)
    assert "at most 0.05" in str(vote.certificate)
    with pytest.raises(ra.BudgetExhausted):
        vote.decide([0])
    with pytest.raises(ValueError, match="gamma"):
        RobustVote(make_copy, 0.3)


def test_the_certificate_gives_what_the_copies_prove():
    def certificate(case, **options):
        return ra.RobustDecider(case.rows(20), **case.options, c=2, **options).certificate

    full = certificate(EUCLIDEAN)
    assert (full.kind, full.max_queries, full.delta) == ("adaptive", 1000, 1e-3)
    assert certificate(EUCLIDEAN, copies=3113).max_queries == 999
    some = certificate(EUCLIDEAN, copies=342)
    assert (some.max_queries, some.proof) == (100, "transcript")
    codes = certificate(HAMMING, copies=342)
    assert (codes.max_queries, codes.proof) == (1000, "query-space")
    assert "must not depend on earlier answers" in str(codes)
    none = certificate(EUCLIDEAN, copies=5)
    assert (none.kind, none.max_queries) == ("oblivious", 1)
    assert none.delta > stats.binom.sf(2, 5, 0.05) / 2


def test_versions_of_the_data_count_against_the_query_space():
    rows, divergence = HAMMING.rows(20), stats.entropy([0.25, 0.75], [0.05, 0.95])
    ball = sum(math.comb(100, flips) for flips in range(10))
    copies = math.ceil(math.log(20 * ball * 2 / 1e-3) / divergence)
    index = ra.RobustDecider(rows, **HAMMING.options, c=2, copies=copies)
    assert index.certificate.proof == "query-space"
    index.add(rows[0])
    assert index.certificate.proof == "transcript" and index.certificate.max_queries < 100


def test_the_segments_of_every_plan_share_delta():
    rows = HAMMING.rows(400)
    index, spent = small(ra.BucketedIndex, None, **HAMMING.options, copies=None, memory="50MB"), 0
    for batch in np.split(rows, [10, 100]):
        index.add(batch)
        scheme = index._now.ledger.scheme
        spent += scheme.segments * scheme.vote.delta
    assert index._now.ledger.secrets == 3 and len(index._now.segments) > 3
    assert spent <= index.certificate.delta == 1e-3
    assert index.certificate.max_queries == 10**4


def test_bucketing_answers_from_the_scan_and_not_from_the_copies():
    rng = np.random.default_rng(0)
    query = rng.random(100) < 0.5
    # The first row is within c * r but rarely in a bucket; the others are in every bucket.
    rows = np.vstack([flipped(query, 36, 1, rng), np.tile(query, (200, 1))])
    index = small(ra.BucketedIndex, rows, **HAMMING.options, c=4)
    assert (index.query(np.tile(query, (50, 1)))[0] == 0).all()


def test_a_copy_gives_up_at_its_limit_but_not_for_removed_rows():
    query = np.zeros(100, bool)
    rows = np.tile(query, (40, 1))
    index = small(ra.RobustDecider, rows, **HAMMING.options)
    index.remove(range(15))
    now, only = index._now, np.zeros(1, np.int64)
    queries, copies = now.space.read(query, index._context)[0], (0, 1, 3)

    def look_up(radius):
        request = now.space.core, now.segments, queries, np.array([radius]), None
        return [x[0] for x in ra._core.classic(request, copies, only, index._context)]

    assert look_up(0.0) == [15, 0, 1 + 16, True]
    assert look_up(-1.0) == [-1, np.inf, 1 + 15 + 3, False]


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_the_bound_on_far_collisions_is_an_upper_one_and_tight(p):
    rng = np.random.default_rng(0)
    gaps = np.abs(stats.levy_stable.rvs(p, 0, size=400_000, random_state=rng))
    for family in families(MINKOWSKI, p, 8, 1.0, 100.0):
        chance = np.maximum(1 - 2 * gaps / family.cell, 0).mean()
        assert family.at_least(2.0) < family.at_most(2.0) < family.at_least(2.0) + 1e-3
        assert (
            abs(family.at_most(2.0) - chance) < 0.005
        )  # by Hoeffding, a false alarm is under 1e-7


@every_budgeted
def test_the_budget_is_enforced_and_survives_files_and_updates(kind, tmp_path):
    rows = HAMMING.rows(200)
    index = small(kind, rows[:20], **HAMMING.options, max_queries=10)
    ask(index, rows[:7])
    with pytest.raises(ra.BudgetExhausted, match="7 of max_queries=10"):
        ask(index, rows[:4])
    with pytest.raises(ValueError, match="bits"):
        ask(index, rows[:1, :50])
    index.add(rows[20:])
    index.save(tmp_path / "index")
    for copy in (ra.load(tmp_path / "index"), pickle.loads(pickle.dumps(index)), index):
        assert copy.queries_left == 3
        ask(copy, rows[:3])
        with pytest.raises(ra.BudgetExhausted, match="rekey"):
            ask(copy, rows[0])
        copy.rekey()
        assert copy.queries_left == 10
        ask(copy, rows[:10])


@every_budgeted
def test_threads_cannot_overspend(kind):
    rows = HAMMING.rows(20)
    index = small(kind, rows, **HAMMING.options, max_queries=100)

    def answered(_):
        try:
            ask(index, rows[:3])
        except ra.BudgetExhausted:
            return 0
        return 3

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(answered, range(80))) == 99


def test_copies_enough_for_the_transcript_proof_cover_adaptive_updates():
    codes = np.random.default_rng(0).random((20, 64)) < 0.5
    certificate = ra.RobustDecider(codes, "hamming", 2, 4, copies=3114).certificate
    assert (certificate.proof, certificate.max_queries) == ("transcript", 1000)
