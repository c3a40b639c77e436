"""Products with the Jacobian, and sparse derivatives, at a cost that follows their nonzeros.

A function is a sum of elements of few variables each. Those get their gradients in forward mode,
and one short reverse sweep for each row joins them. The Hessian is then G' S G, where G has the
gradients of the curved operations' operands, and S their second partials times their adjoints.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .derivatives import Patterns, evaluate, pass_back, patterns, sparse_gradients, times
from .graph import Floats, Graph, Ints, Operations
from .intervals import SELECT
from .kernels import Kernel

#: An element has at most this many variables.
_WIDEST_ELEMENT = 8


class Partials(NamedTuple):
    """At one point: those of each edge, and the three second ones of each node."""

    values: Floats
    first: Floats
    second: Floats


class _Rows(NamedTuple):
    """For each row: its node, the wide nodes that it reaches (last first), and its columns."""

    node: Ints
    first_step: Ints
    step: Ints
    first_column: Ints
    column: Ints


def _partials(graph: Graph, x: Floats, values: Floats, first: Floats, second: Floats) -> int:
    return evaluate(graph, x, values, first, second)


def _tangents(graph: Graph, first: Floats, dots: Floats) -> int:
    for k in range(graph.variables, len(dots)):
        for edge in range(graph.start[k], graph.start[k + 1]):
            dots[k] += times(first[edge], dots[graph.operand[edge]])
    return 0


def _adjoints(graph: Graph, first: Floats, bars: Floats) -> int:
    pass_back(graph, len(bars) - 1, first, bars)
    return 0


def _gradients(graph: Graph, elements: Patterns, rows: _Rows, first: Floats, data: Floats) -> int:
    start, variable, _ = elements
    entries, bars, dense = np.ones(len(variable)), np.zeros(len(start)), np.zeros(graph.variables)
    sparse_gradients(graph, elements, first, entries)
    for row in range(len(rows.node)):
        node = rows.node[row]
        for entry in range(start[node], start[node + 1]):
            dense[variable[entry]] = entries[entry]
        bars[node] = 1.0
        for position in range(rows.first_step[row], rows.first_step[row + 1]):
            k = rows.step[position]
            bar, bars[k] = bars[k], 0.0
            for edge in range(graph.start[k], graph.start[k + 1]):
                a, share = graph.operand[edge], times(bar, first[edge])
                bars[a] += share
                for entry in range(start[a], start[a + 1]):
                    dense[variable[entry]] += times(share, entries[entry])
        for entry in range(rows.first_column[row], rows.first_column[row + 1]):
            data[entry], dense[rows.column[entry]] = dense[rows.column[entry]], 0.0
    return 0


PARTIALS = Kernel(_partials, "operations-partials")
_TANGENTS = Kernel(_tangents, "operations-tangents")
_ADJOINTS = Kernel(_adjoints, "operations-adjoints")
_GRADIENTS = Kernel(_gradients, "operations-gradients")


def jvp(backend: str, graph: Graph, at: Partials, direction: Floats) -> Floats:
    dots = np.zeros(len(graph.code))
    dots[: graph.variables] = direction
    _TANGENTS.on(backend, len(at.first) // 4)(graph, at.first, dots)
    return dots[graph.outputs]


def adjoints(backend: str, graph: Graph, at: Partials, weights: Floats) -> Floats:
    """Those of all nodes, for the weighted sum of the outputs."""
    bars = np.zeros(len(graph.code))
    np.add.at(bars, graph.outputs, weights)
    _ADJOINTS.on(backend, len(at.first) // 4)(graph, at.first, bars)
    return bars


def _rows(
    source: Operations, elements: Patterns, nodes: Sequence[int], budget: float
) -> _Rows | None:
    """None if the reverse sweeps would take more steps than the budget."""
    start, variable, wide = elements.start.tolist(), elements.variable.tolist(), set(elements.wide)
    steps, columns, ends = list[int](), list[int](), [(0, 0)]
    for node in nodes:
        reached, waiting = {node}, [node]
        while waiting:
            if (k := waiting.pop()) in wide:
                waiting += (new := set(source.nodes[k].operands) - reached)
                reached |= new
        steps += sorted(reached & wide, reverse=True)
        columns += sorted({j for k in reached for j in variable[start[k] : start[k + 1]]})
        ends.append((len(steps), len(columns)))
        if len(steps) > budget:
            return None
    first_step, first_column = np.array(ends, np.int64).T.copy()
    listed = [np.array(part, np.int64) for part in (nodes, steps, columns)]
    return _Rows(listed[0], first_step, listed[1], first_column, listed[2])


class _Gradients:
    """Those of some nodes, as the rows of a sparse array with a fixed pattern."""

    def __init__(self, source: Operations, nodes: Sequence[int]) -> None:
        self._graph = source.graph
        # Where many rows share long code, forward mode alone is the cheaper.
        for width, budget in (
            (_WIDEST_ELEMENT, 20 * len(source.nodes)),
            (source.variables, np.inf),
        ):
            elements = patterns(source, width)
            assert elements is not None
            if rows := _rows(source, elements, nodes, budget):
                self._elements, self._rows = elements, rows
                break

    def at(self, backend: str, partials: Partials) -> Any:
        from scipy.sparse import csr_array

        rows, data = self._rows, np.empty(len(self._rows.column))
        run = _GRADIENTS.on(backend, len(partials.first) + len(rows.step))
        run(self._graph, self._elements, rows, partials.first, data)
        shape = len(rows.node), self._graph.variables
        return csr_array((data, rows.column.copy(), rows.first_column.copy()), shape)


class Sparse:
    """The patterns of one list, each found when it is first needed."""

    def __init__(self, source: Operations) -> None:
        self._source, graph = source, source.graph
        self._curved = np.flatnonzero((graph.code >= 0) & (graph.code != SELECT))
        ends = graph.start[self._curved], graph.start[self._curved + 1] - 1
        self._operands, places = np.unique(graph.operand[np.concatenate(ends)], return_inverse=True)
        #: for each curved node, the rows of its first and its last operand
        self._left, self._right = places.reshape(2, -1)

    @cached_property
    def _of_outputs(self) -> _Gradients:
        return _Gradients(self._source, self._source.outputs)

    @cached_property
    def _of_operands(self) -> _Gradients:
        return _Gradients(self._source, self._operands.tolist())

    def jacobian(self, backend: str, at: Partials) -> Any:
        return self._of_outputs.at(backend, at)

    def hessian(self, backend: str, at: Partials, weights: Floats) -> Any:
        from scipy.sparse import csr_array

        bars = adjoints(backend, self._source.graph, at, weights)[self._curved]
        second, a, b = at.second[self._curved].T[[0, 1, 1, 2]], self._left, self._right
        counts = (second != 0.0) & (bars != 0.0)  # An arm that is not taken may hold NaN.
        with np.errstate(all="ignore"):
            entries = (second * bars)[counts]
        places = np.array([a, a, b, b])[counts], np.array([a, b, a, b])[counts]
        curvature = csr_array((entries, places), (len(self._operands),) * 2)
        gradients = self._of_operands.at(backend, at)
        gradients.eliminate_zeros()
        return gradients.T.tocsr() @ (curvature @ gradients)
