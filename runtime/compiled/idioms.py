"""Python on constants that Numba lacks, or gets wrong: its integers overflow silently."""

from __future__ import annotations

import operator
from typing import Any

from numba import types

from .jit import overload


class Unrepresentable(Exception):
    """A 64-bit integer cannot hold what Python would have computed."""


def multiply(x: Any, y: Any) -> Any:
    return operator.mul(x, y)


def power(x: Any, y: Any) -> Any:
    return operator.pow(x, y)


def shift(x: Any, y: Any) -> Any:
    return operator.lshift(x, y)


def _whole(*kinds: Any) -> bool:
    return all(isinstance(kind, types.Integer) for kind in kinds)


@overload(multiply)
def _multiply(x: Any, y: Any) -> Any:
    def checked(x: int, y: int) -> int:
        if abs(float(x) * float(y)) > 4e18:
            raise Unrepresentable
        return x * y

    return checked if _whole(x, y) else lambda x, y: x * y


@overload(power)
def _power(x: Any, y: Any) -> Any:
    def checked(x: int, y: int) -> Any:
        if y < 0 or abs(float(x)) ** y > 4e18:
            raise Unrepresentable
        return x**y

    return checked if _whole(x, y) else lambda x, y: x**y


@overload(shift)
def _shift(x: Any, y: Any) -> Any:
    return lambda x, y: multiply(x, power(2, y))


def backwards(items: Any) -> Any:
    return reversed(items)


@overload(backwards)
def _backwards(items: Any) -> Any:
    def of_range(items: range) -> range:
        return range(
            items.start + (len(items) - 1) * items.step, items.start - items.step, -items.step
        )

    return of_range if isinstance(items, types.RangeType) else lambda items: items[::-1]
