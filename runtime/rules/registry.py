"""The record of a rule, and the table of all of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..errors import DomainError, Place
from ..markers import inlined, outlined
from .envelopes import JetFunction, Shape, ShapeFunction, UnaryRule, curve_rule
from .floats import INF
from .planes import LOWER, UPPER, Relaxation

CONVEX, CONCAVE = 1.0, -1.0
Equation = Callable[[Any, Any, Any, Any], Any]


@dataclass(frozen=True, eq=False)
class Rule:
    """One elemental. Every function here takes the operands and then one constant parameter."""

    name: str
    arity: int
    #: relaxations -> the result's relaxation, and a block of slopes for each operand
    relax: Callable[..., Any]
    #: numbers -> the value, the first derivatives, then the second (upper triangle)
    jet: Callable[..., Any]
    #: relaxations -> whether their intervals are in the domain; None if they always are
    inside: Callable[..., bool] | None = None
    #: for a function of one value that is declared by its curvature
    shape: ShapeFunction | None = None
    #: "curve" rules share one envelope; "step" rules jump; a "table" is an interpolant
    family: str = ""
    domain: str = ""
    #: the library functions that mean this rule
    spellings: tuple[str, ...] = ()
    #: A smooth function's second derivative, by + - * / from its argument, value, slope and
    #: parameter. All higher derivatives follow from it.
    equation: Equation | None = None
    #: what its DomainError says, if the ranges would tell nothing
    failure: str = ""
    code: int = field(default_factory=lambda: len(RULES))

    def domain_error(self, ranges: list[tuple[float, float]], place: Place | None) -> DomainError:
        if self.failure:
            return DomainError(self.failure, place)
        shown = " and ".join(f"[{low:.6g}, {high:.6g}]" for low, high in ranges)
        subject = "its argument ranges" if len(ranges) == 1 else "its arguments range"
        return DomainError(
            f"{self.name} needs {self.domain}, but on this box {subject} over {shown}", place
        )


RULES: list[Rule] = []


def failure_error(failure: Sequence[float], place: Place | None = None) -> DomainError:
    """The error for a `preaccumulation.Failure`."""
    rule = RULES[int(failure[0]) - 1]
    return rule.domain_error(
        [(failure[1], failure[2]), (failure[3], failure[4])][: rule.arity], place
    )


def register(name: str, arity: int, relax: Any, jet: Any, **details: Any) -> Rule:
    RULES.append(Rule(name, arity, relax, jet, **details))
    return RULES[-1]


def fixed_shape(
    curvature: float,
    low: float = -INF,
    high: float = INF,
    inflection: float = INF,
    extremum: float = INF,
    bend: float = INF,
) -> ShapeFunction:
    """The shape of a function with one piece. Its second derivative turns at -bend and bend."""
    form = Shape(low, high, curvature, inflection, extremum, -bend, bend)
    return inlined(lambda lower, upper, p: form)


def within_shape(shape: ShapeFunction) -> Callable[[Relaxation, Any], bool]:
    @inlined
    def inside(x: Relaxation, p: Any) -> bool:
        form = shape(x[LOWER], x[UPPER], p)
        return (form.low <= x[LOWER]) & (x[UPPER] <= form.high)

    return inside


def curve(
    spellings: str,
    curvature: float | ShapeFunction,
    domain: str = "",
    relax: UnaryRule | None = None,
    equation: Equation | None = None,
    **points: float,
) -> Callable[[JetFunction], Rule]:
    """Declare an elemental by its curvature, as a decorator on its value and two derivatives.

    `curvature` holds left of the inflection. A function whose shape depends on its parameter
    or has a pole gives a shape function instead.
    """

    def declare(jet: JetFunction) -> Rule:
        if callable(curvature):
            shape, bends = outlined(curvature), True
        else:
            shape, bends = fixed_shape(curvature, **points), "inflection" in points
        return register(
            jet.__name__,
            1,
            relax or curve_rule(inlined(jet), shape, bends, bool(domain)),
            inlined(jet) if relax else jet,
            inside=within_shape(shape) if domain else None,
            shape=shape,
            family="" if relax else "curve",
            domain=domain,
            spellings=tuple(spellings.split()),
            equation=equation,
        )

    return declare
