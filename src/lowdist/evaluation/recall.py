"""The recall of each query. There are two definitions, which differ only in how they treat ties.

`measure_recall` compares two spaces. A row counts if it is no further than the k-th nearest in both, and at most k
count, so an isometry has recall 1 however its ties fall. `GroundTruth` scores what a search would return: exactly k
rows, each of which counts if it is no further than the true k-th nearest.
"""

from typing import NamedTuple

import numpy as np

from lowdist.evaluation.distributed import DaskSearch, fetch_rows
from lowdist.evaluation.interval import recall_estimate, sample_queries
from lowdist.evaluation.scan import Nearest, NeighborSearch, SpaceScan
from lowdist.evaluation.vectors import vector_search
from lowdist.inputs.arrays import Rows, is_dense_euclidean
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.memory import Array, require_memory
from lowdist.spaces.points import PointSet
from lowdist.spaces.protocol import MetricSpace

_TIE = 1e-10  # Distances within this share of each other are equal but for rounding.


class RecallSettings(NamedTuple):
    k: int = 10
    queries: int = 1000
    delta: float = 0.01
    seed: int = 0


def measure_recall(old: MetricSpace, new: MetricSpace, settings: RecallSettings) -> Estimate:
    """Return the mean recall of all points, from a sample of them as queries.

    Both spaces have the same points, at least one. The rows of a `PointSet` may be a Dask array.
    """
    if len(old) == 1:
        return recall_estimate(np.ones(1), 1, settings.delta)  # A lone row has no neighbour to lose.
    positions = sample_queries(len(old), settings.queries, settings.seed)
    before, after = (Neighborhoods(search_from_rows(space, positions), settings.k) for space in (old, new))
    return recall_estimate(per_query_recall(before, after), len(old), settings.delta)


def rows_at(points: PointSet, positions: Array) -> Rows:
    return fetch_rows(points.rows, positions) if is_dask(points.rows) else points.rows[positions]


def search_points(
    points: PointSet, vectors: Rows, excluded: Array | None = None, distance: str | None = None
) -> NeighborSearch:
    """Return the search for these queries, by the points' own norm unless `distance` names a metric."""
    excluded = np.full(vectors.shape[0], -1) if excluded is None else excluded
    return (DaskSearch if is_dask(points.rows) else vector_search)(
        points.rows, distance or points.norm, vectors, excluded
    )


def search_from_rows(space: MetricSpace, positions: Array, distance: str | None = None) -> NeighborSearch:
    """Return the search whose queries are the space's own points, each left out of its results."""
    if isinstance(space, PointSet) and (distance or is_dask(space.rows) or is_dense_euclidean(space.rows, space.norm)):
        return search_points(space, rows_at(space, positions), positions, distance)
    return SpaceScan(space.computer(), positions, len(space), positions)


def _with_ties(distances: Array) -> Array:
    with np.errstate(over="ignore"):
        return distances + _TIE * np.abs(distances)


class Neighborhoods:
    """Each query's k nearest points, and all that tie with the k-th.

    The ties can be too many to list. So 2 k points are listed, and `overflows` flags the queries that may have more.
    """

    def __init__(self, search: NeighborSearch, k: int) -> None:
        self.search, self.k = search, min(k, search.count - 1)
        length, queries = min(2 * self.k, search.count - 1), len(search.excluded)
        require_memory(100 * queries * length, f"{self.k:,} neighbours of {queries:,} queries", "Take fewer of either.")
        self.listed, distances = search.nearest(length)
        self.radii = _with_ties(distances[:, self.k - 1])
        self.inside = distances <= self.radii[:, None]
        self.overflows = self.inside[:, -1] & (length < search.count - 1)

    def count_inside(self, queries: Array, positions: Array) -> Array:
        """Count for each query how many of the given (query, position) pairs are in its neighbourhood."""
        whose, places = np.nonzero(self.inside)
        count = self.search.count
        inside = np.isin(queries * count + positions, whose * count + self.listed[whose, places])
        if len(unlisted := np.flatnonzero(self.overflows[queries] & ~inside)):
            distances = self.search.distances(queries[unlisted], positions[unlisted])
            inside[unlisted] = distances <= self.radii[queries[unlisted]]
        return np.bincount(queries[inside], minlength=len(self.radii))

    def count_shared(self, other: "Neighborhoods", wanted: Array) -> Array:
        """Count for each `wanted` query how many of its listed neighbours are also in `other`."""
        queries, places = np.nonzero(self.inside & wanted[:, None])
        return other.count_inside(queries, self.listed[queries, places])


def per_query_recall(old: Neighborhoods, new: Neighborhoods) -> Array:
    """A complete list in either space settles a query, and so do k hits. Only the rest need a range search."""
    kept = old.count_shared(new, np.ones(len(old.radii), np.bool_))
    kept = np.maximum(kept, new.count_shared(old, old.overflows & (kept < old.k)))
    unsettled = np.flatnonzero(old.overflows & new.overflows & (kept < old.k))
    if len(unsettled):
        kept[unsettled] = 0
        for queries, positions in old.search.within(unsettled, old.radii[unsettled]):
            short = kept[queries] < old.k
            kept += new.count_inside(queries[short], positions[short])
    return np.minimum(kept, old.k) / old.k


class GroundTruth:
    """Scores the k rows that another search returns. There must be at least k rows to find.

    Ties in the true distances count in that search's favour. Ties in its own distances do not, or a map that sent all
    rows to one point would have recall 1.
    """

    def __init__(self, search: NeighborSearch, k: int, nearest: Nearest | None = None) -> None:
        """`nearest` is the search's result for at least k, if the caller has it already."""
        require_memory(100 * len(search.excluded) * k, f"{k:,} neighbours of each query", "Take fewer of either.")
        self._search, self._k = search, k
        self.nearest = search.nearest(k) if nearest is None else nearest
        self._radii = _with_ties(self.nearest.distances[:, k - 1])

    @property
    def are_copies(self) -> Array:
        """Whether each query is at distance 0 from a row, but for the rounding of float32."""
        distances = self.nearest.distances
        return np.asarray(distances[:, 0] <= 1e-5 * np.median(distances[:, -1]))

    def hits(self, found: Array, queries: Array | None = None) -> Array:
        """Say which results are true neighbours. `found` has a row for each of the `queries`, and -1 for no result."""
        queries = np.arange(len(found)) if queries is None else queries
        rows, columns = np.nonzero(found >= 0)
        is_hit, whose, positions = np.zeros(found.shape, np.bool_), queries[rows], found[rows, columns]
        count, listed = self._search.count, self.nearest.positions[:, : self._k]
        known = np.isin(whose * count + positions, np.arange(len(listed))[:, None] * count + listed)
        known[~known] = self._search.distances(whose[~known], positions[~known]) <= self._radii[whose[~known]]
        is_hit[rows, columns] = known
        return is_hit

    def per_query_recall(self, new: NeighborSearch) -> Array:
        return self.hits(new.nearest(self._k).positions).mean(axis=1)
