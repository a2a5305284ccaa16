"""Hamming distances between one row of 64-bit words and a panel of 32 rows.

LLVM's population count becomes VPOPCNTQ with AVX-512 VPOPCNTDQ, byte look-ups with AVX2, and CNT on ARM.
"""

from functools import reduce

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lowdist.simd.panels import PANEL
from lowdist.simd.vectors import I64, Emitter, Value, emitted

_LANES = 8


@intrinsic
def near_in_panel(
    typing: Value, panels: Value, panel: Value, rows: Value, row: Value, words: Value, limit: Value
) -> Value:
    """Return a bit for each of the panel's rows that differs from `rows[row]` in at most `limit` bits.

    A panel holds the first word of all its rows, then the second, and so on.
    """

    def body(e: Emitter, panels: Value, panel: Value, rows: Value, row: Value, words: Value, limit: Value) -> Value:
        theirs, own = e.at(panels, e.ir.mul(panel, words), PANEL), e.at(rows, e.ir.mul(row, words))
        start = e.splat(e.ir.not_(limit), _LANES)  # So a sum is negative if it is within the limit.
        sums = [cgutils.alloca_once_value(e.ir, start) for _ in range(PANEL // _LANES)]
        with cgutils.for_range(e.ir, words) as loop:
            word = e.splat(e.ir.load(e.at(own, loop.index)), _LANES)
            for part, total in enumerate(sums):
                different = e.ir.xor(word, e.load(e.at(e.at(theirs, loop.index, PANEL), part * _LANES), _LANES))
                count = e.instruction(f"ctpop.v{_LANES}i64", word.type, different)
                e.ir.store(e.ir.add(e.ir.load(total), count), total)

        def signs(vector: Value) -> Value:
            negative = e.ir.icmp_signed("<", vector, e.filled(vector, 0))
            return e.ir.zext(e.ir.bitcast(negative, ir.IntType(_LANES)), I64)

        totals, found = [e.ir.load(total) for total in sums], cgutils.alloca_once_value(e.ir, I64(0))
        with e.ir.if_then(e.ir.icmp_signed("!=", signs(reduce(e.ir.or_, totals)), I64(0)), likely=False):
            parts = [e.ir.shl(signs(total), I64(part * _LANES)) for part, total in enumerate(totals)]
            e.ir.store(reduce(e.ir.or_, parts), found)
        return e.ir.load(found)

    return emitted(body, panels, panel, rows, row, words, limit, returns=types.int64)
