"""Distance computers for the rows of a dense or sparse array, in l1, l2 or linf. `computer_for` picks one."""

import threading
from abc import abstractmethod
from collections.abc import Callable
from math import frexp, isfinite
from typing import Generic, TypeVar

import numpy as np

from lowdist.distances import _tile_kernels as kernels
from lowdist.distances._pair_kernels import L1, L2, dense_pairs, sparse_pairs
from lowdist.distances.computer import NORMS, DistanceComputer, Tile
from lowdist.inputs.arrays import Rows, csr_parts, dense_block, float_type, row_spans, without_empty_columns
from lowdist.runtime import sparse
from lowdist.runtime.memory import Array, aligned_zeros, read_only
from lowdist.runtime.threads import parallel_map, spans
from lowdist.simd.byte_products import MAX_CODED_COLUMNS
from lowdist.simd.codes import ByteBlock, byte_block
from lowdist.simd.panels import PANEL, pack_rows

Block = TypeVar("Block", bound=tuple[object, ...])

_CACHE_BYTES = 160 << 20
_MAX_CACHED_BLOCK = 4096  # Rows. A larger block is used for so long that preparing it again costs little.

_PROXY_DIM = 24
FLOAT32_ERROR = 2.0**-22  # Rounding a square to float32 and taking its root, with room to spare.

_CENTRE_ROWS = 127  # A centre from fewer rows makes the centred rows longer, and their rounding errors too.
_FLOAT64_FLOOR = 1e-150  # Below this a distance's square leaves float64's range.
_WIDEST_FLOAT32_SUM = 1 << 18


class BlockCache(Generic[Block]):
    """A bounded cache of prepared blocks. Every tile in a row or column of tiles needs the same block again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.clear()

    def clear(self) -> None:
        with self._lock:
            self._blocks: dict[bytes, Block] = {}
            self._nbytes = 0

    def get(self, positions: Array, prepare: Callable[[Array], Block]) -> Block:
        key = positions.tobytes()
        block = self._blocks.get(key)
        if block is None:
            block = prepare(positions)
            with self._lock:
                if self._nbytes < _CACHE_BYTES and len(positions) <= _MAX_CACHED_BLOCK and key not in self._blocks:
                    self._blocks[key] = block
                    self._nbytes += sum(getattr(part, "nbytes", 0) for part in block)
        return block


class PointComputer(DistanceComputer, Generic[Block]):
    """What the dense and the sparse computer share: the unit, listed pairs, and finding duplicates."""

    def __init__(self, rows: Rows, norm: str, width: int) -> None:
        """`width` is the largest number of entries that one row stores."""
        self.count = rows.shape[0]
        self.tile_side = min(256, max(32, (1 << 22) // max(width, 1) // 32 * 32))
        self._rows = rows
        self._norm = NORMS.index(norm)
        self._width = width
        self._cache: BlockCache[Block] = BlockCache()
        self._representatives: Array | None = None

    @abstractmethod
    def _prepare(self, positions: Array) -> Block:
        """Return some rows in the form that `estimate` needs."""

    @abstractmethod
    def _fill_pairs(self, first: Array, second: Array, values: Array, powers: Array) -> None: ...

    @abstractmethod
    def _hashes(self) -> Array:
        """Return a hash of each row. Equal rows must have equal hashes."""

    def _set_unit(self, spread: float, offset: float) -> None:
        """Choose a unit near `spread`, but large enough that `offset` does not overflow in it."""
        power = frexp(spread)[1] if isfinite(spread) else 1024
        self.exponent = min(max(power, frexp(offset)[1] - 900, -1000), 1022)
        self._scale = 2.0**-self.exponent

    def _cached_block(self, positions: Array) -> Block:
        return self._cache.get(positions, self._prepare)

    def clear_cache(self) -> None:
        self._cache.clear()

    def pairs(self, first: Array, second: Array) -> tuple[Array, Array]:
        first, second = np.array(first, np.int64), np.array(second, np.int64)
        values, powers = np.empty(len(first)), np.empty(len(first), np.int32)
        parallel_map(
            lambda span: self._fill_pairs(first[span], second[span], values[span], powers[span]),
            spans(len(first), (1 << 20) // (self._width + 16)),
        )
        return values, powers

    def representatives(self) -> Array:
        if self._representatives is None:
            hashes, representatives = self._hashes(), np.arange(self.count)
            pending = representatives.copy()
            while len(pending):  # A second round is needed only where unequal rows share a hash.
                _, firsts, group = np.unique(hashes[pending], return_index=True, return_inverse=True)
                candidates = pending[firsts][group]
                pending, candidates = pending[candidates != pending], candidates[candidates != pending]
                equal = self.pairs(pending, candidates)[0] == 0
                representatives[pending[equal]] = candidates[equal]
                pending = pending[~equal]
            self._representatives = representatives
        return self._representatives


class DenseComputer(PointComputer[kernels.DenseBlock]):
    """Distances between dense rows.

    In l2, `quantize` serves a first screening in 8 bits, and `estimate` quantizes each centred row to 16-bit integers.
    Their products are exact, so a distance is wrong by at most the two rows' rounding errors, which are measured. In l1
    and linf, `estimate` subtracts in float32.
    """

    def __init__(self, rows: Array, norm: str) -> None:
        super().__init__(rows, norm, rows.shape[1])
        self._is_kernel_ready = rows.dtype == float_type(rows.dtype) and rows.flags.c_contiguous and rows.flags.aligned
        # Any centre gives valid bounds, but a median keeps them tight when there are far outliers.
        some = dense_block(rows, slice(None, None, max(1, self.count // min(_CENTRE_ROWS, self.tile_side))))
        self._centre = np.zeros(self._width)
        if self.count:
            self._centre[:] = np.sort(some, axis=0)[len(some) // 2]
        self._row_hashes = np.empty(self.count, np.uint64)
        spreads = parallel_map(
            lambda span: kernels.hash_rows(dense_block(rows, span), self._centre, self._row_hashes[span]),
            row_spans(rows),
        )
        self._set_unit(max(spreads, default=0.0), np.abs(self._centre).max())
        self._centre *= self._scale
        self.can_quantize = self._norm == L2 and self._width <= MAX_CODED_COLUMNS
        self._byte_cache: BlockCache[ByteBlock] = BlockCache()

    def quantize(self, positions: Array) -> ByteBlock:
        return self._byte_cache.get(positions, lambda some: byte_block(self._take(some), self._scale, self._centre))

    def clear_cache(self) -> None:
        super().clear_cache()
        self._byte_cache.clear()

    def _hashes(self) -> Array:
        return self._row_hashes

    def _take(self, positions: Array) -> Array:
        is_contiguous = (np.diff(positions) == 1).all()
        return dense_block(self._rows, slice(positions[0], positions[-1] + 1) if is_contiguous else positions)

    def _fill_pairs(self, first: Array, second: Array, values: Array, powers: Array) -> None:
        if self._is_kernel_ready:
            rows = read_only(self._rows)
        else:
            rows = dense_block(self._rows, np.concatenate([first, second]))
            first, second = np.arange(2 * len(first)).reshape(2, -1)
        dense_pairs(rows, first, second, self._norm, values, powers)

    def _prepare(self, positions: Array) -> kernels.DenseBlock:
        block = self._take(positions)
        slack, steps, squares = np.zeros((3, -(-len(block) // PANEL) * PANEL))
        if self._norm == L2:
            shorts = np.zeros((len(block), self._width + self._width % 2), np.int16)
            kernels.quantize_to_int16(block, self._scale, self._centre, shorts, steps, squares, slack)
            return kernels.DenseBlock(pack_rows(shorts.view(np.int32)), slack, steps, squares)
        singles = np.empty(block.shape, np.float32)
        kernels.round_to_float32(block, self._scale, self._centre, self._norm, singles, slack)
        return kernels.DenseBlock(pack_rows(singles), slack, steps, squares)

    def estimate(self, rows: Array, columns: Array) -> Tile:
        if self._norm == L1 and self._width > _WIDEST_FLOAT32_SUM:
            return self.measure(rows, columns)
        left, right = self._cached_block(rows), self._cached_block(columns)
        distances = np.empty((len(left.slack), len(right.slack)), np.float32)
        if self._norm == L2:
            kernels.int16_tile(left, right, rows is columns, distances)
        else:
            kernels.difference_tile(left.panels, right.panels, self._norm, rows is columns, distances)
        additions = self._width if self._norm == L1 else 0
        return Tile(distances, left.slack, right.slack, FLOAT32_ERROR + additions * 2.0**-23)

    def measure(self, rows: Array, columns: Array) -> Tile:
        left, right = (pack_rows(np.multiply(self._take(p), self._scale, dtype=np.float64)) for p in (rows, columns))
        distances = aligned_zeros((len(left) * PANEL, len(right) * PANEL), np.float64)
        kernels.difference_tile(left, right, self._norm, rows is columns, distances)
        floors = (np.full(len(p), _FLOAT64_FLOOR) for p in (rows, columns))
        return Tile(distances, next(floors), next(floors), (self._width + 4) * 2.0**-53)

    def proxy_coords(self, seed: int) -> Array:
        directions = np.random.default_rng(seed).standard_normal((self._width, _PROXY_DIM))
        coords = np.empty((self.count, _PROXY_DIM), np.float32)
        for span in row_spans(self._rows):
            block = np.multiply(dense_block(self._rows, span), self._scale, dtype=np.float64)
            coords[span] = (block - self._centre) @ directions
        return coords


class SparseComputer(PointComputer[kernels.SparseBlock]):
    """Distances between sparse rows, in time proportional to the non-zeros.

    `estimate` starts from the rows' norms, and corrects them in the columns that two rows share.
    """

    def __init__(self, rows: Rows, norm: str) -> None:
        super().__init__(rows, norm, int(np.diff(rows.indptr).max(initial=0)))
        self._csr = csr_parts(rows)
        self._set_unit(float(max(rows.data.max(initial=0), -rows.data.min(initial=0))), 0.0)

    def _hashes(self) -> Array:
        return kernels.hash_sparse_rows(self._csr)

    def _fill_pairs(self, first: Array, second: Array, values: Array, powers: Array) -> None:
        sparse_pairs(self._csr, self._width, first, second, self._norm, values, powers)

    def _prepare(self, positions: Array) -> kernels.SparseBlock:
        block = self._rows[positions]
        entry_rows = np.repeat(np.arange(len(positions), dtype=np.uint16), np.diff(block.indptr))
        values = np.multiply(block.data, self._scale, dtype=np.float64)
        rounding = (2 * self._width + 8) * 2.0**-52
        if self._norm == L2:
            lengths = np.bincount(entry_rows, values**2, len(positions)).astype(np.float64)
            slack = np.sqrt(rounding * lengths)
        elif self._norm == L1:
            lengths = np.bincount(entry_rows, np.abs(values), len(positions)).astype(np.float64)
            slack = rounding * lengths
        else:
            lengths, slack = np.zeros((2, len(positions)))
            np.maximum.at(lengths, entry_rows, np.abs(values))
        order = np.argsort(block.indices, kind="stable")
        columns, starts = np.unique(block.indices[order].astype(np.int64), return_index=True)
        return kernels.SparseBlock(
            columns=columns,
            starts=np.append(starts, len(order)),
            entry_rows=entry_rows[order],
            values=values[order],
            lengths=lengths,
            slack=slack + kernels.FLOAT32_FLOOR,
        )

    def estimate(self, rows: Array, columns: Array) -> Tile:
        left, right = self._cached_block(rows), self._cached_block(columns)
        distances = np.empty((len(rows), len(columns)), np.float32)
        kernels.sparse_tile(left, right, self._norm, distances)
        unknown = np.nonzero(distances < 0) if self._norm not in (L1, L2) else None
        if unknown is not None:
            distances[unknown] = self.scaled_pairs(rows[unknown[0]], columns[unknown[1]])
        return Tile(distances, left.slack, right.slack, FLOAT32_ERROR)

    def measure(self, rows: Array, columns: Array) -> Tile:
        distances = self.scaled_pairs(np.repeat(rows, len(columns)), np.tile(columns, len(rows)))
        floors = np.full(len(rows), 1e-300), np.full(len(columns), 1e-300)
        return Tile(distances.reshape(len(rows), -1), *floors, (2 * self._width + 4) * 2.0**-53)

    def proxy_coords(self, seed: int) -> Array:
        compact = without_empty_columns(self._rows)[1].astype(np.float64) * self._scale
        directions = np.random.default_rng(seed).standard_normal((compact.shape[1], _PROXY_DIM))
        return (compact @ directions).astype(np.float32)


def computer_for(rows: Rows, norm: str) -> DistanceComputer:
    """Return the distance computer for these rows, which must be finite."""
    return SparseComputer(rows, norm) if sparse.issparse(rows) else DenseComputer(rows, norm)
