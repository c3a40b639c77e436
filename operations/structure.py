"""Structure in a list: its separators, and its coefficients if it is quadratic."""

from __future__ import annotations

from collections.abc import Sequence

from ..runtime.rules import arithmetic, curves
from .graph import CONSTANT, LINEAR, ListBuilder, Operations
from .relaxing import MUL
from .simplifying import ONE, Collector, feeds_jumps, product_of

#: (i, j) -> the coefficient of x[i]*x[j], with i <= j, where ONE stands for the number 1
Polynomial = dict[tuple[int, int], float]


def _extend_masks(builder_nodes: Sequence[object], masks: list[int]) -> None:
    for node in builder_nodes[len(masks) :]:
        mask = 0
        for source in node.sources:  # type: ignore[attr-defined]
            mask |= masks[source]
        masks.append(mask)


def variable_masks(source: Operations) -> list[int]:
    """For each node, a bit for each variable that it depends on."""
    masks = [1 << k for k in range(source.variables)]
    _extend_masks(source.nodes, masks)
    return masks


def bits(mask: int) -> list[int]:
    found = []
    while mask:
        found.append((mask & -mask).bit_length() - 1)
        mask &= mask - 1
    return found


def components(masks: Sequence[int]) -> list[list[int]]:
    """The positions of the masks, in groups that are linked by shared bits."""
    groups: list[tuple[int, list[int]]] = []
    seen = 0
    for position, mask in enumerate(masks):
        members = [position]
        if mask & seen:
            linked = [group for group in groups if group[0] & mask]
            groups = [group for group in groups if not group[0] & mask]
            for other, positions in linked:
                positions += members
                mask, members = mask | other, positions
        groups.append((mask, members))
        seen |= mask
    return sorted(sorted(members) for _, members in groups)


def regrouped(original: Operations) -> Operations:
    """An equal list, where the terms or factors that share variables have a node of their own."""
    source = Collector(original, shared_terms=0).run()  # A shared sum may be a separator.
    masks, uses, exact = variable_masks(source), source.uses(), feeds_jumps(source)
    builder, new = ListBuilder(source.variables), list(range(source.variables))
    factors: dict[int, list[int]] = {}
    inner = {j for n in source.nodes if n.code == MUL for j in n.operands if uses[j] == 1}
    for k in range(source.variables, len(source.nodes)):
        node = source.nodes[k]
        new.append(builder.copy(source, k, new))
        if exact[k] or node.code not in (LINEAR, MUL):
            continue
        parts = list(node.operands)
        if node.code == MUL:
            first, second = (factors.pop(j, [j]) if j in inner else [j] for j in parts)
            first += second
            factors[k] = parts = first
        groups = [] if node.code == MUL and k in inner else components([masks[j] for j in parts])
        if len(groups) < 2 or len(groups) == len(parts):
            continue
        if node.code == MUL:
            new[k] = product_of(
                builder, [product_of(builder, [new[parts[j]] for j in g]) for g in groups]
            )
        else:
            sums = [builder.linear((new[parts[j]], node.weights[j]) for j in g) for g in groups]
            new[k] = builder.linear((total, 1.0) for total in sums)
    return builder.finish([new[k] for k in source.outputs])


def separators(source: Operations) -> dict[int, int]:
    """The operations through which alone their variables act, each with its variables' mask.

    They are the nodes that post-dominate every variable they depend on.
    """
    end = len(source.nodes)
    dominator = [-1] * end  # the nearest node on every path to the outputs, or `end`
    uses = source.uses()
    for k in (*source.outputs, *(k for k in range(end) if not uses[k])):
        dominator[k] = end
    for k in range(end - 1, -1, -1):
        for operand in source.nodes[k].sources:
            a, b = k, dominator[operand]
            while b not in (-1, a):
                a, b = (dominator[a], b) if a < b else (a, dominator[b])
            dominator[operand] = a
    covered = [1] * source.variables + [0] * (end + 1 - source.variables)
    for k in range(end):
        covered[dominator[k]] += covered[k]
    masks = variable_masks(source)
    return {
        k: masks[k] for k in range(source.variables, end) if 0 < covered[k] == masks[k].bit_count()
    }


def _product(x: Polynomial, y: Polynomial) -> Polynomial | None:
    result: Polynomial = {}
    for left, a in x.items():
        for right, b in y.items():
            _, none, i, j = sorted((*left, *right))
            if none != ONE:
                return None
            result[i, j] = result.get((i, j), 0.0) + a * b
    return result


def polynomials(source: Operations) -> list[Polynomial | None]:
    """Each node as a polynomial of degree two at most, or None if it is not one."""
    found: list[Polynomial | None] = [{(ONE, k): 1.0} for k in range(source.variables)]
    for node in source.nodes[source.variables :]:
        parts = [part for k in node.operands if (part := found[k]) is not None]
        weights = [1 / node.parameter] if node.code == arithmetic.divide_by.code else node.weights
        own: Polynomial | None = None
        if len(parts) < len(node.operands):
            pass
        elif node.code == CONSTANT or (node.code == curves.power.code and node.parameter == 0.0):
            own = {(ONE, ONE): node.parameter if node.code == CONSTANT else 1.0}
        elif node.code == LINEAR or weights:
            own = {}
            for part, weight in zip(parts, weights):
                for key, value in part.items():
                    own[key] = own.get(key, 0.0) + weight * value
            own = {key: value for key, value in own.items() if value}
        elif node.code in (MUL, arithmetic.square.code):
            own = _product(parts[0], parts[-1])
        found.append(own)
    return found
