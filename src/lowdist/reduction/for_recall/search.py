"""The search for the smallest dimension that reaches a recall, or for the best recall in a given dimension.

All choices are made on the validation set, so that the test set stays unseen.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from math import ceil
from typing import NamedTuple, TypeAlias

import numpy as np

from lowdist.projections.linear_map import LinearMap
from lowdist.projections.projection import FAMILIES, Projection, default_family
from lowdist.reduction.exact import SPAN
from lowdist.reduction.fitting import MAX_WIDTH
from lowdist.reduction.for_recall import tuning
from lowdist.reduction.for_recall.evaluator import (
    GivenQueries,
    QueryRecalls,
    QuerySet,
    Split,
    apply_output_map,
    slack_of_test,
)
from lowdist.reduction.for_recall.fit import FitState, NeighborFit, TrainingSample
from lowdist.reduction.problem import Candidate, Problem
from lowdist.reduction.rows import LocalRows
from lowdist.runtime.progress import task
from lowdist.selection import Bisection, Candidates

NEIGHBORS = "neighbors"
_MIN_ROWS_TO_FIT = 16  # With fewer distinct training rows, plain PCA is used.
_MAX_OUTPUT_NUMBERS = 1 << 28  # A limit for sparse rows, whose dense coordinates could be far larger than the input.


class Trial(NamedTuple):
    """A candidate map with its recall on the validation set."""

    candidate: Candidate
    recalls: QueryRecalls
    slack: float = 0.0  # How far the low end of the test's interval will lie below its value, if that end must pass.

    @property
    def dim(self) -> int:
        return self.candidate.map.dim

    @property
    def safe_recall(self) -> float:
        """A lower confidence bound: a recall that the test set will very likely confirm."""
        return (
            self.recalls.value
            - (tuning.QUERY_MARGIN if self.slack else tuning.MARGIN) * self.recalls.error
            - self.slack
        )


TrialOfDim: TypeAlias = Callable[[int], Trial]


class MapTrials:
    """Builds the map of each method in any dimension, and measures it once on the validation set."""

    def __init__(self, problem: Problem, source: LocalRows, split: Split, effort: str) -> None:
        self._request, self._source, self._split = problem.request, source, split
        self.effort = tuning.EFFORTS[effort]
        self._cache: dict[tuple[str, int], Trial] = {}
        self._from_scratch: dict[int, FitState] = {}

    @cached_property
    def sample(self) -> TrainingSample:
        queries = self._split.queries.train if self._split.queries else None
        return TrainingSample(self._source, self._split.train, self.effort.rows, self._request.seed, queries)

    @cached_property
    def _fit(self) -> NeighborFit:
        rows, queries, normalize = self.sample.rows, self.sample.queries, self._source.metric.normalizes
        return NeighborFit(rows, self.effort.anchors, self._request.k, normalize, queries, self._request.seed)

    @cached_property
    def _query_set(self) -> QuerySet | GivenQueries:
        train, queries, _, given = self._split
        if given:
            return GivenQueries(self._source.rows, given.validation, self._source.metric, self._request.k)
        return QuerySet(
            self._source.rows, queries, np.union1d(train, queries), train, self._request.k, self._request.seed
        )

    def _try(self, method: str, dim: int, make: Callable[[], LinearMap]) -> Trial:
        if (method, dim) not in self._cache:
            with task(f"Trying {method} in {dim:,} dimensions"):
                mapping = make()
                output_map, coords = apply_output_map(mapping, self._source, self._request.dtype, self._split)
                recalls = self._query_set.measure(coords, output_map)
                slack = slack_of_test(recalls.recall, given.test.shape[0]) if (given := self._split.queries) else 0.0
                self._cache[method, dim] = Trial(Candidate(method, mapping), recalls, slack)
        return self._cache[method, dim]

    def make_map(self, method: str, dim: int) -> LinearMap:
        """Return the PCA map or the fitted map. A fit starts from an earlier one of a similar dimension, if any."""
        if method != NEIGHBORS:
            return self.sample.map(self.sample.pca_weights(dim))
        near = [other for other in self._from_scratch if abs(other - dim) <= tuning.WARM_START_RANGE * dim]
        steps, seed = self.effort.steps, self._request.seed
        if near:
            start = self._fit.resize(self._from_scratch[min(near, key=lambda other: abs(other - dim))], dim)
            divisor = tuning.WARM_START_DIVISOR
            fitted = self._fit.train(start, steps // divisor, seed + dim, divisor**-1)
        else:
            fitted = self._from_scratch[dim] = self._fit.train(FitState(self.sample.pca_weights(dim)), steps, seed)
        return self.sample.map(fitted.weights)

    def try_pca(self, dim: int) -> Trial:
        return self._try("pca", dim, lambda: self.make_map("pca", dim))

    def try_fitted(self, dim: int) -> Trial:
        """Return the fitted map's trial, or that of PCA if PCA is clearly better. Fitting seldom does harm."""
        pca = self.try_pca(dim)
        if len(self.sample.rows) < _MIN_ROWS_TO_FIT or pca.recalls.value == 1:
            return pca
        fitted = self._try(NEIGHBORS, dim, lambda: self.make_map(NEIGHBORS, dim))
        return pca if pca.recalls.beats(fitted.recalls) else fitted

    def random_trials(self, family: str) -> TrialOfDim:
        in_dim, seed = self._source.in_dim, self._request.seed

        def make(dim: int) -> LinearMap:
            projection = Projection(in_dim, dim, family=family, seed=seed)
            return LinearMap(in_dim, centre=self.sample.centre, projection=projection)

        return lambda dim: self._try(family, dim, lambda: make(dim))


def search_for_recall(
    problem: Problem, source: LocalRows, split: Split, method: str, effort: str
) -> Candidates[Candidate, None]:
    """Yield the chosen map, then ever larger ones in case it fails on the test set, and last the identity."""
    request, trials = problem.request, MapTrials(problem, source, split, effort)
    affordable = max(_MAX_OUTPUT_NUMBERS // len(source.points), 1)
    widest = min(source.in_dim, affordable) if source.is_sparse else source.in_dim
    identity = Candidate(SPAN, LinearMap(source.in_dim))
    if (request.dim or 0) >= source.in_dim or source.in_dim == 1:
        yield identity
        return
    max_dim = request.dim or min(widest, source.in_dim - 1)
    searches = _searches(trials, source, method, max_dim)
    if request.dim:
        tried = [make(min(max_dim, limit)) for make, limit in searches]
        chosen = max(tried, key=lambda tried: tried.recalls.value).candidate
        is_short = split.queries or len(source.points) < tuning.REFIT_BELOW_ROWS
        if chosen.method not in FAMILIES and effort != "fast" and is_short:
            more = MapTrials(problem, source, split.with_validation_in_training(), effort)
            chosen = chosen._replace(map=more.make_map(chosen.method, chosen.map.dim))
        yield chosen
        return
    assert request.recall is not None
    best: tuple[int, TrialOfDim, int] | None = None
    for make, limit in searches:
        ceiling = min(limit, max_dim if best is None else best[0] - 1)
        if ceiling and (dim := _min_dim(trials, make, request.recall, ceiling, has_incumbent=best is not None)):
            best = dim, make, min(limit, max_dim)
    if best is not None:
        dim, make, limit = best
        yield from (make(larger).candidate for larger in _growing_dims(dim, limit))
    if widest == source.in_dim:
        yield identity
    else:
        yield searches[-1][0](min(max_dim, searches[-1][1])).candidate


def _searches(trials: MapTrials, source: LocalRows, method: str, max_dim: int) -> list[tuple[TrialOfDim, int]]:
    """Return the kinds of map to try, each with the largest dimension that it can have."""
    if method in FAMILIES:
        return [(trials.random_trials(method), max_dim)]
    fitted: TrialOfDim = trials.try_pca if method == "pca" else trials.try_fitted
    searches = [(fitted, trials.sample.width)]
    if method == "auto":  # If the training rows do not span the new ones, a random map can be better.
        family = "orthogonal" if source.in_dim <= MAX_WIDTH else default_family(source.in_dim, max_dim)
        searches.append((trials.random_trials("sparse" if source.is_sparse else family), max_dim))
    return searches


def _min_dim(trials: MapTrials, make: TrialOfDim, target: float, max_dim: int, *, has_incumbent: bool) -> int | None:
    """Return the smallest dimension that safely reaches `target`, or None if `max_dim` does not."""
    if has_incumbent and make(max_dim).safe_recall < target:
        return None
    guess, precision = min(max_dim, max(1, min(max_dim // 3, 256))), trials.effort.precision
    if make == trials.try_fitted:  # Fits are expensive, so search with PCA first to get a good guess.
        guess = _bisect(trials.try_pca, target, guess, max_dim, 0.1) or max_dim
        gain = make(guess).safe_recall - trials.try_pca(guess).safe_recall
        guess = _bisect(trials.try_pca, target - gain, guess, max_dim, precision) or max_dim
    return _bisect(make, target, guess, max_dim, precision)


def _bisect(make: TrialOfDim, target: float, guess: int, max_dim: int, precision: float) -> int | None:
    search, smallest = Bisection(guess, max_dim, precision), None
    for dim in search:
        search.passed = make(dim).safe_recall >= target
        smallest = dim if search.passed else smallest
    return smallest


def _growing_dims(dim: int, max_dim: int) -> Iterator[int]:
    growth = tuning.GROWTH
    while dim <= max_dim:
        yield dim
        dim, growth = ceil(dim * growth), growth**2
