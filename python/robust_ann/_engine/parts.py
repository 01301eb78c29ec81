"""Keeping the rows of a streamed build on disk, and cutting them into parts that fit in memory.

Rows wait in memory until they fill a *run*, which goes to a scratch file. When all have come, the
runs are divided evenly into *parts*, each of which is built as one segment. Dense vectors are never
read back into the process's own memory: a part shares its runs' pages. If their inverted file does
not fit either, it is written to scratch files too, so that they nearly always make a single part.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .. import _core
from .._inputs.space import Space
from .._types import Floats
from ..planning.scans import tree_bytes
from .directory import stored_ids
from .snapshot import Segments

#: With less working memory, parts would be too small to be searched well.
LEAST_MEMORY = 64 * 10**6
#: A run takes this share of the working memory, up to so many bytes. Filling it takes thrice that.
_RUN_SHARE = 16
_RUN_BYTES = 32 << 20
#: The share of the working memory that is left for the caller's batches, and for planning.
_RESERVE = 0.2
#: Measured peaks of a build, in bytes for each row, rounded up. Lists are sorted in a copy, and
#: codes want room for tables, so they also take thrice their own size. An inverted file in memory
#: also takes two bytes for each axis, of which it has about this many at most.
_ROW_BYTES, _VECTOR_BYTES, _SPILLED_VECTOR_BYTES = 300, 130, 46
_MOST_AXES = 384


class Runs:
    def __init__(self, folder: str, memory: int) -> None:
        self.folder, self.memory = folder, max(memory, LEAST_MEMORY)
        self.spilled: list[_core.Segment] = []
        #: Set by `parts`: whether inverted files go to the folder.
        self.spills_screens = False

    def appended(
        self, space: Space, waiting: Segments, batch: _core.Segment, context: _core.CallContext
    ) -> Segments:
        """The rows that still wait, once `batch` has joined them and whole runs are on disk."""
        # Merging equals keeps the list short if the batches are small.
        while waiting and len(waiting[-1]) <= len(batch) < 4096:
            waiting, batch = waiting[:-1], _core.Segment.merge((waiting[-1], batch), context)
        waiting = (*waiting, batch)
        rows, size = sum(map(len, waiting)), self._run_rows(space, waiting)
        if rows < size:
            return waiting
        whole = _core.Segment.merge(waiting, context) if len(waiting) > 1 else batch
        end = rows - rows % size
        for first in range(0, end, size):
            self.spilled.append(self.spill(whole.span(first, first + size), context))
        return (whole.span(end, rows),) if end < rows else ()

    def _run_rows(self, space: Space, like: Segments) -> int:
        row_bytes = sum(map(footprint, like)) / sum(map(len, like))
        rows = max(int(min(self.memory / _RUN_SHARE, _RUN_BYTES) / row_bytes), 1)
        page = _core.Rows.page_rows(space.dim or 1) if space.is_dense else 1
        return max(rows // page, 1) * page

    def spill(self, segment: _core.Segment, context: _core.CallContext) -> _core.Segment:
        return _core.spilled(segment, self.folder, context)

    def parts(
        self, space: Space, waiting: Segments, may_spill_screens: bool, context: _core.CallContext
    ) -> list[Segments]:
        """All the rows, in as few parts of about equal size as fit. The runs are handed over."""
        runs = (*self.spilled, *waiting)
        if self.spilled and space.is_dense:
            # Each run is stored in the narrowest type that holds it, and a part needs one type.
            runs = tuple(_core.in_one_type(runs, self.folder, context))
        self.spilled = []
        if not runs:
            return []
        needs, room = _needs(space, runs, False), self.memory * (1 - _RESERVE)
        has_inverted_file = space.is_dense and tree_bytes(space.metric, 1, space.dim or 0) is None
        if needs[-1] >= room and may_spill_screens and has_inverted_file:
            needs, self.spills_screens = _needs(space, runs, True), True
        count = int(needs[-1] // room) + 1
        middles = needs - np.diff(needs, prepend=0) / 2
        cuts = [int(np.searchsorted(middles, needs[-1] * at / count)) for at in range(count)]
        parts = [runs[first:end] for first, end in pairwise([*cuts, len(runs)]) if first < end]
        _refuse_repeated_ids(parts)
        return parts


def footprint(segment: _core.Segment) -> int:
    """The memory that rebuilding a segment takes, roughly."""
    return segment.stored_bytes + 128 * len(segment)


def _needs(space: Space, runs: Segments, spills_screens: bool) -> Floats:
    """The memory that the runs up to each take while they are built as a part."""
    rows = np.array([len(run) for run in runs])
    stored = np.array([run.stored_bytes for run in runs], float)
    row_bytes = np.array([run.rows.bytes for run in runs]) / rows
    if not space.is_dense:
        return np.cumsum(stored + rows * (_ROW_BYTES + 3 * row_bytes))
    in_memory = _VECTOR_BYTES + 2 * min(space.dim or 0, _MOST_AXES)
    building = _SPILLED_VECTOR_BYTES if spills_screens else in_memory
    return np.cumsum(stored + rows * (building - row_bytes))


def _refuse_repeated_ids(parts: Sequence[Segments]) -> None:
    """A batch was only checked against the rows that were still waiting."""
    highest = -1
    for number, part in enumerate(parts):
        ids = np.sort(stored_ids(part))
        repeated = ids[1:][ids[1:] == ids[:-1]]
        earlier = [run for before in parts[:number] for run in before] if ids[0] <= highest else []
        for run in earlier:
            if not len(repeated):
                repeated = stored_ids([run.only(ids)])
        if len(repeated):
            raise ValueError(f"id {repeated[0]} is given twice")
        highest = max(highest, int(ids[-1]))
