"""method="auto": a rough pca first, so that an interrupted run has a result; then the best that the size allows."""

from math import inf

from lowdist.choosing.chooser import Offers
from lowdist.projections.projection import FAMILIES, fastest_faithful
from lowdist.reduction.fitting.space import FittingSpace, fitting_width
from lowdist.reduction.learned.search import learn
from lowdist.reduction.pca import fit_pca
from lowdist.reduction.problem import Candidate, Problem
from lowdist.reduction.random import WIDEST_ORTHOGONAL, draw_random, likely_dim
from lowdist.reduction.rows import LocalRows

_WITHIN_REACH = 0.6  # A cheaper method gets its full search if its rough figure times this would win.


def auto(problem: Problem, source: LocalRows, most: int) -> Offers[Candidate, None]:
    request, standings = problem.request, problem.standings
    numbers = len(source.points) * fitting_width(source)
    learnable = numbers <= request.effort.most_numbers
    # Fitting copies the rows, which for large sparse data is far more than the input.
    fittable = learnable or (not source.is_sparse and numbers <= 4 * request.effort.most_numbers)
    if fittable:
        yield from _fitted(problem, FittingSpace(source, request.seed), most, learnable)
    fastest = "sparse" if source.is_sparse else fastest_faithful(source.in_dim, most)
    for family in dict.fromkeys([fastest, *FAMILIES] if learnable else [fastest]):
        affordable = family != "orthogonal" or source.in_dim <= WIDEST_ORTHOGONAL
        likely = 0 if request.dim or not request.eps else min(likely_dim(source, family, request.eps), most)
        if affordable and _WITHIN_REACH * likely <= _score(problem) and (request.max_pairs or not standings.best):
            yield from draw_random(problem, family, most)
    if learnable:
        problem.reason = "it did best of learned, pca and random maps"
    else:
        problem.reason = (
            f"it did best of {'pca and random maps' if fittable else 'the random maps'}; learning a map would take "
            "long at this size (ask for method learned, or effort best)"
        )


def _fitted(problem: Problem, space: FittingSpace, most: int, learnable: bool) -> Offers[Candidate, None]:
    request = problem.request
    if request.max_pairs or not learnable:
        yield from fit_pca(problem, space, most, rough=True)
    rough = _score(problem) if request.dim else min(_score(problem), most)
    if learnable:
        yield from learn(problem, space, most)
    if request.max_pairs and _WITHIN_REACH * rough <= _score(problem):
        yield from fit_pca(problem, space, most)


def _score(problem: Problem) -> float:
    """The best result's dimension, or with `dim` its eps."""
    best = problem.standings.best
    if best is None or best.certificate is None or not (problem.request.dim or problem.standings.best_passed):
        return inf
    return best.certificate.eps if problem.request.dim else best.dim
