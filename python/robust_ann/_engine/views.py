"""A segment as a filter sees it."""

from .. import _core
from . import building

#: A filter that keeps at most one row in so many gets a copy of them, up to so many bytes.
_COPY_SHARE = 100
_COPY_BYTES = 16 << 20
#: Copying costs about as much as this many queries save by it. Waiting for them keeps an index
#: that changes between queries from copying again and again.
_COPY_AFTER = 256


class View:
    """`masked` has tombstones for the rows that the filter leaves out, and shares all else.

    A few scattered rows are searched much faster as a segment of their own, with a screen. That has
    no tables, so it misses nothing and adds no risk to the certificate.
    """

    def __init__(self, masked: _core.Segment) -> None:
        self.masked = self._quickest = masked
        self._asked = 0

    def compact(self, context: _core.CallContext) -> None:
        masked = self.masked
        share = masked.live / max(len(masked), 1)
        is_small = 0 < share * _COPY_SHARE <= 1 and share * masked.rows.bytes <= _COPY_BYTES
        if is_small and self._quickest is masked:
            copy = _core.Segment.merge([masked], context)
            self._quickest = building.like(copy, masked, _COPY_BYTES, context)[0]

    def for_exact(self, queries: int, context: _core.CallContext) -> _core.Segment:
        """Only for exact queries: with c above 1, the copy could give another valid answer."""
        if self._asked < _COPY_AFTER:
            self._asked += queries
            if self._asked >= _COPY_AFTER:
                self.compact(context)
        return self._quickest
