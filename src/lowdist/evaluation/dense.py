"""Exact neighbours among dense Euclidean rows: by matrix products, or for large input by the kernels of `Index`."""

from collections.abc import Callable, Iterator
from math import frexp

import numpy as np

from lowdist.evaluation.scan import Nearest, TileBounds, TileScan
from lowdist.inputs.arrays import Rows, Selection, dense_block, float_type
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.errors import RowError
from lowdist.runtime.heap import empty_heaps
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.progress import shown_on, task
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.exact.building import build_segment
from lowdist.search.exact.copies import CopyCache
from lowdist.search.exact.encoder import EncoderTrainer
from lowdist.search.exact.searcher import Searcher
from lowdist.search.exact.strategy import ALWAYS_TREE_DIM
from lowdist.search.metrics import EUCLIDEAN, NO_NORMS
from lowdist.simd.byte_products import MAX_CODED_COLUMNS

# A scan costs (columns + _PAIR_COST) for each pair. Up to _MAX_SCAN_COST, it is quicker than compiling the kernels.
_PAIR_COST, _MAX_SCAN_COST = 200, 1.2e10
_INDEXED_BYTES = 1 << 27  # In a block that is indexed at once.
_MAX_INDEXED_ROWS = 1 << 19
_SCANNED_NUMBERS = 1 << 20
_TRANSFORMED_NUMBERS = 1 << 17  # At once, so that the temporary arrays stay in the cache.
_SAMPLED_ROWS = 1024


class RowSubset:
    """A view of the rows at `positions`, which copies them only as they are read."""

    def __init__(self, rows: Array, positions: Array) -> None:
        self._rows, self._positions = rows, positions
        self.shape, self.dtype = (len(positions), rows.shape[1]), rows.dtype

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, which: Selection) -> Array:
        return self._rows[self._positions[which]]


class RowView:
    """A view of the rows, which may be sparse, after `transform(block, out)` has written `width` float64 columns."""

    def __init__(self, rows: Rows, transform: Callable[[Array, Array], None], width: int) -> None:
        self._rows, self._transform = rows, transform
        self.shape, self.dtype = (rows.shape[0], width), np.dtype(np.float64)

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, which: Selection) -> Array:
        positions = np.arange(*which.indices(len(self))) if isinstance(which, slice) else np.asarray(which)
        out = np.empty((len(positions), self.shape[1]))
        is_run = isinstance(which, slice) and which.step is None  # Then no block has to be gathered.

        def fill(span: slice) -> None:
            own = positions[span]
            try:
                self._transform(dense_block(self._rows, slice(own[0], own[-1] + 1) if is_run else own), out[span])
            except RowError as error:  # It counts the rows of this block.
                before, row, after = error.args
                raise RowError(before, int(own[row]), after) from None

        parallel_map(fill, spans(len(out), _TRANSFORMED_NUMBERS // self.shape[1]))
        return out


class DenseSearch(TileScan):
    """The queries are `vectors`, which need not be among the rows."""

    def __init__(self, rows: Array | RowSubset | RowView, vectors: Array, excluded: Array) -> None:
        self.count, self.excluded = len(rows), excluded
        self._rows, self._vectors, self._width = rows, np.array(vectors, np.float64, order="C"), rows.shape[1]

    def distances(self, queries: Array, positions: Array) -> Array:
        out = np.empty(len(queries))
        for span in spans(len(out), _SCANNED_NUMBERS // 4 // self._width):
            with np.errstate(over="ignore"):
                out[span] = _norms(dense_block(self._rows, positions[span]) - self._vectors[queries[span]])
        return out

    @single_threaded_blas()
    def nearest(self, length: int) -> Nearest:
        work = len(self._vectors) * self.count * (self._width + _PAIR_COST)
        if work > _MAX_SCAN_COST and self._width <= MAX_CODED_COLUMNS:
            return self._nearest_by_index(length)
        return super().nearest(length)

    def _representatives(self, span: slice) -> Array:
        firsts: dict[bytes, int] = {}
        return np.array([firsts.setdefault(row.tobytes(), at) for at, row in enumerate(self._rows[span])])

    def _tiles(self, queries: Array) -> Iterator[TileBounds]:
        for span in spans(self.count, _SCANNED_NUMBERS // max(self._width, len(queries))):
            block, vectors = np.array(dense_block(self._rows, span), np.float64), self._vectors[queries]
            unit = 2.0 ** -max(frexp(max(block.max(), -block.min(), np.abs(vectors).max()))[1], -1000)
            centre = np.median(vectors[:: 1 + len(vectors) // 16] * unit, axis=0)
            for part in (block, vectors):
                part *= unit
                part -= centre
            own, other = np.einsum("ij,ij->i", vectors, vectors)[:, None], np.einsum("ij,ij->i", block, block)
            error = (self._width + 16) * 2.0**-51  # Rounding, relative to the two squared norms.
            lower = (-2 * vectors) @ block.T
            upper = lower + (own * (1 + error) + 1e-300)
            upper += other * (1 + error)
            lower += own * (1 - error) - 1e-300
            lower += other * (1 - error)
            yield TileBounds(span.start, lower, upper, unit, 2)

    def _nearest_by_index(self, length: int) -> Nearest:
        """Index and search one block of rows at a time, so that only one block's codes are held."""
        sample = dense_block(self._rows, slice(None, None, max(1, self.count // _SAMPLED_ROWS)), np.float64)
        encoder = EncoderTrainer(sample).encoder("tree" if self._width <= ALWAYS_TREE_DIM else "coded scan")
        empty = Searcher([], EUCLIDEAN, encoder)
        params = empty.params()
        batches = [
            empty.encode_queries(self._vectors[span], self.excluded[span].copy())
            for span in spans(len(self._vectors), self.batch_size)
        ]
        heaps = [empty.new_results(batch, params, empty_heaps(len(batch.vectors), length)) for batch in batches]

        def search(span: slice) -> None:
            with shown_on(None):
                rows = read_only(np.ascontiguousarray(dense_block(self._rows, span)))
                searcher = Searcher([build_segment(span.start, rows, NO_NORMS, EUCLIDEAN, encoder)], EUCLIDEAN, encoder)
            searcher = CopyCache().without_surplus(searcher, length, len(self._vectors)).searcher
            parallel_map(lambda at: searcher.search_segment(0, batches[at], params, heaps[at]), range(len(batches)))

        row_bytes = self._width * float_type(self._rows.dtype).itemsize
        blocks = spans(self.count, min(_INDEXED_BYTES // row_bytes, _MAX_INDEXED_ROWS))
        with task("Finding neighbours", len(blocks)) as advance:
            for span in blocks:
                search(span)
                advance(1)
        positions, keys = np.vstack([own.positions for own in heaps]), np.vstack([own.keys for own in heaps])
        return Nearest.empty(len(keys), length).merge(Nearest(positions, keys))


def _norms(differences: Array) -> Array:
    lengths = np.sqrt(np.einsum("ij,ij->i", differences, differences))
    unsafe = np.flatnonzero((lengths < 1e-140) | (lengths > 1e140))  # Their squares may have left float64's range.
    powers = np.frexp(np.abs(differences[unsafe]).max(axis=1))[1]
    lengths[unsafe] = np.ldexp(np.linalg.norm(np.ldexp(differences[unsafe], -powers[:, None]), axis=1), powers)
    return lengths
