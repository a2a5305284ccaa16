"""Exact search by cosine or dot product among sparse rows, in time that follows their non-zeros."""

from collections.abc import Iterator

import numpy as np

from lowdist.distances.metrics import DOT, EUCLIDEAN, Metric
from lowdist.evaluation.scan import Nearest, NeighborSearch
from lowdist.evaluation.vectors import vector_search
from lowdist.inputs.arrays import Rows, without_empty_columns
from lowdist.inputs.distributed import stack_blocks
from lowdist.inputs.unit_rows import unit_rows
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans
from lowdist.search.compact.frame import ROWS_NAME
from lowdist.search.snapshot import QUERIES, Question
from lowdist.search.sparse.contents import SparseRows

_PAIRS_AT_ONCE = 1 << 14


class _DotSearch:
    """A `NeighborSearch` whose distances are minus the dot products. No query excludes a row."""

    def __init__(self, rows: Rows, vectors: Rows) -> None:
        self.count, self.excluded = rows.shape[0], np.full(vectors.shape[0], -1)
        both = without_empty_columns(stack_blocks([rows, vectors]))[1].astype(np.float64)
        if np.abs(both.data).max(initial=0) > 1e140:
            raise InputError("The vectors are so long that their dot products could overflow. Scale the data down.")
        self._rows, self._vectors = both[: self.count], both[self.count :]

    def nearest(self, length: int) -> Nearest:
        index = SparseRows(DOT).with_new_rows(self._rows, None, False)
        return Nearest(*index.nearest(Question(self._vectors, self.excluded), length, 0.0))

    def distances(self, queries: Array, positions: Array) -> Array:
        keys = np.empty(len(queries))
        for span in spans(len(keys), _PAIRS_AT_ONCE):
            keys[span] = -self._vectors[queries[span]].multiply(self._rows[positions[span]]).sum(axis=1)
        return keys

    def within(self, queries: Array, radii: Array) -> Iterator[tuple[Array, Array]]:
        for query, radius in zip(queries, radii, strict=True):
            inside = np.flatnonzero(-(self._rows @ self._vectors[[query]].T).toarray() <= radius)
            yield np.full(len(inside), query), inside


def sparse_search(rows: Rows, metric: Metric, vectors: Rows) -> NeighborSearch:
    """Unlike `vector_search`, this makes no block dense. By cosine, its distances are those between unit rows."""
    vectors = sparse.csr_array(vectors, dtype=np.float64)
    if not metric.is_nonnegative:
        return _DotSearch(rows, vectors)
    if metric.normalizes:
        rows, vectors = unit_rows(rows, ROWS_NAME, np.float64), unit_rows(vectors, QUERIES)
    return vector_search(rows, EUCLIDEAN.name, vectors)
