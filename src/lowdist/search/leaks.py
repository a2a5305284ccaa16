"""Leaks: the rows of an index that are close to a row of another set, which passes by in blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowdist.runtime.memory import Array, require_memory
from lowdist.search.hits import Hits
from lowdist.search.index import Index, hits_in_batches
from lowdist.spaces.bits import Bits
from lowdist.spaces.points import Points


class Leaks(NamedTuple):
    """In these hits, the rows of the other set are the queries."""

    closest: Hits  # One for each position that has any, ascending. Of equally close rows it is the first.
    counts: Array  # For each of those, the number of other rows within the radius.
    pairs: Sequence[Hits] = ()  # All within the radius, if they are listed.

    @classmethod
    def merge(cls, parts: Sequence["Leaks"]) -> "Leaks":
        hits = Hits.concatenate([part.closest for part in parts])
        counts = np.concatenate([np.empty(0, np.int64), *(part.counts for part in parts)])
        order = np.lexsort((hits.queries, hits.keys, hits.positions))
        starts = np.flatnonzero(np.diff(hits.positions[order], prepend=-1))
        pairs = [hits for part in parts for hits in part.pairs]
        count = sum(len(hits.keys) for hits in pairs)
        require_memory(100 * count, f"The first {count:,} pairs", "Take a smaller radius, or leave out --pairs.")
        return cls(hits.where(order[starts]), np.add.reduceat(counts[order], starts) if len(starts) else counts, pairs)


class LeakSearch(NamedTuple):
    rows: Index
    radius: float
    widest: float  # The closest row is found up to this far, which is at least the radius.
    list_pairs: bool
    has_others: bool = False  # The index holds the other set, and the rows that may leak are the queries.

    def among(self, rows: Points | Bits, first: int) -> Leaks:
        """Search a block of the other set, which starts at its position `first`."""
        found = Leaks.merge([])
        for hits in hits_in_batches(self.rows, rows, self.widest):
            hits = hits._replace(queries=hits.queries + first)
            hits = Hits(hits.positions, hits.queries, hits.keys) if self.has_others else hits
            is_close = hits.keys <= self.radius
            pairs = [hits.where(is_close)] if self.list_pairs and is_close.any() else []
            found = Leaks.merge([found, Leaks(hits, is_close.astype(np.int64), pairs)])
        return found
