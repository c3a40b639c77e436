"""Ordinary first and second derivatives over a list."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.markers import portable, portable_inline
from .dispatch import binary_jet, inside, unary_jet
from .graph import CONSTANT, LINEAR, NO_GUARD, Floats, Graph, Ints, Operations
from .intervals import SELECT, operands_of
from .kernels import Kernel
from .relaxing import FINE, MUL
from .roots import ROOT, root_value

#: A shared value of at most this many variables is a funnel: its partials are accumulated once.
FUNNEL_WIDTH = 4
_FEW_VARIABLES = 16


class Patterns(NamedTuple):
    """For each node of few enough variables, those variables. The others are `wide`."""

    start: Ints
    variable: Ints
    wide: Ints


def patterns(
    source: Operations, width: int, budget: float = np.inf, needed: list[bool] | None = None
) -> Patterns | None:
    """The patterns up to a width, or None if they would have more entries than the budget."""
    sets: list[tuple[int, ...] | None] = [(k,) for k in range(source.variables)]
    entries = 0
    for k in range(source.variables, len(source.nodes)):
        parts = [sets[j] for j in source.nodes[k].operands]
        own = None
        if None not in parts and (needed is None or needed[k]):
            own = parts[0] if len(parts) == 1 else tuple(sorted(set().union(*parts)))  # type: ignore[arg-type]
        sets.append(own if own is not None and len(own) <= width else None)
        entries += len(sets[k] or ())
        if entries > budget:
            return None
    return Patterns(
        np.cumsum([0, *(len(own or ()) for own in sets)], dtype=np.int64),
        np.array([k for own in sets for k in own or ()], np.int64),
        np.array([k for k, own in enumerate(sets) if own is None], np.int64),
    )


@portable_inline
def times(x: float, y: float) -> float:
    """A branch that is not taken has no adjoint, and must not spread its NaN."""
    return 0.0 if x == 0.0 or y == 0.0 else x * y


@portable
def evaluate(graph: Graph, x: Floats, values: Floats, first: Floats, second: Floats) -> int:
    """Every node's value, each edge's partial, and each node's three second partials."""
    codes, start, operand, weight, parameter, guard, _, variables = graph
    failure = FINE
    for k in range(variables):
        values[k] = x[k]
    for k in range(variables, len(codes)):
        code, edge, p = codes[k], start[k], parameter[k]
        if code in (CONSTANT, LINEAR):
            for term in range(edge, start[k + 1]):
                p += times(weight[term], values[operand[term]])
                first[term] = weight[term]
            values[k] = p
            continue
        if code == ROOT:
            root_value(graph, k, values, first)
            continue
        a, b = values[operand[edge]], values[operand[start[k + 1] - 1]]
        if code == MUL:
            values[k], first[edge], first[edge + 1] = a * b, b, a
            second[k, 0], second[k, 1], second[k, 2] = 0.0, 1.0, 0.0
            continue
        if code == SELECT:
            values[k] = values[operand[edge + 1]] if a > 0.5 else b
            first[edge], first[edge + 1], first[edge + 2] = 0.0, a, 1.0 - a
        elif start[k + 1] - edge == 1:
            values[k], first[edge], second[k, 0] = unary_jet(code, a, p)
        else:
            jet = binary_jet(code, a, b, p)
            values[k], first[edge], first[edge + 1] = jet[0], jet[1], jet[2]
            second[k, 0], second[k, 1], second[k, 2] = jet[3], jet[4], jet[5]
        if failure == FINE and not inside(code, (a, a, a, a), (b, b, b, b), p):
            if guard[k] == NO_GUARD or values[guard[k]] > 0.5:
                failure = k
    return failure


@portable
def pass_back(graph: Graph, last: int, first: Floats, bars: Floats) -> None:
    """Pass on the adjoints that the nodes up to the last have been given."""
    start, operand = graph.start, graph.operand
    for k in range(last, graph.variables - 1, -1):
        for edge in range(start[k], start[k + 1] if bars[k] != 0.0 else 0):
            bars[operand[edge]] += times(bars[k], first[edge])


@portable
def _adjoints(graph: Graph, output: int, first: Floats, bars: Floats) -> None:
    bars[:] = 0.0
    bars[output] = 1.0
    pass_back(graph, output, first, bars)


@portable
def sparse_gradients(graph: Graph, sparsity: Patterns, first: Floats, entries: Floats) -> None:
    """Forward mode over the nodes that have patterns. `entries` start as ones."""
    start, variable, _ = sparsity
    dense = np.zeros(graph.variables)
    for k in range(graph.variables, len(graph.code)):
        for edge in range(graph.start[k], graph.start[k + 1] if start[k] < start[k + 1] else 0):
            a = graph.operand[edge]
            for entry in range(start[a], start[a + 1]):
                dense[variable[entry]] += times(first[edge], entries[entry])
        for entry in range(start[k], start[k + 1]):
            entries[entry], dense[variable[entry]] = dense[variable[entry]], 0.0


@portable
def _count_up_to(ordered: Ints, limit: int) -> int:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] <= limit else (low, middle)
    return low


def _jacobian(graph: Graph, funnels: Patterns, x: Floats, values: Floats, rows: Floats) -> int:
    """A reverse sweep for each row. It stops at the funnels, whose partials are known."""
    first, bars = np.empty(len(graph.operand)), np.zeros(len(values))
    failure = evaluate(graph, x, values, first, np.empty((len(values), 3)))
    if len(rows) == 0:
        return failure
    start, variable, wide = funnels
    entries = np.ones(len(variable))
    sparse_gradients(graph, funnels, first, entries)
    rows[:] = 0.0
    for j in range(len(rows)):
        output = graph.outputs[j]
        for entry in range(start[output], start[output + 1]):
            rows[j, variable[entry]] = entries[entry]
        bars[output] = 1.0
        for position in range(_count_up_to(wide, output) - 1, -1, -1):
            k = wide[position]
            bar, bars[k] = bars[k], 0.0
            for edge in range(graph.start[k], graph.start[k + 1] if bar != 0.0 else 0):
                a, share = graph.operand[edge], times(bar, first[edge])
                if start[a] == start[a + 1]:
                    bars[a] += share
                for entry in range(start[a], start[a + 1]):
                    rows[j, variable[entry]] += times(share, entries[entry])
    return failure


@portable_inline
def _is_curved(graph: Graph, k: int) -> bool:
    return bool(graph.code[k] >= 0 and graph.code[k] != SELECT)


def _hessian_vectors(
    graph: Graph, x: Floats, values: Floats, vectors: Floats, products: Floats
) -> int:
    """Forward over reverse: products[j, v] is output j's Hessian times vectors[v]."""
    nodes, start, operand = len(values), graph.start, graph.operand
    first, second = np.empty(len(operand)), np.zeros((nodes, 3))
    failure = evaluate(graph, x, values, first, second)
    bars, dots, dot_bars = np.empty(nodes), np.empty(nodes), np.empty(nodes)
    for j in range(len(products)):
        _adjoints(graph, graph.outputs[j], first, bars)
        for v in range(len(vectors)):
            for k in range(nodes):
                dot = vectors[v, k] if k < graph.variables else 0.0
                for edge in range(start[k], start[k + 1]):
                    dot += times(first[edge], dots[operand[edge]])
                dots[k], dot_bars[k] = dot, 0.0
            for k in range(graph.outputs[j], graph.variables - 1, -1):
                for edge in range(start[k], start[k + 1]):
                    dot_bars[operand[edge]] += times(dot_bars[k], first[edge])
                if _is_curved(graph, k) and bars[k] != 0.0:
                    a, b, _ = operands_of(graph, k)
                    dot_bars[a] += bars[k] * (
                        times(second[k, 0], dots[a]) + times(second[k, 1], dots[b])
                    )
                    dot_bars[b] += bars[k] * (
                        times(second[k, 1], dots[a]) + times(second[k, 2], dots[b])
                    )
            for k in range(graph.variables):
                products[j, v, k] = dot_bars[k]
    return failure


def _sparse_hessians(
    graph: Graph, sparsity: Patterns, x: Floats, values: Floats, hessians: Floats
) -> int:
    """Each curved operation adds the outer products of its operands' sparse gradients."""
    first, second = np.empty(len(graph.operand)), np.zeros((len(values), 3))
    failure = evaluate(graph, x, values, first, second)
    start, variable, _ = sparsity
    entries, bars = np.ones(len(variable)), np.empty(len(values))
    sparse_gradients(graph, sparsity, first, entries)
    hessians[:] = 0.0
    for j in range(len(hessians)):
        _adjoints(graph, graph.outputs[j], first, bars)
        for k in range(graph.variables, len(values)):
            if bars[k] == 0.0 or not _is_curved(graph, k):
                continue
            a, b, _ = operands_of(graph, k)
            for left, right, part in ((a, a, 0), (a, b, 1), (b, a, 1), (b, b, 2)):
                for row in range(start[left], start[left + 1] if second[k, part] != 0.0 else 0):
                    share = times(bars[k] * second[k, part], entries[row])
                    for column in range(start[right], start[right + 1]):
                        hessians[j, variable[row], variable[column]] += times(
                            share, entries[column]
                        )
    return failure


JACOBIAN, HESSIAN_VECTORS = (
    Kernel(_jacobian, "operations-jacobian"),
    Kernel(_hessian_vectors, "operations-hessian_vectors"),
)
SPARSE_HESSIANS = Kernel(_sparse_hessians, "operations-sparse_hessians")
_NO_PATTERNS = Patterns(*np.zeros((3, 0), np.int64))


def values_at(graph: Graph, x: Floats) -> Floats | None:
    """The value of each node at a point, or None if the point is outside a domain."""
    values, no_rows = np.empty(len(graph.code)), np.empty((0, len(x)))
    return values if JACOBIAN(graph, _NO_PATTERNS, x, values, no_rows) == FINE else None


def lineariser(source: Operations) -> Callable[[Floats], tuple[Floats, Floats]]:
    """A function of a point that gives the outputs and their Jacobian. It checks no domain."""
    shared = funnels(source)

    def at(x: Floats) -> tuple[Floats, Floats]:
        values, rows = np.empty(len(source.nodes)), np.empty((len(source.outputs), len(x)))
        JACOBIAN(source.graph, shared, x, values, rows)
        return values[source.graph.outputs], rows

    return at


def funnels(source: Operations) -> Patterns:
    """The values that several outputs share and that depend on few variables."""
    if 4 * source.variables <= len(source.outputs) and source.variables <= _FEW_VARIABLES:
        everywhere = patterns(source, source.variables)  # Forward mode is then the cheaper.
        assert everywhere is not None
        return everywhere
    owner = [-1] * len(source.nodes)  # the one output that needs a node, or -2 for several
    for j, k in enumerate(source.outputs):
        owner[k] = j if owner[k] == -1 else -2
    for k in range(len(source.nodes) - 1, -1, -1):
        for operand in source.nodes[k].operands if owner[k] != -1 else ():
            owner[operand] = owner[k] if owner[operand] in (-1, owner[k]) else -2
    found = patterns(source, FUNNEL_WIDTH, needed=[who == -2 for who in owner])
    assert found is not None
    return found


def hessian_patterns(source: Operations) -> Patterns | None:
    """Patterns for the sparse Hessian, or None where one product per variable is cheaper."""
    curved = [node.code >= 0 and node.code != SELECT for node in source.nodes]
    needed = [False] * len(curved)
    for k in range(len(curved) - 1, -1, -1):
        for operand in source.nodes[k].operands if curved[k] or needed[k] else ():
            needed[operand] = True
    products = 3 * source.variables * (len(source.graph.operand) + 1)
    found = patterns(source, source.variables, min(products, 2e7), needed)
    if found is None:
        return None
    sizes = np.diff(found.start)
    cost = sum(sizes[list(n.operands)].sum() ** 2 for n, c in zip(source.nodes, curved) if c)
    return found if cost <= products else None
