"""Bound the free variables of a polynomial that grows in every direction.

Each free variable needs a leading term c*x**d that is positive far out. Let R be the largest of
those terms at a point. A monomial with exponents a is then at most R**s in size, apart from its
coefficient, where s = sum(a/d). If the terms with s = 1 are at least m*R with m > 0, and the others
have s < 1, then the objective passes the best value for all R beyond some radius.

This assumes nothing about domains or jumps: whatever is no polynomial counts by its range.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ..operations.graph import LINEAR, Floats, ListBuilder, Operations
from ..operations.intervals import MEET, Interval, interval_add, multiply, ranges_on
from ..operations.relaxing import MUL, SQUARE
from ..operations.simplifying import product_of
from .forms import POWER

#: the variables of a monomial in order, each as often as its exponent says
Monomial = tuple[int, ...]
Polynomial = dict[Monomial, Interval]
#: a list and a box -> a proved lower bound
Minimiser = Callable[[Operations, Floats], float]
_MOST_TERMS, _HIGHEST_POWER, _MOST_SEARCHED = 3000, 30, 8
#: Coefficients are multiplied out with no outward rounding. This covers it.
_MARGIN = 1e-9


def _product(p: Polynomial, q: Polynomial) -> Polynomial | None:
    if len(p) * len(q) > 10 * _MOST_TERMS:
        return None
    result: Polynomial = {}
    for left, a in p.items():
        for right, b in q.items():
            key = tuple(sorted(left + right))
            result[key] = interval_add(result.get(key, (0.0, 0.0)), multiply(a, b))
    return result


def _expanded(source: Operations, box: Floats) -> Polynomial:
    """The objective as a polynomial in the unbounded variables, with ranges for coefficients."""
    ranges = ranges_on(source.graph, box)
    found: list[Polynomial] = []
    for k, (node, (low, high)) in enumerate(zip(source.nodes, ranges.tolist())):
        parts = [found[j] for j in node.operands]
        own: Polynomial | None = None
        if high - low < math.inf:
            pass
        elif k < source.variables:
            own = {(k,): (1.0, 1.0)}
        elif node.code == MEET:
            own = parts[0]
        elif node.code == LINEAR:
            own = {}
            for part, weight in zip(parts, node.weights):
                for key, value in part.items():
                    own[key] = interval_add(
                        own.get(key, (0.0, 0.0)), multiply((weight, weight), value)
                    )
        elif node.code in (MUL, SQUARE):
            own = _product(parts[0], parts[-1])
        elif node.code == POWER and node.parameter in range(1, _HIGHEST_POWER):
            own = parts[0]
            for _ in range(int(node.parameter) - 1):
                own = own and _product(own, parts[0])
        # A power of something that has no bounds is better known by its own range.
        if own and node.code != LINEAR and not np.isfinite(list(own.values())).all():
            own = None
        found.append(own if own and len(own) <= _MOST_TERMS else {(): (low, high)})
    return {key: value for key, value in found[source.outputs[0]].items() if value != (0.0, 0.0)}


def _leading_terms(polynomial: Polynomial, box: Floats) -> dict[int, tuple[int, float]] | None:
    """For each variable, its highest power, and the size at which that term is 1."""
    leading = {}
    for k in {k for key in polynomial for k in key}:
        degree = max((len(key) for key in polynomial if set(key) == {k}), default=0)
        low, high = polynomial[(k,) * degree] if degree else (0.0, 0.0)
        if degree % 2:  # It is positive on one side only, which the box must keep to.
            low = low if box[k, 0] >= 0.0 else -high if box[k, 1] <= 0.0 else 0.0
        if not 0.0 < low < math.inf:
            return None
        leading[k] = degree, low ** (-1.0 / degree)
    return leading


def _growth(top: dict[Monomial, float], signs: dict[int, Interval], minimise: Minimiser) -> float:
    """The least value of the top terms where the largest of the scaled variables has size 1."""
    index = {k: j for j, k in enumerate(signs)}
    mixed = {key: value for key, value in top.items() if len(set(key)) > 1}
    # Young's inequality shares each mixed term out among the leading ones.
    left = dict.fromkeys(signs, 1.0)
    degrees = {key[0]: len(key) for key in top.keys() - mixed.keys()}
    for key, value in mixed.items():
        is_square = value > 0.0 and all(key.count(k) % 2 == 0 for k in key)
        for k in () if is_square else key:
            left[k] -= abs(value) / degrees[k]
    if (least := min(left.values())) > 0.01:
        return least
    if all(len(key) == 2 for key in top):
        matrix = np.zeros((len(index),) * 2)
        for (i, j), value in top.items():
            matrix[index[i], index[j]] = value
        return float(np.linalg.eigvalsh(0.5 * (matrix + matrix.T))[0])
    if len(index) > _MOST_SEARCHED:
        return least
    builder = ListBuilder(len(index))
    terms = [(product_of(builder, [index[k] for k in key]), value) for key, value in top.items()]
    form, cube = builder.finish([builder.linear(terms)]), np.array(list(signs.values()))
    faces = [(j, end) for j in range(len(cube)) for end in cube[j] if end]
    return min(
        minimise(form, np.where(np.arange(len(cube))[:, None] == j, end, cube)) for j, end in faces
    )


def coercive_box(
    source: Operations, box: Floats, best: float, minimise: Minimiser
) -> Floats | None:
    """A smaller box that holds every point as good as `best`, if the growth gives one."""
    polynomial = _expanded(source, box)
    constant = polynomial.pop((), (0.0, 0.0))[0]
    leading = _leading_terms(polynomial, box)
    if not leading or not math.isfinite(constant + best):
        return None
    top: dict[Monomial, float] = {}
    doubt, lesser = 0.0, [(0.0, max(best - constant, 0.0) + _MARGIN * (abs(best) + abs(constant)))]
    for key, (low, high) in polynomial.items():
        share = sum(Fraction(1, leading[k][0]) for k in key)
        unit = math.prod(leading[k][1] for k in key)
        if share == 1 and len(set(key)) == 1:
            top[key] = -1.0 if len(key) % 2 and box[key[0], 1] <= 0.0 else 1.0
        elif share == 1:
            top[key], doubt = 0.5 * (low + high) * unit, doubt + 0.5 * (high - low) * unit
        elif low >= 0.0 and all(key.count(k) % 2 == 0 or box[k, 0] >= 0.0 for k in key):
            continue  # It only adds.
        elif share < 1:
            lesser.append((float(share), max(-low, high) * unit))
        else:
            return None
    if not math.isfinite(doubt + sum(top.values()) + sum(size for _, size in lesser)):
        return None
    signs = {k: (-float(box[k, 0] < 0.0), float(box[k, 1] > 0.0)) for k in sorted(leading)}
    growth = _growth(top, signs, minimise) - doubt - _MARGIN * sum(map(abs, top.values()))
    radius = 1e-6
    # Divided by R, the lesser terms only fall, so the first R that passes them serves for all.
    while growth * radius <= (1.0 + _MARGIN) * sum(size * radius**s for s, size in lesser):
        if (radius := 2.0 * radius) > 1e100 or growth <= 0.0:
            return None
    smaller = box.copy()
    for k, (degree, unit) in leading.items():
        reach = (1.0 + _MARGIN) * unit * radius ** (1.0 / degree)
        smaller[k] = np.clip([-reach, reach], *box[k])
    return smaller
