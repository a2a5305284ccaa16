"""The loops over pairs that the descent runs. Coordinates have a multiple of 16 columns."""

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from lowdist.runtime.compiler.kernels import kernel, summing_kernel
from lowdist.runtime.memory import Array
from lowdist.simd.vectors import LANES, Emitter, Value, emitted, prefetch


@intrinsic
def _gap_products(typing: Value, tables: Value, pair: Value, nearness: Value, out: Value) -> Value:
    """With u and v the scaled differences of two rows in two tables, write u.u, u.v and v.v."""

    def body(e: Emitter, *arguments: Value) -> None:
        coords, motion, lines, at, i, j, nearness, out = arguments
        scale = e.splat(e.ir.load(e.at(nearness, at)))
        sums = [cgutils.alloca_once_value(e.ir, ir.Constant(scale.type, None)) for _ in range(3)]
        with cgutils.for_range(e.ir, lines) as line:
            starts = [e.ir.add(e.ir.mul(row, lines), line.index) for row in (i, j)]
            u, v = (
                e.ir.fmul(e.ir.fsub(*(e.load(e.at(table, start, LANES)) for start in starts)), scale)
                for table in (coords, motion)
            )
            for cell, factors in zip(sums, ((u, u), (u, v), (v, v)), strict=True):
                e.ir.store(e.call("fmuladd", *factors, e.ir.load(cell)), cell)
        for place, cell in enumerate(sums):
            e.ir.store(e.total(e.ir.load(cell)), e.at(out, place))

    return emitted(body, tables, pair, nearness, out)


@kernel
def errors_along(
    coords: Array,
    motion: Array,
    first: Array,
    second: Array,
    nearness: Array,
    error: Array,
    slope: Array,
    bend: Array,
) -> None:
    """At `coords + t * motion`, a pair's squared distance is off by the share error + t slope + t^2 bend."""
    lines = coords.shape[1] // LANES
    products = np.empty(3, coords.dtype)
    for p in range(len(first)):
        coming = np.int64(second[min(p + 6, len(first) - 1)]) * lines
        for line in range(coming, coming + lines):
            prefetch(coords, line * LANES)
            prefetch(motion, line * LANES)
        _gap_products((coords, motion, lines), (p, first[p], second[p]), nearness, products)
        error[p], slope[p], bend[p] = products[0] - 1, 2 * products[1], products[2]


@summing_kernel
def loss_derivatives(error: Array, slope: Array, bend: Array, band: float, t: float) -> tuple[float, float]:
    """Of half the squared excess beyond the band, at step t; the second without its indefinite part."""
    zero = first = second = np.float32(0)
    for p in range(len(error)):
        value = error[p] + t * (slope[p] + t * bend[p])
        excess = value - (band if value > band else -band if value < -band else value)
        rate = slope[p] + (t + t) * bend[p]
        first += excess * rate
        second += rate * rate if excess != zero else zero
    return float(first), float(second)


@kernel
def advance_errors(error: Array, slope: Array, bend: Array, t: float) -> None:
    for p in range(len(error)):
        error[p] += t * (slope[p] + t * bend[p])


@kernel
def add_forces(
    coords: Array, first: Array, second: Array, nearness: Array, error: Array, band: float, out: Array
) -> None:
    """Add the loss's gradient by coordinate: the Laplacian of the violating pairs, times `coords`."""
    width = np.uint64(coords.shape[1])
    for p in range(len(first)):
        if abs(error[p]) > band:
            i, j = np.uint64(first[p]), np.uint64(second[p])
            pull = (error[p] - band if error[p] > 0 else error[p] + band) * nearness[p]
            for k in range(width):
                out[i, k] += (coords[i, k] - coords[j, k]) * nearness[p] * pull
            for k in range(width):
                out[j, k] -= (coords[i, k] - coords[j, k]) * nearness[p] * pull
