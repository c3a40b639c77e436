"""Comparisons, questions about a value, and choices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import NeedsCells, UnsupportedCode
from ...rules.floats import HUGE
from ...tapes import OnNan, Tape
from .. import primitives
from ..columns import Column, refuse_labels
from ..conversions import asarray, constant
from ..operands import operand
from ..primitives import Step
from ..values import (
    DOUBLE,
    FLOATS,
    InArray,
    Types,
    Value,
    ValueArray,
    as_dtypes,
    holds_values,
    types_of,
)
from .declaring import STEPS, declare, note_replaced, run, treating_nan
from .nonfinite import (
    is_nan,
    may_be_nan,
    nan_is_tested,
    note_nans,
    refuse_largest,
    values_in,
    with_infinity,
    with_nans,
)
from .results import BOOL, NUMPY_BOOL, TRUTHS, as_run, either, is_array, is_sequence

_MOST_MEMBERS = 10_000


def declare_comparison(name: str, plain: Callable[..., Any]) -> None:
    step, typing = getattr(primitives, name), as_run(plain)

    def typed(tape: Tape, x: Any, y: Any) -> Any:
        if not holds_values((x, y)) or (name in ("equal", "not_equal") and _is_text(x, y)):
            return plain(*(0.0 if type(z) is Value else z for z in (x, y)))
        operands = [operand(x), operand(y)]
        if any(map(is_sequence, operands)) and not any(isinstance(z, np.ndarray) for z in operands):
            if all(map(is_sequence, operands)) or not all(types_of(z) == DOUBLE for z in operands):
                raise UnsupportedCode(
                    "lists or tuples are compared, which Python does in order and not by element",
                    "Compare their items, or make them arrays.",
                )
        if any(may_be_nan(tape, z) for z in operands):
            raise nan_is_tested()
        kinds = typing(tape, *operands)
        if tape.extremes and (limited := with_infinity(tape, plain, *operands)):
            return run(tape, limited[0], kinds, limited[1])
        result = run(tape, step, kinds, operands)
        for nans in filter(np.any, map(is_nan, operands)):
            note_replaced(tape, "a comparison with NaN")
            if not isinstance(result, np.ndarray):
                return min(kinds, key=str)(name == "not_equal")
            result[np.broadcast_to(nans, result.shape)] = name == "not_equal"
        return result

    declare(name, step, typed)


def _is_text(x: Any, y: Any) -> bool:
    """Whether one side is text or None, which no number equals."""
    kinds = {type(x), type(y)}
    return Value in kinds and bool(kinds & {str, type(None)})


def declare_logical(name: str, step: Step) -> None:
    """`and` or `&`, `or` or `|`, of conditions."""

    def typing(tape: Tape, x: Any, y: Any) -> Types:
        for z in (x, y):
            if not types_of(z) <= TRUTHS and not np.isin(constant(z), (0, 1)).all():
                raise UnsupportedCode(
                    "`&` and `|` apply to conditions only",
                    "Compare first, as in (x > 0) & (y > 0).",
                )
        kinds = either(tape, x, y)
        return kinds | NUMPY_BOOL if kinds <= TRUTHS else kinds

    deciding = step is primitives.maximum

    def typed(tape: Tape, x: Any, y: Any) -> Any:
        operands = [operand(x), operand(y)]
        if not holds_values(operands):
            return x | y if deciding else x & y
        kinds = typing(tape, *operands)
        # A constant may decide it, and then rules out an arm that could not even run.
        for z in () if any(map(is_array, operands)) else operands:
            if type(z) is not Value and bool(z) == deciding:
                return z
        return run(tape, step, kinds, operands)

    declare(name, step, typed)


def choose(tape: Tape, condition: Any, x: Any, y: Any, kinds: Types | None = None) -> Any:
    """x where the condition holds, else y. Unless `kinds` are given, each keeps its type."""
    operands = [operand(condition), operand(x), operand(y)]
    result = run(tape, primitives.where, kinds or either(tape, *operands[1:]), operands)
    for z in operands[1:]:
        if isinstance(z, float) and abs(z) >= HUGE:
            tape.extremes.add(abs(z))
            tape.hides_nan = True  # as inf - inf is
    for nans in filter(np.any, map(is_nan, operands[1:])):
        note_nans(tape, np.asarray(result)[np.broadcast_to(nans, np.shape(result))])
    return result


def where(tape: Tape, condition: Any, x: Any, y: Any) -> Any:
    kinds = as_run(_where_of_numbers, True)(tape, operand(x), operand(y))
    result = choose(tape, condition, x, y, kinds)
    if type(result) is Value:
        return result.retyped(InArray(result.types))
    return result.view(ValueArray) if type(result) is Column else result


def _where_of_numbers(x: Any, y: Any) -> Any:
    return np.where(True, x, y)[()]


def declare_narrowing(name: str, step: Step) -> None:
    """Narrow a value by a bound that its arm's condition gives. It keeps its type."""

    def typed(tape: Tape, x: Any, bound: Any) -> Any:
        if (
            not holds_values(x)
            or np.any(is_nan(operand(bound)))
            or np.shape(bound) not in ((), np.shape(x))
        ):
            return x
        data = operand(x)
        kinds = types_of(data)
        if as_dtypes(kinds) != DOUBLE and not np.all(np.mod(bound, 1) == 0):
            kinds |= FLOATS
        return with_nans(run(tape, step, kinds, [data, operand(bound)]), [data])

    declare(name, step, typed)


def declare_finiteness(name: str, plain: Callable[..., Any]) -> None:
    step = getattr(primitives, name)

    def typed(tape: Tape, x: Any) -> Any:
        values = values_in(x) if holds_values(x) else []
        if may_be_nan(tape, x):
            raise nan_is_tested()
        if name == "isnan":
            is_known = not any(map(tape.may_leave_domain, values))
        else:  # A variable is finite.
            is_known = all(value.identity in tape.inputs for value in values)
        if is_known:
            if not holds_values(x):
                return plain(x)
            data = np.asarray(asarray(x))
            numbers = [1.0 if type(item) is Value else item for item in data.flat]
            return plain(np.reshape(np.array(numbers, float), data.shape))
        refuse_largest(tape)
        result = run(tape, step, TRUTHS, [operand(x)])
        if np.any(nans := is_nan(x)):
            result[nans] = name == "isnan"
        return result

    declare(name, step, treating_nan(OnNan.HOLDS, typed) if name == "isnan" else typed)


def contains(tape: Tape, x: Any, container: Any) -> Any:
    """`x in container`."""
    keys = list(container) if isinstance(container, dict) else container
    if not holds_values((x, keys)):
        return x in container
    if type(container) is Column:
        raise refuse_labels("is searched with `in`")
    is_listed = isinstance(keys, list | tuple | set | frozenset | range | np.ndarray)
    if not is_listed or is_array(x) or len(keys) > _MOST_MEMBERS:
        raise UnsupportedCode(
            f"`in` on a variable takes a number, and a container of up to {_MOST_MEMBERS:,} items",
            "Compare with <= and >=, or with == and `or`.",
        )
    found: Any = False
    for item in asarray(keys).flat if isinstance(keys, np.ndarray) else keys:
        if is_sequence(item) or isinstance(item, dict):
            continue
        found = STEPS["either"](tape, found, STEPS["equal"](tape, x, item))
    return found.retyped(BOOL) if type(found) is Value else bool(found)


def identical(tape: Tape, x: Any, y: Any) -> Any:
    """`x is y`."""
    value, other = (x, y) if type(x) is Value else (y, x)
    if type(value) is Value and type(other) is bool and types_of(value) == BOOL:
        return run(tape, primitives.equal, BOOL, [value, other])
    if type(value) is Value:
        might_be = type(other) is Value or type(other) in types_of(value)
    else:  # A branch on a variable may have chosen one of them, and made a third.
        might_be = x is not y and any(held.thing is z for held, _ in tape.watched for z in (x, y))
        might_be |= x is not y and type(x) is type(y) and isinstance(x, tuple) and holds_values(x)
    if any(type(z) is ValueArray and not z.flags.writeable for z in (x, y)):
        raise NeedsCells  # Each time that a register escapes, it gets other cells.
    if might_be and x is not y:
        raise UnsupportedCode(
            "whether these are the same object depends on a variable",
            "Compare values with ==, or test the truth of a condition directly.",
        )
    return x is y
