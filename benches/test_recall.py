"""`recall=0.99`, audits included, against SymphonyQG at the lowest `ef` that reaches 0.99.

All times are CPU times.
"""

import json
import time
from functools import partial
from itertools import cycle, islice

import faiss
import numpy as np
import pytest
from graphs import EFFORTS, Symphony, cheapest
from harness import METRICS, RESULTS, one_by_one, recall, report

import robust_ann as ra
from robust_ann import audit

ASKED, FIRST, WARM, ROUNDS = 1000, 10_000, 300_000, 10


def cpu(call, *arguments):
    start = time.process_time()
    result = call(*arguments)
    return time.process_time() - start, result


def compare(work, index, graph, queries, k, *, alone=False):
    """The first thousand queries are timed. The ledger has only seen the others before."""
    ledger, batches = ra.Recall(0.99), np.split(queries[ASKED:], len(queries) // ASKED - 1)
    queries = queries[:ASKED]
    exact_seconds, (truth, distances) = cpu(index.nearest, queries, k)

    def ours(asked):
        return index.nearest(asked, k, recall=ledger)

    warming = [cpu(ours, batch)[0] for batch in islice(cycle(batches), WARM // ASKED)]
    ef = graph.lowest_ef(queries, truth, 0.99)
    for way, named in [(lambda call: call, work), (one_by_one, f"{work}, alone")][: 1 + alone]:
        calls, audited = (way(ours), way(partial(graph.search, ef=ef, k=k))), ledger.audited
        # The two take turns. The mean is taken, since the best round has the fewest audits.
        seconds = np.mean(
            [[cpu(call, queries)[0] for call in calls] for _ in range(ROUNDS)], axis=0
        )
        audited = (ledger.audited - audited) / ROUNDS / ASKED
        found = (ours(queries)[1] <= distances[:, -1:]).mean()
        assert found > 0.98 and ledger.proved >= 0.99
        report(
            "recall",
            work=named,
            ours=1e6 * seconds[0] / ASKED,
            theirs=1e6 * seconds[1] / ASKED,
            ratio=seconds[1] / seconds[0],
            our_recall=f"{found:.4f}",
            its_recall=f"{recall(graph.search(queries, ef, k), truth):.4f}",
            audited=f"{audited:.1%}",
            first_10000=1e6 * sum(warming[: FIRST // ASKED]) / FIRST,
            exact=1e6 * exact_seconds / ASKED,
        )


@pytest.mark.parametrize("name", ["fashion", "glosses", "mpnet", "words", "sift", "tokens"])
def test_against_symphonyqg(workload, request, name):
    rows, queries = workload(name)
    graph = Symphony(name, rows, request.config.getoption("--workload-seed"))
    built, index = cpu(partial(ra.Index, rows, METRICS[name], threads=1))
    built += cpu(partial(index.nearest, queries[:1], recall=0.5))[0]
    # Rows that are whole numbers below 256 are stored as bytes.
    kept = index.plan.bytes + 8 * len(rows) + (rows.size if rows.max() > 1 else rows.nbytes)
    report(
        "recall builds",
        work=name,
        ours_s=built,
        theirs_s=graph.build_seconds,
        ours_MB=kept / 1e6,
        theirs_MB=graph.bytes / 1e6,
    )
    compare(name, index, graph, queries, 10, alone=True)


@pytest.mark.parametrize(("asked", "k"), [("glosses", 10), ("tokens", 100)])
def test_harder_work_on_tokens(workload, request, asked, k):
    rows = workload("tokens")[0]
    graph = Symphony("tokens", rows, request.config.getoption("--workload-seed"))
    index = ra.Index(rows, "cosine", threads=1)
    index.nearest(rows[:1], recall=0.5)
    queries = workload(asked)[1]
    if asked == "glosses":
        # The later ones have their own tokens among the rows, and are harder than the first.
        queries = np.random.default_rng(0).permutation(queries)
    compare(f"tokens, {k} nearest of {asked}", index, graph, queries, k)


def test_the_graph_of_tokens(workload):
    """Against the exact search, which is timed on a sample of the rows."""
    rows = workload("tokens")[0]
    index, ledger = ra.Index(rows, "cosine", threads=1), ra.Recall(0.99)
    ours, (_, distances) = cpu(partial(index.knn_graph, 15, recall=ledger))
    exact, (_, truth) = cpu(index.nearest, rows[:ASKED], 16)
    found = (distances[:ASKED] <= truth[:, -1:]).mean()
    assert found > 0.98
    ours, exact = 1e6 * ours / len(rows), 1e6 * exact / ASKED
    report("recall graph", ours=ours, exact=exact, ratio=exact / ours, recall=f"{found:.4f}")


def test_drift_and_attack(workload, request):
    """Ordinary queries, then queries of another kind, then an attack. `plots.py` draws it."""
    (rows, queries), drifted = workload("glosses"), workload("tokens")[1]
    index = ra.Index(rows, "cosine", threads=1)
    graph = Symphony("glosses", rows, request.config.getoption("--workload-seed"))
    hnsw = faiss.IndexHNSWFlat(rows.shape[1], 16)
    hnsw.hnsw.efConstruction = 100
    hnsw.add(rows)

    def exact(asked):
        return index.nearest(asked, 10)[0]

    def by_hnsw(asked, ef):
        return hnsw.search(asked, 10, params=faiss.SearchParametersHNSW(efSearch=ef))[1]

    truth = exact(queries[:ASKED])
    hnsw_ef = cheapest(EFFORTS, lambda ef: recall(by_hnsw(queries[:ASKED], ef), truth) >= 0.99)
    searches = {
        "robust_ann": lambda asked: index.nearest(asked, 10, recall=0.99)[0],
        "SymphonyQG": partial(graph.search, ef=graph.lowest_ef(queries[:ASKED], truth, 0.99)),
        "HNSW": partial(by_hnsw, ef=hnsw_ef),
    }
    for name, search in searches.items():

        def on_unit_vectors(asked, search=search):
            return search(asked / np.linalg.norm(asked, axis=1, keepdims=True))

        asked = np.vstack([queries, drifted[:5000]])
        found = audit.attack_recall(on_unit_vectors, exact, asked, rounds=20, seed=0)
        stages = np.split(found.recalls, [len(queries), len(asked)])
        means = [f"{part.mean():.4f}" for part in [*stages, found.recalls]]
        report(
            "attack",
            index=name,
            **dict(zip(["ordinary", "drift", "attack", "all"], means, strict=True)),
        )
        (RESULTS / f"attack-{name}.json").write_text(json.dumps(found.recalls.tolist()))
        assert name != "robust_ann" or found.overall >= 0.99
