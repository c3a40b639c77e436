"""Arithmetic that adds nodes to a list."""

from __future__ import annotations

from ..runtime.rules import arithmetic
from ..runtime.rules.registry import Rule
from .graph import LINEAR, NO_GUARD, ListBuilder, Node


class Term:
    def __init__(self, builder: ListBuilder, node: int, guard: int = NO_GUARD) -> None:
        """`guard` is that of the nodes that are made from it."""
        self.builder, self.node, self.guard = builder, node, guard

    def _of(self, other: Term | float) -> int:
        return other.node if isinstance(other, Term) else self.builder.constant(float(other))

    def _new(self, rule: Rule, *operands: Term | float, parameter: float = 0.0) -> Term:
        node = self.builder.rule(rule.code, list(map(self._of, operands)), parameter, self.guard)
        return Term(self.builder, node, self.guard)

    def apply(self, rule: Rule, *others: Term | float, parameter: float = 0.0) -> Term:
        return self._new(rule, self, *others, parameter=parameter)

    def __add__(self, other: Term | float) -> Term:
        return self._new(arithmetic.add, self, other)

    __radd__ = __add__

    def __sub__(self, other: Term | float) -> Term:
        return self._new(arithmetic.sub, self, other)

    def __rsub__(self, other: float) -> Term:
        return self._new(arithmetic.sub, other, self)

    def __mul__(self, other: Term | float) -> Term:
        if isinstance(other, Term):
            return self._new(arithmetic.mul, self, other)
        scaled = self.builder.add(Node(LINEAR, (self.node,), (float(other),)))
        return Term(self.builder, scaled, self.guard)

    __rmul__ = __mul__

    def __neg__(self) -> Term:
        return self * -1.0

    def __truediv__(self, other: Term) -> Term:
        return self._new(arithmetic.div, self, other)

    def __rtruediv__(self, other: float) -> Term:
        return self._new(arithmetic.div, other, self)
