"""The entry point of `advise`, and the loop that tries each method."""

from collections.abc import Sequence
from dataclasses import replace

from lowdist.advice.advice import Advice
from lowdist.advice.baselines import baseline_methods, faiss_methods, has_faiss
from lowdist.advice.choice import Findings, Goal, make_choices, rank_options
from lowdist.advice.commands import DataFile, command_for
from lowdist.advice.evaluator import OptionEvaluator
from lowdist.advice.lowdist_methods import compress_methods, index_method, reduce_methods
from lowdist.advice.option import Method, Option
from lowdist.advice.sample import Sample, draw_sample
from lowdist.distances.metrics import check_metric
from lowdist.distances.pairs import pair_count
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.errors import InputError, Interrupted, LowdistError, TargetNotMet
from lowdist.runtime.notices import muted
from lowdist.runtime.options import check_fraction, check_int, check_seed
from lowdist.runtime.progress import shown_on, task
from lowdist.search.index import euclidean_points
from lowdist.spaces.points import PointsInput

_NO_GAIN = "With the shared parts, that is no smaller than the input."
_NOT_MET = "It could not do that for these rows in fewer bytes than they take."
_NOT_SHOWN = "It could not show that recall on your queries in fewer bytes than the rows take. More queries may help."
_NOT_FOR_DOT = "They keep Euclidean distances or cosines, and do not apply to dot products."


def advise(
    points: PointsInput,
    *,
    k: int = 10,
    distance: str = "euclidean",
    seed: int = 0,
    recall: float = 0.9,
    queries: PointsInput | None = None,
) -> Advice:
    """Compare ways of shrinking these rows by their size, their recall and their worst pair, and say which to use.

    It tries rounding, truncation, PCA, a random projection, sign bits, `reduce`, `compress` and `CompactIndex`, and
    faiss's quantisers if faiss is installed. All are measured with the same queries, which take no part in any fit. Up
    to 8,000 rows are all used, or fewer if they are wide. More rows are sampled, so a memory map may be larger than
    memory; on all the rows, an option of fixed size can then have a lower recall and a worse worst pair.

    Parameters
    ----------
    points : array-like, sparse matrix, data frame or Points
        The rows, at least 3.
    k : int, default 10
        Number of neighbours that recall counts.
    distance : {"euclidean", "cosine", "dot"}, default "euclidean"
        How you will compare the rows. Dot products have no meaningful ratios, so with "dot" no option has an eps, and
        `reduce` and `compress` by eps are left out.
    seed : int, default 0
        Seed of the sample, and of every method's random choices.
    recall : float, default 0.9
        Share of a query's `k` nearest rows that a search must find, strictly between 0 and 1. The smallest options
        that reach it are advised.
    queries : array-like, sparse matrix, data frame or Points, optional
        A random sample of the queries that you expect: at least 40, and a thousand or more serve well. Half of them, up
        to 2,000, fit the options and choose their sizes, and up to 1,000 of the others measure the recall. Without it,
        rows stand in for queries, and queries of another kind can have a much lower recall than the one reported.

    Returns
    -------
    Advice
        Every option with its figures, and the advised ones. Print it for a table and the calls to make.

    Raises
    ------
    InputError
        If there are fewer than 3 rows, they hold NaN or infinity, they are a Dask array or `Points` with another norm
        than l2, a row is all zeros under `distance="cosine"`, the queries are too few or do not fit the rows, or an
        option is out of range.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdist
    >>> rows = np.random.default_rng(0).standard_normal((50, 8), np.float32)
    >>> advice = lowdist.advise(rows)
    >>> [(option.name, option.row_bytes) for option in advice.options if option.family == "rounding"]
    [('float16', 16.0), ('int8', 8.0)]
    """
    return make_advice(points, None, k, distance, seed, recall, queries)


def make_advice(
    points: PointsInput,
    file: DataFile | None,
    k: int,
    distance: str,
    seed: int,
    recall: float,
    queries: PointsInput | None,
) -> Advice:
    """Run `advise`. With a `file`, the options get shell commands for that file instead of Python calls."""
    k, distance, seed = check_int("k", k), check_metric(distance).name, check_seed(seed)
    recall = check_fraction("recall", recall)
    if is_dask(points):
        raise InputError("advise works on one machine. Give it a random part of the Dask array: rows[some].compute()")
    point_set = euclidean_points(points, "advise")
    sample = draw_sample(point_set, k, distance, seed, str(file.path) if file else "The array", queries)
    methods = [*reduce_methods(sample, recall), *compress_methods(sample, recall), index_method(sample, recall)]
    methods += baseline_methods(sample)
    methods += faiss_methods(sample) if has_faiss() else ()
    with shown_on(None):
        evaluator = OptionEvaluator(sample, len(methods))
    tried, left_out = _try_methods(methods, sample, evaluator)
    if not sample.has_ratios:
        left_out = dict.fromkeys(("reduce", "compress by eps"), _NOT_FOR_DOT) | left_out
    for method in methods:
        if method.call and (option := tried.get(method.name)):
            size = option.total_bytes(len(point_set))
            command = command_for(method.call, file, point_set.given_labels, size, queries is not None)
            tried[method.name] = replace(option, command=command)
    options = rank_options(list(tried.values()))
    goal = Goal(recall, sample.count, not sample.is_whole, sample.stored, queries is not None)
    findings = Findings(
        options=tuple(options),
        choices=make_choices(options, goal),
        goal=goal,
        left_out=left_out,
        width=sample.width,
        row_bytes=sample.row_bytes,
        queries=sample.test_queries.shape[0],
        pairs=pair_count(sample.audited_count) if sample.has_ratios else 0,
        k=k,
        distance=distance,
        seed=seed,
        has_faiss=has_faiss(),
        tuning_queries=None if sample.queries is None else sample.queries.tuning.shape[0],
        copy_share=0.0 if sample.queries is None else evaluator.copy_share(),
    )
    return Advice(findings)


def _try_methods(
    methods: Sequence[Method], sample: Sample, evaluator: OptionEvaluator
) -> tuple[dict[str, Option], dict[str, str]]:
    """Return the options that the methods gave, and the reason for each method that gave none. Both are by name."""
    options, left_out = {}, {}
    with task("Trying ways to shrink the rows", len(methods)) as advance, shown_on(None), muted():
        for method in methods:
            try:
                encoded = method.apply()
                if encoded.row_bytes + encoded.shared_bytes / sample.count < sample.row_bytes:
                    options[method.name] = evaluator.measure(method, encoded)
                else:
                    left_out[method.name] = _NO_GAIN
            except TargetNotMet:  # Its own message would give row numbers within the sample.
                left_out[method.name] = _NOT_SHOWN if sample.queries and method.holds_recall else _NOT_MET
            except LowdistError as error:
                left_out[method.name] = str(error)
            except Interrupted:
                raise KeyboardInterrupt from None  # Its `best` is for the sample only, so it is dropped.
            advance(1)
    return options, left_out
