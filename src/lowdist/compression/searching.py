"""Exact search among the decoded rows, which are never all decoded at once.

Blocks of them are rounded to bytes. The 8-bit tile bounds every distance from both sides, and only the rows that
could be among the nearest are decoded again and measured.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from lowdist.compression.codec.codes import Codes, Uncoded
from lowdist.compression.originals import measured_form
from lowdist.neighbors._answer_kernels import Answers, Queries, Segment
from lowdist.neighbors.building import build_segment
from lowdist.neighbors.coder import Coders
from lowdist.neighbors.distance import Distance
from lowdist.neighbors.searching import Hits, Searcher, empty_heaps
from lowdist.rulers._pair_kernels import L2, dense_pairs
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.compiler.stand_ins import Allowance
from lowdist.runtime.memory import Array, frozen, memory_room
from lowdist.runtime.progress import shown_on, task
from lowdist.runtime.threads import spans, spread, thread_count
from lowdist.simd.panels import STRIP

_NUMBERS_A_BLOCK, _FEWEST_BLOCKS, _FEWEST_ROWS = 1 << 23, 16, 256
_QUERIES_A_BATCH = 512
_NUMBERS_MEASURED_AT_ONCE = 1 << 17
_SHARE_OF_MEMORY = 1 / 4  # The most that the rows in bytes may take, to be kept between searches.
_EUCLIDEAN = Distance("euclidean")


class Finder:
    """The first search only streams. From the second on, the rows in bytes are kept, if they fit."""

    def __init__(self, codes: Codes | Uncoded, is_cosine: bool) -> None:
        self._codes, self._is_cosine = codes, is_cosine
        sample = self.decoded(np.arange(0, len(codes), max(1, len(codes) // 512)))
        self._coder = Coders(sample.astype(np.float64)).coder("coded scan")
        self._kept: list[Searcher] | None = None
        self._searches, self._scans = 0, Allowance()

    def decoded(self, positions: Array) -> Array:
        return measured_form(self._codes.decode(positions), self._is_cosine)

    def _streamed(self) -> Iterator[Searcher]:
        count, width = len(self._codes), self._codes.width
        self._searches += 1
        keeping, kept = self._searches > 1 and count * (width + 24) <= _SHARE_OF_MEMORY * memory_room(), []
        for span in spans(count, max(min(_NUMBERS_A_BLOCK // width, count // _FEWEST_BLOCKS), _FEWEST_ROWS)):
            with shown_on(None):
                rows = self.decoded(np.arange(span.start, span.stop))
                segment = build_segment(span.start, rows, np.empty(0), _EUCLIDEAN, self._coder)
            del rows
            searcher = Searcher([_without_rows(segment)], _EUCLIDEAN, self._coder)
            del segment
            kept += [searcher] * keeping
            yield searcher
        self._kept = kept if keeping else None

    def all_if_few(self, excluded: Array) -> tuple[Array, ...]:
        """Every pair of a query and a position, where measuring them is over before a search could be compiled."""
        if not self._scans.covers(len(excluded) * len(self._codes) * (4 + self._codes.width // 16)):
            return ()
        return np.nonzero(np.arange(len(self._codes)) != excluded[:, None])

    @single_threaded_blas()
    def candidates(self, vectors: Array, excluded: Array, k: int) -> tuple[Array, Array]:
        """Queries and positions, among which are each query's k nearest."""
        asker, count = Searcher([], _EUCLIDEAN, self._coder), len(vectors)
        size = min(_QUERIES_A_BATCH, -(-count // (thread_count() * STRIP)) * STRIP)
        batches = [_Batch(asker.queries(vectors[span], excluded[span]), span.start, k) for span in spans(count, size)]
        with task("Searching", len(self._codes) * len(batches)) as advance:
            kept = self._kept  # With those, no batch has to wait for the others after each block.
            for searchers in ([searcher] for searcher in self._streamed()) if kept is None else [kept]:
                spread(partial(_Batch.search, searchers=searchers, advance=advance), batches)
        found = [batch.found() for batch in batches]
        return np.concatenate([hits.queries for hits in found]), np.concatenate([hits.positions for hits in found])


def _without_rows(segment: Segment) -> Segment:
    return segment._replace(rows=frozen(np.empty((len(segment.rows), 0), np.float32)))


class _Batch:
    """Its heaps hold upper bounds, and its hits lower ones."""

    def __init__(self, queries: Queries, first: int, k: int) -> None:
        self._queries, self._first = queries, first
        self._heaps = empty_heaps(len(queries.vectors), k)
        self._hits: list[Hits] = []

    def search(self, searchers: list[Searcher], advance: Callable[[int], None]) -> None:
        question, heaps = searchers[0].question(), self._heaps

        def visit(answers: Answers) -> None:
            for searcher in searchers:
                searcher.visit(0, self._queries, question, answers)
                advance(len(searcher.segments[0].rows))
            self._heaps = answers.keys, answers.positions

        self._hits = [self._still_possible([*self._hits, searchers[0].logged(self._queries, question, visit, heaps)])]

    def _still_possible(self, parts: list[Hits]) -> Hits:
        hits = Hits(*map(np.concatenate, zip(*parts, strict=True)))
        return Hits(*(part[hits.keys <= self._heaps[0][hits.queries, 0]] for part in hits))

    def found(self) -> Hits:
        return self._hits[0]._replace(queries=self._hits[0].queries + self._first)


@single_threaded_blas()
def nearest_among(
    vectors: Array, queries: Array, positions: Array, rows_at: Callable[[Array], Array], k: int
) -> tuple[Array, Array]:
    """Measure these pairs, and return each query's k nearest positions and their distances."""
    order, distances = np.argsort(positions, kind="stable"), np.empty(len(queries))

    def measure(span: slice) -> None:
        some = order[span]
        rows, places = np.unique(positions[some], return_inverse=True)
        asked, own = np.unique(queries[some], return_inverse=True)
        values, powers = np.empty(len(some)), np.empty(len(some), np.int32)
        dense_pairs(frozen(np.vstack([rows_at(rows), vectors[asked]])), places, len(rows) + own, L2, values, powers)
        with np.errstate(over="ignore"):
            distances[some] = np.ldexp(values, powers)

    spread(measure, spans(len(order), _NUMBERS_MEASURED_AT_ONCE // vectors.shape[1]))
    order = np.lexsort((positions, distances, queries))
    best = order[np.searchsorted(queries[order], np.arange(len(vectors)))[:, None] + np.arange(k)]
    return positions[best], distances[best]
