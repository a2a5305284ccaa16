"""`reduce`: fewer dimensions for Euclidean points, with a certificate."""

from math import inf
from typing import Any

from lowdist.api.audit import MAX_PAIRS
from lowdist.certificates.embedding import Embedding
from lowdist.projections.projection import FAMILIES, fastest_faithful
from lowdist.reduction.distributed import LazyCloud, search_lazily
from lowdist.reduction.exact import LARGEST_SPAN, exact_maps, try_exact
from lowdist.reduction.fitting.space import Frame, frame_width
from lowdist.reduction.judge import Trials
from lowdist.reduction.learned.search import learn
from lowdist.reduction.pca import fit_pca
from lowdist.reduction.problem import checked_request
from lowdist.reduction.random import WIDEST_ORTHOGONAL, draw_random, likely_dim, proven_family
from lowdist.reduction.remarks import explained, shortfall
from lowdist.reduction.rows import Cloud
from lowdist.runtime.distributed import is_lazy
from lowdist.runtime.errors import InputError, Interrupted, TargetNotMet
from lowdist.runtime.options import one_of
from lowdist.spaces.points import Points, as_points

_FITTED = {"learned": learn, "pca": fit_pca}
_QUICK_SPAN = 256  # A span up to this size is found before searching, so that no audit is spent above it.
_WITHIN_REACH = 0.6  # A cheaper method gets its full search if its rough figure times this would win.


def reduce(
    points: Any,
    *,
    eps: float | None = None,
    dim: int | None = None,
    method: str = "auto",
    seed: int = 0,
    effort: str = "normal",
    normalize: bool = False,
    max_pairs: int = MAX_PAIRS,
    dtype: Any = None,
) -> Embedding:
    """Find the fewest dimensions that keep every squared distance within 1 ± `eps` (by default 0.1).

    With `dim`, find the least eps instead; with both, fail unless that eps is at most `eps`. The result
    never has more dimensions than the data spans. A request that cannot be met raises `TargetNotMet`.

    `method` is "auto", "learned", "pca" or a random family. `effort` is "fast", "normal" or "best".
    `normalize` scales rows to length 1 first, for cosine similarity. Above `max_pairs` pairs the audit
    samples; 0 skips it. `dtype` fixes the coordinates' type, which else follows the input where it can.
    A Dask array stays on its workers, and gives lazy coordinates.

    >>> reduce([[0, 0, 1], [3, 4, 1], [6, 8, 1]]).dim
    1
    """
    method = one_of("method", method, ["auto", *_FITTED, *FAMILIES])
    request = checked_request(eps, dim, seed, max_pairs, dtype, effort)
    cloud = LazyCloud(points, normalize) if is_lazy(points) else Cloud(_euclidean(points, normalize))
    trials, space = Trials(cloud, request), cloud.points if isinstance(cloud, Cloud) else cloud.rows
    try:
        reason = _search(trials, cloud, method) if isinstance(cloud, Cloud) else search_lazily(trials, cloud, method)
        trials.finish()
    except KeyboardInterrupt:
        raise Interrupted(explained(trials, method, None, space) if trials.meets(trials.best) else None) from None
    embedding = explained(trials, method, reason, space)
    if not trials.meets(embedding):
        raise TargetNotMet(shortfall(trials, method), embedding)
    return embedding


def _euclidean(data: Any, normalize: bool) -> Points:
    points = as_points(data, "reduce")
    if points.norm != "l2":
        raise InputError(
            f"reduce keeps Euclidean distances, and these points use {points.norm}, for which no linear map "
            "can do the same: the dimension needed can grow as a power of the number of points. Use embed "
            "for coordinates with a measured distortion, or Sketch(kind='cauchy') to estimate l1 distances."
        )
    if len(points) == 0:
        raise InputError("There are no rows to reduce.")
    if normalize and not points.normalize:
        names, points = points._names, Points(points.array, labels=points._labels, normalize=True)
        points._names = names
    return points


def _search(trials: Trials, cloud: Cloud, method: str) -> str | None:
    """Offer candidates to `trials`. For "auto", return the reason for its choice."""
    request = trials.request
    span = next(exact_maps(cloud, request.dim or _QUICK_SPAN, request.span_eps), None)
    most = min(request.dim or cloud.most_dims, cloud.most_dims)
    if span and request.dim:
        if try_exact(trials, cloud, most):
            return None
        most = min(most, span.dim)  # Rounding spoilt the exact coordinates; another map may be luckier.
    elif not request.dim:
        most = min(span.dim if span else most, most) - 1
    reason = None
    if most >= 1 and len(cloud.distinct) > 1:
        if not request.max_pairs and not request.dim:
            draw_random(trials, proven_family(cloud, method), most)
        elif method == "auto":
            reason = _choose(trials, cloud, most)
        elif method in _FITTED:
            _FITTED[method](trials, Frame(cloud, request.seed), most)
        else:
            draw_random(trials, method, most)
    if not request.dim:
        if trials.best and trials.meets(trials.best):
            try_exact(trials, cloud, trials.best.dim)
        else:  # The varying columns themselves are the last resort, even if there are more of them than rows.
            try_exact(trials, cloud, max(cloud.most_dims, min(len(cloud.columns), LARGEST_SPAN)))
    return reason


def _choose(trials: Trials, cloud: Cloud, most: int) -> str:
    """A rough pca first, so that an interrupted run has a result; then the best that the size allows."""
    request = trials.request

    def score() -> float:
        """The best result's dimension, or with `dim` its eps."""
        best = trials.best
        if best is None or best.certificate is None or not (request.dim or trials.meets(best)):
            return inf
        return best.certificate.eps if request.dim else best.dim

    numbers = len(cloud.points) * frame_width(cloud)
    learnable = numbers <= request.effort.most_numbers
    # Fitting copies the rows, which for large sparse data is far more than the input.
    fittable = learnable or (not cloud.is_sparse and numbers <= 4 * request.effort.most_numbers)
    if fittable:
        frame = Frame(cloud, request.seed)
        if request.max_pairs or not learnable:
            fit_pca(trials, frame, most, rough=True)
        rough = score() if request.dim else min(score(), most)
        if learnable:
            learn(trials, frame, most)
        if request.max_pairs and _WITHIN_REACH * rough <= score():
            fit_pca(trials, frame, most)
        del frame
    fastest = "sparse" if cloud.is_sparse else fastest_faithful(cloud.in_dim, most)
    for family in dict.fromkeys([fastest, *FAMILIES] if learnable else [fastest]):
        affordable = family != "orthogonal" or cloud.in_dim <= WIDEST_ORTHOGONAL
        likely = 0 if request.dim or not request.eps else min(likely_dim(cloud, family, request.eps), most)
        if affordable and _WITHIN_REACH * likely <= score() and (request.max_pairs or not trials.best):
            draw_random(trials, family, most)
    if learnable:
        return "it did best of learned, pca and random maps"
    tried = "pca and random maps" if fittable else "the random maps"
    return (
        f"it did best of {tried}; learning a map would take long at this size (ask for method learned, or effort best)"
    )
