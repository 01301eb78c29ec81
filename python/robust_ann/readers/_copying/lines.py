"""Copying a file of lines. Every line that stays does so to the byte."""

import codecs
import io
import re
from bisect import bisect
from collections.abc import Iterator
from typing import IO

import numpy as np

from ..._types import Bools, Ints
from .._decode import encoding_of, is_wide
from .._request import Request
from .._source import Opened

_STEP_LINES = 10_000


def copy_lines(
    opened: Opened, request: Request, spans: Ints, dropped: Bools, out: IO[bytes]
) -> Iterator[int]:
    """`spans` has each row's first and last line. Yields the number of rows done so far."""
    encoding, mark = encoding_of(opened.head, request), "\ufeff"
    # Some code pages spell a character in two ways, so decoding them would change bytes. Latin-1
    # changes none, and finds the same line ends in all that extend ASCII.
    if not is_wide(encoding) and "\n".encode(encoding).endswith(b"\n"):
        encoding, mark = "latin-1", codecs.BOM_UTF8.decode("latin-1")
    errors = "surrogatepass" if is_wide(encoding) else "surrogateescape"
    lines = io.TextIOWrapper(opened.stream, encoding, errors, newline="")
    copy = io.TextIOWrapper(out, encoding, errors, newline="")
    gaps = (span.tolist() for span in spans[dropped])
    first, last = next(gaps, (np.inf, np.inf))
    for number, line in enumerate(lines, 1):
        if number == 1:
            copy.write(mark * line.startswith(mark))
            line = line.removeprefix(mark)
            # word2vec's text starts with the number of its rows.
            if spans[0, 0] > 1 and (counts := re.fullmatch(rf"{len(spans)}( \d+\s*)", line)):
                line = f"{np.count_nonzero(~dropped)}{counts[1]}"
        if number < first:
            copy.write(line)
        elif number == last:
            first, last = next(gaps, (np.inf, np.inf))
        if number % _STEP_LINES == 0:
            yield bisect(spans[:, 0], number)
    copy.detach()
