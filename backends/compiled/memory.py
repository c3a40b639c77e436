"""Raw loads and stores of 8-byte words. Arrays would cost reference counting on every step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from .jit import intrinsic

#: Forward mode carries this many directions through one sweep.
DIRECTIONS = 32
_DOUBLE, _WORD = ir.DoubleType(), ir.IntType(64)
_QUAD = types.UniTuple(types.float64, 4)


def pointer(builder: Any, address: Any, index: Any, kind: Any) -> Any:
    base = builder.inttoptr(address, _DOUBLE.as_pointer())
    return builder.bitcast(builder.gep(base, [index]), kind.as_pointer())


def _load(kind: Any) -> Callable[..., Any]:
    def typed(context: Any, address: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address, index = arguments
            return builder.load(
                pointer(builder, address, index, context.get_value_type(kind)), align=8
            )

        return kind(types.int64, types.int64), emit

    return intrinsic(typed)


def _store(kind: Any) -> Callable[..., Any]:
    def typed(context: Any, address: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            address, index, value = arguments
            if kind is _QUAD:
                value = _vector(builder, value)
            builder.store(value, pointer(builder, address, index, value.type), align=8)

        return types.none(types.int64, types.int64, kind), emit

    return intrinsic(typed)


def _reinterpret(source: Any, target: Any) -> Callable[..., Any]:
    def typed(context: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), emit

    return intrinsic(typed)


def _vector(builder: Any, quad: Any) -> Any:
    vector = ir.Constant(ir.VectorType(_DOUBLE, 4), None)
    for k in range(4):
        vector = builder.insert_element(vector, builder.extract_value(quad, k), _WORD(k))
    return vector


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(vector, vector, mask)


load_int, load_float, load_quad = _load(types.int64), _load(types.float64), _load(_QUAD)
store_int, store_float, store_quad = _store(types.int64), _store(types.float64), _store(_QUAD)
bits_of = _reinterpret(types.float64, types.int64)
from_bits = _reinterpret(types.int64, types.float64)


@intrinsic
def add_chained(context: Any, bars: Any, target: Any, source: Any, edges: Any, at: Any) -> Any:
    """bars[target] += chain(bars[source], edges[at]), in one vector register."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        bars, target, source, edges, at = arguments
        kind = ir.VectorType(_DOUBLE, 4)
        bar = builder.load(pointer(builder, bars, source, kind), align=8)
        slopes = builder.load(pointer(builder, edges, at, kind), align=8)
        where = pointer(builder, bars, target, kind)
        total = builder.load(where, align=8)
        for columns, rows in (([0, 0, 2, 2], [0, 1, 0, 1]), ([1, 1, 3, 3], [2, 3, 2, 3])):
            factors = _shuffled(builder, bar, columns), _shuffled(builder, slopes, rows)
            total = builder.fadd(
                total, builder.fmul(*factors, flags=["contract"]), flags=["contract"]
            )
        builder.store(total, where, align=8)

    return types.none(*[types.int64] * 5), emit


@intrinsic
def add_tangents(context: Any, tangents: Any, target: Any, source: Any, slopes: Any) -> Any:
    """tangents[target] += slopes @ tangents[source], for two rows of directions."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        tangents, target, source, slopes = arguments
        kind, vector = ir.VectorType(_DOUBLE, DIRECTIONS), _vector(builder, slopes)

        def row(start: Any, side: int) -> Any:
            return pointer(builder, tangents, builder.add(start, _WORD(side * DIRECTIONS)), kind)

        rows = [builder.load(row(source, side), align=8) for side in (0, 1)]
        for side in (0, 1):
            total = builder.load(row(target, side), align=8)
            for k in (0, 1):
                factor = _shuffled(builder, vector, [2 * side + k] * DIRECTIONS)
                total = builder.fadd(total, builder.fmul(factor, rows[k]))
            builder.store(total, row(target, side), align=8)

    return types.none(types.int64, types.int64, types.int64, _QUAD), emit


@intrinsic
def as_pointer(context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], _DOUBLE.as_pointer())

    return types.CPointer(types.float64)(types.int64), emit


@intrinsic
def rarely(context: Any, condition: Any) -> Any:
    """The condition, with a hint that keeps the code it guards out of the hot path."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bit = ir.IntType(1)
        expect = builder.module.declare_intrinsic(
            "llvm.expect", [bit], ir.FunctionType(bit, [bit, bit])
        )
        return builder.call(expect, [arguments[0], bit(0)])

    return types.boolean(types.boolean), emit
