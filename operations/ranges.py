"""The ranges of a list's nodes on one box, while the list is being built."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.rules.implicit import RANGE, consult
from ..runtime.rules.planes import constant
from ..runtime.rules.registry import RULES
from .graph import CONSTANT, LINEAR, VARIABLE, ListBuilder, Node
from .intervals import (
    ALL,
    SELECT,
    VARIABLE_POWER,
    Interval,
    image,
    interval_add,
    loose,
    scaled_range,
)
from .roots import ROOT


class Ranges:
    def __init__(self, builder: ListBuilder, of_variable: Callable[[int, Node], Any]) -> None:
        self._nodes, self._of_variable = builder.nodes, of_variable
        #: None for a value that may be NaN, of which no range decides a comparison
        self._known: list[Interval | None] = []

    def of(self, k: int) -> Interval | None:
        for j, node in enumerate(self._nodes[len(self._known) : k + 1], len(self._known)):
            self._known.append(
                self._of_variable(j, node) if node.code == VARIABLE else self._range(node)
            )
        return self._known[k]

    def truth(self, k: int) -> bool | None:
        """That of a condition, if it is the same throughout the box."""
        low, high = self.of(k) or ALL
        return True if low > 0.0 else False if high < 1.0 else None

    def _range(self, node: Node) -> Interval | None:
        if node.code == SELECT and (truth := self.truth(node.operands[0])) is not None:
            return self._known[node.operands[2 - truth]]
        operands = [own for k in node.operands if (own := self._known[k])]
        if len(operands) < len(node.operands) or node.parameter != node.parameter:
            return None
        if node.code in (CONSTANT, LINEAR):
            total = constant(node.parameter)[:2]
            for operand, weight in zip(operands, node.weights):
                total = interval_add(total, scaled_range(operand, weight))
            return total
        if node.code == ROOT:
            answer = np.zeros((len(operands) + 1, 4))
            consult(node.parameter, RANGE, np.tile(operands, 2), answer)
            return answer[-1, 0], answer[-1, 1]
        inside = RULES[node.code].inside
        if inside and (node.gives_nan or node.code == VARIABLE_POWER):
            if not inside(*map(loose, operands), node.parameter):
                return None
        x, y, z = (operands * 3)[:3]
        return image(node.code, x, y, z, node.parameter)
