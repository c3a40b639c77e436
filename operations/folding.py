"""Work out the parts of a list that are constant on a box, as the user's code would."""

from __future__ import annotations

import math

import numpy as np

from ..runtime.rules import discontinuous, pairs
from ..runtime.rules.registry import RULES
from .graph import CONSTANT, LINEAR, Floats, ListBuilder, Node, Operations
from .intervals import VARIABLE_POWER, ranges_on
from .relaxing import DIV
from .roots import ROOT

_CHOOSING = (discontinuous.select.code, pairs.maximum.code, pairs.minimum.code)


def _value_of(node: Node, numbers: list[float]) -> float:
    """NaN outside the domain, and for a sum whose rounding depends on its order."""
    if node.code == LINEAR:
        terms = [weight * number for weight, number in zip(node.weights, numbers)]
        return sum(terms) if len(terms) <= 2 else math.nan
    rule = RULES[node.code]
    if rule.inside and not rule.inside(*((x, x, x, x) for x in numbers), node.parameter):
        return math.nan
    return float(rule.jet(*numbers, node.parameter)[0])


def _folded(builder: ListBuilder, node: Node, operands: list[int]) -> int | None:
    given = [builder.nodes[k] for k in operands]
    if given and node.code != ROOT and all(operand.code == CONSTANT for operand in given):
        value = _value_of(node, [operand.parameter for operand in given])
        return builder.constant(value) if math.isfinite(value) else None
    if node.code == LINEAR and len(set(operands)) == 1 and len(operands) <= 2:
        return None if sum(node.weights) else builder.constant(0.0)
    if node.code == discontinuous.select.code and given[0].code == CONSTANT:
        return operands[1 if given[0].parameter > 0.5 else 2]
    return operands[-1] if node.code in _CHOOSING and operands[-1] == operands[-2] else None


def _vanishing(source: Operations, box: Floats) -> set[int]:
    """The quotients and powers of 0, as in `(t / k) ** n` for an observation at t = 0."""
    graph, nodes = source.graph, source.nodes
    found = np.flatnonzero(np.isin(graph.code, (DIV, VARIABLE_POWER)))
    firsts = graph.operand[graph.start[found]]
    if not ((graph.code[firsts] == CONSTANT) & (graph.parameter[firsts] == 0.0)).any():
        return set()
    bounds = ranges_on(graph, box)
    return {
        k
        for k in found[~bounds[firsts].any(axis=1)].tolist()
        if bounds[nodes[k].operands[1], 0] > 0.0
    }


def with_constants_folded(source: Operations, box: Floats) -> Operations:
    """Ranges would widen these values for rounding, and then miss a pole or a tie that is exact."""
    fixed = np.flatnonzero((box[:, 0] == box[:, 1]) & np.isfinite(box[:, 0])).tolist()
    vanishing = _vanishing(source, box)
    if not fixed and not vanishing and not np.isin(source.graph.code, _CHOOSING).any():
        return source
    builder, new = ListBuilder(source.variables), list(range(source.variables))
    for k in fixed:
        new[k] = builder.constant(float(box[k, 0]))
    for k in range(source.variables, len(source.nodes)):
        node = source.nodes[k]
        operands = [new[j] for j in node.operands]
        folded = builder.constant(0.0) if k in vanishing else _folded(builder, node, operands)
        new.append(builder.copy(source, k, new) if folded is None else folded)
    return builder.finish([new[k] for k in source.outputs])
