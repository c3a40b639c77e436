"""Relax a subexpression of one value as a whole, from its proved curvature.

The value's interval is cut into pieces. On each, interval arithmetic encloses the second
derivative, which bounds how far the function can sag below its chord. The hull of the points
that result depends on the box alone, so the relaxation is convex across points.
"""

from __future__ import annotations

from typing import NamedTuple

from ..runtime.markers import portable, portable_inline
from ..runtime.rules.envelopes import Line, compose
from ..runtime.rules.floats import EPS, INF, larger, smaller
from ..runtime.rules.planes import EVERYTHING, ZERO, Relaxation, Unary
from .dispatch import binary_jet, unary_jet
from .graph import CONSTANT, LINEAR, Floats, Graph, Ints
from .intervals import (
    ALL,
    JOINT_DIV,
    JOINT_MUL,
    NONE,
    Interval,
    at,
    derivative_ranges,
    divided,
    interval_add,
    multiply,
    node_range,
    operands_of,
    partial_ranges,
)

PIECES = 24
#: Room for a side's points: its count and curvature, then up to three points for each piece.
HULL_SIZE = 3 * PIECES + 3


class Univariates(NamedTuple):
    """For each, its nodes in order: the value it depends on first, and its root last."""

    start: Ints
    node: Ints


@portable_inline
def _squared(x: Interval) -> Interval:
    nearest = larger(x[0], smaller(x[1], 0.0))
    return nearest * nearest, larger(x[0] * x[0], x[1] * x[1])


@portable
def _value_and_slope(
    graph: Graph, nodes: Ints, t: float, work: Floats
) -> tuple[float, float, float]:
    """The function and its derivative at a point, and the largest number met on the way."""
    jets = work[0]
    jets[nodes[0], 0], jets[nodes[0], 1], size = t, 1.0, 0.0
    for k in nodes[1:]:
        code, value, slope = graph.code[k], graph.parameter[k], 0.0
        if code in (CONSTANT, LINEAR):
            for edge in range(graph.start[k], graph.start[k + 1]):
                term = graph.weight[edge] * jets[graph.operand[edge], 0]
                value, slope = (
                    value + term,
                    slope + graph.weight[edge] * jets[graph.operand[edge], 1],
                )
                size = larger(abs(term), size) if k == nodes[-1] else size
        else:
            a, b, _ = operands_of(graph, k)
            if graph.start[k + 1] - graph.start[k] == 1:
                value, slope, _ = unary_jet(code, jets[a, 0], value)
                slope *= jets[a, 1]
            else:
                jet = binary_jet(code, jets[a, 0], jets[b, 0], value)
                value, slope = jet[0], jet[1] * jets[a, 1] + jet[2] * jets[b, 1]
        jets[k, 0], jets[k, 1] = value, slope
    return jets[nodes[-1], 0], jets[nodes[-1], 1], larger(size, abs(jets[nodes[-1], 0]))


@portable
def _enclosures(
    graph: Graph, nodes: Ints, piece: Interval, work: Floats
) -> tuple[Interval, Interval, Interval]:
    """The ranges of the function and of its first two derivatives on a piece."""
    ranges, firsts, seconds = work[0], work[1], work[2]
    base = nodes[0]
    ranges[base, 0], ranges[base, 1] = piece
    firsts[base], seconds[base] = 1.0, 0.0
    for k in nodes[1:]:
        code, value = graph.code[k], node_range(graph, k, ranges)
        first, second = NONE, NONE
        if code in (CONSTANT, LINEAR):
            for edge in range(graph.start[k], graph.start[k + 1]):
                a, weight = graph.operand[edge], (graph.weight[edge], graph.weight[edge])
                first = interval_add(first, multiply(weight, at(firsts, a)))
                second = interval_add(second, multiply(weight, at(seconds, a)))
        elif graph.start[k + 1] - graph.start[k] == 1:
            a = graph.operand[graph.start[k]]
            slope, bend = derivative_ranges(code, at(ranges, a), graph.parameter[k])
            first = multiply(slope, at(firsts, a))
            second = interval_add(
                multiply(bend, _squared(at(firsts, a))), multiply(slope, at(seconds, a))
            )
        else:
            a, b, _ = operands_of(graph, k)
            by_a, by_b, _ = partial_ranges(
                code, 2, at(ranges, a), at(ranges, b), value, graph.parameter[k]
            )
            first = interval_add(multiply(by_a, at(firsts, a)), multiply(by_b, at(firsts, b)))
            second = interval_add(multiply(by_a, at(seconds, a)), multiply(by_b, at(seconds, b)))
            if code == JOINT_MUL:
                second = interval_add(
                    second, multiply((2.0, 2.0), multiply(at(firsts, a), at(firsts, b)))
                )
            elif code == JOINT_DIV:
                second = interval_add(
                    second,
                    divided(multiply((-2.0, -2.0), multiply(first, at(firsts, b))), at(ranges, b)),
                )
            else:
                second = ALL
        ranges[k, 0], ranges[k, 1] = value
        firsts[k, 0], firsts[k, 1] = first
        seconds[k, 0], seconds[k, 1] = second
    return at(ranges, nodes[-1]), at(firsts, nodes[-1]), at(seconds, nodes[-1])


@portable_inline
def _add_point(hull: Floats, t: float, value: float) -> None:
    """One step of the monotone chain that builds a lower hull. Row 0 holds the count."""
    count = int(hull[0, 0])
    if not abs(value) < INF:
        hull[0, 0] = -1.0
    if hull[0, 0] < 0.0 or (count > 0 and t == hull[count, 0] and value >= hull[count, 1]):
        return
    if count > 0 and t == hull[count, 0]:
        count -= 1
    while count >= 2:
        (t0, v0), (t1, v1) = (
            (hull[count - 1, 0], hull[count - 1, 1]),
            (hull[count, 0], hull[count, 1]),
        )
        if (v1 - v0) / (t1 - t0) < (value - v1) / (t - t1):
            break
        count -= 1
    hull[0, 0], hull[count + 1, 0], hull[count + 1, 1] = count + 1, t, value


@portable
def build_hulls(
    graph: Graph, nodes: Ints, low: float, high: float, hulls: Floats, work: Floats
) -> None:
    """The lower hulls of the function (side 0) and of its negative (side 1).

    Row 0 of each has the number of points, or -1 if there is no bound, and whether the side is
    proved convex.
    """
    usable = 1e-6 * larger(-low, high) < high - low < INF
    for side in range(2):
        hulls[side, 0, 0], hulls[side, 0, 1] = (0.0, 1.0) if usable else (-1.0, 0.0)
    left, at_left = low, _value_and_slope(graph, nodes, low, work)
    for piece in range(1, PIECES + 1 if usable else 0):
        right = high if piece == PIECES else low + (high - low) * piece / PIECES
        at_right, width = _value_and_slope(graph, nodes, right, work), right - left
        value, first, second = _enclosures(graph, nodes, (left, right), work)
        for side in range(2):
            sign, hull = 1.0 - 2.0 * side, hulls[side]
            a, b = (
                sign * at_left[0] - 4.0 * EPS * at_left[2],
                sign * at_right[0] - 4.0 * EPS * at_right[2],
            )
            least, most_bend = sign * value[side], sign * second[1 - side]
            convex = sign * second[side] >= 0.0
            if not convex:
                hull[0, 1] = 0.0
            # The function lies above the two lines that leave the ends with these slopes.
            secant, sag = (b - a) / width, 0.5 * larger(0.0, most_bend) * width
            falling = larger(secant - sag, sign * first[side])
            rising = smaller(secant + sag, sign * first[1 - side])
            share = (rising - secant) / (rising - falling) if falling < secant < rising else 0.0
            dip = a + falling * share * width if share else smaller(a, b)
            if rising - falling < INF and dip >= least - 0.5 * abs(b - a):
                _add_point(hull, left, a)
                if share:
                    _add_point(hull, smaller(left + share * width, right), dip)
                _add_point(hull, right, b)
            else:
                _add_point(hull, left, least)
                _add_point(hull, right, least)
        left, at_left = right, at_right


@portable
def _support(
    graph: Graph, nodes: Ints, x: Relaxation, sign: float, hull: Floats, work: Floats
) -> tuple[float, Line]:
    count = int(hull[0, 0])
    if count < 2:
        return -sign * INF, (0.0, -sign * INF, 0.0)
    lowest = 1
    while lowest < count and hull[lowest + 1, 1] < hull[lowest, 1]:
        lowest += 1
    z = larger(x[2], smaller(x[3], hull[lowest, 0]))
    line = (z, sign * hull[lowest, 1], 0.0)
    if z != hull[lowest, 0] or x[2] == x[3]:
        k = 1
        while k < count - 1 and hull[k + 1, 0] < z:
            k += 1
        slope = (hull[k + 1, 1] - hull[k, 1]) / (hull[k + 1, 0] - hull[k, 0])
        k += z - hull[k, 0] > hull[k + 1, 0] - z
        line = (hull[k, 0], sign * hull[k, 1], sign * slope)
    if hull[0, 1] and x[2] == x[3]:  # It is convex, so its own tangent is the best line.
        value, slope, _ = _value_and_slope(graph, nodes, z, work)
        line = (z, value, slope) if abs(value) + abs(slope) < INF else line
    return sign * hull[lowest, 1], line


@portable
def relax_univariate(
    graph: Graph, nodes: Ints, x: Relaxation, exact: bool, hulls: Floats, work: Floats
) -> Unary:
    """`exact` says that the value is affine in the variables, so that its cv is its cc."""
    if hulls[0, 0, 0] < 2.0 and hulls[1, 0, 0] < 2.0:
        return EVERYTHING, ZERO
    if not exact:
        hulls[0, 0, 1] = hulls[1, 0, 1] = 0.0
    least, below = _support(graph, nodes, x, 1.0, hulls[0], work)
    most, above = _support(graph, nodes, x, -1.0, hulls[1], work)
    return compose(x, least, most, below, above)
