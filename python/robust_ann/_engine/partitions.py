"""The self-join of sets whose lists outgrow `memory`: two shuffles through temporary files.

    postings, by key  ->  candidates of each partition, by left row  ->  pairs, each measured once

`src/lists/partitions.rs` proves that this misses only pairs of two crowded rows. Those rows get an
index of their own. Dask's join takes the same steps with its own shuffle.
"""

import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._inputs.space import Space
from .._types import Bools, Floats, Ints
from .screening import sample_rows
from .snapshot import Segments

Pairs = tuple[Ints, Ints, Floats]
Words = NDArray[np.uint64]
NO_PAIRS: Pairs = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)

POSTING_WORDS = 4
#: A run of postings exists so many times while it is sorted and paired up.
_COPIES = 4
#: Runs are no longer, since sorting gets slower outside the cache.
_MOST_RUN_BYTES = 32 << 20
#: The file is read in pieces of about this many bytes or more, whatever `memory` is.
_PIECE_BYTES = 1024
#: Of sets, from which the order of the items is taken.
SAMPLE_BYTES = 8 << 20


class Parts(NamedTuple):
    """A self-join, with part of its work done."""

    #: All the pairs but those of two rows of `rest`.
    pairs: Pairs
    rest: Segments


@contextmanager
def blaming_the_temporary_folder() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot write a temporary file ({error.strerror or error})"
        raise OSError(f"{tempfile.gettempdir()}: {cause}; TMPDIR names another folder") from error


class _Shuffle:
    """Takes runs of words that are grouped by partition, and gives back whole partitions."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._size = file, 0
        self._starts: list[Ints] = []

    def write(self, words: Words, starts: Ints) -> None:
        self._file.write(words.data)
        self._starts.append(self._size + 8 * starts)
        self._size += words.nbytes

    def partitions(self) -> Iterator[Words]:
        for starts, ends in pairwise(np.array(self._starts).T):
            words, at = np.empty((ends - starts).sum() // 8, np.uint64), 0
            for start, size in zip(starts.tolist(), (ends - starts).tolist(), strict=True):
                if size:
                    self._file.seek(start)
                    at += self._file.readinto(words[at // 8 : (at + size) // 8].data)  # type: ignore[attr-defined]
            yield words


def can_partition(space: Space, radius: float) -> bool:
    """At a radius of 1, sets that share no key are pairs."""
    return space.metric.takes_sets and radius < 1 - 1e-9


def posting_bytes(space: Space, sizes: Ints, radius: float) -> Floats:
    """For sets of these sizes, at most."""
    return 8.0 * POSTING_WORDS * (sizes * (1 if space.metric.finds_excerpts else radius) + 2)


def runs(weights: Floats, most: float) -> list[slice]:
    """Cuts items into runs that weigh about `most`, or one item more."""
    cuts = np.flatnonzero(np.diff(np.cumsum(weights) // most)) + 1
    return [slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(weights)])]


def sample(segments: Segments, share: float) -> list[_core.Rows]:
    return [sample_rows(part.rows, math.ceil(share * len(part))) for part in segments]


def ends_of(candidates: Words) -> tuple[Ints, Ints]:
    left, right = np.divmod(candidates, np.uint64(1 << 32))
    return left.astype(np.int64), right.astype(np.int64)


def uncrowded(candidates: Words, crowded: Bools) -> tuple[Ints, Ints]:
    """The rows' numbers in each distinct candidate that the crowded rows' index will not find."""
    candidates = np.sort(candidates)
    left, right = ends_of(candidates)
    wanted = ~(crowded[left] & crowded[right])
    wanted[1:] &= candidates[1:] != candidates[:-1]
    return left[wanted], right[wanted]


def aligned(array: NDArray[Any]) -> NDArray[Any]:
    """As the core needs it. An array that Dask has sent may start at any byte."""
    return np.require(array, requirements=["C", "A"])


def verified(
    space: Space, segments: Segments, left: Ints, right: Ints, radius: float, call: Any
) -> Pairs:
    left, right = aligned(left), aligned(right)
    distances = _core.paired_distances(space.core, segments, left, right, radius, call)
    near = distances <= radius
    return np.minimum(left, right)[near], np.maximum(left, right)[near], distances[near]


def joined(parts: Sequence[Pairs]) -> Pairs:
    left, right, distances = (np.concatenate(x) for x in zip(NO_PAIRS, *parts, strict=True))
    return left, right, distances


def on_disk(
    space: Space, segments: Segments, radius: float, memory: int, call: _core.CallContext
) -> Parts:
    """The files have no name, so not even a killed process leaves them behind."""
    ids = np.concatenate([part.ids(np.arange(len(part), dtype=np.int64)) for part in segments])
    weights = [posting_bytes(space, _core.row_sizes(part.rows), radius) for part in segments]
    total = sum(float(weight.sum()) for weight in weights)
    run = max(min(memory / _COPIES, _MOST_RUN_BYTES), math.sqrt(total * _PIECE_BYTES))
    count, crowded = math.ceil(total / run), np.zeros(len(ids), bool)
    share = min(SAMPLE_BYTES, run) / sum(part.rows.bytes for part in segments)
    frequencies = _core.item_frequencies(_core.join_sets(sample(segments, share)), call)
    bounds = np.arange(count + 1, dtype=np.uint64) * np.uint64(len(ids)) // np.uint64(count)
    with (
        blaming_the_temporary_folder(),
        tempfile.TemporaryFile() as first_file,
        tempfile.TemporaryFile() as second_file,
    ):
        by_key, by_row, first = _Shuffle(first_file), _Shuffle(second_file), 0
        for segment, weight in zip(segments, weights, strict=True):
            numbers, live = np.full(len(segment), -1, np.int64), segment.live_rows()
            numbers[live], first = first + live, first + len(segment)
            for rows in runs(weight, run):
                postings, starts = _core.postings(
                    space.core, segment.rows[rows], numbers[rows], radius, frequencies, count, call
                )
                by_key.write(postings, POSTING_WORDS * starts)
        for postings in by_key.partitions():
            candidates, crowd = _core.pair_up(space.core, postings, radius, call)
            by_row.write(candidates, np.searchsorted(candidates, bounds << np.uint64(32)))
            crowded[crowd] = True
        ends = (uncrowded(candidates, crowded) for candidates in by_row.partitions())
        pairs = joined([verified(space, segments, ids[a], ids[b], radius, call) for a, b in ends])
        rest: list[_core.Segment] = []
        first = 0
        for segment in segments:
            own, first = np.flatnonzero(crowded[first : first + len(segment)]), first + len(segment)
            rest += _indexed(space, segment, own, radius, max(memory, _COPIES * run), call)
    # A join has its last segments ask, and small sets are the cheaper queries.
    return Parts(pairs, tuple(reversed(rest)))


def _indexed(
    space: Space, segment: _core.Segment, rows: Ints, radius: float, memory: float, call: Any
) -> Iterator[_core.Segment]:
    """The rows in pieces with lists, each built within `memory` and then mapped from a file."""
    sizes = _core.row_sizes(segment.rows)[rows]
    listed = _core.WHOLE_LISTS if space.metric.finds_excerpts else radius
    # In order of size, most of a query's lists are empty in all pieces but a few.
    rows, sizes = rows[np.argsort(sizes, kind="stable")], np.sort(sizes)
    weights = 8 * sizes + 13 * (listed * sizes + np.sqrt(sizes) + 2)
    for run in runs(weights, memory) if len(rows) else ():
        piece = _core.Segment(segment.rows.take(rows[run]), segment.ids(rows[run]), None)
        yield _core.spilled(_core.with_lists(piece, listed, call), tempfile.gettempdir(), call)
