"""Which cells are data, and what is refused rather than guessed."""

import io
import pickle
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robust_ann.readers import ReadError, ReadWarning, read

pytestmark = pytest.mark.filterwarnings("error")

A, B = "0123456789012345", "00ff00ff00ff00ff"
CODES = [list(bytes.fromhex(A)), list(bytes.fromhex(B))]
VECTORS = [[0.5, 1.5], [2.5, 3.5]]


def parse(text, metric, **options):
    return read(io.StringIO(text), metric, **options)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (f"{A}\n{B}", None),
        (f"hash\n 0x{A} \n{B.upper()}", None),
        (f"{A}\n#{A}\n{B}", None),
        (f"a,{A}\nb,{B}", ["a", "b"]),
        (f'#a,\'{A}\nb,="{B}"', ["#a", "b"]),
        (f"{A},100,a\n{B},97,b", ["a", "b"]),
        (f"{A}  a 1.jpg\n{B}  b, c.jpg", ["a 1.jpg", "b, c.jpg"]),
        (f"10000001,{A},1700000000\n10000002,{B},1700000005", None),
        (f"md5,phash\n{A}{A},{A}\n{B}{B},{B}", [f"{A}{A}", f"{B}{B}"]),
        (f"id,hash\nx-1,{A}\nx-2,{B}", ["x-1", "x-2"]),
        (f'{{"hash": "{A}", "name": 1}}\n{{"name": "b", "hash": "{B}"}}', ["1", "b"]),
        (f'["{A}",\n"{B}"]', None),
        (f'"{A}"\n"{B}"', None),
    ],
)
def test_hashes_are_found(text, labels):
    batch = parse(text, "hamming", format="jsonl" if text[0] == "[" else None)
    assert (batch.rows.tolist(), batch.rows.dtype, batch.labels) == (CODES, "uint8", labels)


@pytest.mark.parametrize(
    ("text", "hash_format", "rows", "dtype"),
    [
        ("1e50\n1234", None, [[0x1E, 0x50], [0x12, 0x34]], "uint8"),
        ("a\n", "hex", [[1, 0, 1, 0]], "bool"),
        ("-1\n9007199254740993", "decimal", [2**64 - 1, 2**53 + 1], "uint64"),
        ('{"hash": 9007199254740993}', None, [2**53 + 1], "uint64"),
        ("101\n011", "bits", [[1, 0, 1], [0, 1, 1]], "bool"),
        ("1,0,1\n0,1,1", None, [[1, 0, 1], [0, 1, 1]], "bool"),
        ("[1, 0, 1]\n[false, true, true]", None, [[1, 0, 1], [0, 1, 1]], "bool"),
        ("10,200\n30,40", "bytes", [[10, 200], [30, 40]], "uint8"),
    ],
)
def test_other_spellings_of_hashes(text, hash_format, rows, dtype):
    batch = parse(text, "hamming", hash_format=hash_format)
    assert (batch.rows.tolist(), batch.rows.dtype) == (rows, dtype)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0.5 1.5\n  2.5   3.5", {}),
        ("0,5 1,5\n2,5 3,5", {}),
        ("0,500;1,500\n2,500;3,500", {}),
        ('"0,5","1,5"\n"2,5","3,5"', {}),
        (",0,1\n0,0.5,1.5\n1,2.5,3.5", {}),
        ('"x","y"\n"1",0.5,1.5\n"2",2.5,3.5', {}),
        ("x,y\n0.5,1.5,\n2.5,3.5,", {}),
        ("# id x y\n4.0e+00 0.5 1.5\n9.0e+00 2.5 3.5", {}),
        ("label,p0,p1\n7,0.5,1.5\n7,2.5,3.5", {}),
        ("userId,x,y,day\n7,0.5,1.5,2024-01-31\n7,2.5,3.5,31.01.2024", {}),
        ("name,400,410\na,0.5,1.5\nb,2.5,3.5", {}),
        ('n,embedding\n5,"[0.5, 1.5]"\n6,[2.5 3.5]', {}),
        ("the 0.5 1.5\n1984 2.5 3.5", {"label": 1}),
        ("2 2\nthe 0.5 1.5\nof 2.5 3.5", {"skip": 1}),
        ("0,0.5,1.5\n1,2.5,3.5", {"id": 1}),
        ("0,0.5,1.5\n1,2.5,3.5", {"columns": "2-"}),
        ("a-1,b,c\n9,1.5,0.5\n9,3.5,2.5", {"columns": "C,b"}),
        ("a-1,b,c\n0.5,1.5,9\n2.5,3.5,9", {"columns": "a-1-b"}),
        ("0,1\n0.5,1.5\n2.5,3.5", {"header": True}),
        ("[0.5, 1.5]\n[2.5, 3.5]", {}),
        ("(0.5, 1.5)\n(2.5, 3.5)", {}),
        ("name,v\na,0.5 1.5\nb,2.5 3.5", {}),
        ("name,x,y\nid,0.5,1.5\nb,2.5,3.5", {}),
        ('the 0.5 1.5\n" 2.5 3.5', {}),
        ('{"x": 0.5, "y": 1.5}\n{"y": 3.5, "x": 2.5}', {}),
        ('[\n{"v": [0.5, 1.5], "score": 1},\n{"v": [2.5, 3.5]}\n]', {}),
    ],
)
def test_vectors_are_found(text, options):
    rows = parse(text, "euclidean", **options).rows
    assert (rows.tolist(), rows.dtype) == (VECTORS, "float64")


def test_zero_one_below_a_header_is_data():
    assert parse("x,y\n0,1\n5,5", "cosine").rows.tolist() == [[0, 1], [5, 5]]


def test_text_above_a_seeming_header_is_not_dropped_silently():
    text = "q1,hello\nq2,text\nq3,bye"
    with pytest.warns(ReadWarning, match="line 2.*--header"):
        parse(text, "jaccard", format="csv")
    assert len(parse(text, "jaccard", header=False, columns=2)) == 3


def test_column_names_put_a_second_file_in_the_same_order():
    first = parse("x,y\n0.5,1.5", "cosine")
    assert parse("Y,X\n1.5,0.5", "cosine", columns=first.columns).rows.tolist() == [[0.5, 1.5]]


@pytest.mark.parametrize("template", ["id,x\n{},1\n{},2", '{{"id":{},"x":1}}\n{{"id":{},"x":2}}'])
def test_large_ids_stay_exact(template):
    ids = [2**53 + 1, 2**63 - 1]
    assert parse(template.format(*ids), "cosine").ids.tolist() == ids
    assert parse(template.format(*ids), "cosine", id=False).ids is None


def test_sets_and_their_labels():
    assert parse('[2, 1, 1]\n["a"]\n[]', "jaccard").rows == [{1, 2}, {"a"}, set()]
    assert parse("set\n\"['a', 'b']\"", "jaccard", format="csv").rows == [{"a", "b"}]
    assert parse("text,note\nsome text,x", "jaccard", format="csv").labels == ["some text"]


@pytest.mark.parametrize(
    ("metric", "text", "line", "cause"),
    [
        ("hamming", f"{A}\n{B[:8]}\n{B}", 2, "8 digits, but the others have 16"),
        ("hamming", f"{B[:8]}\n{A}\n{B}", 1, "8 digits, but the others have 16"),
        ("hamming", f"{B[:-1]}g\n{A}", 1, "not a hash"),
        ("hamming", f"a,n/a\nb,{A}\nc,{B}", 1, "missing"),
        ("hamming", f"name,hash\na,\nb,{A}\nc,{B}", 2, "missing"),
        ("hamming", f"name,hash\na\nb,{A}\nc,{B}", 2, "1 cells"),
        ("hamming", f"name,hash\na,oops\nb,{A}\nc,{B}", 2, "damaged data"),
        ("hamming", f"hash\n{B}\n1.23457E+15", 3, "spreadsheet has rounded"),
        ("hamming", "9007199254740993123\n-5", 1, r"hash_format='hex' \(--hash-format hex\)"),
        ("hamming", f"phash,dhash\n{A},{B}", 2, r"'phash', 'dhash'.*columns= \(--columns\)"),
        ("hamming", "1,0,1\n1,200,0", 2, "--hash-format bytes"),
        ("hamming", "x,y\n0.5,1.5", 2, "expected hex hashes"),
        ("hamming", f'name,hash\n"a,{A}\nb,{B}', 2, "quote"),
        ("cosine", "0,0.5,1.5\n1,2.5,3.5", 1, r"id= \(--id\)"),
        ("cosine", "0.0e+00 5.0e-01\n1.0e+00 2.5e+00\n2.0e+00 1.0e+00", 1, "--id"),
        ("cosine", "sku,a,b\n71,0.5,1\n5,2.5,3.5\n900,1,1", 2, "'sku'.*--id"),
        ("cosine", "0.5,1.5,1\n2.5,3.5,0\n2.5,3.5,0", 1, "column 3.*--label"),
        ("cosine", "x0,x1,year\n0.5,1.5,1999", 2, "'year'.*--columns"),
        ("cosine", "x,y,z\nabc,1.5,2\nabc,2.5,3", 2, "not a number"),
        ("cosine", "mass,a,b\n1 kg,1.5,2\n2 kg,2.5,3", 2, "not a number"),
        ("hamming", f"md5,pdq\n{A}{B},ERROR", 2, "--columns"),
        ("cosine", "0,1,2\n3,4,5", 1, r"header=False \(--no-header\)"),
        ("cosine", "x\ty\n1,234\t5", 2, "--decimal"),
        ("cosine", "x;y\n1.234;5", 2, "--decimal"),
        ("cosine", "x;y\n1,5;2\n1.234;5", 3, "--decimal"),
        ("cosine", "x;y\n1,5;2\n2.5;5", 3, "decimal mark"),
        ("cosine", "x,y\n1.5,2\n2.5,3\n1,5,3", 4, "3 cells"),
        ("cosine", "0.5\n1.5,2,3\n2.5,3,1", 1, "1 cells"),
        ("cosine", "x,y\n1.5,$2\n2.5,$3", 2, "not a number"),
        ("cosine", "x,y\n1.5,2\n2.5,1_0", 3, "not a number"),
        ("cosine", "x,y,z\n1.5,1,\n2.5,7,", 2, "missing"),
        ("cosine", "x,y\n1.5,2\nnan,3", 3, "not a finite"),
        ("cosine", "x,y\n" + "1.5,2\n" * 300 + "1.5,two", 302, "not a number"),
        ("cosine", "id,x\n1,1\n-1,2", 3, "not a whole number"),
        ("cosine", "id,x\n1.5,1", 2, "not a whole number"),
        ("cosine", f"id,x\n{2**63},1", 2, "not a whole number"),
        ("cosine", "id,x\n1.23457E+17,1", 2, "rounded"),
        ("cosine", 'v\n"[0.5 ... 1.5]"', 2, "not a number"),
        ("cosine", "[1, 2]\n[1, 2]\n[1]", 3, "1 numbers"),
        ("cosine", "[1, 2]\n[1, 2", 2, "not valid JSON"),
        ("cosine", f"name,hash\na,{B}", 2, "no column of numbers"),
        ("jaccard", "[1]\n[1.5]", 2, "integers or strings"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_mistakes_name_line_and_cause(metric, text, line, cause):
    with pytest.raises(ReadError, match=f"^stream, line {line}: .*{cause}") as caught:
        parse(text, metric)
    assert pickle.loads(pickle.dumps(caught.value)).line == line


@pytest.mark.parametrize(
    ("metric", "text", "cause"),
    [
        ("hamming", f"Blocked images\n{A}\n{B}", "line 1.*for a header"),
        ("hamming", f"Blocked images\na,{A}\nb,{B}", "line 1.*for a title"),
        ("hamming", f"a,{A}\n# 1 hit,{A}\nb,{B}", "line 2.*for a comment"),
        ("cosine", "name,x,y\na,0.5,1.5\nb,2.5,3.5\nTotal,3,5", "line 4.*left out"),
    ],
)
def test_a_line_that_could_be_data_is_never_dropped_silently(metric, text, cause):
    with pytest.warns(ReadWarning, match=cause):
        assert parse(text, metric).rows.tolist() == (CODES if metric == "hamming" else VECTORS)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"label": "nam"}, "no column 'nam'.*--label.*'name', 'hash'"),
        ({"columns": 3}, "from 1 to 2"),
        ({"format": "xlsx"}, "--input-format"),
        ({"encoding": "hex"}, "--encoding"),
        ({"delimiter": "::"}, "--delimiter"),
        ({"shingle_size": 0}, "--shingle-size"),
        ({"dataset": "train"}, "does not apply"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ReadError, match=cause):
        parse(f"name,hash\na,{A}", "hamming", **options)


def test_unknown_option():
    with pytest.raises(TypeError, match="no option 'lable'"):
        parse(A, "hamming", lable="name")


PIECES = [*'\n\n\n,,;\t "[]{}:#.-01', "2.5", "id", "name", "x1", "x2", "nan", "²", '"v"', A, B]


@settings(max_examples=1500, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(PIECES), max_size=20).map("".join),
    st.sampled_from(["hamming", "cosine", "jaccard"]),
    st.sampled_from([None, "csv", "jsonl"]),
    st.sampled_from([{}, {"header": True}, {"header": False}, {"label": 1}, {"columns": "1-"}]),
)
def test_any_text_gives_rows_or_a_one_line_error(text, metric, format, options):
    """Derandomised, so it raises no false alarm."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReadWarning)
        try:
            batch = parse(text, metric, format=format, **options)
        except ReadError as error:
            assert len(str(error).splitlines()) == 1
        else:
            assert len(batch.rows) == len(batch) > 0
