"""`robust_ann.dedupe`, on each kind of table."""

import numpy as np
import pytest

import robust_ann as ra

TERMS = "You may copy and share this work as long as you keep this notice with it."
TEXTS = [TERMS, "Soup is served from noon until it runs out.", None, TERMS + " Thanks!", None]
TABLE = {"text": TEXTS, "stars": [1, 2, 3, 5, None], "doc": [{"body": text} for text in TEXTS]}


def library(name):
    return pytest.importorskip(name)


COLUMNS = {
    "list": lambda: TEXTS,
    "numpy": lambda: np.array(TEXTS, object),
    "pandas": lambda: library("pandas").Series(TEXTS, index=[9, 8, 7, 6, 5], dtype="string"),
    "polars": lambda: library("polars").Series(TEXTS),
    "arrow": lambda: library("pyarrow").chunked_array([TEXTS[:2], TEXTS[2:]]),
}
TABLES = {
    "records": lambda: [
        dict(zip(TABLE, x, strict=True)) for x in zip(*TABLE.values(), strict=True)
    ],
    "pandas": lambda: library("pandas").DataFrame(TABLE, index=[9, 8, 7, 6, 5]),
    "polars": lambda: library("polars").DataFrame(TABLE),
    "arrow": lambda: library("pyarrow").table(TABLE),
    "dataset": lambda: library("datasets").Dataset.from_dict(TABLE).with_format("numpy"),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_comes_back_as_the_same_kind(kind):
    column = COLUMNS[kind]()
    result = ra.dedupe(column, shingle_words=3)
    assert type(result.data) is type(column) and len(result.data) == 4
    assert [str(cell) for cell in result.data][:2] == TEXTS[:2]
    assert result.kept.tolist() == [0, 1, 2, 4]
    assert (result.dropped.tolist(), result.witnesses.tolist()) == ([3], [0])
    assert result.distances.tolist() == [1 / 15]


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("columns", [None, "doc.body"])
def test_a_table_keeps_its_best_rows(kind, columns):
    table = TABLES[kind]()
    result = ra.dedupe(table, columns=columns or "text", keep="max:stars")
    assert type(result.data) is type(table) and result.kept.tolist() == [1, 2, 3, 4]
    assert len(ra.dedupe(result.data, columns=columns or "text").dropped) == 0 < len(result.data)


def test_a_shuffled_dataset_of_chats():
    chats = [[{"role": "user", "content": text}] for text in (TERMS, TEXTS[1], TERMS.upper())]
    data = library("datasets").Dataset.from_dict({"messages": chats, "n": [0, 1, 2]})
    result = ra.dedupe(data.select([2, 1, 0]), columns="messages", normalize=True)
    assert list(result.data["n"]) == [2, 1]
    assert ra.dedupe(data["messages"], normalize=True).data == chats[:2]


def test_overlap_keeps_the_longest_and_nothing_gives_nothing():
    assert ra.dedupe([TERMS[10:40], TERMS], 0, metric="overlap").data == [TERMS]
    assert ra.dedupe([]).data == []
    assert ra.dedupe([{"text": "abc", "n": 1}] * 2).kept.tolist() == [0]


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (TERMS, {}, "not a str"),
        ({"train": TEXTS}, {}, "give one split"),
        ([TERMS, 5], {}, "row 1: expected text"),
        ([{"a": "x", "b": "y"}], {}, "say which of"),
        ([{"a": "x"}], {"columns": "b"}, "no column 'b'"),
        ([{"text": "x", "v": "3/4/2020"}], {"keep": "max:v"}, "neither a number nor a date"),
        (TEXTS, {"keep": "max:v"}, "needs a table"),
        (TEXTS, {"keep": "best"}, "keep must be one of"),
        (TEXTS, {"metric": "cosine"}, "Index.duplicates"),
        (TEXTS, {"shingle_size": 0}, "shingle_size"),
    ],
)
def test_mistakes(data, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ra.dedupe(data, **options)
