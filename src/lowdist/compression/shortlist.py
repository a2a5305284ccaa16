"""The rows that could be among the nearest to a batch of queries, held in bounded memory.

Usually they are few, and are kept until all blocks have been searched. Where 8-bit codes cannot tell many rows apart,
as in a tight cluster far from the centre, the batch overflows and keeps only its final bounds. A second pass then meets
the same candidates again, and measures them a part at a time.
"""

from collections.abc import Callable

import numpy as np

from lowdist.runtime.heap import empty_heaps, push_all, sort_heaps
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans
from lowdist.search.exact._shared_kernels import HITS, EncodedQueries
from lowdist.search.exact.brute_force import pair_distances
from lowdist.search.exact.searcher import Searcher
from lowdist.search.hits import Hits

_FIRST_CAPACITY, _PAIRS_AT_ONCE = 1 << 16, 1 << 18
_LOGGED_PER_NEIGHBOUR = 64  # Bounds start loose, so a pass logs many times the candidates that remain.


class FirstPass:
    """The first pass. Its heaps hold upper bounds on distances, and its hits hold lower bounds."""

    def __init__(self, queries: EncodedQueries, span: slice, wanted: int, max_kept: int) -> None:
        self.queries, self.span, self._max_kept = queries, span, max_kept
        self.heaps = empty_heaps(len(queries.vectors), wanted)
        self._max_logged = max(_PAIRS_AT_ONCE, 2 * max_kept, _LOGGED_PER_NEIGHBOUR * self.heaps[0].size)
        self.hits: Hits | None = Hits.empty()  # None once they have overflowed.

    def search(self, searchers: list[Searcher]) -> None:
        capacity = 0 if self.hits is None else _FIRST_CAPACITY
        heaps, hits, count = _search_blocks(searchers, self.queries, self.heaps, capacity)
        if self.hits is not None and capacity < count <= self._max_logged:
            heaps, hits, count = _search_blocks(searchers, self.queries, self.heaps, count)
        self.heaps = heaps
        if self.hits is None or count > len(hits.keys):
            self.hits = None
            return
        hits = _within(Hits.concatenate([self.hits, hits]), heaps[0][:, 0])
        self.hits = hits if len(hits.keys) <= self._max_kept else None


class SecondPass:
    """For a batch that overflowed. It starts from empty heaps, so that it meets just what the first pass met."""

    def __init__(self, first: FirstPass, k: int, vectors: Array, is_dot: bool) -> None:
        """`vectors` are the batch's queries as they are measured. For dot products, the bounds use another form."""
        self._vectors, self._is_dot = vectors, is_dot
        self.span, self._queries, self._bounds = first.span, first.queries, first.heaps[0][:, 0].copy()
        self._heaps, self._best = empty_heaps(*first.heaps[0].shape), empty_heaps(len(self._bounds), k)

    def search(self, searcher: Searcher, rows_at: Callable[[Array], Array]) -> None:
        first, size = searcher.segments[0].first, searcher.size
        for span in spans(len(self._bounds), _PAIRS_AT_ONCE // size):
            queries = searcher.encode_queries(self._queries.vectors[span], self._queries.excluded[span])
            before = self._heaps[0][span], self._heaps[1][span]
            heaps, hits, _ = _search_blocks([searcher], queries, before, len(queries.vectors) * size)
            self._heaps[0][span], self._heaps[1][span] = heaps
            hits = _within(hits, self._bounds[span])
            if len(hits.keys):
                needed = np.zeros(size, np.bool_)
                needed[hits.positions - first] = True
                rows, places = rows_at(first + np.flatnonzero(needed)), (np.cumsum(needed) - 1)[hits.positions - first]
                distances = pair_distances(rows, places, self._vectors[span], hits.queries, self._is_dot)
                push_all(self._best[0][span], self._best[1][span], hits.queries, distances, hits.positions)

    def nearest(self) -> tuple[Array, Array]:
        """Return the sorted positions and distances."""
        sort_heaps(*self._best)
        return self._best[1], self._best[0]


def _search_blocks(
    searchers: list[Searcher], queries: EncodedQueries, heaps: tuple[Array, Array], capacity: int
) -> tuple[tuple[Array, Array], Hits, int]:
    """Return new heaps, the hits that fitted in `capacity`, and the number of all hits."""
    params = searchers[0].params()
    results = searchers[0].new_results(queries, params, (heaps[0].copy(), heaps[1].copy()), capacity)
    for searcher in searchers:
        searcher.search_segment(0, queries, params, results)
    count = int(results.counts[HITS])
    hits = Hits(results.hits[:count, 0], results.hits[:count, 1], results.hit_keys[:count])
    return (results.keys, results.positions), hits, count


def _within(hits: Hits, bounds: Array) -> Hits:
    return hits.where(hits.keys <= bounds[hits.queries])
