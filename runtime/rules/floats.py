"""Floating-point primitives that give IEEE results, where Python's own would raise."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable

import numpy as np

from ..markers import inlined

INF = math.inf
NAN = math.nan
HUGE = sys.float_info.max
TINY = math.ulp(0.0)
EPS = sys.float_info.epsilon
#: A result below this may have lost its digits, and a large factor may follow.
UNDERFLOW = 1e-300

#: Those of the C library that the rules may call, from here or from `math`.
LIBRARY_FUNCTIONS = (
    "acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp expm1 floor hypot log log10 "
    "log1p log2 sin sinh sqrt tan tanh"
).split()


def _nan_on_error(fast: Callable[[float], float], ieee: np.ufunc) -> Callable[[float], float]:
    def in_python(x: float) -> float:
        try:
            return fast(x)
        except (OverflowError, ValueError):
            with np.errstate(all="ignore"):
                return float(ieee(x))

    return inlined(in_python)


exp = _nan_on_error(math.exp, np.exp)
expm1 = _nan_on_error(math.expm1, np.expm1)
log = _nan_on_error(math.log, np.log)
log2 = _nan_on_error(math.log2, np.log2)
log10 = _nan_on_error(math.log10, np.log10)
log1p = _nan_on_error(math.log1p, np.log1p)
sqrt = _nan_on_error(math.sqrt, np.sqrt)
cbrt = _nan_on_error(math.cbrt, np.cbrt)
sin = _nan_on_error(math.sin, np.sin)
cos = _nan_on_error(math.cos, np.cos)
tan = _nan_on_error(math.tan, np.tan)
asin = _nan_on_error(math.asin, np.arcsin)
acos = _nan_on_error(math.acos, np.arccos)
sinh = _nan_on_error(math.sinh, np.sinh)
cosh = _nan_on_error(math.cosh, np.cosh)
acosh = _nan_on_error(math.acosh, np.arccosh)
atanh = _nan_on_error(math.atanh, np.arctanh)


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
