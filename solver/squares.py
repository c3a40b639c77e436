"""Find the sum of squares in an objective."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..operations.graph import CONSTANT, LINEAR, Floats, ListBuilder, Operations
from ..operations.relaxing import MUL, SQUARE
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
    builder, new = ListBuilder(source.variables), list(range(source.variables))
    for k in range(source.variables, len(source.nodes)):
        new.append(builder.copy(source, k, new))
    objective, *constraints = source.outputs
    top = source.nodes[objective]
    terms = list(zip(top.operands, top.weights)) if top.code == LINEAR else []
    squares = {k: w for k, w in terms if source.nodes[k].code == SQUARE and 0.0 < w < np.inf}
    if len(squares) < source.variables:
        return Squares(written, np.zeros(0))
    rest = [(new[k], weight) for k, weight in terms if k not in squares]
    residuals = [new[source.nodes[k].operands[0]] for k in squares]
    first = builder.linear(rest) if rest else builder.constant(0.0)
    listed = builder.finish([first, *residuals, *(new[k] for k in constraints)])
    is_fit = builder.nodes[first].code == CONSTANT and not constraints
    return Squares(listed, np.array(list(squares.values())), is_fit)
