"""Small functions that generated code calls where a user's name might hide a built-in one."""

from __future__ import annotations

import inspect
import logging
import operator
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..errors import UnsupportedCode
from ..libraries import inner_function, is_library
from .conversions import asarray, example, widen
from .operands import operand
from .values import as_dtypes, converted, types_of

_OPERATORS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "@": operator.matmul, "//": operator.floordiv, "%": operator.mod,
}  # fmt: skip


def lift(thing: Any) -> Any:
    """Marks a constant whose name will depend on variables. Compiled code needs one type."""
    return thing


def lift_changed(thing: Any) -> Any:
    """`lift`, for a constant that is changed in place, and so must keep its dtype."""
    return thing


def coefficient(constant: Any) -> Any:
    """A constant factor of a variable as floats, so that a rewrite can compute with it."""
    plain = operand(constant)
    if isinstance(plain, list | tuple) or type(plain) is np.ndarray:
        return np.asarray(plain) * np.float64(1.0)
    return plain if isinstance(plain, np.ndarray) else np.float64(1.0) * plain


def full(shape: Any, value: Any) -> Any:
    result = np.empty(shape, object)
    result[...] = asarray(value)
    return converted(result, as_dtypes(types_of(value)))


def full_like(model: Any, value: Any) -> Any:
    plain = np.zeros_like(np.asarray(example(model)))
    result = converted(plain.astype(object), types_of(plain))
    result[...] = value
    return result


def row_mask(mask: Any, target: Any, *sources: Any) -> Any:
    """The mask of `target[mask] = f(source[mask])`, shaped so that np.where applies it alike."""
    if not isinstance(target, np.ndarray) or as_dtypes(types_of(mask)) != {np.bool_}:
        raise UnsupportedCode(
            "an index depends on a variable", "Choose between the candidates with `if` or np.where."
        )
    shape = asarray(mask).shape
    for array in (target, *sources):
        if np.shape(operand(array))[: len(shape)] != shape:
            raise IndexError(f"a mask of shape {shape} does not match an array of {array.shape}")
        if np.ndim(array) != target.ndim:
            raise UnsupportedCode(
                "a mask that depends on a variable is applied to arrays of different ranks",
                "Write the assignment with np.where.",
            )
    return (
        mask
        if len(shape) in (0, target.ndim)
        else mask[(..., *[None] * (target.ndim - len(shape)))]
    )


def single(value: Any) -> None:
    if np.shape(value) not in ((), (1,)):
        raise UnsupportedCode(
            "an array is stored through a mask that depends on a variable",
            "Read it through the same mask, as in y[mask] = z[mask], or use np.where.",
        )


def logger(thing: Any) -> None:
    """Make sure that a call which was dropped as logging was no more than that."""
    kind = type(thing)
    known = isinstance(thing, logging.Logger | logging.LoggerAdapter) or is_library(kind)
    if not (known or "log" in kind.__module__.partition(".")[0]) or isinstance(thing, dict):
        raise UnsupportedCode(
            f"a {kind.__name__} is told of a variable, and it is not a logger of `logging`",
            "Use `print` or `logging`, whose calls are dropped.",
        )


def no_iterators(*things: Any) -> None:
    """A loop that a variable ends runs through all its items, and so would use them up."""
    if any(isinstance(thing, Iterator) for thing in things):
        raise UnsupportedCode(
            "a variable decides how much of an iterator this loop uses, and it is used again later",
            "Loop over a list, or over the indices.",
        )


def padded(items: Any, last: float) -> Any:
    """The items and one more, so that `all` and `any` of nothing have their usual values."""
    listed = items if hasattr(items, "shape") or np.isscalar(items) else list(items)
    return np.append(asarray(listed), last)


def listed(items: Iterable[Any]) -> list[Any]:
    return list(items)


def iterator(items: Iterable[Any]) -> Iterator[Any]:
    return iter(items)


def left_to_right(first: Any, *rest: Any) -> Any:
    """A sum too long for Python's compiler, as operands with their operators between them."""
    for symbol, term in zip(rest[::2], rest[1::2]):
        first = _OPERATORS[symbol](first, term)
    return first


def namespace(**members: Any) -> types.ModuleType:
    """Stands for a module of the user's, whose code has been copied."""
    module = types.ModuleType("copied module")
    vars(module).update(members)
    return module


def shared_namespace(**spellings: str) -> types.ModuleType:
    """`namespace`, for a module whose names get assigned. They are globals of the caller's."""
    space = sys._getframe(1).f_globals

    def member(spelling: str) -> property:
        def read(module: object) -> Any:
            if spelling not in space:
                raise AttributeError(spelling)
            return space[spelling]

        return property(read, lambda module, value: space.__setitem__(spelling, value))

    members = {name: member(spelling) for name, spelling in spellings.items()}
    kind = type("CopiedModule", (types.ModuleType,), {**members, "_spellings": (space, spellings)})
    module: types.ModuleType = kind("copied module")
    return module


def default(function: Any, parameter: str) -> Any:
    return inspect.signature(inner_function(function)).parameters[parameter].default


def widen_if_new(result: Any, source: Any) -> Any:
    """`widen`, for a conversion that made a new array and did not return a part of its source."""
    shared = isinstance(source, np.ndarray) and np.may_share_memory(result, source)
    return result if shared else widen(result)
