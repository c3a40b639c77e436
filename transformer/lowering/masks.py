"""A store through a mask that depends on variables becomes np.where."""

from __future__ import annotations

from dataclasses import replace

from ...runtime.rules.registry import RULES
from .. import syntax
from ..recursion import recursive
from ..references import Library
from ..syntax import Node
from . import rewrites
from .builder import Builder, Operand
from .operands import lower_all

_ONE_BY_ONE = {name for rule in RULES for name in rule.spellings}
_TESTS = ("isfinite", "isinf", "isnan", "logical_and", "logical_or", "logical_not")


def _is_condition(b: Builder, mask: Node) -> bool:
    if mask.kind == "call":
        return getattr(b.callee(mask), "dotted", "").removeprefix("numpy.") in _TESTS
    if mask.kind == "name":
        return b.fact_of(mask.label).boolean
    return mask.kind == "compare" or mask.label == "~" or mask.operators[:1] in (("&",), ("|",))


def masked_store(b: Builder, statement: Node, target: Node, value: Node) -> Node | None:
    """`y[mask] = f(x[mask])` as `y[...] = np.where(mask, f(x), y)`, for a mask on variables."""
    if target.kind != "subscript" or target.label != "item":
        return None
    array, mask = target.children
    if b.is_constant(mask) or not _is_condition(b, mask) or not b.is_inert(statement):
        return None
    sources: list[Node] = []

    @recursive
    def unmasked(node: Node) -> Node | None:
        if node.kind == "subscript" and node.label == "item" and node.children[1].key == mask.key:
            sources.append(node.children[0])
            return node.children[0]
        if node.kind == "literal" or isinstance(b.reference(node), Library):
            return node
        if not any(part.key == mask.key for part in node.walk()):
            return syntax.make("single", node, [node])
        is_step = node.kind in ("chain", "unary") and "@" not in node.operators
        callee = b.callee(node) if node.kind == "call" else None
        if not is_step and getattr(callee, "dotted", "") not in _ONE_BY_ONE:
            return None  # It might be a vector with an entry for each true element.
        parts = [part for child in node.children if (part := unmasked(child))]
        return replace(node, children=tuple(parts)) if len(parts) == len(node.children) else None

    if (whole := unmasked(value)) is None:
        return None
    others = {source.key: source for source in sources if source.key != array.key}
    aligned = syntax.make("row_mask", mask, [mask, array, *others.values()])
    everything = syntax.make("subscript", target, [array], ["", "[...]"], "slice")
    chosen = rewrites.library_call(statement, "numpy.where", [aligned, whole, array])
    return syntax.assign(statement, everything, chosen)


def lower_single(b: Builder, node: Node) -> Operand:
    """What is stored through a mask, and is not read through it, must be one number."""
    value = b.named(b.lower(node.children[0], True))
    b.emit(b.through("single", value).node)
    return value


def lower_row_mask(b: Builder, node: Node) -> Operand:
    """A mask of lower rank picks rows, where np.where would spread it over them."""
    mask, *arrays = lower_all(b, node.children, True)
    b.notes.rewrites += 1
    call = b.mc("row_mask", *(part.node for part in (mask, *arrays)))
    return Operand(call, replace(mask.fact, boolean=True))
