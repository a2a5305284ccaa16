"""Finding the pairs that coordinates serve worst, for methods that fit themselves to those.

Nothing here is a guarantee: only an audit certifies.
"""

from collections.abc import Iterable
from math import ceil
from typing import NamedTuple

import numpy as np

from lowdist.certificates._screen_kernels import Hardest, count_vague, keep_hardest
from lowdist.certificates.sweep import Comparison
from lowdist.rulers.norms import ruler_for
from lowdist.rulers.pairs import pair_count
from lowdist.rulers.ruler import Ruler
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import spread

_NEAR_THE_EDGE = 0.8
_MOST_VAGUE = 512  # With more pairs than this that a quick tile cannot resolve, take a precise one.


class HardPairs(NamedTuple):
    first: Array
    second: Array
    distances: Array  # In the old ruler's unit.


def hard_pairs(old: Ruler, coords: Array, groups: Iterable[Array], eps: float, per_row: int) -> HardPairs:
    """Pairs within each group whose squared distance moved by more than `eps`; the worst, for each row.

    `coords` are Euclidean, and in the unit of `old`.
    """
    comparison = Comparison(old, ruler_for(coords, "l2"))
    return _gather(comparison, comparison.runs(groups), 0.0, eps, per_row)


def strained_pairs(
    old: Ruler,
    coords: Array,
    norm: str,
    positions: Array,
    floor: float,
    per_row: int,
    rng: np.random.Generator,
    most_pairs: float,
) -> HardPairs:
    """Pairs whose ratio is near or outside the band from `floor` to 1, from about `most_pairs` random ones."""
    comparison = Comparison(old, ruler_for(coords, norm))
    runs = comparison.runs([positions])
    count = ceil(len(runs) * min(1.0, most_pairs / max(pair_count(len(positions)), 1)))
    return _gather(
        comparison, [runs[at] for at in np.sort(rng.permutation(len(runs))[:count])], floor, _NEAR_THE_EDGE, per_row
    )


def _gather(
    comparison: Comparison, runs: list[tuple[Array, list[Array]]], floor: float, least: float, per_row: int
) -> HardPairs:
    old, new = comparison.old, comparison.new

    def sweep(run: tuple[Array, list[Array]]) -> tuple[Array, Array, Array]:
        rows, tiles = run
        errors = np.full((len(rows), per_row), least, np.float32)
        partners, distances = np.full(errors.shape, -1, np.int32), np.zeros(errors.shape)
        for columns in tiles:
            before = old.estimate(rows, columns)
            vague = count_vague(before, len(rows), len(columns), rows is columns) > _MOST_VAGUE
            before = old.measure(rows, columns) if vague else before
            # A metric's short distances can be far below what a quick tile resolves.
            after = new.measure(rows, columns) if vague or floor else new.estimate(rows, columns)
            keep_hardest(
                before, after, 2.0**new.exponent, floor, columns, rows is columns, Hardest(errors, partners, distances)
            )
            advance(1)
        found = partners >= 0
        return np.repeat(rows.astype(np.int32), found.sum(axis=1)), partners[found], distances[found]

    with task("Looking for hard pairs", sum(len(tiles) for _, tiles in runs)) as advance:
        first, second, distances = map(np.concatenate, zip(*spread(sweep, runs), strict=True))
    vague = np.flatnonzero(distances == 0)
    distances[vague] = old.in_unit(first[vague], second[vague])
    return HardPairs(first, second, distances)
