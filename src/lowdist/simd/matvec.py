"""A matrix of bytes times one vector of 16-bit integers. The sums are exact, so every processor gives the same.

Also the few sums of floats that must have the same bits everywhere.
"""

from math import sqrt

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lowdist.runtime.compiler.kernels import no_alloc_kernel
from lowdist.runtime.memory import Array
from lowdist.simd.panels import PANEL, pack_rows, short_products
from lowdist.simd.sums import max_abs
from lowdist.simd.vectors import I32, I64, LANES, Emitter, Value, emitted

COLUMN_STEP = 8  # Columns are padded to a multiple of this.
_MAX_SHORT, MAX_BYTE = 32767, 127


def padded_width(width: int) -> int:
    return -(-width // COLUMN_STEP) * COLUMN_STEP


def pack_matrix(rows: Array) -> tuple[Array, Array]:
    """Round each row to bytes. Return the panels, which hold two bytes in each int16, and each row's float32 scale."""
    scales = (np.maximum(np.abs(rows).max(axis=1), 1e-30) / MAX_BYTE).astype(np.float32)
    codes = np.zeros((len(rows), padded_width(rows.shape[1])), np.int8)
    codes[:, : rows.shape[1]] = np.rint(rows / scales[:, None])
    return pack_rows(codes.view(np.int16)), scales


def unpack_matrix(panels: Array, count: int, width: int) -> Array:
    """Return the bytes that `pack_matrix` made, as rows."""
    rows = np.ascontiguousarray(panels.transpose(0, 2, 1)).reshape(-1, panels.shape[1])
    return rows.view(np.int8)[:count, :width]


@intrinsic
def ordered_square(typing: Value, values: Value, count: Value) -> Value:
    """The sum of squares of a multiple of 8 float64, in one fixed order and without fused operations."""

    def body(e: Emitter, values: Value, count: Value) -> Value:
        cell = cgutils.alloca_once_value(e.ir, ir.Constant(ir.VectorType(ir.DoubleType(), COLUMN_STEP), None))
        with cgutils.for_range(e.ir, e.ir.udiv(count, I64(COLUMN_STEP))) as step:
            part = e.load(e.at(values, step.index, COLUMN_STEP), COLUMN_STEP)
            e.ir.store(e.ir.fadd(e.ir.load(cell), e.ir.fmul(part, part)), cell)
        return e.total(e.ir.load(cell))

    return emitted(body, values, count, returns=types.float64)


@no_alloc_kernel
def round_vector(vector: Array, largest_factor: int, shorts: Array) -> float:
    """Write a padded float64 vector as `step * shorts`, and return the step.

    Its product with any integers up to `largest_factor` in size then fits in 32 bits.
    """
    longest = 0.9 * 2.0**31 / (largest_factor * sqrt(len(vector)))
    step = max(max_abs(vector) / _MAX_SHORT, sqrt(ordered_square(vector, len(vector))) / longest, 1e-30)
    inverse = 1 / step
    for c in range(len(vector)):
        shorts[c] = np.int32(np.rint(vector[c] * inverse))
    return step


@intrinsic
def _panel_products(typing: Value, panels: Value, panel: Value, depth: Value, shorts: Value, out: Value) -> Value:
    def body(e: Emitter, panels: Value, panel: Value, depth: Value, shorts: Value, out: Value) -> None:
        together = COLUMN_STEP // 2 if e.has_wide_registers else 1  # Enough separate totals to hide the latency.
        zeros = ir.Constant(ir.VectorType(I32, LANES), None)
        cells = [[cgutils.alloca_once_value(e.ir, zeros) for _ in range(together)] for _ in range(PANEL // LANES)]
        first, pairs = e.at(panels, e.ir.mul(panel, depth), PANEL), e.ir.bitcast(shorts, I32.as_pointer())
        with cgutils.for_range(e.ir, e.ir.udiv(depth, I64(together))) as step:
            for at in range(together):
                pair = e.splat(e.ir.load(e.at(e.at(pairs, step.index, together), at), align=2))
                line = e.at(first, step.index, together * PANEL)
                for half, own in enumerate(cells):
                    others = e.load(e.at(line, at * PANEL + half * LANES))
                    e.ir.store(short_products(e, e.ir.load(own[at]), pair, others), own[at])
        for half, own in enumerate(cells):
            total = zeros
            for cell in own:
                total = e.ir.add(total, e.ir.load(cell))
            e.store(total, e.at(e.at(out, panel, PANEL), half * LANES))

    return emitted(body, panels, panel, depth, shorts, out)


@no_alloc_kernel
def multiply(panels: Array, shorts: Array, out: Array) -> None:
    """Write the int32 product of each packed row with `shorts`, padding rows included."""
    for panel in range(len(panels)):
        _panel_products(panels, panel, panels.shape[1], shorts, out)
