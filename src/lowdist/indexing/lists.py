"""Training all of an index that does not depend on the size of its codes: its frame, its lists and its axes."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lowdist.codecs.planes.training import Spectrum, fit_spectrum, train_encoder
from lowdist.distances.metrics import Metric
from lowdist.indexing.drift import Usual
from lowdist.indexing.queries import Split
from lowdist.indexing.query_set import QuerySet
from lowdist.indexing.record import LIST_GROWTH
from lowdist.inputs.chunks import Chunks, joined
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.threads import spans
from lowdist.search.compact.centroids import Centroids, store_centroids
from lowdist.search.compact.frame import Frame, check_rows, fit_frame
from lowdist.search.compact.kmeans import Assigner, Assignment, cluster, sample_of
from lowdist.search.compact.model import Model

_SCANNED_ROWS = 22  # Times the root of the rows' count: about how many a search scans. It only guides the codebook.
_FRAME_ROWS, _AXIS_ROWS, _VARIANCE_ROWS, _PAIRS = 2048, 32_768, 4096, 8192
_MAX_SAMPLE_NUMBERS = 1 << 24
# Centroids are precise if for this share of the queries, the nearest is so many times nearer than the origin.
_NARROW_SHARE, _NARROW = 0.05, 8
# What may be added to a list's squared distance, as multiples of its rows' median squared distance from its centroid;
# or for dot products, taken away, as multiples of their mean distance times the query's length.
_WIDTH_FACTORS, _DOT_FACTORS = (0.5, 0.25, 0.75, 0.0, -0.5), (0.5, 0.0, 0.25, 1.0, 2.0, 4.0)
_HELD_OUT_ROWS, _HELD_OUT_SHARE = 2000, 1 / 8  # They show what is usual for a row that the centroids have not seen.
_RANKED_NUMBERS = 1 << 21


class Coverage(NamedTuple):
    """Means over the tuning queries, with an entry for each number of probes from 1."""

    reached: Array  # The share of the true neighbours that are in the probed lists.
    scanned: Array  # The rows in those lists.

    def probes_for(self, share: float) -> int:
        return min(int(np.searchsorted(self.reached, share)) + 1, len(self.reached))


@dataclass(frozen=True, eq=False)
class Lists:
    frame: Frame
    centroids: Centroids
    of_rows: Array  # Each row's list.
    biases: Array
    spectrum: Spectrum
    coverage: Coverage
    usual: Usual
    seed: int

    def model(self, words: int) -> Model:
        scanned = _SCANNED_ROWS * len(self.of_rows) ** 0.5
        return Model(self.frame, self.centroids, train_encoder(self.spectrum, words, scanned, self.seed))


def _needs_precision(placed: Array, tuning: QuerySet, centroids: Array) -> bool:
    """Say whether the queries' lists are too narrow for one set of tables. Exact copies need no precision."""
    is_narrow = np.zeros(len(placed), np.bool_)
    for span in spans(len(placed), _RANKED_NUMBERS // len(centroids)):
        squares = np.einsum("ij,ij->i", placed[span], placed[span])
        is_narrow[span] = (_relative_squares(placed[span], centroids).min(axis=1) + squares) * _NARROW**2 < squares
    return bool(np.mean(is_narrow & (tuning.keys[:, 0] < tuning.keys[:, -1])) > _NARROW_SHARE)


def _relative_squares(placed: Array, centroids: Array) -> Array:
    """Return the squared distances, less the queries' squared lengths."""
    return np.asarray(np.einsum("ij,ij->i", centroids, centroids) - 2 * placed @ centroids.T)


def _candidate_biases(frame: Frame, assignment: Assignment, is_seen: Array) -> list[Array]:
    count = len(assignment.centroids)
    lists, squares = assignment.lists[is_seen], np.square(assignment.distances[is_seen], dtype=np.float64)
    sizes = np.bincount(lists, minlength=count)
    if frame.is_dot:
        widths = np.sqrt(np.bincount(lists, squares, count) / np.maximum(sizes, 1))
        offsets = frame.offsets(assignment.centroids)
        return [offsets - factor * widths * frame.query_length / frame.unit for factor in _DOT_FACTORS]
    middles = np.minimum(np.cumsum(sizes) - sizes + sizes // 2, len(lists) - 1)
    medians = squares[np.lexsort((squares, lists))[middles]] * (sizes > 0)
    return [factor * medians for factor in _WIDTH_FACTORS]


def _choose_biases(
    candidates: list[Array], placed: Array, tuning: QuerySet, assignment: Assignment
) -> tuple[Array, Coverage]:
    """Return the biases with which true neighbours are reached after the fewest rows."""
    count = len(assignment.centroids)
    sizes, wanted = np.bincount(assignment.lists, minlength=count), assignment.lists[tuning.neighbors[:, : tuning.k]]
    found, scanned = np.zeros((2, len(candidates), count))
    for span in spans(len(placed), _RANKED_NUMBERS // count):
        squares = _relative_squares(placed[span], assignment.centroids) + np.where(sizes, 0, np.inf)
        for at, biases in enumerate(candidates):
            order, ranks = np.argsort(squares + biases, axis=1), np.empty(squares.shape, np.int64)
            np.put_along_axis(ranks, order, np.arange(count), axis=1)
            found[at] += np.bincount(np.take_along_axis(ranks, wanted[span], axis=1).ravel(), minlength=count)
            scanned[at] += np.cumsum(sizes[order].sum(axis=0)) / len(placed)
    best = int(np.argmin((found * np.sqrt(scanned)).sum(axis=1)))  # The root favours neither the head nor the tail.
    return read_only(candidates[best].astype(np.float32)), Coverage(np.cumsum(found[best]) / wanted.size, scanned[best])


def _fit_axes(
    rows: Chunks, frame: Frame, centroids: Array, lists: Array, seen: Array, tuning: QuerySet, rng: np.random.Generator
) -> Spectrum:
    most, placed = _MAX_SAMPLE_NUMBERS // centroids.shape[1], frame.place_queries(tuning.vectors)

    def residuals(positions: Array) -> Array:
        some, out = rows.take(positions), np.empty((len(positions), centroids.shape[1]), np.float32)
        for span in spans(len(positions), 1024):
            out[span] = frame.place_rows(some[span]) - centroids[lists[positions[span]]]
        return out

    others = sample_of(seen, min(_VARIANCE_ROWS, most, len(seen) // 4), rng)
    pairs = sample_of(np.arange(len(tuning) * tuning.k), min(_PAIRS, most), rng)
    queries, neighbors = pairs // tuning.k, tuning.neighbors[pairs // tuning.k, pairs % tuning.k]
    return fit_spectrum(
        residuals(sample_of(np.setdiff1d(seen, others, assume_unique=True), min(_AXIS_ROWS, most), rng)),
        residuals(others),
        residuals(neighbors),
        (placed[queries] - centroids[lists[neighbors]]).astype(np.float32),
    )


def usual_of(assigner: Assigner, held_out: Array, trained: Array) -> Usual:
    _, placed, _, distances = zip(*assigner.blocks(held_out, np.arange(len(held_out))), strict=True)
    return Usual.of(np.concatenate(placed), np.concatenate(distances), trained)


def train_lists(rows: Chunks, metric: Metric, split: Split, seed: int) -> Lists:
    """Train on the rows that stand in for no query, and on the tuning queries. Test queries take no part."""
    rng, count = np.random.default_rng(seed), rows.shape[0]
    is_tuning, is_test = split.flags(count)
    is_training = ~(is_tuning | is_test)
    if is_training.all():
        is_training[sample_of(np.arange(count), min(int(_HELD_OUT_SHARE * count), _HELD_OUT_ROWS), rng)] = False
    sample = rows.take(sample_of(np.flatnonzero(is_training), _FRAME_ROWS, rng)).astype(np.float64)
    frame = fit_frame(sample, metric)
    rows.reduce(partial(check_rows, metric, frame), joined)
    assignment = cluster(rows, frame, is_training, round(count**LIST_GROWTH), rng)
    placed = frame.place_queries(split.tuning.vectors)
    centroids = store_centroids(assignment.centroids, _needs_precision(placed, split.tuning, assignment.centroids))
    biases, coverage = _choose_biases(_candidate_biases(frame, assignment, ~is_test), placed, split.tuning, assignment)
    stored, seen = centroids.rows(rows.shape[1]), np.flatnonzero(~is_test)
    spectrum = _fit_axes(rows, frame, stored, assignment.lists, seen, split.tuning, rng)
    held_out = rows.take(sample_of(np.flatnonzero(~is_training), _HELD_OUT_ROWS, rng))
    usual = usual_of(Assigner(frame, stored), held_out, assignment.distances)
    return Lists(frame, centroids, assignment.lists, biases, spectrum, coverage, usual, seed)
