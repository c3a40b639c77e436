"""Rules that jump or choose: rounding, conditions, selection, and promised ranges.

A condition is a number, 1 where it holds and 0 where it does not, and is relaxed as one.
"""

from __future__ import annotations

from collections.abc import Callable

from .envelopes import Jet, Shape, staircase
from .floats import INF, floor, inlined, larger, portable, smaller
from .planes import (
    IDENTITY,
    ZERO,
    Block,
    Relaxation,
    Unary,
    block,
    cut,
    negated,
    unary_result,
    under,
)
from .registry import CONVEX, Rule, register


def _stairs(name: str, value: Callable[[float], float], jump: float) -> Rule:
    """A function with unit steps, that leaves the level n at n + jump."""

    @portable
    def relax(x: Relaxation, p: float) -> Unary:
        least, most = value(x[0]), value(x[1])
        return staircase(x, least, most, least + jump, most - 1.0 + jump, 1.0)

    jet = inlined(lambda x, p: (value(x), 0.0, 0.0))
    return register(name, 1, relax, jet, family="step")


@inlined
def _half_to_even(x: float) -> float:
    below = floor(x)
    if x - below == 0.5:
        return 2.0 * floor(0.5 * below + 0.5)
    return below + 1.0 if x - below > 0.5 else below


@inlined
def _heaviside_jet(x: float, at_zero: float) -> Jet:
    return (1.0 if x > 0.0 else 0.0 if x < 0.0 else at_zero), 0.0, 0.0


@portable
def _heaviside(x: Relaxation, at_zero: float) -> Unary:
    least, most = _heaviside_jet(x[0], at_zero)[0], _heaviside_jet(x[1], at_zero)[0]
    return staircase(x, least, most, 0.0, 0.0, most - least)


round_down = _stairs("floor", floor, 1.0)
round_up = _stairs("ceil", inlined(lambda x: -floor(-x)), 0.0)
round_even = _stairs("round", _half_to_even, 0.5)
#: Its parameter, the value at 0, lies in [0, 1].
heaviside = register("heaviside", 1, _heaviside, _heaviside_jet, family="step")


@inlined
def _at_least(x: Relaxation, bound: float) -> Unary:
    return unary_result(larger(x[0], bound), larger(x[1], bound), x[2], 1.0, x[3], 1.0)


@inlined
def _at_most(x: Relaxation, bound: float) -> Unary:
    return unary_result(smaller(x[0], bound), smaller(x[1], bound), x[2], 1.0, x[3], 1.0)


@inlined
def _from_shape(low: float, high: float, bound: float) -> Shape:
    return bound, INF, CONVEX, INF, INF, INF, INF


@inlined
def _up_to_shape(low: float, high: float, bound: float) -> Shape:
    return -INF, bound, CONVEX, INF, INF, INF, INF


_identity_jet = inlined(lambda x, p: (x, 1.0, 0.0))
_KEPT = "an argument that reaches the promised range"
at_least = register(
    "within", 1, _at_least, _identity_jet,
    inside=inlined(lambda x, p: x[1] >= p), shape=_from_shape, domain=_KEPT,
)  # fmt: skip
at_most = register(
    "within", 1, _at_most, _identity_jet,
    inside=inlined(lambda x, p: x[0] <= p), shape=_up_to_shape, domain=_KEPT,
)  # fmt: skip
#: An assert or a raise: the function is defined only where the condition holds.
require = register(
    "the check here", 1, inlined(lambda x, p: (x, IDENTITY)), _identity_jet,
    inside=inlined(lambda x, p: x[0] >= p), shape=_from_shape,
    domain="its condition to be 1 (true) throughout",
)  # fmt: skip

#: A plane's value, and its slopes in the condition and the two alternatives.
_Facet = tuple[float, float, float, float]


@portable
def _selection_below(c: Relaxation, a: Relaxation, b: Relaxation) -> _Facet:
    """The highest of three planes that are each under a where c is 1, and b where c is 0."""
    best = (-INF, 0.0, 0.0, 0.0)
    slope = a[0] - b[0]
    flat = (b[0] + slope * under(c, slope), slope, 0.0, 0.0)
    slope = a[1] - b[0]
    along_a = (a[2] + slope * (under(c, slope) - 1.0), slope, 1.0, 0.0)
    slope = a[0] - b[1]
    along_b = (b[2] + slope * under(c, slope), slope, 0.0, 1.0)
    for facet in (flat, along_a, along_b):
        if best[0] < facet[0] < INF:
            best = facet
    return best


@portable
def _select(
    c: Relaxation, a: Relaxation, b: Relaxation, p: float
) -> tuple[Relaxation, Block, Block, Block]:
    if c[0] > 0.0:
        return a, ZERO, IDENTITY, ZERO
    if c[1] < 1.0:
        return b, ZERO, ZERO, IDENTITY
    cv, cc = _selection_below(c, a, b), _selection_below(c, negated(a), negated(b))
    value, keep_cv, keep_cc = cut(smaller(a[0], b[0]), larger(a[1], b[1]), cv[0], -cc[0])
    return (
        value,
        block(cv[1], -cc[1], keep_cv, keep_cc),
        block(cv[2], cc[2], keep_cv, keep_cc),
        block(cv[3], cc[3], keep_cv, keep_cc),
    )


@inlined
def _select_jet(c: float, a: float, b: float, p: float) -> tuple[float, float, float, float]:
    return (a, 0.0, 1.0, 0.0) if c > 0.5 else (b, 0.0, 0.0, 1.0)


select = register("select", 3, _select, _select_jet, family="step")
