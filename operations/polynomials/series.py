"""Taylor coefficients of a function of one value, enclosed over an interval.

`series[k, j]` holds the j-th derivative of node k over j!. An elemental's first three come from its
shape, and the rest from its differential equation. At a kink or a jump they are infinite.
"""

from __future__ import annotations

from ...runtime.markers import outlined, portable, portable_inline
from ...runtime.rules import curves
from ...runtime.rules.floats import EPS, INF, UNDERFLOW, floor, larger, smaller
from ..dispatch import binary_jet, inside, unary_jet
from ..graph import CONSTANT, LINEAR, Floats, Graph, Ints
from ..intervals import (
    ALL,
    LARGEST_ARGUMENT,
    NONE,
    Interval,
    at,
    derivative_ranges,
    divided,
    image,
    interval_add,
    loose,
    multiply,
    operands_of,
    scaled_range,
)
from ..relaxing import DIV, MUL, SQUARE
from .functions import (
    ARGUMENT,
    MAXIMUM,
    NO_EQUATION,
    OWN_ARGUMENT,
    OWN_PARAMETER,
    OWN_SLOPE,
    OWN_VALUE,
    Functions,
)

POWER = curves.power.code


@portable_inline
def members_of(functions: Functions, number: int) -> Ints:
    return functions.node[functions.start[number] : functions.start[number + 1]]


@outlined
def value_at(graph: Graph, members: Ints, x: float, points: Floats) -> tuple[float, float]:
    """The function's value, and a running bound on its rounding error."""
    value, error = x, EPS * abs(x)
    points[ARGUMENT, 0], points[ARGUMENT, 1] = value, error
    for k in members:
        code, value, error = graph.code[k], graph.parameter[k], 0.0
        if code in (CONSTANT, LINEAR):
            for edge in range(graph.start[k], graph.start[k + 1]):
                term, weight = at(points, graph.operand[edge]), graph.weight[edge]
                value += weight * term[0]
                error += abs(weight) * term[1] + EPS * (abs(weight * term[0]) + abs(value))
        else:
            a, b, _ = operands_of(graph, k)
            if graph.start[k + 1] - graph.start[k] == 1:
                jet = unary_jet(code, points[a, 0], value)[:2] + (0.0,)
            else:
                jet = binary_jet(code, points[a, 0], points[b, 0], value)[:3]
            value, error = jet[0], 2.0 * EPS * abs(jet[0])
            error += abs(jet[1]) * points[a, 1] if points[a, 1] else 0.0
            error += abs(jet[2]) * points[b, 1] if points[b, 1] else 0.0
        points[k, 0], points[k, 1] = value, error
    return value, error


@portable_inline
def _size(x: Interval) -> float:
    return larger(-x[0], x[1])


@portable_inline
def _past_underflow(x: Interval) -> Interval:
    """The range of a value that is not known to be 0."""
    return (-UNDERFLOW, UNDERFLOW) if _size(x) < UNDERFLOW else x


@outlined
def _plus_product(total: Interval, x: Interval, y: Interval) -> Interval:
    if _size(x) == 0.0 or _size(y) == 0.0:
        return total
    return interval_add(total, _past_underflow(multiply(x, y)))


@outlined
def _times(x: Interval, factor: float) -> Interval:
    return scaled_range(x, factor)


@outlined
def _convolution(x: Floats, y: Floats, first: int, j: int) -> Interval:
    total = NONE
    for i in range(first, j + 1):
        total = _plus_product(total, at(x, i), at(y, j - i))
    return total


@outlined
def _arithmetic(graph: Graph, k: int, j: int, series: Floats) -> None:
    """Coefficient j of a constant, a sum, a product or a quotient."""
    code, value = graph.code[k], NONE
    if code in (CONSTANT, LINEAR):
        value = (graph.parameter[k], graph.parameter[k]) if j == 0 else NONE
        for edge in range(graph.start[k], graph.start[k + 1]):
            weight = graph.weight[edge]
            value = _plus_product(value, (weight, weight), at(series[graph.operand[edge]], j))
    else:
        a, b, _ = operands_of(graph, k)
        value = _convolution(series[b], series[a if code == MUL else k], int(code == DIV), j)
        if code == DIV:
            rest = _plus_product(at(series[a], j), value, (-1.0, -1.0))
            value = divided(rest, at(series[b], 0))
            value = value if _size(rest) == 0.0 else _past_underflow(value)
    series[k, j, 0], series[k, j, 1] = value


@portable
def _elemental(
    functions: Functions, code: int, x: Interval, p: float, count: int, series: Floats
) -> None:
    """The series of an elemental itself, in the row OWN_VALUE."""
    own, slope, equation = series[OWN_VALUE], series[OWN_SLOPE], functions.equation[code]
    first, second = ALL, ALL
    if inside(code, loose(x), loose(x), p):
        first, second = derivative_ranges(code, x, p)
        if equation != NO_EQUATION:  # It is curved, so a 0 or an infinity may be rounding's.
            first = interval_add(_past_underflow(first), NONE)
            second = interval_add(_past_underflow(second), NONE)
            first, second = (first, second) if _size(x) < LARGEST_ARGUMENT else (ALL, ALL)
    own[0, 0], own[0, 1] = image(code, x, x, x, p)
    own[1, 0], own[1, 1] = first
    own[2, 0], own[2, 1] = 0.5 * second[0], 0.5 * second[1]
    series[OWN_ARGUMENT, 0, 0], series[OWN_ARGUMENT, 0, 1] = x
    series[OWN_ARGUMENT, 1], series[OWN_PARAMETER, 0] = 1.0, p
    binomial = 0.5 * p * (p - 1.0)
    for j in range(count - 2):
        value = NONE if code == SQUARE or second[0] == 0.0 == second[1] else ALL
        if code == POWER and p == floor(p) > 0.0:  # Its equation would divide by x.
            rest = image(code, x, x, x, p - j - 2.0) if p > j + 2.0 else (1.0, 1.0)
            value, binomial = _times(rest, binomial), binomial * (p - j - 2.0) / (j + 3.0)
        elif equation != NO_EQUATION and 0.0 < abs(second[0]) + abs(second[1]) < INF:
            slope[j, 0], slope[j, 1] = _times(at(own, j + 1), j + 1.0)
            for k in members_of(functions, equation):
                _arithmetic(functions.graph, k, j, series)
                value = at(series[k], j)
            value = _times(value, 1.0 / ((j + 1.0) * (j + 2.0)))
        if j > 0:
            own[j + 2, 0], own[j + 2, 1] = value


@portable
def _compose(outer: Floats, inner: Floats, count: int, power: Floats, result: Floats) -> None:
    """The chain rule: a sum of the powers of `inner` less its value."""
    result[:], power[:] = 0.0, 0.0
    power[0], result[0, 0], result[0, 1] = 1.0, outer[0, 0], outer[0, 1]
    for m in range(1, count):
        for j in range(count - 1, m - 1, -1):
            power[j, 0], power[j, 1] = _convolution(inner, power, 1, j)
            result[j, 0], result[j, 1] = _plus_product(at(result, j), at(outer, m), at(power, j))
        power[m - 1] = 0.0


@portable
def _extreme(is_maximum: bool, x: Floats, y: Floats, count: int, result: Floats) -> None:
    """Where they only touch, the kink counts for the curvature, as the next piece may see it."""
    x_lead, y_lead = x[0, 0] - y[0, 1], y[0, 0] - x[0, 1]
    x_lead, y_lead = (x_lead, y_lead) if is_maximum else (y_lead, x_lead)
    for j in range(count):
        low, high = smaller(x[j, 0], y[j, 0]), larger(x[j, 1], y[j, 1])
        if x_lead > 0.0 or y_lead > 0.0 or (j < 2 and (x_lead == 0.0 or y_lead == 0.0)):
            low, high = at(x, j) if x_lead >= 0.0 else at(y, j)
        elif j == 0:
            low = larger(x[0, 0], y[0, 0]) if is_maximum else low
            high = high if is_maximum else smaller(x[0, 1], y[0, 1])
        elif j > 1:
            low, high = ALL if j > 2 else (low, INF) if is_maximum else (-INF, high)
        result[j, 0], result[j, 1] = low, high


@outlined
def enclose(functions: Functions, members: Ints, x: Interval, count: int, series: Floats) -> None:
    """The first `count` coefficients, at least three, of each node of a function.

    The last row of `series` is scratch. The rows of the variables must have started as zeros.
    """
    graph = functions.graph
    series[ARGUMENT, 0, 0], series[ARGUMENT, 0, 1] = x
    series[ARGUMENT, 1] = 1.0
    for k in members:
        code, a = graph.code[k], ARGUMENT
        if code in (CONSTANT, LINEAR, MUL):
            for j in range(count):
                _arithmetic(graph, k, j, series)
            continue
        a, b, _ = operands_of(graph, k)
        if graph.start[k + 1] - graph.start[k] == 2:
            _extreme(code == MAXIMUM, series[a], series[b], count, series[k])
            continue
        _elemental(functions, code, at(series[a], 0), graph.parameter[k], count, series)
        if a == ARGUMENT:
            for j in range(count):
                series[k, j, 0], series[k, j, 1] = at(series[OWN_VALUE], j)
        else:
            _compose(series[OWN_VALUE], series[a], count, series[-1], series[k])
