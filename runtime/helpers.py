"""Small functions that generated code calls where a user's name might hide a built-in one."""

from __future__ import annotations

import inspect
import operator
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .constants import inner_function
from .values import asarray, widen

_OPERATORS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "@": operator.matmul, "//": operator.floordiv, "%": operator.mod,
}  # fmt: skip


def lift(thing: Any) -> Any:
    """Marks a constant whose name will depend on variables. Compiled code needs one type."""
    return thing


def full(shape: Any, value: Any) -> Any:
    result = np.empty(shape, object)
    result[...] = value
    return result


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
    for symbol, operand in zip(rest[::2], rest[1::2]):
        first = _OPERATORS[symbol](first, operand)
    return first


def namespace(**members: Any) -> types.ModuleType:
    """Stands for a module of the user's, whose code has been copied."""
    module = types.ModuleType("copied module")
    vars(module).update(members)
    return module


def default(function: Any, parameter: str) -> Any:
    return inspect.signature(inner_function(function)).parameters[parameter].default


def widen_if_new(converted: Any, source: Any) -> Any:
    """`widen`, for a conversion that made a new array and did not return a part of its source."""
    return (
        converted
        if isinstance(source, np.ndarray) and converted.dtype == source.dtype
        else widen(converted)
    )
