"""The expressions of an .nl file. They run through the same steps as generated code."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ...runtime.cells import primitives, routines
from ...runtime.cells.values import Value
from ..recording import Recorder
from .tokens import Text

_OR, _AND, _NOT, _IF, _COUNT, _PIECEWISE = 20, 21, 34, 35, 59, 64
_FORALL, _EXISTS, _IMPLIES, _IFF = 70, 71, 72, 73
#: The later operands of these are evaluated only where the earlier ones have this truth value.
_SHORT_CIRCUITS = {_OR: False, _EXISTS: False, _AND: True, _FORALL: True}
_CHOICES = (_IF, _IMPLIES)
_ON_CONDITIONS = (*_SHORT_CIRCUITS, _NOT, _COUNT, _IFF, _IMPLIES)
_COMPARISONS = {
    22: "less", 23: "less_equal", 24: "equal", 28: "greater_equal", 29: "greater", 30: "not_equal",
    # atleast, atmost, exactly and their negations compare a number with a count
    62: "less_equal", 63: "greater_equal", 66: "equal", 67: "greater", 68: "less", 69: "not_equal",
}  # fmt: skip
_GIVE_CONDITIONS = {*_COMPARISONS, *_ON_CONDITIONS, 74, 75} - {_COUNT}
_ELEMENTALS = {
    15: "absolute", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10",
    43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh",
    51: "asin", 52: "acosh", 53: "acos", 77: "square", 79: "sigmoid",
}  # fmt: skip
_REFUSED = {
    4: "mod", 48: "atan2", 56: "precision", 57: "round", 58: "trunc", 61: "symbolic numberof",
    65: "symbolic if",
}  # fmt: skip


def _listed(fold: Callable[..., Any]) -> Callable[..., Any]:
    return lambda tape, *operands: fold(tape, list(operands), None)


def _number_of(tape: Recorder, value: Any, *others: Any) -> Any:
    return primitives.sum_along(
        tape, [0.0, *(primitives.equal(tape, value, x) for x in others)], None
    )


def _some_same(tape: Recorder, *operands: Any) -> Any:
    pairs = itertools.combinations(operands, 2)
    return primitives.amax(tape, [0.0, *(primitives.equal(tape, *pair) for pair in pairs)], None)


def _signed_power(tape: Recorder, x: Any, y: Any) -> Any:
    """|x|**y with the sign of x."""
    if type(y) is not Value and y > 0.0:  # Then it has no jump.
        sides = [primitives.maximum(tape, side, 0.0) for side in (x, primitives.neg(tape, x))]
        return primitives.sub(tape, *(primitives.power(tape, side, y) for side in sides))
    size = primitives.power(tape, routines.absolute(tape, x), y)
    return primitives.where(tape, primitives.less(tape, x, 0.0), primitives.neg(tape, size), size)


#: operator -> its number of operands, or 0 if a count follows, and its step
_OPERATORS: dict[int, tuple[int, Callable[..., Any]]] = {
    **{code: (1, primitives.ELEMENTALS[name]) for code, name in _ELEMENTALS.items()},
    **{code: (2, getattr(primitives, name)) for code, name in _COMPARISONS.items()},
    0: (2, primitives.add),
    1: (2, primitives.sub),
    2: (2, primitives.mul),
    3: (2, primitives.div),
    5: (2, primitives.power),
    6: (2, lambda tape, x, y: primitives.maximum(tape, primitives.sub(tape, x, y), 0.0)),
    11: (0, _listed(primitives.amin)),
    12: (0, _listed(primitives.amax)),
    13: (1, primitives.floor),
    14: (1, primitives.ceil),
    16: (1, primitives.neg),
    _OR: (2, primitives.maximum),
    _AND: (2, primitives.minimum),
    _NOT: (1, primitives.negation),
    _IF: (3, primitives.where),
    54: (0, _listed(primitives.sum_along)),
    55: (2, lambda tape, x, y: primitives.trunc(tape, primitives.div(tape, x, y))),
    _COUNT: (0, _listed(primitives.sum_along)),
    60: (0, _number_of),
    _FORALL: (0, _listed(primitives.amin)),
    _EXISTS: (0, _listed(primitives.amax)),
    _IMPLIES: (3, primitives.where),
    _IFF: (2, primitives.equal),
    74: (0, lambda tape, *operands: primitives.negation(tape, _some_same(tape, *operands))),
    75: (0, _some_same),
    76: (2, primitives.power),
    78: (2, primitives.power),
    80: (2, _signed_power),
}


@dataclass
class _Open:
    """An operator that waits for operands."""

    code: int
    count: int
    step: Callable[..., Any]
    operands: list[Any] = field(default_factory=list)

    def take(self, tape: Recorder, value: Any, is_condition: bool) -> None:
        """Add an operand. The next one need be defined only where it is evaluated."""
        position = len(self.operands)
        if not is_condition and (self.code in _ON_CONDITIONS or (self.code, position) == (_IF, 0)):
            value = primitives.not_equal(tape, value, 0.0)
        self.operands.append(value)
        is_last = position == self.count - 1
        if self.code in _CHOICES:
            if position:
                tape.leave()
            if not is_last:
                tape.enter(self.operands[:1], position == 0)
        elif self.code in _SHORT_CIRCUITS:
            for _ in range(position * is_last):
                tape.leave()
            if not is_last:
                tape.enter([value], _SHORT_CIRCUITS[self.code])


def _piecewise(tokens: Text) -> Callable[..., Any]:
    """A piecewise-linear term: slopes with breakpoints between them. It is 0 at 0."""
    tokens.row()
    count = tokens.count("slopes")
    numbers = []
    for _ in range(2 * count - 1):
        if (kind := tokens.kind()) not in "nsl":
            raise tokens.error("expected a slope or a breakpoint")
        numbers.append(tokens.number(kind))
    if count < 2:
        raise tokens.error("a piecewise-linear term needs two slopes")

    def step(tape: Recorder, x: Any) -> Any:
        terms = [primitives.mul(tape, numbers[0], x)]
        for before, at, after in zip(numbers[::2], numbers[1::2], numbers[2::2]):
            hinge = primitives.sub(tape, primitives.maximum(tape, x, at), max(at, 0.0))
            terms.append(primitives.mul(tape, after - before, hinge))
        return primitives.sum_along(tape, terms, None)

    return step


def _operator(tokens: Text) -> _Open:
    code = tokens.opcode()
    if code == _PIECEWISE:
        return _Open(code, 1, _piecewise(tokens))
    if code in _REFUSED:
        raise tokens.error(f"the operator {_REFUSED[code]} (o{code}) cannot be relaxed")
    if code not in _OPERATORS:
        raise tokens.error(f"o{code} is not an operator")
    count, step = _OPERATORS[code]
    if not count:
        tokens.row()
        if not (count := tokens.count("operands")):
            raise tokens.error("a list needs an operand")
    return _Open(code, count, step)


def read_expression(tokens: Text, tape: Recorder, variable: Callable[[], Any]) -> Any:
    """Read one expression, in prefix order. It keeps its own stack, so depth is no limit."""
    waiting: list[_Open] = []
    while True:
        kind = tokens.kind()
        if kind == "o":
            waiting.append(_operator(tokens))
            continue
        if kind in "fh":
            raise tokens.error("an external function cannot be relaxed")
        if kind not in "nslv":
            raise tokens.error(f"expected an expression, not a record of kind `{kind}`")
        value = variable() if kind == "v" else tokens.number(kind)
        is_condition = False
        while waiting:
            top = waiting[-1]
            top.take(tape, value, is_condition)
            if len(top.operands) < top.count:
                break
            value = waiting.pop().step(tape, *top.operands)
            is_condition = top.code in _GIVE_CONDITIONS
            value = value if type(value) is Value else float(value)
        else:
            return value
