"""`Comparison`, which finds the least and the greatest ratio of new to old distance.

All pairs are scanned in square tiles. Each tile is screened against the extremes seen so far, and only the pairs that
could beat those are measured exactly. A *run* is one block of rows with several blocks of columns, and is the task of
one thread.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from lowdist.certificates.pairs.screening import TIE, TILE, BlockPair, list_candidates, screen_blocks
from lowdist.distances.computer import DistanceComputer
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map, spans

Pair: TypeAlias = tuple[int, int]

_TILES_PER_RUN = 64
_BLOCK = 2048  # Rows screened at once. Coding a block again costs about as much as comparing it with 200 rows.
# The codes of more rows than this are too many to cache, so their blocks are larger, and are coded again each time.
_MAX_CACHED_ROWS, _LARGE_BLOCK = 300_000, 8192
_MIN_BLOCKS = 6  # So that small input still has work for several threads.
_BLOCKS_PER_RUN = 8
_STAGE_GROWTH = 6  # Wider extremes leave fewer candidates, but threads wait for each other at the end of a stage.
_MAX_CANDIDATES = 1 / 16  # Above this share of a tile, a precise tile is cheaper than single pairs.


WORST_LISTED = 10


class Extremes(NamedTuple):
    """The least and the greatest scaled ratio seen, and their pairs. The results of separate blocks can be merged."""

    low: float = inf
    low_pair: Pair | None = None
    high: float = 0.0
    high_pair: Pair | None = None
    # If the comparison lists them: the `WORST_LISTED` least and greatest ratios with their pairs, worst first.
    lows: tuple[tuple[float, Pair], ...] = ()
    highs: tuple[tuple[float, Pair], ...] = ()

    def merge(self, other: "Extremes") -> "Extremes":
        lower = other if other.low < self.low or self.low_pair is None else self
        higher = other if other.high > self.high or self.high_pair is None else self
        lists = _worst(self.lows, other.lows, 1), _worst(self.highs, other.highs, -1)
        return Extremes(lower.low, lower.low_pair, higher.high, higher.high_pair, *lists)

    def mapped(self, ratio: Callable[[float], float] = float, pair: Callable[[Pair], Pair] = tuple) -> "Extremes":  # type: ignore[assignment]
        """Return a copy with each ratio and each pair converted, as to another unit or to other positions."""
        low_pair, high_pair = (own and pair(own) for own in (self.low_pair, self.high_pair))
        lows, highs = (tuple((ratio(value), pair(ends)) for value, ends in own) for own in (self.lows, self.highs))
        return Extremes(ratio(self.low), low_pair, ratio(self.high), high_pair, lows, highs)


def _worst(
    first: tuple[tuple[float, Pair], ...], second: tuple[tuple[float, Pair], ...], sign: int
) -> tuple[tuple[float, Pair], ...]:
    """Among ties the earlier pair comes first, so a list starts with the pair that `Extremes` names."""
    if not (first and second):
        return first or second
    ratios = {pair: ratio for ratio, pair in (*first, *second)}
    return tuple((ratios[pair], pair) for pair in sorted(ratios, key=lambda pair: sign * ratios[pair])[:WORST_LISTED])


class OutOfBand(Exception):
    """Ends a sweep whose caller only wants to know whether every ratio is inside a band."""

    def __init__(self, seen: Extremes) -> None:
        self.seen = seen


class Comparison:
    """Compares the distances of the same points in an old and a new space.

    Each side measures in its own power of two, to avoid overflow, so ratios are *scaled*: times 2**power they are the
    true ones. A pair whose true ratio is outside `band` raises `OutOfBand`. Pairs whose true old distance is under
    `ignore_below` have no ratio. With `lists_worst`, the few worst pairs at each end are found, and not only the first.
    """

    def __init__(
        self,
        old: DistanceComputer,
        new: DistanceComputer,
        band: tuple[float, float] | None = None,
        *,
        ignore_below: float = 0.0,
        lists_worst: bool = False,
    ) -> None:
        self.old, self.new, self._listed = old, new, WORST_LISTED if lists_worst else 1
        self.power = new.exponent - old.exponent
        self._band = band
        self.ignore_below = ignore_below
        with np.errstate(over="ignore"):
            self.ignored_in_unit = float(np.ldexp(ignore_below, -old.exponent))  # In the unit of the old tiles.
        # A pair that may yet be dropped must not widen the band that others are screened against.
        self._widening_floor = self.ignored_in_unit * (1 + TIE) + 1e-300 if ignore_below else 0.0

    def ignores(self, values: Array, powers: Array) -> Array:
        """Return a mask of the old distances, as `DistanceComputer.pairs` gives them, that have no ratio."""
        with np.errstate(over="ignore"):
            return np.ldexp(values, powers) < self.ignore_below

    def _true_ratio(self, ratio: float) -> float:
        with np.errstate(over="ignore"):
            return float(np.ldexp(ratio, self.power))

    def ratios(self, first: Array, second: Array, known: Array | None = None) -> Array:
        """Return the scaled ratios of these pairs: NaN if ignored, or if both distances are 0.

        `known` has the old distances, if the caller has them already.
        """
        old, old_powers = self.old.pairs(first, second) if known is None else np.frexp(known)
        new, new_powers = self.new.pairs(first, second)
        with np.errstate(all="ignore"):
            ratios = np.ldexp(new / old, new_powers - old_powers - self.power)
        return np.where(self.ignores(old, old_powers), np.nan, ratios) if self.ignore_below else ratios

    def check_pairs(self, first: Array, second: Array, known: Array | None = None) -> Extremes:
        """Measure these pairs exactly, and return their extremes."""
        ratios = self.ratios(first, second, known)
        if np.isnan(ratios).all():
            return Extremes()

        def pair(at: np.intp) -> Pair:
            return int(min(first[at], second[at])), int(max(first[at], second[at]))

        low, high = np.nanargmin(ratios), np.nanargmax(ratios)
        seen = Extremes(float(ratios[low]), pair(low), float(ratios[high]), pair(high))
        if self._band and (self._true_ratio(seen.low) < self._band[0] or self._true_ratio(seen.high) > self._band[1]):
            raise OutOfBand(seen)
        if self._listed == 1:
            return seen

        def worst(keys: Array) -> tuple[tuple[float, Pair], ...]:
            some = np.flatnonzero(keys <= np.partition(keys[is_ratio], most := min(count, self._listed) - 1)[most])
            return tuple(
                (float(ratios[at]), pair(at)) for at in some[np.argsort(keys[some], kind="stable")][: most + 1]
            )

        count = int((is_ratio := ~np.isnan(ratios)).sum())
        return seen._replace(lows=worst(ratios), highs=worst(-ratios))

    def _to_beat(self, seen: Extremes) -> tuple[float, float]:
        """Return the ratios between which a pair changes nothing."""
        if self._listed == 1:
            return seen.low, seen.high
        if min(len(seen.lows), len(seen.highs)) < self._listed:
            return inf, 0.0
        return seen.lows[-1][0], seen.highs[-1][0]

    def tile_runs(self, groups: Iterable[Array]) -> list[tuple[Array, list[Array]]]:
        """Cut all pairs within each group into runs of tiles: (rows, the columns of each tile)."""
        side = min(self.old.tile_side, self.new.tile_side)
        runs = []
        for group in groups:
            blocks = [group[span] for span in spans(len(group), side)]
            for a, rows in enumerate(blocks):  # The diagonal comes first, so that threads prepare apart.
                if self.old.by_source:
                    runs.append((rows, [rows, *self.column_blocks(group[: a * side])]))
                else:
                    runs += [(rows, blocks[run][::-1]) for run in spans(a + 1, _TILES_PER_RUN)]
        return runs

    def column_blocks(self, positions: Array) -> list[Array]:
        """Cut columns into blocks that give tiles of the usual area, even if a graph allows only a few rows."""
        return [
            positions[span]
            for span in spans(len(positions), self.new.tile_side**2 // min(self.old.tile_side, self.new.tile_side))
        ]

    def within(self, groups: Iterable[Array], seen: Extremes) -> Extremes:
        """Add every pair within each group to `seen`."""
        return (self._check_in_stages if self.has_bytes else self.check_runs)(self.runs_within(groups), seen)

    def runs_within(self, groups: Iterable[Array]) -> list[tuple[Array, list[Array]]]:
        """Cut all pairs within each group into runs: of large blocks if `has_bytes`, and otherwise of tiles."""
        if not self.has_bytes:
            return self.tile_runs(groups)
        blocks = [self._blocks(group) for group in groups]
        return [
            (own[a], own[run][::-1]) for own in blocks for a in range(len(own)) for run in spans(a + 1, _BLOCKS_PER_RUN)
        ]

    def runs_between(self, rows: Array, columns: Array) -> list[tuple[Array, list[Array]]]:
        """The same for the pairs of one of `rows` and one of `columns`."""
        if self.has_bytes:
            others = self._blocks(columns)
            is_large = len(columns) > _MAX_CACHED_ROWS  # They are coded again for each block of rows.
            blocks = [rows[span] for span in spans(len(rows), _LARGE_BLOCK)] if is_large else self._blocks(rows)
            return [(own, others[run]) for own in blocks for run in spans(len(others), _BLOCKS_PER_RUN)]
        side = min(self.old.tile_side, self.new.tile_side)
        tiles = [columns[span] for span in spans(len(columns), side)]
        return [(rows[span], tiles) for span in spans(len(rows), side)]

    def between(self, rows: Array, columns: Array, seen: Extremes) -> Extremes:
        """Add every pair of one of `rows` and one of `columns`."""
        if not len(columns):  # As where a block holds only copies of earlier rows.
            return seen
        if self.has_bytes:
            return self._check_in_stages(self.runs_between(rows, columns), seen)
        for run in self.runs_between(rows, columns):
            seen = self.check_runs([run], seen)
        return seen

    @property
    def has_bytes(self) -> bool:
        return self.old.can_quantize and self.new.can_quantize and min(self.old.tile_side, self.new.tile_side) == TILE

    def _blocks(self, positions: Array) -> list[Array]:
        size = min(_BLOCK, max(1, len(positions) // (_MIN_BLOCKS * TILE)) * TILE)
        return [
            positions[span]
            for span in spans(len(positions), _LARGE_BLOCK if len(positions) > _MAX_CACHED_ROWS else size)
        ]

    def _check_in_stages(self, runs: list[tuple[Array, list[Array]]], seen: Extremes) -> Extremes:
        """Screen the runs with 8-bit codes, in stages of growing size.

        Each stage starts from the extremes that the earlier ones found. The stages do not depend on the number of
        threads.
        """
        if runs:
            rows, columns = runs[0][0], runs[0][1][0]
            corner = rows[:TILE]
            seen = self._check_tile(corner, corner if rows is columns else columns[:TILE], seen)
            if len(runs) == 1 == len(runs[0][1]) and max(len(rows), len(columns)) <= TILE:
                return seen
        with task("Checking pairs", sum(len(rows) * sum(map(len, blocks)) for rows, blocks in runs)) as advance:

            def sweep(start: Extremes, run: tuple[Array, list[Array]]) -> Extremes:
                rows, extremes = run[0], start
                left = BlockPair(self.old.quantize(rows), self.new.quantize(rows))
                for columns in run[1]:
                    extremes = self._check_block(rows, left, columns, extremes)
                    advance(len(rows) * len(columns))
                return extremes

            done = 0
            while done < len(runs):
                stage = runs[done : max(_STAGE_GROWTH * done, _STAGE_GROWTH)]
                seen = reduce(Extremes.merge, parallel_map(partial(sweep, seen), stage[::-1]), seen)
                done += len(stage)
        return seen

    def _check_block(self, rows: Array, left: BlockPair, columns: Array, seen: Extremes) -> Extremes:
        """Screen one pair of blocks with 8-bit codes, and check what that leaves."""
        right = left if rows is columns else BlockPair(self.old.quantize(columns), self.new.quantize(columns))
        found = screen_blocks(left, right, *self._to_beat(seen))
        if len(found.rows):
            seen = seen.merge(self.check_pairs(rows[found.rows], columns[found.columns]))
        for down, along in found.undecided:
            own = rows[down]
            seen = self._check_tile(own, own if rows is columns and down == along else columns[along], seen)
        return seen

    def check_runs(self, runs: list[tuple[Array, list[Array]]], seen: Extremes) -> Extremes:
        """Add the pairs of these runs to `seen`. Each run starts from `seen`, so threads cannot change the result."""
        # A graph's search takes about as long as a whole row of tiles, however few its run has.
        search = max((len(tiles) for _, tiles in runs), default=0) * self.old.by_source
        with task("Checking pairs", sum(len(tiles) + search for _, tiles in runs)) as advance:

            def sweep(run: tuple[Array, list[Array]]) -> Extremes:
                extremes = seen
                for columns in run[1]:
                    extremes = self._check_tile(run[0], columns, extremes)
                    advance(1 + search * (columns is run[1][0]))
                return extremes

            return reduce(Extremes.merge, parallel_map(sweep, runs), seen)

    def _check_tile(self, rows: Array, columns: Array, seen: Extremes) -> Extremes:
        """Screen one tile with approximate distances, or precise ones if those leave too much, and measure the rest."""
        shape = len(rows), len(columns)
        floors = self.ignored_in_unit * (1 - TIE), self._widening_floor
        settings = (shape, rows is columns, *self._to_beat(seen), *floors, self._listed)
        found = np.empty((2, int(shape[0] * shape[1] * _MAX_CANDIDATES) + 1024), np.int32)
        count = list_candidates(self.old.estimate(rows, columns), self.new.estimate(rows, columns), *settings, found)
        if count < 0:
            found = np.empty((2, shape[0] * shape[1]), np.int32)
            count = list_candidates(self.old.measure(rows, columns), self.new.measure(rows, columns), *settings, found)
        return seen.merge(self.check_pairs(rows[found[0, :count]], columns[found[1, :count]])) if count else seen
