"""Cover the NaNs that cause no DomainError, where later code tests them or skips them.

An operation in an undecided arm is relaxed only where it is defined, and x*log(x) is taken as 0 at
0. NumPy gives NaN at the other points, as does an arm's infinity in inf - inf. A comparison or
`max` can turn that into a number.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..runtime.rules.curves import absolute
from ..runtime.rules.discontinuous import heaviside
from ..runtime.rules.floats import HUGE, INF
from ..runtime.tapes import OnNan
from .domains import WITH_LOGARITHMIC_POLES, Plan, Rewriter, indeterminate_nodes
from .graph import CONSTANT, NO_GUARD, Node, Operations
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
        """The bounds of a quotient hold its infinity already."""
        is_written_out = node.code in WITH_LOGARITHMIC_POLES and bool(self.plan.infinite)
        return super()._off_pole(node, operands) if is_written_out else TRUE

    def _refuse_sorting(self, numbers: list[int]) -> None:
        self._require(self.logic.all(*numbers), TRUE)


def _may_be_dropped(nodes: Sequence[Node], first: int) -> set[int]:
    found: set[int] = set()
    for k in range(len(nodes) - 1, first, -1):
        spread = 0 if k in found else len(spreading_operands(nodes[k]))
        found.update(nodes[k].operands[spread:])
    return found


def _differences_compared(nodes: Sequence[Node]) -> set[int]:
    """Two infinities that are compared give no NaN, though their difference would."""
    tested = {node.operands[0] for node in nodes if node.code == heaviside.code}
    return tested | {nodes[k].operands[0] for k in tested if nodes[k].code == absolute.code}


def _plan_for(source: Operations) -> Plan | None:
    """None if no hidden NaN or infinity reaches an operation that may drop it."""
    nodes, sizes = source.nodes, np.abs(source.graph.parameter)
    hidden = {
        k
        for k, node in enumerate(nodes)
        if (node.guard != NO_GUARD or node.on_nan is OnNan.ALSO_AT_ZERO) and node.gives_nan
    }
    endless = {k for k in np.flatnonzero(sizes == INF).tolist() if nodes[k].code == CONSTANT}
    dropped = _may_be_dropped(nodes, min(hidden | endless, default=len(nodes)))
    # A logarithm's bounds end at the least float above 0, which only `isinf` can tell from 0.
    asks = (sizes == HUGE).any()
    poles = {k for k in hidden & dropped if asks and nodes[k].code in WITH_LOGARITHMIC_POLES}
    unknown = dropped.intersection(indeterminate_nodes(nodes, endless | poles))
    unknown -= _differences_compared(nodes) if unknown else set()
    plan = Plan(dropped=hidden & dropped, infinite=poles, indeterminate=unknown)
    return None if plan == Plan() else plan


def covering_hidden_nans(source: Operations) -> Operations:
    """The list itself, if it drops none."""
    plan = _plan_for(source)
    return _Coverer(source, plan).finish() if plan else source
