"""Self-joins: all rows against all rows, for their k nearest or for the pairs within a radius.

Each block of slots meets itself and the later slots, so that a pair is computed once and serves both its rows. The
exception is the k nearest in a tree, which is quicker searched row by row.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.heap import empty_heaps, push_all
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.exact._shared_kernels import EncodedQueries, ResultHeaps, SearchParams
from lowdist.search.exact._tile_kernels import LEAF_SIZE, JoinTargets
from lowdist.search.exact.brute_force import key_table
from lowdist.search.exact.building import build_segment
from lowdist.search.exact.encoder import NO_ENCODER
from lowdist.search.exact.searcher import Searcher
from lowdist.search.exact.strategy import build_best_segment
from lowdist.search.hits import Hits, Pairs, collect_pairs
from lowdist.simd.codes import ERROR, SQUARE
from lowdist.simd.panels import PANEL

_BLOCK = 4 * LEAF_SIZE  # A block's codes stay in cache while the later slots pass.
_KNN_STEP = (
    32 * LEAF_SIZE
)  # Slots between two looks at the shared heaps. Fewer prune better, and take the lock more often.
_RANGE_STEP = 1 << 18  # Slots. This only keeps Ctrl-C and the progress bar responsive.
_MIN_ROWS_TO_REENCODE = 50_000  # A small radius can prune with far shorter reduced vectors than the index holds.


class SlotRange(NamedTuple):
    segment: int
    slots: slice  # Whole groups, unless the segment ends.

    @property
    def size(self) -> int:
        return self.slots.stop - self.slots.start


def _blocks(searcher: Searcher) -> list[SlotRange]:
    return [SlotRange(at, span) for at, own in enumerate(searcher.segments) for span in spans(len(own.rows), _BLOCK)]


def _later_blocks(searcher: Searcher, block: SlotRange, start: int, size: int) -> list[SlotRange]:
    """Return blocks of `size` slots, from the slot `start` of the given block's segment to the end of the index."""
    counts = [len(segment.rows) for segment in searcher.segments]
    return [
        SlotRange(at, slice(first, min(first + size, counts[at])))
        for at in range(block.segment, len(counts))
        for first in range(start if at == block.segment else 0, counts[at], size)
    ]


def _positions(searcher: Searcher, block: SlotRange) -> Array:
    segment = searcher.segments[block.segment]
    return segment.order[block.slots].astype(np.int64) + segment.first


def _as_queries(searcher: Searcher, block: SlotRange) -> tuple[EncodedQueries, Array]:
    """Return the block's allowed rows as queries, and their slots. Each one's `excluded` is its own position."""
    positions, slots = _positions(searcher, block), np.arange(block.slots.start, block.slots.stop)
    if searcher.allowed is not None:
        slots, positions = slots[searcher.allowed[positions]], positions[searcher.allowed[positions]]
    return searcher.encode_queries(searcher.rows_as_queries(positions), positions), slots


def _pairs_between(blocks: list[SlotRange]) -> int:
    sizes = [block.size for block in blocks]
    return (sum(sizes) ** 2 - sum(size**2 for size in sizes)) // 2


@single_threaded_blas()
def knn_join(searcher: Searcher, k: int, slack: float) -> tuple[Array, Array]:
    """Return the keys and positions of a heap of the k nearest other rows, for every position.

    The metric must be symmetric.
    """
    keys, positions = empty_heaps(searcher.size, k)
    blocks, params, lock = _blocks(searcher), searcher.params(slack=slack), threading.Lock()

    def first_pass(block: SlotRange) -> None:
        """With codes, search the block itself, for a first pruning radius. A tree is quickest searched row by row."""
        queries, _ = _as_queries(searcher, block)
        if searcher.encoder.has_codes:
            results = searcher.new_results(queries, params, empty_heaps(len(queries.vectors), k))
            searcher.search_segment(block.segment, queries, params, results, block.slots)
        else:
            results = searcher.knn_search(queries, k, slack)
        keys[queries.excluded], positions[queries.excluded] = results.keys, results.positions

    def join(queries: EncodedQueries, other: SlotRange) -> None:
        """A thread works on a copy of the heaps, and then pushes the pairs that either row would keep."""
        own, theirs = queries.excluded, _positions(searcher, other)
        with lock:
            heaps, worst = (keys[own], positions[own]), (keys[theirs, 0], positions[theirs, 0])
        targets = _join_targets(searcher, other, queries, params, *worst)

        def search(results: ResultHeaps) -> None:
            searcher.search_segment(other.segment, queries, params, results, other.slots, targets)

        hits = searcher.collect_hits(queries, params, search, heaps)
        first, second = own[hits.queries], hits.positions
        with lock:
            push_all(keys, positions, first, hits.keys, second)
            push_all(keys, positions, second, hits.keys, first)

    def second_pass(block: SlotRange) -> None:
        queries, _ = _as_queries(searcher, block)
        for other in _later_blocks(searcher, block, block.slots.stop, _KNN_STEP):
            if len(queries.vectors):
                join(queries, other)
            advance(block.size * other.size)

    with task("Searching", len(blocks)) as advance:
        parallel_map(first_pass, blocks, advance)
    if searcher.encoder.has_codes:
        with task("Comparing all rows", _pairs_between(blocks)) as advance:
            parallel_map(second_pass, blocks[:-1])
    return keys, positions


def _join_targets(
    searcher: Searcher, block: SlotRange, queries: EncodedQueries, params: SearchParams, keys: Array, positions: Array
) -> JoinTargets:
    """Compute for a block's rows what the tile kernel computes for queries: pruning radii, and thresholds."""
    terms = searcher.segments[block.segment].panel_terms[block.slots.start // PANEL : -(-block.slots.stop // PANEL)]
    radii = np.zeros(len(terms) * PANEL)
    with np.errstate(over="ignore"):
        radii[: len(keys)] = keys * params.pruning_factor * params.scale * (1 + 1e-9)
        if searcher.allowed is not None:
            radii[: len(keys)][~searcher.allowed[_positions(searcher, block)]] = 0
        thresholds = (radii + terms[:, ERROR].ravel() + queries.terms[:, ERROR].max()) ** 2 * (1 + 1e-6) + 1e-36
        thresholds = (thresholds - terms[:, SQUARE].ravel()).astype(np.float32)
    group_radii = np.maximum.reduceat(radii, np.arange(0, len(radii), LEAF_SIZE))
    return JoinTargets(block.slots.start, keys, positions, radii, thresholds, group_radii)


@single_threaded_blas()
def range_join(searcher: Searcher, radius: float, consume: Callable[[Hits], None]) -> None:
    """Pass every pair of allowed positions within `radius` to `consume`, once, in batches, one batch at a time."""
    if searcher.encoder is NO_ENCODER:
        return consume(_brute_force_pairs(searcher, radius))
    blocks, params, lock = _blocks(searcher), searcher.params(radius=radius), threading.Lock()
    step = _RANGE_STEP if searcher.encoder.has_codes else 1 << 62

    def join(queries: EncodedQueries, other: SlotRange) -> None:
        def search(results: ResultHeaps) -> None:
            searcher.search_segment(other.segment, queries, params, results, other.slots)

        hits = searcher.keep_within(searcher.collect_hits(queries, params, search), radius)
        with lock:
            consume(hits._replace(queries=queries.excluded[hits.queries]))

    def join_with_later(block: SlotRange) -> None:
        queries, slots = _as_queries(searcher, block)
        for other in _later_blocks(searcher, block, block.slots.start, step):
            join(queries._replace(from_slot=slots + 1) if other.segment == block.segment else queries, other)
            advance(block.size * other.size)

    with task("Comparing all rows", _pairs_between(blocks) + sum(block.size**2 for block in blocks)) as advance:
        parallel_map(join_with_later, blocks)


def pairs_within(searcher: Searcher, radius: float) -> Pairs:
    return collect_pairs(partial(range_join, reencode_for_radius(searcher, radius), radius))


def _brute_force_pairs(searcher: Searcher, radius: float) -> Hits:
    segment = searcher.segments[0]
    keys = key_table(segment.rows, searcher.rows_as_queries(np.arange(len(segment.rows))), segment.inverse_norms)
    allowed = np.ones(len(keys), np.bool_) if searcher.allowed is None else searcher.allowed
    first, second = np.nonzero(np.triu(allowed & allowed[:, None], 1))
    return searcher.keep_within(Hits(first, second, keys[first, second]), radius)


def reencode_for_radius(searcher: Searcher, radius: float) -> Searcher:
    segments, metric = searcher.segments, searcher.metric
    if searcher.encoder is NO_ENCODER or not searcher.encoder.has_codes or searcher.size < _MIN_ROWS_TO_REENCODE:
        return searcher
    first, encoder = build_best_segment(segments[0].rows, segments[0].inverse_norms, metric, radius)
    others = [build_segment(own.first, own.rows, own.inverse_norms, metric, encoder) for own in segments[1:]]
    return Searcher([first, *others], metric, encoder, searcher.disallowed)
