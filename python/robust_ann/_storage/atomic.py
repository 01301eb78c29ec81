"""Replacing a file so that a crash at any moment leaves the old one or the new one, whole.

A writer fills a temporary file beside the target, and meanwhile holds the lock of an empty file
beside that. (On SMB shares a lock on the file itself would block the writing.) Where that lock is
free the writer is dead, and the next writer of the target deletes both files.
"""

import contextlib
import errno
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator

#: Windows' ERROR_ACCESS_DENIED, ERROR_SHARING_VIOLATION and ERROR_USER_MAPPED_FILE.
_IN_USE = (5, 32, 1224)
_LOCK, _TEMPORARY = ".lock", ".tmp"
#: How a file system says that it cannot do something, as opposed to having failed at it.
UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.ENOTTY)
#: Names the temporary files inside a folder that is being filled.
_CONTENTS = "contents"
_ACL = "system.posix_acl_access"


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
def naming(path: str) -> Iterator[None]:
    """Makes an error with a temporary file, such as a full disk, name `path` in its place."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, path) from None


def _prefix(target: str) -> str:
    return f".robust-ann-{hashlib.sha256(os.fsencode(os.path.basename(target))).hexdigest()[:12]}-"


def _lock(descriptor: int, *, wait: bool) -> None:
    """Until the descriptor is closed. Windows needs none: it refuses to delete an open file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def _delete(*paths: str) -> None:
    for path in paths:
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(path) if os.path.isdir(path) else os.unlink(path)


def _clear_litter(target: str) -> None:
    folder, prefix = os.path.dirname(target), _prefix(target)
    with contextlib.suppress(OSError):
        for name in os.listdir(folder):
            if name.startswith(prefix) and name.endswith(_LOCK):
                with contextlib.suppress(OSError):
                    _delete_unless_locked(os.path.join(folder, name))


def _delete_unless_locked(lock: str) -> None:
    temporary = lock.removesuffix(_LOCK) + _TEMPORARY
    if sys.platform == "win32":
        _delete(lock, temporary)
    else:
        with open(lock, "r+b") as file:
            _lock(file.fileno(), wait=False)
            _delete(temporary, lock)


def _target(path: str) -> str:
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.path.isfile(target):
        kind = IsADirectoryError if os.path.isdir(target) else OSError
        raise kind(f"cannot save to {path!r}: it is not a regular file")
    _clear_litter(target)
    return target


def prepare(path: str) -> str:
    """Fails now if `path` could not be written later. Returns the folder that it will be in."""
    folder = os.path.dirname(_target(path))
    with naming(path):
        tempfile.TemporaryFile(dir=folder).close()
    return folder


@contextlib.contextmanager
def _claimed_name(target: str) -> Iterator[str]:
    """A name for a temporary file, which no other writer touches until it is deleted at the end."""
    while True:
        descriptor, lock = tempfile.mkstemp(_LOCK, _prefix(target), os.path.dirname(target))
        temporary = lock.removesuffix(_LOCK) + _TEMPORARY
        try:
            # Where the file system has no locks, nobody can take the files for litter either.
            with contextlib.suppress(OSError):
                _lock(descriptor, wait=True)
            # Another writer may have done so before the lock was taken.
            if os.path.exists(lock):
                yield temporary
                return
        finally:
            os.close(descriptor)
            _delete(temporary, lock)


def sync(descriptor: int) -> None:
    """Waits until a file or folder is on its disk.

    On macOS `fsync` stops at the drive's cache. F_FULLFSYNC does not, but not every file system
    has it.
    """
    if sys.platform != "win32":
        import fcntl

        if full := getattr(fcntl, "F_FULLFSYNC", None):
            try:
                fcntl.fcntl(descriptor, full)
                return
            except OSError as error:
                if error.errno not in UNSUPPORTED:
                    raise
    os.fsync(descriptor)


def sync_folder(folder: str) -> None:
    """Makes a new name last, where that can be asked for: not on Windows, nor on some shares."""
    if os.name != "posix":
        return
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (*UNSUPPORTED, errno.EBADF, errno.EACCES, errno.EPERM):
            raise


def _copy_permissions(model: str, descriptor: int) -> bool:
    """Gives a new file the owner, group, mode and ACL of `model`, if there is such a file."""
    try:
        old = os.stat(model)
    except FileNotFoundError:
        return False
    if sys.platform != "win32":
        for owner in (old.st_uid, -1):
            with contextlib.suppress(OSError):
                os.fchown(descriptor, owner, old.st_gid)
                break
        # What one group was allowed must not pass to another.
        same_group = os.fstat(descriptor).st_gid == old.st_gid
        # A file system without modes may refuse.
        with contextlib.suppress(OSError):
            os.fchmod(descriptor, old.st_mode & (0o777 if same_group else 0o707))
            if sys.platform == "linux" and same_group:
                os.setxattr(descriptor, _ACL, os.getxattr(model, _ACL))
    return True


@contextlib.contextmanager
def replacing(path: str, like: str | None = None) -> Iterator[str]:
    """Yields a new file, and syncs it and moves it to `path` if all goes well.

    It takes the permissions of the file that it replaces, or else those of the file `like`. Without
    either, only its owner can read it. A link at `path` stays, and its target is replaced. Windows
    has no file modes, so there the file takes the permissions of its folder.
    """
    target = _target(path)
    with contextlib.ExitStack() as stack:
        with naming(path):
            temporary = stack.enter_context(_claimed_name(target))
            os.close(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
            yield temporary
            with open(temporary, "r+b") as file:
                if not _copy_permissions(target, file.fileno()) and like:
                    _copy_permissions(like, file.fileno())
                sync(file.fileno())
        _replace(temporary, target, path)
    sync_folder(os.path.dirname(target))


def is_vacant(folder: str) -> bool:
    """Whether a folder is empty, once what a killed `filling` left there is cleared."""
    _clear_litter(os.path.join(folder, _CONTENTS))
    return not os.listdir(folder)


@contextlib.contextmanager
def filling(path: str) -> Iterator[str]:
    """Yields a hidden folder, whose contents appear in the new or empty folder `path` if all goes
    well. A folder that exists is kept, since it may be a mount point or somebody's current one."""
    target = os.path.realpath(path)
    exists = os.path.isdir(target)
    beside = os.path.join(target, _CONTENTS) if exists else target
    _clear_litter(beside)
    with naming(path), _claimed_name(beside) as temporary:
        os.mkdir(temporary)
        yield temporary
        if exists:
            for name in os.listdir(temporary):
                os.rename(os.path.join(temporary, name), os.path.join(target, name))
        else:
            os.rename(temporary, target)
    sync_folder(os.path.dirname(beside))
