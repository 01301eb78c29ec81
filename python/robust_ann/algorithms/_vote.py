"""The noisy vote that makes independent copies of an oblivious algorithm robust."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._engine.keys import QUERY_TIME, Keys
from .._inputs import arguments
from .._inputs.arguments import Settings
from .._types import Bools, Floats, Ints
from ..planning.certificate import SEED_NOTE, Certificate
from ._planned import optional_count
from ._planning import accountant
from ._planning.accountant import VoteModel
from ._planning.schemes import CLEAR_VOTE_SHARE, Vote
from ._record import Budget

#: The copies are asked in rounds that end at these shares of them.
_ROUNDS = (CLEAR_VOTE_SHARE, 0.75, 1.0)


class NoisyVote:
    """For each query, the yeses among k copies drawn with replacement, plus Laplace(1).

    `ask` maps the numbers of some queries, and k copies for each, to their answers. The noise is
    drawn first, so a query's vote can stop once the copies not yet asked cannot overturn it. Each
    copy belongs to one round, and so still meets a query once at most.

    The count at which a vote stopped is not differentially private, so it is never given out.
    """

    def __init__(
        self, vote: Vote, queries: int, ask: Callable[[Ints, Ints], Bools], rng_keys: Keys
    ) -> None:
        self._vote, self._ask = vote, ask
        drawn = _core.uniform_integers(vote.copies, queries * vote.votes, rng_keys.fresh())
        self._drawn = drawn.reshape(queries, vote.votes)
        self._yeses = _core.laplace_noise(queries, rng_keys.fresh())
        self._unasked = np.ones(self._drawn.shape, bool)

    def decide(self) -> Bools:
        """Whether each query's whole noisy count is above k / 2."""
        half = self._vote.votes / 2
        for share in _ROUNDS:
            undecided = (self._yeses <= half) & (self._yeses + self._unasked.sum(axis=1) > half)
            self._count(undecided, math.ceil(share * self._vote.copies))
        return self._yeses > half

    def whole_counts(self, which: Ints) -> Floats:
        """The noisy counts of some queries, after asking the copies that `decide` did without."""
        self._count(np.isin(np.arange(len(self._yeses)), which), self._vote.copies)
        return self._yeses[which]

    def _count(self, wanted: Bools, end: int) -> None:
        """Asks the drawn copies below `end` that the `wanted` queries have not yet met."""
        due = self._unasked & (self._drawn < end)
        which = np.flatnonzero(wanted & due.any(axis=1)).astype(np.int64)
        if len(which):
            due, copies = due[which], self._drawn[which]
            # The other draws become repeats of one that is due, since a repeat costs nothing.
            filler = np.where(due, copies, 0).max(axis=1, keepdims=True)
            self._yeses[which] += (self._ask(which, np.where(due, copies, filler)) & due).sum(
                axis=1
            )
            self._unasked[which] &= ~due


def vote_certificate(
    votes: Sequence[Vote], model: VoteModel, queries: int, delta: float, notes: tuple[str, ...]
) -> Certificate:
    """What the weakest of the votes in use proves. Their shares add up to at most `delta`."""
    proved = [accountant.queries_proved(x.copies, x.votes, x.delta, model, queries) for x in votes]
    covered, proof = min(proved, key=lambda pair: pair[0], default=(queries, "transcript"))
    if proof is None:
        error = max(accountant.oblivious_error(x.copies, x.votes, model) for x in votes)
        notes = ("There are too few copies to prove anything for adaptive queries.", *notes)
        return Certificate(
            kind="oblivious", delta=error, max_queries=1, proof="exact law of the vote", notes=notes
        )
    if any(used == "query-space" for _, used in proved):
        proof = "query-space"
        notes = ("Adds and removes must not depend on earlier answers.", *notes)
    return Certificate(kind="adaptive", delta=delta, max_queries=covered, proof=proof, notes=notes)


class RobustVote:
    """Makes a yes/no algorithm of your own robust, by the vote that `RobustDecider` uses.

    Args:
        make_copy: Returns a new copy, with its own independent randomness, each time it is called.
            A copy takes one query and returns True or False.
        gamma: Your bound, below 1/4, on the chance that a new copy errs on any one fixed query.
        copies: By default, the fewest that prove `max_queries` queries.
        max_queries: A budget. Past it, `BudgetExhausted` is raised.
        delta: The chance allowed for any wrong answer within the budget.
        seed: Makes the vote's randomness repeatable. For tests.
    """

    def __init__(
        self,
        make_copy: Callable[[], Callable[[Any], Any]],
        gamma: float,
        *,
        copies: int | None = None,
        max_queries: int = 1000,
        delta: float = 1e-3,
        seed: int | None = None,
    ) -> None:
        settings = self._settings = Settings.checked(None, max_queries, delta, None, None, False)
        self._model = VoteModel(gamma=arguments.real("gamma", gamma))
        self._rng_keys = Keys(None if seed is None else arguments.whole("seed", seed), QUERY_TIME)
        copies = optional_count("copies", copies)
        sizes = accountant.plan_vote(settings.max_queries, delta, self._model, copies=copies)
        self._vote = Vote(sizes.copies, sizes.votes, settings.delta)
        self._copies = [make_copy() for _ in range(sizes.copies)]
        self._budget = Budget()

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"_coins": "_rng_keys"}  # Pickles of earlier releases have the old name.
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    @property
    def certificate(self) -> Certificate:
        """What the vote proves, provided that the copies keep to `gamma`."""
        notes = (
            f"Each copy is taken to err with probability at most {self._model.gamma:g}, "
            "independently, and to show the caller nothing.",
            *[SEED_NOTE] * self._rng_keys.seeded,
        )
        queries, delta = self._settings.max_queries, self._settings.delta
        return vote_certificate([self._vote], self._model, queries, delta, notes)

    def decide(self, queries: Iterable[Any]) -> Bools:
        """The vote on each of the queries. A batch beyond the budget is refused whole."""
        listed = list(queries)
        self._budget.spend(len(listed), self._settings.max_queries, "make a new RobustVote")

        def ask(which: Ints, drawn: Ints) -> Bools:
            answers = np.zeros(drawn.shape, bool)
            for query, copies, said in zip(which, drawn, answers, strict=True):
                # Once each, so that a copy's own randomness counts as a part of its secret.
                for copy in np.unique(copies):
                    said[copies == copy] = bool(self._copies[copy](listed[query]))
            return answers

        return NoisyVote(self._vote, len(listed), ask, self._rng_keys).decide()
