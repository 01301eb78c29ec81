"""Arguments that could be misread, and the wrappers of other libraries."""

import numpy as np
import pytest

import robust_ann as ra

pytestmark = pytest.mark.filterwarnings("error")

BITS = np.array([[0, 0, 1, 1], [1, 1, 0, 0]], bool)
ROWS = {
    "euclidean": np.array([[0.5, 1.5], [2.5, 3.5]], np.float32),
    "hamming": np.array([[3, 200], [17, 4]], np.uint8),
    "jaccard": [np.array([2, 3]), np.array([4, 5, 6])],
}


@pytest.mark.parametrize(
    "row",
    [BITS[0], BITS[0].tolist(), list(BITS[0]), [BITS[0]], BITS[:1], BITS[:1].tolist()],
    ids=range(6),
)
def test_a_row_of_bits_is_the_same_set_in_every_form(row):
    index = ra.Index(BITS, "jaccard")
    assert [part.tolist() for part in index.nearest(row)] == [[[0]], [[0]]]
    assert index.get(index.add(row)) == [{2, 3}]


@pytest.mark.parametrize(
    ("rows", "reading", "first"),
    [
        (BITS[0].astype(np.uint8), "items 0 and 1, not as bits", {0, 1}),
        (list(BITS.astype(int)), "items 0 and 1, not as bits", {0, 1}),
        (BITS.astype(int).tolist(), "items 0 and 1, not as bits", {0, 1}),
        (np.packbits(np.eye(32, dtype=bool), axis=1), "byte values, not as packed", {0, 128}),
        (np.packbits(np.eye(32, dtype=bool)[0]), "byte values, not as packed", {0, 128}),
    ],
    ids=range(5),
)
def test_sets_that_may_be_bits(rows, reading, first):
    with pytest.warns(UserWarning, match=reading) as caught:
        assert ra.Index(rows, "jaccard").get(0) == [first]
    assert len(caught) == 1 and 'metric="tanimoto"' in str(caught[0].message)


def test_sets_that_are_plainly_sets():
    assert ra.Index(np.uint8([[1, 9, 200]]), "jaccard").get(0) == [{1, 9, 200}]
    assert ra.Index([[0, 1, 1], [2]], "jaccard").get(0) == [{0, 1}]


def test_strings_of_bits_are_hex_with_a_warning():
    with pytest.warns(UserWarning, match="read as hex, not as bits"):
        assert ra.Index(["01" * 32], "hamming").dim == 256
    assert ra.Index(["0x" + "01" * 32], "hamming").dim == 256


def test_allow_that_may_be_a_mask():
    index = ra.Index(np.eye(4), "euclidean", 9)
    with pytest.warns(UserWarning, match="not as a mask"):
        assert index.search(np.zeros(4), allow=[0, 0, 1, 1]).ids.tolist() == [0, 1]
    assert index.count(np.zeros(4), allow=[0, 1, 1]) == 2
    index.remove([2, 3])
    assert index.count(np.zeros(4), allow=index.ids()) == 2


@pytest.mark.parametrize("name", ["bfloat16", "float8_e4m3fn"])
def test_narrow_floats_are_read_exactly(name):
    dtype = getattr(pytest.importorskip("ml_dtypes"), name)
    rows = np.random.default_rng(0).normal(size=(5, 3)).astype(dtype)
    index = ra.Index(rows, "euclidean", 0)
    np.testing.assert_array_equal(index.get(index.ids()), rows.astype(np.float64))
    assert index.search(rows[3]).ids.tolist() == index.search([rows[3]]).ids.tolist() == [3]


@pytest.fixture(params=["pandas", "polars", "pyarrow"])
def frame(request):
    """Makes a frame of one column, named v."""
    arrow, library = pytest.importorskip("pyarrow"), pytest.importorskip(request.param)
    convert = {
        "pandas": lambda table: table.to_pandas(),
        "polars": lambda table: library.from_arrow(table),
        "pyarrow": lambda table: table,
    }
    return lambda cells: convert[request.param](arrow.table({"v": list(cells)}))


@pytest.mark.parametrize("metric", ROWS)
def test_frames_of_one_column(frame, metric):
    rows = frame(ROWS[metric])
    for labels in (frame(["a", None]), frame(["a", None])["v"]):
        index = ra.Index(rows, metric, 0, ids=frame([7, 9]), labels=labels)
        assert index.labels([7, 9]) == ["a", None]
    for queries in (ROWS[metric], rows["v"], list(rows["v"]), np.asarray(rows)):
        assert index.search(queries).ids.tolist() == [7, 9]
    assert index.search(rows["v"][1]).ids.tolist() == [9]


def test_a_column_of_single_values(frame):
    assert ra.Index(frame([0.5, 1.5]), "euclidean").get([0, 1]).tolist() == [[0.5], [1.5]]
    assert ra.Index(frame([5, 2**40]), "hamming").get([0, 1]).tolist() == [5, 2**40]
    assert ra.Index([[0.5]], "euclidean", labels=frame(["a"])).labels([0]) == ["a"]
    with pytest.warns(UserWarning, match="not as a text"):
        ra.Index(frame(["some text"]), "jaccard")


def test_labels_from_pandas():
    pd = pytest.importorskip("pandas")
    labels = pd.Series(["a", None], dtype="string")
    assert ra.Index(np.eye(2), "cosine", labels=labels).labels([0, 1]) == ["a", None]
    with pytest.raises(TypeError, match="one column"):
        ra.Index(np.eye(2), "cosine", labels=pd.DataFrame({"x": labels, "y": labels}))


def test_the_documented_radius_finds_a_vector_of_the_same_direction():
    x = np.array([0.9375, 0.10000000149011612])
    assert ra.Index(x, "cosine", 1e-10).count([3 * x, np.float32(0.7 * x)]).tolist() == [1, 1]
