"""Every algorithm of the paper against brute force, and what they share as indexes.

All are seeded. Over all of their few thousand queries, a false alarm has probability under 1e-3.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from oracle import CASES, every_case, pick
from paper_cases import BUDGETED, SEARCHERS, assert_contract, every_class, shell, small

import robust_ann as ra

HAMMING, EUCLIDEAN = CASES[:2]
FIXTURES = Path(__file__).parents[1] / "fixtures" / "format1"


def build(kind, case, rows, **options):
    if kind is ra.ForAllIndex and case.metric in ("jaccard", "tanimoto"):
        pytest.skip("sets have no covering")
    return small(kind, rows, **case.options, **options)


def strangers(case):
    """Queries far from every row."""
    rng = np.random.default_rng(5)
    if case.metric == "jaccard":
        return [frozenset(range(1000 + i, 1020 + i)) for i in range(5)]
    if case.metric in ("hamming", "tanimoto"):
        return rng.random((5, 100)) < 0.5
    return 5 * rng.normal(size=(5, 24))


def joined(a, b):
    return a + b if isinstance(a, list) else np.concatenate([a, b])


@every_class
@every_case
def test_contract_holds_through_updates(kind, case):
    rows, queries = case.rows(260), joined(case.rows(30, seed=1), strangers(case))
    distances = case.distances(queries, rows)
    index = build(kind, case, pick(rows, range(120)))

    def check(ids):
        assert index.ids().tolist() == list(ids)
        near, far = assert_contract(index, queries, distances[:, ids], ids)
        assert near >= 2 and far >= 5

    check(range(120))
    index.add(pick(rows, range(120, 160)))
    index.remove(range(30))
    assert index._now.ledger.secrets == 1
    check(range(30, 160))
    index.add(pick(rows, range(160, 260)))
    assert index._now.ledger.secrets == 2
    check(range(30, 260))
    index.remove(range(30, 170))
    assert sum(map(len, index._now.segments)) == 90
    check(range(170, 260))


@every_class
@every_case
@pytest.mark.parametrize("factor", [1, 2])
def test_one_row_inside_a_shell(kind, case, factor):
    query, rows = shell(case, 150, factor, np.random.default_rng(2))
    distances = case.distances(query, rows)
    assert (distances <= factor * case.radius).sum() == 1 and distances[0, -1] <= case.radius
    assert_contract(build(kind, case, rows), pick(query, [0] * 5), distances[[0] * 5])


@every_class
@every_case
def test_all_rows_equal(kind, case):
    query, rows = shell(case, 2, 1, np.random.default_rng(3))
    rows, queries = pick(rows, [1] * 100), joined(query, strangers(case))
    index = build(kind, case, rows)
    assert assert_contract(index, queries, case.distances(queries, rows)) == (1, 5)
    index.remove(range(49))  # The removed copies stay in the buckets, ahead of the live ones.
    assert_contract(index, queries, case.distances(queries, rows)[:, 49:], range(49, 100))


@every_class
def test_rows_far_from_the_first_ones_get_a_new_plan(kind):
    rows = EUCLIDEAN.rows(60)
    rows[50:] += 1e9
    index = build(kind, EUCLIDEAN, rows[:50])
    index.add(rows[50:])
    assert index._now.ledger.secrets == 2
    assert_contract(index, rows + 0.2, EUCLIDEAN.distances(rows + 0.2, rows))


@every_class
@every_case
def test_radius_zero_finds_copies(kind, case):
    rows, options = case.rows(40), {**case.options, "radius": 0}
    if kind is ra.ForAllIndex and case.metric not in ("hamming", "cosine"):
        with pytest.raises(ValueError, match=r"grid|covering"):
            small(kind, rows, **options)
        return
    index = small(kind, rows, **options)
    assert (index.decide(rows) if kind is ra.RobustDecider else index.query(rows)[1] == 0).all()


@every_class
def test_ids_labels_files_and_pickles(kind, tmp_path):
    rows, ids = EUCLIDEAN.rows(80), np.arange(80) * 3 + 7
    index = build(kind, EUCLIDEAN, rows[:70], ids=ids[:70], labels=map(str, ids[:70]))
    index.remove(ids[:5])
    index.save(tmp_path / "index")
    loaded = [ra.load(tmp_path / "index", mmap=mmap) for mmap in (False, True)]
    for copy in [*loaded, pickle.loads(pickle.dumps(index))]:
        assert type(copy) is kind
        assert (copy.certificate, copy.plan, copy.c) == (index.certificate, index.plan, 2)
        copy.add(rows[70:], ids[70:])
        assert copy.labels([ids[69], ids[70]]) == [str(ids[69]), None]
        np.testing.assert_array_equal(copy.get(ids[5:]), rows[5:])
        assert_contract(copy, rows, EUCLIDEAN.distances(rows, rows[5:]), ids[5:])


@every_class
def test_starts_empty_and_can_be_emptied(kind):
    rows, index = HAMMING.rows(3), build(kind, HAMMING, None)
    for _ in range(2):
        index = pickle.loads(pickle.dumps(index))
        assert index.plan.tables == 0 and index.certificate.delta <= 1e-3
        assert_contract(index, rows, np.empty((3, 0)))
        ids = [index.add(row)[0] for row in rows]
        index.rekey()
        assert_contract(index, rows, HAMMING.distances(rows, rows), ids)
        assert_contract(index, rows[:0], np.empty((0, 3)))
        index.remove(ids)


@pytest.mark.parametrize("kind", SEARCHERS)
def test_a_seed_gives_the_same_answers_on_any_threads(kind):
    rows = HAMMING.rows(300)
    one, many = (build(kind, HAMMING, rows, threads=t).query(rows)[0] for t in (1, 3))
    np.testing.assert_array_equal(one, many)


@every_class
def test_a_plan_that_cannot_fit_is_refused_and_nothing_is_lost(kind):
    rows = HAMMING.rows(100_000)
    index = build(kind, HAMMING, rows[:10], memory="1MB")
    with pytest.raises(MemoryError, match=r"would take [\d.]+ MB.*leaves 1 MB: raise memory"):
        index.add(rows)
    assert len(index) == 10
    index.add(rows[10:32])
    assert index.plan.bytes <= 10**6


@every_class
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"c": 1}, "c must be above 1"),
        ({"c": float("nan")}, "c must be finite"),
        ({"c": 12}, "reaches the largest hamming distance, 100"),
        ({"metric": "cosine", "radius": 1}, "reaches the largest cosine distance"),
        ({"metric": "minkowski", "p": 3}, "no hash family"),
        ({"radius": None}, "radius must be a number"),
        ({"delta": 0}, "delta"),
    ],
)
def test_bad_problems_are_refused(kind, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        small(kind, HAMMING.rows(5), **{**HAMMING.options, **options})


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (ra.ClassicLSH, "tables"),
        (ra.ClassicLSH, "width"),
        (ra.RobustDecider, "copies"),
        (ra.RelaxedFairIndex, "annuli"),
        (ra.AnnuliIndex, "testers"),
        (ra.AnnuliIndex, "racers"),
    ],
)
def test_sizes_must_be_positive(kind, name):
    with pytest.raises(ValueError, match=name):
        build(kind, HAMMING, None, **{name: 0})


@every_class
def test_a_description_that_does_not_match_the_tables_is_refused(kind):
    index = build(kind, HAMMING, HAMMING.rows(20))
    described = json.loads(index._description(index._now))
    described["own"]["record"]["scheme"]["levels"][0]["layout"]["tables"] += 1
    state = ra._core.to_bytes(json.dumps(described).encode(), index._now.segments, index._context)
    with pytest.raises(ra.IndexFileError, match="not those described"):
        kind.__new__(kind).__setstate__(state)


@every_class
def test_files_of_format_1_still_open(kind):
    """Each holds the 16-bit codes below with r = 1 and c = 3, of which id 12 was removed."""
    codes = np.array([[0, 0], [255, 0], [0, 255], [255, 255], [15, 15]], np.uint8)
    index, ids = ra.load(FIXTURES / f"{kind.__name__}.rann"), [10, 11, 13, 14]
    assert type(index) is kind and index.labels(ids) == ["a", "b", "d", "e"]
    if kind in BUDGETED:
        assert index.queries_left == 10**6 - 5
    queries = codes ^ np.uint8([0, 1])
    distances = HAMMING.distances(*(np.unpackbits(x, axis=1) for x in (queries, codes)))
    assert assert_contract(index, queries, distances[:, [0, 1, 3, 4]], ids) == (4, 1)
    index.add(codes[2:3], [12])
    assert assert_contract(index, queries, distances, range(10, 15)) == (5, 0)
