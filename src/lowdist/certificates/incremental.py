"""An audit of all pairs that can be brought up to date when some rows' coordinates change.

It stores the pairs whose ratio is outside the allowed band, and the most extreme few inside it. All other pairs lie
between a low and a high threshold. So as long as a stored pair lies beyond each threshold, the extremes are known
without checking all pairs again.
"""

import threading
from math import inf
from typing import NamedTuple

import numpy as np

from lowdist.certificates.certify import AuditResult
from lowdist.certificates.pairs.sweep import Comparison, Extremes
from lowdist.distances.computer import DistanceComputer
from lowdist.distances.pairs import Edges, pair_count
from lowdist.runtime.memory import Array

_KEPT_INSIDE = 512  # On each side. With more, changes empty a side less often, but more pairs are measured exactly.
_KEPT_BY_A_PART = 64
_MAX_UNSORTED = 1 << 18
_NO_PAIRS = Edges(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def _subset(pairs: Edges, which: Array) -> Edges:
    return Edges(*(part[which] for part in pairs))


def _concatenate(parts: list[Edges]) -> Edges:
    return Edges(*map(np.concatenate, zip(_NO_PAIRS, *parts, strict=True)))


class PairLog(NamedTuple):
    """What a check of some pairs found. Pairs have their higher position first, and their true ratios as lengths."""

    thresholds: tuple[float, float] = 1.0, 1.0
    inside: Edges = _NO_PAIRS  # Those inside the band that are not between the thresholds.
    outside: Edges = _NO_PAIRS  # For each row, the worst of those outside the band in which it is first.
    crowded: Array = np.empty(0, np.int64)  # The rows that had more than that one.


class PairRecorder:
    """Collects a `PairLog` from any thread. Its `outside` and `crowded` do not depend on the order of arrival."""

    def __init__(self, band: tuple[float, float], start: PairLog, positions: Array | None = None) -> None:
        """`positions` are those of the rows that are compared, if they are only a part."""
        self.band, self._positions, self._lock = band, positions, threading.Lock()
        self._kept = _KEPT_INSIDE if positions is None else _KEPT_BY_A_PART
        self.thresholds, self._inside = start.thresholds, start.inside
        self._outside, self._crowded, self._unsorted = [start.outside], [start.crowded], 0

    def record(self, pairs: Edges) -> None:
        first, second = pairs[:2] if self._positions is None else (self._positions[ends] for ends in pairs[:2])
        pairs = Edges(np.maximum(first, second), np.minimum(first, second), pairs.lengths)
        outside = (pairs.lengths < self.band[0]) | (pairs.lengths > self.band[1])
        self.merge(PairLog(self.thresholds, _subset(pairs, ~outside), _subset(pairs, outside)))

    def merge(self, log: PairLog) -> None:
        with self._lock:
            self._outside.append(log.outside)
            self._crowded.append(log.crowded)
            self._unsorted += len(log.outside.first)
            if self._unsorted > max(_MAX_UNSORTED, len(self._outside[0].first)):
                self._keep_worst()
            low, high = min(self.thresholds[0], log.thresholds[0]), max(self.thresholds[1], log.thresholds[1])
            inside = _concatenate([self._inside, log.inside])
            inside = _subset(inside, (inside.lengths <= low) | (inside.lengths >= high))
            if len(inside.lengths) > 4 * self._kept:
                order = np.argpartition(inside.lengths, [self._kept, -self._kept - 1])
                low = min(low, inside.lengths[order[self._kept]])
                high = max(high, inside.lengths[order[-self._kept - 1]])
                inside = _subset(inside, np.append(order[: self._kept], order[-self._kept :]))
            self._inside, self.thresholds = inside, (low, high)

    def _keep_worst(self) -> None:
        pairs = _concatenate(self._outside)
        pairs = _subset(pairs, np.lexsort((pairs.second, -np.abs(pairs.lengths - 1), pairs.first)))
        is_worst = np.diff(pairs.first, prepend=-1) > 0
        is_other = ~is_worst & (np.diff(pairs.second, prepend=-1) != 0)  # A pair may have been measured twice.
        self._crowded = [np.unique(np.concatenate([*self._crowded, pairs.first[is_other]]))]
        self._outside, self._unsorted = [_subset(pairs, is_worst)], 0

    def log(self) -> PairLog:
        self._keep_worst()
        return PairLog(self.thresholds, self._inside, self._outside[0], self._crowded[0])


class RecordingComparison(Comparison):
    """Screens against a recorder's thresholds, and records every pair that it measures."""

    def __init__(
        self, old: DistanceComputer, new: DistanceComputer, recorder: PairRecorder, ignore_below: float
    ) -> None:
        super().__init__(old, new, ignore_below=ignore_below)
        self._recorder, self._widening_floor = recorder, inf

    def thresholds(self) -> Extremes:
        low, high = np.ldexp(self._recorder.thresholds, -self.power).tolist()
        return Extremes(low, (0, 0), high, (0, 0))

    def check_pairs(self, first: Array, second: Array, known: Array | None = None) -> Extremes:
        with np.errstate(over="ignore"):
            self._recorder.record(Edges(first, second, np.ldexp(self.ratios(first, second), self.power)))
        return self.thresholds()


class IncrementalAudit:
    """The audit of Euclidean coordinates. Between `start` and `end` the caller checks pairs, here or on a cluster."""

    def __init__(self, representatives: Array, band: tuple[float, float]) -> None:
        self._representatives, self._band = representatives, band
        self._distinct = representatives == np.arange(len(representatives))
        self._log = PairLog(crowded=np.arange(len(representatives)))

    def start(self, changed: Array) -> tuple[Array, Array, PairRecorder]:
        """Return masks of the stale rows and of the others, and a recorder for every pair that has a stale row."""
        stale = changed.copy()
        stale[self._log.crowded] = True
        inside, outside = (_subset(own, ~stale[own.first] & ~stale[own.second]) for own in self._log[1:3])
        recorder = PairRecorder(self._band, PairLog(self._log.thresholds, inside, outside))
        return stale & self._distinct, ~stale & self._distinct, recorder

    def end(self, recorder: PairRecorder) -> Edges:
        """Return pairs that are outside the band."""
        self._log = recorder.log()
        return self._log.outside

    @property
    def is_clean(self) -> bool:
        """Whether every pair of distinct rows has been checked and is inside the band."""
        return not len(self._log.crowded) and not len(self._log.outside.first)

    def findings(self) -> AuditResult | None:
        """Return the result, given that duplicates have equal coordinates; or None if the extremes are not known."""
        (higher, lower, ratios), thresholds = self._log.inside, self._log.thresholds
        if not (self.is_clean and len(ratios)):
            return None
        low, high = np.lexsort((higher, lower, ratios))[0], np.lexsort((higher, lower, -ratios))[0]
        if ratios[low] > thresholds[0] or ratios[high] < thresholds[1]:
            return None
        ends = [(int(lower[at]), int(higher[at])) for at in (low, high)]
        seen = Extremes(float(ratios[low]), ends[0], float(ratios[high]), ends[1])
        return AuditResult(seen, 0, pair_count(len(self._distinct)), pair_count(np.bincount(self._representatives)))
