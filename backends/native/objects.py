"""The C interfaces of Python and NumPy, as far as emitted code uses them."""

from __future__ import annotations

import ctypes
import importlib
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir

from .arrays import BYTES, Array
from .library import PRIMITIVES
from .trees import DOUBLE, WORD, counting, declared, new_slot

INT, LONG, _VOID = ir.IntType(32), ir.IntType(8 * ctypes.sizeof(ctypes.c_long)), ir.VoidType()
#: the types of each one's result and arguments
_FUNCTIONS = {
    "PyBool_FromLong": (BYTES, LONG),
    "PyDict_GetItem": (BYTES, BYTES, BYTES),
    "PyErr_Clear": (_VOID,),
    "PyErr_NoMemory": (BYTES,),
    "PyErr_Occurred": (BYTES,),
    "PyEval_RestoreThread": (_VOID, BYTES),
    "PyEval_SaveThread": (BYTES,),
    "PyFloat_AsDouble": (DOUBLE, BYTES),
    "PyFloat_FromDouble": (BYTES, DOUBLE),
    "PyFunction_GetCode": (BYTES, BYTES),
    "PyFunction_GetDefaults": (BYTES, BYTES),
    "PyFunction_GetKwDefaults": (BYTES, BYTES),
    "PyLong_AsLongLong": (WORD, BYTES),
    "PyLong_FromLongLong": (BYTES, WORD),
    "PyObject_CallObject": (BYTES, BYTES, BYTES),
    "PyObject_IsTrue": (INT, BYTES),
    "PyObject_RichCompareBool": (INT, BYTES, BYTES, INT),
    "PyTuple_GetItem": (BYTES, BYTES, WORD),
    "PyTuple_New": (BYTES, WORD),
    "PyTuple_SetItem": (INT, BYTES, WORD, BYTES),
    "Py_DecRef": (_VOID, BYTES),
    "Py_IncRef": (_VOID, BYTES),
}
for _name in _FUNCTIONS:
    binding.add_symbol(_name, ctypes.cast(getattr(ctypes.pythonapi, _name), ctypes.c_void_p).value)

#: Offsets in NumPy's C structures, which its ABI fixes, after the header of any object.
_HEADER = object.__basicsize__
TYPE, DATA, RANK, SHAPE, DTYPE, FLAGS = (_HEADER + 8 * k for k in (-1, 0, 1, 2, 5, 6))
TYPE_CHARACTER, BYTE_ORDER = _HEADER + 9, _HEADER + 10
#: So it does the place of this function in its table.
_EMPTY, _PLACE_OF_EMPTY = "subtangent_PyArray_Empty", 184


def _numpy_table() -> Any:
    opened = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_void_p), ctypes.py_object, ctypes.c_char_p)
    capsule = importlib.import_module("numpy._core._multiarray_umath")._ARRAY_API
    return opened(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, None)


binding.add_symbol(_EMPTY, _numpy_table()[_PLACE_OF_EMPTY])


def field(builder: ir.IRBuilder, owner: ir.Value, offset: int, kind: ir.Type) -> ir.Value:
    return builder.load(builder.bitcast(builder.gep(owner, [WORD(offset)]), kind.as_pointer()))


def call_python(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    return builder.call(declared(builder.module, name, *_FUNCTIONS[name]), arguments)


def c_function(name: str) -> Callable[..., int]:
    """For translated code, in which an object is its address, and 0 stands for null."""
    result, *kinds = _FUNCTIONS[name]

    def emit(builder: ir.IRBuilder, *arguments: ir.Value) -> ir.Value:
        narrowing = {BYTES: builder.inttoptr, INT: builder.trunc}
        given = [narrowing[k](x, k) if k in narrowing else x for x, k in zip(arguments, kinds)]
        value = call_python(builder, name, *given)
        widening = {BYTES: builder.ptrtoint, INT: builder.sext}
        return widening[result](value, WORD) if result in widening else WORD(0)

    return _primitive(emit)


def _primitive(emit: Callable[..., ir.Value]) -> Callable[..., int]:
    def stub(*arguments: object) -> int:
        raise NotImplementedError("only translated code can call this")

    PRIMITIVES[stub] = emit
    return stub


@_primitive
def new_vector(builder: ir.IRBuilder, numbers: Array) -> ir.Value:
    """The address of a NumPy array with a copy of these floats, or 0."""
    builder.store(numbers.shape[0], length := new_slot(builder, WORD))
    empty = declared(builder.module, _EMPTY, BYTES, INT, length.type, BYTES, INT)
    vector = builder.call(empty, [INT(1), length, BYTES(None), INT(0)])
    with builder.if_then(builder.icmp_unsigned("!=", vector, BYTES(None))):
        data = field(builder, vector, DATA, DOUBLE.as_pointer())

        def copy(k: ir.Value) -> None:
            builder.store(builder.load(builder.gep(numbers.data, [k])), builder.gep(data, [k]))

        counting(builder, numbers.shape[0], copy)
    return builder.ptrtoint(vector, WORD)
