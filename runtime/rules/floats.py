"""Floating-point primitives that give IEEE results, where Python's own would raise."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

INF = math.inf
NAN = math.nan
HUGE = sys.float_info.max
TINY = math.ulp(0.0)
EPS = sys.float_info.epsilon

#: Functions that compiled code may call: each with whether to inline it.
#: They are only listed here, so that plain Python never has to import Numba.
PORTABLE: list[tuple[Callable[..., Any], bool]] = []


def inlined(function: Function) -> Function:
    """Mark a small function that runs both as Python and, inlined, in compiled code."""
    PORTABLE.append((function, True))
    return function


def portable(function: Function) -> Function:
    """Mark a function that runs both as Python and in compiled code."""
    PORTABLE.append((function, False))
    return function


def _total(fast: Callable[[float], float], ieee: np.ufunc) -> Callable[[float], float]:
    def in_python(x: float) -> float:
        try:
            return fast(x)
        except (OverflowError, ValueError):
            with np.errstate(all="ignore"):
                return float(ieee(x))

    return inlined(in_python)


exp = _total(math.exp, np.exp)
expm1 = _total(math.expm1, np.expm1)
log = _total(math.log, np.log)
log2 = _total(math.log2, np.log2)
log10 = _total(math.log10, np.log10)
log1p = _total(math.log1p, np.log1p)
sqrt = _total(math.sqrt, np.sqrt)
cbrt = _total(math.cbrt, np.cbrt)
sin = _total(math.sin, np.sin)
cos = _total(math.cos, np.cos)
tan = _total(math.tan, np.tan)
asin = _total(math.asin, np.arcsin)
acos = _total(math.acos, np.arccos)
sinh = _total(math.sinh, np.sinh)
cosh = _total(math.cosh, np.cosh)
acosh = _total(math.acosh, np.arccosh)
atanh = _total(math.atanh, np.arctanh)


@inlined
def divide(x: float, y: float) -> float:
    if y != 0.0:
        return x / y
    return x * math.copysign(INF, y)


@inlined
def power(x: float, y: float) -> float:
    try:
        return math.pow(x, y)
    except (OverflowError, ValueError):
        with np.errstate(all="ignore"):
            return float(np.power(float(x), y))


@inlined
def floor(x: float) -> float:
    return float(math.floor(x)) if math.isfinite(x) else x


# Unlike min and max, these two compile to one instruction. Both give y when either is NaN.
@inlined
def smaller(x: float, y: float) -> float:
    return x if x < y else y


@inlined
def larger(x: float, y: float) -> float:
    return x if x > y else y


@inlined
def times(x: float, y: float) -> float:
    """The product of two bounds, where 0 times infinity is 0."""
    product = x * y
    return product if product == product else 0.0
