"""Scoring an index's answers against the true neighbours."""

from dataclasses import dataclass
from math import isfinite
from typing import Any, TypeVar

import numpy as np

from lowdist.distances.metrics import Metric
from lowdist.evaluation.answers.diagnosis import diagnose
from lowdist.evaluation.answers.findings import HIT, MISS, NO_ROW, REPEATED, Findings
from lowdist.evaluation.answers.ids import (
    LABELS,
    PADDING,
    UNKNOWN,
    Answers,
    IdLists,
    repeats_in,
    whole_number,
)
from lowdist.evaluation.answers.tables import Context
from lowdist.evaluation.answers.truth import Truth
from lowdist.evaluation.interval import stream_estimate
from lowdist.evaluation.queries import NOTED_COPIES, copies_note
from lowdist.inputs.arrays import Rows
from lowdist.inputs.types import Label, Labels
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, read_only, require_memory
from lowdist.runtime.notices import counted, quoted
from lowdist.spaces.points import PointSet

Result = TypeVar("Result", bound=Findings)

# These bound what a result keeps for its report.
WORST_QUERIES, LISTED_NEIGHBORS, _LONGEST_TEXT = 20, 100, 300


@dataclass(frozen=True)
class Settings:
    metric: Metric
    k: int | None
    delta: float
    ids: str | None
    texts: Labels | None = None
    query_texts: Labels | None = None


def plain(value: Label) -> Label:
    """Return an id as a value that JSON allows."""
    is_plain = value is None or type(value) in (str, int, bool) or (type(value) is float and isfinite(value))
    return value if is_plain else str(value)


def _choose_k(found: IdLists, given: int | None, count: int, context: Context) -> tuple[int, list[str]]:
    longest = max(map(len, found))
    if not (k := given or longest):
        raise InputError(
            f"Every answer in {context.name} is empty, so the number of neighbours is not known. Give it, as in "
            f"{context.option('k', 10)}."
        )
    notes = [f"There are only {counted(count, 'row')}, so k is {count:,} instead of {k:,}."] * (count < k)
    notes += [f"Some answers are longer than k, so only their first {k:,} ids count."] * (longest > k)
    return min(k, count), notes


def _require_usable(answers: Answers, kind: str, context: Context) -> None:
    """Refuse answers of which none could name a row, as a recall of 0 would blame the index for them."""
    if not (ids := [one for one in answers.distinct if whole_number(one) != -1]):
        return
    if kind != LABELS and all(whole_number(one) is None for one in ids):
        way = "--label COLUMN" if context.is_command else "labels="
        cause = "positions were asked for" if answers.labels else f"the rows have no labels. Give those with {way}"
        raise InputError(f"{context.name} has ids such as {quoted(ids[0])}, which is no position, but {cause}.")


def _reading_notes(answers: Answers, kind: str, positions: Array, is_assumed: bool, context: Context) -> list[str]:
    """Say what had to be assumed about the ids."""
    if kind != LABELS and (odd := [one for one in answers.distinct if whole_number(one) is None]):
        return [f"Some ids, such as {quoted(odd[0])}, are not plain whole numbers, so they name no position."]
    if (labels := answers.labels) is None or not answers.distinct:
        return []
    if kind != LABELS:
        is_surprising = is_assumed and whole_number(labels[0]) is not None
        return ["The ids were read as positions, because most of them are not among the rows' labels."] * is_surprising
    if not (positions >= 0).any():
        return [f"No id is a label. The ids are like {answers.distinct[0]!r}, and the labels like {labels[0]!r}."]
    query, place = np.argwhere(positions >= 0)[0]
    given, label = answers.lists[query][place], labels[positions[query, place]]
    is_respelt = given != label and not context.is_command  # A text file has no types.
    return [f"The ids were matched with labels by their spelling, as {given!r} with {label!r}."] * is_respelt


def _copy_notes(truth: Truth, positions: Array) -> list[str]:
    copies = truth.are_copies()
    if copies.mean() < NOTED_COPIES:
        return []
    has_own = (positions == truth.neighbors[:, :1]).any(axis=1)[copies]
    left_out = "The answers to those queries seem to leave out the query's own row, which counts as a miss."
    return [copies_note(float(copies.mean())), *[left_out] * bool(has_own.mean() < 0.1)]


def _flagged_ids(answers: Answers, flags: Array) -> dict[int, tuple[Label, ...]]:
    return {
        query: tuple(dict.fromkeys(plain(answers.lists[query][place]) for place in np.flatnonzero(flags[query])))
        for query in np.flatnonzero(flags.any(axis=1)).tolist()
    }


def _entry(position: int, labels: Labels | None, texts: Labels | None) -> dict[str, Any]:
    entry = {"position": position, "label": position if labels is None else plain(labels[position])}
    text = None if texts is None else texts[position]
    return (
        entry
        if text is None or str(text) == entry["label"]
        else entry | {"text": " ".join(str(text).split())[:_LONGEST_TEXT]}
    )


def _neighbor_lists(
    true: list[int], ids: list[Label], positions: Array, hits: Array, labels: Labels | None, texts: Labels | None
) -> dict[str, Any]:
    """Return one query's true neighbours and its answer."""
    right = set(positions[hits].tolist())
    # An answer that ties with the k-th neighbour takes the place of the furthest one that was not found.
    for tied in sorted(right.difference(true)):
        true.remove(next(row for row in reversed(true) if row not in right))
        true.append(tied)
    found = [
        {"position": None, "label": plain(one), "outcome": NO_ROW}
        if row == UNKNOWN
        else _entry(row, labels, texts) | {"outcome": HIT if is_hit else REPEATED if is_repeat else MISS}
        for one, row, is_hit, is_repeat in zip(
            ids, positions.tolist(), hits, repeats_in(positions[None])[0], strict=False
        )
        if row != PADDING
    ]
    nearest = [_entry(row, labels, texts) | {"outcome": HIT if row in right else MISS} for row in true]
    return {"nearest": nearest[:LISTED_NEIGHBORS], "found": found[:LISTED_NEIGHBORS]}


def score(
    result: type[Result], points: PointSet, queries: Rows, found: IdLists, settings: Settings, context: Context
) -> tuple[Result, list[str]]:
    """Return the findings as a `result`, and those of its notes that someone who reads only the recall must see."""
    labels, query_labels = points.given_labels, context.query_labels
    k, notes = _choose_k(found, settings.k, len(points), context)
    require_memory(100 * context.queries * k, f"{k:,} neighbours of each query", "Take fewer of either.")
    answers = Answers(found, k, len(points), labels)
    kind = settings.ids or answers.likely_kind()
    _require_usable(answers, kind, context)
    positions = answers.positions(kind)
    truth = Truth(points, queries, settings.metric, k)
    hits = truth.hits(positions)
    recalls = hits.mean(axis=1)
    warnings = [
        *_reading_notes(answers, kind, positions, settings.ids is None, context),
        *filter(None, [diagnose(truth, answers, kind, positions, hits, context)]),
        *_copy_notes(truth, positions),
    ]
    worst = [
        _entry(query, query_labels, settings.query_texts)
        | {"recall": float(recalls[query])}
        | _neighbor_lists(
            truth.neighbors[query].tolist(), answers.lists[query], positions[query], hits[query], labels, settings.texts
        )
        for query in np.argsort(recalls, kind="stable")[:WORST_QUERIES].tolist()
        if recalls[query] < 1
    ]
    findings = result(
        recall=stream_estimate(recalls, settings.delta),
        per_query=read_only(recalls),
        k=k,
        distance=settings.metric.name,
        delta=settings.delta,
        ids=kind,
        short=tuple(np.flatnonzero((positions == PADDING).any(axis=1)).tolist()),
        repeated=_flagged_ids(answers, repeats_in(positions)),
        unknown=_flagged_ids(answers, positions == UNKNOWN),
        notes=(*warnings, *notes),
        _rows=len(points),
        _has_labels=labels is not None,
        _query_labels=None if query_labels is None else tuple(map(plain, query_labels)),
        _worst=tuple(worst),
        _k_is_given=settings.k is not None,
    )
    return findings, warnings
