"""The function that Python calls: it unpacks the arguments, and runs a kernel."""

from __future__ import annotations

import ctypes
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir

from .arrays import BYTES, Array
from .objects import (
    BYTE_ORDER,
    DATA,
    DTYPE,
    FLAGS,
    INT,
    LONG,
    RANK,
    SHAPE,
    TYPE,
    TYPE_CHARACTER,
    call_python,
    field,
)
from .translation import call_under
from .trees import BIT, DOUBLE, WORD, Tree, counting, declared, new_slot

_CHAR = ir.IntType(8)
_CONTIGUOUS_AND_ALIGNED = 0x101
_OBJECTS = {"ndarray": np.ndarray, "None": None, "NotImplemented": NotImplemented}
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
        entry, body, self.refusal = (self.function.append_basic_block() for _ in range(3))
        ir.IRBuilder(entry).branch(body)
        self.builder = ir.IRBuilder(self.refusal)
        self.return_object("NotImplemented")
        self.builder.position_at_end(body)

    def api(self, name: str, *arguments: ir.Value) -> ir.Value:
        return call_python(self.builder, name, *arguments)

    def object(self, name: str) -> ir.Value:
        module, symbol = self.builder.module, f"subtangent_{name}"
        return module.globals.get(symbol) or ir.GlobalVariable(module, _CHAR, symbol)

    def return_object(self, name: str) -> None:
        self.api("Py_IncRef", self.object(name))
        self.builder.ret(self.object(name))

    def require(self, holds: ir.Value) -> None:
        rest = self.function.append_basic_block()
        self.builder.cbranch(holds, rest, self.refusal)
        self.builder.position_at_end(rest)

    def _array_test(self) -> ir.Function:
        """Of an object, a type character and a rank, which may be 0 for any."""
        test = declared(self.builder.module, "is_plain_array", BIT, BYTES, _CHAR, INT)
        if test.blocks:
            return test
        test.linkage, builder = "internal", ir.IRBuilder(test.append_basic_block())
        test.attributes.add("noinline")
        (thing, character, rank), equal = test.args, functools.partial(builder.icmp_unsigned, "==")
        with builder.if_then(
            builder.not_(equal(field(builder, thing, TYPE, BYTES), self.object("ndarray")))
        ):
            builder.ret(BIT(0))
        dtype, flags = field(builder, thing, DTYPE, BYTES), INT(_CONTIGUOUS_AND_ALIGNED)
        swapped = _CHAR(ord(np.dtype(float).newbyteorder().byteorder))
        conditions = (
            equal(field(builder, dtype, TYPE_CHARACTER, _CHAR), character),
            builder.not_(equal(field(builder, dtype, BYTE_ORDER, _CHAR), swapped)),
            equal(builder.and_(field(builder, thing, FLAGS, INT), flags), flags),
            builder.or_(equal(rank, INT(0)), equal(field(builder, thing, RANK, INT), rank)),
        )
        builder.ret(functools.reduce(builder.and_, conditions))
        return test

    def array(self, thing: ir.Value, kind: ArrayKind) -> Array:
        builder, element = self.builder, np.dtype(np.int64 if kind.is_integer else np.float64)
        self.require(
            builder.call(self._array_test(), [thing, _CHAR(ord(element.char)), INT(kind.rank)])
        )
        data = field(builder, thing, DATA, (WORD if kind.is_integer else DOUBLE).as_pointer())
        rank, lengths = (
            field(builder, thing, RANK, INT),
            field(builder, thing, SHAPE, WORD.as_pointer()),
        )

        def length(axis: ir.Value) -> ir.Value:
            return builder.load(builder.gep(lengths, [axis]))

        if kind.rank:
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
            return self.builder.icmp_signed("!=", self.api("PyObject_IsTrue", thing), INT(0))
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
    module: ir.Module,
    symbol: str,
    function: Callable[..., Any],
    kinds: tuple[Any, ...],
    on_objects: bool,
) -> None:
    """Emit a C function for Python. It gives NotImplemented if an array is not as expected.

    With `on_objects`, it keeps the GIL, and returns an object's address, or 0 for NotImplemented.
    """
    wrapper = _Wrapper(module, symbol)
    builder, arguments = wrapper.builder, wrapper.unpacked(wrapper.function.args[1], kinds)
    wrapper.return_on_error()
    thread = None if on_objects else wrapper.api("PyEval_SaveThread")
    result, failed = call_under(builder, function, arguments, None)
    if thread:
        wrapper.api("PyEval_RestoreThread", thread)
    with builder.if_then(failed, likely=False):
        builder.ret(wrapper.api("PyErr_NoMemory"))
    if on_objects:
        wrapper.return_on_error()
        wrapper.require(builder.icmp_unsigned("!=", result, WORD(0)))
        builder.ret(builder.inttoptr(result, BYTES))
    elif isinstance(result, tuple):
        wrapper.return_object("None")
    elif result.type == BIT:
        builder.ret(wrapper.api("PyBool_FromLong", builder.zext(result, LONG)))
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
