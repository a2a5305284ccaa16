"""Leaving surplus copies of a row out of a search for the k nearest.

No bound can separate equal rows, so a query near them would measure them all. Ties go by position, so only the
first k of them can be results, or k + 1 where the query excludes one. The other copies are the surplus.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from lowdist.distances.norms import computer_for
from lowdist.runtime.memory import Array, read_only
from lowdist.search.exact._shared_kernels import Segment
from lowdist.search.exact.searcher import Searcher

# The sample that looks for copies is kept small beside both the rows and the queries so far. It can miss only a group
# that is small, or one that few queries have met. Such a group costs a query a few hundred distances, or all queries
# together a few dozen scans.
_ROWS_PER_SAMPLE, _QUERIES_PER_SAMPLE, _SMALLEST_SAMPLE = 32, 8, 16
_EQUAL_IN_SAMPLE = 3
_NO_POSITIONS = read_only(np.empty(0, np.int64))


class CopyGroups(NamedTuple):
    """The positions of rows that have an equal, ordered by group and then by position."""

    positions: Array
    groups: Array

    @classmethod
    def of(cls, rows: Array, positions: Array) -> "CopyGroups":
        """Group the equal `rows`. Their `positions` must ascend within each group."""
        firsts = computer_for(rows, "l2").representatives()
        members = np.flatnonzero(np.bincount(firsts)[firsts] > 1)
        members = members[np.argsort(firsts[members], kind="stable")]
        return cls(positions[members], firsts[members])

    def surplus(self, k: int, allowed: Array | None = None) -> tuple[Array, Array]:
        """Return the allowed positions after the first k + 1 of their group, and for each the last of those k + 1."""
        positions, groups = self if allowed is None else (part[allowed[self.positions]] for part in self)
        last = np.searchsorted(groups, groups) + k
        beyond = np.arange(len(groups)) > last
        return positions[beyond], positions[last[beyond]]


class WithoutSurplus(NamedTuple):
    searcher: Searcher
    surplus: Array  # The positions that it no longer allows.
    representatives: Array  # For each of those, an allowed copy that has the same k nearest other rows.


class _SegmentCopies:
    """Samples a segment for copies whenever the queries so far have doubled, so that single queries count too."""

    def __init__(self) -> None:
        self.groups: CopyGroups | None = None
        self._queries = self._sampled = 0

    def count_queries(self, segment: Segment, queries: int) -> None:
        self._queries += queries
        size = min(len(segment.rows) // _ROWS_PER_SAMPLE, self._queries // _QUERIES_PER_SAMPLE)
        if self.groups is None and size >= max(_SMALLEST_SAMPLE, 2 * self._sampled):
            self._sampled = size
            if _sample_has_copies(segment.rows, size):
                self.groups = CopyGroups.of(segment.rows, segment.first + np.arange(len(segment.rows)))


class CopyCache:
    """The copies in each segment, found once there were enough queries to pay for that.

    A position never changes its row, so one cache serves an index through additions and removals.
    """

    def __init__(self) -> None:
        self._segments: dict[tuple[int, int], _SegmentCopies] = {}  # By first position and size.
        self._searchers: WeakKeyDictionary[Searcher, dict[tuple[int, int], WithoutSurplus | None]] = WeakKeyDictionary()

    def without_surplus(self, searcher: Searcher, k: int, queries: int) -> WithoutSurplus:
        """Return a searcher that gives the same k nearest rows, and skips the surplus copies found so far."""
        current, found = {}, []
        for segment in searcher.segments:
            key = segment.first, len(segment.rows)
            own = current[key] = self._segments.get(key) or _SegmentCopies()
            own.count_queries(segment, queries)
            if own.groups is not None:
                found.append(own.groups)
        self._segments, result = current, None
        if found:
            rounded = 1 << (k - 1).bit_length()  # So that calls with varying k share a few searchers.
            known, key = self._searchers.setdefault(searcher, {}), (rounded, len(found))
            if key not in known:
                parts = [groups.surplus(rounded, searcher.allowed) for groups in found]
                surplus, representatives = map(np.concatenate, zip(*parts, strict=True))
                # An entry that held its own key would never be freed.
                known[key] = (
                    WithoutSurplus(disallow(searcher, surplus), surplus, representatives) if len(surplus) else None
                )
            result = known[key]
        return result or WithoutSurplus(searcher, _NO_POSITIONS, _NO_POSITIONS)


def _sample_has_copies(rows: Array, size: int) -> bool:
    rng = np.random.default_rng(0)
    sample = rows[rng.choice(len(rows), size, replace=False)]
    with np.errstate(over="ignore", invalid="ignore"):  # A false alarm only costs time.
        projected = (sample * rng.random(rows.shape[1])).sum(axis=1)
    return has_repeats(projected, _EQUAL_IN_SAMPLE)


def has_repeats(values: Array, times: int) -> bool:
    """Return whether some value occurs at least so many times, which must be 2 or more."""
    ordered = np.sort(values)
    return bool((ordered[times - 1 :] == ordered[: 1 - times]).any())


def disallow(searcher: Searcher, positions: Array) -> Searcher:
    """Return the same searcher, with `positions` no longer allowed."""
    if not len(positions):
        return searcher
    allowed = np.ones(searcher.size, np.bool_)
    allowed[positions - searcher.segments[0].first] = False
    narrowed = searcher.narrowed(allowed)
    if searcher.encoder.has_codes:
        return narrowed
    return replace(narrowed, segments=list(map(_without_empty_leaves, narrowed.segments, narrowed.masks)))


def _without_empty_leaves(segment: Segment, mask: Array) -> Segment:
    """Empty the boxes of leaves that have no allowed row, or a search would still descend to each of them."""
    boxes, level = segment.boxes.copy(), len(segment.boxes) // 2
    boxes[level + np.flatnonzero(mask == 0)] = [[np.inf], [-np.inf]]
    while level := level // 2:
        left, right = boxes[2 * level : 4 * level : 2], boxes[2 * level + 1 : 4 * level : 2]
        boxes[level : 2 * level, 0] = np.minimum(left[:, 0], right[:, 0])
        boxes[level : 2 * level, 1] = np.maximum(left[:, 1], right[:, 1])
    return segment._replace(boxes=read_only(boxes))
