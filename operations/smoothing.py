"""Take out the kinks that cancel, as in abs(x)**2. They would hide second derivatives at 0."""

from __future__ import annotations

from ..runtime.rules import arithmetic, curves, pairs
from .graph import ListBuilder, Node, Operations
from .terms import Term

_ABSOLUTE, _HYPOT, _MEET = curves.absolute.code, pairs.hypot.code, arithmetic.meet.code
_SQUARE, _SQRT = arithmetic.square.code, curves.sqrt.code
_MAGNITUDES = {_ABSOLUTE, _HYPOT, _SQRT, _MEET}


def _signed(builder: ListBuilder, k: int) -> int:
    node = builder.nodes[k]
    return node.operands[0] if node.code == _ABSOLUTE else k


def _squared(builder: ListBuilder, k: int) -> int:
    node = builder.nodes[k]
    if node.code == _MEET:  # of two forms of a norm
        roots = [j for j in node.operands if builder.nodes[j].code == _SQRT]
        return _squared(builder, (roots or node.operands)[0])
    if node.code == _HYPOT:
        return builder.linear([(_squared(builder, j), 1.0) for j in node.operands])
    return node.operands[0] if node.code == _SQRT else builder.rule(_SQUARE, [_signed(builder, k)])


def _is_square(node: Node) -> bool:
    is_product = node.code == arithmetic.mul.code and len(set(node.operands)) == 1
    return node.code == _SQUARE or is_product


def smoothed(source: Operations, is_relaxed: bool = False) -> Operations:
    """A list with the same values. Unless `is_relaxed`, it serves only at points."""
    if _MAGNITUDES.isdisjoint(source.graph.code.tolist()):
        return source
    builder, new = ListBuilder(source.variables), list(range(source.variables))
    is_changed = False
    for k, node in enumerate(source.nodes[source.variables :], source.variables):
        operands = [new[j] for j in node.operands]
        if node.code == _HYPOT:
            first, second = (Term(builder, _signed(builder, j)) for j in operands)
            if is_relaxed:  # The rule of hypot needs magnitudes.
                squares = first.apply(arithmetic.square) + second.apply(arithmetic.square)
                new.append(squares.apply(curves.sqrt).node)
            else:
                new.append(first.apply(pairs.hypot, second).node)
        elif _is_square(node) and builder.nodes[operands[0]].code in _MAGNITUDES:
            new.append(_squared(builder, operands[0]))
        else:
            new.append(builder.copy(source, k, new))
            continue
        is_changed = True
    return builder.finish([new[k] for k in source.outputs]) if is_changed else source
