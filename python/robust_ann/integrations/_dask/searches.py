"""`nearest` at a proved recall, over all shards.

To the ledger the shards are one index. Its fast search is every shard's fast search, merged, and
its exact search is every shard's exact one, merged. So the audits compare whole answers, and the
ledger's proof holds as it is. A ledger for each shard would prove nothing of the whole: a shard
that holds all of one query's true neighbours may lose them all, and make up for that on queries
to which it adds nothing.
"""

from dataclasses import replace

import numpy as np

from ..._engine.searches import Paces, Promise
from ..._types import Floats, Ints
from ...recall import Recall
from . import combining, tasks
from .queries import Queries
from .shard_set import ShardSet

#: A trip to the workers takes milliseconds, and the audits take more of them. Fewer queries are
#: answered sooner by one exact search.
_LEAST_QUERIES = 64


class _Searches:
    """See the protocol `Searches` in `recall`. All the queries have one filter."""

    def __init__(
        self, shards: ShardSet, queries: Queries, k: int, promise: Promise, paces: Paces, fast: bool
    ) -> None:
        self._shards, self._queries, self._k, self._promise = shards, queries, k, promise
        kept = len(shards) if queries.allow is None else len(queries.allow)
        self.key = paces, k, promise, (len(shards) // max(kept, 1)).bit_length()
        self._pace = paces.of(self.key[1:])
        self.most_effort = self._pace.most_effort if fast and self._has_fast_path() else 0.0

    def _has_fast_path(self) -> bool:
        """A shard has none where `exclude` might leave a query no row. So if any has, every query
        has a row to find, as the ledger needs."""
        if self._queries.count < _LEAST_QUERIES:
            return False
        longest = self._queries.excluded
        first = 0 if longest is None else int((longest.ends - longest.starts).argmax())
        one = self._queries.some(slice(first, first + 1))
        return any(self._shards.ask(tasks.has_fast_path, queries=one, k=self._k))

    def fast(self, which: slice | Ints, effort: float) -> tuple[Ints, Floats]:
        return self._asked(which, effort)

    def exact(self, which: slice | Ints) -> tuple[Ints, Floats]:
        return self._asked(which, None)

    def _asked(self, which: slice | Ints, effort: float | None) -> tuple[Ints, Floats]:
        queries, k, promise = self._queries.some(which), self._k, self._promise
        if not self.most_effort:
            return combining.nearest(self._shards.ask(tasks.nearest, queries=queries, k=k, c=1), k)
        replies = self._shards.ask(
            tasks.timed, queries=queries, k=k, effort=effort, promise=promise
        )
        seconds = max(seconds for seconds, _ in replies)
        self._pace.note(effort is None, seconds, queries.count, effort or 1)
        return combining.nearest([answers for _, answers in replies], k)


def audited(
    shards: ShardSet, queries: Queries, k: int, ledger: Recall, promise: Promise, paces: Paces
) -> tuple[Ints, Floats]:
    ids, distances = np.empty((queries.count, k), np.int64), np.empty((queries.count, k))
    may_miss, parts = ledger.target < 1 and promise[0] != 1, _by_filter(queries)
    searches = [
        (_Searches(shards, part, k, promise, paces, fast and may_miss), part.count)
        for _, part, fast in parts
    ]
    for (at, *_), answers in zip(parts, ledger._answer_all(searches, k), strict=True):
        ids[at], distances[at] = answers
    return ids, distances


def _by_filter(queries: Queries) -> list[tuple[slice | Ints, Queries, bool]]:
    """Each filter that many queries share, with those. Then the rest, to be searched exactly."""
    if not isinstance(queries.allow, list):
        return [(slice(None), queries, True)]
    places: dict[int, list[int]] = {}
    for at, allowed in enumerate(queries.allow):
        places.setdefault(id(allowed), []).append(at)
    parts: list[tuple[slice | Ints, Queries, bool]] = []
    rest = []
    for own in places.values():
        if len(own) < _LEAST_QUERIES:
            rest += own
        else:
            shared = np.array(own, np.int64)
            parts.append((shared, replace(queries.some(shared), allow=queries.allow[own[0]]), True))
    others = np.array(rest, np.int64)
    return [*parts, (others, queries.some(others), False)] if rest else parts
