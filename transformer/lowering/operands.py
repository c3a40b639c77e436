"""What every kind of expression needs: the order of operands, operators, and conditions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from ...runtime.cells.conversions import INDEX_ADVICE
from .. import making, syntax
from ..analysis.activity import CONSTANT, MIXED, Fact
from ..references import Definition
from ..syntax import Node
from .builder import Builder, Operand

_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "**": "power"}
_LOGICAL = {"&": "both", "|": "either"}
_OPERATOR_ADVICE = {"%": "Write x - c * np.floor(x / c).", "//": "Write np.floor(x / c)."}


def bare(value: Operand) -> Operand:
    """An argument without its `name=` or `*`."""
    is_wrapped = value.node.kind in ("keyword", "starred")
    return replace(value, node=value.node.children[0]) if is_wrapped else value


def rewrapped(argument: Operand, value: Operand) -> Operand:
    """Another value, with the `name=` or `*` of this argument."""
    if argument.node.kind not in ("keyword", "starred"):
        return value
    return replace(value, node=replace(argument.node, children=(value.node,)))


def lower_all(b: Builder, nodes: Sequence[Node], share: bool = False) -> list[Operand]:
    """Lower operands from left to right. One that later code could disturb gets a name first."""
    operands, marks = [], []
    for node in nodes:
        operands.append(b.lower(node, share))
        marks.append((len(b.code), len(b.changes)))
    # What goes into a step may be moved, repeated or dropped, so its effects happen now.
    settles = any(operand.effect for operand in operands) and any(map(b.level, operands))
    rebound, pinned = set[str](), False
    for k in range(len(nodes) - 1, -1, -1):
        node, operand, (position, changes) = nodes[k], operands[k], marks[k]
        inner = node.children[0] if node.kind in ("keyword", "starred") else node
        disturbed = operand.effect or len(b.changes) > changes
        waits = pinned or len(b.code) > position or (settles and operand.effect)
        is_rebound = bool(rebound & (inner.reads | inner.binds))  # `(a := ...)` is read as `a`
        is_fixed = inner.kind == "literal" or bare(operand).is_atom() or operand.fact.reference
        if is_rebound or (waits and disturbed and not is_fixed):
            operands[k], pinned = rewrapped(operand, b.copied(bare(operand), position)), True
        rebound |= node.binds
    return operands


def as_written(node: Node, parts: Sequence[Operand], fact: Fact, label: str = "") -> Operand:
    """The user's node around lowered parts. `label` says which library's function it calls."""
    children = tuple(part.node for part in parts)
    lowered = replace(node, children=children, label=label or node.label)
    return Operand(lowered, fact, any(part.effect for part in parts))


def made_here(b: Builder, node: Node, value: Operand) -> Operand:
    """Give a new object its site. If variables get stored in it, let it take them."""
    site = b.site(node)
    value = replace(value, fact=replace(value.fact, sites=value.fact.sites | site))
    return b.through("widen", value) if b.heap.levels.keys() & site else value


def stand_in(b: Builder, origin: Node, value: Operand) -> Node:
    """A node for a value that is already lowered, for use in a rewrite."""
    value = b.named(value)
    if value.node.kind == "literal":
        return syntax.literal(origin, value.node.label)
    b.facts[value.node.label] = value.fact
    return syntax.make("code", origin, pieces=[value.node.label], label=value.node.label)


def indexed(b: Builder, node: Node) -> list[Operand]:
    """The object and the indices of a subscript."""
    owner, *indices = lower_all(b, node.children)
    checked = [
        b.constant(part, index, "a mask" if index.fact.boolean else "an index", INDEX_ADVICE)
        for part, index in zip(node.children[1:], indices)
    ]
    return [accessed(b, owner), *checked]


def accessed(b: Builder, owner: Operand) -> Operand:
    """An object that is indexed, or a part of which is assigned."""
    is_object = b.analysis.takes_objects or (b.level(owner) and b.may_overload(owner.fact))
    return b.through("accessed", owner) if is_object else owner


def _is_power_of_two(node: Node) -> bool:
    is_plain = node.kind == "literal" and node.label.replace(".", "", 1).isdecimal()
    return is_plain and math.frexp(float(node.label))[0] == 0.5


def special(b: Builder, node: Node, operator: str, *operands: Operand) -> Operand:
    """An operator that the operands may have of their own, and numbers have no step for."""
    return b.step(node, "special", [Operand(making.string(operator)), *operands])


def operate(b: Builder, node: Node, operator: str, x: Operand, y: Operand, share: bool) -> Operand:
    """A binary operator with an operand that depends on a variable."""
    truths = x.fact.boolean and y.fact.boolean
    if operator in ("+", "-") and truths:
        return b.refuse(
            node,
            "conditions are added, which Python counts and NumPy takes as `or`",
            "Write `|` for `or`, or multiply one condition by 1.0 to count.",
        )
    if operator in _ARITHMETIC:
        result = b.step(node, _ARITHMETIC[operator], [x, y], truths and operator == "*", share)
        if operator in ("+", "*"):  # joining and repeating lists keeps what they hold
            held = [b.heap.contents.get(s, ()) for v in (x, y) for s in b.heap.same(v.fact)]
            if any(held):
                b.heap.hold(result.fact.sites, Fact(sites=frozenset().union(*held)))
        return result
    if operator == "@":
        return b.step(node, "matmul", [x, y], share=share)
    if b.analysis.takes_objects and not (x.fact.boolean or y.fact.boolean):
        return special(b, node, operator, x, y)
    if operator in ("%", "//") and _is_power_of_two(y.node):
        if operator == "%":
            return b.step(node, "remainder", [x, y], share=share)
        return b.step(node, "floor", [b.step(node, "div", [x, y])], share=share)
    if operator in _LOGICAL and (x.fact.boolean or y.fact.boolean):
        return b.step(node, _LOGICAL[operator], [x, y], True, share)
    if operator == "^" and truths:
        return b.step(node, "not_equal", [x, y], True, share)
    advice = _OPERATOR_ADVICE.get(operator, "It applies to constants and to conditions only.")
    if max(b.level(x), b.level(y)) == MIXED:  # They may be constants after all.
        sides = [b.constant(node, z, f"an operand of `{operator}`", advice, True) for z in (x, y)]
        joined = making.binary(sides[0].node, operator, sides[1].node)
        return made_here(b, node, Operand(joined, effect=x.effect or y.effect))
    reason = f"`{operator}` is not supported on a value that depends on a variable"
    return b.refuse(node, reason, advice + b.data_hint(node))


def asked(b: Builder, subject: Operand, question: Callable[[Node], Node], boolean: bool) -> Operand:
    """The answer to a question about a value's type. `question` writes it for a name."""
    b.notes.rewrites += 1
    name = b.names.temporary("item")
    asking = making.function([name], question(making.name(name)))
    return Operand(b.mc("ask", asking, subject.node), Fact(boolean=boolean), subject.effect)


def function_fact(b: Builder, node: Node, name: str) -> Fact:
    """The fact of a nested `def` or a lambda."""
    sites, captured = b.site(node), node.reads & b.names.own
    for outer in captured:
        b.heap.hold(sites, b.fact_of(outer))
    defaults = [default for p in node.of_kind("parameter") for default in p.children[1:]]
    if (
        node.of_kind("decorator")
        or node.reads & b.names.renamed.keys()
        or not all(
            part.kind in ("literal", "unary") for default in defaults for part in default.walk()
        )
    ):
        # Its defaults or decorators ran when it was defined, so it is transformed when called.
        return Fact(MIXED if captured else CONSTANT, sites)
    definition = Definition(node, b.definition.scope, name, b.definition.node)
    return Fact(sites=sites, reference=definition)
