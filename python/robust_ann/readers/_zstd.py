"""Zstandard, as a stream that fails when it is cut short."""

import io
from typing import IO

from .._extras import require

# One input byte can unpack to some 32,000, so this bounds the memory.
_INPUT_BYTES = 4096
# Dumps made with `zstd --long=31` need a window above the library's default limit.
_LARGEST_WINDOW = 2**31


class ZstdReader(io.IOBase):
    """The library's own `stream_reader` takes a file that ends within a frame for a whole one."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._library = require("zstandard", "Reading a zstd file")
        self._decompressor = self._library.ZstdDecompressor(max_window_size=_LARGEST_WINDOW)
        self._frame = self._decompressor.decompressobj()

    def read(self, size: int = -1) -> bytes:
        """Return the next bytes, which may be more than `size`, or none at the end."""
        unpacked = b""
        while not unpacked:
            data = self._frame.unused_data if self._frame.eof else b""
            data = data or self._stream.read(_INPUT_BYTES)
            if self._frame.eof:
                if not data:
                    break
                self._frame = self._decompressor.decompressobj()
            if not data:
                raise EOFError("it ends within a zstd frame")
            try:
                unpacked = self._frame.decompress(data)
            except self._library.ZstdError as error:
                raise EOFError(error) from None
        return unpacked
