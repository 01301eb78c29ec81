"""`RobustPDQIndex` against ThreatExchange's own index, and under its command."""

import io
import os
import pickle
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

pytest.importorskip("threatexchange")

from threatexchange.signal_type.pdq.pdq_index import PDQFlatIndex, PDQIndex
from threatexchange.signal_type.pdq.signal import PdqSignal

import robust_ann as ra
from robust_ann.integrations.threatexchange import RobustPDQIndex

FIXTURE = Path(__file__).parents[1] / "fixtures" / "threatexchange1" / "pdq.index"
EXTENSION = "robust_ann.integrations.threatexchange"


def make_entries(centres):
    """Crowds of hashes, with copies, and with distances on both sides of each threshold."""
    rng, hashes = random.Random(0), []
    for _ in range(centres):
        centre = rng.getrandbits(256)
        for flips in (0, 0, 1, 15, 30, 31, 32, 52, 53):
            hashes.append(f"{centre ^ sum(1 << x for x in rng.sample(range(256), flips)):064x}")
    return [(each, {"n": n}) for n, each in enumerate(hashes)]


ENTRIES = make_entries(300) + [(x, {"n": -n}) for n, x in enumerate(PdqSignal.get_examples(), 1)]
QUERIES = [x for x, _ in ENTRIES[:90] + ENTRIES[-20:]] + ["0" * 64, ENTRIES[0][0].upper()]


def assert_same_matches(ours, theirs):
    assert len(ours) == len(theirs)
    for query in QUERIES:
        found, expected = ours.query(query), theirs.query(query)
        assert found == sorted(
            expected, key=lambda x: (x.similarity_info.distance, abs(x.metadata["n"]))
        )
        assert all(type(match.similarity_info.distance) is int for match in found)


def serialized(index):
    file = io.BytesIO()
    index.serialize(file)
    return io.BytesIO(file.getvalue())


def test_the_matches_are_those_of_their_index():
    ours = RobustPDQIndex.build(iter(ENTRIES))
    assert_same_matches(ours, PDQIndex.build(ENTRIES))
    assert [x.similarity_info.distance for x in ours.query(QUERIES[0])] == [0, 0, 1, 15, 30, 31]
    assert ours.certificate.delta <= 1e-6


def test_adding_before_and_after_serializing():
    ours, theirs = RobustPDQIndex(), PDQIndex()
    assert ours.query(QUERIES[0]) == []
    for part in ([], ENTRIES[:1], ENTRIES[1:40], [], ENTRIES[40:]):
        ours = RobustPDQIndex.deserialize(serialized(ours))
        for index in (ours, theirs):
            for each in part[:5]:
                index.add(*each)
            index.add_all(each for each in part[5:])
        assert_same_matches(ours, theirs)


def test_another_threshold():
    class Wide(RobustPDQIndex):
        get_match_threshold = PDQFlatIndex.get_match_threshold

    for ours in (Wide.build(ENTRIES), RobustPDQIndex(ENTRIES, threshold=52, threads=1)):
        assert_same_matches(ours, PDQFlatIndex.build(ENTRIES))


@pytest.mark.parametrize("kind", [PDQIndex, PDQFlatIndex])
def test_their_files_open(kind):
    theirs = kind.build(ENTRIES)
    ours = RobustPDQIndex.deserialize(serialized(theirs))
    assert type(ours) is RobustPDQIndex
    assert_same_matches(ours, theirs)


def test_a_file_of_the_first_format_opens():
    with FIXTURE.open("rb") as file:
        assert_same_matches(RobustPDQIndex.deserialize(file), PDQIndex.build(make_entries(3)))


@pytest.mark.parametrize("data", [b"", b"text", pickle.dumps([1]), FIXTURE.read_bytes()[:500]])
def test_a_file_that_is_no_index_is_refused(data):
    with pytest.raises(ra.IndexFileError, match="the stream"):
        RobustPDQIndex.deserialize(io.BytesIO(data))


@pytest.mark.parametrize(
    "bad", ["", "ab" * 16, "a" * 63, "g" * 64, "é" * 64, "a" * 62 + "  ", None]
)
def test_a_bad_hash_is_named_and_adds_nothing(bad):
    ours = RobustPDQIndex(ENTRIES[:2])
    with pytest.raises(ValueError, match="entry 1 must be 64 hex digits"):
        ours.add_all([ENTRIES[5], (bad, {})])
    with pytest.raises(ValueError, match="low quality" if bad == "" else "the query must be"):
        ours.query(bad)
    ours.add(*ENTRIES[2])
    assert_same_matches(ours, PDQIndex(ENTRIES[:3]))


def test_entries_stay_with_their_hashes_after_a_failed_add(monkeypatch):
    ours = RobustPDQIndex(ENTRIES[:2])
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(ra.Index, "add", None)
        ours.add_all(ENTRIES[5:9])
    ours.add(*ENTRIES[2])
    assert_same_matches(ours, PDQIndex(ENTRIES[:3]))


def test_threads_add_and_query():
    ours = RobustPDQIndex()

    def add_and_find(each):
        ours.add(*each)
        return each[1] in [
            x.metadata for x in ours.query(each[0]) if not x.similarity_info.distance
        ]

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(add_and_find, ENTRIES[:600]))


def test_importing_the_class_leaves_their_signal_type_alone():
    assert PdqSignal.get_index_cls() is PDQIndex


def test_their_command_uses_the_extension(tmp_path):
    """The only exchange is a local file."""
    hashes, asked, state = tmp_path / "hashes.txt", tmp_path / "asked.txt", tmp_path / "state"
    hashes.write_text("".join(f"pdq {each}\n" for each, _ in ENTRIES[:90]))
    asked.write_text(QUERIES[0])

    def run(*commands):
        # The module is imported anew in each process, as it is for a user.
        for command in commands:
            output = subprocess.check_output(
                [sys.executable, "-m", "threatexchange", *command.split()],
                env={**os.environ, "TX_STATEDIR": str(state), "HOME": str(tmp_path)},
                cwd=tmp_path,
                text=True,
            )
        return sorted(output.splitlines())

    def stored():
        (path,) = tmp_path.rglob("pdq.index")
        return type(pickle.loads(path.read_bytes()))

    match = "match --hashes --all photo asked.txt"
    expected = run(
        "config collab edit local_file --create list --filename hashes.txt", "fetch", match
    )
    assert len(expected) == 5 and stored() is PDQIndex
    assert run(f"config extensions add {EXTENSION}", match) == expected
    assert run("dataset --rebuild-indices", match) == expected and stored() is RobustPDQIndex
    assert run(f"config extensions remove {EXTENSION}", match) == expected
