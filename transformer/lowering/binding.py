"""Assign a lowered value to a name, to several, or to a part of an object."""

from __future__ import annotations

from dataclasses import replace

from .. import syntax
from ..analysis.activity import LIST, MIXED, OUTSIDE, Fact
from ..ir import Assign, Call, Step
from ..syntax import Node, root_name
from .builder import Builder, Operand
from .operands import accessed, indexed


def bind_names(b: Builder, target: Node, fact: Fact) -> Node:
    """Record an assignment to a target, and return the lowered target."""
    if target.kind == "name":
        b.assign(target.label, fact)
        return b.name(b.names[target.label])
    if target.kind == "starred":
        b.heap.hold(b.site(target), fact)
        rest = Fact(fact.level, b.site(target), container=LIST)
        return replace(target, children=(bind_names(b, target.children[0], rest),))
    if target.kind in ("tuple", "list"):
        facts = fact.items or ()
        if len(facts) != len(target.children) or target.of_kind("starred"):
            facts = (b.heap.element(fact),) * len(target.children)
        children = [bind_names(b, *pair) for pair in zip(target.children, facts)]
        return replace(target, children=tuple(children))
    with b.unnarrowed():
        parts = (
            indexed(b, target)
            if target.kind == "subscript"
            else [accessed(b, b.lower(target.children[0]))]
        )
    if target.binds or not b.is_inert(target):
        b.assumed = {}
    by_name = target.kind == "attribute" or target.children[-1].is_text()
    store(b, target, parts[0], fact, min(b.level(fact), MIXED) if by_name else b.level(fact))
    return replace(target, children=tuple(part.node for part in parts))


def store(b: Builder, node: Node, owner: Operand, value: Fact, level: int) -> None:
    """Record that a value is put into an object."""
    if level and b.heap.same(owner.fact) == {OUTSIDE}:
        b.refuse(
            node,
            "a value that depends on a variable is written into an object that outlives the call",
            "Make the array or list inside the function, or copy it first.",
        )
    b.change(owner.fact, level, root_name(node))
    b.heap.hold(b.heap.same(owner.fact), value)


def maker_of(b: Builder, value: Operand) -> Step | Call | None:
    """The last statement, if the value is a temporary that it has just made."""
    last = b.code[-1] if b.code else None
    is_last = isinstance(last, Step | Call) and last.target is value.node
    return last if is_last and value.node.label not in b.facts else None  # type: ignore[return-value]


def bind(b: Builder, target: Node, value: Operand) -> None:
    is_flat = target.kind == "tuple" and all(part.kind == "name" for part in target.children)
    maker = maker_of(b, value)
    if maker and (target.kind == "name" or (is_flat and isinstance(maker, Call))):
        b.names.temporaries -= value.node.label == f"v{b.names.temporaries}"
        maker.target = bind_names(b, target, value.fact)
        return
    with b.within() as before:
        lowered = bind_names(b, target, value.fact)
    if before and target.kind in ("tuple", "list"):  # Each target is evaluated in its turn.
        names = [syntax.name(target, b.names.temporary()) for _ in target.children]
        holders = [
            replace(child, children=(name,)) if child.kind == "starred" else name
            for child, name in zip(target.children, names)
        ]
        bind(b, replace(target, children=tuple(holders)), value)
        for child, name in zip(target.children, names):
            bind(b, child.children[0] if child.kind == "starred" else child, b.lower(name))
        return
    if before:  # Python evaluates the value before the target.
        value = b.named(value)
        b.code.extend(before)
    is_function = target.kind == "name" and getattr(value.fact.reference, "owner", None)
    b.code.append(Assign(lowered, value.node, bool(is_function)))
