"""Numbers, lists of numbers and ids, as cells spell them."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import Fault, option, show

# Wider than what parses: a column of "$5" or "(3)" must be refused, not passed over as text.
_NUMBER_LIKE = re.compile(
    r"[-+\u2212($€£]{0,2}(?:\d+(?:[.,'\xa0\u202f ]\d{3})*(?:[.,]\d*)?|[.,]\d+)"
    r"(?:[eE][-+\u2212]?\d+)?\s?[-)%€]?|[-+]?(?:inf|infinity|nan)",
    re.IGNORECASE,
)
_MISSING = re.compile(
    r"|[-?]|n/?a|nan|null|none|error|failed|#(n/?[avdb]|[a-z/0]+[!?])", re.IGNORECASE
)
# How NumPy and PyTorch print: "np.float32(0.5)", "array([0.5, 1.5], dtype=float32)".
_TYPED_SCALAR = re.compile(r"""\b(?:np|numpy)\.\w+\(('[^']*'|"[^"]*"|[^()]*)\)""")
_TYPED_ARRAY = re.compile(r"\s*(?:array|tensor)\((\[.*\])(?:,\s*\w+=[^\[\]]*)?\)\s*", re.DOTALL)
_BATCH_OF_ONE = re.compile(r"\s*\[\s*(\[[^\[\]]*\])\s*\]\s*")
_PLAIN = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_JOINED = re.compile(rf"{_PLAIN} *([,;|]) *{_PLAIN}(?: *\1 *{_PLAIN})*")
_GEOMETRY = re.compile("(MULTI)?(POINT|LINESTRING|POLYGON)")
_FRACTION = re.compile(r"(?<![\d.])\d+\.\d+(?![\d.])")
_BRACKETED = re.compile(r"\s*[\[({]\s*[-+.\d][^\])},\s]*[,\s][^\])}]*[\])}]\s*")
_COULD_BE_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,'\xa0\u202f ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.'\xa0\u202f ]\d{3})+(?:,\d*)?"),
}


def is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and bool(_MISSING.fullmatch(cell.strip())))


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_NUMBER_LIKE.fullmatch(cell.strip()))
    return isinstance(cell, int | float | Decimal) and not isinstance(cell, bool)


def untyped(text: str) -> str:
    """Drop the names of types from a printed list, and the outer brackets of a batch of one."""
    if "(" in text:
        text = _TYPED_SCALAR.sub(r"\1", text)
        text = array[1] if (array := _TYPED_ARRAY.fullmatch(text)) else text
    return row[1] if (row := _BATCH_OF_ONE.fullmatch(text)) else text


def is_joined(cell: Any) -> bool:
    """Whether `cell` is numbers with commas, semicolons or bars between, and no brackets."""
    return isinstance(cell, str) and bool(_JOINED.fullmatch(cell)) and not is_number(cell)


def has_fraction(cell: Any) -> bool:
    return bool(re.search(r"\d\.\d", str(cell)))


def resembles_vector(cell: Any) -> bool:
    """Whether `cell` holds a vector in any spelling, be it one that cannot be read."""
    if not isinstance(cell, str) or _GEOMETRY.match(cell):
        return False
    fractions = _FRACTION.findall(start := cell[:400])
    is_bracketed = re.match(r"\s*[\w.]*[\[({]", start)
    share = sum(map(len, fractions)) / max(len(start), 1)
    return (
        len(fractions) > 1 and share > 0.2 if is_bracketed else len(fractions) > 3 and share > 0.6
    )


def is_list(cell: Any) -> bool:
    """Whether `cell` is a list, or numbers printed in brackets or with spaces between."""
    if not isinstance(cell, str):
        return isinstance(cell, list | np.ndarray)
    if _BRACKETED.fullmatch(untyped(cell)):
        return True
    is_spaced = " " in cell and ("." in cell or cell.count(" ") > 1) and not is_number(cell)
    return is_spaced and "," not in cell and all(map(is_number, cell.split()))


def items(cell: Any) -> Any:
    """Return the members of a list cell."""
    if isinstance(cell, list | np.ndarray):
        return cell
    if isinstance(cell, str) and not is_missing(cell):
        if (text := untyped(cell).strip()) == "[]":
            return []
        if re.fullmatch(r"[\[({][^\[\](){}]*[\])}]", text):
            text = text[1:-1].strip()
        elif not (is_list(text) or is_joined(text) or is_number(text.split(",")[0])):
            text = ""
        if text:
            return text.split(next((mark for mark in ",;|" if mark in text), None))
    raise Fault(f"expected a list of numbers, found {show(cell)}")


def parse_id(cell: Any) -> int:
    """Return an id exactly, never by way of a float."""
    if type(cell) is int and 0 <= cell < 2**63:
        return cell
    if type(cell) is str and len(cell) < 19 and cell.isascii() and cell.isdigit():
        return int(cell)
    text = str(cell).strip()
    with suppress(InvalidOperation):
        value = Decimal(re.sub(r",0$", "", text))
        rounded = isinstance(cell, float) and abs(cell) >= 2**53
        # "1.000" may be a thousand, and 1.23457E+17 is what a spreadsheet leaves of an id.
        doubtful = _COULD_BE_THOUSANDS.fullmatch(text) or "_" in text
        if 0 <= value < 2**63 and value == int(value) and not doubtful:
            places = int(value.as_tuple().exponent)
            if rounded or (value >= 2**53 and "e" in text.lower()) or (places > 0 and value > 1e10):
                raise Fault(f"the id {show(cell)} has been rounded; export it with all its digits")
            return int(value)
    raise Fault(
        f"the id {show(cell)} is not a whole number from 0 to 2^63 - 1; "
        f"give the column as {option('label')}, or {option('id', False)}"
    )


class Numbers:
    """Parses the numbers of one file, which has one decimal mark."""

    def __init__(self, decimal: str | None, delimiter: str | None) -> None:
        self._decimal = decimal
        self._delimiter = delimiter
        self._has_thousands = decimal is not None

    def learn(self, cells: Iterable[Any]) -> None:
        """Take the decimal mark from the first of `cells` that proves it."""
        for cell in cells:
            if not isinstance(cell, str) or not ("," in cell or "." in cell):
                continue
            if self._decimal and cell.count(".") + cell.count(",") == 1:
                continue
            cell = cell.strip()
            if _COULD_BE_THOUSANDS.fullmatch(cell) or not is_number(cell):
                continue
            last = max(".,", key=cell.rfind)
            other = "," if last == "." else "."
            self._has_thousands |= other in cell or cell.count(last) > 1
            self._decimal = self._decimal or (last if cell.count(last) == 1 else other)

    def vector(self, cells: Sequence[Any] | NDArray[Any]) -> NDArray[np.float64]:
        """Return `cells` as finite float64."""
        if self._decimal is None:
            self.learn(cells)
        values = self._plain(cells)
        if values is None or not np.isfinite(values).all():
            values = np.array([self._number(cell) for cell in cells], dtype=np.float64)
        return values

    def _plain(self, cells: Any) -> NDArray[np.float64] | None:
        """The quick way, for a row that needs no judgement."""
        with suppress(ValueError, TypeError, OverflowError):
            if len(cells) and isinstance(cells[0], str):
                text = "\0".join(cells)
                if "_" in text or ("." in text and self._decimal != "."):
                    return None
                if self._decimal == ",":
                    cells = text.replace(",", ".").split("\0")
            elif not set(map(type, cells)) <= {int, float, bool}:
                return None
            return np.array(list(map(float, cells)), dtype=np.float64)
        return None

    def _number(self, cell: Any) -> float:
        if cell is None or (isinstance(cell, str) and not cell.strip()):
            raise Fault("a number is missing")
        if isinstance(cell, str) and "..." in cell:
            raise Fault("'...' is not a number: the vector was printed short; export it in full")
        try:
            value = float(self._respell(cell) if isinstance(cell, str) else cell)
        except (ValueError, TypeError, OverflowError):
            raise Fault(
                f"{show(cell)} is not a number; mend it, or choose with {option('columns')}"
            ) from None
        if not math.isfinite(value):
            raise Fault(f"{show(cell)} is not a finite number")
        return value

    def _respell(self, cell: str) -> str:
        text = cell.strip().replace("\u2212", "-")
        if not is_number(text):
            raise ValueError(text)
        # Semicolons are the habit of places that write a decimal comma.
        decimal = self._decimal or ("," if self._delimiter == ";" else ".")
        other = "," if decimal == "." else "."
        if _GROUPED[decimal].fullmatch(text):
            if other in text and decimal not in text and not self._has_thousands:
                raise Fault(
                    f"the {other!r} in {show(text)} may mark decimals or thousands; give "
                    f"{option('decimal', '.')} or {option('decimal', ',')}"
                )
            text = re.sub(f"[{other}'\xa0\u202f ]", "", text)
        elif other in text:
            raise Fault(
                f"{show(text)} does not fit the decimal mark {decimal!r}; "
                f"mend it, or give {option('decimal')}"
            )
        return text.replace(",", ".")
