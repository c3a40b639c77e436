"""Backward interval propagation: narrow a box from bounds on its outputs.

Points where an operation is undefined are removed too. Every new bound is moved outwards by
more than its rounding error, so that rounding cannot empty a box. Only jumps are exact.

An operation in an arm narrows its operands only where the whole box takes that arm. Elsewhere it
is continued by its value at the edge of its domain, and can only show that the arm is not taken.
"""

from __future__ import annotations

import math

import numpy as np

from ..runtime.markers import portable, portable_inline
from ..runtime.rules import arithmetic, pairs
from ..runtime.rules.arithmetic import scaled
from ..runtime.rules.envelopes import Shape
from ..runtime.rules.floats import EPS, INF, TINY, floor, larger, smaller
from ..runtime.rules.piecewise import first_within
from .dispatch import shape, unary_jet
from .graph import LINEAR, NO_GUARD, Floats, Graph, Ints
from .intervals import (
    ABSOLUTE,
    INTERPOLANT,
    JOINT_DIV,
    JOINT_MUL,
    MEET,
    NONE,
    SELECT,
    STAIRS,
    VARIABLE_POWER,
    Interval,
    at,
    counts,
    derivative_ranges,
    divided,
    loose,
    multiply,
    node_range,
    operands_of,
)
from .kernels import Kernel
from .relaxing import COS, DIV, MUL, SIN
from .roots import ROOT
from .stairs import last_stair, rounds_as_written, stair_preimage

_MAXIMUM, _MINIMUM, _LMTD = pairs.maximum.code, pairs.minimum.code, pairs.lmtd.code
_ABOVE_BOTH = (_MAXIMUM, pairs.hypot.code, pairs.logaddexp.code)
_SQUARE = arithmetic.square.code
_SLACK = 16.0 * EPS
#: A whole number may be missed by this much.
_INTEGER_SLACK = 1e-7
#: `propagate` returns one of these; a round counts as progress above the share below.
EMPTY, SETTLED = 0, 1
_PROGRESS = 0.02


@portable_inline
def _widened(x: Interval) -> Interval:
    return x[0] - _SLACK * abs(x[0]), x[1] + _SLACK * abs(x[1])


@portable_inline
def _apart(x: Interval, slack: float) -> Interval:
    """The two forms that a MEET joins may differ by rounding, and by its parameter."""
    return x[0] - slack - 1e-11 * abs(x[0]), x[1] + slack + 1e-11 * abs(x[1])


@portable_inline
def restrict(bounds: Floats, is_integer: Ints, k: int, x: Interval) -> float:
    """Intersect a node's range with x. Returns the share removed, or 2 if nothing is left."""
    old_low, old_high = bounds[k, 0], bounds[k, 1]
    low, high = larger(x[0], old_low), smaller(x[1], old_high)
    if is_integer[k]:
        # The least float stands for "above 0", as at a pole. No rounding error is that small.
        low, high = (1.0 if 0.0 < low < 1e-300 else low), (-1.0 if -1e-300 < high < 0.0 else high)
        low, high = -floor(_INTEGER_SLACK - low), floor(high + _INTEGER_SLACK)
    if low > high:
        return 2.0
    bounds[k, 0], bounds[k, 1] = low, high
    if high - low < INF:
        return 1.0 - (high - low) / (old_high - old_low) if old_low < old_high else 0.0
    return 1.0 if (low > -INF and old_low == -INF) or (high < INF and old_high == INF) else 0.0


@portable_inline
def _has_underflowed(value: Interval, x: Interval, y: Interval) -> bool:
    """Whether a product or a quotient has an end that has lost digits, and so tells nothing."""
    has_zero = x[0] <= 0.0 <= x[1] or y[0] <= 0.0 <= y[1]
    return smaller(abs(value[0]), abs(value[1])) < 1e-300 and not has_zero


@portable_inline
def _meets(x: Interval, y: Interval) -> bool:
    return not larger(x[0], y[0]) > smaller(x[1], y[1])


@portable_inline
def between(a: float, b: float) -> float:
    """A midpoint that finds the right order of magnitude first."""
    if smaller(a, b) < 0.0 < larger(a, b):
        return 0.0
    near, far = larger(smaller(abs(a), abs(b)), 1e-300), smaller(larger(abs(a), abs(b)), 1e300)
    return (
        math.copysign(math.sqrt(near) * math.sqrt(far), a + b)
        if far > 4.0 * near
        else 0.5 * (a + b)
    )


@portable
def _shaved(code: int, start: float, end: float, target: Interval, p: float) -> float:
    """On a monotone piece, how far from `start` the values stay outside the target.

    NaN if they do so all the way to `end`.
    """
    value, last = unary_jet(code, start, p)[0], unary_jet(code, end, p)[0]
    above = value > target[1]
    if not (above or value < target[0]):
        return start
    if last > target[1] if above else last < target[0]:
        return math.nan
    enough = 1e-4 * smaller(abs(end - start), 1.0 + smaller(abs(start), abs(end)))
    for _ in range(80):
        if abs(end - start) <= enough:  # A later round can go on from here.
            break
        middle = between(start, end)
        value = unary_jet(code, middle, p)[0]
        if value > target[1] if above else value < target[0]:
            start = middle
        else:
            end = middle
    return start


@portable
def _preimage(code: int, x: Interval, target: Interval, p: float) -> Interval:
    """The hull of the points of x in the domain whose values lie in the target."""
    if code in (_SQUARE, ABSOLUTE):
        near, far = larger(target[0], 0.0), larger(target[1], 0.0)
        if code == _SQUARE:
            # Among the least floats, rounding changes a square by up to a half.
            near = math.sqrt(near) * (0.5 if near < 1e-300 else 1.0)
            far = math.sqrt(far) * (2.0 if far < 1e-300 else 1.0)
        near *= 1.0 - _SLACK
        return _widened((near if x[0] > -near else -far, -near if x[1] < near else far))
    if code == INTERPOLANT:
        left, right = first_within(p, x, target, True), first_within(p, x, target, False)
        return (left, right) if left == left and right == right else (INF, -INF)
    if code in (SIN, COS):
        slope = derivative_ranges(code, x, p)[0]
        if slope[0] < 0.0 < slope[1]:
            return x
    form = Shape(*shape(code, x[0], x[1], p))
    if form.low > form.high:  # a pole
        return x
    low, high = larger(x[0], form.low), smaller(x[1], form.high)
    if low > high:
        return low, high
    has_turn = low < form.extremum < high
    left = _shaved(code, low, form.extremum if has_turn else high, target, p)
    right = _shaved(code, high, form.extremum if has_turn else low, target, p)
    if has_turn and left != left:
        left = _shaved(code, form.extremum, high, target, p)
    if has_turn and right != right:
        right = _shaved(code, form.extremum, low, target, p)
    return (left, right) if left == left and right == right else (INF, -INF)


@portable
def _factor(product: Interval, other: Interval, own: Interval) -> Interval:
    """The values of one factor that can give this product."""
    if product[0] <= 0.0 <= product[1] and other[0] <= 0.0 <= other[1]:
        return own
    if not other[0] < 0.0 < other[1]:
        return _widened(divided(product, other))
    # The quotient is two rays. If one of them misses the factor, the other bounds it.
    rays = _widened(divided(product, (other[0], -0.0))), _widened(divided(product, (0.0, other[1])))
    for k in range(2):
        if rays[k][1] < own[0] or rays[k][0] > own[1]:
            return rays[1 - k]
    return own


@portable
def _narrow_terms(graph: Graph, k: int, bounds: Floats, is_integer: Ints) -> float:
    low = high = low_size = high_size = 0.0
    low_infinities = high_infinities = 0
    first, end = graph.start[k], graph.start[k + 1]
    for edge in range(first, end):
        term = scaled(loose(at(bounds, graph.operand[edge])), graph.weight[edge])[0]
        if term[0] > -INF:
            low, low_size = low + term[0], low_size + abs(term[0])
        else:
            low_infinities += 1
        if term[1] < INF:
            high, high_size = high + term[1], high_size + abs(term[1])
        else:
            high_infinities += 1
    error, progress = (end - first + 4) * EPS, 0.0
    least = bounds[k, 0] - high - error * (high_size + abs(bounds[k, 0]))
    most = bounds[k, 1] - low + error * (low_size + abs(bounds[k, 1]))
    for edge in range(first, end):
        a, weight = graph.operand[edge], graph.weight[edge]
        term = scaled(loose(at(bounds, a)), weight)[0]
        # What the other terms leave for this one. It may have narrowed, if it occurs twice.
        floor_, ceiling = -INF, INF
        if high_infinities == 0 or (high_infinities == 1 and term[1] == INF):
            floor_ = least + (term[1] if high_infinities == 0 else 0.0)
        if low_infinities == 0 or (low_infinities == 1 and term[0] == -INF):
            ceiling = most + (term[0] if low_infinities == 0 else 0.0)
        if weight != 0.0 and (floor_ > term[0] or ceiling < term[1]):
            ends = (
                (floor_ / weight, ceiling / weight)
                if weight > 0.0
                else (ceiling / weight, floor_ / weight)
            )
            progress = larger(progress, restrict(bounds, is_integer, a, _widened(ends)))
    return progress


@portable
def _narrow_operands(graph: Graph, k: int, bounds: Floats, is_integer: Ints) -> float:
    code, (a, b, c) = graph.code[k], operands_of(graph, k)
    value, x, y = _widened(at(bounds, k)), at(bounds, a), at(bounds, b)
    if code in (MUL, JOINT_MUL, DIV, JOINT_DIV) and _has_underflowed(value, x, y):
        return 0.0
    if code in STAIRS:
        x = stair_preimage(code, at(bounds, k), graph.parameter[k])
        x = (-floor(-x[0]), floor(x[1])) if is_integer[a] else x
    elif code in (MUL, JOINT_MUL):
        x = _factor(value, y, x)
        y = _factor(value, (larger(x[0], bounds[a, 0]), smaller(x[1], bounds[a, 1])), y)
    elif code in (DIV, JOINT_DIV):
        is_pole = y[0] == 0.0 and y[1] == 0.0
        x, y = _widened(multiply(value, y)), ((INF, -INF) if is_pole else _factor(x, value, y))
    elif code == SELECT:
        if value[0] > y[1] or value[1] < y[0]:
            x = (x[0], 0.0)
        if value[0] > bounds[c, 1] or value[1] < bounds[c, 0]:
            x = (1.0, x[1])
        if x[0] > 0.0 or x[1] < 1.0:
            b, y = (b if x[0] > 0.0 else c), value
    elif code == MEET:
        x, y = value, _apart(value, graph.parameter[k])
    elif code in _ABOVE_BOTH:
        x, y = (-INF, value[1]), (-INF, value[1])
    elif code == _MINIMUM:
        x, y = (value[0], INF), (value[0], INF)
    elif code == _LMTD:
        x, y = (TINY, INF), (TINY, INF)
    elif code == VARIABLE_POWER:  # A base of 0 needs an exponent of at least 0.
        x, y = (TINY if y[1] < 0.0 else 0.0, INF), ((0.0, INF) if x[1] <= 0.0 else y)
    else:
        x = _preimage(code, x, value, graph.parameter[k])
    if not counts(graph, k, bounds):
        is_defined = _meets(x, at(bounds, a)) and _meets(y, at(bounds, b))
        return 0.0 if is_defined else restrict(bounds, is_integer, graph.guard[k], NONE)
    return larger(restrict(bounds, is_integer, a, x), restrict(bounds, is_integer, b, y))


@portable
def _range_with_slack(graph: Graph, k: int, bounds: Floats) -> Interval:
    if graph.code[k] == MEET:
        a, b, _ = operands_of(graph, k)
        other = _apart(at(bounds, b), graph.parameter[k])
        return larger(other[0], bounds[a, 0]), smaller(other[1], bounds[a, 1])
    value = node_range(graph, k, bounds)
    if graph.code[k] in (SIN, COS) and value[0] < value[1]:
        value = _widened(value)
        return larger(value[0], -1.0), smaller(value[1], 1.0)
    if graph.code[k] != LINEAR:
        return value if value[0] == value[1] == floor(value[0]) else _widened(value)
    low_size = high_size = 0.0
    exact = True
    for edge in range(graph.start[k], graph.start[k + 1]):
        term = scaled(loose(at(bounds, graph.operand[edge])), graph.weight[edge])[0]
        low_size, high_size = low_size + abs(term[0]), high_size + abs(term[1])
        exact &= term[0] == floor(term[0]) and term[1] == floor(term[1])
    error = 0.0 if exact else (graph.start[k + 1] - graph.start[k]) * EPS
    return (value[0] - error * low_size, value[1] + error * high_size) if error else value


@portable
def _unwidened_range(graph: Graph, k: int, bounds: Floats, exact: Floats) -> Interval:
    """The range of node k as floats compute it. Rounding is monotone, so it may need no slack."""
    own = at(bounds, k)
    if k < graph.variables or not counts(graph, k, bounds):
        return own
    if rounds_as_written(graph, k):
        value = node_range(graph, k, exact)
    else:
        value = _range_with_slack(graph, k, exact)
    # A constraint may be missed by rounding, and then the two do not meet.
    return (larger(value[0], own[0]), smaller(value[1], own[1])) if _meets(value, own) else value


def _propagate(graph: Graph, bounds: Floats, is_integer: Ints, rounds: int) -> int:
    """Narrow the ranges of all nodes in place. `is_integer` marks those that take whole numbers.

    No LINEAR node may have the same operand twice.
    """
    nodes, jumping = len(graph.code), last_stair(graph) + 1
    exact = np.empty((jumping, 2))
    for _ in range(rounds):
        progress = 0.0
        for k in range(nodes):
            value = at(bounds, k) if k < graph.variables else _range_with_slack(graph, k, bounds)
            if graph.code[k] in STAIRS:
                value = node_range(graph, k, exact)
            if restrict(bounds, is_integer, k, value) > 1.0:
                guard = graph.guard[k]  # The two sides of a pole continue it differently.
                if guard == NO_GUARD or restrict(bounds, is_integer, guard, NONE) > 1.0:
                    return EMPTY
            if k < jumping:
                exact[k, 0], exact[k, 1] = _unwidened_range(graph, k, bounds, exact)
        for k in range(nodes - 1, graph.variables - 1, -1):
            if graph.code[k] == LINEAR:
                progress = larger(progress, _narrow_terms(graph, k, bounds, is_integer))
            elif graph.start[k] < graph.start[k + 1] and graph.code[k] != ROOT:
                progress = larger(progress, _narrow_operands(graph, k, bounds, is_integer))
            if progress > 1.0:
                return EMPTY
        if progress < _PROGRESS:
            break
    return SETTLED


PROPAGATE = Kernel(_propagate, "operations-propagate")
propagate = _propagate
