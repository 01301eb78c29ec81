"""Bit codes under Hamming or Tanimoto distance. A step flips one bit."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._space import Point, StepSpace

Bits = NDArray[np.bool_]

_FORMS = "packed uint8 bytes, bool bits, a hex string, bytes, or a 64-bit integer"


class BitSpace(StepSpace):
    def __init__(self, row: Any, radius: float) -> None:
        self._bits, self._write = _read(row)
        if not self._bits.size:
            raise ValueError("the row has no bits")
        self.limit = float(int(min(radius, self._bits.size)))

    def query(self, point: Point) -> Any:
        bits = self._bits.copy()
        bits[point] ^= True
        return self._write(bits)

    def measure(self, query: Any) -> float:
        return float(np.count_nonzero(_read(query)[0] != self._bits))

    def distances(self, steps: Point) -> NDArray[np.float64]:
        return np.arange(len(steps) + 1, dtype=np.float64)

    def shuffled_steps(self, rng: np.random.Generator, *, varied: bool = False) -> Point:
        return rng.permutation(self._bits.size)

    def edge(self, rng: np.random.Generator, *, varied: bool = False) -> Point:
        width, flips = self._bits.size, int(self.limit)
        if not varied or not flips or rng.random() < 0.8:
            return super().edge(rng)
        # Evenly spread flips spoil the most blocks of a code that is cut into runs of bits.
        span = width if rng.random() < 0.75 else flips
        return (rng.integers(width) + np.arange(flips) * span // flips) % width


class FingerprintSpace(BitSpace):
    """Tanimoto distance: the flipped bits, over the ones of the row and those that were added."""

    def __init__(self, row: Any, radius: float, roundoff: float) -> None:
        super().__init__(row, radius)
        if not self._bits.any():
            raise ValueError("the row has no ones, so every other code is at distance 1 from it")
        # 1 - 7/10 exceeds 0.3 in floating point: a code at exactly the radius proves nothing.
        self.limit = max(0.0, radius - 8 * roundoff)

    def measure(self, query: Any) -> float:
        return super().measure(query) / int(np.count_nonzero(_read(query)[0] | self._bits))

    def distances(self, steps: Point) -> NDArray[np.float64]:
        added = np.concatenate([[0], np.cumsum(~self._bits[steps])])
        return np.asarray(super().distances(steps) / (self._bits.sum() + added), np.float64)

    def shuffled_steps(self, rng: np.random.Generator, *, varied: bool = False) -> Point:
        # Ones are few, so they are cleared at the rate at which zeros are set, or one kind leads.
        lead = rng.choice([1e-9, 1.0, 1e9]) if varied else 1.0
        spans = np.where(self._bits, self._bits.sum() * lead, (~self._bits).sum())
        return np.argsort(rng.random(self._bits.size) * spans)

    def edge(self, rng: np.random.Generator, *, varied: bool = False) -> Point:
        return StepSpace.edge(self, rng, varied=varied)


def _read(row: Any) -> tuple[Bits, Callable[[Bits], Any]]:
    """The row's bits, first bit highest, and a function that writes bits in the row's form."""
    if isinstance(row, str):
        return _read_hex(row)
    if isinstance(row, bytes | bytearray):
        kind = bytes if isinstance(row, bytes) else bytearray
        return _unpack(row), lambda bits: kind(_pack(bits))
    if isinstance(row, int) and not isinstance(row, bool):
        if not -(2**63) <= row < 2**64:
            raise ValueError("an integer row must fit 64 bits; give a wider code as hex or bytes")
        signed = row < 0
        return (
            _unpack(row.to_bytes(8, "big", signed=signed)),
            lambda bits: int.from_bytes(_pack(bits), "big", signed=signed),
        )
    array = np.array(row)
    shape, dtype = array.shape, array.dtype
    if array.ndim > 2 or (array.ndim == 2 and len(array) != 1):
        raise ValueError(f"give one row, not an array of shape {shape}")
    listed = isinstance(row, list | tuple)
    if dtype.kind == "b" and array.ndim:
        if listed:
            return array.ravel(), lambda bits: type(row)(bits.reshape(shape).tolist())
        return array.ravel(), lambda bits: bits.reshape(shape)
    if dtype == np.uint8 and array.ndim:
        return _unpack(array.tobytes()), lambda bits: np.packbits(bits).reshape(shape)
    if dtype.kind in "iu" and dtype.itemsize == 8 and array.size == 1 and not listed:
        big_endian = dtype.newbyteorder(">")
        return (
            _unpack(array.astype(big_endian).tobytes()),
            lambda bits: np.packbits(bits).view(big_endian).astype(dtype).reshape(shape)[()],
        )
    if dtype.kind in "iu" and array.ndim:
        raise ValueError(
            "a row of integers is ambiguous: make it a bool array if they are bits, "
            "or a uint8 array if they are packed bytes"
        )
    raise TypeError(f"a hamming row must be {_FORMS}, not {type(row).__name__} of {dtype}")


def _read_hex(row: str) -> tuple[Bits, Callable[[Bits], str]]:
    parts = re.fullmatch(r"(0[xX])?([0-9a-fA-F]+)", row.strip())
    if parts is None:
        raise ValueError(f"the row is not a hex string: {row[:80]!r}")
    prefix, digits = parts[1] or "", parts[2]

    def write(bits: Bits) -> str:
        text = _pack(bits).hex()[: len(digits)]
        return prefix + (text.upper() if digits.isupper() else text)

    return _unpack(bytes.fromhex(digits + "0" * (len(digits) % 2)))[: 4 * len(digits)], write


def _unpack(code: bytes | bytearray) -> Bits:
    return np.unpackbits(np.frombuffer(code, np.uint8)).astype(np.bool_)


def _pack(bits: Bits) -> bytes:
    return np.packbits(bits).tobytes()
