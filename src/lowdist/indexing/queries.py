"""Drawing the queries that tune an index and those that test it, and finding their true neighbours.

A row that stands in for a query is left out of its own results, and so are its copies and near-copies. They would be
far easier to find than the neighbours of a new query.
"""

from functools import partial, reduce
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from lowdist.distances.metrics import EUCLIDEAN, Metric
from lowdist.evaluation.scan import Nearest
from lowdist.evaluation.vectors import true_neighbors
from lowdist.indexing.query_set import MAX_COPIES, QuerySet, are_among
from lowdist.indexing.record import BLENDS, DEFAULT_RECALL, GIVEN, MAX_HELD_OUT, ROWS, Request, queries_needed
from lowdist.inputs.arrays import Rows, dense_block
from lowdist.inputs.chunks import Chunk, Chunks
from lowdist.runtime.blas import product
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import shown_on, task
from lowdist.search.compact.frame import ROWS_NAME
from lowdist.search.metrics import search_metric

_TEST_SHARE = 0.6  # Of the queries. The others tune.
_WANTED = 60  # Queries, as a multiple of 1 / (1 - recall).
# More test queries give a narrower interval and so a smaller index, but they are kept with it.
_USUAL_TEST, _GIVEN_TEST, _MAX_TEST, _MAX_TUNING = 1000, 3000, 20_000, 4000
_USUAL_PAIRS = 5000  # With a small k, recalls vary more between queries, so it takes more of them.
_MAX_NEIGHBORS = 1 << 21  # Of all queries together, which limits their number for a large k.
_COPY_GAP = 4  # A row's nearest few are its near-copies if the next is so many times further.
_FEW_COPIES = 8  # A first search looks for so many.
_RARE = 0.02  # If a smaller share of the rows have many copies, those are passed over without another search.
_DRAWS, _BLENDED_ROWS = 3, 2048
_QUERY_STREAM = 0xC0A9AC7


def _depth(request: Request) -> int:
    """Return how many true neighbours each query keeps: those that it wants, and those that may take their places."""
    return (8 if request.rerank else 2) * request.k + 30


def _counts(request: Request, available: int, are_given: bool) -> tuple[int, int]:
    """Return how many queries tune, and how many test."""
    wanted = _WANTED * _TEST_SHARE / (1 - (request.recall or DEFAULT_RECALL))
    test = min(
        max(wanted, _GIVEN_TEST if are_given else _USUAL_TEST, _USUAL_PAIRS / request.k),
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


def _nearest_in(metric: Metric, vectors: Array, length: int, chunk: Chunk) -> Nearest:
    with shown_on(None):
        positions, keys = true_neighbors(chunk.rows, metric, vectors, length)
    chunk.advance(chunk.rows.shape[0])
    return Nearest(np.where(positions < 0, -1, chunk.first + positions), keys)


def _nearest(rows: Chunks, metric: Metric, vectors: Array, length: int) -> Nearest:
    with task("Finding neighbours", rows.shape[0]) as advance:
        return rows.reduce(
            partial(_nearest_in, metric, vectors, length), partial(reduce, Nearest.merge), advance=advance
        )


def _query_set(
    rows: Chunks, metric: Metric, k: int, vectors: Array, excluded: Array, nearest: Nearest, copy_radii: Array
) -> QuerySet:
    """The last of the `nearest` rows that are not excluded gives only the radius."""
    positions, keys = nearest
    return QuerySet(metric, k, vectors, excluded, positions[:, :-1], keys[:, :-1], keys[:, -1], copy_radii, rows)


def _without(nearest: Nearest, excluded: Array, length: int) -> Nearest:
    order = np.argsort(are_among(nearest.positions, excluded), axis=1, kind="stable")[:, :length]
    return Nearest(*(np.take_along_axis(part, order, axis=1) for part in nearest))


def _copy_counts(distances: Array, metric: Metric) -> Array:
    """Return how many of each row's nearest are itself and its near-copies, or the list's length if all may be."""
    distances = np.where(distances < 1e-6 * metric.normalizes, 0, distances)
    is_gap = (distances[:, 1:] > _COPY_GAP * distances[:, :-1]) & np.isfinite(distances[:, 1:])
    counts = distances.shape[1] - 1 - is_gap[:, ::-1].argmax(axis=1)
    return np.where(is_gap.any(axis=1), counts, distances.shape[1])


def _stand_ins(rows: Chunks, metric: Metric, drawn: Array, depth: int) -> tuple[Array, Array, Array, Nearest]:
    """Return the drawn rows; their groups of copies, which are empty if too large; their radii; their neighbours."""
    vectors, by = rows.take(drawn).astype(np.float64), metric if metric.is_nonnegative else EUCLIDEAN
    groups, nearest = np.full((len(drawn), MAX_COPIES), -1), Nearest.empty(len(drawn), depth)
    left, radii = np.arange(len(drawn)), np.empty(len(drawn))
    for most in (_FEW_COPIES, MAX_COPIES):
        close = _nearest(rows, by, vectors[left], depth + most)
        counts = _copy_counts(close.distances, by)
        own = np.where(np.arange(most) < np.where(counts <= most, counts, 0)[:, None], close.positions[:, :most], -1)
        found = close if by is metric else _nearest(rows, metric, vectors[left], depth + most)
        groups[left, :most], (nearest.positions[left], nearest.distances[left]) = own, _without(found, own, depth)
        radii[left] = np.take_along_axis(close.distances, counts.clip(None, most)[:, None], 1)[:, 0] / _COPY_GAP
        if len(left := left[counts > most]) <= _RARE * len(drawn):
            break
    return vectors, groups, radii, nearest


def _from_rows(rows: Chunks, metric: Metric, request: Request, rng: np.random.Generator) -> tuple[QuerySet, float]:
    """Draw rows of which no two are copies, and which with their copies are at most half of all."""
    count, depth = rows.shape[0], _depth(request) + 1
    wanted = sum(_counts(request, room := int(MAX_HELD_OUT * count), False))
    order, is_taken = rng.choice(count, min(room, 8 * wanted), replace=False), np.zeros(count, np.bool_)
    parts, used, kept, copied = [], 0, 0, 0
    for _ in range(_DRAWS):
        drawn = order[used:][: ceil((wanted - kept) * (used + 1) / (kept + 1) * (1.2 if used else 1))]
        vectors, groups, radii, nearest = _stand_ins(rows, metric, drawn, depth)
        is_kept, sizes = np.zeros(len(drawn), np.bool_), (groups >= 0).sum(axis=1)
        room = room if used else ceil(room * np.mean(sizes > 0))  # Large groups of copies are little to train on.
        for at, group in enumerate(groups[at, :size] for at, size in enumerate(sizes.tolist())):
            if 0 < len(group) <= room and kept < wanted and not is_taken[group].any():
                is_kept[at], is_taken[group], kept, room = True, True, kept + 1, room - len(group)
        parts.append([part[is_kept] for part in (vectors, groups, radii, *nearest)])
        used, copied = used + len(drawn), copied + int((sizes != 1).sum())
        if kept >= max((1 - 5 * _RARE) * wanted, queries_needed(request)) or used == len(order) or not room:
            break
    vectors, groups, radii, *lists = map(np.concatenate, zip(*parts, strict=True))
    excluded = np.ascontiguousarray(groups[:, : (groups >= 0).sum(axis=1).max(initial=1)])
    k = min(request.k, count - excluded.shape[1])
    return _query_set(rows, metric, k, vectors, excluded, Nearest(*lists), radii), copied / used


def _from_vectors(rows: Chunks, metric: Metric, request: Request, vectors: Array) -> tuple[QuerySet, float]:
    nearest = _nearest(rows, metric, vectors, _depth(request) + 1)
    is_copy = (rows.take(nearest.positions[:, 0]) == vectors).all(axis=1)
    excluded, k = np.empty((len(vectors), 0), np.int64), min(request.k, rows.shape[0])
    return _query_set(rows, metric, k, vectors, excluded, nearest, np.zeros(len(vectors))), float(is_copy.mean())


def _blends(rows: Chunks, metric: Metric, count: int, rng: np.random.Generator) -> Array:
    """Return Gaussian vectors with the mean and the covariance of the rows."""
    some = rows.take(rng.choice(rows.shape[0], min(_BLENDED_ROWS, rows.shape[0]), replace=False)).astype(np.float64)
    some = search_metric(metric.name).prepare_queries(some, ROWS_NAME) if metric.normalizes else some
    mean, weights = some[0] + (some - some[0]).mean(axis=0), rng.standard_normal((count, len(some))) / sqrt(len(some))
    return np.asarray(mean + product(weights, some - mean))


def draw_queries(rows: Chunks, queries: Rows | None, metric: Metric, request: Request) -> tuple[QuerySet, str, float]:
    """Draw from the user's queries, or else from the rows. Return them with their kind and their `copy_share`."""
    rng = np.random.default_rng([request.seed, _QUERY_STREAM])
    if queries is not None:
        drawn = rng.choice(queries.shape[0], sum(_counts(request, queries.shape[0], True)), replace=False)
        both, share = _from_vectors(rows, metric, request, np.array(dense_block(queries, drawn, np.float64)))
        return both, GIVEN, share
    both, share = _from_rows(rows, metric, request, rng)
    if len(both) >= queries_needed(request):
        return both, ROWS, share
    vectors = _blends(rows, metric, sum(_counts(request, 2 * _MAX_TEST, False)), rng)  # Too few rows are distinct.
    return _from_vectors(rows, metric, request, vectors)[0], BLENDS, share


def split_queries(rows: Chunks, queries: Rows | None, metric: Metric, request: Request) -> Split:
    both, kind, share = draw_queries(rows, queries, metric, request)
    tuning = _counts(request, len(both), queries is not None)[0]
    return Split(both[:tuning], both[tuning:], kind, share)
