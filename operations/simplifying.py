"""Rewrite a list into an equal one: collect linear terms, and regroup sums and products."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence

from ..runtime.rules import arithmetic, curves, pairs
from .graph import CONSTANT, LINEAR, ListBuilder, Node, Operations
from .relaxing import MUL

#: node -> weight, where the node -1 stands for the number 1
Terms = dict[int, float]
ONE = -1
#: A sum that is used more than once is multiplied out only up to this many terms.
_SHARED_TERMS = 12


def feeds_jumps(source: Operations) -> list[bool]:
    """The nodes whose rounding can decide a jump, and so must be computed as written."""
    marked = [False] * len(source.nodes)
    for k in range(len(marked) - 1, -1, -1):
        node = source.nodes[k]
        deciding = node.operands[:1] if node.jumps else ()
        for operand in node.operands if marked[k] else deciding:
            marked[operand] = True
    return marked


def sum_of(builder: ListBuilder, terms: Terms) -> int:
    parts = [(builder.constant(w), 1.0) if k == ONE else (k, w) for k, w in terms.items() if w]
    return builder.linear(parts) if parts else builder.constant(0.0)


def _as_written(builder: ListBuilder, node: Node, new: Sequence[int]) -> int:
    """A sum that rounds as the user's does, though no LINEAR node has an operand twice."""
    written = [(new[operand], weight) for operand, weight in zip(node.operands, node.weights)]
    merged: Terms = {}
    chain: Terms = {}
    for operand, weight in written:
        merged[operand] = merged.get(operand, 0.0) + weight
        if operand in chain:
            chain = {builder.add(Node(LINEAR, tuple(chain), tuple(chain.values()))): 1.0}
        chain[operand] = weight
    # The merged sum has tighter ranges, and serves where it is exact, as for x - x.
    is_exact = len(written) == 2 and all(abs(math.frexp(w)[0]) in (0.0, 0.5) for _, w in written)
    return builder.linear((merged if is_exact else chain).items())


class Collector:
    """Copies a list, multiplying out nested sums. `finish_sum` decides what each becomes."""

    def __init__(self, source: Operations, shared_terms: int = _SHARED_TERMS) -> None:
        self.source, self.builder = source, ListBuilder(source.variables)
        self.shared_terms = shared_terms
        self.uses, self.exact = source.uses(), feeds_jumps(source)
        self.new = list(range(source.variables))
        self.sums: dict[int, Terms] = {}
        #: the sums that are only ever terms of one other sum
        self.inner = [False] * len(source.nodes)
        for k, node in enumerate(source.nodes):
            for operand in node.operands if self._weights(k) else ():
                self.inner[operand] = self.uses[operand] == 1

    def _weights(self, k: int) -> Sequence[float]:
        node = self.source.nodes[k]
        if self.exact[k]:
            return ()
        return [1.0 / node.parameter] if node.code == arithmetic.divide_by.code else node.weights

    def run(self) -> Operations:
        source = self.source
        for k in range(source.variables, len(source.nodes)):
            node, self.builder.place = source.nodes[k], source.places.get(k)
            if weights := self._weights(k):
                self.sums[k] = terms = self._multiplied_out(node, weights)
                self.new.append(self.finish_sum(k, terms))
            elif node.code == LINEAR:
                self.new.append(_as_written(self.builder, node, self.new))
            else:
                self.new.append(self.finish_rule(k))
        return self.builder.finish([self.new[k] for k in source.outputs])

    def _multiplied_out(self, node: Node, weights: Sequence[float]) -> Terms:
        terms: Terms = {}
        for operand, weight in zip(node.operands, weights):
            inner, made = self.sums.get(operand), self.builder.nodes[self.new[operand]]
            if (
                inner is not None
                and self.inner[operand]
                and len(inner) > len(terms)
                and weight == 1.0
            ):
                terms, inner = (
                    self.sums.pop(operand),
                    terms,
                )  # Adding to the larger keeps it linear.
            elif inner is None or not (self.inner[operand] or len(inner) <= self.shared_terms):
                is_number = made.code == CONSTANT and abs(made.parameter) < float("inf")
                inner = {ONE: made.parameter} if is_number else {self.new[operand]: 1.0}
            for term, factor in inner.items():
                terms[term] = terms.get(term, 0.0) + weight * factor
        return terms

    def finish_sum(self, k: int, terms: Terms) -> int:
        return self.builder.constant(0.0) if self.inner[k] else sum_of(self.builder, terms)

    def finish_rule(self, k: int) -> int:
        node = self.source.nodes[k]
        operands = [self.new[operand] for operand in node.operands]
        if node.code == MUL:
            square = arithmetic.square.code
            same = operands[0] == operands[1]
            return self.builder.rule(square if same else MUL, sorted(set(operands)))
        return self.builder.copy(self.source, k, self.new)


class _ForSolving(Collector):
    """Also moves constant factors out of products, so that equal products are found equal."""

    def __init__(self, source: Operations, shared_terms: int) -> None:
        super().__init__(source, shared_terms)
        #: each sum that is an operand of a product, under its weights relative to its first
        self.directions: dict[object, int] = {}

    def _unscaled(self, operand: int) -> tuple[int, float]:
        """The operand as a node and a factor. Sums that differ by a factor share the node."""
        nodes = self.builder.nodes
        made = nodes[operand]
        if made.code != LINEAR or not made.operands:
            return operand, 1.0
        if len(made.operands) == 1:
            return made.operands[0], made.weights[0]

        def terms(node: Node) -> list[tuple[int, float]]:
            parts = zip(node.operands, node.weights)
            return sorted(
                (
                    (ONE, w * nodes[k].parameter) if nodes[k].code == CONSTANT else (k, w)
                    for k, w in parts
                ),
                reverse=True,
            )

        own = terms(made)
        if not own[0][1]:
            return operand, 1.0
        first = self.directions.setdefault(
            tuple((k, f"{w / own[0][1]:.9e}") for k, w in own), operand
        )
        other = terms(nodes[first])
        factor = own[0][1] / other[0][1]
        same = all(math.isclose(a, factor * b, rel_tol=4e-15) for (_, a), (_, b) in zip(own, other))
        return (first, factor) if same else (operand, 1.0)

    def finish_rule(self, k: int) -> int:
        node, builder = self.source.nodes[k], self.builder
        operands = [self.new[operand] for operand in node.operands]
        guard = self.new[node.guard] if node.guard >= 0 else node.guard
        if node.code == arithmetic.meet.code:  # Its other form underflows where this does not.
            return operands[0]
        if self.exact[k]:
            return builder.copy(self.source, k, self.new)
        if node.code == curves.power.code and node.parameter < 0 and node.parameter % 2 == 0:
            # As 1/x**2, it keeps a lower bound across its pole.
            size = -node.parameter
            even = builder.rule(
                arithmetic.square.code if size == 2 else node.code, operands, size * (size != 2)
            )
            return builder.rule(arithmetic.reciprocal.code, [even], guard=guard)
        if node.code == pairs.variable_power.code:
            if (exponent := self._log_of_own_power(operands[0], operands[1], guard)) is not None:
                return builder.rule(curves.exp.code, [exponent])
        if node.code not in (MUL, arithmetic.square.code, arithmetic.div.code):
            return builder.copy(self.source, k, self.new)
        (a, first), (b, second) = map(self._unscaled, (operands[0], operands[-1]))
        if node.code != arithmetic.div.code:
            product, factor = self._product(a, b, guard), first * second
        elif second == 0.0:
            return builder.copy(self.source, k, self.new)
        elif builder.nodes[a].code == CONSTANT:
            product = builder.rule(arithmetic.reciprocal.code, [b], guard=guard)
            factor = builder.nodes[a].parameter * first / second
        else:
            product, factor = builder.rule(node.code, [a, b], guard=guard), first / second
        self.sums[k] = {product: factor}
        return builder.linear([(product, factor)])

    def _log_of_own_power(self, base: int, x: int, guard: int) -> int | None:
        """The logarithm of x**x or |x|**x. As a power of two values, it has no tight bound at 0."""
        builder, xlogx = self.builder, curves.xlogx.code
        if base == x:
            return builder.rule(xlogx, [x], guard=guard)
        if builder.nodes[base] != Node(curves.absolute.code, (x,)):
            return None
        sides = [builder.rule(curves.relu.code, [builder.linear([(x, s)])]) for s in (1.0, -1.0)]
        return builder.linear(zip([builder.rule(xlogx, [side]) for side in sides], (1.0, -1.0)))

    def _product(self, a: int, b: int, guard: int) -> int:
        builder = self.builder
        for x, y in ((a, b), (b, a)):
            other = builder.nodes[y]
            if other.code == curves.log.code and other.operands == (x,):
                return builder.rule(curves.xlogx.code, [x], guard=other.guard)
            if other.code == arithmetic.square.code and other.operands == (x,):
                return builder.rule(curves.power.code, [x], 3.0)
        return builder.rule(arithmetic.square.code if a == b else MUL, sorted({a, b}))


def with_long_sums(source: Operations) -> Operations:
    """Join sums that continue one another. Each is still rounded as the user's code rounds it."""
    uses, builder = source.uses(), ListBuilder(source.variables)
    new: dict[int, int] = {k: k for k in range(source.variables)}
    waiting: dict[int, list[tuple[int, float]]] = {}

    def written(k: int) -> int:
        if k in waiting:
            new[k] = builder.linear(waiting.pop(k))
        return new[k]

    for k in range(source.variables, len(source.nodes)):
        node = source.nodes[k]
        if node.code != LINEAR:
            for operand in node.sources:
                written(operand)
            new[k] = builder.copy(source, k, new)
            continue
        terms: list[tuple[int, float]] = []
        for operand, weight in zip(node.operands, node.weights):
            inner = waiting.get(operand) if uses[operand] == 1 else None
            if inner is not None and not terms and weight == 1.0:
                terms = waiting.pop(operand)
            elif inner is not None and len(inner) == 1 and abs(weight) == 1.0:
                terms.append((inner[0][0], weight * inner[0][1]))
            else:
                terms.append((written(operand), weight))
        waiting[k] = terms
    return builder.finish([written(k) for k in source.outputs])


def collected(source: Operations, shared_terms: int = _SHARED_TERMS) -> Operations:
    """The list with every sum multiplied out and each of its terms listed once."""
    return Collector(source, shared_terms).run()


def for_solving(source: Operations, shared_terms: int = _SHARED_TERMS) -> Operations:
    return _ForSolving(source, shared_terms).run()


def grouped(items: Sequence[int], key: Callable[[int], Hashable]) -> list[list[int]]:
    groups: dict[Hashable, list[int]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def product_of(builder: ListBuilder, factors: Sequence[int]) -> int:
    return functools.reduce(lambda a, b: builder.rule(MUL, [a, b]), factors)
