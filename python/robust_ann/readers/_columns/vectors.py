"""Choose the column of vectors, or the columns of their coordinates."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from .._cells.numbers import (
    has_fraction,
    is_joined,
    is_list,
    is_missing,
    is_number,
    resembles_vector,
)
from .._cells.sparse import is_weights
from .._errors import Fault, listing, option
from .._request import Request
from . import naming
from .column import Choice, Column, only, titles

# Numbered names that tools give to any column, and that so vouch for no coordinate.
_MADE_UP_STEMS = {"", "v", "col", "column", "field"}
_AXES = ("x", "y", "z")
_QUANTITY = re.compile(r"[-+]?\d+([.,]\d+)? [^\d\s]{1,3}")
_BASE64 = re.compile(r"[A-Za-z0-9+/]{32,}=*")


def _may_be_coordinate(column: Column) -> bool:
    return not column.is_row_number and column.key not in naming.LABELS + naming.CATEGORIES


def _refuse_hidden_ids(found: Sequence[Column]) -> None:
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


def coordinates(columns: Sequence[Column]) -> list[Column]:
    columns = list(filter(_may_be_coordinate, columns))
    numeric = {column.at for column in columns if column.is_numeric}
    if not numeric:
        return []
    first, last = min(numeric), max(numeric)

    def is_damaged(column: Column) -> bool:
        """Whether a column with few or no numbers is still meant as a coordinate."""
        if column.key in _AXES or column.mostly(lambda cell: _QUANTITY.fullmatch(str(cell))):
            return True
        is_inside = first < column.at < last
        if all(map(is_missing, column.cells)):
            return any(column.cells) or (is_inside and not column.name) or len(column.key) == 1
        return is_inside and any(map(is_number, column.cells))

    found = [column for column in columns if column.at in numeric or is_damaged(column)]
    stems = Counter(stem for column in found if (stem := column.stem) is not None)
    series = {stem for stem, count in stems.items() if count > 1}
    if series:
        strays = [column.title for column in found if column.stem not in series]
        found = [column for column in columns if column.stem in series]
        if strays:
            raise Fault(
                f"the numbers in {listing(strays)} may not belong to the vector in "
                f"{found[0].title} to {found[-1].title}; choose with {option('columns')}"
            )
    if series <= _MADE_UP_STEMS:
        _refuse_hidden_ids(found)
    return found


def is_vector(cell: Any) -> bool:
    """A list of words, such as tags, is none."""
    if isinstance(cell, list) and cell and isinstance(cell[0], str | dict):
        return is_number(cell[0])
    return is_list(cell) or is_weights(cell)


def _is_encoded(cell: Any) -> bool:
    return isinstance(cell, bytes) or resembles_vector(cell) or bool(_BASE64.fullmatch(str(cell)))


def _claims_the_vectors(column: Column) -> bool:
    """Whether its name says so. It is then the data even if reading it must end in an error."""
    if naming.SURELY_VECTOR.fullmatch(column.key):
        return not column.is_numeric
    return bool(naming.VECTOR.fullmatch(column.key)) and column.mostly(_is_encoded)


def _doubt_row_numbers(columns: Sequence[Column], request: Request) -> None:
    odd = [
        column
        for column in columns
        if column.is_row_number and column.key != "id" and column.is_numeric
        if column.integers() is None and not any(map(is_missing, column.cells))
    ]
    if odd:
        cause = (
            f"left out {titles(odd)} as named like row numbers, though fractions suggest "
            f"coordinates; settle it with {option('columns')}"
        )
        request.warn_once("row numbers", None, cause)


def _are_indices(column: Column, values: str) -> bool:
    """Whether `column` is to the column named `values` as "indices" is to "values"."""
    stem = values.removesuffix("values")
    return stem != values and column.key.startswith(stem) and _is_named_indices(column)


def _is_named_indices(column: Column) -> bool:
    return bool(naming.INDICES.fullmatch(column.key))


def vector_columns(columns: Sequence[Column], request: Request) -> Choice:
    others = [column for column in columns if not column.is_numeric]
    lists = [c for c in others if c.mostly(is_vector) and c.key not in naming.SHAPES]
    keys = {column.key for column in lists}
    lists = [c for c in lists if not any(_are_indices(c, key) for key in keys)]
    joined = [column for column in others if column.mostly(is_joined)]
    named = [column for column in lists + joined if naming.VECTOR.fullmatch(column.key)]
    if named := named or list(filter(_claims_the_vectors, columns)):
        # Any list beside "values" may say where they belong.
        rivals = [c for c in lists if c not in named and named[0].key == "values"]
        return Choice(only(named, "vectors"), rivals)
    numbers = [c for c in columns if _may_be_coordinate(c) and c.is_numeric]
    # "3,17,20" beside columns of numbers is likelier a list of tags than the vector.
    likely = [c for c in joined if len(numbers) < 2 or c.mostly(has_fraction)]
    found = only(lists or likely or [c for c in others if c.mostly(resembles_vector)], "vectors")
    if found:
        return Choice(found, numbers if len(numbers) > 1 and (lists or likely) else [])
    taken = coordinates(columns)
    _doubt_row_numbers(columns, request)
    return Choice(taken, joined)


def sparse_columns(data: list[Column], columns: Sequence[Column], is_given: bool) -> list[Column]:
    """Return the weights, or the indices, values and any size, if `data` are sparse vectors."""
    first = data[0]
    if len(data) == 1 and first.mostly(is_weights):
        return data
    fields = [column for column in columns if first.holds(column)] if len(data) == 1 else []
    depth = len(first.path) - (not fields)
    beside = {c.key: c for c in columns if c.path and c.path[:-1] == first.path[:depth]}
    if fields or (len(data) == 1 and not is_given):
        values = beside.get("values") if fields else first
        indices = [c for c in beside.values() if values and _are_indices(c, values.key)]
        data = [*indices, values] if values else []
    if len(data) != 2 or not _is_named_indices(data[0]) or not data[0].mostly(is_list):
        return []
    return data + [beside[key] for key in ("size", "dim", "dimension") if key in beside][:1]
