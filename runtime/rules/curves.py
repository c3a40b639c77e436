"""Elementals of one value, each declared by its curvature, its value and two derivatives.

`envelopes.curve_rule` makes the relaxation from that.
"""

from __future__ import annotations

import math

from ..markers import inlined
from . import floats as f
from .envelopes import Jet, Shape, wave, wave_jet
from .floats import INF, TINY, divide
from .planes import Relaxation, Unary
from .registry import CONCAVE, CONVEX, Rule, curve, register

_LN2, _LN10 = math.log(2.0), math.log(10.0)
_BELOW_ONE = math.nextafter(1.0, 0.0)
_POSITIVE, _UNIT = "a positive argument", "an argument in [-1, 1]"
SINE_TROUGH, COSINE_TROUGH = -0.5 * math.pi, math.pi


@curve("math.exp numpy.exp", CONVEX, equation=lambda x, y, d, p: y)
def exp(x: float, p: float) -> Jet:
    """exp(x): cv = exp(x.cv), and cc is the secant at x.cc."""
    y = f.exp(x)
    return y, y, y


@curve("math.expm1 numpy.expm1 scipy.special.expm1", CONVEX, equation=lambda x, y, d, p: d)
def expm1(x: float, p: float) -> Jet:
    """exp(x) - 1."""
    y = f.exp(x)
    return f.expm1(x), y, y


@curve("", CONVEX, equation=lambda x, y, d, p: d * d / y)
def exponential(x: float, base: float) -> Jet:
    """base**x, for a constant base above 0."""
    y, rate = f.power(base, x), f.log(base)
    return y, y * rate, y * rate * rate


@curve("math.log numpy.log", CONCAVE, _POSITIVE, low=TINY, equation=lambda x, y, d, p: -d / x)
def log(x: float, p: float) -> Jet:
    """log(x): cv is the secant at x.cv, and cc = log(x.cc)."""
    r = divide(1.0, x)
    return f.log(x), r, -r * r


@curve("math.log2 numpy.log2", CONCAVE, _POSITIVE, low=TINY, equation=lambda x, y, d, p: -d / x)
def log2(x: float, p: float) -> Jet:
    """log(x)/log(2)."""
    r = divide(1.0, x)
    return f.log2(x), r / _LN2, -r * r / _LN2


@curve("math.log10 numpy.log10", CONCAVE, _POSITIVE, low=TINY, equation=lambda x, y, d, p: -d / x)
def log10(x: float, p: float) -> Jet:
    """log(x)/log(10)."""
    r = divide(1.0, x)
    return f.log10(x), r / _LN10, -r * r / _LN10


@curve(
    "math.log1p numpy.log1p scipy.special.log1p",
    CONCAVE,
    "an argument above -1",
    low=-_BELOW_ONE,
    equation=lambda x, y, d, p: -d * d,
)
def log1p(x: float, p: float) -> Jet:
    """log(1 + x)."""
    r = divide(1.0, 1.0 + x)
    return f.log1p(x), r, -r * r


@curve(
    "math.sqrt numpy.sqrt",
    CONCAVE,
    "an argument of at least 0",
    low=0.0,
    equation=lambda x, y, d, p: -0.5 * d / x,
)
def sqrt(x: float, p: float) -> Jet:
    """x**(1/2), with a vertical tangent at 0."""
    y = abs(f.sqrt(x))
    return y, divide(0.5, y), divide(-0.25, abs(x) * y)


@curve(
    "math.cbrt numpy.cbrt scipy.special.cbrt",
    CONVEX,
    inflection=0.0,
    bend=0.0,
    equation=lambda x, y, d, p: -2 / 3 * d / x,
)
def cbrt(x: float, p: float) -> Jet:
    """The real cube root, with a vertical tangent at 0."""
    y = f.cbrt(x)
    slope = divide(1.0, 3.0 * y * y)
    return y, slope, divide(-2.0 * slope, 3.0 * x)


@curve("builtins.abs math.fabs numpy.abs numpy.absolute numpy.fabs", CONVEX, extremum=0.0)
def absolute(x: float, p: float) -> Jet:
    """max(x, -x)."""
    return abs(x), (1.0 if x > 0.0 else -1.0 if x < 0.0 else 0.0), 0.0


@curve("subtangent.relu", CONVEX)
def relu(x: float, p: float) -> Jet:
    """max(x, 0)."""
    return (x, 1.0, 0.0) if x > 0.0 else (0.0, 0.0, 0.0)


@curve(
    "subtangent.xlogx",
    CONVEX,
    "an argument of at least 0",
    low=0.0,
    extremum=1.0 / math.e,
    equation=lambda x, y, d, p: 1 / x,
)
def xlogx(x: float, p: float) -> Jet:
    """x*log(x), and 0 at 0."""
    logarithm = f.log(x)
    return (0.0 if x == 0.0 else x * logarithm), logarithm + 1.0, divide(1.0, abs(x))


@curve(
    "math.asin numpy.arcsin numpy.asin",
    CONCAVE,
    _UNIT,
    low=-1.0,
    high=1.0,
    inflection=0.0,
    equation=lambda x, y, d, p: x * d * d * d,
)
def asin(x: float, p: float) -> Jet:
    """f' = 1/sqrt(1 - x**2)."""
    r = divide(1.0, f.sqrt((1.0 - x) * (1.0 + x)))
    return f.asin(x), r, x * r * r * r


@curve(
    "math.acos numpy.arccos numpy.acos",
    CONVEX,
    _UNIT,
    low=-1.0,
    high=1.0,
    inflection=0.0,
    equation=lambda x, y, d, p: x * d * d * d,
)
def acos(x: float, p: float) -> Jet:
    """f' = -1/sqrt(1 - x**2)."""
    r = divide(1.0, f.sqrt((1.0 - x) * (1.0 + x)))
    return f.acos(x), -r, -x * r * r * r


@curve(
    "math.atan numpy.arctan numpy.atan",
    CONVEX,
    inflection=0.0,
    bend=3.0**-0.5,
    equation=lambda x, y, d, p: -2 * x * d * d,
)
def atan(x: float, p: float) -> Jet:
    """f' = 1/(1 + x**2)."""
    r = 1.0 / (1.0 + x * x)
    return math.atan(x), r, f.times(-2.0 * x, r * r)


@curve("math.sinh numpy.sinh", CONCAVE, inflection=0.0, equation=lambda x, y, d, p: y)
def sinh(x: float, p: float) -> Jet:
    """(exp(x) - exp(-x))/2."""
    y = f.sinh(x)
    return y, f.cosh(x), y


@curve("math.cosh numpy.cosh", CONVEX, extremum=0.0, bend=0.0, equation=lambda x, y, d, p: y)
def cosh(x: float, p: float) -> Jet:
    """(exp(x) + exp(-x))/2."""
    y = f.cosh(x)
    return y, f.sinh(x), y


@curve(
    "math.tanh numpy.tanh",
    CONVEX,
    inflection=0.0,
    bend=math.atanh(3.0**-0.5),
    equation=lambda x, y, d, p: -2 * y * d,
)
def tanh(x: float, p: float) -> Jet:
    """f' = 1 - f**2, in a form that does not cancel."""
    y, decay = math.tanh(x), f.exp(-2.0 * abs(x))
    slope = 4.0 * decay / ((1.0 + decay) * (1.0 + decay))
    return y, slope, -2.0 * y * slope


@curve(
    "math.asinh numpy.arcsinh numpy.asinh",
    CONVEX,
    inflection=0.0,
    bend=2.0**-0.5,
    equation=lambda x, y, d, p: -x * d * d * d,
)
def asinh(x: float, p: float) -> Jet:
    """f' = 1/sqrt(1 + x**2)."""
    r = 1.0 / math.hypot(1.0, x)
    return math.asinh(x), r, f.times(-x, r * r * r)


@curve(
    "math.acosh numpy.arccosh numpy.acosh",
    CONCAVE,
    "an argument of at least 1",
    low=1.0,
    equation=lambda x, y, d, p: -x * d * d * d,
)
def acosh(x: float, p: float) -> Jet:
    """f' = 1/sqrt(x**2 - 1)."""
    r = divide(1.0, f.sqrt(x - 1.0) * f.sqrt(x + 1.0))
    return f.acosh(x), r, f.times(-x, r * r * r)


@curve(
    "math.atanh numpy.arctanh numpy.atanh",
    CONCAVE,
    "an argument strictly between -1 and 1",
    low=-_BELOW_ONE,
    high=_BELOW_ONE,
    inflection=0.0,
    equation=lambda x, y, d, p: 2 * x * d * d,
)
def atanh(x: float, p: float) -> Jet:
    """f' = 1/(1 - x**2)."""
    r = divide(1.0, (1.0 - x) * (1.0 + x))
    return f.atanh(x), r, 2.0 * x * r * r


@curve(
    "math.erf scipy.special.erf",
    CONVEX,
    inflection=0.0,
    bend=2.0**-0.5,
    equation=lambda x, y, d, p: -2 * x * d,
)
def erf(x: float, p: float) -> Jet:
    """f' = 2/sqrt(pi)*exp(-x**2)."""
    slope = 2.0 / math.sqrt(math.pi) * f.exp(-x * x)
    return math.erf(x), slope, f.times(-2.0 * x, slope)


@curve(
    "math.erfc scipy.special.erfc",
    CONCAVE,
    inflection=0.0,
    bend=2.0**-0.5,
    equation=lambda x, y, d, p: -2 * x * d,
)
def erfc(x: float, p: float) -> Jet:
    """1 - erf(x)."""
    slope = -2.0 / math.sqrt(math.pi) * f.exp(-x * x)
    return math.erfc(x), slope, f.times(-2.0 * x, slope)


@inlined
def logistic(x: float) -> tuple[float, float]:
    """The logistic function and its derivative, without overflow."""
    decay = f.exp(-abs(x))
    share = 1.0 / (1.0 + decay)
    return (share if x >= 0.0 else decay * share), decay * share * share


@curve(
    "subtangent.sigmoid scipy.special.expit",
    CONVEX,
    inflection=0.0,
    bend=math.log(2.0 + 3.0**0.5),
    equation=lambda x, y, d, p: d * (1 - 2 * y),
)
def sigmoid(x: float, p: float) -> Jet:
    """1/(1 + exp(-x))."""
    y, slope = logistic(x)
    return y, slope, slope * (1.0 - 2.0 * y)


@curve(
    "subtangent.softplus scipy.special.softplus",
    CONVEX,
    bend=0.0,
    equation=lambda x, y, d, p: d * (1 - d),
)
def softplus(x: float, p: float) -> Jet:
    """log(1 + exp(x))."""
    slope, curvature = logistic(x)
    return f.larger(x, 0.0) + f.log1p(f.exp(-abs(x))), slope, curvature


def _power_shape(low: float, high: float, p: float) -> Shape:
    is_integer, even = p == f.floor(p), 0.5 * p == f.floor(0.5 * p)
    if p > 0.0 and not is_integer:
        return Shape(0.0, INF, CONVEX if p > 1.0 else CONCAVE)
    if p >= 0.0:
        if even:
            return Shape(-INF, INF, CONVEX, extremum=0.0, left_bend=0.0, right_bend=0.0)
        return Shape(-INF, INF, CONCAVE, inflection=0.0)
    if low >= 0.0 or not is_integer:
        return Shape(TINY, INF, CONVEX)
    return Shape(-INF if high <= 0.0 else INF, -TINY, CONVEX if even else CONCAVE)


@curve(
    "",
    _power_shape,
    "a base of at least 0 if the exponent is a fraction, and not 0 if below 0",
    equation=lambda x, y, d, p: (p - 1) * d / x,
)
def power(x: float, p: float) -> Jet:
    """x**p, for a constant p. For odd p, see Liberti and Pantelides (2003)."""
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
        return Shape(start, end, CONVEX)
    spread = k * math.sqrt(3.0) / 6.0
    left = CONVEX if k > 0.0 else CONCAVE
    return Shape(
        start,
        end,
        left,
        inflection=0.5 * k,
        left_bend=0.5 * k - spread,
        right_bend=0.5 * k + spread,
    )


@curve(
    "",
    _arrhenius_shape,
    "a temperature other than 0",
    equation=lambda x, y, d, p: d * (p / x - 2) / x,
)
def arrhenius(t: float, k: float) -> Jet:
    """exp(-k/t), with its inflection at t = k/2."""
    ratio = divide(k, t)
    y = f.exp(-ratio)
    slope = f.times(y, divide(ratio, t))
    return y, slope, f.times(slope, divide(ratio - 2.0, t))


def _tan_shape(low: float, high: float, p: float) -> Shape:
    # The cosine changes sign at each pole, which is surer than comparing with multiples of pi.
    if not (high - low <= math.pi and f.cos(low) * f.cos(high) > 0.0):
        return Shape(INF, -INF, CONCAVE)
    centre = math.pi * f.floor(0.5 * (low + high) / math.pi + 0.5)
    return Shape(-INF, INF, CONCAVE, inflection=centre)


@curve(
    "math.tan numpy.tan",
    _tan_shape,
    "an argument that stays between two poles",
    equation=lambda x, y, d, p: 2 * y * d,
)
def tan(x: float, p: float) -> Jet:
    """f' = 1 + f**2, between two poles."""
    y = f.tan(x)
    return y, 1.0 + y * y, 2.0 * y * (1.0 + y * y)


def _wave(name: str, trough: float) -> Rule:
    @inlined
    def relax(x: Relaxation, p: float) -> Unary:
        """The envelopes of `wave`."""
        return wave(x, trough)

    jet = inlined(lambda x, p: wave_jet(x, trough))
    return register(
        name,
        1,
        relax,
        jet,
        spellings=(f"math.{name}", f"numpy.{name}"),
        equation=lambda x, y, d, p: -y,
    )


sin, cos = _wave("sin", SINE_TROUGH), _wave("cos", COSINE_TROUGH)
