"""A first, cheap measure of each row's damage: how its distances to some landmarks have changed.

A pair with a bad ratio does not say which of its ends is to blame. But a damaged row has moved against nearly all
landmarks, and its innocent partner against nearly none. The landmarks are the half of some random rows that have moved
least against the others, so up to half of all rows may be damaged.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lowdist.auditing.sides import Sides
from lowdist.distances.computer import DistanceComputer
from lowdist.distances.norms import computer_for
from lowdist.evaluation.recall import rows_at
from lowdist.inputs.arrays import Rows
from lowdist.inputs.distributed import as_dask_rows, rows_per_block, split_into_blocks, stack_blocks
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import on_this_thread, parallel_map, spans

_DRAWN, _MIN_KEPT = 256, 3
_TILES_AT_ONCE = 4
_LANDMARK_STREAM = 0x1A4D


class Units(NamedTuple):
    """A typical old distance, and what became of it. Measuring in these takes out any change of scale."""

    old: float = 1.0
    new: float = 1.0


class Profile(NamedTuple):
    units: Units
    spreads: Array  # The root mean square of each row's old distances to the landmarks, in those units.
    changes: Array  # That of the changes in these distances, as a share of it.


def _tile(computer: DistanceComputer, rows: Array, columns: Array, unit: float) -> Array:
    distances = computer.estimate(rows, columns).distances[: len(rows), : len(columns)]
    return np.multiply(distances, np.ldexp(1 / unit, computer.exponent), dtype=np.float64)


def _choose(old: DistanceComputer, new: DistanceComputer, drawn: Array) -> tuple[Array, Units]:
    """Return which of the drawn rows are landmarks."""
    batches = spans(len(drawn), min(old.tile_side, new.tile_side))
    with np.errstate(all="ignore"):
        before, after = (np.vstack([_tile(own, drawn[span], drawn, 1.0) for span in batches]) for own in (old, new))
        is_usable = (before > 0) & (after > 0) & np.isfinite(before + after) & ~np.eye(len(drawn), dtype=np.bool_)
        unit = float(np.median(before[is_usable])) if is_usable.any() else float(np.nan_to_num(before).max()) or 1.0
        scaled = float(np.median(after[is_usable] / (before[is_usable] / unit))) if is_usable.any() else unit
        errors = np.median(np.nan_to_num(np.abs(after / scaled - before / unit)), axis=1)
    return np.sort(np.argsort(errors, kind="stable")[: max(len(drawn) // 2, _MIN_KEPT)]), Units(unit, scaled)


def _squares(old: DistanceComputer, new: DistanceComputer, landmarks: Array, count: int, units: Units) -> Array:
    """Return for the first `count` rows the mean squares of their old distances, and of the changes."""
    sums, side = np.zeros((2, count)), min(old.tile_side, new.tile_side)

    def add(sources: Array, group: list[slice]) -> None:
        for span in group:
            with np.errstate(all="ignore"):
                columns = np.arange(span.start, span.stop)
                before, change = _tile(old, sources, columns, units.old), _tile(new, sources, columns, units.new)
                change -= before
                sums[:, span] += [np.einsum("ij,ij->j", part, part) for part in (before, change)]

    # A graph keeps its shortest paths on each thread, so more threads would only find them again.
    pieces, batches = spans(count, _TILES_AT_ONCE * new.tile_side), spans(len(landmarks), side)
    groups = [pieces] if old.by_source else [[piece] for piece in pieces]
    with task("Ranking the rows", len(groups) * len(batches)) as advance:
        for span in batches:
            parallel_map(partial(add, landmarks[span]), groups, advance)
    old.clear_cache()
    new.clear_cache()
    return sums / len(landmarks)


@on_this_thread()
def _squares_in_block(blocks: list[Rows], landmarks: list[Rows], norms: list[str], units: Units) -> Array:
    old, new = (computer_for(stack_blocks(parts), norm) for *parts, norm in zip(blocks, landmarks, norms, strict=True))
    return _squares(old, new, np.arange(count := blocks[0].shape[0], old.count), count, units)


def _on_dask(sides: Sides, drawn: Array) -> tuple[Array, Units]:
    from dask import compute, delayed

    both = [side.points for side in (sides.old, sides.new) if side.points is not None]
    some, norms = [rows_at(points, drawn) for points in both], [points.norm for points in both]
    kept, units = _choose(computer_for(some[0], norms[0]), computer_for(some[1], norms[1]), np.arange(len(drawn)))
    arrays, landmarks = (
        [as_dask_rows(points.rows, "The array") for points in both],
        delayed([own[kept] for own in some]),
    )
    blocks = zip(*(split_into_blocks(own, rows_per_block(*arrays), "The array") for own in arrays), strict=True)
    tasks = [delayed(_squares_in_block)([old.rows, new.rows], landmarks, norms, units) for old, new in blocks]
    return np.hstack(compute(*tasks)), units


def profile_rows(sides: Sides, seed: int) -> Profile:
    rng = np.random.default_rng([seed, _LANDMARK_STREAM])
    drawn = np.sort(rng.choice(sides.count, min(_DRAWN, sides.count), replace=False))
    if sides.is_on_dask:
        squares, units = _on_dask(sides, drawn)
    else:
        kept, units = _choose(sides.old.computer, sides.new.computer, drawn)
        squares = _squares(sides.old.computer, sides.new.computer, drawn[kept], sides.count, units)
    spreads, changes = np.sqrt(np.nan_to_num(squares))
    spreads = np.where(spreads > 0, spreads, 1.0)
    return Profile(units, spreads, changes / spreads)
