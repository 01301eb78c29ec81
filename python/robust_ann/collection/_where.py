"""Reading a `where`, and finding the versions that it keeps.

Each comparison is one look-up in the table of fields, and the answers are combined as sets of ids.
Names and values are only ever bound to a statement, and never written into one.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import apsw
import numpy as np

from .._types import Ints
from . import _metadata, _tables
from ._metadata import Value, shown

MOST_DEPTH = 16
MOST_COMPARISONS = 1000
MOST_VALUES = 100_000
_ORDERS = {"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}
_NEGATIONS = ("$ne", "$nin")
_OPERATORS = ("$eq", "$ne", *_ORDERS, "$in", "$nin")


class Comparison(NamedTuple):
    name: str
    operator: str
    values: tuple[Value, ...]


class Junction(NamedTuple):
    operator: str
    parts: tuple["Condition", ...]


Condition: TypeAlias = Comparison | Junction


def parse(where: Any) -> Condition | None:
    """`None` for a `where` that has no condition."""
    if where is None or (isinstance(where, Mapping) and not where):
        return None
    return _Parser().condition(where, 1)


class _Parser:
    def __init__(self) -> None:
        self._comparisons = self._values = 0

    def condition(self, where: Any, depth: int) -> Condition:
        if not isinstance(where, dict | Mapping):
            raise TypeError(f'where must be a dict such as {{"year": 2020}}, not {shown(where)}')
        if not where:
            raise ValueError("where has an empty dict in the list of an $and or $or")
        if depth > MOST_DEPTH:
            raise ValueError(f"where is nested more than {MOST_DEPTH} deep")
        parts: list[Condition] = []
        for name, test in where.items():
            if not isinstance(name, str) or not _metadata.is_unicode(name):
                raise TypeError(f"where has the field name {shown(name)}, which is not text")
            if name in ("$and", "$or"):
                if not isinstance(test, list | tuple) or not test:
                    raise ValueError(f"{name} takes a list of conditions, not {shown(test)}")
                parts.append(Junction(name, tuple([self.condition(x, depth + 1) for x in test])))
            elif name.startswith("$"):
                raise ValueError(
                    f"where has the unknown operator {shown(name)}; only $and and $or stand in "
                    "the place of a field's name"
                )
            elif not isinstance(test, dict | Mapping):
                parts.append(self.comparison(name, "$eq", test))
            elif test:
                parts += [self.comparison(name, *each) for each in test.items()]
            else:
                raise ValueError(f"where has no operator for the field {shown(name)}")
        return parts[0] if len(parts) == 1 else Junction("$and", tuple(parts))

    def comparison(self, name: str, operator: Any, operand: Any) -> Comparison:
        if operator not in _OPERATORS:
            raise ValueError(
                f"where has the unknown operator {shown(operator)} for the field {shown(name)}; "
                f"there are {', '.join(_OPERATORS)}"
            )
        is_list = isinstance(operand, list | tuple | set | frozenset | range) or (
            isinstance(operand, np.ndarray) and operand.ndim > 0
        )
        if is_list != (operator in ("$in", "$nin")):
            wanted = "one value; use $in for any of several" if is_list else "a list"
            raise TypeError(f"{operator} on the field {shown(name)} takes {wanted}")
        operands = operand if is_list else [operand]
        self._comparisons += 1
        self._values += len(operands)
        if self._comparisons > MOST_COMPARISONS or self._values > MOST_VALUES:
            raise ValueError(
                f"where may have {MOST_COMPARISONS:,} comparisons and {MOST_VALUES:,} values"
            )
        try:
            values = tuple([_metadata.stored(_metadata.scalar(each)) for each in operands])
        except (TypeError, ValueError) as error:
            raise type(error)(f"{operator} on the field {shown(name)} {error}") from None
        if operator in _ORDERS and isinstance(values[0], bytes):
            raise TypeError(f"{operator} takes a number or a string, not {operand!r}")
        return Comparison(name, operator, values)


def matching(db: apsw.Connection, condition: Condition, after: int = 0) -> Ints:
    """The ascending ids above `after` of the live versions that meet the condition."""
    ids, is_complement = _evaluated(db, condition, after)
    return np.setdiff1d(_tables.ids_after(db, after), ids, True) if is_complement else ids


def _evaluated(db: apsw.Connection, condition: Condition, after: int) -> tuple[Ints, bool]:
    """Ascending ids, and whether they are those that do not meet the condition."""
    if isinstance(condition, Comparison):
        return _compared(db, condition, after), condition.operator in _NEGATIONS
    # By De Morgan's law, an $or is an $and with its parts and its answer negated.
    is_or = condition.operator == "$or"
    parts = [_evaluated(db, part, after) for part in condition.parts]
    needed = [ids for ids, is_complement in parts if is_complement == is_or]
    barred = _union([ids for ids, is_complement in parts if is_complement != is_or])
    if not needed:
        return barred, not is_or
    common = reduce(lambda left, right: np.intersect1d(left, right, True), needed)
    return np.setdiff1d(common, barred, True), is_or


def _compared(db: apsw.Connection, comparison: Comparison, after: int) -> Ints:
    name, operator, values = comparison
    # A few new versions are read by id, and all versions by value. A plus sign keeps SQLite from
    # using that column's index.
    columns = "id > ? AND +name = ?" if after else "+id > ? AND name = ?"
    sql = f"SELECT group_concat(id) FROM fields WHERE {columns} AND value "
    if operator in _ORDERS:
        # The other end of the range is that of the operand's type.
        is_text, is_above = isinstance(values[0], str), operator.startswith("$gt")
        ends = ("value < x''", "value >= ''") if is_text else ("value < ''", "1")
        sql += f"{_ORDERS[operator]} {{}} AND {ends[0] if is_above else ends[1]}"
    else:
        sql += "IN ({})"
    return _union([_tables.numbers(ids) for (ids,) in _tables.among(db, sql, values, after, name)])


def _union(parts: list[Ints]) -> Ints:
    ids = np.sort(np.concatenate([np.empty(0, np.int64), *parts]))
    return ids[np.append(True, ids[1:] != ids[:-1])] if len(ids) else ids
