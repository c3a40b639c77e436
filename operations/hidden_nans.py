"""Cover the NaNs that cause no DomainError, where later code tests them or skips them.

An operation in an undecided arm is relaxed only where it is defined, and x*log(x) is taken as 0 at
0. NumPy gives NaN at the other points, and a comparison or `max` can turn that into a number.
"""

from __future__ import annotations

from ..runtime.tapes import OnNan
from .domains import Plan, Rewriter
from .graph import NO_GUARD, Node, Operations
from .logic import TRUE
from .observing import spreading_operands


class _Coverer(Rewriter):
    """It changes only what drops a NaN, so the same boxes are refused as before."""

    def finish(self) -> Operations:
        return self.builder.finish([self.new[k] for k in self.source.outputs])

    def _is_lost(self, k: int, node: Node) -> bool:
        return False

    def _counted_where(self, guard: int, *conditions: int) -> int:
        return guard

    def _off_pole(self, node: Node, operands: list[int]) -> int:
        """An infinity is within the bounds of a range that reaches its pole."""
        return TRUE

    def _refuse_sorting(self, numbers: list[int]) -> None:
        self._require(self.logic.all(*numbers), TRUE)


def origins_of(source: Operations) -> set[int]:
    """The nodes whose hidden NaN reaches an operation that may drop it."""
    nodes = source.nodes
    hidden = [
        k
        for k, node in enumerate(nodes)
        if (node.guard != NO_GUARD or node.on_nan is OnNan.ALSO_AT_ZERO) and node.gives_nan
    ]
    may_be_dropped: set[int] = set()
    for k in range(len(nodes) - 1, min(hidden, default=len(nodes)), -1):
        if k in may_be_dropped:
            may_be_dropped.update(nodes[k].operands)
        else:
            may_be_dropped.update(nodes[k].operands[len(spreading_operands(nodes[k])) :])
    return may_be_dropped.intersection(hidden)


def covering_hidden_nans(source: Operations) -> Operations:
    """The list itself, if it drops none."""
    origins = origins_of(source)
    return _Coverer(source, Plan(dropped=origins)).finish() if origins else source
