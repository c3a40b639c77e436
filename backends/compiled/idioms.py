"""Python and NumPy on constants that Numba lacks, or computes differently."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from ...runtime.errors import Unfaithful
from .jit import Body, Type, overload


class Unrepresentable(Unfaithful):
    """A 64-bit integer cannot hold what Python would have computed."""


class NegativePower(Unfaithful):
    """A negative power of a whole number is a float to Python, and a whole number to Numba."""


class InvertedTruth(Unfaithful):
    """~True is -2 to Python and False to NumPy, and Numba cannot tell them apart."""


class SumOfTruths(Unfaithful):
    """True + True is 2 to Python and True to NumPy, and Numba cannot tell them apart."""


#: Library functions that Numba computes as Python and NumPy do, but for the last bits of a sum.
FAITHFUL = frozenset(
    "abs enumerate float len max min range reversed sum zip bool list tuple "
    "array asarray zeros ones empty full zeros_like ones_like empty_like eye reshape ravel "
    "transpose concatenate stack hstack vstack column_stack roll flip repeat diag copy shape "
    "exp expm1 log log1p log2 log10 sqrt sin cos tan sinh cosh tanh fabs absolute square dot outer "
    "pi e inf float64".split()
)


def add(x: Any, y: Any) -> Any:
    return operator.add(x, y)


def subtract(x: Any, y: Any) -> Any:
    return operator.sub(x, y)


def multiply(x: Any, y: Any) -> Any:
    return operator.mul(x, y)


def power(x: Any, y: Any) -> Any:
    return operator.pow(x, y)


def shift(x: int, y: int) -> Any:
    return operator.lshift(x, y)


def _are_integers(*kinds: Type) -> bool:
    return all(isinstance(kind, types.Integer) for kind in kinds)


@overload(add)
def _add(x: Type, y: Type) -> Body:
    def checked(x: int, y: int) -> int:
        if abs(float(x) + float(y)) > 4e18:
            raise Unrepresentable
        return x + y

    def of_truths(x: bool, y: bool) -> int:
        if x and y:
            raise SumOfTruths
        return x + y

    if isinstance(x, types.Boolean) and isinstance(y, types.Boolean):
        return of_truths
    return checked if _are_integers(x, y) else lambda x, y: x + y


@overload(subtract)
def _subtract(x: Type, y: Type) -> Body:
    return (lambda x, y: add(x, -y)) if _are_integers(x, y) else lambda x, y: x - y


@overload(multiply)
def _multiply(x: Type, y: Type) -> Body:
    def checked(x: int, y: int) -> int:
        if abs(float(x) * float(y)) > 4e18:
            raise Unrepresentable
        return x * y

    return checked if _are_integers(x, y) else lambda x, y: x * y


@overload(power)
def _power(x: Type, y: Type) -> Body:
    def checked(x: int, y: int) -> Any:
        if y < 0:
            raise NegativePower
        if abs(float(x)) ** y > 4e18:
            raise Unrepresentable
        return x**y

    return checked if _are_integers(x, y) else lambda x, y: x**y


@overload(shift)
def _shift(x: Type, y: Type) -> Body:
    return lambda x, y: multiply(x, power(2, y))


def invert(x: Any) -> Any:
    return ~x


@overload(invert)
def _invert(x: Type) -> Body:
    def of_truth(x: bool) -> bool:
        if x or not x:
            raise InvertedTruth
        return x

    return of_truth if isinstance(x, types.Boolean) else lambda x: ~x


def roundable(x: float) -> Any:
    """The argument of `int`, `round`, `math.floor` and the like."""
    return x


@overload(roundable)
def _roundable(x: Type) -> Body:
    def checked(x: float) -> float:
        if not abs(x) < 4e18:
            raise Unrepresentable
        return x

    return checked if isinstance(x, types.Float) else lambda x: x


def backwards(items: Sequence[object]) -> Any:
    return reversed(items)


@overload(backwards)
def _backwards(items: Type) -> Body:
    def of_range(items: range) -> range:
        return range(
            items.start + (len(items) - 1) * items.step, items.start - items.step, -items.step
        )

    return of_range if isinstance(items, types.RangeType) else lambda items: items[::-1]


def unshared(x: Any) -> Any:
    """The right side of `+=`. NumPy copies it where it overlaps the left, and Numba does not."""
    return x


@overload(unshared)
def _unshared(x: Type) -> Body:
    return (lambda x: x.copy()) if isinstance(x, types.Array) else (lambda x: x)


def linspace(start: float, stop: float, count: int = 50) -> Any:
    return np.linspace(start, stop, count)


@overload(linspace, inline=False)
def _linspace(start: Type, stop: Type, count: Type = 50) -> Body:
    def rounded_as_numpy_does(start: float, stop: float, count: int = 50) -> Any:
        points = np.arange(count) * ((stop - start) / max(count - 1, 1)) + start
        if count > 1:
            points[-1] = stop
        return points

    return rounded_as_numpy_does


def arange(start: float, stop: float, step: float = 1) -> Any:
    return np.arange(start, stop, step)


@overload(arange, inline=False)
def _arange(start: Type, stop: Type, step: Type = 1) -> Body:
    def rounded_as_numpy_does(start: float, stop: float, step: float = 1) -> Any:
        count = max(0, math.ceil((stop - start) / step))
        return start + np.arange(count) * ((start + step * 1.0) - start)

    if _are_integers(start, stop) and not isinstance(step, types.Float):
        return lambda start, stop, step=1: np.arange(start, stop, step)
    return rounded_as_numpy_does
