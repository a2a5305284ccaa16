"""`QuerySet`: queries with their true neighbours, against which an index's answers are scored."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lowdist.distances.metrics import Metric
from lowdist.inputs.chunks import Chunks
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.compact.reranking import rank_exactly

MAX_COPIES = 256  # A row with more cannot stand in for a query.
_TIE = 1e-10  # Keys within this share of each other are equal but for rounding.
_QUERIES_AT_ONCE = 64
_POSITION_BITS = 48
QUERY_ARRAYS = ("vectors", "excluded", "neighbors", "keys", "radii", "copy_radii")


def are_among(positions: Array, others: Array) -> Array:
    """Say whether each position is in the same row of `others`."""
    offsets = np.arange(len(positions))[:, None] << _POSITION_BITS
    return np.isin(positions + offsets, (others + offsets)[others >= 0], kind="sort")


@dataclass(frozen=True, eq=False)
class QuerySet:
    """Each array has a row for each query. Short rows end in positions of -1 and infinite keys."""

    metric: Metric
    k: int
    vectors: Array
    excluded: Array  # For a row that stands in for a query: its position, and those of its copies. They are no results.
    neighbors: Array  # More than k true ones, nearest first,
    keys: Array  # and their keys, as in `Index`.
    radii: Array  # Every row with a smaller key than this is among the neighbours.
    copy_radii: Array  # A row within this distance of one that stands in is its copy.
    rows: Chunks | None = None  # While the index is built, they settle any ties that run on beyond the neighbours.

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, which: slice | Array) -> "QuerySet":
        return replace(self, **{name: getattr(self, name)[which] for name in QUERY_ARRAYS})

    def _hits(self, found: Array) -> tuple[Array, Array]:
        """Return how many results are known to be true neighbours, and how many more may be."""
        kth = self.keys[:, self.k - 1, None]
        limits = kth + _TIE * np.abs(kth) + 1e-15 * self.metric.normalizes
        hits = are_among(found, np.where(self.keys <= limits, self.neighbors, -1)).sum(axis=1)
        unknown = np.zeros_like(hits)
        if len(open_ := np.flatnonzero((limits[:, 0] >= self.radii) & (hits < self.k))):
            unknown[open_] = found.shape[1] - are_among(found[open_], self.neighbors[open_]).sum(axis=1)
        if self.rows is not None and len(open_ := np.flatnonzero(unknown)):
            places = np.arange(found[open_].size).reshape(len(open_), -1)
            keys = rank_exactly(self.rows.take(found[open_].ravel()), places, self.vectors[open_], self.k, self.metric)[
                1
            ]
            hits[open_], unknown[open_] = (keys <= limits[open_]).sum(axis=1), 0
        return hits, unknown

    def recalls(self, search: Callable[[Array, int], Array], length: int) -> tuple[Array, Array]:
        """Return the least and the most that each query's recall can be, if its `length` results are reranked.

        `search` takes queries and a count. A row that ties with the true k-th nearest counts as a neighbour.
        """

        def score(span: slice) -> tuple[Array, Array]:
            some = self[span]
            counts = (some.excluded >= 0).sum(axis=1)
            found = search(some.vectors, length + int(counts.max()))
            order = np.argsort(are_among(found, some.excluded), axis=1, kind="stable")
            found = np.take_along_axis(found, order[:, :length], axis=1)
            return some._hits(found)

        hits, unknown = map(np.concatenate, zip(*parallel_map(score, spans(len(self), _QUERIES_AT_ONCE)), strict=True))
        return np.minimum(hits / self.k, 1), np.minimum((hits + unknown) / self.k, 1)
