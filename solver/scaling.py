"""Scale a linear programme to the sizes that HiGHS takes, by powers of two.

HiGHS refuses entries from 1e15 and reads bounds from 1e20 as infinite. Its tolerances are
absolute. Ordinary sizes are left alone.
"""

from __future__ import annotations

import math

from ..operations.graph import LINEAR, Floats, Graph
from ..operations.intervals import at
from ..runtime.markers import portable, portable_inline
from ..runtime.rules.floats import INF

_SMALL, _LARGE = 1e-4, 1e6


@portable_inline
def unit_of(size: float) -> float:
    """The power of two that brings a size near to 1, or 1 for an ordinary size."""
    if _SMALL <= size <= _LARGE or not 0.0 < size < INF:
        return 1.0
    return 2.0 ** math.floor(math.log2(min(max(size, 1e-100), 1e300)))


@portable
def column_units(graph: Graph, bounds: Floats, hints: Floats, units: Floats) -> None:
    """A unit for each node's values: near the best point if its range is wide."""
    for k in range(len(units)):
        low, high = at(bounds, k)
        hint = hints[k, 1] if abs(hints[k, 1]) < INF else 0.0
        size = max(abs(min(max(hint, low), high)), 1.0)
        for edge in range(graph.start[k], graph.start[k + 1] if graph.code[k] == LINEAR else 0):
            size = max(size, abs(graph.weight[edge]) * units[graph.operand[edge]])
        units[k] = unit_of(min(size, max(-low, high)))
