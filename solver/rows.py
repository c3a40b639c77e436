"""The rows of the linear relaxation. It has a column for each node of the list.

A node's rows are planes of its own rule, taken over its operands' ranges. They hold across jumps,
and in an arm that is not taken, where the rule continues its operation beyond the domain. Only a
quotient has no such value, so in an arm it gets no rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operations import dispatch
from ..operations.derivatives import evaluate
from ..operations.graph import CONSTANT, LINEAR, Floats, Graph, Ints
from ..operations.intervals import JOINT_DIV, MEET, at, operands_of
from ..operations.kernels import Kernel
from ..operations.relaxing import DIV, MUL
from ..operations.roots import ROOT, ask
from ..runtime.markers import portable, portable_inline
from ..runtime.rules.floats import EPS, INF
from ..runtime.rules.implicit import RELAXATION
from .scaling import column_units, unit_of
from .splitting import centre

#: Planes of a curved side: at both ends, the middle, the parent's solution and the best point.
PLANES = 5
#: A plane that is steeper, in the units of its columns, would only mislead the LP solver.
_LARGEST = 1e10
_relax, _shape = dispatch.relax, dispatch.shape


class Rows(NamedTuple):
    """A sparse matrix by rows, with room to add more. `used` holds how many there are."""

    used: Ints
    start: Ints
    column: Ints
    value: Floats
    low: Floats
    high: Floats
    #: the node that each row belongs to
    owner: Ints
    #: the size of each column, and of each row in those units
    column_unit: Floats
    row_unit: Floats

    @classmethod
    def with_capacity(cls, rows: int, entries: int, nodes: int) -> Rows:
        start, owner = np.zeros(rows + 1, np.int64), np.zeros(rows, np.int64)
        columns, values = np.zeros(entries, np.int64), np.zeros(entries)
        limits, units = (np.zeros(rows), np.zeros(rows)), (np.ones(nodes), np.ones(rows))
        return cls(np.zeros(1, np.int64), start, columns, values, *limits, owner, *units)


def layout(graph: Graph, bounds: Floats) -> Ints:
    """How many planes each node gets below and above. Every B&B node then has the same rows."""
    counts = np.full((len(graph.code), 2), PLANES, np.int64)
    for k in np.flatnonzero((graph.code >= 0) & (np.diff(graph.start) == 1)):
        low, high = bounds[graph.operand[graph.start[k]]].tolist()
        start, end, left, inflection, *_ = _shape(
            int(graph.code[k]), low, high, float(graph.parameter[k])
        )
        if start <= end and left == left and not low < inflection < high:
            counts[k, int((left > 0.0) != (inflection <= low))] = 1  # that side is one secant
    used = np.zeros(len(graph.code), bool)
    used[graph.operand] = used[graph.outputs] = True
    counts[~used] = 0  # Such a node is there for its domain, which propagation enforces.
    return counts


@portable_inline
def _open(rows: Rows, node: int, low: float, high: float) -> None:
    row = rows.used[0]
    rows.low[row], rows.high[row], rows.owner[row] = low, high, node
    rows.start[row + 1], rows.used[0] = rows.start[row], row + 1


@portable_inline
def _term(rows: Rows, column: int, value: float) -> None:
    end = rows.start[rows.used[0]]
    if value != 0.0:
        rows.column[end], rows.value[end], rows.start[rows.used[0]] = column, value, end + 1


@portable_inline
def _steepness(rows: Rows, node: int, operand: int, slope: float) -> float:
    return float(abs(slope) * rows.column_unit[operand] / max(rows.column_unit[node], 1.0))


@portable
def _plane(
    rows: Rows,
    node: int,
    side: int,
    z: int,
    columns: tuple[int, int, int],
    slopes: tuple[float, float, float],
    offset: float,
    size: float,
) -> None:
    """z >= offset + slopes @ columns if side is 0, else <=. An unusable plane leaves a free row."""
    (a, b, c), (by_a, by_b, by_c) = columns, slopes
    unit = rows.column_unit
    steepness = abs(by_a) * unit[a] + abs(by_b) * unit[b] + abs(by_c) * unit[c]
    if not (steepness < _LARGEST * max(unit[z], 1.0) and size < 1e15 * max(unit[z], 1.0)):
        _open(rows, node, -INF, INF)
        return
    margin = 16.0 * EPS * size
    _open(rows, node, offset - margin if side == 0 else -INF, offset + margin if side else INF)
    _term(rows, z, 1.0 - by_a * (a == z) - by_b * (b == z))
    _term(rows, a, -(by_a + by_b * (b == a) + by_c * (c == a)) * (a != z))
    _term(rows, b, -(by_b + by_c * (c == b)) * (b != a and b != z))
    _term(rows, c, -by_c * (c != a and c != b))


@portable
def _tangent(
    graph: Graph, k: int, side: int, bounds: Floats, point: tuple[float, float, float]
) -> tuple[float, tuple[float, float, float], float, float]:
    """The rule's plane at a point: its offset, slopes, the size of its terms, and its value."""
    a, b, c = operands_of(graph, k)
    x, y, z = at(bounds, a), at(bounds, b), at(bounds, c)
    p, q, r = (
        min(max(point[0], x[0]), x[1]),
        min(max(point[1], y[0]), y[1]),
        min(max(point[2], z[0]), z[1]),
    )
    code = JOINT_DIV if graph.code[k] == DIV else graph.code[k]
    value, by_a, by_b, by_c = _relax(
        code, (x[0], x[1], p, p), (y[0], y[1], q, q), (z[0], z[1], r, r), graph.parameter[k]
    )
    j = 2 * side
    slopes = by_a[j] + by_a[j + 1], by_b[j] + by_b[j + 1], by_c[j] + by_c[j + 1]
    terms = slopes[0] * p, slopes[1] * q, slopes[2] * r
    size = abs(value[2 + side]) + abs(terms[0]) + abs(terms[1]) + abs(terms[2])
    return value[2 + side] - terms[0] - terms[1] - terms[2], slopes, size, value[2 + side]


@portable
def _sample(bounds: Floats, hints: Floats, k: int, plane: int, inset: float) -> float:
    low, high = at(bounds, k)
    if plane >= 3:
        return hints[k, plane - 3] if abs(hints[k, plane - 3]) < INF else centre(low, high)
    near = min(max(hints[k, 1] if abs(hints[k, 1]) < INF else 0.0, low), high)
    reach = 1e3 * (1.0 + abs(near))  # far ends would give planes that are useless or unstable
    low, high = max(low, near - reach), min(high, near + reach)
    return low + (high - low) * (0.5, inset, 1.0 - inset)[plane]


@portable
def _root_planes(graph: Graph, k: int, bounds: Floats, hints: Floats, rows: Rows) -> None:
    edge, count = graph.start[k], graph.start[k + 1] - graph.start[k]
    given, answer = np.empty((count, 4)), np.empty((count + 1, 4))
    for plane in range(PLANES):
        for j in range(count):
            low, high = at(bounds, graph.operand[edge + j])
            x = min(max(_sample(bounds, hints, graph.operand[edge + j], plane, 0.0), low), high)
            given[j, 0], given[j, 1], given[j, 2], given[j, 3] = low, high, x, x
        ask(graph, k, RELAXATION, given, answer)
        for side in range(2):
            offset, size, steepness = answer[count, 2 + side], abs(answer[count, 2 + side]), 0.0
            for j in range(count):
                answer[j, 2 * side] = slope = answer[j, 2 * side] + answer[j, 2 * side + 1]
                term = slope * given[j, 2] if slope != 0.0 else 0.0
                offset, size = offset - term, size + abs(term)
                steepness += _steepness(rows, k, graph.operand[edge + j], slope)
            is_usable = steepness < _LARGEST and size < 1e15 * max(rows.column_unit[k], 1.0)
            margin = 16.0 * EPS * size if is_usable else INF
            offset = offset if is_usable else 0.0
            _open(rows, k, offset - margin if side == 0 else -INF, offset + margin if side else INF)
            _term(rows, k, float(is_usable))
            for j in range(count if is_usable else 0):
                for other in range(j + 1, count):  # A row has each column once.
                    if graph.operand[edge + other] == graph.operand[edge + j]:
                        answer[other, 2 * side] += answer[j, 2 * side]
                        answer[j, 2 * side] = 0.0
                _term(rows, graph.operand[edge + j], -answer[j, 2 * side])


def _build_rows(
    graph: Graph, counts: Ints, is_column: Ints, bounds: Floats, hints: Floats, rows: Rows
) -> None:
    """`hints` has two points for each node: the parent's solution, and the best point."""
    rows.used[0] = 0
    column_units(graph, bounds, hints, rows.column_unit)
    for k in range(graph.variables, len(graph.code)):
        code = graph.code[k]
        if code == CONSTANT:
            continue
        if code == LINEAR:  # A constraint that nothing else uses needs no column of its own.
            _open(
                rows,
                k,
                0.0 if is_column[k] else bounds[k, 0],
                0.0 if is_column[k] else bounds[k, 1],
            )
            for edge in range(graph.start[k], graph.start[k + 1]):
                _term(rows, graph.operand[edge], graph.weight[edge])
            _term(rows, k, -1.0 if is_column[k] else 0.0)
            continue
        a, b, c = operands_of(graph, k)
        if code == ROOT:
            _root_planes(graph, k, bounds, hints, rows)
        elif code == MEET:
            for other, slack in ((a, 0.0), (b, graph.parameter[k])):
                _open(rows, k, -slack, slack)
                _term(rows, k, 1.0)
                _term(rows, other, -1.0)
        elif code in (MUL, DIV):  # z = x/y is relaxed as x = z*y
            z, x = (k, a) if code == MUL else (a, k)
            for corner in range(4):
                at_x, at_y = bounds[x, corner % 2], bounds[b, corner // 2]
                side, product = int(corner in (1, 2)), at_x * at_y
                is_sure = code == MUL or graph.guard[k] < 0
                _plane(
                    rows,
                    k,
                    side,
                    z,
                    (x, b, b),
                    (at_y, at_x, 0.0),
                    -product,
                    abs(product) if is_sure else INF,
                )
        else:
            for side in range(2):
                for plane in range(counts[k, side]):
                    for inset in (0.0, 0.02):  # A tangent at an end may be vertical.
                        point = (
                            _sample(bounds, hints, a, plane, inset),
                            _sample(bounds, hints, b, plane, inset),
                            _sample(bounds, hints, c, plane, inset),
                        )
                        offset, slopes, size, _ = _tangent(graph, k, side, bounds, point)
                        if _steepness(rows, k, a, slopes[0]) < 1e5:
                            break
                    _plane(rows, k, side, k, (a, b, c), slopes, offset, size)


def _separate(graph: Graph, bounds: Floats, solution: Floats, rows: Rows) -> None:
    """Add the planes at the LP's solution that cut it off, while there is room."""
    for k in range(graph.variables, len(graph.code)):
        if graph.code[k] < 0 or graph.code[k] in (MUL, MEET, ROOT):
            continue
        a, b, c = operands_of(graph, k)
        for side in range(2):
            offset, slopes, size, value = _tangent(
                graph, k, side, bounds, (solution[a], solution[b], solution[c])
            )
            excess = (value - solution[k]) * (1.0 - 2.0 * side)
            if (
                excess > 1e-8 * rows.column_unit[k] + 1e-7 * abs(value)
                and _steepness(rows, k, a, slopes[0]) < 1e8
                and rows.used[0] < len(rows.low)
            ):
                _plane(rows, k, side, k, (a, b, c), slopes, offset, size)


def _scale_rows(rows: Rows, first: int, scaled: Floats) -> None:
    """Find the units of the rows from `first` on, and their entries in those units."""
    for row in range(first, rows.used[0]):
        largest = 0.0
        for entry in range(rows.start[row], rows.start[row + 1]):
            scaled[entry] = rows.value[entry] * rows.column_unit[rows.column[entry]]
            largest = max(largest, abs(scaled[entry]))
        rows.row_unit[row] = unit_of(largest)
        for entry in range(rows.start[row], rows.start[row + 1]):
            scaled[entry] /= rows.row_unit[row]


def _safe_bound(
    rows: Rows, duals: Floats, column: int, cost: float, bounds: Floats, reduced: Floats
) -> float:
    """A lower bound on cost*x[column] that holds for any duals (Neumaier and Shcherbina).

    With a cost of 0, a positive result proves the rows infeasible. Fills in the reduced costs.
    """
    sizes, bound, size = np.zeros(len(reduced)), 0.0, 0.0
    reduced[:] = 0.0
    reduced[column], sizes[column] = cost, abs(cost)
    for row in range(min(rows.used[0], len(duals))):
        dual = duals[row]
        term = dual * (rows.low[row] if dual > 0.0 else rows.high[row])
        if dual == 0.0 or not abs(term) < INF:
            continue
        bound, size = bound + term, size + abs(term)
        for entry in range(rows.start[row], rows.start[row + 1]):
            reduced[rows.column[entry]] -= dual * rows.value[entry]
            sizes[rows.column[entry]] += abs(dual * rows.value[entry])
    for k in range(len(reduced)):
        end = bounds[k, 0] if reduced[k] > 0.0 else bounds[k, 1]
        if abs(end) == INF and abs(reduced[k]) <= 1e-12 * sizes[k]:
            reduced[k] = 0.0  # It is 0 but for rounding, as it must be in an unbounded column.
        if sizes[k] > 0.0 and (reduced[k] != 0.0 or abs(end) < INF):
            bound, size = bound + reduced[k] * end, size + sizes[k] * abs(end)
    bound -= 32.0 * EPS * size
    return bound if bound == bound else -INF


def _node_values(graph: Graph, x: Floats, values: Floats) -> None:
    evaluate(graph, x, values, np.empty(len(graph.operand)), np.empty((len(values), 3)))


def _narrow_by_duals(bounds: Floats, reduced: Floats, gap: float) -> None:
    """A column can leave its bound only until its reduced cost has used up the gap.

    It assumes only that the rows hold at every feasible point.
    """
    for k in range(len(reduced) if 0.0 <= gap < INF else 0):
        low, high = at(bounds, k)
        if reduced[k] > 0.0 and low > -INF:
            bounds[k, 1] = min(high, low + gap / reduced[k] * (1.0 + 1e-9) + 4.0 * EPS * abs(low))
        elif reduced[k] < 0.0 and high < INF:
            bounds[k, 0] = max(low, high + gap / reduced[k] * (1.0 + 1e-9) - 4.0 * EPS * abs(high))


NARROW_BY_DUALS, SCALE_ROWS = (
    Kernel(_narrow_by_duals, "solver-narrow_by_duals"),
    Kernel(_scale_rows, "solver-scale_rows"),
)
BUILD_ROWS, SEPARATE = (
    Kernel(_build_rows, "solver-build_rows"),
    Kernel(_separate, "solver-separate"),
)
SAFE_BOUND, NODE_VALUES = (
    Kernel(_safe_bound, "solver-safe_bound"),
    Kernel(_node_values, "solver-node_values"),
)
