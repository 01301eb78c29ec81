"""The merge policy of an `Index`, as pure functions of the segments' sizes.

As in a log-structured merge tree, segments shrink geometrically, so a row is rebuilt O(log n)
times. No choice here depends on a secret, which `Ledger`'s proof needs.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

#: A segment is merged with the later ones unless it has this many times their rows.
SEGMENT_RATIO = 4
#: To keep adds quick, a last segment below this size is simply appended to...
TIP_ROWS = 24
#: ...later segments below this one (four times it for codes) are scanned as they are...
TAIL_ROWS = 64
#: ...and below this one they take the first segment's kind of screen, unless tables are forced.
MINOR_ROWS = 40_000
#: Vectors of another topic than the first segment's get axes of their own from this size.
MINOR_VECTORS = 4096
#: A smaller first segment is scanned as it is: planning would cost more than it saves.
SCREEN_ROWS = 256
#: A mapped segment whose rebuilding would take more memory than this is left in its file. An add
#: merges with no more than this of mapped segments, or `SEGMENT_RATIO` times its own size.
MAPPED_BYTES = 64 * 10**6


class Size(NamedTuple):
    live: int
    #: The memory that rebuilding the segment takes.
    footprint: int
    is_mapped: bool

    @property
    def stays(self) -> bool:
        """Whether the segment is left in its file, where it uses none of `memory`."""
        return self.is_mapped and self.footprint > MAPPED_BYTES


class Treatment(Enum):
    """What is built on a new segment."""

    NOTHING = auto()
    #: The first segment's kind of screen.
    BORROWED = auto()
    BORROWED_UNLESS_DRIFTED = auto()
    PLANNED = auto()


def first_merged(sizes: Sequence[Size], added: Size) -> int:
    """The segments from this one on are merged with the one that is `added`."""
    first, rows = len(sizes), added.live
    room = max(MAPPED_BYTES, SEGMENT_RATIO * added.footprint)
    while first and sizes[first - 1].live < SEGMENT_RATIO * rows:
        room -= sizes[first - 1].footprint * sizes[first - 1].is_mapped
        if room < 0:
            break
        first -= 1
        rows += sizes[first].live
    return first


def needs_compacting(live: int, stored: int) -> bool:
    """Rebuilding once a quarter is tombstoned frees memory at a constant cost per row."""
    return 4 * live <= 3 * stored


def treatment(rows: int, *, is_first: bool, forced: bool, codes: bool, dense: bool) -> Treatment:
    """`forced` is for hash tables; `codes` and `dense` tell the kind of rows."""
    if is_first:
        return Treatment.PLANNED if rows >= (1 if forced else SCREEN_ROWS) else Treatment.NOTHING
    if rows < TAIL_ROWS * (4 if codes else 1):
        return Treatment.NOTHING
    if forced or rows >= MINOR_ROWS:
        return Treatment.PLANNED
    may_drift = dense and rows >= MINOR_VECTORS
    return Treatment.BORROWED_UNLESS_DRIFTED if may_drift else Treatment.BORROWED
