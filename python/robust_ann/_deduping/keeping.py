"""Which of some near copies to keep, as an order for `Index.duplicates`."""

import math
from collections.abc import Callable, Iterable
from datetime import date, datetime, timezone
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._inputs.quoting import show
from .._types import Ints

RULES = ("first", "last", "longest", "shortest", "max:COLUMN", "min:COLUMN")
_MISSING = ("", "nan", "nat", "null", "none", "na", "n/a", "<na>")


class Keep(NamedTuple):
    rule: str
    column: str | None = None

    @classmethod
    def parsed(cls, text: Any) -> "Keep":
        rule, colon, column = str(text).partition(":")
        rule = rule.lower()
        if not (rule in ("max", "min") and column if colon else rule in RULES):
            raise ValueError(f"keep must be one of {', '.join(RULES)}, not {show(text)}")
        return cls(rule, column or None)

    def __str__(self) -> str:
        return self.rule + (f":{self.column}" if self.column else "")

    @property
    def needs_lengths(self) -> bool:
        return self.rule in ("longest", "shortest")

    def order(self, count: int, values: Any = None) -> Ints:
        """The positions of `count` rows, best first. Ties go to the earlier row, and rows whose
        value is NaN come last. `values` are their lengths, or the `ranks` of the column."""
        if self.rule in ("first", "last"):
            return np.arange(count, dtype=np.int64)[:: 1 if self.rule == "first" else -1].copy()
        signed = np.asarray(values) * (-1 if self.rule in ("longest", "max") else 1)
        return np.argsort(signed, kind="stable").astype(np.int64)


def length(row: Any) -> int:
    """Of a row that has yet to be shingled: the characters of its texts, or its items."""
    return sum(map(len, row)) if type(row) is tuple else len(row or ())


def _value(cell: Any) -> Any:
    """A number or a moment; `None` if it is missing. Raises `ValueError` for anything else."""
    if isinstance(cell, Real | Decimal):
        return None if cell != cell else cell
    text = "" if cell is None else str(cell).strip()
    if text.lower() in _MISSING:
        return None
    if text.lower() in ("true", "false"):
        return int(text.lower() == "true")
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            pass
    moment = cell if isinstance(cell, date) else text.replace("Z", "+00:00")
    moment = moment if isinstance(moment, datetime) else datetime.fromisoformat(str(moment))
    return moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)


def ranks(cells: Iterable[Any], column: str, blame: Callable[[int, str], Exception]) -> Any:
    """Floats in the order of the cells, with NaN for the missing ones. Floats of the cells
    themselves would round large integers, such as times in nanoseconds."""
    values, first = [], None
    for row, cell in enumerate(cells):
        try:
            values.append(value := _value(cell))
        except ValueError:
            cause = "is neither a number nor a date such as 2024-12-31, so it cannot rank rows"
            raise blame(row, f"{show(cell)} in {show(column)} {cause}") from None
        first = value if first is None else first
        if value is not None and isinstance(value, datetime) != isinstance(first, datetime):
            raise blame(row, f"{show(column)} has both numbers and dates")
    if values and first is None:
        raise blame(0, f"{show(column)} is empty in every row, so it cannot rank them")
    places = {value: at for at, value in enumerate(sorted(set(values) - {None}))}
    return np.array([places.get(value, math.nan) for value in values], np.float64)
