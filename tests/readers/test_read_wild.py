"""Text and files as they come from other people's programs."""

import io
import json

import numpy as np
import pytest

from robust_ann.readers import ReadError, ReadWarning, read, shingles

pytestmark = pytest.mark.filterwarnings("error")

HASH = "00ff00ff00ff00ff"


@pytest.mark.parametrize("names", ["250,500", "0,1", "2020,2021", "-1,1", "10,5"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_numbered_columns_as_pandas_writes_them(names, delimiter):
    text = f",{names}\nnorth,0.5,1.5\nsouth,9.5,1.5\n".replace(",", delimiter)
    batch = read(io.StringIO(text), "euclidean")
    assert (batch.rows.tolist(), batch.labels) == ([[0.5, 1.5], [9.5, 1.5]], ["north", "south"])


def test_numbered_columns_that_may_be_a_row_are_doubted():
    with pytest.warns(ReadWarning, match="for data, not a header"):
        assert len(read(io.StringIO(",250,500\n,0.5,1.5\n,9.5,1.5\n"), "euclidean")) == 3
    with pytest.warns(ReadWarning, match="for a header, not data.*--no-header"):
        assert len(read(io.StringIO(",250,500\nnorth,1,2\nsouth,9,1\n"), "euclidean")) == 2


@pytest.mark.parametrize("label", ["red\nkite", "red\n\nkite", 'a "red"\nkite', "red\tk\nite"])
@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("more", [0, 3])
def test_a_quoted_line_break(label, delimiter, more):
    quoted = '"' + label.replace('"', '""') + '"'
    rows = [
        ("id", "name", "hash"),
        ("10", quoted, HASH),
        *((str(n), "a", HASH) for n in range(more)),
    ]
    batch = read(io.StringIO("".join(delimiter.join(row) + "\n" for row in rows)), "hamming")
    assert (batch.labels, batch.ids.tolist()) == ([label, *"a" * more], [10, *range(more)])


@pytest.mark.parametrize(
    "data",
    [
        b'{"text": "rain \\ud83d"}\n',
        b'{"text": "rain \\udca7"}\n',
        b'{"text": "rain \xed\xa0\xbd"}\n',
        '{"text": "rain \ud83d"}\n'.encode("utf-16", "surrogatepass"),
    ],
)
def test_half_an_emoji(data):
    batch = read(io.BytesIO(data), "jaccard")
    assert (batch.rows, batch.labels) == ([shingles("rain \ufffd")], ["rain \ufffd"])
    assert shingles("rain \ud83d") == batch.rows[0]


def test_half_an_emoji_in_a_label_and_an_item():
    line = json.dumps({"name": "a\ud83d", "tokens": ["b\ud83d"]})
    batch = read(io.StringIO(line), "jaccard")
    assert (batch.rows, batch.labels) == ([{"b\ufffd"}], ["a\ufffd"])


@pytest.mark.parametrize(
    "first", [0x4E00, 0x3041, 0x0E01, 0x1780, 0x1000, 0x0F49, 0x20000], ids=lambda x: f"{x:x}"
)
def test_one_changed_character_changes_few_shingles_in_any_script(first):
    """Chinese, kana, Thai, Khmer, Burmese, Tibetan and rare Han."""
    letters = [chr(first + x) for x in np.random.default_rng(0).integers(30, size=200)]
    texts = "".join(letters), "".join([*letters[:100], chr(first + 31), *letters[101:]])
    options = {"shingle_words": 5, "word_breaks": "scripts"}
    one, other = read(io.StringIO("\n".join(texts)), "jaccard", **options).rows
    assert len(one ^ other) == 10 and len(one) > 190


def test_word_breaks_that_matter_are_not_guessed_in_silence():
    with pytest.warns(ReadWarning, match="word_breaks='scripts'.*word_breaks='spaces'"):
        found = shingles("今天天气很好", words=2)
    assert found == shingles("今 天 天 气 很 好", words=2, word_breaks="spaces")
    assert shingles("오늘 날씨가 좋다", words=2) == shingles(
        "오늘 날씨가 좋다", words=2, word_breaks="spaces"
    )


def test_fingerprints_of_two_types(tmp_path):
    files = [f"#FPS1\n#type=RDKit-{kind}\n{HASH}\ta\n" for kind in ("Morgan/1", "AtomPair/2")]
    both = r"AtomPair/2.*Morgan/1"
    with pytest.warns(ReadWarning, match=both):
        read(io.StringIO("".join(files)), "tanimoto")
    for number, text in enumerate(files):
        (tmp_path / f"{number}.fps").write_text(text)
    assert read(tmp_path / "0.fps", "tanimoto").reading.fingerprint_type == "RDKit-Morgan/1"
    with pytest.warns(ReadWarning, match=both):
        read(tmp_path, "tanimoto")


@pytest.mark.parametrize("name", ["Blosc", "Zstd", "LZ4"])
def test_hdf5_with_a_plugin(tmp_path, name):
    h5py, plugins = pytest.importorskip("h5py"), pytest.importorskip("hdf5plugin")
    rows = np.ones((500, 4), np.float32)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("train", data=rows, **getattr(plugins, name)())
    np.testing.assert_array_equal(read(tmp_path / "a.h5", "cosine").rows, rows)


def test_hdf5_with_a_filter_that_is_missing(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("train", (5, 4), "f4", compression=499, allow_unknown_filter=True)
    with pytest.raises(ReadError, match=r"compressed with the filter 499.*hdf5plugin"):
        read(tmp_path / "a.h5", "cosine")


def test_the_table_of_fpsim2_is_named(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["fps"] = np.zeros(3, [("fp_id", "i8"), ("f1", "u8"), ("popcnt", "i8")])
    with pytest.raises(ReadError, match=r"FPSim2.*\.fps"):
        read(tmp_path / "a.h5", "tanimoto")


def test_a_list_of_files_is_one_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("id,text\n5,red kite\n")
    (tmp_path / "b.jsonl").write_text('\n{"text": "grey heron", "id": 3}\n')
    (tmp_path / "c.jsonl").write_text('{"text": "no id"}\n')
    batch = read([tmp_path / "a.csv", "b.jsonl"], "jaccard")
    assert (batch.ids.tolist(), batch.labels) == ([5, 3], ["red kite", "grey heron"])
    assert str(batch.error(1, "bad")) == "b.jsonl, line 2: bad" and len(batch.reading.shards) == 2
    with pytest.raises(ReadError, match=r"differ: a\.csv .* but c\.jsonl"):
        read(["a.csv", "c.jsonl"], "jaccard")
    with pytest.raises(ReadError, match="no rows"):
        read([], "jaccard")
