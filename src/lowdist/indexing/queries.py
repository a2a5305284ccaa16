"""Drawing the queries that tune an index and those that test it, and finding their true neighbours.

A row that stands in for a query is left out of its own results, and so are its copies and near-copies. They would be
far easier to find than the neighbours of a new query.
"""

from math import ceil, log, sqrt
from typing import NamedTuple

import numpy as np

from lowdist.distances.metrics import EUCLIDEAN, Metric
from lowdist.evaluation.dense import DenseSearch, RowView
from lowdist.evaluation.scan import Nearest
from lowdist.indexing.query_set import QuerySet, are_among
from lowdist.indexing.record import BLENDS, DEFAULT_RECALL, GIVEN, ROWS, Request
from lowdist.inputs.arrays import Rows, dense_block, row_spans
from lowdist.runtime.blas import product
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.compact.model import ROWS_NAME
from lowdist.search.compact.reranking import rank_exactly
from lowdist.search.exact.searcher import QUERIES
from lowdist.search.metrics import SearchMetric, search_metric

MIN_QUERIES = 20
_TEST_SHARE = 0.6  # Of the queries. The others tune.
MAX_HELD_OUT = 0.5  # The share of the rows that may stand in for queries.
# A test of n queries can show a loss of about 7 / n at best. These are multiples of 1 / (1 - recall).
_NEEDED, _WANTED = 20, 60
_USUAL_TEST, _MAX_TEST, _MAX_TUNING = 1000, 20_000, 4000
_USUAL_PAIRS = 5000  # With a small k, recalls vary more between queries, so it takes more of them.
_MAX_NEIGHBORS = 1 << 21  # Of all queries together, which limits their number for a large k.
_COPY_GAP = 4  # A row's nearest few are its near-copies if the next is so many times further.
_FEW_COPIES, _MAX_COPIES = 8, 256  # A row with more than the second cannot stand in.
_RARE = 0.02  # If a smaller share of the rows have many copies, those are passed over without another search.
_DRAWS, _BLENDED_ROWS = 3, 2048
_QUERY_STREAM = 0xC0A9AC7
_QUERIES_AT_ONCE = 64


def queries_needed(request: Request) -> int:
    """Return how many queries it takes to tune for a request and to show that it is met."""
    if request.recall is None:
        return MIN_QUERIES
    return max(MIN_QUERIES, ceil(round(_NEEDED / (1 - request.recall) * log(36 / request.delta) / log(3600), 6)))


def _depth(request: Request) -> int:
    """Return how many true neighbours each query keeps: those that it wants, and those that may take their places."""
    return (8 if request.rerank else 2) * request.k + 30


def _counts(request: Request, available: int, are_given: bool) -> tuple[int, int]:
    """Return how many queries tune, and how many test."""
    wanted = _WANTED * _TEST_SHARE / (1 - (request.recall or DEFAULT_RECALL))
    test = min(
        _MAX_TEST if are_given else max(wanted, _USUAL_TEST, _USUAL_PAIRS / request.k),
        _MAX_TEST,
        _MAX_NEIGHBORS // _depth(request),
    )
    test = max(test, _TEST_SHARE * queries_needed(request))
    tuning = min(available - ceil(min(test, _TEST_SHARE * available)), ceil(test), _MAX_TUNING)
    return tuning, min(ceil(test), available - tuning)


class Split(NamedTuple):
    tuning: QuerySet
    test: QuerySet
    kind: str
    copy_share: float  # Of the queries, or of the rows drawn to stand in: how many have a copy among the (other) rows.

    def flags(self, count: int) -> tuple[Array, Array]:
        """Return which rows stand in for tuning queries, and which for test queries, with their copies."""
        tuning, test = np.zeros((2, count + 1), np.bool_)
        tuning[self.tuning.excluded], test[self.test.excluded] = True, True
        return tuning[:-1], test[:-1]


def true_neighbors(rows: Rows, metric: Metric, vectors: Array, length: int) -> Nearest:
    """Return the positions and keys of each query's `length` nearest rows."""
    own: SearchMetric = search_metric(metric.name)
    if own.is_dot:
        for span in row_spans(rows):
            own = own.refit_for(dense_block(rows, span), ROWS_NAME, 1.0)

    def transform(block: Array) -> Array:
        return own.rows_for_bounds(block, own.inverse_norms(block, ROWS_NAME))

    is_plain = isinstance(rows, np.ndarray) and not (own.is_dot or metric.normalizes)
    view = rows if is_plain else RowView(rows, transform, rows.shape[1] + own.added_columns)
    transformed = own.queries_for_bounds(own.prepare_queries(vectors, QUERIES), 1.0, QUERIES)[0]
    found = min(length, rows.shape[0])
    candidates = DenseSearch(view, transformed, np.full(len(vectors), -1)).nearest(found).positions

    def rank(span: slice) -> tuple[Array, Array]:
        return rank_exactly(rows, candidates[span], vectors[span], found, metric)[:2]

    positions, keys = map(np.vstack, zip(*parallel_map(rank, spans(len(vectors), _QUERIES_AT_ONCE)), strict=True))
    padding = ((0, 0), (0, length - found))
    return Nearest(np.pad(positions, padding, constant_values=-1), np.pad(keys, padding, constant_values=np.inf))


def _query_set(rows: Rows, metric: Metric, k: int, vectors: Array, excluded: Array, nearest: Nearest) -> QuerySet:
    """The last of the `nearest` rows that are not excluded gives only the radius."""
    positions, keys = nearest
    return QuerySet(metric, k, vectors, excluded, positions[:, :-1], keys[:, :-1], keys[:, -1], rows)


def _without(nearest: Nearest, excluded: Array, length: int) -> Nearest:
    order = np.argsort(are_among(nearest.positions, excluded), axis=1, kind="stable")[:, :length]
    return Nearest(*(np.take_along_axis(part, order, axis=1) for part in nearest))


def _copy_counts(distances: Array, metric: Metric) -> Array:
    """Return how many of each row's nearest are itself and its near-copies, or the list's length if all may be."""
    distances = np.where(distances < 1e-6 * metric.normalizes, 0, distances)
    is_gap = (distances[:, 1:] > _COPY_GAP * distances[:, :-1]) & np.isfinite(distances[:, 1:])
    counts = distances.shape[1] - 1 - is_gap[:, ::-1].argmax(axis=1)
    return np.where(is_gap.any(axis=1), counts, distances.shape[1])


def _stand_ins(rows: Rows, metric: Metric, drawn: Array, depth: int) -> tuple[Array, Nearest, Array]:
    """Return each drawn row's group of copies, which is empty if it is too large; its neighbours; and the row."""
    vectors, by = np.array(dense_block(rows, drawn, np.float64)), metric if metric.is_nonnegative else EUCLIDEAN
    groups, nearest = np.full((len(drawn), _MAX_COPIES), -1), Nearest.empty(len(drawn), depth)
    left = np.arange(len(drawn))
    for most in (_FEW_COPIES, _MAX_COPIES):
        close = true_neighbors(rows, by, vectors[left], depth + most)
        counts = _copy_counts(close.distances, by)
        own = np.where(np.arange(most) < np.where(counts <= most, counts, 0)[:, None], close.positions[:, :most], -1)
        found = close if by is metric else true_neighbors(rows, metric, vectors[left], depth + most)
        groups[left, :most], (nearest.positions[left], nearest.distances[left]) = own, _without(found, own, depth)
        if len(left := left[counts > most]) <= _RARE * len(drawn):
            break
    return groups, nearest, vectors


def _from_rows(rows: Rows, metric: Metric, request: Request, rng: np.random.Generator) -> tuple[QuerySet, float]:
    """Draw rows of which no two are copies, and which with their copies are at most half of all."""
    count, depth = rows.shape[0], _depth(request) + 1
    wanted = sum(_counts(request, room := int(MAX_HELD_OUT * count), False))
    order, is_taken = rng.choice(count, min(room, 8 * wanted), replace=False), np.zeros(count, np.bool_)
    parts, used, kept, copied = [], 0, 0, 0
    for _ in range(_DRAWS):
        drawn = order[used:][: ceil((wanted - kept) * (used + 1) / (kept + 1) * (1.2 if used else 1))]
        groups, nearest, vectors = _stand_ins(rows, metric, drawn, depth)
        is_kept, sizes = np.zeros(len(drawn), np.bool_), (groups >= 0).sum(axis=1)
        room = room if used else ceil(room * np.mean(sizes > 0))  # Large groups of copies are little to train on.
        for at, group in enumerate(groups[at, :size] for at, size in enumerate(sizes.tolist())):
            if 0 < len(group) <= room and kept < wanted and not is_taken[group].any():
                is_kept[at], is_taken[group], kept, room = True, True, kept + 1, room - len(group)
        parts.append([part[is_kept] for part in (vectors, groups, *nearest)])
        used, copied = used + len(drawn), copied + int((sizes != 1).sum())
        if kept >= max((1 - 5 * _RARE) * wanted, queries_needed(request)) or used == len(order) or not room:
            break
    vectors, groups, *lists = map(np.concatenate, zip(*parts, strict=True))
    excluded = np.ascontiguousarray(groups[:, : (groups >= 0).sum(axis=1).max(initial=1)])
    k = min(request.k, count - excluded.shape[1])
    return _query_set(rows, metric, k, vectors, excluded, Nearest(*lists)), copied / used


def _from_vectors(rows: Rows, metric: Metric, request: Request, vectors: Array) -> tuple[QuerySet, float]:
    nearest = true_neighbors(rows, metric, vectors, _depth(request) + 1)
    is_copy = (dense_block(rows, nearest.positions[:, 0], np.float64) == vectors).all(axis=1)
    excluded, k = np.empty((len(vectors), 0), np.int64), min(request.k, rows.shape[0])
    return _query_set(rows, metric, k, vectors, excluded, nearest), float(is_copy.mean())


def _blends(rows: Rows, metric: Metric, count: int, rng: np.random.Generator) -> Array:
    """Return Gaussian vectors with the mean and the covariance of the rows."""
    some = dense_block(rows, rng.choice(rows.shape[0], min(_BLENDED_ROWS, rows.shape[0]), replace=False), np.float64)
    some = search_metric(metric.name).prepare_queries(some, ROWS_NAME) if metric.normalizes else some
    mean, weights = some[0] + (some - some[0]).mean(axis=0), rng.standard_normal((count, len(some))) / sqrt(len(some))
    return np.asarray(mean + product(weights, some - mean))


def split_queries(rows: Rows, queries: Rows | None, metric: Metric, request: Request) -> Split:
    """Draw the two sets from the user's queries, or else from the rows, and find their true neighbours."""
    rng, kind = np.random.default_rng([request.seed, _QUERY_STREAM]), GIVEN if queries is not None else ROWS
    if queries is not None:
        drawn = rng.choice(queries.shape[0], sum(_counts(request, queries.shape[0], True)), replace=False)
        both, share = _from_vectors(rows, metric, request, np.array(dense_block(queries, drawn, np.float64)))
    else:
        both, share = _from_rows(rows, metric, request, rng)
        if len(both) < queries_needed(request):  # Too few rows are distinct.
            vectors = _blends(rows, metric, sum(_counts(request, 2 * _MAX_TEST, False)), rng)
            both, kind = _from_vectors(rows, metric, request, vectors)[0], BLENDS
    tuning = _counts(request, len(both), queries is not None)[0]
    return Split(both[:tuning], both[tuning:], kind, share)
