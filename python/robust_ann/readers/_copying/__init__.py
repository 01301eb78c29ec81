"""Copying a file without some of its rows, in constant memory. No kept row changes."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from typing import IO

from ..._types import Bools, Ints
from .._batch import Batch
from .._request import TEXT_FORMATS, Request
from .._source import Opened
from .lines import copy_lines
from .parquet import copy_parquet


def can_copy(batch: Batch) -> bool:
    """Whether the file that gave `batch` has rows that `copy_without` can leave out."""
    format = batch.reading.format
    return format == "parquet" or (format in TEXT_FORMATS and batch.unit == "line")


def copy_without(
    request: Request, format: str, spans: Ints, dropped: Bools, out: IO[bytes]
) -> Iterator[int]:
    """Copy the file to `out` uncompressed, and yield the number of rows in each step of that.

    `spans` are the rows' `Batch._spans`, and `dropped` says whether each is left out.
    """
    with ExitStack() as stack:
        opened, before = Opened(request.file, request, stack), 0
        if format == "parquet":
            steps = copy_parquet(opened.seekable(), dropped, out)
        else:
            steps = copy_lines(opened, request, spans, dropped, out)
        for done in chain(steps, [len(dropped)]):
            yield done - before
            before = done
