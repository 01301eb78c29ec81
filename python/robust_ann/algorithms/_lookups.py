"""The records that the core's look-ups for the paper's algorithms take and return."""

from typing import NamedTuple

from .._types import Bools, Floats, Ints


class CopySet(NamedTuple):
    """Where the copies of one structure lie in a segment. The core takes the fields by position."""

    #: Which of the segment's sets of tables.
    level: int
    #: In one copy.
    tables: int
    #: Entries that one look-up may read.
    limit: int | None = None


class Found(NamedTuple):
    """The results of look-ups, in the core's order."""

    #: -1 and `inf` where there is no row.
    ids: Ints
    distances: Floats
    #: Tables probed, or a tree's centres and filters tested, plus entries or rows read.
    work: Ints
    #: Whether the look-up ended within its limit.
    finished: Bools
