"""One operation on scalars: choose its rule from which operands are constant or identical.

Every backend runs this same code, so they all choose alike.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

from .cells.values import is_constant, number, same
from .markers import inlined, outlined
from .rules import arithmetic, curves, discontinuous, pairs, piecewise, user
from .rules.floats import HUGE, INF
from .rules.registry import RULES, Rule

Scalar = Callable[..., Any]

#: Each function that applies one rule. `preaccumulation` has a twin for each.
APPLIERS: list[tuple[Scalar, Rule]] = []


def applied(tape: Any, rule: Rule, operands: Sequence[Any], parameter: float) -> Any:
    if all(map(is_constant, operands)):
        return rule.jet(*map(number, operands), parameter)[0]
    return tape.apply(rule, operands, parameter)


@functools.cache
def applier(rule: Rule) -> Scalar:
    """The function (tape, operands, parameter) that applies a rule."""

    def apply(tape: Any, operands: tuple[Any, ...], parameter: float) -> Any:
        return (tape.overseer or applied)(tape, rule, operands, parameter)

    APPLIERS.append((apply, rule))
    return apply


def arity_of(scalar: Scalar) -> int:
    return scalar.__code__.co_argcount - 1


def literal(number: float) -> Any:
    """A number as an operand."""
    return number


def is_guarded(tape: Any) -> bool:
    """Whether this code runs inside an arm of a branch on a variable."""
    return bool(tape.arms)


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


@outlined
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


@outlined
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


neg, exp2 = unary(arithmetic.scale, -1.0), unary(curves.exponential, 2.0)
floor, ceil = unary(discontinuous.round_down), unary(discontinuous.round_up)
rint, require = unary(discontinuous.round_even), unary(discontinuous.require, 1.0)
maximum, minimum = idempotent(pairs.maximum), idempotent(pairs.minimum)
logaddexp, lmtd, meet = binary(pairs.logaddexp), binary(pairs.lmtd), binary(arithmetic.meet)
hypot_of_magnitudes, arrhenius = binary(pairs.hypot), with_constant(curves.arrhenius)
unit_step, elemental = with_constant(discontinuous.heaviside), with_constant(user.elemental)
interpolant = with_constant(piecewise.interpolant)
_at_least, _at_most = with_constant(discontinuous.at_least), with_constant(discontinuous.at_most)
#: The elementals that are declared with library spellings, by the name generated code uses.
ELEMENTALS = {rule.name: unary(rule) for rule in RULES if rule.spellings}
_absolute, _log = ELEMENTALS["absolute"], ELEMENTALS["log"]


@inlined
def greater(tape: Any, x: Any, y: Any) -> Any:
    return unit_step(tape, sub(tape, x, y), literal(0.0))


@inlined
def greater_equal(tape: Any, x: Any, y: Any) -> Any:
    return unit_step(tape, sub(tape, x, y), literal(1.0))


@inlined
def less(tape: Any, x: Any, y: Any) -> Any:
    return greater(tape, y, x)


@inlined
def less_equal(tape: Any, x: Any, y: Any) -> Any:
    return greater_equal(tape, y, x)


@inlined
def not_equal(tape: Any, x: Any, y: Any) -> Any:
    return unit_step(tape, _absolute(tape, sub(tape, x, y)), literal(0.0))


@inlined
def negation(tape: Any, condition: Any) -> Any:
    return sub(tape, literal(1.0), condition)


@inlined
def equal(tape: Any, x: Any, y: Any) -> Any:
    return negation(tape, not_equal(tape, x, y))


@inlined
def truth(tape: Any, x: Any) -> Any:
    return not_equal(tape, x, literal(0.0))


@inlined
def isfinite(tape: Any, x: Any) -> Any:
    """A lower bound is never infinite, so the largest float stands for infinity."""
    return less(tape, _absolute(tape, x), literal(HUGE))


@inlined
def isinf(tape: Any, x: Any) -> Any:
    return greater_equal(tape, _absolute(tape, x), literal(HUGE))


@inlined
def isnan(tape: Any, x: Any) -> Any:
    """False: a value that leaves a domain is an error here, and no NaN."""
    return greater(tape, minimum(tape, x, literal(0.0)), literal(INF))


@inlined
def sign(tape: Any, x: Any) -> Any:
    return sub(tape, mul(tape, unit_step(tape, x, literal(0.5)), literal(2.0)), literal(1.0))


@inlined
def trunc(tape: Any, x: Any) -> Any:
    above = floor(tape, maximum(tape, x, literal(0.0)))
    return add(tape, above, ceil(tape, minimum(tape, x, literal(0.0))))


@inlined
def within(tape: Any, x: Any, low: Any, high: Any) -> Any:
    if is_guarded(tape):  # The promise need not hold where the branch is not taken.
        return minimum(tape, maximum(tape, x, low), high)
    return _at_most(tape, _at_least(tape, x, low), high)


@inlined
def log_base(tape: Any, x: Any, base: Any) -> Any:
    return div(tape, _log(tape, x), _log(tape, base))


@inlined
def hypot(tape: Any, x: Any, y: Any) -> Any:
    return hypot_of_magnitudes(tape, _absolute(tape, x), _absolute(tape, y))


@inlined
def remainder(tape: Any, x: Any, size: Any) -> Any:
    """x % size. Only for a power of two does this round as Python does."""
    return sub(tape, x, mul(tape, floor(tape, div(tape, x, size)), size))
