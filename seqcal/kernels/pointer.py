"""How kernels see arrays: as bare pointers, or under `SEQCAL_CHECK_BOUNDS` with their extents."""

import operator
import re
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from seqcal.kernels.debug import CHECK_BOUNDS
from seqcal.kernels.jit import intrinsic

INT64 = ir.IntType(64)


class _CheckedPointer(types.Type):  # type: ignore[misc]
    """A position in an array, with the array's start and size."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"CheckedPointer({dtype})")


class _CheckedModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _CheckedPointer) -> None:
        start = types.CPointer(kind.dtype)
        members = [("start", start), ("size", types.int64), ("position", types.int64)]
        super().__init__(manager, kind, members)


register_model(_CheckedPointer)(_CheckedModel)
pointer_to: Any = _CheckedPointer if CHECK_BOUNDS else types.CPointer
FLOATS = pointer_to(types.float64)
INTS = pointer_to(types.int64)
C_FLOATS = types.CPointer(types.float64)  # as they cross a call through a C function pointer


def emit_pointer(builder: Any, start: Any, size: Any) -> Any:
    """Emit a pointer to the first of `size` elements."""
    if not CHECK_BOUNDS:
        return start
    return cgutils.make_anonymous_struct(builder, [start, size, INT64(0)])


def _kernel_name(builder: Any) -> str:
    """Read the name of the function being compiled, which is mangled as in C++."""
    rest = builder.function.name.removeprefix("_ZN")
    words = []
    while length := re.match(r"\d+", rest):
        end = length.end() + int(length[0])
        words.append(rest[length.end() : end])
        rest = rest[end:]
    return ".".join(words)


def emit_address(context: Any, builder: Any, pointer: Any, offset: Any, count: int) -> Any:
    """Emit the address of `pointer[offset]`, from which `count` elements will be used."""
    if not CHECK_BOUNDS:
        return builder.gep(pointer, [offset])
    start, size, position = cgutils.unpack_tuple(builder, pointer, 3)
    first = builder.add(position, offset)
    before = builder.icmp_signed("<", first, INT64(0))
    beyond = builder.icmp_signed(">", builder.add(first, INT64(count)), size)
    with cgutils.if_unlikely(builder, builder.or_(before, beyond)):
        message = f"index out of bounds in {_kernel_name(builder)}"
        context.call_conv.return_user_exc(builder, IndexError, (message,))
    return builder.gep(start, [first])


@intrinsic
def at(typing: Any, array: Any, offset: Any) -> Any:
    """Point at element `offset` of a pointer or of a contiguous array."""
    if isinstance(array, types.Array) and array.layout != "C":
        return None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, shift = arguments
        if isinstance(array, types.Array):
            fields = context.make_array(array)(context, builder, pointer)
            pointer = emit_pointer(builder, fields.data, fields.nitems)
        if not CHECK_BOUNDS:
            return builder.gep(pointer, [shift])
        position = builder.add(builder.extract_value(pointer, 2), shift)
        return builder.insert_value(pointer, position, 2)

    return pointer_to(array.dtype)(array, types.int64), emit


@intrinsic
def sized(typing: Any, start: Any, size: Any) -> Any:
    """Take a C pointer to `size` floats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_pointer(builder, *arguments)

    return FLOATS(C_FLOATS, types.int64), emit


def _emit_get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer, index = arguments
    return builder.load(emit_address(context, builder, pointer, index, 1))


def _emit_set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer, index, value = arguments
    builder.store(value, emit_address(context, builder, pointer, index, 1))
    return context.get_dummy_value()


class _Get(AbstractTemplate):  # type: ignore[misc]
    def generic(self, arguments: Any, _: Any) -> Any:
        pointer = arguments[0]
        return pointer.dtype(pointer, types.int64) if isinstance(pointer, _CheckedPointer) else None


class _Set(AbstractTemplate):  # type: ignore[misc]
    def generic(self, arguments: Any, _: Any) -> Any:
        pointer = arguments[0]
        if isinstance(pointer, _CheckedPointer):
            return types.none(pointer, types.int64, pointer.dtype)
        return None


if CHECK_BOUNDS:
    infer_global(operator.getitem)(_Get)
    infer_global(operator.setitem)(_Set)
    lower_builtin(operator.getitem, _CheckedPointer, types.Integer)(_emit_get)
    lower_builtin(operator.setitem, _CheckedPointer, types.Integer, types.Any)(_emit_set)
