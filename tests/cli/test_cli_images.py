"""`--images`, on folders of made-up photos."""

import json
import os
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from photos import Image, pdqhash, photo, save

import robust_ann as ra
from robust_ann.cli import _images

BEST = os.path.join("album", "z.png")


def records(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.fixture
def album():
    """Returns the worse copies of one photo."""
    original, exif = photo(0), Image.Exif()
    exif[0x0112] = 6  # To be shown turned a quarter to the right.
    small = original.resize((400, 300))
    save(original, BEST)
    save(small, "album/2019/trip/small.JPG", quality=60)
    save(small.rotate(90, expand=True), "album/turned.jpg", exif=exif)
    save(small.convert("CMYK"), "album/print.tif")
    save(small.convert("RGBA"), "album/alpha.webp")
    save(Image.fromarray(np.asarray(small.convert("L"), np.uint16) * 257), "album/deep.png")
    copies = {str(path) for path in Path("album").rglob("*.*")} - {BEST}
    for seed in range(1, 4):
        save(photo(seed), f"album/other{seed}.jpg")
    return copies


def test_a_folder_needs_no_other_flag_and_is_not_changed(run, album):
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    listed = records(run("dedupe album --images --format jsonl"))
    assert {(x["label"], x["kept_label"]) for x in listed} == {(path, BEST) for path in album}
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_processes_give_the_same_hashes(run, album, monkeypatch):
    monkeypatch.setattr(_images, "_FILES_PER_PROCESS", 1)
    one, two = (run(f"dedupe album --images --pairs --threads {n}").stdout for n in (1, 2))
    assert one == two and len(one.splitlines()) == 1 + 15


def test_what_cannot_be_hashed_is_named_and_skipped(run, album):
    Path("album/empty.jpg").touch()
    Path("album/cut.jpg").write_bytes(Path("album/other1.jpg").read_bytes()[:3000])
    Path("album/notes.txt").write_text("no image")
    for name in ("sky", "sky2"):
        save(Image.new("RGB", (300, 200), "skyblue"), f"album/{name}.png")
    save(photo(9, (3, 2)), "album/dot.png")
    data = bytearray(Path(BEST).read_bytes())
    data[16:24] = struct.pack(">II", 13_000, 13_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    Path("album/huge.png").write_bytes(data)
    causes = {"empty.jpg": "broken", "cut.jpg": "truncated", "huge.png": "million pixels"}
    causes |= dict.fromkeys(["sky.png", "sky2.png", "dot.png"], "too few features")
    if os.name == "posix":
        os.symlink("other1.jpg", "album/link.jpg")
        os.mkfifo("album/pipe.jpg")
        causes |= {"link.jpg": "a link", "pipe.jpg": "not a regular file"}
    result = run("dedupe album --images --format jsonl")
    assert {x["label"] for x in records(result)} == album
    skipped = [line for line in result.stderr.splitlines() if "skipped" in line]
    assert len(skipped) == len(causes) and "1 other file" in result.stderr
    for name, cause in causes.items():
        assert any(f"{name}: " in line and cause in line for line in skipped), name


def test_build_search_and_against_take_images(run, album):
    run("build album --images -o a.rann")
    save(photo(2).resize((320, 240)), "new/a.jpg")
    save(photo(7), "new/b.jpg")
    expected = [(os.path.join("new", "a.jpg"), os.path.join("album", "other2.jpg"))]
    found = records(run("search a.rann new --images --format jsonl"))
    assert [(x["query"], x["label"]) for x in found] == expected
    for other in ("a.rann", "album"):
        listed = records(run(f"dedupe new --images --against {other} --format jsonl"))
        assert [(x["label"], x["match_label"]) for x in listed] == expected

    # A hash that other tools made of the whole image finds it too.
    bits = pdqhash.compute(np.asarray(Image.open("album/other3.jpg")))[0]
    index = ra.load("a.rann")
    (ids, distances), label = (
        index.search(np.packbits(bits))[0],
        os.path.join("album", "other3.jpg"),
    )
    assert index.labels(ids) == [label] and distances[0] <= 16


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("empty", 1, "holds no images"),
        ("missing", 1, "No such file"),
        ("album -o out", 2, "only listed"),
        ("album album/2019", 1, "its own duplicate"),
        ("album --columns a", 2, "not for --images"),
    ],
)
def test_mistakes(refused, arguments, status, cause):
    os.mkdir("empty")
    os.makedirs("album/2019")
    assert cause in refused(f"dedupe {arguments} --images", status=status)
