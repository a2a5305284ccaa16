"""Answering the queries of one call: in parallel batches, by a self-join, or for a small index by brute force."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from lowdist.inputs.arrays import Rows, dense_block, require_finite
from lowdist.inputs.unit_rows import unit_rows
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.errors import rows_counted_from
from lowdist.runtime.heap import NO_ID, sort_heaps
from lowdist.runtime.memory import Array, require_memory
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map, spans, thread_count
from lowdist.search.exact._shared_kernels import EncodedQueries
from lowdist.search.exact.brute_force import key_table, nearest_in_table
from lowdist.search.exact.contents import Contents
from lowdist.search.exact.copies import CopyCache
from lowdist.search.exact.encoder import NO_ENCODER
from lowdist.search.exact.joins import knn_join, pairs_within
from lowdist.search.exact.searcher import Searcher, damaged_index
from lowdist.search.hits import Hits
from lowdist.search.snapshot import QUERIES
from lowdist.simd.panels import STRIP

Result = TypeVar("Result")

# The least and the most queries in a batch. A batch's codes must stay in cache; a tree has only call overhead to save.
_CODED_BATCH, _TREE_BATCH = (STRIP, 512), (128, 4096)


class QuerySet(NamedTuple):
    """The queries of one call, and what they search."""

    searcher: Searcher | None  # None if the index has no rows.
    vectors: Callable[[slice], Array]  # Returns a range of the queries, checked and in float64.
    excluded: Array  # For each query, a position to leave out, or -1.
    copies: CopyCache
    is_join: bool = False  # The queries are the allowed rows, and the metric is symmetric.


def _searcher(contents: Contents, allowed: Array | None) -> Searcher | None:
    if not contents.end:
        return None
    return contents.searcher if allowed is None else contents.searcher.narrowed(allowed)


def stored_queries(contents: Contents, allowed: Array | None) -> QuerySet:
    """Take each row of the index as a query that excludes itself."""
    positions = contents.positions
    return QuerySet(
        _searcher(contents, allowed),
        lambda span: contents.searcher.rows_as_queries(positions[span]),
        positions,
        contents.copies,
        is_join=allowed is None and not contents.metric.is_dot,
    )


def given_queries(contents: Contents, allowed: Array | None, rows: Rows, excluded: Array, normalize: bool) -> QuerySet:
    def vectors(span: slice) -> Array:
        block = np.array(dense_block(rows, span, np.float64))
        require_finite(block, QUERIES)
        if normalize and not contents.metric.spec.normalizes:  # The user's `Points` were normalized.
            block = unit_rows(block, QUERIES)
        return contents.metric.prepare_queries(block, QUERIES)

    if not contents.end:
        require_finite(rows, QUERIES)
    return QuerySet(_searcher(contents, allowed), vectors, excluded, contents.copies)


def knn_search(queries: QuerySet, k: int, slack: float) -> tuple[Array, Array]:
    """Return sorted positions and keys: k for each query, or as many as every query can have."""
    searcher, count = queries.searcher, len(queries.excluded)
    if searcher is not None and searcher.encoder is NO_ENCODER:
        return _brute_force(queries, searcher, k)
    k = 0 if searcher is None else min(k, searcher.max_k(queries.excluded))
    if searcher is None or not k:
        return np.empty((count, 0), np.int64), np.empty((count, 0))
    require_memory(48 * count * k, f"{k:,} neighbours for each of {count:,} queries", "Ask in batches.")
    searcher, skipped, representatives = queries.copies.without_surplus(searcher, k, count)
    if queries.is_join:
        keys, positions = knn_join(searcher, k, slack)
        keys[skipped], positions[skipped] = keys[representatives], positions[representatives]
        if len(keys) > count:
            keys, positions = keys[queries.excluded], positions[queries.excluded]
        parallel_map(lambda span: sort_heaps(keys[span], positions[span]), spans(count, 1 << 14))
        return _check_complete(positions), keys
    keys, positions = np.empty((count, k)), np.empty((count, k), np.int64)

    def search(span: slice, batch: EncodedQueries) -> None:
        places: slice | Array = span
        if searcher.metric.is_dot and (zero := ~batch.vectors.any(axis=1)).any():
            # A query of zeros ties with every row, so no bound could drop any.
            keys[span][zero], positions[span][zero] = 0.0, _first_allowed(searcher, batch.excluded[zero], k)
            places = span.start + np.flatnonzero(~zero)
            batch = searcher.encode_queries(batch.vectors[~zero], batch.excluded[~zero])
        found = searcher.knn_search(batch, k, slack)
        sort_heaps(found.keys, found.positions)
        keys[places], positions[places] = found.keys, found.positions

    _map_batches(queries, searcher, search)
    return _check_complete(positions), keys


def range_search(queries: QuerySet, radius: float) -> tuple[Array, Array, Array]:
    """Return what `Hits.by_query` does."""
    searcher, parts = queries.searcher, []
    if searcher is not None and queries.is_join:
        parts = [pairs_within(searcher, radius).from_both_ends(queries.excluded)]
    elif searcher is not None:

        def search(span: slice, batch: EncodedQueries) -> Hits:
            hits = searcher.range_search(batch, radius)
            return hits._replace(queries=hits.queries + span.start)

        parts = _map_batches(queries, searcher, search)
    return Hits.concatenate(parts).by_query(len(queries.excluded))


def _map_batches(
    queries: QuerySet, searcher: Searcher, search: Callable[[slice, EncodedQueries], Result]
) -> list[Result]:
    """Encode and search the queries in batches of equal size, whose number is a multiple of the threads'."""
    count, (least, most) = len(queries.excluded), _CODED_BATCH if searcher.encoder.has_codes else _TREE_BATCH
    batch_count = thread_count() * -(-count // (thread_count() * most)) or 1
    batches = spans(count, max(-(-count // (batch_count * STRIP)) * STRIP, least))

    def work(span: slice) -> Result:
        with rows_counted_from(span.start):
            return search(span, searcher.encode_queries(queries.vectors(span), queries.excluded[span]))

    if len(batches) < 2:
        return list(map(work, batches))
    with task("Searching", len(batches)) as advance, single_threaded_blas():
        return parallel_map(work, batches, advance)


def _brute_force(queries: QuerySet, searcher: Searcher, k: int) -> tuple[Array, Array]:
    segment, vectors = searcher.segments[0], queries.vectors(slice(0, len(queries.excluded)))
    searcher.metric.check_queries(vectors, QUERIES)
    keys = key_table(segment.rows, vectors, segment.inverse_norms, searcher.metric.is_dot)
    return nearest_in_table(keys, min(k, searcher.max_k(queries.excluded)), queries.excluded, searcher.allowed)


def _check_complete(positions: Array) -> Array:
    """A search fills its heaps, unless its index is from a damaged file that was loaded without verifying."""
    if np.count_nonzero(positions[:, -1] == NO_ID):
        raise damaged_index("some of its rows cannot be found or measured")
    return positions


def _first_allowed(searcher: Searcher, excluded: Array, k: int) -> Array:
    """Return for each query the k lowest positions that it may have as results."""
    first = np.arange(k + 1) if searcher.allowed is None else np.flatnonzero(searcher.allowed)[: k + 1]
    return first[np.arange(k) + np.cumsum(first[:k] == excluded[:, None], axis=1)]
