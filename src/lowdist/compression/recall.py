"""The recall that a search of the decoded rows would have."""

import numpy as np

from lowdist.neighbors.recall.dense import DenseSide
from lowdist.neighbors.recall.interval import recall_estimate, sample_queries
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.memory import Array

ASKED_FOR_QUERIES = 4000  # More narrow the interval, whose low end must reach the recall that was asked for.
_TIE = 1 + 1e-10


class Questions:
    """Random rows, each asking in full precision for its k nearest others.

    True distances that tie count in the answer's favour. Decoded ones do not, or rows that had all fallen together
    would have the recall 1.
    """

    def __init__(self, rows: Array, count: int, k: int, seed: int) -> None:
        self._positions, self._k = sample_queries(len(rows), count, seed), min(k, len(rows) - 1)
        self._vectors = rows[self._positions]
        self._truth = DenseSide(rows, self._vectors, self._positions)
        self._reach = self._truth.nearest(self._k).distances[:, -1:] * _TIE if self._k else None

    def recall(self, decoded: Array, delta: float) -> Estimate:
        if self._reach is None:
            return Estimate(1.0, 1.0, 1.0)  # A lone row has no neighbour to lose.
        found = DenseSide(decoded, self._vectors, self._positions).nearest(self._k).positions
        distances = self._truth.distances(np.repeat(np.arange(len(found)), self._k), found.ravel())
        return recall_estimate((distances.reshape(found.shape) <= self._reach).mean(axis=1), len(decoded), delta)
