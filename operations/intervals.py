"""Interval arithmetic over a list: ranges, the ranges of derivatives, and interval adjoints."""

from __future__ import annotations

import math

import numpy as np

from ..runtime.markers import portable, portable_inline
from ..runtime.rules import arithmetic, curves, discontinuous, implicit, pairs, piecewise, user
from ..runtime.rules.arithmetic import product_range, quotient, scaled
from ..runtime.rules.envelopes import LARGEST_PHASE, TURN, Shape, wave_jet
from ..runtime.rules.floats import HUGE, INF, floor, larger, smaller
from ..runtime.rules.planes import Relaxation, constant
from ..runtime.rules.registry import RULES
from .dispatch import binary_jet, inside, relax, shape, unary_jet
from .graph import CONSTANT, LINEAR, NO_GUARD, UNIVARIATE, Floats, Graph
from .kernels import Kernel
from .relaxing import COS, DIV, FINE, LOG, MUL, SIN
from .roots import ROOT, SOLVED, ask_on_ranges, root_range

Interval = tuple[float, float]
ALL: Interval = (-INF, INF)
NONE: Interval = (0.0, 0.0)
SELECT, MEET = discontinuous.select.code, arithmetic.meet.code
JOINT_MUL, JOINT_DIV = arithmetic.joint_mul.code, arithmetic.joint_div.code
VARIABLE_POWER = pairs.variable_power.code
ABSOLUTE, RELU, DECLARED = curves.absolute.code, curves.relu.code, user.elemental.code
INTERPOLANT = piecewise.interpolant.code
STAIRS = tuple(rule.code for rule in RULES if rule.family == "step" and rule.arity == 1)
PROMISES = (discontinuous.at_least.code, discontinuous.at_most.code)
#: Beyond this, a derivative may underflow, or its formula overflow on the way to a small result.
LARGEST_ARGUMENT = 1e60
_SINE, _COSINE = curves.SINE_TROUGH, curves.COSINE_TROUGH


@portable_inline
def at(bounds: Floats, k: int) -> Interval:
    return bounds[k, 0], bounds[k, 1]


@portable_inline
def loose(x: Interval) -> Relaxation:
    return x[0], x[1], x[0], x[1]


@portable_inline
def is_vast(x: Interval) -> bool:
    return larger(x[0], -x[1]) > LARGEST_ARGUMENT


@portable_inline
def multiply(x: Interval, y: Interval) -> Interval:
    return product_range(x[0], x[1], y[0], y[1])


@portable_inline
def scaled_range(x: Interval, factor: float) -> Interval:
    return scaled(loose(x), factor)[0][:2]


@portable_inline
def interval_add(x: Interval, y: Interval) -> Interval:
    return smaller(larger(x[0] + y[0], -INF), HUGE), larger(smaller(x[1] + y[1], INF), -HUGE)


@portable
def divided(x: Interval, y: Interval) -> Interval:
    value = quotient(loose(x), loose(y), 0.0)[0]
    return value[0], value[1]


@portable_inline
def _hull(x: Interval, value: float) -> Interval:
    return (smaller(x[0], value), larger(x[1], value)) if value == value else ALL


@portable
def _wave_range(x: Interval, trough: float) -> Interval:
    if x[0] < x[1] and not larger(-x[0], x[1]) < LARGEST_PHASE:
        return -1.0, 1.0
    ends = wave_jet(x[0], trough)[0], wave_jet(x[1], trough)[0]
    low, high, crest = smaller(ends[0], ends[1]), larger(ends[0], ends[1]), trough + math.pi
    has_trough = x[0] < x[1] and trough - TURN * floor((trough - x[0]) / TURN) <= x[1]
    has_crest = x[0] < x[1] and crest - TURN * floor((crest - x[0]) / TURN) <= x[1]
    return (-1.0 if has_trough else low), (1.0 if has_crest else high)


@portable
def image(code: int, x: Interval, y: Interval, z: Interval, p: float) -> Interval:
    """The range of one operation."""
    if code in (MUL, JOINT_MUL):
        return multiply(x, y)
    if code in (SIN, COS):  # Their rules would also search for tangents.
        return _wave_range(x, _SINE if code == SIN else _COSINE)
    if code == UNIVARIATE:
        return x
    if code == INTERPOLANT:
        return piecewise.value_range(p, x)
    value = relax(code, loose(x), loose(y), loose(z), p)[0]
    return value[0], value[1]


@portable
def derivative_ranges(code: int, x: Interval, p: float) -> tuple[Interval, Interval]:
    """The ranges of the first and second derivative of a function of one value."""
    if code in (SIN, COS):
        sine, cosine = _wave_range(x, _SINE), _wave_range(x, _COSINE)
        if code == SIN:
            return cosine, (-sine[1], -sine[0])
        return (-sine[1], -sine[0]), (-cosine[1], -cosine[0])
    if code in STAIRS:
        flat = unary_jet(code, x[0], p)[0] == unary_jet(code, x[1], p)[0]
        return (NONE, NONE) if flat else ((0.0, INF), ALL)
    if code == INTERPOLANT:
        return piecewise.slope_ranges(p, x)
    form = Shape(*shape(code, x[0], x[1], p))
    if form.low > form.high or is_vast(x):
        return ALL, ALL
    low, high = (
        smaller(larger(x[0], form.low), form.high),
        larger(smaller(x[1], form.high), form.low),
    )
    first, second = (INF, -INF), (INF, -INF)
    for point in (low, high, form.inflection, form.left_bend, form.right_bend):
        if low <= point <= high:
            jet = unary_jet(code, point, p)
            first, second = _hull(first, jet[1]), _hull(second, jet[2])
            if abs(jet[2]) == INF and low < high and point == form.inflection:
                second = ALL
    if low > x[0] or high < x[1]:  # Outside its domain, the function is continued as a constant.
        return _hull(first, 0.0), ALL
    if code in (ABSOLUTE, RELU) and low <= 0.0 <= high:
        second = (0.0, INF)
    if code == DECLARED:  # Only the sign of its curvature is declared.
        sign = (
            form.curvature
            if high <= form.inflection
            else -form.curvature
            if low >= form.inflection
            else 0.0
        )
        second = (0.0 if sign > 0.0 else -INF), (0.0 if sign < 0.0 else INF)
    return first, second


@portable
def partial_ranges(
    code: int, arity: int, x: Interval, y: Interval, value: Interval, p: float
) -> tuple[Interval, Interval, Interval]:
    """The range of an operation's derivative in each operand. A jump counts as infinite."""
    if code in (MUL, JOINT_MUL):
        return y, x, NONE
    if code in (DIV, JOINT_DIV):
        by_divisor = ALL if is_vast(y) else divided((-value[1], -value[0]), y)
        return divided((1.0, 1.0), y), by_divisor, NONE
    if code in (MEET, UNIVARIATE):
        return (1.0, 1.0), NONE, NONE
    if code == SELECT:
        return (NONE if x[0] == x[1] else ALL), x, (1.0 - x[1], 1.0 - x[0])
    if arity == 1:
        return derivative_ranges(code, x, p)[0], NONE, NONE
    if is_vast(x) or not inside(code, loose(x), loose(y), p):
        return ALL, ALL, NONE
    if code == VARIABLE_POWER:
        lesser = image(code, x, (y[0] - 1.0, y[1] - 1.0), y, p)
        logarithm = image(LOG, x, x, x, p)
        return (
            multiply(y, lesser),
            multiply(value, (logarithm[0] if x[0] > 0.0 else -INF, logarithm[1])),
            NONE,
        )
    # The other functions of two values have slopes that are monotone, oppositely in each.
    a, b = binary_jet(code, x[0], y[1], p), binary_jet(code, x[1], y[0], p)
    return _hull(_hull((INF, -INF), a[1]), b[1]), _hull(_hull((INF, -INF), a[2]), b[2]), NONE


#: Several kernels call these, and each would take a good part of a second to compile them again.
_UNIT = (1.0, 1.0)
SHARED = [
    (function, function, example)
    for function, example in (
        (divided, (_UNIT, _UNIT)),
        (image, (MUL, _UNIT, _UNIT, _UNIT, 0.0)),
        (derivative_ranges, (SIN, _UNIT, 0.0)),
        (partial_ranges, (MUL, 2, _UNIT, _UNIT, _UNIT, 0.0)),
    )
]


@portable_inline
def operands_of(graph: Graph, k: int) -> tuple[int, int, int]:
    """Three operands of a rule's node; those it lacks repeat its last."""
    edge, last = graph.start[k], graph.start[k + 1] - 1
    return graph.operand[edge], graph.operand[min(edge + 1, last)], graph.operand[last]


@portable_inline
def counts(graph: Graph, k: int, bounds: Floats) -> bool:
    """Whether the whole box takes the branch that node k is in."""
    guard = graph.guard[k]
    return bool(guard == NO_GUARD or bounds[guard, 0] > 0.0)


@portable
def may_be_undefined(graph: Graph, k: int, bounds: Floats) -> bool:
    """Whether node k may fail at some point of the box, be it only in an undecided arm."""
    guard, code, p = graph.guard[k], graph.code[k], graph.parameter[k]
    if code < 0 or (guard != NO_GUARD and bounds[guard, 1] <= 0.0):
        return False
    a, b, _ = operands_of(graph, k)
    x, y = at(bounds, a), at(bounds, b)
    if (
        code in PROMISES or code == SOLVED
    ):  # To `inside`, it is enough that some of the range keeps the promise.
        x = x[1], x[0]
    return not inside(code, loose(x), loose(y), p)


@portable_inline
def node_range(graph: Graph, k: int, bounds: Floats) -> Interval:
    code = graph.code[k]
    if code == ROOT:
        return root_range(graph, k, bounds)
    if code not in (CONSTANT, LINEAR):
        a, b, c = operands_of(graph, k)
        if code in (MUL, JOINT_MUL):  # It is too common and too short for a call.
            return multiply(at(bounds, a), at(bounds, b))
        return image(code, at(bounds, a), at(bounds, b), at(bounds, c), graph.parameter[k])
    value = constant(graph.parameter[k])[:2]
    for edge in range(graph.start[k], graph.start[k + 1]):
        value = interval_add(
            value, scaled_range(at(bounds, graph.operand[edge]), graph.weight[edge])
        )
    return value


@portable
def forward_ranges(graph: Graph, bounds: Floats) -> int:
    """Fill in every node's range. Returns the first node that leaves its domain, if any."""
    failure = FINE
    for k in range(graph.variables, len(graph.code)):
        bounds[k, 0], bounds[k, 1] = node_range(graph, k, bounds)
        if graph.code[k] >= 0 and failure == FINE and counts(graph, k, bounds):
            a, b, _ = operands_of(graph, k)
            if not inside(
                graph.code[k], loose(at(bounds, a)), loose(at(bounds, b)), graph.parameter[k]
            ):
                failure = k
    return failure


@portable
def _pass_through_root(graph: Graph, k: int, bounds: Floats, bars: Floats) -> None:
    answer = np.empty((graph.start[k + 1] - graph.start[k] + 1, 4))
    ask_on_ranges(graph, k, implicit.SLOPES, bounds, answer)
    for j in range(len(answer) - 1):
        a = graph.operand[graph.start[k] + j]
        bars[a, 0], bars[a, 1] = interval_add(at(bars, a), multiply(at(bars, k), at(answer, j)))


@portable
def interval_adjoints(graph: Graph, output: int, bounds: Floats, bars: Floats) -> None:
    """One sweep that encloses the output's derivative in every variable and intermediate value."""
    bars[:] = 0.0
    bars[output, 0] = bars[output, 1] = 1.0
    for k in range(output, graph.variables - 1, -1):
        bar, first, end = at(bars, k), graph.start[k], graph.start[k + 1]
        if first == end or (bar[0] == 0.0 and bar[1] == 0.0):
            continue
        if graph.code[k] == ROOT:
            _pass_through_root(graph, k, bounds, bars)
            continue
        partials = (NONE, NONE, NONE)
        if graph.code[k] != LINEAR:
            a, b, _ = operands_of(graph, k)
            x, y = at(bounds, a), at(bounds, b)
            partials = partial_ranges(
                graph.code[k], end - first, x, y, at(bounds, k), graph.parameter[k]
            )
        for edge in range(first, end):
            weight, a = graph.weight[edge], graph.operand[edge]
            local = (weight, weight) if graph.code[k] == LINEAR else partials[edge - first]
            bars[a, 0], bars[a, 1] = interval_add(at(bars, a), multiply(bar, local))


def _enclose(graph: Graph, bounds: Floats, gradients: Floats) -> int:
    """The ranges of all nodes, and for each row of `gradients` the adjoints of one output."""
    failure, bars = forward_ranges(graph, bounds), np.empty((len(bounds), 2))
    for j in range(len(gradients)):
        interval_adjoints(graph, graph.outputs[j], bounds, bars)
        for k in range(gradients.shape[1]):
            gradients[j, k, 0], gradients[j, k, 1] = at(bars, k)
    return failure


ENCLOSE = Kernel(_enclose, "operations-enclose")


def ranges_on(graph: Graph, box: Floats) -> Floats:
    """A row (low, high) for each node, from one for each variable."""
    bounds = np.empty((len(graph.code), 2))
    bounds[: len(box)] = box
    ENCLOSE(graph, bounds, np.empty((0, 0, 2)))
    return bounds
