"""Noticing that a mapped index file was overwritten, as `cp` does it, before its rows are read.

A write that starts during a call is seen only by the next one.
"""

import os

from .. import _core
from ..errors import IndexFileError

#: The start of a file, which holds its checksum and its size.
_HEADER_BYTES = 32


def _header(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(_HEADER_BYTES)


def _stamp(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


class MappedFile:
    """Made before the file is mapped. It goes by the path, and so holds no descriptor open."""

    def __init__(self, path: str) -> None:
        self.path = os.path.realpath(path)
        self._status, self._header = os.stat(self.path), _header(self.path)
        self._stamp = _stamp(self._status)

    def _now(self) -> os.stat_result | None:
        try:
            status = os.stat(self.path)
        except OSError:
            return None
        return status if os.path.samestat(status, self._status) else None

    @property
    def is_at_its_path(self) -> bool:
        """Not so once it was deleted, or another file was renamed over it. That harms nothing."""
        return self._now() is not None

    def check(self) -> None:
        status = self._now()
        if status is None or _stamp(status) == self._stamp:
            return
        # `touch` and `chmod` change the stamp too.
        if status.st_size != self._status.st_size or not self._has_the_same_contents():
            raise IndexFileError(
                f"{self.path} was overwritten while it was mapped; load it again. To replace a "
                "file that is in use, write the new one beside it and rename it, as `mv` and "
                "`save` do"
            )
        self._stamp = _stamp(status)

    def _has_the_same_contents(self) -> bool:
        try:
            if _header(self.path) != self._header:
                return False
            _core.read_file(self.path, True, _core.CallContext(1))  # It checks the checksum.
        except PermissionError:
            return True  # Only the mode has changed, as far as can be known.
        except (OSError, IndexFileError):
            return False
        return True
