"""Which columns are read, at any depth: the same choice in JSON Lines, Parquet and Feather."""

import io
import json
import warnings

import numpy as np
import pytest

from robust_ann.readers import ReadError, ReadWarning, read, shingles

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")

pytestmark = pytest.mark.filterwarnings("error")

QUESTIONS = ["How do I reset it?", "Where is my parcel?", "Can I pay in cash?"]
VECTORS = [[0.5, 1.5], [2.5, -1.0]]
HASHES = ["00ff00ff00ff00ff", "0123456789abcdef"]


@pytest.fixture(params=["jsonl", "parquet", "feather"])
def parse(request):
    def parse(records, metric, **options):
        file, table = io.BytesIO(), pa.Table.from_pylist(records)
        if request.param == "jsonl":
            file.write("".join(json.dumps(record) + "\n" for record in records).encode())
        elif request.param == "parquet":
            pq.write_table(table, file)
        else:
            with pa.ipc.new_file(file, table.schema) as writer:
                writer.write_table(table)
        return read(io.BytesIO(file.getvalue()), metric, **options)

    return parse


@pytest.mark.parametrize(
    ("rest", "name"),
    [
        ({"tags": ["faq"]}, "tags"),
        ({"votes": [1, 2, 3]}, "votes"),
        ({"source": "the help desk"}, "source"),
        ({"turns": [{"role": "system", "content": "Be kind."}]}, "turns"),
    ],
)
def test_a_text_beside_another_candidate_needs_a_choice(parse, rest, name):
    records = [{"question": text, **rest} for text in QUESTIONS]
    with pytest.raises(ReadError, match=f"'question', '{name}' could each.*--columns"):
        parse(records, "jaccard")
    assert parse(records, "jaccard", columns="question").rows == list(map(shingles, QUESTIONS))


def test_a_nested_text_does_not_give_way_to_tags_in_silence(parse):
    records = [{"tags": ["faq"], "post": {"question": text}} for text in QUESTIONS]
    with pytest.raises(ReadError, match=r"'post\.question', 'tags' could each"):
        parse(records, "jaccard")


def test_a_named_column_that_repeats_itself_is_doubted(parse):
    with pytest.warns(ReadWarning, match="from 'items', not from 'question'"):
        parse([{"question": text, "items": ["faq"]} for text in QUESTIONS], "jaccard")


@pytest.mark.parametrize(
    ("record", "column"),
    [
        (lambda x: {"rating": 4.5, "doc": {"vector": x}}, "doc.vector"),
        (lambda x: {"a": 1.5, "x": {"y": {"embedding": x}}}, "x.y.embedding"),
        (lambda x: {"year": 2020, "embedding": {"model": "m", "data": x}}, "embedding.data"),
        (lambda x: {"tags": ["a"], "doc": {"v": x, "shape": [2]}}, "doc.v"),
    ],
)
def test_a_nested_vector_is_found(parse, record, column):
    batch = parse(list(map(record, VECTORS)), "cosine")
    assert (batch.rows.tolist(), batch.reading.data) == (VECTORS, (column,))


def test_other_numbers_beside_the_vectors_are_named(parse):
    with pytest.warns(ReadWarning, match=r"from 'doc\.vector', not from 'a', 'b'"):
        parse([{"a": 1.5, "b": 2.5, "doc": {"vector": x}} for x in VECTORS], "cosine")
    with pytest.warns(ReadWarning, match="from 'values', not from 'terms'"):
        parse([{"terms": [3, 70], "values": x} for x in VECTORS], "cosine")


def test_two_nested_vectors_need_a_choice(parse):
    records = [{"title": {"vector": x}, "body": {"vector": x[::-1]}} for x in VECTORS]
    with pytest.raises(ReadError, match=r"'title\.vector', 'body\.vector'.*--columns"):
        parse(records, "cosine")
    assert parse(records, "cosine", columns="title.vector").rows.tolist() == VECTORS


def test_nested_hashes_ids_and_labels(parse):
    records = [
        {"size": 3, "image": {"pdq": x, "n": 7 + n, "url": "u"}} for n, x in enumerate(HASHES)
    ]
    batch = parse(records, "hamming", id="image.n", label="image.url")
    assert [row.tobytes().hex() for row in batch.rows] == HASHES
    assert (batch.ids.tolist(), batch.labels) == ([7, 8], ["u", "u"])


def test_a_nested_id_is_not_taken_unasked(parse):
    assert parse([{"vector": x, "author": {"id": 5}} for x in VECTORS], "cosine").ids is None


@pytest.mark.parametrize(
    "record",
    [
        lambda at, values: {"indices": at, "values": values},
        lambda at, values: {"id": at[0], "sparse": {"indices": at, "values": values}},
        lambda at, values: {"features": {"size": 99, "indices": at, "values": values}},
        lambda at, values: {"sparse_indices": at, "sparse_values": values},
    ],
)
def test_indices_and_values_are_a_sparse_vector(parse, record):
    rows = parse([record([3, 70], [0.5, 0.25]), record([5], [2.0])], "cosine").rows.tocoo()
    assert list(zip(rows.row, rows.col, rows.data, strict=True)) == [
        (0, 3, 0.5),
        (0, 70, 0.25),
        (1, 5, 2.0),
    ]


def test_an_object_of_weights_is_a_sparse_vector():
    rows = read(io.StringIO('{"vector": {"3": 0.5, "70": 0.25}}\n'), "cosine").rows
    assert (rows.indices.tolist(), rows.data.tolist()) == ([3, 70], [0.5, 0.25])


@pytest.mark.parametrize(
    ("indices", "metric", "cause"),
    [
        ([3], "cosine", "1 indices for 2 values"),
        ([3, 3], "cosine", "given twice"),
        ([3, -1], "cosine", "not a whole number"),
        ([3, 4], "manhattan", "the vectors are sparse"),
    ],
)
def test_faults_in_sparse_vectors(parse, indices, metric, cause):
    with pytest.raises(ReadError, match=cause):
        parse([{"indices": indices, "values": [0.5, 0.25]}], metric)


def test_several_fields_are_shingled_apart(parse):
    records = [{"instruction": "add these", "input": x, "output": "3"} for x in ("one two", None)]
    rows = parse(records, "jaccard", columns="instruction,input", shingle_words=2).rows
    first, second = (shingles(text, words=2) for text in ("add these", "one two"))
    assert rows == [first | second, first]


@pytest.mark.parametrize("columns", ["doc.text", None])
def test_a_nested_text(parse, columns):
    records = [{"lang": "en", "doc": {"text": text, "year": 2020}} for text in QUESTIONS]
    assert parse(records, "jaccard", columns=columns).rows == list(map(shingles, QUESTIONS))


@pytest.mark.parametrize("columns", ["messages", None])
@pytest.mark.parametrize(
    "turn",
    [
        lambda text: {"role": "user", "content": text},
        lambda text: {"from": "human", "value": text},
        lambda text: {"role": "user", "content": [{"type": "text", "text": text}]},
    ],
)
def test_a_chat_is_the_texts_of_its_turns(parse, columns, turn):
    chats = [QUESTIONS[:2], QUESTIONS[2:]]
    batch = parse([{"messages": list(map(turn, x))} for x in chats], "jaccard", columns=columns)
    assert batch.rows == [set().union(*map(shingles, chat)) for chat in chats]


def test_a_turn_without_content_adds_nothing(parse):
    said = {"role": "user", "content": QUESTIONS[0]}
    chats = [[{"role": "system"}, said], [{"role": "system", "content": None}, said]]
    assert parse([{"messages": x} for x in chats], "jaccard").rows == [shingles(QUESTIONS[0])] * 2


@pytest.mark.parametrize("content", [None, ""])
def test_chats_that_differ_only_in_a_call_of_a_tool_differ(content):
    turns = (
        [{"role": "assistant", "content": content, "tool_calls": [x]}] for x in ("sum", "sort")
    )
    text = "".join(json.dumps({"messages": chat}) + "\n" for chat in turns)
    first, second = read(io.StringIO(text), "jaccard").rows
    assert first and second and first != second


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="Parquet cannot hold views")
def test_a_struct_of_string_views(tmp_path):
    kind = pa.struct([("text", pa.string_view()), ("tags", pa.list_(pa.string_view()))])
    column = pa.array([{"text": text, "tags": ["a"]} for text in QUESTIONS], kind)
    pq.write_table(pa.table({"doc": column}), tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet", "jaccard").rows == list(map(shingles, QUESTIONS))


@pytest.mark.parametrize("nested", [False, True])
def test_bulky_columns_are_not_decoded(tmp_path, nested):
    """Their pages are overwritten, so that decoding any would fail."""
    images = [np.random.default_rng(n).bytes(300_000) for n in range(2)]
    columns = {"image": images, "vector": VECTORS, "id": [4, 5]}
    table = pa.table(columns)
    if nested:
        doc = pa.StructArray.from_arrays([pa.array(images), pa.array(VECTORS)], ["image", "vector"])
        table = pa.table({"doc": doc, "id": [4, 5]})
    pq.write_table(table, path := tmp_path / "a.parquet", use_dictionary=False)
    chunk = pq.read_metadata(path).row_group(0).column(0)
    with open(path, "r+b") as file:
        file.seek(chunk.data_page_offset)
        file.write(b"\xff" * chunk.total_compressed_size)
    batch = read(path, "cosine")
    assert (batch.rows.tolist(), batch.ids.tolist()) == (VECTORS, [4, 5])


def test_hive_partitions_are_columns(tmp_path):
    table = pa.table({"vector": VECTORS, "lang": ["en", "pt/BR"], "year": [2020, 2021]})
    pq.write_to_dataset(table, tmp_path, partition_cols=["year", "lang"])
    batch = read(tmp_path, "cosine", label="lang", id="year")
    assert (batch.rows.tolist(), batch.labels) == (VECTORS, ["en", "pt/BR"])
    assert batch.ids.tolist() == [2020, 2021]
    assert read(tmp_path, "cosine").reading.left_out == ("year", "lang")


def test_feather_version_1(tmp_path):
    feather = pytest.importorskip("pyarrow.feather")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        feather.write_feather(pa.table({"hash": HASHES}), tmp_path / "a.feather", version=1)
    assert [row.tobytes().hex() for row in read(tmp_path / "a.feather", "hamming").rows] == HASHES
