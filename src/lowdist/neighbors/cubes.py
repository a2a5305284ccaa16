"""Cubes and their owners: a full table in low dimensions, and labels made on first use in any."""

from functools import lru_cache
from math import ceil, comb, gamma, hypot, inf, pi, prod, sqrt
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from lowdist.neighbors._grid_kernels import label_cubes, look_up
from lowdist.neighbors.index import Index
from lowdist.projections.projection import Projection
from lowdist.rulers.norms import ruler_for
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, require_room
from lowdist.runtime.progress import task
from lowdist.runtime.threads import spans

# Positions in cubes up to _MOST_CUBES_AN_AXIS are right to _BLUR, which these shares of a cube make up for.
_MOST_CUBES_AN_AXIS = 2.0**30
_BLUR, _SHRINK = 4e-6, 1 - 4e-5
_MOST_SLOTS = 2**32 - 1


class FullTable:
    """A cube's diameter is slack * radius, so all of it is near enough to any ball that it meets."""

    def __init__(self, rows: Array, radius: float, slack: float) -> None:
        count, dim = rows.shape
        self._rows, side = rows, _SHRINK * slack * radius / sqrt(dim)
        self._radius = radius / side + _BLUR * sqrt(dim)
        low, margin = rows.min(axis=0), ceil(self._radius) + 1
        with np.errstate(over="ignore"):
            self._extents = np.floor((rows.max(axis=0) - low) / side) + 2 * margin + 1
            self._box = float(np.prod(self._extents))
        self._frame = np.array([low, np.full(dim, side), np.full(dim, margin), self._extents])
        # The cubes that meet a ball lie inside the ball grown by a cube of side 2; this is Steiner's formula.
        with np.errstate(over="ignore"):
            each = (
                inf
                if dim > 60
                else sum(
                    comb(dim, j) * 2.0 ** (dim - j) * pi ** (j / 2) / gamma(j / 2 + 1) * np.float64(self._radius) ** j
                    for j in range(dim + 1)
                )
            )
        self._slots = 1.1 * count * each
        self.nbytes = min(4 * self._box, 12 * self._slots)

    @property
    def is_too_spread_out(self) -> bool:
        """Whether the box has more cubes than a code can number."""
        return self._extents.max() > _MOST_CUBES_AN_AXIS or not self._box < 2.0**62

    def build(self) -> None:
        instead = "Raise slack, or give table='lazy'."
        require_room(int(min(self.nbytes, 1e30)), "The table of cubes", instead)
        direct = 4 * self._box <= 12 * self._slots
        if self.is_too_spread_out or (not direct and self._slots > _MOST_SLOTS):
            raise InputError(f"The points span {self._box:.3g} cubes, too many to number. {instead}")
        extents = [int(extent) for extent in self._extents]
        self._strides = np.array([prod(extents[axis + 1 :]) for axis in range(len(extents))])
        self._owners = np.full(prod(extents) if direct else ceil(self._slots), -1, np.int32)
        self._codes = np.full(0 if direct else len(self._owners), -1, np.int64)
        pieces = spans(len(self._rows), int(3e7 * len(self._rows) / self._slots))
        with task("Labelling cubes", len(pieces)) as advance:
            for span in pieces:
                places = (self._rows[span] - self._frame[0]) / self._frame[1] + self._frame[2]
                label_cubes(places, span.start, self._radius, self._strides, self._codes, self._owners)
                advance(1)

    def owner(self, query: Array) -> int:
        return look_up(query, self._frame, self._strides, self._codes, self._owners)


class LazyCubes:
    """Cubes for any radius, labelled when first met by an exact search from their centre, in a bounded cache.

    A projection may stretch by `factor`, the cube adds `factor`, and the projection may shrink by `factor`.
    Without a projection the cube has all of the slack.
    """

    def __init__(self, rows: Array, slack: float, delta: float, seed: int, cache: int) -> None:
        count, width = rows.shape
        self._rows, self._slack, self._cache = rows, slack, cache
        factor = (1 + slack) ** (1 / 3)
        dims = np.arange(1, width // 2 + 1)
        a, b = dims / 2, (width - dims) / 2
        failures = special.betaincc(a, b, np.minimum(dims / width * factor**2, 1)) + count * special.betainc(
            a, b, dims / width / factor**2
        )
        enough = np.flatnonzero((failures <= delta) & (width > 16))
        self._projection = (
            Projection(width, int(dims[enough[0]]), family="orthogonal", seed=seed) if len(enough) else None
        )
        self.failure_probability = float(failures[enough[0]]) if len(enough) else 0.0
        self._stretch: float = factor if self._projection else 1.0
        self._spare: float = factor - 1 if self._projection else slack
        self._unit = 2.0 ** -int(np.clip(np.frexp(np.abs(rows / 2 - rows[0] / 2).max())[1], -1000, 1000))
        self._images = self._image(rows)
        self.dim = self._images.shape[1]
        self._finder = KDTree(self._images) if self.dim <= 8 else Index(self._images)
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_label"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._label = lru_cache(self._cache)(self._find_label)

    def _image(self, rows: Array) -> Array:
        moved = (rows / 2 - self._rows[0] / 2) * self._unit * 2
        return self._projection.transform(moved) if self._projection else moved

    def _side(self, radius: float) -> float:
        return _SHRINK * self._spare * self._stretch * radius * self._unit / sqrt(self.dim)

    def _find_label(self, radius: float, cube: bytes) -> int:
        centre = (np.frombuffer(cube, np.int32) + 0.5) * self._side(radius)
        if isinstance(self._finder, Index):
            found = self._finder.search(centre, 1)
            distance, nearest = found.distances[0], found.indices[0]
        else:
            distance, nearest = self._finder.query(centre)
        reach = self._stretch * radius * self._unit + self._side(radius) * sqrt(self.dim) * (0.5 + _BLUR)
        return int(nearest) if distance <= reach else -1

    def distance(self, query: Array, point: int) -> float:
        return hypot(*(a - b for a, b in zip(query.tolist(), self._rows[point].tolist(), strict=True)))

    def owner(self, query: Array, radius: float) -> int:
        with np.errstate(all="ignore"):
            far = not np.abs(query - self._rows[0]).max() * self._unit < 1e100
            place = np.full(1, np.inf) if far else self._image(query) / self._side(radius)
        if np.abs(place).max() * sqrt(len(query)) < _MOST_CUBES_AN_AXIS and 1e-100 < radius * self._unit < 1e100:
            owner = self._label(radius, np.floor(place).astype(np.int32).tobytes())
        else:  # The cubes are finer than the numbers, so compare with everything.
            ruler = ruler_for(np.vstack([self._rows, query]), "l2")
            values, powers = ruler.pairs(np.arange(len(self._rows)), np.full(len(self._rows), len(self._rows)))
            with np.errstate(over="ignore"):
                owner = int(np.ldexp(values, powers).argmin())
        # So that a failed projection can only miss a point, and never return a far one.
        return owner if owner >= 0 and self.distance(query, owner) <= (1 + self._slack) * radius else -1
