"""Replacing a file so that a crash at any moment leaves the old one or the new one, whole."""

import contextlib
import errno
import os
import tempfile
from collections.abc import Iterator

#: Windows' ERROR_ACCESS_DENIED, ERROR_SHARING_VIOLATION and ERROR_USER_MAPPED_FILE.
_IN_USE = (5, 32, 1224)


def _replace(temporary: str, target: str, path: str) -> None:
    try:
        os.replace(temporary, target)
    except OSError as error:
        if getattr(error, "winerror", None) not in _IN_USE:
            raise
        cause = (
            "Windows cannot replace a file that is read-only, open or mapped; save to another "
            "path, or load the index without mmap"
        )
        raise PermissionError(errno.EACCES, cause, path) from error


@contextlib.contextmanager
def replacing(path: str) -> Iterator[str]:
    """Yields a new file that only its owner can read, and moves it to `path` if all goes well.

    The caller syncs that file. A link at `path` stays, and its target is replaced. Windows has no
    file modes, so there the file takes the permissions of its folder.
    """
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.path.isfile(target):
        kind = IsADirectoryError if os.path.isdir(target) else OSError
        raise kind(f"cannot save to {path!r}: it is not a regular file")
    folder = os.path.dirname(target)
    try:
        descriptor, temporary = tempfile.mkstemp(".tmp", ".robust-ann-", folder)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    os.close(descriptor)
    try:
        yield temporary
        _replace(temporary, target, path)
    except BaseException:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)
        raise
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
