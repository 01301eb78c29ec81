"""What a ledger needs of an index, and how it scores a fast answer."""

from collections.abc import Hashable
from typing import Protocol, TypeAlias

import numpy as np

from .._types import Bools, Floats, Ints

Which: TypeAlias = slice | Ints
#: Ids and distances, of shape (queries, k), ascending and padded with -1 and inf.
Answers: TypeAlias = tuple[Ints, Floats]


class Searches(Protocol):
    """Two searches for one batch of queries, bound to one snapshot and one filter.

    So either every query of the batch has a row that it may return, or none has. Both searches
    give new, writable arrays, of allowed rows at their exact distances. `which` is never empty,
    and is a slice with a start and a stop, or ascending positions.
    """

    @property
    def key(self) -> Hashable:
        """Names the kind of work. Effort is tuned for each kind apart, so there should be few."""

    @property
    def most_effort(self) -> float:
        """The effort at which `fast` costs as much as `exact`, or 0 if there is no fast path."""

    def fast(self, which: Which, effort: float) -> Answers:
        """Any rows at all, found in a time about proportional to `effort`."""

    def exact(self, which: Which) -> Answers:
        """The true nearest rows."""


def losses(fast: Answers, exact: Answers) -> Floats:
    """For each query, the share of its true neighbours that the fast answer lacks.

    A row that is given twice counts once. One tied with the last true neighbour is a true neighbour
    too, but cannot stand in for a nearer row: so the loss still bounds that of the answer once it
    is merged with the exact nearest of other rows, as in a `Collection`.
    """
    if (fast[0] == exact[0]).all():
        return np.zeros(len(exact[0]))
    wanted = (exact[0] >= 0).sum(axis=1)
    farthest = exact[1][np.arange(len(wanted)), wanted - 1]
    is_tied = (exact[1] == farthest[:, None]) & (exact[0] >= 0)
    tied = np.minimum(_distinct(fast[0], fast[1] == farthest[:, None]), is_tied.sum(axis=1))
    found = _distinct(fast[0], fast[1] < farthest[:, None]) + tied
    missed: Floats = np.maximum(wanted - found, 0) / np.maximum(wanted, 1)
    return missed


def _distinct(ids: Ints, chosen: Bools) -> Ints:
    """How many different ids are chosen in each row."""
    ids = np.sort(np.where(chosen, ids, -1), axis=1)
    is_new = ids >= 0
    is_new[:, 1:] &= ids[:, 1:] != ids[:, :-1]
    counts: Ints = is_new.sum(axis=1)
    return counts
