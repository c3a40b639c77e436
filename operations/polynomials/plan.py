"""Which monomials each node of a list has, and how they pass from operands to results.

A node has only those that its operations can give it. So a term of few variables is cheap
however many there are in all, and so is a variable that enters linearly.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.collection import without_collection
from ..graph import CONSTANT, LINEAR, UNIVARIATE, WHILE_BUILDING, Floats, Graph, Ints, Operations
from ..intervals import SELECT
from ..relaxing import MUL, SQUARE
from .functions import Functions, with_functions

#: the variables that it multiplies, in order
Monomial = tuple[int, ...]
#: an order of at least 2 -> the most monomials that a product of that order may have
TermLimit = Callable[[int], int]
_PAIRS_PER_TERM = 40
#: Each node's coefficients are padded with zeros to whole vectors of this many.
CHUNK = 8
#: the route of an operand whose monomials are the first of the result's
ALIGNED = -1
#: A funnel is a sum that at most this many nodes follow, one of them curved.
_AFTER_FUNNEL, _MOST_FUNNELS = 8, 3
#: In a long chain of operations, a shared value looks back over so many edges, at this interval.
_WINDOW, _INTERVAL = 300, 10


class Plan(NamedTuple):
    """The graph's last node is the *combination*: a sum of the outputs, with any weights."""

    graph: Graph
    functions: Functions
    #: for each node: where its coefficients start, where its monomials do, and its order
    offset: Ints
    first_monomial: Ints
    order: Ints
    #: for each node and degree, how many of its monomials have at most that degree
    ends: Ints
    #: for each monomial: its variables, padded with -1; and 0.5 if it is a square, or else 0
    factors: Ints
    evenness: Floats
    #: For an edge of a sum, where `places` says which of the result's monomials the operand's are.
    #: For the first edge of a product or a function, its row of `product_start`.
    route: Ints
    places: Ints
    #: rows (left, right, result), and where those of each degree on the left start
    products: Ints
    product_start: Ints
    #: for a node whose remainder is worth a reverse sweep of its own, where that ends; or else -1
    look_back: Ints


class _OverBudget(Exception):
    pass


class _Planner:
    def __init__(self, order: int, most_terms: TermLimit, budget: float) -> None:
        self.order, self.most_terms, self.budget = order, most_terms, budget
        self.bases: list[tuple[Monomial, ...]] = []
        self.ends: list[list[int]] = []
        self.places: list[int] = []
        self.products: list[tuple[int, int, int]] = []
        self.product_start: list[list[int]] = []
        self._positions: list[dict[Monomial, int]] = []
        self._known: dict[object, tuple[int, ...]] = {}

    def spend(self, work: int) -> None:
        WHILE_BUILDING.get()()
        self.budget -= work
        if self.budget < 0:
            raise _OverBudget

    def basis(self, monomials: Iterable[Monomial]) -> int:
        own = tuple(sorted({(), *monomials}, key=lambda monomial: (len(monomial), monomial)))
        if (known := self._known.get(own)) is None:
            self.spend(3 * len(own))
            self._known[own] = known = (len(self.bases),)
            self.bases.append(own)
            self._positions.append({monomial: k for k, monomial in enumerate(own)})
            self.ends.append([bisect.bisect(own, d, key=len) for d in range(self.order + 1)])
        return known[0]

    def union(self, parts: Sequence[int]) -> int:
        if (key := ("union", frozenset(parts))) not in self._known:
            self.spend(sum(len(self.bases[part]) for part in key[1]))
            self._known[key] = (self.basis(m for part in key[1] for m in self.bases[part]),)
        return self._known[key][0]

    def embedding(self, part: int, whole: int) -> int:
        if (key := ("embedding", part, whole)) not in self._known:
            own = [self._positions[whole][monomial] for monomial in self.bases[part]]
            is_aligned = own[-1] == len(own) - 1
            self._known[key] = (ALIGNED if is_aligned else len(self.places),)
            self.places += [] if is_aligned else own
        return self._known[key][0]

    def _pair_count(self, left: int, right: int, order: int) -> int:
        counts = np.diff([0, *self.ends[left]]).tolist()
        return sum(counts[d] * self.ends[right][order - d] for d in range(order + 1))

    def _pairs(self, left: int, right: int, order: int) -> list[tuple[int, int, Monomial]]:
        self.spend(self._pair_count(left, right, order))
        return [
            (i, j, tuple(sorted(a + b)))
            for i, a in enumerate(self.bases[left][: self.ends[left][order]])
            for j, b in enumerate(self.bases[right][: self.ends[right][order - len(a)]])
        ]

    def _table(self, pairs: list[tuple[int, int, Monomial]], left: int, result: int) -> int:
        lefts, first = [pair[0] for pair in pairs], len(self.products)
        self.products += [(i, j, self._positions[result][monomial]) for i, j, monomial in pairs]
        starts = [first + bisect.bisect_left(lefts, end) for end in (0, *self.ends[left])]
        self.product_start.append(starts)
        return len(self.product_start) - 1

    def _product_basis(self, left: int, right: int, order: int) -> int | None:
        most = self.most_terms(order) if order > 1 else np.inf
        if self._pair_count(left, right, order) > _PAIRS_PER_TERM * most:
            return None
        monomials = {pair[2] for pair in self._pairs(left, right, order)}
        return self.basis(monomials) if len(monomials) <= most else None

    def product(self, left: int, right: int) -> tuple[int, ...]:
        """The result's basis, its order, and its table."""
        if (key := ("product", left, right)) not in self._known:
            order = self.order
            while (result := self._product_basis(left, right, order)) is None:
                order -= 1
            table = self._table(self._pairs(left, right, order), left, result)
            self._known[key] = result, order, table
        return self._known[key]

    def _closure(self, inner: int, order: int) -> int | None:
        result: int | None = self.basis([])
        for _ in range(order):
            result = None if result is None else self._product_basis(result, inner, order)
        return result

    def powers(self, inner: int) -> tuple[int, ...]:
        """The same for a polynomial in a node. The table multiplies by it, less its constant."""
        if (key := ("powers", inner)) not in self._known:
            order = self.order
            while (result := self._closure(inner, order)) is None:
                order -= 1
            pairs = [pair for pair in self._pairs(result, inner, order) if pair[1]]
            self._known[key] = result, order, self._table(pairs, result, result)
        return self._known[key]


def _with_combination(source: Operations) -> Graph:
    """The variables are terms of it too, so that it has every linear monomial."""
    graph, terms = source.graph, [*source.outputs, *range(source.variables)]
    return graph._replace(
        code=np.append(graph.code, LINEAR),
        start=np.append(graph.start, graph.start[-1] + len(terms)),
        operand=np.append(graph.operand, np.array(terms, np.int64)),
        weight=np.append(graph.weight, np.zeros(len(terms))),
        parameter=np.append(graph.parameter, 0.0),
    )


def _funnels(source: Operations) -> Ints:
    followers: list[set[int]] = [set() for _ in source.nodes]
    found, count = np.zeros(len(source.nodes) + 1, np.int64), 0
    for k in range(len(source.nodes) - 1, -1, -1):
        node, own = source.nodes[k], followers[k]
        if len(node.operands) > _AFTER_FUNNEL >= len(own):
            found[k] = any(source.nodes[j].code != LINEAR for j in own)
            count += int(found[k])
        for operand in node.operands:
            if len(followers[operand]) <= _AFTER_FUNNEL:
                followers[operand] |= {k, *own}
    return found * (count <= _MOST_FUNNELS)


def _look_backs(source: Operations) -> Ints:
    """Errors that only add up by their sizes grow at every step of a recurrence."""
    starts, uses, found = source.graph.start, source.uses(), _funnels(source) - 1
    depths = [0] * len(source.nodes)
    for k, node in enumerate(source.nodes):
        depths[k] = 1 + max((depths[j] for j in node.operands), default=0)
        if depths[k] > _INTERVAL and uses[k] > 1 and found[k] < 0:
            found[k], depths[k] = min(np.searchsorted(starts, starts[k] - _WINDOW), k), 0
    return found


def _planned(source: Operations, functions: Functions, planner: _Planner) -> Plan:
    graph, order = _with_combination(source), planner.order
    starts, operands = graph.start.tolist(), graph.operand.tolist()
    bases = [planner.basis([(k,)] * (order > 0)) for k in range(graph.variables)]
    orders, route = [order] * len(graph.code), [ALIGNED] * len(operands)
    for k, code in enumerate(graph.code.tolist()[graph.variables :], graph.variables):
        edges = range(starts[k] + (code == SELECT), starts[k + 1])
        parts = [bases[operands[edge]] for edge in edges]
        if code == UNIVARIATE:
            basis, orders[k], route[starts[k]] = planner.powers(parts[0])
        elif code in (MUL, SQUARE):
            basis, orders[k], route[starts[k]] = planner.product(parts[0], parts[-1])
        else:
            basis = planner.basis([]) if code == CONSTANT else planner.union(parts)
            route[edges.start : edges.stop] = [planner.embedding(part, basis) for part in parts]
        bases.append(basis)
        planner.spend(len(planner.bases[basis]) // 32)
    sizes = np.array(list(map(len, planner.bases)))
    monomials = list(itertools.chain(*planner.bases))
    factors = [[*own, *[-1] * (order + 1 - len(own))] for own in monomials]
    return Plan(
        graph,
        functions,
        np.cumsum([0, *(-(-sizes[bases] // CHUNK) * CHUNK)], dtype=np.int64),
        np.cumsum([0, *sizes], dtype=np.int64)[bases],
        np.array(orders, np.int64),
        np.array(planner.ends, np.int64)[bases],
        np.array(factors, np.int64),
        np.array([0.5 * (own[::2] == own[1::2]) for own in monomials]),
        np.array(route, np.int64),
        np.array(planner.places, np.int64),
        np.array(planner.products, np.int64).reshape(-1, 3),
        np.array(planner.product_start, np.int64).reshape(-1, order + 2),
        _look_backs(source),
    )


@without_collection()
def planned(written: Operations, order: int, most_terms: TermLimit, budget: float) -> Plan:
    """A product with too many monomials gets a lower order.

    So does the whole list, if planning it would handle more monomials than the budget.
    """
    source, functions = with_functions(written)
    while True:
        try:
            return _planned(
                source, functions, _Planner(order, most_terms, budget if order else np.inf)
            )
        except _OverBudget:
            order = min(order - 1, (order + 2) // 2)


def cost_of(plan: Plan) -> int:
    """Roughly, the nanoseconds of a compiled forward sweep."""
    graph, sizes = plan.graph, plan.ends[:, -1]
    multiplying = np.isin(graph.code, (MUL, SQUARE, UNIVARIATE))
    starts = plan.product_start[plan.route[graph.start[:-1][multiplying]]]
    terms = sizes[graph.operand] * np.where(plan.route == ALIGNED, 0.15, 1.0)
    nodes = 60 * len(sizes) + 2 * sizes.sum() + 600 * (graph.code == UNIVARIATE).sum()
    return int(nodes + 1.5 * (starts[:, -1] - starts[:, 0]).sum() + (terms + 6).sum())
