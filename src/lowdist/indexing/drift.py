"""Noticing added rows that are unlike those that an index was trained on, and so unlike its test queries.

Rows from another source lie further from their centroids. One row says little, so they are counted in windows, and
compared with rows that were held out of training.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from lowdist.runtime.files.container import Json
from lowdist.runtime.memory import Array
from lowdist.search.bitmap import Bitmap

_RARE, _ROOM = 0.001, 1.05  # A rare row is beyond this quantile of either end, by this factor.
_RARE_SHARE, _MIN_RARE = 1 / 3, 5  # So many of a window's rows must be rare for them to count.
_FAR, _FAR_ALLOWED, _ERRORS = 0.1, 0.15, 4  # The usual share of far rows; and what a window must exceed, by far.
_WINDOW = 256


class Usual(NamedTuple):
    """Limits on a placed row's distance from its centroid, and on its length."""

    least_distance: float
    far_distance: float
    most_distance: float
    least_length: float
    most_length: float

    @classmethod
    def of(cls, held_out: Array, distances: Array, trained: Array) -> "Usual":
        """`distances` are those of the held-out rows, and `trained` those of rows that drew their centroids near."""
        lengths, far = np.linalg.norm(held_out, axis=1), min(1 - _FAR + 2 * sqrt(_FAR / len(distances)), 1)
        least = np.quantile(trained, _RARE) / _ROOM, np.quantile(lengths, _RARE) / _ROOM
        most = np.quantile(distances, 1 - _RARE) * _ROOM, np.quantile(lengths, 1 - _RARE) * _ROOM
        return cls(*map(float, (least[0], np.quantile(distances, far) * (1 + 1e-6), most[0], least[1], most[1])))

    def joined(self, other: "Usual") -> "Usual":
        return Usual(*(ends(a, b) for ends, a, b in zip((min, max, max, min, max), self, other, strict=True)))

    def counts(self, placed: Array, distances: Array) -> Array:
        """Return how many of these rows are rare, and how many are far."""
        lengths = np.sqrt(np.einsum("ij,ij->i", placed, placed))
        is_rare = (distances < self.least_distance) | (distances > self.most_distance)
        is_rare |= (lengths < self.least_length) | (lengths > self.most_length)
        return np.array([np.count_nonzero(is_rare), np.count_nonzero(distances > self.far_distance)])


class Window(NamedTuple):
    """Some added rows, at positions from `start` to before `stop`."""

    start: int = 0
    stop: int = 0
    rows: int = 0
    rare: int = 0
    far: int = 0

    def joined(self, later: "Window") -> "Window":
        counts = (a + b for a, b in zip(self[2:], later[2:], strict=True))
        return Window(self.start, later.stop, *counts) if self.rows else later

    @property
    def unlike_share(self) -> float:
        rows, rare, far = max(self.rows, 1), self.rare, self.far
        has_many_far = far > _FAR_ALLOWED * rows + _ERRORS * sqrt(_FAR_ALLOWED * rows)
        return max(
            rare / rows * (rare >= max(_RARE_SHARE * rows, _MIN_RARE)), (far / rows - _FAR) / (1 - _FAR) * has_many_far
        )


class Drift(NamedTuple):
    since: int = 0  # The first position that came after the test queries were drawn.
    unlike: tuple[Window, ...] = ()  # The full windows that have unlike rows.
    last: Window = Window()

    def with_rows(self, new: Window) -> "Drift":
        if (last := self.last.joined(new)).rows < _WINDOW:
            return self._replace(last=last)
        if last.unlike_share and self.unlike and last.start - self.unlike[-1].stop < _WINDOW:
            return Drift(self.since, (*self.unlike[:-1], self.unlike[-1].joined(last)))
        return Drift(self.since, (*self.unlike, last) if last.unlike_share else self.unlike)

    def count(self, removed: Bitmap | None = None) -> int:
        """Return about how many unlike rows were added, and are not among the `removed`."""
        windows = [own for own in (*self.unlike, self.last) if own.unlike_share]
        if removed is None or not windows:
            return round(sum(own.unlike_share * own.rows for own in windows))
        is_present = ~removed.mask(windows[-1].stop)
        return round(sum(own.unlike_share * int(is_present[own.start : own.stop].sum()) for own in windows))

    def to_json(self) -> Json:
        return {"since": self.since, "windows": [list(own) for own in (*self.unlike, self.last)]}

    @classmethod
    def from_json(cls, stored: Json, end: int) -> "Drift":
        *unlike, last = windows = [Window(*map(int, own)) for own in stored["windows"]]
        if not all(0 <= own.start <= own.stop <= end and 0 <= max(own.rare, own.far) <= own.rows for own in windows):
            raise ValueError("its counts of added rows do not fit")
        return cls(int(stored["since"]), tuple(unlike), last)
