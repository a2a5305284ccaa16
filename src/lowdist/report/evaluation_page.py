"""The report of `evaluate`: a plain verdict, the spread of the recall, and the worst queries with their neighbours."""

from html import escape
from typing import Any

import numpy as np

from lowdist.evaluation.answers import wording
from lowdist.evaluation.answers.findings import HIT, MISS, NO_ROW, REPEATED, Findings
from lowdist.evaluation.answers.scoring import LISTED_NEIGHBORS
from lowdist.report.axes import Axes
from lowdist.report.neighbors import folding_entry, tag
from lowdist.report.page import section, with_text, write_recall_page
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.notices import quoted
from lowdist.runtime.rounding import at_least, in_full

_MAX_BARS, _OPEN_QUERIES = 21, 3
_TRUE_TAGS = {HIT: "", MISS: tag("lost", "missed")}
_FOUND_TAGS = {
    HIT: "",
    MISS: tag("gained", "further"),
    REPEATED: tag("lost", "repeated"),
    NO_ROW: tag("lost", "unknown"),
}


def _verdict(found: Findings, wanted: float | None) -> tuple[str, str]:
    """Return the header's CSS class and one sentence."""
    value, low, _ = found.recall
    share = f"at least {at_least(100 * low, 3, strict=True)}%"
    finds = f"on average {share} of the {found.k:,} nearest rows"
    sentence = f"the index finds {finds if found.k > 1 else f'the nearest row {share} of the time'}"
    has_faults = bool(wording.faults(found))
    sentence += ", and some of its answers are faulty." if has_faults else "."
    if wanted is None:
        return "sampled" * (has_faults or bool(found.notes)), f"For queries like these, {sentence}"
    if low >= wanted:
        return "sampled" if has_faults or found.notes else "holds", f"Yes: for queries like these, {sentence}"
    asked, measured = f"{in_full(round(100 * wanted, 10))}%", f"{at_least(100 * value, 3)}%"
    reason = f"but they are too few to show that it reaches {asked}" if value >= wanted else f"and {asked} is asked for"
    return "fails", f"No: the index found {measured} of the true neighbours of these queries, {reason}."


def _spread_chart(found: Findings) -> str:
    hits, step = np.rint(found.per_query * found.k).astype(np.int64), -(-found.k // (_MAX_BARS - 1))
    counts = np.bincount((found.k - hits) // step)  # From the top, so that only the lowest bar can be narrower.
    axes = Axes((-0.7, found.k + 0.7), (0, max(1.12 * counts.max(), 5)))
    for bar in np.flatnonzero(counts).tolist():
        high = found.k - bar * step
        low = max(high - step + 1, 0)
        axes.box((low - 0.42, high + 0.42), (0, counts[bar]), "bar")
        axes.text(axes.x((low + high) / 2), axes.y(counts[bar]) - 5, f"{counts[bar]:,}", style="tick")
    axes.frame(f"true neighbours found, of {found.k:,}", "queries")
    return axes.svg("The number of queries for each number of true neighbours found")


def _row_cell(found: Findings, entry: dict[str, Any]) -> str:
    is_labelled = found._has_labels or entry["position"] is None
    return with_text(quoted(entry["label"]) if is_labelled else f"row {entry['position']}", entry.get("text"))


def _worst_entries(found: Findings) -> str:
    return "".join(
        folding_entry(
            with_text(f"query {wording.query_name(found, query['position'])}", query.get("text")),
            f"finds {wording.kept_text(found, query['position'])}",
            {
                heading: [tags[entry["outcome"]] + _row_cell(found, entry) for entry in query[key]]
                for heading, key, tags in (
                    ("Its true neighbours", "nearest", _TRUE_TAGS),
                    ("The index's answer" + " is empty" * (not query["found"]), "found", _FOUND_TAGS),
                )
            },
            is_open=rank < _OPEN_QUERIES,
        )
        for rank, query in enumerate(found._worst)
    )


def write_evaluation_page(path: PathLike, found: Findings, wanted: float | None = None, call: str = "") -> None:
    """`wanted` is the recall that the user asked for."""
    style, verdict = _verdict(found, wanted)
    lines = [
        *(f"{name.capitalize()}: {text}. Each such place counts as a miss." for name, text in wording.faults(found)),
        *wording.notes(found),
        "The recall is a mean over queries, and single queries can fare worse. Its interval holds for further queries "
        f"from the same source as these, except with probability {in_full(found.delta)}. If the index was tuned on "
        "these queries, it is optimistic.",
        "A row that ties with the last true neighbour counts as one. The order within an answer does not count.",
    ]
    sections = [
        section(
            "The spread over queries",
            _spread_chart(found),
            "A query in the bar on the right lost nothing."
            if found.k < _MAX_BARS
            else "Each bar covers several numbers of neighbours.",
        ),
        section("Notes and limits", f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"),
        section(
            "The worst queries",
            _worst_entries(found) or None,
            "Open a query to see its neighbours. A row that is marked as further is not among the true ones."
            + f" Each list shows its first {LISTED_NEIGHBORS}." * (found.k > LISTED_NEIGHBORS),
            wide=True,
        ),
        section("How to reproduce this", f"<pre>{escape(call)}</pre>" if call else None, wide=True),
    ]
    write_recall_page(path, style, verdict, wording.heading(found), wording.headline(found), sections)
