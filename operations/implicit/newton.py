"""The interval Newton step for h(z, p) = 0, on a list whose first variables are the unknowns z.

With m the middle of a box and J the range of dh/dz on it, every root has J (z - m) = -h(m, p) for
some matrix in J. Both sides are multiplied by Y, the inverse of J's middle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...runtime.markers import portable, portable_inline
from ...runtime.rules.floats import EPS, INF, larger, smaller
from ..graph import Floats, Graph, Ints
from ..intervals import (
    ALL,
    NONE,
    Interval,
    at,
    divided,
    forward_ranges,
    interval_add,
    interval_adjoints,
    multiply,
    scaled_range,
)


class Linear(NamedTuple):
    """The linear system of one box, and the scratch for finding it."""

    middle: Floats
    #: for each equation: its range on the box, that at the middle, and the rounding error there
    whole: Floats
    central: Floats
    noise: Floats
    #: the ranges of the derivatives in z and in p
    jacobian: Floats
    inverse: Floats
    #: Y J, Y h(m, p), and the factors of the first's comparison matrix
    matrix: Floats
    right: Floats
    factors: Floats
    #: the Gauss-Seidel image of the box
    image: Floats
    vector: Floats
    bounds: Floats
    at_middle: Floats
    bars: Floats
    is_integer: Ints


def room_for(graph: Graph) -> Linear:
    n, nodes = len(graph.outputs), len(graph.code)
    shapes = [n, (n, 2), (n, 2), n, (n, graph.variables, 2), (n, n), (n, n, 2), (n, 2), (n, n)]
    shapes += [(n, 2), n, *[(nodes, 2)] * 3]
    return Linear(*map(np.zeros, shapes), np.zeros(nodes, np.int64))  # type: ignore[arg-type,call-arg]


@portable_inline
def size(x: Interval) -> float:
    return larger(-x[0], x[1])


@portable_inline
def middle_of(x: Interval) -> float:
    return 0.5 * x[0] + 0.5 * x[1] if x[1] - x[0] < INF else smaller(larger(0.0, x[0]), x[1])


@portable
def _invert(work: Floats, inverse: Floats) -> bool:
    """Gauss-Jordan elimination. It spoils `work`."""
    n = len(work)
    for k in range(n):
        pivot = k
        for i in range(k, n):
            pivot = i if abs(work[i, k]) > abs(work[pivot, k]) else pivot
        if not 1e-300 < abs(work[pivot, k]) < INF:
            return False
        scale = 1.0 / work[pivot, k]
        for j in range(n):
            own, other = scale * work[pivot, j], scale * inverse[pivot, j]
            work[pivot, j], inverse[pivot, j] = work[k, j], inverse[k, j]
            work[k, j], inverse[k, j] = own, other
        for i in range(n):
            factor = work[i, k] if i != k else 0.0
            for j in range(n if factor != 0.0 else 0):
                work[i, j] -= factor * work[k, j]
                inverse[i, j] -= factor * inverse[k, j]
    total = 0.0
    for i in range(n):
        for j in range(n):
            total += abs(inverse[i, j])
    return total < INF


@portable
def _identity(matrix: Floats) -> None:
    matrix[:] = 0.0
    for k in range(len(matrix)):
        matrix[k, k] = 1.0


@portable_inline
def _with_margin(total: Interval, sizes: float, count: int) -> Interval:
    """A sum's terms cancel by as much as the condition number, and their errors do not."""
    error = smaller(2.0 * (count + 2) * EPS * sizes, 1e300)
    return total[0] - error, total[1] + error


@portable_inline
def _finite_size(x: Interval) -> float:
    return size(x) if size(x) < INF else smaller(abs(x[0]), abs(x[1]))


@portable
def preconditioned(linear: Linear, i: int, column: int) -> Interval:
    """An entry of Y times the Jacobian."""
    total, sizes = NONE, 0.0
    for k in range(len(linear.middle)):
        term = scaled_range(at(linear.jacobian[k], column), linear.inverse[i, k])
        total, sizes = interval_add(total, term), sizes + _finite_size(term)
    return _with_margin(total, sizes, len(linear.middle))


@portable
def linearise(graph: Graph, box: Floats, linear: Linear) -> None:
    n, bounds, at_middle, bars = len(linear.middle), linear.bounds, linear.at_middle, linear.bars
    for k in range(graph.variables):
        bounds[k, 0], bounds[k, 1] = at_middle[k, 0], at_middle[k, 1] = at(box, k)
        if k < n:
            linear.middle[k] = at_middle[k, 0] = at_middle[k, 1] = middle_of(at(box, k))
    forward_ranges(graph, bounds)
    forward_ranges(graph, at_middle)
    for i in range(n):
        output, noise = graph.outputs[i], 0.0
        interval_adjoints(graph, output, bounds, bars)
        for k in range(output + 1):
            share = size(at(bars, k)) * size(at(at_middle, k))
            noise += 2.0 * EPS * share if share < INF else 0.0
        linear.noise[i] = noise
        linear.whole[i, 0], linear.whole[i, 1] = at(bounds, output)
        linear.central[i, 0], linear.central[i, 1] = interval_add(
            at(at_middle, output), (-noise, noise)
        )
        for k in range(graph.variables):
            linear.jacobian[i, k, 0], linear.jacobian[i, k, 1] = at(bars, k)
            if k < n:
                linear.factors[i, k] = middle_of(at(bars, k))
    _identity(linear.inverse)
    if not _invert(linear.factors, linear.inverse):
        _identity(linear.inverse)
    for i in range(n):
        total, sizes = NONE, 0.0
        for j in range(n):
            term = scaled_range(at(linear.central, j), linear.inverse[i, j])
            total, sizes = interval_add(total, term), sizes + _finite_size(term)
            linear.matrix[i, j, 0], linear.matrix[i, j, 1] = preconditioned(linear, i, j)
        linear.right[i, 0], linear.right[i, 1] = _with_margin(total, sizes, n)


@portable
def is_regular(linear: Linear) -> bool:
    """Whether Y J is an H-matrix, so that no matrix in J is singular. `magnitudes` may follow."""
    n, factors = len(linear.middle), linear.factors
    for i in range(n):
        for j in range(n):
            low, high = at(linear.matrix[i], j)
            factors[i, j] = (1.0 - 1e-9) * larger(low, -high) if i == j else -size((low, high))
            if not abs(low) + abs(high) < INF:
                return False
    for k in range(n):
        if not factors[k, k] > 0.0:
            return False
        for i in range(k + 1, n):
            factors[i, k] /= factors[k, k]
            for j in range(k + 1, n):
                factors[i, j] -= factors[i, k] * factors[k, j]
    return True


@portable
def magnitudes(linear: Linear, vector: Floats) -> None:
    """From the sizes of a right side, bounds on those of the solution, in place."""
    n, factors = len(vector), linear.factors
    for i in range(n):
        for j in range(i):
            vector[i] -= factors[i, j] * vector[j] if factors[i, j] != 0.0 else 0.0
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            vector[i] -= factors[i, j] * vector[j] if factors[i, j] != 0.0 else 0.0
        vector[i] /= factors[i, i]


@portable
def coupling(linear: Linear, box: Floats, i: int) -> Interval:
    """What the other unknowns add to row i."""
    total = NONE
    for j in range(len(linear.middle)):
        if j != i:
            step = box[j, 0] - linear.middle[j], box[j, 1] - linear.middle[j]
            total = interval_add(total, multiply(at(linear.matrix[i], j), step))
    return total


@portable
def _restrict(box: Floats, i: int, middle: float, step: Interval) -> Interval:
    slack = 2.0 * EPS * (abs(middle) + smaller(abs(step[0]), abs(step[1])))
    low, high = interval_add((middle - slack, middle + slack), step)
    box[i, 0], box[i, 1] = larger(low, box[i, 0]), smaller(high, box[i, 1])
    return low, high


@portable
def gauss_seidel(linear: Linear, box: Floats, regular: bool) -> bool:
    """Narrow the box, and fill in its image. Returns whether anything is left."""
    n, vector = len(linear.middle), linear.vector
    for i in range(n):
        vector[i] = size(at(linear.right, i))
    if regular:  # This needs no bounds to start from.
        magnitudes(linear, vector)
        for i in range(n):
            _restrict(box, i, linear.middle[i], (-1.000001 * vector[i], 1.000001 * vector[i]))
    for i in range(n):
        rest, pivot = (
            interval_add(at(linear.right, i), coupling(linear, box, i)),
            at(linear.matrix[i], i),
        )
        is_open = pivot[0] <= 0.0 <= pivot[1] and (
            rest[0] <= 0.0 <= rest[1] or pivot[0] == pivot[1]
        )
        step = ALL if is_open else divided((-rest[1], -rest[0]), pivot)
        linear.image[i, 0], linear.image[i, 1] = _restrict(box, i, linear.middle[i], step)
        if box[i, 0] > box[i, 1]:
            return False
    return True
