"""Leaving surplus copies of a row out of a search for the k nearest.

No bound can separate equal rows, so a query near them would measure them all. Ties go by position, so only the
first k of them can be answers, or k + 1 where the query excludes one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lowdist.neighbors._answer_kernels import Segment
from lowdist.neighbors.searching import Searcher
from lowdist.rulers.norms import ruler_for
from lowdist.runtime.memory import Array, frozen

# The sample that looks for copies is a small part of both the rows and the queries. A group that it is likely to
# miss costs a query a few hundred distances, or all queries together a few dozen scans.
_ROWS_PER_SAMPLE, _QUERIES_PER_SAMPLE, _SMALLEST_SAMPLE = 32, 8, 16
_EQUAL_IN_SAMPLE = 3


class CopyGroups(NamedTuple):
    """The positions of rows that have an equal, ordered by group and then by position."""

    positions: Array
    groups: Array

    @classmethod
    def of(cls, rows: Array, positions: Array) -> "CopyGroups":
        """`positions` has one for each row, and ascends among equal rows."""
        firsts = ruler_for(rows, "l2").originals()
        members = np.flatnonzero(np.bincount(firsts)[firsts] > 1)
        members = members[np.argsort(firsts[members], kind="stable")]
        return cls(positions[members], firsts[members])

    def surplus(self, k: int, allowed: Array | None = None) -> tuple[Array, Array]:
        """The allowed positions after the first k + 1 of their group, and for each the last of those k + 1."""
        positions, groups = self if allowed is None else (part[allowed[self.positions]] for part in self)
        last = np.searchsorted(groups, groups) + k
        beyond = np.arange(len(groups)) > last
        return positions[beyond], positions[last[beyond]]


class Trimmed(NamedTuple):
    searcher: Searcher
    surplus: Array  # The positions that it no longer allows.
    equals: Array  # For each of those, an allowed copy that has the same k nearest other rows.


class CopyCache:
    """The copies in each segment, found once a batch of queries is large enough to pay for that.

    A position never changes its row, so one cache serves an index through additions and removals.
    """

    def __init__(self) -> None:
        self._groups: dict[tuple[int, int], CopyGroups] = {}  # By a segment's first position and size.
        self._last: tuple[Searcher, int, Trimmed] | None = None

    def trimmed(self, searcher: Searcher, k: int, queries: int) -> Trimmed:
        """A searcher with the same k nearest rows to any query."""
        known, found = self._groups, {}
        for segment in searcher.segments:
            key = segment.first, len(segment.rows)
            if key in known:
                found[key] = known[key]
            elif _sample_has_copies(segment.rows, queries):
                found[key] = CopyGroups.of(segment.rows, segment.first + np.arange(len(segment.rows)))
        self._groups, last = found, self._last
        if not found:
            self._last = None
            return Trimmed(searcher, np.empty(0, np.int64), np.empty(0, np.int64))
        if last and last[:2] == (searcher, k) and found.keys() == known.keys():
            return last[2]
        parts = [groups.surplus(k, searcher.allowed) for groups in found.values()]
        surplus, equals = map(np.concatenate, zip(*parts, strict=True))
        result = Trimmed(without(searcher, surplus), surplus, equals)
        self._last = searcher, k, result
        return result


def _sample_has_copies(rows: Array, queries: int) -> bool:
    size = min(len(rows) // _ROWS_PER_SAMPLE, queries // _QUERIES_PER_SAMPLE)
    if size < _SMALLEST_SAMPLE:
        return False
    rng = np.random.default_rng(0)
    sample = rows[rng.choice(len(rows), size, replace=False)]
    with np.errstate(over="ignore", invalid="ignore"):  # A false alarm only costs time.
        projected = (sample * rng.random(rows.shape[1])).sum(axis=1)
    return has_repeats(projected, _EQUAL_IN_SAMPLE)


def has_repeats(values: Array, times: int) -> bool:
    """Whether some value occurs at least so many times, which must be 2 or more."""
    ordered = np.sort(values)
    return bool((ordered[times - 1 :] == ordered[: 1 - times]).any())


def without(searcher: Searcher, positions: Array) -> Searcher:
    """The same searcher, with `positions` no longer allowed."""
    if not len(positions):
        return searcher
    start = searcher.segments[0].first
    if searcher.allowed is None:
        allowed = np.ones(sum(len(segment.rows) for segment in searcher.segments), np.bool_)
    else:
        allowed = searcher.allowed.copy()
    allowed[positions - start] = False
    narrowed = replace(searcher, allowed=allowed)
    if searcher.coder.has_bytes:
        return narrowed
    return replace(narrowed, segments=list(map(_without_empty_leaves, narrowed.segments, narrowed.masks)))


def _without_empty_leaves(segment: Segment, mask: Array) -> Segment:
    """A tree would still descend to each leaf of copies, unless its box is empty too."""
    boxes, level = segment.boxes.copy(), len(segment.boxes) // 2
    boxes[level + np.flatnonzero(mask == 0)] = [[np.inf], [-np.inf]]
    while level := level // 2:
        left, right = boxes[2 * level : 4 * level : 2], boxes[2 * level + 1 : 4 * level : 2]
        boxes[level : 2 * level, 0] = np.minimum(left[:, 0], right[:, 0])
        boxes[level : 2 * level, 1] = np.maximum(left[:, 1], right[:, 1])
    return segment._replace(boxes=frozen(boxes))
