"""Higher derivatives of solves, by the implicit function theorem.

At a root z with Y the inverse of dh/dz, a step z - Y h(z, p) leaves the value as it is, and makes
one more order of the derivatives in p right. So a few such steps stand for a solve near one point.
"""

from __future__ import annotations

import numpy as np

from ..derivatives import evaluate
from ..graph import Floats, ListBuilder, Operations
from ..roots import ROOT
from .systems import System, system_of


def _stepped(
    builder: ListBuilder, system: System, operands: list[int], point: Floats, order: int
) -> list[int]:
    """Nodes for all answers of one solve."""
    if (solution := system.solution(point)) is None:  # It lies in an arm that is not taken.
        return [builder.constant(0.0)] * (system.size + 1)
    z, never = list(map(builder.constant, solution.z.tolist())), builder.constant(0.0)
    for _ in range(order):
        residuals = builder.include(solution.residual, [*z, *operands[2 * system.size :]], never)
        rows = (-solution.inverse).tolist()
        z = [
            builder.linear([(own, 1.0), *(t for t in zip(residuals, row) if t[1])])
            for own, row in zip(z, rows)
        ]
    return [*z[: system.size], builder.constant(1.0)]


def without_solves(source: Operations, x: Floats, order: int) -> Operations:
    """A list with the same derivatives at x, up to this order."""
    while ROOT in source.graph.code:  # A residual may have solves of its own.
        graph, builder = source.graph, ListBuilder(source.variables)
        values, new = np.empty(len(graph.code)), list(range(source.variables))
        with np.errstate(all="ignore"):
            evaluate(graph, x, values, np.empty(len(graph.operand)), np.empty((len(values), 3)))
        answers: dict[object, list[int]] = {}
        for k, node in enumerate(source.nodes[source.variables :], source.variables):
            if node.code != ROOT:
                new.append(builder.copy(source, k, new))
                continue
            system, position = system_of(node.parameter)
            if (key := (system, node.operands)) not in answers:
                operands = [new[j] for j in node.operands]
                answers[key] = _stepped(
                    builder, system, operands, values[list(node.operands)], order
                )
            new.append(answers[key][position])
        source = builder.finish([new[k] for k in source.outputs], keep_domains=False)
    return source
