"""Eight doubles at a time.

Numba does not vectorise loops as short as a building's zones, so kernels say so themselves. A
vector takes + - * / with another vector or a float. LLVM splits it to fit narrower processors.

`exp` and `log` are right to a few rounding errors. The C library's take one number a call, which
cost a sixth of a small building's gradient.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from seqcal.kernels.jit import inline, intrinsic
from seqcal.kernels.pointer import FLOATS, INTS, emit_address
from seqcal.util.arrays import Floats

LANES = 8
_LLVM = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023

_LOG_TWO = math.log(2)
# In two parts, so that a whole multiple of the first is exact.
_LOG_TWO_HIGH = 0.6931471803691238
_LOG_TWO_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding this leaves no bits for a fraction
_LEAST_EXPONENT = -700.0
_LEAST = math.exp(_LEAST_EXPONENT)


def padded(size: int) -> int:
    """Round up to a whole number of vectors."""
    return -(-size // LANES) * LANES


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Vector")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _LLVM)


register_model(_VectorType)(_VectorModel)
_VECTOR = _VectorType()


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _LLVM:
        return value
    first = builder.insert_element(_LLVM(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    pairs = [(_VECTOR, _VECTOR), (_VECTOR, types.float64), (types.float64, _VECTOR)]
    cases = [_VECTOR(*pair) for pair in pairs]
    infer_global(operation)(type("Lanewise", (ConcreteTemplate,), {"cases": cases}))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_spread(builder, argument) for argument in arguments)
        return getattr(builder, instruction)(left, right)

    for pair in pairs:
        lower_builtin(operation, *pair)(emit)


for _operation in (operator.add, operator.iadd):
    _define(_operation, "fadd")
for _operation in (operator.sub, operator.isub):
    _define(_operation, "fsub")
for _operation in (operator.mul, operator.imul):
    _define(_operation, "fmul")
_define(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, arguments: Any) -> Any:
    first = emit_address(context, builder, arguments[0], arguments[1], LANES)
    return builder.bitcast(first, _LLVM.as_pointer())


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Repeat a float in every lane."""
    return _VECTOR(types.float64), lambda _, builder, __, values: _spread(builder, values[0])


@intrinsic
def load(typing: Any, pointer: Any, offset: Any) -> Any:
    """Read `pointer[offset : offset + LANES]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, arguments), align=8)

    return _VECTOR(FLOATS, types.int64), emit


@intrinsic
def gather(typing: Any, pointer: Any, indices: Any, offset: Any) -> Any:
    """Read `pointer[indices[offset : offset + LANES]]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = emit_address(context, builder, arguments[1], arguments[2], LANES)
        vector = _LLVM(ir.Undefined)
        for lane in range(LANES):
            index = builder.load(builder.gep(first, [_INDEX(lane)]))
            value = builder.load(emit_address(context, builder, arguments[0], index, 1))
            vector = builder.insert_element(vector, value, _INDEX(lane))
        return vector

    return _VECTOR(FLOATS, INTS, types.int64), emit


@intrinsic
def store(typing: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    """Write `pointer[offset : offset + LANES]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, arguments), align=8)

    return types.void(FLOATS, types.int64, _VECTOR), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Sum the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.extract_element(arguments[0], _INDEX(lane)) for lane in range(LANES)]
        while (half := len(parts) // 2) > 0:
            parts = [builder.fadd(parts[i], parts[i + half]) for i in range(half)]
        return parts[0]

    return types.float64(_VECTOR), emit


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    """Take the square root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_LLVM, [_LLVM])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        return builder.call(function, arguments)

    return _VECTOR(_VECTOR), emit


@intrinsic
def larger(typing: Any, left: Any, right: Any) -> Any:
    """Take the larger of two vectors in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _VECTOR(_VECTOR, _VECTOR), emit


@intrinsic
def if_above(typing: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """Take `chosen` in the lanes where left > right, and `otherwise` in the rest. Floats spread."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, chosen, otherwise = (_spread(builder, each) for each in arguments)
        return builder.select(builder.fcmp_ordered(">", left, right), chosen, otherwise)

    kinds = [
        each if each == _VECTOR else types.float64 for each in (left, right, chosen, otherwise)
    ]
    return _VECTOR(*kinds), emit


@intrinsic
def binary_exponent(typing: Any, vector: Any) -> Any:
    """Round the base-2 logarithm of each positive lane down."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.lshr(builder.bitcast(arguments[0], _WORDS), _WORDS(_MANTISSA_BITS))
        whole = builder.sitofp(builder.trunc(biased, ir.VectorType(_INDEX, LANES)), _LLVM)
        return builder.fsub(whole, _LLVM(float(_EXPONENT_BIAS)))

    return _VECTOR(_VECTOR), emit


@intrinsic
def power_of_two(typing: Any, vector: Any) -> Any:
    """Raise two to each lane, which is a whole number between -1022 and 1023."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # The sum holds the biased exponent in its lowest bits.
        biased = builder.fadd(arguments[0], _LLVM(2.0**_MANTISSA_BITS + _EXPONENT_BIAS))
        bits = builder.shl(builder.bitcast(biased, _WORDS), _WORDS(_MANTISSA_BITS))
        return builder.bitcast(bits, _LLVM)

    return _VECTOR(_VECTOR), emit


# The sizes below are padded.


@inline
def clear(out: Floats, size: int) -> None:
    for i in range(0, size, LANES):
        store(out, i, splat(0.0))


@inline
def copy(out: Floats, x: Floats, size: int) -> None:
    for i in range(0, size, LANES):
        store(out, i, load(x, i))


@inline
def combine(out: Floats, a: float, x: Floats, b: float, y: Floats, size: int) -> None:
    """out = a x + b y."""
    for i in range(0, size, LANES):
        store(out, i, a * load(x, i) + b * load(y, i))


@inline
def dot(x: Floats, y: Floats, size: int) -> float:
    sums = splat(0.0)
    for i in range(0, size, LANES):
        sums += load(x, i) * load(y, i)
    return float(total(sums))


@inline
def row_times(x: Floats, matrix: Floats, rows: int, stride: int) -> Any:
    """One vector of the product of the row `x` with a matrix whose rows lie `stride` apart."""
    a = b = c = d = splat(0.0)
    for j in range(0, rows, 4):  # four sums hide the latency of each
        a += x[j] * load(matrix, j * stride)
        b += x[j + 1] * load(matrix, (j + 1) * stride)
        c += x[j + 2] * load(matrix, (j + 2) * stride)
        d += x[j + 3] * load(matrix, (j + 3) * stride)
    return (a + b) + (c + d)


@inline
def exp(x: Any) -> Any:
    """Return e to each lane, which is at most 700. Below -700 it gives zero."""
    doublings = (x * (1 / _LOG_TWO) + _ROUNDER) - _ROUNDER
    r = x - doublings * _LOG_TWO_HIGH - doublings * _LOG_TWO_LOW
    r2 = r * r
    r4 = r2 * r2
    # Taylor's series, in groups that the processor can work on at once.
    low = r + r2 * (1 / 2 + r * (1 / 6) + r2 * (1 / 24))
    middle = 1 / 120 + r * (1 / 720) + r2 * (1 / 5040 + r * (1 / 40320))
    high = 1 / 362880 + r * (1 / 3628800) + r2 * (1 / 39916800 + r * (1 / 479001600))
    series = 1.0 + (low + r * r4 * (middle + r4 * high))
    return if_above(x, _LEAST_EXPONENT, series * power_of_two(doublings), 0.0)


@inline
def log(x: Any) -> Any:
    """Return the logarithm of each lane, which is at most 1e300. Below e^-700 it gives -inf."""
    doublings = binary_exponent(x * math.sqrt(2))
    near_one = x * power_of_two(0.0 - doublings)
    s = (near_one - 1.0) / (near_one + 1.0)
    s2 = s * s
    s4 = s2 * s2
    # The series of 2 artanh(s).
    low = 2 / 3 + s2 * (2 / 5) + s4 * (2 / 7 + s2 * (2 / 9))
    high = 2 / 11 + s2 * (2 / 13) + s4 * (2 / 15 + s2 * (2 / 17) + s4 * (2 / 19))
    series = 2.0 * s + s * s2 * (low + s4 * s4 * high)
    return if_above(x, _LEAST, doublings * _LOG_TWO + series, -math.inf)


@inline
def log1p(x: Any) -> Any:
    """Return log(1 + x) for each lane, which is not negative."""
    rounded = 1.0 + x
    return log(rounded) + if_above(x, 1.0, 0.0, x - (rounded - 1.0))
