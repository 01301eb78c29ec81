"""One column of a table, as its name and its first rows show it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from . import _names
from ._errors import Fault, listing, option, show, spell_places
from ._numbers import is_missing, is_number


@dataclass(frozen=True)
class Column:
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
    def place(self) -> str | int:
        """What an option would call it."""
        return self.name or self.at + 1

    @property
    def is_row_number(self) -> bool:
        # pandas and R write their row numbers first, under an empty name.
        return self.name is not None and (
            _names.is_row_number(self.name) or (self.at == 0 and not self.name)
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


def titles(columns: Sequence[Column]) -> str:
    return spell_places([column.place for column in columns])


def only(found: Sequence[Column], what: str) -> list[Column]:
    if len(found) > 1:
        names = listing([column.title for column in found])
        raise Fault(f"columns {names} could each hold the {what}; choose with {option('columns')}")
    return list(found)
