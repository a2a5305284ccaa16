"""From a row's bytes to its whole numbers, by rANS (Duda 2013). Any bytes give some row, and read nothing else."""

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lowdist.compression.codec.layout import (
    CHILD,
    ESCAPE,
    GAIN_TABLE,
    HIGHEST_CLASS,
    KIND_TABLE,
    LARGEST,
    LEVEL_TABLE,
    LOWEST_CLASS,
    MOST_SHIFT,
    NEXT_STATE,
    PRECISION,
    ROOT,
    SIZE_TABLE,
    STATE_FLOOR,
    SYMBOLS,
    TILT_TABLE,
    TILTS,
    TWIN,
    VERBATIM,
    Headers,
    Tables,
)
from lowdist.runtime.compiler.kernels import inlined, kernel, lean_kernel
from lowdist.runtime.memory import Array
from lowdist.simd.vectors import I32, I64, Emitter, Value, emitted

_TOGETHER = 8  # Rows in step, as each symbol must wait for the one before it in its own row.
_STATE, _AT, _END, _TRELLIS = range(4)
_TRANSITIONS = sum(state << 4 * at for at, state in enumerate(NEXT_STATE))


@intrinsic
def _symbol_at(typing: Value, ends: Value, table: Value, slot: Value) -> Value:
    def body(e: Emitter, ends: Value, table: Value, slot: Value) -> Value:
        own = e.splat(e.ir.trunc(slot, ir.IntType(16)), SYMBOLS)
        before = e.ir.icmp_signed("<=", e.load(e.at(ends, table, SYMBOLS), SYMBOLS), own)
        return e.ir.zext(e.ir.ctpop(e.ir.bitcast(before, I32)), I64)

    return emitted(body, ends, table, slot, returns=types.int64)


@inlined
def table_for(size_class: int) -> tuple[int, int]:
    """The table of the even states (that of the odd ones follows it), and how many low bits go uncoded."""
    if size_class <= HIGHEST_CLASS:
        return 2 * (max(size_class, LOWEST_CLASS) - LOWEST_CLASS), 0
    beyond = size_class - HIGHEST_CLASS + 3
    return 2 * (HIGHEST_CLASS - LOWEST_CLASS + 1 + (beyond & 3)), min(beyond >> 2, MOST_SHIFT)


@inlined
def next_state(state: int, index: int) -> int:
    return (_TRANSITIONS >> 4 * (2 * state + (index & 1))) & 7


@inlined
def multiple_of(index: int, state: int) -> int:
    return 2 * index - (-(state & 1) & (index >> 63) - (-index >> 63))


@inlined
def _refill(data: Array, reader: Array, lane: int, state: int) -> None:
    """Without a branch, which would be wrong half of the time."""
    at, last = reader[lane, _AT], len(data) - 1
    bits = 8 * min((state < STATE_FLOOR) + (state < STATE_FLOOR >> 8), reader[lane, _END] - at)
    two = np.int64(data[np.uint64(min(at, last))]) << 8 | data[np.uint64(min(at + 1, last))]
    reader[lane, _STATE], reader[lane, _AT] = state << bits | two >> 16 - bits, at + (bits >> 3)


@lean_kernel
def _read_bits(data: Array, reader: Array, lane: int, count: int) -> int:
    value = 0
    for done in range(0, count, PRECISION):
        taken, state = min(PRECISION, count - done), reader[lane, _STATE]
        value |= (state & ((1 << taken) - 1)) << done
        _refill(data, reader, lane, state >> taken)
    return value


@lean_kernel
def _read_wide(data: Array, reader: Array, lane: int) -> int:
    """A number of at least 0: its length in bits, and all but its leading one."""
    length = _read_bits(data, reader, lane, 5)
    return ((1 << length) | _read_bits(data, reader, lane, length)) - 1


@inlined
def _read(data: Array, reader: Array, lane: int, ends: Array, table: int, shift: int) -> int:
    state = reader[lane, _STATE]
    slot = state & ((1 << PRECISION) - 1)
    symbol = _symbol_at(ends, table, slot)
    own = np.uint64(table)
    start = np.int64(ends[own, np.uint64(symbol - 1 & ESCAPE)]) & (1 << PRECISION) - 1  # The last end gives 0.
    _refill(data, reader, lane, (ends[own, np.uint64(symbol)] - start) * (state >> PRECISION) + slot - start)
    value = symbol - LARGEST
    if symbol == ESCAPE:
        folded = _read_wide(data, reader, lane)
        value = (folded >> 1) ^ -(folded & 1)
    return (value << shift) | _read_bits(data, reader, lane, shift) if shift else value


@lean_kernel
def _read_header(data: Array, reader: Array, lane: int, tables: Tables, out: Headers, row: int) -> None:
    _refill(data, reader, lane, 0)
    _refill(data, reader, lane, reader[lane, _STATE])
    kind = out.kinds[row] = _read(data, reader, lane, tables.ends, KIND_TABLE, 0) & 3
    out.parents[row] = _read_wide(data, reader, lane) if kind in (CHILD, TWIN) else -1
    if kind in (ROOT, CHILD):
        level = out.levels[row] = tables.usual_level + _read(data, reader, lane, tables.ends, LEVEL_TABLE, 1)
        out.tilts[row] = _read(data, reader, lane, tables.ends, TILT_TABLE, 0) & (len(TILTS) - 1)
        out.offsets[row] = tables.usual_size + _read(data, reader, lane, tables.ends, SIZE_TABLE, 0) - (level >> 1)
        out.gains[row] = _read(data, reader, lane, tables.ends, GAIN_TABLE, 0)


@lean_kernel
def _read_rows(
    data: Array,
    starts: Array,
    stops: Array,
    tables: Tables,
    headers: Headers,
    multiples: Array,
    reader: Array,
    rows: Array,
) -> None:
    ends, spectra, width, lanes = tables.ends, tables.spectra, multiples.shape[1], 0
    for row in range(len(starts)):
        reader[lanes, _AT], reader[lanes, _END], reader[lanes, _TRELLIS] = starts[row], stops[row], 0
        _read_header(data, reader, lanes, tables, headers, row)
        if headers.kinds[row] == VERBATIM:
            for c in range(width):
                multiples[row, c] = _read_bits(data, reader, lanes, 32)
        elif headers.kinds[row] != TWIN:
            rows[lanes, 0], rows[lanes, 1], rows[lanes, 2] = row, headers.tilts[row], headers.offsets[row]
            lanes += 1
        if lanes == _TOGETHER or row == len(starts) - 1:
            for c in range(np.uint64(width)):
                for lane in range(np.uint64(lanes)):
                    table, shift = table_for(spectra[np.uint64(rows[lane, 1]), c] + rows[lane, 2])
                    state = reader[lane, _TRELLIS]
                    index = _read(data, reader, lane, ends, table + (state & 1), shift)
                    multiples[np.uint64(rows[lane, 0]), c] = multiple_of(index, state)
                    reader[lane, _TRELLIS] = next_state(state, index)
            lanes = 0


@kernel
def read_rows(data: Array, starts: Array, stops: Array, tables: Tables, headers: Headers, multiples: Array) -> None:
    """`multiples` is int32, and starts as zeros. A verbatim row's are its float32 bits."""
    reader, rows = np.zeros((_TOGETHER, 4), np.int64), np.zeros((_TOGETHER, 3), np.int64)
    _read_rows(data, starts, stops, tables, headers, multiples, reader, rows)


@kernel
def squared_lengths(multiples: Array) -> Array:
    """Summed in order where that could round; below 2^53 every order is exact."""
    out = np.empty(len(multiples))
    for r in range(len(multiples)):
        row, total, bits = multiples[r], np.int64(0), np.int64(0)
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
def place_rows(turned: Array, factors: Array, mean: Array, bases: Array, base_rows: Array, out: Array) -> None:
    """Each is its base, or else the mean, plus its factor times its whole numbers: in float64, then rounded once."""
    for r in range(len(turned)):
        row, target, factor = turned[r], out[r], factors[r]
        if base_rows[r] < 0:
            for c in range(len(row)):
                target[c] = np.float64(mean[c]) + factor * np.float64(row[c])
        else:
            base = bases[base_rows[r]]
            for c in range(len(row)):
                target[c] = np.float64(base[c]) + factor * np.float64(row[c])
