"""Choosing the probes of an index again, for its present rows.

The test queries make this choice themselves. The probes come from a fixed list, and each entry gets an equal share of
`delta`, so the interval holds whichever is chosen.
"""

from bisect import bisect_left
from dataclasses import replace
from functools import partial
from math import ceil, log

import numpy as np

from lowdist.evaluation.interval import stream_estimate
from lowdist.indexing import wording
from lowdist.indexing.contents import Contents, narrowest
from lowdist.indexing.drift import Drift
from lowdist.indexing.lists import usual_of
from lowdist.indexing.queries import draw_queries
from lowdist.indexing.query_set import QuerySet
from lowdist.indexing.record import PRESENT_ROWS, ROWS, Record, Request
from lowdist.indexing.tracking import Screen, Tracker
from lowdist.indexing.tuning import answer, measure, retuned
from lowdist.inputs.arrays import Rows
from lowdist.inputs.chunks import Chunks, Subset, joined
from lowdist.runtime.errors import InputError
from lowdist.runtime.progress import task
from lowdist.search.compact.frame import check_rows
from lowdist.search.compact.searcher import CodedRows

_PROBE_STEP = 1.2


def _new_queries(
    contents: Contents, request: Request, originals: Chunks, queries: Rows | None
) -> tuple[QuerySet, Tracker, Record]:
    """Draw test queries and find their neighbours among the original rows that are present."""
    rows = contents.rows
    assert isinstance(rows, CodedRows)
    positions = np.append(rows.positions, -1)
    request = request._replace(seed=(request.seed + rows.end + rows.removed.size) % (1 << 63))
    present = Subset(originals, positions[:-1])
    try:
        present.reduce(partial(check_rows, rows.metric, rows.model.frame), joined)
    except InputError:
        raise InputError("originals has a row that is not finite or has no cosine, unlike the indexed row.") from None
    test, kind, share = draw_queries(present, queries, rows.metric, request)
    test = replace(test, excluded=positions[test.excluded], neighbors=positions[test.neighbors], rows=originals)
    # The tracker meets rows of the tail when they are encoded, so it must not know them yet.
    in_tail = test.neighbors >= rows.coded_end
    lists = {"neighbors": np.where(in_tail, -1, test.neighbors), "keys": np.where(in_tail, np.inf, test.keys)}
    kept = replace(test, vectors=narrowest(test.vectors, "f2 f4"), rows=None, **lists)  # type: ignore[arg-type]
    record = contents.measured._replace(queries=PRESENT_ROWS if kind == ROWS else kind, copy_share=share, unlike=0.0)
    if kind == ROWS and (
        usual := record.usual
    ):  # More rows like the present ones are no longer unlike the test queries.
        record = record._replace(usual=usual.joined(usual_of(rows.model.assigner, test.vectors, np.array(usual[:1]))))
    return test, Tracker(Screen(kept, rows.model.frame)), record


def tuned(contents: Contents, request: Request, originals: Chunks | None, queries: Rows | None) -> tuple[Contents, str]:
    """Return the index with the fewest probes that show the recall; or else with all, and why that is not enough."""
    coded, tracker, record = contents.rows, contents.tracker, contents.measured
    assert isinstance(coded, CodedRows) and request.recall is not None
    if originals is None or coded.count <= request.k:
        test, drift, record = contents.test_queries, contents.drift, record._replace(unlike=contents.unlike)
    else:
        (test, tracker, record), drift = _new_queries(contents, request, originals, queries), Drift(coded.end)
    powers = range(ceil(log(coded.lists, _PROBE_STEP)) + 1)
    choices = sorted({min(round(_PROBE_STEP**power), coded.lists) for power in powers} | {coded.lists})

    def is_shown(probes: int, coded: CodedRows = coded) -> bool:
        recalls = answer(coded, test, probes, request.rerank).recalls if len(test) else np.zeros(1)
        return stream_estimate(recalls, request.delta / len(choices)).low * (1 - record.unlike) >= (request.recall or 0)

    with task("Tuning the search"):
        place = bisect_left(choices, True, hi=len(choices) - 1, key=is_shown) if coded.count > request.k else -1
        coded = retuned(coded, probes=choices[place])
        record = measure(coded, test, request, record._replace(looks=len(choices), tuning_queries=0), True)
    changes = {"has_changed": False, "drift": drift, "epoch": object()}
    contents = replace(contents, rows=coded, request=request, measured=record, tracker=tracker, **changes)  # type: ignore[arg-type]
    return contents, "" if record.recall.low >= request.recall else wording.tuning_missed(request, record)
