"""Give parts of a sum a second, equal form that bounds better. A MEET node joins the two.

A convex or concave quadratic becomes a sum of squares, whose tangents are exact. A polynomial
in one value gets Horner's form, which has a sign far from 0 even on an unbounded interval.
"""

from __future__ import annotations

import numpy as np

from ..operations.graph import LINEAR, Floats, ListBuilder, Node, Operations
from ..operations.intervals import MEET
from ..operations.relaxing import MUL, SQUARE
from ..operations.simplifying import ONE, Terms, feeds_jumps, grouped, sum_of
from ..operations.structure import components
from ..runtime.rules import curves

POWER = curves.power.code
_LARGEST_BLOCK = 300


def _squares(matrix: Floats) -> list[tuple[float, Floats]] | None:
    """(d, v) with matrix = sum of d*outer(v, v), if all d have one sign. Pivoted elimination."""
    sign, size = np.sign(np.trace(matrix)), np.abs(matrix).max()
    rest, found = sign * matrix, []
    while sign and rest.diagonal().max() > 1e-12 * size:
        k = int(rest.diagonal().argmax())
        pivot, column = rest[k, k], rest[k] / rest[k, k]
        found.append((float(sign * pivot), np.where(np.abs(column) > 1e-15, column, 0.0)))
        rest = rest - pivot * np.outer(column, column)
        rest[k] = rest[:, k] = 0.0
    return found if sign and np.abs(rest).max() <= 1e-14 * size else None


def _as_squares(builder: ListBuilder, terms: Terms) -> int | None:
    if not any(builder.nodes[k].code == SQUARE for k in terms):
        return None
    values = sorted({operand for k in terms for operand in builder.nodes[k].operands})
    if not 1 < len(values) <= _LARGEST_BLOCK:
        return None
    position, matrix = {k: j for j, k in enumerate(values)}, np.zeros((len(values),) * 2)
    for k, weight in terms.items():
        operands = builder.nodes[k].operands
        matrix[position[operands[0]], position[operands[-1]]] += weight
    squares = _squares(0.5 * (matrix + matrix.T))
    if squares is None:
        return None
    sums = [sum_of(builder, dict(zip(values, column.tolist()))) for _, column in squares]
    return sum_of(builder, {builder.rule(SQUARE, [k]): d for k, (d, _) in zip(sums, squares)})


def _monomial(node: Node, k: int) -> tuple[int, int]:
    """A term's base and degree."""
    if node.code == SQUARE:
        return node.operands[0], 2
    is_integer = node.code == POWER and node.parameter % 1 == 0 and 2 < node.parameter < 100
    return (node.operands[0], int(node.parameter)) if is_integer else (k, 1)


def _as_horner(builder: ListBuilder, base: int, coefficients: dict[int, float]) -> int:
    degrees = sorted(coefficients, reverse=True)
    inner: Terms = {ONE: coefficients[degrees[0]]}
    for degree, following in zip(degrees, [*degrees[1:], 0]):
        gap = degree - following
        factor = (
            base
            if gap == 1
            else builder.rule(SQUARE, [base])
            if gap == 2
            else builder.rule(POWER, [base], gap)
        )
        if len(inner) == 1:
            inner = {factor: inner[ONE]}
        else:
            inner = {builder.rule(MUL, [sum_of(builder, inner), factor]): 1.0}
        inner[ONE] = coefficients.get(following, 0.0)
    return sum_of(builder, inner)


def _enriched(builder: ListBuilder, terms: Terms, bounds: dict[int, float]) -> Terms:
    """`bounds` has the largest magnitude of each term."""
    result = dict(terms)

    def join(part: Terms, other: int) -> None:
        size = sum(abs(weight) * bounds[k] for k, weight in part.items())
        slack = 1e-13 * size if size < 1e9 else 1e-9  # The two forms differ by rounding.
        for k in part:
            del result[k]
        result[builder.rule(MEET, [sum_of(builder, part), other], slack)] = 1.0

    products = [k for k in terms if builder.nodes[k].code in (MUL, SQUARE)]
    masks = [sum(1 << j for j in builder.nodes[k].operands) for k in products]
    for group in components(masks):
        part = {products[j]: terms[products[j]] for j in group}
        if (other := _as_squares(builder, part)) is not None:
            join(part, other)
    monomials = {k: _monomial(builder.nodes[k], k) for k in result if k in terms}
    for group in grouped(list(monomials), lambda k: monomials[k][0]):
        if len(group) > 1 and any(bounds[k] == np.inf for k in group):
            coefficients = {monomials[k][1]: terms[k] for k in group}
            join(
                {k: terms[k] for k in group},
                _as_horner(builder, monomials[group[0]][0], coefficients),
            )
    return result


def with_second_forms(source: Operations, ranges: Floats) -> Operations:
    builder, new = ListBuilder(source.variables), list(range(source.variables))
    sizes, exact = np.abs(ranges).max(axis=1, initial=0.0).tolist(), feeds_jumps(source)
    for k in range(source.variables, len(source.nodes)):
        node = source.nodes[k]
        terms = {new[j]: weight for j, weight in zip(node.operands, node.weights)}
        if node.code == LINEAR and not exact[k] and len(terms) == len(node.operands):
            bounds = {new[j]: sizes[j] for j in node.operands}
            new.append(sum_of(builder, _enriched(builder, terms, bounds)))
        else:
            new.append(builder.copy(source, k, new))
    return builder.finish([new[k] for k in source.outputs])
