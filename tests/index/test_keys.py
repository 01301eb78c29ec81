"""`upsert`, `find` and `find_all`."""

import threading
from pathlib import Path

import numpy as np
import pytest
from oracle import CASES, assert_balls, every_case, every_method, pick

import robust_ann as ra


def named(**options):
    labels = ["a", "b", "shared", "shared", None, ""]
    return ra.Index([[10 * i] for i in range(6)], "euclidean", 1, labels=labels, **options)


def contents(index):
    ids = index.ids()
    return list(zip(ids.tolist(), index.get(ids)[:, 0].tolist(), index.labels(ids), strict=True))


def test_find_gives_one_id_for_each_label():
    index = named()
    assert index.find(["b", "z", "", None, "b"]).tolist() == [1, -1, 5, -1, 1]
    assert index.find("a").tolist() == [0] and index.find([]).dtype == np.int64
    assert index.find(np.array(["b", "a"])).tolist() == [1, 0]
    assert index.find_all(["shared", "z", "a", "a", None]).tolist() == [0, 2, 3]
    with pytest.raises(ValueError, match=r"'shared'.* 2 rows share it.* 2 and 3"):
        index.find(["a", "shared"])
    with pytest.raises(TypeError, match="row 0 is 7"):
        index.find([7])
    index.remove([0, 2])
    assert index.find(["a", "shared"]).tolist() == [-1, 3]


def test_find_matches_a_dict_over_many_segments(tmp_path):
    rng, index, model = np.random.default_rng(0), ra.Index(None, "hamming"), {}
    for size in (3000, 500, 100, 10, 1):
        labels = [f"données {number}" for number in rng.choice(5000, size, replace=False)]
        ids = index.upsert(rng.integers(2**62, size=size), labels=labels).tolist()
        assert [model.setdefault(*pair) for pair in zip(labels, ids, strict=True)] == ids
    index.save(tmp_path / "index")
    asked = [f"données {number}" for number in range(5000)]
    for each in (index, ra.load(tmp_path / "index", mmap=True)):
        assert each.find(asked).tolist() == [model.get(label, -1) for label in asked]
        assert len(each) == len(model)


def test_labels_of_format_1_can_be_found():
    index = ra.load(Path(__file__).parents[1] / "fixtures" / "format1" / "index-hamming.rann")
    assert index.find(["row 143", "row 103", "row 100"]).tolist() == [143, -1, 100]


@every_method
def test_a_replaced_row_keeps_its_other_key(method):
    index = named(method=method)
    assert index.upsert([[1], [2]], ids=[9, 1]).tolist() == [9, 1]
    assert index.upsert([[3], [4], [5]], labels=["new", "a", ""]).tolist() == [10, 0, 5]
    assert index.upsert([[6]], ids=[2], labels=["own"]).tolist() == [2]
    assert contents(index) == [
        *[(0, 4, "a"), (1, 2, "b"), (2, 6, "own"), (3, 30, "shared")],
        *[(4, 40, None), (5, 5, ""), (9, 1, None), (10, 3, "new")],
    ]
    assert index.upsert([], ids=[]).tolist() == [] and index.add([[7]]).tolist() == [11]


@pytest.mark.parametrize(
    ("rows", "keys", "cause"),
    [
        ([[1], [2]], {}, "needs ids or labels"),
        ([[1], [2]], {"ids": [0, 0]}, "id 0 is given twice"),
        ([[1], [2]], {"ids": [0]}, "1 ids for 2 rows"),
        ([[1], [np.nan]], {"ids": [0, 1]}, "row 1 holds NaN"),
        ([[1], [2]], {"labels": ["a", "a"]}, "row 1 repeats the label 'a'"),
        ([[1], [2]], {"labels": ["a", None]}, "row 1 has no label"),
        ([[1], [2]], {"labels": ["a", "shared"]}, "2 rows share it"),
    ],
)
def test_a_refused_upsert_changes_nothing(rows, keys, cause):
    index = named()
    with pytest.raises(ValueError, match=cause):
        index.upsert(rows, **keys)
    assert contents(index) == contents(named()) and index.add([[1]]).tolist() == [6]


@pytest.mark.filterwarnings("error")
def test_ids_win_over_labels_with_a_warning_if_that_matters():
    index = named()
    index.upsert([[1], [2], [3]], [0, 1, 7], ["b", "a", "shared"])
    with pytest.warns(UserWarning, match="matched by id, so id 1 stays.*leave out the ids"):
        index.upsert([[4]], [8], ["a"])
    assert index.find_all("a").tolist() == [1, 8]


@every_case
@every_method
def test_answers_follow_the_new_rows(case, method):
    old, new, queries = case.rows(900), case.rows(400, seed=2), case.rows(20, seed=1)
    index = case.index(old, method=method)
    index.upsert(new, ids=range(800, 1200))
    index.upsert(pick(new, range(300)), ids=range(300))
    distances = [case.distances(queries, rows) for rows in (new, old)]
    exact = np.hstack([distances[0][:, :300], distances[1][:, 300:800], distances[0]])
    assert_balls(index.search(queries), exact, case.radius)


@pytest.mark.parametrize("kind", [ra.ClassicLSH, ra.ForAllIndex])
def test_the_paper_s_classes_upsert_too(kind):
    case = CASES[0]
    rows = case.rows(30)
    index = kind(rows, **case.options, c=2, labels=map(str, range(30)), memory="6MB")
    assert index.upsert(~rows[:2], labels=["7", "new"]).tolist() == [7, 30]
    assert len(index) == 31 and index.query(~rows[:1])[0][0] in (7, 30)


def test_a_reader_never_sees_a_row_missing_or_twice():
    index = ra.Index(np.zeros((300, 2)), "euclidean", labels=map(str, range(300)))

    def write():
        for turn in range(1, 150):
            index.upsert(np.full((100, 2), turn), labels=map(str, range(100)))

    writer = threading.Thread(target=write)
    writer.start()
    while writer.is_alive():
        ids, distances = index.search([0, 0], 1000)[0]
        assert sorted(ids) == list(range(300)) and len(set(distances[ids < 100])) == 1
        assert index.find("5") == 5
    writer.join()
    assert index.get(99).tolist() == [[149, 149]]
