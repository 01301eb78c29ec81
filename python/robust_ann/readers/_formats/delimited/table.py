"""Delimited text: find where the table starts and what its columns are called."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from ..._batch import Batch
from ..._cells.hashes import is_hex, resembles_hash
from ..._cells.numbers import is_joined, is_list, is_missing, is_number
from ..._columns import naming
from ..._decode import Lines
from ..._errors import option, show
from ..._records import batches
from ..._request import SAMPLE_ROWS, Request
from .header import find_header
from .split import (
    NO_DELIMITER,
    Row,
    find_delimiter,
    is_comment,
    is_value,
    split_rows,
    usual_width,
)
from .word_vectors import declared_shape, undeclared_dim

_DELIMITER_LINES = 40
_DELIMITER_CHARACTERS = 100_000
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)


def _commented_names(
    head: Sequence[tuple[int, str]], before: int, width: int, delimiter: str, request: Request
) -> list[str] | None:
    """Return the names in a header that `numpy.savetxt` wrote as a comment."""
    comments = [(n, text.lstrip("# ")) for n, text in head if n < before and is_comment(text)]
    for _, cells in split_rows(iter(comments[-1:]), delimiter, request):
        if len(cells) == width > 1 and any(map(naming.is_known, cells)):
            return cells
    return None


def _without_remarks(rows: Iterable[Row], width: int, request: Request) -> Iterator[Row]:
    """Drop comments with no space after their "#". A label or a header may start so too."""

    def is_data(cell: str) -> bool:
        if request.wants_vectors:
            return is_value(cell)
        return resembles_hash(cell) or is_hex(cell) or is_list(cell) or is_joined(cell)

    in_data = False
    for line, cells in rows:
        if request.wants_sets or not cells[0].startswith("#") or is_missing(cells[0]):
            in_data = in_data or any(map(is_value, cells))
            yield line, cells
        elif width > 1:
            rest = cells[1:]
            fits = len(cells) >= width and not any(cells[width:])
            is_header = not in_data and (fits or len(cells) == width - 1 > 1)
            is_row = fits and any(is_data(cell) or is_missing(cell) for cell in rest)
            is_damaged = any(map(resembles_hash, rest)) or (rest and all(map(is_data, rest)))
            if is_header or is_row or is_damaged:
                yield line, cells
            elif fits or any(map(is_data, rest)):
                cause = "took this line for a comment, not a damaged row; write '# ' if it is one"
                request.warn_once("comment", line, cause)


def _counted(rows: Iterable[Row], count: int, request: Request) -> Iterator[Row]:
    found = 0
    for row in rows:
        found += 1
        yield row
    if found != count:
        cause = f"the first line announces {count:,} words, but there are {found:,}"
        request.warn_once("count", None, f"{cause}; {option('skip', 1)} passes over that line")


def _regular_rows(
    rows: Iterator[Row], names: list[str] | None, width: int, request: Request
) -> Iterator[Row]:
    """Yield rows of `width` cells, without repeated headers and a last row of totals."""
    total: Row | None = None
    for line, cells in rows:
        if total:
            yield total
            total = None
        if cells == names and not all(map(is_number, cells)):
            continue
        if len(cells) != width:
            if any(cells[width:]) or len(cells) < width:
                raise request.error(
                    line,
                    f"this row has {len(cells)} cells, but the table has {width}; "
                    f"mend it, or give {option('delimiter')} or {option('skip')}",
                )
            cells = cells[:width]
        if names and request.wants_vectors and _TOTAL.fullmatch(cells[0]):
            total = line, cells
        else:
            yield line, cells
    if total:
        request.warn_once("total", total[0], f"left out the last row, {show(total[1][0])}")


def read_delimited(lines: Lines, request: Request) -> Iterator[Batch]:
    """Read CSV and its relatives, down to one hash a line."""
    head = list(islice((item for item in lines if item[1].strip()), 1))
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0][1])):
        request.delimiter = request.delimiter or declared[1]
        head = []
    rows_seen = size = 0
    for item in lines:
        head.append(item)
        rows_seen += bool(item[1].strip()) and not is_comment(item[1])
        size += len(item[1])
        if rows_seen == _DELIMITER_LINES or (size > _DELIMITER_CHARACTERS and rows_seen > 8):
            break
    count, word_dim = (request.wants_vectors and declared_shape(head, request)) or (None, 0)
    if count is not None:
        head = head[1:]
        request.delimiter, request.header, request.quotes = " ", False, bool(request.quotes)
        if request.label is None and request.id is None:
            request.label = 1
        request.columns = request.column_list or "2-"
    delimiter = request.delimiter = request.delimiter or find_delimiter(head, request)
    if delimiter == " " and request.wants_vectors:
        word_dim = word_dim or undeclared_dim(head)
    request.found["format"] = {NO_DELIMITER: "text", " ": "text", "\t": "tsv"}.get(delimiter, "csv")
    request.found["delimiter"] = None if delimiter == NO_DELIMITER else delimiter
    rows = split_rows(chain(head, lines), delimiter, request, word_dim=word_dim)
    if count is not None:
        rows = _counted(rows, count, request)
    sample = list(islice(rows, SAMPLE_ROWS))
    width = word_dim + 1 if count is not None else usual_width(sample)
    rows = _without_remarks(chain(sample, rows), width, request)
    sample = list(islice(rows, SAMPLE_ROWS))
    if not sample:
        return
    header, start = find_header(sample, width, request)
    if header is not None:
        request.found["header"] = sample[header][0]
        names: list[str] | None = [""] * (width - len(sample[header][1])) + sample[header][1]
        if len(sample[header][1]) < width and not any(row[-1] for _, row in sample[start:]):
            names, width = sample[header][1], len(sample[header][1])  # Trailing delimiters.
        width = len(names or ())
    elif request.header is None:
        names = _commented_names(head, sample[start][0], width, delimiter, request)
    else:
        names = None
    table = _regular_rows(chain(sample[start:], rows), names, width, request)
    yield from batches(names, table, request)
