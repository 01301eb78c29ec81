"""Choose the column of hashes, or the columns of their bits."""

import re
from collections.abc import Sequence
from typing import Any

from .._cells.hashes import digits_of, is_hex, resembles_hash
from .._cells.numbers import is_joined, is_list, is_missing
from .._request import Request
from . import naming
from .column import Column, only
from .vectors import coordinates


def is_long_hash(cell: Any) -> bool:
    if is_hex(cell):
        return len(digits_of(cell)) >= 16
    is_integer = type(cell) is int or bool(re.fullmatch(r"-\d+", str(cell)))
    return isinstance(cell, bytes) or (is_integer and len(str(cell)) > 15)


def hash_columns(columns: Sequence[Column], request: Request) -> list[Column]:
    def is_code(cell: Any) -> bool:
        return is_hex(cell) or resembles_hash(cell) or is_list(cell) or type(cell) is int

    def has_letters(cell: Any) -> bool:
        return is_hex(cell) and len(cell) > 1 and not cell.strip().isdigit()

    if len(columns) == 1 and not columns[0].is_row_number:
        return list(columns)
    named = [c for c in columns if naming.HASH.fullmatch(c.key)]
    blank = [column for column in named if all(map(is_missing, column.cells))]
    # A column that is named as the hashes and cannot be read must not give way to another.
    claims = [column for column in named if naming.SURELY_HASH.fullmatch(column.key)]
    named = [column for column in named if column.mostly(is_code)] or blank or claims
    long = [c for c in columns if not c.is_row_number and c.mostly(is_long_hash)]
    is_series = len(named) > 2 and all(column.stem is not None for column in named)
    if named and not is_series:
        named_long = [column for column in named if column.mostly(is_long_hash)]
        # A short "code" or "hash_size" does not outrank a long hash under another name.
        return only(named_long or (named + long), "hashes")
    if found := only(long or [c for c in columns if c.mostly(is_list)], "hashes"):
        return found
    rest = [c for c in columns if not c.is_row_number and c.key not in naming.LABELS]
    if found := only(
        [c for c in rest if c.mostly(is_hex) and any(map(has_letters, c.cells))], "hashes"
    ):
        return found
    numeric = [column for column in rest if column.is_numeric]
    if len(numeric) == 1 and not numeric[0].mostly(resembles_hash):
        return []  # One column of short numbers is a count or a score.
    if request.hash_format != "bytes" and any(c.mostly(resembles_hash) for c in numeric):
        return only(numeric, "hashes")
    return coordinates(rest) or only([c for c in rest if c.mostly(is_joined)], "hashes")
