"""Radius search against faiss's exact indexes. Times are microseconds per query."""

import faiss
import pytest
from harness import METRICS, assert_same_hits, micros, one_by_one, pair_set, race, report, timed

import robust_ann as ra

WORK = [("pdq", 31, 25), ("pdq", 52, 4), ("fashion", 1000, 12), ("glosses", 0.2, 16)]


def faiss_search(name, rows, radius):
    """faiss's radius is exclusive, and squared for floats; on unit rows that is 2 (1 - cos)."""
    index = faiss.IndexBinaryFlat(256) if name == "pdq" else faiss.IndexFlatL2(rows.shape[1])
    index.add(rows)
    limit = {"hamming": radius + 1, "euclidean": radius**2 + 0.5, "cosine": 2 * radius}
    limit = limit[METRICS[name]]
    return lambda queries: index.range_search(queries, limit)


def assert_agree(name, index, queries, hits, theirs):
    """Only pairs within float32 rounding of the radius may differ."""
    count = len(theirs[0]) - 1
    ours = pair_set(hits.offsets, hits.ids, count)
    for query, id in ours ^ pair_set(theirs[0], theirs[2], count):
        distance = index.nearest(queries[query], allow=[id])[1].item()
        assert name != "pdq" and distance == pytest.approx(index.radius, rel=1e-4)
    assert ours


@pytest.mark.parametrize(("name", "radius", "target"), WORK)
def test_against_flat(benchmark, workload, name, radius, target):
    rows, queries = workload(name)
    index = ra.Index(rows, METRICS[name], radius, threads=1)
    peer = faiss_search(name, rows, radius)
    asked = queries[: 300 if name == "pdq" else 2000]
    (ours, hits), (theirs, found) = race(benchmark, index.search, queries, peer, asked)
    assert_agree(name, index, queries, hits, found)
    ours_alone = micros(one_by_one(index.search), queries[:300])[0]
    theirs_alone = micros(one_by_one(peer), queries[:20])[0]
    report(
        "flat",
        work=f"{name}, r = {radius}",
        batch=ours,
        faiss=theirs,
        ratio=theirs / ours,
        target=target,
        alone=ours_alone,
        faiss_alone=theirs_alone,
        ratio_alone=theirs_alone / ours_alone,
    )


@pytest.mark.parametrize(
    ("name", "radius"), [(name, radius) for name, radius, _ in WORK] + [("shingles", 0.5)]
)
def test_routes(workload, name, radius, tmp_path):
    """What the algorithm gains and what the kernels gain. Builds use every core."""
    rows, queries = workload(name)
    queries, answers = queries[:1000], []
    for method in ("auto", "scan", "tables"):
        options = {"metric": METRICS[name], "radius": radius, "method": method}
        seconds, index = timed(lambda options=options: ra.Index(rows, **options))
        index.save(tmp_path / "index")
        index = ra.load(tmp_path / "index", threads=1)
        time, hits = micros(index.search, queries, 2)
        answers.append(hits)
        plan = index.plan
        shape = f"{plan.tables} tables of width {plan.width}" if plan.tables else "scan"
        report(
            "routes",
            work=f"{name}, r = {radius}",
            method=method,
            plan=shape,
            query=time,
            build_s=seconds,
            MB=plan.bytes / 1e6,
        )
        assert_same_hits(hits, answers[0])


def test_two_threads(benchmark, workload):
    rows, queries = workload("pdq")
    one, two = (ra.Index(rows, "hamming", 31, threads=threads) for threads in (1, 2))
    (ours, hits), (single, expected) = race(benchmark, two.search, queries, one.search, queries)
    assert_same_hits(hits, expected)
    report(
        "ratios", work="pdq, two threads", ours=ours, peer=single, ratio=single / ours, target=1.7
    )


def test_sampling_big_balls(benchmark, workload):
    rows, queries = workload("fashion")
    index = ra.Index(rows, "euclidean", 2500, threads=1)
    queries = queries[:400][index.count(queries[:400]) >= 10_000]
    (ours, drawn), (listing, hits) = race(benchmark, index.sample, queries, index.search, queries)
    assert all(id in ball for id, (ball, _) in zip(drawn[0], hits, strict=True))
    work = "fashion, r = 2500: sample against search"
    report("ratios", work=work, ours=ours, peer=listing, ratio=listing / ours, target=50)
