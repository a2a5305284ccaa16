"""Searching the segments of an index for one batch of queries: this prepares the kernels' arguments, and calls them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isnan, nan

import numpy as np

from lowdist.runtime.errors import InputError
from lowdist.runtime.heap import empty_heaps
from lowdist.runtime.memory import Array, require_memory
from lowdist.search.bitmap import Bitmap
from lowdist.search.exact._shared_kernels import (
    HITS,
    MEASURED,
    EncodedQueries,
    ResultHeaps,
    SearchParams,
    Segment,
    set_prune_radii,
)
from lowdist.search.exact._tile_kernels import LEAF_SIZE, JoinTargets, TileScratch, search_leaves
from lowdist.search.exact._tree_kernels import TreeScratch, search_tree
from lowdist.search.exact.encoder import Encoder
from lowdist.search.exact.masks import MaskCache, slot_mask
from lowdist.search.hits import Hits
from lowdist.search.metrics import SearchMetric
from lowdist.search.snapshot import QUERIES
from lowdist.simd.panels import PANEL, STRIP

_PROBES = 3  # The groups that each query visits first. A large k adds more.
_FIRST_CAPACITY = 1 << 16  # Hits.
_NO_TARGETS = JoinTargets(0, np.empty(0), np.empty(0, np.int64), np.empty(0), np.empty(0, np.float32), np.empty(0))


def damaged_index(cause: str) -> InputError:
    return InputError(f"The index is damaged: {cause}. Restore its file from a copy, or build it again.")


@dataclass(frozen=True, eq=False)
class Searcher:
    """Some segments, and which of their rows may be results. Threads can share one."""

    segments: Sequence[Segment]
    metric: SearchMetric
    encoder: Encoder
    disallowed: Bitmap = field(default_factory=Bitmap)  # Positions, counted from the first segment's.
    mask_cache: MaskCache | None = None  # Only where the disallowed rows are those that an index has removed.

    @property
    def size(self) -> int:
        """The number of rows, allowed or not."""
        return sum(len(segment.rows) for segment in self.segments)

    @cached_property
    def allowed(self) -> Array | None:
        """A flag for each position, from the first segment's on, or None if all are allowed."""
        return ~self.disallowed.mask(self.size) if self.disallowed.size else None

    def narrowed(self, allowed: Array) -> "Searcher":
        """Return a searcher of the rows that both this one and these flags allow."""
        both = allowed if self.allowed is None else allowed & self.allowed
        return Searcher(self.segments, self.metric, self.encoder, Bitmap.of_mask(~both))

    @cached_property
    def masks(self) -> list[Array]:
        """`allowed` as the kernels read it: for each segment, a bit for each slot."""
        if self.mask_cache is not None:
            return self.mask_cache.masks(self.segments, self.disallowed)
        allowed, start = self.allowed, self.segments[0].first
        return [slot_mask(own, None if allowed is None else allowed[own.first - start :]) for own in self.segments]

    def max_k(self, excluded: Array) -> int:
        """Return how many results every query can have, given the position that each excludes."""
        positions = excluded[excluded >= 0]
        loses_one = len(positions) > 0 and not self.disallowed.flags(positions).all()
        return self.size - self.disallowed.size - loses_one

    def rows_as_queries(self, positions: Array) -> Array:
        """Return stored rows in float64, normalized if the metric does that."""
        out = np.empty((len(positions), self.segments[0].rows.shape[1]))
        for segment in self.segments:
            here = np.flatnonzero((positions >= segment.first) & (positions < segment.first + len(segment.rows)))
            rows, factors = positions[here] - segment.first, segment.inverse_norms
            out[here] = segment.rows[rows] * factors[rows, None] if len(factors) else segment.rows[rows]
        return out

    def encode_queries(self, vectors: Array, excluded: Array) -> EncodedQueries:
        transformed, mips_terms = self.metric.queries_for_bounds(vectors, self.encoder.scale, QUERIES)
        prefixes, errors = self.encoder.prefixes(transformed)
        if self.metric.is_dot:
            errors += 1e-300  # An error of 0 would tell the tree that a distance between prefixes is the key.
        first, second = self.encoder.quantize(transformed)
        from_slot = np.zeros(len(vectors), np.int64)
        return EncodedQueries(
            vectors, excluded, from_slot, prefixes, errors, mips_terms, *first, second.words.view(np.int8), second.terms
        )

    def params(self, *, slack: float = 0.0, radius: float = nan) -> SearchParams:
        """Return the parameters of a search for the k nearest; or with a `radius`, of a range search."""
        max_key = radius if isnan(radius) else self.metric.max_key(radius)
        return SearchParams(self.encoder.scale, self.metric.pruning_factor(slack), max_key, self.metric.is_dot)

    def new_results(
        self, queries: EncodedQueries, params: SearchParams, heaps: tuple[Array, Array], capacity: int = 0
    ) -> ResultHeaps:
        """Return results that start from `heaps` and write into them, with room for `capacity` hits."""
        hits = np.empty((capacity, 2), np.int64), np.empty(capacity)
        counts, scratch = np.zeros(MEASURED + 1, np.int64), np.empty(queries.vectors.shape[1])
        results = ResultHeaps(*heaps, np.empty(len(queries.vectors)), *hits, counts, scratch)
        set_prune_radii(results, params, queries.mips_terms)
        return results

    def search_segment(
        self,
        at: int,
        queries: EncodedQueries,
        params: SearchParams,
        results: ResultHeaps,
        slots: slice | None = None,
        targets: JoinTargets = _NO_TARGETS,
    ) -> None:
        """Search segment number `at`. `slots` narrows the search to some whole groups; a tree ignores it."""
        segment, count = self.segments[at], len(queries.vectors)
        if not self.encoder.has_codes:
            stack = TreeScratch(np.empty(64, np.int64), np.empty(64), np.empty(PANEL), np.empty(1))
            search_tree(segment, self.masks[at], queries, params, results, stack)
            return
        groups = (
            (0, len(segment.group_errors)) if slots is None else (slots.start // LEAF_SIZE, -(-slots.stop // LEAF_SIZE))
        )
        # Probes only serve to fill heaps that are not yet full.
        probing = isnan(params.max_key) and targets is _NO_TARGETS and bool(np.isinf(results.prune_radii).any())
        squares, probes = empty_heaps(
            count, probing * min(_PROBES + results.keys.shape[1] // 32, groups[1] - groups[0])
        )
        members, thresholds = np.empty(count + STRIP, np.int64), np.empty(count + STRIP, np.float32)
        masks, dots = np.empty(STRIP, np.uint32), np.empty((STRIP, PANEL), np.float32)
        work = TileScratch(members, thresholds, masks, dots, probes, squares)
        search_leaves(segment, self.masks[at], queries, params, results, targets, work, groups)

    def knn_search(self, queries: EncodedQueries, k: int, slack: float = 0.0) -> ResultHeaps:
        """Return each query's k nearest rows, as heaps that are not yet sorted."""
        params = self.params(slack=slack)
        results = self.new_results(queries, params, empty_heaps(len(queries.vectors), k))
        for at in range(len(self.segments)):
            self.search_segment(at, queries, params, results)
        return results

    def range_search(self, queries: EncodedQueries, radius: float) -> Hits:
        params = self.params(radius=radius)

        def search(results: ResultHeaps) -> None:
            for at in range(len(self.segments)):
                self.search_segment(at, queries, params, results)

        return self.keep_within(self.collect_hits(queries, params, search), radius)

    def collect_hits(
        self,
        queries: EncodedQueries,
        params: SearchParams,
        search: Callable[[ResultHeaps], None],
        heaps: tuple[Array, Array] | None = None,
    ) -> Hits:
        """Return all the hits that `search` logs. It works on a copy of `heaps`, and runs again if they did not fit."""
        capacity, (keys, positions) = _FIRST_CAPACITY, heaps or empty_heaps(len(queries.vectors), 1)
        while True:
            results = self.new_results(queries, params, (keys.copy(), positions.copy()), capacity)
            search(results)
            if (count := int(results.counts[HITS])) <= capacity:
                pairs = results.hits[:count]
                return Hits(pairs[:, 0].copy(), pairs[:, 1].copy(), results.hit_keys[:count].copy())
            require_memory(100 * count, f"{count:,} pairs of one batch", "Take a smaller radius.")
            capacity = count

    def keep_within(self, hits: Hits, radius: float) -> Hits:
        """`max_key` may have been rounded up, so test the hits again on the distances that users will see."""
        return hits.where(self.metric.to_distances(hits.keys) <= radius)
