"""Look-ups in tables of 16 bytes that stay in registers, with an implementation for each instruction set.

A *line* is 64 bytes: four runs of 16. In `look_up`, each run of indices reads its own run of the tables.
"""

import platform
from collections.abc import Callable
from typing import NamedTuple

from llvmlite import ir

from lowdist.simd.vectors import I32, Emitter, Value

LINE, RUN = 64, 16
_IS_ARM = platform.machine().lower() in ("aarch64", "arm64")  # All of these have NEON, which LLVM may not list.


class LookupSet(NamedTuple):
    """`step(e, tables, indices)` looks up `width` bytes. Indices are from 0 to 15."""

    name: str
    width: int
    step: Callable[[Emitter, Value, Value], Value]


def _by(instruction: str) -> Callable[[Emitter, Value, Value], Value]:
    return lambda e, tables, indices: e.instruction(instruction, tables.type, tables, indices)


def _generic(e: Emitter, table: Value, indices: Value) -> Value:
    found = ir.Constant(table.type, ir.Undefined)
    for lane in map(I32, range(RUN)):
        found = e.ir.insert_element(found, e.ir.extract_element(table, e.ir.extract_element(indices, lane)), lane)
    return found


# The first whose features the processor has is used.
LOOKUP_SETS: tuple[tuple[set[str], LookupSet], ...] = (
    ({"avx512bw"}, LookupSet("AVX-512", 64, _by("x86.avx512.pshuf.b.512"))),
    ({"avx2"}, LookupSet("AVX2", 32, _by("x86.avx2.pshuf.b"))),
    ({"ssse3"}, LookupSet("SSSE3", 16, _by("x86.ssse3.pshuf.b.128"))),
    ({"neon"}, LookupSet("NEON", 16, _by("aarch64.neon.tbl1.v16i8"))),
    (set(), LookupSet("generic", 16, _generic)),
)


def lookup_set_for(features: set[str]) -> LookupSet:
    return next(isa for needs, isa in LOOKUP_SETS if needs <= features | ({"neon"} if _IS_ARM else set()))


def look_up(e: Emitter, tables: Value, indices: Value) -> Value:
    isa = lookup_set_for(e.features)
    parts = [
        isa.step(e, *(e.shuffle(range(at, at + isa.width), line) for line in (tables, indices)))
        for at in range(0, LINE, isa.width)
    ]
    while len(parts) > 1:
        parts = [e.shuffle(range(2 * a.type.count), a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def word_bits(e: Emitter, word: Value) -> Value:
    """Return the bits of a 32-bit word as a mask of 32 lanes, lowest first."""
    if lookup_set_for(e.features).width == LINE:  # Only AVX-512 has mask registers.
        return e.ir.bitcast(word, ir.VectorType(ir.IntType(1), 32))
    halves = e.ir.bitcast(word, ir.VectorType(ir.IntType(16), 2))
    return _are_set(e, e.shuffle([lane // 16 for lane in range(32)], halves), 16)


def column_bits(e: Emitter, line: Value, column: Value) -> Value:
    """Return the bits of one byte from each run of a line, as a mask of 32 lanes. `column` is a byte from 0 to 15."""
    if lookup_set_for(e.features).step is _generic:
        picked = [e.ir.extract_element(line, e.ir.add(column, column.type(at))) for at in range(0, LINE, RUN)]
        word = I32(0)
        for at, byte in enumerate(picked):
            word = e.ir.or_(word, e.ir.shl(e.ir.zext(byte, I32), I32(8 * at)))
        return word_bits(e, word)
    return _are_set(e, e.viewed(look_up(e, line, e.splat(column, LINE)), ir.IntType(16)), 8)


def _are_set(e: Emitter, shorts: Value, period: int) -> Value:
    bits = ir.Constant(shorts.type, [1 << lane % period for lane in range(32)])
    return e.ir.icmp_unsigned("==", e.ir.and_(shorts, bits), bits)
