"""What all rules share: the types, and turning supporting planes into a result.

A rule never picks cv or cc by comparing values. It finds a plane that lies under (or over)
its function on the arguments' intervals, and the *sign of each slope* says which side of the
argument keeps the plane valid. Rounding can then move a plane, but never flip it.
"""

from __future__ import annotations

from ..markers import inlined
from .floats import EPS, HUGE, INF, larger, smaller

#: It is a plain tuple, which Python builds much faster than a named one.
Relaxation = tuple[float, float, float, float]
LOWER, UPPER, CV, CC = range(4)
#: d cv/d cv, d cv/d cc, d cc/d cv, d cc/d cc: the result's side first, then the argument's.
Block = tuple[float, float, float, float]
Unary = tuple[Relaxation, Block]
Binary = tuple[Relaxation, Block, Block]
#: A plane's value at the arguments' relaxations, and its slope in each of two arguments.
Plane = tuple[float, float, float]

IDENTITY: Block = (1.0, 0.0, 0.0, 1.0)
ZERO: Block = (0.0, 0.0, 0.0, 0.0)
EVERYTHING: Relaxation = (-INF, INF, -INF, INF)


@inlined
def constant(value: float) -> Relaxation:
    low, high = smaller(larger(value, -INF), HUGE), larger(smaller(value, INF), -HUGE)
    return low, high, low, high


@inlined
def under(x: Relaxation, slope: float) -> float:
    """The side of x that keeps a plane with this slope under the function."""
    return x[CV] if slope >= 0.0 else x[CC]


@inlined
def over(x: Relaxation, slope: float) -> float:
    return x[CC] if slope >= 0.0 else x[CV]


@inlined
def cut(low: float, high: float, cv: float, cc: float) -> tuple[Relaxation, bool, bool]:
    """Cut cv and cc at the interval, and say which of the two planes survive.

    A plane that is NaN or infinite gives way to the interval bound. One that misses the bound
    by rounding alone is kept, so that a box of zero width still has its derivative.
    """
    low = smaller(larger(low, -INF), HUGE)
    high = larger(smaller(high, INF), -HUGE)
    keep_cv = (cv >= low - 8.0 * EPS * abs(low)) & (abs(cv) < INF)
    keep_cc = (cc <= high + 8.0 * EPS * abs(high)) & (abs(cc) < INF)
    cv = smaller(larger(cv, low), high) if keep_cv else low
    cc = larger(smaller(cc, high), low) if keep_cc else high
    return (low, high, cv, cc), keep_cv, keep_cc


@inlined
def block(cv_slope: float, cc_slope: float, keep_cv: bool, keep_cc: bool) -> Block:
    cv_slope = cv_slope if keep_cv else 0.0
    cc_slope = cc_slope if keep_cc else 0.0
    return (
        larger(cv_slope, 0.0),
        smaller(cv_slope, 0.0),
        smaller(cc_slope, 0.0),
        larger(cc_slope, 0.0),
    )


@inlined
def unary_result(
    low: float, high: float, cv: float, cv_slope: float, cc: float, cc_slope: float
) -> Unary:
    value, keep_cv, keep_cc = cut(low, high, cv, cc)
    return value, block(cv_slope, cc_slope, keep_cv, keep_cc)


@inlined
def binary_result(low: float, high: float, cv: Plane, cc: Plane) -> Binary:
    value, keep_cv, keep_cc = cut(low, high, cv[0], cc[0])
    return value, block(cv[1], cc[1], keep_cv, keep_cc), block(cv[2], cc[2], keep_cv, keep_cc)


@inlined
def higher(first: Plane, second: Plane) -> Plane:
    """The higher of two planes; one that overflowed or is NaN loses."""
    return second if (abs(second[0]) < INF) & (not second[0] <= first[0] < INF) else first


@inlined
def lower(first: Plane, second: Plane) -> Plane:
    return second if (abs(second[0]) < INF) & (not second[0] >= first[0] > -INF) else first


@inlined
def chain(outer: Block, inner: Block) -> Block:
    """The matrix product of two blocks."""
    return (
        outer[0] * inner[0] + outer[1] * inner[2],
        outer[0] * inner[1] + outer[1] * inner[3],
        outer[2] * inner[0] + outer[3] * inner[2],
        outer[2] * inner[1] + outer[3] * inner[3],
    )


@inlined
def negated(x: Relaxation) -> Relaxation:
    return -x[UPPER], -x[LOWER], -x[CC], -x[CV]


@inlined
def mirrored(slopes: Block) -> Block:
    """The block of -f(-x), from the block of f."""
    return slopes[3], slopes[2], slopes[1], slopes[0]


@inlined
def secant(width: float, f_low: float, f_high: float, mean_derivative: float) -> float:
    """The secant's slope. On an interval so thin that it would be noise, the derivative."""
    rise = f_high - f_low
    noise = 4.0 * EPS * (abs(f_low) + abs(f_high))
    if width == 0.0 or abs(mean_derivative * width - rise) <= noise < INF:
        return mean_derivative
    return rise / width
