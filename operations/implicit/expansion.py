"""Higher derivatives of solves, by the implicit function theorem.

At a root z with Y the inverse of dh/dz, a step z - Y h(z, p) leaves the value as it is, and makes
one more order of the derivatives in p right. So a few such steps stand for a solve near one point.
"""

from __future__ import annotations

import numpy as np

from ...runtime.rules.floats import EPS
from ..derivatives import evaluate, lineariser
from ..graph import Floats, ListBuilder, Operations
from ..roots import ROOT
from .systems import Solution, System, system_of


def _is_multiple(solution: Solution, given: Floats) -> bool:
    """Whether dh/dz changes by half within the root's own error. Its inverse is then noise."""
    linearised, size = lineariser(solution.residual), len(solution.z)

    def scaled(z: Floats) -> tuple[Floats, Floats]:
        """Newton's step, and the diagonal of dh/dz, both by the inverse at the root."""
        values, rows = linearised(np.append(z, given))
        return solution.inverse @ values, np.diag(solution.inverse @ rows[:, :size])

    step, here = scaled(solution.z)
    error = np.abs(step) + EPS * np.abs(solution.z)
    # At a kink of the residual, it changes to one side only.
    changes = [np.abs(scaled(solution.z + s * error)[1] - here).max() for s in (-16.0, 16.0)]
    return bool(min(changes) > 0.5)


def _stepped(
    builder: ListBuilder, system: System, operands: list[int], point: Floats, order: int
) -> list[int]:
    """Nodes for all answers of one solve."""
    if (solution := system.solution(point)) is None:  # It lies in an arm that is not taken.
        return [builder.constant(0.0)] * (system.size + 1)
    z, never = list(map(builder.constant, solution.z.tolist())), builder.constant(0.0)
    is_multiple = order > 1 and _is_multiple(solution, point[2 * system.size :])
    rows = (solution.inverse * (np.nan if is_multiple else -1.0)).tolist()
    for _ in range(order):
        residuals = builder.include(solution.residual, [*z, *operands[2 * system.size :]], never)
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
