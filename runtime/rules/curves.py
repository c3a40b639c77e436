"""Elementals of one value, each declared by its curvature, its value and two derivatives."""

from __future__ import annotations

import math

from . import floats as f
from .envelopes import Jet, Shape, wave, wave_jet
from .floats import INF, TINY, divide, inlined
from .registry import CONCAVE, CONVEX, curve, register

_LN2, _LN10 = math.log(2.0), math.log(10.0)
_BELOW_ONE = math.nextafter(1.0, 0.0)
_POSITIVE, _UNIT = "a positive argument", "an argument in [-1, 1]"
SINE_TROUGH, COSINE_TROUGH = -0.5 * math.pi, math.pi


@curve("math.exp numpy.exp", CONVEX)
def exp(x: float, p: float) -> Jet:
    y = f.exp(x)
    return y, y, y


@curve("math.expm1 numpy.expm1 scipy.special.expm1", CONVEX)
def expm1(x: float, p: float) -> Jet:
    y = f.exp(x)
    return f.expm1(x), y, y


@curve("", CONVEX)
def exponential(x: float, base: float) -> Jet:
    y, rate = f.power(base, x), f.log(base)
    return y, y * rate, y * rate * rate


@curve("math.log numpy.log", CONCAVE, _POSITIVE, low=TINY)
def log(x: float, p: float) -> Jet:
    r = divide(1.0, x)
    return f.log(x), r, -r * r


@curve("math.log2 numpy.log2", CONCAVE, _POSITIVE, low=TINY)
def log2(x: float, p: float) -> Jet:
    r = divide(1.0, x)
    return f.log2(x), r / _LN2, -r * r / _LN2


@curve("math.log10 numpy.log10", CONCAVE, _POSITIVE, low=TINY)
def log10(x: float, p: float) -> Jet:
    r = divide(1.0, x)
    return f.log10(x), r / _LN10, -r * r / _LN10


@curve(
    "math.log1p numpy.log1p scipy.special.log1p", CONCAVE, "an argument above -1", low=-_BELOW_ONE
)
def log1p(x: float, p: float) -> Jet:
    r = divide(1.0, 1.0 + x)
    return f.log1p(x), r, -r * r


@curve("math.sqrt numpy.sqrt", CONCAVE, "an argument of at least 0", low=0.0)
def sqrt(x: float, p: float) -> Jet:
    y = abs(f.sqrt(x))
    return y, divide(0.5, y), divide(-0.25, abs(x) * y)


@curve("math.cbrt numpy.cbrt scipy.special.cbrt", CONVEX, inflection=0.0, bend=0.0)
def cbrt(x: float, p: float) -> Jet:
    y = f.cbrt(x)
    slope = divide(1.0, 3.0 * y * y)
    return y, slope, divide(-2.0 * slope, 3.0 * x)


@curve("builtins.abs math.fabs numpy.abs numpy.absolute numpy.fabs", CONVEX, extremum=0.0)
def absolute(x: float, p: float) -> Jet:
    return abs(x), (1.0 if x > 0.0 else -1.0 if x < 0.0 else 0.0), 0.0


@curve("subtangent.relu", CONVEX)
def relu(x: float, p: float) -> Jet:
    return (x, 1.0, 0.0) if x > 0.0 else (0.0, 0.0, 0.0)


@curve("subtangent.xlogx", CONVEX, "an argument of at least 0", low=0.0, extremum=1.0 / math.e)
def xlogx(x: float, p: float) -> Jet:
    logarithm = f.log(x)
    return (0.0 if x == 0.0 else x * logarithm), logarithm + 1.0, divide(1.0, abs(x))


@curve("math.asin numpy.arcsin numpy.asin", CONCAVE, _UNIT, low=-1.0, high=1.0, inflection=0.0)
def asin(x: float, p: float) -> Jet:
    r = divide(1.0, f.sqrt((1.0 - x) * (1.0 + x)))
    return f.asin(x), r, x * r * r * r


@curve("math.acos numpy.arccos numpy.acos", CONVEX, _UNIT, low=-1.0, high=1.0, inflection=0.0)
def acos(x: float, p: float) -> Jet:
    r = divide(1.0, f.sqrt((1.0 - x) * (1.0 + x)))
    return f.acos(x), -r, -x * r * r * r


@curve("math.atan numpy.arctan numpy.atan", CONVEX, inflection=0.0, bend=3.0**-0.5)
def atan(x: float, p: float) -> Jet:
    r = 1.0 / (1.0 + x * x)
    return math.atan(x), r, f.times(-2.0 * x, r * r)


@curve("math.sinh numpy.sinh", CONCAVE, inflection=0.0)
def sinh(x: float, p: float) -> Jet:
    y = f.sinh(x)
    return y, f.cosh(x), y


@curve("math.cosh numpy.cosh", CONVEX, extremum=0.0, bend=0.0)
def cosh(x: float, p: float) -> Jet:
    y = f.cosh(x)
    return y, f.sinh(x), y


@curve("math.tanh numpy.tanh", CONVEX, inflection=0.0, bend=math.atanh(3.0**-0.5))
def tanh(x: float, p: float) -> Jet:
    y, decay = math.tanh(x), f.exp(-2.0 * abs(x))
    slope = 4.0 * decay / ((1.0 + decay) * (1.0 + decay))
    return y, slope, -2.0 * y * slope


@curve("math.asinh numpy.arcsinh numpy.asinh", CONVEX, inflection=0.0, bend=2.0**-0.5)
def asinh(x: float, p: float) -> Jet:
    r = 1.0 / math.hypot(1.0, x)
    return math.asinh(x), r, f.times(-x, r * r * r)


@curve("math.acosh numpy.arccosh numpy.acosh", CONCAVE, "an argument of at least 1", low=1.0)
def acosh(x: float, p: float) -> Jet:
    r = divide(1.0, f.sqrt(x - 1.0) * f.sqrt(x + 1.0))
    return f.acosh(x), r, f.times(-x, r * r * r)


@curve(
    "math.atanh numpy.arctanh numpy.atanh",
    CONCAVE,
    "an argument strictly between -1 and 1",
    low=-_BELOW_ONE,
    high=_BELOW_ONE,
    inflection=0.0,
)
def atanh(x: float, p: float) -> Jet:
    r = divide(1.0, (1.0 - x) * (1.0 + x))
    return f.atanh(x), r, 2.0 * x * r * r


@curve("math.erf scipy.special.erf", CONVEX, inflection=0.0, bend=2.0**-0.5)
def erf(x: float, p: float) -> Jet:
    slope = 2.0 / math.sqrt(math.pi) * f.exp(-x * x)
    return math.erf(x), slope, f.times(-2.0 * x, slope)


@curve("math.erfc scipy.special.erfc", CONCAVE, inflection=0.0, bend=2.0**-0.5)
def erfc(x: float, p: float) -> Jet:
    slope = -2.0 / math.sqrt(math.pi) * f.exp(-x * x)
    return math.erfc(x), slope, f.times(-2.0 * x, slope)


@inlined
def logistic(x: float) -> tuple[float, float]:
    """The logistic function and its derivative, without overflow."""
    decay = f.exp(-abs(x))
    share = 1.0 / (1.0 + decay)
    return (share if x >= 0.0 else decay * share), decay * share * share


@curve(
    "subtangent.sigmoid scipy.special.expit", CONVEX, inflection=0.0, bend=math.log(2.0 + 3.0**0.5)
)
def sigmoid(x: float, p: float) -> Jet:
    y, slope = logistic(x)
    return y, slope, slope * (1.0 - 2.0 * y)


@curve("subtangent.softplus scipy.special.softplus", CONVEX, bend=0.0)
def softplus(x: float, p: float) -> Jet:
    slope, curvature = logistic(x)
    return f.larger(x, 0.0) + f.log1p(f.exp(-abs(x))), slope, curvature


def _power_shape(low: float, high: float, p: float) -> Shape:
    whole, even = p == f.floor(p), 0.5 * p == f.floor(0.5 * p)
    if p > 0.0 and not whole:
        return 0.0, INF, (CONVEX if p > 1.0 else CONCAVE), INF, INF, INF, INF
    if p >= 0.0:
        if even:
            return -INF, INF, CONVEX, INF, 0.0, 0.0, 0.0
        return -INF, INF, CONCAVE, 0.0, INF, INF, INF
    if low >= 0.0 or not whole:
        return TINY, INF, CONVEX, INF, INF, INF, INF
    return (-INF if high <= 0.0 else INF), -TINY, (CONVEX if even else CONCAVE), INF, INF, INF, INF


@curve("", _power_shape, "a base of at least 0 if the exponent is a fraction, and not 0 if below 0")
def power(x: float, p: float) -> Jet:
    if p == 3.0:
        return x * x * x, 3.0 * x * x, 6.0 * x
    y = f.power(x, p)
    if 1e-100 < abs(y) < 1e100:
        slope = p * divide(y, x)
        return y, slope, (p - 1.0) * divide(slope, x)
    return y, f.times(p, f.power(x, p - 1.0)), f.times(p * (p - 1.0), f.power(x, p - 2.0))


def _arrhenius_shape(low: float, high: float, k: float) -> Shape:
    start, end = (TINY, INF) if low >= 0.0 else ((-INF if high <= 0.0 else INF), -TINY)
    if (low >= 0.0) != (k > 0.0) or k == 0.0:
        return start, end, CONVEX, INF, INF, INF, INF
    spread = k * math.sqrt(3.0) / 6.0
    left = CONVEX if k > 0.0 else CONCAVE
    return start, end, left, 0.5 * k, INF, 0.5 * k - spread, 0.5 * k + spread


@curve("", _arrhenius_shape, "a temperature other than 0")
def arrhenius(t: float, k: float) -> Jet:
    ratio = divide(k, t)
    y = f.exp(-ratio)
    slope = f.times(y, divide(ratio, t))
    return y, slope, f.times(slope, divide(ratio - 2.0, t))


def _tan_shape(low: float, high: float, p: float) -> Shape:
    # The cosine changes sign at each pole, which is surer than comparing with multiples of pi.
    if not (high - low <= math.pi and f.cos(low) * f.cos(high) > 0.0):
        return INF, -INF, CONCAVE, INF, INF, INF, INF
    centre = math.pi * f.floor(0.5 * (low + high) / math.pi + 0.5)
    return -INF, INF, CONCAVE, centre, INF, INF, INF


@curve("math.tan numpy.tan", _tan_shape, "an argument that stays between two poles")
def tan(x: float, p: float) -> Jet:
    y = f.tan(x)
    return y, 1.0 + y * y, 2.0 * y * (1.0 + y * y)


sin = register(
    "sin",
    1,
    inlined(lambda x, p: wave(x, SINE_TROUGH)),
    inlined(lambda x, p: wave_jet(x, SINE_TROUGH)),
    spellings=("math.sin", "numpy.sin"),
)
cos = register(
    "cos",
    1,
    inlined(lambda x, p: wave(x, COSINE_TROUGH)),
    inlined(lambda x, p: wave_jet(x, COSINE_TROUGH)),
    spellings=("math.cos", "numpy.cos"),
)
