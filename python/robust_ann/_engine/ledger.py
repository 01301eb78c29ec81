"""An `Index`'s account of its segments, from which its plan and its certificate follow."""

import math
from functools import partial
from typing import NamedTuple

from .._inputs.arguments import Settings
from .._inputs.space import Space
from .._metrics import Metric
from ..planning.certificate import (
    INEXACT_NOTE,
    MINHASH_NOTE,
    SEED_NOTE,
    UNTIMED_NOTE,
    Certificate,
    rounded_up,
)
from ..results import Plan
from .building import Built
from .snapshot import Segments

#: For each route of an index that has no hash tables.
_SUMMARIES = {
    "every row": "Scans every row directly, and so misses none.",
    "bit planes": "Scans every row through a screen, and so misses none.",
    "k-d tree": "Walks a k-d tree, and skips only the rows that cannot matter.",
    "inverted file": "Keeps rows in {cells}, and skips only those that cannot matter.",
    "posting lists": "Looks up an inverted index, or scans if that is cheaper, and misses no row.",
}


class Ledger(NamedTuple):
    """Keeps the guarantee of `Index`.

    **Theorem.** Let the risk of a moment be the sum of rows * miss over the segments. Over Q
    queries, with adds and removes in between, all chosen adaptively, the chance of any wrong answer
    is at most Q times the highest risk.

    Proof. Let the same adversary, with the same randomness, face an oracle that answers from the
    true balls. There the queries, the updates, and so the segments and their plans, are independent
    of every secret. So each query misses some row of its ball with probability at most the risk. By
    the answer rule (see `search` in the core) the two runs can be coupled to agree until the first
    such miss. A union bound over the oracle's Q queries ends the proof.

    `miss_allowed` keeps the risk below delta / Q whatever the adversary does, which is the bound
    that holds beforehand. The certificate reports the highest risk so far: the same proof shows
    that a wrong answer comes while the risk has never exceeded x with probability at most Q * x.
    """

    built: tuple[Built, ...] = ()
    highest_risk: float = 0.0

    def risk(self, segments: Segments) -> float:
        return math.fsum(len(s) * b.miss for s, b in zip(segments, self.built, strict=True))

    def miss_allowed(self, segments: Segments, rows: int, settings: Settings) -> float:
        """A new segment takes half of the risk that is left, so some always remains."""
        return (settings.delta / settings.max_queries - self.risk(segments)) / 2 / rows

    def certificate(self, settings: Settings, metric: Metric, seeded: bool) -> Certificate:
        inexact = (INEXACT_NOTE,) * metric.takes_vectors
        if self.highest_risk == 0:
            keyed = any(built.layout and built.layout.width for built in self.built)
            proof = "pigeonhole" if keyed else "exact scan"
            return Certificate(
                kind="deterministic", delta=0.0, max_queries=math.inf, proof=proof, notes=inexact
            )
        notes = [*inexact, UNTIMED_NOTE]
        if metric.family == "minhash":
            notes.append(MINHASH_NOTE)
        return Certificate(
            kind="adaptive",
            delta=min(settings.max_queries * self.highest_risk * (1 + 1e-12), settings.delta),
            max_queries=settings.max_queries,
            proof="answer rule",
            notes=(*notes, *[SEED_NOTE] * seeded),
        )

    def plan(self, space: Space, segments: Segments, method: str) -> Plan:
        size = sum(segment.built_bytes for segment in segments)
        cells = sum(segment.cells for segment in segments)
        route = max(segments, key=len).route(space.core) if segments else "every row"
        planned = partial(Plan, bytes=size, route=route, cells=cells)
        pairs = list(zip(map(len, segments), self.built, strict=True))
        tabled = [(rows, built.layout) for rows, built in pairs if built.layout]
        if not tabled:
            method = "tables" if method == "tables" and not segments else "scan"
            summary = _SUMMARIES[route].format(cells=f"{cells:,} cell{'s' * (cells != 1)}")
            return planned(method=method, tables=0, width=0, miss=0.0, _summary=summary)
        layout = max(tabled, key=lambda pair: pair[0])[1]
        miss = max(built.miss for built in self.built)
        summary = f"Looks up {layout}, and scans where that is cheaper. A row within the radius is "
        summary += (
            f"missed with probability at most {rounded_up(miss)}." if miss else "never missed."
        )
        return planned(
            method="tables", tables=layout.tables, width=layout.width, miss=miss, _summary=summary
        )
