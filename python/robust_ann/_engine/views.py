"""A segment as a filter sees it."""

from .. import _core
from . import building

#: A filter that keeps at most one row in so many gets a copy of them, up to so many bytes...
_COPY_SHARE = 8
_COPY_BYTES = 256 << 20
#: ...and up to this share of the memory that is free.
_FREE_SHARE = 32
#: Copying costs about as much as this many queries save by it, for each hundredth of the rows.
#: Waiting for them keeps an index that changes between queries from copying again and again.
_COPY_AFTER = 256
#: A lone query shares no reading of the rows, and saves more: so many calls pay for any copy.
_COPY_AFTER_CALLS = 64


class View:
    """`masked` has tombstones for the rows that the filter leaves out, and shares all else.

    A few scattered rows are searched much faster as a segment of their own, with a screen. That has
    no tables, so it misses nothing and adds no risk to the certificate.
    """

    def __init__(self, masked: _core.Segment) -> None:
        self.masked = self._quickest = masked
        self._asked = 0.0
        scan, _, lookup, _ = masked.costs
        #: Whether, at the index's own radius, the tables beat a scan of a copy.
        self.tables_win = 0 < lookup < scan * self._hundredths / 100

    def compact(self, context: _core.CallContext) -> None:
        masked = self.masked
        share = masked.live / max(len(masked), 1)
        if self._quickest is not masked or not 0 < share * _COPY_SHARE <= 1:
            return
        room = min(_COPY_BYTES, (_core.available_memory() or _COPY_BYTES) // _FREE_SHARE)
        if share * masked.rows.bytes <= room:
            copy = _core.Segment.merge([masked], context)
            self._quickest = building.like(copy, masked, room, context)[0]

    def prepare(self, context: _core.CallContext) -> None:
        """Makes the copy now if it is so small that a few queries repay it."""
        if self._hundredths <= 1:
            self.compact(context)

    @property
    def _hundredths(self) -> float:
        return 100 * self.masked.live / max(len(self.masked), 1)

    def quickest(self, queries: int, context: _core.CallContext) -> _core.Segment:
        """With c above 1, the copy can give another answer than `masked`, as valid as that."""
        # A larger copy takes longer to make, and saves less on each query.
        due = _COPY_AFTER * max(1, self._hundredths)
        if self._asked < due:
            self._asked += max(queries, int(due) // _COPY_AFTER_CALLS)
            if self._asked >= due:
                self.compact(context)
        return self._quickest
