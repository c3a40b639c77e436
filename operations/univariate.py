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
    is_vast,
    multiply,
    node_range,
    operands_of,
    partial_ranges,
    scaled_range,
)

PIECES = 24
#: Where the subexpressions have more nodes than this in all, they get half the pieces.
MANY_NODES = 300
#: Room for a side's points: its count and curvature, then up to three points for each piece.
HULL_SIZE = 3 * PIECES + 3
#: The work array has a table for each end of a piece, and one for the point. For each node, a table
#: holds the ranges of its value and two derivatives on the piece before, and then its `_JET`.
TABLES, _AT_POINT, _JET = PIECES + 2, PIECES + 1, 3


class Univariates(NamedTuple):
    """For each, the value that it depends on, and then those of its nodes that no earlier has.

    All that depend on one value share its pieces. So each node is evaluated once on each piece.
    """

    start: Ints
    node: Ints


@portable_inline
def _squared(x: Interval) -> Interval:
    nearest = larger(x[0], smaller(x[1], 0.0))
    return nearest * nearest, larger(x[0] * x[0], x[1] * x[1])


@portable
def _fill_jets(graph: Graph, nodes: Ints, t: float, jets: Floats) -> None:
    """Each node's value and derivative at a point."""
    jets[nodes[0], 0], jets[nodes[0], 1] = t, 1.0
    for k in nodes[1:]:
        code, value, slope = graph.code[k], graph.parameter[k], 0.0
        if code in (CONSTANT, LINEAR):
            for edge in range(graph.start[k], graph.start[k + 1]):
                term = graph.weight[edge] * jets[graph.operand[edge], 0]
                value, slope = (
                    value + term,
                    slope + graph.weight[edge] * jets[graph.operand[edge], 1],
                )
        else:
            a, b, _ = operands_of(graph, k)
            if graph.start[k + 1] - graph.start[k] == 1:
                value, slope, _ = unary_jet(code, jets[a, 0], value)
                slope *= jets[a, 1]
            else:
                jet = binary_jet(code, jets[a, 0], jets[b, 0], value)
                value, slope = jet[0], jet[1] * jets[a, 1] + jet[2] * jets[b, 1]
        jets[k, 0], jets[k, 1] = value, slope


@portable_inline
def _value_and_error(graph: Graph, root: int, jets: Floats) -> tuple[float, float]:
    """The error is that of rounding, by the largest term of a sum."""
    size = abs(jets[root, 0])
    for edge in range(
        graph.start[root], graph.start[root + 1] if graph.code[root] == LINEAR else 0
    ):
        size = larger(abs(graph.weight[edge] * jets[graph.operand[edge], 0]), size)
    return jets[root, 0], 4.0 * EPS * size


@portable
def _fill_enclosures(graph: Graph, nodes: Ints, piece: Interval, work: Floats) -> None:
    """The ranges of each node and of its first two derivatives on a piece."""
    ranges, firsts, seconds = work[0], work[1], work[2]
    base = nodes[0]
    ranges[base, 0], ranges[base, 1] = piece
    firsts[base], seconds[base] = 1.0, 0.0
    for k in nodes[1:]:
        code, value = graph.code[k], node_range(graph, k, ranges)
        first, second = NONE, NONE
        if code in (CONSTANT, LINEAR):
            for edge in range(graph.start[k], graph.start[k + 1]):
                a, weight = graph.operand[edge], graph.weight[edge]
                first = interval_add(first, scaled_range(at(firsts, a), weight))
                second = interval_add(second, scaled_range(at(seconds, a), weight))
        elif graph.start[k + 1] - graph.start[k] == 1:
            a = graph.operand[graph.start[k]]
            slope, bend = derivative_ranges(code, at(ranges, a), graph.parameter[k])
            first = multiply(slope, at(firsts, a))
            second = interval_add(
                multiply(bend, _squared(at(firsts, a))), multiply(slope, at(seconds, a))
            )
            second = ALL if is_vast(bend) else second  # The square may have underflowed.
        else:
            a, b, _ = operands_of(graph, k)
            by_b, by_a = at(ranges, a), at(ranges, b)
            if code != JOINT_MUL:
                by_a, by_b, _ = partial_ranges(code, 2, by_b, by_a, value, graph.parameter[k])
            first = interval_add(multiply(by_a, at(firsts, a)), multiply(by_b, at(firsts, b)))
            second = interval_add(multiply(by_a, at(seconds, a)), multiply(by_b, at(seconds, b)))
            if code == JOINT_MUL:
                second = interval_add(
                    second, scaled_range(multiply(at(firsts, a), at(firsts, b)), 2.0)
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
    graph: Graph, nodes: Ints, root: int, x: Relaxation, pieces: int, hulls: Floats, work: Floats
) -> None:
    """The lower hulls of the function (side 0) and of its negative (side 1).

    Row 0 of each has the number of points, or -1 if there is no bound, and whether the side is
    proved convex.
    """
    low, high = x[0], x[1]
    usable = 1e-6 * larger(-low, high) < high - low < INF
    for side in range(2):
        hulls[side, 0, 0], hulls[side, 0, 1] = (0.0, 1.0) if usable else (-1.0, 0.0)
    _fill_jets(graph, nodes, low, work[0, _JET])
    left, at_left = low, _value_and_error(graph, root, work[0, _JET])
    for piece in range(1, pieces + 1 if usable else 0):
        right = high if piece == pieces else low + (high - low) * piece / pieces
        table = work[piece]
        _fill_jets(graph, nodes, right, table[_JET])
        _fill_enclosures(graph, nodes, (left, right), table)
        at_right, width = _value_and_error(graph, root, table[_JET]), right - left
        value, first, second = at(table[0], root), at(table[1], root), at(table[2], root)
        for side in range(2):
            sign, hull = 1.0 - 2.0 * side, hulls[side]
            a, b = sign * at_left[0] - at_left[1], sign * at_right[0] - at_right[1]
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
    x: Relaxation, sign: float, hull: Floats, jet: tuple[float, float]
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
        value, slope = jet
        line = (z, value, slope) if abs(value) + abs(slope) < INF else line
    return sign * hull[lowest, 1], line


@portable
def relax_univariate(
    graph: Graph, nodes: Ints, root: int, x: Relaxation, exact: bool, hulls: Floats, work: Floats
) -> Unary:
    """`exact` says that the value is affine in the variables, so that its cv is its cc."""
    jets = work[_AT_POINT, _JET]
    _fill_jets(graph, nodes, x[2], jets)
    if hulls[0, 0, 0] < 2.0 and hulls[1, 0, 0] < 2.0:
        return EVERYTHING, ZERO
    if not exact:
        hulls[0, 0, 1] = hulls[1, 0, 1] = 0.0
    least, below = _support(x, 1.0, hulls[0], at(jets, root))
    most, above = _support(x, -1.0, hulls[1], at(jets, root))
    return compose(x, least, most, below, above)
