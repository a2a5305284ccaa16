"""The report on a `CompactIndex`: its figures, and its recall against speed and against bytes."""

from html import escape
from time import perf_counter

import numpy as np

from lowdist.indexing import wording
from lowdist.indexing.contents import Contents
from lowdist.indexing.record import GIVEN, ProbeTrial
from lowdist.report.axes import Axes
from lowdist.report.page import section, write_recall_page
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.rounding import at_least, in_full
from lowdist.search.compact.searcher import CodedRows

_LABEL_ROOM = 28  # In pixels.
_TIMED_QUERIES, _TIMED_SECONDS = 200, 0.25  # For each number of probes, whichever ends first.


def _speeds(rows: CodedRows, trials: tuple[ProbeTrial, ...], rerank: bool) -> list[float]:
    """Return the queries a second at each trial's probes: one query a call, with decoded rows as queries."""
    queries = rows.decode(rows.positions[np.linspace(0, rows.count - 1, _TIMED_QUERIES).astype(np.int64)])[:, None]
    length = min(rows.tuning.shortlist(rows.tuning.k) if rerank else rows.tuning.k, rows.count)

    def speed(probes: int) -> float:
        start, done = perf_counter(), 0
        while done < len(queries) and perf_counter() - start < _TIMED_SECONDS:
            rows.search_codes(queries[done], length, probes, rows.everything)
            done += 1
        return done / (perf_counter() - start)

    return [max(speed(trial.probes), speed(trial.probes)) for trial in trials]  # The first may compile.


def _recall_axes(x: list[float], recalls: list[float], contents: Contents) -> Axes:
    """Return axes with the request as a dashed line."""
    wanted, estimate = contents.request.recall, contents.record.recall
    shown = [*recalls, estimate.low, estimate.high, wanted or estimate.value]
    room, limits = 0.1 * (max(shown) - min(shown)) + 0.001, (min(x) / 1.3, max(x) * 1.3)
    axes = Axes(limits, (max(min(shown) - room, 0), min(max(shown) + room, 1)), log_x=True)
    if wanted:
        axes.line([(limits[0], wanted), (limits[1], wanted)], "edge")
    return axes


def _mark_result(axes: Axes, x: float, contents: Contents) -> None:
    value, low, high = contents.record.recall
    colour = "chosen" if wording.is_met(contents) else "stretched"
    axes.line([(x, low), (x, high)], f"worst {colour}")
    axes.dot(x, value, 8, f"marked {colour}", f"This index: recall {at_least(value, 3)}")
    axes.text(500, 15, "\u25cb this index, with its interval", "end", colour.replace("chosen", "series-2"))


def _speed_chart(contents: Contents, rows: CodedRows, speeds: list[float]) -> str:
    trials = contents.record.probe_trials
    axes = _recall_axes(speeds, [trial.recall for trial in trials], contents)
    axes.line([(speed, trial.recall) for speed, trial in zip(speeds, trials, strict=True)], "trend series-0")
    labelled: list[complex] = []
    for speed, trial in zip(speeds, trials, strict=True):
        axes.dot(speed, trial.recall, 3.5, "series-0", f"{trial.probes:,} probes: recall {at_least(trial.recall, 3)}")
        place = complex(axes.x(speed) - 14, axes.y(trial.recall) + 22)
        if all(abs(place - other) > _LABEL_ROOM for other in labelled):
            axes.text(place.real, place.imag, f"{trial.probes:,}", style="tick")
            labelled.append(place)
        if trial.probes == rows.probes:
            _mark_result(axes, speed, contents)
    axes.frame("queries a second", wording.recall_name(contents))
    return axes.svg("Recall against queries a second")


def _size_chart(contents: Contents, rows: CodedRows) -> str:
    trials = contents.record.size_trials
    axes = _recall_axes([rows.row_bytes, *(t.row_bytes for t in trials)], [t.recall for t in trials], contents)
    axes.line([(trial.row_bytes, trial.recall) for trial in trials], "trend series-1")
    for size, recall in trials:
        axes.dot(size, recall, 3.5, "series-1", f"{size:,} bytes: recall about {at_least(recall, 3)}")
    axes.text(70, 15, "with every list probed", "start", "series-1")
    _mark_result(axes, rows.row_bytes, contents)
    axes.frame("bytes a row", wording.recall_name(contents))
    return axes.svg("Recall against bytes a row")


def _probe_table(contents: Contents, rows: CodedRows, speeds: list[float]) -> str:
    lines = "".join(
        f"<tr><td>{trial.probes:,}{' (the default)' * (trial.probes == rows.probes)}</td>"
        f"<td>{float(at_least(trial.recall, 3)):.3f}</td><td>{wording.percent(trial.scanned)}</td>"
        f"<td>{float(f'{speed:.2g}'):,.0f}</td></tr>"
        for trial, speed in zip(contents.record.probe_trials, speeds, strict=True)
    )
    titles = "".join(f"<th>{title}</th>" for title in ("probes", "recall", "rows scanned", "queries a second"))
    return f"<table><tr>{titles}</tr>{lines}</table>"


def _charts(contents: Contents, rows: CodedRows) -> list[str]:
    request, record = contents.request, contents.record
    speeds = _speeds(rows, record.probe_trials, request.rerank)
    wanted = " The dashed line is the recall that you asked for." * bool(request.recall)
    return [
        section(
            "Recall against speed",
            _speed_chart(contents, rows, speeds),
            "Each dot is a number of probes. Recall is that of the test queries. Speed is that of one thread on the "
            "machine that wrote this page, with one decoded row as the query of each call."
            + " It leaves out reading the original rows." * request.rerank
            + wanted,
        ),
        section(
            "Recall against bytes",
            _size_chart(contents, rows),
            "Each dot is another size of code, tried with the tuning queries. These are predictions without an "
            "interval, and for a large index they come from a sample of its rows, which flatters the small sizes. The "
            f"ring lies lower by what the lists that are not probed lose.{wanted}",
        ),
        section("Other numbers of probes", _probe_table(contents, rows, speeds), "Give one to a search as its probes."),
    ]


def write_index_page(path: PathLike, contents: Contents, call: str = "", miss: str = "") -> None:
    """Write the report. `miss` says why the request was not met, if so."""
    request, record, rows = contents.request, contents.record, contents.rows
    if not wording.is_met(contents):
        missed = f"Its recall is {at_least(record.recall.value, 3)}, and {request.recall} was asked for."
        style, verdict = "fails", f"No. {miss or missed}"
    elif not isinstance(rows, CodedRows):
        style, verdict = (
            "holds",
            "Yes: every search is exact" + " among the decoded rows" * contents.is_from_decoded + ".",
        )
    else:
        whom = "queries like yours" if record.queries == GIVEN else "queries like the rows"
        style = "holds" if record.queries == GIVEN and request.recall else "sampled"
        verdict = (
            f"For {whom}, a search{' with rerank' * request.rerank} finds on average at least "
            f"{at_least(100 * record.recall.low, 3, strict=True)}% of the {request.k:,} nearest "
            f"{'decoded ' * contents.is_from_decoded}rows."
        )
    limits = [
        *(notes := wording.notes(contents)),
        f"The recall is a mean over queries, at k = {request.k:,}, with the default probes and no filter. Single "
        f"queries can fare worse. The interval is wrong with probability at most {in_full(request.delta)}.",
    ][: len(notes) + isinstance(rows, CodedRows)]
    sections = _charts(contents, rows) if isinstance(rows, CodedRows) and record.probe_trials else []
    sections.append(section("Notes and limits", f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in limits)}</ul>"))
    sections.append(section("How to reproduce this", f"<pre>{escape(call)}</pre>" if call else None, wide=True))
    write_recall_page(path, style, verdict, wording.heading(contents), wording.figures(contents), sections)
