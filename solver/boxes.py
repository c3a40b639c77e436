"""Bound a problem with no constraints, in batches of boxes, with no linear programme.

Each box is narrowed by propagation and by monotonicity, and bounded by its interval, by a
centred form and by two subtangents.
"""

from __future__ import annotations

import numpy as np

from ..operations.derivatives import evaluate
from ..operations.graph import Floats, Graph, Ints
from ..operations.intervals import at, forward_ranges, interval_adjoints, multiply
from ..operations.kernels import Kernel
from ..operations.narrowing import EMPTY, propagate, restrict
from ..operations.relaxing import FINE, SINGLE
from ..runtime.rules.floats import EPS, INF, portable
from .model import Best, Model, Settings
from .splitting import NO_SPLIT, Outcome, can_split, centre, outcome, split_point

_put, _forward, _harvest = SINGLE.put, SINGLE.forward, SINGLE.harvest


@portable
def _move_to_faces(graph: Graph, bounds: Floats, bars: Floats, may_move: bool) -> bool:
    """Where the objective is monotone in a variable, its minimum on the box is on one face.

    Leaves ranges and interval adjoints for the new box. Returns whether it is defined there.
    """
    for trip in range(3):
        defined = forward_ranges(graph, bounds) == FINE
        interval_adjoints(graph, graph.outputs[0], bounds, bars)
        moved = False
        for k in range(graph.variables if defined and may_move and trip < 2 else 0):
            low, high = at(bounds, k)
            face = low if bars[k, 0] >= 0.0 else high if bars[k, 1] <= 0.0 else INF
            face = centre(low, high) if bars[k, 0] == 0.0 == bars[k, 1] and low == -INF else face
            if low < high and abs(face) < INF:
                bounds[k, 0] = bounds[k, 1] = face
                moved = True
        if not moved:
            break
    return defined


@portable
def _subtangent_bound(
    graph: Graph, row: Floats, x: Floats, bounds: Floats, whole: Ints, best: float
) -> float:
    """The subtangent's least value. Also cuts off the parts of the box where it is above `best`."""
    bound: float = row[2]
    size = abs(bound)
    for k in range(graph.variables):
        drop = multiply((row[4 + k], row[4 + k]), (bounds[k, 0] - x[k], bounds[k, 1] - x[k]))[0]
        bound, size = bound + drop, size + abs(drop) + abs(row[4 + k] * x[k])
    bound -= 16.0 * EPS * size
    for k in range(graph.variables if -INF < bound < best < INF else 0):
        if row[4 + k] > 0.0:
            restrict(bounds, whole, k, (-INF, bounds[k, 0] + (best - bound) / row[4 + k]))
        elif row[4 + k] < 0.0:
            restrict(bounds, whole, k, (bounds[k, 1] + (best - bound) / row[4 + k], INF))
    return bound


@portable
def _choose(bounds: Floats, bars: Floats, scale: Floats, defined: bool) -> int:
    """The variable whose width spreads the objective most, or else the relatively widest."""
    chosen, most = NO_SPLIT, (-1.0, -1.0)
    for k in range(len(scale)):
        width, slope = bounds[k, 1] - bounds[k, 0], max(-bars[k, 0], bars[k, 1])
        spread = width * slope if defined and slope > 0.0 else 0.0
        relative = width / scale[k] if width < INF else 1e300 / (1.0 + abs(centre(*at(bounds, k))))
        if can_split(bounds[k, 0], bounds[k, 1]) and (spread, relative) > most:
            chosen, most = k, (spread, relative)
    return chosen


def _bound_boxes(
    graph: Graph,
    whole: Ints,
    scale: Floats,
    adjoint: bool,
    may_move: bool,
    best: float,
    best_x: Floats,
    boxes: Floats,
    verdicts: Floats,
    found: Floats,
) -> bool:
    """Narrow the boxes and fill their verdicts. Returns whether `found` is a better point."""
    nodes, size, objective, edges = (
        len(graph.code),
        graph.variables,
        graph.outputs[0],
        len(graph.operand),
    )
    bounds, bars, x, rows = (
        np.empty((nodes, 2)),
        np.empty((nodes, 2)),
        np.empty(size),
        np.empty((1, 1, 4 + 2 * size)),
    )
    values, adjoints, slopes = np.empty(4 * nodes), np.empty(4 * nodes), np.empty(4 * edges)
    second, failures, found_value = np.empty((nodes, 3)), np.zeros(1, np.int64), best
    for j in range(len(boxes)):
        for k in range(nodes):
            bounds[k, 0], bounds[k, 1] = at(boxes[j], k) if k < size else (-INF, INF)
        bounds[objective, 1] = min(bounds[objective, 1], best)
        if propagate(graph, bounds, whole, 3) == EMPTY:
            verdicts[j, 0] = INF
            continue
        bound = max(verdicts[j, 0], bounds[objective, 0])
        defined = _move_to_faces(graph, bounds, bars, may_move)
        bound = max(bound, bounds[objective, 0])
        # The centre that makes the centred form's lower bound highest (Baumann), then the middle.
        for optimal in (True, False):
            drop = 0.0
            for k in range(size):
                (low, high), (falling, rising) = at(bounds, k), at(bars, k)
                x[k] = centre(low, high)
                if optimal and falling < 0.0 < rising and (rising - falling) * (high - low) < INF:
                    x[k] = min(max((rising * low - falling * high) / (rising - falling), low), high)
                x[k] = np.rint(x[k]) if whole[k] else x[k]
                drop += multiply((falling, rising), (low - x[k], high - x[k]))[0]
            if evaluate(graph, x, values, slopes, second) == FINE and abs(values[objective]) < INF:
                value = values[objective]
                if defined and may_move:
                    bound = max(bound, value + drop - 16.0 * EPS * (abs(value) - drop))
                if value < found_value:
                    found_value = value
                    for k in range(size):
                        found[k] = x[k]
        # At the middle, then as near as the box allows to the best point, where a convex
        # objective's subtangent is exact.
        for near_best in (False, True):
            if bound >= best:
                break
            for k in range(size):
                x[k] = min(max(best_x[k] if near_best else x[k], bounds[k, 0]), bounds[k, 1])
                _put(values, k, 0, (bounds[k, 0], bounds[k, 1], x[k], x[k]))
            _forward(graph, size, nodes, 1, values, slopes, failures)
            _harvest(graph, adjoint, values, slopes, adjoints, rows)
            plane = _subtangent_bound(graph, rows[0, 0], x, bounds, whole, best)
            bound = plane if plane > bound else bound
        k = _choose(bounds, bars, scale, defined)
        verdicts[j, 0], verdicts[j, 1] = bound, k
        if k != NO_SPLIT:
            verdicts[j, 2] = split_point(
                bounds[k, 0], bounds[k, 1], centre(*at(bounds, k)), whole[k] > 0
            )
        for k in range(size):
            boxes[j, k, 0], boxes[j, k, 1] = at(bounds, k)
    return bool(found_value < best)


BOUND_BOXES = Kernel(_bound_boxes)


class BoxBounder:
    """A node is a row (lower, upper) for each variable."""

    #: How many evaluations of local search a node earns.
    local_share = 0.01

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        width = model.box[:, 1] - model.box[:, 0]
        self.scale = np.where((width > 0.0) & (width < INF), width, 1.0)
        work = len(model.graph.code) + len(model.graph.operand)
        #: The most nodes in a batch, which then takes some tens of milliseconds.
        self.batch = max(
            1, min(2048, 100_000 // (work if settings.adjoint else work * (1 + model.size // 20)))
        )

    def root(self) -> Floats:
        return self.model.box[None].copy()

    def warm_up(self, best: Best) -> None:
        self.process(self.root(), np.full(1, -INF), best)

    def process(self, nodes: Floats, bounds: Floats, best: Best) -> Outcome:
        model, found = self.model, np.empty(self.model.size)
        verdicts = np.zeros((len(nodes), 3))
        verdicts[:, 0] = bounds
        near = np.zeros(model.size) if best.x is None else best.x
        fixed = model.graph, model.whole, self.scale, self.settings.adjoint, not model.has_promises
        better = BOUND_BOXES.compiled(*fixed, best.value, near, nodes, verdicts, found)
        return outcome(
            nodes,
            verdicts,
            model.whole,
            self.settings.cutoff(best.value),
            model.size,
            found[None][: int(better)],
        )
