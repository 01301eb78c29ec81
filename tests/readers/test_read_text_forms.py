"""One table, saved in the ways people save it, gives one result."""

import bz2
import codecs
import gzip
import io
import lzma
import unicodedata

import numpy as np
import pytest

from robust_ann.readers import ReadError, ReadWarning, read, read_chunks, shingles

pytestmark = pytest.mark.filterwarnings("error")

LABELS = ["café", "b c", "Zoë"]
HASHES = ["0123456789012345", "1e50000000000000", "00ff00ff00ff00ff"]
TEXTS = ["crème brûlée", "second text", "third one"]
TABLES = {
    "hamming": ("hash", HASHES, [list(bytes.fromhex(code)) for code in HASHES]),
    "cosine": (
        "x,y",
        ["1234.5,0.1", "-2.5,12000", "3.125,4e-3"],
        [[1234.5, 0.1], [-2.5, 12000], [3.125, 0.004]],
    ),
    "jaccard": ("text", TEXTS, [shingles(text) for text in TEXTS]),
}


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


FORMS = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf16-unmarked": lambda text: text.encode("utf-16-le"),
    "utf32": lambda text: text.encode("utf-32"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no-last-newline": str.rstrip,
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
    "no-break-spaces": lambda text: text.replace(" ", "\xa0"),
    "tabs": lambda text: text.replace(",", "\t"),
    "pipes": lambda text: text.replace(",", "|"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal-commas": lambda text: text.replace(",", ";").replace(".", ","),
    "thousands": lambda t: t.replace(",", ";").replace(".", ",").replace("1234,", "1.234,"),
    "sep-line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "spaces": lambda text: text.replace(",", " , "),
    "quoted": each_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(","))),
    "trailing-delimiter": each_line(lambda line: line + ","),
    "empty-rows": each_line(lambda line: f"\n{line}\n,,\n  "),
    "title": lambda text: "Export of 2024, part 2\n\n" + text,
    "close-title": lambda text: "Export\n" + text,
    "padded-title": lambda text: "Export,,\n" + text,
    "metadata": lambda text: "Exported,2024-01-31\nRows,3\n\n" + text,
    "comment": lambda text: "# made by hand\n" + text,
    "fenced": lambda text: f"```csv\n{text}```\n",
    "upper-header": lambda text: text.replace("id,name", "ID,Name"),
    "repeated-header": lambda text: text + "\ufeff" + text.splitlines()[0],
    "extra-column": each_line(lambda line: line + (",note" if "name" in line else ",checked")),
}


def clean_table(metric):
    header, cells, _ = TABLES[metric]
    rows = [f"{n},{label},{cell}" for n, label, cell in zip((7, 0, 9), LABELS, cells, strict=True)]
    return "\n".join([f"id,name,{header}", *rows, ""])


def assert_is_the_table(batch, metric):
    rows = batch.rows if metric == "jaccard" else batch.rows.tolist()
    assert (rows, batch.ids.tolist(), batch.labels) == (TABLES[metric][2], [7, 0, 9], LABELS)


@pytest.mark.parametrize("metric", TABLES)
@pytest.mark.parametrize("form", FORMS)
def test_form(tmp_path, metric, form):
    data = FORMS[form](clean_table(metric))
    path = tmp_path / "données.CSV"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    assert_is_the_table(read(path, metric), metric)


@pytest.mark.parametrize("metric", TABLES)
def test_western_code_page_is_read_with_a_warning(metric):
    data = clean_table(metric).encode("cp1252")
    with pytest.warns(ReadWarning, match="line 2.*Windows-1252.*--encoding"):
        assert_is_the_table(read(io.BytesIO(data), metric, format="csv"), metric)
    assert_is_the_table(read(io.BytesIO(data), metric, format="csv", encoding="cp1252"), metric)


@pytest.mark.parametrize(
    ("encoding", "label"), [("cp1251", "Москва.jpg"), ("gbk", "北京市"), ("cp932", "表ソ")]
)
@pytest.mark.parametrize("template", ["name,hash\n{},{}\n", '\n{{"name":"{}","hash":"{}"}}\n'])
def test_other_code_pages_need_naming(encoding, label, template):
    data = template.format(label, HASHES[0]).encode(encoding)
    with pytest.raises(ReadError, match=r"line 2: .*encoding= \(--encoding\)"):
        read(io.BytesIO(data), "hamming")
    assert read(io.BytesIO(data), "hamming", encoding=encoding).labels == [label]


def test_code_page_of_an_unused_cell_does_not_matter():
    data = f"name,hash\nМосква,{HASHES[0]}\n".encode("cp1251")  # noqa: RUF001
    assert read(io.BytesIO(data), "hamming", label=False).labels is None


def test_lines_count_blank_lines_and_breaks_in_quotes():
    batch = read(io.StringIO('Title\n\nname,x,y\n"a\n# b",1.5,2\n\nc,3,4\n'), "cosine")
    assert (batch.lines.tolist(), batch.labels) == ([4, 7], ["a\n# b", "c"])
    assert str(batch.error(1, "too far")) == "stream, line 7: too far"


def test_lines_of_text_are_shingled_and_label_themselves():
    batch = read(io.StringIO('name,x\n\n# "ab\nxy\n'), "jaccard")
    assert batch.rows == [{"name", "ame,", "me,x"}, {'# "a', ' "ab'}, {"xy"}]
    assert (batch.labels, batch.lines.tolist()) == (["name,x", '# "ab', "xy"], [1, 3, 4])
    assert read(io.StringIO("abc"), "jaccard", shingle_size=2).rows == [{"ab", "bc"}]


def test_shingles():
    assert shingles(" a \t be\u0301 ", 3) == {"a b", " bé"}
    assert shingles("  ") == set()
    with pytest.raises(ValueError, match="at least 1"):
        shingles("abc", 0)


@pytest.mark.parametrize("chunk_rows", [1, 7, 1000])
def test_chunks_hold_every_float_exactly(chunk_rows):
    vectors = np.random.default_rng(0).normal(size=(450, 3))
    text = io.StringIO()
    np.savetxt(text, vectors)
    text.seek(0)
    chunks = list(read_chunks(text, "euclidean", chunk_rows=chunk_rows))
    assert max(map(len, chunks)) == min(chunk_rows, 450)
    assert np.array_equal(np.concatenate([chunk.rows for chunk in chunks]), vectors)
    assert np.concatenate([chunk.lines for chunk in chunks]).tolist() == list(range(1, 451))
    assert not text.closed


@pytest.mark.parametrize(
    ("metric", "line"),
    [("hamming", "00ff00ff"), ("cosine", "1.5,2"), ("cosine", "[1, 2]"), ("jaccard", "a text")],
)
def test_standard_input_is_read_only_as_far_as_needed(monkeypatch, metric, line):
    data = io.BytesIO(f"{line}\n".encode() * 200_000)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(data))
    batch = next(read_chunks("-", metric, chunk_rows=10))
    assert (len(batch), batch.file) == (10, "standard input")
    assert data.tell() < 100_000


@pytest.mark.parametrize("text", ["", "\n \n", "name,hash\n", "# nothing yet\n"])
def test_no_rows(text):
    assert list(read_chunks(io.StringIO(text), "hamming")) == []
    with pytest.raises(ReadError, match="holds no rows"):
        read(io.StringIO(text), "hamming")
