"""Results as a table, CSV or JSON Lines, written as they come."""

import io
import json
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

FORMATS = ("table", "csv", "jsonl")
Cell = str | int | float | None

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
# Spreadsheets pass over leading space, and some take the full-width signs for the plain ones.
_FORMULA = re.compile(r"[\t\r\n]|[\s\x00\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEEDS_QUOTES = re.compile('[",;\t\r\n]')
_ROWS_HELD = 10_000
_WIDEST_PADDING = 60


def printable(text: str) -> str:
    """Escapes what would break the line or steer a terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _csv_cell(cell: Cell) -> str:
    # Not the csv module: in older Pythons it refuses a NUL and leaves a carriage return bare.
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = "'" + cell if _FORMULA.match(cell) else cell
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _table_cell(cell: Cell) -> str:
    if isinstance(cell, str):
        return printable(cell)
    return "-" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else str(cell)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    letters = [letter for letter in text if not unicodedata.combining(letter)]
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in letters)


class Output:
    """Rows under fixed columns. Nothing, not even the header, is written before the first flush."""

    def __init__(self, format: str, columns: Sequence[str]) -> None:
        self._columns = columns
        self._held: list[Sequence[Cell]] = [] if format == "jsonl" else [columns]
        self._widths = [0] * len(columns)
        self._lines: Callable[[], Iterable[str]] = getattr(self, f"_{format}_lines")
        if format != "table" and isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")

    def write(self, rows: Iterable[Sequence[Cell]]) -> None:
        for row in rows:
            self._held.append(row)
            if len(self._held) >= _ROWS_HELD:
                self.flush()

    def flush(self) -> None:
        if self._held:
            sys.stdout.write("\n".join(self._lines()) + "\n")
            sys.stdout.flush()
            self._held = []

    def _csv_lines(self) -> Iterable[str]:
        return (",".join(map(_csv_cell, row)) for row in self._held)

    def _jsonl_lines(self) -> Iterable[str]:
        return (json_line(dict(zip(self._columns, row, strict=True))) for row in self._held)

    def _table_lines(self) -> Iterable[str]:
        """A column only ever widens, since the rows above are already out."""
        padded = []
        for at, cells in enumerate(zip(*self._held, strict=True)):
            texts = list(map(_table_cell, cells))
            widths = list(map(_width, texts))
            width = self._widths[at] = max(self._widths[at], min(max(widths), _WIDEST_PADDING))
            padded.append([t + " " * (width - w) for t, w in zip(texts, widths, strict=True)])
        return ("  ".join(row).rstrip() for row in zip(*padded, strict=True))


_encode = json.JSONEncoder(ensure_ascii=False).encode


def json_line(record: Any) -> str:
    # JSON allows some of these bare, but `str.splitlines` and terminals act on them.
    return _CONTROL.sub(lambda found: f"\\u{ord(found[0]):04x}", _encode(record))
