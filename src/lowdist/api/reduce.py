"""The entry point of `reduce`: it checks the options, runs a method from `reduction`, and measures the recall."""

from dataclasses import replace

from numpy.typing import DTypeLike

from lowdist.certificates.budget import (
    MAX_PAIRS,
    MaxPairs,
    can_be_screened,
    check_max_pairs,
    pair_budget,
    unless_default,
)
from lowdist.certificates.certify import scale_for_audit
from lowdist.certificates.embedding import Embedding, Origin
from lowdist.certificates.pairs.ignored import require_all_pairs
from lowdist.distances.metrics import CERTIFIED_METRICS, COSINE, EUCLIDEAN, Metric, check_metric
from lowdist.evaluation.queries import check_sample, split_sample
from lowdist.evaluation.recall import RecallSettings, measure_recall
from lowdist.inputs.arrays import Rows, is_dense_euclidean
from lowdist.inputs.distributed import dask_row_bytes
from lowdist.inputs.unit_rows import unit_rows
from lowdist.reduction.distributed import DaskRows, search_on_dask
from lowdist.reduction.evaluator import MapEvaluator
from lowdist.reduction.for_recall.evaluator import DELTA, GivenQueries, RecallEvaluator, split_queries, split_rows
from lowdist.reduction.for_recall.search import NEIGHBORS, search_for_recall
from lowdist.reduction.for_recall.tuning import MIN_QUERIES, MIN_ROWS
from lowdist.reduction.methods import METHODS, search_in_memory
from lowdist.reduction.notes import note_pairs_beyond_float32
from lowdist.reduction.problem import Candidate, Problem, check_request, with_recall_goal
from lowdist.reduction.rows import LocalRows
from lowdist.report.page import draw_embedding
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.errors import InputError, Interrupted, TargetNotMet
from lowdist.runtime.notices import call_text
from lowdist.runtime.options import check_choice, check_int, check_non_negative
from lowdist.selection import Candidates, choose
from lowdist.spaces.points import PointSet, PointsInput, as_points


def reduce(
    points: PointsInput,
    *,
    eps: float | None = None,
    dim: int | None = None,
    recall: float | None = None,
    k: int = 10,
    distance: str = "euclidean",
    ignore_below: float = 0.0,
    method: str = "auto",
    seed: int = 0,
    effort: str = "normal",
    normalize: bool = False,
    max_pairs: MaxPairs = MAX_PAIRS,
    dtype: DTypeLike | None = None,
    queries: PointsInput | None = None,
) -> Embedding:
    """Map points linearly to fewer dimensions, and certify how well their distances are kept.

    By default it finds as few dimensions as it can in which every squared distance is within a factor 1 ± `eps` of
    the original, and checks the pairs to prove it. With `recall` in place of `eps`, it keeps nearest neighbours
    instead. With `dim`, the dimension is fixed, and it finds the best map of that size.

    The certificate covers the rows that were given. A fitted map treats new rows worse, and `Embedding.unseen`
    estimates by how much. For a promise about rows that do not exist yet, use `Projection` with `min_dim`.

    Parameters
    ----------
    points : array-like, sparse matrix, data frame, Points or Dask array
        The rows to reduce. A Dask array stays on its workers and gives lazy coordinates. It allows `"auto"`, the
        random families, and `"pca"` for up to 4,096 columns, but not `recall`.
    eps : float, optional
        Allowed relative error of every squared distance, or of 1 - cosine, strictly between 0 and 1. It is 0.1 if
        none of `eps`, `dim` and `recall` is given.
    dim : int, optional
        Number of dimensions. The result can have fewer, if the data spans fewer. Alone, it asks for the smallest eps;
        with `eps` or `recall`, the call fails unless that is met too. With `method="neighbors"` it asks for the best
        recall instead. So it does with `method="auto"` and either `queries` or `distance="cosine"`, for at least 60
        rows in memory.
    recall : float, optional
        Share of a query's `k` nearest neighbours to keep, strictly between 0 and 1. It takes at least 60 rows. With
        `queries`, the low end of the interval must reach it. Without, rows that are held out of the fit stand in for
        queries, and the measured value must. The worst pair is certified but not aimed at, so `eps` cannot be given
        too.
    k : int, default 10
        Number of neighbours that recall counts.
    distance : {"euclidean", "cosine"}, default "euclidean"
        How rows are compared. With `"cosine"`, compare the coordinates by their own cosine.
    ignore_below : float, default 0.0
        Pairs closer than this, such as near duplicates, need not keep their ratio. The certificate counts them. It is
        a Euclidean distance; for cosines, that between the rows after they are scaled to length 1.
    method : str, default "auto"
        How the map is found.

        - `"auto"`: the best of the others that the size of the data allows.
        - `"learned"`: a map optimised for the worst pairs, which usually needs the fewest dimensions for `eps`.
        - `"neighbors"`: a map optimised for recall.
        - `"pca"`: principal components; for `eps`, with a random projection of the remaining ones.
        - A family of `Projection`, such as `"gaussian"`: a random map, drawn again until it passes.
    seed : int, default 0
        Seed of all random choices.
    effort : {"fast", "normal", "best"}, default "normal"
        How long to search for a better map. It limits work, not seconds, so the result does not depend on the clock.
    normalize : bool, default False
        Scale the input rows to length 1 first. The map then does the same. Unlike with `distance="cosine"`, compare
        the coordinates by Euclidean distance.
    max_pairs : int or "all", optional
        With more pairs than this, the audit checks a sample and the certificate says so. `"all"` never samples, and 0
        skips the audit. The default checks every pair of up to 250,000 dense rows, or 100,000 sparse or very wide
        ones.
    dtype : {"float64", "float32", "float16", "int8"}, optional
        Type of the coordinates. All figures are for the rounded values. The default is float32 for float32 and
        float16 input, unless that cannot hold the result accurately enough, and float64 for all else.
    queries : array-like, sparse matrix, data frame or Points, optional
        A random sample of the queries that you expect. Without it, rows stand in for queries, and queries of another
        kind can have a much lower recall than the one reported. If the goal is recall, some of them fit and choose the
        map, and the others test it; a thousand or more serve well. Otherwise they only measure it.

    Returns
    -------
    Embedding
        The coordinates (`coords`), the `map` for new rows, the `certificate` and the `recall`.

    Raises
    ------
    TargetNotMet
        If no map meets `eps` or `recall`, or the queries are too few to show that one does. Its `best` is the closest
        result.
    InputError
        If the rows are empty, hold NaN or infinity, are `Points` with another norm than l2, or have a row of zeros
        that must be scaled to length 1; or if an option is out of range or conflicts with another.
    KeyboardInterrupt
        On Ctrl-C. During the search, its `best` is the best result so far that meets the request, or None.

    Examples
    --------
    These 100 rows have 50 columns, but lie in a subspace of 3 dimensions.

    >>> import numpy as np
    >>> import lowdist
    >>> rng = np.random.default_rng(0)
    >>> rows = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 50))
    >>> result = lowdist.reduce(rows, eps=0.1)
    >>> result.coords.shape
    (100, 3)
    >>> result.certificate.eps <= 0.1
    True
    >>> result.map.transform(rows[:2]).shape
    (2, 3)
    """
    method, max_pairs = check_choice("method", method, [*METHODS, NEIGHBORS]), check_max_pairs(max_pairs, least=0)
    request = replace(check_request(eps, dim, seed, MAX_PAIRS, dtype, effort), k=check_int("k", k))
    metric = check_metric(distance, CERTIFIED_METRICS)
    source = _row_source(points, normalize, metric, check_non_negative("ignore_below", ignore_below))
    count, is_local = source.rows.shape[0], isinstance(source, LocalRows)
    sample = None if queries is None else _check_queries(queries, source)
    recall_by_default = (
        (metric.normalizes or sample is not None)
        and method == "auto"
        and request.eps is None
        and is_local
        and count >= MIN_ROWS
    )
    if recall is not None or method == NEIGHBORS or recall_by_default:
        request = with_recall_goal(request, recall, eps)
        _check_recall_request(source, method)
        if sample is not None and sample.shape[0] < MIN_QUERIES:
            raise InputError(
                f"Fitting, choosing and testing a map take at least {MIN_QUERIES} queries, and there are "
                f"{sample.shape[0]}. Give more, or leave them out so that rows stand in for them."
            )
    budget = pair_budget(max_pairs, count, screened=can_be_screened(source.rows, "l2"))
    if budget and source.ignore_below and not is_dense_euclidean(source.rows, "l2"):
        require_all_pairs(count, budget)
    request = replace(request, max_pairs=budget)
    call = call_text(
        "reduce",
        eps=request.eps,
        dim=request.dim,
        recall=request.recall,
        k=None if request.k == 10 else request.k,
        distance=distance if metric != EUCLIDEAN else None,
        ignore_below=source.ignore_below or None,
        method=method,
        effort=effort,
        seed=request.seed,
        normalize=(source.normalize and not metric.normalizes) or None,
        dtype=request.dtype,
        max_pairs=unless_default(max_pairs),
    )
    call = call if sample is None else f"{call[:-1]}, queries=queries)"
    problem = Problem(source, request)
    if isinstance(source, LocalRows):
        space, original, row_bytes = source.points, source.points, source.given_row_bytes
    else:
        space, original, row_bytes = source.rows, PointSet(source.rows), dask_row_bytes(points, source.count)
    origin = Origin(space, call, (), request.eps, draw=draw_embedding)
    try:
        best = replace(
            choose(*_start_search(problem, source, method, effort, origin, sample)), _input_row_bytes=row_bytes
        )
    except TargetNotMet as miss:
        miss.best = miss.best and _with_recall(
            replace(miss.best, _input_row_bytes=row_bytes), original, sample, request.seed
        )
        raise
    except Interrupted as stop:
        stop.best = stop.best and replace(stop.best, _input_row_bytes=row_bytes)
        raise
    try:
        return _with_recall(best, original, sample, request.seed)
    except KeyboardInterrupt:
        raise Interrupted(best) from None


def _row_source(points: PointsInput, normalize: bool, metric: Metric, ignore_below: float) -> LocalRows | DaskRows:
    if is_dask(points):
        return DaskRows(points, normalize, metric=metric, ignore_below=ignore_below)
    return LocalRows(
        _euclidean_points(points, normalize and not metric.normalizes), metric=metric, ignore_below=ignore_below
    )


def _check_queries(queries: PointsInput, source: LocalRows | DaskRows) -> Rows:
    """Return the queries scaled as the rows are that the map is applied to."""
    sample = check_sample(queries, source.in_dim, source.names, COSINE if source.normalize else EUCLIDEAN)
    return unit_rows(sample, "queries") if source.normalize and not source.metric.normalizes else sample


def _check_recall_request(source: LocalRows | DaskRows, method: str) -> None:
    """Raise unless a map can be fitted for recall, which needs enough rows in memory to hold some out."""
    if method == "learned":
        raise InputError("Method learned is fitted to the worst pair. For recall, leave the method out.")
    if not isinstance(source, LocalRows):
        raise InputError(
            "On a Dask array reduce cannot aim at recall. Compute a random sample of the rows, reduce that, and give "
            "the whole array to its map.transform."
        )
    if len(source.points) < MIN_ROWS:
        raise InputError(
            f"Recall for new rows is measured on rows that are kept out of the fit, which takes at least {MIN_ROWS} "
            f"rows, and there are {len(source.points)}. Give eps instead."
        )


def _start_search(
    problem: Problem, source: LocalRows | DaskRows, method: str, effort: str, origin: Origin, queries: Rows | None
) -> tuple[Candidates[Candidate, None], MapEvaluator]:
    """Return the method's candidates, and the evaluator that goes with them."""
    if not isinstance(source, LocalRows):
        by_pairs = MapEvaluator(problem, method, origin)
        return by_pairs.never_larger(search_on_dask(problem, source, method)), by_pairs
    if not problem.request.neighbors:
        note_pairs_beyond_float32(source, problem.request)
        by_pairs = MapEvaluator(problem, method, origin)
        return by_pairs.never_larger(search_in_memory(problem, source, method)), by_pairs
    count, seed, is_dim_given = len(source.points), problem.request.seed, problem.request.recall is None
    split = split_rows(count, seed) if queries is None else split_queries(count, queries, seed, is_dim_given)
    evaluator = RecallEvaluator(problem, source, split, method, origin)
    return search_for_recall(problem, source, split, method, effort), evaluator


def _with_recall(result: Embedding, original: PointSet, queries: Rows | None, seed: int) -> Embedding:
    """Return the result with its recall measured, unless it has one already or audits are turned off."""
    if result.certificate is None or result.recall is not None:
        return result
    if queries is not None:
        used, metric = (
            queries[split_sample(queries.shape[0], (), seed)[0]],
            COSINE if result.certificate.cosine else EUCLIDEAN,
        )
        given = GivenQueries(original.rows, used, metric, result.k)
        recall = given.measure(result.coords, result.map).estimate(DELTA)
        return replace(result, recall=recall, queries=used.shape[0], notes=(*result.notes, *given.notes))
    coords = PointSet(scale_for_audit(result.coords, result.certificate.cosine))
    return replace(result, recall=measure_recall(original, coords, RecallSettings(k=result.k, seed=seed)))


def _euclidean_points(data: PointsInput, normalize: bool) -> PointSet:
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
