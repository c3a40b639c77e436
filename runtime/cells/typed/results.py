"""The types that Python and NumPy give the result of an operation."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import UnsupportedCode
from ...tapes import Tape
from ..columns import Column, refuse_labels
from ..values import DOUBLE, FLOATS, Types, Value, ValueArray, as_dtypes, converted, types_of

#: the tape and the operands -> the types of the result
Typing = Callable[..., Types]
BOOL: Types = frozenset([bool])
NUMPY_BOOL: Types = frozenset([np.bool_])
TRUTHS = BOOL | NUMPY_BOOL
_SHORT_FLOATS: Types = frozenset([np.float16, np.float32])
_WRAPPING: Types = frozenset([np.int8, np.int16, np.uint8, np.uint16, np.uint32, np.uint64])
_SEQUENCES = (list, tuple)


@functools.cache
def _outcomes(plain: Callable[..., Any], *operands: Types) -> Types:
    """The types that an operation gives, found by running it."""
    found, failure = set(), None
    for kinds in itertools.product(*operands):
        try:
            found.add(type(plain(*(kind(1) for kind in kinds))))
        except TypeError as error:
            failure = error
    if failure and not found:
        raise failure
    return frozenset(found)


def as_run(plain: Callable[..., Any], exact: bool = False) -> Typing:
    """Types as `plain` gives them. With `exact`, it never leaves the range of its operands."""

    def typing(tape: Tape, *operands: Any) -> Types:
        given = list(map(types_of, operands))
        kinds = _outcomes(plain, *given)
        if kinds & _WRAPPING and not exact:
            if not (plain is operator.mul and any(own <= TRUTHS for own in given)):
                raise UnsupportedCode(
                    "a count or a condition meets small or unsigned integers, which wrap",
                    "Convert them with .astype(int) or .astype(float).",
                )
        if kinds & _SHORT_FLOATS:
            tape.precision = max(tape.precision, 1e-3 if np.float16 in kinds else 1.2e-7)
        return frozenset(np.float64 if issubclass(kind, np.floating) else kind for kind in kinds)

    return typing


def any_float(tape: Tape, *operands: Any) -> Types:
    """A float, which `math` makes Python's and NumPy its own."""
    return FLOATS


def transcendental(tape: Tape, x: Any) -> Types:
    if types_of(x) & {np.bool_, np.int8, np.uint8}:
        raise UnsupportedCode(
            "NumPy computes this function of a condition in half precision",
            "Multiply the condition by 1.0 first.",
        )
    return FLOATS


def either(tape: Tape, *operands: Any) -> Types:
    """The type of one of the operands."""
    kinds = frozenset[type]().union(*map(types_of, operands))
    return frozenset(np.float64 if issubclass(kind, np.floating) else kind for kind in kinds)


def folded(plain: Callable[..., Any], exact: bool = False) -> Typing:
    # A sum or a product is taken in 64 bits.
    along = as_run(lambda x: plain(np.array([x]))[..., None].flat[0], True)

    def typing(tape: Tape, x: Any) -> Types:
        if not is_sequence(x) or any(map(is_array, x)):
            return along(tape, x)
        # The built-in functions keep Python's types, and may return an item as it is.
        own = either(tape, *x) if exact else along(tape, x)
        if exact:
            return own | along(tape, x)
        return own | {type(kind(1).item()) for kind in own}

    return typing


def of_integral(tape: Tape, y: Any, x: Any) -> Types:
    if np.bool_ in as_dtypes(types_of(y)):
        raise ambiguous("np.trapezoid adds conditions")
    return FLOATS


def of_solution(tape: Tape, matrix: Any, x: Any) -> Types:
    tape.note_system(matrix)
    return DOUBLE


def of_spread(tape: Tape, x: Any) -> Types:
    if type(x) is Column:
        raise refuse_labels("gives its variance")
    return DOUBLE


def of_reciprocal(tape: Tape, x: Any) -> Types:
    if as_dtypes(types_of(x)) != DOUBLE:
        raise UnsupportedCode("np.reciprocal of a whole number rounds it", "Write 1 / x.")
    return DOUBLE


def of_inversion(tape: Tape, x: Any) -> Types:
    if not is_array(x) and types_of(x) != NUMPY_BOOL:
        raise ambiguous("`~` is applied to a single condition")
    return NUMPY_BOOL


def ambiguous(what: str) -> UnsupportedCode:
    return UnsupportedCode(
        f"{what}, which means one thing to Python's bool and another to NumPy's",
        "Use `or`, `|` or np.logical_not, or multiply the condition by 1.0 to count.",
    )


def typed_result(result: Any, kinds: Types, sort: type = ValueArray) -> Any:
    if type(result) is Value:
        return result.retyped(kinds)
    if not isinstance(result, np.ndarray):
        dtypes = as_dtypes(kinds)
        if isinstance(result, float) and np.float64 not in dtypes and math.isfinite(result):
            return min(kinds, key=str)(result)
        return result
    if result.dtype != object:
        return result
    return converted(np.asarray(result, order="C"), as_dtypes(kinds), sort)


def is_array(x: Any) -> bool:
    return type(x) is not Value and isinstance(x, (np.ndarray, *_SEQUENCES))


def is_sequence(x: Any) -> bool:
    return type(x) is not Value and isinstance(x, _SEQUENCES)
