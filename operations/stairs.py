"""Exact ranges at jumps. A range that is widened for rounding would reach the next level."""

from __future__ import annotations

import numpy as np

from ..runtime.markers import portable, portable_inline
from ..runtime.rules import arithmetic, curves, discontinuous, pairs
from ..runtime.rules.floats import INF, floor
from .dispatch import unary_jet
from .graph import CONSTANT, LINEAR, Graph
from .intervals import STAIRS, Interval

_HEAVISIDE, _FLOOR, _CEIL = (
    discontinuous.heaviside.code,
    discontinuous.round_down.code,
    discontinuous.round_up.code,
)
_CORRECTLY_ROUNDED = STAIRS + tuple(
    rule.code
    for rule in (
        arithmetic.mul, arithmetic.div, arithmetic.divide_by, arithmetic.reciprocal,
        arithmetic.square, curves.sqrt, curves.absolute, curves.relu, pairs.maximum, pairs.minimum,
        discontinuous.select,
    )
) + (CONSTANT,)  # fmt: skip


@portable
def _first_reaching(code: int, level: float, side: float, p: float) -> float:
    """The least float whose value is at least `level`. With a `side` of -1, the mirror image."""
    if code == _HEAVISIDE:
        if side * level <= (0.0 if side > 0.0 else -1.0):
            return -side * INF
        edge = 0.0
    else:
        if not abs(level) < 2.0**51:  # From here on, halves are no floats.
            return level - side * (1.0 + 1e-15 * abs(level)) if abs(level) < INF else level
        level = -side * floor(-side * level)
        below = 0.0 if code == _FLOOR else 1.0 if code == _CEIL else 0.5
        edge = level - below if side > 0.0 else level + 1.0 - below
    if side * unary_jet(code, edge, p)[0] >= side * level:
        return edge
    return float(np.nextafter(edge, side * INF))


@portable
def stair_preimage(code: int, target: Interval, p: float) -> Interval:
    """Exactly the floats whose values lie in the target."""
    return _first_reaching(code, target[0], 1.0, p), _first_reaching(code, target[1], -1.0, p)


@portable_inline
def last_stair(graph: Graph) -> int:
    k = len(graph.code) - 1
    while k >= 0 and graph.code[k] not in STAIRS:
        k -= 1
    return k


@portable
def rounds_as_written(graph: Graph, k: int) -> bool:
    """Whether node k surely gives the very float that the user's code gives, if it feeds a jump.

    Libraries differ in their last digit of a curve, and in how they order and fuse a long sum.
    """
    first, end = graph.start[k], graph.start[k + 1]
    if graph.code[k] != LINEAR:
        return graph.code[k] in _CORRECTLY_ROUNDED
    constants = scaled = 0
    for edge in range(first, end):
        constants += graph.code[graph.operand[edge]] == CONSTANT
        scaled += abs(graph.weight[edge]) != 1.0
    return bool(end - first < 2 or (end - first == 2 and (constants > 0 or scaled == 0)))
