"""Bound a polynomial from below on the cube [-1, 1]^n, through a convex quadratic under it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...operations.graph import Floats, Ints
from ...runtime.markers import outlined, portable
from ...runtime.rules.floats import EPS, INF, larger, smaller


class Quadratic(NamedTuple):
    """slope @ t + t @ matrix @ t, and the scratch for minimising it."""

    slope: Floats
    matrix: Floats
    point: Floats
    gradient: Floats
    factor: Floats
    step: Floats
    is_held: Ints

    @classmethod
    def of_size(cls, size: int) -> Quadratic:
        slope, point, gradient, step = np.zeros((4, size))
        matrix, factor = np.zeros((2, size, size))
        return cls(slope, matrix, point, gradient, factor, step, np.zeros(size, np.int64))


@outlined
def factorise(matrix: Floats, is_held: Ints, factor: Floats) -> bool:
    """Cholesky's factor, as if held variables had unit rows. Returns whether there is one."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            entry = float(i == j) if is_held[i] or is_held[j] else matrix[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if j == i and not entry > 0.0:
                return False
            factor[i, j] = math.sqrt(entry) if j == i else entry / factor[j, j]
    return True


@outlined
def solve(factor: Floats, x: Floats) -> None:
    for i in range(len(x)):
        for k in range(i):
            x[i] -= factor[i, k] * x[k]
        x[i] /= factor[i, i]
    for i in range(len(x) - 1, -1, -1):
        for k in range(i + 1, len(x)):
            x[i] -= factor[k, i] * x[k]
        x[i] /= factor[i, i]


@portable
def dot(x: Floats, y: Floats) -> float:
    total = 0.0
    for k in range(len(x)):
        total += x[k] * y[k]
    return total


@outlined
def minimise(q: Quadratic) -> None:
    """Move the point to a convex quadratic's minimum, by active sets. Leaves its gradient."""
    size, is_at_least = len(q.point), False
    for k in range(size):
        q.is_held[k] = abs(q.point[k]) == 1.0
    for turn in range(3 * size + 4):
        freed, pull = -1, 0.0
        for k in range(size):
            q.gradient[k] = q.slope[k] + 2.0 * dot(q.matrix[k], q.point)
            if q.is_held[k] and q.gradient[k] * q.point[k] > pull:
                freed, pull = k, q.gradient[k] * q.point[k]
        if is_at_least and freed >= 0:
            q.is_held[freed] = 0
        if (is_at_least and freed < 0) or turn == 3 * size + 3:
            break
        if not factorise(q.matrix, q.is_held, q.factor):
            break
        for k in range(size):
            q.step[k] = 0.0 if q.is_held[k] else -0.5 * q.gradient[k]
        solve(q.factor, q.step)
        length, blocking = 1.0, -1
        for k in range(size):
            if abs(q.point[k] + length * q.step[k]) > 1.0:
                length, blocking = (math.copysign(1.0, q.step[k]) - q.point[k]) / q.step[k], k
        for k in range(size):
            q.point[k] = smaller(larger(q.point[k] + length * q.step[k], -1.0), 1.0)
        is_at_least = blocking < 0
        if blocking >= 0:
            q.point[blocking], q.is_held[blocking] = math.copysign(1.0, q.step[blocking]), 1


@portable
def _collect(factors: Ints, terms: Floats, q: Quadratic, losses: Floats) -> float:
    """A higher monomial is no larger than the mean of its variables' squares."""
    q.slope[:], q.matrix[:] = 0.0, 0.0
    size: float = abs(terms[0])
    for j in range(1, len(factors)):
        own, term, degree = factors[j], terms[j], 1
        while own[degree] >= 0:
            degree += 1
        size += abs(term)
        if degree == 1:
            q.slope[own[0]] = term
        elif degree == 2:
            q.matrix[own[0], own[1]] += 0.5 * term
            q.matrix[own[1], own[0]] += 0.5 * term
        for k in own[: degree if degree > 2 else 0]:
            q.matrix[k, k] -= abs(term) / degree
            losses[k] += abs(term) / degree
    return size


@portable
def _move_to_faces(q: Quadratic) -> float:
    """Where it is monotone in a variable, keep only its least slope. Returns the constant."""
    constant, size = 0.0, len(q.slope)
    for turn in range(2 * size):
        k, swing = turn % size, 0.0
        for entry in q.matrix[k]:
            swing += 2.0 * abs(entry)
        if 0.0 < swing <= abs(q.slope[k]):
            face, least = -math.copysign(1.0, q.slope[k]), abs(q.slope[k]) - swing
            constant += q.matrix[k, k] - swing
            for j in range(size):
                q.slope[j] += 2.0 * face * q.matrix[k, j]
                q.matrix[k, j] = q.matrix[j, k] = 0.0
            q.slope[k] = -face * least
    return constant


@portable
def _make_convex(q: Quadratic, ridge: float, losses: Floats) -> float:
    """Add multiples of t**2 - 1, up to those that make the diagonal dominate. Returns their sum."""
    size, total, share = len(q.slope), 0.0, 0.0
    q.is_held[:] = 0
    for k in range(size):
        added = larger(-q.matrix[k, k], 0.0) + ridge
        q.matrix[k, k] += added
        q.step[k], total, losses[k] = -2.0 * q.matrix[k, k], total + added, losses[k] + added
        for entry in q.matrix[k]:
            q.step[k] += abs(entry)
    while share < 4.0 and not factorise(q.matrix, q.is_held, q.factor):
        more = larger(0.6 * share, 0.01)
        share += more
        for k in range(size):
            added = more * larger(q.step[k], 0.0) + ridge
            q.matrix[k, k] += added
            total, losses[k] = total + added, losses[k] + added
    return total if share < 4.0 else INF


@portable
def cut(limits: Floats, k: int, low: float, high: float) -> None:
    limits[k, 0], limits[k, 1] = larger(low, limits[k, 0]), smaller(high, limits[k, 1])


@outlined
def least_value(
    factors: Ints, terms: Floats, level: float, q: Quadratic, limits: Floats, losses: Floats
) -> float:
    """A lower bound. It also narrows `limits` to where the polynomial may be below the level.

    `losses` gets each variable's part in what the bound may have lost.
    """
    size = _collect(factors, terms, q, losses)
    if not 0.0 < size < 1e150:
        return 0.0 if size == 0.0 else -INF
    bound: float = terms[0] + _move_to_faces(q) - 4.0 * EPS * len(terms) * size
    bound -= _make_convex(q, 1e-13 * (size - abs(terms[0])) + 1e-16 * size, losses)
    q.point[:] = 0.0
    minimise(q)
    # Its tangent plane lies under it, however far from its minimum the point is.
    for k in range(len(q.point)):
        bound += 0.5 * q.point[k] * (q.slope[k] - q.gradient[k]) - abs(q.gradient[k])
    gap = level - bound
    q.is_held[:] = 0
    is_definite = 0.0 < gap < INF and factorise(q.matrix, q.is_held, q.factor)
    for k in range(len(q.point) if is_definite else 0):
        q.step[:], q.step[k] = 0.0, 1.0
        solve(q.factor, q.step)
        reach, slope = 1.02 * math.sqrt(gap * abs(q.step[k])), q.gradient[k]
        cut(limits, k, q.point[k] - reach, q.point[k] + reach)
        if abs(slope) > 0.5 * gap:
            cut(limits, k, 1.0 + gap / slope if slope < 0.0 else -1.0, 1.0)
            cut(limits, k, -1.0, gap / slope - 1.0 if slope > 0.0 else 1.0)
    return bound
