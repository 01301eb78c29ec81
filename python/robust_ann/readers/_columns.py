"""Choose which columns of a table hold the data, the ids and the labels."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from . import _names
from ._errors import Fault, listing, option, show
from ._hashes import digits_of, is_hex, resembles_hash
from ._numbers import is_list, is_missing, is_number
from ._request import Request

# Numbered names that tools give to any column, and that so vouch for no coordinate.
_MADE_UP_STEMS = {"", "v", "col", "column", "field"}
_AXES = ("x", "y", "z")
_QUANTITY = re.compile(r"[-+]?\d+([.,]\d+)? [^\d\s]{1,3}")
_SAMPLE_CELLS = 30_000


@dataclass(frozen=True)
class Layout:
    """Column positions, from 0."""

    data: list[int]
    id: int | None
    label: int | None
    holds_lists: bool
    coordinates: tuple[str, ...] | None


@dataclass(frozen=True)
class _Column:
    at: int
    name: str | None
    cells: list[Any]

    @property
    def key(self) -> str:
        return _names.key(self.name or "")

    @property
    def title(self) -> str:
        return show(self.name) if self.name else str(self.at + 1)

    @property
    def is_row_number(self) -> bool:
        # pandas and R write their row numbers first, under an empty name.
        return self.name is not None and (
            _names.is_row_number(self.name) or (self.at == 0 and not self.name)
        )

    def mostly(self, test: Callable[[Any], object]) -> bool:
        """Whether half of the cells pass. The rest are mistakes, reported with their line."""
        failed = [cell for cell in self.cells if not test(cell)]
        passed = len(self.cells) - len(failed)
        return passed > 0 and passed >= sum(not is_missing(cell) for cell in failed)

    def integers(self) -> list[int] | None:
        """Return the cells if all are whole numbers, also as `numpy.savetxt` spells them."""
        try:
            values = [float(str(cell).replace(",", ".")) for cell in self.cells]
        except ValueError:
            return None
        return list(map(int, values)) if all(value.is_integer() for value in values) else None


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str) and not (is_missing(cell) or is_number(cell) or is_list(cell))


def _only(found: Sequence[_Column], what: str) -> list[_Column]:
    if len(found) > 1:
        titles = listing([column.title for column in found])
        raise Fault(f"columns {titles} could each hold the {what}; choose with {option('columns')}")
    return list(found)


def _list_column(columns: Sequence[_Column], usual: re.Pattern[str], what: str) -> list[_Column]:
    found = [column for column in columns if column.mostly(is_list)]
    return _only([column for column in found if usual.fullmatch(column.key)] or found, what)


def _stem(column: _Column) -> str | None:
    match = re.fullmatch(r"(\D*)\d+\D?", column.key)
    return match[1] if match else None


def _refuse_hidden_ids(found: Sequence[_Column]) -> None:
    """Raise if an outer column looks like ids, row numbers or classes, whatever it is called."""
    for column in (found[0], found[-1]):
        values = column.integers()
        if len(found) < 2 or values is None or len(values) < 2 or column.key in _AXES:
            continue
        others = [other for other in found if other is not column]
        stands_out = all(other.integers() is None for other in others)
        steps = {after - before for before, after in pairwise(values)}
        counts = steps == {1} and (len(values) > 2 or (stands_out and values[0] < 2))
        distinct = len(set(values)) == len(values)
        if column.name is None:
            long_run = len(values) >= 10 and min(steps) > 0
            # Ids come first; a last column is suspect when it repeats, as classes do.
            is_placed = column is found[0] or not distinct
            is_odd = stands_out and is_placed and len(values) > 2 and any(steps)
            suspect = counts or long_run or is_odd
        else:
            is_first = column is found[0]
            suspect = counts or (is_first and stands_out and distinct and len(values) > 2)
        if suspect:
            raise Fault(
                f"column {column.title} ({listing([str(value) for value in values[:3]])}, ...) "
                f"may hold ids or labels, not coordinates; give it as {option('id')} or "
                f"{option('label')}, or list the coordinates with {option('columns')}"
            )


def _coordinates(columns: Sequence[_Column]) -> list[_Column]:
    columns = [
        column
        for column in columns
        if not column.is_row_number and column.key not in _names.LABELS + _names.CATEGORIES
    ]
    numeric = {column.at for column in columns if column.mostly(is_number)}
    if not numeric:
        return []
    first, last = min(numeric), max(numeric)

    def is_damaged(column: _Column) -> bool:
        """Whether a column with few or no numbers is still meant as a coordinate."""
        if column.key in _AXES or column.mostly(lambda cell: _QUANTITY.fullmatch(str(cell))):
            return True
        is_inside = first < column.at < last
        if all(map(is_missing, column.cells)):
            return any(column.cells) or (is_inside and not column.name) or len(column.key) == 1
        return is_inside and any(map(is_number, column.cells))

    found = [column for column in columns if column.at in numeric or is_damaged(column)]
    stems = Counter(stem for column in found if (stem := _stem(column)) is not None)
    series = {stem for stem, count in stems.items() if count > 1}
    if series:
        strays = [column.title for column in found if _stem(column) not in series]
        found = [column for column in columns if _stem(column) in series]
        if strays:
            raise Fault(
                f"the numbers in {listing(strays)} may not belong to the vector in "
                f"{found[0].title} to {found[-1].title}; choose with {option('columns')}"
            )
    if series <= _MADE_UP_STEMS:
        _refuse_hidden_ids(found)
    return found


def _hash_columns(columns: Sequence[_Column], request: Request) -> list[_Column]:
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
    named = [column for column in named if column.mostly(is_code)] or blank
    long = [c for c in columns if not c.is_row_number and c.mostly(is_long)]
    is_series = len(named) > 2 and all(_stem(column) is not None for column in named)
    if named and not is_series:
        named_long = [column for column in named if column.mostly(is_long)]
        # A short "code" or "hash_size" does not outrank a long hash under another name.
        return _only(named_long or (named + long), "hashes")
    if found := _only(long, "hashes") or _list_column(columns, _names.HASH, "hashes"):
        return found
    rest = [c for c in columns if not c.is_row_number and c.key not in _names.LABELS]
    if found := _only(
        [c for c in rest if c.mostly(is_hex) and any(map(has_letters, c.cells))], "hashes"
    ):
        return found
    numeric = [column for column in rest if column.mostly(is_number)]
    if len(numeric) == 1 and not numeric[0].mostly(resembles_hash):
        return []  # One column of short numbers is a count or a score.
    if request.hash_format != "bytes" and any(c.mostly(resembles_hash) for c in numeric):
        return _only(numeric, "hashes")
    return _coordinates(rest)


def _set_column(columns: Sequence[_Column]) -> list[_Column]:
    if len(columns) == 1 and not columns[0].is_row_number:
        return list(columns)
    texts = [c for c in columns if not c.is_row_number and c.mostly(_is_text)]
    return (
        _only([column for column in columns if _names.TEXT.fullmatch(column.key)], "text")
        or _list_column(columns, _names.TEXT, "sets")
        or _only([column for column in texts if column.key not in _names.LABELS] or texts, "text")
    )


def _data_columns(columns: Sequence[_Column], request: Request) -> list[_Column]:
    if request.wants_codes:
        found, what = _hash_columns(columns, request), "hashes"
    elif request.wants_sets:
        found, what = _set_column(columns), "text"
    else:
        found = _list_column(columns, _names.VECTOR, "vectors") or _coordinates(columns)
        what = "numbers"
    if not found:
        raise Fault(
            f"found no column of {what} for the {request.metric} metric; "
            f"check the metric, or give {option('columns')} or {option('delimiter')}"
        )
    return found


def _label_column(columns: Sequence[_Column], has_text: bool) -> int | None:
    for name in _names.LABELS:
        for column in columns:
            if column.key == name and not column.mostly(lambda cell: isinstance(cell, list | dict)):
                return column.at
    texts = [column for column in columns if column.mostly(_is_text)]
    texts = [column for column in texts if column.key == "id"] or ([] if has_text else texts)
    return texts[0].at if len(texts) == 1 else None


def choose_layout(
    names: Sequence[str] | None, sample: Sequence[Sequence[Any]], request: Request
) -> Layout:
    """Follow the options, and judge the rest from the names and the first rows."""
    width = len(sample[0])
    sample = sample[: max(10, _SAMPLE_CELLS // width)]
    columns = [
        _Column(at, names[at] if names else None, [row[at] for row in sample])
        for at in range(width)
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
        filled = [c for c in free if c.name or any(cell not in (None, "") for cell in c.cells)]
        # The text or hash may be its own label.
        data = _data_columns(filled or [c for c in columns if c.at == label_at], request)
    if request.wants_sets:
        _only(data, "text")
    holds_lists = len(data) == 1 and data[0].mostly(is_list)
    taken = {column.at for column in data}
    free = [column for column in free if column.at not in taken]
    if request.id is None:
        id_at = next((c.at for c in free if c.key == "id" and c.mostly(is_number)), None)
    if request.label is None:
        has_text = request.wants_sets and not holds_lists
        label_at = _label_column([column for column in free if column.at != id_at], has_text)
        if label_at is None and has_text:
            label_at = data[0].at
    data_names = tuple(column.name for column in data if column.name)
    return Layout(
        data=[column.at for column in data],
        id=id_at,
        label=label_at,
        holds_lists=holds_lists,
        coordinates=data_names if len(data_names) == len(data) > 1 else None,
    )
