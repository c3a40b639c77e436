"""Between our types, constants, and the operands and rows that the rules and loops take."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from ....runtime.cells.conversions import asarray
from ....runtime.markers import portable, portable_inline
from ....runtime.preaccumulation import Operand
from ....runtime.rules.planes import constant
from ..jit import Body, Type, inner, overload, stub
from ..memory import bits_of, from_bits
from ..numba_private import Context, Dispatcher
from . import pairs
from .kinds import (
    HIGHEST_RANK,
    SEQUENCES,
    UNSET_TYPE,
    ArrayType,
    NumberType,
    PairsType,
    Rows,
    Shape,
    element_of,
    is_plain_array,
    is_plain_number,
    wrapper,
)
from .rows import ONE, combined, new_rows, pairs_at, set_pairs, set_value, value_at

#: each of a number, a register or a derivative
as_operand, as_rows, header_of = stub(), stub(), stub()


@portable_inline
def padded(shape: tuple[int, ...]) -> Shape:
    # Numba slices a tuple only by literals.
    return (ONE + shape)[-4:]  # type: ignore[return-value]


@overload(as_operand)
def _as_operand(x: Type) -> Body:
    if isinstance(x, NumberType):
        return lambda x: x.inner[:5]
    if x == UNSET_TYPE:
        return lambda x: constant(math.nan) + (0.0,)
    return (lambda x: constant(x * 1.0) + (0.0,)) if is_plain_number(x) else None


@overload(header_of, borrowing=True)
def _header_of(x: Type) -> Body:
    """A constant has none, and needs none."""
    if isinstance(x, NumberType):
        return lambda x: bits_of(x.inner[5])
    return (lambda x: x.inner.header) if isinstance(x, ArrayType) else (lambda x: 0)


@portable
def _one_row(value: Operand, header: int) -> Rows:
    rows: Rows = new_rows(ONE, 5, header)
    set_value(rows, 0, value)
    return rows


def _of_constants(x: np.ndarray[Any, Any]) -> Rows:
    rows: Rows = new_rows(padded(x.shape), 5, 0)
    for k, item in enumerate(x.flat):
        set_value(rows, k, as_operand(item))
    return rows


def _of_pairs(x: pairs.Pairs) -> Rows:
    rows: Rows = new_rows(ONE, pairs.width_of(x), 0)
    set_pairs(rows, 0, x)
    return rows


@overload(as_rows)
def _own_rows(x: Type) -> Body:
    return (lambda x: x.inner) if isinstance(x, ArrayType) else None


@overload(as_rows, inline=False)
def _as_rows(x: Type) -> Body:
    if isinstance(x, ArrayType):
        return None
    if isinstance(x, SEQUENCES):
        return lambda x: as_rows(asarray(x))
    if is_plain_array(x):
        return _of_constants if x.ndim <= HIGHEST_RANK else None
    return (
        _of_pairs if isinstance(x, PairsType) else lambda x: _one_row(as_operand(x), header_of(x))
    )


@functools.cache
def number_from(kind: NumberType) -> Dispatcher:
    """An operand and a header -> a register."""
    wrap = wrapper(kind)
    return inner(lambda value, header: wrap(value + (from_bits(header),)), forceinline=True)


@functools.cache
def from_rows(kind: Type) -> Dispatcher:
    """Rows -> a value of this type, which may be that of one number."""
    if isinstance(kind, ArrayType):
        return wrapper(kind)
    if isinstance(kind, NumberType):
        number = number_from(kind)
        return inner(lambda rows: number(value_at(rows, 0), rows.header))
    zero = pairs.zero_of(kind)
    return inner(lambda rows: pairs_at(rows, 0, zero()) if len(rows.row_of) else zero())


@functools.cache
def _converter(target: Type) -> Dispatcher:
    if isinstance(target, NumberType):
        number = number_from(target)
        return inner(lambda x: number(as_operand(x), 0), forceinline=True)
    finish, element, rank = from_rows(target), element_of(target), target.rank
    if not (isinstance(element, PairsType) and element.is_adjoint):
        return inner(lambda x: finish(as_rows(x)))
    zero = pairs.zero_of(element)
    return inner(lambda x: finish(combined(as_rows(x), as_rows(x), 0.0, rank, zero())))


def _cast(
    context: Context, builder: ir.IRBuilder, source: Type, target: Type, value: ir.Value
) -> ir.Value:
    """Where paths meet."""
    function = types.Dispatcher(_converter(target))
    signature = function.get_call_type(context.typing_context, (source,), {})
    return context.get_function(function, signature)(builder, [value])


for _source in (types.Number, types.Boolean):
    extending.lower_cast(_source, NumberType)(_cast)
for _source in (types.Array, ArrayType, PairsType):
    extending.lower_cast(_source, ArrayType)(_cast)
extending.lower_cast(ArrayType, PairsType)(_cast)
