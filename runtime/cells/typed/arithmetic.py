"""Operators and extrema, which mean other things on lists and on conditions."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import UnsupportedCode
from ...tapes import OnNan, Tape
from .. import primitives
from ..conversions import asarray, widen
from ..operands import operand
from ..primitives import Step
from ..values import (
    DOUBLE,
    FLOATS,
    PYTHON_FLOAT,
    InArray,
    Overwritten,
    Value,
    ValueArray,
    as_dtypes,
    holds_values,
    types_of,
)
from .declaring import STEPS, as_operator, declare, note_replaced, run, treating_nan, untyped
from .nonfinite import is_nan, may_be_nan, nan_is_tested, with_nans
from .results import NUMPY_BOOL, Typing, ambiguous, as_run, is_sequence

_NUMBERS, _COMMON = (float, int, np.float64), (DOUBLE, FLOATS, PYTHON_FLOAT)


def declare_operator(name: str, step: Step, plain: Callable[..., Any]) -> Step:
    typing = as_run(plain)

    def typed(tape: Tape, x: Any, y: Any) -> Any:
        own = x.types if type(x) is Value else type(x) in _NUMBERS and x == x and FLOATS
        other = y.types if type(y) is Value else type(y) in _NUMBERS and y == y and FLOATS
        if own in _COMMON and other in _COMMON and not tape.nans:  # by far the commonest case
            result = step(tape, x, y)
            if type(result) is Value:
                result.types = DOUBLE if DOUBLE in (own, other) else FLOATS
            return result
        if not holds_values((x, y)):
            return widen(plain(x, y))
        operands = [operand(x), operand(y)]
        if name in ("add", "mul") and any(map(is_sequence, operands)):
            if not any(isinstance(x, np.ndarray) for x in operands):
                return _on_sequences(tape, step, *operands)
        kinds, chosen = typing(tape, *operands), step
        if name == "power":
            kinds |= FLOATS if as_dtypes(kinds) != DOUBLE else set()
        elif name == "add" and np.bool_ in kinds:
            if kinds != NUMPY_BOOL:
                raise ambiguous("two conditions are added")
            note_replaced(tape, "conditions are added")
            chosen = primitives.maximum
        result = run(tape, chosen, kinds, operands)
        return result if name == "power" else with_nans(result, operands)

    declare(name, step, as_operator(typed) if name in ("div", "power") else typed)
    return STEPS[name]


def _on_sequences(tape: Tape, step: Step, x: Any, y: Any) -> Any:
    """`+` joins lists and `*` repeats them, unless the other operand is NumPy's."""
    other = y if is_sequence(x) else x
    if is_sequence(other) or type(other) in (int, bool):
        return step(tape, x, y)
    if step is primitives.mul and as_dtypes(types_of(other)) != DOUBLE:
        if type(other) is not Value:
            return step(tape, *(int(z) if z is other else z for z in (x, y)))
        raise UnsupportedCode(
            "a list is repeated a number of times that depends on a variable",
            "Make it an array, to multiply its items.",
        )
    return STEPS["mul" if step is primitives.mul else "add"](tape, asarray(x), asarray(y))


def declare_in_place(name: str, update: Step, typed_step: Step, plain: Callable[..., Any]) -> None:
    def typed(tape: Tape, target: Any, x: Any) -> Any:
        if type(target) is Value and type(target.types) is InArray and tape.is_on_one_path():
            result = typed_step(tape, target.retyped(as_dtypes(target.types)), x)
            target.types = Overwritten([object])
            return result.retyped(InArray(result.types)) if type(result) is Value else result
        if type(target) is Value or type(target) in _NUMBERS:
            return typed_step(tape, target, x)
        if not holds_values((target, x)):
            return plain(target, x)
        if not isinstance(target, list | np.ndarray):
            return typed_step(tape, target, x)
        if isinstance(target, list) and isinstance(x, np.ndarray) and plain is operator.iadd:
            note_replaced(tape, "an array is added to a list in place")
        if isinstance(operand(target), list) and not isinstance(x, np.ndarray):
            return update(tape, target, x)
        result = typed_step(tape, target, x)
        if isinstance(target, list):
            return result
        if np.shape(result) != target.shape:
            raise ValueError(f"an array of shape {target.shape} cannot take {np.shape(result)}")
        if isinstance(target, ValueArray) and np.float64 in target.types:
            target.types = DOUBLE  # Any other dtype would have raised.
        target[...] = result
        return target

    declare(name, update, typed)


def declare_extremum(name: str, step: Step, typing: Typing, on_nan: OnNan) -> None:
    is_builtin = on_nan is OnNan.SKIPS_SECOND
    neutral = -math.inf if step is primitives.maximum else math.inf

    def typed(tape: Tape, x: Any, y: Any) -> Any:
        if is_builtin and not holds_values((x, y)):
            return (max if step is primitives.maximum else min)(x, y)
        operands = [operand(x), operand(y)]
        if is_builtin and any(map(is_sequence, operands)):
            raise UnsupportedCode(
                "lists or tuples are compared, which Python does in order and not by element",
                "Compare their items, or use np.maximum or np.minimum.",
            )
        if any(may_be_nan(tape, z) for z in operands) and on_nan is not OnNan.SPREADS:
            raise nan_is_tested()
        kinds, nans = typing(tape, *operands), list(map(is_nan, operands))
        if not (np.any(nans[0]) or np.any(nans[1])):
            return run(tape, step, kinds, operands)
        note_replaced(tape, "an extremum with NaN")
        known = [np.where(n, neutral, untyped(asarray(z)))[()] for n, z in zip(nans, operands)]
        lost = {
            OnNan.SPREADS: nans[0] | nans[1],
            OnNan.SKIPS_EITHER: nans[0] & nans[1],
            OnNan.SKIPS_SECOND: nans[0],
        }[on_nan]
        return with_nans(run(tape, step, kinds, known), [np.where(lost, math.nan, 0.0)[()]])

    declare(name, step, treating_nan(on_nan, typed))
