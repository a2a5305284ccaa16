"""The 8-bit tile: exact dot products of rows of signed bytes, with an implementation for each instruction set.

A word holds four bytes of one row, from -127 to 127. Left-hand rows are runs of words; right-hand rows are
packed in panels, `panels[p, word, r]` for row 32 p + r. Every instruction set gives the same integers.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import llvmlite.binding
from llvmlite import ir
from numba.core import cgutils

from lowdist.simd.panels import PANEL
from lowdist.simd.vectors import I32, I64, Emitter, Value

MAX_CODED_COLUMNS = 1 << 17  # So that no product leaves 32 bits.
_I8, _I16 = ir.IntType(8), ir.IntType(16)


class InstructionSet(NamedTuple):
    """`step(e, totals, left, right)` adds, in each lane, the four products of a word of `left` and of `right`."""

    name: str
    lanes: int
    across: int  # The totals of so many vectors side by side,
    together: int  # for so many left-hand rows, stay in registers.
    step: Callable[[Emitter, Value, Value, Value], Value]
    adds_128: bool = False  # To each right-hand byte; the totals then start from minus 128 times the left row's sum.


def _vnni(e: Emitter, totals: Value, left: Value, right: Value) -> Value:
    """vpdpbusd takes one side unsigned."""
    signed, own = e.viewed(left, _I8), e.viewed(right, _I8)
    operands = [e.ir.xor(own, e.filled(own, -128)), signed]
    if llvmlite.binding.llvm_version_info[0] < 22:  # It took its bytes as words.
        operands = [e.viewed(operand, I32) for operand in operands]
    return e.instruction(f"x86.avx512.vpdpbusd.{32 * totals.type.count}", totals.type, totals, *operands)


def _avx2(e: Emitter, totals: Value, left: Value, right: Value) -> Value:
    """vpmaddubsw would saturate on unsigned bytes. With one side's signs moved to the other, 2 x 127 x 127 fits."""
    left, right = e.viewed(left, _I8), e.viewed(right, _I8)
    sizes = e.instruction("abs.v32i8", right.type, right, ir.IntType(1)(0))
    signed = e.instruction("x86.avx2.psign.b", left.type, left, right)
    pairs = e.instruction("x86.avx2.pmadd.ub.sw", ir.VectorType(_I16, 16), sizes, signed)
    return e.ir.add(totals, e.instruction("x86.avx2.pmadd.wd", totals.type, pairs, e.filled(pairs, 1)))


def _sdot(e: Emitter, totals: Value, left: Value, right: Value) -> Value:
    """As assembly: LLVM aborts on its own intrinsic unless it knows that the processor has the instruction."""
    llvmlite.binding.initialize_native_asmparser()
    operands = [totals, e.viewed(right, _I8), e.viewed(left, _I8)]
    signature = ir.FunctionType(totals.type, [operand.type for operand in operands])
    return e.ir.asm(signature, ".arch armv8.4-a+dotprod\\0Asdot $0.4s, $2.16b, $3.16b", "=w,0,w,w", operands, False)


def _generic(e: Emitter, totals: Value, left: Value, right: Value) -> Value:
    """Two products of bytes fit 16 bits; two such sums make a lane."""

    def halves(vector: Value, half: int) -> tuple[Value, Value]:
        shift = e.filled(vector, half)
        return e.ir.ashr(e.ir.shl(vector, shift), shift), e.ir.ashr(vector, shift)

    (a, b), (c, d) = (halves(e.viewed(side, _I16), 8) for side in (left, right))
    pairs = e.ir.add(e.ir.mul(a, c), e.ir.mul(b, d))
    return e.ir.add(totals, e.ir.add(*halves(e.viewed(pairs, I32), 16)))


# The first whose features the processor has is used.
INSTRUCTION_SETS: tuple[tuple[set[str], InstructionSet], ...] = (
    ({"avx512f", "avx512vnni"}, InstructionSet("AVX-512 VNNI", 16, 2, 8, _vnni, adds_128=True)),
    ({"avx2", "avxvnni"}, InstructionSet("AVX-VNNI", 8, 2, 4, _vnni, adds_128=True)),
    ({"avx2"}, InstructionSet("AVX2", 8, 2, 4, _avx2)),
    ({"dotprod"}, InstructionSet("sdot", 4, 4, 4, _sdot)),
    (set(), InstructionSet("generic", 4, 2, 4, _generic)),
)


def instruction_set_for(features: set[str]) -> InstructionSet:
    return next(isa for needs, isa in INSTRUCTION_SETS if needs <= features)


class SubTile(NamedTuple):
    """The part of a tile that fits the registers."""

    isa: InstructionSet
    rows: list[Value]  # Within the strip.
    columns: list[Value]  # The first of each vector, within the panel.


@contextmanager
def sub_tiles(e: Emitter, height: int) -> Iterator[SubTile]:
    """Emit a loop over the sub-tiles of a tile of `height` x 32."""
    isa = instruction_set_for(e.features)
    together, across = min(height, isa.together), isa.across if height > 1 else min(4, PANEL // isa.lanes)
    with (
        cgutils.for_range(e.ir, I64(height // together)) as down,
        cgutils.for_range(e.ir, I64(PANEL // (across * isa.lanes))) as along,
    ):
        top, first = e.ir.mul(down.index, I64(together)), e.ir.mul(along.index, I64(across * isa.lanes))
        rows = [e.ir.add(top, I64(row)) for row in range(together)]
        yield SubTile(isa, rows, [e.ir.add(first, I64(at * isa.lanes)) for at in range(across)])


def products(
    e: Emitter, sub_tile: SubTile, rows: Sequence[Value], sums: Sequence[Value], panel: Value, depth: Value
) -> list[list[Value]]:
    """Return the vectors of products of each left-hand row, given as a pointer to its words and its sum of bytes."""
    isa = sub_tile.isa
    starts = [e.splat(e.ir.mul(total, I32(-128 * isa.adds_128)), isa.lanes) for total in sums]
    cells = [[cgutils.alloca_once(e.ir, start.type) for _ in sub_tile.columns] for start in starts]
    for start, own in zip(starts, cells, strict=True):
        for cell in own:
            e.ir.store(start, cell)
    with cgutils.for_range(e.ir, depth) as word:
        others = [e.load(e.at(e.at(panel, column), word.index, PANEL), isa.lanes) for column in sub_tile.columns]
        for row, own in zip(rows, cells, strict=True):
            left = e.splat(e.ir.load(e.at(row, word.index)), isa.lanes)
            for right, cell in zip(others, own, strict=True):
                e.ir.store(isa.step(e, e.ir.load(cell), left, right), cell)
    return [[e.ir.load(cell) for cell in own] for own in cells]
