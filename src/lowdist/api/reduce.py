"""`reduce`: fewer dimensions for Euclidean points, with a certificate."""

from dataclasses import replace

from numpy.typing import DTypeLike

from lowdist.certificates.budget import (
    MAX_PAIRS,
    MaxPairs,
    can_be_screened,
    checked_max_pairs,
    pair_budget,
    unless_default,
)
from lowdist.certificates.embedding import Embedding, Origin
from lowdist.choosing.chooser import choose
from lowdist.inputs.distributed import lazy_row_bytes
from lowdist.neighbors.recall.measuring import Question, measured_recall
from lowdist.reduction.distributed import DaskRows, search_lazily
from lowdist.reduction.judge import MapJudge
from lowdist.reduction.methods import METHODS, search_locally
from lowdist.reduction.problem import Problem, checked_request
from lowdist.reduction.rows import LocalRows
from lowdist.report.page import draw_embedding
from lowdist.runtime.distributed import is_lazy
from lowdist.runtime.errors import InputError, Interrupted, TargetNotMet
from lowdist.runtime.notices import call_text
from lowdist.runtime.options import one_of
from lowdist.spaces.points import PointSet, PointsInput, as_points


def reduce(
    points: PointsInput,
    *,
    eps: float | None = None,
    dim: int | None = None,
    method: str = "auto",
    seed: int = 0,
    effort: str = "normal",
    normalize: bool = False,
    max_pairs: MaxPairs = MAX_PAIRS,
    dtype: DTypeLike | None = None,
) -> Embedding:
    """Find the fewest dimensions that keep every squared distance within 1 ± `eps` (by default 0.1).

    With `dim`, find the least eps instead; with both, fail unless that eps is at most `eps`. The result
    never has more dimensions than the data spans. A request that cannot be met raises `TargetNotMet`.

    `method` is "auto", "learned", "pca" or a random family. `effort` is "fast", "normal" or "best".
    `normalize` scales rows to length 1 first, for cosine similarity. Above `max_pairs` pairs the audit
    samples; "all" never does, 0 skips it, and the default checks every pair of up to 250,000 dense rows.
    `dtype` fixes the coordinates' type, which else follows the input where it can.
    A Dask array stays on its workers, and gives lazy coordinates. Unless the audit is skipped, the result
    has its `recall` at 10.

    >>> reduce([[0, 0, 1], [3, 4, 1], [6, 8, 1]]).dim
    1
    """
    method, max_pairs = one_of("method", method, METHODS), checked_max_pairs(max_pairs, least=0)
    request = checked_request(eps, dim, seed, MAX_PAIRS, dtype, effort)
    source = DaskRows(points, normalize) if is_lazy(points) else LocalRows(_euclidean(points, normalize))
    budget = pair_budget(max_pairs, source.rows.shape[0], screened=can_be_screened(source.rows, "l2"))
    request = replace(request, max_pairs=budget)
    call = call_text(
        "reduce",
        eps=request.eps,
        dim=request.dim,
        method=method,
        effort=effort,
        seed=request.seed,
        normalize=source.normalize or None,
        dtype=request.dtype,
        max_pairs=unless_default(max_pairs),
    )
    problem = Problem(source, request)
    if isinstance(source, LocalRows):
        offers, space = search_locally(problem, source, method), source.points
        original, row_bytes = source.points, source.points.given_row_bytes
    else:
        offers, space = search_lazily(problem, source, method), source.rows
        original, row_bytes = PointSet(source.rows), lazy_row_bytes(points, source.count)
    judge = MapJudge(problem, method, Origin(space, call, (), request.eps, draw=draw_embedding))
    try:
        best = replace(choose(offers, judge), _input_row_bytes=row_bytes)
    except TargetNotMet as miss:
        miss.best = miss.best and _with_recall(replace(miss.best, _input_row_bytes=row_bytes), original, request.seed)
        raise
    except Interrupted as stop:
        stop.best = stop.best and replace(stop.best, _input_row_bytes=row_bytes)
        raise
    try:
        return _with_recall(best, original, request.seed)
    except KeyboardInterrupt:
        raise Interrupted(best) from None


def _with_recall(result: Embedding, original: PointSet, seed: int) -> Embedding:
    if result.certificate is None:
        return result
    return replace(result, recall=measured_recall(original, PointSet(result.coords), Question(seed=seed)))


def _euclidean(data: PointsInput, normalize: bool) -> PointSet:
    points = as_points(data, "reduce")
    if points.norm != "l2":
        raise InputError(
            f"reduce keeps Euclidean distances, and these points use {points.norm}, for which no linear map "
            "can do the same: the dimension needed can grow as a power of the number of points. Use embed "
            "for coordinates with a measured distortion, or Sketch(kind='cauchy') to estimate l1 distances."
        )
    if len(points) == 0:
        raise InputError("There are no rows to reduce.")
    return points.normalized() if normalize else points
