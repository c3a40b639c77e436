"""The slopes that a rule returns: `slopes @ x_dot` is a tangent, `slopes.T @ y_bar` an adjoint.

A tangent only ever meets the slopes, and an adjoint their transpose. So `.T` copies nothing, and
`@` goes by its right side.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..tapes import Floats, Shape, signed_product
from .derivatives import ZERO, Adjoint, Tangent, Zero, as_adjoint, product, summed


class _Transposable:
    __slots__ = ()

    @property
    def T(self) -> Self:  # noqa: N802
        return self


class Slopes(_Transposable, tuple[float, float, float, float]):
    """Of a number in a number: a 2 by 2 block, as in `planes.Block`."""

    __slots__ = ()

    def __matmul__(self, other: Any) -> Any:
        if type(other) is Adjoint:
            a, b, c, d = other
            e, f, g, h = self
            share = a, b, c, d = a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h
            return (
                Adjoint(share) if a == a and b == b and c == c and d == d else other.through(self)
            )
        if type(other) is Tangent:
            return Tangent(product(other.data, np.array((self[::2], self[1::2]))))
        return ZERO if isinstance(other, Zero) else self @ as_adjoint(other.data, ())


@dataclass
class ArraySlopes(_Transposable):
    """A block for each pair of an operand's element and a result's element that it goes into.

    The pairs form one array. The operand and the result each have a shape of their own, and one
    in which they broadcast to that array.
    """

    blocks: Floats
    operand: tuple[Shape, Shape]
    result: tuple[Shape, Shape]

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Zero):
            return ZERO
        if type(other) is Tangent:
            pairs = other.data.shape[-2:]
            given = other.broadcast(self.operand[0]).reshape(self.operand[1] + pairs)
            image = summed(product(given, self.blocks.swapaxes(-1, -2)), self.result[1])
            return Tangent(image.reshape(self.result[0] + pairs))
        given = summed(other.data, self.result[0]).reshape(*self.result[1], 2, 2)
        if any(self.blocks.strides[:-2]) or not self.blocks.size:
            shares = product(given, self.blocks)
        else:  # One block serves all, as for a sum.
            block = self.blocks[(0,) * (self.blocks.ndim - 2)]
            shares = np.broadcast_to(product(given, block), self.blocks.shape)
        image = summed(shares, self.operand[1])
        return as_adjoint(image.reshape(*self.operand[0], 2, 2))


@dataclass
class MatrixSlopes(_Transposable):
    """Of a constant matrix times an array, along the array's first axis or its last."""

    matrix: Floats
    axis: int
    operand: Shape
    result: Shape

    def _applied(self, matrix: Floats, data: Floats) -> Floats:
        axis = self.axis if self.axis == 0 else -3
        return np.moveaxis(signed_product(matrix, np.moveaxis(data, axis, 0)), 0, axis)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Zero):
            return ZERO
        if type(other) is Tangent:
            return Tangent(self._applied(self.matrix, other.broadcast(self.operand)))
        return as_adjoint(self._applied(self.matrix.T, summed(other.data, self.result)))
