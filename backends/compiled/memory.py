"""Raw loads and stores of 8-byte words. Arrays would cost reference counting on every step.

Numba and the translated functions both call them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from ..native.library import PRIMITIVES
from ..native.trees import BIT, DOUBLE, WORD
from .jit import Type, intrinsic
from .numba_private import Context, Signature

#: What an intrinsic gives for some types: its signature, and the function that emits its IR.
Typed = tuple[Signature, Callable[..., Any]] | None


def emitting(signature: Signature, emit: Callable[..., ir.Value | None]) -> Typed:
    """An intrinsic whose IR needs only the builder and the arguments."""

    def lower(
        context: Context, builder: ir.IRBuilder, own: Signature, given: list[ir.Value]
    ) -> ir.Value:
        result = emit(builder, *given)
        return context.get_dummy_value() if own.return_type == types.none else result

    return signature, lower


def pointer(builder: ir.IRBuilder, address: ir.Value, index: ir.Value, kind: ir.Type) -> ir.Value:
    base = builder.inttoptr(address, DOUBLE.as_pointer())
    return builder.bitcast(builder.gep(base, [index]), kind.as_pointer())


def _load(kind: Type, own: ir.Type) -> Callable[..., Any]:
    def emit(builder: ir.IRBuilder, address: ir.Value, index: ir.Value) -> ir.Value:
        return builder.load(pointer(builder, address, index, own), align=8)

    function = intrinsic(
        lambda context, address, index: emitting(kind(types.int64, types.int64), emit)
    )
    PRIMITIVES[function] = emit
    return function


def _store(kind: Type) -> Callable[..., Any]:
    def emit(builder: ir.IRBuilder, address: ir.Value, index: ir.Value, value: ir.Value) -> None:
        builder.store(value, pointer(builder, address, index, value.type), align=8)

    signature = types.none(types.int64, types.int64, kind)
    function = intrinsic(lambda context, address, index, value: emitting(signature, emit))
    PRIMITIVES[function] = emit
    return function


def _of_one(signature: Signature, emit: Callable[..., ir.Value]) -> Callable[..., Any]:
    function = intrinsic(lambda context, value: emitting(signature, emit))
    PRIMITIVES[function] = emit
    return function


def _pointing(kind: Type, own: ir.Type) -> Callable[..., Any]:
    signature = types.CPointer(kind)(types.int64)
    return _of_one(signature, lambda builder, address: builder.inttoptr(address, own.as_pointer()))


def _unlikely(builder: ir.IRBuilder, condition: ir.Value) -> ir.Value:
    expect = builder.module.declare_intrinsic(
        "llvm.expect", [BIT], ir.FunctionType(BIT, [BIT, BIT])
    )
    return builder.call(expect, [condition, BIT(0)])


_QUAD = types.UniTuple(types.float64, 4)
load_int, load_float = _load(types.int64, WORD), _load(types.float64, DOUBLE)
load_quad = _load(_QUAD, ir.ArrayType(DOUBLE, 4))
store_int, store_float, store_quad = _store(types.int64), _store(types.float64), _store(_QUAD)
bits_of = _of_one(types.int64(types.float64), lambda builder, x: builder.bitcast(x, WORD))
from_bits = _of_one(types.float64(types.int64), lambda builder, x: builder.bitcast(x, DOUBLE))
as_pointer, as_int_pointer = _pointing(types.float64, DOUBLE), _pointing(types.int64, WORD)
#: The condition, with a hint that keeps the code it guards out of the hot path.
rarely = _of_one(types.boolean(types.boolean), _unlikely)
