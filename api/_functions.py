"""Functions that have rules of their own, as they run on plain numbers and arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .runtime.rules import curves, pairs

Item = TypeVar("Item")


def on_numbers(function: Callable[..., float], *arguments: ArrayLike) -> Any:
    """Apply a function of floats to numbers, or to each element of arrays."""
    if all(isinstance(argument, float | int) for argument in arguments):
        return function(*map(float, arguments))  # type: ignore[arg-type]
    with np.errstate(all="ignore"):
        each = np.vectorize(lambda *numbers: function(*map(float, numbers)), otypes=[float])
        return each(*arguments)[()]


def xlogx(x: ArrayLike) -> Any:
    """x*log(x), which is 0 at 0."""
    return on_numbers(lambda x: curves.xlogx.jet(x, 0.0)[0], x)


def arrhenius(t: ArrayLike, k: ArrayLike) -> Any:
    """exp(-k/t)."""
    return on_numbers(lambda t, k: curves.arrhenius.jet(t, k)[0], t, k)


def lmtd(a: ArrayLike, b: ArrayLike) -> Any:
    """The logarithmic mean (a - b)/log(a/b) of two positive numbers, which is a where a == b."""
    return on_numbers(lambda a, b: pairs.lmtd.jet(a, b, 0.0)[0] if a >= 0 <= b else np.nan, a, b)


def relu(x: ArrayLike) -> Any:
    """max(x, 0)."""
    return np.maximum(x, 0.0)


def sigmoid(x: ArrayLike) -> Any:
    """1/(1 + exp(-x)), without overflow."""
    return np.exp(-np.logaddexp(0.0, np.negative(x)))


def softplus(x: ArrayLike) -> Any:
    """log(1 + exp(x)), without overflow."""
    return np.logaddexp(0.0, x)


def within(x: Item, low: ArrayLike, high: ArrayLike) -> Item:
    """x, with your promise that it stays in [low, high].

    Relaxations use the promise to narrow x's range. They hold wherever it is kept.
    """
    return x


def checkpoint(iterable: Iterable[Item]) -> Iterable[Item]:
    """Mark a `for` loop whose body the adjoint recomputes rather than stores.

    Its memory then grows with the square root of the trips. In plain code it does nothing.
    """
    return iterable
