"""Ratios and pairs in plain words. A bound is always rounded outwards, so that the words are true too."""

from collections.abc import Sequence
from math import isinf
from typing import Any

from lowdist.runtime.notices import quoted
from lowdist.runtime.rounding import at_least, at_most


def change(ratio: float, upper: bool) -> str:
    """A ratio of distances as a signed percentage, or as a factor when that reads better."""
    bound, ratio = at_most if upper else at_least, float(f"{ratio:.12g}")  # Further digits are rounding noise.
    if isinf(ratio):
        return "infinite"
    if ratio > 10 or 0 < ratio < 0.01:
        return f"x{bound(ratio)}"
    sign = "+" if ratio > 1 or (upper and ratio == 1) else "-" if ratio == 1 else ""
    return f"{sign}{bound((ratio - 1) * 100, 3)}%"


def band(low: float, high: float) -> str:
    return f"{change(low, upper=False)} / {change(high, upper=True)}"


def named(pair: tuple[int, int], labels: Sequence[Any] | None) -> str:
    if labels is None or isinstance(labels, range):
        return f"rows {pair[0]} and {pair[1]}"
    return f"{quoted(labels[pair[0]])} and {quoted(labels[pair[1]])} (rows {pair[0]} and {pair[1]})"
