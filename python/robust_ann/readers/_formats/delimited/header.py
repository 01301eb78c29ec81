"""Tell a table's header from the titles above it and the data below."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise

from ..._cells.hashes import is_hex, resembles_hash
from ..._cells.numbers import is_joined, is_list, is_missing, is_number
from ..._columns import naming
from ..._errors import option, show
from ..._request import Request
from .split import Row, is_value

_EITHER_HEADER = f"{option('header', True)} or {option('header', False)}"
_KEY_NAMES = ("id", "index", "name", "label", "unnamed: 0")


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
        if request.wants_codes and any(is_hex(cell) and len(cell) > 1 for cell in cells):
            return True
        return any(is_value(cell, joined=not request.wants_sets) for cell in cells)

    return is_data


def _is_monotone(values: Sequence[float]) -> bool:
    return all(a < b for a, b in pairwise(values)) or all(a > b for a, b in pairwise(values))


def _values(cells: Sequence[str]) -> list[float]:
    values = []
    for cell in cells:
        with suppress(ValueError):
            values.append(float(cell.replace(",", ".")))
    return values


def _judge_numbers(cells: Sequence[str], below: Sequence[Sequence[str]]) -> tuple[bool, bool]:
    """Return whether a row of numbers is likelier a header than data, and whether it may be both.

    Names such as years or wavelengths run in order, and are unlike the values under them.
    """
    places = [at for at, cell in enumerate(cells) if is_number(cell)]
    values = _values([cells[at] for at in places])
    rows = [_values([row[at] for at in places]) for row in below if len(row) == len(cells)]
    under = [value for row in rows for value in row]
    if len(values) < len(places):
        return False, False
    is_whole = all(re.fullmatch(r"\d+", cells[at]) for at in places)
    is_ordered = _is_monotone(values)
    is_even = is_ordered and len({round(b - a, 6) for a, b in pairwise(values)}) == 1
    only_whole = is_whole and bool(rows) and all(any(x % 1 for x in row) for row in rows)
    low, high = min(values), max(values)
    is_apart = low >= 100 and bool(under) and not any(low / 2 <= x <= high * 2 for x in under)
    only_ordered = is_ordered and len(values) > 3 and not any(map(_is_monotone, rows))
    named = [at for at, cell in enumerate(cells) if naming.key(cell) in _KEY_NAMES]
    if named:
        if not below or all(is_number(row[named[0]]) for row in below if len(row) == len(cells)):
            return bool(below) or is_whole, False
        stands_out = is_ordered and (is_apart or only_ordered)
        if only_whole or stands_out or (is_whole and is_even and len(values) > 2):
            return True, False
        return is_whole, is_whole or is_ordered
    are_years = is_whole and is_ordered and low >= 1800 and high <= 2200
    if (are_years and (is_apart or only_whole)) or (is_apart and only_ordered):
        return True, True
    is_unlike = is_apart or (len(rows) > 2 and (only_whole or only_ordered))
    is_long = len(values) > 2 or cells[0] == ""
    return False, is_long and (are_years or (is_even and is_unlike))


def _doubt_header(line: int, cells: Sequence[str], is_header: bool, request: Request) -> None:
    taken = "a header, not data" if is_header else "data, not a header"
    cause = f"took {show(' '.join(cells).strip())} for {taken}; settle it with {_EITHER_HEADER}"
    request.warn_once("header", line, cause)


def _has_numbers_as_names(rows: Sequence[Row], request: Request) -> bool:
    """Whether the first row is a header like the 0, 1, 2 that pandas writes, or one of years."""
    (line, cells), below = rows[0], [cells for _, cells in rows[1:]]
    numbers = [cell for cell in cells if is_number(cell)]
    # pandas leaves the name of its index empty. A row may lack its label too, but hardly alone.
    if numbers and below and cells[0] == "" and all(row[0] for row in below):
        is_whole = all(re.fullmatch(r"-?\d+", cell) for cell in numbers)
        is_header = len(set(numbers)) == len(numbers) and (is_whole or is_number(below[0][0]))
        is_header = is_header or (len(numbers) > 1 and _judge_numbers(cells, below)[0])
        counts = numbers == [str(at) for at in range(len(numbers))]
        fractions = all(any(x % 1 for x in _values(row[1:])) for row in below)
        if not (is_header and (counts or is_number(below[0][0]) or (is_whole and fractions))):
            _doubt_header(line, cells, is_header, request)
        return is_header
    if len(numbers) < 2:
        return False
    if numbers != [str(at) for at in range(len(numbers))]:
        is_header, is_doubtful = _judge_numbers(cells, below)
        if is_doubtful:
            _doubt_header(line, cells, is_header, request)
        return is_header
    if cells[0] == "" or any(naming.key(cell) in _KEY_NAMES for cell in cells):
        return True
    has_fractions = all(any(re.search(r"\d[.,]\d", cell) for cell in row) for row in below)
    is_bits = request.wants_codes and request.hash_format != "bytes"
    if len(numbers) > 2 and below and (has_fractions or is_bits):
        return True
    if not below:
        return False
    raise request.error(line, f"0, 1, ... may be column names or data; give {_EITHER_HEADER}")


def find_header(rows: Sequence[Row], width: int, request: Request) -> tuple[int | None, int]:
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
    given = [x for name in map(str, request.named_columns) for x in (name, *name.split(","))]
    wanted = {naming.key(name) for name in given if name and not name.isdecimal()}
    # Rows of text have no values to tell them from a header, so only names can.
    by_name = start is None or request.wants_sets or request.header
    for at in filter(is_full, range(len(rows) if start is None else start + 1)):
        line, cells = rows[at]
        is_usual = by_name and at != start and at < first_full + 5
        if wanted & set(map(naming.key, cells)) or (is_usual and any(map(naming.is_known, cells))):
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
        rows[above[-1]][0] == rows[start][0] - 1 or any(map(naming.is_known, rows[above[-1]][1]))
    )
    if not is_named and _has_numbers_as_names(rows[start:], request):
        return start, start + 1

    value_columns = [at for at, cell in enumerate(rows[start][1]) if is_data([cell])]
    if above and len(cells := rows[above[-1]][1]) == width:
        # A row whose values are all missing, as in "cat.jpg,n/a", is data.
        lacks_values = all(is_missing(cells[at]) for at in value_columns if at < width)
        if lacks_values and not any(map(naming.is_known, cells)):
            return (above[-2], above[-2] + 1) if len(above) > 1 else (None, above[-1])
    if not above:
        first = next(at for at in range(start + 1) if is_data(rows[at][1]))
        if first:
            line, cells = rows[first - 1]
            cause = f"took {show(' '.join(cells).strip())} for a title, not data; settle it with"
            request.warn_once("title", line, f"{cause} {option('skip')}")
        return None, first

    header = above[-1]
    line, cells = rows[header]
    if not any(map(naming.is_known, cells)):
        if len(above) > 1 and (
            rows[above[-2]][0] == line - 1 or any(map(naming.is_known, rows[above[-2]][1]))
        ):
            raise request.error(
                line,
                f"{show(cells)} may be a second header or damaged data; mend or remove it, "
                f"or pass over the lines above the column names with {option('skip')}",
            )
        if len(value_columns) < 2 and not any(is_list(x) or is_joined(x) for x in rows[start][1]):
            _doubt_header(line, cells, True, request)
    return header, header + 1
