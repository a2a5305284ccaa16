"""`--radius` and `--similarity`: how close two rows must be, and in which distance."""

from math import floor, log10
from typing import TYPE_CHECKING, NamedTuple

from lowdist.distances.metrics import COSINE, HAMMING, INDEX_METRICS, JACCARD, Metric
from lowdist.runtime.errors import InputError
from lowdist.runtime.options import check_non_negative

if TYPE_CHECKING:
    from lowdist.runtime.memory import Array

_ROUNDING = 2.0**-52
_MOST_STEPS = 14
_MOST_PAIRS = 10_000_000  # A report lists the pairs of looser thresholds only up to about so many.


class Threshold(NamedTuple):
    """The threshold as the user gave it. One of the two fields is None."""

    radius: float | None
    similarity: float | None

    @property
    def name(self) -> str:
        """What a pair's figure is called."""
        return "distance" if self.similarity is None else "similarity"

    @property
    def value(self) -> float:
        return (self.radius or 0.0) if self.similarity is None else self.similarity

    def search_radius(self) -> float:
        """Return the radius to search, widened so that rounding in 1 - similarity loses no pair at the threshold."""
        return self.value if self.similarity is None else 1 - self.similarity + _ROUNDING

    def convert(self, distance: float) -> float:
        """Convert a pair's distance to the threshold's scale, clamped so that rounding never puts it outside."""
        return min(distance, self.value) if self.similarity is None else max(1 - distance, self.similarity)

    def describe(self, distance: str) -> str:
        value = repr(self.value).removesuffix(".0")
        if self.similarity is None:
            return f"within {value} km" if distance == "haversine" else f"within {distance} distance {value}"
        return f"with a {distance} similarity of at least {value}"

    def ladder(self, metric: Metric, sampled: "Array", pairs_each: float) -> list["Threshold"]:
        """Return round thresholds from exact copies to about twice as loose as this, which is among them.

        `sampled` are the sorted distances of a sample of pairs, each of which stands for `pairs_each`.
        """
        own, apart = round(self.search_radius(), 12), sampled[sampled > 1e-12]
        widest = 2 * own or float(apart[min(len(apart) // 20_000 + 4, len(apart) - 1)] if len(apart) else 1)
        widest = min(widest, max(own, 0.9)) if metric.has_similarity else max(widest, own + 2 * (metric == HAMMING))
        if (affordable := int(_MOST_PAIRS / max(pairs_each, 1))) < len(apart):
            widest = max(min(widest, float(apart[affordable]) * (1 - 1e-9)), own)
        radii = {0.0}
        if 1e-9 < widest < 1e100:
            unit = 10.0 ** floor(log10(widest / _MOST_STEPS))
            step = next(size * unit for size in (1, 2, 5, 10) if widest / (size * unit) <= _MOST_STEPS)
            step = max(step, 1.0) if metric == HAMMING else step
            radii = {float(f"{at * step:.12g}") for at in range(int(widest / step * (1 + 1e-9)) + 1)}
        others = [
            Threshold(radius, None) if self.similarity is None else Threshold(None, round(1 - radius, 12))
            for radius in radii
            if round(radius, 12) != own
        ]
        return sorted([self, *others], key=Threshold.search_radius)


def check_threshold(radius: float | None, similarity: float | None, distance: str) -> Threshold:
    """One of the two is given."""
    if similarity is None:
        return Threshold(check_non_negative("--radius", radius), None)
    if not INDEX_METRICS[distance].has_similarity:
        raise InputError(
            f"--similarity is a cosine, or a Jaccard similarity. Leave out --distance {distance}, or give --radius "
            "instead."
        )
    least, what = (-1, "a cosine") if INDEX_METRICS[distance] == COSINE else (0, f"1 - {JACCARD.title}")
    if not least <= similarity <= 1:
        raise InputError(f"--similarity is {what}, from {least} to 1, not {similarity:g}. For 95%, give 0.95.")
    return Threshold(None, similarity)
