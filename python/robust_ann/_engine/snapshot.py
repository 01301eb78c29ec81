"""What an index holds at one moment."""

from typing import Any, NamedTuple

from .. import _core
from .._inputs.space import Space

Segments = tuple[_core.Segment, ...]


class Snapshot(NamedTuple):
    """An index at one moment. A change builds a new one and then swaps it in, so readers take no
    lock, and a change that fails or is interrupted leaves nothing behind."""

    space: Space
    segments: Segments
    #: What the subclass knows about the segments. Immutable.
    ledger: Any
    next_id: int
    #: Whether any secret in use came from a seed.
    seeded: bool
