"""Taylor coefficients along a line, by arithmetic on truncated power series."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.errors import UnsupportedCode
from ..runtime.rules import curves, pairs, piecewise, user
from ..runtime.rules.discontinuous import require
from ..runtime.rules.registry import RULES, Equation, Rule
from .graph import CONSTANT, LINEAR, Floats, Operations
from .intervals import SELECT


class Series:
    __array_ufunc__ = None

    def __init__(self, terms: Floats) -> None:
        self.terms = terms

    def _of(self, other: Any) -> Floats:
        return (other if type(other) is Series else self.constant(other)).terms

    def constant(self, value: float) -> Series:
        """One of the same length. Its other terms are 0, also where the value is infinite."""
        return Series(np.append(value, np.zeros(len(self.terms) - 1)))

    def __add__(self, other: Any) -> Series:
        return Series(self.terms + self._of(other))

    def __neg__(self) -> Series:
        return Series(-self.terms)

    def __sub__(self, other: Any) -> Series:
        return Series(self.terms - self._of(other))

    def __rsub__(self, other: Any) -> Series:
        return Series(self._of(other) - self.terms)

    def __mul__(self, other: Any) -> Series:
        if type(other) is not Series:
            return Series(self.terms * other)
        return Series(np.convolve(self.terms, other.terms)[: len(self.terms)])

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Series:
        divisor, quotient = self._of(other), self.terms.copy()
        for k in range(len(quotient)):
            quotient[k] = (quotient[k] - quotient[:k] @ divisor[k:0:-1]) / divisor[0]
        return Series(quotient)

    def __rtruediv__(self, other: Any) -> Series:
        return Series(self._of(other)) / self


def _curve(rule: Rule, x: Series, p: float = 0.0, equation: Equation | None = None) -> Series:
    """The value y and the slope d solve y' = d x' and d' = e x', where e is the rule's equation."""
    equation = equation or rule.equation
    assert equation
    y, d, size = x.constant(0.0), x.constant(0.0), len(x.terms)
    y.terms[0], d.terms[0], bend = rule.jet(float(x.terms[0]), p)
    speed, e = x.terms[1:] * np.arange(1, size), np.array([bend])
    for k in range(1, size):
        y.terms[k] = d.terms[:k] @ speed[k - 1 :: -1] / k
        if k > 1:
            known = [Series(part.terms[:k]) for part in (x, y, d)]
            e = (known[0].constant(0.0) + equation(known[0], known[1], known[2], p)).terms
        d.terms[k] = e @ speed[k - 1 :: -1] / k
    return y


def _polynomial(coefficients: Any, x: Series) -> Series:
    """The coefficients start at the constant."""
    total = x.constant(0.0)
    for coefficient in coefficients[::-1]:
        total = total * x + coefficient
    return total


def _power(x: Series, p: float) -> Series:
    if p % 1 or not 0 <= p < 2**20:
        return _curve(curves.power, x, p)
    result = x.constant(1.0)  # By squaring, since the equation divides by x.
    for bit in f"{int(p):b}":
        result = result * result * x if bit == "1" else result * result
    return result


def _lmtd(a: Series, b: Series) -> Series:
    u = (a - b) / b
    if abs(u.terms[0]) > 0.25:
        return (a - b) / _curve(curves.log1p, u)
    k = np.arange(40 + 3 * len(u.terms))  # log1p(u) / u, which is 0 / 0 where they are equal
    return b / _polynomial((-1.0) ** k / (k + 1), u)


def _starts_below_zero(x: Series) -> bool:
    """For small t > 0."""
    return bool(next(filter(None, x.terms), 0.0) < 0.0)


def _root(x: Series) -> Series:
    """A power of t is taken out first, since the root has no series at 0."""
    half, is_odd = divmod(int(np.argmax(x.terms != 0.0)), 2)
    if is_odd or not half:
        return _curve(curves.sqrt, x)
    rest = _curve(curves.sqrt, Series(x.terms[2 * half :])).terms
    return Series(np.concatenate([np.zeros(half), rest, np.full(half, np.nan)]))


def _logaddexp(a: Series, b: Series) -> Series:
    a, b = (a, b) if a.terms[0] >= b.terms[0] else (b, a)
    return a + _curve(curves.log1p, _curve(curves.exp, b - a))


def _interpolant(x: Series, table: float) -> Series:
    origin, *terms = piecewise.row_at(table, float(x.terms[0]))
    return _polynomial(terms, x - origin)


def _declared(x: Series, index: float) -> Series | None:
    declaration, at, count = user.DECLARED[int(index)], float(x.terms[0]), len(x.terms)
    if declaration.equation:
        return _curve(user.elemental, x, index, declaration.equation)
    assert declaration.coefficients
    terms = declaration.coefficients(at, count)
    return None if terms is None else _polynomial(terms, x - at)


#: by the rule's name
_FORMULAS: dict[str, Callable[..., Series | None]] = {
    user.elemental.name: _declared,
    "mul": lambda a, b, p: a * b,
    "joint_mul": lambda a, b, p: a * b,
    "division": lambda a, b, p: a / b,
    "square": lambda x, p: x * x,
    "power": _power,
    pairs.variable_power.name: lambda a, b, p: _curve(curves.exp, b * _curve(curves.log, a)),
    "sqrt": lambda x, p: _root(x),
    "hypot": lambda a, b, p: _root(a * a + b * b),
    "absolute": lambda x, p: -x if _starts_below_zero(x) else x,
    "relu": lambda x, p: x.constant(0.0) if _starts_below_zero(x) else x,
    "max": lambda a, b, p: b if _starts_below_zero(a - b) else a,
    "min": lambda a, b, p: a if _starts_below_zero(a - b) else b,
    "lmtd": lambda a, b, p: _lmtd(a, b),
    "logaddexp": lambda a, b, p: _logaddexp(a, b),
    "interpolant": _interpolant,
}
#: These are linear between their kinks, as steps are.
_STRAIGHT = {*"meet within solved divide_by".split(), require.name}


def _applied(rule: Rule, operands: list[Series], p: float) -> Series | None:
    """None if the rule does not know so many derivatives."""
    if formula := _FORMULAS.get(rule.name):
        return formula(*operands, p)
    if rule.equation:
        return _curve(rule, operands[0], p)
    jet = rule.jet(*(float(x.terms[0]) for x in operands), p)
    steps = [Series(np.append(0.0, x.terms[1:])) for x in operands]
    assert rule.family == "step" or rule.name in _STRAIGHT
    parts = [x * float(slope) for slope, x in zip(jet[1:], steps) if slope]
    return sum(parts, steps[0].constant(jet[0]))


def coefficients(source: Operations, x: Floats, direction: Floats, order: int) -> Floats:
    """A row for each output. The list has no solves."""
    line = np.zeros((len(x), order + 2))
    line[:, 0], line[:, 1] = x, direction
    found, zero = [Series(row[: order + 1]) for row in line], Series(np.zeros(order + 1))
    for k, node in enumerate(source.nodes[len(x) :], len(x)):
        operands = [found[j] for j in node.operands]
        result: Series | None
        if node.code in (CONSTANT, LINEAR):
            terms = (w * own for w, own in zip(node.weights, operands) if w)
            result = sum(terms, zero + node.parameter)
        elif node.code == SELECT:
            result = operands[1 if operands[0].terms[0] > 0.5 else 2]
        elif not any(own.terms[1:].any() for own in operands):  # Its slope may be infinite.
            values = (float(own.terms[0]) for own in operands)
            result = zero.constant(RULES[node.code].jet(*values, node.parameter)[0])
        elif (result := _applied(RULES[node.code], operands, node.parameter)) is None:
            raise UnsupportedCode(
                "neither this elemental nor its derivatives are written in supported Python",
                "Write `derivative` so, or ask for an order of at most 2.",
                source.places.get(k),
            )
        found.append(result)
    return np.array([found[k].terms for k in source.outputs]).reshape(-1, order + 1)
