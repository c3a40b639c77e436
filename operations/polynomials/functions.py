"""Rewrite a list so that each subexpression of one value is one node, which names a function."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.rules import arithmetic, curves, pairs
from ...runtime.rules.registry import RULES
from ..graph import CONSTANT, LINEAR, UNIVARIATE, Graph, Ints, ListBuilder, Node, Operations
from ..intervals import MEET, VARIABLE_POWER
from ..relaxing import DIV, MUL, SQUARE
from ..simplifying import feeds_jumps, for_solving
from ..terms import Term

MAXIMUM, MINIMUM = pairs.maximum.code, pairs.minimum.code
#: The variables of `Functions.graph`: a function's argument; and for an elemental's differential
#: equation its argument, its value, its slope and its parameter.
ARGUMENT, OWN_ARGUMENT, OWN_VALUE, OWN_SLOPE, OWN_PARAMETER = range(5)
_VARIABLES = 5
#: The most operations in one function.
_LARGEST = 24
NO_EQUATION = -1


class Functions(NamedTuple):
    """Function j is the nodes `node[start[j]:start[j + 1]]` of the graph. The last is its value."""

    graph: Graph
    start: Ints
    node: Ints
    #: by a rule's code, the function that gives its second derivative
    equation: Ints


def _other_form(builder: ListBuilder, code: int, a: int, b: int) -> int | None:
    """A function of two values, in sums, products and functions of one."""
    rule = builder.rule
    if code == VARIABLE_POWER:
        return rule(curves.exp.code, [rule(MUL, [b, rule(curves.log.code, [a])])])
    if code == pairs.hypot.code:
        return rule(curves.sqrt.code, [builder.linear((rule(SQUARE, [k]), 1.0) for k in (a, b))])
    if code == pairs.logaddexp.code:
        excess = rule(curves.softplus.code, [builder.linear([(a, 1.0), (b, -1.0)])])
        return builder.linear([(b, 1.0), (excess, 1.0)])
    return None


def _in_products(written: Operations) -> Operations:
    """A shared sum stays one node here, since it may be the argument of a function."""
    source = for_solving(written, shared_terms=0)
    builder, new, exact = ListBuilder(source.variables), list[int](), feeds_jumps(source)
    for k, node in enumerate(source.nodes):
        own = k if k < source.variables else builder.copy(source, k, new)
        if len(node.operands) == 2 and node.code >= 0 and not exact[k]:
            a, b = (new[j] for j in node.operands)
            if node.code == DIV:
                own = builder.rule(MUL, [a, builder.rule(arithmetic.reciprocal.code, [b])])
            elif (other := _other_form(builder, node.code, a, b)) is not None:
                own = builder.rule(MEET, [own, other])
        new.append(own)
    return builder.finish([new[k] for k in source.outputs], keep_domains=False)


def _can_join(node: Node) -> bool:
    return len(node.operands) == 1 or node.code in (LINEAR, MUL, MAXIMUM, MINIMUM)


def _function_at(nodes: Sequence[Node], uses: Sequence[int], root: int) -> tuple[int, list[int]]:
    """The argument and the nodes of the longest function that is worth ending at the root.

    It stops at a value that others use too, and leaves out an affine start. Functions then
    recur, as an activation does. It has no nodes if there is none.
    """
    waiting, members, reads = [-root], list[int](), Counter[int]()
    found: tuple[int, list[int]] = root, []
    while waiting and len(members) < _LARGEST:
        k = -heapq.heappop(waiting)
        if members and not waiting:  # All paths from the root pass through k.
            if any(nodes[j].code != LINEAR for j in members[len(found[1]) :]):
                found = k, list(members)
            if uses[k] > reads[k] or not found[1]:
                break
        if not _can_join(nodes[k]):
            break
        members.append(k)
        for operand in nodes[k].operands:
            reads[operand] += 1
            is_parameter = nodes[operand].code == CONSTANT and len(nodes[k].operands) > 1
            if reads[operand] == 1 and not is_parameter:
                heapq.heappush(waiting, -operand)
    curved = [nodes[k].code for k in found[1] if nodes[k].code != LINEAR]
    return (root, []) if curved in ([MUL], [SQUARE]) else (found[0], found[1][::-1])


class _Library:
    def __init__(self) -> None:
        self.builder = ListBuilder(_VARIABLES)
        #: each function's number, by the node of its value
        self.numbers: dict[int, int] = {}
        self.equation = np.full(len(RULES), NO_EQUATION)

    def _number(self, node: int) -> int:
        return self.numbers.setdefault(node, len(self.numbers))

    def add(self, nodes: Sequence[Node], argument: int, members: list[int]) -> int:
        builder, new = self.builder, {argument: ARGUMENT}
        for k in members:
            code, operands, weights, parameter = nodes[k][:4]
            own = [new[j] if j in new else builder.constant(nodes[j].parameter) for j in operands]
            new[k] = builder.add(Node(code, tuple(own), weights, parameter))
            if code >= 0 and (equation := RULES[code].equation) and self.equation[code] < 0:
                given = (Term(builder, j) for j in range(OWN_ARGUMENT, _VARIABLES))
                self.equation[code] = self._number((equation(*given) * 1.0).node)
        return self._number(new[members[-1]])

    def finish(self) -> Functions:
        listed, members = self.builder.finish(list(self.numbers), False), []
        for root in listed.outputs:
            found = [root]
            for k in found:
                found += {j for j in listed.nodes[k].operands if j >= _VARIABLES} - set(found)
            members.append(sorted(found))
        start = np.cumsum([0, *map(len, members)], dtype=np.int64)
        flat = np.array([k for own in members for k in own], np.int64)
        return Functions(listed.graph, start, flat, self.equation.astype(np.int64))


def with_functions(written: Operations) -> tuple[Operations, Functions]:
    """In the new list, a UNIVARIATE node applies the function whose number is its parameter."""
    source = _in_products(written)
    nodes, uses, needed = source.nodes, source.uses(), set(source.outputs)
    wholes: dict[int, tuple[int, list[int]]] = {}
    for k in range(len(nodes) - 1, source.variables - 1, -1):
        if k in needed:
            wholes[k] = argument, members = _function_at(nodes, uses, k)
            needed.update([argument] if members else nodes[k].operands)
    builder, library = ListBuilder(source.variables), _Library()
    new = {k: k for k in range(source.variables)}
    for k, (argument, members) in sorted(wholes.items()):
        code, operands, weights, parameter = nodes[k][:4]
        if members:
            code, operands, weights = UNIVARIATE, (argument,), ()
            parameter = library.add(nodes, argument, members)
        new[k] = builder.add(Node(code, tuple(new[j] for j in operands), weights, parameter))
    return builder.finish([new[k] for k in source.outputs], False), library.finish()
