"""Calls of code that is not transformed now: on constants, or known only when the sweep runs."""

from __future__ import annotations

from dataclasses import replace

from .. import making
from ..analysis.activity import ACTIVE, MIXED, OUTSIDE, Fact
from ..references import Definition, Library, Reference
from ..syntax import Node
from . import inertness
from .builder import Builder, Operand
from .operands import as_written


def on_constants(b: Builder, node: Node, function: Operand, arguments: list[Operand]) -> Operand:
    """A call that stays as written. Its result may be any of the objects that it was given."""
    parts = [function, *arguments]
    sites = frozenset().union(*(b.heap.reach(part.fact) for part in parts))
    is_inert = inertness.is_inert_itself(b, node)
    if not is_inert:
        expose(b, parts, not _is_function(b.callee(node)))
    effects = b.effects_of(b.callee(node))
    if not is_inert or not effects or effects.makes_iterators:
        b.heap.grow(b.heap.foreign, b.site(node))
    if not is_inert and node.children[0].kind == "name" and not _is_function(b.callee(node)):
        b.heap.grow(b.heap.objects, b.site(node))  # It may be a class.
    value = as_written(node, parts, Fact(sites=sites | b.site(node)))
    return replace(value, effect=value.effect or not is_inert or inertness.may_raise(b, node))


def _is_function(callee: Reference | None) -> bool:
    return isinstance(callee, Definition | Library)


def expose(b: Builder, parts: list[Operand], transformable: bool = True) -> None:
    """Unknown code may change all that it is given, and put any of it into any other."""
    facts = [part.fact for part in parts]
    for part in parts:  # A nested function reads its names as they are when it is called.
        if isinstance(found := part.fact.reference, Definition) and found.owner:
            facts += map(b.fact_of, found.node.reads & b.names.own)
    b.expose(facts, transformable)


def call_at_run_time(
    b: Builder,
    node: Node,
    function: Operand,
    arguments: list[Operand],
    owner: Operand | None = None,
) -> Operand:
    """A callee that is known only at run time, where it is transformed if a variable reaches it.

    With `owner`, it is a method that is looked up then too.
    """
    parts = [function, *arguments]
    if not any(map(b.level, parts)) and not b.heap.levels.keys() & b.site(node):
        return on_constants(b, node, function, arguments)
    expose(b, parts)
    for part in parts:
        if b.level(part) < ACTIVE and (changeable := b.heap.reach(part.fact) - {OUTSIDE}):
            b.heap.mark(changeable, MIXED)
    for made in (b.heap.foreign, b.heap.objects):
        b.heap.grow(made, b.site(node))
    sites = frozenset().union(b.site(node), *(b.heap.reach(part.fact) for part in parts))
    if owner:
        holders = [
            s for s in b.heap.same(owner.fact) if s in b.heap.objects or s in b.heap.contents
        ]
        b.heap.hold(holders, Fact(sites=sites))
        parts[0] = Operand(b.mc("method", owner.node, making.string(node.children[0].label)))
    return replace(b.step(node, "call", parts), fact=Fact(MIXED, sites))
