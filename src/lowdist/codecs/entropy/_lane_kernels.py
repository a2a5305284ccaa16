"""SIMD rANS decoding of 16 rows at once, one in each vector lane.

A single row cannot be vectorised, because each of its symbols depends on the one before.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lowdist.codecs.entropy.layout import (
    ESCAPE,
    HIGHEST_CLASS,
    LARGEST_VALUE,
    LOWEST_CLASS,
    PRECISION,
    STATE_FLOOR,
)
from lowdist.simd.vectors import I32, I64, LANES, Emitter, Value, emitted

STATE, AT, END, TRELLIS, TILT, OFFSET, FIELDS = range(7)  # The rows of a reader, which has a column for each lane.
_VECTOR = ir.VectorType(I32, LANES)
_SLOTS = (1 << PRECISION) - 1


class _Lanes:
    """Operators for an LLVM vector of int32, so that the loop below reads like the scalar decoder."""

    def __init__(self, e: Emitter, value: Value) -> None:
        self.e, self.value = e, ir.Constant(_VECTOR, [value] * LANES) if isinstance(value, int) else value

    def _with(self, operation: str, other: "_Lanes | int") -> "_Lanes":
        return _Lanes(self.e, getattr(self.e.ir, operation)(self.value, self._of(other)))

    def _of(self, other: "_Lanes | int") -> Value:
        return (_Lanes(self.e, other) if isinstance(other, int) else other).value

    def __add__(self, other: "_Lanes | int") -> "_Lanes":
        return self._with("add", other)

    def __sub__(self, other: "_Lanes | int") -> "_Lanes":
        return self._with("sub", other)

    def __mul__(self, other: "_Lanes | int") -> "_Lanes":
        return self._with("mul", other)

    def __and__(self, other: "_Lanes | int") -> "_Lanes":
        return self._with("and_", other)

    def __xor__(self, other: "_Lanes | int") -> "_Lanes":
        return self._with("xor", other)

    def __lshift__(self, other: "_Lanes | int") -> "_Lanes":
        return self._with("shl", other)

    def __rshift__(self, other: "_Lanes | int") -> "_Lanes":
        return self._with("ashr", other)

    def where(self, test: str, other: "_Lanes | int", then: "_Lanes | int", otherwise: "_Lanes | int") -> "_Lanes":
        holds = self.e.ir.icmp_signed(test, self.value, self._of(other))
        return _Lanes(self.e, self.e.ir.select(holds, self._of(then), self._of(otherwise)))

    def any(self, test: str, other: int) -> Value:
        bits = self.e.ir.bitcast(self.e.ir.icmp_signed(test, self.value, self._of(other)), ir.IntType(LANES))
        return self.e.ir.icmp_unsigned("!=", bits, bits.type(0))

    def look_up(self, table: Value) -> "_Lanes":
        """Gather from `table` by single loads, as a gather instruction is often no faster."""
        e, out = self.e, ir.Constant(_VECTOR, ir.Undefined)
        places = cgutils.alloca_once_value(e.ir, self.value)
        for lane in range(LANES):
            place = e.ir.load(e.at(e.ir.bitcast(places, I32.as_pointer()), lane))
            source = e.ir.bitcast(e.at(table, e.ir.zext(place, I64)), I32.as_pointer())
            out = e.ir.insert_element(out, e.ir.load(source, align=1), I32(lane))
        return _Lanes(e, out)


def _renormalize(state: _Lanes, at: _Lanes, end: _Lanes, next_bytes: _Lanes) -> tuple[_Lanes, _Lanes, _Lanes]:
    """Shift up to two bytes into each lane's state. `next_bytes` has the coming bytes, the first one lowest."""
    for _ in range(2):
        taken = state.where("<", STATE_FLOOR, at.where("<", end, 1, 0), 0)
        state, at = (state << taken * 8) + (next_bytes & taken * 255), at + taken
        next_bytes = next_bytes >> taken * 8
    return state, at, next_bytes


@intrinsic
def read_in_lanes(
    typing: Value, data: Value, reader: Value, tables: Value, trellis: Value, axes: Value, out: Value
) -> Value:
    """Decode into `out[axis, lane]`, and return the first axis that needs scalar code, as an escape does.

    `tables` is (slot_table, spectrum), `trellis` is (feedback, taps), and `axes` is (first, stop). Four bytes must
    follow every row in `data`.
    """

    def body(e: Emitter, *arguments: Value) -> Value:
        data, reader, slot_table, spectrum, *masks, first, stop, out = arguments
        feedback, taps = (_Lanes(e, e.splat(e.ir.trunc(mask, I32))) for mask in masks)
        cells = [cgutils.alloca_once_value(e.ir, e.load(e.at(reader, row * LANES))) for row in range(FIELDS)]
        reached, done = cgutils.alloca_once_value(e.ir, first), e.ir.append_basic_block()
        with cgutils.for_range(e.ir, stop, first) as axis:
            state, at, end, trellis, tilt, offset = (_Lanes(e, e.ir.load(cell)) for cell in cells)
            size = (tilt * _Lanes(e, e.splat(e.ir.load(e.at(spectrum, axis.index)))) + 4 >> 3) + offset
            beyond, lowest = size - (HIGHEST_CLASS - 3), size.where("<", LOWEST_CLASS, LOWEST_CLASS, size)
            table = size.where(">", HIGHEST_CLASS, (beyond & 3) + (HIGHEST_CLASS + 1), lowest) - LOWEST_CLASS
            shift, odd = size.where(">", HIGHEST_CLASS, beyond >> 2, 0), trellis & 1
            entry = (((table * 2 + odd) << PRECISION) + (state & _SLOTS)).look_up(slot_table)
            symbol = entry >> 2 * PRECISION
            with e.ir.if_then(e.ir.or_(symbol.any("==", ESCAPE), shift.any(">", PRECISION)), likely=False):
                e.ir.branch(done)
            state = ((entry >> PRECISION & _SLOTS) + 1) * (state >> PRECISION) + (entry & _SLOTS)
            state, at, next_bytes = _renormalize(state, at, end, at.look_up(data))
            index = ((symbol - LARGEST_VALUE) << shift) + (state & (_Lanes(e, 1) << shift) - 1)
            state, at, _ = _renormalize(state >> shift, at, end, next_bytes)
            sign = index.where(">", 0, 1, index >> 31)
            e.store((index * 2 - odd * sign).value, e.at(out, axis.index, LANES))
            trellis = trellis >> 1 ^ odd.where("==", 0, 0, feedback) ^ (index & 1).where("==", 0, 0, taps)
            for field, value in ((STATE, state), (AT, at), (TRELLIS, trellis)):
                e.ir.store(value.value, cells[field])
            e.ir.store(e.ir.add(axis.index, I64(1)), reached)
        e.ir.branch(done)
        e.ir.position_at_end(done)
        for field in (STATE, AT, TRELLIS):
            e.store(e.ir.load(cells[field]), e.at(reader, field * LANES))
        return e.ir.load(reached)

    return emitted(body, data, reader, tables, trellis, axes, out, returns=types.int64)
