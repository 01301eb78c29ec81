"""Bit codes, as cells spell them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._inputs.bit_rows import resemble_bits
from .._errors import Fault, option, show
from .._request import Request
from .numbers import is_missing

_HEX = re.compile(r"[0-9a-fA-F]+")
_HEX_DIGITS = frozenset("0123456789abcdefABCDEF")


def digits_of(cell: str) -> str:
    """Drop spaces, "0x", and the guards that keep a spreadsheet from making a hash a number."""
    text = cell.strip().removeprefix("=").strip("'\"")
    return text[2:] if text.startswith(("0x", "0X")) else text


def is_hex(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_HEX.fullmatch(digits_of(cell)))


def resembles_hash(cell: Any) -> bool:
    """Whether `cell` is a hash or a damaged one, and so no title or column name."""
    if not isinstance(cell, str):
        return isinstance(cell, bytes)
    text = digits_of(cell)
    return len(text) >= 8 and sum(letter in _HEX_DIGITS for letter in text) > 0.8 * len(text)


def as_codes(numbers: NDArray[Any], hash_format: str | None) -> NDArray[Any]:
    """Return numbers as bits, or as bytes if the user says that they are."""
    if hash_format == "bytes":
        if ((numbers < 0) | (numbers > 255) | (numbers % 1 != 0)).any():
            raise Fault("a byte is not a whole number from 0 to 255")
        return numbers.astype(np.uint8)
    if ((numbers != 0) & (numbers != 1)).any():
        raise Fault(
            "expected hex hashes, or bits that are 0 or 1; "
            f"if each number is a byte, give {option('hash_format', 'bytes')}"
        )
    return numbers.astype(np.bool_)


def _doubt_width(sample: Sequence[Any], request: Request) -> None:
    values = [int(text) for cell in sample if re.fullmatch(r"-?\d{1,20}", text := str(cell))]
    if len(values) > 1 and -(2**31) <= min(values) < -(2**15) and max(values) < 2**31:
        cause = (
            "read the hashes as 64-bit integers, though they fit 32 bits, so a sign counts as "
            "33 bits; if they are 32-bit hashes, write them without signs or in hex"
        )
        request.warn_once("width", None, cause)


class Hashes:
    """Parses a column of hashes, which have one length: the commonest in `sample`."""

    def __init__(self, sample: Sequence[Any], request: Request) -> None:
        hash_format = request.hash_format
        self._prefix = "0b" if hash_format == "bits" else ""
        texts = [self._digits(cell) for cell in sample if isinstance(cell, str) and cell.strip()]
        raw = [cell for cell in sample if isinstance(cell, bytes)]
        lengths = Counter(map(len, texts or raw))
        self._length = lengths.most_common(1)[0][0] if lengths else 0
        self._format = "raw" if raw and not texts else hash_format or "hex"
        if hash_format is None and not lengths:
            self._format = "decimal"
        # Digits are hex, unless they are what 64-bit integers print as and no whole bytes are.
        self._may_be_decimal = (
            hash_format is None
            and bool(texts)
            and all(re.fullmatch(r"-?\d{1,20}", text) for text in texts)
            and (
                len(lengths) > 1
                or self._length % 2 == 1
                or (self._length == 20 and all(10**19 <= int(text) < 2**64 for text in texts))
            )
        )
        self._has_usual_length = self._length in (8, 16) and lengths[self._length] > len(texts) / 2
        #: Hex digits of this length need no judgement.
        is_plain = self._format == "hex" and not self._may_be_decimal and self._length % 2 == 0
        self._plain_length = self._length if is_plain else None
        if self._format in ("hex", "decimal"):
            request.found["content"] = f"{self._format} hashes"
        if self._format == "decimal":
            _doubt_width(sample, request)
        elif hash_format is None and not self._may_be_decimal and resemble_bits(sample):
            cause = (
                f"read the 0s and 1s as hex digits, of 4 bits each, not as bits; settle it with "
                f"{option('hash_format', 'hex')} or {option('hash_format', 'bits')}"
            )
            request.warn_once("bits", None, cause)

    def _digits(self, cell: str) -> str:
        return digits_of(cell).removeprefix(self._prefix)

    def parse(self, cell: Any) -> bytes | int:
        if type(cell) is str and len(cell) == self._plain_length and _HEX.fullmatch(cell):
            return bytes.fromhex(cell)
        if is_missing(cell):
            raise Fault("the hash is missing" + (f" (found {show(cell)})" if cell else ""))
        if self._format == "decimal":
            return self._integer(cell)
        if isinstance(cell, bytes):
            if len(cell) != self._length:
                raise Fault(f"the hash has {len(cell)} bytes, but the others have {self._length}")
            return cell
        if not isinstance(cell, str):
            raise Fault(f"the hash {show(cell)} is not text, as the others are")
        text = self._digits(cell)
        if self._may_be_decimal and not (self._has_usual_length and len(text) == self._length):
            raise Fault(
                f"{show(text)} may be a decimal integer, or hex that lost leading zeros; give "
                f"{option('hash_format', 'decimal')} or {option('hash_format', 'hex')}"
            )
        if not _HEX.fullmatch(text):
            if re.fullmatch(r"\d([.,]\d+)?[eE]\+\d+", text):
                raise Fault(f"a spreadsheet has rounded the hash to {text}; export it as text")
            raise Fault(f"{show(text)} is not a hash in hex digits")
        if len(text) != self._length:
            raise Fault(f"the hash has {len(text)} digits, but the others have {self._length}")
        if self._format != "bits":
            return bytes.fromhex(text + "0" * (len(text) % 2))
        if text.strip("01"):
            raise Fault(f"{show(text)} is not a string of 0s and 1s")
        return text.encode()

    @staticmethod
    def _integer(cell: Any) -> int:
        text = str(cell).strip()
        if not re.fullmatch(r"-?\d{1,20}", text) or not -(2**63) <= int(text) < 2**64:
            raise Fault(f"the hash {show(cell)} is not a 64-bit integer")
        return int(text) % 2**64

    def stack(self, hashes: list[Any]) -> NDArray[Any]:
        """Return parsed hashes as one array."""
        if self._format == "decimal":
            return np.array(hashes, dtype=np.uint64)
        codes = np.frombuffer(bytearray().join(hashes), np.uint8).reshape(len(hashes), -1)
        if self._format == "bits":
            return np.asarray(codes == ord("1"))
        if self._format != "raw" and self._length % 2:
            return np.unpackbits(codes, axis=1)[:, :-4].astype(np.bool_)  # Half a last byte.
        return codes
