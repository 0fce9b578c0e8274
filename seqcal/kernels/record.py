"""Named groups of arrays that a kernel receives as one pointer.

Passing dozens of arrays between Numba functions costs more than a whole log density. A `Record`
keeps its fields in one table of addresses instead. Inside a kernel an array field is a bare
pointer: it is indexed flat, from zero, with no reference count, and with no bounds check unless
`SEQCAL_CHECK_BOUNDS` is set.
"""

import math
import struct
from functools import partial
from typing import Any, ClassVar, Self, get_type_hints

import numpy as np
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox

from seqcal.kernels.pointer import FLOATS, INT64, INTS, emit_pointer
from seqcal.util.arrays import Floats, Ints

_KINDS: dict[Any, Any] = {int: types.int64, float: types.float64, Floats: FLOATS, Ints: INTS}
_ALIGNMENT = 64  # bytes in a cache line


class _RecordType(types.Type):  # type: ignore[misc]
    def __init__(self, label: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(label)

    @property
    def key(self) -> Any:
        return self.name, tuple(self.fields.items())


class Record:
    """Base of a kernel's arguments. Annotate fields as int, float, Floats, Ints or a Record."""

    _numba_type_: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls)
        del hints["_numba_type_"]
        fields = {name: _KINDS.get(hint) or hint._numba_type_ for name, hint in hints.items()}
        cls._numba_type_ = _RecordType(cls.__name__, fields)

    def __init__(self, **values: Any) -> None:
        words = []
        sizes = []
        for name, kind in self._numba_type_.fields.items():
            value = values[name]
            size = 0
            if kind is types.int64:
                word = int(value)
            elif kind is types.float64:
                (word,) = struct.unpack("q", struct.pack("d", value))
            elif isinstance(value, Record):
                word = value.address
            else:
                value = np.ascontiguousarray(value, np.float64 if kind == FLOATS else np.int64)
                word = value.ctypes.data
                size = value.size
            setattr(self, name, value)  # keeps the memory alive
            words.append(word)
            sizes.append(size)
        self._table = np.array(words + sizes, dtype=np.int64)
        self.address: int = self._table.ctypes.data

    def replace(self, **values: Any) -> Self:
        """Return a record that shares all fields but those given."""
        return type(self)(**{**vars(self), **values})

    def keeping(self, owner: object) -> Self:
        """Keep alive whatever an address among the fields points to."""
        self._owner = owner
        return self

    def __reduce__(self) -> Any:
        # Addresses mean nothing in another process, so the table is built again there.
        fields = {name: getattr(self, name) for name in self._numba_type_.fields}
        return partial(type(self), **fields), ()


def scratch(*shape: int) -> Floats:
    """Allocate zeros on cache lines of their own, so that threads do not contend for them."""
    size = math.prod(shape)
    room = np.zeros(size + 2 * _ALIGNMENT // 8)
    start = -room.ctypes.data % _ALIGNMENT // 8
    return room[start : start + size].reshape(shape)


register_model(_RecordType)(models.OpaqueModel)


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> Any:
        return record.fields.get(name)


def _load_word(builder: Any, record: Any, index: int, kind: Any) -> Any:
    table = builder.bitcast(record, INT64.as_pointer())
    word = builder.load(builder.bitcast(builder.gep(table, [INT64(index)]), kind.as_pointer()))
    # The table never changes, which lets the compiler lift these loads out of loops.
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


def _load_field(context: Any, builder: Any, record: _RecordType, value: Any, name: str) -> Any:
    index = list(record.fields).index(name)
    kind = record.fields[name]
    if kind not in (FLOATS, INTS):
        return _load_word(builder, value, index, context.get_value_type(kind))
    start = _load_word(builder, value, index, context.get_value_type(kind.dtype).as_pointer())
    size = _load_word(builder, value, len(record.fields) + index, INT64)
    return emit_pointer(builder, start, size)


def _unbox(record: _RecordType, value: Any, call: Any) -> Any:
    address = call.pyapi.object_getattr_string(value, "address")
    pointer = call.pyapi.long_as_voidptr(address)
    call.pyapi.decref(address)
    return NativeValue(pointer)


infer_getattr(_Fields)
lower_getattr_generic(_RecordType)(_load_field)
unbox(_RecordType)(_unbox)
