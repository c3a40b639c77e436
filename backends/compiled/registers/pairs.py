"""Arithmetic on the derivative of one number, in vector instructions.

Each pair is (cv, cc). An ordinary adjoint is a lone number, and there a factor 0 cancels any other.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from ...native.trees import DOUBLE, WORD
from ..jit import Type, intrinsic
from ..memory import Typed, emitting, pointer
from ..numba_private import Context
from .kinds import PairsType

#: A derivative as compiled code has it.
Pairs = Any


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(vector, vector, mask)


def _swapped(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return _shuffled(builder, x, [k ^ 1 for k in range(x.type.count)])


def _repeated(builder: ir.IRBuilder, numbers: list[ir.Value], width: int) -> ir.Value:
    vector = ir.Constant(ir.VectorType(DOUBLE, len(numbers)), None)
    for k, value in enumerate(numbers):
        vector = builder.insert_element(vector, value, WORD(k))
    return _shuffled(builder, vector, [k % len(numbers) for k in range(width)])


def _lone_product(builder: ir.IRBuilder, x: ir.Value, factor: ir.Value) -> ir.Value:
    own, zero = builder.extract_element(x, WORD(0)), DOUBLE(0.0)
    cancels = builder.or_(*(builder.fcmp_ordered("==", part, zero) for part in (own, factor)))
    return builder.insert_element(
        x, builder.select(cancels, zero, builder.fmul(own, factor)), WORD(0)
    )


@functools.cache
def zero_of(kind: PairsType) -> Callable[[], Pairs]:
    zero = ir.Constant(ir.VectorType(DOUBLE, kind.width), None)
    return intrinsic(lambda context: emitting(kind(), lambda builder: zero))


@intrinsic
def width_of(context: Context, like: PairsType) -> Typed:
    return emitting(types.int64(like), lambda builder, x: WORD(like.width))


@intrinsic
def is_adjoint(context: Context, like: PairsType) -> Typed:
    return emitting(types.boolean(like), lambda builder, x: ir.IntType(1)(like.is_adjoint))


@intrinsic
def load(context: Context, like: PairsType, address: Type, row: Type) -> Typed:
    def emit(builder: ir.IRBuilder, x: ir.Value, address: ir.Value, row: ir.Value) -> ir.Value:
        return builder.load(
            pointer(builder, address, builder.mul(row, WORD(like.width)), x.type), align=8
        )

    return emitting(like(like, types.int64, types.int64), emit)


@intrinsic
def store(context: Context, address: Type, row: Type, pairs: PairsType) -> Typed:
    def emit(builder: ir.IRBuilder, address: ir.Value, row: ir.Value, x: ir.Value) -> None:
        builder.store(
            x, pointer(builder, address, builder.mul(row, WORD(pairs.width)), x.type), align=8
        )

    return emitting(types.none(types.int64, types.int64, pairs), emit)


@intrinsic
def added(context: Context, a: PairsType, b: PairsType) -> Typed:
    return emitting(a(a, a), lambda builder, x, y: builder.fadd(x, y, flags=["contract"]))


@intrinsic
def scaled(context: Context, pairs: PairsType, factor: Type) -> Typed:
    def emit(builder: ir.IRBuilder, x: ir.Value, size: ir.Value) -> ir.Value:
        if pairs.width == 1:
            return _lone_product(builder, x, size)
        is_negative = builder.fcmp_ordered("<", size, DOUBLE(0.0))
        ordered = builder.select(is_negative, _swapped(builder, x), x)
        return builder.fmul(ordered, _repeated(builder, [size], pairs.width))

    return emitting(pairs(pairs, types.float64), emit)


@intrinsic
def through(context: Context, block: types.UniTuple, pairs: PairsType) -> Typed:
    """block @ tangent, or block.T @ adjoint."""

    def emit(builder: ir.IRBuilder, slopes: ir.Value, x: ir.Value) -> ir.Value:
        if pairs.width == 1:
            return _lone_product(builder, x, builder.extract_value(slopes, 0))
        own, other = (
            _repeated(builder, [builder.extract_value(slopes, k) for k in entries], pairs.width)
            for entries in ((0, 3), (2, 1) if pairs.is_adjoint else (1, 2))
        )
        parts = [
            builder.fmul(*pair, flags=["contract"])
            for pair in ((own, x), (other, _swapped(builder, x)))
        ]
        return builder.fadd(*parts, flags=["contract"])

    return emitting(pairs(block, pairs), emit)
