"""A residual may change sign by a jump, as the gradient does at a minimum on a kink.

The answer then follows the place of that jump. As in Filippov's sliding motion, each such jump
becomes one more unknown, which lies between its sides, and its place one more equation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...runtime.rules import pairs
from ..derivatives import lineariser
from ..graph import Floats, ListBuilder, Operations
from ..intervals import SELECT, ranges_on
from ..terms import Term

_CLAMPS = (pairs.minimum.code, pairs.maximum.code)


class Linearised(NamedTuple):
    """Smooth equations that an answer solves: their unknowns, and the Jacobian in all variables."""

    residual: Operations
    unknowns: Floats
    rows: Floats


def around_root(residual: Operations, x: Floats) -> Floats | None:
    """All nodes' ranges on a small box about the unknowns that may hold a root, if there is one."""
    size, outputs = len(residual.outputs), residual.graph.outputs
    for share in (1e-8, 1e-7, 1e-6, 1e-5, 1e-4):
        reach = share * (1.0 + np.abs(x)) * (np.arange(len(x)) < size)
        near = ranges_on(residual.graph, np.stack([x - reach, x + reach], 1))
        if ((near[outputs, 0] <= 0.0) & (near[outputs, 1] >= 0.0)).all():
            return near
    return None


def _switches(residual: Operations, near: Floats) -> list[frozenset[int]]:
    """For each node, the undecided jumps that it depends on."""
    found: list[frozenset[int]] = []
    for k, node in enumerate(residual.nodes):
        own = frozenset[int]().union(*(found[j] for j in node.operands))
        is_undecided = node.jumps and node.code != SELECT and near[k, 1] - near[k, 0] > 1e-5
        found.append(own | {k} if is_undecided else own)
    return found


def _unclamped(residual: Operations, k: int, near: Floats, switches: list[frozenset[int]]) -> int:
    """The side of a min or max that makes it 0. If both can, one with no jump."""
    while switches[k] and residual.nodes[k].code in _CLAMPS:
        sides = residual.nodes[k].operands
        k = min(sides, key=lambda j: (not near[j, 0] <= 0.0 <= near[j, 1], len(switches[j])))
    return k


def _sliding(
    residual: Operations, rows: list[int], jumps: list[int], free: list[bool], values: Floats
) -> Operations:
    """The new unknowns come after the old. `free` says which nodes depend on them."""
    size, builder = len(rows), ListBuilder(residual.variables + len(jumps))
    new = [*range(size), *range(size + len(jumps), builder.variables)]
    for k, node in enumerate(residual.nodes[residual.variables :], residual.variables):
        if k in jumps:
            new.append(size + jumps.index(k))
        elif node.code == SELECT and free[node.operands[0]]:
            share, first, second = (Term(builder, new[j]) for j in node.operands)
            new.append((share * first + (1.0 - share) * second).node)
        else:
            new.append(builder.copy(residual, k, new))
    arguments = dict.fromkeys(residual.nodes[k].operands[0] for k in jumps)
    places = [(Term(builder, new[k]) - float(values[k])).node for k in arguments]
    return builder.finish([*(new[k] for k in rows), *places], keep_domains=False)


def on_jumps(residual: Operations, x: Floats, near: Floats, values: Floats) -> Linearised | None:
    """From all nodes' ranges near an answer, and their values at it. None if it is on no jump."""
    switches = _switches(residual, near)
    if not any(switches[k] for k in residual.outputs):
        return None
    outputs = [_unclamped(residual, k, near, switches) for k in residual.outputs]
    size, jumps = len(outputs), sorted(frozenset[int]().union(*(switches[k] for k in outputs)))
    smooth = _sliding(residual, outputs, jumps, list(map(bool, switches)), values)
    x, end = np.insert(x, size, near[jumps].mean(axis=1)), size + len(jumps)
    linearised = lineariser(smooth)
    for _ in range(6):  # The equations are linear in each new unknown.
        found, rows = linearised(x)
        if not (jumps and np.isfinite(rows).all()):
            break
        x[size:end] -= np.linalg.lstsq(rows[:size, size:end], found[:size])[0]
    return Linearised(smooth, x[:end], rows)


def left_inverse(matrix: Floats, size: int) -> Floats:
    """NaN unless the equations fix the first `size` unknowns. Jumps at one place may be loose."""
    nothing = np.full(matrix.T.shape, np.nan)
    if not np.isfinite(matrix).all():
        return nothing
    if matrix.shape == (size, size):
        try:
            return np.asarray(np.linalg.inv(matrix), float)
        except np.linalg.LinAlgError:
            return nothing
    rows = np.abs(matrix).max(axis=1, keepdims=True) + 1e-300
    columns = np.abs(matrix / rows).max(axis=0) + 1e-300
    scaled = matrix / rows / columns
    inverse = np.linalg.pinv(scaled, 1e-10)
    is_fixed = np.allclose((inverse @ scaled)[:size], np.eye(size, len(inverse)), atol=1e-6)
    return inverse / rows.T / columns[:, None] if is_fixed else nothing
