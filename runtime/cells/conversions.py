"""NumPy's and Python's conversions, for things that may depend on variables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import UnsupportedCode
from .columns import Column, refuse_labels
from .overloads import has_operators, unsupported_on
from .values import (
    DOUBLE,
    PYTHON_FLOAT,
    InArray,
    Types,
    Undecided,
    Value,
    ValueArray,
    as_dtypes,
    converted,
    holds_values,
    parts,
    types_of,
    with_none_as_nan,
)

_INTEGERS: Types = frozenset([int, np.int64])

INDEX_ADVICE = "Choose between the candidates with `if` or np.where."
_RULE_ADVICE = "Rewrite it with supported functions, or register it with subtangent.elemental."


def array(items: Any) -> Any:
    """np.array."""
    if isinstance(items, ValueArray):
        return np.ndarray.copy(items, "K").view(ValueArray)
    if not holds_values(items):
        return widen(np.array(items))
    if not isinstance(items, np.ndarray):
        np.shape(items)  # raises NumPy's own error for ragged items
    return converted(np.array(items, object), types_of(items) if isinstance(items, list) else None)


def asarray(items: Any) -> Any:
    """np.asarray."""
    if type(items) in (np.ndarray, ValueArray):
        return items
    if isinstance(items, np.ndarray):
        return items.view(ValueArray if isinstance(items, Column) else np.ndarray)
    return array(items) if holds_values(items) else np.array(items)


def real(items: Any) -> Any:
    """np.real, which gives an array itself."""
    return (asarray(items) if type(items) in (list, tuple) else items).real


def imaginary(items: Any) -> Any:
    """`.imag`. A value is real: where Python's would be complex, it has left a domain."""
    return (
        example(items).imag if type(items) is Value or isinstance(items, ValueArray) else items.imag
    )


def floats(items: Any) -> Any:
    """np.asarray with dtype float."""
    if type(items) in (list, tuple) and holds_values(items):
        np.shape(items)  # raises NumPy's own error for ragged items
        return converted(with_none_as_nan(np.array(items, object)), DOUBLE)
    data = asarray(items)
    if data.dtype == object:
        return (
            data
            if isinstance(data, ValueArray) and data.types == DOUBLE
            else converted(with_none_as_nan(data), DOUBLE)
        )
    shared = isinstance(items, np.ndarray) and data.dtype == float
    return data if shared else widen(data.astype(float))


def cast(items: Any, dtype: Any) -> Any:
    """np.asarray with a dtype that is known only when the code runs."""
    kind = np.dtype(dtype).type
    if dtype is None or types_of(items) == {kind}:
        return asarray(items)
    if kind is np.float64:
        return floats(items)
    if not holds_values(items):
        return np.asarray(items, dtype)
    if all(np.can_cast(own, kind) for own in types_of(items)) and kind is np.int64:
        return converted(asarray(items), frozenset([kind]))
    raise UnsupportedCode("variables are 64-bit floats", "Use dtype=float, or leave it out.")


def scalar(x: Any) -> Any:
    """float(x)."""
    if type(x) is not Value and isinstance(x, np.ndarray):
        x = x.item()
    if type(x) not in (Value, float) and has_operators(x) and holds_values(x):
        raise unsupported_on(x)
    return x.retyped(PYTHON_FLOAT) if type(x) is Value else float(x)


def as_double(x: Any) -> Any:
    """Give a float the type that np.float64 gives it."""
    return x.retyped(DOUBLE) if type(x) is Value else np.float64(x)


def as_numpys(x: Any) -> Any:
    """Give a single number the type that a function of NumPy's gives it."""
    if type(x) is Value:
        return x.retyped(as_dtypes(x.types))
    return np.asarray(x)[()] if type(x) in (float, int, bool) else x


def _as(x: Any, kinds: Types, plain: type) -> Any:
    if type(x) is Value:
        return x.retyped(kinds)
    return converted(x, as_dtypes(kinds)) if isinstance(x, np.ndarray) else plain(x)


def as_int(x: Any) -> Any:
    """Give a whole number the type that `int`, `round` or `math.floor` gives it."""
    return _as(x, _INTEGERS, int)


def as_bool(x: Any) -> Any:
    """Give a 0 or a 1 the type that the built-in `any` gives it."""
    return _as(x, frozenset([bool]), bool)


def as_numpy_bool(x: Any) -> Any:
    """Give a 0 or a 1 the type that np.any gives it."""
    return _as(x, frozenset([np.bool_]), np.bool_)


def widen(thing: Any) -> Any:
    """Let a newly made float array take values that depend on variables."""
    if type(thing) is not np.ndarray:
        return thing
    if thing.dtype == np.float64 and thing.flags.writeable:
        return thing.astype(object).view(ValueArray)
    is_new = thing.dtype == object and not isinstance(thing.base, ValueArray)
    return converted(thing) if is_new and Value in map(type, thing.flat) else thing


def _plain(thing: Any, leaf: Callable[[Value], Any], dtype: Callable[[Types], type]) -> Any:
    """A copy of a nest of lists and arrays, with a plain number for each value."""
    if type(thing) is Value:
        return leaf(thing)
    if isinstance(thing, np.ndarray) and thing.dtype == object:
        items = [_plain(item, leaf, dtype) for item in thing.flat]
        numeric: Any = np.array(items, dtype(types_of(thing))).reshape(thing.shape)
        numeric.flags.writeable = False  # it is a copy, so a write would be lost
        return numeric
    if type(thing) in (list, tuple) and holds_values(thing):
        return type(thing)(_plain(item, leaf, dtype) for item in thing)
    return thing


def _unsure() -> UnsupportedCode:
    return UnsupportedCode(
        "this depends on the exact type of a value, which may differ from point to point",
        "Make it a float in every arm, and test with isinstance(value, float) or np.ndim.",
    )


def _one_dtype(kinds: Types) -> type:
    first, *others = as_dtypes(kinds)
    if others:
        raise _unsure()
    return first


def example(thing: Any) -> Any:
    """Plain numbers of the same dtypes and shapes, for code that asks only about those."""
    return _plain(thing, lambda value: _one_dtype(types_of(value))(1), _one_dtype)


def ask(question: Callable[[Any], Any], thing: Any) -> Any:
    """The answer to a question about types, if it is the same for each type that may occur."""
    if type(thing) is Column:
        raise refuse_labels("is asked for its type")
    is_number = type(thing) is Value or isinstance(thing, np.ndarray)
    for part in () if is_number else parts(thing):
        for held in (part, *(part.values() if type(part) is dict else ())):
            if type(held) is Undecided:
                held.refuse()
    answers = []
    for choice in (float, np.float64, int, np.int64, bool, np.bool_):

        def pick(kinds: Types, choice: type = choice) -> type:
            return choice if choice in kinds else min(kinds, key=str)

        def leaf(value: Value, pick: Callable[[Types], type] = pick) -> Any:
            one = pick(types_of(value))(1)
            return np.array(one) if type(value.types) is InArray else one

        answers.append(question(_plain(thing, leaf, pick)))
    if any(answer != answers[0] for answer in answers):
        raise _unsure()
    return answers[0]


def constant(thing: Any, what: str = "", advice: str = "") -> Any:
    """Plain numbers, for code that has no rule. Refuses anything that depends on a variable."""

    def refuse(*arguments: object) -> None:
        is_index = what in ("an index", "a mask")
        raise UnsupportedCode(
            f"{what or 'an argument of a function with no rule'} depends on a variable",
            advice or (INDEX_ADVICE if is_index else _RULE_ADVICE),
        )

    if type(thing) is Undecided:
        thing.refuse()
    if type(thing) is Column:
        raise refuse_labels("is passed on")
    plain = _plain(thing, refuse, _one_dtype)
    if holds_values(plain):
        if has_operators(plain) and what.startswith(("an operand", "the operand")):
            raise unsupported_on(plain)
        refuse()
    return plain
