"""Replacing a file: its permissions, odd file systems, and an index that has it mapped."""

import errno
import os
import pickle
import shutil
import stat
import sys

import numpy as np
import pytest

import robust_ann as ra

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no modes and no fcntl")

ROWS = np.random.default_rng(0).integers(256, size=(6000, 32), dtype=np.uint8)


@pytest.fixture
def live(tmp_path):
    ra.Index(ROWS[:3000], "hamming", 0, method="scan").save(path := tmp_path / "live.rann")
    return path


@pytest.mark.parametrize("mode", [0o640, 0o644, 0o400])
def test_a_replaced_file_keeps_its_mode_and_group(live, mode):
    assert stat.S_IMODE(live.stat().st_mode) == 0o600
    group = 4321 if os.geteuid() == 0 else max([*os.getgroups(), os.getegid()])
    os.chown(live, -1, group)
    live.chmod(mode)
    ra.load(live).save(live)
    ra.build(live, ROWS, "hamming")
    assert (stat.S_IMODE(live.stat().st_mode), live.stat().st_gid) == (mode, group)


def failing(code, real=None, when=lambda *_: True):
    def call(*arguments):
        if when(*arguments):
            raise OSError(code, os.strerror(code))
        return real(*arguments)

    return call


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.EIO])
def test_a_share_that_cannot_sync_a_folder_or_lock(live, monkeypatch, code):
    def is_folder(descriptor):
        return stat.S_ISDIR(os.fstat(descriptor).st_mode)

    monkeypatch.setattr("fcntl.F_FULLFSYNC", 0, raising=False)
    monkeypatch.setattr(os, "fsync", failing(code, os.fsync, is_folder))
    monkeypatch.setattr("fcntl.flock", failing(errno.ENOLCK))
    if code == errno.EIO:
        with pytest.raises(OSError, match="Input/output"):
            ra.Index(ROWS[:5], "hamming").save(live)
    else:
        ra.Index(ROWS[:5], "hamming").save(live)
    assert len(ra.load(live)) == 5 and os.listdir(live.parent) == [live.name]


def test_a_full_sync_is_used_where_there_is_one(live, monkeypatch):
    calls = []
    monkeypatch.setattr("fcntl.F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr("fcntl.fcntl", lambda _, command: calls.append(command))
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    ra.load(live).save(live)
    monkeypatch.setattr("fcntl.fcntl", failing(errno.ENOTSUP))
    ra.load(live).save(live)
    assert calls == [51, 51, "fsync", "fsync"]


def flip_a_byte(live, _):
    with open(live, "r+b") as file:
        file.seek(5000)
        byte = file.read(1)[0]
        file.seek(5000)
        file.write(bytes([byte ^ 1]))


@pytest.mark.parametrize(
    ("rows", "overwrite"),
    [
        (5, lambda live, new: shutil.copyfile(new, live)),
        (3000, lambda live, new: shutil.copy2(new, live)),
        (5, flip_a_byte),
    ],
    ids=["shorter", "as long", "in place"],
)
def test_an_overwritten_file_is_noticed_before_it_is_read(live, tmp_path, rows, overwrite):
    ra.Index(ROWS[-rows:], "hamming", 0, method="scan").save(new := tmp_path / "new.rann")
    os.utime(live, (0, 0))  # So that the clock's tick does not matter.
    index = ra.load(live, mmap=True)
    index.add(ROWS[-1:])
    overwrite(live, new)
    for call in (
        lambda: index.search(ROWS),
        lambda: index.nearest(ROWS),
        lambda: index.get([0]),
        lambda: index.add(ROWS),
        lambda: index.save(new),
        lambda: pickle.dumps(index),
        lambda: 0 in index,
        index.pairs,
    ):
        with pytest.raises(ra.IndexFileError, match=r"live\.rann was overwritten.*rename"):
            call()
    assert "3,001 rows" in repr(index)


def test_what_leaves_the_contents_alone_does_no_harm(live):
    index = ra.load(live, mmap=True)
    for change in (
        lambda: os.utime(live, (0, 0)),
        lambda: live.chmod(0o640),
        lambda: ra.Index(ROWS[:5], "hamming").save(live),
        lambda: live.write_bytes(b"another file now"),
        live.unlink,
    ):
        change()
        assert index.search(ROWS[:9]).ids.tolist() == list(range(9))
