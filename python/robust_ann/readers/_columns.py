"""Choose which columns of a table hold the data, the ids and the labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from . import _names
from ._errors import Fault, option
from ._hashes import digits_of, is_hex, resembles_hash
from ._numbers import is_joined, is_list, is_missing, is_number
from ._request import Request
from ._sample import Column, only
from ._vector_columns import coordinates, vector_columns

_SAMPLE_CELLS = 30_000


@dataclass(frozen=True)
class Layout:
    """Column positions, from 0."""

    data: list[int]
    id: int | None
    label: int | None
    holds_lists: bool
    coordinates: tuple[str, ...] | None


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str) and not (is_missing(cell) or is_number(cell) or is_list(cell))


def _is_filled(column: Column) -> bool:
    return bool(column.name) or any(cell not in (None, "") for cell in column.cells)


def _list_column(columns: Sequence[Column], usual: re.Pattern[str], what: str) -> list[Column]:
    found = [column for column in columns if column.mostly(is_list)]
    return only([column for column in found if usual.fullmatch(column.key)] or found, what)


def _hash_columns(columns: Sequence[Column], request: Request) -> list[Column]:
    def is_code(cell: Any) -> bool:
        return is_hex(cell) or resembles_hash(cell) or is_list(cell) or type(cell) is int

    def is_long(cell: Any) -> bool:
        if is_hex(cell):
            return len(digits_of(cell)) >= 16
        is_big = (type(cell) is int or bool(re.fullmatch(r"-\d+", str(cell)))) and len(
            str(cell)
        ) > 15
        return isinstance(cell, bytes) or is_big

    def has_letters(cell: Any) -> bool:
        return is_hex(cell) and len(cell) > 1 and not cell.strip().isdigit()

    if len(columns) == 1 and not columns[0].is_row_number:
        return list(columns)
    named = [c for c in columns if _names.HASH.fullmatch(c.key)]
    blank = [column for column in named if all(map(is_missing, column.cells))]
    # A column that is named as the hashes and cannot be read must not give way to another.
    claims = [column for column in named if _names.SURELY_HASH.fullmatch(column.key)]
    named = [column for column in named if column.mostly(is_code)] or blank or claims
    long = [c for c in columns if not c.is_row_number and c.mostly(is_long)]
    is_series = len(named) > 2 and all(column.stem is not None for column in named)
    if named and not is_series:
        named_long = [column for column in named if column.mostly(is_long)]
        # A short "code" or "hash_size" does not outrank a long hash under another name.
        return only(named_long or (named + long), "hashes")
    if found := only(long, "hashes") or _list_column(columns, _names.HASH, "hashes"):
        return found
    rest = [c for c in columns if not c.is_row_number and c.key not in _names.LABELS]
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


def _set_column(columns: Sequence[Column]) -> list[Column]:
    if len(columns) == 1 and not columns[0].is_row_number:
        return list(columns)
    texts = [c for c in columns if not c.is_row_number and c.mostly(_is_text)]
    return (
        only([column for column in columns if _names.TEXT.fullmatch(column.key)], "text")
        or _list_column(columns, _names.TEXT, "sets")
        or only([column for column in texts if column.key not in _names.LABELS] or texts, "text")
    )


def _data_columns(columns: Sequence[Column], request: Request) -> list[Column]:
    if request.wants_codes:
        found, what = _hash_columns(columns, request), "hashes"
    elif request.wants_sets:
        found, what = _set_column(columns), "text"
    else:
        found, what = vector_columns(columns, request), "numbers"
    if not found:
        raise Fault(
            f"found no column of {what} for the {request.metric} metric; "
            f"check the metric, or give {option('columns')} or {option('delimiter')}"
        )
    return found


def _label_column(columns: Sequence[Column], has_text: bool) -> int | None:
    for name in _names.LABELS:
        for column in columns:
            if column.key == name and not column.mostly(lambda cell: isinstance(cell, list | dict)):
                return column.at
    texts = [column for column in columns if column.mostly(_is_text)]
    texts = [column for column in texts if column.key == "id"] or ([] if has_text else texts)
    return texts[0].at if len(texts) == 1 else None


def _holds_lists(column: Column, request: Request) -> bool:
    if request.wants_vectors:
        is_bool = column.mostly(lambda cell: isinstance(cell, bool))
        return not (column.is_numeric or is_bool)
    return column.mostly(is_list) or (request.wants_codes and column.mostly(is_joined))


def choose_layout(
    names: Sequence[str] | None, sample: Sequence[Sequence[Any]], request: Request
) -> Layout:
    """Follow the options, and judge the rest from the names and the first rows."""
    width = len(sample[0])
    sample = sample[: max(10, _SAMPLE_CELLS // width)]
    columns = [
        Column(at, names[at] if names else None, [row[at] for row in sample]) for at in range(width)
    ]

    def given(keyword: str) -> int | None:
        wanted = getattr(request, keyword)
        if wanted is None or wanted is False:
            return None
        found = _names.locate(wanted, names, width, keyword)
        if len(found) > 1:
            raise Fault(f"{option(keyword)} takes one column")
        return found[0]

    id_at, label_at = given("id"), given("label")
    free = [column for column in columns if column.at not in (id_at, label_at)]
    data = [
        columns[at]
        for wanted in request.column_list
        for at in _names.locate(wanted, names, width, "columns")
    ]
    if not data:
        filled = list(filter(_is_filled, free))
        # The text or hash may be its own label.
        data = _data_columns(filled or [c for c in columns if c.at == label_at], request)
    if request.wants_sets:
        only(data, "text")
    holds_lists = len(data) == 1 and _holds_lists(data[0], request)
    taken = {column.at for column in data}
    free = [column for column in free if column.at not in taken]
    if request.id is None:
        id_at = next((c.at for c in free if c.key == "id" and c.is_numeric), None)
    if request.label is None:
        has_text = request.wants_sets and not holds_lists
        label_at = _label_column([column for column in free if column.at != id_at], has_text)
        if label_at is None and has_text:
            label_at = data[0].at
    if names or width > 1:
        rest = [column for column in free if column.at not in (id_at, label_at)]
        request.found.update(
            data=tuple(column.place for column in data),
            id=None if id_at is None else columns[id_at].place,
            label=None if label_at is None else columns[label_at].place,
            left_out=tuple(column.place for column in rest if _is_filled(column)),
        )
    data_names = tuple(column.name for column in data if column.name)
    return Layout(
        data=[column.at for column in data],
        id=id_at,
        label=label_at,
        holds_lists=holds_lists,
        coordinates=data_names if len(data_names) == len(data) > 1 else None,
    )
