"""Looking for a mistake in the call that would explain a loss of recall. It gives notes, and never changes a figure."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lowdist.distances.metrics import METRICS, Metric
from lowdist.evaluation.answers.ids import ID_KINDS, LABELS, ONE_BASED, POSITIONS, Answers, countable, whole_number
from lowdist.evaluation.answers.tables import Context
from lowdist.evaluation.answers.truth import Truth
from lowdist.evaluation.interval import sample_queries
from lowdist.evaluation.recall import rows_at
from lowdist.inputs.arrays import Rows
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array

_SAMPLED_QUERIES = 200
_POOLED_NUMBERS = 1 << 23  # Fewer queries are sampled if their neighbours would take more.
# Another reading is worth a note if it gains this much recall, and this share of what was lost.
_LEAST_GAIN, _LEAST_SHARE = 0.02, 0.25
_CHANCE = 0.05  # A recall below this is seldom the fault of an index.
KIND_TEXTS = {LABELS: "labels", POSITIONS: "positions, counted from 0", ONE_BASED: "positions, counted from 1"}


def _is_much_better(other: float, recall: float) -> bool:
    return other - recall >= max(_LEAST_GAIN, min(_LEAST_SHARE * (1 - recall), 2 * recall + _CHANCE))


def _other_readings(
    answers: Answers, kind: str, positions: Array, context: Context
) -> Iterator[tuple[Array, str, str]]:
    """Yield the positions that the answers could also mean, with a condition and the way to say that it holds."""
    for other in ID_KINDS:
        if other != kind and (other != LABELS or answers.labels is not None):
            with suppress(InputError):  # Labels that are not unique cannot have been meant.
                found = answers.positions(other)
                yield found, f"the ids are {KIND_TEXTS[other]}", f"give {context.option('ids', other)}"
    if positions.shape[0] == positions.shape[1]:
        yield positions.T, "each column is the answer to a query", "transpose the answers"


def _pool_keys(rows: Rows, queries: Rows) -> dict[str, Array]:
    """Return for each metric a key that orders these pairs of a row and a query, roughly."""
    if sparse.issparse(rows) or sparse.issparse(queries):
        rows, queries = sparse.csr_array(rows), sparse.csr_array(queries)
    rows = rows.astype(np.float64)
    with np.errstate(all="ignore"):
        dots, squares = (np.asarray((rows * own).sum(axis=1)).ravel() for own in (queries, rows))
        return {"euclidean": squares - 2 * dots, "cosine": -dots / np.sqrt(squares), "dot": -dots}


def _likeliest_metric(truth: Truth, sample: Array, positions: Array) -> tuple[float, Metric]:
    """Return the other metric that fits the answers best, and an upper bound on its recall.

    The bound ranks only the answers and the true neighbours, so it takes no pass over the rows.
    """
    pool = countable(np.hstack([positions, truth.neighbors[sample]]))
    whose, places = np.nonzero(pool >= 0)
    bounds = []
    for name, own in _pool_keys(rows_at(truth.points, pool[whose, places]), truth.queries[sample[whose]]).items():
        if name != truth.metric.name:
            keys = np.full(pool.shape, np.inf)
            keys[whose, places] = own
            limits = np.sort(keys, axis=1)[:, truth.k - 1, None]
            bounds.append((float((keys[:, : truth.k] <= limits).mean()), METRICS[name]))
    return max(bounds, key=lambda pair: pair[0])


def _metric_note(truth: Truth, sample: Array, positions: Array, recall: float, context: Context) -> str:
    bound, metric = _likeliest_metric(truth, sample, positions)
    if _is_much_better(bound, recall):
        with suppress(InputError):  # A row of zeros has no cosine.
            other = Truth(truth.points, truth.queries[sample], metric, truth.k).hits(positions).mean()
            if _is_much_better(other, recall):
                return (
                    f"The answers fit {metric.title} better than {truth.metric.title}: by that, the recall would be "
                    f"about {other:.2f}. If the index is meant to search by it, give "
                    f"{context.option('distance', metric.name)}."
                )
    return ""


def _look_like_distances(answers: Answers) -> bool:
    """Distances between vectors of integers are whole numbers too, but unlike ids they are in order."""
    rows = [[number for one in own if (number := whole_number(one)) not in (None, -1)] for own in answers.lists]
    is_telling = sum(max(len(row) - 1, 0) for row in rows) >= 20
    return is_telling and any(all(row == sorted(row, reverse=down) for row in rows) for down in (False, True))


def _starts_with_query_numbers(answers: Answers, hits: Array) -> bool:
    firsts = [whole_number(own[0]) if own else None for own in answers.lists]
    is_count = any(firsts == list(range(first, first + len(firsts))) for first in (0, 1))
    return is_count and len(firsts) > 3 and bool(hits[:, 0].mean() < 0.5)


def diagnose(truth: Truth, answers: Answers, kind: str, positions: Array, hits: Array, context: Context) -> str:
    """Return a note on the likeliest mistake, if any. `positions` and `hits` are of the `answers`, read as `kind`."""
    if hits.mean() > 1 - _LEAST_GAIN or not answers.distinct:
        return ""
    rows = truth.points.rows
    width = rows.nnz // rows.shape[0] + 1 if sparse.issparse(rows) else rows.shape[1]
    sample = sample_queries(len(hits), int(np.clip(_POOLED_NUMBERS // (2 * truth.k * width), 10, _SAMPLED_QUERIES)), 0)
    recall = float(hits[sample].mean())
    readings = [
        (truth.hits(found[sample], sample).mean(), condition, remedy)
        for found, condition, remedy in _other_readings(answers, kind, positions, context)
    ]
    other, condition, remedy = max(readings)
    if _is_much_better(other, recall):
        return f"The recall would be about {other:.2f} if {condition}. If that is so, {remedy}."
    if _starts_with_query_numbers(answers, hits):
        return (
            "The first id of each answer is the number of its query, and was scored as a row that was found. Leave "
            "that column out, or give it the name query."
        )
    if recall < _CHANCE and _look_like_distances(answers):
        return "The numbers of every answer are in order, as distances are. Give the ids of the rows instead."
    return _metric_note(truth, sample, positions[sample], recall, context) or bool(hits.mean() < _CHANCE) * (
        "Almost no answer is right. Check that the index holds these rows under these ids, and that the answers are in "
        "the order of the queries."
    )
