"""The report's four pictures. Each is an SVG, or None if there is nothing to draw."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lowdist.certificates.embedding import Step
from lowdist.certificates.wording import change
from lowdist.inputs.types import Labels
from lowdist.report.axes import WIDTH, Axes
from lowdist.report.pairs import DrawnPairs
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import quoted
from lowdist.runtime.rounding import at_most

# More of each shows more, and gives a larger and more crowded page.
MOST_IN_A_VIEW = 150
_BARS = 60
_MOST_DOTS = 1500
_MOST_LARGE_DOTS = 300
_MOST_LINKS = 1000
_LONGEST_LABEL = 22

_VIEW_WIDTH, _LETTER_WIDTH = 1060, 7.2  # In pixels.


def padded_limits(values: ArrayLike, margin: float = 0.08) -> tuple[tuple[float, float], bool]:
    """Padded limits of the finite, positive values, and whether they need a logarithmic axis."""
    usable = [value for value in np.ravel(values) if 1e-300 < value < 1e300] or [1.0]
    low, high = float(min(usable)), float(max(usable))
    if high > 12 * low:
        return (low / 1.4, high * 1.4), True
    room = max((high - low) * margin, 1e-4 * high)
    return (max(low - room, 0), high + room), False


def histogram(drawn: DrawnPairs, band: tuple[float, float]) -> str | None:
    ratios = drawn.ratios
    fair = ratios[: drawn.fair][~np.isnan(ratios[: drawn.fair])]
    if not len(fair):
        return None
    limits, logarithmic = padded_limits(
        [np.nanmin(ratios), np.nanmax(ratios), *band, *np.percentile(fair.clip(0, 1e300), [1, 99])]
    )
    edges = (np.geomspace if logarithmic else np.linspace)(*limits, _BARS + 1)
    shares = 100 * np.histogram(fair.clip(*limits), edges)[0] / len(fair)
    top = 1.15 * shares.max()
    axes = Axes(limits, (0, top), log_x=logarithmic)
    axes.box(band, (0, top), "band")
    for at in np.flatnonzero(shares):
        axes.box((edges[at], edges[at + 1]), (0, shares[at]), "bar")
    for ratio, style, anchor in zip(ratios[drawn.fair :], ("stretched", "shrunk"), ("end", "start"), strict=False):
        axes.line([(ratio, 0), (ratio, top)], f"worst {style}")
        axes.text(
            axes.x(ratio),
            15,
            f"worst {change(ratio, style == 'stretched')}",
            anchor if abs(axes.x(ratio) - WIDTH / 2) > 150 else {"end": "start", "start": "end"}[anchor],
            style,
        )
    axes.frame("new distance / old distance", "% of pairs")
    return axes.svg("Histogram of the ratios of new to old distance")


def scatter(drawn: DrawnPairs, band: tuple[float, float]) -> str | None:
    if not (drawn.old > 0).any():
        return None
    shown = np.random.default_rng(0).permutation(drawn.fair)[:_MOST_DOTS]
    shown = np.append(shown, np.arange(drawn.fair, len(drawn.old)))
    (x, log_x), (y, log_y) = padded_limits(drawn.old[shown]), padded_limits(drawn.new[shown])
    if log_x or log_y:
        x, y = ((low or high / 50, high) for low, high in (x, y))
    axes = Axes(x, y, log_x=log_x or log_y, log_y=log_x or log_y)
    for ratio in (edge for edge in band if 0 < edge < np.inf):
        start, stop = max(x[0], y[0] / ratio), min(x[1], y[1] / ratio)
        if start < stop:
            axes.line([(start, start * ratio), (stop, stop * ratio)], "edge")
    for at in shown[shown < drawn.fair]:
        axes.dot(drawn.old[at], drawn.new[at], 1.6 if len(shown) > _MOST_LARGE_DOTS else 2.6, "pair")
    for at, style in zip(range(drawn.fair, len(drawn.old)), ("stretched", "shrunk"), strict=False):
        axes.dot(drawn.old[at], drawn.new[at], 5, f"marked {style}", f"most {style}")
    axes.frame("old distance", "new distance")
    return axes.svg("New against old distance")


def search(steps: Sequence[Step], chosen: Step, name: str, asked: float | None) -> str | None:
    steps = [step for step in steps if 0 < step.value < np.inf]
    if len({step.dim for step in steps}) < 2:
        return None
    dims = [step.dim for step in steps]
    y, log_y = padded_limits([step.value for step in steps] + [asked or 0])
    axes = Axes((min(dims) / 1.25, max(dims) * 1.25), y, log_x=max(dims) > 4 * min(dims), log_y=log_y)
    if asked:
        axes.line([(0, asked), (np.inf, asked)], "edge")
    for at, method in enumerate(dict.fromkeys(step.method for step in steps)):
        for step in (step for step in steps if step.method == method):
            style = f"series-{at % 4} {'' if step.measured else 'hollow'}"
            title = f"{method}: {step.dim} dimensions, {name} {at_most(step.value, 3)}"
            axes.dot(step.dim, step.value, 3.5, style, title)
        axes.text(70 + 76 * at, 15, method, "start", f"series-{at % 4}")
    axes.dot(chosen.dim, chosen.value, 8, "marked chosen", "the result")
    axes.frame("dimensions", name)
    return axes.svg(f"Dimension against {name}")


def view(coords: Array, labels: Labels, edges: Array | None, worst: Sequence[tuple[int, int] | None]) -> str | None:
    """The two principal directions of the coordinates, at equal scale."""
    flat = coords / (np.abs(coords).max() or 1)
    flat = flat - flat.mean(axis=0)
    flat = np.pad(flat @ np.linalg.svd(flat, full_matrices=False)[2][:2].T, ((0, 0), (0, 1)))[:, :2]
    flat -= (flat.max(axis=0) + flat.min(axis=0)) / 2
    if not flat.any():
        return None
    unit = max(np.abs(flat[:, 0]).max() / 400, np.abs(flat[:, 1]).max() / 215)
    half = max(60, np.abs(flat[:, 1]).max() / unit + 18)
    axes = Axes((-490 * unit, 490 * unit), (-half * unit, half * unit), size=(_VIEW_WIDTH, int(2 * half) + 68))
    for pair in edges.T if edges is not None and edges.shape[1] <= _MOST_LINKS else ():
        axes.line([tuple(flat[end]) for end in pair], "link")
    for pair, style in zip(worst, ("stretched", "shrunk"), strict=True):
        if pair:
            axes.line([tuple(flat[end]) for end in pair], f"worst {style}")
    taken = [(axes.x(x) - 3, axes.x(x) + 3, axes.y(y) - 3, axes.y(y) + 3) for x, y in flat]
    first = [end for pair in worst if pair for end in pair]
    for at in dict.fromkeys([*first, *range(len(flat))]):
        text = quoted(labels[at])
        text = text[1:-1] if isinstance(labels[at], str) else text
        axes.dot(flat[at, 0], flat[at, 1], 3.5, "series-0", text)
        text, x, y = (
            text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "\u2026",
            axes.x(flat[at, 0]),
            axes.y(flat[at, 1]),
        )
        width = _LETTER_WIDTH * len(text)
        # A label that would cover another is left to its dot's tooltip.
        for spot, base, share in (x + 6, y + 4, 0), (x - 6, y + 4, 1), (x, y - 7, 0.5), (x, y + 16, 0.5):
            left = spot - share * width
            if (
                left > 0
                and left + width < _VIEW_WIDTH
                and not any(left < b and a < left + width and base - 11 < d and c < base + 1 for a, b, c, d in taken)
            ):
                taken.append((left, left + width, base - 11, base + 1))
                axes.text(spot, base, text, {0: "start", 0.5: "middle", 1: "end"}[share])
                break
    return axes.svg("The points in two dimensions")
