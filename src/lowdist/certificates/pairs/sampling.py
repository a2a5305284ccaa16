"""Choosing the pairs to check when there are too many.

Uniformly random pairs give a bound on the share of worse ones. Pairs of near neighbours are added because the worst
pair is usually among them.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lowdist.certificates.pairs.sweep import Comparison, Extremes
from lowdist.distances.computer import DistanceComputer
from lowdist.distances.pairs import distinct_pairs, pair_count
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import shown_on, task
from lowdist.runtime.threads import spans

_MAX_RANDOM_PAIRS = 2_000_000
_MAX_SOURCES = 256
_MIN_SOURCES = 16
_SMALLEST_CELL = 32  # Smaller cells waste tiles, so their pairs are listed.
_MAX_LISTED_PAIRS = 4_000_000
_ROWS_PER_BATCH = 1 << 16  # Rows whose codes are cached together. More keep threads busier, in more memory.


class Sample(NamedTuple):
    first: Array
    second: Array
    cells: list[Array]  # Every pair within each cell is in the sample too.
    random_pairs: int  # Drawn uniformly and independently, so they bound the rest.
    distinct_pairs: int


def sample_pairs(
    comparison: Comparison, seen: Extremes, budget: int, delta: float, seed: int
) -> tuple[Extremes, int, float]:
    """Audit a sample. Return the extremes, the number of pairs checked, and the bound on the share beyond those."""
    sample = draw_sample(comparison.old, comparison.new, budget, seed)
    seen = seen.merge(comparison.check_pairs(sample.first, sample.second))
    with task("Checking near pairs", len(sample.cells)) as advance:
        for batch in batches_of(sample.cells):
            with shown_on(None):
                seen = comparison.within(sample.cells[batch], seen)
            comparison.old.clear_cache()
            comparison.new.clear_cache()
            advance(len(sample.cells[batch]))
    return seen, sample.distinct_pairs, share_outside(sample.random_pairs, delta)


def batches_of(cells: Sequence[Array]) -> list[slice]:
    """Group the cells into batches. Cells share no block of rows, so caches can be dropped after each batch."""
    return spans(len(cells), max(1, _ROWS_PER_BATCH // max(map(len, cells), default=1)))


def sample_sources(
    comparison: Comparison, seen: Extremes, budget: int, delta: float, seed: int
) -> tuple[Extremes, int, float]:
    """Like `sample_pairs`, for a graph, where one search gives all distances from a node.

    All pairs of some random nodes are checked. Then only a small share of the nodes can be in any pair beyond the
    extremes seen, and such a pair needs two of them.
    """
    rng, old, n = np.random.default_rng(seed), comparison.old, comparison.old.count
    if edges := old.edges():
        stretches = (comparison.ratios(*(part[span] for part in edges)) for span in spans(len(edges[0]), 1 << 18))
        worst = int(np.nan_to_num(np.concatenate(list(stretches)), nan=-1, posinf=np.inf).argmax())
        seen = seen.merge(comparison.check_pairs(edges[0][[worst]], edges[1][[worst]]))
    drawn = min(budget * 3 // 4 // (n - 1), _MAX_SOURCES)
    if drawn >= _MIN_SOURCES:
        sources, singles = np.unique(rng.integers(n, size=drawn)), np.empty((2, 0), np.int64)
        columns = comparison.column_blocks(np.arange(n))
        seen = comparison.check_runs([(sources[span], columns) for span in spans(len(sources), old.tile_side)], seen)
        old.clear_cache()
        outside = min(1.0, 2 * (1 - (delta / 2) ** (1 / drawn)) ** 2)
    else:
        sources, singles = np.empty(0, np.int64), random_pairs(n, min((budget + 1) // 2, _MAX_SOURCES), rng)
        outside = share_outside(singles.shape[1], delta)
    checked = pair_count(n) - pair_count(n - len(sources))
    spare = budget - checked - singles.shape[1]
    singles = np.append(singles, closest_pairs(comparison.new.proxy_coords(seed), min(spare // 2, 16), rng), axis=1)
    seen = seen.merge(comparison.check_pairs(*singles))
    *near, distances = old.near_pairs(min(budget - checked - singles.shape[1], _MAX_RANDOM_PAIRS), seed)
    seen = seen.merge(comparison.check_pairs(near[0], near[1], distances))
    listed = np.append(singles, np.array(near), axis=1)
    listed = listed[:, ~np.isin(listed, sources).any(axis=0)]
    return seen, checked + distinct_pairs(listed[0], listed[1], n).shape[1], outside


def random_pairs(n: int, count: int, rng: np.random.Generator) -> Array:
    """Return `count` independent, uniformly random pairs of distinct positions, as an array of two rows."""
    first = rng.integers(n, size=count)
    return np.array([first, (first + rng.integers(1, n, size=count)) % n])


def draw_sample(old: DistanceComputer, new: DistanceComputer, budget: int, seed: int) -> Sample:
    """Choose at most `budget` pairs: random ones, and ones that are near in either space.

    Pairs that are near in the old space tend to be stretched, and those that are near in the new one to be shrunk.
    """
    rng, n = np.random.default_rng(seed), old.count
    drawn = min((budget + 1) // 2, _MAX_RANDOM_PAIRS)
    first, second = random_pairs(n, drawn, rng)
    sketches = [computer.proxy_coords(int(rng.integers(1 << 62))) for computer in (old, new)]
    cell_size = (budget - drawn) // (2 * n) + 1  # Four trees, each with n * (size - 1) / 2 pairs.
    trees = []
    if cell_size >= _SMALLEST_CELL:
        trees = [projection_tree_leaves(sketch, cell_size, rng) for sketch in sketches * 2]
    else:
        share = min(budget - drawn, _MAX_LISTED_PAIRS) // 2
        near = [closest_pairs(sketch, share, rng) for sketch in sketches]
        first, second = np.concatenate([(first, second), *near], axis=1)
    first, second = distinct_pairs(first, second, n)
    cell_maps = [_cell_of_each_row(cells, n) for cells in trees]
    in_a_cell = np.zeros(len(first), np.bool_)
    for cell_of in cell_maps:
        in_a_cell |= cell_of[first] == cell_of[second]
    distinct = int((~in_a_cell).sum()) + _count_pairs_sharing_a_cell(cell_maps, n)
    return Sample(first, second, [np.sort(cell) for cells in trees for cell in cells], drawn, distinct)


def projection_tree_leaves(sketch: Array, cell_size: int, rng: np.random.Generator) -> list[Array]:
    """Return the leaves of a random projection tree, each of at most `cell_size` rows."""
    cells, waiting = [], [np.arange(len(sketch))]
    while waiting:
        members = waiting.pop()
        parts = -(-len(members) // cell_size)
        if parts == 1:
            cells.append(members)
            continue
        cut = len(members) * (parts // 2) // parts
        some = sketch[rng.choice(members, 8)]  # A direction in which the members do spread.
        direction = rng.standard_normal(8, np.float32) @ (some - some.mean(axis=0))
        order = np.argpartition(sketch[members] @ direction, cut)
        waiting += [members[order[:cut]], members[order[cut:]]]
    return cells


def closest_pairs(sketch: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` close pairs of `sketch`, found by sorting each small leaf along its first coordinate."""
    order = np.concatenate([cell[np.argsort(sketch[cell, 0])] for cell in projection_tree_leaves(sketch, 64, rng)])
    best, best_gaps = np.empty((2, 0), np.int64), np.empty(0, np.float32)
    for step in range(1, min(len(order), max(4, 2 * count // len(order) + 1))):
        later, earlier, pieces = order[step:], order[:-step], spans(len(order) - step, _ROWS_PER_BATCH)
        squares = (np.square(sketch[later[span]] - sketch[earlier[span]]).sum(axis=1) for span in pieces)
        gaps = np.concatenate([best_gaps, *squares])
        keep = np.argpartition(gaps, count)[:count] if count < len(gaps) else slice(None)
        best, best_gaps = np.append(best, [later, earlier], axis=1)[:, keep], gaps[keep]
    return best


def _cell_of_each_row(cells: list[Array], n: int) -> Array:
    cell_of = np.empty(n, np.int64)
    cell_of[np.concatenate(cells)] = np.repeat(np.arange(len(cells)), [len(cell) for cell in cells])
    return cell_of


def _count_pairs_sharing_a_cell(cell_maps: list[Array], n: int) -> int:
    """Count by inclusion and exclusion, so that a pair that is together in several trees counts once."""
    total = 0
    for size in range(1, len(cell_maps) + 1):
        for chosen in combinations(cell_maps, size):
            joint = np.zeros(n, np.int64)
            for cell_of in chosen:
                joint = np.unique(joint * n + cell_of, return_inverse=True)[1]
            total -= (-1) ** size * pair_count(np.bincount(joint))
    return total


def share_outside(drawn: int, delta: float) -> float:
    """Bound the share of all pairs outside the range of `drawn` random ones, except with probability `delta`.

    This is Wilks's tolerance interval: the share beyond a sample's two extremes is at most Beta(2, size - 1)
    distributed.
    """
    from scipy.special import betainccinv

    return float(betainccinv(2, drawn - 1, delta)) if drawn > 1 else 1.0
