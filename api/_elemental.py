"""Users' own elementals, declared by their curvature."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ._functions import on_numbers
from .runtime.errors import DomainError, UnsupportedCode, UsageError
from .runtime.rules.envelopes import Jet, Shape
from .runtime.rules.user import DECLARED, Declaration

Real = Callable[[float], float]
Curvature = Literal["convex", "concave", "convex-concave", "concave-convex"]


class Elemental:
    """A function of one value that has a rule. It also runs on plain numbers and arrays."""

    _declared: int = -1

    def __init__(self, function: Real, declaration: Declaration) -> None:
        self._function, self._declared = function, len(DECLARED)
        self.__doc__ = function.__doc__
        DECLARED.append(declaration)

    def __call__(self, x: ArrayLike) -> Any:
        return on_numbers(self._function, x)

    def __repr__(self) -> str:
        return f"<elemental {DECLARED[self._declared].name}>"


def elemental(
    *,
    derivative: Real,
    curvature: Curvature,
    inflection: float | None = None,
    domain: tuple[float, float] = (-math.inf, math.inf),
    second_derivative: Real | None = None,
) -> Callable[[Real], Elemental]:
    """A decorator that gives a function of one float its envelopes, on every backend.

    `curvature` describes it from left to right on the closed `domain`; a change of curvature
    needs its `inflection`. It may have one interior extremum. Without `second_derivative`,
    Hessians use a difference quotient. The declaration is tested on sample points, but the
    relaxations are valid only if it is true everywhere.
    """
    sides = str(curvature).split("-")
    if curvature not in get_args(Curvature):
        raise UsageError(f"curvature must be one of {get_args(Curvature)}, not {curvature!r}")
    low, high = map(float, domain)
    if not low < high or (len(sides) == 2) != (inflection is not None and low < inflection < high):
        raise UsageError("an inflection inside the domain goes with a curvature that changes")
    turn = math.inf if inflection is None else float(inflection)
    left = 1.0 if sides[0] == "convex" else -1.0

    def declare(function: Real) -> Elemental:
        name = getattr(function, "__name__", "elemental")
        value, slope = _nan_on_error(function), _nan_on_error(derivative)
        bend = (
            _nan_on_error(second_derivative) if second_derivative else _quotient(slope, low, high)
        )

        def jet(x: float) -> Jet:
            return value(x), slope(x), bend(x)

        points = _samples(low, high, turn)
        _test(name, jet, points, left, turn)
        shape = Shape(low, high, left, turn, _extremum(name, slope, points))
        sources = [function, derivative, second_derivative]
        return Elemental(function, Declaration(name, jet, shape, None, _series(jet, sources)))

    return declare


def _series(jet: Callable[[float], Jet], sources: list[Real | None]) -> Callable[[float, int], Any]:
    """Taylor coefficients, from the first of the function and its derivatives that can be read."""

    @functools.cache
    def relaxed(k: int) -> Any:
        from ._live import relax

        source: Any = sources[k]
        return relax(lambda x: source(x))

    def coefficients(x: float, count: int) -> Any:
        known = np.divide(jet(x), (1.0, 1.0, 2.0))
        if count <= len(known):
            return known[:count]
        for k in (k for k, source in enumerate(sources) if source):
            with contextlib.suppress(UnsupportedCode, DomainError):
                terms = relaxed(k).taylor(x, 1.0, count - 1 - k)
                return np.append(known[:k], terms / [math.perm(j, k) for j in range(k, count)])
        return None

    return coefficients


def _nan_on_error(function: Real) -> Real:
    """The function, with NaN where it raises. Rules turn NaN into the loosest bound."""

    def guarded(x: float) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(function(float(x)))
        except (ArithmeticError, ValueError):
            return math.nan

    return guarded


def _quotient(slope: Real, low: float, high: float) -> Real:
    def bend(x: float) -> float:
        step = 1e-5 * max(abs(x), 1e-2)
        a, b = max(x - step, low), min(x + step, high)
        return (slope(b) - slope(a)) / (b - a) if a < b else math.nan

    return bend


def _samples(low: float, high: float, turn: float) -> list[float]:
    anchors = [x for x in (low, high, turn, 0.0) if math.isfinite(x)]
    steps = np.geomspace(1e-6, 1e300, 300).tolist() + np.linspace(0.05, 10.0, 200).tolist()
    points = {a + side * step for a in anchors for step in steps for side in (-1.0, 1.0)}
    points.update(anchors, np.linspace(low, high, 200).tolist() if high - low < math.inf else ())
    return sorted(x for x in points if low <= x <= high)


def _test(
    name: str, jet: Callable[[float], Jet], points: list[float], left: float, turn: float
) -> None:
    """Between neighbours, the secant must lie between the two derivatives, in curvature's order."""
    known = [(x, *jet(x)[:2]) for x in points if abs(x) < 1e6]
    known = [row for row in known if math.isfinite(row[1] + row[2])]
    if not known:
        raise UsageError(f"`{name}` or its derivative has no finite value in the domain")
    for (a, f_a, slope_a), (b, f_b, slope_b) in zip(known, known[1:]):
        sign, secant = (left if b <= turn else -left), (f_b - f_a) / (b - a)
        noise = 1e-12 * (1.0 + abs(f_a) + abs(f_b)) / (b - a) + 1e-7 * abs(secant)
        if sign * (slope_a - secant) > noise or sign * (secant - slope_b) > noise:
            kind = "convex" if sign > 0.0 else "concave"
            raise UsageError(
                f"`{name}` is not {kind} between {a:.6g} and {b:.6g}, or its derivative is wrong"
            )


def _extremum(name: str, slope: Real, points: list[float]) -> float:
    """Where the derivative changes sign, or infinity."""
    signed = [(x, d > 0.0) for x in points if (d := slope(x)) and not math.isnan(d)]
    changes = [
        (a, b, rising) for (a, rising), (b, later) in zip(signed, signed[1:]) if rising != later
    ]
    if len(changes) > 1:
        raise UsageError(f"`{name}` has two interior extrema; narrow its domain, or use a formula")
    if not changes:
        return math.inf
    a, b, rising = changes[0]
    while (middle := 0.5 * (a + b)) not in (a, b):
        a, b = (middle, b) if (slope(middle) > 0.0) == rising else (a, middle)
    return b
