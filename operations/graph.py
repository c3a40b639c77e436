"""The operation list: a flat, immutable graph in topological order, and its builder."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.errors import Place
from ..runtime.rules import arithmetic, curves, discontinuous, implicit, piecewise, user
from ..runtime.rules.registry import RULES
from ..runtime.tapes import OnNan

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
#: A kernel sees this argument as one vector, whatever its rank.
Flat = Floats
#: Codes of nodes that are no rule. A UNIVARIATE is its first operand, relaxed in its second.
VARIABLE, CONSTANT, LINEAR, UNIVARIATE = -1, -2, -3, -4
NO_GUARD = -1
#: Called once in a thousand nodes while a list is built. It may raise, as at a time limit.
WHILE_BUILDING: ContextVar[Callable[[], None]] = ContextVar("while_building", default=lambda: None)
#: Their domains are checks and promises, or leave out only points that no float reaches.
_NEVER_NAN = frozenset(
    rule.code
    for rule in (
        discontinuous.require,
        discontinuous.at_least,
        discontinuous.at_most,
        implicit.solved,
        user.elemental,
        curves.tan,
    )
)


class Graph(NamedTuple):
    """The arrays that the kernels read. The first nodes are the variables."""

    code: Ints
    #: node k has the edges start[k]:start[k + 1]
    start: Ints
    operand: Ints
    #: of each edge of a LINEAR node
    weight: Floats
    parameter: Floats
    #: the condition under which a node counts, and so must stay in its domain
    guard: Ints
    outputs: Ints
    variables: int


def with_sum(graph: Graph, weights: Floats) -> Graph:
    """One more node, the weighted sum of the outputs, as the only output."""
    counts = weights != 0.0  # The other terms may have infinite bounds.
    return Graph(
        np.append(graph.code, LINEAR),
        np.append(graph.start, graph.start[-1] + counts.sum()),
        np.append(graph.operand, graph.outputs[counts]),
        np.append(graph.weight, weights[counts]),
        np.append(graph.parameter, 0.0),
        np.append(graph.guard, NO_GUARD),
        np.array([len(graph.code)], np.int64),
        graph.variables,
    )


class Node(NamedTuple):
    code: int
    operands: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()
    parameter: float = 0.0
    guard: int = NO_GUARD
    on_nan: OnNan = OnNan.SPREADS

    @property
    def has_domain(self) -> bool:
        return self.code >= 0 and RULES[self.code].inside is not None

    @property
    def gives_nan(self) -> bool:
        """Whether the user's code carries on, with NaN or infinity, outside this node's domain."""
        is_integer_power = self.code == curves.power.code and self.parameter % 1 == 0
        return (
            self.has_domain
            and self.on_nan is not OnNan.RAISES
            and self.code not in _NEVER_NAN
            and not (is_integer_power and self.parameter >= 0.0)
        )

    @property
    def jumps(self) -> bool:
        if self.code == piecewise.interpolant.code:
            return piecewise.has_jumps(self.parameter)
        return self.code >= 0 and RULES[self.code].family in ("step", "solve")

    @property
    def sources(self) -> tuple[int, ...]:
        """The operands, and the guard if there is one."""
        return self.operands if self.guard == NO_GUARD else (*self.operands, self.guard)


@dataclass(frozen=True, eq=False)
class Operations:
    """An operation list. It is only read, so any number of threads can share it."""

    nodes: Sequence[Node]
    outputs: tuple[int, ...]
    variables: int
    #: the user's line of each node that has one
    places: dict[int, Place]
    graph: Graph

    def uses(self) -> list[int]:
        counts = [0] * len(self.nodes)
        for k in (*self.outputs, *(k for node in self.nodes for k in node.sources)):
            counts[k] += 1
        return counts

    def describe(self, k: int) -> str:
        node = self.nodes[k]
        names = [self.name(operand) for operand in node.operands]
        if node.code == LINEAR:
            terms = [
                ("- " if weight < 0 else "+ ") + f"{abs(weight):g}*" * (abs(weight) != 1) + name
                for weight, name in zip(node.weights, names)
            ]
            return " ".join(terms).removeprefix("+ ") or "0"
        if node.code < 0:
            return f"univariate({', '.join(names)})" if node.code == UNIVARIATE else self.name(k)
        is_shown = node.parameter and RULES[node.code].family not in ("solve", "table")
        names += [f"{node.parameter:g}"] if is_shown else []
        return f"{RULES[node.code].name}({', '.join(names)})"

    def name(self, k: int) -> str:
        node = self.nodes[k]
        return (
            f"{node.parameter:g}"
            if node.code == CONSTANT
            else f"{'x' if k < self.variables else 'v'}{k}"
        )


class ListBuilder:
    """Adds nodes, and shares those that are repeated."""

    def __init__(self, variables: int) -> None:
        self.variables = variables
        self.nodes = [Node(VARIABLE)] * variables
        self.places: dict[int, Place] = {}
        #: the place of the nodes that are added without one
        self.place: Place | None = None
        self._known: dict[Node, int] = {}

    @classmethod
    def continuing(cls, source: Operations) -> ListBuilder:
        """One that starts with a list's nodes, under their own indices."""
        builder = cls(source.variables)
        builder.nodes, builder.places = list(source.nodes), dict(source.places)
        builder._known = {node: k for k, node in enumerate(source.nodes)}
        return builder

    def add(self, node: Node, place: Place | None = None) -> int:
        index = self._known.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
            if index % 1024 == 1023:
                WHILE_BUILDING.get()()
        if place := place or self.place:
            self.places.setdefault(index, place)
        return index

    def constant(self, value: float) -> int:
        return self.add(Node(CONSTANT, parameter=value))

    def linear(self, terms: Iterable[tuple[int, float]], place: Place | None = None) -> int:
        pairs = list(terms)
        if len(pairs) == 1 and pairs[0][1] == 1.0:
            return pairs[0][0]
        operands, weights = zip(*pairs) if pairs else ((), ())
        return self.add(Node(LINEAR, operands, weights), place)

    def rule(
        self,
        code: int,
        operands: Sequence[int],
        parameter: float = 0.0,
        guard: int = NO_GUARD,
        place: Place | None = None,
        on_nan: OnNan = OnNan.SPREADS,
    ) -> int:
        """Apply a rule. Sums and scalings become LINEAR nodes."""
        if code == arithmetic.scale.code:
            return self.linear([(operands[0], parameter)], place)
        if code in (arithmetic.add.code, arithmetic.sub.code):
            sign = 1.0 if code == arithmetic.add.code else -1.0
            return self.linear(zip(operands, (1.0, sign)), place)
        guard = guard if RULES[code].inside or code == implicit.root.code else NO_GUARD
        return self.add(Node(code, tuple(operands), (), parameter, guard, on_nan), place)

    def copy(self, source: Operations, k: int, new: Any) -> int:
        """Add node k of another list, whose earlier nodes have the indices `new` here."""
        node = source.nodes[k]
        guard = NO_GUARD if node.guard == NO_GUARD else new[node.guard]
        moved = node._replace(operands=tuple(new[j] for j in node.operands), guard=guard)
        return self.add(moved, source.places.get(k))

    def include(
        self, source: Operations, variables: Sequence[int] | None = None, guard: int = NO_GUARD
    ) -> list[int]:
        """Add a list over the same variables, or over these nodes, and return its outputs.

        `guard` is for its operations that have a domain and no guard of their own.
        """
        new = list(range(source.variables) if variables is None else variables)
        for k, node in enumerate(source.nodes[source.variables :], source.variables):
            if guard != NO_GUARD and node.has_domain and node.guard == NO_GUARD:
                operands = tuple(new[j] for j in node.operands)
                new.append(self.add(node._replace(operands=operands, guard=guard)))
            else:
                new.append(self.copy(source, k, new))
        return [new[k] for k in source.outputs]

    def finish(self, outputs: Sequence[int], keep_domains: bool = True) -> Operations:
        """Freeze what the outputs need. Operations with a domain stay: they can fail."""
        needed = [
            k < self.variables or (keep_domains and node.has_domain)
            for k, node in enumerate(self.nodes)
        ]
        for k in outputs:
            needed[k] = True
        for k in range(len(self.nodes) - 1, -1, -1):
            for source in self.nodes[k].sources if needed[k] else ():
                needed[source] = True
        new = [*(np.cumsum(needed, dtype=int) - 1).tolist(), NO_GUARD]
        nodes = [
            Node(code, tuple([new[j] for j in operands]), weights, parameter, new[guard], on_nan)
            for (code, operands, weights, parameter, guard, on_nan), keep in zip(self.nodes, needed)
            if keep
        ]
        graph = Graph(
            np.array([node.code for node in nodes], np.int64),
            np.cumsum([0, *(len(node.operands) for node in nodes)], dtype=np.int64),
            np.array([k for node in nodes for k in node.operands], np.int64),
            np.array(
                [w for node in nodes for w in node.weights or [1.0] * len(node.operands)], float
            ),
            np.array([node.parameter for node in nodes], float),
            np.array([node.guard for node in nodes], np.int64),
            np.array([new[k] for k in outputs], np.int64),
            self.variables,
        )
        places = {new[k]: place for k, place in self.places.items() if needed[k]}
        return Operations(
            tuple(nodes), tuple(graph.outputs.tolist()), self.variables, places, graph
        )
