"""Measuring a map's recall on held-out queries, and the evaluator of `reduce` when the goal is recall."""

from dataclasses import replace
from math import hypot, sqrt
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lowdist.certificates.certify import scale_for_audit
from lowdist.certificates.embedding import Embedding, Map, Origin
from lowdist.distances.metrics import Metric
from lowdist.distances.norms import computer_for
from lowdist.evaluation.dense import DenseSearch, RowSubset
from lowdist.evaluation.interval import stream_estimate
from lowdist.evaluation.queries import copies_note, split_sample
from lowdist.evaluation.recall import GroundTruth, search_points
from lowdist.evaluation.scan import NeighborSearch, SpaceScan
from lowdist.inputs.arrays import Rows
from lowdist.inputs.distributed import stack_blocks
from lowdist.projections.linear_map import LinearMap
from lowdist.reduction.evaluator import MapEvaluator, comparable_coords, make_output_map
from lowdist.reduction.for_recall import tuning
from lowdist.reduction.notes import find_close_pairs
from lowdist.reduction.problem import Candidate, Problem
from lowdist.reduction.rows import LocalRows
from lowdist.runtime import sparse
from lowdist.runtime.distributed import DaskArray
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, muted
from lowdist.runtime.progress import task
from lowdist.runtime.rounding import at_least
from lowdist.spaces.points import PointSet

DELTA = 0.01


class Split(NamedTuple):
    """The positions of the training, validation and test rows, each in ascending order.

    With the user's queries, all rows are for training, and the queries are divided instead.
    """

    train: Array
    validation: Array
    test: Array
    queries: "QuerySplit | None" = None

    def with_validation_in_training(self) -> "Split":
        if not self.queries:
            return self._replace(train=np.union1d(self.train, self.validation))
        train, validation, _ = self.queries
        return self._replace(queries=self.queries._replace(train=stack_blocks([train, validation])))


class QuerySplit(NamedTuple):
    """Each part is in the form of `source.given`."""

    train: Rows
    validation: Rows
    test: Rows


def split_queries(count: int, queries: Rows, seed: int, is_dim_given: bool) -> Split:
    shares = tuning.QUERY_SHARES_FOR_DIM if is_dim_given else tuning.QUERY_SHARES
    parts = QuerySplit(*(queries[own] for own in split_sample(queries.shape[0], shares, seed)))
    return Split(np.arange(count), np.empty(0, np.int64), np.empty(0, np.int64), parts)


def split_rows(count: int, seed: int) -> Split:
    size = min(tuning.MAX_QUERIES, max(count // tuning.ROWS_PER_QUERY, min(count // 6, tuning.FEW_QUERIES)))
    order = np.random.default_rng([seed, 4]).permutation(count)
    return Split(np.sort(order[2 * size :]), np.sort(order[:size]), np.sort(order[size : 2 * size]))


class QueryRecalls(NamedTuple):
    """The recall of each query, and the bias that comes from searching rows that the map was fitted to."""

    recall: Array  # The share of its nearest stored rows that the query finds.
    bias: Array  # Its recall among some training rows, minus its recall among as many new rows.

    @property
    def value(self) -> float:
        """The mean recall, minus the mean bias if that is positive."""
        return max(0.0, float(self.recall.mean()) - max(0.0, float(self.bias.mean())))

    @property
    def error(self) -> float:
        """The standard error of `value`."""
        return hypot(self.recall.std(), self.bias.std()) / sqrt(len(self.recall))

    def beats(self, other: "QueryRecalls") -> bool:
        """Return whether this recall is higher by at least the standard error of the paired difference."""
        return self.value - other.value >= QueryRecalls(self.recall - other.recall, self.bias - other.bias).error

    def estimate(self, delta: float) -> Estimate:
        """Return the confidence interval for new queries, extended downwards to cover stored rows that are new too."""
        stored = stream_estimate(self.recall, delta)
        bias_margin = -NormalDist().inv_cdf(delta / 2) * float(self.bias.std()) / sqrt(len(self.recall))
        return Estimate(self.value, max(0.0, self.value - hypot(stored.value - stored.low, bias_margin)), stored.high)


class QuerySet:
    """Held-out queries, with their true neighbours in three groups of rows.

    The first group is the `stored` rows, which include the queries, and gives the recall. The other two are equally
    large, and their difference gives the bias: a sample of the `train` rows, and the other queries.
    """

    def __init__(self, rows: Rows, queries: Array, stored: Array, train: Array, k: int, seed: int) -> None:
        others = len(queries) - 1
        train_sample = np.sort(np.random.default_rng([seed, 5]).choice(train, others, replace=False))
        self._queries, self._groups = queries, (stored, train_sample, queries)
        # In a small group, k neighbours would be most of the rows and no map could lose any, so k is reduced.
        lengths = min(k, len(stored) - 1), *[max(1, min(k, others // 4))] * 2
        self._truths = [
            GroundTruth(self._side(rows, group), length) for group, length in zip(self._groups, lengths, strict=True)
        ]

    def _side(self, rows: Rows, group: Array) -> NeighborSearch:
        queries = self._queries
        own = np.where(np.isin(queries, group), np.searchsorted(group, queries), -1)
        if not sparse.issparse(rows):
            return DenseSearch(RowSubset(rows, group), rows[queries], own)
        computer = computer_for(rows[np.append(group, queries)], "l2")
        return SpaceScan(computer, len(group) + np.arange(len(queries)), len(group), own)

    def measure(self, coords: Array, output_map: LinearMap) -> QueryRecalls:
        """Return the recall of `coords`, which are the map's images of all rows."""
        coords = comparable_coords(coords, output_map)
        stored, among_train, among_new = (
            truth.per_query_recall(self._side(coords, group))
            for truth, group in zip(self._truths, self._groups, strict=True)
        )
        return QueryRecalls(stored, among_train - among_new)


class GivenQueries:
    """Some of the user's queries, with their true neighbours among all rows."""

    def __init__(self, rows: Rows | DaskArray, queries: Rows, metric: Metric, k: int) -> None:
        """`rows` are as their distances count, and `queries` as a map takes them."""
        self._queries, search = queries, search_points(PointSet(rows), scale_for_audit(queries, metric.normalizes))
        self._truth = GroundTruth(search, min(k, search.count))
        self.notes = tuple(filter(None, [copies_note(float(self._truth.are_copies.mean()))]))

    def measure(self, coords: Array | DaskArray, output_map: Map) -> QueryRecalls:
        with muted():  # A query may be clipped, which the recall then shows.
            images = output_map.transform(self._queries)
        unit, step = getattr(output_map, "unit", False), getattr(output_map, "step", None)
        search = search_points(PointSet(scale_for_audit(coords, unit, step)), _comparable(images, unit, step))
        recalls = self._truth.per_query_recall(search)
        return QueryRecalls(recalls, np.zeros(len(recalls)))


def slack_of_test(recalls: Array, count: int) -> float:
    """Predict how far the low end lies below the value, in a first test on `count` queries with such recalls."""
    value, low, _ = stream_estimate(np.resize(recalls, count), DELTA / 2)
    return float(value - low)


def _comparable(images: Array, unit: bool, step: float | None) -> Array:
    """Unlike a row's, a query's image may be all zeros. It then stays so, equally far from all rows."""
    if not unit:
        return scale_for_audit(images, False, step)
    out, has_direction = np.zeros(images.shape), images.any(axis=1)
    out[has_direction] = scale_for_audit(images[has_direction], True)
    return out


def apply_output_map(mapping: LinearMap, source: LocalRows, dtype: str | None, split: Split) -> tuple[LinearMap, Array]:
    """Return the result's map and its coordinates. Even the range of int8 is set without the held-out rows."""
    train = source.given[split.train] if dtype == "int8" and not source.metric.normalizes else None
    output_map = make_output_map(mapping, source, dtype, train, tuning.HEADROOM)
    with muted():  # A held-out row may be clipped. The recall and eps then show it, so no warning is needed.
        return output_map, output_map.transform(source.given)


class RecallEvaluator(MapEvaluator):
    """Measures recall on the test set.

    To keep that unbiased, the candidates must not depend on its results, except that the search ends at the first one
    that passes.
    """

    def __init__(self, problem: Problem, source: LocalRows, split: Split, method: str, origin: Origin) -> None:
        super().__init__(problem, method, origin)
        self._local, self._split, self._tests = source, split, 0
        stored, k, seed = np.arange(len(source.points)), self.request.k, self.request.seed
        self._query_set = (
            GivenQueries(source.rows, split.queries.test, source.metric, k)
            if split.queries
            else QuerySet(source.rows, split.test, stored, split.train, k, seed)
        )
        self._latest_failure: tuple[LinearMap, Array, str, Estimate] | None = None

    def meets(self, result: Embedding) -> bool:
        assert result.recall is not None
        return self._is_enough(result.recall)

    def _is_enough(self, recall: Estimate) -> bool:
        return bool((recall.low if self._split.queries else recall.value) >= (self.request.recall or 0.0))

    def rank(self, result: Embedding) -> tuple[float, ...]:
        return (0.0,)

    def should_stop(self) -> bool:
        return self.search_state.passed

    def evaluate(self, candidate: Candidate) -> Embedding | None:
        """Test one map. Each test gets a share of delta, so the interval holds whichever test ends the search."""
        self._tests += 1
        delta = DELTA if self.request.dim else DELTA / (self._tests * (self._tests + 1))
        with task(f"Checking {candidate.method} in {candidate.map.dim:,} dimensions"):
            output_map, coords = apply_output_map(candidate.map, self._local, self.request.dtype, self._split)
            recall = self._query_set.measure(coords, output_map).estimate(delta)
            if self._is_enough(recall):
                return self._result(output_map, coords, candidate.method, recall)
        self._latest_failure = output_map, coords, candidate.method, recall
        return None

    def fallback(self) -> Embedding:
        assert self._latest_failure is not None
        return self._result(*self._latest_failure)

    def _result(self, output_map: LinearMap, coords: Array, method: str, recall: Estimate) -> Embedding:
        result, worst = self._certify(output_map, coords, method, None)
        assert result is not None
        self.problem.close_pairs = find_close_pairs(self.source, worst)
        if isinstance(self._query_set, GivenQueries) and (parts := self._split.queries):
            count, others = parts.test.shape[0], parts.train.shape[0] + parts.validation.shape[0]
            note = (
                f"Of your queries, {others:,} were used to fit and choose the map, and the recall is that of the other "
                f"{count:,}. They searched the rows that the map was fitted to, so rows added later can fare worse."
            )
            return replace(result, recall=recall, queries=count, notes=(note, *self._query_set.notes))
        queries = len(self._split.test)
        note = (
            f"The recall is that of {queries:,} rows which took no part in fitting or choosing the map, as queries "
            f"among all {len(coords):,}, minus the advantage that fitted rows have over new ones."
        )
        return replace(result, recall=recall, _recall_is_for_new_rows=True, notes=(note,))

    def failure_message(self, closest: Embedding) -> str:
        assert closest.recall is not None
        if closest.recall.value >= (self.request.recall or 0.0):
            advice = (
                f"That is known only to be at least {at_least(closest.recall.low, 3)}. Give more queries, or lower "
                "recall."
            )
        elif closest.dim < self.source.in_dim:
            advice = "Raise dim, or lower recall."
        elif closest.coords.itemsize < 8:
            advice = f"Rounding to {closest.coords.dtype} alone loses that. Take a wider dtype, or lower recall."
        else:
            advice = "Lower recall."
        return (
            f"recall {self.request.recall:g} was not met. The closest result has recall "
            f"{at_least(closest.recall.value, 3)} in {counted(closest.dim, 'dimension')}. {advice}"
        )
