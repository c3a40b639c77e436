"""Rules that jump or choose: rounding, conditions, selection, and promised ranges.

A condition is a number, 1 where it holds and 0 where it does not, and is relaxed as one.
"""

from __future__ import annotations

from collections.abc import Callable

from ..markers import inlined, outlined
from .envelopes import Jet, Shape, staircase
from .floats import INF, floor, larger, smaller
from .planes import (
    CC,
    CV,
    IDENTITY,
    LOWER,
    UPPER,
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

    @outlined
    def relax(x: Relaxation, p: float) -> Unary:
        """The envelopes of `staircase`."""
        least, most = value(x[LOWER]), value(x[UPPER])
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


@outlined
def _heaviside(x: Relaxation, at_zero: float) -> Unary:
    """0 below 0 and 1 above, by `staircase`. See Wechsung and Barton (2014)."""
    least, most = _heaviside_jet(x[LOWER], at_zero)[0], _heaviside_jet(x[UPPER], at_zero)[0]
    return staircase(x, least, most, 0.0, 0.0, most - least)


round_down = _stairs("floor", floor, 1.0)
round_up = _stairs("ceil", inlined(lambda x: -floor(-x)), 0.0)
round_even = _stairs("round", _half_to_even, 0.5)
#: Its parameter, the value at 0, lies in [0, 1].
heaviside = register("heaviside", 1, _heaviside, _heaviside_jet, family="step")


@inlined
def _at_least(x: Relaxation, bound: float) -> Unary:
    """x, which is promised to be at least the bound: cv = max(x.cv, bound)."""
    return unary_result(larger(x[LOWER], bound), larger(x[UPPER], bound), x[CV], 1.0, x[CC], 1.0)


@inlined
def _at_most(x: Relaxation, bound: float) -> Unary:
    """x, which is promised to be at most the bound: cc = min(x.cc, bound)."""
    return unary_result(smaller(x[LOWER], bound), smaller(x[UPPER], bound), x[CV], 1.0, x[CC], 1.0)


@inlined
def _from_shape(low: float, high: float, bound: float) -> Shape:
    return Shape(bound, INF, CONVEX)


@inlined
def _up_to_shape(low: float, high: float, bound: float) -> Shape:
    return Shape(-INF, bound, CONVEX)


_identity_jet = inlined(lambda x, p: (x, 1.0, 0.0))
_KEPT = "an argument that reaches the promised range"
at_least = register(
    "within", 1, _at_least, _identity_jet,
    inside=inlined(lambda x, p: x[UPPER] >= p), shape=_from_shape, domain=_KEPT,
)  # fmt: skip
at_most = register(
    "within", 1, _at_most, _identity_jet,
    inside=inlined(lambda x, p: x[LOWER] <= p), shape=_up_to_shape, domain=_KEPT,
)  # fmt: skip


@inlined
def _required(x: Relaxation, p: float) -> Unary:
    """x itself. For an assert or a raise: the function is defined only where x >= p."""
    return x, IDENTITY


require = register(
    "the check here", 1, _required, _identity_jet,
    inside=inlined(lambda x, p: x[LOWER] >= p), shape=_from_shape,
    domain="its condition to be 1 (true) throughout",
)  # fmt: skip

#: A plane's value, and its slopes in the condition and the two alternatives.
_Facet = tuple[float, float, float, float]


@outlined
def _selection_below(c: Relaxation, a: Relaxation, b: Relaxation) -> _Facet:
    """The highest of three planes that are each under a where c is 1, and b where c is 0."""
    best = (-INF, 0.0, 0.0, 0.0)
    slope = a[LOWER] - b[LOWER]
    flat = (b[LOWER] + slope * under(c, slope), slope, 0.0, 0.0)
    slope = a[UPPER] - b[LOWER]
    along_a = (a[CV] + slope * (under(c, slope) - 1.0), slope, 1.0, 0.0)
    slope = a[LOWER] - b[UPPER]
    along_b = (b[CV] + slope * under(c, slope), slope, 0.0, 1.0)
    for facet in (flat, along_a, along_b):
        if best[0] < facet[0] < INF:
            best = facet
    return best


@outlined
def _select(
    c: Relaxation, a: Relaxation, b: Relaxation, p: float
) -> tuple[Relaxation, Block, Block, Block]:
    """a where c is 1, and b where c is 0. cv is the highest of three planes; cc mirrors it.

    They are b.lower + (a.lower - b.lower)*c, a.cv + (a.upper - b.lower)*(c - 1), and
    b.cv + (a.lower - b.upper)*c.
    """
    if c[LOWER] > 0.0:
        return a, ZERO, IDENTITY, ZERO
    if c[UPPER] < 1.0:
        return b, ZERO, ZERO, IDENTITY
    cv, cc = _selection_below(c, a, b), _selection_below(c, negated(a), negated(b))
    value, keep_cv, keep_cc = cut(
        smaller(a[LOWER], b[LOWER]), larger(a[UPPER], b[UPPER]), cv[0], -cc[0]
    )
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
