"""Search by decisions on segments (the paper's Algorithm 2)."""

from dataclasses import replace

from .. import _core
from ._decider import Deciding
from ._lookups import Found
from ._planned import Batch, Outcome, Searcher
from ._planning.copies import Problem
from ._planning.schemes import Scheme, plan_bucketed, share_of_secret
from ._record import Record


class BucketedIndex(Deciding, Searcher, kind="BucketedIndex"):
    """Cuts the rows into segments, and scans those whose robust decider says yes.

    Args:
        c: The approximation factor, above 1.
        copies: In each segment's decider. By default, the fewest that prove `max_queries` queries.
            With any other number, the certificate gives the queries that are really proved.
        max_queries: A budget. Past it, `BudgetExhausted` is raised until `rekey()`.
        hashing: "data-dependent" builds trees in the place of hash tables.

    The other arguments are those of `Index`.

    An answer is a function of the rows and of the deciders' bits, so each decider faces an
    adversary who learns one bit of it per query, and the answer is right if all deciders are. They
    share delta equally, within a share for each plan, since a new plan may bring more segments.
    """

    def _scheme(self, problem: Problem, record: Record) -> Scheme:
        delta = share_of_secret(problem.delta, record.secrets)
        return plan_bucketed(replace(problem, delta=delta), **self._options)

    def _structure(self, scheme: Scheme, segments: int) -> str:
        cut = f"{segments:,} segments of up to {scheme.segment_rows:,} rows each have a decider."
        return f"{cut} {super()._structure(scheme, segments)}"

    def _answer(self, batch: Batch, outcome: Outcome) -> None:
        waiting = batch.everyone
        for segment in range(len(batch.now.segments)):
            said_yes = waiting[self._decide(batch, segment, waiting, outcome)]
            # A scan, because the row that a copy found would show what that copy's tables hold.
            request = batch.request(said_yes, self._reach, segment)
            found = Found(*_core.first_in_scan(request, batch.context))
            outcome.take(said_yes, found, segment)
            waiting = waiting[outcome.ids[waiting] < 0]
            if not len(waiting):
                break
