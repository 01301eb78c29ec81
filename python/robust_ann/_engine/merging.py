"""The merge policy of an `Index`: which segments a change rebuilds, and what they are given.

As in a log-structured merge tree, segments shrink geometrically, so a row is rebuilt O(log n)
times. Every choice here depends on the rows alone and never on a secret, which `Ledger`'s proof
needs.
"""

from typing import NamedTuple

from .. import _core
from .._inputs.arguments import Settings
from .._inputs.space import Space
from . import building, screening
from .building import Built
from .keys import Keys
from .ledger import Ledger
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
        while first and segments[first - 1].live < _SEGMENT_RATIO * rows:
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
                segments = segments[:at] + segments[at + 1 :]
                ledger = ledger._replace(built=ledger.built[:at] + ledger.built[at + 1 :])
                if segment.live:
                    left = _core.Segment.merge([segment], self.context)
                    segments, ledger = self._placed(now.space, segments, ledger, left, at)
        return segments, ledger

    def rekeyed(self, now: Snapshot) -> tuple[Segments, Ledger]:
        if not now.segments:
            return (), Ledger()
        whole = _core.Segment.merge(now.segments, self.context)
        return self._placed(now.space, (), Ledger(), whole, 0)

    def _placed(
        self, space: Space, others: Segments, ledger: Ledger, segment: _core.Segment, at: int
    ) -> tuple[Segments, Ledger]:
        """Builds on `segment` with the risk and memory that `others` leave, and inserts it."""
        built, risk, rows = _PLAIN, ledger.highest_risk, len(segment)
        forced = self.method == "tables"
        tail = _TAIL_ROWS * (4 if space.metric.takes_codes else 1)
        if rows >= (tail if at else 1 if forced else screening.SCREEN_ROWS):
            memory = self.settings.memory_left(sum(other.built_bytes for other in others))
            if at and rows < _MINOR_ROWS and not forced:
                segment, built = building.like(segment, others[0], max(memory, 0), self.context)
            else:
                segment, built = building.build(
                    segment,
                    space,
                    method=self.method,
                    radius=self.settings.radius,
                    miss=ledger.miss_allowed(others, rows, self.settings),
                    memory=memory,
                    key=self.secrets.fresh(),
                    calling=self.calling,
                )
                risk = max(risk, ledger.risk(others) + rows * built.miss)
        segments = (*others[:at], segment, *others[at:])
        return segments, Ledger((*ledger.built[:at], built, *ledger.built[at:]), risk)
