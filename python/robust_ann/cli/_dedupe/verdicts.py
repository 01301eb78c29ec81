"""The three ways to choose the rows to drop."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._deduping.keeping import Keep
from ..._types import Floats, Ints
from .._progress import progress
from .._reading import blaming
from .corpus import Data, Saved

_HITS_AT_ONCE = 1 << 20
_STEPS = (16, 16_384)


class Verdict(NamedTuple):
    """Keys of `corpus`, each with a key of `reference` that stays and their distance."""

    corpus: Saved
    reference: Saved
    dropped: Ints
    kept: Ints
    distances: Floats
    radius: float
    #: How the rows were chosen, as a sentence.
    rule: str

    @property
    def is_against(self) -> bool:
        return self.reference is not self.corpus


def greedy(corpus: Saved, keep: Keep, radius: float) -> Verdict:
    found = corpus.index.duplicates(radius, order=corpus.order(keep))
    rule = f"Each dropped row is within the radius of a kept row (--keep {keep})."
    return Verdict(corpus, corpus, *found, radius, rule)


def flat(groups: Sequence[Ints]) -> Ints:
    return np.concatenate([np.empty(0, np.int64), *groups])


def keys_of(corpus: Saved, ids: Ints) -> Ints:
    return corpus.keys(ids) if isinstance(corpus, Data) else ids


def by_groups(corpus: Saved, groups: list[Ints], radius: float) -> Verdict:
    """The lowest id of each group stays. No other group's can be near a row of this one."""
    index, dropped = corpus.index, flat([group[1:] for group in groups])
    kept = np.repeat(flat([group[:1] for group in groups]), [len(x) - 1 for x in groups])
    now = index._now
    distances = _core.paired_distances(
        now.space.core, now.segments, dropped, kept, math.inf, index._context
    )
    rule = "The lowest id of each group is kept. Groups are chains, so --keep is safer."
    keys = keys_of(corpus, dropped), keys_of(corpus, kept)
    return Verdict(corpus, corpus, *keys, distances, radius, rule)


def against(corpus: Data, reference: Saved, name: str, radius: float) -> Verdict:
    """Each row that matches any of `reference` is dropped, and shown with the nearest."""
    rows: Any = corpus.batch.rows
    kept, distances = np.full(len(corpus), -1, np.int64), np.zeros(len(corpus))
    first, step = 0, _STEPS[0]
    with progress(f"comparing with {name}", "rows", len(corpus)) as advance:
        while first < len(corpus):
            with blaming(corpus.batch, first):
                hits = reference.index.search(rows[first : first + step], radius)
            matched = np.flatnonzero(np.diff(hits.offsets))
            kept[first + matched] = hits.ids[hits.offsets[matched]]
            distances[first + matched] = hits.distances[hits.offsets[matched]]
            first += len(hits)
            step = max(1, min(2 * step, _STEPS[1], _HITS_AT_ONCE * step // max(len(hits.ids), 1)))
            advance(len(hits))
    kept[corpus.nulls] = -1
    dropped = np.flatnonzero(kept >= 0)
    rule = f"Each dropped row is within the radius of a row of {name}."
    return Verdict(corpus, reference, dropped, kept[dropped], distances[dropped], radius, rule)
