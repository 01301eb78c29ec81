"""Saving, loading and pickling, and files that are damaged or crafted."""

import copy
import dataclasses
import json
import os
import pickle
import stat
import struct
import zlib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import CASES, assert_balls, assert_same_hits, every_case, every_method, pick

import robust_ann as ra
from robust_ann import _core
from robust_ann._storage import format1, versions

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format1"
in_format_1 = pytest.mark.parametrize("case", CASES[:6], ids=str)
both_ways = pytest.mark.parametrize("mmap", [False, True])


@every_case
@every_method
@pytest.mark.parametrize("way", ["pickle", "deepcopy", "load", "mmap"])
def test_a_copy_has_the_same_answers_and_settings_and_fresh_randomness(case, method, way, tmp_path):
    rows, queries = case.rows(2100), case.rows(60, seed=1)
    options = {"max_queries": 10**7, "delta": 1e-3, "memory": "50MB", "threads": 1, "seed": 3}
    index = case.index(rows, labels=map(str, range(2100)), method=method, **options)
    index.remove(2099)

    def duplicate():
        if way in ("pickle", "deepcopy"):
            return pickle.loads(pickle.dumps(index)) if way == "pickle" else copy.deepcopy(index)
        index.save(tmp_path / "index")
        return ra.load(tmp_path / "index", mmap=way == "mmap")

    twin = duplicate()
    assert_same_hits(twin.search(queries), index.search(queries))
    assert (twin.plan, twin.certificate, repr(twin)) == (index.plan, index.certificate, repr(index))
    assert twin._settings == index._settings and twin.labels([5]) == ["5"]
    draws = {tuple(each.sample(queries, 3)[0].flat) for each in (index, twin, duplicate())}
    assert len(draws) == 3
    assert twin.add(pick(rows, [0])).tolist() == [2100] and len(twin) == len(index) + 1


@pytest.mark.parametrize("kind", [str, Path])
def test_any_path_works_and_only_the_owner_can_read_the_file(kind, tmp_path):
    path = tmp_path / "données 索引" / "a b.idx"
    index = ra.Index(["ab"], "hamming", 1)
    with pytest.raises(FileNotFoundError, match=r"a b\.idx"):
        index.save(kind(path))
    with pytest.raises(FileNotFoundError, match=r"a b\.idx"):
        ra.load(kind(path))
    path.parent.mkdir()
    with pytest.raises(IsADirectoryError):
        index.save(kind(path.parent))
    index.save(kind(path))
    assert len(ra.load(kind(path))) == 1
    assert list(path.parent.iterdir()) == [path]
    assert os.name == "nt" or stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot replace a mapped file")
def test_a_mapped_index_can_be_saved_over_its_own_file_through_a_link(tmp_path):
    ra.Index(["ab"], "hamming", 1).save(tmp_path / "index")
    (tmp_path / "link").symlink_to("index")
    index = ra.load(tmp_path / "link", mmap=True)
    index.add("ab")
    index.save(tmp_path / "link")
    assert index.count("ab") == ra.load(tmp_path / "index").count("ab") == 2


@both_ways
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda whole: b"", "empty"),
        (lambda whole: whole[:20], "truncated"),
        (lambda whole: whole[: len(whole) // 2], "truncated"),
        (lambda whole: whole[:-1], "truncated"),
        (lambda whole: whole + b"\0", "damaged"),
        (lambda whole: whole.replace(b"hamming", b"hammink"), "checksum"),
        (lambda whole: pickle.dumps(whole), "not a robust_ann index"),
        (lambda whole: whole[:8] + b"\3" + whole[9:], "version 3.*upgrade"),
    ],
)
def test_a_damaged_file_says_how(damage, cause, mmap, tmp_path):
    path = tmp_path / "index"
    ra.Index(["ab", "cd"], "hamming", 1).save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ra.IndexFileError, match=f"index: .*{cause}"):
        ra.load(path, mmap=mmap)


def test_a_change_to_any_byte_is_caught():
    whole = ra.Index(["ab", "cd"], "hamming", 1, method="tables").__getstate__()
    for at in range(len(whole)):
        with pytest.raises(ra.IndexFileError):
            ra.Index.__new__(ra.Index).__setstate__(
                whole[:at] + bytes([whole[at] ^ 0x40]) + whole[at + 1 :]
            )


def arrays_of(whole):
    """The file's arrays, read as docs/file-format.md says."""
    count = struct.unpack_from("<Q", whole, 24)[0]
    arrays, at = [], 32 + 8 * count
    for length in struct.unpack_from(f"<{count}Q", whole, 32):
        at += -at % 64
        arrays.append(bytearray(whole[at : at + length]))
        at += length
    return arrays


def file_of(arrays, version=1):
    lengths = struct.pack(f"<{len(arrays)}Q", *map(len, arrays))
    body = lengths
    for array in arrays:
        body += bytes(-(32 + len(body)) % 64) + array
    checksum = zlib.crc32(lengths + b"".join(arrays))
    header = struct.pack("<IIQQ", version, checksum, 32 + len(body), len(arrays))
    return b"\x89RANN\r\n\x1a" + header + body


@every_case
def test_the_format_is_as_documented(case):
    whole = case.index(case.rows(50), method="tables").__getstate__()
    description, contents, *arrays = arrays_of(whole)
    assert file_of(arrays_of(whole), version=2) == whole
    assert json.loads(description)["kind"] == "Index"
    names, counts = zip(*map(str.split, contents.decode().splitlines()), strict=True)
    tables = "bit-minhash-tables" if case.metric == "tanimoto" else "tables"
    assert names == ("segment", tables, "forced-tables") and sum(map(int, counts)) == len(arrays)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"labels", b"graph", 'section "graph" that this release does not know: upgrade'),
        (b"labels 2", b"labels 3", "table of contents"),
    ],
)
def test_an_unknown_or_miscounted_section_is_refused(old, new, cause):
    arrays = arrays_of(ra.Index(["ab"], "hamming", 1, labels=["x"]).__getstate__())
    arrays[1] = arrays[1].replace(old, new)
    with pytest.raises(ra.IndexFileError, match=cause):
        ra.Index.__new__(ra.Index).__setstate__(file_of(arrays, version=2))


def use_if_it_loads(arrays, case):
    """A crafted file may be refused or give any answer, but must not reach a panic."""
    index, queries = ra.Index.__new__(ra.Index), case.rows(3)
    try:
        index.__setstate__(file_of(arrays))
        for call in (index.search, index.sample, index.nearest, index.add):
            call(queries)
        str(index.plan), str(index.certificate), index.labels(index.ids()), index.get(index.ids())
    except (ValueError, KeyError, MemoryError):
        pass


ODD_WORDS = [0, 1, 2, 63, 64, 65, 2**16, 2**31, 2**32 - 1, 2**32, 2**63, 2**64 - 1]
ODD_VALUES = [None, -1, 0, 1e308, 2**70, "x", [], {}, True, "jaccard", "bits"]


@in_format_1
@settings(max_examples=120, deadline=None, derandomize=True)
@given(st.integers(1, 99), st.integers(0, 999), st.sampled_from([*ODD_WORDS, "cut", "drop"]))
def test_crafted_arrays_with_a_right_checksum_cause_no_crash(case, which, at, change):
    arrays = arrays_of((FIXTURES / f"index-{case}.rann").read_bytes())
    which %= len(arrays)
    at = 8 * at % max(len(arrays[which]), 1)
    if change == "drop":
        del arrays[which]
    elif change == "cut":
        del arrays[which][at:]
    else:
        arrays[which][at : at + 8] = struct.pack("<Q", change)
    use_if_it_loads(arrays, case)


def test_axes_of_nan_cause_no_hang():
    arrays = arrays_of((FIXTURES / "index-euclidean.rann").read_bytes())
    axes = next(array for array in arrays if len(array) == 24 * 24 * 8)
    axes[:8] = struct.pack("<Q", 0x7FF8_0000_0000_4000)
    index = ra.Index.__new__(ra.Index)
    index.__setstate__(file_of(arrays))
    assert index.nearest(index.get(100))[0] == 100


def variations(value):
    yield from ODD_VALUES
    keys = value if isinstance(value, dict) else range(len(value)) if type(value) is list else []
    for key in keys:
        for changed in variations(value[key]):
            varied = copy.copy(value)
            varied[key] = changed
            yield varied


@pytest.mark.parametrize("case", CASES[:2], ids=str)
def test_crafted_descriptions_cause_no_crash(case):
    description, *arrays = arrays_of((FIXTURES / f"index-{case}.rann").read_bytes())
    for varied in variations(json.loads(description)):
        use_if_it_loads([json.dumps(varied).encode(), *arrays], case)
    with pytest.raises(ra.IndexFileError):
        ra.Index.__new__(ra.Index).__setstate__(
            _core.to_bytes(b"[" * 10**5, [], _core.CallContext(1))
        )


@in_format_1
@both_ways
def test_files_of_format_1_open_whole(case, mmap):
    """The files hold a screen, tables, a tail, labels and a removed row. Never rewrite them."""
    index = ra.load(FIXTURES / f"index-{case}.rann", mmap=mmap)
    ids = [id for id in range(100, 144) if id != 103]
    assert index.ids().tolist() == ids and index.labels(ids) == [f"row {id}" for id in ids]
    assert (index.metric, index.radius, index.plan.method) == (case.metric, case.radius, "tables")
    rows = index.get(ids)
    exact = case.distances(rows, rows)
    assert (exact <= case.radius).sum() > len(ids)
    assert_balls(index.search(rows), exact, case.radius, ids)
    assert_balls(index.search(rows, 2.1 * case.radius), exact, 2.1 * case.radius, ids)
    assert index.add(pick(rows, [0])).tolist() == [144]


@both_ways
def test_vectors_stored_as_bytes_in_format_1_open_whole(mmap):
    index = ra.load(FIXTURES / "index-bytes.rann", mmap=mmap)
    assert index.get(range(12)).ravel().tolist() == [37 * i % 256 for i in range(60)]


@pytest.mark.parametrize("path", sorted(FIXTURES.iterdir()), ids=lambda path: path.stem)
def test_the_schema_of_format_1_writes_what_it_read(path):
    index = ra.load(path)
    segments, saved = index._now.segments, json.loads(arrays_of(path.read_bytes())[0])
    own = index._schemas[1].write(index._state(index._now))
    read = format1.DESCRIPTION.read(saved, segments)
    written = format1.DESCRIPTION.write(dataclasses.replace(read, own=own))
    assert json.dumps(written).encode() == arrays_of(path.read_bytes())[0]


def test_every_class_has_a_schema_for_every_version():
    every_version = set(range(1, _core.FORMAT_VERSION + 1))
    assert set(versions._DESCRIPTIONS) == every_version
    assert {frozenset(kind._schemas) for kind in ra.Index._kinds.values()} == {
        frozenset(every_version)
    }


@pytest.mark.parametrize("part", ["space", "settings", "layout"])
def test_a_field_that_format_1_lacks_is_refused(part):
    description, *arrays = arrays_of((FIXTURES / "index-hamming.rann").read_bytes())
    changed = description.replace(f'"{part}": {{'.encode(), f'"{part}": {{"new": 1, '.encode())
    with pytest.raises(ra.IndexFileError, match="no field 'new'"):
        ra.Index.__new__(ra.Index).__setstate__(file_of([changed, *arrays]))
