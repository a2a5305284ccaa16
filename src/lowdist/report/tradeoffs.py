"""One picture of many options: recall above and the worst pair below, against the same bytes a row."""

from collections.abc import Callable, Sequence
from html import escape
from typing import NamedTuple

from lowdist.report.axes import Axes
from lowdist.runtime.rounding import at_least, at_most

_WIDTH, _RECALL_HEIGHT, _EPS_HEIGHT, _LEGEND_LINE = 1060, 400, 290, 20
_LETTER_WIDTH = 6.8  # In pixels.
_EPS_SHOWN = 1e-4, 1e3  # Others are drawn at the edge.
# They can be told apart on a light page and on a dark one. faiss's families share one, and differ in their dashes.
_COLOURS = {
    "rounding": "var(--ink)",
    "reduce": "var(--blue)",
    "compress": "var(--green)",
    "faiss": "var(--purple)",
    "sign": "var(--red)",
    "PCA": "var(--amber)",
    "truncation": "#d468a8",
    "random": "#8a939f",
}
_DASHES = ("none", "7 4", "2 3", "9 3 2 3")


class Mark(NamedTuple):
    name: str
    family: str
    row_bytes: float
    recall: float
    eps: float
    unbeaten: bool
    advised: bool


def tradeoff_picture(marks: Sequence[Mark], k: int, wanted_recall: float) -> str:
    styles, sizes = _styles(marks), [mark.row_bytes for mark in marks]
    x = max(min(sizes), 0.1) / 1.3, max(*sizes, 0.1) * 1.3
    least_recall = min(wanted_recall, *(mark.recall for mark in marks))
    above = Axes(x, (max(least_recall - 0.04, 0), 1.0), log_x=True, size=(_WIDTH, _RECALL_HEIGHT))
    above.line([(x[0], wanted_recall), (x[1], wanted_recall)], "edge")
    _draw(above, marks, styles, lambda mark: mark.recall)
    _name_advised(above, marks)
    above.frame("bytes a row", f"recall at {k:,} (higher is better)")
    errors = [_shown_eps(mark) for mark in marks]
    below = Axes(x, (min(errors) / 1.5, max(errors) * 1.5), log_x=True, log_y=True, size=(_WIDTH, _EPS_HEIGHT))
    _draw(below, marks, styles, _shown_eps)
    below.frame("bytes a row", "worst eps (lower is better)")
    legend, top = _legend(styles)
    parts = (
        (above.svg("Recall against bytes a row"), top, _RECALL_HEIGHT),
        (below.svg("The worst pair against bytes a row"), top + _RECALL_HEIGHT, _EPS_HEIGHT),
    )
    panels = "".join(svg.replace("<svg ", f'<svg y="{y}" height="{height}" ', 1) for svg, y, height in parts)
    rules = "".join(
        f".family-{at}{{color:{colour};fill:{colour}}}polyline.family-{at}{{fill:none;stroke-dasharray:{dashes}}}"
        for at, (colour, dashes) in enumerate(styles.values())
    )
    return (
        f"<style>{rules}circle.hollow,circle.marked{{fill:none}}"
        "text.named{paint-order:stroke;stroke:var(--card);stroke-width:4px}</style>"
        f'<svg viewBox="0 0 {_WIDTH} {top + _RECALL_HEIGHT + _EPS_HEIGHT}">{legend}{panels}</svg>'
    )


def _shown_eps(mark: Mark) -> float:
    return min(max(mark.eps, _EPS_SHOWN[0]), _EPS_SHOWN[1])


def _styles(marks: Sequence[Mark]) -> dict[str, tuple[str, str]]:
    """A colour and dashes for each family."""
    styles, families = {}, sorted({mark.family for mark in marks})
    for word, colour in _COLOURS.items():
        for at, family in enumerate(family for family in families if family.startswith(word)):
            styles[family] = colour, _DASHES[at % len(_DASHES)]
    return styles


def _draw(
    axes: Axes, marks: Sequence[Mark], styles: dict[str, tuple[str, str]], value: Callable[[Mark], float]
) -> None:
    for at, family in enumerate(styles):
        own = sorted((mark for mark in marks if mark.family == family), key=lambda mark: mark.row_bytes)
        axes.line([(mark.row_bytes, value(mark)) for mark in own], f"trend family-{at}")
        for mark in own:
            hint = (
                f"{mark.name}: {mark.row_bytes:.1f} bytes, recall {at_least(mark.recall, 3)}, "
                f"eps {at_most(mark.eps, 3)}"
            )
            axes.dot(mark.row_bytes, value(mark), 4, f"family-{at}{' hollow' * (not mark.unbeaten)}", hint)
            if mark.advised:
                axes.dot(mark.row_bytes, value(mark), 9, f"family-{at} marked", hint)


def _name_advised(axes: Axes, marks: Sequence[Mark]) -> None:
    """To the left of its ring where there is room, and moved down until it covers no other name."""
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
    """And its height."""
    parts, x, y = [], 62.0, 12
    for at, family in enumerate(styles):
        length = 50 + _LETTER_WIDTH * len(family)
        if x + length > _WIDTH:
            x, y = 62.0, y + _LEGEND_LINE
        parts.append(f'<polyline class="worst family-{at}" points="{x:.0f},{y} {x + 28:.0f},{y}"/>')
        parts.append(f'<text x="{x + 33:.0f}" y="{y + 4}">{escape(family)}</text>')
        x += length
    return "".join(parts), y + _LEGEND_LINE // 2
