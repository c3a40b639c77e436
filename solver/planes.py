"""Bound batches of boxes by intervals and subtangents, with no linear programme.

Each box is narrowed by propagation and by monotonicity, and bounded by its interval, by a
centred form and by two subtangents. Propagation only removes points that are undefined or no
better than the best; see `operations.narrowing` for what it assumes about arms and jumps.

A node may also hold some jumps at one level. The function is then bounded by its *piece*: the
same list with those jumps as constants, which equals the function on the node's points.
"""

from __future__ import annotations

import numpy as np

from ..operations.derivatives import evaluate
from ..operations.graph import LINEAR, NO_GUARD, Floats, Graph, Ints
from ..operations.intervals import (
    STAIRS,
    at,
    forward_ranges,
    interval_adjoints,
    may_be_undefined,
    multiply,
    node_range,
)
from ..operations.kernels import Kernel
from ..operations.narrowing import EMPTY, propagate, restrict
from ..operations.relaxing import FINE, SINGLE
from ..operations.roots import solving_cost
from ..runtime.markers import portable
from ..runtime.rules.floats import EPS, HUGE, INF
from .model import Best, Model, Settings
from .splitting import NO_SPLIT, can_split, centre, split_point

_put, _forward, _harvest = SINGLE.put, SINGLE.forward, SINGLE.harvest
#: A node has rows for the jumps only up to this many.
_MOST_JUMPS = 256
#: Jumps are split before variables where at most this many are undecided. Each doubles the nodes.
_FEW_JUMPS = 8


@portable
def _hold_jumps(graph: Graph, rows: Ints, node: Floats, piece: Graph) -> bool:
    """Turn the jumps that the node holds into constants of `piece`. Returns whether any are."""
    holds = False
    for row in range(graph.variables, len(rows)):
        k, is_held = rows[row], node[row, 0] == node[row, 1]
        piece.code[k] = LINEAR if is_held else graph.code[k]
        piece.parameter[k] = node[row, 0] if is_held else graph.parameter[k]
        piece.weight[graph.start[k]] = 0.0 if is_held else 1.0
        holds |= is_held
    return holds


@portable
def _mark_borders(graph: Graph, rows: Ints, node: Floats, bounds: Floats, borders: Ints) -> bool:
    """Mark all that decides whether a point of the box belongs to the node, and is feasible.

    Returns whether the piece is defined on the whole box.
    """
    borders[:] = 0
    for k in graph.outputs[1:]:
        borders[k] = 1
    for row in range(graph.variables, len(rows)):
        low, high = node_range(graph, rows[row], bounds)
        if low < node[row, 0] or high > node[row, 1]:
            borders[graph.operand[graph.start[rows[row]]]] = 1
    defined = True
    for k in range(len(borders) - 1, graph.variables - 1, -1):
        may_fail = may_be_undefined(graph, k, bounds)
        defined &= not may_fail
        if may_fail and graph.guard[k] != NO_GUARD:
            borders[graph.guard[k]] = 1
        if may_fail or (borders[k] and bounds[k, 0] < bounds[k, 1]):
            for edge in range(graph.start[k], graph.start[k + 1]):
                borders[graph.operand[edge]] = 1
    return defined


@portable
def _move_to_faces(piece: Graph, bounds: Floats, bars: Floats, borders: Ints) -> bool:
    """Where the objective is monotone in a variable, its minimum on the box is on one face.

    That assumes that a point stays in the node, and defined, as it moves there. So a variable
    stays if a domain depends on it, even in an undecided arm, or a jump that the node holds.
    Other jumps count as infinite slopes. It also stays away from a face that is all but a pole,
    where underflow may leave no value. Returns whether any variable has moved.
    """
    moved = False
    for k in range(piece.variables):
        low, high = at(bounds, k)
        face = low if bars[k, 0] >= 0.0 else high if bars[k, 1] <= 0.0 else INF
        face = centre(low, high) if bars[k, 0] == 0.0 == bars[k, 1] and low == -INF else face
        is_pole = max(-bars[k, 0], bars[k, 1]) == INF and 0.0 < abs(face) < 1e-30
        if low < high and abs(face) < INF and not (borders[k] or is_pole):
            bounds[k, 0] = bounds[k, 1] = face
            moved = True
    return moved


@portable
def _centre_for_form(
    bounds: Floats, bars: Floats, is_integer: Ints, is_optimal: bool, x: Floats
) -> float:
    """Put x in the middle, or where the centred form is highest (Baumann).

    Returns how far the function can drop from x. That assumes a value on all of the box.
    """
    drop = 0.0
    for k in range(len(x)):
        (low, high), (falling, rising) = at(bounds, k), at(bars, k)
        x[k] = centre(low, high)
        if is_optimal and falling < 0.0 < rising and (rising - falling) * (high - low) < INF:
            x[k] = min(max((rising * low - falling * high) / (rising - falling), low), high)
        elif is_optimal and (falling >= 0.0 or rising <= 0.0) and high - low < INF:
            x[k] = low if falling >= 0.0 else high
        x[k] = np.rint(x[k]) if is_integer[k] else x[k]
        drop += multiply((falling, rising), (low - x[k], high - x[k]))[0]
    return drop


@portable
def _subtangent_bound(
    graph: Graph, row: Floats, x: Floats, bounds: Floats, is_integer: Ints, best: float
) -> float:
    """The subtangent's least value. Also cuts off the parts of the box where it is above `best`.

    It assumes nothing: the rules relax jumps, and continue each operation beyond its domain.
    """
    bound: float = row[2]
    size = abs(bound)
    for k in range(graph.variables):
        drop = multiply((row[4 + k], row[4 + k]), (bounds[k, 0] - x[k], bounds[k, 1] - x[k]))[0]
        bound, size = bound + drop, size + abs(drop) + abs(row[4 + k] * x[k])
    bound -= 16.0 * EPS * size
    for k in range(graph.variables if -INF < bound < best < INF else 0):
        if row[4 + k] > 0.0:
            restrict(bounds, is_integer, k, (-INF, bounds[k, 0] + (best - bound) / row[4 + k]))
        elif row[4 + k] < 0.0:
            restrict(bounds, is_integer, k, (bounds[k, 1] + (best - bound) / row[4 + k], INF))
    return bound


@portable
def _choose_variable(bounds: Floats, bars: Floats, scale: Floats, by_slope: bool) -> int:
    """The variable whose width spreads the objective most, or else the relatively widest."""
    chosen, most, widest = NO_SPLIT, -1.0, -1.0
    for k in range(len(scale)):
        width, slope = bounds[k, 1] - bounds[k, 0], max(-bars[k, 0], bars[k, 1])
        spread = width * slope if by_slope and slope > 0.0 else 0.0
        relative = width / scale[k] if width < INF else 1e300 / (1.0 + abs(centre(*at(bounds, k))))
        is_better = spread > most or (spread == most and relative > widest)
        if is_better and can_split(bounds[k, 0], bounds[k, 1]):
            chosen, most, widest = k, spread, relative
    return chosen


@portable
def _choose_jump(
    size: int, rows: Ints, node: Floats, bounds: Floats, bars: Floats, borders: Ints, most: int
) -> int:
    """The row of a jump that is undecided and matters, if there are `most` of them at most."""
    chosen, count = NO_SPLIT, 0
    for row in range(size, len(rows)):
        k = rows[row]
        width = min(bounds[k, 1], node[row, 1]) - max(bounds[k, 0], node[row, 0])
        if width > 0.0 and (borders[k] or bars[k, 0] != 0.0 or bars[k, 1] != 0.0):
            count += 1
            chosen = row if chosen == NO_SPLIT and width <= 2.0 else chosen
    return chosen if count <= most else NO_SPLIT


@portable
def _decide_split(
    rows: Ints,
    is_integer: Ints,
    scale: Floats,
    node: Floats,
    bounds: Floats,
    bars: Floats,
    borders: Ints,
    verdict: Floats,
) -> None:
    size, by_slope = len(scale), True
    for is_border in borders[:size]:
        by_slope &= not is_border
    row = _choose_variable(bounds, bars, scale, by_slope)
    is_thin = row == NO_SPLIT or bounds[row, 1] - bounds[row, 0] < 1e-6 * scale[row]
    jump = _choose_jump(
        size, rows, node, bounds, bars, borders, len(rows) if is_thin else _FEW_JUMPS
    )
    verdict[1] = row = row if jump == NO_SPLIT else jump
    if row != NO_SPLIT:
        k = rows[row]
        low, high = max(bounds[k, 0], node[row, 0]), min(bounds[k, 1], node[row, 1])
        node[row, 0], node[row, 1] = low, high
        verdict[2] = split_point(low, high, centre(low, high), is_integer[k] > 0)


def _bound_boxes(
    graph: Graph,
    piece: Graph,
    rows: Ints,
    is_integer: Ints,
    scale: Floats,
    limits: Floats,
    adjoint: bool,
    best: float,
    best_x: Floats,
    nodes: Floats,
    verdicts: Floats,
    found: Floats,
) -> bool:
    """Narrow the nodes and fill their verdicts. Returns whether `found` is a better point.

    `piece` is a copy of `graph` to write on, with the objective as its one output.
    `rows` says what each row of a node is the range of.
    `limits` are the constraints'.
    """
    length, size, objective = len(graph.code), graph.variables, graph.outputs[0]
    bounds, bars, second = np.empty((length, 2)), np.empty((length, 2)), np.empty((length, 3))
    values, adjoints = np.empty(4 * length), np.empty(4 * length)
    x, slopes, plane = (
        np.empty(size),
        np.empty(4 * len(graph.operand)),
        np.empty((1, 1, 4 + 2 * size)),
    )
    borders, failures, found_value = np.empty(length, np.int64), np.zeros(1, np.int64), best
    for j in range(len(nodes)):
        node = nodes[j]
        for k in range(length):
            bounds[k, 0], bounds[k, 1] = -INF, INF
        for row in range(len(limits)):
            bounds[graph.outputs[1 + row], 0], bounds[graph.outputs[1 + row], 1] = at(limits, row)
        for row in range(len(rows)):
            k = rows[row]
            bounds[k, 0], bounds[k, 1] = (
                max(node[row, 0], bounds[k, 0]),
                min(node[row, 1], bounds[k, 1]),
            )
        bounds[objective, 1] = min(bounds[objective, 1], best, 0.5 * HUGE)
        if propagate(graph, bounds, is_integer, 3) == EMPTY:
            verdicts[j, 0] = INF
            continue
        bound, defined = max(verdicts[j, 0], bounds[objective, 0]), False
        for row in range(size, len(rows)):  # A jump with half steps is split between them.
            if not is_integer[rows[row]] and node[row, 1] - node[row, 0] < 0.5:
                node[row, 0] = node[row, 1] = 0.5 * np.ceil(2.0 * node[row, 0])
        holds = _hold_jumps(graph, rows, node, piece)
        for trip in range(3):
            forward_ranges(piece, bounds)
            interval_adjoints(piece, objective, bounds, bars)
            defined = _mark_borders(graph, rows, node, bounds, borders)
            if trip == 2 or not _move_to_faces(piece, bounds, bars, borders):
                break
        bound = max(bound, bounds[objective, 0])
        for trip in range(2):
            drop = _centre_for_form(bounds, bars, is_integer, trip == 0, x)
            is_fine = evaluate(graph, x, values, slopes, second) == FINE
            if is_fine and -INF < values[objective] < found_value:
                found_value = values[objective]
                for k in range(size):
                    found[k] = x[k]
            if holds:
                is_fine = evaluate(piece, x, values, slopes, second) == FINE
            value = values[objective]
            if defined and is_fine and abs(value) < INF:
                bound = max(bound, value + drop - 16.0 * EPS * (abs(value) - drop))
        # At the middle, then as near as the box allows to the best point, where a convex
        # objective's subtangent is exact.
        for near_best in range(2):
            if bound >= best:
                break
            for k in range(size):
                x[k] = min(max(best_x[k] if near_best else x[k], bounds[k, 0]), bounds[k, 1])
                _put(values, k, (bounds[k, 0], bounds[k, 1], x[k], x[k]))
            _forward(piece, size, length, values, slopes, failures)
            _harvest(piece, adjoint, values, slopes, adjoints, plane)
            least = _subtangent_bound(piece, plane[0, 0], x, bounds, is_integer, best)
            bound = least if least > bound else bound
        for k in range(size):
            node[k, 0], node[k, 1] = at(bounds, k)
        verdicts[j, 0] = bound
        _decide_split(rows, is_integer, scale, node, bounds, bars, borders, verdicts[j])
    return bool(found_value < best)


BOUND_BOXES = Kernel(_bound_boxes, "solver-bound_boxes")


class Planes:
    """A node is a row (lower, upper) for each variable, and then for each jump."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        width = model.box[:, 1] - model.box[:, 0]
        self.scale = np.where((width > 0.0) & (width < INF), width, 1.0)
        graph = model.graph
        jumps = np.flatnonzero(np.isin(graph.code, STAIRS))
        self.rows = np.concatenate(
            [np.arange(model.size), jumps[: len(jumps) * (len(jumps) <= _MOST_JUMPS)]]
        )
        self.piece = graph._replace(
            code=graph.code.copy(),
            weight=graph.weight.copy(),
            parameter=graph.parameter.copy(),
            outputs=graph.outputs[:1].copy(),
        )
        self.limits = model.bounds[graph.outputs[1:]]
        #: roughly, the nanoseconds that a node takes
        self.cost = 250.0 * len(graph.code) + 40.0 * len(graph.operand) + solving_cost(graph)
        self.cost *= 2 if len(self.limits) else 1
        self.cost *= 1 if settings.adjoint else 1 + model.size // 20

    def root(self) -> Floats:
        jumps = np.tile([-INF, INF], (len(self.rows) - self.model.size, 1))
        return np.concatenate([self.model.box, jumps])[None]

    def bound(self, nodes: Floats, verdicts: Floats, best: Best) -> tuple[Floats, float]:
        """Narrow the nodes and fill their verdicts. Returns any better point, and the cost."""
        model, found = self.model, np.empty(self.model.size)
        near = np.zeros(model.size) if best.x is None else best.x
        fixed = model.graph, self.piece, self.rows, model.is_integer, self.scale, self.limits
        run = BOUND_BOXES.on("auto", 10 * len(nodes) * len(model.graph.code))
        better = run(*fixed, self.settings.adjoint, best.value, near, nodes, verdicts, found)
        return found[None][: int(better)], self.cost * len(nodes)
