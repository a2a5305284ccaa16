"""Recall and the worst pair against bytes a row."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from lowdist.report.axes import Axes
from lowdist.report.charts import padded_limits
from lowdist.report.page import Picture
from lowdist.runtime.rounding import at_least, at_most


class Size(NamedTuple):
    series: str
    name: str
    row_bytes: float
    recall: float
    eps: float


def size_pictures(tried: Sequence[Size], result: Size, k: int, sampled: int, count: int) -> list[Picture]:
    if not tried:
        return []
    source = f"a sample of {sampled:,} of the {count:,} rows" if sampled < count else f"all {count:,} rows"
    caption = f"The dots are from compressing {source} at other sizes. The ring is the result, on all rows."
    caveat = " A sample has fewer close pairs and less to learn from, so the ring may lie off the lines."
    recalls = [size.recall for size in (*tried, result)]
    room = max(0.08 * (max(recalls) - min(recalls)), 0.005)
    recall_axis = (max(min(recalls) - room, 0), min(max(recalls) + room, 1)), False
    eps_axis = padded_limits([size.eps for size in (*tried, result)])
    return [
        Picture(
            "Recall against bytes",
            _plot(tried, result, lambda size: size.recall, recall_axis, f"recall at {k:,}"),
            caption + caveat * (sampled < count),
        ),
        Picture(
            "The worst pair against bytes",
            _plot(tried, result, lambda size: size.eps, eps_axis, "eps of the worst pair"),
            f"{caption} Only --eps protects close pairs.",
        ),
    ]


def _plot(
    tried: Sequence[Size],
    result: Size,
    value: Callable[[Size], float],
    y_axis: tuple[tuple[float, float], bool],
    title: str,
) -> str:
    (x, log_x), (y, log_y) = padded_limits([size.row_bytes for size in (*tried, result)]), y_axis
    axes = Axes(x, y, log_x=log_x, log_y=log_y)
    for at, series in enumerate(dict.fromkeys(size.series for size in tried)):
        sizes = sorted((size for size in tried if size.series == series), key=lambda size: size.row_bytes)
        axes.line([(size.row_bytes, value(size)) for size in sizes], f"trend series-{at}")
        for size in sizes:
            axes.dot(size.row_bytes, value(size), 3.5, f"series-{at}", _hint(size))
        axes.text(70 + 80 * at, 15, series, "start", f"series-{at}")
    axes.dot(result.row_bytes, value(result), 8, "marked chosen", _hint(result))
    axes.text(500, 15, "\u25cb the result", "end", "series-2")
    axes.frame("bytes a row", title)
    return axes.svg(f"Bytes a row against {title}")


def _hint(size: Size) -> str:
    return f"{size.name}: {size.row_bytes:.1f} bytes, recall {at_least(size.recall, 3)}, eps {at_most(size.eps, 3)}"
