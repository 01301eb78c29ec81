"""What a reader returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import ReadError

Rows = NDArray[Any] | list[set[Any]]


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows of a file, with what the file says about each."""

    rows: Rows
    """Hashes as packed uint8, bool or flat 64-bit; vectors as 2-d floats; or a list of sets."""
    ids: NDArray[np.int64] | None
    labels: list[str] | None
    lines: NDArray[np.int64]
    """The line on which each row starts, from 1; its record number where `unit` is "record"."""
    file: str
    unit: str = "line"
    columns: tuple[str, ...] | None = None
    """The name of each coordinate, if named. As `columns=`, it reads another file in this order."""

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: int, cause: str) -> ReadError:
        """Return an error that blames `rows[row]` by its place in the file."""
        return ReadError(self.file, int(self.lines[row]), cause, self.unit)


def join(batches: Sequence[Batch]) -> Batch:
    """Put the chunks of one file together."""
    first = batches[0]
    if len(batches) == 1:
        return first
    parts: list[Any] = [batch.rows for batch in batches]
    ids = [batch.ids for batch in batches if batch.ids is not None]
    labels = [label for batch in batches for label in batch.labels or ()]
    is_list = isinstance(first.rows, list)
    return Batch(
        rows=[row for part in parts for row in part] if is_list else np.concatenate(parts),
        ids=np.concatenate(ids) if ids else None,
        labels=labels or None,
        lines=np.concatenate([batch.lines for batch in batches]),
        file=first.file,
        unit=first.unit,
        columns=first.columns,
    )
