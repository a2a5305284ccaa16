"""The queries on which `compress` chooses a size and measures the recall: the user's own, or rows that stand in."""

from math import ceil
from typing import NamedTuple

import numpy as np

from lowdist.distances.metrics import COSINE, EUCLIDEAN, Metric
from lowdist.evaluation.distributed import DaskSearch, fetch_rows
from lowdist.evaluation.interval import recall_estimate, sample_queries, stream_estimate
from lowdist.evaluation.queries import MAX_QUERIES, check_sample, share_of_copies, split_sample
from lowdist.evaluation.recall import GroundTruth
from lowdist.evaluation.scan import NeighborSearch
from lowdist.evaluation.vectors import scaled_search
from lowdist.inputs.arrays import dense_block
from lowdist.inputs.distributed import rows_per_block
from lowdist.inputs.unit_rows import unit_rows
from lowdist.runtime.distributed import cluster_threads, is_dask
from lowdist.runtime.errors import InputError
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.memory import Array, require_memory
from lowdist.runtime.rounding import in_full
from lowdist.search.metrics import search_metric
from lowdist.search.snapshot import QUERIES
from lowdist.spaces.points import PointsInput

DELTA = 0.01  # The probability that the recall is outside its interval.
_BLOCKS_TOGETHER = 4  # On a cluster. Blocks of the usual size would get the slower search that needs no compiling.
QUERIES_FOR_A_TARGET = 4000  # More queries narrow the interval, whose low end must reach the recall asked for.
# Of the user's queries. Tuning only has to come close, as a failed test leads to a slightly finer step.
_TUNING_SHARE = 0.3
# The parts of `DELTA` for the tests of a search: the first, each of the next four, and that of uncompressed rows, which
# may come after any number of others. They do not dwindle, or a few queries could never pass a later test.
_FIRST_DELTA, LATER_DELTA, _USUAL_TESTS = 0.4 * DELTA, 0.1 * DELTA, 5


def delta_of_test(number: int) -> float:
    """Return the part of `DELTA` for a candidate's test on the user's queries. Tests count from 1.

    All candidates meet the same test queries. But their order is fixed beforehand, and these parts and one more
    `LATER_DELTA` sum to at most `DELTA`. So all the intervals hold at once, whichever test ends the search.
    """
    if (beyond := number - _USUAL_TESTS) > 0:
        return LATER_DELTA / (beyond * (beyond + 1))
    return _FIRST_DELTA if number == 1 else LATER_DELTA


class QuerySplit(NamedTuple):
    """The user's queries in float64, scaled as the rows are."""

    tuning: Array  # They choose the step. There are none if the recall does not decide it.
    test: Array


class QueryRecord(NamedTuple):
    """What a result remembers of the user's queries. It is saved under these names."""

    test: int
    tuning: int
    copy_share: float  # Of the test queries, how many are among the rows.


def queries_needed(recall: float, tunes: bool = True) -> int:
    """Return the fewest queries that can show this recall, which they do only if they find every neighbour."""
    too_few, enough = 0, MAX_QUERIES + 1
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        test = middle - int(_TUNING_SHARE * tunes * middle)
        passes = stream_estimate(np.ones(test), LATER_DELTA).low >= recall
        too_few, enough = (too_few, middle) if passes else (middle, enough)
    return max(enough, ceil(tunes / _TUNING_SHARE))


def check_queries(
    queries: PointsInput, width: int, names: tuple[str, ...] | None, metric: Metric, normalize: bool, seed: int
) -> Array:
    """Return at most `MAX_QUERIES` of the user's queries in float64, scaled to length 1 if the rows are."""
    scales = normalize or metric.normalizes
    rows = check_sample(queries, width, names, COSINE if scales else metric)
    (used,) = split_sample(rows.shape[0], (), seed)
    require_memory(32 * len(used) * width, f"{len(used):,} queries", "Give fewer.")
    vectors = np.array(dense_block(rows, used, np.float64))
    search_metric(metric.name).check_queries(vectors, QUERIES)
    return unit_rows(vectors, QUERIES) if scales else vectors


def split_queries(vectors: Array, recall: float | None, tunes: bool, seed: int) -> QuerySplit:
    """Divide the queries, or raise if they are too few to show the `recall`."""
    if recall is not None and len(vectors) < (needed := queries_needed(recall, tunes)):
        if needed > MAX_QUERIES:
            raise InputError(
                f"Recall {in_full(recall)} cannot be shown on the {MAX_QUERIES:,} queries that are used at most. Ask "
                "for less, or for an eps."
            )
        raise InputError(
            f"Showing recall {in_full(recall)} takes at least {needed:,} queries, and you gave {len(vectors):,}. "
            f"About {min(10 * round(needed, -1) or 100, MAX_QUERIES):,} allow a much smaller size. Give more, ask for "
            "less, or leave them out so that rows stand in for queries."
        )
    return QuerySplit(*(vectors[part] for part in split_sample(len(vectors), (_TUNING_SHARE * tunes,), seed)))


def _rows_at(rows: Array, positions: Array) -> Array:
    return fetch_rows(rows, positions) if is_dask(rows) else rows[positions]


def _search(rows: Array, metric: Metric, vectors: Array, excluded: Array | None = None) -> NeighborSearch:
    """The rows may be a Dask array. If the metric needs length 1, they and the vectors have it already."""
    if not is_dask(rows):
        return scaled_search(rows, metric, vectors, excluded)
    excluded = np.full(len(vectors), -1) if excluded is None else excluded
    size = _BLOCKS_TOGETHER * rows_per_block(rows)
    size = -(
        -len(rows) // (cluster_threads() * -(-len(rows) // (size * cluster_threads())))
    )  # The same for each thread.
    return DaskSearch(rows, (EUCLIDEAN if metric.normalizes else metric).name, vectors, excluded, size)


class StandInQueries:
    """A sample of rows as full-precision queries, with the true k nearest other rows of each."""

    def __init__(self, rows: Array, metric: Metric, count: int, k: int, seed: int) -> None:
        self._positions, k = sample_queries(len(rows), count, seed), min(k, len(rows) - 1)
        self._vectors, self._metric = _rows_at(rows, self._positions), metric
        self._truth = GroundTruth(_search(rows, metric, self._vectors, self._positions), k) if k else None

    def recall(self, decoded: Array, delta: float) -> Estimate:
        """Estimate the recall that a search of the decoded rows would have."""
        if self._truth is None:
            return Estimate(1.0, 1.0, 1.0)  # A lone row has no neighbour to lose.
        shares = self._truth.per_query_recall(_search(decoded, self._metric, self._vectors, self._positions))
        return recall_estimate(shares, len(decoded), delta)


class GivenQueries:
    """Some of the user's queries, with the true k nearest rows of each."""

    def __init__(self, rows: Array, metric: Metric, vectors: Array, k: int) -> None:
        self._rows, self._metric, self._vectors = rows, metric, vectors
        self._truth = GroundTruth(_search(rows, metric, vectors), min(k, len(rows)))

    def recalls(self, decoded: Array) -> Array:
        """Return the recall of each query in a search of the decoded rows."""
        return self._truth.per_query_recall(_search(decoded, self._metric, self._vectors))

    def copy_share(self) -> float:
        """Return the share of the queries that are among their own true neighbours."""
        rows, nearest = self._rows, self._truth.nearest.positions
        if is_dask(rows):
            used, places = np.unique(nearest, return_inverse=True)
            rows, nearest = fetch_rows(rows, used), places.reshape(nearest.shape)
        return share_of_copies(rows, self._vectors, nearest)
