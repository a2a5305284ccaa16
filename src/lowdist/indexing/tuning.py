"""Measuring an index's recall on a set of queries, and choosing its probes and its margin."""

from collections.abc import Callable
from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from lowdist.evaluation.interval import stream_estimate
from lowdist.indexing.query_set import QuerySet
from lowdist.indexing.record import GIVEN, ProbeTrial, Record, Request
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.memory import Array
from lowdist.search.compact.searcher import CodedRows

# Margins to try, as multiples of about one standard error of a coarse estimate.
_MARGINS = (1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0, 6.0, 10.0, 20.0)
_MARGIN_LOSS = 0.06  # The margin may lose this share of what the rest of the search loses.
_PROBE_TOLERANCE = 1.04  # Probes are chosen to within this factor.
_TRIAL_PROBES = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4)  # As multiples of those chosen.


class Answers(NamedTuple):
    recalls: Array  # A result that may or may not be a true neighbour counts as a miss here,
    best_recalls: Array  # and as a hit here.
    scanned: float  # As a share of the rows.


def retuned(coded: CodedRows, **changes: float) -> CodedRows:
    return replace(coded, tuning=coded.tuning._replace(**changes))  # type: ignore[arg-type]


def answer(coded: CodedRows, queries: QuerySet, probes: int, rerank: bool) -> Answers:
    """Search as a user would, and score the answers."""
    everything, counts = coded.everything, []

    def search(vectors: Array, length: int) -> Array:
        positions, _, scanned = coded.search_codes(vectors, min(length, everything.size), probes, everything)
        counts.append(scanned)
        return positions

    recalls = queries.recalls(search, coded.tuning.shortlist(queries.k) if rerank else queries.k)
    return Answers(*recalls, min(sum(counts) / len(queries) / everything.size, 1.0))


def projected_low(recalls: Array, test_count: int, delta: float, errors: float) -> float:
    """Return the low end that a test would give, if it came out `errors` standard errors below these recalls."""
    spread = sqrt((recalls.var() + 1 / len(recalls) / 10) * (1 / len(recalls) + 1 / test_count))
    return float(stream_estimate(np.resize(recalls, test_count), delta).low - errors * spread)


def least_probes(coded: CodedRows, start: int, recall_at: Callable[[int], float], wanted: float) -> int:
    """Return about the fewest probes that reach the `wanted` recall, or the number of lists if none do."""
    low, high = 0, min(max(start, 1), coded.lists)
    while recall_at(high) < wanted:
        if high == coded.lists:
            return high
        low, high = high, min(2 * high, coded.lists)
    while high > max(low + 1, low * _PROBE_TOLERANCE):
        middle = (low + high) // 2
        low, high = (low, middle) if recall_at(middle) >= wanted else (middle, high)
    return high


def choose_margin(coded: CodedRows, queries: QuerySet, probes: int, rerank: bool, unit: float) -> float:
    """Return the least margin that loses few of the true neighbours that the widest finds."""
    best = answer(retuned(coded, margin=_MARGINS[-1] * unit), queries, probes, rerank).recalls
    allowed = _MARGIN_LOSS * (1 - best.mean())
    for margin in _MARGINS[:-1]:
        recalls = answer(retuned(coded, margin=margin * unit), queries, probes, rerank).recalls
        if np.maximum(best - recalls, 0).mean() <= allowed:
            return margin * unit
    return _MARGINS[-1] * unit


def measure(coded: CodedRows, queries: QuerySet, request: Request, record: Record, in_full: bool) -> Record:
    """Return the record with the figures of these queries. `in_full` adds fewer and more probes, and every list."""
    if coded.count <= queries.k or not len(queries):
        known = Estimate(*[1.0] * 3) if coded.count <= queries.k else Estimate(0.0, 0.0, 1.0)
        plain, unknown = known if request.rerank else None, 1 - known.low
        return record._replace(
            recall=known, unreranked=plain, test_queries=len(queries), probe_trials=(), unknown=unknown
        )

    def estimate(found: Answers) -> Estimate:
        value, low, high = stream_estimate(found.recalls, delta := request.delta / record.looks)
        if (found.best_recalls > found.recalls).any():
            high = stream_estimate(found.best_recalls, delta).high
        low, high = low * (1 - record.unlike), high + (1 - high) * record.unlike
        return Estimate(value, low, min(high + record.copy_share * (record.queries != GIVEN), 1.0))

    counts = {min(max(round(factor * coded.probes), 1), coded.lists) for factor in _TRIAL_PROBES} | {coded.lists}
    answers = {
        own: answer(coded, queries, own, request.rerank) for own in (sorted(counts) if in_full else [coded.probes])
    }
    found = answers[coded.probes]
    return record._replace(
        recall=estimate(found),
        test_queries=len(queries),
        unreranked=estimate(answer(coded, queries, coded.probes, False)) if request.rerank else None,
        probe_trials=tuple(
            ProbeTrial(probes, float(own.recalls.mean()), own.scanned) for probes, own in answers.items()
        ),
        unknown=float(np.mean(found.best_recalls - found.recalls)),
    )
