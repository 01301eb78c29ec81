import itertools
import math

import numpy as np
import pytest
from scipy import stats

from robust_ann.algorithms._planning.accountant import (
    MOST_QUERIES,
    VoteModel,
    VotePlan,
    copies_needed,
    log_hamming_query_space,
    oblivious_error,
    paper_constants,
    plan_vote,
    queries_proved,
    votes_needed,
    yes_probability,
)

MODEL = VoteModel()
HAMMING = VoteModel(log_query_space=log_hamming_query_space(10**5, 256, 16))
DELTA = 0.001


def false_no(votes, share, threshold=0.5):
    yeses = np.arange(votes + 1)
    return stats.binom.pmf(yeses, votes, share) @ stats.laplace.cdf(threshold * votes - yeses)


def test_reference_sizes():
    assert plan_vote(100, DELTA, MODEL).copies == 342
    assert plan_vote(1000, DELTA, MODEL) == VotePlan(3114, 96, 1000, "transcript")
    for queries in (1000, 10**12):
        plan = plan_vote(queries, DELTA, HAMMING)
        assert (plan.copies, plan.proof) == (342, "query-space")
    segment = VoteModel(log_query_space=log_hamming_query_space(186, 256, 8))
    assert plan_vote(1000, DELTA / 54, segment).copies == 225
    assert copies_needed("privacy", 1000, DELTA, MODEL, 553) == pytest.approx(1.037e8, rel=1e-3)
    assert plan_vote(10**11, DELTA, MODEL).proof == "transcript"
    assert plan_vote(10**12, DELTA, MODEL).proof == "privacy"


def test_paper_constants():
    paper = paper_constants(1000, DELTA, levels=3)
    assert paper.copies == pytest.approx(1.95e6, rel=0.01)
    assert (paper.votes, paper.lemma_votes, paper.tester_votes) == (14, 553, 29829)
    assert paper.testers == pytest.approx(2.9e13, rel=0.01)


@pytest.mark.parametrize("votes, share, threshold", [(1, 0, 0.5), (8, 0.6, 0.7), (25, 0.45, 0.5)])
def test_law_matches_simulation(votes, share, threshold):
    """False alarms: 1e-6 a case."""
    rng = np.random.default_rng(0)
    noisy = rng.binomial(votes, share, 200_000) + rng.laplace(size=200_000)
    law = yes_probability(votes, share, threshold)
    assert stats.binomtest(int((noisy > threshold * votes).sum()), 200_000, law).pvalue > 1e-6


def test_law_keeps_its_far_tail():
    assert yes_probability(400, 0) == pytest.approx(math.exp(-200) / 2, rel=1e-9, abs=0)


@pytest.mark.parametrize("threshold", [0.4, 0.5, 0.6])
@pytest.mark.parametrize("queries", [1, 1000, 10**9])
def test_votes_are_the_fewest_that_hold_on_both_sides(queries, threshold):
    def error(votes):
        return max(false_no(votes, 0.75, threshold), false_no(votes, 0.75, 1 - threshold))

    votes = votes_needed(queries, DELTA, VoteModel(threshold=threshold))
    assert error(votes) <= DELTA / 2 / queries < min(map(error, range(1, votes)))


@pytest.mark.parametrize("gamma, tau", [(0.05, 0.25), (0.001, 0.1), (1 / 3, 0.4)])
@pytest.mark.parametrize("outcomes", [2, 4])
def test_transcript_bound_holds_for_the_exact_binomial_tail(gamma, tau, outcomes):
    model = VoteModel(gamma, tau, outcomes=outcomes)
    copies = copies_needed("transcript", 50, DELTA, model, 1)
    reachable = float(sum(outcomes**asked for asked in range(50)))
    assert 0 < reachable * stats.binom.sf(tau * copies, copies, gamma) <= DELTA / 2


def test_proofs_that_do_not_apply():
    assert copies_needed("query-space", 10, DELTA, MODEL, 50) is None
    assert copies_needed("privacy", 10, DELTA, VoteModel(gamma=0.16), 50) is None
    assert copies_needed("privacy", 10, DELTA, VoteModel(tau=0.15), 50) is not None


@pytest.mark.parametrize("model", [MODEL, HAMMING, VoteModel(0.2, 0.3, outcomes=5)])
@pytest.mark.parametrize("queries", [1, 77, 10**6, 10**15, MOST_QUERIES])
@pytest.mark.parametrize("delta", [0.5, 1e-30])
def test_a_plan_proves_what_was_asked_and_one_copy_fewer_does_not(model, queries, delta):
    plan = plan_vote(queries, delta, model)
    assert plan.proved_queries >= queries
    assert queries_proved(plan.copies - 1, plan.votes, delta, model)[0] < queries


def test_given_sizes_prove_only_what_they_can():
    assert plan_vote(1000, DELTA, MODEL, copies=342) == VotePlan(342, 96, 100, "transcript")
    assert plan_vote(1000, DELTA, MODEL, copies=8) == VotePlan(8, 96, 0, None)
    assert plan_vote(1000, DELTA, MODEL, votes=8) == VotePlan(3114, 8, 0, None)
    by_votes = int(DELTA / 2 / false_no(96, 0.75))
    assert queries_proved(342, 96, DELTA, HAMMING) == (by_votes, "query-space")


def test_oblivious_error_against_enumeration():
    exact = sum(
        math.prod(0.95 if right else 0.05 for right in copies) * false_no(9, np.mean(copies))
        for copies in itertools.product([False, True], repeat=4)
    )
    assert exact <= oblivious_error(4, 9, MODEL) <= exact * 1.000001
    exact = sum(
        stats.binom.pmf(wrong, 3114, 0.05) * false_no(96, 1 - wrong / 3114) for wrong in range(500)
    )
    assert exact <= oblivious_error(3114, 96, MODEL) <= exact * 1.2


def test_query_space_against_enumeration():
    ball = sum(code.bit_count() <= 2 for code in range(2**12))
    assert log_hamming_query_space(3, 12, 2.9, versions=5) == pytest.approx(math.log(15 * ball))
    assert log_hamming_query_space(1000, 12, math.inf) == pytest.approx(math.log(2**12))
    wide = log_hamming_query_space(np.int64(9), np.int64(256), 40)
    assert wide == pytest.approx(math.log(9 * sum(math.comb(256, i) for i in range(41))))


@pytest.mark.parametrize(
    "call, error, cause",
    [
        (lambda: VoteModel(gamma=0.3), ValueError, "gamma"),
        (lambda: VoteModel(tau=0.5), ValueError, "threshold"),
        (lambda: VoteModel(outcomes=1), ValueError, "outcomes"),
        (lambda: plan_vote(0, DELTA, MODEL), ValueError, "max_queries"),
        (lambda: plan_vote(10.5, DELTA, MODEL), TypeError, "max_queries"),
        (lambda: plan_vote(10, math.nan, MODEL), ValueError, "delta"),
        (lambda: plan_vote(10, DELTA, MODEL, copies=0), ValueError, "copies"),
        (lambda: plan_vote(10, DELTA, VoteModel(tau=0.49999)), ValueError, "too close"),
        (lambda: yes_probability(5, 1.5), ValueError, "share"),
    ],
)
def test_bad_input(call, error, cause):
    with pytest.raises(error, match=cause):
        call()
