"""The operators of users' classes. Each is transformed when a sweep applies it to a variable."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime.cells import branches, conversions
from ...runtime.cells.overloads import has_operators, own_method, unsupported_on
from ...runtime.cells.typed import STEPS
from ...runtime.cells.typed.results import TRUTHS
from ...runtime.cells.values import Value, holds_values, types_of
from ...runtime.errors import UnsupportedCode
from ...runtime.libraries import home_of
from ...runtime.tapes import Form, Tape, current
from ...twins import records
from .dynamic import call, is_made, unchanged_in_arms

Step = Callable[..., Any]
_ARITHMETIC = {"add": "add", "sub": "sub", "mul": "mul", "div": "truediv", "power": "pow"}
#: Those that have no step on numbers. Only sweeps for objects apply them, through `special`.
_RARE = dict(zip("% // & | ^ << >>".split(), "mod floordiv and or xor lshift rshift".split()))
_COMPARISONS = {
    "less": ("lt", "gt"), "greater": ("gt", "lt"), "less_equal": ("le", "ge"),
    "greater_equal": ("ge", "le"), "equal": ("eq", "eq"), "not_equal": ("ne", "ne"),
}  # fmt: skip
#: For each step, the methods that Python tries in turn, each with whether it is the right side's.
_METHODS: dict[str, list[tuple[str, bool]]] = {
    **{
        step: [(name, False), (f"r{name}", True)]
        for step, name in {**_ARITHMETIC, **_RARE, "matmul": "matmul"}.items()
    },
    **{
        f"i{step}": [(f"i{name}", False), (name, False), (f"r{name}", True)]
        for step, name in _ARITHMETIC.items()
    },
    **{step: [(name, False), (mirrored, True)] for step, (name, mirrored) in _COMPARISONS.items()},
    "neg": [("neg", False)],
    "absolute": [("abs", False)],
    "+": [("pos", False)],
    "~": [("invert", False)],
    "float": [("float", False)],
}
_NUMBERS = (Value, float, int)


def _has_objects(tape: Tape, operands: Any) -> bool:
    for thing in operands:
        if type(thing) not in _NUMBERS and has_operators(thing):
            if tape.form is Form.OBJECTS:
                return True
            if holds_values(operands):
                raise unsupported_on(thing)
    return False


def _called(tape: Tape, name: str, owner: Any, *others: Any) -> Any:
    """The result of an object's special method. NotImplemented if it has none."""
    if not (found := own_method(owner, name)):
        equal = _called(tape, "eq", owner, *others) if name == "ne" else NotImplemented
        return equal if equal is NotImplemented else _negated(tape, equal)
    if is_made(found):
        return _compared_by_fields(tape, found, owner, *others)
    if home_of(found) == "functools":  # `total_ordering` names it as `_gt_from_lt`.
        root = found.__code__.co_name.rpartition("_")[2]
        if (holds := _called(tape, root, owner, *others)) is NotImplemented:
            return holds
        return call(tape, records.derived, holds, owner, *others, name, root)
    if name in (f"i{own}" for own in _ARITHMETIC.values()):
        return call(tape, found, owner, *others)
    with unchanged_in_arms(tape, f"`__{name}__`", owner, *others):
        return call(tape, found, owner, *others)


def _negated(tape: Tape, x: Any) -> Any:
    holds = truth(tape, x)
    return STEPS["negation"](tape, holds) if type(holds) is Value else not holds


def _compared_by_fields(tape: Tape, method: Any, first: Any, second: Any) -> Any:
    """A comparison that `dataclass` has written."""
    if type(first) is not type(second):
        return NotImplemented
    home = next(kind for kind in type(first).__mro__ if method in vars(kind).values())
    names = [field.name for field in dataclasses.fields(home) if field.compare]
    pairs = [(getattr(first, name), getattr(second, name)) for name in names]
    differing = [(x, y) for x, y in pairs if x is not y]
    return call(tape, records.compared, differing, method.__name__.strip("_"))


def _dispatching(name: str, step: Step) -> Step:
    def dispatched(tape: Tape, *operands: Any) -> Any:
        x, y = operands[0], operands[-1]
        if (type(x) in _NUMBERS and type(y) in _NUMBERS) or not _has_objects(tape, operands):
            return step(tape, *operands)
        methods = _METHODS[name]
        if type(y) is not type(x) and issubclass(type(y), type(x)):
            methods = sorted(methods, key=lambda pair: not pair[1])  # A subclass goes first.
        for method, is_right in methods:
            if is_right and issubclass(type(x), np.ndarray):
                return step(tape, *operands)  # NumPy would apply it to each element.
            result = _called(tape, method, *operands[:: -1 if is_right else 1])
            if result is not NotImplemented:
                return _as_condition(result) if name in _COMPARISONS else result
        if name in ("equal", "not_equal") and all(map(_is_equal_by_identity, operands)):
            return (x is y) == (name == "equal")
        return step(tape, *operands)

    return dispatched


def _is_equal_by_identity(x: Any) -> bool:
    """Whether it is, once the user's own method has declined."""
    home = next(kind for kind in type(x).__mro__ if "__eq__" in vars(kind))
    return home in (object, str, *_NUMBERS) or bool(own_method(x, "eq"))


def _as_condition(result: Any) -> Any:
    if holds_values(result) and not (
        isinstance(result, Value | np.ndarray) and types_of(result) <= TRUTHS
    ):
        raise UnsupportedCode(
            "this comparison of objects gives what is no condition", "Make it return a bool."
        )
    return result


def _on_numbers(symbol: str, tape: Tape, *operands: Any) -> Any:
    x, y = operands[0], operands[-1]
    if symbol == "float":
        return conversions.scalar(x)
    if symbol == "+":
        return STEPS["mul"](tape, 1, x)
    if symbol in ("%", "//") and type(y) in (int, float) and math.frexp(y)[0] == 0.5:
        if holds_values(x) and symbol == "%":
            return STEPS["remainder"](tape, x, y)
        if holds_values(x):
            return STEPS["floor"](tape, STEPS["div"](tape, x, y))
    plain = [conversions.constant(z, f"an operand of `{symbol}`") for z in operands]
    return getattr(operator, f"__{_METHODS[symbol][0][0]}__")(*plain)


def special(tape: Tape, symbol: str, *operands: Any) -> Any:
    """An operator that numbers have no step of their own for."""
    return _dispatching(symbol, functools.partial(_on_numbers, symbol))(tape, *operands)


def truth(tape: Tape, x: Any) -> Any:
    """Python's truth value of x, as a condition."""
    for name in ("bool", "len") if _has_objects(tape, [x]) else ():
        if (result := _called(tape, name, x)) is not NotImplemented:
            return branches.truth(tape, result)
    return branches.truth(tape, x)


def _contains(step: Step, tape: Tape, x: Any, container: Any) -> Any:
    if own_method(container, "contains") and _has_objects(tape, [container, x]):
        return truth(tape, _called(tape, "contains", container, x))
    if type(container) in (list, tuple) and _has_objects(tape, [x, *container]):
        is_among = any(item is x for item in container)
        return is_among or call(tape, records.has_equal, container, x)
    return step(tape, x, container)


def _sum(step: Step, tape: Tape, items: Any, axis: Any) -> Any:
    if type(items) is list and _has_objects(tape, items):
        return functools.reduce(functools.partial(overloaded("add", STEPS["add"]), tape), items)
    return step(tape, items, axis)


class _Ordered:
    """Lets Python's own `min`, `max` and `sorted` run, so that ties go as they do there."""

    def __init__(self, tape: Tape, thing: Any) -> None:
        self.tape, self.thing = tape, thing

    def _holds(self, name: str, other: _Ordered) -> bool:
        compared = overloaded(name, STEPS[name])(self.tape, self.thing, other.thing)
        if type(holds := truth(self.tape, compared)) is Value:  # Each path will get a run.
            raise UnsupportedCode(
                "the order of these objects depends on variables in too many ways",
                "Take the min or max of their numbers, or use a smaller box.",
            )
        return bool(holds)

    def __lt__(self, other: _Ordered) -> bool:
        return self._holds("less", other)

    def __gt__(self, other: _Ordered) -> bool:
        return self._holds("greater", other)


def _ordering(builtin: Any, is_of_two: bool) -> Step:
    def ordered(step: Step, tape: Tape, *operands: Any) -> Any:
        items = operands if is_of_two else operands[0]
        if type(items) not in (list, tuple) or not _has_objects(tape, items):
            return step(tape, *operands)
        found = builtin(_Ordered(tape, item) for item in items)
        return [item.thing for item in found] if builtin is sorted else found.thing

    return ordered


#: They take the step on numbers first.
_ON_CONTAINERS: dict[str, Step] = {
    "contains": _contains,
    "sum": _sum,
    "sort_of": _ordering(sorted, False),
    **{own.__name__: _ordering(own, True) for own in (min, max)},
    **{f"{own.__name__}_of": _ordering(own, False) for own in (min, max)},
}


def overloaded(name: str, step: Step) -> Step:
    """A step on cells, which gives way to the methods of its operands."""
    if name in _ON_CONTAINERS:
        return functools.wraps(step)(functools.partial(_ON_CONTAINERS[name], step))
    return functools.wraps(step)(_dispatching(name, step)) if name in _METHODS else step


class _Proxy:
    """An object whose indexing, or whose assignments, may compute on variables."""

    def __init__(self, thing: Any) -> None:
        vars(self)["thing"] = thing

    def __getitem__(self, index: Any) -> Any:
        thing = vars(self)["thing"]
        found = own_method(thing, "getitem")
        return call(current(), found, thing, index) if found else thing[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        thing = vars(self)["thing"]
        if found := own_method(thing, "setitem"):
            call(current(), found, thing, index, value)
        else:
            thing[index] = value

    def __setattr__(self, name: str, value: Any) -> None:
        thing = vars(self)["thing"]
        found = inspect.getattr_static(type(thing), name, None)
        if (assign := own_method(thing, "setattr")) and not is_made(assign):
            call(current(), assign, thing, name, value)
        elif isinstance(found, property) and found.fset and not assign:
            call(current(), found.fset, thing, value)
        else:
            setattr(thing, name, value)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["thing"], name)


def accessed(thing: Any) -> Any:
    """What stands for an object where it is indexed, or where a part of it is assigned."""
    is_plain = type(thing) in (list, tuple, dict, Value) or isinstance(thing, np.ndarray | type)
    return thing if is_plain else _Proxy(thing)
