"""The linear parts of residuals and constraints: their multipliers, and what they rule out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...operations.graph import Floats
from ...runtime.markers import outlined, portable, portable_inline
from ...runtime.rules.floats import EPS, INF, larger, smaller
from .quadratics import Quadratic, cut, dot, minimise

_NEWTON_STEPS = 8


class Lines(NamedTuple):
    """Row j stays within an error of `value[j] + slopes[j] @ t`. Row 0 is the objective's rest."""

    value: Floats
    slopes: Floats
    #: the two parts of the error: the model's remainder, and its curved terms
    remainder: Floats
    curved: Floats
    #: A row costs `weight` times the square of its distance from its zone.
    weight: Floats
    zones: Floats
    multipliers: Floats
    #: scratch: each row's value at the point, its change along a step, and the point before
    now: Floats
    change: Floats
    start: Floats

    @classmethod
    def of_size(cls, rows: int, size: int) -> Lines:
        value, remainder, curved, weight, *rest = np.zeros((7, rows))
        slopes, zones = np.zeros((rows, size)), np.zeros((rows, 2))
        multipliers, now, change = rest
        return cls(
            value,
            slopes,
            remainder,
            curved,
            weight,
            zones,
            multipliers,
            now,
            change,
            np.zeros(size),
        )


@portable_inline
def _excess(lines: Lines, j: int, value: float) -> float:
    return value - smaller(larger(value, lines.zones[j, 0]), lines.zones[j, 1])


@portable
def add_outer(matrix: Floats, weight: float, row: Floats) -> None:
    for i in range(len(row)):
        factor = weight * row[i]
        for k in range(len(row)):
            matrix[i, k] += factor * row[k]


@outlined
def _derivative(lines: Lines, length: float) -> float:
    total: float = lines.change[0]
    for j in range(1, len(lines.value)):
        excess = _excess(lines, j, lines.now[j] + length * lines.change[j])
        total += 2.0 * lines.weight[j] * excess * lines.change[j]
    return total


@outlined
def find_multipliers(lines: Lines, q: Quadratic) -> None:
    """Minimise the first row plus the others' costs on the cube, by Newton's method from `q.point`.

    The multipliers are the costs' slopes there. Any would give a valid bound.
    """
    rows, size = len(lines.value), len(q.point)
    for turn in range(_NEWTON_STEPS + 1):
        q.matrix[:], scale, switched = 0.0, 0.0, turn == 0
        for k in range(size):
            q.slope[k], lines.start[k] = lines.slopes[0, k], q.point[k]
        for j in range(1, rows):
            lines.now[j] = lines.value[j] + dot(lines.slopes[j], q.point)
            multiplier = 2.0 * lines.weight[j] * _excess(lines, j, lines.now[j])
            switched |= (multiplier == 0.0) != (lines.multipliers[j] == 0.0)
            lines.multipliers[j] = multiplier
        if turn == _NEWTON_STEPS or not switched:
            break
        for j in range(1, rows):
            if lines.multipliers[j] != 0.0:
                add_outer(q.matrix, lines.weight[j], lines.slopes[j])
                for k in range(size):
                    q.slope[k] += lines.multipliers[j] * lines.slopes[j, k]
        for k in range(size):
            scale += abs(q.slope[k])
        for k in range(size):
            q.matrix[k, k] += 1e-13 * q.matrix[k, k] + 1e-9 * scale + 1e-300
            q.slope[k] -= 2.0 * dot(q.matrix[k], q.point)
        minimise(q)
        for k in range(size):
            q.step[k] = q.point[k] - lines.start[k]
        for j in range(rows):
            lines.change[j] = dot(lines.slopes[j], q.step)
        # The derivative along the step is piecewise linear and rises.
        low, high, below, above = 0.0, 1.0, _derivative(lines, 0.0), _derivative(lines, 1.0)
        for _ in range(14 if above > -0.01 * below > 0.0 else 0):
            length = 0.5 * (low + high) if high > 0.1 or low else 0.1 * high
            low, high = (length, high) if _derivative(lines, length) < 0.0 else (low, length)
            if high - low < 0.01 * high:
                break
        for k in range(size if high < 1.0 else 0):
            q.point[k] = lines.start[k] + high * q.step[k]


@outlined
def narrow(slopes: Floats, low: float, high: float, limits: Floats) -> None:
    """Keep the part of `limits` where `slopes @ t` may lie between low and high."""
    least = most = size = 0.0
    for k in range(len(slopes)):
        ends = slopes[k] * limits[k, 0], slopes[k] * limits[k, 1]
        least, most = least + smaller(ends[0], ends[1]), most + larger(ends[0], ends[1])
        size += abs(slopes[k])
    rounding = 4.0 * EPS * len(slopes) * size
    rise, fall = high - least + rounding, most - low + rounding
    for k in range(len(slopes) if smaller(rise, fall) < 2.0 * size < INF else 0):
        if slopes[k] > 0.0:
            cut(limits, k, limits[k, 1] - fall / slopes[k], limits[k, 0] + rise / slopes[k])
        elif slopes[k] < 0.0:
            cut(limits, k, limits[k, 1] + rise / slopes[k], limits[k, 0] - fall / slopes[k])
