"""Keeping the rows of a streamed build on disk, and cutting them into parts that fit in memory.

Rows wait in memory until they fill a *run*, which goes to a scratch file. When all have come, the
runs are divided evenly into *parts*. Each part is built as one segment, and goes to a scratch file
too. Dense vectors are never read back into the process's own memory: a part shares its runs' pages.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .. import _core
from .._inputs.space import Space
from ..planning.profile import building_bytes
from .directory import stored_ids
from .snapshot import Segments

#: With less working memory, parts would be too small to be searched well.
LEAST_MEMORY = 64 * 10**6
#: A run takes this share of the working memory, up to so many bytes. Filling it takes thrice that.
_RUN_SHARE = 16
_RUN_BYTES = 32 << 20
#: The share of the working memory that is left for the caller's batches, and for planning.
_RESERVE = 0.2


class Runs:
    def __init__(self, folder: str, memory: int) -> None:
        self.folder, self.memory = folder, max(memory, LEAST_MEMORY)
        self.spilled: list[_core.Segment] = []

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

    def parts(self, space: Space, waiting: Segments) -> list[Segments]:
        """All the rows, in as few parts of about equal size as fit. The runs are handed over."""
        runs, self.spilled = (*self.spilled, *waiting), []
        needs = np.cumsum([_need(space, run) for run in runs])
        count = int(needs[-1] // (self.memory * (1 - _RESERVE))) + 1 if runs else 0
        middles = needs - np.diff(needs, prepend=0) / 2
        cuts = [int(np.searchsorted(middles, needs[-1] * at / count)) for at in range(count)]
        parts = [runs[first:end] for first, end in pairwise([*cuts, len(runs)]) if first < end]
        _refuse_repeated_ids(parts)
        return parts


def footprint(segment: _core.Segment) -> int:
    """The memory that rebuilding a segment takes, roughly."""
    return segment.stored_bytes + 128 * len(segment)


def _need(space: Space, run: _core.Segment) -> float:
    """The memory that a run's rows take while their part is built."""
    copied = run.stored_bytes - run.rows.bytes * space.is_dense
    row_bytes = run.rows.bytes / len(run)
    dim = (space.dim or 0) if space.is_dense else 0
    return copied + len(run) * building_bytes(space.metric, space.power, dim, row_bytes)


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
