"""Copying a file without some of its rows, in constant memory."""

import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

import numpy as np
from numpy.typing import NDArray

from .._types import Ints
from ._arrow import copy_parquet
from ._batch import Batch
from ._decode import encoding_of
from ._request import TEXT_FORMATS, Request
from ._source import Opened


def can_copy(batch: Batch) -> bool:
    """Whether the file that gave `batch` has rows that `copy_without` can leave out."""
    format = batch.reading.format
    return format == "parquet" or (format in TEXT_FORMATS and batch.unit == "line")


def copy_without(
    request: Request, format: str, starts: Ints, dropped: NDArray[np.bool_], out: IO[bytes]
) -> Iterator[int]:
    """Copy the file to `out` uncompressed, and yield the number of rows in each step of that.

    `starts` has the line or record of each row, and `dropped` whether it is left out.
    """
    with ExitStack() as stack:
        opened = Opened(request.file, request, stack)
        if format == "parquet":
            yield from copy_parquet(opened, ~dropped, out)
        else:
            has_cells = format not in ("jsonl", "fps") and request.quotes is not False
            yield from _copy_lines(opened, request, has_cells, starts, dropped, out)


def _copy_lines(
    opened: Opened,
    request: Request,
    has_cells: bool,
    starts: Ints,
    dropped: NDArray[np.bool_],
    out: IO[bytes],
) -> Iterator[int]:
    """Every other line stays as it is, to the byte."""
    encoding = encoding_of(opened.head, request)
    lines = io.TextIOWrapper(opened.stream, encoding, "surrogateescape", newline="")
    copy = io.TextIOWrapper(out, encoding, "surrogateescape", newline="")
    rows = zip(starts, dropped, strict=True)
    start, is_dropped = next(rows)
    # The lines after a dropped one that leaves a quote open. They belong to it if they close that.
    held: list[str] | None = None
    for number, line in enumerate(lines, 1):
        is_unpaired = has_cells and line.count('"') % 2 == 1
        if number == start:
            copy.writelines(held or ())
            held = [] if is_dropped and is_unpaired else None
            mark = "\ufeff" * (number == 1 and line.startswith("\ufeff"))
            copy.write(mark if is_dropped else line)
            start, is_dropped = next(rows, (0, False))
            yield 1
        elif held is not None:
            held.append(line)
            held = None if is_unpaired else held
        elif number == 1 and (counts := re.fullmatch(rf"{len(dropped)}( \d+\s*)", line)):
            # word2vec's text starts with the number of its rows.
            copy.write(f"{len(dropped) - np.count_nonzero(dropped)}{counts[1]}")
        else:
            copy.write(line)
    copy.writelines(held or ())
    copy.detach()
