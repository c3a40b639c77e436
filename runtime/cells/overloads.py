"""Which objects have operators of the user's."""

from __future__ import annotations

import functools
import types
from typing import Any

import numpy as np

from ..errors import UnsupportedCode
from ..libraries import home_of, is_library

_BINARY = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift".split()
_OTHERS = "neg pos invert abs lt le gt ge eq ne bool len float contains".split()


class MeetsOperators(UnsupportedCode):
    """Sweeps take operands for numbers, and rewrite `a * a` say. Such an object needs others."""


def unsupported_on(thing: Any) -> MeetsOperators:
    return MeetsOperators(
        f"this operation is not supported on a {type(thing).__name__} beside a variable",
        "Apply it to the object's fields, or call a method of its own.",
    )


def own_method(thing: Any, name: str) -> Any:
    """The Python function behind a special method, if the object's class is the user's."""
    return _method_of(type(thing), name)


def _method_of(kind: type, name: str) -> Any:
    found = getattr(kind, f"__{name}__", None)
    if not isinstance(found, types.FunctionType) or issubclass(kind, np.ndarray):
        return None
    is_users = home_of(found) == "functools" or not is_library(found)  # `total_ordering` is there.
    return found if is_users and not home_of(found).startswith("pandas.") else None


@functools.lru_cache(maxsize=256)
def _has_operators(kind: type) -> bool:
    names = [side + name for side in ("", "r", "i") for name in _BINARY] + _OTHERS
    return any(_method_of(kind, name) for name in names)


def has_operators(thing: Any) -> bool:
    return _has_operators(type(thing))  # type: ignore[arg-type]
