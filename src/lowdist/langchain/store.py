"""`LowdistVectorStore`: LangChain's interface to the documents and their index."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, Self

import numpy as np
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore

from lowdist.api.compact_index import CompactIndex
from lowdist.langchain.collection import Collection, Hit
from lowdist.langchain.filters import FilterInput, to_condition
from lowdist.langchain.records import check_texts, listed, to_records
from lowdist.langchain.scores import RELEVANCE, max_marginal_relevance
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, note
from lowdist.runtime.options import check_int, check_non_negative

_DISTANCE = "cosine"


class LowdistVectorStore(VectorStore):
    """A LangChain vector store that keeps its vectors in a `CompactIndex`, and its documents in SQLite.

    It is exact until the index has 4,000 vectors. It then trains itself, keeps only short codes, and measures its
    recall. Threads and processes may share a store. It inherits `as_retriever`, `from_documents`,
    `similarity_search_with_relevance_scores` and the async methods from LangChain's `VectorStore`.

    A search takes a `filter`, which is a function from a `Document` to a bool, or a dict such as
    `{"author": "Ada", "year": {"$gte": 1840}}`. The operators are `$eq`, `$ne`, `$gt`, `$gte`, `$lt`, `$lte`, `$in`,
    `$nin`, `$and` and `$or`.

    The options from `distance` on are saved with the store, and are fixed when it gets its first documents.

    Parameters
    ----------
    embedding : Embeddings
        The model that turns texts into vectors.
    path : str or os.PathLike, optional
        The store's folder, which is opened or created. Every write is then on the disk when it returns. Without it,
        the store is in memory.
    distance : {"cosine", "euclidean", "dot"}, optional
        What to search by. The default is "cosine".
    recall : float, optional
        The share of a query's true `k` nearest documents that a search must find, on average. The default is 0.9,
        unless `row_bytes` is given.
    row_bytes : float, optional
        The bytes to spend on each vector, as in `CompactIndex`.
    queries : list of str, optional
        A random sample of the queries that you expect, so that the recall is tuned and measured for them. Without
        them, documents stand in for queries. A recall of 0.9 takes at least 200.
    k : int, optional
        The number of results at which recall is tuned and measured. The default is 10.
    seed : int, optional
        The seed for the index's random choices. The default is 0.

    Raises
    ------
    InputError
        If an option is out of range, if `distance` is not that of the saved store, or if `path` holds something else,
        is damaged, or needs a newer lowdist.
    TargetNotMet
        If `queries` are too few to show the recall, or `row_bytes` is too small.

    Examples
    --------
    >>> from langchain_core.embeddings import DeterministicFakeEmbedding
    >>> from lowdist.langchain import LowdistVectorStore
    >>> model = DeterministicFakeEmbedding(size=8)
    >>> LowdistVectorStore(model, path="pets").add_texts(["cat", "dog"], ids=["a", "b"])
    ['a', 'b']
    >>> LowdistVectorStore(model, path="pets").as_retriever().invoke("dog")[0].id
    'b'
    """

    def __init__(
        self,
        embedding: Embeddings,
        *,
        path: PathLike | None = None,
        distance: str | None = None,
        recall: float | None = None,
        row_bytes: float | None = None,
        queries: Iterable[str] | None = None,
        k: int | None = None,
        seed: int | None = None,
    ) -> None:
        if not (hasattr(embedding, "embed_documents") and hasattr(embedding, "embed_query")):
            raise InputError(f"embedding must be one of LangChain's Embeddings, not a {type(embedding).__name__}.")
        texts = None if queries is None else check_texts(queries, "queries")
        options = _checked(texts, distance=distance, recall=recall, row_bytes=row_bytes, k=k, seed=seed)
        self._embedding, self._collection = embedding, Collection(path)
        if options and self.index is None:
            self._collection.set_options(options)
        if (index := self.index) is not None and options:
            _compare_with_saved(options, index, path)

    @property
    def embeddings(self) -> Embeddings:
        """The model that turns texts into vectors."""
        return self._embedding

    @property
    def index(self) -> CompactIndex | None:
        """The index of the vectors, or None before the first documents.

        Print it, or read its `recall`. Add and remove rows only through the store.
        """
        return self._collection.index()

    @classmethod
    def from_texts(
        cls,
        texts: Iterable[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Open or create a store, and add texts to it.

        Parameters
        ----------
        texts : iterable of str
            The texts to embed and store.
        embedding : Embeddings
            The model that turns texts into vectors.
        metadatas : list of dict, optional
            The metadata of each text.
        ids : list of str, optional
            An id for each text. One that is None or empty gets a random id.
        **kwargs
            The options of the class, such as `path`.

        Returns
        -------
        LowdistVectorStore
            The store.

        Raises
        ------
        InputError
            As for the class, and for `add_texts`.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore.from_texts(["cat", "dog"], DeterministicFakeEmbedding(size=8))
        >>> len(store.index)
        2
        """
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
        """Add texts, and replace any documents that have their ids, as one change.

        If an id is repeated, its last text is kept.

        Parameters
        ----------
        texts : iterable of str
            The texts to embed and store.
        metadatas : list of dict, optional
            The metadata of each text.
        ids : list of str, optional
            An id for each text. One that is None or empty gets a random id.
        **kwargs
            `batch_size`, which LangChain's indexing passes, has no effect. Any other option is an error.

        Returns
        -------
        list of str
            The id of each document.

        Raises
        ------
        InputError
            If JSON cannot hold some metadata unchanged, an id is not text, the lists differ in length, an embedding
            does not fit the store, or a file cannot be written. The store is then unchanged.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> store.add_texts(["cat", "dog"], [{"lives": 9}, {"lives": 1}], ids=["a", "b"])
        ['a', 'b']
        """
        _refuse(kwargs.keys() - {"batch_size"})
        records = to_records(texts, metadatas or None, ids)
        if distinct := list({record.id: record for record in records}.values()):
            vectors = _to_rows(self._embedding.embed_documents([record.text for record in distinct]), len(distinct))
            self._collection.upsert(distinct, vectors, self._new_index)
        return [record.id for record in records]

    def _new_index(self, width: int, options: dict[str, Any]) -> CompactIndex:
        options = {"distance": _DISTANCE} | options
        if texts := options.get("queries"):
            options["queries"] = _to_rows([self._embedding.embed_query(text) for text in texts], len(texts))
        return CompactIndex(np.empty((0, width), np.float32), **options)

    def add_documents(
        self, documents: Iterable[Document], ids: Sequence[str | None] | None = None, **kwargs: Any
    ) -> list[str]:
        """Add documents, and replace any that have their ids, as one change.

        Parameters
        ----------
        documents : iterable of Document
            The documents to embed and store. They are not modified.
        ids : list of str, optional
            An id for each document, in place of its own. A document without one gets a random id.
        **kwargs
            `batch_size`, which LangChain's indexing passes, has no effect. Any other option is an error.

        Returns
        -------
        list of str
            The id of each document.

        Raises
        ------
        InputError
            If JSON cannot hold some metadata unchanged, an id is not text, the lists differ in length, an embedding
            does not fit the store, or a file cannot be written. The store is then unchanged.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> from langchain_core.documents import Document
        >>> store.add_documents([Document("cat", id="a")])
        ['a']
        """
        given = listed(documents, "documents")
        if not all(isinstance(document, Document) for document in given):
            raise InputError("documents must be LangChain's Documents. For plain texts, use add_texts.")
        ids = [document.id for document in given] if ids is None else ids
        return self.add_texts([own.page_content for own in given], [own.metadata for own in given], ids=ids, **kwargs)

    def delete(self, ids: Sequence[str] | None = None, *, filter: FilterInput | None = None, **kwargs: Any) -> bool:
        """Delete documents, as one change. Traces of them stay in the files until `vacuum`.

        Parameters
        ----------
        ids : list of str, optional
            The ids of the documents. Those that are not in the store are skipped.
        filter : dict or callable, optional
            Delete the documents that match this instead. `filter={}` deletes all.
        **kwargs
            Any other option is an error.

        Returns
        -------
        bool
            True, by which LangChain means success.

        Raises
        ------
        InputError
            Unless exactly one of `ids` and `filter` is given, or if a file cannot be written.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> store.add_texts(["cat", "dog"], [{"lives": 9}, {"lives": 1}], ids=["a", "b"])
        ['a', 'b']
        >>> store.delete(["a"]), len(store.index)
        (True, 1)
        """
        _refuse(kwargs)
        if (ids is None) == (filter is None):
            raise InputError("Give either the ids of the documents to delete, or a filter. filter={} deletes all.")
        self._collection.delete(to_condition(filter) if ids is None else check_texts(ids, "ids"))
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """Return the documents that have these ids.

        Parameters
        ----------
        ids : list of str
            The ids. Those that are repeated or not in the store are skipped.

        Returns
        -------
        list of Document
            The documents, in the order of `ids`.

        Raises
        ------
        InputError
            If an id is not text.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> store.add_texts(["cat", "dog"], [{"lives": 9}, {"lives": 1}], ids=["a", "b"])
        ['a', 'b']
        >>> [found.page_content for found in store.get_by_ids(["b", "z"])]
        ['dog']
        """
        return [record.document() for record in self._collection.get(check_texts(ids, "ids"))]

    def _search(
        self,
        embedding: list[float],
        k: int,
        filter: FilterInput | None,
        probes: int | None,
        unknown: dict[str, Any],
        decodes: bool = False,
    ) -> tuple[list[Hit], Array]:
        _refuse(unknown)
        vector = _to_rows([embedding], 1)[0]
        return self._collection.search(vector, check_int("k", k), to_condition(filter), probes, decodes)

    def similarity_search(
        self, query: str, k: int = 4, *, filter: FilterInput | None = None, probes: int | None = None, **kwargs: Any
    ) -> list[Document]:
        """Return the documents that are nearest to a text.

        Parameters
        ----------
        query : str
            The text to search for.
        k : int, default 4
            The number of documents. If fewer match the filter, you get them all.
        filter : dict or callable, optional
            The documents that may be results, as described for the class.
        probes : int, optional
            The number of inverted lists to read, as in `CompactIndex.search`.
        **kwargs
            Any other option is an error, so that a misspelt filter is not ignored.

        Returns
        -------
        list of Document
            The documents, nearest first.

        Raises
        ------
        InputError
            If the filter or an option is not valid, or the query's embedding does not fit the store.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> store.add_texts(["cat", "dog"], [{"lives": 9}, {"lives": 1}], ids=["a", "b"])
        ['a', 'b']
        >>> [found.id for found in store.similarity_search("dog", filter={"lives": {"$gt": 1}})]
        ['a']
        """
        return self.similarity_search_by_vector(
            self._embedding.embed_query(query), k, filter=filter, probes=probes, **kwargs
        )

    def similarity_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        *,
        filter: FilterInput | None = None,
        probes: int | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        """Return the documents that are nearest to a vector.

        Parameters
        ----------
        embedding : list of float
            The query's embedding.
        k : int, default 4
            The number of documents. If fewer match the filter, you get them all.
        filter : dict or callable, optional
            The documents that may be results, as described for the class.
        probes : int, optional
            The number of inverted lists to read, as in `CompactIndex.search`.
        **kwargs
            Any other option is an error, so that a misspelt filter is not ignored.

        Returns
        -------
        list of Document
            The documents, nearest first.

        Raises
        ------
        InputError
            If the filter or an option is not valid, or the query's embedding does not fit the store.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> store.add_texts(["cat", "dog"], [{"lives": 9}, {"lives": 1}], ids=["a", "b"])
        ['a', 'b']
        >>> vector = store.embeddings.embed_query("dog")
        >>> [found.id for found in store.similarity_search_by_vector(vector)]
        ['b', 'a']
        """
        return [hit.record.document() for hit in self._search(embedding, k, filter, probes, kwargs)[0]]

    def similarity_search_with_score(
        self, query: str, k: int = 4, *, filter: FilterInput | None = None, probes: int | None = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """Return the documents that are nearest to a text, with their distances.

        Parameters
        ----------
        query : str
            The text to search for.
        k : int, default 4
            The number of documents. If fewer match the filter, you get them all.
        filter : dict or callable, optional
            The documents that may be results, as described for the class.
        probes : int, optional
            The number of inverted lists to read, as in `CompactIndex.search`.
        **kwargs
            Any other option is an error, so that a misspelt filter is not ignored.

        Returns
        -------
        list of (Document, float)
            Documents with their distances, nearest first. A distance is 1 - cosine similarity, the Euclidean distance,
            or minus the dot product. It is an estimate once the index has trained itself.

        Raises
        ------
        InputError
            If the filter or an option is not valid, or the query's embedding does not fit the store.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> store.add_texts(["cat", "dog"], [{"lives": 9}, {"lives": 1}], ids=["a", "b"])
        ['a', 'b']
        >>> [(found.id, round(distance, 3)) for found, distance in store.similarity_search_with_score("dog", k=1)]
        [('b', 0.0)]
        """
        vector = self._embedding.embed_query(query)
        return self.similarity_search_with_score_by_vector(vector, k, filter=filter, probes=probes, **kwargs)

    def similarity_search_with_score_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        *,
        filter: FilterInput | None = None,
        probes: int | None = None,
        **kwargs: Any,
    ) -> list[tuple[Document, float]]:
        """Return the documents that are nearest to a vector, with their distances.

        Parameters
        ----------
        embedding : list of float
            The query's embedding.
        k : int, default 4
            The number of documents. If fewer match the filter, you get them all.
        filter : dict or callable, optional
            The documents that may be results, as described for the class.
        probes : int, optional
            The number of inverted lists to read, as in `CompactIndex.search`.
        **kwargs
            Any other option is an error, so that a misspelt filter is not ignored.

        Returns
        -------
        list of (Document, float)
            Documents with their distances, nearest first. A distance is 1 - cosine similarity, the Euclidean distance,
            or minus the dot product. It is an estimate once the index has trained itself.

        Raises
        ------
        InputError
            If the filter or an option is not valid, or the query's embedding does not fit the store.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> store.add_texts(["cat", "dog"], [{"lives": 9}, {"lives": 1}], ids=["a", "b"])
        ['a', 'b']
        >>> vector = store.embeddings.embed_query("dog")
        >>> found, distance = store.similarity_search_with_score_by_vector(vector)[0]
        >>> found.id, round(distance, 3)
        ('b', 0.0)
        """
        return [(hit.record.document(), hit.distance) for hit in self._search(embedding, k, filter, probes, kwargs)[0]]

    def max_marginal_relevance_search(
        self,
        query: str,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        *,
        filter: FilterInput | None = None,
        probes: int | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        """Return documents that are near to a text and unlike each other, by cosine similarity.

        Parameters
        ----------
        query : str
            The text to search for.
        k : int, default 4
            The number of documents. If fewer match the filter, you get them all.
        fetch_k : int, default 20
            The number of nearest documents to choose from. It is raised to `k` if it is less.
        lambda_mult : float, default 0.5
            From 0, for the most varied results, to 1, for the nearest.
        filter : dict or callable, optional
            The documents that may be results, as described for the class.
        probes : int, optional
            The number of inverted lists to read, as in `CompactIndex.search`.
        **kwargs
            Any other option is an error, so that a misspelt filter is not ignored.

        Returns
        -------
        list of Document
            The documents, in the order in which they were chosen.

        Raises
        ------
        InputError
            If the filter or an option is not valid, or the query's embedding does not fit the store.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> store.add_texts(["cat", "dog"], [{"lives": 9}, {"lives": 1}], ids=["a", "b"])
        ['a', 'b']
        >>> [found.id for found in store.max_marginal_relevance_search("dog")]
        ['b', 'a']
        """
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, filter=filter, probes=probes, **kwargs
        )

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        *,
        filter: FilterInput | None = None,
        probes: int | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        """Return documents that are near to a vector and unlike each other, by cosine similarity.

        Parameters
        ----------
        embedding : list of float
            The query's embedding.
        k : int, default 4
            The number of documents. If fewer match the filter, you get them all.
        fetch_k : int, default 20
            The number of nearest documents to choose from. It is raised to `k` if it is less.
        lambda_mult : float, default 0.5
            From 0, for the most varied results, to 1, for the nearest.
        filter : dict or callable, optional
            The documents that may be results, as described for the class.
        probes : int, optional
            The number of inverted lists to read, as in `CompactIndex.search`.
        **kwargs
            Any other option is an error, so that a misspelt filter is not ignored.

        Returns
        -------
        list of Document
            The documents, in the order in which they were chosen.

        Raises
        ------
        InputError
            If the filter or an option is not valid, or the query's embedding does not fit the store.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> store.add_texts(["cat", "dog"], [{"lives": 9}, {"lives": 1}], ids=["a", "b"])
        ['a', 'b']
        >>> vector = store.embeddings.embed_query("dog")
        >>> [found.id for found in store.max_marginal_relevance_search_by_vector(vector)]
        ['b', 'a']
        """
        count = max(check_int("k", k), check_int("fetch_k", fetch_k))
        if check_non_negative("lambda_mult", lambda_mult) > 1:
            raise InputError(f"lambda_mult must be from 0 to 1, not {lambda_mult!r}.")
        hits, vectors = self._search(embedding, count, filter, probes, kwargs, decodes=True)
        chosen = max_marginal_relevance(np.asarray(embedding, np.float64), vectors, k, lambda_mult) if hits else []
        return [hits[at].record.document() for at in chosen]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        @cache
        def metric() -> str:  # Looked up after the search, as another thread may create the index just before that.
            return _DISTANCE if (index := self.index) is None else index.distance

        return lambda distance: RELEVANCE[metric()](distance)

    def tune(self, recall: float) -> None:
        """Choose the index's probes again, so that the present documents have this recall, and save that.

        Parameters
        ----------
        recall : float
            The recall that the low end of the measured interval must reach.

        Raises
        ------
        TargetNotMet
            If the stored codes cannot give that recall. Add the documents to a new store that asks for it.
        InputError
            If `recall` is out of range, or the store has never had a document.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> store.add_texts(["cat", "dog"], [{"lives": 9}, {"lives": 1}], ids=["a", "b"])
        ['a', 'b']
        >>> store.tune(0.95)
        >>> store.index.recall.low >= 0.95
        True
        """
        self._collection.tune(recall)

    def vacuum(self) -> None:
        """Erase the texts, ids, metadata and vectors of deleted and replaced documents, by writing both files anew.

        Raises
        ------
        InputError
            If a file cannot be written.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> from lowdist.langchain import LowdistVectorStore
        >>> store = LowdistVectorStore(DeterministicFakeEmbedding(size=8))
        >>> store.add_texts(["cat", "dog"], [{"lives": 9}, {"lives": 1}], ids=["a", "b"])
        ['a', 'b']
        >>> store.delete(["a"])
        True
        >>> store.vacuum()
        """
        self._collection.vacuum()


def _refuse(unknown: Iterable[str]) -> None:
    if names := sorted(unknown):
        raise InputError(f"This method of LowdistVectorStore has no option {names[0]!r}.")


def _to_rows(embeddings: object, count: int) -> Array:
    try:
        with np.errstate(over="ignore"):  # The index refuses what is not finite.
            rows = np.asarray(embeddings, np.float32)
    except (TypeError, ValueError):
        rows = np.empty(0, np.float32)
    if rows.ndim != 2 or len(rows) != count or not rows.size:
        raise InputError(
            f"Expected {counted(count, 'embedding')}, each a list of numbers of one length. Check the model."
        )
    return rows


def _checked(queries: list[str] | None, **options: Any) -> dict[str, Any]:
    """Return the options that were given, as JSON. An empty index checks them, before any file is made."""
    given = {name: value for name, value in options.items() if value is not None}
    if given or queries is not None:
        CompactIndex(np.empty((0, 2)), queries=None if queries is None else np.ones((len(queries), 2)), **given)
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in given.items()}
    return plain if queries is None else plain | {"queries": queries}


def _compare_with_saved(options: dict[str, Any], index: CompactIndex, path: PathLike | None) -> None:
    if options.get("distance", index.distance) != index.distance:
        raise InputError(
            f"{path} was made with distance={index.distance!r}, not {options['distance']!r}. "
            "Leave that option out, or give another path."
        )
    if options.keys() - {"distance"}:
        facts = index.to_dict()
        for name in ("recall", "row_bytes", "k", "seed"):
            if name in options and options[name] != (saved := facts.get(f"wanted_{name}", facts[name])):
                advice = " Call tune to change it." if name == "recall" else ""
                note(f"{path} has {name}={saved!r}, so {name}={options[name]!r} is not used.{advice}")
        if "queries" in options and facts["queries"] not in (None, "given"):
            note(f"{path} was made without queries, so those given now are not used.")
