"""From an enclosure of the roots to their relaxations, and the ranges of their derivatives."""

from __future__ import annotations

import numpy as np

from ...runtime.errors import UnsupportedCode
from ...runtime.markers import portable
from ...runtime.rules.arithmetic import div, intersection, meet, plus, product, scaled
from ...runtime.rules.floats import EPS
from ...runtime.rules.planes import IDENTITY, chain, constant, negated
from ..graph import Floats, Graph, ListBuilder, Operations
from ..intervals import NONE, at, divided, interval_add, loose, multiply
from ..kernels import Kernel
from ..relaxing import SINGLE
from .newton import Linear, coupling, is_regular, magnitudes, preconditioned, size
from .optimality import gradient_of

_get, _put, _forward, _sweep_back = SINGLE.get, SINGLE.put, SINGLE.forward, SINGLE.sweep_back


def _relax(graph: Graph, box: Floats, linear: Linear, given: Floats, answers: Floats) -> None:
    """The Gauss-Seidel step again, with h(m, p) as a relaxation in the parameters.

    For each unknown, `answers` gets a block of slopes in each parameter, and then its relaxation.
    The middle and the matrices depend on the box alone, so the result is convex in the parameters.
    """
    n, nodes = len(linear.middle), len(graph.code)
    values, bars, slopes = (
        np.empty(4 * nodes),
        np.empty(4 * nodes),
        np.empty(4 * len(graph.operand)),
    )
    for k in range(graph.variables):
        row = given[max(k - n, 0)]
        _put(values, k, constant(linear.middle[k]) if k < n else (row[0], row[1], row[2], row[3]))
    _forward(graph, graph.variables, nodes, values, slopes, np.zeros(1, np.int64))
    for i in range(n):
        middle, pivot, rest = linear.middle[i], at(linear.matrix[i], i), coupling(linear, box, i)
        is_divided = not pivot[0] <= 0.0 <= pivot[1]
        if not is_divided:  # Krawczyk's form
            own = box[i, 0] - middle, box[i, 1] - middle
            rest = interval_add(rest, multiply((pivot[0] - 1.0, pivot[1] - 1.0), own))
        total, noise = loose(rest), 2.0 * EPS * abs(middle)
        for j in range(n):
            total = plus(
                total, scaled(_get(values, graph.outputs[j]), linear.inverse[i, j])[0], 0.0
            )[0]
            noise += abs(linear.inverse[i, j]) * linear.noise[j]
        total, by_total = plus(total, loose((-noise, noise)), 0.0)[0], IDENTITY
        if is_divided:
            total, by_total, _ = product(total, loose(divided((1.0, 1.0), pivot)), 0.0)
        step = plus(constant(middle), negated(total), 0.0)[0]
        value, by_step, _ = intersection(
            (box[i, 0], box[i, 1], step[2], step[3]), loose(at(box, i)), 0.0
        )
        outer = chain(by_step, chain(scaled(total, -1.0)[1], by_total))
        bars[:] = 0.0
        for j in range(n):
            share, known = (
                chain(outer, scaled(total, linear.inverse[i, j])[1]),
                _get(bars, graph.outputs[j]),
            )
            _put(
                bars,
                graph.outputs[j],
                (
                    known[0] + share[0],
                    known[1] + share[1],
                    known[2] + share[2],
                    known[3] + share[3],
                ),
            )
        _sweep_back(graph, nodes - 1, slopes, bars)
        for k in range(len(given) + 1):
            row_found = _get(bars, n + k) if k < len(given) else value
            for column in (0, 1, 2, 3):
                answers[i, k, column] = row_found[column]


def newton_step(residual: Operations) -> Operations | None:
    """For one unknown: m - h(m, p) / J(z, p), of z, the parameters, m and the range of J.

    J is then a relaxation in the parameters too, which is tighter than its range. None if some
    operation has no formula for its slope.
    """
    count = residual.variables
    builder, middle, slope_range = ListBuilder(count + 2), count, count + 1
    try:
        (slope,) = gradient_of(builder, [(builder.include(residual)[0], 1.0)], 1)
    except UnsupportedCode:
        return None
    (central,) = builder.include(residual, [middle, *range(1, count)])
    divisor = builder.rule(meet.code, [slope.node, slope_range])
    step = builder.rule(div.code, [central, divisor])
    return builder.finish([builder.linear([(middle, 1.0), (step, -1.0)])], keep_domains=False)


def _relax_step(graph: Graph, given: Floats, answer: Floats) -> None:
    """For such a list: a block of slopes in each of its variables, and then its relaxation."""
    nodes, output = len(graph.code), graph.outputs[0]
    values, bars = np.empty(4 * nodes), np.zeros(4 * nodes)
    slopes = np.empty(4 * len(graph.operand))
    for k in range(graph.variables):
        _put(values, k, (given[k, 0], given[k, 1], given[k, 2], given[k, 3]))
    _forward(graph, graph.variables, nodes, values, slopes, np.zeros(1, np.int64))
    _put(bars, output, IDENTITY)
    _sweep_back(graph, nodes - 1, slopes, bars)
    for k in range(len(answer)):
        row = _get(bars, k) if k < graph.variables else _get(values, output)
        for column in (0, 1, 2, 3):
            answer[k, column] = row[column]


@portable
def _slopes_in(linear: Linear, column: int, found: Floats) -> None:
    n, vector = len(linear.middle), linear.vector
    for i in range(n):
        linear.image[i, 0], linear.image[i, 1] = preconditioned(linear, i, column)
        vector[i] = size(at(linear.image, i))
    magnitudes(linear, vector)
    for i in range(n):
        found[i, 0], found[i, 1] = -1.000001 * vector[i], 1.000001 * vector[i]
    for _ in range(2):
        for i in range(n):
            total = at(linear.image, i)
            for j in range(n):
                total = interval_add(
                    total, multiply(at(linear.matrix[i], j), at(found, j) if j != i else NONE)
                )
            found[i, 0], found[i, 1] = divided((-total[1], -total[0]), at(linear.matrix[i], i))


def _slopes(linear: Linear, found: Floats) -> bool:
    """For each parameter and unknown, a range for the solution of J dz/dp = -dh/dp."""
    if not is_regular(linear):
        return False
    for k in range(len(found)):
        _slopes_in(linear, len(linear.middle) + k, found[k])
    return True


RELAX_ROOTS, ROOT_SLOPES = (
    Kernel(_relax, "operations-relax_roots"),
    Kernel(_slopes, "operations-root_slopes"),
)
RELAX_STEP = Kernel(_relax_step, "operations-relax_step")
