"""Counting the pairs whose ratio of new to old distance is outside a band, in a second sweep with the same screens."""

from functools import reduce
from math import sqrt
from typing import NamedTuple

import numpy as np

from lowdist.certificates.pairs.ignored import multiplicities
from lowdist.certificates.pairs.screening import TIE, BlockPair, distance_bounds, screen_blocks
from lowdist.certificates.pairs.sweep import Comparison
from lowdist.distances.computer import Tile
from lowdist.runtime.compiler.kernels import no_alloc_kernel
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map

_MAX_UNDECIDED = 1 / 16  # Above this share of a tile, a precise tile is cheaper than single pairs.


class Outside(NamedTuple):
    """The number of pairs outside, and upper bounds on their old and new distances. Disjoint counts can be merged."""

    pairs: int = 0
    old: float = 0.0
    new: float = 0.0

    def merge(self, other: "Outside") -> "Outside":
        return Outside(self.pairs + other.pairs, max(self.old, other.old), max(self.new, other.new))


def band_of(eps: float) -> tuple[float, float]:
    """Return the least and the greatest ratio that `Certificate.misses` accepts."""
    eps += 1e-9 * max(eps, 1e-3)
    return sqrt(max(1 - eps, 0)), sqrt(1 + eps)


@no_alloc_kernel
def _count_in_tile(
    old: Tile,
    new: Tile,
    copies: tuple[Array, Array],
    triangle: bool,
    limits: tuple[float, float, float],
    undecided: Array,
) -> tuple[int, float, float]:
    """Count the pairs that are certainly outside, and flag those that may be.

    `limits` has the band, and the old distance under which pairs are ignored.
    """
    (row_copies, column_copies), (low, high, least) = copies, limits
    count, widest_old, widest_new = 0, 0.0, 0.0
    for i in range(len(row_copies)):
        own = 0
        for j in range(i if triangle else len(column_copies)):
            old_low, old_high = distance_bounds(
                old.distances[i, j], old.row_slack[i] + old.column_slack[j], old.relative
            )
            new_low, new_high = distance_bounds(
                new.distances[i, j], new.row_slack[i] + new.column_slack[j], new.relative
            )
            is_outside = (new_low > high * (1 + TIE) * old_high) | (new_high < low * (1 - TIE) * old_low)
            is_outside &= (old_low >= least * (1 + TIE)) | (least == 0)
            may_be = (new_high > high * (1 - TIE) * old_low) | (max(new_low, 0.0) < low * (1 + TIE) * old_high)
            undecided[i, j] = may_be & ~is_outside & (old_high >= least * (1 - TIE))
            own += column_copies[j] * is_outside
            widest_old, widest_new = max(widest_old, old_high * is_outside), max(widest_new, new_high * is_outside)
        count += own * row_copies[i]
    return count, widest_old, widest_new


class _Counter:
    """Each pair stands for all pairs of the `copies` of its two rows."""

    def __init__(self, comparison: Comparison, eps: float, copies: Array) -> None:
        self._comparison, self._copies = comparison, copies
        with np.errstate(over="ignore"):
            self._low, self._high = np.ldexp(band_of(eps), -comparison.power).tolist()

    def _among(self, first: Array, second: Array) -> Outside:
        if not len(first):
            return Outside()
        ratios = self._comparison.ratios(first, second)
        is_outside = (ratios < self._low) | (ratios > self._high)
        first, second = first[is_outside], second[is_outside]
        with np.errstate(over="ignore"):
            old, new = (np.ldexp(*side.pairs(first, second)) for side in (self._comparison.old, self._comparison.new))
        pairs = int(self._copies[first] @ self._copies[second])
        return Outside(pairs, float(old.max(initial=0)), float(new.max(initial=0)))

    def _in_tile(self, rows: Array, columns: Array) -> Outside:
        old, new, undecided = self._comparison.old, self._comparison.new, np.zeros((len(rows), len(columns)), np.bool_)
        limits = self._low, self._high, self._comparison.ignored_in_unit
        settings = (self._copies[rows], self._copies[columns]), rows is columns, limits, undecided
        count, *widest = _count_in_tile(old.estimate(rows, columns), new.estimate(rows, columns), *settings)
        if np.count_nonzero(undecided) > _MAX_UNDECIDED * undecided.size + 1024:
            count, *widest = _count_in_tile(old.measure(rows, columns), new.measure(rows, columns), *settings)
        down, along = np.divmod(np.flatnonzero(undecided), len(columns))
        with np.errstate(over="ignore"):
            certain = Outside(count, *np.ldexp(widest, [old.exponent, new.exponent]).tolist())
        return certain.merge(self._among(rows[down], columns[along]))

    def _in_block(self, rows: Array, columns: Array) -> Outside:
        old, new = self._comparison.old, self._comparison.new
        if not self._comparison.has_bytes:
            return self._in_tile(rows, columns)
        left = BlockPair(old.quantize(rows), new.quantize(rows))
        right = left if rows is columns else BlockPair(old.quantize(columns), new.quantize(columns))
        found = screen_blocks(left, right, self._low, self._high)
        total = self._among(rows[found.rows], columns[found.columns])
        for down, along in found.undecided:
            own = rows[down]
            total = total.merge(self._in_tile(own, own if rows is columns and down == along else columns[along]))
        return total

    def in_runs(self, runs: list[tuple[Array, list[Array]]]) -> Outside:
        def sweep(run: tuple[Array, list[Array]]) -> Outside:
            return reduce(Outside.merge, (self._in_block(run[0], columns) for columns in run[1]), Outside())

        with task("Counting the pairs outside eps", len(runs)) as advance:
            return reduce(Outside.merge, parallel_map(sweep, runs[::-1], advance), Outside())


def outside_within(comparison: Comparison, eps: float) -> Outside:
    copies = multiplicities(comparison)
    return _Counter(comparison, eps, copies).in_runs(comparison.runs_within([np.flatnonzero(copies)]))


def outside_between(comparison: Comparison, eps: float, split: int) -> Outside:
    """Count among the pairs that have one row before `split` and one from there on."""
    halves = [multiplicities(comparison, part) for part in (slice(split), slice(split, None))]
    runs = comparison.runs_between(*map(np.flatnonzero, halves))
    return _Counter(comparison, eps, halves[0] + halves[1]).in_runs(runs)
