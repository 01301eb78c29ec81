"""LangChain's own suite for vector stores, and what that leaves out, against its in-memory one."""

import asyncio
import gc
import os
import pickle

import numpy as np
import pytest

pytest.importorskip("langchain_tests")

from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_tests.integration_tests import VectorStoreIntegrationTests

import robust_ann as ra
from robust_ann.integrations.langchain import RobustVectorStore

MODEL = DeterministicFakeEmbedding(size=8)
DOCUMENTS = [
    Document(f"text {n}", id=f"d{n}", metadata={"n": n, "tags": ["é", n % 3], "in": {"a": None}})
    for n in range(60)
]


class TestLangChainsSuite(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, tmp_path):
        store = RobustVectorStore(self.get_embeddings(), tmp_path)
        yield store
        store.close()


class OnlyAsync(Embeddings):
    embed_documents = embed_query = None

    async def aembed_documents(self, texts):
        return MODEL.embed_documents(texts)

    async def aembed_query(self, text):
        return MODEL.embed_query(text)


@pytest.fixture
def store(tmp_path):
    store = RobustVectorStore.from_documents(DOCUMENTS, MODEL, path=tmp_path / "store")
    yield store
    store.close()


@pytest.fixture(scope="module")
def reference():
    return InMemoryVectorStore.from_documents(DOCUMENTS, MODEL)


FILTERS = [
    (None, None),
    ({"n": {"$gte": 30}, "tags": 1}, lambda x: x.metadata["n"] >= 30 and x.metadata["n"] % 3 == 1),
    ({"n": "3"}, lambda _: False),
]


@pytest.mark.parametrize(("where", "keeps"), FILTERS)
def test_searches_agree_with_the_reference(store, reference, where, keeps):
    expected = reference.similarity_search_with_score("query", 100, filter=keeps)
    documents, cosines = [x for x, _ in expected], np.array([x for _, x in expected])
    scored = store.similarity_search_with_score("query", 100, filter=where)
    relevant = store.similarity_search_with_relevance_scores("query", 100, filter=where)
    assert [x for x, _ in scored] == [x for x, _ in relevant] == documents
    np.testing.assert_allclose([x for _, x in scored], 1 - cosines, atol=1e-6)
    np.testing.assert_allclose([x for _, x in relevant], cosines.clip(0, 1), atol=1e-6)
    vector = MODEL.embed_query("query")
    assert store.similarity_search_by_vector(vector, filter=where) == documents[:4]
    for weight in (0, 0.3, 1):
        diverse = store.max_marginal_relevance_search("query", 5, 15, weight, filter=where)
        assert diverse == reference.max_marginal_relevance_search(
            "query", 5, 15, weight, filter=keeps
        )


def test_retrievers_sync_and_async(store, reference):
    scored = reference.similarity_search_with_score("query", 60)
    cases = [
        ("similarity", {"k": 3, "filter": {"n": 7}}, [DOCUMENTS[7]]),
        ("mmr", {"k": 3}, reference.max_marginal_relevance_search("query", 3)),
        (
            "similarity_score_threshold",
            {"k": 60, "score_threshold": 0.4},
            [document for document, cosine in scored if cosine >= 0.4],
        ),
    ]
    waiting = RobustVectorStore(OnlyAsync())
    asyncio.run(waiting.aadd_documents(DOCUMENTS))
    for kind, options, expected in cases:
        chosen = {"search_type": kind, "search_kwargs": options}
        assert 0 < len(expected) < 60
        assert store.as_retriever(**chosen).invoke("query") == expected
        assert asyncio.run(waiting.as_retriever(**chosen).ainvoke("query")) == expected


@pytest.mark.parametrize(
    ("metric", "distance", "relevance"),
    [("euclidean", 0.4**0.5, 1 - 0.2**0.5), ("inner_product", 0.2, 0.8), ("manhattan", 0.8, None)],
)
def test_scores_of_other_metrics(metric, distance, relevance):
    class Fixed(DeterministicFakeEmbedding):
        def _get_embedding(self, seed):
            return [1, 0] if seed == self._get_seed("query") else [0.8, 0.6]

    store = RobustVectorStore.from_texts(["text"], Fixed(size=2), metric=metric)
    assert store.similarity_search_with_score("query")[0][1] == pytest.approx(distance)
    if relevance is None:
        with pytest.raises(ValueError, match="relevance_score_fn"):
            store.similarity_search_with_relevance_scores("query")
        path, relevance = store.collection.path, distance / 2
        store = RobustVectorStore(Fixed(size=2), path, relevance_score_fn=lambda x: x / 2)
    assert store.similarity_search_with_relevance_scores("query")[0][1] == pytest.approx(relevance)


def test_recall_of_the_store_and_of_one_search(store):
    fast, own = RobustVectorStore(MODEL, store.collection.path, recall=0.9), ra.Recall(0.5)
    assert fast.similarity_search("text 3", 1) == [DOCUMENTS[3]]
    fast.as_retriever(search_type="mmr", search_kwargs={"recall": own}).invoke("query")
    fast.similarity_search("query", recall=1)
    assert (fast.recall.target, fast.recall.queries, own.queries, store.recall) == (0.9, 1, 1, None)


def test_langchains_indexing_adds_and_cleans_up():
    store, records = RobustVectorStore(MODEL), InMemoryRecordManager("test")
    options = {"cleanup": "full", "key_encoder": "sha256"}
    assert index(DOCUMENTS, records, store, **options)["num_added"] == 60
    assert index(DOCUMENTS[:5], records, store, **options)["num_deleted"] == 55
    assert sorted(x.metadata["n"] for x in store.similarity_search("query", 60)) == [0, 1, 2, 3, 4]


def test_deleting(store):
    for nothing in ({}, {"filter": {}}):
        with pytest.raises(ValueError, match="needs ids or a filter"):
            store.delete(**nothing)
    assert store.delete([]) and store.delete(filter={"n": {"$gt": 1}})
    assert store.get_by_ids(["d1", "d2", "d0"]) == [DOCUMENTS[1], DOCUMENTS[0]]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: x.add_texts("one text"), TypeError, "put a single one in a list"),
        (lambda x: x.add_texts(["a", None]), TypeError, "document 1 must have a string"),
        (lambda x: x.add_texts(["a", "b"], ids=["d0"]), ValueError, "1 ids for 2 texts"),
        (lambda x: x.add_texts(["a", "b"], [{}]), ValueError, "1 metadatas for 2 texts"),
        (lambda x: x.add_texts(["a", "b"], ids=["d0", "d0"]), ValueError, "same key"),
        (lambda x: x.add_texts(["a"], [{"$text": "b"}]), ValueError, "holds the text"),
        (lambda x: x.add_texts(["a", "b"], [{}, {"at": {1}}]), TypeError, "row 1 holds a set"),
        (lambda x: x.similarity_search("a", where={"n": 1}), TypeError, "'where'"),
        (lambda x: x.similarity_search("a", filter=lambda _: True), TypeError, "must be a dict"),
        (lambda x: x.similarity_search_by_vector([1, 2]), ValueError, "2 dimensions"),
        (lambda x: x.max_marginal_relevance_search("a", lambda_mult=2), ValueError, "lambda_mult"),
        (lambda x: x.delete(["d0"], where={"n": 1}), TypeError, "'where'"),
    ],
)
def test_bad_calls_change_nothing(store, call, error, words):
    with pytest.raises(error, match=words):
        call(store)
    assert store.get_by_ids(store.collection.keys()) == sorted(DOCUMENTS, key=lambda x: x.id)


def test_an_empty_store_and_an_empty_batch():
    store = RobustVectorStore.from_texts([], MODEL)
    assert store.add_documents([]) == store.get_by_ids([]) == []
    assert store.max_marginal_relevance_search("query") == []


def test_a_pickle_opens_the_same_folder(store):
    twin = pickle.loads(pickle.dumps(store))
    (id,) = twin.add_texts([""])
    assert store.get_by_ids([id]) == [Document("", id=id)]


def test_a_store_without_a_path_leaves_nothing():
    store = RobustVectorStore.from_texts(["text"], MODEL)
    with pytest.raises(TypeError, match="needs a path"):
        pickle.dumps(store)
    collection, folder = store.collection, store.collection.path
    del store
    gc.collect()
    assert len(collection) == 1 and os.path.isdir(folder)
    del collection
    gc.collect()
    assert not os.path.exists(folder)


def test_a_collection_that_was_filled_without_langchain(tmp_path):
    with ra.Collection(tmp_path / "own", "euclidean") as own:
        own.upsert("key", MODEL.embed_query("text"), {"body": "text", "n": 1})
    with pytest.raises(ValueError, match="text_key"):
        RobustVectorStore(MODEL, own.path).similarity_search("text")
    found = RobustVectorStore(MODEL, own.path, text_key="body").similarity_search("text")
    assert found == [Document("text", id="key", metadata={"n": 1})]
    with pytest.raises(ValueError, match="cosine"):
        RobustVectorStore(MODEL, tmp_path / "codes", metric="hamming")
    assert not (tmp_path / "codes").exists()
