"""What the paper's algorithms remember of their secrets, and how that is saved."""

import math
import os
import threading
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from .._engine.snapshot import Segments
from .._inputs.arguments import real, whole
from ..errors import BudgetExhausted
from ..planning.layout import Layout
from ._planning.copies import Copies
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

    def described(self) -> dict[str, Any]:
        return {
            **vars(self),
            "scheme": self.scheme and asdict(self.scheme),
            "votes": [asdict(vote) for vote in self.votes],
            "budget": self.budget.spent,
        }

    @classmethod
    def recalled(cls, saved: Any, segments: Segments) -> "Record":
        scheme = None if saved["scheme"] is None else _scheme(saved["scheme"])
        counts = [level.layout.tables for level in scheme.levels] if scheme else None
        if bool(counts) != bool(segments) or any(x.table_counts != counts for x in segments):
            raise ValueError("the tables are not those described")
        return cls(
            scheme=scheme,
            centre=tuple(real("centre", x, -math.inf) for x in saved["centre"]),
            spread=real("spread", saved["spread"]),
            secrets=whole("secrets", saved["secrets"]),
            risk=real("risk", saved["risk"], 0, 1),
            failure=real("failure", saved["failure"], 0, 1),
            votes=tuple(map(_vote, saved["votes"])),
            row_versions=whole("row_versions", saved["row_versions"]),
            budget=Budget(whole("budget", saved["budget"])),
        )


def _count(saved: Any, name: str) -> int:
    return whole(name, saved[name], 1, 2**62)


def _vote(saved: Any) -> Vote:
    delta = real("delta", saved["delta"], 1e-300, 1)
    return Vote(_count(saved, "copies"), whole("votes", saved["votes"], 1, 2**20), delta)


def _level(saved: Any) -> Copies:
    layout = Layout(**saved["layout"])
    str(layout)  # Raises now what `plan` would raise later.
    real("radius", layout.radius)
    log_miss = saved["log_miss"]
    return Copies(
        layout=layout,
        count=whole("count", saved["count"], 1, layout.tables),
        log_miss=log_miss if log_miss == -math.inf else real("log_miss", log_miss, -math.inf, 0),
        entries_a_row=real("entries_a_row", saved["entries_a_row"]),
        far_entries=real("far_entries", saved["far_entries"]),
        narrowed=bool(saved["narrowed"]),
        limit=None if saved["limit"] is None else _count(saved, "limit"),
    )


def _scheme(saved: Any) -> Scheme:
    return Scheme(
        levels=tuple(map(_level, saved["levels"])),
        segment_rows=_count(saved, "segment_rows"),
        segments=_count(saved, "segments"),
        risk=real("risk", saved["risk"], 0, 1),
        failure=real("failure", saved["failure"], 0, 1),
        vote=None if saved["vote"] is None else _vote(saved["vote"]),
        timed_queries=whole("timed_queries", saved["timed_queries"]),
        side=real("side", saved["side"]),
        sample=None if saved["sample"] is None else _count(saved, "sample"),
    )
