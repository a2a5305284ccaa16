"""How the exact search handles each metric in `distances/metrics.py`.

The search kernels compute two things only. A row's *key* is its Euclidean distance from the query (or, for `is_dot`,
minus their dot product). The *bounds* that prune rows are lower bounds on a Euclidean distance. A `SearchMetric` says:

1. Which vectors the keys are computed on: `prepare_rows` and `prepare_queries`. Cosine keeps the user's rows, and has
   the kernels multiply them by `inverse_norms`.
2. Which vectors the bounds are computed on, if not the same: `rows_for_bounds` and `queries_for_bounds`.
3. How keys relate to the metric's values: `to_distances`, `max_key`, `widen_by_rounding` and `pruning_factor`.

A metric that increases with the Euclidean distance between some images of the rows needs a subclass, listed in
`_CLASSES`. It sets `spec`, and overrides `prepare_rows`, `prepared_dim` and the methods of point 3. Every strategy,
filter and saved file then works with it. `HaversineMetric` is an example.

Any other metric cannot use these kernels. It needs a `Snapshot` of its own, as `binary` and `sparse` have.
"""

from dataclasses import dataclass
from math import pi, sin, sqrt
from typing import ClassVar

import numpy as np

from lowdist.distances import metrics
from lowdist.inputs.arrays import row_spans
from lowdist.inputs.unit_rows import zero_row_error
from lowdist.runtime.errors import RowError
from lowdist.runtime.memory import Array
from lowdist.spaces.places import require_degrees

EARTH_RADIUS = 6371.0088  # The mean radius, in kilometres.
NO_NORMS = np.empty(0)
# Dot products of vectors below the first norm get no bounds. Above the second they could overflow.
_MIN_NORM, MAX_NORM = 1e-100, 1e150


@dataclass(frozen=True)
class SearchMetric:
    """Euclidean distance, which needs no transform. The other metrics override what differs."""

    spec: ClassVar[metrics.Metric] = metrics.EUCLIDEAN
    is_dot: ClassVar[bool] = False  # Whether the kernels' keys are minus dot products, which are not symmetric.
    added_columns: ClassVar[int] = 0  # The columns that `rows_for_bounds` appends.

    max_norm: float = 0.0  # No row is longer. Only the MIPS transform uses it.

    def prepare_rows(self, rows: Array, name: str) -> Array:
        """Return the vectors to store for the user's finite rows, or raise an error that calls those `name`.

        The rows may be float32, while queries are always float64. Compute in float64, so that the two agree.
        """
        return rows

    def prepared_dim(self, dim: int) -> int:
        """Return the number of columns that `prepare_rows` makes of `dim`."""
        return dim

    def prepare_queries(self, queries: Array, name: str) -> Array:
        """Return the float64 vectors to compare with the stored ones, for the user's finite float64 queries."""
        return self.prepare_rows(queries, name)

    def refit_for(self, rows: Array, name: str, headroom: float) -> "SearchMetric":
        """Return this metric if its transform can take these new rows. Else return one that can, with `headroom`."""
        return self

    def inverse_norms(self, rows: Array, name: str) -> Array:
        """Return the factor that scales each row to length 1, or an empty array if rows are not scaled."""
        return NO_NORMS

    def check_queries(self, queries: Array, name: str) -> None:
        """Raise if a key could overflow. Brute force calls this, as it does not call `queries_for_bounds`."""

    def rows_for_bounds(self, rows: Array, inverse_norms: Array) -> Array:
        """Return the vectors on which the bounds work, for stored rows."""
        return rows

    def queries_for_bounds(self, queries: Array, scale: float, name: str) -> tuple[Array, Array]:
        """Return the same for prepared queries, and the `mips_terms` of `EncodedQueries`."""
        return queries, np.empty((0, 2))

    def max_key(self, radius: float) -> float:
        """Return an upper bound on the key of any row that is within `radius`."""
        return radius

    def widen_by_rounding(self, radius: float, dim: int) -> float:
        """Return a radius within which rows lie for certain, if they would without the transform's rounding."""
        return radius

    def pruning_factor(self, slack: float) -> float:
        """Return how far the pruning radius may shrink, for results within a factor 1 + `slack` of the true ones."""
        return 1 / (1 + slack)

    def to_distances(self, keys: Array) -> Array:
        """Return the values that users see."""
        return keys


class CosineMetric(SearchMetric):
    """Between rows of length 1, 1 - cosine is half the squared Euclidean distance."""

    spec = metrics.COSINE

    def prepare_queries(self, queries: Array, name: str) -> Array:
        return queries * self.inverse_norms(queries, name)[:, None]

    def inverse_norms(self, rows: Array, name: str) -> Array:
        largest, relative = _norms(rows)
        if (largest < 1e-300).any():
            raise zero_row_error(name, int(largest.argmin()))
        return 1 / largest / relative

    def rows_for_bounds(self, rows: Array, inverse_norms: Array) -> Array:
        return rows * inverse_norms[:, None]

    def max_key(self, radius: float) -> float:
        return sqrt(2 * radius) * (1 + 1e-12)

    def widen_by_rounding(self, radius: float, dim: int) -> float:
        # Each norm is a rounded sum, so exact multiples of a row are not quite at 0.
        return (sqrt(2 * min(radius, 2)) + (dim + 8) * 2.0**-52) ** 2 / 2

    def pruning_factor(self, slack: float) -> float:
        return 1 / sqrt(1 + slack)

    def to_distances(self, keys: Array) -> Array:
        return np.minimum(keys**2 / 2, 2)


class DotMetric(SearchMetric):
    """The usual transform for maximum inner product search (MIPS).

    Each row gets one more coordinate, which brings its norm to `max_norm`. A query gets a 0 there, and is scaled to
    the same norm. The nearest row then has the largest dot product.
    """

    spec = metrics.DOT
    is_dot = True
    added_columns = 1

    def refit_for(self, rows: Array, name: str, headroom: float) -> SearchMetric:
        longest = float(_checked_norms(rows, name).max())
        return DotMetric(longest * headroom) if longest > self.max_norm else self

    def check_queries(self, queries: Array, name: str) -> None:
        _checked_norms(queries, name)

    def rows_for_bounds(self, rows: Array, inverse_norms: Array) -> Array:
        wide = rows.astype(np.float64)
        missing = np.maximum(self.max_norm**2 - np.einsum("ij,ij->i", wide, wide), 0)
        return np.column_stack([wide, np.sqrt(missing)])

    def queries_for_bounds(self, queries: Array, scale: float, name: str) -> tuple[Array, Array]:
        norms = _checked_norms(queries, name)
        has_bounds = (norms > _MIN_NORM) & (self.max_norm > _MIN_NORM) & (self.max_norm * scale < 1e50)
        factors = np.where(has_bounds, self.max_norm / np.maximum(norms, _MIN_NORM), 0.0)
        mips_terms = np.column_stack([np.full(len(norms), np.inf), np.zeros(len(norms))])
        if has_bounds.any():
            mips_terms[has_bounds, 0] = 2 * (self.max_norm * scale) ** 2 * (1 + 1e-9)
            mips_terms[has_bounds, 1] = 2 * factors[has_bounds] * scale * scale
        return np.pad(queries * factors[:, None], ((0, 0), (0, 1))), mips_terms


class HaversineMetric(SearchMetric):
    """Places become points of the unit sphere, where the arc between two grows with their chord."""

    spec = metrics.HAVERSINE

    def prepare_rows(self, rows: Array, name: str) -> Array:
        require_degrees(rows, name)
        latitudes, longitudes = rows.astype(np.float64).T
        # So that 180 and -180 are one meridian, and a pole is one point whatever its longitude.
        longitudes = np.radians(longitudes - 360 * (longitudes >= 180) + 360 * (longitudes < -180))
        flat = np.sin(np.radians(90 - np.abs(latitudes)))
        return np.column_stack([flat * np.cos(longitudes), flat * np.sin(longitudes), np.sin(np.radians(latitudes))])

    def prepared_dim(self, dim: int) -> int:
        return 3

    def max_key(self, radius: float) -> float:
        return 2 * sin(min(radius / EARTH_RADIUS, pi) / 2) * (1 + 1e-12)

    def widen_by_rounding(self, radius: float, dim: int) -> float:
        return radius + 8 * EARTH_RADIUS * 2.0**-52 * bool(radius)

    def pruning_factor(self, slack: float) -> float:
        return 1.0  # Near the antipode a slightly longer chord is a much longer arc, so the search stays exact.

    def to_distances(self, keys: Array) -> Array:
        return np.asarray(2 * EARTH_RADIUS * np.arcsin(np.minimum(keys / 2, 1)))


EUCLIDEAN = SearchMetric()
_CLASSES = {"euclidean": SearchMetric, "cosine": CosineMetric, "dot": DotMetric, "haversine": HaversineMetric}


def search_metric(name: str) -> SearchMetric:
    """Return the metric that a user named, or raise an error that lists the choices."""
    return _CLASSES[metrics.check_metric(name, {own: kind.spec for own, kind in _CLASSES.items()}).name]()


def _norms(rows: Array) -> tuple[Array, Array]:
    """Return each norm as two factors, neither of which can overflow: the largest magnitude, and the rest."""
    largest, relative = np.empty((2, len(rows)))
    for span in row_spans(rows):
        largest[span] = np.abs(rows[span]).max(axis=1)
        scaled = rows[span] / np.where(largest[span], largest[span], 1)[:, None]
        relative[span] = np.sqrt(np.einsum("ij,ij->i", scaled, scaled))
    return largest, relative


def _checked_norms(rows: Array, name: str) -> Array:
    with np.errstate(over="ignore"):
        norms = np.multiply(*_norms(rows))
    if (norms > MAX_NORM).any():
        raise too_long_error(name, int(norms.argmax()))
    return norms


def too_long_error(name: str, row: int) -> RowError:
    cause = " (counting from 0) is so long that its dot products could overflow. Scale the data down."
    return RowError(f"{name}: row ", row, cause)
