"""Choose the column of texts or sets."""

from collections.abc import Sequence
from typing import Any

from ... import _core
from .._cells.numbers import is_list, is_missing, is_number
from .._cells.sets import is_chat
from . import naming
from .column import Choice, Column, only


def is_text(cell: Any) -> bool:
    return isinstance(cell, str) and not (is_missing(cell) or is_number(cell) or is_list(cell))


def is_prose(cell: Any) -> bool:
    """Whether `cell` has several words, and so is no tag, key or code."""
    if not is_text(cell):
        return is_chat(cell)
    start = cell[:200].encode(errors="replace").decode()
    return len(start.split()) > 1 or (len(start) > 4 and _core.has_unspaced(start))


def set_columns(columns: Sequence[Column]) -> Choice:
    if len(columns) == 1 and not columns[0].is_row_number:
        return Choice(list(columns))
    if named := [column for column in columns if naming.TEXT.fullmatch(column.key)]:
        return Choice(only(named, "text"))
    texts = [c for c in columns if not c.is_row_number and c.mostly(is_text)]
    plain = [column for column in texts if column.key not in naming.LABELS]
    if lists := [column for column in columns if column.mostly(is_list)]:
        return Choice(only([c for c in plain if c.mostly(is_prose)] + lists, "text or set"), plain)
    return Choice(only(plain or texts, "text"))


def with_fuller_texts(choice: Choice, columns: Sequence[Column]) -> Choice:
    """Doubt a column that repeats itself where a longer text does not, as tags do.

    Comparing it would take different rows for duplicates, so only its name can excuse it.
    """
    (taken,) = choice.taken
    spelled = {column: list(map(str, column.cells)) for column in columns}
    fuller = [
        column
        for column, cells in spelled.items()
        if len(set(cells)) >= 2 * len(set(spelled[taken]))
        if sum(map(len, cells)) > sum(map(len, spelled[taken]))
        if not column.is_row_number and column.mostly(is_prose)
    ]
    if not naming.TEXT.fullmatch(taken.key):
        only([*fuller, taken], "text or set")
    return Choice(choice.taken, list(dict.fromkeys([*fuller, *choice.rivals])))
