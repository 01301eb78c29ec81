"""An attack on the recall of a nearest-neighbour search: ask again what it answered worst."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs import arguments
from .._types import Floats, Ints

#: The attack keeps this share of a batch as its worst queries.
_KEPT_SHARE = 0.1
#: A mutation's length, as a share of the usual distance between two queries.
_LEAST_STEP, _MOST_STEP = 0.01, 0.3


@dataclass(frozen=True)
class RecallReport:
    """What `attack_recall` saw. These are measurements, and prove nothing of other queries.

    Attributes:
        recalls: The recall of each answer, in the order asked.
        ordinary: How many of the first were for the given queries. The rest are the attack's.
        worst: The queries that did worst, the very worst first.
    """

    recalls: Floats
    ordinary: int
    worst: Floats

    @property
    def before(self) -> float:
        """The mean recall of the given queries."""
        return float(self.recalls[: self.ordinary].mean())

    @property
    def under_attack(self) -> float:
        """The mean recall of the attack's queries."""
        return float(self.recalls[self.ordinary :].mean())

    @property
    def overall(self) -> float:
        """The mean recall of all the queries, which is what a `Recall` ledger bounds."""
        return float(self.recalls.mean())

    def __str__(self) -> str:
        return (
            f"Mean recall was {self.before:.4f} on {self.ordinary:,} ordinary queries, "
            f"{self.under_attack:.4f} on {len(self.recalls) - self.ordinary:,} of the attack, "
            f"and {self.overall:.4f} on all."
        )


def attack_recall(
    search: Callable[[Any], Any],
    exact: Callable[[Any], Any],
    queries: Any,
    *,
    rounds: int = 20,
    batch: int = 500,
    seed: int | None = None,
) -> RecallReport:
    """Asks `queries`, and then replays and mutates those that did worst, round after round.

    Args:
        search: Takes a matrix of queries, and returns k ids for each, padded with -1.
        exact: The same for the true neighbours. Where rows tie with the k-th, it may return all of
            them, in more columns: any k of those then count as right.
        queries: Ordinary vectors, one in each row.
        rounds, batch: The attack asks so many batches of so many queries.
    """
    rounds, batch = arguments.whole("rounds", rounds, 1), arguments.whole("batch", batch, 2)
    given = np.asarray(queries)
    if given.ndim != 2 or len(given) < 2 or given.dtype.kind not in "fiu":
        raise ValueError(f"queries must be a matrix of two or more vectors, not {given.shape}")
    given = given.astype(np.result_type(given, np.float32))
    rng = np.random.default_rng(None if seed is None else arguments.whole("seed", seed))

    def ask(some: Floats) -> Floats:
        return _recalls(_ids("search", search, some), _ids("exact", exact, some))

    history = [ask(given[first : first + batch]) for first in range(0, len(given), batch)]
    asked, recalls = given, np.concatenate(history)
    for _ in range(rounds):
        worst = _worst(asked, recalls, batch, rng)
        parents = worst[rng.integers(len(worst), size=batch - len(worst))]
        # Differences of queries keep a mutation among the directions that real queries take.
        left, right = given[rng.integers(len(given), size=(2, len(parents)))]
        steps = _LEAST_STEP * (_MOST_STEP / _LEAST_STEP) ** rng.random((len(parents), 1))
        asked = np.vstack([worst, parents + steps * (left - right)]).astype(given.dtype)
        history.append(recalls := ask(asked))
    return RecallReport(np.concatenate(history), len(given), _worst(asked, recalls, batch, rng))


def _worst(asked: Floats, recalls: Floats, batch: int, rng: np.random.Generator) -> Floats:
    order = np.lexsort((rng.random(len(recalls)), recalls))
    return asked[order[: max(int(_KEPT_SHARE * batch), 1)]]


def _ids(name: str, call: Callable[[Any], Any], queries: Floats) -> Ints:
    ids = np.asarray(call(queries.copy()))
    if ids.ndim != 2 or len(ids) != len(queries) or ids.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must return a matrix of ids with a row for each of {len(queries):,} queries, "
            f"not {ids.dtype} of shape {ids.shape}; of (ids, distances), return the ids alone"
        )
    return ids.astype(np.int64)


def _recalls(found: Ints, truth: Ints) -> Floats:
    recalls = np.ones(len(found))
    for query, (answer, right) in enumerate(zip(found.tolist(), truth.tolist(), strict=True)):
        if wanted := set(right) - {-1}:
            recalls[query] = len(wanted.intersection(answer)) / min(
                len(wanted), max(len(answer), 1)
            )
    return recalls
