"""What may be an operand of a step. A type that has arithmetic of its own is not an array."""

from __future__ import annotations

import array
import collections
import functools
import numbers
from typing import Any

import numpy as np

from ..errors import UnsupportedCode
from ..libraries import home_of
from .columns import Column, refuse_labels
from .conversions import asarray
from .values import PythonNumbers, Value, ValueArray, converted, holds_values, number

_PLAIN = frozenset([Value, float, int, bool, np.float64, np.ndarray, ValueArray, Column])
_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor".split()
#: A subclass that defines one of these does not compute as its base class does. NumPy's functions
#: call the methods of the same name.
_MEANINGFUL = frozenset(
    [f"__{side}{name}__" for side in ("", "r", "i") for name in _OPERATORS]
    + [f"__{name}__" for name in "neg pos abs lt le gt ge eq ne iter getitem float".split()]
    + [f"__array{name}__" for name in ("", "_ufunc", "_function", "_wrap")]
    + "sum prod mean var std min max cumsum cumprod dot trace clip round all any".split()
)
_ADVICE = {
    "matrix": "Use np.asarray(matrix), and `@` for its products.",
    "MaskedArray": "Use .filled(value), or select the data with ~np.ma.getmaskarray(data).",
    "poly1d": "Use np.polyval(polynomial, x).",
}


@functools.lru_cache(maxsize=256)
def _computes_as_its_base(kind: Any) -> bool:
    for base in kind.__mro__:
        if base in (np.ndarray, np.memmap, list, tuple, float, int):
            return True
        if home_of(base) != "enum" and not _MEANINGFUL.isdisjoint(vars(base)):
            return False
    return False


def _is_only_data(kind: Any) -> bool:
    """Whether NumPy can read it, and it has no arithmetic of its own."""
    own = {name for base in kind.__mro__[:-1] for name in vars(base)} & _MEANINGFUL
    return own - {"__iter__", "__getitem__", "__eq__"} == {"__array__"}


def _column(x: Any) -> Any:
    """A pandas column as an array, where it has no missing values, which its sums would skip."""
    if x.ndim != 1 or x.isna().any():
        raise refuse_labels("has missing values" if x.ndim == 1 else "is a whole table")
    column = converted(np.array(list(x.to_numpy()), object), sort=Column)
    column.labels = None if np.array_equal(x.index, np.arange(len(x))) else x.index.to_numpy()
    return column


def operand(x: Any) -> Any:
    """A number, an array, a list or a tuple that means what x means in arithmetic."""
    kind: Any = type(x)
    if kind in _PLAIN or issubclass(kind, np.generic):
        return x
    if kind in (list, tuple):
        for item in x:
            if isinstance(item, np.ndarray):
                operand(item)
        return x
    if kind is range:
        return np.array(x)
    if kind in (collections.deque, array.array):
        return list(x)
    if _computes_as_its_base(kind):
        return asarray(x) if isinstance(x, np.ndarray) else x
    home = home_of(kind).partition(".")[0]
    if home == "pandas" and hasattr(x, "index"):
        return _column(x)
    if _is_only_data(kind):
        return np.asarray(x)
    if home == "fractions" or not isinstance(
        x, numbers.Real | np.ndarray | list | tuple | np.poly1d
    ):
        return number(x)
    raise UnsupportedCode(
        f"a variable is combined with a {kind.__name__}, which has arithmetic of its own",
        _ADVICE.get(kind.__name__, "Call its method by name, or convert it to an array."),
    )


def receiver(x: Any) -> Any:
    """An object whose method was taken for NumPy's function of the same name."""
    if type(x) is Value or isinstance(x, np.ndarray | np.generic):
        return x
    if home_of(type(x)).partition(".")[0] in ("scipy", "pandas"):
        return x
    raise UnsupportedCode(
        f"a method of a {type(x).__name__} has the name of one of NumPy's, and gets a variable",
        "Give the method another name, or call it through its class.",
    )


def items(iterable: Any) -> Any:
    """What the built-in `sum`, `min`, `max`, `any`, `all` or `sorted` goes through."""
    if isinstance(iterable, np.ndarray):
        return operand(iterable)
    listed = list(iterable)
    if all(type(item) in (float, int, bool) for item in listed):
        return PythonNumbers(listed)
    for item in listed:
        if (
            type(item) is not Value
            and isinstance(item, list | tuple | dict)
            and holds_values(listed)
        ):
            raise UnsupportedCode(
                "the items are lists or tuples, which Python joins, and compares in order",
                "Use numbers or arrays as the items, or write the loop out.",
            )
    return listed
