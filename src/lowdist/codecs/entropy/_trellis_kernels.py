"""The forward pass of the Viterbi algorithm, with the costs of all states in one vector."""

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from lowdist.codecs.entropy.layout import FIRST, LATEST, Version
from lowdist.simd.vectors import I64, Emitter, Value, emitted


def _forward(version: Version) -> Value:
    count = version.states

    def before(state: int, parity: int) -> int:
        """Return the state from which an index of this parity leads here. Only odd ones lead to the upper half."""
        odd = 2 * state >= count
        return (state ^ odd * version.feedback ^ parity * version.taps) << 1 | odd

    def body(e: Emitter, branch_costs: Value, width: Value, survivors: Value, path_costs: Value) -> None:
        start = ir.Constant(ir.VectorType(ir.FloatType(), count), [0.0] + [1e30] * (count - 1))
        cell = cgutils.alloca_once_value(e.ir, start)
        with cgutils.for_range(e.ir, width) as axis:
            costs, branches = e.ir.load(cell), e.load(e.at(branch_costs, axis.index, 4), 4)
            by_even, by_odd = (
                e.ir.fadd(
                    e.shuffle([before(state, parity) for state in range(count)], costs),
                    e.shuffle([2 * (before(state, parity) & 1) + parity for state in range(count)], branches),
                )
                for parity in (0, 1)
            )
            is_odd = e.ir.fcmp_ordered("<", by_odd, by_even)
            e.ir.store(e.ir.select(is_odd, by_odd, by_even), cell)
            e.ir.store(e.ir.zext(e.ir.bitcast(is_odd, ir.IntType(count)), I64), e.at(survivors, axis.index))
        e.store(e.ir.load(cell), path_costs)

    @intrinsic
    def forward(typing: Value, branch_costs: Value, width: Value, survivors: Value, path_costs: Value) -> Value:
        """Fill `path_costs` with each last state's cost, and `survivors` with a bit for each axis and state.

        `branch_costs[axis, 2 * quantiser + parity]` are float32. The bit is the parity of the best way into the state.
        """
        return emitted(body, branch_costs, width, survivors, path_costs)

    return forward


forward_first, forward_latest = _forward(FIRST), _forward(LATEST)
