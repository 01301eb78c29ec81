"""Edge cases and bad input that break other near-neighbour libraries."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_same_hits, every_case, every_method, pick
from scipy import sparse

import robust_ann as ra

RNG = np.random.default_rng(0)
CODES = RNG.integers(256, size=(300, 8), dtype=np.uint8)
VECTORS = RNG.integers(-99, 99, size=(300, 6)) / 4


def found(index, query, **options):
    return index.search(query, **options).ids.tolist()


@every_method
def test_the_radius_is_inclusive(method):
    assert found(ra.Index([[3, 4]], "euclidean", 5, method=method), [0, 0]) == [0]
    assert found(ra.Index([[3, 4]], "euclidean", 4.99, method=method), [0, 0]) == []
    assert found(ra.Index(["07"], "hamming", 3, method=method), "00") == [0]
    assert found(ra.Index(["07"], "hamming", 2.99, method=method), "00") == []
    assert found(ra.Index([range(1, 8)], "jaccard", 0.3, method=method), [range(1, 11)]) == [0]


@every_case
@every_method
def test_a_returned_distance_finds_its_row_again(case, method):
    row, query = {"hamming": ("70", "00"), "jaccard": ({1, 2, 3}, {1})}.get(
        case.metric, ([1, 1, 1], [case.metric == "cosine", 0, 0])
    )
    distance = case.index([row], radius=None).nearest([query])[1][0, 0]
    assert found(case.index([row], radius=distance, method=method), [query]) == [0]
    assert found(case.index([row], radius=np.nextafter(distance, 0), method=method), [query]) == []


@every_method
@pytest.mark.parametrize(("dtype", "huge"), [(np.float32, 1e30), (np.float64, 1e290)])
def test_cosine_over_the_whole_range(method, dtype, huge):
    v = np.array([1, 2, 3], dtype)
    index = ra.Index([v, 7 * v, v / huge, huge * v, -v], "cosine", 1e-6, method=method)
    distances = index.nearest(v, 5)[1][0]
    np.testing.assert_allclose(distances, [0, 0, 0, 0, 2], atol=1e-12)
    assert 0 <= distances.min() <= distances.max() <= 2
    assert sorted(found(index, v)) == [0, 1, 2, 3]


@every_method
@pytest.mark.parametrize("flipped", [slice(31), slice(-31, None), slice(0, 31 * 18, 18)])
def test_where_the_flips_fall_does_not_matter(method, flipped):
    bits = RNG.random((2500, 576)) < 0.5
    query = bits[7].copy()
    query[flipped] ^= True
    assert found(ra.Index(bits, "hamming", 31, method=method), query) == [7]


@every_method
@pytest.mark.parametrize(
    ("rows", "metric", "radius"),
    [
        (CODES, "hamming", 64),
        (CODES, "hamming", 1000),
        (CODES, "hamming", 1e300),
        (VECTORS, "euclidean", 1e9),
        (VECTORS, "manhattan", 1e307),
        (VECTORS, "cosine", 2),
        (CODES.tolist(), "jaccard", 1),
    ],
)
def test_a_huge_radius_finds_every_row_once(method, rows, metric, radius):
    assert sorted(found(ra.Index(rows, metric, radius, method=method), rows[:1])) == [*range(300)]


@every_case
@every_method
def test_radius_zero_finds_the_copies(case, method):
    rows = pick(case.rows(2100), [*range(2100), 5, 5])
    same = np.flatnonzero(case.distances(pick(rows, [5]), rows)[0] < 1e-13).tolist()
    assert found(case.index(rows, radius=0, method=method), pick(rows, [5])) == same
    assert len(same) >= 3


@every_case
@every_method
@pytest.mark.parametrize("history", ["none", "empty", "removed", "one"])
def test_tiny_indexes_give_consistent_shapes(case, method, history):
    rows = case.rows(3)
    start = {"none": None, "empty": pick(rows, [])}.get(history, pick(rows, [0]))
    index = case.index(start, method=method)
    if history == "removed":
        index.remove(0)
    size = int(history == "one")
    assert len(index) == size and str(index.plan) and str(index.certificate)
    for queries in (pick(rows, [0, 0]), pick(rows, []), []):
        count = len(queries)
        assert index.search(queries).offsets.tolist() == [size * i for i in range(count + 1)]
        assert index.count(queries).tolist() == [size] * count
        assert index.sample(queries)[0].tolist() == [size - 1] * count
        assert index.sample(queries, size=3)[1].shape == (count, 3)
        ids, distances = index.nearest(queries, 2)
        assert ids.tolist() == [[size - 1, -1]] * count and distances.shape == (count, 2)
        assert (ids.dtype, distances.dtype) == (np.int64, np.float64)
    assert [len(part) for part in index.pairs()] == [0, 0, 0] and index.duplicate_groups() == []
    assert len(index.get([])) == 0 and len(index.add([])) == 0
    index.rekey()
    assert index.add(rows)[0] in index


@every_method
def test_k_above_the_size(method):
    index = ra.Index([[1], [2], [3]], "euclidean", 1, method=method)
    ids, distances = index.nearest([0], 10)
    assert ids.tolist() == [[0, 1, 2] + [-1] * 7]
    assert distances.tolist() == [[1, 2, 3] + [np.inf] * 7]
    for k in (10**12, 0, -1, 1.5):
        with pytest.raises(ValueError, match=r"^k must"):
            index.nearest([0], k)
    with pytest.raises(MemoryError):
        index.nearest([[0]] * 1000, 10**9)
    with pytest.raises(MemoryError):
        index.sample([[1]] * 1000, 10**9)


@every_method
def test_many_copies(method):
    index = ra.Index(np.array([12] * 5000 + [15], np.uint64), "hamming", 2, method=method)
    assert found(index, 12) == list(range(5001))


@every_method
@pytest.mark.parametrize(
    ("bad", "error", "cause"),
    [
        ([1, np.nan], ValueError, "NaN"),
        ([-np.inf, 1], ValueError, "infinite"),
        ([1e301, 1], ValueError, "1e300"),
        ([10**400, 1], ValueError, "1e300"),
        ([0, 0], ValueError, "zeros"),
        ([1, 2j], TypeError, "complex"),
        ([1, 2, 3], ValueError, "3 values"),
        ([1, "2"], TypeError, "'2'"),
        ([1, None], TypeError, "None"),
    ],
)
def test_bad_numbers_name_their_row_and_change_nothing(method, bad, error, cause):
    index = ra.Index([[1, 2]], "cosine", 0.1, method=method)
    for call in (index.add, index.search, index.nearest, lambda x: ra.Index(x, "cosine")):
        with pytest.raises(error, match=f"row 2 .*{cause}"):
            call([[1, 1], [2, 1], bad])
    assert len(index) == 1 and index.add([1, 1]).tolist() == [1]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"metric": "l2"}, "metric"),
        ({"metric": "minkowski"}, "needs p"),
        ({"metric": "minkowski", "p": 0.5}, "^p must"),
        ({"metric": "minkowski", "p": 3, "method": "tables"}, "p <= 2"),
        ({"p": 2}, "^p belongs"),
        ({"radius": None, "method": "tables"}, "radius"),
        *(({"radius": value}, "^radius") for value in (-1, np.nan, np.inf, "3", [1], True)),
        *(({"delta": value}, "^delta") for value in (0, 1, np.nan, "small")),
        *(({"max_queries": value}, "^max_queries") for value in (0, 1.5, np.inf)),
        *(({"memory": value}, "^memory") for value in (-1, "lots", "2XB")),
        *(({"threads": value}, "^threads") for value in (0, -1, 10**6)),
        ({"method": "graph"}, "^method"),
        ({"seed": "x"}, "^seed"),
        ({"ids": [1]}, "1 ids for 300 rows"),
        ({"ids": set(range(300))}, "order of the rows"),
        ({"labels": ["a"]}, "1 labels for 300 rows"),
        ({"labels": range(300)}, "^labels.*row 0"),
    ],
)
def test_impossible_settings_are_named(options, named):
    with pytest.raises((TypeError, ValueError), match=named):
        ra.Index(VECTORS, **{"metric": "euclidean", "radius": 1, **options})


@pytest.mark.parametrize(
    ("radius", "named"),
    [(None, "radius is needed"), ([1, np.nan], "row 1"), ([1, 2, 3], "shape"), (np.inf, "finite")],
)
def test_bad_query_radii_are_named(radius, named):
    with pytest.raises(ValueError, match=named):
        ra.Index(VECTORS, "euclidean").search(VECTORS[:2], radius)


@pytest.mark.parametrize(
    ("metric", "rows", "queries", "named"),
    [
        ("euclidean", VECTORS, VECTORS[:, :5], "5 dimensions.* have 6"),
        ("euclidean", VECTORS, VECTORS[None], "two axes"),
        ("euclidean", VECTORS, 3.0, "not one number"),
        ("euclidean", VECTORS, "text", "not a str"),
        ("euclidean", VECTORS, None, "None"),
        ("euclidean", VECTORS, [{1, 2}, {3}], "row 0 holds {1, 2}"),
        ("euclidean", VECTORS, np.ma.masked_less(VECTORS, 0), "masked"),
        ("euclidean", None, np.zeros((1, 65_537)), "65,536"),
        ("euclidean", None, np.broadcast_to(0.0, (2**32, 1)), "at most 4,000,000,000"),
        ("euclidean", None, np.zeros((3, 0)), "0 dimensions"),
        ("hamming", None, np.zeros((1, 8193), np.uint8), "65,536"),
        ("hamming", CODES, CODES[:, :4], "32 bits.* have 64"),
        ("hamming", CODES, np.unpackbits(CODES, axis=1), "bool array"),
        ("hamming", CODES, [0, 1] * 32, "ambiguous"),
        ("hamming", None, np.array([0, 1, 1]), "ambiguous"),
        ("hamming", CODES, [5, 2**64], "row 1"),
        ("hamming", CODES, ["00" * 8, None], "row 1"),
        ("jaccard", None, "text", "words or shingles"),
        ("jaccard", None, ["one text", "another"], "words or shingles"),
        ("jaccard", None, [{1}, "text"], "row 1 is a str"),
        ("jaccard", None, [{1}, {1.5}], "row 1 holds a float"),
        ("jaccard", None, [{1}, {2**64}], "row 1 .* 64 bits"),
        ("jaccard", None, [{1}, {"\ud800"}], "row 1"),
        ("jaccard", None, [{1}, range(2**24 + 1)], "row 1 is too big"),
        ("jaccard", None, np.eye(4, dtype=int), "ambiguous"),
    ],
)
def test_wrong_shapes_types_and_sizes_are_named(metric, rows, queries, named):
    with pytest.raises((TypeError, ValueError), match=named):
        ra.Index(rows, metric, 0.5).search(queries)


def test_unpacked_bits_given_as_uint8_get_a_warning():
    with pytest.warns(UserWarning, match="bool array"):
        ra.Index(np.unpackbits(CODES, axis=1), "hamming", 1)


@every_method
def test_empty_sets_and_repeated_items(method):
    index = ra.Index([set(), {1}, [2, 1, 1]], "jaccard", 0.2, method=method)
    assert index.nearest(set(), 3)[1].tolist() == [[0, 1, 1]]
    assert found(index, set()) == [0] and found(index, {1, 2}) == [2]


def test_set_items_keep_their_identity():
    items = [0, 1, -1, 2**62, 2**64 - 1, -(2**63), "", "1", "\0", "é" * 4, "seven77", b"1", b""]
    index = ra.Index([{item} for item in items], "jaccard", 0.99)
    assert len(index.pairs()[0]) == 0
    assert index.get(index.add([items])) == [frozenset(items)]


def test_sparse_and_bool_matrices_are_sets():
    marks = RNG.random((50, 30)) < 0.3
    expected = [frozenset(np.flatnonzero(row).tolist()) for row in marks]
    stored_zeros = sparse.csr_array(np.ones((50, 30)))
    stored_zeros.data[:] = marks.ravel()
    for data in (marks, sparse.coo_matrix(marks), stored_zeros, map(np.flatnonzero, marks)):
        assert ra.Index(data, "jaccard").get(range(50)) == expected
    assert stored_zeros.nnz == 1500


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


LAYOUTS = {
    "fortran": np.asfortranarray,
    "columns": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "read-only": read_only,
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">")),
    "unaligned": lambda a: np.frombuffer(b"x" + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
    "frame": pd.DataFrame,
    "column of arrays": lambda a: pd.Series(list(a)),
    "generator": lambda a: (row for row in a),
}
FLOAT_LAYOUTS = {"half": np.float16, "lists": np.ndarray.tolist, "sparse": sparse.csr_matrix}


@every_method
@pytest.mark.parametrize("layout", [*LAYOUTS, *FLOAT_LAYOUTS])
def test_any_layout_reads_as_a_contiguous_copy(method, layout):
    arrange = {**LAYOUTS, **FLOAT_LAYOUTS}[layout]
    for rows, metric in [(VECTORS, "euclidean"), (CODES, "hamming")][: 1 + (layout in LAYOUTS)]:
        ids = np.arange(300, dtype=np.int32)
        index = ra.Index(arrange(rows), metric, 22, ids=ids, method=method)
        assert_same_hits(index.search(arrange(rows)), ra.Index(rows, metric, 22).search(rows))


@pytest.mark.parametrize(("rows", "metric"), [(np.float32(VECTORS), "cosine"), (CODES, "hamming")])
def test_the_callers_arrays_are_neither_changed_nor_kept(rows, metric):
    mine, ids = rows.copy(), np.arange(300)
    index = ra.Index(mine, metric, 0, ids=ids)
    np.testing.assert_array_equal(mine, rows)
    mine[:], ids[:] = 1, 0
    np.testing.assert_array_equal(index.get(range(300)), rows)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [np.float16, np.float32, np.longdouble, np.uint8])
def test_an_argument_may_be_a_numpy_number_of_any_width(kind):
    index = ra.Index([[0, 0], [3, 4], [6, 8]], "euclidean", kind(5))
    assert found(index, [0, 0]) == [0, 1]
    assert index.nearest([6, 8], kind(2), c=kind(1))[0].tolist() == [[2, 1]]


def test_float64_is_kept_and_exact_float32_is_narrowed():
    index = ra.Index([[0.5, 1]], "euclidean", 0)
    assert index.get(0).dtype == np.float32
    index.add([[0.5 + 1e-12, 1]])
    assert index.get([1, 0]).tolist() == [[0.5 + 1e-12, 1], [0.5, 1]]
    assert found(index, [0.5, 1]) == [0]


@every_method
def test_bits_or_bytes(method):
    index = ra.Index(np.zeros((1, 25), np.int64), "hamming", 25, method=method)
    assert index.search(np.ones(25, np.int64)).distances.tolist() == [25]
    assert index.get(0).tolist() == [[False] * 25]
    with pytest.raises(ValueError, match=r"row 1 holds 200.*bool array.*uint8"):
        ra.Index(np.array([[0, 1], [200, 1]]), "hamming", 1)


@every_method
def test_every_form_of_a_code_has_the_same_bit_order(method):
    index = ra.Index(["80" + "0" * 62], "hamming", 0, method=method)
    raw = b"\x80" + bytes(31)
    for form in (raw, np.array([raw]), np.arange(256) == 0, np.frombuffer(raw, np.uint8)):
        assert found(index, form) == [0]
    short = ra.Index(np.array([2**63 + 1], np.uint64), "hamming", 0, method=method)
    for form in (
        "8000000000000001",
        2**63 + 1,
        [np.uint64(2**63 + 1)],
        [1 - 2**63],
        np.array([1 - 2**63]),
    ):
        assert found(short, form) == [0]
    assert short.get(0).tolist() == [2**63 + 1]


@pytest.mark.parametrize("bad", ["abcd", "abcdefg0", "", "ab cd ef", "abc_ef01"])
@pytest.mark.parametrize("row", [0, 6])
def test_bad_hex_names_its_row(bad, row):
    codes = ["abcdef01"] * 8
    codes[row] = bad
    with pytest.raises(ValueError, match=f"row {row} "):
        ra.Index(codes, "hamming", 1)


def test_hex_as_people_write_it():
    codes = ["abcdef01", "ABCDEF01", "0xabcdef01", " 0XABCDEF01\r\n"]
    for data in (codes, np.array(codes), pd.Series(codes), pd.DataFrame(codes)):
        assert found(ra.Index(data, "hamming", 0), "abcdef01") == [0, 1, 2, 3]


@every_method
@pytest.mark.parametrize("options", [{"delta": 1e-30}, {"memory": "900TB"}, {"radius": 31}])
def test_extreme_settings_give_a_small_index(method, options):
    index = ra.Index(CODES[:100], **{"metric": "hamming", "radius": 8, **options}, method=method)
    assert index.plan.bytes < 1e6 and 0 in found(index, CODES[0])


@pytest.mark.parametrize("metric", ["hamming", "tanimoto"])
def test_a_lone_code_reads_as_it_does_in_a_batch(metric):
    """A plain array of one code's bytes takes a short cut, and nothing else may."""
    codes = np.random.default_rng(0).integers(256, size=(300, 8), dtype=np.uint8)
    index = ra.Index(codes[:200], metric, 26 if metric == "hamming" else 0.6)
    index.add(codes[200:]), index.remove([5])
    ids, distances = index.search(codes[4:6])[0]
    assert len(ids) > 10
    strided, reversed_twice = codes[4].repeat(2)[::2], codes[4][::-1].copy()[::-1]
    bits = np.unpackbits(codes[4]).astype(bool)
    for code in (codes[4], codes[4:5], strided, reversed_twice, bits, codes[4].tobytes().hex()):
        np.testing.assert_array_equal(list(index.search(code)), [(ids, distances)])
    with pytest.raises(ValueError, match="56 bits"):
        index.search(codes[4, :7])
    with pytest.raises(ValueError, match="a radius is needed"):
        ra.Index(codes, metric).search(codes[4])
