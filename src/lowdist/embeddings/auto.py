"""method="auto": exact coordinates where there are any, and else the best method that the size allows."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec

import numpy as np

from lowdist.api.reduce import reduce
from lowdist.embeddings.euclidean import euclidean_coords, span_tolerance
from lowdist.embeddings.greedy import greedy
from lowdist.embeddings.optimal import optimal
from lowdist.embeddings.problem import EXACT, Candidate, Job
from lowdist.embeddings.refined.search import refined
from lowdist.embeddings.set_distances import bourgain, frechet, matousek
from lowdist.embeddings.signs import MOST_COLUMNS, signs
from lowdist.embeddings.tree import as_tree, tree_candidate
from lowdist.projections.linear_map import LinearMap
from lowdist.reduction.exact import SPAN, exact_maps
from lowdist.reduction.rows import Cloud
from lowdist.runtime.errors import TargetNotMet
from lowdist.spaces.points import Points

_MOST_TO_FIT = 30_000  # refined and greedy scan all pairs dozens of times.
_MOST_FOR_FRECHET = 2048
_MOST_FOR_OPTIMAL = {"l2": 40, "l1": 16, "linf": _MOST_FOR_FRECHET}


def auto(job: Job) -> Iterator[Candidate]:
    n = len(job.distinct)
    exact = _exact(job)
    # With a distortion to spend, fewer dimensions than the exact ones are worth a search.
    if exact and (job.distortion in (None, 1) or job.dim or exact.coords.shape[1] <= 3 or n > _MOST_TO_FIT):
        yield exact
        if job.last_distortion < 1.001:
            return
    solvable = n <= _MOST_FOR_OPTIMAL[job.norm] and (job.norm != "l2" or find_spec("cvxpy") is not None)
    if solvable and not (job.dim or job.distortion):
        yield from optimal(job)
        return
    for candidate in _fitted(job):
        if not (exact and job.distortion and exact.coords.shape[1] <= candidate.coords.shape[1]):
            yield candidate
    if exact:
        yield exact
    if solvable and (job.norm != "linf" or not job.dim or len(job.space) <= job.dim):
        yield from (found for found in optimal(job) if not job.dim or found.coords.shape[1] <= job.dim)


def _fitted(job: Job) -> Iterator[Candidate]:
    space = job.space
    if isinstance(space, Points) and space.norm == job.norm == "l2" and job.distortion and job.audited and not job.dim:
        yield from _linear(job, space, job.distortion)
    elif len(job.distinct) > _MOST_TO_FIT:
        yield from (matousek if job.norm == "linf" and job.distortion else bourgain)(job)
    elif job.norm == "linf":
        yield from greedy(job)
        if job.dim:
            yield from refined(job)
    else:
        yield from refined(job)


def _linear(job: Job, points: Points, distortion: float) -> Iterator[Candidate]:
    if distortion > 1:
        try:
            found = reduce(
                points, eps=min((distortion**2 - 1) / (distortion**2 + 1), 0.99), seed=job.seed, dtype="float64"
            )
        except TargetNotMet as miss:
            found = miss.best
        yield Candidate(found.method, found.coords, found.map)


def _exact(job: Job) -> Candidate | None:
    """Exact coordinates within `dim`, if the space has some that are quick to find."""
    space, n = job.space, len(job.space)
    most = job.dim or np.inf
    if isinstance(space, Points) and (space.norm == job.norm or space.array.shape[1] == 1):
        width = space.array.shape[1]
        mapping = LinearMap(width) if width <= most else None
        if job.norm == "l2":
            mapping = next(exact_maps(Cloud(space), job.dim or width, span_tolerance(space)), mapping)
        if mapping is None:
            return None
        mapping = replace(mapping, dtype="float64")
        return Candidate(SPAN, mapping.transform(space.array), replace(mapping, normalize=space.normalize), EXACT)
    if job.norm == "l2":
        coords, _ = euclidean_coords(space, job.dim or max(1, (1 << 24) // n))
        return None if coords is None else Candidate(SPAN, coords, theorem=EXACT)
    if job.norm == "l1":
        network = as_tree(space)
        found = None if network is None else tree_candidate(network)
        return found if found and found.coords.shape[1] <= most else None
    if (
        isinstance(space, Points)
        and space.norm == "l1"
        and 2 ** min(space.array.shape[1] - 1, MOST_COLUMNS) <= min(most, n, (1 << 27) // n)
    ):
        return next(signs(job))
    return next(frechet(job)) if n <= (job.dim or _MOST_FOR_FRECHET) else None
