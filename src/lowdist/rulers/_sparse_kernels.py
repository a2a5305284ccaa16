"""The loops over sparse rows."""

import numpy as np
from numba import types
from numba.extending import intrinsic

from lowdist.rulers._pair_kernels import L1, L2
from lowdist.runtime.compiler.kernels import kernel
from lowdist.runtime.memory import Array
from lowdist.runtime.randomness import word
from lowdist.simd.vectors import I32, I64, Emitter, Value, emitted

_SHORT_ROW = 32


@kernel
def row_hashes(csr: tuple[Array, Array, Array]) -> Array:
    starts, columns, values = csr
    hashes = np.zeros(len(starts) - 1, np.uint64)
    for r in range(len(hashes)):
        for at in range(starts[r], starts[r + 1]):
            if values[at] != 0:  # A stored zero is the same as none.
                hashes[r] += word(np.float64(values[at]).view(np.uint64), columns[at])
    return hashes


@kernel
def joined_tile(left: tuple[Array, ...], right: tuple[Array, ...], norm: int, out: Array) -> None:
    """Both blocks list their entries by column. In linf, a pair that shares a column gets -1."""
    left_columns, left_starts, left_owners, left_values, left_lengths, _ = left
    right_columns, right_starts, right_owners, right_values, right_lengths, _ = right
    shared = np.zeros(out.shape)
    a = b = 0
    while a < len(left_columns) and b < len(right_columns):
        ahead = left_columns[a] - right_columns[b]
        if ahead == 0:
            for p in range(left_starts[a], left_starts[a + 1]):
                i, x = left_owners[p], left_values[p]
                for q in range(right_starts[b], right_starts[b + 1]):
                    j, y = right_owners[q], right_values[q]
                    if norm == L2:
                        shared[i, j] += 2 * x * y
                    else:
                        shared[i, j] += abs(x) + abs(y) - abs(x - y) if norm == L1 else 1.0
        a, b = a + (ahead <= 0), b + (ahead >= 0)
    for i in range(out.shape[0]):
        length = left_lengths[i]
        if norm == L2:
            for j in range(out.shape[1]):
                out[i, j] = np.sqrt(abs(np.float32(length + right_lengths[j] - shared[i, j])))
        elif norm == L1:
            for j in range(out.shape[1]):
                out[i, j] = abs(length + right_lengths[j] - shared[i, j])
        else:
            for j in range(out.shape[1]):
                out[i, j] = -1.0 if shared[i, j] else max(length, right_lengths[j])


@intrinsic
def _count_below(typing: Value, array: Value, start: Value, count: Value, at: Value) -> Value:
    """How many of the `count` numbers from `start` on are below `array[at]`. Reads _SHORT_ROW of them."""

    def body(e: Emitter, array: Value, start: Value, count: Value, at: Value) -> Value:
        value = e.splat(e.ir.load(e.at(array, at)), _SHORT_ROW)
        below = e.ir.bitcast(e.ir.icmp_signed("<", e.load(e.at(array, start), _SHORT_ROW), value), I32)
        return e.ir.ctpop(e.ir.and_(e.ir.zext(below, I64), e.ir.sub(e.ir.shl(I64(1), count), I64(1))))

    return emitted(body, array, start, count, at, returns=types.uint64)


@kernel
def sort_entries(csr: tuple[Array, Array, Array], first: int, stop: int, columns: Array, values: Array) -> bool:
    """Copy some rows with their entries in column order. Give up, with False, if a row repeats a column."""
    starts, old_columns, old_values = csr
    for r in range(first, stop):
        start, count = np.int64(starts[r]), np.int64(starts[r + 1] - starts[r])
        # Counting the smaller columns has no branches to mispredict.
        if count <= _SHORT_ROW and start + _SHORT_ROW <= len(old_columns):
            total = np.int64(0)
            for at in range(start, start + count):
                rank = _count_below(old_columns, start, count, at)
                columns[np.uint64(start) + rank] = old_columns[np.uint64(at)]
                values[np.uint64(start) + rank] = old_values[np.uint64(at)]
                total += np.int64(rank)
            if total != count * (count - 1) // 2:
                return False
        elif not _sort_long_row(csr, start, start + count, columns, values):
            return False
    return True


@kernel
def _sort_long_row(csr: tuple[Array, Array, Array], start: int, stop: int, columns: Array, values: Array) -> bool:
    _, old_columns, old_values = csr
    for to, at in enumerate(np.argsort(old_columns[start:stop]), start):
        columns[to], values[to] = old_columns[start + at], old_values[start + at]
        if to > start and columns[to] == columns[to - 1]:
            return False
    return True
