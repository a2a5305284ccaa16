"""`BallGrid`: which ball of one radius, if any, holds a query."""

from typing import Any

import numpy as np

from lowdist.inputs.arrays import dense_block, require_finite
from lowdist.inputs.unit_rows import unit_rows
from lowdist.neighbors.cubes import FullTable, LazyCubes
from lowdist.neighbors.index import euclidean_points
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, require_room
from lowdist.runtime.options import as_seed, at_least_zero, fraction, one_of, whole

_LOW_DIM = 4
_SMALL_TABLE = 1 << 26


class Centres:
    """A float64 copy of the points, and the checks on a query."""

    def __init__(self, points: Any, job: str) -> None:
        points = euclidean_points(points, job)
        require_room(16 * points.rows.shape[0] * points.rows.shape[1], f"The points of a {job}", "Reduce them first.")
        self.rows, self._normalize = np.array(dense_block(points.rows, slice(None), np.float64)), points.normalize

    def query(self, query: Any) -> Array:
        try:
            vector = np.array(query.toarray() if hasattr(query, "toarray") else query, np.float64).ravel()
        except (TypeError, ValueError) as error:
            raise InputError(f"The query must be a vector of numbers: {error}") from error
        if len(vector) != self.rows.shape[1]:
            raise InputError(
                f"The query has {len(vector):,} numbers, but the points have {self.rows.shape[1]:,} columns. Give one "
                "query."
            )
        if not np.isfinite(vector).all():
            require_finite(vector[None], "The query")
        return unit_rows(vector[None], "The query")[0] if self._normalize else vector


class BallGrid:
    """If a point is within `radius` of a query, `locate` gives one within (1 + slack) * radius.

    If none is within that, it gives None. `table` is "full" (one look-up a query), "lazy" (up to `cache`
    cubes, labelled on first use) or "auto". A lazy table first projects high-dimensional points; a query
    that does not depend on `seed` then misses with `failure_probability`, which is at most `delta`.

    >>> grid = BallGrid([[0, 0], [5, 5]], 1, slack=0.5)
    >>> grid.locate([5.2, 4.9]), grid.locate([2.5, 2.5])
    (1, None)
    """

    def __init__(
        self,
        points: Any,
        radius: float,
        *,
        slack: float,
        table: str = "auto",
        delta: float = 0.01,
        seed: int = 0,
        cache: int = 65_536,
    ) -> None:
        self.radius, self.slack = at_least_zero("radius", radius, zero=False), at_least_zero("slack", slack, zero=False)
        table = one_of("table", table, ["auto", "full", "lazy"])
        lazy = fraction("delta", delta), as_seed(seed), whole("cache", cache)
        self._centres = Centres(points, "BallGrid")
        rows = self._centres.rows
        self._full: FullTable | None = None
        if len(rows) and (table == "full" or (table == "auto" and rows.shape[1] <= 2 * _LOW_DIM)):
            full = FullTable(rows, self.radius, self.slack)
            if table == "full" or (
                (rows.shape[1] <= _LOW_DIM or full.nbytes <= _SMALL_TABLE)
                and not (full.is_too_spread_out and full.nbytes <= 16 * _SMALL_TABLE)
            ):
                full.build()
                self._full = full
        self._lazy = LazyCubes(rows, self.slack, *lazy) if len(rows) and not self._full else None
        self.table = "lazy" if self._lazy else "full"
        self.failure_probability = self._lazy.failure_probability if self._lazy else 0.0

    def __repr__(self) -> str:
        settings = f"radius={self.radius:g}, slack={self.slack:g}, table={self.table!r}"
        return f"BallGrid({len(self._centres.rows):,} points, {settings})"

    def locate(self, query: Any) -> int | None:
        """The position of a point near `query`, or None."""
        vector = self._centres.query(query)
        owner = self._full.owner(vector) if self._full else self._lazy.owner(vector, self.radius) if self._lazy else -1
        return None if owner < 0 else int(owner)
