"""Sums, products and quotients. They use selects and no branches, so batches vectorise."""

from __future__ import annotations

from ..markers import inlined, outlined
from .envelopes import Jet, Shape
from .floats import HUGE, INF, TINY, UNDERFLOW, divide, larger, smaller, sqrt, times
from .planes import (
    CC,
    CV,
    IDENTITY,
    LOWER,
    UPPER,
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
    """x + y: the bounds add, and so do cv and cc."""
    return (
        _capped(x[LOWER] + y[LOWER], x[UPPER] + y[UPPER], x[CV] + y[CV], x[CC] + y[CC]),
        IDENTITY,
        IDENTITY,
    )


@inlined
def minus(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """x - y: cv = x.cv - y.cc, and cc = x.cc - y.cv."""
    return plus(x, negated(y), p)[0], IDENTITY, NEGATION


@inlined
def scaled(x: Relaxation, c: float) -> Unary:
    """c*x for a finite constant: cv = c*x.cv if c >= 0, and else c*x.cc."""
    y = x if c >= 0.0 else (x[UPPER], x[LOWER], x[CC], x[CV])
    up, down = larger(c, 0.0), smaller(c, 0.0)
    value = _capped(times(c, y[LOWER]), times(c, y[UPPER]), times(c, y[CV]), times(c, y[CC]))
    return value, (up, down, down, up)


@inlined
def divided(x: Relaxation, c: float) -> Unary:
    """x over a finite constant. x * (1/c) would round differently, which floor can see."""
    y = x if c > 0.0 else (x[UPPER], x[LOWER], x[CC], x[CV])
    value = _capped(divide(y[LOWER], c), divide(y[UPPER], c), divide(y[CV], c), divide(y[CC], c))
    slope = divide(1.0, c)
    up, down = larger(slope, 0.0), smaller(slope, 0.0)
    return value, (up, down, down, up)


@inlined
def _squared(x: Relaxation, p: float) -> Unary:
    """x**2: cv = mid(x.cv, x.cc, 0)**2, and cc is the secant, of slope x.lower + x.upper."""
    z = larger(x[CV], smaller(x[CC], 0.0))
    nearest = larger(x[LOWER], smaller(x[UPPER], 0.0))
    slope = x[LOWER] + x[UPPER]
    side = over(x, slope)
    end = x[LOWER] if side - x[LOWER] <= x[UPPER] - side else x[UPPER]
    most = larger(x[LOWER] * x[LOWER], x[UPPER] * x[UPPER])
    cc = end * end + slope * (side - end)
    return unary_result(nearest * nearest, most, z * z, 2.0 * z, cc, slope)


@inlined
def _inverted(x: Relaxation, p: float) -> Unary:
    """1/x. Above 0, cv = 1/x.cc, and cc is the secant at x.cv. Below 0 it is -1/(-x)."""
    positive = x[LOWER] >= 0.0
    signed = positive | (x[UPPER] <= 0.0)
    y = x if positive else negated(x)
    most, least = divide(1.0, abs(y[LOWER])), divide(1.0, abs(y[UPPER]))
    tangent = divide(1.0, abs(y[CC]))
    tangent_slope, secant_slope = -tangent * tangent, -most * least
    # Adding 0 * slope turns a slope that overflowed into NaN, which the cut then drops.
    tangent += 0.0 * tangent_slope
    chord = least - secant_slope * (y[UPPER] - y[CV])
    tangent = tangent if tangent_slope < -UNDERFLOW else -INF
    chord = chord if secant_slope < -UNDERFLOW else INF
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
    cv = higher(_below_corner(x, y, x[LOWER], y[LOWER]), _below_corner(x, y, x[UPPER], y[UPPER]))
    return cv, lower(
        _above_corner(x, y, x[LOWER], y[UPPER]), _above_corner(x, y, x[UPPER], y[LOWER])
    )


@inlined
def product(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """x*y, by the envelopes of McCormick (1976).

    With (a, b) a corner of the intervals, the planes are b*x + a*y - a*b. cv is the higher of those
    at (lower, lower) and (upper, upper), and cc the lower of the other two.
    """
    low, high = product_range(x[LOWER], x[UPPER], y[LOWER], y[UPPER])
    cv, cc = _product_planes(x, y)
    return binary_result(low, high, cv, cc)


@inlined
def _quotient_from(x: Relaxation, y: Relaxation, inverse: Unary, cv: Plane, cc: Plane) -> Binary:
    """Finish x/y from planes in x and 1/y. The bounds are true quotients, as in Python."""
    a = x if y[LOWER] >= 0.0 else negated(x)
    near, far = smaller(abs(y[LOWER]), abs(y[UPPER])), larger(abs(y[LOWER]), abs(y[UPPER]))
    low = divide(a[LOWER], far if a[LOWER] >= 0.0 else near)
    high = divide(a[UPPER], far if a[UPPER] <= 0.0 else near)
    signed = (y[LOWER] >= 0.0) | (y[UPPER] <= 0.0)
    r = binary_result(low if signed else -INF, high if signed else INF, cv, cc)
    return r[0], r[1], chain(r[2], inverse[1])


@inlined
def signed_quotient(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """x/y as the product x*(1/y), for any signs."""
    inverse = _inverted(y, p)
    cv, cc = _product_planes(x, inverse[0])
    return _quotient_from(x, y, inverse, cv, cc)


@inlined
def are_positive(x: Relaxation, y: Relaxation) -> bool:
    """And of a size at which nothing in their quotient can overflow."""
    (x_low, x_high, _, _), (y_low, y_high, _, _) = x, y
    return (x_low > 1e-70) & (y_low > 1e-70) & (x_high + y_high < 1e70)


@inlined
def positive_quotient(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """The usual case, at a quarter of the cost: every sign is known, and no cut is needed.

    It is written out with no calls, which would take most of its time in Python.
    """
    (x_low, x_high, x_cv, x_cc), (y_low, y_high, y_cv, y_cc) = x, y
    most, least, tangent = 1.0 / y_low, 1.0 / y_high, 1.0 / y_cc
    chord = least + most * least * (y_high - y_cv)
    chord = chord if chord < most else most
    low, high = x_low / y_high, x_high / y_low
    # Three of the four planes have no negative term. The other takes the form that cancels less.
    cv = least * (x_cv - x_low) + x_low * tangent
    first, second = most * (x_cv - x_high), x_high * (tangent - most)
    other = first + x_high * tangent if first > second else second + most * x_cv
    # Each choice has a test of its own. LLVM would send a shared one through an integer register.
    cv_by_x, cv_at = (most if other - cv > 0.0 else least), (x_low if other <= cv else x_high)
    cv = other if other > cv else cv
    cc = most * (x_cc - x_low) + x_low * chord
    other = x_high * (chord - least) + x_cc * least
    cc_by_x, cc_at = (least if other - cc < 0.0 else most), (x_low if other >= cc else x_high)
    cc = other if other < cc else cc
    cv, cc = (cv if cv > low else low), (cc if cc > low else low)
    return (
        (low, high, (cv if cv < high else high), (cc if cc < high else high)),
        (cv_by_x, 0.0, 0.0, cc_by_x),
        (0.0, cv_at * (-tangent * tangent), cc_at * (-most * least), 0.0),
    )


@outlined
def _unusual_quotient(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """Not inlined, so that it stays out of the usual case's way."""
    return signed_quotient(x, y, p)


@inlined
def quotient(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """x/y as the product x*(1/y), as in Mitsos, Chachuat and Barton (2009)."""
    return positive_quotient(x, y, p) if are_positive(x, y) else _unusual_quotient(x, y, p)


@outlined
def _joint_product_below(x: Relaxation, y: Relaxation, best: Plane) -> Plane:
    """Improve on McCormick's planes with the blends of them that are flat in one argument.

    These are the other vertices of the dual of Tsoukalas and Mitsos's multivariate product.
    """
    if x[LOWER] < 0.0 < x[UPPER]:
        share = x[UPPER] / (x[UPPER] - x[LOWER])
        slope = share * y[LOWER] + (1.0 - share) * y[UPPER]
        offset = share * x[LOWER] * y[LOWER] + (1.0 - share) * x[UPPER] * y[UPPER]
        best = higher(best, (slope * under(x, slope) - offset, slope, 0.0))
    if y[LOWER] < 0.0 < y[UPPER]:
        share = y[UPPER] / (y[UPPER] - y[LOWER])
        slope = share * x[LOWER] + (1.0 - share) * x[UPPER]
        offset = share * x[LOWER] * y[LOWER] + (1.0 - share) * x[UPPER] * y[UPPER]
        best = higher(best, (slope * under(y, slope) - offset, 0.0, slope))
    return best


@outlined
def _joint_planes(x: Relaxation, y: Relaxation) -> tuple[Plane, Plane]:
    cv, cc = _product_planes(x, y)
    flipped = _joint_product_below(negated(x), y, (-cc[0], cc[1], -cc[2]))
    return _joint_product_below(x, y, cv), (-flipped[0], flipped[1], -flipped[2])


@outlined
def _joint_product(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """x*y, by the multivariate composition of Tsoukalas and Mitsos (2014)."""
    low, high = product_range(x[LOWER], x[UPPER], y[LOWER], y[UPPER])
    cv, cc = _joint_planes(x, y)
    return binary_result(low, high, cv, cc)


@outlined
def _joint_quotient(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """The multivariate product with 1/y, and the estimator of Zamora and Grossmann (1999).

    For x in [l, u] with l >= 0, and y > 0: x/y >= ((x + sqrt(l*u))/(sqrt(l) + sqrt(u)))**2/y.
    """
    inverse = _inverted(y, p)
    cv, cc = _joint_planes(x, inverse[0])
    value, by_x, by_y = _quotient_from(x, y, inverse, cv, cc)
    x_sign, y_sign = (1.0 if x[LOWER] >= 0.0 else -1.0), (1.0 if y[LOWER] > 0.0 else -1.0)
    a, b = (x if x_sign > 0.0 else negated(x)), (y if y_sign > 0.0 else negated(y))
    if not (0.0 <= a[LOWER] < a[UPPER] < INF and b[LOWER] > 0.0):
        return value, by_x, by_y
    roots = sqrt(a[LOWER]) + sqrt(a[UPPER])
    root = (a[CV] + sqrt(a[LOWER]) * sqrt(a[UPPER])) / roots
    bound = root * root / b[CC]
    along_a, along_b = 2.0 * root / roots / b[CC], -bound / b[CC]
    if not along_a - along_b < INF:
        return value, by_x, by_y
    # Each row holds the slope in the argument's cv, then in its cc.
    row_x = (along_a, 0.0) if x_sign > 0.0 else (0.0, -along_a)
    row_y = (0.0, along_b) if y_sign > 0.0 else (-along_b, 0.0)
    if x_sign == y_sign and value[CV] < bound <= value[UPPER]:
        value = (value[LOWER], value[UPPER], bound, value[CC])
        by_x = (row_x[0], row_x[1], by_x[2], by_x[3])
        by_y = (row_y[0], row_y[1], by_y[2], by_y[3])
    elif x_sign != y_sign and value[LOWER] <= -bound < value[CC]:
        value = (value[LOWER], value[UPPER], value[CV], -bound)
        by_x = (by_x[0], by_x[1], -row_x[0], -row_x[1])
        by_y = (by_y[0], by_y[1], -row_y[0], -row_y[1])
    return value, by_x, by_y


@inlined
def intersection(x: Relaxation, y: Relaxation, p: float) -> Binary:
    """Of two relaxations of one and the same value, the higher cv and the lower cc."""
    low, high = larger(x[LOWER], y[LOWER]), smaller(x[UPPER], y[UPPER])
    if low > high:  # crossed by rounding
        low, high = x[LOWER], x[UPPER]
    value, keep_cv, keep_cc = cut(low, high, larger(x[CV], y[CV]), smaller(x[CC], y[CC]))
    cv, cc = (1.0 if keep_cv else 0.0), (1.0 if keep_cc else 0.0)
    cv_x, cc_x = (cv if x[CV] >= y[CV] else 0.0), (cc if x[CC] <= y[CC] else 0.0)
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
    return (y[LOWER] > 0.0) | (y[UPPER] < 0.0)


def _reciprocal_shape(low: float, high: float, p: float) -> Shape:
    if low >= 0.0:
        return Shape(TINY, INF, CONVEX)
    return Shape(-INF if high <= 0.0 else INF, -TINY, CONCAVE)


@curve("numpy.square", CONVEX, relax=_squared, extremum=0.0)
def square(x: float, p: float) -> Jet:
    return x * x, 2.0 * x, 2.0


@curve(
    "numpy.reciprocal",
    _reciprocal_shape,
    "an argument other than 0",
    relax=_inverted,
    equation=lambda x, y, d, p: -2 * y * d,
)
def reciprocal(x: float, p: float) -> Jet:
    r = divide(1.0, x)
    return r, -r * r, 2.0 * r * r * r


@curve("", CONVEX, relax=scaled)
def scale(x: float, c: float) -> Jet:
    return c * x, c, 0.0


@curve("", CONVEX, relax=divided)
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
