"""Checking keys and metadata, and the forms in which they are stored."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._inputs import frames

MOST_KEY_CHARACTERS = 4096
MOST_CHARACTERS = 1 << 24
MOST_DEPTH = 32
#: A value in the table of fields. SQLite orders all numbers before all texts, and those before all
#: blobs, and converts none of them. The blobs stand for false, true and null.
Value = int | float | str | bytes
_CONSTANTS = {False: b"f", True: b"t", None: b"n"}
_to_json = json.JSONEncoder(ensure_ascii=False, check_circular=False, separators=(",", ":")).encode


class Metadata(NamedTuple):
    json: str
    #: What `where` can test: each field's value, or each value in its list, and which it is.
    fields: list[tuple[str, Value, bool]]


_EMPTY = Metadata("{}", [])


def shown(value: Any) -> str:
    text = repr(value[:80] if isinstance(value, str | bytes | list | tuple) else value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def is_unicode(text: str) -> bool:
    """A Python string may hold half of a surrogate pair, which UTF-8 cannot."""
    try:
        return text.isascii() or bool(text.encode())
    except UnicodeEncodeError:
        return False


def keys(given: Any, *, distinct: bool = False) -> list[str]:
    """One key, or any collection of them. Those of new rows must be `distinct`, and in order."""
    given = [given] if isinstance(given, str) else frames.column(given)
    if not isinstance(given, Iterable) or isinstance(given, bytes) or hasattr(given, "columns"):
        raise TypeError(f"keys must be a string or a list of strings, not a {type(given).__name__}")
    if distinct and isinstance(given, set | frozenset):
        raise TypeError("keys must be in the order of the rows, which a set is not")
    found = frames.cells(given)
    for row, key in enumerate(found):
        if not isinstance(key, str):
            raise TypeError(f"keys must be strings, but key {row} is {shown(key)}")
        if len(key) > MOST_KEY_CHARACTERS:
            raise ValueError(f"key {row} has over {MOST_KEY_CHARACTERS:,} characters")
        if not is_unicode(key):
            raise ValueError(f"keys must be Unicode, but key {row} is {shown(key)}")
        if type(key) is not str:
            found[row] = str.__str__(key)
    if distinct and len(set(found)) < len(found):
        first_rows: dict[str, int] = {}
        for row, key in enumerate(found):
            if (first := first_rows.setdefault(key, row)) != row:
                raise ValueError(f"rows {first} and {row} have the same key, {shown(key)}")
    return found


def scalar(value: Any) -> bool | int | float | str | None:
    """A JSON scalar that SQLite holds exactly. An error's message lacks its subject."""
    if isinstance(value, str):
        if not is_unicode(value):
            raise ValueError(f"holds {shown(value)}, which is not Unicode")
        return str.__str__(value)
    if value is None or isinstance(value, bool | np.bool_):
        return None if value is None else bool(value)
    if isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64):
        if not -(2**63) <= int(value) < 2**63:
            raise ValueError("holds an integer beyond 64 signed bits; give it as a string")
        return int(value)
    if isinstance(value, float | np.floating):
        if not math.isfinite(value):
            raise ValueError(f"holds {value}, which JSON cannot; give None for a missing number")
        return float(value)
    raise TypeError(
        f"holds a {type(value).__name__}, where a string, a number, a bool or None is needed"
    )


def stored(value: bool | int | float | str | None) -> Value:
    return _CONSTANTS[value] if value is None or isinstance(value, bool) else value


def _plain(value: Any, depth: int, room: list[int]) -> Any:
    """`room` counts down, since a list that holds another many times is small only in memory."""
    kind = type(value)
    room[0] -= 1 + (len(value) if isinstance(value, str) else 0)
    if room[0] < 0:
        raise ValueError(f"takes over {MOST_CHARACTERS:,} characters")
    if (kind is str and value.isascii()) or (kind is int and -(2**63) <= value < 2**63):
        return value
    if kind is float or not isinstance(value, _CONTAINERS):
        return scalar(value)
    if depth >= MOST_DEPTH:
        raise ValueError(f"is nested more than {MOST_DEPTH} deep")
    if isinstance(value, np.ndarray) and not value.ndim:
        return scalar(value[()])
    if kind is not dict and not isinstance(value, Mapping):
        return [_plain(each, depth + 1, room) for each in value]
    for name in value:
        if not isinstance(name, str):
            raise TypeError(f"has the field name {shown(name)}, which is not a string")
    return {_plain(name, 0, room): _plain(each, depth + 1, room) for name, each in value.items()}


_CONTAINERS = (dict, list, tuple, np.ndarray, Mapping)


def _one(row: int, given: Any) -> Metadata:
    if given is None:
        return _EMPTY
    if not isinstance(given, (dict, Mapping)):
        raise TypeError(f"the metadata of row {row} must be a dict or None, not {shown(given)}")
    try:
        plain = _plain(given, 0, [MOST_CHARACTERS])
    except (TypeError, ValueError) as error:
        raise type(error)(f"the metadata of row {row} {error}") from None
    fields: list[tuple[str, Value, bool]] = []
    for name, value in plain.items():
        if name.startswith("$"):
            continue  # A `where` cannot name it. That makes it the place for a long text.
        if type(value) is list:
            values = {stored(each) for each in value if type(each) not in (list, dict)}
            fields += [(name, each, True) for each in values]
        elif type(value) is not dict:
            fields.append((name, stored(value), False))
    return Metadata(_to_json(plain), fields)


def for_rows(given: Any, rows: int) -> list[Metadata]:
    """A dict or `None` for each row. One dict is a batch of one."""
    if given is None:
        return [_EMPTY] * rows
    if isinstance(given, Mapping):
        given = [given]
    if not isinstance(given, Iterable) or isinstance(given, str) or hasattr(given, "columns"):
        raise TypeError(f"metadata must be a list of dicts, not a {type(given).__name__}")
    given = list(given)
    if len(given) != rows:
        raise ValueError(f"metadata has {len(given):,} entries for {rows:,} keys")
    return [_one(row, each) for row, each in enumerate(given)]
