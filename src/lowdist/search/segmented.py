"""What the indexes of bits and of sparse rows share: segments that merge, batches of queries, and their results.

Rows that were added together form a segment. Each builds what it is searched with when that is first needed, so a
saved file holds only the rows.
"""

import threading
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from lowdist.distances.metrics import Metric
from lowdist.inputs.arrays import Rows
from lowdist.inputs.distributed import stack_blocks
from lowdist.inputs.types import Labels
from lowdist.runtime.compiler.kernels import inlined
from lowdist.runtime.errors import rows_counted_from
from lowdist.runtime.heap import empty_heaps, push, sort_heaps
from lowdist.runtime.memory import Array, require_memory
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map, spans, thread_count
from lowdist.search.hits import Consumer, Hits, collect_pairs
from lowdist.search.snapshot import ARRAY, QUERIES, Question, Snapshot

_FIRST_CAPACITY = 1 << 14  # Hits.
_LEAST_BATCH, _MOST_BATCH = 8, 1024
ALL_ALLOWED = np.empty(0, np.bool_)


class Results(NamedTuple):
    """What a kernel needs to accept rows for one batch of queries."""

    keys: Array  # A heap for each query. In a range search it holds only the radius, so column 0 is always the limit.
    positions: Array
    excluded: Array
    allowed: Array  # A flag for each position, or empty.
    first: int  # The position of the segment's first row.
    is_range: bool
    hits: Array  # The pairs of a range search: a query, and a position.
    hit_keys: Array
    hit_count: Array  # One number, which goes on counting when `hits` is full.


@inlined
def may_answer(results: Results, query: int, row: int) -> bool:
    position = results.first + row
    return position != results.excluded[query] and (not len(results.allowed) or results.allowed[position])


@inlined
def offer(results: Results, query: int, row: int, key: float) -> None:
    if not results.is_range:
        push(results.keys, results.positions, query, key, results.first + row)
    elif key <= results.keys[query, 0]:
        at = results.hit_count[0]
        results.hit_count[0] = at + 1
        if at < len(results.hits):
            results.hits[at, 0], results.hits[at, 1], results.hit_keys[at] = query, results.first + row, key


def collect_hits(search: Callable[[Results], None], radius: float, excluded: Array, allowed: Array) -> Hits:
    """Return all the hits that `search` offers. It runs again if they did not fit."""
    keys, capacity = np.full((len(excluded), 1), radius), _FIRST_CAPACITY + len(excluded)
    while True:
        hits = np.empty((capacity, 2), np.int64), np.empty(capacity), np.zeros(1, np.int64)
        search(Results(keys, np.empty((0, 1), np.int64), excluded, allowed, 0, True, *hits))
        if (count := int(hits[2][0])) <= capacity:
            return Hits(hits[0][:count, 0].copy(), hits[0][:count, 1].copy(), hits[1][:count].copy())
        require_memory(100 * count, f"{count:,} pairs of one batch", "Take a smaller radius.")
        capacity = count


Search: TypeAlias = Callable[[Rows, Results], None]


class Segment(Protocol):
    @property
    def rows(self) -> Rows: ...

    @property
    def nbytes(self) -> int: ...

    def searcher(self, radius: float | None, count: int) -> Search:
        """Return the search for `count` prepared queries, which threads can share. Without a radius it is for k-NN."""

    def join(self, radius: float, consume: Consumer) -> None:
        """Pass each pair of its rows within `radius` to `consume` once, from any thread."""


def batches(count: int) -> list[slice]:
    """Split queries into batches of equal size, whose number is a multiple of the threads'."""
    if count <= _LEAST_BATCH:
        return [slice(0, count)] * bool(count)
    number = thread_count() * -(-count // (thread_count() * _MOST_BATCH))
    return spans(count, max(-(-count // number), _LEAST_BATCH))


@dataclass(frozen=True, eq=False)
class SegmentedRows(Snapshot):
    metric: Metric
    segments: tuple[Segment, ...] = ()

    @abstractmethod
    def prepare(self, rows: Rows, name: str, normalize: bool = False) -> Rows:
        """Return the user's rows or queries in the form that is stored, or raise an error that calls them `name`."""

    @abstractmethod
    def segment_of(self, rows: Rows) -> Segment: ...

    @abstractmethod
    def representatives(self, rows: Rows) -> Array:
        """Return for each of these stored rows the first that is equal to it."""

    @property
    def spec(self) -> Metric:
        return self.metric

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *np.cumsum([segment.rows.shape[0] for segment in self.segments], dtype=np.int64).tolist()]

    @property
    def end(self) -> int:
        return self._starts[-1]

    @property
    def nbytes(self) -> int:
        return sum(segment.nbytes for segment in self.segments)

    def with_new_rows(self, rows: Rows, labels: Labels | None, replaces: bool) -> Self:
        if not rows.shape[0]:
            return self
        table, kept, parts = (
            self.labels_with(labels, rows.shape[0], replaces),
            list(self.segments),
            [self.prepare(rows, ARRAY)],
        )
        # As in a log-structured merge tree, the last segments merge when their sizes come close.
        while kept and kept[-1].rows.shape[0] <= 2 * sum(part.shape[0] for part in parts):
            parts.insert(0, kept.pop().rows)
        return replace(self, segments=(*kept, self.segment_of(_stacked(parts))), labels=table)

    def rows_at(self, positions: Array) -> Rows:
        """`positions` ascend, and there are some."""
        ends = np.searchsorted(positions, self._starts)
        return _stacked(
            [
                segment.rows if stop - start == segment.rows.shape[0] else segment.rows[positions[start:stop] - first]
                for segment, first, start, stop in zip(self.segments, self._starts, ends, ends[1:], strict=False)
                if stop > start
            ]
        )

    @cached_property
    def _is_live(self) -> Array:
        return ~self.removed.mask(self.end) if self.removed.size else ALL_ALLOWED

    def _allowed(self, allowed: Array | None) -> Array:
        return self._is_live if allowed is None else allowed & self._is_live if self.removed.size else allowed.copy()

    def _map_batches(
        self, question: Question, radius: float | None, run: Callable[[slice, Callable[[Results], None]], Hits | None]
    ) -> Sequence[Hits | None]:
        """Call `run` for each batch of queries, with a function that searches all segments for them."""
        count = len(question.excluded)
        searches = [segment.searcher(radius, count) for segment in self.segments]

        def search(queries: Rows, results: Results) -> None:
            for own, first in zip(searches, self._starts, strict=False):
                own(queries, results._replace(first=first) if first else results)

        def work(span: slice) -> Hits | None:
            if (rows := question.rows) is None:
                return run(span, partial(search, self.rows_at(question.excluded[span])))
            with rows_counted_from(span.start):
                queries = self.prepare(
                    rows if span.stop - span.start == count else rows[span], QUERIES, question.normalize
                )
            return run(span, partial(search, queries))

        if len(parts := batches(count)) < 2:
            return list(map(work, parts))
        with task("Searching", len(parts)) as advance:
            return parallel_map(work, parts, advance)

    def nearest(self, question: Question, k: int, slack: float) -> tuple[Array, Array]:
        excluded, allowed = question.excluded, self._allowed(question.allowed)
        given = excluded[excluded >= 0]
        choices = self.count if question.allowed is None else int(np.count_nonzero(allowed))
        k = min(k, choices - bool(allowed[given].any() if len(allowed) else len(given)))
        require_memory(
            48 * len(excluded) * k, f"{k:,} neighbours for each of {len(excluded):,} queries", "Ask in batches."
        )
        keys, positions = empty_heaps(len(excluded), k)
        no_hits = np.empty((0, 2), np.int64), np.empty(0), np.zeros(1, np.int64)

        def run(span: slice, search: Callable[[Results], None]) -> None:
            if k:
                search(Results(keys[span], positions[span], excluded[span], allowed, 0, False, *no_hits))
                sort_heaps(keys[span], positions[span])

        self._map_batches(question, None, run)
        return positions, keys

    def within(self, question: Question, radius: float) -> tuple[Array, Array, Array]:
        excluded, allowed = question.excluded, self._allowed(question.allowed)
        if question.rows is None and question.allowed is None:
            return collect_pairs(partial(self.join, radius, None)).from_both_ends(excluded).by_query(len(excluded))

        def run(span: slice, search: Callable[[Results], None]) -> Hits:
            hits = collect_hits(search, self._inclusive(radius), excluded[span], allowed)
            return hits._replace(queries=hits.queries + span.start)

        parts = self._map_batches(question, self._inclusive(radius), run)
        return Hits.concatenate([hits for hits in parts if hits is not None]).by_query(len(excluded))

    def _inclusive(self, radius: float) -> float:
        """1 - 0.8 is less than 0.2 in floating point, but must find rows that share 4 of their 5 bits."""
        return radius + 2.0**-51 * (self.metric.takes_bits and radius > 0)

    def widened(self, radius: float) -> float:
        return self._inclusive(radius)

    def subset(self, positions: Array) -> Self:
        return type(self)(self.metric, (self.segment_of(self.rows_at(positions)),))

    def join(self, radius: float, allowed: Array | None, consume: Consumer) -> None:
        """Rows that are not allowed are taken out first, as they may be a great many copies of one."""
        mask, lock = self._allowed(allowed), threading.Lock()
        if len(positions := np.flatnonzero(mask) if len(mask) else np.arange(self.end)) < 2:
            return

        def pass_on(hits: Hits) -> None:
            with lock:
                consume(Hits(positions[hits.queries], positions[hits.positions], hits.keys))

        is_whole = len(self.segments) == 1 and len(positions) == self.end
        segment = self.segments[0] if is_whole else self.segment_of(self.rows_at(positions))
        segment.join(self._inclusive(radius), pass_on)

    def first_copies(self) -> Array:
        firsts, live = np.arange(self.end), self.positions
        if len(live):
            firsts[live] = live[self.representatives(self.rows_at(live))]
        return firsts


def _stacked(parts: list[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else stack_blocks(parts)
