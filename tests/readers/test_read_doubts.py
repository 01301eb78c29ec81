"""Text that could be misread: the right reading, a warning that names both, or an error."""

import io
import json

import numpy as np
import pytest

from robust_ann.readers import ReadError, Reading, ReadWarning, read, read_chunks

pytestmark = pytest.mark.filterwarnings("error")

A, B = "0123456789012345", "00ff00ff00ff00ff"
VECTORS = [[0.5, 1.5, 0.25], [2.5, 3.5, -1.0]]


def parse(text, metric="cosine", **options):
    return read(io.StringIO(text), metric, **options)


def test_the_reading_says_what_was_chosen():
    text = "Export\n\nid;name;x;y;note\n" + "".join(f"{n};a;0,5;1,5;ok\n" for n in (4, 9, 2))
    reading = parse(text).reading
    assert reading == Reading(
        format="csv",
        delimiter=";",
        header=3,
        rows=3,
        dim=2,
        content="vectors",
        data=("x", "y"),
        id="id",
        label="name",
        left_out=("note",),
    )
    assert str(reading) == (
        "3 rows (csv, split at semicolons, header on line 3): vectors of 2 dimensions from "
        "'x', 'y'; ids from 'id'; labels from 'name'; left out 'note'"
    )
    chunks = read_chunks(io.StringIO(text), "cosine", chunk_rows=2)
    assert [chunk.reading.rows for chunk in chunks] == [2, 1]


@pytest.mark.parametrize(
    ("metric", "text", "said"),
    [
        ("hamming", A, "1 row (text): hex hashes of 64 bits"),
        ("hamming", "[1, 0, 1]", "1 row (jsonl): unpacked hashes of 3 bits"),
        ("jaccard", "some text", "1 row (text): 4-character shingles"),
        ("jaccard", '{"items": [1], "n": 2}', "1 row (jsonl): sets from 'items'; left out 'n'"),
        (
            "hamming",
            f"a\t{A}\t97",
            "1 row (tsv): hex hashes of 64 bits from column 2; labels from column 1; "
            "left out column 3",
        ),
    ],
)
def test_the_reading_of_each_kind_of_row(metric, text, said):
    assert str(parse(text, metric).reading) == said


@pytest.mark.parametrize("name", ["embedding", "v"])
@pytest.mark.parametrize(
    "spelling",
    [
        "[np.float32({}), np.float32({}), np.float32({})]",
        "(np.float64({}), np.float64({}), np.float64({}))",
        "array([{}, {}, {}], dtype=float32)",
        "tensor([{}, {}, {}], device='cuda:0')",
        "[[{} {}\n {}]]",
        "{{{},{},{}}}",
        "{},{},{}",
        "{};{};{}",
        "[{}|{}|{}]",
    ],
)
def test_printed_vectors(name, spelling):
    rows = [f'a,{2020 + n},"{spelling.format(*row)}"\n' for n, row in enumerate(VECTORS)]
    batch = parse(f"name,year,{name}\n" + "".join(rows))
    assert (batch.rows.tolist(), batch.reading.left_out) == (VECTORS, ("year",))


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("embedding", "<tf.Tensor shape=(3,)>"),
        ("Text Embedding", None),
        ("vec", {"shape": [1], "bytes": "AAAAPw=="}),
        ("embedding", "[0.5, 1.5, 0."),
        ("embedding", "[0.5 1.5 ... 2.5]"),
        ("embedding_v2", "AAAAPwAAwD8AAIA+AAAAPwAAwD8AAIA+"),
        ("v", "DenseVector([0.5, 1.5, 2.5])"),
        ("v", "[[0.5, 1.5], [2.5, 3.5]]"),
        ("data", {"embedding": [[0.5] * 4] * 2}),
    ],
    ids=range(9),
)
@pytest.mark.parametrize("format", ["csv", "jsonl", "parquet"])
def test_nothing_stands_in_for_a_vector_that_cannot_be_read(format, name, cell):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"name": ["a", "b"], "year": [2020, 1999], name: [cell, cell]})
    write = {"csv": frame.to_csv, "parquet": frame.to_parquet}.get(format)
    data = write(index=False) if write else frame.to_json(orient="records", lines=True)
    with pytest.raises(ReadError, match=rf"in '{name}(\.embedding)?', "):
        read(io.BytesIO(data if isinstance(data, bytes) else data.encode()), "cosine")


def test_nothing_stands_in_for_a_hash_that_cannot_be_read():
    with pytest.raises(ReadError, match="'phash', 'md5'"):
        parse(f"phash,md5\nq83vEjRWeJA=,{A}{B}", "hamming")


@pytest.mark.parametrize("name", ["embedding_model", "has_embedding", "features"])
def test_a_column_that_only_speaks_of_vectors_is_passed_over(name):
    assert parse(f"x,y,{name}\n0.5,1.5,yes").rows.tolist() == [[0.5, 1.5]]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("a\t0.5,1.5,0.25\nb\t2.5,3.5,-1", ["a", "b"]),
        ("name\tv\na\t0.5, 1.5, 0.25\nb\t2.5, 3.5, -1", ["a", "b"]),
        ("item 1,0.5,1.5,0.25\nitem 2,2.5,3.5,-1", ["item 1", "item 2"]),
        ("item 7\t0.5\t1.5\t0.25\nitem 7\t2.5\t3.5\t-1", ["item 7", "item 7"]),
        ("a 0.5\t1.5\t0.25\nb 2.5\t3.5\t-1", ["a", "b"]),
        ("name,x,y,z\na|1,0.5,1.5,0.25\nb|2,2.5,3.5,-1", ["a|1", "b|2"]),
        ("name 0.5 1.5 0.25\nid 2.5 3.5 -1", ["name", "id"]),
        ("name,2022,2023,2024\na,0.5,1.5,0.25\nb,2.5,3.5,-1", ["a", "b"]),
        ("name,400.5,410.5,420.5\na,0.5,1.5,0.25\nb,2.5,3.5,-1", ["a", "b"]),
        ("#note\n#name,x,y,z\na,0.5,1.5,0.25\n#note\n#b,2.5,3.5,-1", ["a", "#b"]),
    ],
)
def test_a_label_and_its_numbers(text, labels):
    batch = parse(text)
    assert (batch.rows.tolist(), batch.labels) == (VECTORS, labels)


WIDE = "\nFrance,1.5,2.5,3.5\nSpain,4.5,0.5,6.5\nPeru,7.5,8.5,0.5"
STRAY = 'id\ttext\n1\t"Stop\n2\tplain\n3\t12"\n4\tlast'
BITS = "01" * 32


@pytest.mark.parametrize(
    ("metric", "text", "cause", "likely", "settled", "other"),
    [
        ("cosine", "country,2022,2023,2024" + WIDE, "a header, not data", (3, 3), "header", False),
        ("cosine", "country,1990,2000,2015" + WIDE, "a header, not", (3, 3), "header", False),
        ("cosine", "100,200,300\n3.5,1.5,2", "data, not a header", (2, 3), "header", True),
        ("cosine", "Chad,1,2,3" + WIDE, "data, not a header", (4, 3), "header", True),
        ("cosine", "name,7,2\na,3,4", "a header, not data", (1, 2), "header", False),
        ("jaccard", STRAY, "lines 2 to 4 for 3 rows", (4, None), "quotes", True),
        ("jaccard", STRAY.replace("\t", ","), "2 to 4 for one row", (2, None), "quotes", False),
        ("cosine", "a 0.5,1.5\nb 2.5,3.5", "spaces, not at commas", (2, 2), "delimiter", ","),
        ("cosine", "a|1,0.5\nb|2,3.5", "commas, not at bars", (2, 1), "delimiter", "|"),
        ("cosine", "key,x,y\n0.5,1.5,2.5", "left out 'key'", (1, 2), "columns", "1-"),
        ("cosine", 'x,y,box\n0.5,1,"[1,2,3]"', "'box', not from 'x'", (1, 3), "columns", "x,y"),
        ("cosine", 'x,y,tags\n0.5,1,"1,2,3"', "'y', not from 'tags'", (1, 2), "columns", "tags"),
        ("hamming", BITS, "hex digits.*not as bits", (1, 256), "hash_format", "bits"),
        ("hamming", "0b" + BITS, "hex digits.*not as bits", (1, 264), "hash_format", "bits"),
    ],
    ids=range(14),
)
def test_two_readings_are_named_with_the_option(metric, text, cause, likely, settled, other):
    with pytest.warns(ReadWarning, match=f"{cause}.*{settled}="):
        reading = parse(text, metric, format="csv").reading
    assert (reading.rows, reading.dim) == likely
    reading = parse(text, metric, format="csv", **{settled: other}).reading
    assert (reading.rows, reading.dim) != likely


def test_a_quoted_cell_of_several_lines_is_no_doubt():
    batch = parse('id\ttext\n1\t"Dear all,\nhello"\n2\tlast', "jaccard", format="tsv")
    assert batch.labels == ["Dear all,\nhello", "last"]


def test_signed_32_bit_hashes_in_text():
    with pytest.warns(ReadWarning, match="fit 32 bits"):
        parse('{"hash": -2147483648}\n{"hash": 0}', "hamming")


@pytest.mark.parametrize("count_line", [False, True])
@pytest.mark.parametrize("end", ["\n", " \r\n"])
def test_word_vectors(count_line, end):
    words = ["name", "#", "//", "a\xa0b", "a\u2028b", ",", '"', '""', "1984", "#tag", ". . ."]
    words += ["the", "of", "and"]
    vectors = np.random.default_rng(0).normal(size=(len(words), 8)).round(4).tolist()
    lines = [" ".join([word, *map(str, row)]) for word, row in zip(words, vectors, strict=True)]
    text = end.join([f"{len(words)} 8"] * count_line + lines) + end
    batch = read(io.BytesIO(text.encode()), "cosine")
    assert batch.rows.tolist() == vectors
    assert batch.labels == [word.replace("\xa0", " ") for word in words]


def test_two_columns_of_words_are_no_phrase():
    header = " ".join(["name", "kind", *(f"x{at}" for at in range(8))])
    assert parse(header + "\nrun verb" + " 0.5" * 8).labels == ["run"]


def test_the_count_line_of_word_vectors():
    nodes = "2 3\n17 0.5 1.5 0.25\n4 2.5 3.5 -1\n"
    assert (parse(nodes).labels, parse(nodes).rows.tolist()) == (["17", "4"], VECTORS)
    assert parse(nodes, id=1).ids.tolist() == [17, 4]
    with pytest.warns(ReadWarning, match="announces 92 words, but there are 2"):
        parse("9" + nodes)
    with pytest.raises(ReadError, match="line 4: this row has 5 cells"):
        parse("3" + nodes[1:] + "of 0.5 0.5 0.5 0.5\n")
    with pytest.raises(ReadError, match="binary format"):
        read(io.BytesIO(b"1 2\nthe " + np.float32([0.5, 1.5]).tobytes()), "cosine")
    assert parse("2 3\n4.5 5.5").rows.tolist() == [[2, 3], [4.5, 5.5]]


@pytest.mark.parametrize("remark", ["#comment", "#software=X (2010)", "#made by hand, really, yes"])
@pytest.mark.parametrize("row", ["{}", "a,{}"])
def test_a_comment_needs_no_space(remark, row):
    text = "\n".join([remark, remark, row.format(A), remark, row.format(B)])
    assert parse(text, "hamming").lines.tolist() == [3, 5]


def test_a_damaged_row_is_no_comment():
    with pytest.raises(ReadError, match="line 3: this row has 3 cells"):
        parse(f"a,{A}\nb,{A}\n#c,d,{B}", "hamming")


def test_a_geometry_beside_coordinates_is_no_vector():
    assert parse("x,y,geometry\n0.5,1.5,POINT (0.5 1.5)").reading.data == ("x", "y")


def test_a_spreadsheet_error_is_no_comment():
    for error in ("#N/A", "#VALUE!", "#NAME?"):
        with pytest.raises(ReadError, match="line 2: the hash is missing"):
            parse(f"{A}\n{error}\n{B}", "hamming")


@pytest.mark.parametrize(
    ("cell", "members"),
    [
        ("['a b' 'c']", {"a b", "c"}),
        ("[1 2 3]", {1, 2, 3}),
        ("[np.int64(1), np.int64(2)]", {1, 2}),
        ("{np.str_('a')}", {"a"}),
        ("set()", set()),
    ],
)
def test_printed_sets(cell, members):
    assert parse(f'items\n"{cell}"', "jaccard", format="csv").rows == [members]


def test_bits_as_sets():
    assert parse("[false, false, true, true]", "jaccard").rows == [{2, 3}]
    with pytest.warns(ReadWarning, match="items 0 and 1, not as bits"):
        assert parse("[0, 0, 1, 1]", "jaccard").rows == [{0, 1}]


@pytest.mark.parametrize("numbers", [2, 2000])
@pytest.mark.parametrize("metric", ["cosine", "jaccard"])
def test_a_json_object_over_several_lines(metric, numbers):
    with pytest.raises(ReadError, match="line 1: a JSON value runs over several lines"):
        parse(json.dumps({"v": [0.5] * numbers}, indent=2), metric)


def test_a_vector_that_first_appears_late():
    text = '{"year": 1999}\n' * 200 + '{"year": 1999, "embedding": [0.5, 1.5]}'
    with pytest.warns(ReadWarning, match="line 201: left out 'embedding'"):
        parse(text)
