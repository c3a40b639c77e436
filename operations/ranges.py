"""The ranges of a list's nodes on one box, while the list is being built."""

from __future__ import annotations

from ..runtime.rules.planes import constant
from ..runtime.rules.registry import RULES
from .graph import CONSTANT, LINEAR, Floats, ListBuilder, Node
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


class Ranges:
    def __init__(self, builder: ListBuilder, box: Floats) -> None:
        self._nodes = builder.nodes
        #: None for a value that may be NaN, of which no range decides a comparison
        self._known: list[Interval | None] = [(low, high) for low, high in box.tolist()]

    def truth(self, k: int) -> bool | None:
        """That of a condition, if it is the same throughout the box."""
        for node in self._nodes[len(self._known) : k + 1]:
            self._known.append(self._range(node))
        low, high = self._known[k] or ALL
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
        inside = RULES[node.code].inside
        if inside and (node.gives_nan or node.code == VARIABLE_POWER):
            if not inside(*map(loose, operands), node.parameter):
                return None
        x, y, z = (operands * 3)[:3]
        return image(node.code, x, y, z, node.parameter)
