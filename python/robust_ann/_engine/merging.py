"""Carrying out the merge policy: merging segments, and building on them within the risk and the
memory that are left. Every choice depends on the rows, and never on a secret."""

from contextlib import nullcontext, suppress
from typing import NamedTuple

from .. import _core
from .._inputs.arguments import Settings
from .._inputs.space import Space
from . import building, merge_policy, screening
from .building import Built
from .keys import Keys
from .ledger import Ledger
from .merge_policy import Size, Treatment
from .parts import footprint
from .screening import Calling
from .snapshot import Segments, Snapshot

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
        if (
            len(segments) > 1
            and len(segments[-1]) < merge_policy.TIP_ROWS
            and not segments[-1].built_bytes
        ):
            segments, batch = (
                segments[:-1],
                _core.Segment.merge((segments[-1], batch), self.context),
            )
            if len(batch) < merge_policy.TIP_ROWS:
                return (*segments, batch), now.ledger
        first = merge_policy.first_merged([_size(segment) for segment in segments], _size(batch))
        if first < len(segments):
            batch = _core.Segment.merge((*segments[first:], batch), self.context)
        ledger = Ledger(now.ledger.built[:first], now.ledger.highest_risk)
        return self._placed(now.space, segments[:first], ledger, batch, first)

    def removed(self, now: Snapshot) -> tuple[Segments, Ledger]:
        segments, ledger = now.segments, now.ledger
        for at, segment in reversed(list(enumerate(now.segments))):
            if merge_policy.needs_compacting(segment.live, len(segment)):
                # A file may hold more than memory could. Its tombstones then stay.
                with suppress(MemoryError) if _size(segment).stays else nullcontext():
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
        if _size(segments[at]).stays:
            needed = segments[at].built_bytes * len(left) // len(segments[at])
            if needed > self._memory_beside(others, left):
                return segments, ledger
        return self._placed(space, others, rest, left, at)

    def with_part(
        self, now: Snapshot, part: _core.Segment, memory: int, rows_left: int, folder: str | None
    ) -> tuple[Segments, Ledger]:
        """Appends a part of a streamed build, unmerged. It gets the miss that would do for all the
        `rows_left`, its own included, so that the last part has nearly as much as the first."""
        miss = now.ledger.miss_allowed(now.segments, rows_left, self.settings)
        part, built = self._built(now.space, part, miss, memory, folder)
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
        treatment = merge_policy.treatment(
            len(segment),
            is_first=not at,
            forced=self.method == "tables",
            codes=space.metric.takes_codes,
            dense=space.is_dense,
        )
        if treatment is Treatment.NOTHING:
            return _inserted(others, ledger, segment, _PLAIN, at)
        memory = self._memory_beside(others, segment)
        if treatment is Treatment.PLANNED or (
            treatment is Treatment.BORROWED_UNLESS_DRIFTED
            and screening.have_drifted(space, segment.rows, others[0].rows, self.context)
        ):
            miss = ledger.miss_allowed(others, len(segment), self.settings)
            segment, built = self._built(space, segment, miss, memory)
        else:
            segment, built = building.like(segment, others[0], max(memory, 0), self.context)
        return _inserted(others, ledger, segment, built, at)

    def rescreened(self, now: Snapshot) -> Segments:
        """Replaces the screens of a saved index that this release no longer reads."""
        segments = list(now.segments)
        for at, (segment, built) in enumerate(zip(now.segments, now.ledger.built, strict=True)):
            is_lost = built.screened and not segment.has_screen and now.space.is_dense
            if is_lost and len(segment) >= merge_policy.SCREEN_ROWS:
                memory = self._memory_beside(tuple(segments), segment)
                segments[at] = building.rescreened(
                    segment, now.space, self.settings.radius, memory, self.calling
                )
        return tuple(segments)

    def _memory_beside(self, others: Segments, segment: _core.Segment) -> int:
        built = sum(x.built_bytes for x in others if not _size(x).stays)
        return self.settings.memory_left(built, (*others, segment))

    def _built(
        self,
        space: Space,
        segment: _core.Segment,
        miss: float,
        memory: int,
        folder: str | None = None,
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
            folder=folder,
        )


def _size(segment: _core.Segment) -> Size:
    return Size(segment.live, footprint(segment), segment.is_mapped)


def _inserted(
    others: Segments, ledger: Ledger, segment: _core.Segment, built: Built, at: int
) -> tuple[Segments, Ledger]:
    risk = ledger.highest_risk
    if built.miss:
        risk = max(risk, ledger.risk(others) + len(segment) * built.miss)
    segments = (*others[:at], segment, *others[at:])
    return segments, Ledger((*ledger.built[:at], built, *ledger.built[at:]), risk)
