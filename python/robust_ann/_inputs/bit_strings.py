"""Strings of 0s and 1s, which the index and the file readers both take for hex."""

import re
from collections.abc import Sequence
from typing import Any

_BITS = re.compile(r"\s*(0b)?[01]{8,}\s*")


def resemble_bits(codes: Sequence[Any]) -> bool:
    """Whether strings that pass for hex are likelier strings of bits. "0b" is hex too."""
    if not all(isinstance(code, str) and _BITS.fullmatch(code) for code in codes):
        return False
    digits = "".join(codes)
    return len(digits) >= 16 and digits.count("1") >= 4
