"""Exact search for query vectors among dense or sparse rows, by a norm or by any metric of `Index`."""

from collections.abc import Iterator
from functools import partial, reduce

import numpy as np

from lowdist.distances.metrics import EUCLIDEAN, METRICS, Metric
from lowdist.distances.norms import computer_for
from lowdist.evaluation.dense import DenseSearch, RowView
from lowdist.evaluation.scan import Nearest, NeighborSearch, SpaceScan
from lowdist.inputs.arrays import Rows, dense_block, is_dense_euclidean, row_spans
from lowdist.inputs.distributed import stack_blocks
from lowdist.runtime import sparse
from lowdist.runtime.errors import rows_counted_from
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import parallel_map, spans, thread_count
from lowdist.search.compact.frame import ROWS_NAME
from lowdist.search.compact.reranking import rank_exactly
from lowdist.search.metrics import SearchMetric, search_metric
from lowdist.search.snapshot import QUERIES

_QUERIES_AT_ONCE = 64
_NUMBERS_AT_ONCE = 1 << 20
_SAMPLED_ROWS = 256
# The MIPS transform makes every row as long as the longest. Beyond this ratio, that rounds away their differences.
_MAX_NORM_RATIO = 1e5


def _squares(block: Array) -> Array:
    """Return the squared lengths of float32 rows. In float64 they can neither overflow nor vanish."""
    return np.asarray(np.einsum("ij,ij->i", block, block, dtype=np.float64))


def _fitted_to(metric: SearchMetric, rows: Rows, span: slice) -> SearchMetric:
    block = dense_block(rows, span)
    if block.dtype == np.float32:  # Only the longest row matters, and this finds it in one pass.
        block = block[[_squares(block).argmax()]].astype(np.float64)
    with rows_counted_from(span.start):
        return metric.refit_for(block, ROWS_NAME, 1.0)


def _transform(metric: SearchMetric, block: Array, out: Array) -> None:
    """Write the vectors whose Euclidean order is the metric's. For float32 it takes fewer passes than `Index` does."""
    is_narrow = block.dtype == np.float32
    if is_narrow and metric.is_dot:
        out[:, :-1] = block
        out[:, -1] = np.sqrt(np.maximum(metric.max_norm**2 - np.einsum("ij,ij->i", out[:, :-1], out[:, :-1]), 0))
        return
    if is_narrow and metric.spec.normalizes:
        out[:] = block
        if (squares := np.einsum("ij,ij->i", out, out)).all():
            out *= (1 / np.sqrt(squares))[:, None]
            return
    out[:] = metric.rows_for_bounds(block, metric.inverse_norms(block, ROWS_NAME))


def _usual_norm(rows: Rows) -> float:
    """Return the median length of a sample of the rows, without those of zeros."""
    step = 1 + rows.shape[0] // min(_SAMPLED_ROWS, 1 + _NUMBERS_AT_ONCE // rows.shape[1])
    norms = np.linalg.norm(dense_block(rows, slice(None, None, step), np.float64), axis=1)
    return float(np.median(norms[norms > 0])) if norms.any() else np.inf


def _measure_all(rows: Rows, metric: Metric, vectors: Array, length: int) -> Nearest:
    """Find the nearest rows from the exact key of every pair, which is slow."""
    search_metric(metric.name).check_queries(vectors, QUERIES)

    def search(span: slice) -> Nearest:
        count = span.stop - span.start
        block, everything = dense_block(rows, span), np.arange(count)[None]
        positions, keys, _ = rank_exactly(block, everything, vectors, min(length, count), metric)
        return Nearest(positions + span.start, keys)

    nearest = Nearest(np.full((len(vectors), length), -1), np.full((len(vectors), length), np.inf))
    blocks = spans(rows.shape[0], _NUMBERS_AT_ONCE // rows.shape[1])
    for group in spans(len(blocks), thread_count()):
        nearest = reduce(Nearest.merge, parallel_map(search, blocks[group]), nearest)
    return nearest


def true_neighbors(rows: Rows, metric: Metric, vectors: Array, length: int) -> Nearest:
    """Return the positions and keys of each float64 query's `length` nearest rows. The keys are those of `Index`."""
    own: SearchMetric = search_metric(metric.name)
    if own.is_dot:
        own = max(
            parallel_map(partial(_fitted_to, own, rows), row_spans(rows)), key=lambda one: one.max_norm, default=own
        )

    if own.is_dot and own.max_norm > _MAX_NORM_RATIO * _usual_norm(rows):
        return _measure_all(rows, metric, vectors, length)

    is_plain = isinstance(rows, np.ndarray) and not (own.is_dot or metric.normalizes)
    view = rows if is_plain else RowView(rows, partial(_transform, own), rows.shape[1] + own.added_columns)
    transformed = own.queries_for_bounds(own.prepare_queries(vectors, QUERIES), 1.0, QUERIES)[0]
    found = min(length, rows.shape[0])
    candidates = DenseSearch(view, transformed, np.full(len(vectors), -1)).nearest(found).positions

    def rank(span: slice) -> tuple[Array, Array]:
        return rank_exactly(rows, candidates[span], vectors[span], found, metric)[:2]

    positions, keys = map(np.vstack, zip(*parallel_map(rank, spans(len(vectors), _QUERIES_AT_ONCE)), strict=True))
    padding = ((0, 0), (0, length - found))
    return Nearest(np.pad(positions, padding, constant_values=-1), np.pad(keys, padding, constant_values=np.inf))


class MetricSearch:
    """A `NeighborSearch` by cosine or dot product, whose distances are the keys of `Index`. It copies no rows."""

    def __init__(self, rows: Rows, metric: Metric, vectors: Rows, excluded: Array) -> None:
        self.count, self.excluded = rows.shape[0], excluded
        self._rows, self._metric, self._vectors = rows, metric, np.array(dense_block(vectors, slice(None)), np.float64)

    def nearest(self, length: int) -> Nearest:
        positions, keys = true_neighbors(self._rows, self._metric, self._vectors, length + 1)
        keys[positions == self.excluded[:, None]] = np.inf
        return Nearest.empty(len(keys), length).merge(Nearest(positions, keys))

    def distances(self, queries: Array, positions: Array) -> Array:
        keys = np.empty(len(queries))
        for span in spans(len(keys), _NUMBERS_AT_ONCE // self._rows.shape[1]):
            vectors = self._vectors[queries[span]]
            keys[span] = rank_exactly(self._rows, positions[span, None], vectors, 1, self._metric)[1][:, 0]
        return keys

    def within(self, queries: Array, radii: Array) -> Iterator[tuple[Array, Array]]:
        others = np.arange(self.count)
        for query, radius in zip(queries, radii, strict=True):
            own = np.full(self.count, query)
            inside = (self.distances(own, others) <= radius) & (others != self.excluded[query])
            yield own[inside], others[inside]


def in_form_of(rows: Rows, vectors: Rows) -> Rows:
    """Return the vectors as a sparse array if the rows are one, and otherwise as a dense array."""
    return sparse.csr_array(vectors) if sparse.issparse(rows) else dense_block(vectors, slice(None))


def vector_search(rows: Rows, distance: str, vectors: Rows, excluded: Array | None = None) -> NeighborSearch:
    """`distance` names a norm or a metric. `excluded` has for each query a position that is no result."""
    count, excluded = rows.shape[0], np.full(vectors.shape[0], -1) if excluded is None else excluded
    norm = "l2" if distance == EUCLIDEAN.name else distance
    if norm in METRICS:
        return MetricSearch(rows, METRICS[norm], vectors, excluded)
    if is_dense_euclidean(rows, norm):
        return DenseSearch(rows, in_form_of(rows, vectors), excluded)
    computer = computer_for(stack_blocks([rows, in_form_of(rows, vectors)]), norm)
    return SpaceScan(computer, count + np.arange(len(excluded)), count, excluded)


def scaled_search(rows: Rows, metric: Metric, vectors: Rows, excluded: Array | None = None) -> NeighborSearch:
    """For rows and queries that have length 1 already if the metric needs that. Euclidean order is then its order."""
    return vector_search(rows, (EUCLIDEAN if metric.normalizes else metric).name, vectors, excluded)
