"""What the kernels ask of a node that is a solve. `implicit` answers."""

from __future__ import annotations

import numpy as np

from ..runtime.markers import portable
from ..runtime.rules import implicit
from ..runtime.rules.floats import INF
from ..runtime.rules.implicit import RANGE, consult
from .graph import Floats, Graph

ROOT, SOLVED = implicit.root.code, implicit.solved.code


def solving_cost(graph: Graph) -> float:
    """Roughly, the nanoseconds that its solves take for one box of a search."""
    return 6e5 * int((graph.code == ROOT).sum())


@portable
def ask(graph: Graph, k: int, question: int, given: Floats, answer: Floats) -> None:
    """The answer starts as the loosest there is, in case that it is interrupted."""
    for row in range(len(answer)):
        is_range = row == len(given) or question == implicit.SLOPES
        for column in range(4):
            answer[row, column] = (INF if column % 2 else -INF) if is_range else 0.0
    consult(graph.parameter[k], question, given, answer)


@portable
def ask_on_ranges(graph: Graph, k: int, question: int, bounds: Floats, answer: Floats) -> None:
    given = np.empty((len(answer) - 1, 4))
    for j in range(len(given)):
        for column in range(4):
            given[j, column] = bounds[graph.operand[graph.start[k] + j], column % 2]
    ask(graph, k, question, given, answer)


@portable
def root_range(graph: Graph, k: int, bounds: Floats) -> tuple[float, float]:
    count = graph.start[k + 1] - graph.start[k]
    answer = np.empty((count + 1, 4))
    ask_on_ranges(graph, k, RANGE, bounds, answer)
    return answer[count, 0], answer[count, 1]


@portable
def root_value(graph: Graph, k: int, values: Floats, first: Floats) -> None:
    """Its value at a point, and the derivative on each edge."""
    edge, count = graph.start[k], graph.start[k + 1] - graph.start[k]
    given, answer = np.empty((count, 4)), np.empty((count + 1, 4))
    for j in range(count):
        given[j] = values[graph.operand[edge + j]]
    ask(graph, k, implicit.VALUE, given, answer)
    values[k] = answer[count, 0]
    for j in range(count):
        first[edge + j] = answer[j, 0]
