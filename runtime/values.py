"""Values that depend on variables, as the sweeps see them in plain Python.

Arrays of values are NumPy object arrays, so indexing, views and aliasing are NumPy's own.
"""

from __future__ import annotations

import dataclasses
import functools
import numbers
import types
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .errors import UnsupportedCode
from .rules.planes import Relaxation


def _refusal(reason: str, advice: str) -> Callable[..., NoReturn]:
    def refuse(*arguments: object, **options: object) -> NoReturn:
        raise UnsupportedCode(reason, advice)

    return refuse


class Value:
    """A relaxation, and the link by which its tape finds its adjoints, tangents or node.

    It has no arithmetic: generated code names every operation. Code that the transformer took
    for constant therefore cannot misread a value. It is refused.
    """

    __slots__ = ("link", "relaxation")
    shape, ndim, size = (), 0, 1

    def __init__(self, relaxation: Relaxation, link: Any) -> None:
        self.relaxation = relaxation
        self.link = link

    def __repr__(self) -> str:
        return "Value(lower={}, upper={}, cv={}, cc={})".format(*self.relaxation)

    def __format__(self, specification: str) -> str:
        return repr(self)

    def copy(self) -> Value:
        return self

    def __deepcopy__(self, memo: object) -> Value:
        return self

    item = __copy__ = copy
    T = real = property(copy)

    __index__ = __int__ = _refusal(
        "an index or a whole number is computed from a variable",
        "Choose between the candidates with `if` or np.where, and keep arrays of dtype float.",
    )
    __float__ = __complex__ = _refusal(
        "a value that depends on a variable is put where only a constant can go",
        "Write it into an array of dtype float that the function makes itself, "
        "with np.zeros(n) or constant.copy().",
    )
    __bool__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __hash__ = _refusal(
        "a value that depends on a variable is tested where no branch can be relaxed",
        "Use `if`, a conditional expression or np.where, and loop a constant number of times.",
    )
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = __abs__ = (
        __truediv__
    ) = __rtruediv__ = __pow__ = __rpow__ = _refusal(
        "a value that depends on a variable reached code that was taken for constant",
        "Pass it as an argument or return it, and do not keep it in an outer object.",
    )


class _Unset:
    def __repr__(self) -> str:
        return "UNSET"


#: Stands for a name on a path that did not assign it.
UNSET: Any = _Unset()


def parts(thing: Any) -> list[Any]:
    """What a container, a record or a closure holds directly."""
    if isinstance(thing, np.ndarray):
        return list(thing.flat) if thing.dtype == object else []
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, dict):
        return list(thing.values())
    if isinstance(thing, functools.partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if isinstance(thing, types.MethodType):
        return [thing.__self__, thing.__func__]
    if isinstance(thing, types.FunctionType):
        return [*closure_of(thing).values(), thing.__defaults__, thing.__kwdefaults__]
    if isinstance(thing, type | types.ModuleType):
        return []
    if dataclasses.is_dataclass(thing) and not hasattr(thing, "__dict__"):
        return [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    slots = getattr(type(thing), "__slots__", ())
    named = [getattr(thing, name, None) for name in ([slots] if isinstance(slots, str) else slots)]
    return [*named, *getattr(thing, "__dict__", {}).values()]


def closure_of(function: Any) -> dict[str, Any]:
    """The variables that a function has captured, leaving out those not yet assigned."""
    captured = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        try:
            captured[name] = cell.cell_contents
        except ValueError:
            continue
    return captured


def holds_values(thing: Any) -> bool:
    """Whether anything in `thing` depends on a variable, or is an array that may come to."""
    pending, seen = [thing], {}
    while pending:
        item = pending.pop()
        if type(item) is Value or (isinstance(item, np.ndarray) and item.dtype == object):
            return True
        if not isinstance(item, float | int | str) and id(item) not in seen:
            seen[id(item)] = item
            pending += parts(item)
    return False


def _mapped(thing: Any, leaf: Callable[[Any], Any]) -> Any:
    if type(thing) is Value:
        return leaf(thing)
    if isinstance(thing, np.ndarray) and thing.dtype == object:
        numeric = np.array([_mapped(item, leaf) for item in thing.flat], float)
        numeric.flags.writeable = False  # it is a copy, so a write would be lost
        return numeric.reshape(thing.shape)
    if type(thing) in (list, tuple) and holds_values(thing):
        return type(thing)(_mapped(item, leaf) for item in thing)
    return thing


def example(thing: Any) -> Any:
    """Plain numbers of the same types and shapes, for code that asks only about those."""
    return _mapped(thing, lambda value: np.float64(1.0))


def constant(thing: Any) -> Any:
    """Plain numbers, for code that has no rule. Refuses anything that depends on a variable."""
    refuse = _refusal(
        "a value that depends on a variable is passed to a function that has no rule",
        "Rewrite it with supported functions, or register it with subtangent.elemental.",
    )
    plain = _mapped(thing, refuse)
    return refuse() if holds_values(plain) else plain


def number(x: Any) -> float:
    """A constant operand as a float."""
    if type(x) is float:
        return x
    if isinstance(x, numbers.Real | np.bool_) or (
        isinstance(x, np.ndarray) and x.size == 1 and x.dtype.kind in "fiub"
    ):
        return float(x.item() if isinstance(x, np.ndarray) else x)
    raise UnsupportedCode(
        f"a variable is combined with a {type(x).__name__}, which is not a real number",
        "Use real numbers, and lists or arrays of them.",
    )


def is_constant(x: Any) -> bool:
    return type(x) is not Value


def same(x: Any, y: Any) -> bool:
    return x is y


def array(items: Any) -> Any:
    """np.array, for items that may depend on variables."""
    if not holds_values(items):
        return widen(np.array(items))
    if not isinstance(items, np.ndarray):
        np.shape(items)  # raises NumPy's own error for ragged items
    return np.array(items, object)


def asarray(items: Any) -> Any:
    """np.asarray, for items that may depend on variables."""
    if isinstance(items, np.ndarray):
        return items
    return array(items) if holds_values(items) else np.array(items)


def floats(items: Any) -> Any:
    """np.asarray with dtype float, for items that may depend on variables."""
    data = asarray(items)
    if data.dtype == object or (data is items and data.dtype == float):
        return data
    return data.astype(float).astype(object)


def scalar(x: Any) -> Any:
    """float(x), for an x that may depend on variables."""
    if isinstance(x, np.ndarray):
        x = x.item()
    return x if type(x) is Value else float(x)


def widen(thing: Any) -> Any:
    """Let a newly made float array take values that depend on variables."""
    is_float_array = isinstance(thing, np.ndarray) and thing.dtype == np.float64
    return thing.astype(object) if is_float_array else thing


def outputs_of(result: Any) -> tuple[list[Any], tuple[int, ...]]:
    """What a function returned, as a flat list of values and numbers, and its shape."""
    if isinstance(result, list | tuple):
        pieces = [outputs_of(item) for item in result]
        flat = [value for values, _ in pieces for value in values]
        shapes = {shape for _, shape in pieces}
        return flat, ((len(pieces), *shapes.pop()) if len(shapes) == 1 else (len(flat),))
    if isinstance(result, np.ndarray):
        return [outputs_of(item)[0][0] for item in result.flat], result.shape
    if type(result) is Value:
        return [result], ()
    if isinstance(result, numbers.Real | np.bool_):
        return [float(result)], ()
    what = "nothing" if result is None or result is UNSET else f"a {type(result).__name__}"
    raise UnsupportedCode(
        f"the function returns {what}", "Return a number, or a tuple, list or array of numbers."
    )
