"""Telling 0s and 1s that may be meant as bits, for the warnings of the index and the readers."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_BITS = re.compile(r"\s*(0b)?[01]{8,}\s*")


def resemble_bits(codes: Sequence[Any]) -> bool:
    """Whether strings that pass for hex are likelier strings of bits. "0b" is hex too."""
    if not all(isinstance(code, str) and _BITS.fullmatch(code) for code in codes):
        return False
    digits = "".join(codes)
    return len(digits) >= 16 and digits.count("1") >= 4


def is_zeros_and_ones(row: Any) -> bool:
    """Whether a list or array that passes for the set {0, 1} is likelier a row of bits."""
    if isinstance(row, np.ndarray):
        return row.dtype.kind in "iu" and row.size > 2 and 0 <= row.min() <= row.max() <= 1
    is_long = isinstance(row, list | tuple) and len(row) > 2
    return is_long and all(type(item) is int and 0 <= item <= 1 for item in row)
