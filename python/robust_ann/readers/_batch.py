"""What a reader returns."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ._errors import ReadError, listing
from ._reading import Reading

Rows = NDArray[Any] | list[set[Any]]


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows of a file, with what the file says about each."""

    rows: Rows
    """Hashes as packed uint8, bool or flat 64-bit; vectors as 2-d floats; or a list of sets.

    Sparse vectors are a SciPy CSR array.
    """
    ids: NDArray[np.int64] | None
    labels: list[str] | None
    lines: NDArray[np.int64]
    """The line on which each row starts, from 1; its record number where `unit` is "record"."""
    file: str
    unit: str = "line"
    columns: tuple[str, ...] | None = None
    """The name of each coordinate, if named. As `columns=`, it reads another file in this order."""
    reading: Reading = Reading()  # noqa: RUF009
    """How the file was understood."""
    #: Where rows come from several files: the first row and the name of each run.
    _runs: tuple[tuple[int, str], ...] = field(default=(), repr=False)
    #: About how much of the source has been read with this batch, or 0 if that is not known.
    _share: float = field(default=0.0, repr=False)
    #: The last line of each row, if any has several.
    _ends: NDArray[np.int64] | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def _spans(self) -> NDArray[np.int64]:
        """The first and the last line of each row."""
        return np.column_stack([self.lines, self.lines if self._ends is None else self._ends])

    def error(self, row: int, cause: str) -> ReadError:
        """Return an error that blames `rows[row]` by its place in the file."""
        line = int(self.lines[row])
        files = [self.file, *(file for first, file in self._runs if first <= row % len(self))]
        return ReadError(files[-1], line, cause, self.unit)


def _common_name(files: list[str]) -> str:
    with suppress(ValueError):  # Some paths are absolute, and some not.
        if folder := os.path.commonpath(files):
            return folder
    return listing(list(dict.fromkeys(files)))


def join(batches: Sequence[Batch]) -> Batch:
    """Put the chunks of one file or folder together."""
    first = batches[0]
    if len(batches) == 1:
        return first
    parts: list[Any] = [batch.rows for batch in batches]
    ids = [batch.ids for batch in batches if batch.ids is not None]
    labels = [label for batch in batches for label in batch.labels or ()]
    if isinstance(first.rows, list):
        rows: Rows = [row for part in parts for row in part]
    elif isinstance(first.rows, np.ndarray):
        rows = np.concatenate(parts)
    else:
        rows = scipy.sparse.csr_array(scipy.sparse.vstack(parts))
    starts = np.cumsum([0, *map(len, batches)]).tolist()
    files = [batch.file for batch in batches]
    has_ends = any(batch._ends is not None for batch in batches)
    return Batch(
        rows=rows,
        ids=np.concatenate(ids) if ids else None,
        labels=labels or None,
        lines=np.concatenate([batch.lines for batch in batches]),
        file=first.file if files[-1] == first.file else _common_name(files),
        unit=first.unit,
        columns=first.columns,
        reading=replace(first.reading, rows=starts[-1]),
        _runs=tuple(zip(starts[:-1], files, strict=True)),
        _ends=np.concatenate([batch._spans[:, 1] for batch in batches]) if has_ends else None,
    )
