"""Every query of `Index` against brute force, on every route."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from digest import answers_digest
from oracle import (
    CASES,
    ROUTES,
    Case,
    assert_balls,
    assert_same_hits,
    every_case,
    every_method,
    pick,
)
from scipy.sparse.csgraph import connected_components

import robust_ann as ra
from robust_ann import _core

every_route = pytest.mark.parametrize("route", ROUTES)


@every_case
@every_route
def test_search_count_and_nearest_equal_brute_force(case, route):
    rows, queries = case.rows(2500), case.rows(40, seed=1)
    index = case.index(rows, **ROUTES[route])
    if route == "tables":
        assert index.plan.method == "tables" and index.plan.width > 0
    elif route != "auto":
        assert index.plan.method == "scan" and (route == "screen" or index.plan.bytes == 0)
    distances = case.distances(queries, rows)
    inside = (distances <= case.radius).sum(axis=1)
    assert inside.sum() > 200
    assert_balls(index.search(queries), distances, case.radius)
    assert_balls(index.search(pick(queries, [3])), distances[3:4], case.radius)
    np.testing.assert_array_equal(index.count(queries), inside)

    radii = case.radius * np.linspace(0.1, 2.5, 40) + 1e-7
    assert_balls(index.search(queries, radius=radii), distances, radii)
    for k in (1, 10, 150):
        ids, far = index.nearest(queries, k)
        np.testing.assert_allclose(far, np.sort(distances)[:, :k], atol=1e-12)
        if case.metric in ("hamming", "jaccard", "tanimoto"):
            np.testing.assert_array_equal(ids, np.argsort(distances, kind="stable")[:, :k])
        np.testing.assert_allclose(np.take_along_axis(distances, ids, 1), far, atol=1e-12)


@every_case
def test_rows_at_exactly_the_radius_are_found_under_any_secret(case):
    rows, queries = case.rows(2500), case.rows(30, seed=1)
    ids, far = case.index(rows, **ROUTES["plain"]).nearest(queries, 20)
    radius = far[:, -1].max()
    plain = case.index(rows, radius=radius, **ROUTES["plain"])
    for route in ("screen", "tables", "tables"):
        index = case.index(rows, radius=radius, **ROUTES[route])
        assert_same_hits(index.search(queries), plain.search(queries))
        for (found, _), expected in zip(index.search(queries, far[:, -1]), ids, strict=True):
            np.testing.assert_array_equal(found[:20], expected)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("dim", [1, 3, 70, 600, 1100])
@pytest.mark.parametrize("shape", ["plain", "far", "tiny", "huge", "outliers", "spiky", "equal"])
def test_the_screen_never_rejects_a_neighbour(metric, dim, shape):
    rng = np.random.default_rng(dim)
    rows = rng.normal(size=(2100, dim)) / np.arange(1, dim + 1)
    rows = {
        "plain": rows,
        "far": rows + 1e11,
        "tiny": rows * 1e-300,
        "huge": rows * 1e290,
        "outliers": rows * 10.0 ** rng.choice([0, 0, 0, 0, -200, -20, 14, 20, 200], (2100, 1)),
        "spiky": rows * (rng.random(rows.shape) < 0.03) + 1e-9,
        "equal": np.tile(rows[:2], (1050, 1)),
    }[shape]
    queries = np.vstack([rows[:8], (rows[8:16] + rows[16:24]) / 2 * 1.01])
    plain, screened = ra.Index(rows, metric, memory=0), ra.Index(rows, metric)
    ids, far = plain.nearest(queries, 12)
    assert screened.plan.bytes > 0
    np.testing.assert_array_equal(screened.nearest(queries, 12)[0], ids)
    assert_same_hits(screened.search(queries, far[:, -1]), plain.search(queries, far[:, -1]))


@pytest.mark.parametrize("case", CASES[1:5], ids=str)
@every_route
def test_vectors_of_bytes_take_a_byte_each_and_mix_with_floats(case, route):
    def pixels(count, seed):
        return np.tile(case.rows(count, seed) * 20 + 128, 3).clip(0, 255).astype(np.uint8)

    rows, queries = pixels(2500, 0), pixels(20, 1)
    radius = 1.000001 * np.quantile(case.distances(queries, rows), 0.01)
    index = case.index(rows.astype(float), radius=radius, **ROUTES[route])
    assert index._now.segments[0].rows.bytes == rows.size
    index = pickle.loads(pickle.dumps(index))
    for asked in (queries, queries + 0.25, queries + 0.1):
        assert_balls(index.search(asked), case.distances(asked, rows), radius)
    before = index.nearest(queries, 5)
    for odd in (-0.0, 256, -1, 0.5, 0.1):
        row = np.r_[odd, np.full(71, 255.0)]
        id = index.add(row)
        index.rekey()
        assert index.get(id).astype(float).tobytes() == row.tobytes()
        np.testing.assert_array_equal(index.get(range(2500)), rows)
        np.testing.assert_array_equal(index.nearest(queries, 5, allow=range(2500)), before)


@pytest.mark.parametrize("offset", [0, 1e9, 1e14])
@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_tables_hold_for_data_far_from_the_origin_and_from_itself(metric, offset):
    case = Case(metric, 3.0)
    rows = case.rows(600) + offset * (np.arange(600) % 3 - 1)[:, None]
    index = case.index(rows, method="tables")
    assert_same_hits(index.search(rows), case.index(rows, method="scan").search(rows))


@pytest.mark.parametrize("p", [2.5, 7, 300])
def test_minkowski_above_two_scans(p):
    case = Case("minkowski", 0.6, p)
    rows, queries = case.rows(2500), case.rows(10, seed=1)
    index = case.index(rows)
    assert index.plan.method == "scan"
    gaps = np.abs(queries[:, None] - rows)
    largest = gaps.max(axis=2)
    distances = largest * ((gaps / largest[..., None]) ** p).sum(axis=2) ** (1 / p)
    assert_balls(index.search(queries), distances, 0.6)


@every_case
@every_method
@pytest.mark.parametrize("kept", [3, 1500])
def test_allow_restricts_every_query(case, method, kept):
    rows, queries = case.rows(2500), case.rows(20, seed=1)
    index = case.index(rows, method=method)
    index.remove([0])
    allowed = np.arange(1, kept + 1)
    allow = {0, 10**9, *allowed.tolist()}
    distances = case.distances(queries, pick(rows, allowed))
    inside = (distances <= case.radius).sum(axis=1)
    assert_balls(index.search(queries, allow=allow), distances, case.radius, allowed)
    np.testing.assert_array_equal(index.count(queries, allow=allow), inside)
    far = index.nearest(queries, 3, allow=allow)[1]
    np.testing.assert_allclose(far, np.sort(distances)[:, :3], atol=1e-12)
    drawn = index.sample(queries, allow=allow)[0]
    np.testing.assert_array_equal(np.isin(drawn, allowed), inside > 0)
    assert not index.count(queries, allow=[]).any()


@every_case
@every_method
def test_pairs_and_groups(case, method):
    rows = case.rows(330)
    ids = np.random.default_rng(0).permutation(330) * 7
    index = case.index(pick(rows, range(300)), ids=ids[:300], method=method)
    index.add(pick(rows, range(300, 330)), ids[300:])
    index.remove(ids[:5])
    near = case.distances(rows, rows)[5:, 5:] <= case.radius
    ids = ids[5:]
    left, right, far = index.pairs()
    expected = {(ids[i], ids[j]) for i, j in np.argwhere(near) if ids[i] < ids[j]}
    assert len(left) == len(expected) > 50 and set(zip(left, right, strict=True)) == expected
    assert np.lexsort((right, far, left)).tolist() == list(range(len(left)))
    labels = connected_components(near)[1]
    groups = [sorted(ids[labels == label]) for label in set(labels)]
    assert [list(g) for g in index.duplicate_groups()] == sorted(g for g in groups if len(g) > 1)


def test_groups_of_many_copies_are_joined_across_batches():
    codes = np.repeat(np.array([0, 2**40 - 1], np.uint64), 2500)
    groups = ra.Index(codes, "hamming", 2, threads=1).duplicate_groups()
    assert [list(group) for group in groups] == [list(range(2500)), list(range(2500, 5000))]


def test_crowded_buckets_fall_back_to_the_scan_with_the_same_answer():
    rng = np.random.default_rng(0)
    centre = rng.random(256) < 0.5
    shell = centre ^ (rng.random((30_000, 256)).argsort(axis=1) < 9)
    rows = np.vstack([rng.random((200_000, 256)) < 0.5, shell, centre])
    index = ra.Index(rows, "hamming", 8)
    queries = np.vstack([rows[:50], np.tile(centre, (50, 1))])
    assert index.plan.method == "tables"
    for batch in (queries, queries[-1:]):
        expected = ra.Index(rows, "hamming", 8, memory=0).search(batch)
        assert_same_hits(index.search(batch), expected)


def digest_at(level):
    command = [sys.executable, Path(__file__).parents[1] / "digest.py", level]
    environment = {**os.environ, "ROBUST_ANN_SIMD": level}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_every_simd_level_gives_the_same_bits():
    expected = answers_digest()
    for level in _core.SIMD_LEVELS:
        result = digest_at(level)
        assert result.stdout.strip() == expected, (level, result.stderr)


def test_an_unknown_simd_level_is_refused():
    assert "ROBUST_ANN_SIMD is" in digest_at("mmx").stderr
