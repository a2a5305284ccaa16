"""Reduction by a random family: draw, check, and draw again."""

from lowdist.choosing.bisection import search_dimension
from lowdist.projections.bounds import UNPROVEN, min_dim
from lowdist.projections.linear_map import LinearMap
from lowdist.projections.projection import FAMILIES, Projection
from lowdist.reduction.judge import Trials
from lowdist.reduction.rows import Source
from lowdist.runtime.errors import InputError
from lowdist.runtime.randomness import redraw

WIDEST_ORTHOGONAL = 1 << 16  # Beyond this it is slow to draw, and hardly better than gaussian.


def draw_random(trials: Trials, family: str, most: int) -> None:
    """Find the least dimension up to `most`; or, if the request has a dimension, the best draw at `most`."""
    cloud, request = trials.cloud, trials.request
    draws = range(-(-request.effort.draws // 2) if trials.at_scale else request.effort.draws)

    def attempt(dim: int, draw: int) -> bool:
        projection = Projection(cloud.in_dim, dim, family=family, seed=redraw(request.seed, draw))
        return trials.attempt(LinearMap(cloud.in_dim, centre=cloud.centres.needed, projection=projection), family)

    if request.dim or request.eps is None:
        for draw in draws if request.max_pairs else [0]:
            attempt(most, draw)
    elif not request.max_pairs:
        if (dim := min_dim(cloud.count, request.eps, in_dim=cloud.in_dim, family=family)) <= most:
            attempt(dim, 0)
    else:
        precision = min(trials.precision, 0.03) if trials.at_scale or trials.precision == 1 else 0
        guess = likely_dim(cloud, family, request.eps)
        search_dimension(lambda dim: any(attempt(dim, draw) for draw in draws), guess, most, precision)


def likely_dim(cloud: Source, family: str, eps: float) -> int:
    """Where about every second draw passes."""
    model = "orthogonal" if family in ("orthogonal", "hadamard") else "gaussian"
    return min_dim(cloud.count, max(eps, 1e-6), delta=0.9, in_dim=cloud.in_dim, family=model)


def proven_family(cloud: Source, method: str) -> str:
    """A family whose dimension needs no audit: `method` itself, or for "auto" the one that needs the fewest."""
    if method == "auto":
        return "orthogonal" if cloud.in_dim <= WIDEST_ORTHOGONAL else "gaussian"
    if method in UNPROVEN or method not in FAMILIES:
        raise InputError(
            f"With max_pairs=0 nothing is checked, and no dimension is proven for {method}. "
            "Give dim, or use method gaussian."
        )
    return method
