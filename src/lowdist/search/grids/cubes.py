"""A grid of cubes, each labelled with its owner: a point whose ball meets it.

`FullTable` labels all cubes beforehand, which is feasible in few dimensions. `LazyCubes` labels each on first use.
Pickles of released grids hold both classes, so their attributes keep their names.
"""

import threading
from functools import cached_property
from math import ceil, comb, gamma, inf, pi, prod, sqrt
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from lowdist.projections.projection import Projection
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, read_only, require_memory
from lowdist.runtime.progress import task
from lowdist.runtime.threads import spans, thread_count
from lowdist.search.grids._grid_kernels import (
    UNKNOWN,
    distances_to,
    fetch_labels,
    label_cubes,
    look_up,
    look_up_all,
    store_labels,
)
from lowdist.search.index import Index

# Up to _MAX_CUBES_PER_AXIS, a coordinate is wrong by at most _ROUNDING cube sides. _SHRINK makes room for that.
_MAX_CUBES_PER_AXIS = 2.0**30
_ROUNDING, _SHRINK = 4e-6, 1 - 4e-5
_MAX_SLOTS = 2**32 - 1
_MAX_EXTENT = 1e100  # In the points' unit. Queries beyond it, and radii beyond it or its inverse, get no cube.
_SLOTS_PER_CUBE = 4  # While there is room. More make it rarer that two cubes want one slot.


class FullTable:
    """A cube's diameter is slack * radius, so all of it is near enough to any ball that it meets."""

    def __init__(self, rows: Array, radius: float, slack: float) -> None:
        count, dim = rows.shape
        self._rows, side = rows, _SHRINK * slack * radius / sqrt(dim)
        self._radius = radius / side + _ROUNDING * sqrt(dim)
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
        return self._extents.max() > _MAX_CUBES_PER_AXIS or not self._box < 2.0**62

    def build(self) -> None:
        instead = "Raise slack, or give table='lazy'."
        require_memory(int(min(self.nbytes, 1e30)), "The table of cubes", instead)
        direct = 4 * self._box <= 12 * self._slots
        if self.is_too_spread_out or (not direct and self._slots > _MAX_SLOTS):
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

    def owners(self, queries: Array) -> Array:
        found = np.empty(len(queries), np.int64)
        look_up_all(queries, self._frame, self._strides, self._codes, self._owners, found)
        return found


class CubeCache:
    """A direct-mapped cache of the labels of cubes. A key is a row of `width` int32.

    The number of slots grows with use, up to `most`.
    """

    def __init__(self, width: int, most: int) -> None:
        self._keys, self._labels = np.zeros((1, width), np.int32), np.full(1, UNKNOWN)
        self._most, self._stored, self._lock = most, 0, threading.Lock()

    def labels(self, keys: Array) -> Array:
        """Return the label of each key, or UNKNOWN."""
        found = np.empty(len(keys), np.int64)
        with self._lock:
            fetch_labels(keys, found, self._keys, self._labels)
        return found

    def store(self, keys: Array, labels: Array) -> None:
        with self._lock:
            self._stored += len(keys)
            if len(self._labels) < min(_SLOTS_PER_CUBE * self._stored, self._most):
                size = min(2 * _SLOTS_PER_CUBE * self._stored, self._most)
                grown = np.zeros((size, keys.shape[1]), np.int32), np.full(size, UNKNOWN)
                store_labels(self._keys, self._labels, *grown)
                self._keys, self._labels = grown
            store_labels(keys, labels, self._keys, self._labels)


class LazyCubes:
    """Cubes for any radius, labelled when first met by an exact search from their centre, in a bounded cache.

    The slack is split in three equal factors: for the projection's stretch, the cube's size, and its shrinkage.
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
        images = self._image(rows)
        self.dim = images.shape[1]
        # SciPy's tree has a fraction of the overhead a call, and most calls bring one cube.
        self._finder = KDTree(images) if self.dim <= 8 else Index(images)
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_known", "_exact")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_images", None)  # From the first release.
        self._known = CubeCache(self.dim + 2, self._cache)

    @cached_property
    def _exact(self) -> Index:
        return Index(self._rows)

    def _image(self, rows: Array) -> Array:
        moved = (rows / 2 - self._rows[0] / 2) * self._unit * 2
        return self._projection.transform(moved) if self._projection else moved

    def _sides(self, radii: Array) -> Array:
        return _SHRINK * self._spare * self._stretch * radii * self._unit / sqrt(self.dim)

    def _nearest(self, centres: Array) -> tuple[Array, Array]:
        if isinstance(self._finder, Index):
            found = self._finder.search(centres, 1)
            return found.distances[:, 0], found.indices[:, 0]
        return self._finder.query(centres, workers=min(thread_count(), 1 + len(centres) // 1024))

    def _labels(self, cubes: Array, radii: Array) -> Array:
        keys = np.hstack([cubes, radii.view(np.int32).reshape(-1, 2)])
        labels = self._known.labels(keys)
        if (new := labels == UNKNOWN).any():
            sides = self._sides(radii[new])
            distances, nearest = self._nearest((cubes[new] + 0.5) * sides[:, None])
            extent = self._stretch * radii[new] * self._unit + sides * sqrt(self.dim) * (0.5 + _ROUNDING)
            labels[new] = np.where(distances <= extent, nearest, -1)
            self._known.store(keys[new], labels[new])
        return labels

    def images(self, queries: Array) -> Array:
        """Return the queries scaled and projected as the points were, or infinity for one too far for any cube."""
        images = np.full((len(queries), self.dim), np.inf)
        with np.errstate(all="ignore"):
            near = np.abs(queries - self._rows[0]).max(axis=1) * self._unit < _MAX_EXTENT
            images[near] = self._image(queries[near])
        return images

    def distances(self, queries: Array, owners: Array) -> Array:
        return distances_to(read_only(queries), read_only(self._rows), owners)

    def exactly_nearest(self, queries: Array) -> Array:
        return self._exact.search(queries, 1).indices[:, 0]

    def owners(self, queries: Array, images: Array, radii: Array) -> tuple[Array, Array]:
        """For each query, with its own radius, return its cube's owner or -1, and the distance to it."""
        with np.errstate(all="ignore"):
            places, scaled = images / self._sides(radii)[:, None], radii * self._unit
            has_cube = np.abs(places).max(axis=1) * sqrt(queries.shape[1]) < _MAX_CUBES_PER_AXIS
            has_cube &= (scaled > 1 / _MAX_EXTENT) & (scaled < _MAX_EXTENT)
            limits = (1 + self._slack) * radii
        owners = np.empty(len(queries), np.int64)
        owners[has_cube] = self._labels(np.floor(places[has_cube]).astype(np.int32), radii[has_cube])
        if not has_cube.all():  # The cubes are finer than the numbers.
            owners[~has_cube] = self.exactly_nearest(queries[~has_cube])
        distances = self.distances(queries, owners)
        # So that a failed projection can only miss a point, and never return a far one.
        return np.where(distances <= limits, owners, -1), distances
