"""Functions that are made of several steps. Each is written once, for every backend."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..markers import portable
from . import primitives
from .conversions import asarray, constant, floats
from .primitives import add, div, maximum, minimum, mul, sub, sum_along, unit_step

Routine = Callable[..., Any]
absolute, square = primitives.ELEMENTALS["absolute"], primitives.ELEMENTALS["square"]
sqrt, exp, log = (
    primitives.ELEMENTALS["sqrt"],
    primitives.ELEMENTALS["exp"],
    primitives.ELEMENTALS["log"],
)

ROUTINES: dict[str, Routine] = {}


def routine(body: Routine) -> Routine:
    ROUTINES[body.__name__] = portable(body)
    return body


@routine
def heaviside(tape: Any, x: Any, at_zero: Any) -> Any:
    if 0.0 <= constant(at_zero) <= 1.0:
        return unit_step(tape, x, at_zero)
    raise ValueError("the value of heaviside at 0 must lie between 0 and 1")


@routine
def round_to(tape: Any, x: Any, decimals: int) -> Any:
    factor = 10.0 ** abs(decimals)
    if decimals < 0:
        return mul(tape, primitives.rint(tape, div(tape, x, factor)), factor)
    return div(tape, primitives.rint(tape, mul(tape, x, factor)), factor)


@routine
def norm(tape: Any, x: Any, axis: Any) -> Any:
    """The Euclidean norm. A chain of hypot has the exact cv; the root may have the better cc."""
    root = sqrt(tape, sum_along(tape, square(tape, x), axis))
    return primitives.meet(tape, root, primitives.norm_of_magnitudes(tape, absolute(tape, x), axis))


@routine
def math_hypot(tape: Any, x: Any, axis: Any) -> Any:
    """`norm`, with the value of the chain, which does not underflow as the squares do."""
    root = sqrt(tape, sum_along(tape, square(tape, x), axis))
    return primitives.meet(tape, primitives.norm_of_magnitudes(tape, absolute(tape, x), axis), root)


@routine
def vector_norm(tape: Any, x: Any, order: float, axis: Any) -> Any:
    if axis is None and asarray(x).ndim != 1:
        raise ValueError("only the Frobenius norm of a matrix can be relaxed")
    if order == 2:
        return norm(tape, x, axis)
    if order == np.inf:
        return primitives.amax(tape, absolute(tape, x), axis)
    if order == -np.inf:
        return primitives.amin(tape, absolute(tape, x), axis)
    powers = primitives.power(tape, absolute(tape, x), float(order))
    return primitives.power(tape, sum_along(tape, powers, axis), 1.0 / order)


@portable
def _count(x: Any, axis: Any) -> Any:
    if axis is None:
        return x.size
    return np.prod(np.array(x.shape)[np.array(axis).ravel()])


@routine
def mean(tape: Any, x: Any, axis: Any) -> Any:
    return div(tape, sum_along(tape, x, axis), _count(asarray(x), axis))


def keep_axis(reduced: Any, x: Any, axis: Any) -> Any:
    """Give a reduction of x the axes that `keepdims=True` would have kept."""
    if axis is None:
        return np.reshape(asarray(reduced), (1,) * asarray(x).ndim)
    return np.expand_dims(asarray(reduced), axis)


@portable
def _centred(tape: Any, x: Any, axis: Any) -> Any:
    if axis is None:
        return sub(tape, x, mean(tape, x, axis))
    return sub(tape, x, keep_axis(mean(tape, x, axis), x, axis))


@routine
def var(tape: Any, x: Any, axis: Any, ddof: Any) -> Any:
    data = asarray(x)
    spread = sum_along(tape, square(tape, _centred(tape, data, axis)), axis)
    return div(tape, spread, _count(data, axis) - ddof)


@routine
def std(tape: Any, x: Any, axis: Any, ddof: Any) -> Any:
    return sqrt(tape, var(tape, x, axis, ddof))


@routine
def matmul(tape: Any, a: Any, b: Any) -> Any:
    return primitives.product_of_matrices(tape, a, b)


@routine
def dot(tape: Any, a: Any, b: Any) -> Any:
    return primitives.dot_product(tape, a, b)


@routine
def outer(tape: Any, a: Any, b: Any) -> Any:
    return mul(tape, asarray(a).flatten().reshape(-1, 1), asarray(b).flatten())


@routine
def trace(tape: Any, a: Any) -> Any:
    if asarray(a).ndim != 2:
        raise ValueError("np.trace needs a matrix here")
    return sum_along(tape, np.diag(asarray(a)), None)


@routine
def inverse(tape: Any, matrix: Any) -> Any:
    return np.linalg.inv(asarray(constant(matrix)) * 1.0)


@routine
def solve(tape: Any, matrix: Any, x: Any) -> Any:
    return matmul(tape, np.linalg.inv(asarray(constant(matrix)) * 1.0), x)


@routine
def polyval(tape: Any, coefficients: Any, x: Any) -> Any:
    """Horner's scheme, as in NumPy."""
    points = asarray(x)
    y = add(tape, mul(tape, points, 0.0), coefficients[0] if len(coefficients) else 0.0)
    for k in range(1, len(coefficients)):
        y = add(tape, mul(tape, y, points), coefficients[k])
    return y


@routine
def diff(tape: Any, x: Any, order: int, axis: int) -> Any:
    lanes = np.swapaxes(asarray(x), axis, -1)
    for _ in range(order):
        lanes = sub(tape, lanes[..., 1:], lanes[..., :-1])
    return np.swapaxes(lanes, axis, -1)


@routine
def sort(tape: Any, x: Any) -> Any:
    """A vector in rising order, by rounds that exchange neighbours."""
    items = floats(x).copy()
    if items.ndim != 1:
        raise ValueError("only a vector can be sorted here")
    for turn in range(len(items)):
        for k in range(turn % 2, len(items) - 1, 2):
            a, b = items[k], items[k + 1]
            items[k], items[k + 1] = minimum(tape, a, b), maximum(tape, a, b)
    return items


@routine
def cross(tape: Any, a: Any, b: Any) -> Any:
    u, v = asarray(a), asarray(b)
    if u.shape != (3,) or v.shape != (3,):
        raise ValueError("np.cross needs two vectors of length 3 here")
    return sub(
        tape, mul(tape, np.roll(u, -1), np.roll(v, 1)), mul(tape, np.roll(u, 1), np.roll(v, -1))
    )


@routine
def trapezoid(tape: Any, y: Any, widths: Any) -> Any:
    heights = asarray(y)
    areas = mul(tape, widths, add(tape, heights[..., 1:], heights[..., :-1]))
    return sum_along(tape, div(tape, areas, 2.0), -1)
