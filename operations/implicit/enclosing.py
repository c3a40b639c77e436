"""Enclose all roots of a system, for all its parameters in a box."""

from __future__ import annotations

import numpy as np

from ...runtime.markers import portable
from ...runtime.rules.floats import EPS, INF, larger, smaller
from ..graph import Floats, Graph
from ..intervals import at, may_be_undefined
from ..kernels import Kernel
from ..narrowing import EMPTY, between, propagate
from .newton import Linear, gauss_seidel, is_regular, linearise, middle_of, size

#: There is no root; the search was cut short; it has ended; or each p has exactly one root.
NO_ROOT, UNFINISHED, ENCLOSED, UNIQUE = range(4)
#: A part of the box is gone, may be worth splitting, or is not.
_GONE, _OPEN, _FINAL = range(3)


@portable
def _propagated(graph: Graph, box: Floats, linear: Linear) -> bool:
    bounds = linear.bounds
    for k in range(len(bounds)):
        bounds[k, 0], bounds[k, 1] = at(box, k) if k < len(box) else (-INF, INF)
    for i in range(len(linear.middle)):
        k = graph.outputs[i]
        bounds[k, 0] = larger(bounds[k, 0], -linear.noise[i])
        bounds[k, 1] = smaller(bounds[k, 1], linear.noise[i])
    if propagate(graph, bounds, linear.is_integer, 2) == EMPTY:
        return False
    for k in range(len(linear.middle)):
        box[k, 0], box[k, 1] = at(bounds, k)
    return True


@portable
def _is_settled(linear: Linear, box: Floats, regular: bool) -> bool:
    """Whether the step is all but exact, or the parameters cause most of each equation's range."""
    n, is_exact, is_theirs, is_narrow = len(linear.middle), regular, True, True
    for i in range(n):
        is_narrow &= box[i, 1] - box[i, 0] <= 1e-2 * smaller(size(at(box, i)), 1e300)
    for i in range(n):
        error = 0.0
        for j in range(n):
            low, high = at(linear.matrix[i], j)
            error += size((low - float(i == j), high - float(i == j))) * (box[j, 1] - box[j, 0])
        is_exact &= error <= 0.1 * (box[i, 1] - box[i, 0]) + 1e-13 * size(at(box, i))
        own, whole = (
            (linear.central[i, 1] - linear.central[i, 0]),
            linear.whole[i, 1] - linear.whole[i, 0],
        )
        # The noise comes from the slopes on the whole part, so a split may well lower it.
        own -= 0.0 if is_narrow else 2.0 * linear.noise[i]
        is_theirs &= 0.75 * whole <= own < INF
    return is_exact or is_theirs


@portable
def _contract(graph: Graph, box: Floats, is_exact: bool, linear: Linear) -> int:
    """Narrow one part for as long as that gains. Without `is_exact`, a change of sign is a root."""
    n, before, regular = len(linear.middle), np.empty(len(linear.middle)), False
    for _ in range(60):
        for i in range(n):
            before[i] = box[i, 1] - box[i, 0]
        linearise(graph, box, linear)
        for i in range(n):
            if linear.whole[i, 0] > linear.noise[i] or linear.whole[i, 1] < -linear.noise[i]:
                return _GONE
        regular = is_regular(linear)
        if not gauss_seidel(linear, box, regular):
            return _GONE
        if is_exact and not (regular and _is_settled(linear, box, True)):
            if not _propagated(graph, box, linear):
                return _GONE
        gains = False
        for i in range(n):
            gains |= box[i, 1] - box[i, 0] < 0.85 * before[i]
        if not gains:
            break
    return _FINAL if _is_settled(linear, box, regular) else _OPEN


@portable
def _axis(linear: Linear, box: Floats, whole: Floats) -> int:
    """The unknown whose width spreads the equations most, or -1 if none can be split."""
    n, chosen, most = len(linear.middle), -1, -1.0
    for j in range(n):
        width, first = box[j, 1] - box[j, 0], whole[j, 1] - whole[j, 0]
        score = width / first if first < INF else smaller(width, 1e6)
        if width > 64.0 * EPS * smaller(size(at(box, j)), 1e300) + 1e-18 * smaller(first, 1.0):
            if score > most:
                chosen, most = j, score
    return chosen


@portable
def _outermost(parts: Floats, states: Floats, count: int, axis: int, side: int) -> int:
    """Among equals a final one, since then that side cannot move."""
    chosen, sign = -1, 1.0 - 2.0 * side
    for k in range(count):
        if states[k] != _GONE:
            lead = sign * (parts[chosen, axis, side] - parts[k, axis, side]) if chosen >= 0 else 1.0
            chosen = k if lead > 0.0 or (not lead < 0.0 and states[k] == _FINAL) else chosen
    return chosen


@portable
def _copy(source: Floats, target: Floats, rows: int) -> None:
    for k in range(rows):
        target[k, 0], target[k, 1] = at(source, k)


@portable
def _is_unique(graph: Graph, box: Floats, inner: Floats, linear: Linear) -> bool:
    """Whether a slightly wider box holds its own Newton image, and that lies within `inner`."""
    n, wider, step = len(linear.middle), np.empty((len(box), 2)), np.empty((len(box), 2))
    _copy(box, wider, len(box))
    for _ in range(4):
        for i in range(n):
            room = 0.1 * (wider[i, 1] - wider[i, 0]) + 32.0 * EPS * size(at(wider, i)) + 1e-200
            wider[i, 0], wider[i, 1] = wider[i, 0] - room, wider[i, 1] + room
            if not room < INF:
                return False
        linearise(graph, wider, linear)
        _copy(wider, step, len(box))
        if not (is_regular(linear) and gauss_seidel(linear, step, False)):
            return False
        holds, is_inside = True, True
        for i in range(n):
            low, high = at(linear.image, i)
            holds &= wider[i, 0] < low and high < wider[i, 1]
            is_inside &= inner[i, 0] <= low and high <= inner[i, 1]
            wider[i, 0], wider[i, 1] = smaller(low, box[i, 0]), larger(high, box[i, 1])
        if holds:
            for k in range(graph.variables, len(graph.code)):
                is_inside &= not may_be_undefined(graph, k, linear.bounds)
            return is_inside
    return False


def _enclose(
    graph: Graph, box: Floats, inner: Floats, is_exact: bool, budget: int, linear: Linear
) -> int:
    """Narrow the unknowns' rows of `box` to the hull of the roots, by up to `budget` splits.

    Only parts that reach a face of the hull are split. `linear` is left as that of the hull.
    """
    n, count, is_done = len(linear.middle), 1, False
    parts, states, part = (
        np.empty((budget + 1, n, 2)),
        np.empty(budget + 1),
        np.empty((len(box), 2)),
    )
    _copy(box, part, len(box))
    states[0] = _contract(graph, part, is_exact, linear)
    _copy(part, parts[0], n)
    while not is_done and count <= budget:
        is_done = True
        for face in range(2 * n):
            k = _outermost(parts, states, count, face // 2, face % 2)
            if k < 0 or states[k] == _FINAL or count > budget:
                continue
            is_done, axis = False, _axis(linear, parts[k], box)
            if axis < 0:
                states[k] = _FINAL
                continue
            low, high = at(parts[k], axis)
            is_vast = not high - low < 1e6 * (1.0 + smaller(abs(low), abs(high)))
            cut = between(low, high) if is_vast else middle_of((low, high)) + 0.007 * (high - low)
            _copy(parts[k], parts[count], n)
            parts[k, axis, 1] = parts[count, axis, 0] = cut
            for own in (k, count):
                _copy(parts[own], part, n)
                states[own] = _contract(graph, part, is_exact, linear)
                _copy(part, parts[own], n)
            count += 1
    for face in range(2 * n):
        k = _outermost(parts, states, count, face // 2, face % 2)
        if k < 0:
            return NO_ROOT
        box[face // 2, face % 2] = parts[k, face // 2, face % 2]
    is_done |= count == 1 and states[0] == _FINAL
    outcome = UNIQUE if _is_unique(graph, box, inner, linear) else ENCLOSED
    linearise(graph, box, linear)
    return outcome if is_done or budget == 0 else UNFINISHED if outcome == ENCLOSED else outcome


ENCLOSE_ROOTS = Kernel(_enclose, "operations-enclose_roots")
