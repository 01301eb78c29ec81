"""The merge policy of an `Index`: which segments a change rebuilds, and what they are given.

As in a log-structured merge tree, segments shrink geometrically, so a row is rebuilt O(log n)
times. Every choice here depends on the rows, and on whether they are in a mapped file, but never on
a secret, which `Ledger`'s proof needs.
"""

from contextlib import nullcontext, suppress
from typing import NamedTuple

from .. import _core
from .._inputs.arguments import Settings
from .._inputs.space import Space
from . import building, screening
from .building import Built
from .keys import Keys
from .ledger import Ledger
from .parts import footprint
from .screening import Calling
from .snapshot import Segments, Snapshot

#: A segment is merged with the later ones unless it has this many times their rows.
_SEGMENT_RATIO = 4
#: To keep adds quick, a last segment below this size is simply appended to...
_TIP_ROWS = 24
#: ...later segments below this one (four times it for codes) are scanned as they are...
_TAIL_ROWS = 64
#: ...and below this one they take the first segment's kind of screen, unless tables are forced.
_MINOR_ROWS = 40_000
#: Vectors of another topic than the first segment's get axes of their own from this size.
_MINOR_VECTORS = 4096
#: A mapped segment whose rebuilding would take more memory than this is left in its file. An add
#: merges with no more than this of mapped segments, or `_SEGMENT_RATIO` times its own size.
_MAPPED_BYTES = 64 * 10**6
_PLAIN = Built()


class Merger(NamedTuple):
    """Each method returns the segments and the ledger of the next snapshot."""

    method: str
    settings: Settings
    secrets: Keys
    context: _core.CallContext
    calling: Calling

    def added(self, now: Snapshot, batch: _core.Segment) -> tuple[Segments, Ledger]:
        segments = now.segments
        if len(segments) > 1 and len(segments[-1]) < _TIP_ROWS and not segments[-1].built_bytes:
            segments, batch = (
                segments[:-1],
                _core.Segment.merge((segments[-1], batch), self.context),
            )
            if len(batch) < _TIP_ROWS:
                return (*segments, batch), now.ledger
        first, rows = len(segments), len(batch)
        room = max(_MAPPED_BYTES, _SEGMENT_RATIO * footprint(batch))
        while first and segments[first - 1].live < _SEGMENT_RATIO * rows:
            room -= footprint(segments[first - 1]) * segments[first - 1].is_mapped
            if room < 0:
                break
            first -= 1
            rows += segments[first].live
        if first < len(segments):
            batch = _core.Segment.merge((*segments[first:], batch), self.context)
        ledger = Ledger(now.ledger.built[:first], now.ledger.highest_risk)
        return self._placed(now.space, segments[:first], ledger, batch, first)

    def removed(self, now: Snapshot) -> tuple[Segments, Ledger]:
        segments, ledger = now.segments, now.ledger
        for at, segment in reversed(list(enumerate(now.segments))):
            # Rebuilding once a quarter is tombstoned frees memory at a constant cost per row.
            if 4 * segment.live <= 3 * len(segment):
                # A file may hold more than memory could. Its tombstones then stay.
                with suppress(MemoryError) if _stays(segment) else nullcontext():
                    segments, ledger = self._compacted(now.space, segments, ledger, at)
        return segments, ledger

    def _compacted(
        self, space: Space, segments: Segments, ledger: Ledger, at: int
    ) -> tuple[Segments, Ledger]:
        others = segments[:at] + segments[at + 1 :]
        rest = ledger._replace(built=ledger.built[:at] + ledger.built[at + 1 :])
        if not segments[at].live:
            return others, rest
        left = _core.Segment.merge([segments[at]], self.context)
        if _stays(segments[at]):
            needed = segments[at].built_bytes * len(left) // len(segments[at])
            if needed > self._memory_beside(others, left):
                return segments, ledger
        return self._placed(space, others, rest, left, at)

    def with_part(
        self, now: Snapshot, part: _core.Segment, memory: int, rows_left: int
    ) -> tuple[Segments, Ledger]:
        """Appends a part of a streamed build, unmerged. It gets the miss that would do for all the
        `rows_left`, its own included, so that the last part has nearly as much as the first."""
        miss = now.ledger.miss_allowed(now.segments, rows_left, self.settings)
        part, built = self._built(now.space, part, miss, memory)
        return _inserted(now.segments, now.ledger, part, built, len(now.segments))

    def rekeyed(self, now: Snapshot) -> tuple[Segments, Ledger]:
        if not now.segments:
            return (), Ledger()
        whole = _core.Segment.merge(now.segments, self.context)
        return self._placed(now.space, (), Ledger(), whole, 0)

    def _placed(
        self, space: Space, others: Segments, ledger: Ledger, segment: _core.Segment, at: int
    ) -> tuple[Segments, Ledger]:
        """Builds on `segment` with the risk and memory that `others` leave, and inserts it."""
        built, rows, forced = _PLAIN, len(segment), self.method == "tables"
        tail = _TAIL_ROWS * (4 if space.metric.takes_codes else 1)
        if rows >= (tail if at else 1 if forced else screening.SCREEN_ROWS):
            memory = self._memory_beside(others, segment)
            if at and not forced and self._may_borrow(space, segment, others[0]):
                segment, built = building.like(segment, others[0], max(memory, 0), self.context)
            else:
                miss = ledger.miss_allowed(others, rows, self.settings)
                segment, built = self._built(space, segment, miss, memory)
        return _inserted(others, ledger, segment, built, at)

    def _may_borrow(self, space: Space, segment: _core.Segment, first: _core.Segment) -> bool:
        if not space.is_dense or not _MINOR_VECTORS <= len(segment) < _MINOR_ROWS:
            return len(segment) < _MINOR_ROWS
        return not screening.have_drifted(space, segment.rows, first.rows, self.context)

    def _memory_beside(self, others: Segments, segment: _core.Segment) -> int:
        built = sum(x.built_bytes for x in others if not _stays(x))
        return self.settings.memory_left(built, (*others, segment))

    def _built(
        self, space: Space, segment: _core.Segment, miss: float, memory: int
    ) -> tuple[_core.Segment, Built]:
        return building.build(
            segment,
            space,
            method=self.method,
            radius=self.settings.radius,
            miss=miss,
            memory=memory,
            key=self.secrets.fresh(),
            calling=self.calling,
        )


def _stays(segment: _core.Segment) -> bool:
    """Whether a segment is left in its file, where it uses none of `memory`."""
    return segment.is_mapped and footprint(segment) > _MAPPED_BYTES


def _inserted(
    others: Segments, ledger: Ledger, segment: _core.Segment, built: Built, at: int
) -> tuple[Segments, Ledger]:
    risk = ledger.highest_risk
    if built.miss:
        risk = max(risk, ledger.risk(others) + len(segment) * built.miss)
    segments = (*others[:at], segment, *others[at:])
    return segments, Ledger((*ledger.built[:at], built, *ledger.built[at:]), risk)
