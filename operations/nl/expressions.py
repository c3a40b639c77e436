"""The expressions of an .nl file. They run through the same steps as generated code."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ...runtime import routines, steps
from ...runtime.values import Value
from ..recording import Recorder
from .tokens import Text

_IF, _PIECEWISE, _ROUND, _TRUNCATE = 35, 64, 57, 58
_ELEMENTALS = {
    15: "absolute", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10",
    43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh",
    51: "asin", 52: "acosh", 53: "acos", 77: "square",
}  # fmt: skip
_REFUSED = {
    4: "mod", 48: "atan2", 56: "precision", 60: "numberof", 61: "symbolic numberof",
    62: "atleast", 63: "atmost", 65: "symbolic if", 66: "exactly", 67: "!atleast", 68: "!atmost",
    69: "!exactly", 72: "implies", 73: "iff", 74: "alldiff", 75: "!alldiff",
}  # fmt: skip


def _listed(fold: Callable[..., Any]) -> Callable[..., Any]:
    return lambda tape, *operands: fold(tape, list(operands), None)


#: operator -> its number of operands, or 0 if a count follows, and its step
_OPERATORS: dict[int, tuple[int, Callable[..., Any]]] = {
    **{code: (1, steps.ELEMENTALS[name]) for code, name in _ELEMENTALS.items()},
    0: (2, steps.add),
    1: (2, steps.sub),
    2: (2, steps.mul),
    3: (2, steps.div),
    5: (2, steps.power),
    6: (2, lambda tape, x, y: steps.maximum(tape, steps.sub(tape, x, y), 0.0)),
    11: (0, _listed(steps.amin)),
    12: (0, _listed(steps.amax)),
    13: (1, steps.floor),
    14: (1, steps.ceil),
    16: (1, steps.neg),
    20: (2, steps.maximum),
    21: (2, steps.minimum),
    22: (2, routines.less),
    23: (2, routines.less_equal),
    24: (2, routines.equal),
    28: (2, routines.greater_equal),
    29: (2, routines.greater),
    30: (2, routines.not_equal),
    34: (1, lambda tape, x: steps.sub(tape, 1.0, x)),
    _IF: (3, routines.where),
    54: (0, _listed(steps.total)),
    55: (2, lambda tape, x, y: routines.trunc(tape, steps.div(tape, x, y))),
    59: (0, _listed(steps.total)),
    70: (0, _listed(steps.amin)),
    71: (0, _listed(steps.amax)),
    76: (2, steps.power),
    78: (2, steps.power),
}
_REFUSED |= {_ROUND: "round", _TRUNCATE: "trunc"}


@dataclass
class _Open:
    """An operator that waits for operands."""

    code: int
    count: int
    step: Callable[..., Any]
    operands: list[Any] = field(default_factory=list)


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
        terms = [steps.mul(tape, numbers[0], x)]
        for before, at, after in zip(numbers[::2], numbers[1::2], numbers[2::2]):
            hinge = steps.sub(tape, steps.maximum(tape, x, at), max(at, 0.0))
            terms.append(steps.mul(tape, after - before, hinge))
        return steps.total(tape, terms, None)

    return step


def _operator(tokens: Text) -> _Open:
    code = tokens.integer()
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
        while waiting:
            top = waiting[-1]
            top.operands.append(value)
            if top.code == _IF:  # Each alternative need be defined only where it is chosen.
                if len(top.operands) > 1:
                    tape.leave()
                if len(top.operands) < 3:
                    tape.enter(top.operands[:1], len(top.operands) == 1)
            if len(top.operands) < top.count:
                break
            value = waiting.pop().step(tape, *top.operands)
            value = value if type(value) is Value else float(value)
            tape.marks.clear()
        else:
            return value
