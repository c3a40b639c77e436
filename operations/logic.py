"""Conditions as nodes of a list."""

from __future__ import annotations

import functools

from ..runtime.rules import curves, discontinuous, pairs
from ..runtime.rules.registry import Rule
from .graph import NO_GUARD, ListBuilder

#: As a condition, the lack of a guard is "always true".
TRUE = NO_GUARD


class Logic:
    def __init__(self, builder: ListBuilder) -> None:
        self.builder, self.false = builder, builder.constant(0.0)

    def apply(self, rule: Rule, *operands: int, parameter: float = 0.0) -> int:
        return self.builder.rule(rule.code, operands, parameter)

    def node(self, condition: int) -> int:
        return self.builder.constant(1.0) if condition == TRUE else condition

    def all(self, *conditions: int) -> int:
        if self.false in conditions:
            return self.false
        return functools.reduce(
            functools.partial(self.apply, pairs.minimum),
            sorted(set(conditions) - {TRUE}) or [TRUE],
        )

    def negated(self, condition: int) -> int:
        if condition in (TRUE, self.false):
            return self.false if condition == TRUE else TRUE
        return self.builder.linear([(self.builder.constant(1.0), 1.0), (condition, -1.0)])

    def either(self, a: int, b: int) -> int:
        if self.false in (a, b) or TRUE in (a, b):
            return TRUE if TRUE in (a, b) else a if b == self.false else b
        return self.apply(pairs.maximum, a, b)

    def chosen(self, condition: int, a: int, b: int) -> int:
        """The condition a where `condition` holds, else b."""
        if a == b:
            return a
        return self.all(self.either(self.negated(condition), a), self.either(condition, b))

    def select(self, condition: int, a: int, b: int) -> int:
        if condition in (TRUE, self.false):
            return a if condition == TRUE else b
        return self.apply(discontinuous.select, condition, a, b)

    def beyond(self, x: int, end: float, side: float, or_equal: bool) -> int:
        """x > end if `side` is 1, else x < end."""
        offset = [(self.builder.constant(end), -side)] if end else []
        distance = self.builder.linear([(x, side), *offset])
        return self.apply(discontinuous.heaviside, distance, parameter=float(or_equal))

    def nonzero(self, x: int) -> int:
        return self.apply(discontinuous.heaviside, self.apply(curves.absolute, x))

    def unequal(self, x: int, level: float) -> int:
        offset = [(self.builder.constant(level), -1.0)] if level else []
        return self.nonzero(self.builder.linear([(x, 1.0), *offset]))

    def differ(self, a: int, b: int) -> int:
        if self.false in (a, b) or TRUE in (a, b):
            known, other = (a, b) if a in (TRUE, self.false) else (b, a)
            return self.negated(other) if known == TRUE else other
        return self.chosen(a, self.negated(b), b)

    def is_integer(self, y: int) -> int:
        below = self.apply(discontinuous.round_down, y)
        return self.beyond(self.builder.linear([(below, 1.0), (y, -1.0)]), 0.0, 1.0, True)
