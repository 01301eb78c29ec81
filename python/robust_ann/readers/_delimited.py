"""Delimited text: find where the table starts and what its columns are called."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

from . import _names
from ._batch import Batch
from ._decode import Lines
from ._errors import option, show
from ._hashes import is_hex, resembles_hash
from ._numbers import is_list, is_missing, is_number
from ._records import batches
from ._request import SAMPLE_ROWS, Request
from ._split import Row, find_delimiter, is_comment, is_value, split_rows, usual_width

_DELIMITER_LINES = 40
_DELIMITER_CHARACTERS = 100_000
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)
_EITHER_HEADER = f"{option('header', True)} or {option('header', False)}"


def _data_test(rows: Sequence[Row], request: Request) -> Callable[[Sequence[str]], bool]:
    """Return a test for rows that must not be passed over as a title or a header."""
    has_hashes = request.wants_codes and any(
        is_hex(cell) and len(cell) >= 8 for _, cells in rows for cell in cells
    )

    def is_data(cells: Sequence[str]) -> bool:
        if cells[0] and is_missing(cells[0]) and all(map(is_missing, cells)):
            return True
        if has_hashes:
            dates_aside = [cell for cell in cells if not re.match(r"\d+[-/.]\d+[-/.]\d", cell)]
            return any(map(resembles_hash, dates_aside)) or all(map(is_value, cells))
        may_be_hex = request.wants_codes
        return any(is_value(x) or (may_be_hex and is_hex(x) and len(x) > 1) for x in cells)

    return is_data


def _has_numbers_as_names(rows: Sequence[Row], request: Request) -> bool:
    """Whether the first row is a header like the 0, 1, 2 that pandas writes."""
    (line, cells), below = rows[0], [cells for _, cells in rows[1:]]
    numbers = [cell for cell in cells if is_number(cell)]
    words = [cell for cell in cells if not is_number(cell)]
    if len(numbers) < 2:
        return False
    if any(_names.key(word) in ("id", "index", "name", "label", "unnamed: 0") for word in words):
        return True
    if numbers != [str(at) for at in range(len(numbers))]:
        return False
    if cells[0] == "":
        return True
    has_fractions = all(any(re.search(r"\d[.,]\d", cell) for cell in row) for row in below)
    is_bits = request.wants_codes and request.hash_format != "bytes"
    if len(numbers) > 2 and below and (has_fractions or is_bits):
        return True
    if not below:
        return False
    raise request.error(line, f"0, 1, ... may be column names or data; give {_EITHER_HEADER}")


def _find_header(rows: Sequence[Row], width: int, request: Request) -> tuple[int | None, int]:
    """Return the positions in `rows` of the header, if any, and of the first row of data."""
    is_data = _data_test(rows, request)

    def filled(at: int) -> int:
        return sum(map(bool, rows[at][1]))

    usual_fill = sorted(map(filled, range(len(rows))))[len(rows) // 2]

    def is_full(at: int) -> bool:
        # R leaves out the name of the first column.
        fits = len(rows[at][1]) == width or (len(rows[at][1]) == width - 1 > 1)
        return fits and 2 * filled(at) > usual_fill

    first_full = next((at for at in range(len(rows)) if is_full(at)), 0)
    if request.header is False:
        return None, 0

    whole = (at for at, (_, cells) in enumerate(rows) if len(cells) == width and is_full(at))
    start = next((at for at in whole if is_data(rows[at][1])), None)
    wanted = {_names.key(name) for name in request.named_columns if not str(name).isdecimal()}
    # Rows of text have no values to tell them from a header, so only names can.
    by_name = start is None or request.wants_sets or request.header
    for at in filter(is_full, range(len(rows) if start is None else start + 1)):
        line, cells = rows[at]
        is_usual = by_name and at != start and at < first_full + 5
        if wanted & set(map(_names.key, cells)) or (is_usual and any(map(_names.is_known, cells))):
            could_be_text = request.wants_sets and len(rows[first_full][1]) == width
            if at > first_full and could_be_text:
                cause = f"took the lines above this header for a title; see {option('header')}"
                request.warn_once("title", line, cause)
            return at, at + 1
    if request.header:
        return first_full, first_full + 1
    if start is None:
        if request.wants_sets:
            cause = f"this row may be column names or text; give {_EITHER_HEADER}"
            raise request.error(rows[first_full][0], cause)
        return None, 0
    above = [at for at in range(start) if is_full(at) and not is_data(rows[at][1])]
    is_named = bool(above) and (
        rows[above[-1]][0] == rows[start][0] - 1 or any(map(_names.is_known, rows[above[-1]][1]))
    )
    if not is_named and _has_numbers_as_names(rows[start:], request):
        return start, start + 1

    value_columns = [at for at, cell in enumerate(rows[start][1]) if is_data([cell])]
    if above and len(cells := rows[above[-1]][1]) == width:
        # A row whose values are all missing, as in "cat.jpg,n/a", is data.
        lacks_values = all(is_missing(cells[at]) for at in value_columns if at < width)
        if lacks_values and not any(map(_names.is_known, cells)):
            return (above[-2], above[-2] + 1) if len(above) > 1 else (None, above[-1])
    if not above:
        first = next(at for at in range(start + 1) if is_data(rows[at][1]))
        if first:
            line, cells = rows[first - 1]
            request.warn_once("title", line, _passed_over(cells, "a title", option("skip")))
        return None, first

    header = above[-1]
    line, cells = rows[header]
    if not any(map(_names.is_known, cells)):
        if len(above) > 1 and (
            rows[above[-2]][0] == line - 1 or any(map(_names.is_known, rows[above[-2]][1]))
        ):
            raise request.error(
                line,
                f"{show(cells)} may be a second header or damaged data; mend or remove it, "
                f"or pass over the lines above the column names with {option('skip')}",
            )
        if len(value_columns) < 2 and not any(map(is_list, rows[start][1])):
            request.warn_once("header", line, _passed_over(cells, "a header", _EITHER_HEADER))
    return header, header + 1


def _passed_over(cells: Sequence[str], what: str, remedy: str) -> str:
    return f"took {show(' '.join(cells).strip())} for {what}, not data; settle it with {remedy}"


def _commented_names(
    head: Sequence[tuple[int, str]], before: int, width: int, delimiter: str, request: Request
) -> list[str] | None:
    """Return the names in a header that `numpy.savetxt` wrote as a comment."""
    comments = [(n, text.lstrip("# ")) for n, text in head if n < before and is_comment(text)]
    for _, cells in split_rows(iter(comments[-1:]), delimiter, request):
        if len(cells) == width > 1 and any(map(_names.is_known, cells)):
            return cells
    return None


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
        is_remark = width == 1 and cells[0].startswith("#") and not is_missing(cells[0])
        if is_remark and not request.wants_sets:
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
    delimiter = request.delimiter = request.delimiter or find_delimiter(head, request)
    rows = split_rows(chain(head, lines), delimiter, request)
    sample = list(islice(rows, SAMPLE_ROWS))
    if not sample:
        return
    width = usual_width(sample)
    header, start = _find_header(sample, width, request)
    if header is not None:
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
