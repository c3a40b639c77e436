"""Nonlinear elementals of two values."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..markers import inlined, outlined
from . import floats as f
from .arithmetic import BinaryJet, product
from .curves import exp, log, logistic
from .envelopes import clamped
from .floats import INF, TINY, divide, larger, smaller
from .planes import (
    CC,
    CV,
    LOWER,
    UPPER,
    ZERO,
    Binary,
    Plane,
    Relaxation,
    binary_result,
    chain,
    lower,
    mirrored,
    negated,
    secant,
)
from .registry import register

_Jet = Callable[[float, float, float], BinaryJet]
_Rule = Callable[[Relaxation, Relaxation, float], Binary]


def _rising_convex(jet: _Jet) -> _Rule:
    """The envelopes of a convex function that rises in both arguments and has f_xy <= 0.

    The convex one is the function itself. The concave one is two triangles on the corners,
    which meet along the diagonal from (lower, upper) to (upper, lower).
    """

    @outlined
    def triangle(x: Relaxation, y: Relaxation, near: int, p: float) -> Plane:
        at_x, at_y = (x[LOWER], y[LOWER]) if near == 0 else (x[UPPER], y[UPPER])
        far_x, far_y = (x[UPPER], y[UPPER]) if near == 0 else (x[LOWER], y[LOWER])
        corner, along_x, along_y = jet(at_x, at_y, p), jet(far_x, at_y, p), jet(at_x, far_y, p)
        slope_x = secant(far_x - at_x, corner[0], along_x[0], 0.5 * (corner[1] + along_x[1]))
        slope_y = secant(far_y - at_y, corner[0], along_y[0], 0.5 * (corner[2] + along_y[2]))
        slope_x, slope_y = larger(0.0, slope_x), larger(0.0, slope_y)
        return corner[0] + slope_x * (x[CC] - at_x) + slope_y * (y[CC] - at_y), slope_x, slope_y

    @outlined
    def relax(x: Relaxation, y: Relaxation, p: float) -> Binary:
        at = jet(x[CV], y[CV], p)
        cv = (at[0] + 0.0 * (at[1] + at[2]), at[1], at[2])
        cc = lower(triangle(x, y, 0, p), triangle(x, y, 1, p))
        return binary_result(jet(x[LOWER], y[LOWER], p)[0], jet(x[UPPER], y[UPPER], p)[0], cv, cc)

    return relax


def _rising_concave(jet: _Jet) -> _Rule:
    """The same for a concave function with f_xy >= 0, as -g(-x, -y)."""

    @inlined
    def mirror_jet(x: float, y: float, p: float) -> BinaryJet:
        at = jet(-x, -y, p)
        return -at[0], at[1], at[2], -at[3], -at[4], -at[5]

    mirror = _rising_convex(mirror_jet)

    @inlined
    def relax(x: Relaxation, y: Relaxation, p: float) -> Binary:
        value, by_x, by_y = mirror(negated(x), negated(y), p)
        return negated(value), mirrored(by_x), mirrored(by_y)

    return relax


@inlined
def _maximum_jet(x: float, y: float, p: float) -> BinaryJet:
    return (x, 1.0, 0.0, 0.0, 0.0, 0.0) if x >= y else (y, 0.0, 1.0, 0.0, 0.0, 0.0)


_undecided_maximum = _rising_convex(_maximum_jet)


@outlined
def _maximum(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """max(x, y): cv = max(x.cv, y.cv), and cc as in Tsoukalas and Mitsos (2014)."""
    # Where the intervals decide, pass the winner on untouched, even if the loser is infinite.
    if x[LOWER] >= y[UPPER]:
        return x, (1.0, 0.0, 0.0, 1.0), ZERO
    if y[LOWER] >= x[UPPER]:
        return y, ZERO, (1.0, 0.0, 0.0, 1.0)
    return _undecided_maximum(x, y, p)


@inlined
def _minimum(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """min(x, y) = -max(-x, -y)."""
    value, by_x, by_y = _maximum(negated(x), negated(y), p)
    return negated(value), mirrored(by_x), mirrored(by_y)


@inlined
def _minimum_jet(x: float, y: float, p: float) -> BinaryJet:
    return (x, 1.0, 0.0, 0.0, 0.0, 0.0) if x <= y else (y, 0.0, 1.0, 0.0, 0.0, 0.0)


@outlined
def _logaddexp_jet(x: float, y: float, p: float) -> BinaryJet:
    """log(exp(x) + exp(y))."""
    gap = 0.0 if x == y else x - y
    share, bend = logistic(gap)
    value = larger(x, y) + f.log1p(f.exp(-abs(gap)))
    return value, share, logistic(-gap)[0], bend, -bend, bend


@outlined
def _hypot_jet(x: float, y: float, p: float) -> BinaryJet:
    """sqrt(x**2 + y**2), for arguments of at least 0."""
    r = math.hypot(x, y)
    if r == 0.0:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    c, s = x / r, y / r
    return r, c, s, s * s / r, -c * s / r, c * c / r


@outlined
def _lmtd_jet(a: float, b: float, p: float) -> BinaryJet:
    """(a - b)/log(a/b) is b*g(t), with t = log(a/b) and g = expm1(t)/t."""
    if not (a > 0.0 and b > 0.0):
        return 0.0, INF, INF, -INF, INF, -INF
    t = f.log1p((a - b) / b) if 0.5 * b < a < 2.0 * b else f.log(a) - f.log(b)
    if abs(t) < 0.05:  # The closed forms cancel here.
        s = t * t
        even = 1 / 2 + s * (1 / 24 + s * (1 / 720 + s / 40320))
        odd = t * (1 / 6 + s * (1 / 120 + s * (1 / 5040 + s / 362880)))
        by_a, by_b = even - odd, even + odd
        value = a * by_a + b * by_b
        bend = -math.sqrt(a) * math.sqrt(b) * (1 / 6 + s * (1 / 240 + s / 26880))
    else:
        value = (a - b) / t
        by_a, by_b = (1.0 - value / a) / t, (value / b - 1.0) / t
        bend = (2.0 * value - a - b) / (t * t)
    return value, by_a, by_b, bend / a / a, -bend / a / b, bend / b / b


_positive_lmtd = _rising_concave(_lmtd_jet)


@outlined
def _lmtd(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """(x - y)/log(x/y) is concave (Mistry and Misener, 2016), and rises in both arguments."""
    (a, into_a), (b, into_b) = clamped(x, 0.0, INF), clamped(y, 0.0, INF)
    value, by_a, by_b = _positive_lmtd(a, b, p)
    return value, chain(by_a, into_a), chain(by_b, into_b)


_relax_log, _relax_exp = log.relax, exp.relax


@outlined
def _variable_power(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """x**y as exp(y*log(x)), where log(0) is minus infinity."""
    logarithm, log_slopes = _relax_log(x, p)
    if x[LOWER] < TINY:
        logarithm = (-INF, logarithm[UPPER], -INF, logarithm[CC])
        log_slopes = (0.0, 0.0, log_slopes[2], log_slopes[3])
    exponent, by_log, by_y = product(logarithm, y, p)
    value, outer = _relax_exp(exponent, p)
    if x[LOWER] == x[UPPER] and y[LOWER] == y[UPPER] and abs(f.power(x[LOWER], y[LOWER])) < INF:
        exact = f.power(x[LOWER], y[LOWER])
        value = (exact, exact, exact, exact)
    elif x[LOWER] < 0.0 and f.floor(y[UPPER]) >= y[LOWER]:  # A negative base has whole powers.
        size = larger(-x[LOWER], x[UPPER])
        most = INF if y[LOWER] < 0.0 else larger(f.power(size, y[LOWER]), f.power(size, y[UPPER]))
        return (-most, most, -most, most), ZERO, ZERO
    return value, chain(chain(outer, by_log), log_slopes), chain(outer, by_y)


@outlined
def _variable_power_jet(x: float, y: float, p: float) -> BinaryJet:
    value, logarithm, lesser = f.power(x, y), f.log(x), f.power(x, y - 1.0)
    by_y = f.times(value, logarithm)
    mixed = f.times(lesser, 1.0 + y * logarithm)
    by_xx = (y - 1.0) * divide(y * lesser, x)
    return value, f.times(y, lesser), by_y, by_xx, mixed, f.times(by_y, logarithm)


maximum = register("max", 2, _maximum, _maximum_jet)
minimum = register("min", 2, _minimum, _minimum_jet)
logaddexp = register("logaddexp", 2, _rising_convex(_logaddexp_jet), _logaddexp_jet)
#: For arguments of at least 0; the routine `hypot` takes magnitudes first.
hypot = register("hypot", 2, _rising_convex(_hypot_jet), _hypot_jet)
lmtd = register(
    "lmtd",
    2,
    _lmtd,
    _lmtd_jet,
    inside=inlined(lambda x, y, p: smaller(x[LOWER], y[LOWER]) > 0.0),
    domain="two positive arguments",
)
variable_power = register(
    "a power with a variable exponent",
    2,
    _variable_power,
    _variable_power_jet,
    inside=inlined(lambda x, y, p: (x[LOWER] > 0.0) | ((x[LOWER] == 0.0) & (y[LOWER] >= 0.0))),
    domain="a positive base",
)
