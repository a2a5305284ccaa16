"""The queries that tune an index and those that test it, with their true neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, log
from typing import NamedTuple

import numpy as np

from lowdist.distances.metrics import Metric
from lowdist.evaluation.dense import DenseSearch, RowView
from lowdist.indexing.record import DEFAULT_RECALL, Request
from lowdist.indexing.searching import leave_out
from lowdist.inputs.arrays import Rows, dense_block, row_spans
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
_TIE = 1e-10  # Keys within this share of each other are equal but for rounding.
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
    test = min(max(test, _TEST_SHARE * queries_needed(request)), _TEST_SHARE * available)
    return min(available - ceil(test), ceil(test), _MAX_TUNING), ceil(test)


@dataclass(frozen=True, eq=False)
class QuerySet:
    """Queries among some rows, and what it takes to score an answer to them."""

    rows: Rows
    metric: Metric
    k: int
    vectors: Array
    excluded: Array  # For a row that stands in for a query, its position. Otherwise -1.
    neighbors: Array  # More than k true ones, nearest first,
    keys: Array  # and their keys.

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, span: slice) -> "QuerySet":
        return replace(
            self, **{name: getattr(self, name)[span] for name in ("vectors", "excluded", "neighbors", "keys")}
        )

    def hits(self, search: Callable[[Array, int], Array], length: int) -> tuple[Array, Array]:
        """Return the true k best of each query's `length` results, and whether each is among its true k nearest.

        `search` takes queries and a count. A row that ties with the true k-th nearest counts.
        """

        def score(span: slice) -> tuple[Array, Array]:
            vectors, excluded = self.vectors[span], self.excluded[span]
            found = search(vectors, length + (excluded[0] >= 0))
            if excluded[0] >= 0:
                (found,) = leave_out(excluded, found)
            found, keys, _ = rank_exactly(self.rows, found, vectors, self.k, self.metric)
            radii = self.keys[span, self.k - 1, None]
            return found, keys <= radii + _TIE * np.abs(radii) + 1e-15 * self.metric.normalizes

        found, hits = zip(*parallel_map(score, spans(len(self), _QUERIES_AT_ONCE)), strict=True)
        return np.vstack(found), np.vstack(hits)


class Split(NamedTuple):
    tuning: QuerySet
    test: QuerySet

    def flags(self, count: int) -> tuple[Array, Array]:
        """Return which rows stand in for tuning queries, and which for test queries."""
        tuning, test = np.zeros((2, count + 1), np.bool_)
        tuning[self.tuning.excluded], test[self.test.excluded] = True, True
        return tuning[:-1], test[:-1]


def _true_neighbors(rows: Rows, metric: Metric, vectors: Array, excluded: Array, length: int) -> tuple[Array, Array]:
    own: SearchMetric = search_metric(metric.name)
    if own.is_dot:
        for span in row_spans(rows):
            own = own.refit_for(dense_block(rows, span), ROWS_NAME, 1.0)

    def transform(block: Array) -> Array:
        return own.rows_for_bounds(block, own.inverse_norms(block, ROWS_NAME))

    is_plain = isinstance(rows, np.ndarray) and not (own.is_dot or metric.normalizes)
    view = rows if is_plain else RowView(rows, transform, rows.shape[1] + own.added_columns)
    transformed = own.queries_for_bounds(own.prepare_queries(vectors, QUERIES), 1.0, QUERIES)[0]
    candidates = DenseSearch(view, transformed, excluded).nearest(length).positions

    def rank(span: slice) -> tuple[Array, Array]:
        return rank_exactly(rows, candidates[span], vectors[span], length, metric)[:2]

    positions, keys = zip(*parallel_map(rank, spans(len(vectors), _QUERIES_AT_ONCE)), strict=True)
    return np.vstack(positions), np.vstack(keys)


def split_queries(rows: Rows, queries: Rows | None, metric: Metric, request: Request) -> Split:
    """Draw the two sets from the user's queries, or else from the rows, and find their true neighbours."""
    count, source = rows.shape[0], rows if queries is None else queries
    available = int(MAX_HELD_OUT * count) if queries is None else queries.shape[0]
    tuning, test = _counts(request, available, queries is not None)
    drawn = np.random.default_rng([request.seed, _QUERY_STREAM]).choice(source.shape[0], tuning + test, replace=False)
    vectors = np.array(dense_block(source, drawn, np.float64))
    excluded = drawn if queries is None else np.full(len(drawn), -1)
    k = min(request.k, count - 1)
    neighbors = _true_neighbors(rows, metric, vectors, excluded, min(_depth(request), count - 1))
    both = QuerySet(rows, metric, k, vectors, excluded, *neighbors)
    return Split(both[:tuning], both[tuning:])
