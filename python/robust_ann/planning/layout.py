"""The shape of a set of tables, from which the core builds them."""

import math
from dataclasses import dataclass

from .. import _core

__all__: list[str] = []

MAX_SLOT_BITS = _core.MAX_SLOT_BITS
CHAIN_BYTES = 4


@dataclass(frozen=True, kw_only=True)
class Layout:
    #: The name of a `collisions.Family`, or "blocks": multi-index hashing, whose tables take
    #: disjoint blocks of a permutation of the bits.
    family: str
    radius: float
    tables: int
    #: Symbols in a key.
    width: int
    #: A table has 2**slot_bits slots. A binary key of this width is its own slot; any other is
    #: hashed, and meets a different key with probability 2**-slot_bits.
    slot_bits: int
    #: Multi-probe: a query also visits the keys that differ from its own in up to this many
    #: symbols. Only where the key is its own slot.
    flips: int = 0
    #: For "blocks": the tables that one permutation is cut into.
    blocks: int = 0
    #: For "cells".
    p: float = 0.0
    cell: float = 0.0
    #: For codes: 64-bit words of each code that are copied into its buckets.
    prefix_words: int = 0
    #: For "blocks" that cannot miss: whether the buckets hold chains instead, as in
    #: `src/table/chains.rs`.
    is_chained: bool = False

    @property
    def probes(self) -> int:
        """Slots that one query looks at."""
        return self.tables * sum(math.comb(self.width, flips) for flips in range(self.flips + 1))

    def bytes(self, rows: int, dim: int) -> int:
        """What the core allocates, or a few bytes more."""
        size = _core.table_bytes(
            tables=self.tables,
            width=self.width,
            slot_bits=self.slot_bits,
            check_bytes=CHAIN_BYTES if self.is_chained else 8 * self.prefix_words,
            rows=rows,
            projected_dim=dim if self.family in ("signs", "cells") else 0,
        )
        return int(size)

    def __str__(self) -> str:
        symbols = {
            "bits": "sampled bits",
            "blocks": "bits each (multi-index hashing)",
            "signs": "SimHash bits",
            "cells": f"{self.p:g}-stable projections",
            "minhash": "MinHash values",
        }[self.family]
        if not self.width:
            return "one bucket of all rows"
        flips = f", multi-probed with up to {self.flips} flipped" if self.flips else ""
        tables = f"{self.tables:,} hash table{'s' * (self.tables != 1)}"
        return f"{tables} keyed on {self.width} {symbols}{flips}"


def readable_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
