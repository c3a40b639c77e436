"""`try` on variables: a branch on whether its body raises.

The body runs as an arm. Each operation that can raise takes the points where it does out of
that arm, and the handler is the other arm.
"""

from __future__ import annotations

import contextlib
import functools
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from .. import scalars
from ..errors import Error, NeedsCells, UnsupportedCode
from ..rules import arithmetic, curves, discontinuous, pairs
from ..rules.floats import HUGE
from ..rules.registry import Rule
from ..tapes import Arm, OnNan, OverBudget, Tape, current, relaxation_of
from . import conversions
from .typed import STEPS
from .typed.results import BOOL
from .values import NoValue, Value

Kind = type[BaseException]
_QUOTIENTS = (arithmetic.div, arithmetic.reciprocal, curves.arrhenius)
_POWERS = (curves.power, curves.exponential, pairs.variable_power, arithmetic.square)
_GROWING = (curves.exp, curves.expm1, curves.sinh, curves.cosh, curves.arrhenius, *_POWERS)
_PERIODIC = (curves.sin, curves.cos, curves.tan)
_ON_FINITE = (*_PERIODIC, discontinuous.round_down, discontinuous.round_up)
#: They say that a sweep has failed, and not that the user's function raises.
_OURS = (Error, OverBudget, RecursionError, MemoryError)


@dataclass
class Handler:
    kinds: tuple[Kind, ...]
    #: the position of its body in the tape's path
    depth: int
    #: where the body has not raised so far
    completes: Any = True


class _Raised(BaseException):
    """The user's function raises here at every point that is left in this handler's body."""

    def __init__(self, handler: Handler) -> None:
        self.handler = handler


def _listed(kinds: Any) -> tuple[Kind, ...]:
    if isinstance(kinds, tuple):
        return tuple(kind for part in kinds for kind in _listed(part))
    if not (isinstance(kinds, type) and issubclass(kinds, BaseException)):
        raise UnsupportedCode("`except` names what is no exception", "Name exception classes.")
    return (kinds,)


def _handler_of(tape: Tape, kind: Kind) -> Handler | None:
    return next((h for h in reversed(tape.handlers) if issubclass(kind, h.kinds)), None)


def _arms_in(tape: Tape, handler: Handler) -> list[Arm]:
    return [arm for arm in tape.path[handler.depth + 1 :] if not arm.runs_anyway]


def _truths(tape: Tape, handler: Handler) -> list[Any]:
    """For each arm that is open in a handler's body: whether the box takes it, or None."""
    decided = [(tape.decided(arm.conditions[0]), arm.holds) for arm in _arms_in(tape, handler)]
    return [None if type(truth) is Value else truth == holds for truth, holds in decided]


def errstate(tape: Tape, place: str, *modes: Any) -> None:
    """The start of a `with np.errstate`, with each keyword and its value. With none, its end."""
    tape.errstates.pop(place, None)
    if modes:
        tape.errstates[place] = dict(zip(modes[::2], modes[1::2]))
        _require_cells(tape)


def _numpys(tape: Tape, category: str) -> Kind | None:
    """What NumPy raises for "divide", "invalid", "over" or "under"."""
    for modes in reversed(tape.errstates.values()):
        if (mode := modes.get(category, modes.get("all"))) not in (None, "warn"):
            return FloatingPointError if mode == "raise" else None
    # A handler that names one of these counts on np.seterr, or on a filter of warnings.
    named = [kind for handler in tape.handlers for kind in handler.kinds if category != "under"]
    if FloatingPointError in named and not tape.errstates:
        return FloatingPointError
    return RuntimeWarning if RuntimeWarning in named else None


def _require_cells(tape: Tape) -> None:
    """Only cells show each element of an array."""
    if tape.handlers and tape.uses_registers:
        if any(_numpys(tape, category) for category in ("divide", "invalid", "over", "under")):
            raise NeedsCells


@contextlib.contextmanager
def try_(tape: Tape, kinds: Any = BaseException) -> Iterator[None]:
    """Around the body of a `try`. It starts a branch as `if_` does, and `completed` is its test."""
    handler, count = Handler(_listed(kinds), len(tape.path)), len(tape.handlers)
    tape.handlers.append(handler)
    _require_cells(tape)
    tape.overseer, errstates = oversee, dict(tape.errstates)
    tape.enter([True], True)
    try:
        yield
    except (_Raised, Exception) as error:
        if not _is_for(tape, handler, error):
            raise
        if tape.uses_registers:
            raise NeedsCells from None  # Their reverse sweep counts on the whole body.
        handler.completes = False
    while len(tape.path) > handler.depth + 1:
        tape.leave()
    del tape.handlers[count:]
    tape.completed, tape.errstates = handler.completes, errstates


def _is_for(tape: Tape, handler: Handler, error: BaseException) -> bool:
    if isinstance(error, _Raised):
        return error.handler is handler
    if isinstance(error, _OURS) and not isinstance(error, NoValue):
        return False
    if not issubclass(TypeError if isinstance(error, NoValue) else type(error), handler.kinds):
        return False
    if not all(_truths(tape, handler)):
        raise UnsupportedCode(
            f"an arm of a branch on a variable raises {error!r:.200}, inside a `try`",
            "Put the `try` inside that arm.",
        ) from error
    return True


def completed(tape: Tape) -> Any:
    """The condition that the body of the last `try` has not raised."""
    condition = tape.completed
    return condition.retyped(BOOL) if type(condition) is Value else condition


def atomic(tape: Tape, condition: Any) -> None:
    """For a body whose handler can see how far it has come."""
    if tape.decided(condition) is not True:
        raise midway()


def midway() -> UnsupportedCode:
    return UnsupportedCode(
        "this may raise inside a `try` after it has changed something that is read later",
        "Put the `try` around the one statement that raises.",
    )


def raises(tape: Tape, kind: Kind | None, condition: Any = True) -> bool:
    """The user's function raises this where the condition holds. Returns whether it is handled."""
    handler = _handler_of(tape, kind) if kind else None
    if handler is None:
        return False
    condition = tape.decided(condition)
    if condition is False or False in (truths := _truths(tape, handler)):
        return True
    if condition is True and all(truths):
        raise _Raised(handler)
    if tape.uses_registers and not tape.records:
        raise NeedsCells  # The condition needs slopes of its own.
    parts = [condition] * (condition is not True)
    for arm, truth in zip(_arms_in(tape, handler), truths):
        own = arm.conditions[0]
        parts += [] if truth else [own if arm.holds else scalars.negation(tape, own)]
    elsewhere = scalars.negation(tape, _all(tape, parts))
    earlier = [handler.completes] * (handler.completes is not True)
    handler.completes = _all(tape, [*earlier, elsewhere])
    tape.replace_arm(handler.depth, handler.completes)
    return True


def _all(tape: Tape, conditions: Sequence[Any]) -> Any:
    return functools.reduce(functools.partial(scalars.minimum, tape), conditions)


def _errors(tape: Tape, rule: Rule) -> tuple[Kind | None, Kind | None, Kind | None]:
    """What the user's own operation raises at a pole, outside its domain, and on overflow."""
    divide, invalid, over = (_numpys(tape, category) for category in ("divide", "invalid", "over"))
    is_math = tape.on_nan is OnNan.RAISES
    if rule is discontinuous.require:
        return None, AssertionError, None
    if rule is curves.arrhenius:
        at_pole = ZeroDivisionError if tape.on_python_floats else divide
        return at_pole, None, OverflowError if is_math else over
    if is_math:
        at_pole = ZeroDivisionError if rule is arithmetic.div else ValueError
        return at_pole, ValueError, OverflowError
    if tape.on_python_floats:  # Outside its domain a power is complex, which later code rejects.
        return ZeroDivisionError, TypeError, OverflowError
    return divide, invalid, over


def _at_pole(tape: Tape, rule: Rule, operands: Sequence[Any], parameter: float) -> Any:
    if rule is pairs.variable_power:
        x, y = operands
        return _all(tape, [scalars.equal(tape, x, 0.0), scalars.less(tape, y, 0.0)])
    if rule in _QUOTIENTS or (rule is curves.power and parameter < 0.0):
        return scalars.equal(tape, operands[-1], 0.0)
    return False


def _outside(tape: Tape, rule: Rule, operands: Sequence[Any], parameter: float) -> Any:
    x = operands[0]
    if rule is pairs.variable_power:
        is_fraction = scalars.greater(tape, operands[1], scalars.floor(tape, operands[1]))
        return _all(tape, [scalars.less(tape, x, 0.0), is_fraction])
    if rule is curves.power:
        return parameter % 1 != 0 and scalars.less(tape, x, 0.0)
    if rule is discontinuous.require:
        return scalars.negation(tape, x)
    if rule in _QUOTIENTS or not (rule.shape and rule.spellings):
        return False
    low, high = rule.shape(0.0, math.inf, parameter)[:2]
    # An open end is one float short of a whole number.
    is_open = low % 1 != 0 or (rule is curves.xlogx and tape.on_nan is not OnNan.SPREADS)
    beyond = scalars.greater_equal if is_open else scalars.greater
    if high < math.inf:
        return beyond(tape, scalars.ELEMENTALS["absolute"](tape, x), float(round(high)))
    return low > -math.inf and beyond(tape, float(round(low)), x)


def _note_numpys_apart(
    tape: Tape, rule: Rule, operands: Sequence[Any], parameter: float, *kinds: Kind | None
) -> None:
    """NumPy raises for only one of "divide" and "invalid". log(0) is the one and 0/0 the other."""
    at_pole, outside = kinds
    pole = _at_pole(tape, rule, operands, parameter)
    beyond = _outside(tape, rule, operands, parameter)
    if rule is arithmetic.div:
        raises(tape, outside, _all(tape, [pole, scalars.equal(tape, operands[0], 0.0)]))
        raises(tape, at_pole, _all(tape, [pole, scalars.not_equal(tape, operands[0], 0.0)]))
    elif rule.shape and rule.spellings and rule.shape(0.0, math.inf, parameter)[0] % 1 != 0:
        end = float(round(rule.shape(0.0, math.inf, parameter)[0]))
        size = (
            operands[0]
            if rule is not curves.atanh
            else _all(tape, [operands[0], scalars.mul(tape, operands[0], -1.0)])
        )
        raises(tape, at_pole, scalars.equal(tape, size, end))
        raises(tape, outside, scalars.less(tape, size, end))
    else:
        raises(tape, at_pole, pole)
        raises(tape, outside, beyond)


def _refuse_infinity(tape: Tape, x: Any) -> None:
    """`math` raises at infinity, where NumPy does not."""
    if not (_handler_of(tape, ValueError) or _handler_of(tape, OverflowError)):
        return
    if type(x) is Value and tape.records:  # It may have no ranges.
        may_be = bool(tape.extremes) and tape.decided(scalars.isinf(tape, x)) is not False
    else:
        may_be = max(map(abs, relaxation_of(x)[:2])) >= HUGE
    if may_be:
        raise UnsupportedCode(
            "this function may be given infinity, inside a `try`", "Test for that with `if`."
        )


def as_int(x: Any) -> Any:
    """`int`, `round` and `math.floor` raise at NaN, and at infinity."""
    tape = current()
    for kind, test in ((ValueError, "isnan"), (OverflowError, "isinf")):
        if type(x) is Value and _handler_of(tape, kind) and tape.may_leave_domain(x):
            raises(tape, kind, STEPS[test](tape, x))
    return conversions.as_int(x)


def _note_failures(tape: Tape, rule: Rule, operands: Sequence[Any], parameter: float) -> None:
    at_pole, outside, _ = _errors(tape, rule)
    if at_pole is not outside and FloatingPointError in (at_pole, outside):
        _note_numpys_apart(tape, rule, operands, parameter, at_pole, outside)
        return
    if at_pole and _handler_of(tape, at_pole):
        raises(tape, at_pole, _at_pole(tape, rule, operands, parameter))
    if not (outside and (handler := _handler_of(tape, outside))):
        return
    condition = _outside(tape, rule, operands, parameter)
    if outside is not TypeError:
        raises(tape, outside, condition)
    elif tape.decided(condition) is not False and False not in _truths(tape, handler):
        raise UnsupportedCode(
            "this power may be complex, and the `try` around it would take what follows from that",
            "Use math.pow, which raises ValueError, or test the sign with `if`.",
        )


def oversee(tape: Tape, rule: Rule, operands: Sequence[Any], parameter: float) -> Any:
    """Apply a rule inside a `try`, or on a tape that follows the box."""
    if tape.handlers and rule.inside:
        _note_failures(tape, rule, operands, parameter)
    if tape.handlers and rule in _ON_FINITE:
        _refuse_infinity(tape, operands[0])
    if tape.handlers and rule in _PERIODIC and type(operands[0]) is Value:
        # At a pole of its operand `math` raises. NumPy has no value there, so this covers it too.
        if _handler_of(tape, ValueError) and tape.may_leave_domain(operands[0]):
            raises(tape, ValueError, scalars.isinf(tape, operands[0]))
    result = scalars.applied(tape, rule, operands, parameter)
    if tape.handlers and rule in _GROWING:
        if (kind := _errors(tape, rule)[2]) and _handler_of(tape, kind):
            raises(tape, kind, scalars.isinf(tape, result))
    if tape.handlers and rule is curves.exp and tape.on_nan is not OnNan.RAISES:
        if (kind := _numpys(tape, "under")) and _handler_of(tape, kind):
            raises(tape, kind, scalars.less(tape, operands[0], math.log(sys.float_info.min)))
    if tape.follows_box and rule is discontinuous.heaviside and parameter in (0.0, 1.0):
        truth = tape.decided(result)
        truth = tape.path_finder(truth) if tape.path_finder and type(truth) is Value else truth
        return truth if type(truth) is Value else float(truth)
    return result
