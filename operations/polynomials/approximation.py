"""Approximate a function of one value on an interval by a polynomial, and bound the error.

The polynomial interpolates at Chebyshev's points, in a variable that runs from -1 to 1. Where a
function recurs, a table of quadratic pieces stands in for it, and nothing is evaluated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...runtime.markers import outlined, portable, portable_inline
from ...runtime.rules.floats import EPS, INF, floor, larger, smaller
from ..graph import Floats
from ..intervals import Interval, at
from .functions import Functions
from .series import enclose, members_of, value_at

#: A table has this many pieces, then half as many for the same interval, and so on.
PIECES = 2048
#: It serves an interval that spans this many of the finest, for polynomials up to this order.
FEWEST_PIECES, HIGHEST_TABULATED = 8, 4
_TABLE_EFFORT, _TABLE_ACCURACY = 300, 1e-9
#: A high derivative, or a high power of a width, may have lost this much.
_UNDERFLOW = 1e-305
#: the error's bound, and the function's range
Fit = tuple[float, float, float]


class Room(NamedTuple):
    """A polynomial, and the scratch for finding it."""

    coefficients: Floats
    shifted: Floats
    places: Floats
    points: Floats
    series: Floats
    #: by their count, Chebyshev's points
    chebyshev: Floats


def room_for(functions: Functions, order: int) -> Room:
    nodes, count = len(functions.graph.code), max(order, HIGHEST_TABULATED) + 2
    angles = np.pi * (np.arange(count) + 0.5) / np.maximum(np.arange(count), 1)[:, None]
    series = np.zeros((nodes + 1, count, 2))
    coefficients, shifted, places = np.zeros((3, count))
    return Room(coefficients, shifted, places, np.zeros((nodes, 2)), series, -np.cos(angles))


@portable_inline
def middle_and_radius(x: Interval) -> tuple[float, float]:
    middle = 0.5 * x[0] + 0.5 * x[1]
    return middle, larger(x[1] - middle, middle - x[0])


@portable_inline
def _magnitude(own: Floats, j: int) -> float:
    return larger(-own[j, 0], own[j, 1]) + _UNDERFLOW


@outlined
def shift(coefficients: Floats, order: int, centre: float, scale: float, shifted: Floats) -> None:
    """The coefficients of s -> p(centre + scale * s)."""
    for j in range(order + 1):
        shifted[j] = coefficients[j]
    factor = 1.0
    for j in range(order + 1):
        for i in range(order - 1, j - 1, -1):
            shifted[i] += centre * shifted[i + 1]
        shifted[j] *= factor
        factor *= scale


@outlined
def _interpolate(places: Floats, order: int, values: Floats) -> None:
    """Turn values into coefficients, through Newton's form."""
    for j in range(1, order + 1):
        for i in range(order, j - 1, -1):
            values[i] = (values[i] - values[i - 1]) / (places[i] - places[i - j])
    for j in range(order - 1, -1, -1):
        for i in range(j, order):
            values[i] -= places[j] * values[i + 1]


@portable
def _error_on_piece(
    own: Floats, radius: float, shifted: Floats, order: int, ends: Interval
) -> tuple[Interval, float]:
    """The range of function less polynomial, and how much a shorter piece might gain.

    `own` is the function's series on the piece, and `ends` its values there.
    """
    left, right, reach, steep, bent, sign = ends[0], ends[1], 0.0, 0.0, 0.0, 1.0
    for j in range(order + 1):
        size = abs(shifted[j])
        left, right, sign = left - sign * shifted[j], right - shifted[j], -sign
        reach += size * (j > 0)
        steep += size * j * (j > 1)
        bent += size * 0.5 * j * (j - 1) * (j > 2)
    low, high = own[0, 0] - shifted[0] - reach, own[0, 1] - shifted[0] + reach
    if not abs(left) + abs(right) < INF:
        return (low, high), high - low
    # The error leaves its chord by no more than its curvature allows, or the spread of its slope.
    bent += _UNDERFLOW * radius * radius
    bend = shifted[2] if order > 1 else 0.0
    spread = 0.5 * radius * (own[1, 1] - own[1, 0]) + steep
    sag = smaller(larger(0.0, own[2, 1] * radius * radius - bend + bent), spread)
    bulge = smaller(larger(0.0, bend + bent - own[2, 0] * radius * radius), spread)
    low, high = larger(smaller(left, right) - sag, low), smaller(larger(left, right) + bulge, high)
    return (low, high), high - low - abs(right - left)


@outlined
def approximate(
    functions: Functions,
    number: int,
    x: Interval,
    order: int,
    effort: int,
    accuracy: float,
    room: Room,
) -> Fit:
    """Fill in the coefficients. `effort` limits the pieces that are tried to reach `accuracy`.

    The error is bounded twice: by the next derivative, and piece by piece by the first two.
    """
    graph, members, coefficients = functions.graph, members_of(functions, number), room.coefficients
    own, (middle, radius) = room.series[members[-1]], middle_and_radius(x)
    places, noise, count = room.chebyshev[order + 1], 0.0, max(order + 2, 3)
    enclose(functions, members, x, count, room.series)
    whole = at(own, 0)
    if not 0.0 < radius < INF:
        return INF, whole[0], whole[1]
    for j in range(order + 1):
        coefficients[j], error = value_at(graph, members, middle + radius * places[j], room.points)
        noise = larger(noise, error)
    _interpolate(places, order, coefficients)
    weight, at_end, size = 2.0, 0.0, 0.0
    for j in range(order + 1):
        weight, size = weight * 0.5 * radius, size + abs(coefficients[j])
        at_end += coefficients[j]
        noise *= 2.0
    noise += 4.0 * (order + 1) * EPS * size
    weight += _UNDERFLOW
    by_derivative = weight * _magnitude(own, order + 1) + noise
    if not noise < INF:
        return INF, whole[0], whole[1]
    enough = accuracy + 2.0 * noise
    if by_derivative <= enough + 0.02 * abs(coefficients[order]):
        return by_derivative, whole[0], whole[1]
    seen = abs(value_at(graph, members, x[1], room.points)[0] - at_end)
    if by_derivative <= enough + 2.0 * seen:
        return by_derivative, whole[0], whole[1]
    enough += 0.5 * seen if seen < INF else 0.0
    start, step, derivative = x[0], radius * (1.0 if effort < 8 else 0.5), 0.0
    at_start, errors, values = (
        value_at(graph, members, start, room.points),
        (INF, -INF),
        (INF, -INF),
    )
    while start < x[1]:
        end = start + step if start < start + step < x[1] - 0.25 * step else x[1]
        centre, reach = middle_and_radius((start, end))
        at_stop = value_at(graph, members, end, room.points)
        enclose(functions, members, (start, end), count, room.series)
        shift(coefficients, order, (centre - middle) / radius, reach / radius, room.shifted)
        found, slack = _error_on_piece(own, reach, room.shifted, order, (at_start[0], at_stop[0]))
        highest = _magnitude(own, order + 1)
        slack, effort = smaller(weight * highest - 2.0 * enough, slack), effort - 1
        if not slack <= enough and effort > 0 and start < centre < end:
            step = reach
            continue
        rounding = larger(at_start[1], at_stop[1])
        noise = larger(rounding if rounding < INF else 0.0, noise)
        found = found if found[0] <= found[1] + noise else (-INF, INF)
        errors = smaller(errors[0], found[0]), larger(errors[1], found[1])
        values = smaller(values[0], own[0, 0]), larger(values[1], own[0, 1])
        derivative, start, at_start = larger(derivative, highest), end, at_stop
        step *= 2.0 if effort <= 0 or slack < 0.2 * enough else 1.0
    by_derivative = smaller(weight * derivative + noise, by_derivative)
    centre, reach = middle_and_radius(errors)
    if abs(reach) + noise < by_derivative:
        coefficients[0] += centre
        return abs(reach) + noise, values[0], values[1]
    return by_derivative, values[0], values[1]


@outlined
def from_pieces(pieces: Floats, order: int, room: Room) -> Fit:
    """The same for the function that some equal pieces stand for.

    On a piece it is within d of chord + c*(s**2 - 1). The piece's row is both ends, c and d.
    """
    count, coefficients = len(pieces), room.coefficients
    coefficients[:] = 0.0
    for j in range(order + 1):
        knot = int(0.5 * (room.chebyshev[order + 1, j] + 1.0) * count + 0.5)
        room.places[j] = 2.0 * knot / count - 1.0
        coefficients[j] = pieces[knot, 0] if knot < count else pieces[count - 1, 1]
    _interpolate(room.places, order, coefficients)
    a, b, c = coefficients[0], coefficients[1], coefficients[2]
    d, e, reach = coefficients[3], coefficients[4], 1.0 / count
    low, high, least, most, before, total = INF, -INF, INF, -INF, a - b + c - d + e, 0.0
    for j in range(count):
        z, centre = (2 * j + 2) * reach - 1.0, (2 * j + 1) * reach - 1.0
        after = a + z * (b + z * (c + z * (d + z * e)))
        left, right, bend, error = pieces[j, 0], pieces[j, 1], pieces[j, 2], pieces[j, 3]
        least = smaller(least, smaller(left, right) - larger(bend, 0.0) - error)
        most = larger(most, larger(left, right) - smaller(bend, 0.0) + error)
        left, right, before, total = left - before, right - after, after, total + error
        bend -= reach * reach * (c + centre * (3.0 * d + 6.0 * centre * e))
        low = smaller(low, smaller(left, right) - larger(bend, 0.0) - error)
        high = larger(high, larger(left, right) - smaller(bend, 0.0) + error)
    if not total < INF:
        return INF, -INF, INF
    centre, error = middle_and_radius((low, high))
    coefficients[0] += centre
    error += reach * reach * reach * (0.385 * abs(d) + 2.6 * abs(e))
    rounding = 16.0 * EPS * (abs(a) + abs(b) + abs(c) + abs(d) + abs(e))
    return error + rounding, least - rounding, most + rounding


@portable_inline
def look_up(table: Floats, span: Interval, x: Interval) -> tuple[Floats, Interval]:
    """Some tens of pieces that hold x, and the interval that they cover."""
    width, count, row = (span[1] - span[0]) / PIECES, PIECES, 0
    while x[1] - x[0] > 32.0 * width:
        width, count, row = 2.0 * width, count // 2, row + count
    first = int(floor((x[0] - span[0]) / width))
    end = min(int(floor((x[1] - span[0]) / width)) + 1, count)
    return table[row + first : row + end], (span[0] + first * width, span[0] + end * width)


def table_span(low: float, high: float) -> Interval:
    """An interval around this one, whose knots are exact in floats."""
    width = 2.0 ** math.ceil(math.log2((high - low) / (PIECES - 2) / 64))
    width *= math.ceil((high - low) / (PIECES - 2) / width)
    start = math.floor(low / width) * width
    return start, start + PIECES * width


@outlined
def tabulate(functions: Functions, number: int, span: Interval, table: Floats, room: Room) -> None:
    low, width, members = span[0], (span[1] - span[0]) / PIECES, members_of(functions, number)
    own, finer = room.coefficients, 0
    for row in range(2 * PIECES - 1):
        if row < PIECES:
            x = low + row * width, low + (row + 1) * width
            size = abs(value_at(functions.graph, members, x[1], room.points)[0])
            accuracy = _TABLE_ACCURACY * size if size < INF else 0.0
            error = approximate(functions, number, x, 2, _TABLE_EFFORT, accuracy, room)[0]
        else:
            error, finer = from_pieces(table[finer : finer + 2], 2, room)[0], finer + 2
        left, right = own[0] - own[1] + own[2], own[0] + own[1] + own[2]
        table[row, 0], table[row, 1], table[row, 2] = left, right, own[2]
        table[row, 3] = error if abs(left) + abs(right) + error < INF else INF
