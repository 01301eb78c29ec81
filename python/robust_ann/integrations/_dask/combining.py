"""One answer, and one certificate, from those of shards that share no id."""

import math
import secrets
from collections.abc import Sequence

import numpy as np

from ..._types import Floats, Ints
from ...results import Certificate, Hits


def hits(parts: Sequence[Hits]) -> Hits:
    numbers = np.arange(len(parts[0]))
    queries = np.concatenate([np.repeat(numbers, np.diff(part.offsets)) for part in parts])
    ids = np.concatenate([part.ids for part in parts])
    distances = np.concatenate([part.distances for part in parts])
    order = np.lexsort((ids, distances, queries))
    return Hits(np.sum([part.offsets for part in parts], axis=0), ids[order], distances[order])


def nearest(parts: Sequence[tuple[Ints, Floats]], k: int) -> tuple[Ints, Floats]:
    """Keeps the shards' factor c. If a shard holds j of the true i nearest, its first j hits are
    within c times the true i-th distance. So all shards together have i hits that near."""
    ids, distances = (np.hstack(column) for column in zip(*parts, strict=True))
    order = np.lexsort((ids, distances))[:, :k]
    return np.take_along_axis(ids, order, 1), np.take_along_axis(distances, order, 1)


def sample(parts: Sequence[tuple[Ints, Ints, Floats]]) -> tuple[Ints, Floats]:
    """Uniform, independent draws from each whole ball, given each shard's count and draws.

    Draw j takes shard s with probability exactly count(s) / total, by an integer below the total
    that comes from the OS without bias, and returns that shard's own draw j. That is uniform over
    count(s) rows, so every row has the chance 1 / total. No two draws share any randomness.
    """
    counts, ids, distances = (np.stack(column) for column in zip(*parts, strict=True))
    ends = np.cumsum(counts, axis=0)
    chosen = np.zeros_like(ids[0])
    for query in np.flatnonzero(ends[-1]):
        total = int(ends[-1, query])
        places = [secrets.randbelow(total) for _ in range(len(chosen[query]))]
        chosen[query] = np.searchsorted(ends[:, query], places, "right")
    at = chosen[None]
    return np.take_along_axis(ids, at, 0)[0], np.take_along_axis(distances, at, 0)[0]


def certificate(shards: Sequence[Sequence[Certificate]]) -> Certificate:
    """What is proved of the whole, given the certificate of every build of every shard so far.

    **Theorem.** Let Q be the least `max_queries` of any build. Some answer to Q adaptive queries
    is wrong with probability at most the sum, over the shards, of each one's largest `delta`.

    Proof. As for one index (see `Ledger`), compare with the run against an oracle. Until the first
    miss every shard answers from its true ball and fresh randomness, so the runs agree, and the
    oracle's queries are independent of all secrets, even of equal ones. A query takes its answer
    from one build of each shard, which misses with probability at most delta / max_queries of that
    build. Sum over shards and queries. A copy of a shard is the same build with fresh randomness,
    and a rebuild or an update is another build. Which one answers depends on the cluster's timing
    and failures, which are taken to be independent of the secrets, as timing is for one index.
    """
    builds = [build for shard in shards for build in shard]
    chancy = [build for build in builds if build.kind != "deterministic"]
    if not chancy:
        proof = " and ".join(sorted({build.proof for build in builds}))
        notes = tuple(dict.fromkeys(note for build in builds for note in build.notes))
        return Certificate(
            kind="deterministic", delta=0.0, max_queries=math.inf, proof=proof, notes=notes
        )
    total = math.fsum(max(build.delta for build in shard) for shard in shards)
    return Certificate(
        kind="adaptive",
        delta=min(math.nextafter(total, math.inf), 1.0),
        max_queries=min(build.max_queries for build in chancy),
        proof="answer rule, summed over shards",
        notes=tuple(dict.fromkeys(note for build in chancy for note in build.notes)),
    )
