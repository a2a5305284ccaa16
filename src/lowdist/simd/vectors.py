"""Emitting LLVM's generic vector instructions from Numba intrinsics.

LLVM lowers them to whatever the processor has, so the same code is right on AVX-512, AVX2 and ARM.
Intrinsics index the flat data of C-contiguous arrays and check no bounds: their callers pad.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lowdist.runtime.compiler.kernels import USES_INTERNALS
from lowdist.runtime.compiler.target import configured_processor, unlisted_features

Value: TypeAlias = Any  # An LLVM value or type, or a Numba type.

LANES = 16
I32 = ir.IntType(32)
I64 = ir.IntType(64)
_UNLISTED_FEATURES = unlisted_features()  # As a constant, it is in the cache key of each kernel that depends on it.


def features_of(context: Value) -> set[str]:
    """The instruction sets that kernels may use, by LLVM's names."""
    listed = context.codegen().magic_tuple()[2] if USES_INTERNALS else configured_processor()[1]
    return {name[1:] for name in listed.split(",") if name.startswith("+")} | _UNLISTED_FEATURES


class Emitter:
    """Vector operations on one IR builder. Offsets count elements."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.ir = builder
        # The kernel cache is keyed on these features too, so code may depend on them.
        self.features = features_of(context)
        self.has_wide_registers = "avx512f" in self.features

    def at(self, pointer: Value, offset: Value, times: int = 1) -> Value:
        offset = I64(offset) if isinstance(offset, int) else offset
        return self.ir.gep(pointer, [self.ir.mul(offset, I64(times))])

    def load(self, pointer: Value, lanes: int = LANES) -> Value:
        vector = ir.VectorType(pointer.type.pointee, lanes)
        return self.ir.load(self.ir.bitcast(pointer, vector.as_pointer()), align=1)

    def store(self, value: Value, pointer: Value) -> None:
        self.ir.store(value, self.ir.bitcast(pointer, value.type.as_pointer()), align=1)

    def shuffle(self, lanes: Sequence[int], first: Value, second: Value = None) -> Value:
        mask = ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes))
        return self.ir.shuffle_vector(first, first if second is None else second, mask)

    def splat(self, scalar: Value, lanes: int = LANES) -> Value:
        empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
        return self.shuffle([0] * lanes, self.ir.insert_element(empty, scalar, I32(0)))

    def viewed(self, vector: Value, element: Value) -> Value:
        """The same bits, as a vector of integers of another width."""
        return self.ir.bitcast(
            vector, ir.VectorType(element, vector.type.count * vector.type.element.width // element.width)
        )

    def filled(self, like: Value, value: float) -> Value:
        """A constant vector of the same type as `like`."""
        return ir.Constant(like.type, [value] * like.type.count)

    def total(self, vector: Value) -> Value:
        """The sum of a vector's lanes."""
        add = self.ir.add if isinstance(vector.type.element, ir.IntType) else self.ir.fadd
        while (half := vector.type.count // 2) >= 1:
            vector = add(self.shuffle(range(half), vector), self.shuffle(range(half, 2 * half), vector))
        return self.ir.extract_element(vector, I32(0))

    def call(self, name: str, *arguments: Value) -> Value:
        """Call an elementwise floating-point LLVM intrinsic, such as fmuladd or fabs."""
        vector = arguments[0].type
        bits = 32 if vector.element == ir.FloatType() else 64
        return self.instruction(f"{name}.v{vector.count}f{bits}", vector, *arguments)

    def instruction(self, name: str, returns: Value, *arguments: Value) -> Value:
        """Call an LLVM intrinsic by its full name. A processor-specific one needs a generic fallback beside it."""
        signature = ir.FunctionType(returns, [argument.type for argument in arguments])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, signature, f"llvm.{name}"), arguments)


def emitted(
    body: Callable[..., Value], *argument_types: Value, returns: Value = types.void
) -> tuple[Value, Callable[..., Value]]:
    """Return an intrinsic's signature and code generator.

    `body` gets arrays as data pointers, integers as i64, floats as they are, and tuples unpacked.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Value]) -> Value:
        def lowered(kinds: Iterable[Value], values: Sequence[Value]) -> Iterator[Value]:
            for kind, value in zip(kinds, values, strict=True):
                if isinstance(kind, types.BaseTuple):
                    yield from lowered(kind, cgutils.unpack_tuple(builder, value))
                elif isinstance(kind, types.Integer):
                    yield context.cast(builder, value, kind, types.int64)
                elif isinstance(kind, types.Float):
                    yield value
                elif isinstance(kind, types.Array) and kind.layout == "C":
                    yield context.make_array(kind)(context, builder, value).data
                else:
                    raise TypeError(f"Vector intrinsics take numbers and C-contiguous arrays, not {kind}.")

        result = body(Emitter(context, builder), *lowered(signature.args, values))
        return context.get_dummy_value() if returns is types.void else result

    return returns(*argument_types), generate


@intrinsic
def prefetch(typing: Value, array: Value, position: Value) -> Value:
    """Ask for a cache line, into level 2. A position outside the array is harmless."""

    def body(e: Emitter, array: Value, position: Value) -> None:
        byte = ir.IntType(8).as_pointer()
        signature = ir.FunctionType(ir.VoidType(), [byte, I32, I32, I32])
        function = cgutils.get_or_insert_function(e.ir.module, signature, "llvm.prefetch.p0")
        e.ir.call(function, [e.ir.bitcast(e.at(array, position), byte), I32(0), I32(2), I32(1)])

    return emitted(body, array, position)


@intrinsic
def transpose_square(
    typing: Value, source: Value, start: Value, stride: Value, target: Value, to: Value, to_stride: Value
) -> Value:
    """Copy 16 x 16 elements, rows becoming columns."""

    def body(e: Emitter, source: Value, start: Value, stride: Value, target: Value, to: Value, step: Value) -> None:
        rows = [e.load(e.at(e.at(source, start), stride, row)) for row in range(LANES)]
        for bit in (1, 2, 4, 8):  # Swap this bit of the row number with the same bit of the lane number.
            keep_low = [LANES + (lane ^ bit) if lane & bit else lane for lane in range(LANES)]
            keep_high = [LANES + lane if lane & bit else lane ^ bit for lane in range(LANES)]
            rows = [
                e.shuffle(keep_high if row & bit else keep_low, rows[row & ~bit], rows[row | bit])
                for row in range(LANES)
            ]
        for row, value in enumerate(rows):
            e.store(value, e.at(e.at(target, to), step, row))

    return emitted(body, source, start, stride, target, to, to_stride)


@intrinsic
def trailing_zeros(typing: Value, bits: Value) -> Value:
    return emitted(lambda e, bits: e.ir.cttz(bits, ir.IntType(1)(1)), bits, returns=types.int64)


@intrinsic
def count_ones(typing: Value, bits: Value) -> Value:
    return emitted(lambda e, bits: e.ir.ctpop(bits), bits, returns=types.int64)


@intrinsic
def multiply_add(typing: Value, a: Value, b: Value, c: Value) -> Value:
    """The scalar version of the panels' fmuladd, so that both round alike."""

    def generate(context: Value, builder: Value, signature: Value, values: Value) -> Value:
        kind = values[0].type
        function_type = ir.FunctionType(kind, [kind] * 3)
        return builder.call(builder.module.declare_intrinsic("llvm.fmuladd", [kind], function_type), values)

    return c(c, c, c), generate
