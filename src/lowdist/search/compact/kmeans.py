"""k-means for the coarse quantizer, and the assignment of rows to their nearest centroids.

Each iteration reads a fresh sample, a block at a time, so no copy of the rows is held. Nearest centroids come from the
exact `Index`, and sums are taken in order, so nothing depends on the number of threads.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.compiler.kernels import no_alloc_kernel
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import Advance, shown_on, task
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.exact.index import Index

Reader: TypeAlias = Callable[[Array], Array]  # From ascending positions to their float64 rows.

_SAMPLES = (16, 16, 24, 32, 48, 64, 64)  # Rows for each centroid, in each iteration. Early ones need only be rough.
_SETTLING = 2  # The last iterations, in which no centroid is replaced.
_MIN_SHARE = 1 / 3  # A centroid with less than this share of the mean count is replaced,
_SPLIT_STEP = 0.1  # by one that lies so far from another on the way to one of its rows.
_OUTLIER = 4
_NUMBERS_PER_BLOCK, _MAX_BLOCK, _BLOCKS_AT_ONCE = 1 << 18, 4096, 16


class Assignment(NamedTuple):
    centroids: Array  # Each is the mean of its rows among those that may be trained on.
    lists: Array
    distances: Array  # Of each row from its centroid, before that took its last step.


@no_alloc_kernel
def _add_rows(rows: Array, lists: Array, is_used: Array, sums: Array, counts: Array) -> None:
    for at in range(len(rows)):
        if is_used[at]:
            row, total = rows[at], sums[lists[at]]
            for c in range(len(row)):
                total[c] += row[c]
            counts[lists[at]] += 1


def _nearest(read: Reader, positions: Array, centroids: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
    """Yield for each block of positions: its span, its rows, their nearest centroids, and their distances."""
    with shown_on(None):
        index = Index(centroids)

    def search(span: slice) -> tuple[slice, Array, Array, Array]:
        rows = read(positions[span])
        with shown_on(None):
            found = index.search(rows, 1)
        return span, rows, found.indices[:, 0].copy(), found.distances[:, 0]

    blocks = spans(len(positions), min(_NUMBERS_PER_BLOCK // centroids.shape[1], _MAX_BLOCK))
    for some in spans(len(blocks), _BLOCKS_AT_ONCE):
        with single_threaded_blas():
            done = parallel_map(search, blocks[some])
        yield from done


def _lloyd_step(
    read: Reader, positions: Array, is_used: Array, centroids: Array, advance: Advance, reach: float = np.inf
) -> Assignment:
    """Assign the rows, and move each centroid to the mean of its rows that are used and within `reach`."""
    sums, counts = np.zeros_like(centroids), np.zeros(len(centroids), np.int64)
    lists, distances = np.empty(len(positions), np.int32), np.empty(len(positions), np.float32)
    for span, rows, lists[span], distances[span] in _nearest(read, positions, centroids):
        _add_rows(rows, lists[span], is_used[span] & (distances[span] <= reach), sums, counts)
        advance(len(rows))
    return Assignment(np.where(counts[:, None], sums / np.maximum(counts, 1)[:, None], centroids), lists, distances)


def sample_of(positions: Array, size: int, rng: np.random.Generator) -> Array:
    """Return at most `size` of these positions, ascending."""
    return positions if size >= len(positions) else np.sort(rng.choice(positions, size, replace=False, shuffle=False))


def _first_centroids(read: Reader, training: Array, count: int, rng: np.random.Generator) -> Array:
    """Return distinct random rows. Data that is full of copies may give fewer than `count`."""
    distinct: dict[bytes, None] = {}
    drawn = rng.choice(training, min(len(training), _SAMPLES[0] * count), replace=False)
    for span in spans(len(drawn), count):
        rows = read(np.sort(drawn[span]))
        distinct |= dict.fromkeys(row.tobytes() for row in rng.permutation(rows))
        if len(distinct) >= count:
            break
    return np.array([np.frombuffer(row) for row in list(distinct)[:count]])


def _replace_small(read: Reader, sample: Array, step: Assignment, rng: np.random.Generator) -> None:
    """Use each centroid that has few rows to split a large or wide cluster. Lists of even size are scanned sooner."""
    counts = np.bincount(step.lists, minlength=len(step.centroids))
    small = np.flatnonzero(counts <= _MIN_SHARE * counts.mean())
    squares = np.minimum(step.distances, np.quantile(step.distances, 0.995)).astype(np.float64) ** 2
    weights = np.where(squares > 1e-20, squares * counts[step.lists], 0)
    if 0 < len(small) <= np.count_nonzero(weights):
        drawn = np.sort(rng.choice(len(sample), len(small), replace=False, p=weights / weights.sum()))
        split = step.centroids[step.lists[drawn]]
        step.centroids[small] = split + _SPLIT_STEP * (read(sample[drawn]) - split)


def cluster(read: Reader, is_training: Array, count: int, rng: np.random.Generator) -> Assignment:
    """Train at most `count` centroids on the flagged rows, and assign every row."""
    training = np.flatnonzero(is_training)
    centroids = _first_centroids(read, training, count, rng)
    sizes = [min(each * len(centroids), len(training)) for each in _SAMPLES]
    with task("Clustering rows", sum(sizes) + len(is_training)) as advance:
        for iteration, size in enumerate(sizes):
            sample = sample_of(training, size, rng)
            step = _lloyd_step(read, sample, np.ones(size, np.bool_), centroids, advance)
            if iteration < len(sizes) - _SETTLING:
                _replace_small(read, sample, step, rng)
            centroids = step.centroids
        # The last step is followed by no new assignment, so an outlier must not drag a centroid from its other rows.
        reach = _OUTLIER * float(np.quantile(step.distances, 0.99))
        return _lloyd_step(read, np.arange(len(is_training)), is_training, centroids, advance, reach)
