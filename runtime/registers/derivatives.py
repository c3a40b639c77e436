"""The `_dot` and `_bar` values of generated code.

Each element has pairs of numbers, the first for its cv and the second for its cc. A tangent has
one pair for each variable: the slopes of cv and cc in it. An adjoint has two: the slopes of the
output's cv, and of its cc, in the element's cv and cc. A negative factor swaps each pair.

A sum passes its derivative on without broadcasting it. So a tangent may have fewer elements than
its value, and stands for its broadcast. An adjoint may have more, and stands for their sum.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..cells.operands import operand
from ..rules.floats import times
from ..tapes import Floats, Shape

#: Up to here, the cost of a call to NumPy outweighs that of its loop.
_FEW_NUMBERS = 1000


class Operand:
    """NumPy and pandas leave an operator to it."""

    __slots__ = ()
    __array_ufunc__ = None
    __pandas_priority__ = 10_000


class Zero(Operand):
    """The derivative of a constant, or the slopes in one, whatever the shape."""

    def _itself(self, *arguments: object) -> Self:
        return self

    __mul__ = __rmul__ = __truediv__ = __neg__ = __matmul__ = __getitem__ = _itself
    reshape = ravel = flatten = transpose = _itself
    T = property(_itself)
    __iter__ = None

    def __add__(self, other: Any) -> Any:
        return other

    def __sub__(self, other: Any) -> Any:
        return -other

    def __setitem__(self, index: object, value: object) -> None:
        pass

    def __repr__(self) -> str:
        return "ZERO"


class _Discard(Zero):
    """Stands for the adjoint of a constant array, where an update in place is expected."""

    __iadd__ = __isub__ = Zero._itself


ZERO, DISCARD = Zero(), _Discard()


def as_blocks(entries: Sequence[Any], shape: Shape) -> Floats:
    """A 2 by 2 block for each element. Each entry's numbers lie together, where NumPy is fast."""
    planes = np.empty((4, math.prod(shape)))
    for plane, entry in zip(planes, entries):
        plane[:] = entry
    return planes.T.reshape(*shape, 2, 2)


def _product_by_entries(a: Floats, b: Floats) -> Floats:
    result = as_blocks((), np.broadcast_shapes(a.shape, b.shape)[:-2])
    for i, j in itertools.product(range(2), repeat=2):
        np.add(a[..., i, 0] * b[..., 0, j], a[..., i, 1] * b[..., 1, j], out=result[..., i, j])
    return result


def product(a: Floats, b: Floats) -> Floats:
    """a @ b, where 0 cancels any factor: an arm that is not taken may have any slopes."""
    result = _product_by_entries(a, b) if a.shape[-2] == 2 and b.size > _FEW_NUMBERS else a @ b
    if math.isnan(result.sum()):
        left, right = a[..., None], b[..., None, :, :]
        return np.where((left == 0.0) | (right == 0.0), 0.0, left * right).sum(-2)  # type: ignore[no-any-return]
    return result


def summed(data: Floats, shape: Shape) -> Floats:
    """Undo a broadcast from this shape."""
    extra = data.ndim - 2 - len(shape)
    axes = [k for k in range(data.ndim - 2) if k < extra or shape[k - extra] != data.shape[k]]
    return data.sum(tuple(axes)).reshape(shape + data.shape[-2:]) if axes else data


def _scaled(data: Floats, factor: Any) -> Floats:
    if type(factor) in (float, int, np.float64) and factor:
        return np.float64(factor) * (data if factor > 0 else data[..., ::-1])
    size = np.asarray(operand(factor), float)[..., None, None]
    ordered = np.where(size < 0.0, data[..., ::-1], data)
    return np.where(size == 0.0, 0.0, size * ordered)


class Adjoint(Operand, tuple[float, float, float, float]):
    """Of one number: d cv/d v.cv, d cv/d v.cc, d cc/d v.cv and d cc/d v.cc."""

    __slots__ = ()

    @property
    def data(self) -> Floats:
        return np.array(tuple(self)).reshape(2, 2)

    def __add__(self, other: Any) -> Any:
        if type(other) is not Adjoint:
            return self if isinstance(other, Zero) else self + as_adjoint(other.data, ())
        if self is _NOTHING:
            return other
        a, b, c, d = self
        e, f, g, h = other
        return Adjoint((a + e, b + f, c + g, d + h))

    def __neg__(self) -> Adjoint:
        return Adjoint((-self[1], -self[0], -self[3], -self[2]))

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __mul__(self, factor: Any) -> Any:
        if type(factor) not in (float, int, np.float64):
            return as_adjoint(_scaled(self.data, factor))
        a, b, c, d = self if factor >= 0 else (self[1], self[0], self[3], self[2])
        size = float(factor)
        return Adjoint((size * a, size * b, size * c, size * d)) if size else ZERO

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self * _reciprocal(divisor)

    def through(self, block: tuple[float, ...]) -> Adjoint:
        """The product with a block of slopes, by the rule of `product`."""
        rows = self[:2], self[2:]
        return Adjoint(times(a, block[k]) + times(b, block[2 + k]) for a, b in rows for k in (0, 1))


_NOTHING = Adjoint((0.0, 0.0, 0.0, 0.0))


def _reciprocal(divisor: Any) -> float | Floats:
    if type(divisor) in (float, int) and divisor:
        return 1.0 / float(divisor)
    return 1.0 / np.asarray(operand(divisor), np.float64)


def as_adjoint(data: Floats, shape: Shape | None = None) -> Any:
    data = data if shape is None else summed(data, shape)
    return Adjoints(data) if data.ndim > 2 else Adjoint(data.ravel().tolist())


class Adjoints(Operand):
    """Of an array."""

    def __init__(self, data: Floats) -> None:
        self.data = data

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Zero):
            return self
        # The value's shape broadcasts to both, so it has 1 or no axis where they differ.
        pairs = zip(self.data.shape[-3::-1], other.data.shape[-3::-1])
        shape = tuple(a if a == b else 1 for a, b in pairs)[::-1]
        return as_adjoint(summed(self.data, shape) + summed(other.data, shape))

    def __neg__(self) -> Any:
        return as_adjoint(-self.data[..., ::-1])

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __mul__(self, factor: Any) -> Any:
        return as_adjoint(_scaled(self.data, factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self * _reciprocal(divisor)

    def __repr__(self) -> str:
        return f"Adjoints({self.data.reshape(*self.data.shape[:-2], 4)})"


class Accumulator(Adjoints):
    """The adjoint of an array that is indexed. Any index gives a view, and `+=` acts in place."""

    def __init__(self, rows: Floats, shape: Shape, positions: Any = None) -> None:
        """Without `positions` it owns the rows, which are zeros."""
        self._rows, self.shape, self._is_whole = rows, shape, positions is None
        #: A vector keeps its entries here, where they cost less, until it is used as an array.
        self._entries: dict[int, Adjoint] | None = (
            {} if self._is_whole and len(shape) == 1 else None
        )
        if positions is not None:
            self.positions = positions

    @property
    def rows(self) -> Floats:
        entries, self._entries = self._entries, None
        if entries:
            numbers = np.fromiter(itertools.chain.from_iterable(entries.values()), float)
            self._rows[list(entries)] = numbers.reshape(-1, 4)
        return self._rows

    @functools.cached_property
    def positions(self) -> Any:
        return np.arange(len(self._rows)).reshape(self.shape)

    @property
    def data(self) -> Floats:  # type: ignore[override]
        rows = self.rows if self._is_whole else self.rows[self.positions]
        return rows.reshape(*self.shape, 2, 2)

    def _view(self, positions: Any) -> Accumulator:
        return Accumulator(self.rows, positions.shape, positions)

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and self._entries is not None:
            return self._entries.get(index if index >= 0 else index + self.shape[0], _NOTHING)
        positions = self.positions[index]
        is_view = isinstance(positions, np.ndarray)
        return self._view(positions) if is_view else Adjoint(self.rows[positions].tolist())

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(value) is not Adjoint:
            return  # A view has been updated already.
        if type(index) is int and self._entries is not None:
            self._entries[index if index >= 0 else index + self.shape[0]] = value
        else:
            self.rows[self.positions[index]] = tuple(value)

    def __iadd__(self, other: Any) -> Self:
        if isinstance(other, Zero):
            return self
        amounts = summed(other.data, self.shape).reshape(-1, 4)
        if self._is_whole:
            self.rows[...] += amounts
        else:
            for side in range(4):
                np.add.at(self.rows[:, side], self.positions.ravel(), amounts[:, side])
        return self

    def __isub__(self, other: Any) -> Self:
        return self.__iadd__(-other)

    def reshape(self, *shape: Any) -> Accumulator:
        return self._view(self.positions.reshape(*shape))

    def transpose(self, *axes: Any) -> Accumulator:
        return self._view(self.positions.transpose(*axes))

    def ravel(self) -> Accumulator:
        return self.reshape(-1)

    flatten, T = ravel, property(transpose)


class Elements(Operand):
    """An array whose last axes belong to each element. It has views, and never changes."""

    __slots__ = ()
    data: Floats
    #: an index for those axes
    _own: tuple[slice, ...]

    def _like(self, data: Floats) -> Any:
        raise NotImplementedError

    @property
    def shape(self) -> Shape:
        return self.data.shape[: -len(self._own)]

    def __getitem__(self, index: Any) -> Any:
        return self._like(
            self.data[(*index, *self._own) if type(index) is tuple else (index, *self._own)]
        )

    def reshape(self, *shape: Any) -> Any:
        wanted = np.empty(self.shape, np.void).reshape(*shape).shape
        return self._like(self.data.reshape(wanted + self.data.shape[len(self.shape) :]))

    def transpose(self, *axes: Any) -> Any:
        rank = len(self.shape)
        order = np.empty(range(rank), np.void).transpose(*axes).shape
        return self._like(self.data.transpose(*order, *range(rank, self.data.ndim)))

    def ravel(self) -> Any:
        return self.reshape(-1)

    flatten, T = ravel, property(transpose)


class Tangent(Elements):
    """Of a number or an array."""

    __slots__ = ("data",)
    _own = (slice(None), slice(None))

    def __init__(self, data: Floats) -> None:
        self.data = data

    def _like(self, data: Floats) -> Tangent:
        return Tangent(data)

    def __add__(self, other: Any) -> Tangent:
        return Tangent(self.data + other.data) if type(other) is Tangent else self

    def __neg__(self) -> Tangent:
        return Tangent(-self.data[..., ::-1])

    def __sub__(self, other: Tangent | Zero) -> Tangent:
        return self + -other

    def __mul__(self, factor: Any) -> Tangent:
        return Tangent(_scaled(self.data, factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Tangent:
        return self * _reciprocal(divisor)

    def broadcast(self, shape: Shape) -> Floats:
        return np.broadcast_to(self.data, shape + self.data.shape[-2:])

    def __repr__(self) -> str:
        return f"Tangent({self.data})"
