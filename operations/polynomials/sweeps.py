"""The forward sweep that builds the models on a box, and the reverse sweep for a remainder.

The variables are scaled to [-1, 1]. A node's value is its polynomial plus an error. That error is
a sum: each operand's error times a slope, and a *local* error of the node's own. Going forwards,
errors add up by their sizes. Adjoints let them cancel, as they do in a network or a time step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backends.native import vectors
from ...runtime.markers import outlined, portable, portable_inline
from ...runtime.rules.floats import EPS, INF, UNDERFLOW, larger, log, smaller
from ...runtime.rules.implicit import RANGE, SLOPES
from ..dispatch import binary_jet
from ..graph import CONSTANT, LINEAR, UNIVARIATE, Floats, Ints
from ..intervals import (
    MEET,
    SELECT,
    VARIABLE_POWER,
    Interval,
    at,
    image,
    multiply,
    operands_of,
    partial_ranges,
)
from ..kernels import Kernel
from ..relaxing import MUL, SQUARE
from ..roots import ROOT, ask, ask_on_ranges
from .approximation import (
    FEWEST_PIECES,
    HIGHEST_TABULATED,
    PIECES,
    Room,
    approximate,
    from_pieces,
    look_up,
    middle_and_radius,
    room_for,
    shift,
    tabulate,
)
from .plan import ALIGNED, CHUNK, Plan

#: The columns of `Models.facts`: a node's range; the middle and the radius of its polynomial's;
#: and the sizes of its local error, of its whole error, and of its polynomial.
LOW, HIGH, MIDDLE, RADIUS, LOCAL, REMAINDER, SIZE = range(7)
NO_TABLE = -1


class Tables(NamedTuple):
    #: by function, its table
    number: Ints
    spans: Floats
    pieces: Floats
    #: whether each is still to be filled
    is_empty: Ints


class Models(NamedTuple):
    """One thread's workspace."""

    terms: Floats
    facts: Floats
    #: for each node and degree, the sum of its coefficients' sizes
    norms: Floats
    slopes: Floats
    bars: Floats
    #: two powers of a function's argument, and the argument, all scaled to its radius
    powers: Floats
    #: four short rows of scratch
    rows: Floats
    room: Room
    tables: Tables


def workspace(plan: Plan, tables: Tables | None = None) -> Models:
    nodes, degrees = plan.ends.shape
    if tables is None:
        none = np.full(len(plan.functions.start), NO_TABLE, np.int64)
        tables = Tables(none, np.zeros((0, 2)), np.zeros((0, 2 * PIECES, 4)), none[:0])
    terms = np.zeros(plan.offset[-1] + CHUNK)
    return Models(
        terms[-terms.ctypes.data % 64 // 8 :],
        np.zeros((nodes, SIZE + 1)),
        np.zeros((nodes, degrees)),
        plan.graph.weight.copy(),
        np.zeros(nodes),
        np.zeros((3, np.diff(plan.offset).max())),
        np.zeros((4, degrees + 1)),
        room_for(plan.functions, degrees - 1),
        tables,
    )


@portable_inline
def terms_of(plan: Plan, k: int, terms: Floats) -> Floats:
    return terms[plan.offset[k] : plan.offset[k + 1]]


@portable_inline
def _clear(own: Floats) -> None:
    for start in range(0, len(own), CHUNK):
        vectors.store(own, start, CHUNK, 0.0)


@portable_inline
def _add_multiple(own: Floats, factor: float, other: Floats, count: int) -> None:
    for start in range(0, count, CHUNK):
        total = vectors.load(own, start, CHUNK) + factor * vectors.load(other, start, CHUNK)
        vectors.store(own, start, CHUNK, total)


@portable
def _add_products(products: Ints, left: Floats, right: Floats, own: Floats) -> None:
    for row in range(len(products)):
        own[products[row, 2]] += left[products[row, 0]] * right[products[row, 1]]


@outlined
def add_operands(plan: Plan, k: int, models: Models) -> tuple[float, float]:
    """A node's polynomial, as its operands' times their slopes.

    Returns the error that they pass on, and that of rounding.
    """
    graph, terms, facts = plan.graph, models.terms, models.facts
    own, passed, size, count = terms_of(plan, k, terms), 0.0, 0.0, 2
    _clear(own)
    for edge in range(graph.start[k], graph.start[k + 1]):
        weight, a, route = models.slopes[edge], graph.operand[edge], plan.route[edge]
        if weight == 0.0:
            continue
        other, count = terms_of(plan, a, terms), count + 1
        passed, size = (
            passed + abs(weight) * facts[a, REMAINDER],
            size + abs(weight) * facts[a, SIZE],
        )
        if route == ALIGNED:
            _add_multiple(own, weight, other, len(other))
        else:
            for j in range(plan.ends[a, len(plan.ends[a]) - 1]):
                own[plan.places[route + j]] += weight * other[j]
    return passed, count * EPS * size


@portable_inline
def _range_of_sum(plan: Plan, k: int, facts: Floats) -> Interval:
    low = high = plan.graph.parameter[k]
    for edge in range(plan.graph.start[k], plan.graph.start[k + 1]):
        weight, a = plan.graph.weight[edge], plan.graph.operand[edge]
        swap = int(weight < 0.0)
        low, high = low + weight * facts[a, swap], high + weight * facts[a, 1 - swap]
    return larger(low, -INF), smaller(high, INF)


@portable
def _dropped(left: Floats, right: Floats, order: int) -> float:
    """The size of a product's terms beyond the order, from the norms of its factors."""
    total = 0.0
    for d in range(len(right)):
        for e in range(max(order + 1 - d, 0), len(right)):
            total += left[d] * right[e]
    return total


@outlined
def _product(plan: Plan, k: int, models: Models) -> tuple[float, float, Interval]:
    """As for the next two: the error that is passed on, the local one, and the range."""
    (a, b, _), edge, facts = operands_of(plan.graph, k), plan.graph.start[k], models.facts
    own, starts = terms_of(plan, k, models.terms), plan.product_start[plan.route[edge]]
    _clear(own)
    products = plan.products[starts[0] : starts[len(starts) - 1]]
    _add_products(products, terms_of(plan, a, models.terms), terms_of(plan, b, models.terms), own)
    x, y, norms = facts[a], facts[b], models.norms
    local = _dropped(norms[a], norms[b], plan.order[k]) + 16.0 * EPS * x[SIZE] * y[SIZE]
    local += x[RADIUS] * y[REMAINDER] + y[RADIUS] * x[REMAINDER] + x[REMAINDER] * y[REMAINDER]
    value = multiply(at(facts, a), at(facts, b))
    if plan.graph.code[k] == SQUARE:  # The squares among the errors have a sign.
        squares = x[REMAINDER] * x[REMAINDER]
        for d in range(plan.order[k] // 2 + 1, len(norms[a])):
            squares += norms[a, d] * norms[a, d]
        own[0], local = own[0] + 0.5 * squares, local - 0.5 * squares
        models.slopes[edge], value = 2.0 * x[MIDDLE], (larger(value[0], 0.0), value[1])
    else:
        models.slopes[edge], models.slopes[edge + 1] = y[MIDDLE], x[MIDDLE]
    return abs(y[MIDDLE]) * x[REMAINDER] + abs(x[MIDDLE]) * y[REMAINDER], local, value


@outlined
def _choice(plan: Plan, k: int, models: Models) -> tuple[float, float, Interval]:
    """Any other operation of several values: one of its operands, or its mean-value form."""
    graph, facts, slopes = plan.graph, models.facts, models.slopes
    (a, b, c), edge, code = operands_of(graph, k), graph.start[k], graph.code[k]
    x, y, constant, local = at(facts, a), at(facts, b), 0.0, 0.0
    value = x if code == MEET else image(code, x, y, at(facts, c), graph.parameter[k])
    if code == SELECT:
        slopes[edge + 1], slopes[edge + 2] = float(x[0] > 0.0), float(x[0] <= 0.0)
        slopes[edge], local = 0.0, 0.0 if x[0] > 0.0 or x[1] < 1.0 else INF
    elif code == MEET:  # The second is another form of the first, a power's for a positive base.
        base = facts[graph.operand[graph.start[a]], LOW] if graph.code[a] == VARIABLE_POWER else 1.0
        holds = base > 0.0 and x[0] * x[0] + x[1] * x[1] > UNDERFLOW  # hypot's form has squares.
        slopes[edge + 1] = float(holds and facts[b, REMAINDER] < facts[a, REMAINDER])
        slopes[edge] = 1.0 - slopes[edge + 1]
        size = facts[b, SIZE] * slopes[edge + 1]  # The other form rounds otherwise.
        local = 4.0 * EPS * (2.0 + abs(log(size))) * size if size > 0.0 else 0.0
    else:
        partials = partial_ranges(code, 2, x, y, value, graph.parameter[k])
        centres = middle_and_radius(x), middle_and_radius(y)
        constant = binary_jet(code, centres[0][0], centres[1][0], graph.parameter[k])[0]
        local = 4.0 * EPS * abs(constant)
        for side in (0, 1):
            slopes[edge + side], spread = middle_and_radius(partials[side])
            constant -= slopes[edge + side] * centres[side][0]
            local += (spread + UNDERFLOW) * centres[side][1]
    passed, rounding = add_operands(plan, k, models)
    models.terms[plan.offset[k]] += constant
    return passed, local + rounding, value


@outlined
def _solve(plan: Plan, k: int, models: Models) -> tuple[float, float, Interval]:
    """The mean-value form of a root. It has none where the root may not be the only one."""
    graph, edge = plan.graph, plan.graph.start[k]
    count = graph.start[k + 1] - edge
    centres, slopes, at_centre = (
        np.empty((count, 4)),
        np.empty((count + 1, 4)),
        np.empty((count + 1, 4)),
    )
    ask_on_ranges(graph, k, SLOPES, models.facts, slopes)
    constant = local = 0.0
    for j in range(count):
        centre, radius = middle_and_radius(at(models.facts, graph.operand[edge + j]))
        slope, spread = middle_and_radius(at(slopes, j))
        is_constant = graph.code[graph.operand[edge + j]] == CONSTANT  # It may be infinite.
        centres[j] = graph.parameter[graph.operand[edge + j]] if is_constant else centre
        models.slopes[edge + j] = 0.0 if is_constant else slope
        constant -= 0.0 if is_constant or slope == 0.0 else slope * centre
        local += 0.0 if is_constant and spread < INF else spread * radius if spread < INF else INF
    ask(graph, k, RANGE, centres, at_centre)
    middle, reach = middle_and_radius(at(at_centre, count))
    passed, rounding = add_operands(plan, k, models)
    models.terms[plan.offset[k]] += constant + middle
    return passed, local + reach + rounding + 4.0 * EPS * abs(constant), at(slopes, count)


@outlined
def _truncation(outer: Floats, degree: int, norms: Floats, order: int, kept: Floats) -> float:
    """The size of what a polynomial in a node, less its constant, has beyond the order."""
    kept[:] = 0.0
    kept[0], dropped, total, size = 1.0, 0.0, 0.0, 0.0
    for d in range(1, len(norms)):
        size += norms[d]
    for m in range(1, degree + 1):
        dropped = dropped * size + _dropped(kept, norms, order)  # `kept` ends at the order.
        for d in range(order, -1, -1):
            kept[d] = 0.0
            for e in range(1, d + 1):
                kept[d] += kept[d - e] * norms[e]
        total += abs(outer[m]) * dropped
    return total


@outlined
def _function(plan: Plan, k: int, effort: int, models: Models) -> tuple[float, float, Interval]:
    """On a wide range, a line may leave a smaller error than a polynomial of the full order."""
    edge, room, tables, order = plan.graph.start[k], models.room, models.tables, plan.order[k]
    a, number = plan.graph.operand[edge], int(plan.graph.parameter[k])
    x, inner, facts = at(models.facts, a), terms_of(plan, a, models.terms), models.facts[a]
    outer, chosen, table = models.rows[0], models.rows[1], tables.number[number]
    if table != NO_TABLE:
        span = at(tables.spans, table)
        is_wide = (x[1] - x[0]) * PIECES >= FEWEST_PIECES * (span[1] - span[0])
        fits = span[0] <= x[0] and x[1] <= span[1] and order <= HIGHEST_TABULATED
        table = table if is_wide and fits else NO_TABLE
    # The slope that an error passes through is taken between the polynomial and the value.
    between = (
        smaller(facts[MIDDLE] - facts[RADIUS], x[0]),
        larger(facts[MIDDLE] + facts[RADIUS], x[1]),
    )
    passed, local, value, degree, kept_degree = 0.0, INF, (-INF, INF), order, 0
    norms, unit = models.rows[3, : len(models.norms[a])], 0.0
    while True:
        if table == NO_TABLE:
            fit, covered = approximate(plan.functions, number, x, degree, effort, 0.0, room), x
        else:
            pieces, covered = look_up(tables.pieces[table], at(tables.spans, table), x)
            fit = from_pieces(pieces, degree, room)
        value = larger(fit[1], value[0]), smaller(fit[2], value[1])
        if not fit[0] < INF:
            break
        (middle, radius), (centre, reach) = middle_and_radius(covered), middle_and_radius(between)
        # All is in units of the radius, since a power of the argument itself might overflow.
        unit = 1.0 / radius
        reach, remainder = reach * unit, facts[REMAINDER] * unit
        shift(room.coefficients, degree, (centre - middle) * unit, 1.0, outer)
        slope, spread, size, power = outer[1] if degree else 0.0, 0.0, abs(outer[0]), 1.0
        for m in range(1, degree + 1):
            spread += m * abs(outer[m]) * power * (m > 1)
            size, power = size + abs(outer[m]) * power * (facts[SIZE] * unit + reach), power * reach
        if abs(slope * unit) < UNDERFLOW:
            slope, spread = 0.0, spread + abs(slope)
        shift(room.coefficients, degree, (inner[0] - middle) * unit, 1.0, outer)
        for d in range(len(models.norms[a])):
            norms[d] = models.norms[a, d] * unit
        error = fit[0] + spread * remainder + 16.0 * degree * EPS * size
        error += _truncation(outer, degree, norms, order, models.rows[2])
        if error + abs(slope) * remainder < passed + local:
            passed, local, kept_degree = abs(slope) * remainder, error, degree
            models.slopes[edge] = slope * unit
            for m in range(degree + 1):
                chosen[m] = outer[m]
        if degree <= 1 or error < fit[0] * 2.0 or error < 0.05 * (value[1] - value[0]):
            break
        degree = 1
    own, starts = terms_of(plan, k, models.terms), plan.product_start[plan.route[edge]]
    _clear(own)
    own[0], models.powers[0, 0], scaled = chosen[0], 1.0, models.powers[2, : len(inner)]
    _clear(scaled)
    _add_multiple(scaled, unit, inner, len(inner))
    for m in range(1, kept_degree + 1):
        power_before, power_now = models.powers[(m + 1) % 2], models.powers[m % 2, : len(own)]
        _clear(power_now)
        products = plan.products[starts[m - 1] : starts[1 if m == 1 else order]]
        _add_products(products, power_before, scaled, power_now)
        _add_multiple(own, chosen[m], power_now, len(own))
    return passed, local, value


@outlined
def reverse(plan: Plan, first: int, last: int, models: Models) -> float:
    """The remainder of the last node, by its adjoints in those from the first on."""
    graph, bars, total = plan.graph, models.bars, 0.0
    reaching = graph.operand[graph.start[first] : graph.start[last + 1] if first else 0]
    for k in reaching:
        bars[k] = 0.0
    bars[first:last], bars[last] = 0.0, 1.0
    for k in range(last, first - 1, -1):
        bar = bars[k]
        if bar != 0.0:
            total += abs(bar) * models.facts[k, LOCAL]
            for edge in range(graph.start[k], graph.start[k + 1]):
                a, slope = graph.operand[edge], models.slopes[edge]
                bars[a] += bar * slope
                if abs(bar * slope) < UNDERFLOW and slope != 0.0:
                    total += UNDERFLOW * models.facts[a, REMAINDER]
    for k in reaching:
        if k < first and bars[k] != 0.0:
            total, bars[k] = total + abs(bars[k]) * models.facts[k, REMAINDER], 0.0
    return smaller(total * (1.0 + 1e-9), models.facts[last, REMAINDER])


@outlined
def _settle(plan: Plan, k: int, found: tuple[float, float, Interval], models: Models) -> None:
    """Work out a node's facts. Its range takes the place of a model that is no better."""
    passed, local, (low, high) = found
    own, facts, norms = terms_of(plan, k, models.terms), models.facts[k], models.norms[k]
    evenness, middle, radius, size = plan.evenness[plan.first_monomial[k] :], own[0], 0.0, 0.0
    for d in range(1, len(norms)):
        norm = 0.0
        for j in range(plan.ends[k, d - 1], plan.ends[k, d]):
            norm, radius = norm + abs(own[j]), radius - evenness[j] * abs(own[j])
            middle += evenness[j] * own[j]
        norms[d], size = norm, size + norm
    radius, size, remainder = radius + size, size + abs(own[0]), passed + local
    centre, reach = middle_and_radius((low, high))
    is_valid = size + remainder < INF
    if is_valid:
        facts[LOCAL], facts[REMAINDER] = local, remainder
        if plan.look_back[k] >= 0:
            remainder = reverse(plan, plan.look_back[k], k, models)
        slack = radius + remainder + 4.0 * EPS * size
        low, high = larger(middle - slack, low), smaller(middle + slack, high)
        low, high = (low, high) if low <= high else (middle - slack, middle + slack)
    is_sum = plan.graph.code[k] == LINEAR
    if not is_valid or (remainder > reach + 64.0 * EPS * size and not is_sum):
        _clear(own)
        norms[:], radius = 0.0, 0.0
        own[0] = middle = centre if reach < INF else 0.0
        local = remainder = reach + 2.0 * EPS * abs(centre) if reach < INF else INF
        size = abs(middle)
        # A sum's slopes are its weights, so what they pass on is counted once more.
        if not is_sum:
            models.slopes[plan.graph.start[k] : plan.graph.start[k + 1]] = 0.0
        local = INF if is_sum else local
    facts[LOW], facts[HIGH], facts[MIDDLE], facts[RADIUS] = low, high, middle, radius
    facts[LOCAL], facts[REMAINDER], facts[SIZE] = local, remainder, size
    norms[0] = abs(own[0])


@portable
def fill_tables(plan: Plan, models: Models) -> None:
    tables = models.tables
    for number in range(len(tables.number)):
        table = tables.number[number]
        if table != NO_TABLE and tables.is_empty[table]:
            span = at(tables.spans, table)
            tabulate(plan.functions, number, span, tables.pieces[table], models.room)
            tables.is_empty[table] = 0


@outlined
def forward(plan: Plan, box: Floats, effort: int, models: Models) -> None:
    """The models of all nodes but the combination."""
    graph = plan.graph
    for k in range(len(graph.code) - 1):
        code, first = graph.code[k], plan.offset[k]
        if k < graph.variables:
            middle, radius = middle_and_radius(at(box, k))
            has_term = len(plan.ends[k]) > 1
            models.terms[first], models.terms[first + 1] = middle, radius if has_term else 0.0
            found = 0.0, 0.0 if has_term else radius, at(box, k)
        elif code in (CONSTANT, LINEAR):
            found = add_operands(plan, k, models) + (_range_of_sum(plan, k, models.facts),)
            models.terms[first] += graph.parameter[k]
        elif code in (MUL, SQUARE):
            found = _product(plan, k, models)
        elif code == UNIVARIATE:
            found = _function(plan, k, effort, models)
        elif code == ROOT:
            found = _solve(plan, k, models)
        else:
            found = _choice(plan, k, models)
        _settle(plan, k, found, models)


@outlined
def combine(plan: Plan, weights: Floats, models: Models) -> float:
    """Make the combination's polynomial for these weights of the outputs. Returns its remainder."""
    last = len(plan.graph.code) - 1
    for j in range(len(weights)):
        models.slopes[plan.graph.start[last] + j] = weights[j]
    passed, rounding = add_operands(plan, last, models)
    models.facts[last, LOCAL], models.facts[last, REMAINDER] = rounding, passed + rounding
    remainder = reverse(plan, 0, last, models)
    return remainder if remainder < INF else INF


def _model_boxes(
    plan: Plan, boxes: Floats, effort: int, models: Models, terms: Floats, remainders: Floats
) -> None:
    """For each box and output, the combination's coefficients and its remainder."""
    weights, last = np.zeros(len(plan.graph.outputs)), len(plan.graph.code) - 1
    for box in range(len(boxes)):
        forward(plan, boxes[box], effort, models)
        for j in range(len(terms[box])):
            weights[j] = 1.0
            remainders[box, j] = combine(plan, weights, models)
            weights[j] = 0.0
            for term in range(len(terms[box, j])):
                terms[box, j, term] = models.terms[plan.offset[last] + term]


MODEL_BOXES = Kernel(_model_boxes, "operations-model_boxes")
