"""`Sides`: an original space and its coordinates, checked and in the same order, as an audit compares them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lowdist.distances.computer import DistanceComputer
from lowdist.distances.metrics import EUCLIDEAN, Metric
from lowdist.distances.norms import computer_for
from lowdist.evaluation.recall import rows_at
from lowdist.inputs.arrays import Rows
from lowdist.inputs.distributed import as_dask_rows
from lowdist.runtime.distributed import DaskArray, is_dask
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans
from lowdist.spaces.points import PointSet
from lowdist.spaces.protocol import MetricSpace

_PAIRS_FETCHED = 1 << 15  # At once, from Dask's workers.


class Side:
    """One of the two. The rows of a `PointSet` may be a Dask array, which has no `computer`."""

    def __init__(self, space: MetricSpace) -> None:
        self.space, self.points = space, space if isinstance(space, PointSet) else None
        self.is_on_dask = self.points is not None and is_dask(self.points.rows)

    @cached_property
    def computer(self) -> DistanceComputer:
        return self.space.computer()

    def distances(self, first: Array, second: Array) -> Array:
        """Return the distances of these pairs, in an array of the shape that the two broadcast to."""
        first, second = np.broadcast_arrays(first, second)
        ends, out = np.array([first.ravel(), second.ravel()]), np.empty(first.size)
        for span in spans(len(out), _PAIRS_FETCHED if self.is_on_dask else len(out)):
            if self.points is not None and self.is_on_dask:
                used, places = np.unique(ends[:, span], return_inverse=True)
                found = computer_for(rows_at(self.points, used), self.points.norm).pairs(*places.reshape(2, -1))
            else:
                found = self.computer.pairs(*ends[:, span])
            with np.errstate(over="ignore"):
                out[span] = np.ldexp(*found)
        return out.reshape(first.shape)


class Queries(NamedTuple):
    """The user's queries for each side, scaled as its rows are."""

    old: Rows
    new: Rows
    are_same: bool  # Only one set was given.


@dataclass(frozen=True, eq=False)
class Sides:
    space: MetricSpace | DaskArray
    coords: Rows | DaskArray
    norm: str
    metric: Metric = EUCLIDEAN  # If it normalizes, both sides have been scaled to length 1.
    step: float = 1.0  # The coordinates have been multiplied by it.
    queries: Queries | None = None
    is_decoded: bool = False  # The coordinates are compressed rows, which are searched with queries in full precision.
    positions: Array | None = None  # Of each row in the user's space, if only some rows are compared.
    unmatched: tuple[int, int] = (0, 0)  # The rows of each side that are left out.

    @property
    def is_on_dask(self) -> bool:
        return is_dask(self.space) or is_dask(self.coords)

    @cached_property
    def old(self) -> Side:
        return Side(PointSet(as_dask_rows(self.space, "The array")) if is_dask(self.space) else self.space)

    @cached_property
    def new(self) -> Side:
        return Side(PointSet(as_dask_rows(self.coords, "coords") if self.is_on_dask else self.coords, self.norm))

    @property
    def count(self) -> int:
        return len(self.old.space)

    @property
    def search_distance(self) -> str | None:
        """The metric by which neighbours are found, unless that is each side's own distance."""
        return None if self.metric.is_nonnegative else self.metric.name
