"""`Truth`: the true neighbours of the queries, against which answers are scored."""

import numpy as np

from lowdist.distances.metrics import EUCLIDEAN, Metric
from lowdist.evaluation.answers.ids import countable
from lowdist.evaluation.recall import GroundTruth, search_points
from lowdist.evaluation.scan import NeighborSearch
from lowdist.evaluation.sparse_metrics import sparse_search
from lowdist.inputs.arrays import Rows
from lowdist.runtime import sparse
from lowdist.runtime.memory import Array, require_memory
from lowdist.spaces.points import PointSet


def _search(points: PointSet, queries: Rows, metric: Metric) -> NeighborSearch:
    if sparse.issparse(points.rows):
        return sparse_search(points.rows, metric, queries)
    return search_points(points, queries, distance=metric.name)


class Truth:
    """There must be at least `k` rows."""

    def __init__(self, points: PointSet, queries: Rows, metric: Metric, k: int) -> None:
        require_memory(100 * queries.shape[0] * k, f"{k:,} neighbours of each query", "Take fewer of either.")
        self.points, self.queries, self.metric, self.k = points, queries, metric, k
        search = _search(points, queries, metric)
        # A copy is recognized against the last distance, so with k = 1 there has to be a second.
        self._truth = GroundTruth(search, k, search.nearest(min(max(k, 2), len(points))))
        self.neighbors = self._truth.nearest.positions[:, :k]

    def hits(self, positions: Array, queries: Array | None = None) -> Array:
        """Say which entries are true neighbours. `positions` has a row for each of the `queries`, by default all."""
        return self._truth.hits(countable(positions), queries)

    def are_copies(self) -> Array:
        """Whether each query is one of the rows. By dot product, only a row that is among its neighbours counts."""
        if self.metric.is_nonnegative:
            return self._truth.are_copies
        whose, listed = np.indices(self._truth.nearest.positions.shape)[0], self._truth.nearest.positions
        gaps = _search(self.points, self.queries, EUCLIDEAN).distances(whose.ravel(), listed.ravel())
        return np.asarray((gaps.reshape(listed.shape) <= 1e-5 * np.median(gaps)).any(axis=1))
