"""`HeldOut`: how the map of `embed` placed some of the points when it was not told where they are."""

from collections.abc import Callable
from dataclasses import dataclass

from lowdist.runtime.notices import counted
from lowdist.runtime.rounding import at_most, factor_at_most


@dataclass(frozen=True, kw_only=True)
class HeldOut:
    """`points` random points were taken out of the finished coordinates, and placed again from their distances.

    The other points' coordinates were found with these present, so a point that is truly new can fare worse.
    These are measurements, and no bounds.
    """

    points: int
    others: int
    """The points that stayed, against which each was measured."""
    median: float
    """Of the points' distortions: each one's greatest over its least ratio of new to old distance."""
    worst: float
    anchors: int | None = None
    median_from_anchors: float | None = None
    """Still against all the others, when placed from only `anchors` random ones. None if few stayed, or for sets."""
    stress: float | None = None
    """Only if the aim was "typical": the root mean square of the points' stresses, at the coordinates' scale."""
    stress_from_anchors: float | None = None

    def __str__(self) -> str:
        found = _figures(self.median, self.stress)
        text = (
            f"Held out: {counted(self.points, 'point')}, removed after the fit and placed again, had {found} "
            f"(worst {factor_at_most(self.worst, 3)}) against the other {self.others:,}"
        )
        if self.median_from_anchors is not None:
            text += f"; from only {self.anchors} random anchors, "
            text += _figures(self.median_from_anchors, self.stress_from_anchors)
        return f"{text}. The fit had seen them, so new points can fare worse."


def _figures(median: float, stress: float | None) -> str:
    distortion = f"median distortion {factor_at_most(median, 3)}"
    return distortion if stress is None else f"stress {at_most(stress, 3)} and {distortion}"


class LazyHeldOut:
    """The trial runs when it is first asked for, or else before pickling, which drops the space."""

    def __init__(self, trial: Callable[[], HeldOut | None]) -> None:
        self._trial: Callable[[], HeldOut | None] | None = trial
        self._found: HeldOut | None = None

    def get(self) -> HeldOut | None:
        if trial := self._trial:
            self._found, self._trial = trial(), None
        return self._found

    def __getstate__(self) -> dict[str, object]:
        return {"_trial": None, "_found": self.get()}
