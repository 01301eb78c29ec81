"""Each call of `Collection`, with the input that it takes and the input that it refuses."""

import copy
import pickle

import apsw
import numpy as np
import pytest
from collection_tools import assert_filled, fill, keys_of, numbered, points
from oracle import CASES, sparse_vectors

import robust_ann as ra


def test_an_existing_collection_needs_only_its_path(folder):
    with ra.Collection(folder, "minkowski", 1, p=3, memory="1MB", delta=1e-9) as live:
        assert live.dim is None and live.nearest([[1, 2, 3], [4, 5, 6]], 3) == [[], []]
        assert live.get("k0") == [None] and live.nearest([1], group_by="n") == [[]]
        fill(live, 0, 4)
    with ra.Collection(folder) as live, ra.Collection(folder, "minkowski", 1.0, memory="1MB"):
        assert (live.metric, live.radius, live.p, live.dim, len(live)) == ("minkowski", 1, 3, 2, 4)
        assert "k3" in live and "k4" not in live and 3 not in live and "\ud800" not in live
        assert_filled(live, 4)
    for conflict in ({"metric": "cosine"}, {"radius": 2}, {"p": 2}, {"delta": 1e-6}):
        with pytest.raises(ValueError, match=f"has {next(iter(conflict))}=.*, not"):
            ra.Collection(folder, **conflict)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({}, FileNotFoundError, "give a metric"),
        ({"metric": "cosin"}, ValueError, "cosine"),
        ({"metric": "cosine", "radius": -1}, ValueError, "radius"),
        ({"metric": "cosine", "method": "tables"}, ValueError, "needs a radius"),
        ({"metric": "cosine", "timeout": -1}, ValueError, "timeout"),
    ],
)
def test_bad_settings_create_nothing(folder, options, error, words):
    with pytest.raises(error, match=words):
        ra.Collection(folder, **options)
    assert not folder.exists()


def test_a_closed_collection_says_so(live):
    fill(live, 0, 2)
    twins = [copy.copy(live), pickle.loads(pickle.dumps(live))]
    live.close()
    for call in (len, ra.Collection.keys, lambda x: x.nearest([0, 0]), lambda x: fill(x, 0, 1)):
        with pytest.raises(ValueError, match="is closed"):
            call(live)
    for twin in twins:
        with twin:
            assert_filled(twin, 2)


def nested(depth, wrap, inner):
    return nested(depth - 1, wrap, wrap(inner)) if depth else inner


TWO, ROWS = ["k0", "new"], points(5, 7)


@pytest.mark.parametrize(
    ("keys", "rows", "last", "error", "words"),
    [
        (["k0", 1], ROWS, {}, TypeError, "key 1 is 1"),
        (["k0", "k0"], ROWS, {}, ValueError, "rows 0 and 1 have the same key"),
        (set(TWO), ROWS, {}, TypeError, "order"),
        (["k0", "\ud800"], ROWS, {}, ValueError, "Unicode"),
        (["k0", "x" * 4097], ROWS, {}, ValueError, "4,096"),
        (TWO, points(5, 8), {}, ValueError, "2 keys for 3 rows"),
        (TWO, np.ones((2, 3)), {}, ValueError, "3 dimensions"),
        (TWO, [[9, 9], [np.nan, 2]], {}, ValueError, "row 1"),
        (TWO, ROWS, "text", TypeError, "row 1 must be a dict"),
        (TWO, ROWS, {1: 2}, TypeError, "field name 1"),
        (TWO, ROWS, {"a": float("nan")}, ValueError, "row 1 holds nan"),
        (TWO, ROWS, {"a": 2**63}, ValueError, "64"),
        (TWO, ROWS, {"a": b"raw"}, TypeError, "bytes"),
        (TWO, ROWS, {"a": nested(40, lambda x: [x], 1)}, ValueError, "32 deep"),
        (TWO, ROWS, {"a": ["x" * 2**20] * 17}, ValueError, "16,777,216"),
    ],
)
def test_a_bad_batch_stores_nothing(live, keys, rows, last, error, words):
    fill(live, 0, 2)
    for write in (live.upsert, live.add_new):
        with pytest.raises(error, match=words):
            write(keys, rows, [{}, last])
    assert_filled(live, 2)


def test_a_write_that_is_interrupted_stores_nothing(live, monkeypatch):
    write = ra.collection._tables.write

    def interrupted(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ra.collection._tables, "write", interrupted)
        live.upsert("wider", [1, 2, 3])
    fill(live, 0, 2)
    assert_filled(live, 2)


@pytest.mark.parametrize(
    ("where", "error", "words"),
    [
        ("n = 1", TypeError, "must be a dict"),
        ({"n": {"$regex": "a"}}, ValueError, r"unknown operator '\$regex'"),
        ({"$not": {"n": 1}}, ValueError, r"unknown operator '\$not'"),
        ({"n": {}}, ValueError, "no operator"),
        ({"$or": []}, ValueError, "list of conditions"),
        ({"$or": [{}]}, ValueError, "empty dict"),
        ({"n": [1, 2]}, TypeError, r"use \$in"),
        ({"n": {"$in": "12"}}, TypeError, "takes a list"),
        ({"n": {"$gt": None}}, TypeError, "a number or a string"),
        ({"n": float("nan")}, ValueError, "nan"),
        (nested(16, lambda x: {"$and": [x]}, {"n": 1}), ValueError, "16 deep"),
        ({"$or": [{"n": 1}] * 1001}, ValueError, "1,000 comparisons"),
        ({"n": {"$in": range(10**12)}}, ValueError, "100,000 values"),
    ],
)
def test_a_bad_where_is_refused(live, where, error, words):
    fill(live, 0, 2)
    for call in (live.nearest, live.search):
        with pytest.raises(error, match=words):
            call([0, 0], where=where)
    with pytest.raises(error, match=words):
        live.delete(where=where)
    assert len(live) == 2


def test_a_where_may_reach_its_limits(live):
    fill(live, 0, 3)
    assert live.keys(nested(15, lambda x: {"$and": [x]}, {"n": 1})) == ["k1"]
    assert live.keys({"$or": [{"n": -n} for n in range(1000)]}) == ["k0"]
    assert live.keys({"n": {"$nin": np.arange(-99_998, 2)}}) == ["k2"]


def test_delete_needs_keys_or_a_where(live):
    fill(live, 0, 3)
    for where in (None, {}):
        with pytest.raises(ValueError, match="needs keys or a where"):
            live.delete(where=where)
    assert [live.delete([]), live.delete(["k2", "k2", "unknown"]), live.delete("k2")] == [0, 1, 0]
    assert_filled(live, 2)


def test_any_text_is_a_key_a_name_or_a_value(live):
    texts = ["", "\0", "a\0b", "a", "'); DROP TABLE rows; --", '"', "{}", "?", "%", "é😀", "1"]
    live.upsert(texts, points(0, len(texts)), [{text: text} for text in texts])
    for row, text in zip(points(0, len(texts)), texts, strict=True):
        assert live.keys({text: text}) == [text]
        assert live.search(row) == [[ra.Match(text, 0, {text: text})]]


def test_numpy_values_become_plain_and_answers_are_the_callers_own(live):
    given = {"n": np.int8(3), "x": np.float32(0.5), "on": np.True_, "tags": np.array(["a", "b"])}
    live.upsert(np.array(["k"]), [1, 2], given)
    live.nearest([1, 2])[0][0].metadata["tags"].clear()
    ((match,),) = live.nearest([1, 2], where={"tags": "b", "n": np.int64(3)})
    assert repr(match.metadata) == "{'n': 3, 'x': 0.5, 'on': True, 'tags': ['a', 'b']}"


def test_add_new_never_replaces_a_row(live):
    fill(live, 0, 2)
    assert live.add_new("k1", points(1, 2)) == [("k1", 0, {"n": 1})]
    with pytest.raises(ValueError, match="'k1' already has a row"):
        live.add_new(["new", "k1"], points(5, 7))
    assert_filled(live, 2)


def test_add_new_compares_with_admitted_rows_only(live):
    found = live.add_new(["a", "b", "c"], [[0, 0], [0.75, 0], [1.5, 0]], [{"n": 0}, None, None])
    assert found == [None, ("a", 0.75, {"n": 0}), None]


def test_without_a_radius(folder):
    with ra.Collection(folder, "euclidean") as live:
        fill(live, 0, 3)
        assert keys_of(live.search(points(0, 2), [3, 0])) == [["k0", "k1"], ["k1"]]
        with pytest.raises(ValueError, match="radius"):
            live.search([0, 0])
        with pytest.raises(ValueError, match="radius"):
            live.add_new("new", [9, 9])


@pytest.mark.parametrize("group_by", [None, "n"])
def test_arguments_of_nearest(live, group_by):
    fill(live, 0, 3)
    assert keys_of(live.nearest([0, 0], 10**9, c=2, group_by=group_by)) == [numbered(0, 3)]
    assert live.nearest([], group_by=group_by) == []
    for bad, words in [({"k": 0}, "k"), ({"c": 0.5}, "c"), ({"queries": [1, 2, 3]}, "3 dim")]:
        with pytest.raises(ValueError, match=words):
            live.nearest(**{"queries": [0, 0], **bad}, where={"n": -1}, group_by=group_by)


FORMS = {
    "hex": ("hamming", ["00ff" * 16, "f00f" * 16, "0000" * 16]),
    "integers": ("hamming", np.array([1, 2**63 + 5, 0], np.uint64)),
    "bits": ("hamming", np.eye(3, 16, dtype=bool)),
    "odd bits": ("tanimoto", np.eye(3, 13, dtype=bool)),
    "bytes": ("euclidean", np.array([[0, 255], [3, 0], [0, 0]], np.uint8)),
    "halves": ("cosine", np.array([[0.1, 2], [3, 0], [-1, 0]], np.float16)),
    "mixed widths": ("euclidean", [[1, 2], [0.5, -1], [0.1, 1e-30]]),
    "sparse": ("cosine", sparse_vectors(3, 500, 0)),
    "very wide": ("cosine", sparse_vectors(3, 10**6, 0)),
    "sets": ("jaccard", [{1, "1", b"1", 2**64 - 1, -1}, set(), {"é", 1}]),
}


@pytest.mark.parametrize("form", FORMS)
def test_rows_of_every_form_come_back_as_from_an_index(folder, form):
    metric, rows = FORMS[form]
    index = ra.Index(rows, metric)
    ids, distances = index.nearest(rows, 3)
    with ra.Collection(folder, metric) as live:
        for n in range(3):
            live.upsert(f"k{n}", rows[n : n + 1])
            live.nearest(rows)
        for user in (live, copy.copy(live)):
            for group_by in (None, "absent"):
                found = user.nearest(rows, 3, group_by=group_by)
                assert keys_of(found) == [[f"k{id}" for id in some] for some in ids]
                assert [[match.distance for match in some] for some in found] == distances.tolist()
            for n, item in enumerate(user.get(numbered(0, 3))):
                if form == "very wide":
                    assert not (item.row != index.get(n)).nnz
                else:
                    assert np.all(item.row == index.get(n)[0])
            user.checkpoint()


def test_queries_may_be_an_iterator_while_rows_are_in_two_indexes(folder):
    with ra.Collection(folder, "jaccard", 0.1) as live:
        for n in range(3):
            live.upsert(f"k{n}", [{n, "shared"}])
            queries = ((item for item in (m, "shared")) for m in range(n + 1))
            assert keys_of(live.search(queries)) == [[f"k{m}"] for m in range(n + 1)]


def test_the_certificate_is_that_of_the_index(folder):
    case = CASES[1]
    rows = case.rows(300)
    with ra.Collection(folder, **case.options, method="tables", max_queries=10**6) as live:
        live.upsert(numbered(0, 300), rows)
        expected = case.index(rows, method="tables", max_queries=10**6).certificate
        assert live.certificate == expected and expected.kind == "adaptive"


def test_an_answer_may_be_longer_than_a_string_of_sqlite(live):
    fill(live, 0, 40)
    with live._database.session() as db:
        db.limit(apsw.SQLITE_LIMIT_LENGTH, 400)
    (found,) = live.nearest([0, 0.5], 40)
    assert found == [(f"k{n}", 3 * n, {"n": n}) for n in range(40)]
