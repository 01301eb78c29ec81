"""Split lines into cells, and find the delimiter that does it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import chain, islice, tee

from ..._cells.hashes import is_hex
from ..._cells.numbers import has_fraction, is_joined, is_list, is_number
from ..._decode import Lines
from ..._errors import DELIMITER_WORDS, ReadError, option
from ..._request import Request
from .word_vectors import odd_word_vector

Row = tuple[int, list[str]]

NO_DELIMITER = "\n"
_LONGEST_CELL = 1 << 26
_COMMENT = re.compile(r"\s*(#+(\s|$)|//\s|```)")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_value(cell: str, joined: bool = True) -> bool:
    """Whether `cell` is a number, a list of them, or a hash."""
    is_hash = len(cell) >= 8 and is_hex(cell)
    return is_number(cell) or is_hash or is_list(cell) or (joined and is_joined(cell))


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
    lines: Lines, delimiter: str, request: Request, trial: bool = False, word_dim: int = 0
) -> Iterator[Row]:
    """Yield the rows that are not blank or comments, each with its first line's number.

    `word_dim` is the dimension, if the lines are word vectors. A `trial` warns of nothing.
    """
    if csv.field_size_limit() < _LONGEST_CELL:
        csv.field_size_limit(_LONGEST_CELL)
    width = 0
    for number, line in lines:
        if word_dim and (cells := odd_word_vector(line, word_dim, request)):
            yield number, cells
            continue
        if is_comment(line):
            if not trial and _could_be_a_row(line, delimiter, request):
                cause = "took this line for a comment; if it is a row, put its first cell in quotes"
                request.warn_once("comment", number, cause)
            continue
        # Word vectors, which are parted by spaces, have a bare quote among their words.
        is_quoted = '"' in line and (delimiter != " " or line.count('"') % 2 == 0)
        if is_quoted and request.quotes is not False:
            rows = _split_quoted(number, line, lines, delimiter, width, request, trial)
        elif delimiter == " ":
            rows = [(number, _split_on_spaces(line, request))]
        else:
            rows = [(number, line.rstrip("\n").split(delimiter))]
        for first, cells in rows:
            if any(cells := [cell.strip() for cell in cells]):
                width = len(cells)
                yield first, cells


def _split_quoted(
    number: int, line: str, lines: Lines, delimiter: str, width: int, request: Request, trial: bool
) -> list[Row]:
    """`width` is that of the row above."""
    ahead, behind = tee(lines)
    reader = csv.reader(
        chain([line.strip() + "\n" if delimiter == " " else line], (text for _, text in ahead)),
        delimiter="\x1f" if delimiter == NO_DELIMITER else delimiter,
        skipinitialspace=True,
        strict=True,
    )
    try:
        cells = next(reader)
    except csv.Error as error:
        if reader.line_num == 1 and line.count('"') % 2 == 0:
            return [(number, line.rstrip("\n").split(delimiter))]  # In the text, not around it.
        cause = f"a quote that opens here is not closed ({error})"
        remedy = f"if quotes are part of the text, give {option('quotes', False)}"
        raise request.error(number, f"{cause}; {remedy}") from None
    if reader.line_num > 1 and not trial:
        request.ends[number] = number + reader.line_num - 1
    if reader.line_num == 1 or request.quotes:
        return [(number, cells)]
    spanned = [(number, line), *islice(behind, reader.line_num - 1)]
    rows = [(at, text.rstrip("\n").split(delimiter)) for at, text in spanned if text.strip()]
    # Each line must be a likely row by itself. Prose has commas, but it seldom has tabs.
    widths = {len(row) for _, row in rows}
    if len(widths) > 1 or not widths <= {width, len(cells)} - {1}:
        return [(number, cells)]
    is_tabbed, columns = delimiter == "\t", zip(*(row for _, row in rows), strict=True)
    if not is_tabbed and not any(all(map(is_value, column)) for column in columns):
        return [(number, cells)]
    if not trial:
        readings = [f"{len(rows)} rows with stray quotes", "one row with a quoted cell"]
        taken, other = readings if is_tabbed else reversed(readings)
        cause = (
            f"took lines {number} to {spanned[-1][0]} for {taken}, not {other}; "
            f"settle it with {option('quotes', True)} or {option('quotes', False)}"
        )
        request.warn_once("quotes", number, cause)
    if not is_tabbed:
        return [(number, cells)]
    request.ends.pop(number, None)
    return rows


def usual_width(rows: Sequence[Row]) -> int:
    """Return the commonest number of cells, among the rows with values if there are any."""
    with_values = [cells for _, cells in rows if any(map(is_value, cells))]
    counts = Counter(map(len, with_values or [cells for _, cells in rows]))
    everywhere = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], everywhere[width], width), default=0)


def _outer_or_inner(outer: str, inner: str, rows: Sequence[list[str]], request: Request) -> str:
    """Choose between "a|1,2.5" as the list 1, 2.5 and as the label "a|1"."""
    if outer == "\t":
        return outer
    firsts = [cell.split(inner)[0] for cells in rows for cell in cells if is_joined(cell)]
    taken, other = (outer, inner) if any(map(has_fraction, firsts)) else (inner, outer)
    if other != " ":  # "item 1" is an everyday label.
        words = [DELIMITER_WORDS.get(mark, "line ends") for mark in (taken, other)]
        cause = f"split the rows at {words[0]}, not at {words[1]}"
        request.warn_once("delimiter", None, f"{cause}; settle it with {option('delimiter')}")
    return taken


def _outranks_spaces(delimiter: str, rows: Sequence[list[str]]) -> bool:
    """Whether these rows, all of one width, have a plain header or else tabs between words."""
    if not any(" " in cell or is_value(cell) for cell in rows[0]):
        return True
    texts = [cell for cells in rows for cell in cells if cell and not is_value(cell)]
    are_words = all(any(map(str.isalpha, text)) and not has_fraction(text) for text in texts)
    return delimiter == "\t" and are_words


def find_delimiter(head: Sequence[tuple[int, str]], request: Request) -> str:
    """Return the delimiter that explains most of `head` as a table of values."""

    @cache
    def table(delimiter: str) -> tuple[int, list[list[str]], bool]:
        rows: list[Row] = []
        with suppress(ReadError):  # The sample may end inside quotes.
            rows.extend(split_rows(iter(head), delimiter, request, trial=True))
        width = usual_width(rows)
        regular = [cells for _, cells in rows if len(cells) == width]
        return width, regular, width > 1 and 2 * len(regular) >= len(rows)

    @cache
    def merit(delimiter: str, joined: bool = False) -> tuple[float, ...]:
        width, regular, is_table = table(delimiter)
        if request.wants_sets:
            return (is_table, len(regular) if is_table else delimiter == NO_DELIMITER)
        joined = joined and width > 1
        explained = sum(len(x) + 1 for cells in regular for x in cells if is_value(x, joined))
        if delimiter == NO_DELIMITER and any(is_list(cells[0]) for cells in regular):
            # Brackets make one cell of a line; bare numbers are columns.
            explained = explained + 1 if re.match(r"\w*[\[({]", regular[-1][0]) else 0
        return (explained, is_table, width == 1 and delimiter == NO_DELIMITER)

    # The first of equals wins, and a comma or a space is the likeliest to be part of a cell.
    candidates = ["\t", ";", ",", "|", NO_DELIMITER, *([] if request.wants_sets else " ")]
    present = [mark for mark in candidates if any(mark in line for _, line in head)]
    best = max(present or [NO_DELIMITER], key=merit)
    # Splitting at spaces also finds the numbers within cells of text, as in "item 1".
    if best == " ":
        rows = sum(bool(line.strip()) and not is_comment(line) for _, line in head)
        fitting = (x for x in present if merit(x)[0] and table(x)[2] and len(table(x)[1]) == rows)
        best = next((x for x in fitting if _outranks_spaces(x, table(x)[1])), best)
    # In "a<TAB>0.5,1.5" the commas explain some numbers, but the tab and a list explain all.
    outer = max(present or [NO_DELIMITER], key=lambda mark: merit(mark, joined=True))
    if outer != best and merit(outer, joined=True)[0] > merit(best, joined=True)[0]:
        if not merit(best)[0]:
            best = outer
        elif all(outer in "".join(cells) for cells in table(best)[1]):
            best = _outer_or_inner(outer, best, table(outer)[1], request)
    if (
        best == " "
        and request.wants_vectors
        and any(re.search(r"\d[\xa0\u202f]\d{3}", line) for _, line in head)
    ):
        cause = f"a no-break space may part columns or thousands; give {option('delimiter')}"
        raise request.error(None, cause)
    return best
