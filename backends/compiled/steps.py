"""Compiled bodies for the steps. Types choose between scalars and arrays."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from numba import types

from ...runtime import scalars
from ...runtime.cells import primitives, routines
from ...runtime.cells.conversions import asarray
from ...runtime.rules.arithmetic import plus
from ...runtime.rules.floats import inlined, portable
from ...runtime.rules.planes import IDENTITY, constant
from .containers import SCALARS, SEQUENCES, as_value, is_active, unsupported
from .jit import cached, overload
from .matrices import by_matrix
from .tape import (
    Quiet,
    Real,
    compiled_only,
    declare_appliers,
    handle,
    link,
    mode_of,
    new_slot,
    relaxation,
    start_step,
)


def element(x: Any, k: int) -> Any:
    """Element k of a vector that may be broadcast, or the scalar itself."""
    return compiled_only()


def spread(x: Any, shape: Any) -> Any:
    """An operand as a vector over the result's shape, or the scalar itself."""
    return compiled_only()


def shape_of(x: Any) -> Any:
    return compiled_only()


@overload(element)
def _element(x: Any, k: Any) -> Any:
    if isinstance(x, types.Array):
        return lambda x, k: as_value(x[k if len(x) > 1 else 0])
    return lambda x, k: as_value(x)


@overload(spread, inline=False)
def _spread(x: Any, shape: Any) -> Any:
    if isinstance(x, types.Array):
        return lambda x, shape: np.broadcast_to(x, shape).flatten()
    return lambda x, shape: x


@overload(shape_of)
def _shape_of(x: Any) -> Any:
    return (lambda x: x.shape) if isinstance(x, types.Array) else (lambda x: (1,))


@inlined
def _common_length(first: int, second: int) -> int:
    if first != second and first != 1 and second != 1:
        raise ValueError("operands could not be broadcast together")
    return second if first == 1 else first


def _as_operand(x: Any) -> Any:
    return compiled_only()


@overload(_as_operand)
def _operand(x: Any) -> Any:
    if isinstance(x, types.Array) and x.ndim == 0:
        return lambda x: x.item()
    return (lambda x: asarray(x)) if isinstance(x, SEQUENCES) else (lambda x: x)


def _is_sequence_operation(plain: Any, operands: tuple[Any, ...]) -> bool:
    """Whether + joins or * repeats lists."""
    others = [kind for kind in operands if not isinstance(kind, (*SEQUENCES, types.Integer))]
    has_sequence = any(isinstance(kind, SEQUENCES) for kind in operands)
    return plain in (operator.add, operator.mul) and has_sequence and not others


def _declare_elementwise(index: int, step: Any, scalar: Any, plain: Any) -> None:
    arity = scalar.__code__.co_argcount - 1
    # Each operation is compiled once for all models. Only its inlining is repeated.
    padded = [
        lambda tape, x, y, z: scalar(tape, x),
        lambda tape, x, y, z: scalar(tape, x, y),
        lambda tape, x, y, z: scalar(tape, x, y, z),
    ][arity - 1]
    one = cached(padded, f"step{index}", forceinline=True, no_cpython_wrapper=True)

    def on_scalars(tape: Any, x: Any, y: Any = 0.0, z: Any = 0.0) -> Any:
        start_step(tape)
        return one(tape, as_value(x), as_value(y), as_value(z))

    def over_vectors(tape: Any, x: Any, y: Any, z: Any) -> Any:
        length = _common_length(_common_length(shape_of(x)[0], shape_of(y)[0]), shape_of(z)[0])
        result = np.empty(length, np.complex128)
        for k in range(length):
            result[k] = one(tape, element(x, k), element(y, k), element(z, k))
        return result

    vectors = cached(over_vectors, f"vectors{index}", no_cpython_wrapper=True)

    def on_vectors(tape: Any, x: Any, y: Any = 0.0, z: Any = 0.0) -> Any:
        start_step(tape)
        return vectors(tape, x, y, z)

    def on_arrays(tape: Any, x: Any, y: Any = 0.0, z: Any = 0.0) -> Any:
        start_step(tape)
        shape = np.broadcast_shapes(shape_of(x), shape_of(y), shape_of(z))
        return vectors(tape, spread(x, shape), spread(y, shape), spread(z, shape)).reshape(shape)

    def on_constants(tape: Any, x: Any, y: Any = 0.0, z: Any = 0.0) -> Any:
        start_step(tape)
        return plain(x, y)

    def converted(tape: Any, x: Any, y: Any = 0.0, z: Any = 0.0) -> Any:
        return step(tape, _as_operand(x), _as_operand(y), _as_operand(z))

    @overload(step)
    def _step(tape: Any, x: Any, y: Any = 0.0, z: Any = 0.0) -> Any:
        operands = (x, y, z)[:arity]
        whole = all(isinstance(kind, types.Integer) for kind in operands)
        if _is_sequence_operation(plain, operands) or (whole and plain in _WHOLE):
            return on_constants
        if all(isinstance(kind, SCALARS) for kind in operands):
            return on_scalars
        if not all(isinstance(kind, (types.Array, *SCALARS, *SEQUENCES)) for kind in operands):
            return None
        ranks = [getattr(kind, "ndim", 0) for kind in operands if not isinstance(kind, SCALARS)]
        return converted if 0 in ranks else on_vectors if max(ranks) == 1 else on_arrays


#: Operations on two integers that may still be used as an index.
_WHOLE = (operator.add, operator.sub, np.maximum, np.minimum)


def _declare_in_place(update: Any, step: Any, plain: Any) -> None:
    def on_array(tape: Any, target: Any, x: Any) -> Any:
        target[:] = step(tape, target, x)
        return target

    def on_list(tape: Any, target: Any, x: Any) -> Any:
        start_step(tape)
        target.extend(x)
        return target

    @overload(update)
    def _update(tape: Any, target: Any, x: Any) -> Any:
        if isinstance(target, types.Array):
            if not is_active(target):
                raise unsupported("an array of constants is updated in place with variables")
            return on_array
        if isinstance(target, types.List):
            return on_list if plain is operator.iadd and isinstance(x, SEQUENCES) else None
        return lambda tape, target, x: step(tape, target, x)


def _lane_total(tape: Any, lane: Any) -> Any:
    return compiled_only()


@overload(_lane_total, inline=False)
def _total(tape: Any, lane: Any) -> Any:
    real, quiet = mode_of(tape) in (Real, Quiet), mode_of(tape) is Quiet

    def total(tape: Any, lane: Any) -> complex:
        value, number, active = constant(0.0), 0.0, False
        for item in lane:
            x = complex(item)
            number += x.real
            active |= x.imag != 0.0
            if not real:
                value = plus(value, relaxation(tape, x), 0.0)[0]
        if quiet or not active:
            return complex(number)
        result = new_slot(tape, value)
        for item in lane:
            link(tape, result, complex(item), IDENTITY)
        return handle(result, number if real else 0.0)

    return total


def _declare_fold(index: int, step: Any, scalar: Any, empty: float | None, keep: bool) -> None:
    def fold(tape: Any, lane: Any) -> Any:
        if len(lane) == 0:
            if empty is None:
                raise ValueError("cannot reduce an empty array")
            return complex(empty)
        result = complex(lane[0])
        for k in range(1, len(lane)):
            result = scalar(tape, result, complex(lane[k]))
        return result

    def running(tape: Any, lane: Any) -> Any:
        result = lane.astype(np.complex128)
        for k in range(1, len(lane)):
            result[k] = scalar(tape, result[k - 1], result[k])
        return result

    body = (
        running
        if keep
        else (lambda tape, lane: _lane_total(tape, lane))
        if scalar is scalars.add
        else fold
    )
    reduce = cached(body, f"fold{index}", no_cpython_wrapper=True)

    def whole(tape: Any, x: Any, axis: Any) -> Any:
        start_step(tape)
        return reduce(tape, x.flatten())

    def vector(tape: Any, x: Any, axis: Any) -> Any:
        start_step(tape)
        if axis is not None and not -1 <= axis <= 0:
            raise ValueError("the axis is out of bounds")
        return reduce(tape, x)

    def by_lanes(tape: Any, x: Any, axis: int) -> Any:
        start_step(tape)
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
    def _restored(result: Any, outer: Any, axis: int) -> Any:
        return _unmoved(result.reshape((*outer, -1)), axis) if keep else result.reshape(outer)

    @overload(step, inline=False)
    def _step(tape: Any, x: Any, axis: Any) -> Any:
        if not isinstance(x, types.Array):
            return lambda tape, x, axis: step(tape, asarray(x), axis)
        if x.ndim == 1:
            return vector
        return whole if isinstance(axis, types.NoneType) else by_lanes


@portable
def _unmoved(x: Any, axis: int) -> Any:
    moved = x
    for k in range(x.ndim - 1, axis, -1):
        moved = np.swapaxes(moved, k, k - 1)
    return moved


@portable
def _by_constant(tape: Any, matrix: Any, x: Any) -> Any:
    if matrix.shape[1] != x.shape[0]:
        raise ValueError("matmul: the shapes do not match")
    if matrix.size == 0 or not np.isfinite(matrix).all():
        return primitives.total(tape, primitives.mul(tape, matrix, x), 1)
    return by_matrix(tape, np.ascontiguousarray(matrix.astype(np.float64)), x.copy())


@overload(primitives.product_of_matrices, inline=False)
def _product_of_matrices(tape: Any, a: Any, b: Any) -> Any:
    def inner(tape: Any, a: Any, b: Any) -> Any:
        if a.shape[-1] != len(b):
            raise ValueError("matmul: the shapes do not match")
        return primitives.total(tape, primitives.mul(tape, a, b), -1)

    def by_columns(tape: Any, a: Any, b: Any) -> Any:
        result = np.empty((a.shape[0], b.shape[1]), np.complex128)
        for k in range(b.shape[1]):
            result[:, k] = primitives.product_of_matrices(tape, a, b[:, k])
        return result

    def by_rows(tape: Any, a: Any, b: Any) -> Any:
        return primitives.product_of_matrices(tape, b.T, a.T).T

    if not (isinstance(a, types.Array) and isinstance(b, types.Array)):
        return lambda tape, a, b: primitives.product_of_matrices(tape, asarray(a), asarray(b))
    if not (1 <= a.ndim <= 2 and 1 <= b.ndim <= 2):
        raise unsupported("a product of arrays of rank above 2")
    if b.ndim == 2:
        return by_rows if a.ndim == 1 or (is_active(a) and not is_active(b)) else by_columns
    if a.ndim == 2 and not is_active(a):
        return lambda tape, a, b: _by_constant(tape, a, b.astype(np.complex128))
    return inner


@overload(primitives.dot_product, inline=False)
def _dot_product(tape: Any, a: Any, b: Any) -> Any:
    if isinstance(a, SCALARS) or isinstance(b, SCALARS):
        return lambda tape, a, b: primitives.mul(tape, a, b)
    return lambda tape, a, b: primitives.product_of_matrices(tape, a, b)


@overload(routines.keep_axis, inline=False)
def _keep_axis(reduced: Any, x: Any, axis: Any) -> Any:
    if isinstance(reduced, SCALARS):
        ones = (1,) * getattr(x, "ndim", 1)
        return lambda reduced, x, axis: np.full(ones, reduced)
    return lambda reduced, x, axis: np.expand_dims(reduced, axis)


declare_appliers()
for _index, _entry in enumerate(primitives.ELEMENTWISE):
    _declare_elementwise(_index, *_entry)
for _update in primitives.IN_PLACE:
    _declare_in_place(*_update)
for _index, _fold in enumerate(primitives.FOLDS):
    _declare_fold(_index, *_fold)
