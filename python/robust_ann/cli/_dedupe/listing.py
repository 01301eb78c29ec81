"""What `dedupe` lists on standard output."""

from typing import Any

import numpy as np

from ..._types import Ints
from .._output import Output
from .._queries import pieces, spelled_distances
from .corpus import Saved
from .verdicts import Verdict, flat, keys_of


def pairs(corpus: Saved, found: Any, format: str) -> None:
    output = Output(format, ("left", "right", "left_label", "right_label", "distance"))
    lefts, rights, distances = found
    keys = keys_of(corpus, lefts), keys_of(corpus, rights)
    for left, right, apart, *both in pieces(lefts, rights, distances, *keys):
        labels, apart = map(corpus.labels, both), spelled_distances(corpus.index, apart)
        output.write(zip(left.tolist(), right.tolist(), *labels, apart, strict=True))
    output.flush()


def groups(corpus: Saved, found: list[Ints], format: str) -> None:
    output, members = Output(format, ("group", "id", "label")), flat(found)
    numbers = np.repeat(np.arange(len(found)), list(map(len, found)))
    for group, ids, keys in pieces(numbers, members, keys_of(corpus, members)):
        output.write(zip(group.tolist(), ids.tolist(), corpus.labels(keys), strict=True))
    output.flush()


def dropped(verdict: Verdict, format: str, with_places: bool) -> None:
    """Ids alone would not tell in which of several files a row is."""
    corpus, reference = verdict.corpus, verdict.reference
    other = "match" if verdict.is_against else "kept"
    names = ("id", other, "label", f"{other}_label", "distance")
    output = Output(format, names + ("place", f"{other}_place") * with_places)
    for own, kept, apart in pieces(verdict.dropped, verdict.kept, verdict.distances):
        columns: list[Any] = [corpus.ids(own).tolist(), reference.ids(kept).tolist()]
        columns += corpus.labels(own), reference.labels(kept)
        columns.append(spelled_distances(reference.index, apart))
        if with_places:
            columns += map(corpus.place, own.tolist()), map(reference.place, kept.tolist())
        output.write(zip(*columns, strict=True))
    output.flush()
