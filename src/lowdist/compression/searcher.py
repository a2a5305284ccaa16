"""Exact search among the decoded rows, which are never all decoded at once.

A block of rows is decoded and quantized to 8-bit codes, as in `Index`. The codes bound every distance from above and
below, and only the rows that could be among the nearest are decoded again and measured. For dot
products, the codes are those of the MIPS transform, under which the nearest row has the largest dot product.
"""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cache, partial

import numpy as np

from lowdist.codecs.protocol import Codec, damage_error, rows_for_metric
from lowdist.compression.blocks import SearchBlock
from lowdist.compression.shortlist import FirstPass, SecondPass
from lowdist.distances.metrics import Metric
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.compiler.numpy_fallback import JitThreshold
from lowdist.runtime.errors import RowError
from lowdist.runtime.heap import empty_heaps, push_all, sort_heaps
from lowdist.runtime.memory import Array, available_memory
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map, spans, thread_count
from lowdist.search.exact.brute_force import key_table, nearest_in_table, pair_distances
from lowdist.search.exact.encoder import Encoder, EncoderTrainer
from lowdist.search.exact.searcher import Searcher
from lowdist.search.metrics import EUCLIDEAN, NO_NORMS, DotMetric
from lowdist.search.snapshot import QUERIES
from lowdist.simd.panels import STRIP

_NUMBERS_PER_BLOCK, _MIN_BLOCKS, _MIN_BLOCK_ROWS = 1 << 23, 16, 256
_QUERIES_PER_BATCH, _NEIGHBOURS_PER_BATCH = 512, 1 << 16
_PAIRS_SORTED_AT_ONCE = 1 << 19
_NUMBERS_MEASURED_AT_ONCE = 1 << 17
_SHARE_OF_MEMORY = 1 / 4  # The most that the 8-bit codes may take, to be cached between searches.
# The candidates that a search may hold: so many in all, or if that is more, so many for each neighbour and query.
_KEPT_IN_ALL, _KEPT_PER_NEIGHBOUR, _KEPT_PER_QUERY = 1 << 19, 4, 32
_COPIES_READ_PER_QUERY = 8  # From the originals of each block, to learn which of them are copies too.
# If a filter allows at most one row in so many, and the pairs are few, measuring them all is quicker than a scan.
_ROWS_PER_ALLOWED, _PAIRS_IN_TABLE = 256, 1 << 18
# The MIPS transform brings all rows to this multiple of the longest. Every row is then so far from every query that
# the bounds' allowance for rounding covers the rounding of the transform too.
_MIPS_HEADROOM = 1.001

RowsAt = Callable[[Array], Array]


class CompressedSearcher:
    """The first search streams through the rows. From the second on, their 8-bit codes are cached, if they fit."""

    def __init__(self, codec: Codec, metric: Metric, longest: float | None = None) -> None:
        """For dot products, `longest` is an upper bound on the length of the decoded rows."""
        self._codec, self._metric, self._longest = codec, metric, longest
        # For cosines, rows and queries arrive with length 1, and need no further transform.
        self._transform = EUCLIDEAN if longest is None else DotMetric(longest * _MIPS_HEADROOM)
        self._encoder: Encoder | None = None
        self._trained_on = len(codec)  # The number of rows when the encoder was trained.
        self._cached: list[SearchBlock] = []  # They cover the first rows; all of them, unless some were just added.
        self._searches, self._jit_threshold = 0, JitThreshold()

    def extended(self, codec: Codec, longest: float | None = None) -> "CompressedSearcher":
        """Return a searcher of the same rows followed by more. It shares the cache, until the rows have doubled."""
        if longest != self._longest:  # A longer row changes the transform of all the others.
            return CompressedSearcher(codec, self._metric, longest)
        grown = copy(self)
        grown._codec, grown._cached = codec, list(self._cached)
        if self._encoder is None or len(codec) >= 2 * self._trained_on:
            grown._encoder, grown._trained_on, grown._cached = None, len(codec), []
        # Small last blocks are quantized again with the new rows, so that many additions do not leave many blocks.
        cached = grown._cached
        while cached and cached[-1].size <= 2 * (len(codec) - _end(cached)):
            if len(codec) - cached[-1].first > grown._block_size:
                break
            cached.pop()
        return grown

    @property
    def _block_size(self) -> int:
        return max(min(_NUMBERS_PER_BLOCK // self._codec.width, len(self._codec) // _MIN_BLOCKS), _MIN_BLOCK_ROWS)

    def decoded(self, positions: Array) -> Array:
        try:
            return rows_for_metric(self._codec.decode(positions), self._metric)
        except RowError:
            raise damage_error("one decodes to zeros, which have no cosine") from None

    def _for_bounds(self, positions: Array) -> Array:
        return self._transform.rows_for_bounds(self.decoded(positions), NO_NORMS)

    def _trained_encoder(self) -> Encoder:
        if self._encoder is None:
            sample = self._for_bounds(np.arange(0, len(self._codec), max(1, len(self._codec) // 512)))
            self._encoder = EncoderTrainer(sample.astype(np.float64)).encoder("coded scan")
        return self._encoder

    def _blocks(self) -> Iterator[list[SearchBlock]]:
        """Yield the cached blocks together, so that no batch waits for the others after each, and the rest singly."""
        count, cached = len(self._codec), list(self._cached)
        if cached:
            yield cached
        if (start := _end(cached)) == count:
            return
        caching = (
            self._searches > 1 and (count - start) * (self._codec.width + 24) <= _SHARE_OF_MEMORY * available_memory()
        )
        for span in spans(count - start, self._block_size):
            positions = start + np.arange(span.start, span.stop)
            block = SearchBlock(start + span.start, self._for_bounds(positions), self._trained_encoder())
            cached += [block] * caching
            yield [block]
        self._cached = cached

    @single_threaded_blas()
    def nearest(
        self,
        vectors: Array,
        excluded: Array,
        k: int,
        wanted: int,
        true_rows: RowsAt | None,
        allowed: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return each query's k nearest positions and their distances.

        With `true_rows` those are measured instead, for the decoded rows that could be among the `wanted` nearest.
        `allowed` has a flag for each position, and must leave every query at least k rows.
        """
        count, size = len(vectors), len(self._codec) if allowed is None else int(np.count_nonzero(allowed))
        is_dot = self._transform.is_dot
        self._transform.check_queries(vectors, QUERIES)
        few = wanted if true_rows else max(wanted, len(self._codec) // _ROWS_PER_ALLOWED)
        if (allowed is not None and size <= few and count * size <= _PAIRS_IN_TABLE) or (
            # Brute force is done before the search kernels could be compiled.
            true_rows is None and self._jit_threshold.charge(count * size * (4 + self._codec.width // 16))
        ):
            positions = np.arange(size) if allowed is None else np.flatnonzero(allowed)
            return _brute_force(vectors, excluded, positions, true_rows or self.decoded, k, is_dot)

        def searcher_of(block: SearchBlock) -> Searcher:
            if true_rows is None:
                return block.searcher(wanted, allowed)
            return block.searcher_for_rerank(wanted, true_rows, _COPIES_READ_PER_QUERY * count, allowed)

        self._searches += 1
        batches = self._first_pass(
            self._transform.queries_for_bounds(vectors, 1.0, QUERIES)[0], excluded, wanted, searcher_of
        )
        indices, keys = np.empty((count, k), np.int64), np.empty((count, k))
        overflowed = [SecondPass(first, k, vectors[first.span], is_dot) for first in batches if first.hits is None]
        for batch in self._second_pass(overflowed, searcher_of, true_rows):
            indices[batch.span], keys[batch.span] = batch.nearest()
        for listed, queries, positions in _listed_pairs(batches):
            indices[listed], keys[listed] = _rerank(vectors, queries, positions, true_rows or self.decoded, k, is_dot)
        return indices, keys

    def _first_pass(
        self, vectors: Array, excluded: Array, wanted: int, searcher_of: Callable[[SearchBlock], Searcher]
    ) -> list[FirstPass]:
        empty, count = Searcher([], EUCLIDEAN, self._trained_encoder()), len(vectors)
        strips = min(-(-count // (thread_count() * STRIP)), -(-_NEIGHBOURS_PER_BATCH // (wanted * STRIP)))
        size = min(_QUERIES_PER_BATCH, strips * STRIP)
        each = max(_KEPT_IN_ALL // count, _KEPT_PER_NEIGHBOUR * wanted + _KEPT_PER_QUERY)
        batches = [
            FirstPass(
                empty.encode_queries(vectors[span], excluded[span]), span, wanted, each * (span.stop - span.start)
            )
            for span in spans(count, size)
        ]
        with task("Searching", len(self._codec) * len(batches)) as advance:
            for blocks in self._blocks():
                searchers, rows = list(map(searcher_of, blocks)), sum(block.size for block in blocks)
                parallel_map(partial(FirstPass.search, searchers=searchers), batches, partial(_times, advance, rows))
        return batches

    def _second_pass(
        self, batches: list[SecondPass], searcher_of: Callable[[SearchBlock], Searcher], true_rows: RowsAt | None
    ) -> list[SecondPass]:
        if batches:
            with task("Measuring close rows", len(self._codec)) as advance:
                for block in (block for blocks in self._blocks() for block in blocks):
                    rows_at = true_rows or self._decoded_once(block)
                    parallel_map(partial(SecondPass.search, searcher=searcher_of(block), rows_at=rows_at), batches)
                    advance(block.size)
        return batches

    def _decoded_once(self, block: SearchBlock) -> RowsAt:
        rows = cache(lambda: self.decoded(block.first + np.arange(block.size)))
        return lambda positions: rows()[positions - block.first]


def _end(blocks: list[SearchBlock]) -> int:
    return blocks[-1].first + blocks[-1].size if blocks else 0


def _times(advance: Callable[[int], None], factor: int, steps: int) -> None:
    advance(factor * steps)


def _brute_force(
    vectors: Array, excluded: Array, positions: Array, rows_at: RowsAt, k: int, is_dot: bool
) -> tuple[Array, Array]:
    """Measure every query against the rows at these ascending positions."""
    places = positions.searchsorted(excluded)
    places[positions.take(places, mode="clip") != excluded] = -1
    nearest, keys = nearest_in_table(key_table(rows_at(positions), vectors, is_dot=is_dot), k, places)
    return positions[nearest], keys


def _listed_pairs(batches: list[FirstPass]) -> Iterator[tuple[Array, ...]]:
    """Yield queries with their candidate pairs, several batches at once, so that a row is decoded once for many."""
    parts, count = [], 0
    for batch in batches:
        if (hits := batch.hits) is not None:
            parts.append(
                (np.arange(batch.span.start, batch.span.stop), hits.queries + batch.span.start, hits.positions)
            )
            count += len(hits.keys)
        if parts and (count >= _PAIRS_SORTED_AT_ONCE or batch is batches[-1]):
            yield tuple(map(np.concatenate, zip(*parts, strict=True)))
            parts, count = [], 0


def _rerank(
    vectors: Array, queries: Array, positions: Array, rows_at: RowsAt, k: int, is_dot: bool
) -> tuple[Array, Array]:
    """Measure these pairs. Return the k nearest positions and their distances, for each query that has pairs."""
    order, distances = np.argsort(positions, kind="stable"), np.empty(len(queries))

    def measure(span: slice) -> None:
        some = order[span]
        rows, places = np.unique(positions[some], return_inverse=True)
        distances[some] = pair_distances(rows_at(rows), places, vectors, queries[some], is_dot)

    parallel_map(measure, spans(len(order), _NUMBERS_MEASURED_AT_ONCE // vectors.shape[1]))
    listed, whose = np.unique(queries, return_inverse=True)
    keys, best = empty_heaps(len(listed), k)
    push_all(keys, best, whose, distances, positions)
    sort_heaps(keys, best)
    return best, keys
