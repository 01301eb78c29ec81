"""How many copies and votes make a noisy vote safe against adaptive queries.

The mechanism. There are L copies of a yes/no algorithm, with independent secrets. On any one
query fixed in advance a copy errs with probability at most gamma. To answer, draw k copies with
replacement, add Laplace(1) to the count of yeses, and say yes if that exceeds threshold * k.
The draws and the noise are fresh, and nothing else about the copies reaches the adversary. A copy
that is randomized at query time is run once per query, however often it is drawn, so that this
randomness counts as part of its secret.

The theorem. Call a query *spoiled* if more than a share tau of the copies err on it. An answer
is wrong only if its query is spoiled or the vote goes astray on a query that is not. Each gets
half of delta: `copies_needed` bounds the first over the whole run, `votes_needed` the second.

Several votes side by side (segments, annuli) each take their share of delta. Their secrets must
be independent: seen from one vote, the others are then just a part of the adversary.

Most callers need only `plan_vote`.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

__all__: list[str] = []

Proof = Literal["transcript", "query-space", "privacy"]
PROOFS: tuple[Proof, ...] = ("transcript", "query-space", "privacy")

MOST_QUERIES = 10**30
_MOST_VOTES = 2**20
_EPSILON = 0.01
# Far above the error of the float64 arithmetic here, and always applied against us.
_ROUNDING = 1e-8


@dataclass(frozen=True)
class VoteModel:
    """What the proofs assume about the copies and the adversary.

    Attributes:
        gamma: Bound on the chance that one copy errs on one fixed query.
        tau: The share of erring copies that the vote must withstand.
        threshold: The vote says yes when the noisy count exceeds this share of the votes.
        outcomes: How many different results of the voting the adversary can see for one query:
            2 for a decider, levels + 1 for the annuli.
        log_query_space: ln of the number of (data, query) pairs on which a copy can err, if they
            are fixed in advance (see `log_hamming_query_space`). None rules that proof out.
    """

    gamma: float = 0.05
    tau: float = 0.25
    threshold: float = 0.5
    outcomes: int = 2
    log_query_space: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.gamma < self.tau:
            raise ValueError(f"gamma must lie between 0 and tau = {self.tau}, not {self.gamma}")
        if not self.tau < self.threshold < 1 - self.tau:
            raise ValueError(
                f"a vote with threshold {self.threshold} cannot withstand a share "
                f"tau = {self.tau} of wrong copies: it needs tau < threshold < 1 - tau"
            )
        _check_count("outcomes", self.outcomes, least=2)
        if self.log_query_space is not None and not 0 <= self.log_query_space < math.inf:
            raise ValueError(f"log_query_space must be finite and >= 0: {self.log_query_space}")


@dataclass(frozen=True)
class VotePlan:
    """L and k, and what they prove: no wrong answer in `proved_queries`, but with chance delta.

    `proof` is None exactly when `proved_queries` is 0; see `oblivious_error` for what is left.
    """

    copies: int
    votes: int
    proved_queries: int
    proof: Proof | None


@dataclass(frozen=True)
class PaperConstants:
    """Sizes as the paper prints them, for comparison only: they certify nothing.

    `votes` is its theorem's k and `lemma_votes` the k that its lemma needs. `testers` and
    `tester_votes` are for one level of the annuli.
    """

    copies: int
    votes: int
    lemma_votes: int
    testers: int
    tester_votes: int


def plan_vote(
    queries: int,
    delta: float,
    model: VoteModel,
    *,
    copies: int | None = None,
    votes: int | None = None,
) -> VotePlan:
    """Size a vote for `queries` adaptive queries, by whichever proof needs the fewest copies.

    `copies` and `votes` override the sizes. Either way the plan holds the number of queries that
    is really proved, which may be more or fewer than was asked for.
    """
    _check_budget(queries, delta)
    if votes is None:
        votes = votes_needed(queries, delta, model)
    if copies is None:
        needs = (copies_needed(proof, queries, delta, model, votes) for proof in PROOFS)
        copies = min(need for need in needs if need is not None)
    return VotePlan(copies, votes, *queries_proved(copies, votes, delta, model))


def queries_proved(
    copies: int, votes: int, delta: float, model: VoteModel, most: int = MOST_QUERIES
) -> tuple[int, Proof | None]:
    """The adaptive queries, up to `most`, that these sizes cover, and the proof; or (0, None).

    It is finite even where the copies are good for ever, since each vote may go astray.
    """
    _check_count("copies", copies)
    _check_budget(1, delta)
    log_error = _log_vote_error(votes, model)

    def proof_for(queries: int) -> Proof | None:
        if not _votes_suffice(log_error, queries, delta):
            return None
        # `transcript` wins a tie: it alone of the counting proofs survives adaptive updates.
        for proof in PROOFS:
            need = copies_needed(proof, queries, delta, model, votes)
            if need is not None and need <= copies:
                return proof
        return None

    proved = _first(lambda queries: proof_for(queries) is None, MOST_QUERIES + 1) - 1
    proved = min(proved, most)
    return proved, proof_for(proved) if proved else None


def copies_needed(
    proof: Proof, queries: int, delta: float, model: VoteModel, votes: int
) -> int | None:
    """Copies for which `proof` shows that no query is spoiled, but with chance delta / 2.

    None if the proof does not apply to `model`. Only `privacy` depends on `votes`.

    Both counting proofs rest on one bound. On a fixed query the copies err independently, so it
    is spoiled with probability at most exp(-L * KL(tau || gamma)) (Chernoff). If every query that
    can be spoiled lies in a list of N that does not depend on the secrets, the union bound makes
    that N times as much, however the adversary picks from the list.

    transcript: Fix the adversary's randomness, and all else that is independent of the secrets. Its
    i-th query, and the data at that time, are then a function of the i - 1 results before it. With
    m outcomes per query, that is 1 + m + ... + m^(Q - 1) < m^Q pairs in all, so N = m^Q. Adaptive
    updates are covered, provided that an update itself shows nothing of the secrets.

    query-space: The model gives N, whatever Q is.

    privacy: See `_copies_for_privacy`.
    """
    _check_budget(queries, delta)
    _check_count("votes", votes)
    if proof == "transcript":
        return _copies_for_list(queries * math.log(model.outcomes), delta, model)
    if proof == "query-space":
        log_size = model.log_query_space
        return None if log_size is None else _copies_for_list(log_size, delta, model)
    if proof == "privacy":
        return _copies_for_privacy(queries, delta, model, votes)
    raise ValueError(f"proof must be one of {PROOFS}, not {proof!r}")


def votes_needed(queries: int, delta: float, model: VoteModel) -> int:
    """The k for which no vote on an unspoiled query goes astray, but with chance delta / 2.

    Given all that came before, the count of yeses is Bin(k, share), where share >= 1 - tau if the
    answer must be yes and share <= tau if it must be no. The chance of a yes rises with the
    share, so those two ends are the worst. The union bound adds up the Q votes.
    """
    _check_budget(queries, delta)

    def suffice(votes: int) -> bool:
        return _votes_suffice(_log_vote_error(votes, model), queries, delta)

    votes = _first(suffice, _MOST_VOTES + 1)
    if votes > _MOST_VOTES:
        raise ValueError(
            f"tau = {model.tau} is too close to the threshold {model.threshold}: "
            f"a query would need more than {_MOST_VOTES:,} votes"
        )
    return votes


def yes_probability(votes: int, share: float, threshold: float = 0.5) -> float:
    """The exact law of the vote: P[Bin(votes, share) + Laplace(1) > threshold * votes]."""
    _check_count("votes", votes)
    if not (0 <= share <= 1 and 0 <= threshold <= 1):
        raise ValueError(f"share and threshold must lie in [0, 1], not {share} and {threshold}")
    return min(1.0, math.exp(_log_yes(votes, share, threshold)))


def oblivious_error(copies: int, votes: int, model: VoteModel) -> float:
    """Bound on the chance of a wrong answer to one query that is fixed in advance.

    This holds at any size, also where no adaptive query is proved. The number of erring copies
    is at worst Bin(L, gamma), and given that number the vote follows its exact law. The chance of
    a wrong vote rises with the number, so past 1,000 copies a run of numbers takes its highest.
    """
    _check_count("copies", copies)
    _check_count("votes", votes)
    erring = np.unique(np.linspace(0, copies, 1001).round())
    at_least = scipy.stats.binom.sf(np.concatenate([[-1], erring[:-1]]), copies, model.gamma)
    nearer = min(model.threshold, 1 - model.threshold)
    wrong = np.exp([_log_yes(votes, count / copies, nearer) for count in erring])
    # Summed by parts, over upper tails, so that small terms are not lost to cancellation.
    return min(1.0, float(at_least @ np.diff(wrong, prepend=0.0)) * (1 + _ROUNDING))


def log_hamming_query_space(rows: int, bits: int, radius: float, versions: int = 1) -> float:
    """ln N for the `query-space` proof: `versions` data sets of at most `rows` codes each.

    This is for copies that say yes only to a row verified within c * radius. They can err only on
    a query within the radius of some row, and each version has at most rows * |ball| of those.
    It is void if the data or its updates depend on the secrets or on earlier answers.
    """
    _check_count("rows", rows, least=0)
    _check_count("bits", bits)
    _check_count("versions", versions)
    if not radius >= 0:
        raise ValueError(f"radius must not be negative or NaN: {radius}")
    bits = int(bits)  # a NumPy integer would overflow
    ball = shell = 1
    for distance in range(int(min(radius, bits))):
        shell = shell * (bits - distance) // (distance + 1)
        ball += shell
    return math.log(min(max(int(rows), 1) * ball, 1 << bits) * int(versions))


def paper_constants(queries: int, delta: float, levels: int = 1) -> PaperConstants:
    """The literal sizes of the paper's Algorithms 1 and 3, with natural logarithms."""
    _check_budget(queries, delta)
    _check_count("levels", levels)
    eta = 0.001
    copies = math.ceil(24 / _EPSILON * (-math.log(delta)) ** 1.5 * math.sqrt(2 * queries))
    log_queries = math.log(queries) - math.log(delta)
    log_tests = log_queries + math.log(levels)
    return PaperConstants(
        copies=copies,
        votes=math.ceil(log_queries),
        lemma_votes=math.ceil(40 * log_queries),
        testers=math.ceil(log_tests / eta**2) * copies,
        tester_votes=math.ceil(2 * log_tests / eta),
    )


def _copies_for_list(log_size: float, delta: float, model: VoteModel) -> int:
    gamma, tau = model.gamma, model.tau
    divergence = float(
        scipy.special.rel_entr(tau, gamma) + scipy.special.rel_entr(1 - tau, 1 - gamma)
    )
    return _round_up((log_size + math.log(2) - math.log(delta)) / divergence)


def _copies_for_privacy(queries: int, delta: float, model: VoteModel, votes: int) -> int | None:
    """The paper's proof, with constants that close. It needs tau >= gamma + 10 e.

    Let e = 0.01, d = e * delta / 2 and e' = e / (2 sqrt(2 Q ln(1/d))). The database is the L
    secrets. A noisy count is 1-private in its k draws, so (6k/L)-private in the database (Bun,
    Nissim, Stemmer and Vadhan; L >= 2k). With L >= 6k/e', advanced composition makes the whole
    run (e/2 + 2 Q e'^2, d)-private, which is within (e, d).

    Each query gives one predicate on secrets, "this copy errs", with mean at most gamma. The
    paper's generalisation theorem bounds one predicate at a time. We need all Q at once, and get
    that from the monitor argument of Bassily et al. Suppose a run spoils a query with chance over
    d/e = delta/2. Play T = ceil(3e/d) independent runs: one does so with chance over 1 - exp(-3).
    Pick one of their T * Q queries by the e-private exponential mechanism, scored by its erring
    copies. As tau < 1/2 and L >= ln(2eQ/d) / e^2, its expected share of erring copies is at least

        (1 - exp(-3)) tau - 2 ln(TQ) / (eL)  >=  tau - 0.025 - 0.03.

    But the pick is (2e, d)-private, so swapping any one secret for a fresh one shows that this
    share is at most exp(2e) gamma + Td <= gamma + 0.009 + 0.035. So tau <= gamma + 0.099.
    """
    if model.tau - model.gamma < 10 * _EPSILON - _ROUNDING:  # the proof has 0.001 to spare
        return None
    log_inverse_d = math.log(2 / _EPSILON) - math.log(delta)
    epsilon_a_query = _EPSILON / (2 * math.sqrt(2 * queries * log_inverse_d))
    to_generalise = (math.log(2 * _EPSILON * queries) + log_inverse_d) / _EPSILON**2
    return _round_up(max(6 * votes / epsilon_a_query, to_generalise))


def _log_yes(votes: int, share: float, threshold: float) -> float:
    yeses = np.arange(votes + 1)
    shortfall = threshold * votes - yeses
    log_far_tail = -np.abs(shortfall) - math.log(2)
    log_noise_covers = np.where(shortfall >= 0, log_far_tail, np.log1p(-np.exp(log_far_tail)))
    return float(
        scipy.special.logsumexp(scipy.stats.binom.logpmf(yeses, votes, share) + log_noise_covers)
    )


def _log_vote_error(votes: int, model: VoteModel) -> float:
    _check_count("votes", votes)
    # The noise is symmetric, so a false no is a false yes of the noes against 1 - threshold.
    return _log_yes(votes, model.tau, min(model.threshold, 1 - model.threshold))


def _votes_suffice(log_error: float, queries: int, delta: float) -> bool:
    return log_error + math.log(2 * int(queries)) + _ROUNDING <= math.log(delta)


def _first(holds: Callable[[int], bool], limit: int) -> int:
    """The least n in [1, limit) from which `holds` is true, or else `limit`.

    Even if `holds` is not monotone, it was seen true at the result and false just below it.
    """
    low, high = 0, 1
    while high < limit and not holds(high):
        low, high = high, min(2 * high, limit)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _round_up(value: float) -> int:
    return math.ceil(value * (1 + _ROUNDING))


def _check_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def _check_budget(queries: int, delta: float) -> None:
    _check_count("max_queries", queries)
    if queries > MOST_QUERIES:
        raise ValueError(f"max_queries must be at most {MOST_QUERIES:.0e}")
    if not 0 < delta < 1:
        raise ValueError(f"delta must lie strictly between 0 and 1, not {delta}")
