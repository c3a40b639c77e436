"""One operation on scalars: choose its rule from which operands are constant or identical.

Every backend runs this same code, so they all choose alike.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from .cells.values import is_constant, number, same
from .rules import arithmetic, curves, discontinuous, pairs
from .rules.floats import INF, inlined, portable
from .rules.registry import Rule

Scalar = Callable[..., Any]

#: Each function that applies one rule. The compiled backend gives them its own bodies.
APPLIERS: list[tuple[Scalar, Rule]] = []


@functools.cache
def applier(rule: Rule) -> Scalar:
    """The function (tape, operands, parameter) that applies a rule."""

    def apply(tape: Any, operands: tuple[Any, ...], parameter: float) -> Any:
        if all(map(is_constant, operands)):
            return rule.jet(*map(number, operands), parameter)[0]
        return tape.apply(rule, operands, parameter)

    APPLIERS.append((apply, rule))
    return apply


def unary(rule: Rule, parameter: float = 0.0) -> Scalar:
    apply = applier(rule)
    return inlined(lambda tape, x: apply(tape, (x,), parameter))


def binary(rule: Rule) -> Scalar:
    apply = applier(rule)
    return inlined(lambda tape, x, y: apply(tape, (x, y), 0.0))


def idempotent(rule: Rule) -> Scalar:
    """A rule of two values with f(x, x) = x."""
    apply = applier(rule)

    @inlined
    def scalar(tape: Any, x: Any, y: Any) -> Any:
        if not is_constant(x) and same(x, y):
            return _scale(tape, (x,), 1.0)
        return apply(tape, (x, y), 0.0)

    return scalar


def with_constant(rule: Rule) -> Scalar:
    """A rule of one value, whose parameter is given as a second, constant operand."""
    apply = applier(rule)
    return inlined(lambda tape, x, p: apply(tape, (x,), number(p)))


_scale, _divide_by = applier(arithmetic.scale), applier(arithmetic.divide_by)
_square, _reciprocal = applier(arithmetic.square), applier(arithmetic.reciprocal)
_sub, _mul, _div = applier(arithmetic.sub), applier(arithmetic.mul), applier(arithmetic.div)
_sqrt, _power = applier(curves.sqrt), applier(curves.power)
_exponential, _variable_power = applier(curves.exponential), applier(pairs.variable_power)
_select = applier(discontinuous.select)
add = binary(arithmetic.add)


@inlined
def sub(tape: Any, x: Any, y: Any) -> Any:
    if not is_constant(x) and same(x, y):
        return _scale(tape, (x,), 0.0)
    return _sub(tape, (x, y), 0.0)


@inlined
def mul(tape: Any, x: Any, y: Any) -> Any:
    if is_constant(x) or is_constant(y):
        factor, other = (x, y) if is_constant(x) else (y, x)
        if abs(number(factor)) < INF:
            return _scale(tape, (other,), number(factor))
    elif same(x, y):
        return _square(tape, (x,), 0.0)
    return _mul(tape, (x, y), 0.0)


@portable
def _one(tape: Any, x: Any) -> Any:
    """x/x, as 1 + 0 * (1/x). That keeps its domain, and NumPy's NaN at 0."""
    return add(tape, _power(tape, (x,), 0.0), _scale(tape, (_reciprocal(tape, (x,), 0.0),), 0.0))


@inlined
def div(tape: Any, x: Any, y: Any) -> Any:
    if is_constant(y) and 1e-300 < abs(number(y)) < INF:
        return _divide_by(tape, (x,), number(y))
    if not is_constant(x) and same(x, y):
        return _one(tape, x)
    return _div(tape, (x, y), 0.0)


@portable
def _other_power(tape: Any, x: Any, y: Any) -> Any:
    if is_constant(y):
        exponent = number(y)
        if exponent == 1.0:
            return _scale(tape, (x,), 1.0)
        if exponent == -1.0:
            return _reciprocal(tape, (x,), 0.0)
        if exponent == 0.5:
            return _sqrt(tape, (x,), 0.0)
        if abs(exponent) < INF:
            return _power(tape, (x,), exponent)
    elif is_constant(x) and 0.0 < number(x) < INF:
        return _exponential(tape, (y,), number(x))
    return _variable_power(tape, (x, y), 0.0)


@inlined
def power(tape: Any, x: Any, y: Any) -> Any:
    if is_constant(y) and number(y) == 2.0:
        return _square(tape, (x,), 0.0)
    return _other_power(tape, x, y)


@inlined
def select(tape: Any, condition: Any, x: Any, y: Any) -> Any:
    if is_constant(condition):
        return x if number(condition) != 0.0 else y
    return _select(tape, (condition, x, y), 0.0)
