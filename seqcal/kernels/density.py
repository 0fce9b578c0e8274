"""Any log density behind one C pointer, so that one cached sampler loop serves every model."""

import ctypes
from typing import Any

from llvmlite import ir
from numba import types

from seqcal.kernels.jit import entry, intrinsic
from seqcal.kernels.pointer import FLOATS, INT64, at, emit_address
from seqcal.kernels.record import Record
from seqcal.util.arrays import Floats

_POINTER = ctypes.POINTER(ctypes.c_double)
C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, _POINTER, _POINTER, ctypes.c_int64)


class Density(Record):
    """`function(context, theta, gradient, gradient wanted)`, for the use of one thread."""

    function: int
    context: int
    size: int

    def __reduce__(self) -> Any:
        raise TypeError("a compiled density is an address, and cannot leave its process")


@intrinsic
def call(typing: Any, function: Any, context: Any, theta: Any, gradient: Any, wanted: Any) -> Any:
    """Call a density by its address."""

    def emit(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, *passed = arguments
        passed[1:3] = [emit_address(target, builder, array, INT64(0), 0) for array in passed[1:3]]
        kind = ir.FunctionType(ir.DoubleType(), [argument.type for argument in passed])
        return builder.call(builder.inttoptr(address, kind.as_pointer()), passed)

    return types.float64(types.int64, types.int64, FLOATS, FLOATS, types.int64), emit


def _evaluate(function: int, context: int, theta: Floats, gradient: Floats, wanted: int) -> float:
    return float(call(function, context, at(theta, 0), at(gradient, 0), wanted))


# Holding the GIL lets threads share one density's working memory.
evaluate = entry(_evaluate, nogil=False)


@entry
def evaluate_many(d: Density, thetas: Floats, values: Floats, gradients: Floats) -> None:
    """Evaluate each row of `thetas`, with its gradient unless `gradients` is empty."""
    wanted = 1 if gradients.shape[0] else 0
    for i in range(thetas.shape[0]):
        gradient = at(gradients, i * d.size * wanted)
        values[i] = call(d.function, d.context, at(thetas, i * d.size), gradient, wanted)
