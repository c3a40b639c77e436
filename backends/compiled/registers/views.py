"""Indices, views and shapes of arrays of registers and of derivatives.

An index is applied to the positions of the elements, so Numba's own rules for arrays decide it.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from numba import types

from ....runtime.cells import conversions
from ....runtime.registers import helpers
from ....runtime.registers.derivatives import DISCARD, ZERO
from ..jit import Body, Type, member, overload, stub, unsupported
from ..memory import rarely
from . import pairs
from .conversions import as_rows, from_rows, number_from, padded
from .kinds import (
    HIGHEST_RANK,
    SCALARS,
    ZEROS,
    Array,
    ArrayType,
    NumberType,
    PairsType,
    Placeholder,
    Rows,
    element_of,
    is_derivative,
    is_register,
    wrapper,
)
from .rows import pairs_at, set_pairs, spread, value_at

_positions, _picked, unpacked = stub(), stub(), stub()


@member(ArrayType, "shape")
def _shape(x: ArrayType) -> Body:
    start = HIGHEST_RANK - x.rank
    return lambda x: x.inner.shape[start:]


@member(ArrayType, "size")
def _size(x: ArrayType) -> Body:
    return lambda x: len(x.inner.row_of)


def _ndim(x: ArrayType | NumberType) -> Body:
    rank = x.rank
    return lambda x: rank


for _kind in (ArrayType, NumberType):
    member(_kind, "ndim")(_ndim)
    member(_kind, "copy", True)(lambda x: lambda x: x)
member(NumberType, "shape")(lambda x: lambda x: ())
member(NumberType, "size")(lambda x: lambda x: 1)
overload(np.shape)(lambda a: (lambda a: a.shape) if is_register(a) else None)
overload(np.size)(lambda a: (lambda a: a.size) if is_register(a) else None)
overload(np.ndim)(lambda a: (lambda a: a.ndim) if is_register(a) else None)


@overload(len, borrowing=True)
def _len(x: Type) -> Body:
    axis = HIGHEST_RANK - getattr(x, "rank", 0)
    return (lambda x: x.inner.shape[axis]) if isinstance(x, ArrayType) else None


@overload(_positions)
def _positions_of(x: ArrayType) -> Body:
    return (
        (lambda x: x.inner.row_of) if x.rank == 1 else (lambda x: x.inner.row_of.reshape(x.shape))
    )


@overload(_picked, inline=False)
def _picked_by_type(x: ArrayType, rows: Type) -> Body:
    """The elements of x's storage at these rows."""
    rank = getattr(rows, "ndim", 0)
    if rank > HIGHEST_RANK:
        return None
    finish = from_rows(ArrayType(x.element, rank, x.in_place) if rank else x.element)
    if not rank:
        return lambda x, rows: finish(
            Rows(x.inner.storage, np.full(1, rows), (1, 1, 1, 1), x.inner.header)
        )
    if rank == 1 and rows.layout == "C":  # Even then, `ravel` takes its time.
        return lambda x, rows: finish(
            Rows(x.inner.storage, rows, (1, 1, 1, len(rows)), x.inner.header)
        )
    return lambda x, rows: finish(
        Rows(x.inner.storage, rows.ravel(), padded(rows.shape), x.inner.header)
    )


@overload(operator.getitem, borrowing=True)
def _element(x: Type, index: Type) -> Body:
    if not (isinstance(x, ArrayType) and x.rank == 1 and isinstance(index, types.Integer)):
        return None

    def value(x: Array, index: int) -> Any:
        length = x.inner.shape[3]
        k = index + length if index < 0 else index
        if rarely(np.uint64(k) >= np.uint64(length)):
            raise IndexError("the index is out of bounds")
        return number(value_at(x.inner, k), x.inner.header)

    def derivative(x: Array, index: int) -> Any:
        length = x.inner.shape[3]
        return (
            pairs_at(x.inner, index + length if index < 0 else index, zero()) if length else zero()
        )

    if isinstance(x.element, NumberType):
        number = number_from(x.element)
        return value
    zero = pairs.zero_of(x.element)
    return derivative


@overload(operator.getitem, inline=False, boundscheck=True)
def _part(x: Type, index: Type) -> Body:
    if x in ZEROS or (isinstance(x, ArrayType) and index == types.ellipsis):
        return lambda x, index: x
    if not isinstance(x, ArrayType) or (x.rank == 1 and isinstance(index, types.Integer)):
        return None
    if isinstance(x.element, NumberType):
        return lambda x, index: _picked(x, _positions(x)[index])

    def of_derivative(x: Array, index: object) -> Any:
        return _picked(x, _positions(x)[index]) if x.size else DISCARD

    return of_derivative


@overload(operator.setitem, borrowing=True)
def _set_element(x: Type, index: Type, value: Type) -> Body:
    """The last part of `x_bar[index] += ...`. A view has been updated already."""
    if x in ZEROS or (isinstance(x, ArrayType) and not isinstance(value, PairsType)):
        return lambda x, index, value: None

    def of_vector(x: Array, index: int, value: pairs.Pairs) -> None:
        length = x.inner.shape[3]
        if length:
            set_pairs(x.inner, index + length if index < 0 else index, value)

    def of_array(x: Array, index: tuple[int, ...], value: pairs.Pairs) -> None:
        k = 0
        for own, length in zip(index, x.inner.shape[first:]):
            k = k * length + (own + length if own < 0 else own)
        if len(x.inner.row_of):
            set_pairs(x.inner, k, value)

    if not isinstance(x, ArrayType):
        return None
    first = HIGHEST_RANK - x.rank
    return of_vector if isinstance(index, types.Integer) else of_array


@member(ArrayType, "T")
def _transpose(x: ArrayType) -> Body:
    return lambda x: _picked(x, _positions(x).T)


@member(ArrayType, "transpose", True)
def _transposed(x: ArrayType, *axes: Type) -> Body:
    return lambda x, *axes: _picked(x, _positions(x).transpose(*axes))


@member(ArrayType, "reshape", True)
def _reshape(x: ArrayType, *shape: Type) -> Body:
    if is_register(x):
        return lambda x, *shape: _picked(x, x.inner.row_of.reshape(*shape))
    return lambda x, *shape: _picked(x, x.inner.row_of.reshape(*shape)) if x.size else DISCARD


for _name in ("ravel", "flatten"):
    member(ArrayType, _name, True)(lambda x: lambda x: _picked(x, x.inner.row_of))
for _name in ("ravel", "flatten", "reshape", "transpose"):
    member(Placeholder, _name, True)(lambda x, *given: lambda x, *given: x)


@overload(unpacked, inline=False)
def _unpacked(x: Type) -> Body:
    """The right side of `a, b = x`."""
    return (lambda x: [x[k] for k in range(len(x))]) if isinstance(x, ArrayType) else (lambda x: x)


@overload(helpers.indices)
def _indices(items: Type) -> Body:
    if isinstance(items, types.Integer):
        return lambda items: range(items)
    is_sequence = isinstance(items, ArrayType | types.Array | types.List | types.BaseTuple)
    return (lambda items: range(len(items))) if is_sequence else None


@overload(helpers.number)
def _number(x: Type) -> Body:
    return (lambda x: x) if isinstance(x, (NumberType, *SCALARS)) else None


@overload(helpers.zeros_like, inline=False)
def _zeros_like(x: Type) -> Body:
    if not is_register(x):
        return lambda x: DISCARD
    if not x.rank:
        raise unsupported("a number is indexed")
    width = 1 if x.element.real else 4
    wrap = wrapper(ArrayType(PairsType(width, True), x.rank, True))

    def zeros(x: Array) -> Any:
        own = x.inner
        return wrap(
            Rows(np.zeros(width * len(own.row_of)), np.arange(len(own.row_of)), own.shape, 0)
        )

    return zeros


@overload(helpers.finished)
def _finished(bar: Type) -> Body:
    if not isinstance(bar, ArrayType):
        return (lambda bar: ZERO) if bar in ZEROS else (lambda bar: bar)
    wrap = wrapper(ArrayType(bar.element, bar.rank))
    return lambda bar: wrap(bar.inner)


@overload(helpers.spread, inline=False)
def _spread(dot: Type, x: Type) -> Body:
    if not (is_derivative(dot) and isinstance(x, ArrayType)):
        return lambda dot, x: dot
    wrap = wrapper(ArrayType(element_of(dot), x.rank))
    return lambda dot, x: wrap(spread(as_rows(dot), x.inner.shape))


def _unchanged(x: Type) -> Body:
    return (lambda x: x) if is_register(x) else None


for _conversion in (conversions.array, conversions.asarray, conversions.floats):
    overload(_conversion)(_unchanged)
overload(conversions.scalar)(lambda x: _unchanged(x) if isinstance(x, NumberType) else None)


@overload(conversions.example)
def _example(x: Type) -> Body:
    if not is_register(x):
        return None
    return (lambda x: np.ones(x.shape)) if x.rank else (lambda x: 1.0)
