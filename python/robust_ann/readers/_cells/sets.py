"""Sets and texts, as cells spell them."""

import ast
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._decode import clean_text
from .._errors import Fault, show
from .._request import Request
from .numbers import untyped

_MEMBER = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+|\.\.\.)"""
_SPACED_MEMBERS = re.compile(rf"\[\s*{_MEMBER}(?:\s+{_MEMBER})+\s*\]")
#: Where a turn of a chat, or a part of one, keeps its text.
_TURN_TEXTS = ("content", "value", "text")
_SPEAKERS = ("role", "from")


def printed_set(text: str) -> Any:
    """Return the list in a cell that pandas wrote from a list, set or array; or else the text."""
    if not text.startswith(("[", "{", "set()", "array([")):
        return text
    printed = untyped(text)
    # NumPy prints no commas, and Python would join the strings into one.
    if _SPACED_MEMBERS.fullmatch(printed):
        printed = f"[{', '.join(re.findall(_MEMBER, printed))}]"
    with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        if isinstance(members := ast.literal_eval(printed), list | set):
            return list(members)
    return text


def is_chat(cell: Any) -> bool:
    """Whether `cell` is like [{"role": "user", "content": "Hello"}]."""
    first = cell[0] if isinstance(cell, list) and cell else None
    return isinstance(first, dict) and any(key in first for key in (*_TURN_TEXTS, "role"))


def _turn_texts(turns: list[Any]) -> Iterator[str]:
    """What has no text, such as an image or a tool's call, counts as its JSON."""
    for turn in turns:
        fields = turn if isinstance(turn, dict) else {"text": turn}
        # Parquet gives each turn every field of any, as a null.
        fields = {key: x for key, x in fields.items() if x is not None and key not in _SPEAKERS}
        text = next((fields[key] for key in _TURN_TEXTS if fields.get(key)), None)
        if isinstance(text, list):
            yield from _turn_texts(text)
        elif isinstance(text, str):
            yield text
        elif any(fields.values()):
            yield json.dumps(fields, default=str, sort_keys=True)


def parse_set(request: Request, cells: Sequence[Any], line: int) -> Any:
    """Return a set; a tuple of texts, to be shingled with the rest of the batch; or None."""
    if len(cells) == 1 and type(cells[0]) is str and not request.delimiter:
        return (clean_text(cells[0], line, request),)
    texts: list[str] = []
    for cell in cells:
        if isinstance(cell, str):
            cell = clean_text(cell, line, request)
            cell = printed_set(cell) if request.delimiter else cell
        if isinstance(cell, str):
            texts.append(cell)
        elif is_chat(cell):
            texts += (clean_text(text, line, request) for text in _turn_texts(cell))
        elif isinstance(cell, list) and len(cells) == 1:
            return _members(cell, line, request)
        elif cell is not None and cell != []:
            expected = "text or a list" if len(cells) == 1 else "a text in each of the columns"
            raise Fault(f"expected {expected}, found {show(cell)}")
    return tuple(texts) or None


def _members(cell: list[Any], line: int, request: Request) -> set[Any]:
    if cell and all(type(member) is bool for member in cell):
        return set(np.flatnonzero(cell).tolist())
    for member in cell:
        if type(member) not in (int, str):
            raise Fault(f"a set holds integers or strings, not {show(member)}")
    return {x if str(x).isascii() else clean_text(x, line, request) for x in cell}
