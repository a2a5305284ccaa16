"""`SparseRows`: the `Snapshot` of an index of sparse rows."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lowdist.distances import metrics
from lowdist.distances.norms import computer_for
from lowdist.inputs.arrays import Rows, as_rows, csr_parts, float_type, require_finite
from lowdist.inputs.csr import Csr, sort_entries
from lowdist.inputs.unit_rows import unit_rows, zero_row_error
from lowdist.runtime import sparse
from lowdist.runtime.files.container import Json, Member
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map
from lowdist.search.hits import Consumer, Hits
from lowdist.search.metrics import MAX_NORM, CosineMetric, too_long_error
from lowdist.search.segmented import ALL_ALLOWED, Results, Search, SegmentedRows, batches, collect_hits
from lowdist.search.snapshot import saved_part
from lowdist.search.sparse import _kernels as kernels

_KINDS = {
    metrics.EUCLIDEAN: kernels.EUCLIDEAN,
    metrics.COSINE: kernels.COSINE,
    metrics.DOT: kernels.DOT,
    metrics.HAMMING: kernels.HAMMING,
    metrics.JACCARD: kernels.JACCARD,
}
SPARSE_METRICS = {metric.name: metric for metric in _KINDS}
# The share of the needed cosine that skipped entries may hold. More reads less of the lists, and measures more rows.
SKIPPED_FOR_NEAREST, SKIPPED_FOR_RANGE = 0.5, 0.7
_DENSE_AT_MOST = 4  # Rows are kept dense if that takes at most so many times the bytes, as it is then far quicker.


def stays_sparse(rows: Rows, metric: metrics.Metric) -> bool:
    if not sparse.issparse(rows) or metric not in _KINDS:
        return False
    count, dim = rows.shape
    entries = rows.nnz + count if count else 1
    return metric.takes_bits or max(count, 1) * dim > 2 * _DENSE_AT_MOST * entries


def _with_norms(rows: Rows) -> kernels.Measured:
    csr, (norms, squares) = csr_parts(rows), np.empty((2, rows.shape[0]))
    kernels.row_norms(csr, norms, squares)
    return kernels.Measured(csr, norms, squares)


def _in_term_order(rows: kernels.Measured, terms: Array) -> Csr:
    """Return the rows scaled to length 1, with `terms` in place of their columns."""
    units = np.empty(len(terms), np.float32)
    kernels.scale_to_unit(rows, units)
    ordered = Csr(rows.csr.starts, np.empty_like(terms), np.empty_like(units))
    sort_entries(Csr(rows.csr.starts, terms, units), 0, len(rows.norms), ordered.columns, ordered.values)
    return ordered


class InvertedLists:
    def __init__(self, rows: Rows) -> None:
        self.rows = _with_norms(rows)
        if rows.shape[1] <= rows.nnz:
            sizes = np.bincount(rows.indices, minlength=rows.shape[1])
            columns, sizes = np.flatnonzero(sizes), sizes[sizes > 0]
        else:
            columns, sizes = np.unique(rows.indices, return_counts=True)
        ranked = np.argsort(sizes, kind="stable")
        # The last column is beyond all others, so that every look-up finds a place.
        self._columns, self._terms = (
            np.append(columns, rows.shape[1]).astype(rows.indices.dtype),
            np.zeros(len(sizes) + 1, np.int64),
        )
        self._terms[ranked] = np.arange(len(ranked))
        owners, values, levels = (np.empty(rows.nnz, dtype) for dtype in (np.int32, np.float32, np.uint8))
        by_norm = np.lexsort((self.rows.squares, self.rows.norms)).astype(np.int32)
        self.lists = kernels.Lists(np.append(0, np.cumsum(sizes[ranked])), owners, values, levels, by_norm)
        kernels.fill_lists(self.terms_of(self.rows), self.lists)
        self._local = threading.local()

    @property
    def nbytes(self) -> int:
        parts = (*self.rows.csr, *self.rows[1:], *self.lists, self._columns, self._terms)
        return sum(part.nbytes for part in parts)

    def terms_of(self, rows: kernels.Measured) -> Csr:
        terms = np.empty(
            len(rows.csr.columns), np.int32 if len(self._columns) + len(rows.csr.columns) < 2**31 else np.int64
        )
        kernels.look_up_terms(rows.csr.columns, self._columns, self._terms, terms)
        return _in_term_order(rows, terms)

    def search(self, kind: int, is_join: bool, rows: Rows, results: Results) -> None:
        queries, count = _with_norms(rows), len(self.rows.norms)
        # A search that is interrupted may leave its sums dirty, so it takes them away until it has finished.
        scratch = vars(self._local).pop("scratch", None) or kernels.Scratch(
            np.zeros(count, np.float32), np.empty(count + 1, np.int32)
        )
        share = SKIPPED_FOR_RANGE if results.is_range else SKIPPED_FOR_NEAREST
        kernels.search_lists(
            kind, self.rows, self.lists, queries, self.terms_of(queries), is_join, share, scratch, results
        )
        self._local.scratch = scratch


class SparseSegment:
    def __init__(self, rows: Rows, kind: int) -> None:
        self.rows, self._kind = rows, kind

    @cached_property
    def _lists(self) -> InvertedLists:
        return InvertedLists(self.rows)

    @property
    def nbytes(self) -> int:
        return self._lists.nbytes

    def searcher(self, radius: float | None, count: int) -> Search:
        return partial(self._lists.search, self._kind, False)

    def join(self, radius: float, consume: Consumer, allowed: Array = ALL_ALLOWED) -> None:
        search, parts = partial(self._lists.search, self._kind, True), batches(self.rows.shape[0])

        def with_later_rows(span: slice) -> None:
            own = np.arange(span.start, span.stop)[allowed[span] if len(allowed) else slice(None)]
            hits = collect_hits(partial(search, self.rows[own]), radius, own, allowed)
            consume(hits._replace(queries=own[hits.queries]))

        with task("Comparing all rows", len(parts)) as advance:
            parallel_map(with_later_rows, parts, advance)


@dataclass(frozen=True, eq=False)
class SparseRows(SegmentedRows):
    @property
    def kind(self) -> str:
        return "sparse-index"

    @property
    def strategy(self) -> str:
        return "inverted lists"

    def prepare(self, rows: Rows, name: str, normalize: bool = False) -> Rows:
        """Return a copy as CSR, without stored zeros. For a metric on bits, all its values are 1."""
        require_finite(rows, name)
        rows = (
            rows.copy()
            if sparse.issparse(rows)
            else as_rows(sparse.csr_array(rows.astype(float_type(rows.dtype))), name)
        )
        rows.eliminate_zeros()
        if self.metric.takes_bits:
            rows.data = np.ones(rows.nnz, np.float32)
        elif normalize and not self.metric.normalizes:
            rows = unit_rows(rows, name)
        elif self.metric != metrics.EUCLIDEAN:
            norms = _with_norms(rows).norms
            if self.metric.normalizes and (norms < 1e-300).any():
                raise zero_row_error(name, int(norms.argmin()))
            if self.metric.normalizes and (norms > 1e300).any():
                return unit_rows(rows, name)
            if not self.metric.normalizes and (norms > MAX_NORM).any():
                raise too_long_error(name, int(norms.argmax()))
        return rows

    def segment_of(self, rows: Rows) -> SparseSegment:
        return SparseSegment(rows, _KINDS[self.metric])

    def join(self, radius: float, allowed: Array | None, consume: Consumer) -> None:
        """Where most rows take part, the others are skipped, which saves a copy of the rows and of their lists."""
        mask, lock = self._allowed(allowed), threading.Lock()
        if len(self.segments) != 1 or 2 * np.count_nonzero(mask) <= len(mask):
            return super().join(radius, allowed, consume)

        def pass_on(hits: Hits) -> None:
            with lock:
                consume(hits)

        segment = self.segments[0]
        assert isinstance(segment, SparseSegment)
        segment.join(self._inclusive(radius), pass_on, mask)

    def representatives(self, rows: Rows) -> Array:
        return computer_for(rows, "l2").representatives()

    def widened(self, radius: float) -> float:
        longest = max((int(np.diff(segment.rows.indptr).max()) for segment in self.segments), default=0)
        return CosineMetric().widen_by_rounding(radius, longest) if self.metric.normalizes else super().widened(radius)

    def to_arrays(self) -> tuple[dict[str, Json], dict[str, Member]]:
        rows = self.rows_at(np.arange(self.end)) if self.end else sparse.csr_array((0, 1))
        values = {} if self.metric.takes_bits else {"values": rows.data}
        return {}, {"starts": rows.indptr, "columns": rows.indices, **values}

    def restored(self, arrays: Mapping[str, Member], count: int, dim: int) -> "SparseRows":
        """Return an index with the saved rows, and no labels."""
        size, whole = len(arrays["columns"]), "i4" if arrays["columns"].itemsize == 4 else "i8"
        starts, columns = saved_part(arrays, "starts", whole, count + 1), saved_part(arrays, "columns", whole, size)
        if self.metric.takes_bits:
            values = np.ones(size, np.float32)
        else:
            values = saved_part(arrays, "values", "f4" if arrays["values"].itemsize == 4 else "f8", size)
        if not count:
            return self
        rows = sparse.csr_array((values, columns, starts), shape=(count, dim))
        rows.check_format()
        is_sound = rows.nnz == size and rows.has_canonical_format and np.isfinite(values).all() and values.all()
        if not is_sound or (self.metric.normalizes and not np.diff(starts).all()):
            raise ValueError("its rows do not fit")
        return replace(self, segments=(self.segment_of(rows),))
