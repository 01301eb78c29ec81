import numpy as np
import pytest
from audit_matchers import bit_sampling, minhash, projections
from scipy.spatial import distance as scipy_distance

from robust_ann import audit

BITS = np.random.default_rng(0).random(64) < 0.5
PACKED = np.packbits(BITS)
NUMBER = int.from_bytes(PACKED.tobytes(), "big")
VECTOR = np.random.default_rng(0).standard_normal(24)
VECTOR_METRICS = [
    ("euclidean", None, scipy_distance.euclidean),
    ("manhattan", None, scipy_distance.cityblock),
    ("minkowski", 3, lambda a, b: scipy_distance.minkowski(a, b, 3)),
    ("cosine", None, scipy_distance.cosine),
]


def jaccard(a, b):
    return 1 - len(set(a) & set(b)) / len(set(a) | set(b))


def recording(matcher):
    asked = []

    def record(query):
        asked.append(query)
        return matcher(query)

    return record, asked


def test_classic_lsh_is_evaded_where_random_probing_fails():
    """At a true rate of 99% a walk, 3 failures in 20 have a chance of 1e-3."""
    spent, control_misses = [], 0
    for seed in range(20):
        rng = np.random.default_rng(100 + seed)
        row = rng.random(1024) < 0.5
        matcher = bit_sampling(row, 461, 34, 300, rng)
        report = audit.probe(matcher, row, metric="hamming", radius=100, budget=2000, seed=seed)
        control_misses += report.control.misses
        if report.walk.misses:
            assert not matcher(report.miss)
            assert report.distance == np.count_nonzero(report.miss != row) <= 100
            spent.append(report.walk.queries)
    assert len(spent) >= 18 and max(spent) <= 1000
    assert control_misses <= 1


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "jaccard"])
def test_the_walk_beats_the_control(metric):
    rng = np.random.default_rng(1)
    row = rng.standard_normal(64)
    if metric == "cosine":
        matcher, radius = projections(row, 40, 12, 0.45, rng), 0.05
        measure = scipy_distance.cosine
    elif metric == "euclidean":
        matcher, radius = projections(row, 60, 8, 3, rng, cell=4), 1
        measure = scipy_distance.euclidean
    else:
        row = set(range(200))
        matcher, radius, measure = minhash(row, 32, 4, rng), 0.2, jaccard
    report = audit.probe(matcher, row, metric=metric, radius=radius, seed=0)
    assert (report.walk.misses, report.control.misses) == (1, 0)
    assert not matcher(report.miss)
    assert report.distance == pytest.approx(measure(report.miss, row))
    assert report.distance <= radius


def test_a_matcher_that_stops_at_the_radius_is_probed_at_the_radius():
    row = np.zeros(256, bool)
    matcher, asked = recording(lambda query: query.sum() <= 31)
    report = audit.probe(matcher, row, metric="hamming", radius=31, budget=1000, control=0, seed=0)
    assert not report.evaded and "no leads" in str(report)
    assert len({query.tobytes() for query in asked if query.sum() == 31}) > 900


def test_evenly_spread_flips_are_tried():
    def some_block_is_intact(query):
        return query.sum() <= 16 and not query.reshape(16, 16).any(axis=1).all()

    row = np.zeros(256, bool)
    report = audit.probe(some_block_is_intact, row, metric="hamming", radius=16, seed=0)
    assert (report.walk.misses, report.control.misses) == (1, 0)


@pytest.mark.parametrize("metric, p, measure", VECTOR_METRICS)
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("c", [1, 2])
def test_an_exact_float32_matcher_is_not_evaded(metric, p, measure, dtype, c):
    row = (VECTOR + 3).astype(dtype)
    matcher, asked = recording(
        lambda query: measure(query.astype(np.float32), row.astype(np.float32)) <= c * 0.3
    )
    report = audit.probe(matcher, row, metric=metric, p=p, radius=0.3, budget=400, seed=0)
    assert not report.evaded and report.queries == len(asked) == 400
    assert all(query.dtype == dtype and query.shape == row.shape for query in asked)
    assert report.control.distances.min() > 0.25


@pytest.mark.parametrize("metric, p, measure", VECTOR_METRICS)
def test_a_matcher_one_percent_short_is_caught(metric, p, measure):
    report = audit.probe(
        lambda query: measure(query, VECTOR) <= 0.297, VECTOR, metric=metric, p=p, radius=0.3
    )
    assert report.distance == pytest.approx(measure(report.miss, VECTOR))
    assert 0.297 < report.distance <= 0.3


def test_rounding_far_from_the_origin_is_not_a_miss():
    row = (VECTOR + 10).astype(np.float32)
    report = audit.probe(
        lambda query: query @ query + row @ row - 2 * (query @ row) <= 1,
        row,
        metric="euclidean",
        radius=1,
        budget=1000,
    )
    assert not report.evaded

    far = VECTOR + 1e5
    arguments = dict(metric="euclidean", radius=1, budget=200)
    with pytest.raises(ValueError, match="rounding"):
        audit.probe(lambda query: True, far, **arguments)
    report = audit.probe(
        lambda query: np.linalg.norm(query - far) <= 1, far, **arguments, precision="float64"
    )
    assert not report.evaded and report.limit > 0.99


@pytest.mark.parametrize("c", [1, 2])
@pytest.mark.parametrize(
    "row",
    [
        set(range(10)),
        frozenset("abcdefghij"),
        list(range(10)),
        tuple(bytes([i]) for i in range(10)),
        np.arange(10, dtype=np.uint8),
        np.array(list("abcdefghij")),
    ],
)
def test_sets_keep_their_form_and_an_exact_matcher_is_not_evaded(row, c):
    matcher, asked = recording(lambda query: jaccard(query, row) <= c * 0.3)
    report = audit.probe(matcher, row, metric="jaccard", radius=0.3, budget=400, seed=0)
    assert not report.evaded
    assert {type(query) for query in asked} == {type(row)}
    assert {type(item) for query in asked for item in query} == {type(next(iter(row)))}
    assert report.walk.distances == pytest.approx([jaccard(query, row) for query in asked[:200]])


def test_added_elements_come_from_the_universe():
    matcher, asked = recording(lambda query: True)
    audit.probe(matcher, {1, 2, 3}, metric="jaccard", radius=0.5, universe=range(9), budget=200)
    assert set().union(*asked) == set(range(9))


@pytest.mark.parametrize(
    "row, to_number",
    [
        (PACKED, lambda query: int.from_bytes(query.tobytes(), "big")),
        (PACKED[None], lambda query: int.from_bytes(query[0].tobytes(), "big")),
        (BITS, lambda query: int.from_bytes(np.packbits(query).tobytes(), "big")),
        (BITS.tolist(), lambda query: int.from_bytes(np.packbits(query).tobytes(), "big")),
        (PACKED.tobytes(), lambda query: int.from_bytes(query, "big")),
        (f"{NUMBER:016x}", lambda query: int(query, 16)),
        (f"0x{NUMBER:017X}", lambda query: int(query, 16)),
        (NUMBER, int),
        (-5, lambda query: query % 2**64),
        (np.int64(-5), lambda query: int(query) % 2**64),
        (np.array([NUMBER], np.uint64), lambda query: int(query[0])),
    ],
)
def test_codes_keep_their_form(row, to_number):
    def flips(query):
        assert type(query) is type(row) and np.shape(query) == np.shape(row)
        return (to_number(query) ^ to_number(row)).bit_count()

    arguments = dict(metric="hamming", radius=6.5, budget=300, seed=0)
    for reach in (6, 18):
        assert not audit.probe(lambda q, reach=reach: flips(q) <= reach, row, **arguments).evaded
    report = audit.probe(lambda query: flips(query) <= 5, row, **arguments)
    assert report.distance == flips(report.miss) == 6


CASES = [("hamming", BITS), ("jaccard", {"a", "b", "c"}), ("euclidean", [1, 2]), ("cosine", VECTOR)]


@pytest.mark.parametrize("metric, row", CASES)
@pytest.mark.parametrize("radius", [0, 0.5, 1000])
@pytest.mark.parametrize("budget, control", [(1, None), (7, None), (90, 0), (90, 89)])
def test_the_budget_is_kept_and_a_seed_repeats(metric, row, radius, budget, control):
    runs = []
    for _ in range(2):
        matcher, asked = recording(lambda query: True)
        report = audit.probe(
            matcher, row, metric=metric, radius=radius, budget=budget, control=control, seed=3
        )
        assert report.queries == len(asked) == budget and report.miss is None
        runs.append([list(query) for query in asked])
    assert runs[0] == runs[1]


@pytest.mark.parametrize("metric, row", CASES)
def test_a_row_that_is_not_stored(metric, row):
    report = audit.probe(lambda query: False, row, metric=metric, radius=0)
    assert report.evaded and report.distance == 0 and "the row itself" in str(report)


def test_a_matcher_may_change_its_query():
    def matcher(query):
        query ^= BITS
        return np.array([query.sum() < 4])

    report = audit.probe(matcher, BITS, metric="hamming", radius=4, seed=0)
    assert np.count_nonzero(report.miss != BITS) == 4
    assert str(report).startswith("Evaded: the matcher missed a query at hamming distance 4 ")


@pytest.mark.parametrize(
    "changes, error, cause",
    [
        (dict(matcher=lambda query: -1), TypeError, "True or False"),
        (dict(matcher=lambda query: 1 / 0), ZeroDivisionError, "zero"),
        (dict(metric="l2"), ValueError, "metric must be"),
        (dict(radius=float("nan")), ValueError, "radius"),
        (dict(budget=0), ValueError, "budget"),
        (dict(budget=5, control=5), ValueError, "control"),
        (dict(p=2), ValueError, "only for"),
        (dict(row=[0, 1, 1]), ValueError, "ambiguous"),
        (dict(row="12g4"), ValueError, "hex"),
        (dict(row=2**64), ValueError, "64 bits"),
        (dict(row=VECTOR), TypeError, "hamming row"),
        (dict(row=np.zeros((2, 8), np.uint8)), ValueError, "one row"),
        (dict(metric="minkowski", row=VECTOR), ValueError, "needs a finite p"),
        (dict(metric="euclidean", row=[1, np.inf]), ValueError, "infinity"),
        (dict(metric="cosine", row=[0, 0]), ValueError, "zeros"),
        (dict(metric="jaccard", row="word"), TypeError, "jaccard row"),
        (dict(metric="jaccard", row=set()), ValueError, "empty"),
    ],
)
def test_bad_input(changes, error, cause):
    arguments = dict(matcher=lambda query: True, row=BITS, metric="hamming", radius=1)
    with pytest.raises(error, match=cause):
        audit.probe(**arguments | changes)


def test_plot_shows_every_query_and_the_miss():
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    report = audit.probe(lambda q: np.sum(q != BITS) < 4, BITS, metric="hamming", radius=4, seed=0)
    matched, lost, miss = (dots.get_offsets() for dots in audit.plot(report, axes).collections)
    assert len(matched) + len(lost) == report.walk.queries
    assert miss.tolist() == [[report.walk.queries, 4]]
