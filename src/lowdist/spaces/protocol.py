"""The protocol that every space follows, and what an audit needs from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lowdist.rulers._pair_kernels import nearest_in_sets
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, frozen
from lowdist.runtime.options import whole
from lowdist.runtime.progress import task
from lowdist.runtime.threads import spans, spread

NORMS = ("l1", "l2", "linf")


class Tile(NamedTuple):
    """Distances between two lists of positions, in a ruler's unit, with a certain bound on their error.

    With s = row_slack[i] + column_slack[j], the true distance is at least
    distances[i, j] * (1 - relative) - s, and at most (distances[i, j] + s) * (1 + relative).
    `distances` may have spare rows and columns.
    """

    distances: Array
    row_slack: Array
    column_slack: Array
    relative: float


class Sets(NamedTuple):
    """Sets of positions: set k has `members[starts[k] : starts[k + 1]]`, and is never empty.

    The distance from x to a set is the least, over its members, of the offset plus the distance from x.
    """

    starts: Array
    members: Array
    offsets: Array

    @classmethod
    def of(cls, groups: Sequence[Array], offsets: Sequence[Array] | None = None) -> "Sets":
        members = np.concatenate(groups).astype(np.int64)
        starts = np.cumsum([0, *map(len, groups)])
        return cls(starts, members, np.zeros(len(members)) if offsets is None else np.concatenate(offsets))

    @classmethod
    def singles(cls, positions: Array) -> "Sets":
        return cls(np.arange(len(positions) + 1), np.array(positions, np.int64), np.zeros(len(positions)))

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def part(self, span: slice) -> "Sets":
        entries = slice(self.starts[span.start], self.starts[span.stop])
        return Sets(
            self.starts[span.start : span.stop + 1] - entries.start, self.members[entries], self.offsets[entries]
        )


class Ruler(ABC):
    """Measures one space three ways: quick tiles, precise tiles, and single pairs.

    Tiles are in units of 2**exponent. Where `rows is columns`, only entries below the diagonal are needed.
    """

    count: int
    exponent: int
    tile_side: int
    is_exact = False  # Whether quick tiles are already precise.
    by_source = False  # Whether one pair costs as much as all distances from one of its ends.

    @abstractmethod
    def estimate(self, rows: Array, columns: Array) -> Tile:
        """A tile that is quick, and may be wrong from the fourth digit on, or wholly for close pairs."""

    @abstractmethod
    def measure(self, rows: Array, columns: Array) -> Tile:
        """A tile as good as float64 subtraction."""

    @abstractmethod
    def pairs(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Distances as `value * 2**power`, returned as (values, powers), so that none overflows or vanishes."""

    @abstractmethod
    def forget(self) -> None:
        """Drop what was kept from earlier tiles, because those to come have other rows."""

    def in_unit(self, first: Array, second: Array) -> Array:
        values, powers = self.pairs(first, second)
        return np.ldexp(values, powers - self.exponent)

    @abstractmethod
    def originals(self) -> Array:
        """For each position, the first one that is known to have all the same distances."""

    @abstractmethod
    def outline(self, seed: int) -> Array:
        """A few coordinates for each position, in which near things are near."""

    def zero_classes(self) -> Array:
        """For each position, the first one that must get the same coordinates."""
        return self.originals()

    def coincident(self) -> int:
        """The pairs at distance 0."""
        return pair_count(np.bincount(self.originals()))

    def edges(self) -> tuple[Array, Array, Array] | None:
        """Ends and lengths, if every distance is the length of a path of these."""
        return None

    def near_pairs(self, most: int, seed: int) -> tuple[Array, Array, Array]:
        """For a ruler `by_source`: pairs that are near, and so cheap to measure, with their distances."""
        return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)


class Space(ABC):
    """n labelled things and their distances."""

    _labels: Sequence[Any] | None
    _is_metric: bool | None = True  # None: it would have to be checked.
    _rounding = 2.0**-52  # The relative error of the distances as given.

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _ruler(self) -> Ruler: ...

    @abstractmethod
    def _block(self, rows: Array, columns: Array) -> Array:
        """The distances from each of `rows` to each of `columns`, in float64."""

    def _distance(self, i: int, j: int) -> float:
        return float(self._block(np.array([i]), np.array([j]))[0, 0])

    def _from(self, sources: Array) -> Array:
        """One row for each source: its distances to everything."""
        return self._block(sources, np.arange(len(self)))

    def _to_sets(self, sets: Sets) -> Array:
        """One column for each set: everything's distance to it."""
        anchors, places = np.unique(sets.members, return_inverse=True)
        out = np.empty((len(self), sets.size))

        def fill(span: slice) -> None:
            block = self._block(np.arange(span.start, span.stop), anchors)
            nearest_in_sets(frozen(np.ascontiguousarray(block)), sets.starts, places, sets.offsets, out[span])

        pieces = spans(len(self), min(256, (1 << 21) // len(anchors)))
        with task("Measuring distances to sets", len(pieces)) as advance:
            spread(fill, pieces, advance)
        return out

    @property
    def labels(self) -> Sequence[Any]:
        """One label for each position: those given, or else the positions themselves."""
        return range(len(self)) if self._labels is None else self._labels

    def distance(self, i: int, j: int) -> float:
        """The distance between the things at two positions."""
        limits = {"least": -len(self), "most": len(self) - 1}
        return self._distance(whole("i", i, **limits) % len(self), whole("j", j, **limits) % len(self))


def checked_labels(labels: Any, count: int) -> Sequence[Any] | None:
    if labels is None:
        return None
    if isinstance(labels, str | bytes) or not hasattr(labels, "__iter__"):
        raise InputError(f"labels must be a sequence with one label for each row, not {labels!r}.")
    plain = [label.item() if isinstance(label, np.generic) else label for label in labels]
    if len(plain) != count:
        raise InputError(f"There are {len(plain):,} labels for {count:,} rows.")
    return plain


def pair_count(sizes: Array | int) -> int:
    """The pairs within groups of these sizes, in Python's integers, which cannot overflow."""
    values, repeats = np.unique(sizes, return_counts=True)
    return sum(int(times) * (int(size) * (int(size) - 1) // 2) for size, times in zip(values, repeats, strict=True))


def distinct_pairs(first: Array, second: Array, n: int) -> Array:
    """Each pair of the n points once, in order: a row of lower ends over a row of higher ends."""
    codes = np.minimum(first, second).astype(np.int64) * n + np.maximum(first, second)
    codes.sort()  # np.unique hashes, which takes many times as long.
    return np.array(np.divmod(codes[np.diff(codes, prepend=-1) > 0], n))
