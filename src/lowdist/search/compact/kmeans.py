"""k-means for the coarse quantizer, and the assignment of rows to their nearest centroids.

Each iteration reads a fresh sample, a block at a time, so no copy of the rows is held. Nearest centroids come from the
exact `Index`, and sums are of integers, so nothing depends on the threads or on how the rows are chunked.
"""

from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from lowdist.inputs.arrays import Rows, dense_block
from lowdist.inputs.chunks import Chunk, Chunks
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.compiler.kernels import no_alloc_kernel
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.progress import Advance, shown_on, task
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.compact.frame import Frame
from lowdist.search.index import Index

_SAMPLES = (16, 16, 24, 32, 48, 64, 64)  # Rows for each centroid, in each iteration. Early ones need only be rough.
_SETTLING = 2  # The last iterations, in which no centroid is replaced.
_MIN_SHARE = 1 / 3  # A centroid with less than this share of the mean count is replaced,
_SPLIT_STEP = 0.1  # by one that lies so far from another on the way to one of its rows.
_OUTLIER = 4
_FIXED_POINT, _MAX_OFFSET = 2.0**26, 2.0**8  # A row's offset from its centroid is clipped, and summed in these steps.
_NUMBERS_PER_BLOCK, _MAX_BLOCK, _BLOCKS_AT_ONCE = 1 << 18, 4096, 16


class Assignment(NamedTuple):
    centroids: Array  # Each is the mean of its rows among those that may be trained on.
    lists: Array
    distances: Array  # Of each row from its centroid, before that took its last step.


class _Sums(NamedTuple):
    """What some rows add to an iteration."""

    lists: Array
    distances: Array
    used: Array  # The lists that got a row,
    totals: Array  # and for each, the sum of the rows' offsets and then their count.


class Assigner:
    """Finds rows' nearest centroids. Threads can share one, and it pickles."""

    def __init__(self, frame: Frame, centroids: Array) -> None:
        self._frame, self.centroids = frame, read_only(centroids)
        with shown_on(None):
            self._index = Index(centroids)

    def blocks(self, rows: Rows, places: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield for each block of `rows[places]`: its span, its placed rows, their lists, and their distances."""

        def search(span: slice) -> tuple[slice, Array, Array, Array]:
            placed, moved = self._frame.place_for_lists(dense_block(rows, places[span]))
            with shown_on(None):
                found = self._index.search(placed, 1)
            return span, placed, found.indices[:, 0].copy(), found.distances[:, 0] + moved

        blocks = spans(len(places), min(_NUMBERS_PER_BLOCK // rows.shape[1], _MAX_BLOCK))
        for some in spans(len(blocks), _BLOCKS_AT_ONCE):
            with single_threaded_blas():
                done = parallel_map(search, blocks[some])
            yield from done


@no_alloc_kernel
def _add_rows(rows: Array, lists: Array, is_used: Array, centroids: Array, totals: Array) -> None:
    for at in range(len(rows)):
        if is_used[at]:
            row, centroid, total = rows[at], centroids[lists[at]], totals[lists[at]]
            for c in range(len(row)):
                total[c] += np.int64(min(max(row[c] - centroid[c], -_MAX_OFFSET), _MAX_OFFSET) * _FIXED_POINT)
            total[len(row)] += 1


def _sum_chunk(assigner: Assigner, reach: float, chunk: Chunk, is_used: Array) -> _Sums:
    centroids = read_only(assigner.centroids)
    totals = np.zeros((len(centroids), centroids.shape[1] + 1), np.int64)
    lists, distances = np.empty(len(is_used), np.int32), np.empty(len(is_used), np.float32)
    for span, rows, lists[span], distances[span] in assigner.blocks(chunk.rows, chunk.places):
        _add_rows(rows, lists[span], is_used[span] & (distances[span] <= reach), centroids, totals)
        chunk.advance(len(rows))
    used = np.flatnonzero(totals[:, -1])
    return _Sums(lists, distances, used, totals[used])


def _merge_sums(parts: list[_Sums]) -> _Sums:
    used = reduce(np.union1d, (part.used for part in parts))
    totals = np.zeros((len(used), parts[0].totals.shape[1]), np.int64)
    for part in parts:
        totals[used.searchsorted(part.used)] += part.totals
    return _Sums(np.concatenate([p.lists for p in parts]), np.concatenate([p.distances for p in parts]), used, totals)


def _lloyd_step(
    rows: Chunks, assigner: Assigner, positions: Array | None, is_used: Array, advance: Advance, reach: float = np.inf
) -> Assignment:
    """Assign the rows, and move each centroid to the mean of its rows that are used and within `reach`."""
    sums = rows.reduce(partial(_sum_chunk, assigner, reach), _merge_sums, positions, is_used, advance=advance)
    centroids = assigner.centroids.copy()
    centroids[sums.used] += sums.totals[:, :-1] / sums.totals[:, -1:] / _FIXED_POINT
    return Assignment(centroids, sums.lists, sums.distances)


def sample_of(positions: Array, size: int, rng: np.random.Generator) -> Array:
    """Return at most `size` of these positions, ascending."""
    return positions if size >= len(positions) else np.sort(rng.choice(positions, size, replace=False, shuffle=False))


def _first_centroids(rows: Chunks, frame: Frame, training: Array, count: int, rng: np.random.Generator) -> Array:
    """Return distinct random rows. Data that is full of copies may give fewer than `count`."""
    distinct: dict[bytes, None] = {}
    drawn = rng.choice(training, min(len(training), _SAMPLES[0] * count), replace=False)
    for span in spans(len(drawn), count + count // 8):
        distinct |= dict.fromkeys(row.tobytes() for row in frame.place_for_lists(rows.take(drawn[span]))[0])
        if len(distinct) >= count:
            break
    return np.array([np.frombuffer(row) for row in list(distinct)[:count]])


def _replace_small(rows: Chunks, frame: Frame, sample: Array, step: Assignment, rng: np.random.Generator) -> None:
    """Use each centroid that has few rows to split a large or wide cluster. Lists of even size are scanned sooner."""
    counts = np.bincount(step.lists, minlength=len(step.centroids))
    small = np.flatnonzero(counts <= _MIN_SHARE * counts.mean())
    squares = np.minimum(step.distances, np.quantile(step.distances, 0.995)).astype(np.float64) ** 2
    weights = np.where(squares > 1e-20, squares * counts[step.lists], 0)
    if 0 < len(small) <= np.count_nonzero(weights):
        drawn = np.sort(rng.choice(len(sample), len(small), replace=False, p=weights / weights.sum()))
        split = step.centroids[step.lists[drawn]]
        step.centroids[small] = split + _SPLIT_STEP * (frame.place_for_lists(rows.take(sample[drawn]))[0] - split)


def train_centroids(
    rows: Chunks,
    frame: Frame,
    training: Array,
    count: int,
    rng: np.random.Generator,
    advance: Advance,
    samples: tuple[int, ...] = _SAMPLES,
) -> Assignment:
    """Train at most `count` centroids on the rows at `training`. The lists and distances are of the last sample."""
    centroids = _first_centroids(rows, frame, training, count, rng)
    for iteration, each in enumerate(samples):
        sample = sample_of(training, each * len(centroids), rng)
        step = _lloyd_step(rows, Assigner(frame, centroids), sample, np.ones(len(sample), np.bool_), advance)
        if iteration < len(samples) - _SETTLING:
            _replace_small(rows, frame, sample, step, rng)
        centroids = step.centroids
    return step


def cluster(rows: Chunks, frame: Frame, is_training: Array, count: int, rng: np.random.Generator) -> Assignment:
    """Train at most `count` centroids on the flagged rows, and assign every row."""
    training = np.flatnonzero(is_training)
    sampled = sum(min(each * count, len(training)) for each in _SAMPLES)
    with task("Clustering rows", sampled + len(is_training)) as advance:
        step = train_centroids(rows, frame, training, count, rng, advance)
        # The last step is followed by no new assignment, so an outlier must not drag a centroid from its other rows.
        reach = _OUTLIER * float(np.quantile(step.distances, 0.99))
        return _lloyd_step(rows, Assigner(frame, step.centroids), None, is_training, advance, reach)
