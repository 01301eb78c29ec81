"""A LangChain vector store on a `Collection`."""

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._extras import require
from .._inputs import arguments
from .._metrics import COSINE, EUCLIDEAN, INNER_PRODUCT, METRICS
from ..collection import Collection, Item, Match
from ..collection._folder import is_collection
from ..recall import Recall

require("langchain_core", "robust_ann.integrations.langchain")

from langchain_core.documents import Document  # noqa: E402
from langchain_core.embeddings import Embeddings  # noqa: E402
from langchain_core.runnables.config import run_in_executor  # noqa: E402
from langchain_core.vectorstores import VectorStore  # noqa: E402
from langchain_core.vectorstores.utils import maximal_marginal_relevance  # noqa: E402

__all__ = ["RobustVectorStore"]

#: LangChain's own scales, so that a threshold means what it does in other stores.
_RELEVANCE = {
    COSINE.name: VectorStore._cosine_relevance_score_fn,
    EUCLIDEAN.name: VectorStore._euclidean_relevance_score_fn,
    INNER_PRODUCT.name: VectorStore._cosine_relevance_score_fn,
}
_Scored = list[tuple[Document, float]]


class RobustVectorStore(VectorStore):
    """Documents in a folder that many threads and processes share. Searches are exact by default.

    Every search takes `filter=`, which is a `where` of `Collection`, and `recall=`. A score is a
    distance, so lower is nearer. A relevance is from 0 to 1, and higher is nearer.

    Args:
        embedding: The model. Its vectors are stored as float32.
        path: The folder, which is created or opened. Without one, the documents last only as long
            as this object.
        metric: Any metric of vectors. By default the folder's, or "cosine" for a new one.
        recall: A mean recall to prove, or a `Recall` ledger, for faster searches.
        relevance_score_fn: From a distance to a relevance, in place of LangChain's usual one.
        text_key: The field of the collection's metadata that holds the text.
        options: Further keywords for `Collection`.

    Attributes:
        collection: The `Collection`, whose keys are the documents' ids.
    """

    def __init__(
        self,
        embedding: Embeddings,
        path: str | os.PathLike[str] | None = None,
        *,
        metric: str | None = None,
        recall: float | Recall | None = None,
        relevance_score_fn: Callable[[float], float] | None = None,
        text_key: str = "$text",
        **options: Any,
    ) -> None:
        if not hasattr(embedding, "embed_documents"):
            raise TypeError(f"embedding must be an Embeddings, not a {type(embedding).__name__}")
        if metric is not None:
            _check_metric(metric)
        self._embedding, self._relevance, self._text_key = embedding, relevance_score_fn, text_key
        self._recall = recall if recall is None or isinstance(recall, Recall) else Recall(recall)
        self._remove: Callable[[], Any] | None = None
        folder = tempfile.mkdtemp(prefix="robust-ann-") if path is None else os.fsdecode(path)
        try:
            metric = metric or (None if is_collection(folder) else COSINE.name)
            self.collection = Collection(folder, metric, **options)
        except BaseException:
            if path is None:
                shutil.rmtree(folder)
            raise
        if path is None:
            # The database outlives the collection for as long as a merge is under way.
            self._remove = weakref.finalize(self.collection._database, _remove, folder, os.getpid())
        _check_metric(self.collection.metric)

    @property
    def embeddings(self) -> Embeddings:
        """The model."""
        return self._embedding

    @property
    def recall(self) -> Recall | None:
        """The ledger of the searches that give no `recall=` of their own, if the store has one."""
        return self._recall

    def close(self) -> None:
        """Closes the collection, so that it opens sooner next time. Nothing is lost without it."""
        self.collection.close()
        if self._remove:
            self._remove()

    def __getstate__(self) -> dict[str, Any]:
        if self._remove:
            raise TypeError("a RobustVectorStore needs a path= to be pickled or copied")
        return vars(self)

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> "RobustVectorStore":
        """Creates or opens a store with the constructor's keywords, and adds the texts."""
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Stores all of the texts or none, in place of any that have their ids, and returns the
        ids. A text without one gets a random one."""
        texts, keys, stored = self._batch(texts, metadatas, ids, **kwargs)
        if texts:
            self.collection.upsert(keys, _rows(self._embedding.embed_documents(texts)), stored)
        return keys

    async def aadd_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        texts, keys, stored = self._batch(texts, metadatas, ids, **kwargs)
        if texts:
            rows = _rows(await self._embedding.aembed_documents(texts))
            await run_in_executor(None, self.collection.upsert, keys, rows, stored)
        return keys

    def _batch(
        self, texts: Any, metadatas: Any, ids: Any, /, *, batch_size: int | None = None
    ) -> tuple[list[str], list[str], list[dict[str, Any]]]:
        """Checked before the model is paid. LangChain's indexing passes `batch_size`, when it has
        already cut the batch."""
        if isinstance(texts, str) or isinstance(ids, str):
            raise TypeError("texts and ids must be lists; put a single one in a list")
        texts = list(texts)
        ids = [None] * len(texts) if ids is None else list(ids)
        metadatas = list(metadatas or [None] * len(texts))
        for name, given in (("ids", ids), ("metadatas", metadatas)):
            if len(given) != len(texts):
                raise ValueError(f"there are {len(given):,} {name} for {len(texts):,} texts")
        stored = []
        for row, (text, metadata) in enumerate(zip(texts, metadatas, strict=True)):
            if not isinstance(text, str) or not isinstance(metadata, Mapping | None):
                raise TypeError(f"document {row} must have a string as text and a dict as metadata")
            if metadata and self._text_key in metadata:
                raise ValueError(
                    f"the metadata of document {row} has the field {self._text_key!r}, which holds "
                    "the text; rename it, or give another text_key"
                )
            stored.append({**(metadata or {}), self._text_key: text})
        return texts, [str(uuid.uuid4()) if id is None else id for id in ids], stored

    def delete(self, ids: list[str] | None = None, **kwargs: Any) -> bool:
        """Deletes the documents that have one of the ids and meet `filter=`. One of the two must
        be given. Unknown ids are passed over."""
        return self._delete(ids, **kwargs)

    def _delete(self, ids: list[str] | None, *, filter: Any = None) -> bool:
        if ids is None and not filter:
            raise ValueError("delete needs ids or a filter; delete(collection.keys()) deletes all")
        self.collection.delete(ids, where=filter)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents that exist, in the order of the ids."""
        return [self._document(item) for item in self.collection.get(ids) if item]

    def _document(self, found: Item | Match) -> Document:
        metadata = found.metadata
        if not isinstance(text := metadata.pop(self._text_key, None), str):
            raise ValueError(
                f"the row {found.key!r} has no text in the field {self._text_key!r}; give the "
                "field that has it as text_key"
            )
        return Document(text, id=found.key, metadata=metadata)

    def _nearest(
        self, vector: Any, k: int, *, filter: Any = None, recall: float | Recall | None = None
    ) -> list[Match]:
        """A keyword that it does not name is an error: ignoring a filter would show too much."""
        recall = self._recall if recall is None else recall
        return self.collection.nearest(_rows([vector]), k, where=filter, recall=recall)[0]

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        return [self._document(match) for match in self._nearest(embedding, k, **kwargs)]

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> _Scored:
        """The nearest documents and their distances."""
        return [(self._document(x), x.distance) for x in self._nearest(embedding, k, **kwargs)]

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, **kwargs)

    async def asimilarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        vector = await self._embedding.aembed_query(query)
        return await self.asimilarity_search_by_vector(vector, k, **kwargs)

    def similarity_search_with_score(self, query: str, k: int = 4, **kwargs: Any) -> _Scored:
        """The nearest documents and their distances."""
        vector = self._embedding.embed_query(query)
        return self.similarity_search_with_score_by_vector(vector, k, **kwargs)

    async def asimilarity_search_with_score(self, query: str, k: int = 4, **kwargs: Any) -> _Scored:
        vector = await self._embedding.aembed_query(query)
        search = self.similarity_search_with_score_by_vector
        return await run_in_executor(None, search, vector, k, **kwargs)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        if self._relevance is not None:
            return self._relevance
        if (scale := _RELEVANCE.get(metric := self.collection.metric)) is None:
            raise ValueError(f"{metric} has no usual relevance; give relevance_score_fn=")
        return lambda distance: min(max(scale(distance), 0.0), 1.0)

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **kwargs: Any,
    ) -> list[Document]:
        """`k` of the `fetch_k` nearest documents, in the order in which LangChain's rule picks
        them. That rule compares by cosine, whatever the store's metric."""
        k, weight = arguments.whole("k", k, 1), arguments.real("lambda_mult", lambda_mult, 0, 1)
        found = self._nearest(embedding, max(k, arguments.whole("fetch_k", fetch_k, 1)), **kwargs)
        # A document that was deleted or replaced since the search may no longer meet the filter.
        now = zip(found, self.collection.get([match.key for match in found]), strict=True)
        items = [item for match, item in now if item and item.metadata == match.metadata]
        rows = [item.row for item in items]
        picked = maximal_marginal_relevance(_rows(embedding), rows, weight, k)
        return [self._document(items[at]) for at in picked]

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        vector = self._embedding.embed_query(query)
        search = self.max_marginal_relevance_search_by_vector
        return search(vector, k, fetch_k, lambda_mult, **kwargs)

    async def amax_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        vector = await self._embedding.aembed_query(query)
        search = self.amax_marginal_relevance_search_by_vector
        return await search(vector, k, fetch_k, lambda_mult, **kwargs)


def _check_metric(metric: str) -> None:
    arguments.one_of("metric", metric, [name for name, x in METRICS.items() if x.takes_vectors])


def _rows(vectors: Any) -> Any:
    """Models compute in float32 or less. As Python's floats the rows would take twice the room."""
    return np.asarray(vectors, np.float32)


def _remove(folder: str, owner: int) -> None:
    """A forked child that exits must leave its parent's folder."""
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
