"""The report of `advise`: a table of options, their trade-off chart, a verdict and the commands to run.

It is rendered as text, for a notebook, or as an HTML page.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from importlib.metadata import version
from typing import NamedTuple

from lowdist.report.axes import Axes
from lowdist.report.charts import size_tooltip
from lowdist.report.page import write_html
from lowdist.runtime.files.replacing import PathLike

_WIDTH, _RECALL_HEIGHT, _EPS_HEIGHT, _LEGEND_LINE = 1060, 400, 290, 20
_LETTER_WIDTH = 6.8  # In pixels.
_EPS_SHOWN = 1e-4, 1e3  # Others are drawn at the edge.
# They can be told apart on a light page and on a dark one. faiss's families share one, and differ in their dashes.
_COLOURS = {
    "rounding": "var(--ink)",
    "reduce": "var(--blue)",
    "compress": "var(--green)",
    "compact": "#1a9fb0",
    "faiss": "var(--purple)",
    "sign": "var(--red)",
    "PCA": "var(--amber)",
    "truncation": "#d468a8",
    "random": "#8a939f",
}
_DASHES = ("none", "7 4", "2 3", "9 3 2 3")


class OptionPoint(NamedTuple):
    """One option in the chart. It is `unbeaten` if it is on the Pareto front of size, recall and eps."""

    name: str
    family: str
    row_bytes: float
    recall: float
    eps: float | None  # Dot products have none.
    unbeaten: bool
    advised: bool


def _draw_tradeoffs(marks: Sequence[OptionPoint], k: int, wanted_recall: float, scope: str) -> str:
    """Plot recall above and the worst pair's eps, if there is one, below, on a shared axis of bytes a row."""
    styles, sizes = _styles(marks), [mark.row_bytes for mark in marks]
    x = max(min(sizes), 0.1) / 1.3, max(*sizes, 0.1) * 1.3
    least_recall = min(wanted_recall, *(mark.recall for mark in marks))
    above = Axes(x, (max(least_recall - 0.04, 0), 1.0), log_x=True, size=(_WIDTH, _RECALL_HEIGHT))
    above.line([(x[0], wanted_recall), (x[1], wanted_recall)], "edge")
    _draw_families(above, marks, styles, lambda mark: mark.recall, scope)
    _label_advised(above, marks)
    above.frame("bytes a row", f"recall at {k:,} (higher is better)")
    legend, top = _legend(styles)
    parts = [(above.svg("Recall against bytes a row"), top, _RECALL_HEIGHT)]
    if marks[0].eps is not None:
        errors = [_clipped_eps(mark) for mark in marks]
        below = Axes(x, (min(errors) / 1.5, max(errors) * 1.5), log_x=True, log_y=True, size=(_WIDTH, _EPS_HEIGHT))
        _draw_families(below, marks, styles, _clipped_eps, scope)
        below.frame("bytes a row", "worst eps (lower is better)")
        parts.append((below.svg("The worst pair against bytes a row"), top + _RECALL_HEIGHT, _EPS_HEIGHT))
    panels = "".join(svg.replace("<svg ", f'<svg y="{y}" height="{height}" ', 1) for svg, y, height in parts)
    rules = "".join(
        f".family-{at}{{color:{colour};fill:{colour}}}polyline.family-{at}{{fill:none;stroke-dasharray:{dashes}}}"
        for at, (colour, dashes) in enumerate(styles.values())
    )
    return (
        f"<style>{rules}circle.hollow,circle.marked{{fill:none}}"
        "text.named{paint-order:stroke;stroke:var(--card);stroke-width:4px}</style>"
        f'<svg viewBox="0 0 {_WIDTH} {top + sum(height for *_, height in parts)}">{legend}{panels}</svg>'
    )


def _clipped_eps(mark: OptionPoint) -> float:
    return min(max(mark.eps or 0.0, _EPS_SHOWN[0]), _EPS_SHOWN[1])


def _styles(marks: Sequence[OptionPoint]) -> dict[str, tuple[str, str]]:
    """Choose a colour and a dash pattern for each family."""
    styles, families = {}, sorted({mark.family for mark in marks})
    for word, colour in _COLOURS.items():
        for at, family in enumerate(family for family in families if family.startswith(word)):
            styles[family] = colour, _DASHES[at % len(_DASHES)]
    return styles


def _draw_families(
    axes: Axes,
    marks: Sequence[OptionPoint],
    styles: dict[str, tuple[str, str]],
    value: Callable[[OptionPoint], float],
    scope: str,
) -> None:
    for at, family in enumerate(styles):
        own = sorted((mark for mark in marks if mark.family == family), key=lambda mark: mark.row_bytes)
        axes.line([(mark.row_bytes, value(mark)) for mark in own], f"trend family-{at}")
        for mark in own:
            tooltip = size_tooltip(mark.name, mark.row_bytes, mark.recall, mark.eps, scope)
            axes.dot(mark.row_bytes, value(mark), 4, f"family-{at}{' hollow' * (not mark.unbeaten)}", tooltip)
            if mark.advised:
                axes.dot(mark.row_bytes, value(mark), 9, f"family-{at} marked", tooltip)


def _label_advised(axes: Axes, marks: Sequence[OptionPoint]) -> None:
    """Write each recommended option's name left of its ring if there is room, moved down to avoid other names."""
    taken: list[tuple[float, float]] = []
    for mark in (mark for mark in marks if mark.advised):
        length = _LETTER_WIDTH * len(mark.name)
        x, y = axes.x(mark.row_bytes) - 11, axes.y(mark.recall) - 9
        x += (length + 22) * (x - length < 70)
        while any(abs(y - other_y) < 13 and abs(x - other_x) < 150 for other_x, other_y in taken):
            y += 13
        taken.append((x, y))
        axes.text(x, y, mark.name, "end", "named")


def _legend(styles: dict[str, tuple[str, str]]) -> tuple[str, int]:
    """Return the legend's SVG and its height."""
    parts, x, y = [], 62.0, 12
    for at, family in enumerate(styles):
        length = 50 + _LETTER_WIDTH * len(family)
        if x + length > _WIDTH:
            x, y = 62.0, y + _LEGEND_LINE
        parts.append(f'<polyline class="worst family-{at}" points="{x:.0f},{y} {x + 28:.0f},{y}"/>')
        parts.append(f'<text x="{x + 33:.0f}" y="{y + 4}">{escape(family)}</text>')
        x += length
    return "".join(parts), y + _LEGEND_LINE // 2


class Row(NamedTuple):
    cells: tuple[str, ...]
    unbeaten: bool
    advised: bool

    @property
    def marks(self) -> str:
        return (">" if self.advised else " ") + ("*" if self.unbeaten else " ")


class Step(NamedTuple):
    purpose: str
    command: str


class Table(NamedTuple):
    """The first and last columns hold names, and the others numbers."""

    titles: tuple[str, ...]
    groups: Sequence[tuple[str, Sequence[Row]]]
    legend: Sequence[str]  # The lines under it.

    def _is_text(self, column: int) -> bool:
        return column in (0, len(self.titles) - 1)

    def lines(self) -> Iterator[str]:
        columns = zip(self.titles, *(row.cells for _, rows in self.groups for row in rows), strict=True)
        widths = [max(map(len, column)) for column in columns]

        def line(marks: str, cells: tuple[str, ...]) -> str:
            padded = ((cell.ljust if self._is_text(at) else cell.rjust)(widths[at]) for at, cell in enumerate(cells))
            return f"{marks} {'  '.join(padded)}".rstrip()

        yield line("  ", self.titles)
        for title, rows in self.groups:
            yield title
            yield from (line(row.marks, row.cells) for row in rows)
        yield from self.legend

    def html(self) -> str:
        """Return the table with inline styles, because a notebook does not have our style sheet."""

        def line(tag: str, marks: str, cells: tuple[str, ...], style: str = "") -> str:
            sides = ("left;padding-left:12px" if self._is_text(at) else "right" for at in range(len(cells)))
            inside = "".join(
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )
            return f'<tr style="{style}"><{tag} style="white-space:pre">{escape(marks)}</{tag}>{inside}</tr>'

        body = line("th", "", self.titles)
        for title, rows in self.groups:
            span = len(self.titles) + 1
            body += f'<tr><th colspan="{span}" style="text-align:left;padding-top:12px">{escape(title)}</th></tr>'
            for row in rows:
                style = "font-weight:bold" if row.advised else "" if row.unbeaten else "opacity:0.7"
                body += line("td", row.marks, row.cells, style)
        legend = "<br>".join(map(escape, self.legend))
        return f'<table>{body}</table><p class="soft" style="white-space:pre-wrap">{legend}</p>'


@dataclass(frozen=True, kw_only=True)
class Comparison:
    heading: str
    verdict: str
    is_sampled: bool
    table: Table
    notes: Sequence[str]
    steps: Sequence[Step]
    marks: Sequence[OptionPoint]
    k: int
    wanted_recall: float
    scope: str  # Which queries the recalls were measured on.

    def _notes(self) -> str:
        return "<ul>" + "".join(f"<li>{escape(note)}</li>" for note in self.notes) + "</ul>"

    def _steps(self) -> str:
        return "".join(f"<p>{escape(step.purpose)}</p><pre>{escape(step.command)}</pre>" for step in self.steps)

    def for_a_notebook(self) -> str:
        return (
            f"<div><p>{escape(self.heading)}</p>{self.table.html() if self.marks else ''}{self._notes()}"
            f"<p><b>{escape(self.verdict)}</b></p>{self._steps()}</div>"
        )

    def write(self, path: PathLike) -> None:
        sections = {"Notes and limits": self._notes(), "What to run": self._steps()}
        if self.marks:
            has_eps = self.marks[0].eps is not None
            compared = "size, recall and eps" if has_eps else "size and recall"
            caption = (
                f"Recall is the share of a query's true nearest rows that a search still finds, measured {self.scope}. "
                f"A dot is filled if no other option beats it in {compared} together, and has a ring if it is "
                "recommended. The dashed green line is the recall that you asked for. Point at a dot to see its name."
            )
            if has_eps:
                caption += (
                    " The worst eps is the largest relative error of any squared distance. An eps beyond the axis is "
                    "drawn at its end."
                )
            chart = _draw_tradeoffs(self.marks, self.k, self.wanted_recall, self.scope)
            title = f"Recall {'and the worst pair ' * has_eps}against bytes"
            sections = {title: f'{chart}<p class="soft">{caption}</p>', "Options": self.table.html(), **sections}
        main = "".join(
            f'<section class="wide"><h2>{title}</h2>{content}</section>'
            for title, content in sections.items()
            if content
        )
        header = (
            f'<header class="{"sampled" * self.is_sampled}"><div class="soft">How should I shrink these rows?</div>'
            f"<h1>{escape(self.verdict)}</h1>{escape(self.heading)}{' Measured on a sample.' * self.is_sampled}"
            "</header>"
        )
        body = f'{header}<main>{main}</main><p class="soft">lowdist {version("lowdist")}</p>'
        write_html(path, self.heading, body, "section{overflow-x:auto}")
