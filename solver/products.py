"""Multiply linear constraints by variables (the reformulation-linearisation technique).

The new rows are redundant, but they tie together products that the LP would relax one by one.
"""

from __future__ import annotations

import numpy as np

from ..operations.graph import CONSTANT, LINEAR, Floats, ListBuilder, Operations
from ..operations.relaxing import MUL, SQUARE
from ..operations.simplifying import ONE, Terms, sum_of

#: An equality is multiplied where at least this share of the products exists already.
_KNOWN_SHARE = 0.3
_MOST_NEW_PRODUCTS, _MOST_ROWS = 120, 200


def with_product_rows(
    source: Operations, ranges: Floats, bounds: Floats
) -> tuple[Operations, Floats]:
    """The list with more outputs, and the ranges of all its constraints."""
    builder, size = ListBuilder(source.variables), source.variables
    outputs, limits = builder.include(source), ranges.tolist()
    products = {
        (min(node.operands), max(node.operands)): k
        for k, node in enumerate(builder.nodes)
        if node.code in (MUL, SQUARE) and max(node.operands) < size
    }
    partners: dict[int, set[int]] = {}
    for a, b in products:
        partners.setdefault(a, set()).add(b)
        partners.setdefault(b, set()).add(a)
    allowed = len(products) + _MOST_NEW_PRODUCTS

    def product(a: int, b: int) -> int:
        key = min(a, b), max(a, b)
        return products.setdefault(key, builder.rule(SQUARE if a == b else MUL, sorted({a, b})))

    for row, (low, high) in zip(source.outputs[1:], ranges.tolist()):
        node = source.nodes[row]
        if node.code != LINEAR or low != high:
            continue
        terms = {
            k: w for k, w in zip(node.operands, node.weights) if source.nodes[k].code != CONSTANT
        }
        constants = sum(
            w * source.nodes[k].parameter
            for k, w in zip(node.operands, node.weights)
            if k not in terms
        )
        if not terms or max(terms) >= size:
            continue
        for y in sorted({y for x in terms for y in partners.get(x, ())}):
            known = len(partners[y] & terms.keys())
            fits = (
                len(products) + len(terms) - known <= allowed
                and len(limits) < len(ranges) + _MOST_ROWS
            )
            is_bounded = np.isfinite(bounds[[y, *terms]]).all()
            if fits and (
                known == len(terms) or (is_bounded and known >= max(2, _KNOWN_SHARE * len(terms)))
            ):
                times_y: Terms = {product(x, y): weight for x, weight in terms.items()}
                outputs.append(sum_of(builder, {**times_y, y: constants - low, ONE: 0.0}))
                slack = 1e-15 * (abs(constants) + abs(low)) * min(np.abs(bounds[y]).max(), 1e6)
                limits.append([-slack, slack])
    return builder.finish(outputs), np.array(limits).reshape(-1, 2)
