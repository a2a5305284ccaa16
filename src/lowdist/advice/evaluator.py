"""Measuring every option in the same way: with the same queries, and on the same pairs."""

import numpy as np

from lowdist.advice.option import Encoded, Method, Option
from lowdist.advice.sample import Sample
from lowdist.api.audit import audit
from lowdist.distances.norms import computer_for
from lowdist.evaluation.interval import recall_estimate
from lowdist.evaluation.queries import share_of_copies
from lowdist.evaluation.recall import Neighborhoods
from lowdist.evaluation.scan import NeighborSearch, SpaceScan
from lowdist.evaluation.vectors import scaled_search
from lowdist.inputs.arrays import Rows
from lowdist.inputs.unit_rows import unit_rows
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array

_DELTA = 0.01
_UNLIMITED_QUERIES = 1 << 62  # The interval is for future queries, so the population is as good as infinite.


def _sparse_mips_transform(rows: Rows, stored: int) -> Rows:
    """Return sparse rows whose nearest to a query has the largest dot product. The queries follow the `stored` rows.

    One more column brings every stored row to the same length. `vector_search` does the same, but densely.
    """
    scaled = sparse.csr_array(rows, dtype=np.float64, copy=True)
    for part in np.split(scaled.data, [scaled.indptr[stored]]):  # Scaling either side changes no order.
        part /= np.abs(part).max(initial=0) or 1
    squares = scaled.multiply(scaled).sum(axis=1)
    column = np.zeros((rows.shape[0], 1))
    column[:stored, 0] = np.sqrt(squares[:stored].max() - squares[:stored])
    return sparse.hstack([scaled, sparse.csr_array(column)], format="csr")


class OptionEvaluator:
    """Holds the true neighbours of the sample's queries, and measures each method's output against them."""

    def __init__(self, sample: Sample, methods: int) -> None:
        """`methods` is the number of methods that may be measured."""
        rows, stored = sample.rows, sample.stored
        self._sample, self._query_positions = sample, np.arange(stored, rows.shape[0])
        # The advice picks among the options by these intervals, so with the user's queries all must hold at once.
        self._delta = _DELTA if sample.queries is None else _DELTA / methods
        side: NeighborSearch
        if sparse.issparse(rows):
            computer = computer_for(rows if sample.has_ratios else _sparse_mips_transform(rows, stored), "l2")
            side = SpaceScan(computer, self._query_positions, stored, self._query_positions)
        else:
            side = self._search(rows[:stored], rows[stored:])
        self._truth = Neighborhoods(side, sample.k)
        self._firsts = computer_for(rows[: sample.audited_count], "l2").representatives()

    def _search(self, rows: Rows, queries: Rows) -> NeighborSearch:
        return scaled_search(rows, self._sample.metric, queries, self._query_positions)

    def copy_share(self) -> float:
        """Return the share of the user's test queries that are among their own nearest rows."""
        rows, stored = self._sample.rows, self._sample.stored
        return share_of_copies(rows, rows[stored:], self._truth.listed[:, : self._truth.k])

    def measure(self, method: Method, encoded: Encoded) -> Option:
        if not (np.isfinite(encoded.rows).all() and np.isfinite(encoded.queries).all()):
            raise InputError("The numbers are too large for it.")
        rows, queries = self._as_compared(encoded.rows), self._as_compared(encoded.queries)
        shares = self._query_recalls(encoded, self._search(rows[: self._sample.stored], queries))
        return Option(
            name=method.name,
            row_bytes=float(encoded.row_bytes),
            recall=recall_estimate(shares, _UNLIMITED_QUERIES, self._delta),
            eps=self._eps(rows) if encoded.eps is None and self._sample.has_ratios else encoded.eps,
            family=method.family,
            shared_bytes=int(encoded.shared_bytes),
            dtype=method.dtype,
            holds_recall=method.holds_recall,
            needs_originals=bool(encoded.shortlist),
        )

    def _as_compared(self, rows: Array) -> Array:
        """For cosines, scale the rows to length 1. A row that became zero stays zero, equally far from all others."""
        if not self._sample.metric.normalizes:
            return rows
        out, has_direction = np.zeros(rows.shape), rows.any(axis=1)
        out[has_direction] = unit_rows(rows[has_direction], "The result", np.float64)
        return out

    def _eps(self, rows: Array) -> float:
        """Audit the rows, with every duplicate given the image of its first copy.

        BLAS can round the images of equal rows differently. That is no fault of the method, but would make eps
        infinite.
        """
        return audit(
            self._sample.rows[: self._sample.audited_count], rows[self._firsts], max_pairs="all", queries=0
        ).eps

    def _query_recalls(self, encoded: Encoded, side: NeighborSearch) -> Array:
        """Return each query's recall. New ties earn nothing, or a method that made all rows equal would score 1."""
        k, found = self._truth.k, encoded.found
        if found is None:
            found = side.nearest(min(encoded.shortlist, side.count) or k).positions
        queries = np.repeat(np.arange(len(found)), found.shape[1])
        return np.minimum(self._truth.count_inside(queries, found.ravel()), k) / k
