"""Keeping what is read from a large file of texts out of memory, in temporary files."""

import os
import tempfile
from array import array
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

from .. import _core
from .partitions import blaming_the_temporary_folder

#: Less than this stays in memory, so that small jobs need no temporary folder.
_HELD_BYTES = 1 << 26


class Sets:
    """Collects chunks of sets. Many are mapped from a file, whose pages the system can evict."""

    def __init__(self, memory: int | None = None) -> None:
        self._most = _HELD_BYTES if memory is None else min(_HELD_BYTES, memory // 2)
        self._held: list[_core.Rows] = []
        self._spool: _core.SetSpool | None = None

    def append(self, rows: _core.Rows) -> None:
        self._held.append(rows)
        if self._spool is None and sum(part.bytes for part in self._held) < self._most:
            return
        with blaming_the_temporary_folder():
            if self._spool is None:
                descriptor, path = tempfile.mkstemp(prefix="robust-ann-")
                os.close(descriptor)
                self._spool = _core.SetSpool(path)
            while self._held:
                self._spool.push(self._held.pop(0))

    def joined(self) -> _core.Rows:
        if self._spool is None:
            return _core.join_sets(self._held)
        with blaming_the_temporary_folder():
            return self._spool.rows()


class Labels:
    """The label of each row, by its position. A text is often its own label."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._bounds = array("q", [0])

    @classmethod
    @contextmanager
    def spooled(cls) -> Iterator["Labels"]:
        with tempfile.SpooledTemporaryFile(_HELD_BYTES) as file:
            yield cls(file)

    def extend(self, labels: Iterable[str | None]) -> None:
        with blaming_the_temporary_folder():
            for label in labels:
                # The mark tells an empty label from none.
                marked = b"" if label is None else b"+" + label.encode()
                self._bounds.append(self._bounds[-1] + self._file.write(marked))

    def at(self, position: int) -> str | None:
        if len(self._bounds) == 1:
            return None
        start, end = self._bounds[position : position + 2]
        self._file.seek(start)
        return self._file.read(end - start)[1:].decode() if end > start else None
