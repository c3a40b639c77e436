"""The rule that serves special functions and users' elementals. Its parameter says which.

Compiled code calls back into Python for their values, so adding one compiles nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ..markers import outlined
from .envelopes import Jet, Shape, curve_rule
from .floats import INF, larger, smaller
from .registry import Equation, register, within_shape


class Declaration(NamedTuple):
    name: str
    jet: Callable[[float], Jet]
    shape: Shape
    #: Higher derivatives come from one of these. The first is as that of a `Rule`. The second gives
    #: so many Taylor coefficients about a point, or None if it does not know them.
    equation: Equation | None = None
    coefficients: Callable[[float, int], Any] | None = None


DECLARED: list[Declaration] = []


def declared_jet(x: float, index: float) -> Jet:
    return DECLARED[int(index)].jet(x)


def declared_shape(low: float, high: float, index: float) -> Shape:
    return DECLARED[int(index)].shape


@outlined
def _known_shape(low: float, high: float, index: float) -> Shape:
    """Where the function has no value at an end, its range is as unknown as across a pole."""
    form = declared_shape(low, high, index)
    left = declared_jet(smaller(larger(low, form.low), form.high), index)[0]
    right = declared_jet(larger(smaller(high, form.high), form.low), index)[0]
    if left == left and right == right:
        return form
    return Shape(INF, -INF, form.curvature)


elemental = register(
    "a declared function",
    1,
    curve_rule(declared_jet, _known_shape, bends=True, limited=True),
    declared_jet,
    inside=within_shape(declared_shape),
    shape=_known_shape,
    family="curve",
    domain="an argument in its domain",
)
