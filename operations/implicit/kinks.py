"""A residual may change sign by a jump, as the gradient does at a minimum on a kink.

The answer then follows the place of that jump, and not the residual.
"""

from __future__ import annotations

from ..graph import Floats, ListBuilder, Operations
from ..intervals import SELECT


def pinned(residual: Operations, near: Floats, values: Floats) -> Operations | None:
    """Smooth equations for the answer, from all nodes' ranges near it and their values at it.

    None if the jumps there cannot be matched one to one with the equations that they break.
    """
    switches: list[frozenset[int]] = []
    for k, node in enumerate(residual.nodes):
        own = frozenset[int]().union(*(switches[j] for j in node.operands))
        is_undecided = node.jumps and node.code != SELECT and near[k, 1] - near[k, 0] > 1e-5
        switches.append(own | {node.operands[0]} if is_undecided else own)
    rows = [switches[k] for k in residual.outputs]
    if not any(rows):
        return residual
    if max(map(len, rows)) > 1 or len(frozenset[int]().union(*rows)) < sum(map(bool, rows)):
        return None
    builder, outputs = ListBuilder.continuing(residual), list(residual.outputs)
    for position, row in enumerate(rows):
        for k in row:
            outputs[position] = builder.linear([(k, 1.0), (builder.constant(values[k]), -1.0)])
    return builder.finish(outputs, keep_domains=False)
