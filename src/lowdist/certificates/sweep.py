"""The least and greatest ratio of new to old distance, over listed pairs or over all pairs of some rows."""

from collections.abc import Iterable
from functools import reduce
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from lowdist.certificates._screen_kernels import suspects
from lowdist.rulers.ruler import Ruler
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import spans, spread

Pair: TypeAlias = tuple[int, int]

_TILES_IN_A_RUN = 64
_MOST_SUSPECTS = 1 / 16  # Above this share of a tile, a precise tile is cheaper than single pairs.


class Extremes(NamedTuple):
    """Ratios are in the rulers' units. Results of separate blocks merge."""

    low: float = inf
    low_pair: Pair | None = None
    high: float = 0.0
    high_pair: Pair | None = None

    def merge(self, other: "Extremes") -> "Extremes":
        lower = other if other.low < self.low or self.low_pair is None else self
        higher = other if other.high > self.high or self.high_pair is None else self
        return Extremes(lower.low, lower.low_pair, higher.high, higher.high_pair)


class OutOfBand(Exception):
    """Ends a sweep whose caller only wants to know whether every ratio is inside a band."""

    def __init__(self, seen: Extremes) -> None:
        self.seen = seen


class Comparison:
    """Two rulers for the same things. `band` is in plain ratios; a pair outside it raises `OutOfBand`."""

    def __init__(self, old: Ruler, new: Ruler, band: tuple[float, float] | None = None) -> None:
        self.old, self.new = old, new
        self.power = new.exponent - old.exponent  # A ratio in the rulers' units, times 2**power, is plain.
        self._band = band

    def plain(self, ratio: float) -> float:
        with np.errstate(over="ignore"):
            return float(np.ldexp(ratio, self.power))

    def ratios(self, first: Array, second: Array, known: Array | None = None) -> Array:
        """In the rulers' units; NaN where both distances are 0. `known` stands in for the old distances."""
        old, old_powers = self.old.pairs(first, second) if known is None else np.frexp(known)
        new, new_powers = self.new.pairs(first, second)
        with np.errstate(all="ignore"):
            return np.ldexp(new / old, new_powers - old_powers - self.power)

    def listed(self, first: Array, second: Array, known: Array | None = None) -> Extremes:
        ratios = self.ratios(first, second, known)
        if np.isnan(ratios).all():
            return Extremes()

        def pair(at: np.intp) -> Pair:
            return int(min(first[at], second[at])), int(max(first[at], second[at]))

        low, high = np.nanargmin(ratios), np.nanargmax(ratios)
        seen = Extremes(float(ratios[low]), pair(low), float(ratios[high]), pair(high))
        if self._band and (self.plain(seen.low) < self._band[0] or self.plain(seen.high) > self._band[1]):
            raise OutOfBand(seen)
        return seen

    def runs(self, groups: Iterable[Array]) -> list[tuple[Array, list[Array]]]:
        """Cut all pairs within each group into runs of tiles: (rows, the columns of each tile)."""
        side = min(self.old.tile_side, self.new.tile_side)
        runs = []
        for group in groups:
            blocks = [group[span] for span in spans(len(group), side)]
            for a, rows in enumerate(blocks):  # The diagonal comes first, so that threads prepare apart.
                if self.old.by_source:
                    runs.append((rows, [rows, *self.columns(group[: a * side])]))
                else:
                    runs += [(rows, blocks[run][::-1]) for run in spans(a + 1, _TILES_IN_A_RUN)]
        return runs

    def columns(self, positions: Array) -> list[Array]:
        """Blocks of columns that make tiles of the usual area, however few rows a search allows."""
        return [
            positions[span]
            for span in spans(len(positions), self.new.tile_side**2 // min(self.old.tile_side, self.new.tile_side))
        ]

    def within(self, groups: Iterable[Array], seen: Extremes) -> Extremes:
        """Add every pair within each group to `seen`."""
        return self.over(self.runs(groups), seen)

    def over(self, runs: list[tuple[Array, list[Array]]], seen: Extremes) -> Extremes:
        """Runs are independent, so threads cannot matter."""
        with task("Checking pairs", sum(len(tiles) for _, tiles in runs)) as advance:

            def sweep(run: tuple[Array, list[Array]]) -> Extremes:
                extremes = seen
                for columns in run[1]:
                    extremes = self._tile(run[0], columns, extremes)
                    advance(1)
                return extremes

            return reduce(Extremes.merge, spread(sweep, runs), seen)

    def _tile(self, rows: Array, columns: Array, seen: Extremes) -> Extremes:
        shape = len(rows), len(columns)
        question = (shape, rows is columns, seen.low, seen.high)
        found = np.empty((2, int(shape[0] * shape[1] * _MOST_SUSPECTS) + 1024), np.int32)
        count = suspects(self.old.estimate(rows, columns), self.new.estimate(rows, columns), *question, found)
        if count < 0:
            found = np.empty((2, shape[0] * shape[1]), np.int32)
            count = suspects(self.old.measure(rows, columns), self.new.measure(rows, columns), *question, found)
        return seen.merge(self.listed(rows[found[0, :count]], columns[found[1, :count]])) if count else seen
