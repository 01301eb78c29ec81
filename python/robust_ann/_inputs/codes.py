"""Reading bit codes: packed bytes, bits, 64-bit integers, hex strings or `bytes`."""

import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .bit_rows import resemble_bits
from .quoting import show
from .shapes import check_equal_lengths, listed, numeric

FORMS = (
    "give bits as a bool array (or as other numbers that are all 0 or 1), "
    "packed bytes as a uint8 array, and 64-bit hashes as a flat uint64 array"
)
_AMBIGUOUS = (
    "a flat list of 0s and 1s is ambiguous: for one code of bits give a bool array or wrap it as "
    "[bits]; for 64-bit hashes give a uint64 array"
)
_HEX = re.compile("[0-9a-fA-F]+")
_CODE = (str, bytes, bytearray, memoryview)

#: Bytes with the first bit highest, the bits in a code, and the form that it had.
Packed = tuple[NDArray[np.uint8], int, str]


def packed(data: Any, known_bits: int | None) -> Packed:
    if type(data) is np.ndarray and data.dtype == np.uint8 and 0 < data.ndim < 3 and data.size:
        array = data if data.ndim == 2 else data[None]
        if known_bits is None and array.shape[1] >= 16 and array[:1000].max() == 1:
            message = f"this uint8 array holds only 0s and 1s, yet is read as bytes: {FORMS}"
            warnings.warn(message, stacklevel=2)
        return array, 8 * array.shape[1], "bytes"
    data = list(data) if isinstance(data, set | frozenset) else listed(data)
    if isinstance(data, _CODE):
        data = [data]
    elif isinstance(data, int) and not isinstance(data, bool):
        return _from_integer_list([data])
    elif hasattr(data, "__array__") and (array := np.asarray(data)).dtype.kind in "OSUT":
        if array.ndim == 2 and array.shape[1] == 1:
            array = array[:, 0]
        # NumPy drops the zero bytes at the end of an "S" item.
        size = array.dtype.itemsize
        is_bytes = array.dtype.kind == "S"
        data = [x.ljust(size, b"\0") for x in array.flat] if is_bytes else array.tolist()
    if isinstance(data, list | tuple) and data:
        if any(isinstance(code, _CODE) for code in data):
            return _from_strings(data, known_bits)
        if all(_is_hash(code) for code in data):
            if len(data) > 1 and all(code in (0, 1) for code in data):
                raise ValueError(_AMBIGUOUS)
            return _from_integer_list([int(code) for code in data])
    return _from_array(numeric(data), known_bits)


def _is_hash(code: Any) -> bool:
    return type(code) is int or isinstance(code, np.int64 | np.uint64)


def _from_array(array: NDArray[Any], known_bits: int | None) -> Packed:
    if array.ndim < 2:
        if not array.size:
            return np.empty((0, 0), np.uint8), 0, "bytes"
        if array.dtype.kind in "iu" and array.dtype.itemsize == 8:
            array = array.reshape(-1)
            signed_bits = array.dtype.kind == "i" and array.size > 1 and _is_binary(array).all()
            if not signed_bits or known_bits not in (None, array.size):
                return _from_integers(array)
            if known_bits in (None, 64):
                raise ValueError(_AMBIGUOUS)
        array = array.reshape(1, -1)
    if array.dtype == np.uint8:
        return array, 8 * array.shape[1], "bytes"
    if array.dtype != bool:
        for row, column in np.argwhere(~_is_binary(array))[:1]:
            raise ValueError(f"row {row} holds {array[row, column]}, which is not a bit: {FORMS}")
    return np.packbits(array.astype(bool, copy=False), axis=1), array.shape[1], "bits"


def _is_binary(array: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray((array == 0) | (array == 1))


def _from_integers(hashes: NDArray[Any]) -> Packed:
    # Most significant byte first, so that a hash equals its own hex digits.
    return hashes.astype(">u8").view(np.uint8).reshape(-1, 8), 64, "integers"


def _from_integer_list(hashes: Any) -> Packed:
    for row, value in enumerate(hashes):
        if not -(2**63) <= value < 2**64:
            raise ValueError(f"row {row} does not fit 64 bits; give longer codes as hex or bytes")
    return _from_integers(np.array([value % 2**64 for value in hashes], np.uint64))


def _hex_digits(row: int, code: Any) -> str:
    if not isinstance(code, _CODE):
        raise TypeError(f"row {row} is {show(code)}, where the other rows are hex strings or bytes")
    if not isinstance(code, str):
        return bytes(code).hex()
    digits = code.strip()
    digits = digits[2:] if digits[:2] in ("0x", "0X") else digits
    if not _HEX.fullmatch(digits):
        raise ValueError(f"row {row} is not hexadecimal: {code[:80]!r}")
    return digits


def _from_strings(codes: Any, known_bits: int | None) -> Packed:
    digits = [_hex_digits(row, code) for row, code in enumerate(codes)]
    check_equal_lengths([4 * len(code) for code in digits], "bits", known_bits)
    if known_bits is None and resemble_bits(codes[:1000]):
        message = "strings of 0s and 1s are read as hex, not as bits; if hex is meant, write 0x"
        warnings.warn(f"{message}, or else {FORMS}", stacklevel=2)
    odd = "0" * (len(digits[0]) % 2)
    joined = np.frombuffer(bytes.fromhex(odd.join(digits) + odd), np.uint8)
    array = joined.reshape(len(digits), len(joined) // len(digits))
    return array, 4 * len(digits[0]), "bits" if odd else "bytes"


def unpacked(padded: NDArray[np.uint8], bits: int, form: str | None) -> NDArray[Any]:
    if form == "integers":
        return padded.view(">u8").reshape(-1).astype(np.uint64)
    if form == "bits":
        return np.unpackbits(padded, axis=1, count=bits).astype(bool)
    return np.ascontiguousarray(padded[:, : bits // 8])
