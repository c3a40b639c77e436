"""Find the sum of squares in an objective."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operations.graph import CONSTANT, LINEAR, Floats, ListBuilder, Node, Operations
from ..operations.relaxing import DIV, MUL, SQUARE
from ..operations.simplifying import collected


class Squares(NamedTuple):
    """The objective is the first output, plus the weighted squares of the next ones.

    The constraints follow.
    """

    operations: Operations
    weights: Floats
    #: whether there are squares, and nothing else but a constant
    is_fit: bool = False


def squares_of(written: Operations) -> Squares:
    """Squares count as residuals where there are at least as many as variables."""
    if np.isin(written.graph.code, (SQUARE, MUL)).sum() < written.variables:
        return Squares(written, np.zeros(0))
    source = collected(written, shared_terms=0)
    objective, *constraints = source.outputs
    top = source.nodes[objective]
    terms = list(zip(top.operands, top.weights)) if top.code == LINEAR else []
    squares = {k: w for k, w in terms if source.nodes[k].code == SQUARE and 1e-100 < w < 1e100}
    if len(squares) < source.variables:
        return Squares(written, np.zeros(0))
    builder = ListBuilder.continuing(source)
    rest = [(k, weight) for k, weight in terms if k not in squares]
    first = builder.linear(rest) if rest else builder.constant(0.0)
    is_fit = all(source.nodes[k].code == CONSTANT for k, _ in rest) and not constraints
    listed = builder.finish([first, *(source.nodes[k].operands[0] for k in squares), *constraints])
    return Squares(listed, np.array(list(squares.values())), is_fit)


def with_fractions(squares: Squares) -> tuple[Operations, list[int]]:
    """More outputs, for the residuals that hold one quotient: numerators, then denominators.

    Near a pole, such a numerator is tame though the residual is not. Also gives their outputs.
    """
    source, found = squares.operations, list[tuple[int, int, int]]()
    if not (source.graph.code == DIV).any():
        return source, []
    builder, nodes = ListBuilder.continuing(source), source.nodes
    for j, k in enumerate(source.outputs[1 : 1 + len(squares.weights)], 1):
        node = nodes[k] if nodes[k].code == LINEAR else Node(LINEAR, (k,), (1.0,))
        terms = dict(zip(node.operands, node.weights))
        quotients = [own for own in terms if nodes[own].code == DIV]
        if len(quotients) == 1 and all(nodes[own].code in (DIV, CONSTANT) for own in terms):
            (top, bottom), weight = nodes[quotients[0]].operands, terms.pop(quotients[0])
            shift = sum(nodes[own].parameter * factor for own, factor in terms.items())
            found.append((j, builder.linear([(top, weight), (bottom, shift)]), bottom))
    rows, numerators, denominators = zip(*found) if found else ((), (), ())
    return builder.finish([*source.outputs, *numerators, *denominators]), list(rows)
