"""Small functions that generated code calls on registers and their derivatives."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..cells import conversions
from ..cells.values import PYTHON_FLOAT, InArray, Value, ValueArray, as_dtypes, types_of
from ..errors import NeedsCells
from ..tapes import current
from .derivatives import DISCARD, Accumulator, Adjoints, Tangent, as_adjoint
from .values import (
    McCormick,
    McCormickArray,
    Number,
    Register,
    Traced,
    as_cells,
    number_class,
    traced,
)


def number(x: Any) -> Any:
    """The left side of `+=`, which the code has taken for a number. An array would be changed."""
    if type(x) is McCormick:
        return x
    held = x.cells if type(x) is Traced else x
    if type(getattr(held, "types", None)) is InArray or not (
        type(held) is Value or isinstance(held, Number | float | int | np.number | np.bool_)
    ):
        raise NeedsCells
    return x


def indices(items: Any) -> range:
    """Those of an array, or of so many trips."""
    if not isinstance(items, Register | np.ndarray | list | tuple | int):
        raise NeedsCells
    return range(items if isinstance(items, int) else len(items))  # type: ignore[arg-type]


def backwards(*sequences: Sequence[Any]) -> Iterable[Any]:
    """The trips of a loop from last to first: its counter, what it has saved, or both."""
    return zip(*map(reversed, sequences)) if len(sequences) > 1 else reversed(sequences[0])


def zeros_like(x: Any) -> Any:
    """The adjoint of an array, to be updated in place."""
    return Accumulator(np.zeros((x.size, 4)), x.shape) if isinstance(x, Register) else DISCARD


def finished(bar: Any) -> Any:
    """Such an adjoint as a value, once it gets no more updates."""
    return as_adjoint(bar.data) if isinstance(bar, Adjoints) else bar


def spread(dot: Any, x: Any) -> Any:
    """A tangent with the whole shape of its value."""
    return Tangent(dot.broadcast(np.shape(x))) if type(dot) is Tangent else dot


def looking(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of cells that gives no derivative, for registers too."""
    return functools.wraps(function)(lambda *arguments: function(*map(as_cells, arguments)))


def converting(conversion: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A conversion of cells, for registers too. It changes their types at most."""

    @functools.wraps(conversion)
    def converted(x: Any) -> Any:
        if type(x) is McCormick and conversion is conversions.scalar:
            return McCormick(x.relaxation, x.identity, PYTHON_FLOAT)
        if not isinstance(x, Number | McCormickArray):
            return traced(conversion(x.cells)) if type(x) is Traced else conversion(x)
        sample = conversion((x if isinstance(x, Number) else x.reshape(-1)[:1]).as_cells())
        if type(x) is McCormickArray and type(sample) is ValueArray:
            return McCormickArray(x.data, sample.types)
        if not isinstance(x, Number) or type(sample) not in (Value, ValueArray):
            raise NeedsCells
        types = types_of(sample) if type(sample) is Value else InArray(as_dtypes(sample.types))
        return number_class(types, current())(x.relaxation, x.identity, types)

    return converted
