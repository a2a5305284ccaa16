"""The decoder's kernels: rANS decoding (Duda 2013), the inverse rotation, and the final scaling.

Any bytes, even damaged ones, decode to some row, and nothing outside them is read.
"""

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lowdist.codecs.entropy._lane_kernels import AT, END, FIELDS, OFFSET, STATE, TILT, TRELLIS, read_in_lanes
from lowdist.codecs.entropy.layout import (
    CHILD,
    DUPLICATE,
    ESCAPE,
    GAIN_TABLE,
    HIGHEST_CLASS,
    KIND_TABLE,
    LARGEST_VALUE,
    LEVEL_TABLE,
    LOWEST_CLASS,
    MAX_SHIFT,
    PRECISION,
    ROOT,
    SIZE_TABLE,
    STATE_FLOOR,
    SYMBOLS,
    TILT_TABLE,
    TILTS,
    VERBATIM,
    Headers,
    Tables,
    Version,
)
from lowdist.runtime.compiler.kernels import inlined, kernel, no_alloc_kernel
from lowdist.runtime.memory import Array
from lowdist.simd.panels import PANEL, STRIP, add_short_products
from lowdist.simd.vectors import I32, I64, LANES, Emitter, Value, emitted

_MAX_OFFSET = 1 << 20  # An offset beyond this chooses the same tables, and this one fits a lane.


@intrinsic
def _symbol_at(typing: Value, cumulative: Value, table: Value, slot: Value) -> Value:
    """Find the symbol that owns a slot, by comparing the slot with all cumulative frequencies at once."""

    def body(e: Emitter, cumulative: Value, table: Value, slot: Value) -> Value:
        own = e.splat(e.ir.trunc(slot, ir.IntType(16)), SYMBOLS)
        before = e.ir.icmp_signed("<=", e.load(e.at(cumulative, table, SYMBOLS), SYMBOLS), own)
        return e.ir.zext(e.ir.ctpop(e.ir.bitcast(before, I32)), I64)

    return emitted(body, cumulative, table, slot, returns=types.int64)


@inlined
def table_for(size_class: int) -> tuple[int, int]:
    """Return the frequency table for a size class, and the number of low bits that are stored raw.

    That table is for the even trellis states. The one for the odd states follows it.
    """
    if size_class <= HIGHEST_CLASS:
        return 2 * (max(size_class, LOWEST_CLASS) - LOWEST_CLASS), 0
    beyond = size_class - HIGHEST_CLASS + 3
    return 2 * (HIGHEST_CLASS - LOWEST_CLASS + 1 + (beyond & 3)), min(beyond >> 2, MAX_SHIFT)


@inlined
def next_state(version: Version, state: int, index: int) -> int:
    return state >> 1 ^ -(state & 1) & version.feedback ^ -(index & 1) & version.taps


@inlined
def quantized_value(index: int, state: int) -> int:
    """Return the multiple of the step that an index stands for: even in even states, and odd or 0 in odd ones."""
    return 2 * index - (-(state & 1) & (index >> 63) - (-index >> 63))


@inlined
def _renormalize(data: Array, reader: Array, lane: int, state: int) -> None:
    """Shift bytes into the rANS state until it reaches `STATE_FLOOR`, or the row ends."""
    at = reader[AT, lane]
    while state < STATE_FLOOR and at < reader[END, lane]:
        state, at = state << 8 | data[at], at + 1
    reader[STATE, lane], reader[AT, lane] = state, at


@no_alloc_kernel
def _read_bits(data: Array, reader: Array, lane: int, count: int) -> int:
    value = 0
    for done in range(0, count, PRECISION):
        taken, state = min(PRECISION, count - done), reader[STATE, lane]
        value |= (state & ((1 << taken) - 1)) << done
        _renormalize(data, reader, lane, state >> taken)
    return value


@no_alloc_kernel
def _read_varint(data: Array, reader: Array, lane: int) -> int:
    """Read a number of at least 0. Of the number plus 1, the bit length is stored, and all but the leading bit."""
    length = _read_bits(data, reader, lane, 5)
    return ((1 << length) | _read_bits(data, reader, lane, length)) - 1


@inlined
def _read_number(data: Array, reader: Array, lane: int, cumulative: Array, table: int, shift: int) -> int:
    """Decode one signed integer: a symbol of `table`, the rest if that is the escape, and `shift` raw low bits."""
    state = reader[STATE, lane]
    slot = state & ((1 << PRECISION) - 1)
    symbol = _symbol_at(cumulative, table, slot)
    own = np.uint64(table)
    start = np.int64(cumulative[own, np.uint64(symbol - 1 & ESCAPE)]) & (1 << PRECISION) - 1  # The last end gives 0.
    _renormalize(data, reader, lane, (cumulative[own, np.uint64(symbol)] - start) * (state >> PRECISION) + slot - start)
    value = symbol - LARGEST_VALUE
    if symbol == ESCAPE:
        zigzag = _read_varint(data, reader, lane)
        value = (zigzag >> 1) ^ -(zigzag & 1)
    return (value << shift) | _read_bits(data, reader, lane, shift) if shift else value


@no_alloc_kernel
def _read_header(data: Array, reader: Array, lane: int, tables: Tables, out: Headers, row: int) -> None:
    _renormalize(data, reader, lane, 0)
    kind = out.kinds[row] = _read_number(data, reader, lane, tables.cumulative, KIND_TABLE, 0) & 3
    out.parents[row] = _read_varint(data, reader, lane) if kind in (CHILD, DUPLICATE) else -1
    out.centres[row] = _read_bits(data, reader, lane, tables.centre_bits) if kind == ROOT else 0
    if kind in (ROOT, CHILD):
        level = out.levels[row] = tables.base_level + _read_number(
            data, reader, lane, tables.cumulative, LEVEL_TABLE, 1
        )
        out.tilts[row] = _read_number(data, reader, lane, tables.cumulative, TILT_TABLE, 0) & (len(TILTS) - 1)
        out.offsets[row] = (
            tables.base_size + _read_number(data, reader, lane, tables.cumulative, SIZE_TABLE, 0) - (level >> 1)
        )
        out.gains[row] = _read_number(data, reader, lane, tables.cumulative, GAIN_TABLE, tables.version.gain_shift)


@no_alloc_kernel
def _read_indices(data: Array, reader: Array, tables: Tables, out: Array) -> None:
    """Decode all axes of one row in each lane. Scalar code takes over for each axis that the vector code leaves."""
    axis, width, trellis = 0, len(out), (tables.version.feedback, tables.version.taps)
    while axis < width:
        axis = read_in_lanes(data, reader, (tables.slot_table, tables.spectrum), trellis, (axis, width), out)
        for lane in range(LANES if axis < width else 0):
            table, shift = table_for((reader[TILT, lane] * tables.spectrum[axis] + 4 >> 3) + reader[OFFSET, lane])
            state = reader[TRELLIS, lane]
            index = _read_number(data, reader, lane, tables.cumulative, table + (state & 1), shift)
            out[axis, lane], reader[TRELLIS, lane] = (
                quantized_value(index, state),
                next_state(tables.version, state, index),
            )
        axis += 1


@kernel
def read_rows(data: Array, starts: Array, stops: Array, tables: Tables, headers: Headers, quantized: Array) -> None:
    """Fill `headers` and the int32 array `quantized` for these rows. A verbatim row gets its float32 bits."""
    width, lanes, longest = quantized.shape[1], 0, 0
    for row in range(len(starts)):
        longest = max(longest, stops[row] - starts[row])
    own, rows = np.zeros(LANES * longest + 4, np.uint8), np.empty(LANES, np.int64)
    reader, by_lane = np.zeros((FIELDS, LANES), np.int32), np.empty((width, LANES), np.int32)
    for row in range(len(starts)):
        source, target = data[starts[row] : stops[row]], own[lanes * longest :]
        for at in range(len(source)):
            target[at] = source[at]
        reader[AT, lanes], reader[END, lanes] = lanes * longest, lanes * longest + len(source)
        _read_header(own, reader, lanes, tables, headers, row)
        if headers.kinds[row] in (DUPLICATE, VERBATIM):
            for c in range(width):
                quantized[row, c] = _read_bits(own, reader, lanes, 32) if headers.kinds[row] == VERBATIM else 0
        else:
            reader[TRELLIS, lanes], reader[TILT, lanes] = 0, TILTS[headers.tilts[row]]
            reader[OFFSET, lanes], rows[lanes] = min(max(headers.offsets[row], -_MAX_OFFSET), _MAX_OFFSET), row
            lanes += 1
        if lanes == LANES or (lanes and row == len(starts) - 1):
            for lane in range(lanes, LANES):  # Spare lanes repeat the first.
                for field in range(FIELDS):
                    reader[field, lane] = reader[field, 0]
            _read_indices(own, reader, tables, by_lane)
            for lane in range(lanes):
                target_row = quantized[rows[lane]]
                for c in range(width):
                    target_row[c] = by_lane[c, lane]
            lanes = 0


@kernel
def inverse_rotate(quantized: Array, panels: Array, out: Array) -> None:
    """Multiply by the axes, as int16 products summed in int32. `out` is zeros, padded to whole strips and panels."""
    depth = panels.shape[1]
    shorts = np.zeros((len(quantized), 2 * depth), np.int16)
    for r in range(len(quantized)):
        source, target = quantized[r], shorts[r]
        for c in range(len(source)):
            target[c] = source[c]
    words = shorts.view(np.int32)
    for panel in range(len(panels)):
        for first in range(0, len(words), STRIP):
            left, right = (words, first * depth, depth, 1, len(words) - first), (panels, panel * depth * PANEL)
            add_short_products(left, right, depth, (out, first * out.shape[1] + panel * PANEL, out.shape[1]))


@kernel
def squared_lengths(quantized: Array) -> Array:
    """Return each row's squared length. A sum that could pass 2^53, and so round, is taken in column order."""
    out = np.empty(len(quantized))
    for r in range(len(quantized)):
        row, total, bits = quantized[r], np.int64(0), np.int64(0)
        for c in range(len(row)):
            total += np.int64(row[c]) * np.int64(row[c])
            bits |= abs(np.int64(row[c]))
        out[r] = total
        if bits >= 1 << 16:
            out[r] = 0.0
            for c in range(len(row)):
                out[r] += np.float64(row[c]) * np.float64(row[c])
    return out


@kernel
def reconstruct_rows(rotated: Array, factors: Array, centres: Array, parents: Array, bases: Array, out: Array) -> None:
    """Add each row times its factor to its base, in float64, and round once.

    A base counts the `centres`, and then on through the decoded `parents`.
    """
    for r in range(len(out)):
        row, target, factor = rotated[r], out[r], factors[r]
        base = centres[bases[r]] if bases[r] < len(centres) else parents[bases[r] - len(centres)]
        for c in range(len(target)):
            target[c] = np.float64(base[c]) + factor * np.float64(row[c])


@kernel
def gather_bytes(data: Array, starts: Array, stops: Array, out: Array) -> None:
    """Copy the bytes of these rows end to end."""
    used = 0
    for row in range(len(starts)):
        source, target = data[starts[row] : stops[row]], out[used:]
        for at in range(len(source)):
            target[at] = source[at]
        used += len(source)
