"""Single instructions, for compiled loops that Python's own forms would leave scalar."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import boolean, float64, int64
from numba.extending import intrinsic

from qascreen.jit.compiled import INTERPRETED


def _instruction(signature: Any, build: Callable[..., Any]) -> Any:
    def emit(context: Any, builder: Any, typed: Any, arguments: Any) -> Any:
        return build(builder, *arguments)

    by_arity: dict[int, Any] = {
        1: lambda context, a: (signature, emit),
        2: lambda context, a, b: (signature, emit),
        3: lambda context, a, b, c: (signature, emit),
    }
    return intrinsic(by_arity[len(signature.args)])


def _extreme(name: str) -> Callable[[float, float], float]:
    def build(builder: Any, a: Any, b: Any) -> Any:
        shape = ir.FunctionType(a.type, [a.type, a.type])
        function = builder.module.declare_intrinsic(name, [a.type], shape)
        return builder.call(function, [a, b], fastmath=("nnan", "nsz"))

    return _instruction(float64(float64, float64), build)


# `max` and `min` of numbers that are not NaN.
larger, smaller = _extreme("llvm.maxnum"), _extreme("llvm.minnum")

# choose(condition, a, b) is ``a if condition else b``, with no branch to mispredict.
choose: Callable[[Any, float, float], float] = _instruction(
    float64(boolean, float64, float64), lambda builder, *arguments: builder.select(*arguments)
)

# The place of the lowest bit that is set.
lowest_bit: Callable[[int], int] = _instruction(
    int64(int64), lambda builder, bits: builder.cttz(bits, ir.Constant(ir.IntType(1), 0))
)

# The same 64 bits, read as the other type.
bits_of: Callable[[float], int] = _instruction(
    int64(float64), lambda builder, value: builder.bitcast(value, ir.IntType(64))
)
from_bits: Callable[[int], float] = _instruction(
    float64(int64), lambda builder, bits: builder.bitcast(bits, ir.DoubleType())
)


def _horner(context: Any, coefficients: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, typed: Any, arguments: Any) -> Any:
        total = builder.extract_value(arguments[0], 0)
        for place in range(1, len(coefficients)):
            total = builder.fadd(
                builder.fmul(total, arguments[1]), builder.extract_value(arguments[0], place)
            )
        return total

    return float64(coefficients, float64), emit


# numpy's `polyval` for a tuple, written out so that the loop around it can vectorise.
polynomial: Any = intrinsic(_horner)

# Casts. numba compiles a routine apart for each literal that it is passed, unless that is `signed`.
# An `unsigned` index needs no test for a negative.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
unsigned: Callable[[Any], int] = np.uint64  # type: ignore[assignment]

if INTERPRETED:  # for a debugger, under NUMBA_DISABLE_JIT=1
    larger, smaller, signed, unsigned = max, min, int, int
    polynomial = np.polyval
    choose = lambda condition, a, b: a if condition else b  # noqa: E731
    lowest_bit = lambda bits: (int(bits) & -int(bits)).bit_length() - 1  # noqa: E731
    bits_of = lambda value: int(np.float64(value).view(np.int64))  # noqa: E731
    from_bits = lambda bits: float(np.int64(bits).view(np.float64))  # noqa: E731
