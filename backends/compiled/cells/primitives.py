"""Compiled bodies for the steps. Types choose between scalars and arrays."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from ....runtime import scalars
from ....runtime.cells import primitives, routines
from ....runtime.cells.conversions import asarray
from ....runtime.cells.primitives import Step
from ....runtime.markers import portable, portable_inline
from ....runtime.preaccumulation import NEW
from ....runtime.rules.arithmetic import plus
from ....runtime.rules.planes import IDENTITY, constant
from ....runtime.tapes import Floats
from ..jit import Body, Type, compiled_only, core, overload, stub, unsupported
from ..registers.kinds import SCALARS, SEQUENCES
from ..state import Real, Tape, mode_of
from .containers import as_value, is_active
from .matrices import by_matrix
from .tape import Cells, is_variable, link, new_cell, on_cells, read


def element(x: Cells | complex, k: int) -> Any:
    """Element k of a vector that may be broadcast, or the scalar itself."""
    return compiled_only()


def spread(x: Cells | complex, shape: tuple[int, ...]) -> Any:
    """An operand as a vector over the result's shape, or the scalar itself."""
    return compiled_only()


def shape_of(x: Cells | complex) -> Any:
    return compiled_only()


@overload(element)
def _element(x: Type, k: Type) -> Body:
    if isinstance(x, types.Array):
        return lambda x, k: as_value(x[k if len(x) > 1 else 0])
    return lambda x, k: as_value(x)


@overload(spread, inline=False)
def _spread(x: Type, shape: Type) -> Body:
    if isinstance(x, types.Array):
        return lambda x, shape: np.broadcast_to(x, shape).flatten()
    return lambda x, shape: x


@overload(shape_of)
def _shape_of(x: Type) -> Body:
    return (lambda x: x.shape) if isinstance(x, types.Array) else (lambda x: (1,))


@portable_inline
def _common_length(first: int, second: int) -> int:
    if first != second and first != 1 and second != 1:
        raise ValueError("operands could not be broadcast together")
    return second if first == 1 else first


def _as_operand(x: Cells | complex) -> Any:
    return compiled_only()


@overload(_as_operand)
def _operand(x: Type) -> Body:
    if isinstance(x, types.Array) and x.ndim == 0:
        return lambda x: x.item()
    return (lambda x: asarray(x)) if isinstance(x, SEQUENCES) else (lambda x: x)


def _is_sequence_operation(plain: Step | None, operands: tuple[Any, ...]) -> bool:
    """Whether + joins or * repeats lists."""
    others = [kind for kind in operands if not isinstance(kind, (*SEQUENCES, types.Integer))]
    has_sequence = any(isinstance(kind, SEQUENCES) for kind in operands)
    return plain in (operator.add, operator.mul) and has_sequence and not others


def one_at_a_time(scalar: scalars.Scalar) -> Callable[..., complex]:
    """(tape, x, y, z) -> the operation on three cells, in the tape's mode."""
    one = stub()

    @overload(one)
    def _in_mode(tape: Type, x: Type, y: Type, z: Type) -> Body:
        applied = on_cells(scalar, mode_of(tape) is Real)
        return lambda tape, x, y, z: applied(tape, x, y, z)

    return one


def _declare_elementwise(
    index: int, step: Step, scalar: scalars.Scalar, plain: Step | None
) -> None:
    arity, one = scalars.arity_of(scalar), one_at_a_time(scalar)

    def on_scalars(tape: Tape, x: complex, y: complex = 0.0, z: complex = 0.0) -> complex:
        return one(tape, as_value(x), as_value(y), as_value(z))

    def over_vectors(
        tape: Tape, x: Cells | complex, y: Cells | complex, z: Cells | complex
    ) -> Cells:
        length = _common_length(_common_length(shape_of(x)[0], shape_of(y)[0]), shape_of(z)[0])
        result = np.empty(length, np.complex128)
        for k in range(length):
            result[k] = one(tape, element(x, k), element(y, k), element(z, k))
        return result

    vectors = core(over_vectors, str(index))

    def on_vectors(
        tape: Tape, x: Cells | complex, y: Cells | complex = 0.0, z: Cells | complex = 0.0
    ) -> Any:
        return vectors(tape, x, y, z)

    def on_arrays(
        tape: Tape, x: Cells | complex, y: Cells | complex = 0.0, z: Cells | complex = 0.0
    ) -> Any:
        shape = np.broadcast_shapes(shape_of(x), shape_of(y), shape_of(z))
        return vectors(tape, spread(x, shape), spread(y, shape), spread(z, shape)).reshape(shape)

    def on_constants(
        tape: Tape, x: Cells | complex, y: Cells | complex = 0.0, z: Cells | complex = 0.0
    ) -> Any:
        return plain(x, y)  # type: ignore[misc]

    def converted(
        tape: Tape, x: Cells | complex, y: Cells | complex = 0.0, z: Cells | complex = 0.0
    ) -> Any:
        return step(tape, _as_operand(x), _as_operand(y), _as_operand(z))

    @overload(step)
    def _step(tape: Type, x: Type, y: Type = 0.0, z: Type = 0.0) -> Body:
        operands = (x, y, z)[:arity]
        are_integers = all(isinstance(kind, types.Integer) for kind in operands)
        if _is_sequence_operation(plain, operands) or (are_integers and plain in _ON_INTEGERS):
            return on_constants
        if all(isinstance(kind, SCALARS) for kind in operands):
            return on_scalars
        if not all(isinstance(kind, (types.Array, *SCALARS, *SEQUENCES)) for kind in operands):
            return None
        ranks = [getattr(kind, "ndim", 0) for kind in operands if not isinstance(kind, SCALARS)]
        return converted if 0 in ranks else on_vectors if max(ranks) == 1 else on_arrays


#: Operations on two integers that may still be used as an index.
_ON_INTEGERS = (operator.add, operator.sub, np.maximum, np.minimum)


def _declare_in_place(update: Step, step: Step, plain: Step | None) -> None:
    def on_array(tape: Tape, target: Cells, x: Cells | complex) -> Any:
        target[:] = step(tape, target, x)
        return target

    def on_list(tape: Tape, target: list[complex], x: list[complex]) -> Any:
        target.extend(x)
        return target

    @overload(update)
    def _update(tape: Type, target: Type, x: Type) -> Body:
        if isinstance(target, types.Array):
            if not is_active(target):
                raise unsupported("an array of constants is updated in place with variables")
            return on_array
        if isinstance(target, types.List):
            return on_list if plain is operator.iadd and isinstance(x, SEQUENCES) else None
        return lambda tape, target, x: step(tape, target, x)


def _sum_of(tape: Tape, lane: Cells) -> complex:
    value, is_active = constant(0.0), False
    for item in lane:
        is_active |= is_variable(complex(item))
        value = plus(value, read(tape, complex(item))[:4], 0.0)[0]
    result = new_cell(tape, value + (NEW if is_active else 0.0,))
    for item in lane:
        link(tape, result, complex(item), IDENTITY)
    return result


def _declare_fold(
    index: int, step: Step, scalar: scalars.Scalar, empty: float | None, keep: bool
) -> None:
    one = one_at_a_time(scalar)

    def fold(tape: Tape, lane: Cells) -> Any:
        if len(lane) == 0:
            if empty is None:
                raise ValueError("cannot reduce an empty array")
            return complex(empty)
        result = complex(lane[0])
        for k in range(1, len(lane)):
            result = one(tape, result, complex(lane[k]), result)
        return result

    def running(tape: Tape, lane: Cells) -> Any:
        result = lane.astype(np.complex128)
        for k in range(1, len(lane)):
            result[k] = one(tape, result[k - 1], result[k], 0j)
        return result

    reduce = core(running if keep else _sum_of if scalar is scalars.add else fold, str(index))

    def of_all(tape: Tape, x: Cells, axis: int | None) -> Any:
        return reduce(tape, x.flatten())

    def vector(tape: Tape, x: Cells, axis: int | None) -> Any:
        if axis is not None and not -1 <= axis <= 0:
            raise ValueError("the axis is out of bounds")
        return reduce(tape, x)

    def by_lanes(tape: Tape, x: Cells, axis: int) -> Any:
        if not -x.ndim <= axis < x.ndim:
            raise ValueError("the axis is out of bounds")
        moved = x
        for k in range(axis % x.ndim, x.ndim - 1):
            moved = np.swapaxes(moved, k, k + 1)
        outer = moved.shape[:-1]
        lanes = moved.copy().reshape(-1, moved.shape[-1])
        result = np.empty((len(lanes), moved.shape[-1] if keep else 1), np.complex128)
        for k in range(len(lanes)):
            result[k] = reduce(tape, lanes[k])
        return _restored(result, outer, axis % x.ndim)

    @portable
    def _restored(result: Cells, outer: tuple[int, ...], axis: int) -> Any:
        return _unmoved(result.reshape((*outer, -1)), axis) if keep else result.reshape(outer)

    @overload(step, inline=False)
    def _step(tape: Type, x: Type, axis: Type) -> Body:
        if not isinstance(x, types.Array):
            return lambda tape, x, axis: step(tape, asarray(x), axis)
        if x.ndim == 1:
            return vector
        return of_all if isinstance(axis, types.NoneType) else by_lanes


@portable
def _unmoved(x: Cells, axis: int) -> Any:
    moved = x
    for k in range(x.ndim - 1, axis, -1):
        moved = np.swapaxes(moved, k, k - 1)
    return moved


@portable
def _by_constant(tape: Tape, matrix: Floats, x: Cells) -> Any:
    if matrix.shape[1] != x.shape[0]:
        raise ValueError("matmul: the shapes do not match")
    if matrix.size == 0 or not np.isfinite(matrix).all():
        return primitives.sum_along(tape, primitives.mul(tape, matrix, x), 1)
    return by_matrix(tape, np.ascontiguousarray(matrix.astype(np.float64)), x.copy())


_product: Step = primitives.product_of_matrices


@overload(_product, inline=False)
def _product_of_matrices(tape: Type, a: Type, b: Type) -> Body:
    def inner(tape: Tape, a: Cells, b: Cells) -> Any:
        if a.shape[-1] != len(b):
            raise ValueError("matmul: the shapes do not match")
        return primitives.sum_along(tape, primitives.mul(tape, a, b), -1)

    def by_columns(tape: Tape, a: Cells, b: Cells) -> Any:
        result = np.empty((a.shape[0], b.shape[1]), np.complex128)
        for k in range(b.shape[1]):
            result[:, k] = _product(tape, a, b[:, k])
        return result

    def by_rows(tape: Tape, a: Cells, b: Cells) -> Any:
        return _product(tape, b.T, a.T).T

    if not (isinstance(a, types.Array) and isinstance(b, types.Array)):
        return lambda tape, a, b: _product(tape, asarray(a), asarray(b))
    if not (1 <= a.ndim <= 2 and 1 <= b.ndim <= 2):
        raise unsupported("a product of arrays of rank above 2")
    if b.ndim == 2:
        return by_rows if a.ndim == 1 or (is_active(a) and not is_active(b)) else by_columns
    if a.ndim == 2 and not is_active(a):
        return lambda tape, a, b: _by_constant(tape, a, b.astype(np.complex128))
    return inner


@overload(primitives.dot_product, inline=False)
def _dot_product(tape: Type, a: Type, b: Type) -> Body:
    if isinstance(a, SCALARS) or isinstance(b, SCALARS):
        return lambda tape, a, b: primitives.mul(tape, a, b)
    return lambda tape, a, b: _product(tape, a, b)


@overload(routines.keep_axis, inline=False)
def _keep_axis(reduced: Type, x: Type, axis: Type) -> Body:
    if isinstance(reduced, SCALARS):
        ones = (1,) * getattr(x, "ndim", 1)
        return lambda reduced, x, axis: np.full(ones, reduced)
    return lambda reduced, x, axis: np.expand_dims(reduced, axis)


for _index, _entry in enumerate(primitives.ELEMENTWISE):
    _declare_elementwise(_index, *_entry)
for _update in primitives.IN_PLACE:
    _declare_in_place(*_update)
for _index, _fold in enumerate(primitives.FOLDS):
    _declare_fold(_index, *_fold)
