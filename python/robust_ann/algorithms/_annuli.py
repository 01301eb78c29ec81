"""Fair samplers on concentric balls: relaxed fairness, and the paper's Algorithm 3."""

from typing import Any

import numpy as np

from .. import _core
from .._inputs import arguments
from .._inputs.arguments import Settings
from .._inputs.space import Space
from .._types import Bools, Ints
from ..planning.certificate import UNTIMED_NOTE, Certificate, rounded_up
from ._lookups import CopySet, Found
from ._planned import Batch, Outcome, Searcher, optional_count
from ._planning import schemes
from ._planning.copies import Problem
from ._planning.schemes import MOST_LEVELS, TESTERS, Scheme
from ._record import Record
from ._vote import NoisyVote


class _Concentric(Searcher):
    """Level i samples from the ball of radius r * c^(i/k), for i from 0 to k - 1."""

    def _sample(
        self,
        batch: Batch,
        level: int,
        which: Ints,
        *,
        limited: bool,
        drawn: Ints | None = None,
        racers: int = 1,
    ) -> Found:
        """Runs the `drawn` samplers of a level, or else races its first ones."""
        samplers = batch.scheme.levels[level]
        request = batch.request(which, samplers.layout.radius)
        copies = CopySet(level, samplers.tables, samplers.limit if limited else None)
        drawn = np.zeros_like(which) if drawn is None else drawn.ravel()
        return Found(
            *_core.fair(request, copies, racers, drawn, self._rng_keys.fresh(), batch.context)
        )

    def _structure(self, scheme: Scheme, segments: int) -> str:
        return " ".join(
            f"Level {i}, of radius {x.layout.radius:.4g}, has {x.count:,} "
            f"sampler{'s' * (x.count > 1)} of {x.one_layout}."
            for i, x in enumerate(scheme.levels)
        )


class RelaxedFairIndex(_Concentric, kind="RelaxedFairIndex"):
    """Returns a uniform row of one of several balls, with radii from r up to c * r.

    It moves outwards when a ball is slow to sample. Which ball answers depends on the secret, so
    it is not robust.

    Args:
        c: The approximation factor, above 1.
        annuli: The number of balls, k. By default it minimises max(rho(c^(1/k)), 1/k).
        hashing: "data-dependent" builds trees in the place of hash tables.

    The other arguments are those of `Index`.
    """

    _ways_out = "use fewer annuli, "

    def __init__(
        self,
        data: Any,
        metric: str,
        radius: float,
        c: float,
        *,
        annuli: int | None = None,
        hashing: str = "data-independent",
        p: float | None = None,
        ids: Any = None,
        labels: Any = None,
        max_queries: int = 10**12,
        delta: float = 1e-6,
        memory: int | str | None = None,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        space = Space.checked(metric, p)
        settings = Settings.checked(
            radius, max_queries, delta, memory, threads, progress, space.metric
        )
        self._begin(data, ids, labels, space, settings, seed, c, hashing, annuli=annuli)

    @property
    def certificate(self) -> Certificate:
        """It is "oblivious": it covers only queries and updates that use no earlier answer."""
        fair = "Each answer is then uniform over the ball of the level that gave it."
        return self._union_bound(self._now, "oblivious", "union bound", fair)

    def _configure(self, **options: Any) -> dict[str, Any]:
        return {"annuli": optional_count("annuli", options["annuli"], MOST_LEVELS)}

    def _scheme(self, problem: Problem, record: Record) -> Scheme:
        return schemes.plan_relaxed(problem, self._options["annuli"])

    def _answer(self, batch: Batch, outcome: Outcome) -> None:
        waiting, levels = batch.everyone, len(batch.scheme.levels)
        for level in range(levels):
            found = self._sample(batch, level, waiting, limited=True)
            outcome.take(waiting, found, level)
            waiting = waiting[~found.finished]
        outcome.take(waiting, self._sample(batch, levels - 1, waiting, limited=False), levels - 1)


class AnnuliIndex(_Concentric, kind="AnnuliIndex"):
    """Lets testers vote for a ball that is quick to sample, and held-out samplers answer from it.

    Args:
        c: The approximation factor, above 1.
        annuli: The number of balls, k. By default it minimises max(rho(c^(1/k)), 1/k).
        testers: For each ball; 8 by default. They protect only the time that a query takes.
        racers: The held-out samplers of each ball, which race to answer. All are late with
            probability at most 0.75^racers. By default 3, or 25 with testers enough to prove that.
        hashing: "data-dependent" builds trees in the place of hash tables.

    The other arguments are those of `Index`.

    **The answers are robust for any number of testers.** The level is chosen from the testers
    alone, whose secrets are independent of the racers'. So to the racers the testers are a part of
    the adversary, and the answer rule applies: the answer is uniform over the chosen ball unless a
    racer misses a row of it. Every ball holds the ball of radius r, and lies within c * r.
    """

    _ways_out = "use fewer testers, racers or annuli, "
    _holds_votes = True

    def __init__(
        self,
        data: Any,
        metric: str,
        radius: float,
        c: float,
        *,
        annuli: int | None = None,
        testers: int | None = None,
        racers: int | None = None,
        hashing: str = "data-independent",
        p: float | None = None,
        ids: Any = None,
        labels: Any = None,
        max_queries: int = 10**12,
        delta: float = 1e-6,
        memory: int | str | None = None,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        space = Space.checked(metric, p)
        settings = Settings.checked(
            radius, max_queries, delta, memory, threads, progress, space.metric
        )
        if racers is None:
            voters = optional_count("testers", testers) or TESTERS
            racers = schemes.default_racers(voters, settings.delta)
        self._begin(
            data,
            ids,
            labels,
            space,
            settings,
            seed,
            c,
            hashing,
            annuli=annuli,
            testers=testers,
            racers=racers,
        )

    @property
    def certificate(self) -> Certificate:
        """It is about the answers. Its first note is about time."""
        now = self._now
        time = self._time_note(now.ledger.scheme)
        return self._union_bound(now, "adaptive", "answer rule", time, UNTIMED_NOTE)

    def _time_note(self, scheme: Scheme | None) -> str:
        """`plan_annuli` has the proof. A race reads at most racers + 4 times what its fastest
        racer would read alone, since it may list another's pool."""
        testers, racers = self._options["testers"], self._options["racers"]
        if scheme is None:
            return "Time bound not proved: there are no tables yet."
        if self._data_dependent:
            return "Time bound not proved: nothing bounds the work of a data-dependent tree."
        if not scheme.timed_queries:
            causes = ["the tables are narrowed"] * scheme.narrowed
            if scheme.risk > schemes.MOST_TIMED_RISK:
                causes.append(f"delta / max_queries is above {schemes.MOST_TIMED_RISK}")
            fewest = schemes.fewest_testers(len(scheme.levels), self._settings.delta)
            if not causes or (testers < fewest and not scheme.narrowed):
                causes.append(f"{testers:,} testers are too few")
            return f"Time bound not proved: {', and '.join(causes)}."
        entries = (racers + 4) * max(level.limit or 0 for level in scheme.levels)
        settings = self._settings
        late = min(0.75**racers + settings.delta + scheme.timed_queries * self._now.ledger.risk, 1)
        return (
            f"Time bound proved for the first {scheme.timed_queries:,} queries since the last "
            "rebuild, while no removed row is stored: after its vote, a query with a row within "
            "the radius draws or lists more than "
            f"{entries:,} entries with probability at most {rounded_up(late)}."
        )

    def _configure(self, **options: Any) -> dict[str, Any]:
        return {
            "annuli": optional_count("annuli", options["annuli"], MOST_LEVELS),
            "testers": optional_count("testers", options["testers"]) or TESTERS,
            "racers": arguments.whole("racers", options["racers"], 1, 1024),
        }

    def _scheme(self, problem: Problem, record: Record) -> Scheme:
        options = self._options
        return schemes.plan_annuli(
            problem, options["annuli"], options["testers"], options["racers"]
        )

    def _answer(self, batch: Batch, outcome: Outcome) -> None:
        levels = range(len(batch.scheme.levels))
        chosen, waiting, votes = np.zeros_like(batch.everyone), batch.everyone, []
        for level in levels:
            vote = self._test(batch, level, waiting, outcome)
            votes.append((vote, waiting))
            chosen[waiting] = level
            waiting = waiting[~vote.decide()]
        # A query with no good level takes the one that came closest.
        counts = [vote.whole_counts(np.searchsorted(asked, waiting)) for vote, asked in votes]
        chosen[waiting] = np.argmax(counts, axis=0)
        for level in levels:
            which = np.flatnonzero(chosen == level).astype(np.int64)
            found = self._sample(batch, level, which, limited=False, racers=self._options["racers"])
            outcome.take(which, found, level)

    def _test(self, batch: Batch, level: int, which: Ints, outcome: Outcome) -> NoisyVote:
        """The vote on whether a level's testers finish within its limit."""

        def finishes(some: Ints, drawn: Ints) -> Bools:
            testers = self._options["racers"] + drawn
            found = self._sample(batch, level, which[some], limited=True, drawn=testers)
            outcome.work[which[some]] += found.work.reshape(drawn.shape).sum(axis=1)
            return found.finished.reshape(drawn.shape)

        assert batch.scheme.vote is not None
        return NoisyVote(batch.scheme.vote, len(which), finishes, self._rng_keys)
