"""What the paper's algorithms remember of their secrets."""

import os
import threading
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .._engine.snapshot import Segments
from ..errors import BudgetExhausted
from ._planning.schemes import Scheme, Vote


class Budget:
    """Counts queries, from any number of threads."""

    def __init__(self, spent: int = 0) -> None:
        self.spent = spent
        # One for each process, since a fork may copy a lock that is held.
        self._locks: dict[int, threading.Lock] = {}

    def spend(self, queries: int, most: int, renewal: str = "call rekey()") -> None:
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            if self.spent + queries > most:
                raise BudgetExhausted(
                    f"{self.spent:,} of max_queries={most:,} are spent, so {queries:,} more "
                    f"cannot be answered: {renewal}"
                )
            self.spent += queries


@dataclass(frozen=True, kw_only=True)
class Record:
    """The plan in use, and what earlier plans add to the certificate."""

    #: `None` exactly when there are no segments.
    scheme: Scheme | None = None
    #: For cells: what is subtracted before hashing, and how far from it the plan lets rows lie.
    centre: tuple[float, ...] = ()
    spread: float = 0.0
    #: Over the secrets that count: their number, highest risk, total failure and distinct votes.
    secrets: int = 0
    risk: float = 0.0
    failure: float = 0.0
    votes: tuple[Vote, ...] = ()
    #: The rows of every version of the data, added up.
    row_versions: int = 0
    #: The one thing that changes in place. All snapshots between two rekeys share it.
    budget: Budget = field(default_factory=Budget)

    def with_secret(self, scheme: Scheme, centre: tuple[float, ...], spread: float) -> "Record":
        new_vote = [scheme.vote] if scheme.vote and scheme.vote not in self.votes else []
        return replace(
            self,
            scheme=scheme,
            centre=centre,
            spread=spread,
            secrets=self.secrets + 1,
            risk=max(self.risk, scheme.risk),
            failure=self.failure + scheme.failure,
            votes=(*self.votes, *new_vote),
        )

    def with_version(self, segments: Segments) -> "Record":
        return replace(self, row_versions=self.row_versions + sum(x.live for x in segments))


class PlannedState(NamedTuple):
    """What a file holds of one of the paper's classes, beside what all indexes have."""

    c: float
    #: The class's own arguments, by their public names.
    options: dict[str, Any]
    record: Record
    data_dependent: bool = False
