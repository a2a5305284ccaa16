"""`evaluate`: the recall of anybody's index, against an exact search."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lowdist.api.evaluation import Evaluation
from lowdist.distances.metrics import check_metric
from lowdist.evaluation.answers.ids import ID_KINDS, LABELS
from lowdist.evaluation.answers.scoring import Settings, score
from lowdist.evaluation.answers.shapes import ask, read_found
from lowdist.evaluation.answers.tables import Context
from lowdist.evaluation.queries import check_sample
from lowdist.inputs.distributed import as_dask_rows
from lowdist.inputs.labels import check_labels, in_order_of
from lowdist.inputs.types import Labels, LabelsInput, Unchecked
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import muted, note
from lowdist.runtime.options import check_choice, check_fraction, check_int
from lowdist.search.lookups import new_labels
from lowdist.spaces.points import PointSet, PointsInput, as_points, own_labels


def evaluate(
    points: PointsInput,
    queries: PointsInput,
    found: Unchecked | Callable[[Any], Any],
    *,
    k: int | None = None,
    distance: str = "euclidean",
    delta: float = 0.01,
    labels: LabelsInput | None = None,
    ids: str | None = None,
    show: LabelsInput | None = None,
    show_queries: LabelsInput | None = None,
) -> Evaluation:
    """Measure the recall of any index or vector store, against an exact search of the same rows.

    A query's recall is the share of its `k` nearest rows that its answer holds. A row that ties with the `k`-th nearest
    counts as one of them. An id that is missing, repeated or unknown counts as a miss, and the result names it.

    Parameters
    ----------
    points : array-like, sparse matrix, data frame, Dask array or Points
        All the rows that the index should find. A memory map is read in blocks, and never copied whole.
    queries : array-like, sparse matrix, data frame or Points
        A random sample of the queries that you expect. If you tuned the index on them, the recall is optimistic.
    found : array-like, list of lists, data frame, dict, Neighbors or callable
        The ids that the index returned, best first, with a row for each query. -1, None and NaN are padding. A pair of
        distances and ids, as from faiss, is taken too, and so is a table with the columns `query` and `id`. Or a
        function that takes one query, as a 1-D array or a sparse row, and returns its ids. It is called once for each
        query, in order, on this thread.
    k : int, optional
        The number of neighbours that you asked the index for. Only the first `k` ids of an answer count. The default
        is the length of the longest answer, padding included, which cannot show that all answers were cut short.
    distance : {"euclidean", "cosine", "dot"}, default "euclidean"
        What the index is meant to search by. With "dot", the largest dot product is the nearest.
    delta : float, default 0.01
        The probability that the interval misses the true recall.
    labels : sequence, optional
        The id under which the index holds each row. The default is the labels of a frame or of `Points`.
    ids : {"labels", "positions", "one-based"}, optional
        What the answers hold: labels, positions counted from 0, or positions counted from 1. By default they are
        labels if the rows have some, unless over twice as many of the ids are positions as are labels. 5 matches the
        label "5". If another reading would give a much higher recall, a note says so.
    show : sequence, optional
        A text for each row, to show beside it in the report.
    show_queries : sequence, optional
        The same for each query.

    Returns
    -------
    Evaluation
        The recall with its interval, that of each query, and the faulty answers.

    Raises
    ------
    InputError
        If there are no rows or no queries, they hold NaN or infinity or differ in width, there is not one answer for
        each query, an answer holds distances or anything else that is no id, an id is the label of several rows, or an
        option is out of range. An exception in your function is raised as it is, with a note that names the query.

    See Also
    --------
    recall : Measure the neighbours that coordinates keep.

    Examples
    --------
    This index looks at only half of the columns.

    >>> import numpy as np
    >>> import lowdist
    >>> rows, queries = np.split(np.random.default_rng(0).standard_normal((1200, 8)), [1000])
    >>> index = lowdist.Index(rows[:, :4])
    >>> result = lowdist.evaluate(rows, queries, lambda query: index.search(query[:4], k=10).indices, k=10)
    >>> print(f"{result.recall.value:.2f}, between {result.recall.low:.2f} and {result.recall.high:.2f}")
    0.19, between 0.15 and 0.23
    """
    settings = check_settings(k, distance, delta, ids)
    result, warnings = evaluate_answers(points, queries, found, settings, Context(0), labels, show, show_queries)
    for text in warnings:
        note(text)
    return result


def check_settings(k: int | None, distance: str, delta: float, ids: str | None) -> Settings:
    return Settings(
        check_metric(distance),
        None if k is None else check_int("k", k),
        check_fraction("delta", delta),
        None if ids is None else check_choice("ids", ids, ID_KINDS),
    )


def _check_points(points: PointsInput, labels: LabelsInput | None) -> PointSet:
    checked = PointSet(as_dask_rows(points, "The array")) if is_dask(points) else as_points(points, "evaluate")
    if not len(checked):
        raise InputError("There are no rows, so there is no recall.")
    if checked.norm != "l2":
        raise InputError(f"evaluate searches by Euclidean distance, cosine or dot product, not by {checked.norm}.")
    return replace(checked, given_labels=new_labels(labels, checked.given_labels, len(checked)))


def _check_texts(texts: LabelsInput | None, count: int, name: str, noun: str) -> Labels | None:
    try:
        return check_labels(texts, count)
    except InputError:
        raise InputError(f"{name} must be a sequence with one text for each of the {count:,} {noun}.") from None


def evaluate_answers(
    points: PointsInput,
    queries: PointsInput,
    found: Unchecked,
    settings: Settings,
    context: Context,
    labels: LabelsInput | None = None,
    show: LabelsInput | None = None,
    show_queries: LabelsInput | None = None,
) -> tuple[Evaluation, list[str]]:
    """Return the result and its urgent notes. This fills in what `context` has to say about queries and rows."""
    rows = _check_points(points, in_order_of(labels, points, None))
    if settings.ids == LABELS and rows.given_labels is None:
        way = "--label COLUMN" if context.is_command else "labels="
        raise InputError(f"The ids are said to be labels, but the rows have none. Give them with {way}.")
    try:
        vectors = check_sample(queries, rows.width, rows.names, settings.metric)
    except InputError as error:  # Here, rows cannot stand in.
        if "has no rows" in str(error):
            raise InputError("There are no queries, so there is no recall.") from None
        raise
    count = vectors.shape[0]
    with muted():  # The frame's notes have been given.
        query_labels = own_labels(queries, "evaluate")
    found, show_queries = (in_order_of(own, queries, query_labels) for own in (found, show_queries))
    show = in_order_of(show, points, rows.given_labels)
    context = replace(
        context,
        queries=count,
        query_labels=query_labels if query_labels is not None and len(query_labels) == count else None,
        wants_labels=rows.given_labels is not None and settings.ids in (None, LABELS),
    )
    settings = replace(
        settings,
        texts=_check_texts(show, len(rows), "show", "rows"),
        query_texts=_check_texts(show_queries, count, "show_queries", "queries"),
    )
    answers = ask(found, vectors, context) if callable(found) else read_found(found, context)
    return score(Evaluation, rows, vectors, answers, settings, context)
