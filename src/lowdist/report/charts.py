"""The charts of a report: how distances changed, the search for a dimension, and quality against size.

Each is an SVG string, or None if there is nothing to draw.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lowdist.certificates.certificate import format_ratio
from lowdist.certificates.embedding import Step
from lowdist.report.axes import WIDTH, Axes
from lowdist.report.pairs import PairSample
from lowdist.runtime.rounding import at_least, at_most, factor_at_most

# More of each shows more, and gives a larger and more crowded page.
_BARS = 60
_MAX_DOTS = 1500
_MAX_LARGE_DOTS = 300


def padded_limits(values: ArrayLike, margin: float = 0.08) -> tuple[tuple[float, float], bool]:
    """Return padded limits of the finite, positive values, and whether they need a logarithmic axis."""
    usable = [value for value in np.ravel(values) if 1e-300 < value < 1e300] or [1.0]
    low, high = float(min(usable)), float(max(usable))
    if high > 12 * low:
        return (low / 1.4, high * 1.4), True
    room = max((high - low) * margin, 1e-4 * high)
    return (max(low - room, 0), high + room), False


def histogram(sample: PairSample, band: tuple[float, float]) -> str | None:
    ratios = sample.ratios
    unbiased = ratios[: sample.unbiased][~np.isnan(ratios[: sample.unbiased])]
    if not len(unbiased):
        return None
    limits, logarithmic = padded_limits(
        [np.nanmin(ratios), np.nanmax(ratios), *band, *np.percentile(unbiased.clip(0, 1e300), [1, 99])]
    )
    edges = (np.geomspace if logarithmic else np.linspace)(*limits, _BARS + 1)
    shares = 100 * np.histogram(unbiased.clip(*limits), edges)[0] / len(unbiased)
    top = 1.15 * shares.max()
    axes = Axes(limits, (0, top), log_x=logarithmic)
    axes.box(band, (0, top), "band")
    for at in np.flatnonzero(shares):
        axes.box((edges[at], edges[at + 1]), (0, shares[at]), "bar")
    for ratio, style, anchor in zip(ratios[sample.unbiased :], ("stretched", "shrunk"), ("end", "start"), strict=False):
        axes.line([(ratio, 0), (ratio, top)], f"worst {style}")
        axes.text(
            axes.x(ratio),
            15,
            f"worst {format_ratio(ratio, style == 'stretched')}",
            anchor if abs(axes.x(ratio) - WIDTH / 2) > 150 else {"end": "start", "start": "end"}[anchor],
            style,
        )
    axes.frame("new distance / old distance", "% of pairs")
    return axes.svg("Histogram of the ratios of new to old distance")


def scatter(sample: PairSample, band: tuple[float, float]) -> str | None:
    if not (sample.old > 0).any():
        return None
    shown = np.random.default_rng(0).permutation(sample.unbiased)[:_MAX_DOTS]
    shown = np.append(shown, np.arange(sample.unbiased, len(sample.old))[:2])
    # A pair with a distance of 0 is drawn on an axis, and its other distance may be mere rounding.
    placed = shown[(sample.old[shown] > 0) & (sample.new[shown] > 0)]
    placed = placed if len(placed) else shown
    (x, log_x), (y, log_y) = padded_limits(sample.old[placed]), padded_limits(sample.new[placed])
    if log_x or log_y:
        x, y = ((low or high / 50, high) for low, high in (x, y))
    axes = Axes(x, y, log_x=log_x or log_y, log_y=log_x or log_y)
    for ratio in (edge for edge in band if 0 < edge < np.inf):
        start, stop = max(x[0], y[0] / ratio), min(x[1], y[1] / ratio)
        if start < stop:
            axes.line([(start, start * ratio), (stop, stop * ratio)], "edge")
    for at in shown[shown < sample.unbiased]:
        axes.dot(sample.old[at], sample.new[at], 1.6 if len(shown) > _MAX_LARGE_DOTS else 2.6, "pair")
    for at, style in zip(range(sample.unbiased, len(sample.old)), ("stretched", "shrunk"), strict=False):
        axes.dot(sample.old[at], sample.new[at], 5, f"marked {style}", f"most {style}")
    axes.frame("old distance", "new distance")
    return axes.svg("New against old distance")


def search_history(steps: Sequence[Step], chosen: Step, name: str, asked: float | None) -> str | None:
    """Plot the eps or distortion of each attempt against its dimension."""
    steps = [step for step in steps if 0 < step.value < np.inf]
    if len({step.dim for step in steps}) < 2:
        return None
    dims, bound = [step.dim for step in steps], factor_at_most if name == "distortion" else at_most
    y, log_y = padded_limits([step.value for step in steps] + [asked or 0])
    axes = Axes((min(dims) / 1.25, max(dims) * 1.25), y, log_x=max(dims) > 4 * min(dims), log_y=log_y)
    if asked:
        axes.line([(0, asked), (np.inf, asked)], "edge")
    for at, method in enumerate(dict.fromkeys(step.method for step in steps)):
        for step in (step for step in steps if step.method == method):
            style = f"series-{at % 4} {'' if step.measured else 'hollow'}"
            title = f"{method}: {step.dim} dimensions, {name} {bound(step.value, 3)}"
            axes.dot(step.dim, step.value, 3.5, style, title)
        axes.text(70 + 76 * at, 15, method, "start", f"series-{at % 4}")
    axes.dot(chosen.dim, chosen.value, 8, "marked chosen", "the result")
    axes.frame("dimensions", name)
    return axes.svg(f"Dimension against {name}")


class Picture(NamedTuple):
    title: str
    svg: str
    caption: str


class Size(NamedTuple):
    """The recall and eps of one compression, at one size."""

    series: str
    name: str
    row_bytes: float
    recall: float
    eps: float | None  # Dot products have none.
    scope: str  # Which queries the recall was measured on.

    @property
    def tooltip(self) -> str:
        return size_tooltip(self.name, self.row_bytes, self.recall, self.eps, self.scope)


def size_pictures(tried: Sequence[Size], result: Size, k: int, sampled: int, count: int) -> list[Picture]:
    """Plot recall and eps against bytes a row, for the result and for trials on `sampled` of the `count` rows."""
    if not tried:
        return []
    source = f"a sample of {sampled:,} of the {count:,} rows" if sampled < count else f"all {count:,} rows"
    caption = f"Each dot comes from compressing {source} to another size. The ring is your result, on all rows."
    caveat = " A sample has fewer close pairs and less to learn from, so the ring may lie off the lines."
    recalls = [size.recall for size in (*tried, result)]
    room = max(0.08 * (max(recalls) - min(recalls)), 0.005)
    recall_axis = (max(min(recalls) - room, 0), min(max(recalls) + room, 1)), False
    recall_picture = Picture(
        "Recall against bytes",
        _plot_against_size(tried, result, lambda size: size.recall, recall_axis, f"recall at {k:,}"),
        f"Recall is the share of a query's {k:,} true nearest rows that a search still finds. For the dots it was "
        f"measured {tried[0].scope}. {caption}" + caveat * (sampled < count),
    )
    if result.eps is None:
        return [recall_picture]
    eps_axis = padded_limits([size.eps or 0.0 for size in (*tried, result)])
    return [
        recall_picture,
        Picture(
            "The worst pair against bytes",
            _plot_against_size(tried, result, lambda size: size.eps or 0.0, eps_axis, "eps of the worst pair"),
            f"The worst pair is the one whose squared distance changed by the largest share, which is eps. {caption} "
            "Only a request for --eps limits the error of close pairs.",
        ),
    ]


def _plot_against_size(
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
            axes.dot(size.row_bytes, value(size), 3.5, f"series-{at}", size.tooltip)
        axes.text(70 + 80 * at, 15, series, "start", f"series-{at}")
    axes.dot(result.row_bytes, value(result), 8, "marked chosen", result.tooltip)
    axes.text(500, 15, "\u25cb the result", "end", "series-2")
    axes.frame("bytes a row", title)
    return axes.svg(f"Bytes a row against {title}")


def size_tooltip(name: str, row_bytes: float, recall: float, eps: float | None, scope: str) -> str:
    worst = "" if eps is None else f", eps {at_most(eps, 3)}"
    return f"{name}: {row_bytes:.1f} bytes, recall {at_least(recall, 3)} {scope}{worst}"
