"""The tight rules, which need the whole graph of a function.

They add multivariate products and quotients, the envelopes of univariate subexpressions, and
intervals narrowed by subtangents.
The narrowing uses the subtangents at the box's centre, whatever the point, so the relaxations
stay convex across points.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.markers import portable
from ..runtime.rules import arithmetic
from ..runtime.rules.arithmetic import intersection, scaled
from ..runtime.rules.floats import EPS, INF
from ..runtime.rules.planes import chain
from .derivatives import Patterns, patterns
from .graph import (
    CONSTANT,
    LINEAR,
    UNIVARIATE,
    Flat,
    Floats,
    Graph,
    Ints,
    ListBuilder,
    Node,
    Operations,
)
from .intervals import JOINT_DIV, JOINT_MUL, SELECT
from .kernels import Kernel
from .relaxing import DIV, FINE, MUL, SINGLE
from .roots import ROOT
from .simplifying import ONE, Collector, Terms, grouped, sum_of
from .univariate import (
    HULL_SIZE,
    MANY_NODES,
    PIECES,
    TABLES,
    Univariates,
    build_hulls,
    relax_univariate,
)

#: Only values of at most this many variables are narrowed, which keeps the cost linear.
NARROWED_WIDTH = 32
#: The most operations in one univariate subexpression.
LARGEST_UNIVARIATE = 200
_get, _put, _load, _forward, _harvest = (
    SINGLE.get,
    SINGLE.put,
    SINGLE.load,
    SINGLE.forward,
    SINGLE.harvest,
)


class Tight(NamedTuple):
    operations: Operations
    univariates: Univariates
    patterns: Patterns


def _extend_bases(nodes: Sequence[Node], bases: list[int]) -> None:
    """A node's base is the one value that it is a function of, itself if none, or ONE."""
    for k in range(len(bases), len(nodes)):
        node = nodes[k]
        found = {bases[operand] for operand in node.operands} - {ONE}
        if node.code == CONSTANT or (node.operands and not found):
            bases.append(ONE)
        else:
            bases.append(found.pop() if len(found) == 1 and node.code not in (SELECT, ROOT) else k)


class _Grouper(Collector):
    """Multiplies a sum out only where that cancels terms or brings those of one base together."""

    def __init__(self, source: Operations) -> None:
        super().__init__(source)
        self.bases: list[int] = []
        self.sizes: dict[int, int] = {}

    def finish_sum(self, k: int, terms: Terms) -> int:
        builder, node = self.builder, self.source.nodes[k]
        as_written = builder.copy(self.source, k, self.new)
        _extend_bases(builder.nodes, self.bases)
        parts = [j for j in node.operands if self.source.nodes[j].code != CONSTANT]
        self.sizes[k] = sum(self.sizes.get(j, 1) for j in parts)
        if self.inner[k]:
            return as_written
        groups = grouped([j for j in terms if j != ONE], self.bases.__getitem__)
        if len(groups) >= self.sizes[k]:
            return as_written
        outer = {ONE: terms.get(ONE, 0.0)}
        for group in groups:
            part = {j: terms[j] for j in group}
            outer |= part if len(group) == 1 or len(groups) == 1 else {sum_of(builder, part): 1.0}
        return sum_of(builder, outer)


def _can_gain(nodes: Sequence[Node], root: int, base: int) -> bool:
    """Whether it may pay to relax the nodes from a base to a root as a whole."""
    found, pending = {base, root}, [root]
    while pending and len(found) <= LARGEST_UNIVARIATE:
        fresh = set(nodes[pending.pop()].operands) - found
        found |= fresh
        pending += fresh
    inner = [nodes[k] for k in found - {base}]
    curved = sum(node.code >= 0 and node.code != arithmetic.divide_by.code for node in inner)
    reads = sum(node.operands.count(base) for node in inner)
    return not pending and curved > 0 and curved + reads > 2


def _new_members(
    nodes: Sequence[Node], root: int, base: int, done: dict[int, set[int]]
) -> list[int]:
    """The base, and the nodes from there to the root that are not yet done for that base."""
    own, found = done.setdefault(base, {base}), [root]
    for k in found:
        fresh = set(nodes[k].operands) - own
        own |= fresh
        found += fresh
    own.add(root)
    return [base, *sorted(found)]


def tightened(classic: Operations) -> Tight:
    source = _Grouper(classic).run()
    bases: list[int] = []
    _extend_bases(source.nodes, bases)
    roots = set(source.outputs)
    for k, node in enumerate(source.nodes):
        roots.update(operand for operand in node.operands if bases[operand] != bases[k])
    builder, plain = ListBuilder(source.variables), list(range(source.variables))
    best = list(plain)  # a node, or the univariate node that wraps it
    for k in range(source.variables, len(source.nodes)):
        node, builder.place = source.nodes[k], source.places.get(k)
        operands = tuple((plain if bases[j] == bases[k] else best)[j] for j in node.operands)
        code = {MUL: JOINT_MUL, DIV: JOINT_DIV}.get(node.code, node.code)
        guard = plain[node.guard] if node.guard >= 0 else node.guard
        plain.append(builder.add(node._replace(code=code, operands=operands, guard=guard)))
        is_univariate = (
            k in roots and bases[k] not in (k, ONE) and _can_gain(source.nodes, k, bases[k])
        )
        best.append(
            builder.add(Node(UNIVARIATE, (plain[k], plain[bases[k]])))
            if is_univariate
            else plain[k]
        )
    result = builder.finish([best[k] for k in source.outputs])
    done: dict[int, set[int]] = {}
    members = [
        _new_members(result.nodes, n.operands[0], n.operands[1], done)
        if n.code == UNIVARIATE
        else []
        for n in result.nodes
    ]
    start = np.cumsum([0, *map(len, members)], dtype=np.int64)
    sparsity = patterns(result, NARROWED_WIDTH)
    assert sparsity is not None
    return Tight(
        result, Univariates(start, np.array([k for m in members for k in m], np.int64)), sparsity
    )


@portable
def _narrow(
    graph: Graph,
    sparsity: Patterns,
    k: int,
    values: Floats,
    slopes: Floats,
    dots: Floats,
    dense: Floats,
    limits: Floats,
) -> None:
    """Carry both subgradients forward to node k, and bound it by its subtangents on the box."""
    start, variable, _ = sparsity
    for edge in range(graph.start[k], graph.start[k + 1] if start[k] < start[k + 1] else 0):
        a = graph.operand[edge]
        linear = graph.code[k] == LINEAR
        local = (
            scaled((0.0, 0.0, 0.0, 0.0), graph.weight[edge])[1] if linear else _get(slopes, edge)
        )
        for entry in range(start[a], start[a + 1]):
            dense[variable[entry], 0] += local[0] * dots[entry, 0] + local[1] * dots[entry, 1]
            dense[variable[entry], 1] += local[2] * dots[entry, 0] + local[3] * dots[entry, 1]
    value = _get(values, k)
    for side in range(2):
        reach, sign = 0.0, 2.0 * side - 1.0
        for entry in range(start[k], start[k + 1]):
            dots[entry, side], dense[variable[entry], side] = dense[variable[entry], side], 0.0
            x = _get(values, variable[entry])
            reach += (
                abs(dots[entry, side]) * max(x[1] - x[2], x[2] - x[0]) if dots[entry, side] else 0.0
            )
        bound = value[2 + side] + sign * (reach + 64.0 * EPS * (reach + abs(value[2 + side])))
        gains = start[k] < start[k + 1] and reach > 0.0 and sign * bound < sign * value[side]
        limits[k, side] = bound if gains else value[side]


def _relax_tightly(
    graph: Graph,
    univariates: Univariates,
    sparsity: Patterns,
    adjoint: bool,
    points: Flat,
    lowers: Flat,
    uppers: Flat,
    rows: Floats,
    failures: Ints,
    values: Floats,
    slopes: Floats,
    bars: Floats,
) -> int:
    """As the kernel of `relaxing`."""
    nodes, size = len(graph.code), graph.variables
    pieces = PIECES if len(univariates.node) <= MANY_NODES else PIECES // 2
    count = failed = 0
    for code in graph.code:
        count += code == UNIVARIATE
    hulls = np.empty((count, 2, HULL_SIZE, 2))
    dots, dense, limits = (
        np.ones((len(sparsity.variable), 2)),
        np.zeros((size, 2)),
        np.empty((nodes, 2)),
    )
    work, centre, affine = (
        np.empty((TABLES * (count > 0), 4, nodes, 2)),
        np.empty(size),
        np.ones(nodes, np.int64),
    )
    for k in range(size, nodes):
        for edge in range(graph.start[k], graph.start[k + 1]):
            affine[k] &= graph.code[k] == LINEAR and affine[graph.operand[edge]] > 0
    for box in range(len(failures)):
        lower, upper, failure = lowers[size * box :], uppers[size * box :], failures[box : box + 1]
        for k in range(size):
            middle = 0.5 * lower[k] + 0.5 * upper[k]
            centre[k] = middle if abs(middle) < INF else max(lower[k], min(upper[k], 0.0))
        for trip in range(2):
            at_centre = trip == 0
            _load(
                size, centre if at_centre else points[size * box :], lower, upper, values, failure
            )
            univariate = 0
            for k in range(size, nodes):
                if graph.code[k] == UNIVARIATE:
                    edge, members = (
                        graph.start[k],
                        univariates.node[univariates.start[k] : univariates.start[k + 1]],
                    )
                    x, root = _get(values, members[0]), graph.operand[edge]
                    if at_centre:
                        build_hulls(graph, members, root, x, pieces, hulls[univariate], work)
                    own, by_base = relax_univariate(
                        graph, members, root, x, affine[members[0]] > 0, hulls[univariate], work
                    )
                    value, by_root, by_own = intersection(_get(values, root), own, 0.0)
                    _put(values, k, value)
                    _put(slopes, edge, by_root)
                    _put(slopes, edge + 1, chain(by_own, by_base))
                    univariate += 1
                else:
                    _forward(graph, k, k + 1, values, slopes, failure)
                if at_centre:
                    _narrow(graph, sparsity, k, values, slopes, dots, dense, limits)
                # A convex cv lies above its own subtangent, so the planes need no new cut.
                low, high, cv, cc = _get(values, k)
                if limits[k, 0] <= limits[k, 1]:
                    _put(values, k, (max(low, limits[k, 0]), min(high, limits[k, 1]), cv, cc))
        _harvest(graph, adjoint, values, slopes, bars, rows[box : box + 1])
        failed += failure[0] != FINE
    return failed


TIGHT = Kernel(_relax_tightly, "operations-relax_tightly")
