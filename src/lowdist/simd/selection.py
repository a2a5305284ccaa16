"""Taking the smallest entries of a float32 array, in no order, by bisection on a threshold.

Counting the entries below a threshold vectorises and has no branches. So for the few thousand entries of one query
this is several times as quick as a heap. Arrays are padded with infinity to a multiple of `CHUNK`.
"""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lowdist.runtime.compiler.kernels import no_alloc_kernel
from lowdist.runtime.memory import Array
from lowdist.simd.vectors import I32, I64, LANES, Emitter, Value, emitted, trailing_zeros

CHUNK = 64
LARGEST = np.float32(np.finfo(np.float32).max)


@intrinsic
def _count_at_most(typing: Value, values: Value, chunks: Value, limit: Value) -> Value:
    def body(e: Emitter, values: Value, chunks: Value, limit: Value) -> Value:
        counts = ir.VectorType(I32, CHUNK // 2)
        cell = cgutils.alloca_once_value(e.ir, ir.Constant(counts, None))
        with cgutils.for_range(e.ir, e.ir.mul(chunks, I64(2))) as step:
            part = e.load(e.at(values, step.index, counts.count), counts.count)
            inside = e.ir.fcmp_ordered("<=", part, e.splat(limit, counts.count))
            e.ir.store(e.ir.add(e.ir.load(cell), e.ir.zext(inside, counts)), cell)
        return e.ir.zext(e.total(e.ir.load(cell)), I64)

    return emitted(body, values, chunks, limit, returns=types.int64)


@intrinsic
def _mask_at_most(typing: Value, values: Value, chunk: Value, limit: Value) -> Value:
    def body(e: Emitter, values: Value, chunk: Value, limit: Value) -> Value:
        part = e.load(e.at(values, chunk, CHUNK), CHUNK)
        return e.ir.bitcast(e.ir.fcmp_ordered("<=", part, e.splat(limit, CHUNK)), I64)

    return emitted(body, values, chunk, limit, returns=types.int64)


def _extreme(comparison: str, start: float) -> Value:
    """Make an intrinsic for the least or the greatest of the entries that are at most a limit."""

    def body(e: Emitter, values: Value, chunks: Value, limit: Value) -> Value:
        def better(a: Value, b: Value) -> Value:
            return e.ir.select(e.ir.fcmp_ordered(comparison, a, b), a, b)

        neutral = ir.Constant(ir.VectorType(ir.FloatType(), 2 * LANES), [start] * 2 * LANES)
        cell = cgutils.alloca_once_value(e.ir, neutral)
        with cgutils.for_range(e.ir, e.ir.mul(chunks, I64(CHUNK // (2 * LANES)))) as step:
            part = e.load(e.at(values, step.index, 2 * LANES), 2 * LANES)
            if start < 0:
                part = e.ir.select(e.ir.fcmp_ordered("<=", part, e.splat(limit, 2 * LANES)), part, neutral)
            e.ir.store(better(part, e.ir.load(cell)), cell)
        best = e.ir.load(cell)
        while (half := best.type.count // 2) >= 1:
            best = better(e.shuffle(range(half), best), e.shuffle(range(half, 2 * half), best))
        return e.ir.extract_element(best, I32(0))

    @intrinsic
    def extreme(typing: Value, values: Value, chunks: Value, limit: Value) -> Value:
        return emitted(body, values, chunks, limit, returns=types.float32)

    return extreme


_least, _greatest = _extreme("<", np.inf), _extreme(">", -np.inf)


@no_alloc_kernel
def _collect(values: Array, chunks: int, limit: float, most: int, out: Array, taken: Array, count: int) -> int:
    for chunk in range(chunks):
        mask = _mask_at_most(values, chunk, limit)
        while mask != 0 and count < most:
            at = chunk * CHUNK + trailing_zeros(mask)
            out[count], taken[count], values[at] = at, values[at], np.inf
            mask, count = mask & (mask - 1), count + 1
    return count


@no_alloc_kernel
def take_smallest(values: Array, size: int, limit: float, least: int, most: int, out: Array, taken: Array) -> int:
    """Find the smallest entries up to the float32 `limit`. Write their indices and values, and return their count.

    It takes from `least` to `most` of them, or all if there are fewer. Of equal entries, it takes the first. Those
    that are taken become infinite, and infinity and NaN are never taken.
    """
    chunks, high = (size + CHUNK - 1) // CHUNK, min(np.float32(limit), LARGEST)
    if _count_at_most(values, chunks, high) <= most:
        return _collect(values, chunks, high, most, out, taken, 0)
    low = np.nextafter(max(_least(values, chunks, high), -LARGEST), np.float32(-np.inf))
    low, high = max(low, -LARGEST), _greatest(values, chunks, high)
    while True:
        middle = low / np.float32(2) + high / np.float32(2)
        if middle <= low or middle >= high:
            break
        count = _count_at_most(values, chunks, middle)
        if count < least:
            low = middle
        elif count > most:
            high = middle
        else:
            return _collect(values, chunks, middle, most, out, taken, 0)
    return _collect(values, chunks, high, most, out, taken, _collect(values, chunks, low, most, out, taken, 0))
