"""Where the gap between a function's two relaxations comes from.

An operation's own gap is what its rule adds beyond the gaps of its operands. Weighted by its
adjoints, these add up exactly to the output's gap cc - cv, because every plane is affine.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ._relaxed import Relaxed
from .backends.boxes import hull
from .operations.evaluator import Evaluator, of_function
from .operations.graph import CONSTANT, LINEAR, Floats, Operations
from .operations.recording import record
from .runtime.errors import Place, UsageError
from .runtime.program import Box
from .runtime.rules.arithmetic import scaled
from .runtime.rules.planes import ZERO


@dataclass
class Row:
    name: str
    operation: str
    place: Place | None
    lower: float
    upper: float
    cv: float
    cc: float
    #: d cv/d v.cv, d cv/d v.cc, d cc/d v.cv, d cc/d v.cc
    adjoints: list[float]
    #: the part of the output's gap that arises here
    gap: float


@dataclass
class Line:
    place: Place
    operations: int
    gap: float


@dataclass
class Explanation:
    #: lower, upper, cv, cc and both subgradients
    result: Floats
    rows: list[Row]
    #: by falling share of the gap
    lines: list[Line]


def explain(f: Relaxed, box: Box, constants: list[object], output: int) -> Explanation:
    program = f._engine.state().program
    operations = record(program, box.shapes, constants, hull(box), True, every_place=True)[0]
    if not 0 <= output < len(operations.outputs):
        raise UsageError(f"there is no output {output}: the function has {len(operations.outputs)}")
    evaluator = of_function(operations, f._engine.tight)
    source, results, values, slopes, bars = evaluator.trace(box.point, box.lower, box.upper, output)
    exact = Evaluator(source).values_at(box.point)
    labels, rows = f._engine.layout.labels(box.shapes), []
    for k, node in enumerate(source.nodes):
        if node.code != CONSTANT:
            shown = labels[k] if k < len(labels) else source.describe(k)
            gap = _own_gap(source, k, values, slopes, bars, exact)
            lower, upper, cv, cc = values[k].tolist()
            name, place = source.name(k), source.places.get(k)
            rows.append(Row(name, shown, place, lower, upper, cv, cc, bars[k].tolist(), gap))
    lines: dict[Place, Line] = {}
    for row in rows:
        if row.place:
            line = lines.setdefault(row.place, Line(row.place, 0, 0.0))
            line.operations, line.gap = line.operations + 1, line.gap + row.gap
    return Explanation(results, rows, sorted(lines.values(), key=lambda line: -line.gap))


def _own_gap(
    source: Operations, k: int, values: Floats, slopes: Floats, bars: Floats, exact: Floats
) -> float:
    """How much of the output's gap is this operation's, and not inherited from its operands."""
    if source.nodes[k].code < 0 and not source.nodes[k].operands:
        return 0.0
    graph = source.graph
    with np.errstate(invalid="ignore", over="ignore"):
        errors = values[k, 2:] - exact[k]  # of cv and of cc
        for edge in range(graph.start[k], graph.start[k + 1]):
            linear = graph.code[k] == LINEAR
            block = np.reshape(
                scaled(ZERO, graph.weight[edge])[1] if linear else slopes[edge], (2, 2)
            )
            inherited = values[graph.operand[edge], 2:] - exact[graph.operand[edge]]
            errors -= np.where(block != 0.0, block * inherited, 0.0).sum(axis=1)
        weights = bars[k, 2:] - bars[k, :2]
        gap = float(np.where(weights != 0.0, weights * errors, 0.0).sum())
    noise = 1e-14 * float(np.abs(weights).max()) * abs(float(exact[k]))
    return 0.0 if math.isnan(gap) or abs(gap) <= noise or graph.code[k] == LINEAR else gap
