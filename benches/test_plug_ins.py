"""The plug-ins against what they replace, through the same interface and on one thread.

Run it under `taskset -c 0`, since the peers have thread pools of their own.
"""

from functools import partial

import numpy as np
import pytest
from collection_peers import BATCH, K, in_turns, recall_of
from harness import report, timed

import robust_ann as ra


def row(work, peer, ours, theirs, unit, recalls=(1.0, 1.0)):
    times = {"ours": f"{ours:,.1f} {unit}", "theirs": f"{theirs:,.1f} {unit}"}
    found = {"our_recall": f"{recalls[0]:.4f}", "their_recall": f"{recalls[1]:.4f}"}
    report("plug_ins", work=work, peer=peer, **times, speed_up=theirs / ours, **found)


def test_threatexchange(workload):
    theirs = pytest.importorskip("threatexchange.signal_type.pdq.pdq_index").PDQIndex
    from robust_ann.integrations.threatexchange import RobustPDQIndex

    hashes, queries = ([bytes(code).hex() for code in part] for part in workload("pdq"))
    entries = list(zip(hashes, range(len(hashes)), strict=True))
    built = [timed(partial(kind, entries)) for kind in (partial(RobustPDQIndex, threads=1), theirs)]
    row("indexing a million hashes", "`PDQIndex`", built[0][0], built[1][0], "s")
    times, answers = in_turns([index.query for _, index in built], queries[:2000], turn=200)
    found, expected = (
        [sorted((x.metadata, x.similarity_info.distance) for x in some) for some in side]
        for side in answers
    )
    assert found == expected and any(found)
    row("one query of them", "`PDQIndex`", *times, "µs")


def test_langchain(workload, tmp_path):
    chroma, chromadb = pytest.importorskip("langchain_chroma"), pytest.importorskip("chromadb")
    from langchain_core.embeddings import FakeEmbeddings

    from robust_ann.integrations.langchain import RobustVectorStore

    rows, queries = workload("glosses")

    class Known(FakeEmbeddings):
        def embed_documents(self, texts):
            return rows[[int(text.split()[0]) for text in texts]]

    model = Known(size=rows.shape[1])
    ours = RobustVectorStore(model, tmp_path / "ours", threads=1)
    theirs = chroma.Chroma(
        embedding_function=model,
        client=chromadb.PersistentClient(
            tmp_path / "theirs", chromadb.Settings(anonymized_telemetry=False)
        ),
        collection_configuration={"hnsw": {"space": "cosine", "num_threads": 1}},
    )
    for store in (ours, theirs):
        for first in range(0, len(rows), BATCH):
            numbers = range(first, min(first + BATCH, len(rows)))
            texts = [
                f"{n} stands for a definition, which is about as long as this" for n in numbers
            ]
            metadata = [{"tenth": n % 10} for n in numbers]
            store.add_texts(texts, metadata, ids=list(map(str, numbers)))
    ours.collection.checkpoint()

    def ask(store, query, **options):
        return [x.id for x in store.similarity_search_by_vector(query, K, **options)]

    asked = queries[:300]
    for tenth, work in ((None, "a search"), (3, "a search whose filter keeps a tenth")):
        where, ledger = tenth and {"tenth": tenth}, ra.Recall(0.99)
        # A ledger begins with exact answers. This is one that has been in service for a while.
        for some in np.array_split(queries[len(asked) :], 100):
            ours.collection.nearest(some, K, where=where, recall=ledger)
        calls = [partial(ask, theirs, filter=where), partial(ask, ours, filter=where)]
        calls.append(partial(calls[1], recall=ledger))
        times, answers = in_turns(calls, asked.tolist(), average=np.mean)
        recalls = [recall_of(found, rows, asked, tenth) for found in answers]
        assert recalls[1] == 1
        for at, how in ((1, "exact"), (2, "`recall=0.99`")):
            both = recalls[at], recalls[0]
            row(f"{work}, {how}", "`langchain-chroma`", times[at], times[0], "µs", both)
    ours.close()


def test_the_neighbour_graph(workload):
    """As UMAP asks for it: 15 columns, of which the first is the row itself."""
    descent = pytest.importorskip("pynndescent").NNDescent
    rows, k = workload("fashion")[0].astype(np.float32), 15

    def ours(rows):
        return ra.Index(rows, "euclidean", threads=1).knn_graph(k, recall=0.99, include_self=True)[
            0
        ]

    def theirs(rows):
        return descent(rows, n_neighbors=k, n_jobs=1, random_state=0).neighbor_graph[0]

    theirs(rows[:5000])  # It is compiled on first use.
    rounds = [[timed(partial(side, rows)) for side in (ours, theirs)] for _ in range(2)]
    checked = np.random.default_rng(0).choice(len(rows), 2000, replace=False)
    wide = rows.astype(float)
    squares = np.square(wide).sum(1) - 2 * wide[checked] @ wide.T
    is_true = squares <= np.partition(squares, k - 1)[:, k - 1 : k]
    recalls = [np.take_along_axis(is_true, ids[checked, 1:], 1).mean() for _, ids in rounds[0]]
    seconds = [min(each[side][0] for each in rounds) for side in (0, 1)]
    row("the graph of `fashion`, build included", "PyNNDescent", *seconds, "s", recalls)
