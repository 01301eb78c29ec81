"""Open a path or a stream, undo its compression, and tell its format."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import PurePath
from typing import IO, Any

from ._errors import listing, option
from ._request import FORMATS, Request
from ._zstd import ZstdReader

Source = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | IO[bytes] | IO[str]

_HEAD_BYTES = 64
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": ZstdReader,
}
_MAGIC = {
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04": "npz",
    rb"PAR1\x15": "parquet",
    rb"\x89HDF": "hdf5",
    rb"ARROW1\0\0|FEA1[\0-\x08]|\xff{4}...\0": "feather",
    rb'....\0{4}\{"': "safetensors",
    rb"(\xef\xbb\xbf)?#FPS1\s": "fps",
}
# These start with a size, which may look like any mark.
_UNMARKED = ("fvecs", "bvecs", "ivecs", "fbin", "u8bin", "i8bin")
_FOREIGN = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code",
    (b"\xd0\xcf\x11\xe0",): "an Office document; save it as CSV",
    (b"FPB1\r\n\0\0",): "in chemfp's binary format; convert it to .fps",
    (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff"): "a PDF or an image, not its hash, vector or text",
}
_SUFFIXES = {name: name for name in FORMATS} | {
    "txt": "text",
    "tab": "tsv",
    "json": "jsonl",
    "ndjson": "jsonl",
    "h5": "hdf5",
    "pq": "parquet",
    "arrow": "feather",
}


def format_by_suffix(name: str) -> str | None:
    bare = re.sub(r"\.(gz|bz2|xz|zstd?)$", "", name.lower())
    return _SUFFIXES.get(PurePath(bare).suffix[1:])


class _Replay(io.RawIOBase):
    """A stream whose first bytes can be looked at, even on a pipe. Never closes what it wraps."""

    def __init__(self, stream: Any) -> None:
        self._read = getattr(stream, "read1", stream.read)
        self.was_text = False
        self.head = b""
        while len(self.head) < _HEAD_BYTES and (more := self._next(_HEAD_BYTES)):
            self.head += more
        self._pending = memoryview(self.head)

    def _next(self, size: int) -> bytes:
        data: bytes | str = self._read(size)
        if isinstance(data, str):
            self.was_text = True
            try:
                return data.encode("utf-8", "surrogateescape")
            except UnicodeEncodeError:
                return data.encode("utf-8", "surrogatepass")
        return data

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._pending or memoryview(self._next(len(buffer)))
        size = min(len(data), len(buffer))
        buffer[:size], self._pending = data[:size], data[size:]
        return size


def name_of(source: Source) -> str:
    """Return what messages call `source`."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    if isinstance(source, list | tuple) and all(isinstance(x, str | os.PathLike) for x in source):
        return listing(list(map(os.fspath, source))) or "an empty list"
    if not hasattr(source, "read"):
        raise TypeError(f"expected a path or an open file, not {type(source).__name__}")
    name = getattr(source, "name", None)
    return "standard input" if name == "<stdin>" else name if isinstance(name, str) else "stream"


class Opened:
    """A source as uncompressed bytes. `stack` closes whatever this opens."""

    def __init__(self, source: Source, request: Request, stack: ExitStack) -> None:
        self._request, self._stack = request, stack
        #: Set if the bytes are those of a file on disk, just as it is.
        self.path: str | None = None
        stream: Any = source
        if source == "-":
            stream = getattr(sys.stdin, "buffer", sys.stdin)
        elif isinstance(source, str | os.PathLike):
            stream = stack.enter_context(open(source, "rb"))  # noqa: SIM115
            self.path = os.fspath(source) if os.path.isfile(source) else None
        #: Set by a reader that knows how many rows there are.
        self.rows = 0
        self._file, self._size = stream, os.path.getsize(self.path) if self.path else 0
        replay = _Replay(stream)
        for magic, unpack in _COMPRESSIONS.items():
            if re.match(magic, replay.head):
                replay = _Replay(stack.enter_context(unpack(io.BufferedReader(replay))))
                self.path = None
        if replay.was_text:
            request.encoding = None
        self.head = replay.head
        self.stream = io.BufferedReader(replay, 1 << 16)

    def share(self, rows: int) -> float:
        """Return about how much has been read when `rows` are done, or 0 if that is not known."""
        if self.rows:
            return rows / self.rows
        is_streamed = self._size and self._request.unit == "line"
        return min(float(self._file.tell()) / self._size, 1.0) if is_streamed else 0.0

    def as_file(self) -> str:
        """Return a path to the bytes, which are copied to a temporary file if need be."""
        if self.path is not None:
            return self.path
        # A folder, since Windows lets no library open a temporary file that is still held.
        folder = self._stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        with open(os.path.join(folder, "data"), "wb") as copy:
            shutil.copyfileobj(self.stream, copy)
        return copy.name

    def seekable(self) -> IO[bytes]:
        """Return the bytes with random access."""
        if self.path is not None:
            return self._stack.enter_context(open(self.path, "rb"))
        # This one has no name, so not even a killed process leaves it behind.
        copy = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(self.stream, copy)
        copy.seek(0)
        return copy

    def format(self) -> str | None:
        """Return the format asked for, marked in the bytes or named by the suffix, if any."""
        if self._request.format:
            return self._request.format
        by_suffix = format_by_suffix(self._request.file)
        if by_suffix in _UNMARKED:
            return by_suffix
        for magic, marked in _MAGIC.items():
            if re.match(magic, self.head, re.DOTALL):
                return marked
        for magics, what in _FOREIGN.items():
            if self.head.startswith(magics):
                cause = f"the file is {what}. If it is not, give {option('format')}"
                raise self._request.error(None, cause)
        return by_suffix
