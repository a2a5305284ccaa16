"""Building the rows of a `CompactIndex` for a request, and testing them.

A request for a recall is met only if the low end of the test's interval reaches it. Tuning aims a little higher, so
that the first test nearly always passes. If it fails, two more cautious settings are tried. All three are fixed by the
tuning queries alone, and each test gets a third of `delta`, so the interval holds whichever of them is returned.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from lowdist.distances.metrics import Metric
from lowdist.evaluation.interval import stream_estimate
from lowdist.indexing import wording
from lowdist.indexing.contents import narrowest
from lowdist.indexing.lists import train_lists
from lowdist.indexing.queries import Split, split_queries
from lowdist.indexing.record import MAX_HELD_OUT, MAX_PLAIN_ROWS, MIN_CODED_ROWS, Record, Request, queries_needed
from lowdist.indexing.sizing import Sizer
from lowdist.indexing.tracking import Screen, Tracker
from lowdist.indexing.tuning import answer, choose_margin, least_probes, measure, projected_low, retuned
from lowdist.inputs.arrays import Rows, dense_block, row_spans
from lowdist.inputs.chunks import Chunks, joined
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.errors import TargetNotMet, rows_counted_from
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.progress import task
from lowdist.search.compact.frame import check_rows
from lowdist.search.compact.searcher import CodedRows, PlainRows, check_queries
from lowdist.search.compact.segment import ROW_OVERHEAD, position_bytes
from lowdist.search.exact.contents import dense_copy

_CAUTION = (1.5, 3.0, 6.0)  # The standard errors by which each attempt aims above the request.
_RERANK_FACTORS = (4, 16, 64)  # The first that can reach the recall is used.
_GROWTH = 1.12  # Of the codes, when the whole index loses more than was predicted.
_MAX_LOSS_RATIO = 3
_MIN_SPARE = 0.1  # The share of the loss that the codes must leave for the lists.


class Built(NamedTuple):
    rows: CodedRows | PlainRows
    record: Record
    tracker: Tracker | None = None
    miss: str = ""  # Why the request is not met, if it is not.


def check_feasible(request: Request, count: int, queries: Rows | None, metric: Metric) -> None:
    """Raise `TargetNotMet` for a request that no rows could meet, and `InputError` for queries that cannot be used."""
    if request.row_bytes is not None and request.row_bytes < (least := ROW_OVERHEAD + position_bytes(count) + 4):
        raise TargetNotMet(wording.too_few_bytes(request.row_bytes, least))
    if queries is not None:
        for span in row_spans(queries):
            with rows_counted_from(span.start):
                check_queries(dense_block(queries, span, np.float64), metric)
        if queries.shape[0] < (needed := queries_needed(request)):
            raise TargetNotMet(wording.too_few_queries(request, needed, queries.shape[0], True))


def build(rows: Chunks, queries: Rows | None, metric: Metric, request: Request) -> Built:
    """Index the rows. Raise `TargetNotMet` if it is plain from the start that the request cannot be met."""
    count, needed = rows.shape[0], queries_needed(request)
    check_feasible(request, count, queries, metric)
    if count:
        rows.reduce(partial(check_rows, metric, None), joined)
    are_too_few = queries is None and int(MAX_HELD_OUT * count) < needed
    if count < MIN_CODED_ROWS or (are_too_few and count < MAX_PLAIN_ROWS):
        plain = dense_copy(rows.take(np.arange(count))) if count else np.empty((0, rows.shape[1]), np.float32)
        return Built(PlainRows.of(plain, metric), Record(Estimate(1.0, 1.0, 1.0)))
    if are_too_few:
        raise TargetNotMet(wording.too_few_queries(request, needed, int(MAX_HELD_OUT * count), False))
    split = split_queries(rows, queries, metric, request)
    with single_threaded_blas():  # BLAS rounds differently on more threads.
        lists = train_lists(rows, metric, split, request.seed)
        factors = _RERANK_FACTORS if request.rerank else _RERANK_FACTORS[:1]
        sizers = [Sizer(rows, lists, split.tuning, request, factor) for factor in factors]
        return _for_size(sizers[0], split) if request.recall is None else _for_recall(sizers, split, request.recall)


def _with_margin(coded: CodedRows, sizer: Sizer, split: Split, probes: int) -> CodedRows:
    margin = choose_margin(coded, split.tuning, probes, sizer.request.rerank, sizer.standard_error(coded.model))
    return retuned(coded, probes=probes, margin=margin)


def _for_size(sizer: Sizer, split: Split) -> Built:
    coded = sizer.encode(sizer.allowed_words)
    with task("Tuning the search"):
        coded = _with_margin(coded, sizer, split, sizer.best_probes(coded, split.tuning))
    return _tested(coded, sizer, split, 1)


def _allowed_loss(recall: float, split: Split, delta: float, caution: float) -> float:
    """Guess the mean loss at which a test would pass, from the variance that recalls usually have."""
    loss, k, count = 1 - recall, split.test.k, len(split.tuning)
    rng = np.random.default_rng(0)
    for _ in range(4):
        recalls = 1 - rng.binomial(max(k // 2, 1), loss, count) / max(k // 2, 1)
        slack = recalls.mean() - projected_low(recalls, len(split.test), delta, caution)
        loss = (loss + max(1 - recall - slack, 0.05 * (1 - recall))) / 2
    return loss


def _first_size(sizer: Sizer, loss: float) -> int | None:
    """Return the size to start from, or None if no size that is allowed seems to be enough."""
    if sizer.request.row_bytes is None:
        return sizer.best_words(loss)
    return sizer.allowed_words if sizer.loss(sizer.allowed_words) <= loss else None


def _projection(coded: CodedRows, split: Split, request: Request, caution: float) -> Callable[[int], float]:
    """Return a function that predicts, from the tuning queries, the low end of a test with so many probes."""

    @cache
    def low(probes: int) -> float:
        recalls = answer(coded, split.tuning, probes, request.rerank).recalls
        return projected_low(recalls, len(split.test), request.delta / len(_CAUTION), caution)

    return low


def _attempts(sizers: list[Sizer], split: Split, recall: float, loss: float) -> Iterator[tuple[Sizer, CodedRows]]:
    """Yield a tuned index for each degree of caution. If even the largest seems too poor, that is the last."""
    cautions = list(_CAUTION)
    for sizer in sizers:
        with task("Choosing a size"):
            words = _first_size(sizer, loss) or (sizer.allowed_words if sizer is sizers[-1] else 0)
        while words:
            coded = _with_margin(sizer.encode(words), sizer, split, sizer.lists.coverage.probes_for(1 - loss / 3))
            while True:
                low = _projection(coded, split, sizer.request, cautions[0])
                with task("Tuning the search"):
                    spare, is_largest = low(coded.lists) - recall, words == sizer.allowed_words
                    if spare < _MIN_SPARE * loss and not (is_largest and sizer is sizers[-1]):
                        break
                    probes = least_probes(coded, coded.probes, low, recall)
                yield sizer, retuned(coded, probes=probes)
                if not (cautions := cautions[1:]) or spare < 0:
                    return
            excess = min(max(1 - spare / loss, 1), _MAX_LOSS_RATIO)
            words = 0 if is_largest else min(ceil(words * _GROWTH * sqrt(excess)), sizer.allowed_words)


def _for_recall(sizers: list[Sizer], split: Split, recall: float) -> Built:
    request = sizers[0].request
    delta = request.delta / len(_CAUTION)
    loss = _allowed_loss(recall, split, delta, _CAUTION[0])
    for sizer, coded in _attempts(sizers, split, recall, loss):
        if stream_estimate(answer(coded, split.test, coded.probes, request.rerank).recalls, delta).low >= recall:
            return _tested(coded, sizer, split, len(_CAUTION))
    words = coded.model.encoder.codebook.words
    enough = sizer.least_words(0.7 * loss) if words < sizer.max_words else None
    built = _tested(coded, sizer, split, len(_CAUTION))
    needed = enough and sizer.row_bytes(min(max(enough, ceil(words * _GROWTH)), sizer.max_words))
    return built._replace(miss=wording.recall_missed(request, built.record, coded.row_bytes, needed))


def _tested(coded: CodedRows, sizer: Sizer, split: Split, looks: int) -> Built:
    test, sizes = split.test, sizer.trials(coded.model.encoder.codebook.words)
    record = Record(Estimate(0.0, 0.0, 1.0), 0, len(split.tuning), split.kind, size_trials=sizes, looks=looks)
    with task("Measuring the recall"):
        record = record._replace(copy_share=split.copy_share, usual=sizer.lists.usual)
        record = measure(coded, test, sizer.request, record, True)
    kept = replace(test, vectors=narrowest(test.vectors, "f2 f4"), rows=None)
    return Built(coded, record, Tracker(Screen(kept, coded.model.frame)))
