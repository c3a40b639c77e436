"""Compiled bodies for the rules on registers. Types choose between numbers and arrays."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from ....runtime import scalars
from ....runtime.cells import typed
from ....runtime.markers import portable, portable_inline
from ....runtime.registers.derivatives import ZERO
from ....runtime.registers.primitives import STEPS
from ....runtime.tapes import Floats
from ..jit import Body, Type, inner, overload, unsupported
from ..numba_private import Dispatcher
from ..state import Tape, chosen, rule_of
from . import rows
from .conversions import as_operand, as_rows, from_rows, number_from
from .kinds import (
    HIGHEST_RANK,
    UNSET_TYPE,
    Array,
    ArraySlopesType,
    ArrayType,
    Blocks,
    MatrixSlopesType,
    Number,
    Operand,
    Rows,
    Shape,
    SlopesType,
    is_plain_array,
    is_register,
    number_type,
    of_rank,
    rank_of,
    wrapper,
)
from .rows import ONE, by_matrix

_NO_SLOPES = inner(lambda *given: ZERO, forceinline=True)


def _slopes(operand: Type, real: bool) -> Dispatcher:
    """A block -> the slopes in one operand."""
    if not is_register(operand):
        return _NO_SLOPES
    return _SLOPES[real]


def _slopes_of_mode(real: bool) -> Dispatcher:
    wrap, count = wrapper(SlopesType(real)), 1 if real else 4
    return inner(lambda block: wrap(block[:count]), forceinline=True)


_SLOPES = {real: _slopes_of_mode(real) for real in (False, True)}


def _array_slopes(operand: Type, rank: int) -> Callable[[Blocks], Any]:
    return wrapper(ArraySlopesType(operand.rank, rank)) if is_register(operand) else _NO_SLOPES


@portable_inline
def _elementwise(blocks: Floats, operand: Rows, result: Rows) -> Blocks:
    shapes = result.shape, operand.shape, operand.shape, result.shape, result.shape
    return Blocks(blocks, *shapes, result.header)


@portable
def _arms(x: Rows, y: Rows) -> tuple[Rows, Rows]:
    """An array that a path does not assign has no elements. It counts as NaN, as a number does."""
    if len(x.row_of) and len(y.row_of) and x.shape != y.shape and ONE not in (x.shape, y.shape):
        raise ValueError("the arms of a branch on a variable give arrays of different shapes")
    return x if len(x.row_of) else as_rows(math.nan), y if len(y.row_of) else as_rows(math.nan)


def _declare_elementwise(name: str, scalar: scalars.Scalar) -> None:
    arity, is_choice = scalars.arity_of(scalar), scalar is chosen
    count = 1 + arity

    @overload(STEPS[name].function)
    def _step(tape: Type, x: Type, y: Type = 0.0, z: Type = 0.0) -> Body:
        operands, element = (x, y, z)[:arity], number_type(tape)
        ranks = list(map(rank_of, operands))
        if None in ranks:
            return None
        if is_choice and (ranks[0] or (ranks[1] != ranks[2] and UNSET_TYPE not in (y, z))):
            raise unsupported("a branch on a variable chooses between values of different kinds")
        rank, real = max(filter(None, ranks), default=0), element.real
        if not rank:
            rule, number = rule_of(scalar, real), number_from(element)
            by_x, by_y, by_z = (_slopes(kind, real) for kind in (x, y, z))

            def of_numbers(
                tape: Tape, x: Number | float, y: Number | float = 0.0, z: Number | float = 0.0
            ) -> Any:
                value, slopes = rule(tape.header, as_operand(x), as_operand(y), as_operand(z))
                return (
                    number(value, tape.header),
                    by_x(slopes[0]),
                    by_y(slopes[1]),
                    by_z(slopes[2]),
                )[:count]

            return of_numbers
        mapped, finish = rows.mapping(scalar, name, real, False), from_rows(of_rank(element, rank))
        in_x, in_y, in_z = (_array_slopes(kind, rank) for kind in (x, y, z))

        def of_arrays(tape: Tape, x: Operand, y: Operand = 0.0, z: Operand = 0.0) -> Any:
            a = as_rows(x)
            b, c = as_rows(y) if arity > 1 else a, as_rows(z) if arity > 2 else a
            b, c = _arms(b, c) if is_choice else (b, c)
            result, blocks = mapped(tape.header, a, b, c)
            first, second = _elementwise(blocks[0], a, result), _elementwise(blocks[1], b, result)
            return (
                finish(result),
                in_x(first),
                in_y(second),
                in_z(_elementwise(blocks[2], c, result)),
            )[:count]

        return of_arrays


@portable
def _without(shape: Shape, axis: int, rank: int) -> tuple[Shape, Shape]:
    """The shape of a reduction along an axis: without that axis, and with it kept."""
    if not -rank <= axis < rank:
        raise ValueError("the axis is out of bounds")
    k, (a, b, c, d) = axis % rank + HIGHEST_RANK - rank, shape
    kept = (1 if k == 0 else a, 1 if k == 1 else b, 1 if k == 2 else c, 1 if k == 3 else d)
    return (1, a if k > 0 else b, b if k > 1 else c, c if k > 2 else d), kept


@portable_inline
def _reshaped(x: Rows, shape: Shape) -> Rows:
    return Rows(x.storage, x.row_of, shape, x.header)


def _declare_fold(name: str, scalar: scalars.Scalar) -> None:
    @overload(STEPS[name].function, inline=False)
    def _step(tape: Type, x: Type, axis: Type) -> Body:
        is_whole = isinstance(axis, types.NoneType)
        if not (isinstance(x, ArrayType) and (is_whole or isinstance(axis, types.Integer))):
            return None
        own, rank = x.rank, 0 if is_whole else x.rank - 1
        folded, finish = (
            rows.folding(scalar, name, x.element.real),
            from_rows(of_rank(x.element, rank)),
        )
        wrap = wrapper(ArraySlopesType(own, rank))

        def along(tape: Tape, x: Array, axis: int | None) -> Any:
            given = x.inner
            shape, kept = (ONE, ONE) if axis is None else _without(given.shape, axis, own)
            result, blocks = folded(tape.header, given, kept)
            slopes = Blocks(blocks, given.shape, given.shape, given.shape, shape, kept, tape.header)
            return finish(_reshaped(result, shape)), wrap(slopes)

        return along


_sum, _mul = STEPS["sum"].function, STEPS["mul"].function


@overload(STEPS["mean"].function, inline=False)
def _mean(tape: Type, x: Type, axis: Type) -> Body:
    def mean(tape: Tape, x: Array, axis: int | None) -> Any:
        total, slopes = _sum(tape, x, axis)
        count = max(1, x.size // max(1, total.size))
        slopes.inner.blocks[0] = slopes.inner.blocks[3] = 1.0 / count
        return total / count, slopes

    return mean if isinstance(x, ArrayType) else None


@overload(STEPS["matmul"].function, inline=False)
def _matmul(tape: Type, a: Type, b: Type) -> Body:
    ranks, element = (rank_of(a), rank_of(b)), number_type(tape)
    if not (set(ranks) <= {1, 2} and (is_register(a) or is_register(b))):
        return None
    real, columns, rank = element.real, ranks[1] == 2, ranks.count(2)
    finish, of_matrix = from_rows(of_rank(element, rank)), wrapper(MatrixSlopesType())
    mapped, folded = (
        rows.mapping(scalars.mul, "mul", real, False),
        rows.folding(scalars.add, "sum", real),
    )
    in_a, in_b = _array_slopes(a, rank), _array_slopes(b, rank)

    def matrix_first(tape: Tape, a: Floats, b: Array) -> Any:
        matrix = np.empty(a.shape)
        for row in range(a.shape[0]):
            for column in range(a.shape[1]):
                matrix[row, column] = a[row, column]
        return finish(by_matrix(tape.header, matrix, b.inner, real)), ZERO, of_matrix(matrix)

    def matrix_last(tape: Tape, a: Array, b: Floats) -> Any:
        result, _, slopes = _product(tape, b.T, a)
        return result, slopes, ZERO

    def by_elements(tape: Tape, a: Operand, b: Operand) -> Any:
        x, y = as_rows(a), as_rows(b)
        left = _reshaped(x, x.shape[1:] + (1,)) if columns else x
        if x.shape[3] != y.shape[2 if columns else 3]:
            raise ValueError("matmul: the shapes do not match")
        products, blocks = mapped(tape.header, left, y, y)
        shape, kept = _without(products.shape, -2 if columns else -1, HIGHEST_RANK)
        by_a = Blocks(blocks[0], products.shape, x.shape, left.shape, shape, kept, tape.header)
        by_b = Blocks(blocks[1], products.shape, y.shape, y.shape, shape, kept, tape.header)
        return (
            finish(_reshaped(folded(tape.header, products, kept)[0], shape)),
            in_a(by_a),
            in_b(by_b),
        )

    if ranks == (2, 1) and is_plain_array(a):
        return matrix_first
    return matrix_last if ranks == (1, 2) and is_plain_array(b) else by_elements


_product = STEPS["matmul"].function


@overload(STEPS["dot"].function)
def _dot(tape: Type, a: Type, b: Type) -> Body:
    if 0 in (rank_of(a), rank_of(b)):
        return lambda tape, a, b: _mul(tape, a, b)
    return lambda tape, a, b: _product(tape, a, b)


_OWN: dict[str, scalars.Scalar] = {
    "truth": scalars.truth,
    "select": chosen,
    "select_shared": chosen,
}
for _name in STEPS:
    _on_floats = getattr(typed.STEPS.get(_name), "on_floats", None)
    if _scalar := _OWN.get(_name) or getattr(_on_floats, "scalar", None):
        _declare_elementwise(_name, _scalar)
    elif _scalar := getattr(_on_floats, "joins", None):
        _declare_fold(_name, _scalar)
