"""The operators of registers, of derivatives and of slopes."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from ....runtime import scalars
from ....runtime.registers.derivatives import ZERO
from ..jit import Body, Type, member, overload
from ..state import rule_of
from . import pairs, rows
from .conversions import as_operand, as_rows, from_rows, header_of, number_from
from .kinds import (
    DISCARD_TYPE,
    ZEROS,
    Array,
    ArraySlopesType,
    MatrixSlopesType,
    Number,
    Operand,
    PairsType,
    Placeholder,
    SlopesType,
    element_of,
    is_derivative,
    is_register,
    of_rank,
    rank_of,
    sum_type,
)
from .pairs import added, scaled, through
from .rows import accumulate, combined, multiple, reduced, rescaled, through_blocks, through_matrix


def _of_registers(name: str, x: Type, y: Type) -> Body:
    ranks, scalar = [rank_of(x), rank_of(y)], getattr(scalars, name)
    if None in ranks:
        return None
    element, rank = element_of(x if is_register(x) else y), max(filter(None, ranks), default=0)
    rule, number = rule_of(scalar, element.real, True), number_from(element)

    def of_numbers(x: Number | float, y: Number | float) -> Any:
        header, a = header_of(x) | header_of(y), as_operand(x)
        return number(rule(header, a, as_operand(y), a)[0], header)

    if not rank:
        return of_numbers
    mapped, finish = (
        rows.mapping(scalar, name, element.real, True),
        from_rows(of_rank(element, rank)),
    )

    def of_arrays(x: Operand, y: Operand) -> Any:
        a = as_rows(x)
        return finish(mapped(header_of(x) | header_of(y), a, as_rows(y), a)[0])

    return of_arrays


def _of_derivatives(x: Type, y: Type, sign: float) -> Body:
    if y in ZEROS:
        return lambda x, y: x
    if x in ZEROS:
        return (lambda x, y: y) if sign > 0.0 else (lambda x, y: -y)
    if isinstance(x, PairsType) and x == y:
        return (
            (lambda x, y: added(x, y)) if sign > 0.0 else (lambda x, y: added(x, scaled(y, -1.0)))
        )
    kind, zero = sum_type(x, y), pairs.zero_of(element_of(x))
    finish, rank = from_rows(kind), kind.rank
    return lambda x, y: finish(combined(as_rows(x), as_rows(y), sign, rank, zero()))


def _is_linear(kind: Type) -> bool:
    return is_derivative(kind) or kind in ZEROS


def _declare_sum(plain: Callable[..., Any], in_place: Callable[..., Any], sign: float) -> None:
    @overload(plain)
    def _sum(x: Type, y: Type) -> Body:
        if is_register(x) or is_register(y):
            return _of_registers(plain.__name__, x, y)
        return _of_derivatives(x, y, sign) if _is_linear(x) and _is_linear(y) else None

    @overload(in_place)
    def _update(x: Type, y: Type) -> Body:
        if not (_is_linear(x) and _is_linear(y)):
            return None
        if x == DISCARD_TYPE:
            return lambda x, y: x
        if y in ZEROS or not getattr(x, "in_place", False):
            return _of_derivatives(x, y, sign)
        zero = pairs.zero_of(x.element)

        def update(x: Array, y: Array | pairs.Pairs) -> Any:
            accumulate(x.inner, as_rows(y), sign, zero())
            return x

        return update


_declare_sum(operator.add, operator.iadd, 1.0)
_declare_sum(operator.sub, operator.isub, -1.0)


def _scaling(derivative: Type, factor: Type, divides: bool) -> Body:
    rank = rank_of(factor)
    if derivative in ZEROS or rank is None:
        return (lambda x, y: x) if derivative in ZEROS else None
    if not (rank or derivative.rank):
        return (lambda x, y: scaled(x, 1.0 / y)) if divides else (lambda x, y: scaled(x, y * 1.0))
    element = element_of(derivative)
    finish, zero = from_rows(of_rank(element, max(rank, derivative.rank))), pairs.zero_of(element)
    if not rank:
        return lambda x, y: finish(multiple(x.inner, 1.0 / y if divides else y * 1.0, zero()))
    return lambda x, y: finish(rescaled(as_rows(x), as_rows(y), divides, zero()))


@overload(operator.mul)
def _mul(x: Type, y: Type) -> Body:
    if _is_linear(x) or _is_linear(y):
        return _scaling(x, y, False) if _is_linear(x) else lambda x, y: y * x
    return _of_registers("mul", x, y) if is_register(x) or is_register(y) else None


@overload(operator.truediv)
def _truediv(x: Type, y: Type) -> Body:
    if _is_linear(x):
        return _scaling(x, y, True)
    return _of_registers("div", x, y) if is_register(x) else None


@overload(operator.neg)
def _neg(x: Type) -> Body:
    return (lambda x: x * -1.0) if _is_linear(x) or is_register(x) else None


@overload(operator.matmul)
def _matmul(slopes: Type, x: Type) -> Body:
    is_ours = slopes in ZEROS or isinstance(slopes, SlopesType | ArraySlopesType | MatrixSlopesType)
    if not is_ours or slopes in ZEROS or x in ZEROS:
        return (lambda slopes, x: ZERO) if is_ours else None
    element = element_of(x)
    zero, lone = pairs.zero_of(element), from_rows(element)
    if isinstance(slopes, SlopesType):
        if x.rank:
            return lambda slopes, x: slopes @ lone(reduced(x.inner, rows.ONE, zero()))
        return lambda slopes, x: through(slopes.inner, x)
    if isinstance(slopes, MatrixSlopesType):
        vector = from_rows(of_rank(element, 1))
        return lambda slopes, x: vector(through_matrix(slopes.inner, as_rows(x), zero()))
    finish = from_rows(of_rank(element, slopes.ranks[not element.is_adjoint]))
    return lambda slopes, x: finish(through_blocks(slopes.inner, as_rows(x), zero()))


for _kind in (SlopesType, ArraySlopesType, MatrixSlopesType, Placeholder):
    member(_kind, "T")(lambda slopes: lambda slopes: slopes)
