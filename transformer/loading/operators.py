"""The operators of users' classes. Each is transformed when a sweep applies it to a variable."""

from __future__ import annotations

import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime.cells.typed import STEPS
from ...runtime.cells.values import Value
from ...runtime.libraries import home_of, is_library
from ...runtime.tapes import Tape, current
from .dynamic import call

Step = Callable[..., Any]
_ARITHMETIC = {"add": "add", "sub": "sub", "mul": "mul", "div": "truediv", "power": "pow"}
#: For each step, the methods that Python tries in turn, each with whether it is the right side's.
_METHODS: dict[str, list[tuple[str, bool]]] = {
    **{
        step: [(name, False), (f"r{name}", True)]
        for step, name in {**_ARITHMETIC, "matmul": "matmul"}.items()
    },
    **{
        f"i{step}": [(f"i{name}", False), (name, False), (f"r{name}", True)]
        for step, name in _ARITHMETIC.items()
    },
    **{
        step: [(name, False), (mirrored, True)]
        for step, name, mirrored in map(
            str.split,
            "less lt gt,greater gt lt,less_equal le ge,greater_equal ge le,equal eq eq".split(","),
        )
    },
    "neg": [("neg", False)],
    "absolute": [("abs", False)],
}
_NUMBERS = (Value, float, int)


def _own_method(thing: Any, name: str) -> Any:
    """The method of the user's that this operator stands for, if there is one."""
    found = None if type(thing) in _NUMBERS else getattr(type(thing), f"__{name}__", None)
    if not isinstance(found, types.FunctionType) or issubclass(type(thing), np.ndarray):
        return None
    return None if is_library(found) or home_of(found).startswith("pandas.") else found


def overloaded(name: str, step: Step) -> Step:
    """A step on cells, which gives way to the methods of its operands."""
    if name == "sum":
        return _summing(step)
    if name not in _METHODS:
        return step

    @functools.wraps(step)
    def dispatched(tape: Tape, *operands: Any) -> Any:
        x, y = operands[0], operands[-1]
        if (type(x) in _NUMBERS and type(y) in _NUMBERS) or tape.uses_registers:
            return step(tape, *operands)
        methods = _METHODS[name]
        if type(y) is not type(x) and issubclass(type(y), type(x)):
            methods = sorted(methods, key=lambda pair: not pair[1])  # A subclass goes first.
        for method, is_right in methods:
            if is_right and issubclass(type(x), np.ndarray):
                break  # NumPy would apply it to each element.
            if found := _own_method(y if is_right else x, method):
                result = call(tape, found, *operands[:: -1 if is_right else 1])
                if result is not NotImplemented:
                    return result
        return step(tape, *operands)

    return dispatched


def _summing(step: Step) -> Step:
    @functools.wraps(step)
    def summed(tape: Tape, items: Any, axis: Any) -> Any:
        if type(items) is list and items and _own_method(items[0], "add"):
            return functools.reduce(functools.partial(overloaded("add", STEPS["add"]), tape), items)
        return step(tape, items, axis)

    return summed


class _Proxy:
    """An object whose indexing, or whose property's setter, may compute on variables."""

    def __init__(self, thing: Any) -> None:
        vars(self)["thing"] = thing

    def __getitem__(self, index: Any) -> Any:
        thing = vars(self)["thing"]
        found = _own_method(thing, "getitem")
        return call(current(), found, thing, index) if found else thing[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        thing = vars(self)["thing"]
        if found := _own_method(thing, "setitem"):
            call(current(), found, thing, index, value)
        else:
            thing[index] = value

    def __setattr__(self, name: str, value: Any) -> None:
        thing = vars(self)["thing"]
        found = inspect.getattr_static(type(thing), name, None)
        if isinstance(found, property) and found.fset and not _own_method(thing, "setattr"):
            call(current(), found.fset, thing, value)
        else:
            setattr(thing, name, value)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["thing"], name)


def accessed(thing: Any) -> Any:
    """What stands for an object where it is indexed, or where a part of it is assigned."""
    is_plain = type(thing) in (list, tuple, dict, Value) or isinstance(thing, np.ndarray | type)
    return thing if is_plain else _Proxy(thing)
