"""One column of a table, as its name and its first rows show it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from .._cells.numbers import is_missing, is_number
from .._cells.sparse import is_weights
from .._errors import Fault, listing, option, show, spell_places
from . import naming

#: An object with more keys is a mapping, such as words to weights, and its keys are no columns.
_MOST_FIELDS = 100
_MOST_DEPTH = 8


@dataclass(frozen=True, eq=False)
class Column:
    #: Its place among all columns: the stored ones, and then nested fields and partitions.
    at: int
    name: str | None
    cells: list[Any]
    #: A position in the record, and then the key in each nested object. Empty for a partition.
    path: tuple[Any, ...]

    def of(self, record: Sequence[Any]) -> Any:
        """Return this column's cell in `record`."""
        cell = record[self.path[0]] if self.path else self.cells[0]
        for key in self.path[1:]:
            cell = cell.get(key) if isinstance(cell, dict) else None
        return cell

    @property
    def is_nested(self) -> bool:
        return len(self.path) > 1

    def holds(self, other: "Column") -> bool:
        """Whether `other` is nested in this column."""
        return 0 < len(self.path) < len(other.path) and other.path[: len(self.path)] == self.path

    @cached_property
    def key(self) -> str:
        return naming.key(self.path[-1] if self.is_nested else self.name or "")

    @property
    def title(self) -> str:
        return show(self.name) if self.name else str(self.at + 1)

    @property
    def place(self) -> str | int:
        """What an option would call it."""
        return self.name or self.at + 1

    @property
    def is_row_number(self) -> bool:
        # pandas and R write their row numbers first, under an empty name.
        return self.name is not None and (
            naming.is_row_number(self.path[-1] if self.is_nested else self.name)
            or (self.at == 0 and not self.name)
        )

    @property
    def stem(self) -> str | None:
        """The "x" of a numbered name such as "x12"."""
        match = re.fullmatch(r"(\D*)\d+\D?", self.key)
        return match[1] if match else None

    def mostly(self, test: Callable[[Any], object]) -> bool:
        """Whether half of the cells pass. The rest are mistakes, reported with their line."""
        failed = [cell for cell in self.cells if not test(cell)]
        passed = len(self.cells) - len(failed)
        return passed > 0 and passed >= sum(not is_missing(cell) for cell in failed)

    @cached_property
    def is_numeric(self) -> bool:
        return self.mostly(is_number)

    def integers(self) -> list[int] | None:
        """Return the cells if all are whole numbers, also as `numpy.savetxt` spells them."""
        try:
            values = [float(str(cell).replace(",", ".")) for cell in self.cells]
        except ValueError:
            return None
        return list(map(int, values)) if all(value.is_integer() for value in values) else None


class Choice(NamedTuple):
    """The columns that hold the data, and others that might have."""

    taken: list[Column]
    rivals: Sequence[Column] = ()


def columns_of(
    names: Sequence[str] | None,
    records: Sequence[Sequence[Any]],
    partitions: dict[str, str | None],
    outline: Sequence[Any] = (),
) -> list[Column]:
    """Return the stored columns, then their nested fields as "doc.text", then the partitions.

    `outline` is a record that has every field, from a format with a schema.
    """
    columns = [
        Column(at, names[at] if names else None, [record[at] for record in records], (at,))
        for at in range(len(records[0]))
    ]
    stored = set(names or ())
    for column in columns:  # The list grows, so fields of fields are reached too.
        objects = [cell for cell in column.cells if isinstance(cell, dict)]
        if column.path[0] < len(outline) and isinstance(cell := column.of(outline), dict):
            objects.append(cell)
        keys = dict.fromkeys(key for cell in objects for key in cell)
        if len(keys) > _MOST_FIELDS or is_weights(keys) or len(column.path) > _MOST_DEPTH:
            continue
        for key in keys:
            if (name := f"{column.place}.{key}") not in stored:
                cells = [x.get(key) if isinstance(x, dict) else None for x in column.cells]
                columns.append(Column(len(columns), name, cells, (*column.path, key)))
    for name, value in partitions.items():
        if name not in stored:
            columns.append(Column(len(columns), name, [value] * len(records), ()))
    return columns


def titles(columns: Sequence[Column]) -> str:
    return spell_places([column.place for column in columns])


def only(found: Sequence[Column], what: str) -> list[Column]:
    if len(found) > 1:
        names = listing([column.title for column in found])
        raise Fault(f"columns {names} could each hold the {what}; choose with {option('columns')}")
    return list(found)
