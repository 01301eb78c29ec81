"""Sets, fingerprints and sparse vectors against rensa, FPSim2 and SciPy. Times are microseconds per
query, unless the work says otherwise."""

import numpy as np
import pytest
from FPSim2.FPSim2lib import GenericSearch
from FPSim2.io.chem import METRICS, get_bounds_range
from harness import assert_same_hits, micros, pair_set, race, report, timed
from rensa import RMinHash, RMinHashLSH
from scipy import sparse

import robust_ann as ra

ASKED, CHECKED, PERMUTATIONS = 2000, 200, 128


def marks(sets):
    """A CSR array with a column for each 32-bit item."""
    ends, items = np.cumsum([0, *map(len, sets)]), np.concatenate(sets, dtype=np.int64)
    return sparse.csr_array((np.ones(len(items), bool), items, ends), shape=(len(sets), 2**32))


def tokens(sets):
    return [np.asarray(row, "<u4").view("V4").tolist() for row in sets]


def true_pairs(queries, rows, radius):
    """By a sparse product, over the items that the queries have."""
    items, maybe = np.unique(queries.indices), np.zeros(2**24, bool)
    maybe[items % len(maybe)] = True

    def narrowed(matrix):
        kept = np.flatnonzero(maybe[matrix.indices % len(maybe)])
        kept = kept[
            items[items.searchsorted(matrix.indices[kept]) % len(items)] == matrix.indices[kept]
        ]
        columns, ends = items.searchsorted(matrix.indices[kept]), kept.searchsorted(matrix.indptr)
        return sparse.csr_array((np.ones(len(kept)), columns, ends), (len(ends) - 1, len(items)))

    shared = (narrowed(rows) @ narrowed(queries).T).tocoo()
    union = np.diff(rows.indptr)[shared.row] + np.diff(queries.indptr)[shared.col] - shared.data
    near = (union - shared.data) / union <= radius
    return set(zip(shared.col[near].tolist(), shared.row[near].tolist(), strict=True))


def report_ratio(work, ours, peer, theirs, target):
    report(
        "sets", work=work, ours=ours, peer=peer, its_time=theirs, ratio=theirs / ours, target=target
    )


@pytest.mark.parametrize(
    ("name", "radius", "bands", "target"),
    [("sources", 0.2, 16, 0.5), ("sources", 0.5, 32, 0.2), ("shingles", 0.5, 32, 0.35)],
)
def test_against_rensa(benchmark, workload, name, radius, bands, target):
    """Each side gets its quickest input that yields neighbours: a CSR array, and lists of bytes."""
    rows, queries = workload(name)
    stored, asked, asked_tokens = marks(rows), marks(queries[:ASKED]), tokens(queries[:ASKED])
    lsh, their_build = RMinHashLSH(1 - radius, PERMUTATIONS, bands), 0.0

    def sketches(some):
        return RMinHash.from_token_sets(some, PERMUTATIONS, 0)

    for first in range(0, len(rows), 1000):
        some = tokens(rows[first : first + 1000])
        their_build += timed(lambda s=some, at=first: lsh.insert_many(sketches(s), at))[0]
    build, index = min(
        (timed(lambda: ra.Index(stored, "jaccard", radius, threads=1)) for _ in range(3)),
        key=lambda pair: pair[0],
    )
    (ours, hits), (theirs, found) = race(
        benchmark,
        lambda _: index.search(asked),
        asked_tokens,
        lambda some: lsh.query_all(sketches(some)),
        asked_tokens,
    )
    assert pair_set(hits.offsets, hits.ids, CHECKED) == true_pairs(asked[:CHECKED], stored, radius)
    truth = pair_set(hits.offsets, hits.ids, ASKED)
    recall = len(truth & {(q, id) for q, ids in enumerate(found) for id in ids}) / len(truth)
    work, peer = f"{name}, r = {radius}", f"rensa, which finds {recall:.0%}"
    report_ratio(work, ours, peer, theirs, target)
    lists = [np.asarray(row).tolist() for row in queries[:ASKED]]
    report_ratio(f"{work}, from lists", micros(index.search, lists)[0], peer, theirs, "")
    if radius == 0.2:
        ours, theirs = build + ours * ASKED / 1e6, their_build + theirs * ASKED / 1e6
        report_ratio(f"{work}, build and {ASKED:,} queries, in seconds", ours, peer, theirs, 1)
    (segment,) = index._now.segments
    sizes = {"sets": segment.rows.bytes, "lists": segment.list_bytes, "built": index.plan.bytes}
    report("set_memory", work=work, **{f"{key}_MB": size / 1e6 for key, size in sizes.items()})


@pytest.mark.parametrize(("radius", "target"), [(0.3, 150), (0.6, 25)])
def test_against_fpsim2(benchmark, workload, radius, target):
    """Its engine reads only molecules, so this calls the engine's search on the same bits."""
    rows, queries = workload("molecules")

    def records(codes):
        ones = np.bitwise_count(codes).sum(axis=1, dtype=np.uint64)
        return np.column_stack(
            [np.arange(len(codes), dtype=np.uint64), codes.view(np.uint64), ones]
        )

    table = records(rows)
    table = table[np.argsort(table[:, -1], kind="stable")]
    counts, starts = np.unique(table[:, -1], return_index=True)
    bins = list(zip(counts, zip(starts, [*starts[1:], len(table)], strict=True), strict=True))
    # It compares in float32. No similarity lies this little below the threshold.
    least = 1 - radius - 1e-6

    def search(query):
        bounds = get_bounds_range(query, least, None, None, bins, "tanimoto")
        return GenericSearch(query, table, least, 0, METRICS["tanimoto"], *bounds)["mol_id"]

    index = ra.Index(rows, "tanimoto", radius, threads=1)
    (ours, hits), (theirs, found) = race(
        benchmark,
        index.search,
        queries[:ASKED],
        lambda some: list(map(search, some)),
        records(queries[:50]),
    )
    assert pair_set(hits.offsets, hits.ids, 50) == {(q, i) for q, x in enumerate(found) for i in x}
    report_ratio(f"molecules, r = {radius}", ours, "FPSim2", theirs, target)


@pytest.mark.parametrize("metric", ["jaccard", "cosine"])
@pytest.mark.parametrize(
    ("count", "size", "law"), [(50_000, 30, "even"), (50_000, 30, "Zipf"), (5000, 1000, "even")]
)
def test_nearest_against_scipy(benchmark, metric, count, size, law):
    """Items are drawn from 20,000, and weighted by their inverse frequency."""
    rng, k, asked = np.random.default_rng(0), 10, 500
    chances = 1 / np.arange(1, 20_001) ** (law == "Zipf")
    items = rng.choice(len(chances), (count + asked) * size, p=chances / chances.sum())
    weights = rng.uniform(1, 2, len(items)) * np.log(chances.sum() / chances)[items]
    matrix = sparse.csr_array((weights, items, np.arange(count + asked + 1) * size))
    matrix.sum_duplicates()
    lengths = np.repeat(sparse.linalg.norm(matrix, axis=1), np.diff(matrix.indptr))
    matrix.data = matrix.data / lengths if metric == "cosine" else np.ones(matrix.nnz, np.float32)
    queries, rows = matrix[:asked], matrix[asked:]
    columns, sizes = rows.T.tocsr(), np.diff(matrix.indptr)

    def product(_):
        scores, best = queries @ columns, np.empty((asked, k))
        for query in range(asked):
            span = slice(*scores.indptr[query : query + 2])
            own = scores.data[span]
            if metric == "jaccard":
                own = own / (sizes[query] + sizes[asked:][scores.indices[span]] - own)
            best[query] = own[np.argpartition(own, -k)[-k:]]
        return np.sort(1 - best)

    index = ra.Index(rows, metric, threads=1)
    (ours, found), (theirs, expected) = race(
        benchmark, lambda _: index.nearest(queries, k), range(asked), product, range(asked)
    )
    np.testing.assert_allclose(found[1], expected, atol=1e-6)
    work = f"10 nearest, {metric}, {count:,} rows of {size:,} {law} items"
    report_ratio(work, ours, "a SciPy product", theirs, 3 if size == 30 else 1)


@pytest.mark.parametrize(("shared", "share"), [(1, 1), (85, 1), (85, 0.1), (95, 0.1)])
def test_boilerplate(benchmark, shared, share):
    """A share of 100,000 sets of 100 items, and all the queries, have some items in common."""
    rng = np.random.default_rng(0)
    items = rng.integers(100, 2**32, size=(100_200, 100))
    items[: 200 + int(share * 100_000), :shared] = np.arange(shared)
    items.sort(axis=1)
    queries, rows = marks(items[:200]), marks(items[200:])
    index = ra.Index(rows, "jaccard", 0.2, threads=1)
    (segment,) = index._now.segments
    screen_alone = (index.plan.bytes - segment.list_bytes) * 5 // 4
    scan = ra.Index(rows, "jaccard", 0.2, threads=1, method="scan", memory=screen_alone)
    (ours, hits), (theirs, expected) = race(
        benchmark,
        lambda _: index.search(queries),
        range(200),
        lambda _: scan.search(queries),
        range(200),
    )
    assert_same_hits(hits, expected)
    report_ratio(
        f"{share:.0%} of the sets share {shared} of 100 items", ours, "our scan", theirs, 0.5
    )
