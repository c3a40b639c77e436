"""Sums, products and quotients. They use selects and no branches, so batches vectorise."""

from __future__ import annotations

from .envelopes import Jet, Shape
from .floats import HUGE, INF, TINY, divide, inlined, larger, portable, smaller, sqrt, times
from .planes import (
    IDENTITY,
    Binary,
    Block,
    Plane,
    Relaxation,
    Unary,
    binary_result,
    chain,
    cut,
    higher,
    lower,
    negated,
    over,
    unary_result,
    under,
)
from .registry import CONCAVE, CONVEX, curve, register

#: f, df/dx, df/dy, d2f/dx2, d2f/dxdy, d2f/dy2
BinaryJet = tuple[float, float, float, float, float, float]
NEGATION: Block = (0.0, -1.0, -1.0, 0.0)


@inlined
def _capped(low: float, high: float, cv: float, cc: float) -> Relaxation:
    # A lower bound that overflowed to +inf would turn a later inf - inf into NaN.
    return smaller(low, HUGE), larger(high, -HUGE), smaller(cv, HUGE), larger(cc, -HUGE)


@inlined
def plus(x: Relaxation, y: Relaxation, p: float) -> Binary:
    return _capped(x[0] + y[0], x[1] + y[1], x[2] + y[2], x[3] + y[3]), IDENTITY, IDENTITY


@inlined
def minus(x: Relaxation, y: Relaxation, p: float) -> Binary:
    return plus(x, negated(y), p)[0], IDENTITY, NEGATION


@inlined
def scaled(x: Relaxation, c: float) -> Unary:
    """x times a finite constant."""
    y = x if c >= 0.0 else (x[1], x[0], x[3], x[2])
    up, down = larger(c, 0.0), smaller(c, 0.0)
    value = _capped(times(c, y[0]), times(c, y[1]), times(c, y[2]), times(c, y[3]))
    return value, (up, down, down, up)


@inlined
def _divided(x: Relaxation, c: float) -> Unary:
    """x over a finite constant. x * (1/c) would round differently, which floor can see."""
    y = x if c > 0.0 else (x[1], x[0], x[3], x[2])
    value = _capped(divide(y[0], c), divide(y[1], c), divide(y[2], c), divide(y[3], c))
    slope = divide(1.0, c)
    up, down = larger(slope, 0.0), smaller(slope, 0.0)
    return value, (up, down, down, up)


@inlined
def _squared(x: Relaxation, p: float) -> Unary:
    z = larger(x[2], smaller(x[3], 0.0))
    nearest = larger(x[0], smaller(x[1], 0.0))
    slope = x[0] + x[1]
    side = over(x, slope)
    end = x[0] if side - x[0] <= x[1] - side else x[1]
    most = larger(x[0] * x[0], x[1] * x[1])
    cc = end * end + slope * (side - end)
    return unary_result(nearest * nearest, most, z * z, 2.0 * z, cc, slope)


@inlined
def _inverted(x: Relaxation, p: float) -> Unary:
    positive = x[0] >= 0.0
    signed = positive | (x[1] <= 0.0)
    y = x if positive else negated(x)
    most, least = divide(1.0, abs(y[0])), divide(1.0, abs(y[1]))
    tangent = divide(1.0, abs(y[3]))
    tangent_slope, secant_slope = -tangent * tangent, -most * least
    # Adding 0 * slope turns a slope that overflowed into NaN, which the cut then drops.
    tangent += 0.0 * tangent_slope
    chord = least - secant_slope * (y[1] - y[2])
    if_positive = (least, most, tangent, tangent_slope, chord, secant_slope)
    if_negative = (-most, -least, -chord, secant_slope, -tangent, tangent_slope)
    r = if_positive if positive else if_negative
    r = r if signed else (-INF, INF, -INF, 0.0, INF, 0.0)
    return unary_result(r[0], r[1], r[2], r[3], r[4], r[5])


@inlined
def _corner_plane(a: float, b: float, at_x: float, at_y: float) -> float:
    """The tangent plane of x*y at a corner. It is exact on both faces through that corner."""
    first, second = at_y * (a - at_x), at_x * (b - at_y)
    return first + at_x * b if abs(first) < abs(second) else second + at_y * a


@inlined
def _below_corner(x: Relaxation, y: Relaxation, at_x: float, at_y: float) -> Plane:
    return _corner_plane(under(x, at_y), under(y, at_x), at_x, at_y), at_y, at_x


@inlined
def _above_corner(x: Relaxation, y: Relaxation, at_x: float, at_y: float) -> Plane:
    return _corner_plane(over(x, at_y), over(y, at_x), at_x, at_y), at_y, at_x


@inlined
def product_range(x_low: float, x_high: float, y_low: float, y_high: float) -> tuple[float, float]:
    a, b = times(x_low, y_low), times(x_low, y_high)
    c, d = times(x_high, y_low), times(x_high, y_high)
    return smaller(smaller(a, b), smaller(c, d)), larger(larger(a, b), larger(c, d))


@inlined
def _product_planes(x: Relaxation, y: Relaxation) -> tuple[Plane, Plane]:
    cv = higher(_below_corner(x, y, x[0], y[0]), _below_corner(x, y, x[1], y[1]))
    return cv, lower(_above_corner(x, y, x[0], y[1]), _above_corner(x, y, x[1], y[0]))


@inlined
def product(x: Relaxation, y: Relaxation, p: float) -> Binary:
    low, high = product_range(x[0], x[1], y[0], y[1])
    cv, cc = _product_planes(x, y)
    return binary_result(low, high, cv, cc)


@inlined
def _quotient_from(x: Relaxation, y: Relaxation, inverse: Unary, cv: Plane, cc: Plane) -> Binary:
    """Finish x/y from planes in x and 1/y. The bounds are true quotients, as in Python."""
    a = x if y[0] >= 0.0 else negated(x)
    near, far = smaller(abs(y[0]), abs(y[1])), larger(abs(y[0]), abs(y[1]))
    low = divide(a[0], far if a[0] >= 0.0 else near)
    high = divide(a[1], far if a[1] <= 0.0 else near)
    signed = (y[0] >= 0.0) | (y[1] <= 0.0)
    r = binary_result(low if signed else -INF, high if signed else INF, cv, cc)
    return r[0], r[1], chain(r[2], inverse[1])


@inlined
def signed_quotient(x: Relaxation, y: Relaxation, p: float) -> Binary:
    inverse = _inverted(y, p)
    cv, cc = _product_planes(x, inverse[0])
    return _quotient_from(x, y, inverse, cv, cc)


@inlined
def are_positive(x: Relaxation, y: Relaxation) -> bool:
    """And of a size at which nothing in their quotient can overflow."""
    return (smaller(x[0], y[0]) > 1e-70) & (x[1] + y[1] < 1e70)


@inlined
def positive_quotient(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """The usual case, at a quarter of the cost: every sign is known, and no cut is needed."""
    most, least, tangent = 1.0 / y[0], 1.0 / y[1], 1.0 / y[3]
    chord = smaller(larger(least + most * least * (y[1] - y[2]), least), most)
    cv, other = _corner_plane(x[2], tangent, x[0], least), _corner_plane(x[2], tangent, x[1], most)
    cv, cv_by_x, cv_at = (other, most, x[1]) if other > cv else (cv, least, x[0])
    cc, other = _corner_plane(x[3], chord, x[0], most), _corner_plane(x[3], chord, x[1], least)
    cc, cc_by_x, cc_at = (other, least, x[1]) if other < cc else (cc, most, x[0])
    low, high = x[0] / y[1], x[1] / y[0]
    return (
        (low, high, smaller(larger(cv, low), high), larger(smaller(cc, high), low)),
        (cv_by_x, 0.0, 0.0, cc_by_x),
        (0.0, cv_at * (-tangent * tangent), cc_at * (-most * least), 0.0),
    )


@portable
def _unusual_quotient(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """Not inlined, so that it stays out of the usual case's way."""
    return signed_quotient(x, y, p)


@inlined
def quotient(x: Relaxation, y: Relaxation, p: float) -> Binary:
    return positive_quotient(x, y, p) if are_positive(x, y) else _unusual_quotient(x, y, p)


@portable
def _joint_product_below(x: Relaxation, y: Relaxation, best: Plane) -> Plane:
    """Improve on McCormick's planes with the blends of them that are flat in one argument.

    These are the other vertices of the dual of Tsoukalas and Mitsos's multivariate product.
    """
    if x[0] < 0.0 < x[1]:
        share = x[1] / (x[1] - x[0])
        slope = share * y[0] + (1.0 - share) * y[1]
        offset = share * x[0] * y[0] + (1.0 - share) * x[1] * y[1]
        best = higher(best, (slope * under(x, slope) - offset, slope, 0.0))
    if y[0] < 0.0 < y[1]:
        share = y[1] / (y[1] - y[0])
        slope = share * x[0] + (1.0 - share) * x[1]
        offset = share * x[0] * y[0] + (1.0 - share) * x[1] * y[1]
        best = higher(best, (slope * under(y, slope) - offset, 0.0, slope))
    return best


@portable
def _joint_planes(x: Relaxation, y: Relaxation) -> tuple[Plane, Plane]:
    cv, cc = _product_planes(x, y)
    flipped = _joint_product_below(negated(x), y, (-cc[0], cc[1], -cc[2]))
    return _joint_product_below(x, y, cv), (-flipped[0], flipped[1], -flipped[2])


@portable
def _joint_product(x: Relaxation, y: Relaxation, p: float) -> Binary:
    low, high = product_range(x[0], x[1], y[0], y[1])
    cv, cc = _joint_planes(x, y)
    return binary_result(low, high, cv, cc)


@portable
def _joint_quotient(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """The multivariate product with 1/y, and Zamora and Grossmann's estimator of x/y."""
    inverse = _inverted(y, p)
    cv, cc = _joint_planes(x, inverse[0])
    value, by_x, by_y = _quotient_from(x, y, inverse, cv, cc)
    x_sign, y_sign = (1.0 if x[0] >= 0.0 else -1.0), (1.0 if y[0] > 0.0 else -1.0)
    a, b = (x if x_sign > 0.0 else negated(x)), (y if y_sign > 0.0 else negated(y))
    if not (0.0 <= a[0] < a[1] < INF and b[0] > 0.0):
        return value, by_x, by_y
    roots = sqrt(a[0]) + sqrt(a[1])
    root = (a[2] + sqrt(a[0]) * sqrt(a[1])) / roots
    bound = root * root / b[3]
    along_a, along_b = 2.0 * root / roots / b[3], -bound / b[3]
    if not along_a - along_b < INF:
        return value, by_x, by_y
    # Each row holds the slope in the argument's cv, then in its cc.
    row_x = (along_a, 0.0) if x_sign > 0.0 else (0.0, -along_a)
    row_y = (0.0, along_b) if y_sign > 0.0 else (-along_b, 0.0)
    if x_sign == y_sign and value[2] < bound <= value[1]:
        value = (value[0], value[1], bound, value[3])
        by_x = (row_x[0], row_x[1], by_x[2], by_x[3])
        by_y = (row_y[0], row_y[1], by_y[2], by_y[3])
    elif x_sign != y_sign and value[0] <= -bound < value[3]:
        value = (value[0], value[1], value[2], -bound)
        by_x = (by_x[0], by_x[1], -row_x[0], -row_x[1])
        by_y = (by_y[0], by_y[1], -row_y[0], -row_y[1])
    return value, by_x, by_y


@inlined
def intersection(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """The tighter parts of two relaxations of one and the same value."""
    low, high = larger(x[0], y[0]), smaller(x[1], y[1])
    if low > high:  # crossed by rounding
        low, high = x[0], x[1]
    value, keep_cv, keep_cc = cut(low, high, larger(x[2], y[2]), smaller(x[3], y[3]))
    cv, cc = (1.0 if keep_cv else 0.0), (1.0 if keep_cc else 0.0)
    cv_x, cc_x = (cv if x[2] >= y[2] else 0.0), (cc if x[3] <= y[3] else 0.0)
    return value, (cv_x, 0.0, 0.0, cc_x), (cv - cv_x, 0.0, 0.0, cc - cc_x)


@inlined
def _product_jet(x: float, y: float, p: float) -> BinaryJet:
    return x * y, y, x, 0.0, 1.0, 0.0


@inlined
def _quotient_jet(x: float, y: float, p: float) -> BinaryJet:
    q, r = divide(x, y), divide(1.0, y)
    return q, r, -q * r, 0.0, -r * r, 2.0 * q * r * r


@inlined
def _divisor_inside(x: Relaxation, y: Relaxation, p: float) -> bool:
    return (y[0] > 0.0) | (y[1] < 0.0)


def _reciprocal_shape(low: float, high: float, p: float) -> Shape:
    if low >= 0.0:
        return TINY, INF, CONVEX, INF, INF, INF, INF
    return (-INF if high <= 0.0 else INF), -TINY, CONCAVE, INF, INF, INF, INF


@curve("numpy.square", CONVEX, relax=_squared, extremum=0.0)
def square(x: float, p: float) -> Jet:
    return x * x, 2.0 * x, 2.0


@curve("numpy.reciprocal", _reciprocal_shape, "an argument other than 0", relax=_inverted)
def reciprocal(x: float, p: float) -> Jet:
    r = divide(1.0, x)
    return r, -r * r, 2.0 * r * r * r


@curve("", CONVEX, relax=scaled)
def scale(x: float, c: float) -> Jet:
    return c * x, c, 0.0


@curve("", CONVEX, relax=_divided)
def divide_by(x: float, c: float) -> Jet:
    return divide(x, c), divide(1.0, c), 0.0


_DIVISION = {"inside": _divisor_inside, "domain": "a divisor other than 0"}
add = register("add", 2, plus, inlined(lambda x, y, p: (x + y, 1.0, 1.0, 0.0, 0.0, 0.0)))
sub = register("sub", 2, minus, inlined(lambda x, y, p: (x - y, 1.0, -1.0, 0.0, 0.0, 0.0)))
mul = register("mul", 2, product, _product_jet)
div = register("division", 2, quotient, _quotient_jet, **_DIVISION)
joint_mul = register("joint_mul", 2, _joint_product, _product_jet)
joint_div = register("division", 2, _joint_quotient, _quotient_jet, **_DIVISION)
meet = register("meet", 2, intersection, inlined(lambda x, y, p: (x, 1.0, 0.0, 0.0, 0.0, 0.0)))
