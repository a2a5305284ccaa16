"""Fitting a linear map that keeps each row's nearest neighbours, with a contrastive loss.

Each anchor row has a distribution over its nearest rows and some random rows (the negatives): the softmax of minus the
squared distances. Starting from the truncated SVD, Adam minimises the cross-entropy between that distribution before
and after the map.
"""

from math import ceil, frexp, sqrt
from typing import NamedTuple

import numpy as np

from lowdist.certificates.certify import scale_for_audit
from lowdist.evaluation.dense import DenseSearch
from lowdist.evaluation.vectors import in_form_of
from lowdist.inputs.arrays import Rows, dense_block, row_spans
from lowdist.inputs.distributed import stack_blocks
from lowdist.projections.linear_map import SAMPLE_ROWS, LinearMap, centres_of
from lowdist.projections.pca import eigen_axes, principal_axes
from lowdist.projections.projection import Projection
from lowdist.reduction.fitting import MAX_WIDTH, PROJECTED_WIDTH, pre_projection, project_to_sphere, project_to_tangent
from lowdist.reduction.for_recall import tuning
from lowdist.reduction.for_recall.anchors import are_like_rows, query_anchors
from lowdist.reduction.rows import LocalRows
from lowdist.runtime import sparse
from lowdist.runtime.blas import product, single_threaded_blas, transposed_product
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map
from lowdist.search.index import Index

_MAX_RELATIVE_SIZE = 30  # Rows over this many times the median size are shortened, or float32 would lose the others.
_PAIRS_FOR_SCALE = 2000


class TrainingSample:
    """The rows that a map is fitted to, rotated to their principal axes. It never sees a held-out row.

    `rows` are distinct, in random order, and float32. They are centred, except for cosines. `queries` are the user's
    training queries in the same coordinates, or None.
    """

    def __init__(self, source: LocalRows, train: Array, max_rows: int, seed: int, queries: Rows | None = None) -> None:
        self._source = source
        self._pre_projection: Projection | None = None
        if source.in_dim > MAX_WIDTH:
            self._pre_projection = pre_projection(source, source.in_dim, PROJECTED_WIDTH, seed)
        self.width = self._pre_projection.dim if self._pre_projection else source.in_dim
        distinct = train[np.unique(source.computer.representatives()[train], return_index=True)[1]]
        count = min(max_rows, tuning.MAX_TRAINING_NUMBERS // self.width)
        positions = np.random.default_rng([seed, 6]).permutation(distinct)[:count]
        self._centres = None
        if not (source.metric.normalizes or source.is_sparse):
            self._centres = centres_of(dense_block(source.rows, positions[:SAMPLE_ROWS], np.float64))
        self.centre = self._centres and self._centres.needed
        with task("Finding principal directions"):
            taken = source.rows[positions]
            if queries is not None:
                taken = stack_blocks([taken, in_form_of(taken, scale_for_audit(queries, source.metric.normalizes))])
            rows, others = np.split(self._prepare_rows(taken, len(positions)), [len(positions)])
            self._axes = eigen_axes(transposed_product(rows, rows).astype(np.float64)).axes
            self.rows = product(rows, self._axes.astype(np.float32))
            self.queries = None if queries is None else product(others, self._axes.astype(np.float32))

    def _prepare_rows(self, taken: Rows, count: int) -> Array:
        """The first `count` are rows, and any others are queries."""
        if sparse.issparse(taken):
            taken = taken.astype(np.float64)
        middle = self._centres and self._centres.middle
        preparation = LinearMap(self._source.in_dim, centre=middle, projection=self._pre_projection, dtype="float64")
        rows, unit = np.empty((taken.shape[0], self.width), np.float32), 0.0
        for span in row_spans(rows):
            block = preparation.transform(taken[span])
            sizes = np.abs(block).max(axis=1, keepdims=True)
            unit = unit or 2.0 ** frexp(float(np.median(sizes)))[1]
            rows[span] = block / np.maximum(sizes / _MAX_RELATIVE_SIZE, unit)
        if not self._source.metric.normalizes:
            rows -= rows[:count].mean(axis=0, dtype=np.float64).astype(np.float32)
        return rows

    def pca_weights(self, dim: int) -> Array:
        """Return the weights of the truncated SVD, which in these axes only select the first columns."""
        return np.eye(self.width, dim, dtype=np.float32)

    def map(self, weights: Array) -> LinearMap:
        """Return the map of the source's rows, scaled so that squared distances are right on average."""
        differences = np.diff(self.rows[:_PAIRS_FOR_SCALE], axis=0).astype(np.float64)
        kept = np.square(differences @ weights).sum()
        scale = np.sqrt(np.square(differences).sum() / kept) if kept else 1.0
        weights = np.ascontiguousarray(self._axes @ weights * scale)
        return LinearMap(self._source.in_dim, centre=self.centre, projection=self._pre_projection, weights=weights)


class Batch(NamedTuple):
    anchors: Array
    negatives: Array  # Positions of training rows.


class Gradient(NamedTuple):
    weights: Array
    log_scale: float  # The derivative with respect to `FitState.log_scale`.


class FitState(NamedTuple):
    weights: Array
    log_scale: float = 0.0  # The logarithm of a fitted factor on the new squared distances.


class Adam:
    """Adam with one second moment for each row of the weights, so that a rotation of the output changes no step."""

    def __init__(self) -> None:
        self._mean: Array = np.zeros(1, np.float32)
        self._square: Array = np.zeros(1, np.float32)
        self._steps = 0

    def direction(self, gradient: Array) -> Array:
        self._steps += 1
        self._mean = 0.9 * self._mean + 0.1 * gradient
        self._square = 0.99 * self._square + 0.01 * np.square(gradient).mean(axis=1, keepdims=True)
        return self._mean / np.sqrt(self._square / (1 - 0.99**self._steps) + 1e-20)


class NeighborFit:
    """The training problem. It finds the neighbours of the first `anchors` of the distinct `rows`, at least twelve.

    With `queries`, the anchors are like those instead.
    """

    def __init__(
        self, rows: Array, anchors: int, k: int, normalize: bool, queries: Array | None = None, seed: int = 0
    ) -> None:
        self._rows, self._normalize = rows, normalize
        self._radius = float(np.linalg.norm(rows[:anchors], axis=1).mean())
        length = min(max(ceil(tuning.NEIGHBORS_PER_K * k), 10), tuning.MAX_NEIGHBORS, len(rows) - 2)
        self._anchors = rows
        if queries is not None and not are_like_rows(rows, queries):
            self._anchors, sources = query_anchors(rows[: tuning.SELF_JOIN_FACTOR * anchors], queries, normalize, seed)
            self._nearest, distances = DenseSearch(rows, self._anchors, sources).nearest(length)
        elif len(rows) <= tuning.SELF_JOIN_FACTOR * anchors:
            joined = Index(rows).search(None, length)
            self._nearest, distances = joined.indices, joined.distances
        else:
            self._nearest, distances = DenseSearch(rows, rows[:anchors], np.arange(anchors)).nearest(length)[:2]
        self._squares = np.square(distances).astype(np.float32)
        temperatures = tuning.TEMPERATURE * self._squares[:, int(length / tuning.NEIGHBORS_PER_K) - 1, None]
        floor = max(tuning.MIN_TEMPERATURE * np.median(temperatures), 1e-12)
        self._inverse_temperature = 1 / np.maximum(temperatures, floor)

    @single_threaded_blas()
    def resize(self, state: FitState, dim: int) -> FitState:
        """Return a fit in `dim` dimensions, by dropping its weakest directions or adding the strongest it lacks."""
        weights, rows = state.weights, self._rows[: tuning.ROWS_FOR_RESIZING]
        if dim < weights.shape[1]:
            return state._replace(weights=weights @ principal_axes(rows @ weights)[:, :dim])
        basis = np.linalg.qr(weights)[0]
        added = principal_axes(rows - rows @ basis @ basis.T)[:, : dim - weights.shape[1]]
        return state._replace(weights=np.hstack([weights, added * np.linalg.norm(weights, axis=0).mean()]))

    @single_threaded_blas()
    def train(self, start: FitState, steps: int, seed: int, rate_factor: float = 1.0) -> FitState:
        """Run Adam from `start`, and return the new state; or `start` itself if the weights diverged."""
        rng, weights, log_scale = np.random.default_rng([seed, 7]), start.weights.copy(), start.log_scale
        useful_steps = tuning.MAX_EPOCHS * len(self._nearest) // (tuning.BATCHES * tuning.ANCHORS)
        steps = min(steps, max(tuning.MIN_STEPS, useful_steps))
        weights_adam, scale_adam = Adam(), Adam()
        size, negatives = min(tuning.ANCHORS, len(self._nearest)), min(tuning.NEGATIVES, len(self._rows))
        with task(f"Fitting {weights.shape[1]:,} dimensions to neighbours", steps) as advance:
            for step in range(steps):
                batches = [
                    Batch(rng.integers(len(self._nearest), size=size), rng.integers(len(self._rows), size=negatives))
                    for _ in range(tuning.BATCHES)
                ]
                parts = parallel_map(lambda batch: self.gradient(weights, log_scale, batch), batches)  # noqa: B023
                warm_up, decay = min(1, (step + 1) / tuning.WARM_UP), 1 - step / steps
                rate = rate_factor * tuning.LEARNING_RATE * warm_up * decay / sqrt(len(weights))
                weights -= rate * weights_adam.direction(np.sum([part.weights for part in parts], axis=0))
                slope = np.array([[sum(part.log_scale for part in parts)]])
                log_scale -= tuning.SCALE_LEARNING_RATE * scale_adam.direction(slope).item()
                advance(1)
        return FitState(weights, log_scale) if np.isfinite(weights).all() else start

    def gradient(self, weights: Array, log_scale: float, batch: Batch) -> Gradient:
        """Return the cross-entropy's gradient on one batch. New squared distances are scaled by exp(`log_scale`)."""
        nearest, inverse_temperature = self._nearest[batch.anchors], self._inverse_temperature[batch.anchors]
        count, length = nearest.shape
        rows = self._rows[np.concatenate([nearest[:, 0], nearest.ravel(), batch.negatives])]
        rows[:count] = self._anchors[batch.anchors]
        old = np.hstack([self._squares[batch.anchors], _squared_distances(rows[:count], rows[-len(batch.negatives) :])])
        images = rows @ weights
        factors = project_to_sphere(images, self._radius) if self._normalize else None
        anchors, negatives = images[:count], images[-len(batch.negatives) :]
        differences = images[count : count + nearest.size].reshape(count, length, -1) - anchors[:, None]
        new = np.hstack([np.einsum("ijk,ijk->ij", differences, differences), _squared_distances(anchors, negatives)])

        repeated = np.zeros(old.shape, np.bool_)  # Negatives that are the anchor itself, or one of its neighbours.
        repeated[:, length:] = old[:, length:] <= old[:, length - 1, None] * 1.0001
        scale = inverse_temperature * float(np.exp(log_scale))
        slopes = (
            _softmax_of_costs(old * inverse_temperature, repeated) - _softmax_of_costs(new * scale, repeated)
        ) * scale

        near, far = slopes[:, :length], slopes[:, length:]
        differences *= near[:, :, None]
        image_gradient = np.vstack(
            [
                far.sum(axis=1, keepdims=True) * anchors - far @ negatives - differences.sum(axis=1),
                differences.reshape(nearest.size, -1),
                far.sum(axis=0)[:, None] * negatives - far.T @ anchors,
            ]
        )
        if factors is not None:
            project_to_tangent(image_gradient, images, factors, self._radius)
        return Gradient(2 * (rows.T @ image_gradient), float(np.vdot(slopes, new)))


def _squared_distances(left: Array, right: Array) -> Array:
    squares = (-2 * left) @ right.T
    squares += np.einsum("ij,ij->i", left, left)[:, None]
    squares += np.einsum("ij,ij->i", right, right)
    return squares


def _softmax_of_costs(costs: Array, excluded: Array) -> Array:
    costs[excluded] = np.inf
    weights = np.exp((costs.min(axis=1, keepdims=True) - costs).clip(min=-40))  # Subnormal numbers are slow.
    return weights / weights.sum(axis=1, keepdims=True)
