"""Choose the variable to split, from what the LP's solution violates."""

from __future__ import annotations

import numpy as np

from ..operations.dispatch import binary_jet, unary_jet
from ..operations.graph import LINEAR, Floats, Graph, Ints
from ..operations.intervals import MEET, SELECT, at, operands_of
from ..operations.kernels import Kernel
from ..operations.roots import ROOT
from ..runtime.markers import portable, portable_inline
from ..runtime.rules.floats import INF
from .rows import Rows
from .splitting import can_split, centre


@portable_inline
def _relative_width(bounds: Floats, scale: Floats, k: int) -> float:
    low, high = at(bounds, k)
    if not can_split(low, high):
        return 0.0
    return (
        min((high - low) / scale[k], 1e3)
        if high - low < INF
        else 1e3 + 1e3 / (1.0 + abs(centre(low, high)))
    )


@portable
def _error(graph: Graph, k: int, solution: Floats) -> float:
    """How far a node's column is from its operation's value at the solution."""
    a, b, c = operands_of(graph, k)
    code, p = graph.code[k], graph.parameter[k]
    if code == SELECT:
        value = solution[b] if solution[a] > 0.5 else solution[c]
    elif graph.start[k + 1] - graph.start[k] == 1:
        value = unary_jet(code, solution[a], p)[0]
    else:
        value = binary_jet(code, solution[a], solution[b], p)[0]
    error = abs(value - solution[k])
    return min(error, 1e3 * (1.0 + abs(solution[k]))) if error == error else 1.0


def _scores(
    graph: Graph,
    rows: Rows,
    duals: Floats,
    solution: Floats,
    bounds: Floats,
    scale: Floats,
    direct: Ints,
    scores: Floats,
) -> None:
    """Each error, weighted by its rows' duals, flows down to the nodes that may be split.

    Without duals, every operation counts as violated by the width of its range.
    """
    nodes = len(graph.code)
    weights, scores[:] = np.zeros(nodes), 0.0
    for row in range(len(duals)):
        weights[rows.owner[row]] += abs(duals[row])
    for k in range(nodes - 1, graph.variables - 1, -1):
        first, end, is_sum = graph.start[k], graph.start[k + 1], graph.code[k] == LINEAR
        flow, scores[k] = scores[k], 0.0
        if graph.code[k] == MEET:
            end = first + 1
        elif graph.code[k] == ROOT and len(duals):
            width = min(bounds[k, 1] - bounds[k, 0], 1e3 * (1.0 + abs(solution[k])))
            flow += width * (0.1 * weights[k] + 1e-3 / (1.0 + abs(solution[k])))
        elif graph.code[k] >= 0 and len(duals):
            error = _error(graph, k, solution)
            flow += error * (weights[k] + 1e-3 / (1.0 + abs(solution[k])))
        elif graph.code[k] >= 0:
            flow += _relative_width(bounds, scale, k)
        if direct[k] and bounds[k, 0] < bounds[k, 1]:  # No split of a variable removes a jump.
            flow, scores[k] = 0.0, flow
        total = 0.0
        for sharing in (False, True):
            for edge in range(first, end if flow > 0.0 else first):
                a = graph.operand[edge]
                share = _relative_width(bounds, scale, a)
                if is_sum and share > 0.0:
                    share = abs(graph.weight[edge]) * min(bounds[a, 1] - bounds[a, 0], 1e17 * share)
                if sharing and share > 0.0:
                    scores[a] += flow * share / total
                total += 0.0 if sharing else share
    for k in range(nodes):
        scores[k] *= np.sqrt(_relative_width(bounds, scale, k))


SCORES = Kernel(_scores, "solver-scores")


class PseudoCosts:
    """How much the bound has risen, per unit moved, when each integer was split down and up."""

    def __init__(self, size: int) -> None:
        self.gains, self.counts = np.zeros((size, 2)), np.zeros((size, 2))

    def record(self, variable: int, side: int, gain: float) -> None:
        self.gains[variable, side] += gain
        self.counts[variable, side] += 1.0

    def best(self, candidates: Ints, fractions: Floats) -> int:
        usual = (self.gains.sum() + 1e-9) / (self.counts.sum() + 1.0)
        counts = self.counts[candidates]
        rates = np.where(counts > 0.0, self.gains[candidates] / np.maximum(counts, 1.0), usual)
        expected = np.maximum(
            rates * np.stack([fractions, 1.0 - fractions], axis=1),
            1e-3 * usual * np.minimum(fractions, 1.0 - fractions)[:, None],
        )
        return int(candidates[expected.prod(axis=1).argmax()])
