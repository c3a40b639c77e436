"""The function that Python calls: it unpacks the arguments, and runs a kernel without the GIL."""

from __future__ import annotations

import ctypes
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir

from .arrays import BYTES, Array
from .translation import call_under
from .trees import BIT, DOUBLE, WORD, Tree, counting, declared, new_slot

_INT, _CHAR = ir.IntType(32), ir.IntType(8)
#: Offsets in NumPy's C structures, which its ABI fixes, after the header of any object.
_HEADER = object.__basicsize__
_TYPE, _DATA, _RANK, _SHAPE, _DTYPE, _FLAGS = (_HEADER + 8 * k for k in (-1, 0, 1, 2, 5, 6))
_TYPE_CHARACTER, _BYTE_ORDER = _HEADER + 9, _HEADER + 10
_CONTIGUOUS_AND_ALIGNED = 0x101
_API = {
    "PyBool_FromLong": (BYTES, ir.IntType(8 * ctypes.sizeof(ctypes.c_long))),
    "PyErr_NoMemory": (BYTES,),
    "PyErr_Occurred": (BYTES,),
    "PyEval_RestoreThread": (ir.VoidType(), BYTES),
    "PyEval_SaveThread": (BYTES,),
    "PyFloat_AsDouble": (DOUBLE, BYTES),
    "PyFloat_FromDouble": (BYTES, DOUBLE),
    "PyLong_AsLongLong": (WORD, BYTES),
    "PyLong_FromLongLong": (BYTES, WORD),
    "PyObject_IsTrue": (_INT, BYTES),
    "PyTuple_GetItem": (BYTES, BYTES, WORD),
    "Py_IncRef": (ir.VoidType(), BYTES),
}
_OBJECTS = {"ndarray": np.ndarray, "None": None, "NotImplemented": NotImplemented}
for _name in _API:
    binding.add_symbol(_name, ctypes.cast(getattr(ctypes.pythonapi, _name), ctypes.c_void_p).value)
for _name, _object in _OBJECTS.items():
    binding.add_symbol(f"subtangent_{_name}", id(_object))


class ArrayKind(NamedTuple):
    is_integer: bool
    #: 0 takes any rank, as one vector
    rank: int


def kinds_for(function: Callable[..., Any], arguments: Sequence[object]) -> tuple[Any, ...]:
    """What a function takes. A number's type is in its annotation, and an array's in the array."""

    def kind_of(annotation: object, given: object) -> object:
        if isinstance(given, np.ndarray):
            return ArrayKind(given.dtype.kind == "i", 0 if annotation == "Flat" else given.ndim)
        if isinstance(given, tuple):
            notes = [note.__forward_arg__ for note in type(given).__annotations__.values()]
            return getattr(given, "_make", tuple)(map(kind_of, notes, given))
        return annotation

    notes = (parameter.annotation for parameter in inspect.signature(function).parameters.values())
    return tuple(map(kind_of, notes, arguments))


class _Wrapper:
    def __init__(self, module: ir.Module, symbol: str) -> None:
        self.function = declared(module, symbol, BYTES, BYTES, BYTES)
        entry, body = (self.function.append_basic_block() for _ in range(2))
        ir.IRBuilder(entry).branch(body)
        self.builder = ir.IRBuilder(body)

    def api(self, name: str, *arguments: ir.Value) -> ir.Value:
        return self.builder.call(declared(self.builder.module, name, *_API[name]), arguments)

    def object(self, name: str) -> ir.Value:
        module, symbol = self.builder.module, f"subtangent_{name}"
        return module.globals.get(symbol) or ir.GlobalVariable(module, _CHAR, symbol)

    def return_object(self, name: str) -> None:
        self.api("Py_IncRef", self.object(name))
        self.builder.ret(self.object(name))

    def require(self, value: ir.Value, symbol: str, expected: ir.Value) -> None:
        holds = self.builder.icmp_unsigned(symbol, value, expected)
        with self.builder.if_then(self.builder.not_(holds), likely=False):
            self.return_object("NotImplemented")

    def field(self, owner: ir.Value, offset: int, kind: ir.Type) -> ir.Value:
        builder = self.builder
        return builder.load(builder.bitcast(builder.gep(owner, [WORD(offset)]), kind.as_pointer()))

    def array(self, thing: ir.Value, kind: ArrayKind) -> Array:
        builder, element = self.builder, np.dtype(np.int64 if kind.is_integer else np.float64)
        self.require(self.field(thing, _TYPE, BYTES), "==", self.object("ndarray"))
        dtype, flags = self.field(thing, _DTYPE, BYTES), _INT(_CONTIGUOUS_AND_ALIGNED)
        self.require(self.field(dtype, _TYPE_CHARACTER, _CHAR), "==", _CHAR(ord(element.char)))
        self.require(
            self.field(dtype, _BYTE_ORDER, _CHAR),
            "!=",
            _CHAR(ord(element.newbyteorder().byteorder)),
        )
        self.require(builder.and_(self.field(thing, _FLAGS, _INT), flags), "==", flags)
        data = self.field(thing, _DATA, (WORD if kind.is_integer else DOUBLE).as_pointer())
        rank, lengths = self.field(thing, _RANK, _INT), self.field(thing, _SHAPE, WORD.as_pointer())

        def length(axis: ir.Value) -> ir.Value:
            return builder.load(builder.gep(lengths, [axis]))

        if kind.rank:
            self.require(rank, "==", _INT(kind.rank))
            return Array(data, tuple(length(WORD(axis)) for axis in range(kind.rank)))
        builder.store(WORD(1), size := new_slot(builder, WORD))
        counting(
            builder,
            builder.sext(rank, WORD),
            lambda axis: builder.store(builder.mul(builder.load(size), length(axis)), size),
        )
        return Array(data, (builder.load(size),))

    def unpacked(self, thing: ir.Value, kind: Any) -> Tree:
        if isinstance(kind, ArrayKind):
            return self.array(thing, kind)
        if kind == "bool":
            return self.builder.icmp_signed("!=", self.api("PyObject_IsTrue", thing), _INT(0))
        if not isinstance(kind, tuple):
            return self.api({"float": "PyFloat_AsDouble", "int": "PyLong_AsLongLong"}[kind], thing)
        items = [self.api("PyTuple_GetItem", thing, WORD(k)) for k in range(len(kind))]
        self.return_on_error()
        return getattr(kind, "_make", tuple)(map(self.unpacked, items, kind))

    def return_on_error(self) -> None:
        has_error = self.builder.icmp_unsigned("!=", self.api("PyErr_Occurred"), BYTES(None))
        with self.builder.if_then(has_error, likely=False):
            self.builder.ret(BYTES(None))


def wrap(
    module: ir.Module, symbol: str, function: Callable[..., Any], kinds: tuple[Any, ...]
) -> None:
    """Emit a C function for Python. It gives NotImplemented if an array is not as expected."""
    wrapper = _Wrapper(module, symbol)
    builder, arguments = wrapper.builder, wrapper.unpacked(wrapper.function.args[1], kinds)
    wrapper.return_on_error()
    thread = wrapper.api("PyEval_SaveThread")
    result, failed = call_under(builder, function, arguments, None)
    wrapper.api("PyEval_RestoreThread", thread)
    with builder.if_then(failed, likely=False):
        builder.ret(wrapper.api("PyErr_NoMemory"))
    if isinstance(result, tuple):
        wrapper.return_object("None")
    elif result.type == BIT:
        builder.ret(
            wrapper.api("PyBool_FromLong", builder.zext(result, _API["PyBool_FromLong"][1]))
        )
    else:
        builder.ret(
            wrapper.api(
                "PyLong_FromLongLong" if result.type == WORD else "PyFloat_FromDouble", result
            )
        )


class _Method(ctypes.Structure):
    _fields_ = [
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    ]


_TAKES_A_TUPLE = 1


def builtin_at(address: int, name: str) -> Callable[..., Any]:
    """The emitted function as a built-in one. It keeps its own definition alive."""
    method = _Method(name.encode(), address, _TAKES_A_TUPLE, None)
    kinds = ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
    new = ctypes.PYFUNCTYPE(*kinds)(("PyCFunction_NewEx", ctypes.pythonapi))
    function: Callable[..., Any] = new(ctypes.addressof(method), method, None)
    return function
