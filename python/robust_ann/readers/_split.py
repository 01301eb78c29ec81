"""Split lines into cells, and find the delimiter that does it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

from ._decode import Lines
from ._errors import ReadError, option
from ._hashes import is_hex
from ._numbers import is_list, is_number
from ._request import Request

Row = tuple[int, list[str]]

NO_DELIMITER = "\n"
_LONGEST_CELL = 1 << 26
_COMMENT = re.compile(r"\s*(#+(\s|$)|//\s|```)")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_value(cell: str) -> bool:
    """Whether `cell` is a number, a list of them, or a hash."""
    return is_number(cell) or is_list(cell) or (len(cell) >= 8 and is_hex(cell))


def _split_on_spaces(line: str, request: Request) -> list[str]:
    cells = line.split()
    # Checksum tools print a hash and then a file name, which may have spaces of its own.
    if request.wants_codes and len(cells) > 2:
        hashes = [at for at, cell in enumerate(cells) if len(cell) >= 16 and is_hex(cell)]
        if hashes == [0]:
            return line.strip().split(None, 1)
        if hashes == [len(cells) - 1]:
            return line.strip().rsplit(None, 1)
    return cells


def _could_be_a_row(comment: str, delimiter: str, request: Request) -> bool:
    if request.wants_sets:
        return delimiter == NO_DELIMITER or delimiter in comment
    values = [is_value(cell.strip()) for cell in comment.strip().split(delimiter)[1:]]
    return len(values) > 1 and all(values) if delimiter == " " else any(values)


def split_rows(
    lines: Lines, delimiter: str, request: Request, trial: bool = False
) -> Iterator[Row]:
    """Yield the rows that are not blank or comments, each with its first line's number."""
    if csv.field_size_limit() < _LONGEST_CELL:
        csv.field_size_limit(_LONGEST_CELL)
    for number, line in lines:
        if is_comment(line):
            if not trial and _could_be_a_row(line, delimiter, request):
                cause = "took this line for a comment; if it is a row, put its first cell in quotes"
                request.warn_once("comment", number, cause)
            continue
        # Word vectors, which are parted by spaces, have a bare quote among their words.
        if '"' in line and (delimiter != " " or line.count('"') % 2 == 0):
            cells = _split_quoted(number, line, lines, delimiter, request)
        elif delimiter == " ":
            cells = _split_on_spaces(line, request)
        else:
            cells = line.rstrip("\n").split(delimiter)
        if any(cells := [cell.strip() for cell in cells]):
            yield number, cells


def _split_quoted(
    number: int, line: str, lines: Lines, delimiter: str, request: Request
) -> list[str]:
    reader = csv.reader(
        chain([line.strip() + "\n" if delimiter == " " else line], (text for _, text in lines)),
        delimiter="\x1f" if delimiter == NO_DELIMITER else delimiter,
        skipinitialspace=True,
        strict=True,
    )
    try:
        return next(reader)
    except csv.Error as error:
        if reader.line_num == 1 and line.count('"') % 2 == 0:
            return line.rstrip("\n").split(delimiter)  # Quotes in the text, not around it.
        raise request.error(number, f"a quote that opens here is not closed ({error})") from None


def usual_width(rows: Sequence[Row]) -> int:
    """Return the commonest number of cells, among the rows with values if there are any."""
    with_values = [cells for _, cells in rows if any(map(is_value, cells))]
    counts = Counter(map(len, with_values or [cells for _, cells in rows]))
    everywhere = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], everywhere[width], width), default=0)


def find_delimiter(head: Sequence[tuple[int, str]], request: Request) -> str:
    """Return the delimiter that explains most of `head` as a table of values."""

    def merit(delimiter: str) -> tuple[float, ...]:
        rows: list[Row] = []
        with suppress(ReadError):  # The sample may end inside quotes.
            rows.extend(split_rows(iter(head), delimiter, request, trial=True))
        width = usual_width(rows)
        regular = [cells for _, cells in rows if len(cells) == width]
        is_table = width > 1 and 2 * len(regular) >= len(rows)
        if request.wants_sets:
            return (is_table, len(regular) if is_table else delimiter == NO_DELIMITER)
        explained = sum(len(cell) + 1 for cells in regular for cell in cells if is_value(cell))
        if delimiter == NO_DELIMITER and any(is_list(cells[0]) for cells in regular):
            # Brackets make one cell of a line; bare numbers are columns.
            explained = explained + 1 if regular[-1][0].startswith(("[", "(", "{")) else 0
        return (explained, is_table, width == 1 and delimiter == NO_DELIMITER)

    # The first of equals wins, and a comma or a space is the likeliest to be part of a cell.
    candidates = ["\t", ";", ",", "|", NO_DELIMITER, *([] if request.wants_sets else " ")]
    present = [mark for mark in candidates if any(mark in line for _, line in head)]
    best = max(present or [NO_DELIMITER], key=merit)
    if (
        best == " "
        and request.wants_vectors
        and any(re.search(r"\d[\xa0\u202f]\d{3}", line) for _, line in head)
    ):
        cause = f"a no-break space may part columns or thousands; give {option('delimiter')}"
        raise request.error(None, cause)
    return best
