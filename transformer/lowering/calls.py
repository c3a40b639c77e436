"""Lower calls: of the user's functions, of methods, and of whatever is known only at run time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...runtime.libraries import is_ours
from ..analysis import purity
from ..analysis.activity import ACTIVE, ARRAY, CONSTANT, LIST, MIXED, OUTSIDE, Fact
from ..analysis.purity import FRESH_METHODS, MUTATING_METHODS, VIEW_METHODS
from ..ir import Call
from ..references import LIBRARIES, Class, Definition, Library, Method, Record
from ..syntax import Node
from . import handlers, inertness, library, solves
from .arguments import bound, captured_by, with_captured
from .binding import store
from .builder import Builder, Operand
from .operands import as_written, lower_all, made_here
from .unknown import call_at_run_time, expose, on_constants

_ADDING = ("append", "extend", "insert", "fill", "update", "setdefault")
_REARRANGING = ("pop", "reverse", "clear", "popitem")
_OF_ANY_OBJECT = ("__init__", "__setattr__")
_COPYING = ("copy", "flatten", "tolist", "item", "repeat")


def lower(b: Builder, node: Node, share: bool) -> Operand:
    callee = node.children[0]
    found = b.callee(node)
    if isinstance(found, Library) and solves.solves(found.dotted):
        return solves.lower(b, node, found.dotted)
    if isinstance(found, Library) and found.dotted.split(".")[0] in LIBRARIES:
        return library.lower(b, node, found.dotted, share)
    if purity.names_in_query(node):
        return library.refuse_reflection(b, node)
    if callee.kind == "attribute" and not isinstance(found, Definition | Library | Class):
        owner, *arguments = lower_all(b, [callee.children[0], *node.children[1:]])
        function = as_written(callee, [owner], b.heap.part(owner.fact))
        if isinstance(found, Method):
            return _user(b, node, found.definition, function, arguments, [owner])
        is_object = bool(b.heap.same(owner.fact) & b.heap.objects)
        if isinstance(owner.fact.reference, Record) or is_object:
            return call_at_run_time(b, node, function, arguments, owner if is_object else None)
        return _method(b, node, owner, function, arguments)
    function, *arguments = lower_all(b, node.children)
    found = function.fact.reference
    if isinstance(found, Record) and isinstance(method := found.member("__call__"), Method):
        return _user(b, node, method.definition, function, arguments, [function])
    if isinstance(found, Definition):
        return _user(b, node, found, function, arguments, [])
    value = call_at_run_time(b, node, function, arguments)
    if isinstance(found, Class):
        return replace(value, fact=replace(value.fact, reference=found.instance))
    return value


def _method(
    b: Builder, node: Node, owner: Operand, function: Operand, arguments: list[Operand]
) -> Operand:
    callee, level = node.children[0], b.level(owner)
    method, most = callee.label, max([CONSTANT, *map(b.level, arguments)])

    def kept(fact: Fact, effect: bool = False) -> Operand:
        value = as_written(node, [function, *arguments], fact)
        return replace(value, effect=effect or doubtful or value.effect)

    # Nothing says that the object is a list, a dict or an array, so its method may do anything.
    doubtful = inertness.may_be_object(b, callee.children[0])
    if doubtful:
        reach = frozenset().union(*(b.heap.reach(part.fact) for part in [owner, *arguments]))
        b.suspect(reach | {OUTSIDE})
        b.forget(reach | {OUTSIDE})
        b.heap.grow(b.heap.foreign, b.site(node) if reach & b.heap.foreign else ())
        if most and method in (FRESH_METHODS | VIEW_METHODS) - {"clip", "dot", "get"}:
            return call_at_run_time(b, node, function, arguments)  # NumPy's would take no variable.
    changed = purity.changed_arguments(f"numpy.ndarray.{method}", node)
    if changed and method not in MUTATING_METHODS and not level and not most:
        return on_constants(b, node, function, arguments)
    if method in _ADDING or (method in MUTATING_METHODS and (method in _REARRANGING or not level)):
        for argument in arguments or [Operand.literal(None)]:
            keyed = method in ("update", "setdefault")
            stored = min(most, MIXED) if keyed else most
            store(b, callee, owner, argument.fact, stored)
        if node.of_kind("keyword") and method == "sort":
            expose(b, arguments)
        return kept(b.heap.part(owner.fact), True)
    if method in VIEW_METHODS or method in _COPYING:
        if method != "get":
            arguments = [
                library.constant_argument(b, part, value, f".{method}")
                for part, value in zip(node.children[1:], arguments)
            ]
        part = b.heap.part(owner.fact)
        if method == "keys":
            return kept(Fact())
        if method == "items":
            pair = Fact(min(level, MIXED), items=(Fact(), replace(part, level=min(level, MIXED))))
            return kept(replace(part, element=pair))
        if method in VIEW_METHODS:
            return kept(replace(part, level=max(part.level, min(most, MIXED))))
        if b.holds_objects(owner.fact):
            b.heap.hold(b.site(node), Fact(sites=part.sites - owner.fact.sites))
        container = {"tolist": LIST, "item": ""}.get(method, owner.fact.container or ARRAY)
        copy = Fact(level, boolean=owner.fact.boolean, container=container)
        return made_here(b, node, kept(copy))
    if not level and not most:
        if method in FRESH_METHODS:
            return made_here(b, node, kept(Fact()))
        value = on_constants(b, node, function, arguments)
        return made_here(b, node, value) if method in library.DRAWS else value
    if f"numpy.{method}" in handlers.HANDLERS and hasattr(np.ndarray, method) and method != "sort":
        if doubtful and not (b.analysis.uses_registers or is_ours(node.place.file)):
            return call_at_run_time(b, node, function, arguments)
        if doubtful:
            owner = b.through("receiver", owner)
        return library.apply(
            b, node, f"numpy.{method}", [owner, *arguments], [callee, *node.children[1:]]
        )
    if (hasattr(np.ndarray, method) or hasattr(list, method)) and method not in _OF_ANY_OBJECT:
        if level < ACTIVE and not most:
            checked = b.constant(callee, owner, "", "")
            function = as_written(callee, [checked], Fact(sites=owner.fact.sites))
            return on_constants(b, node, function, arguments)
        return handlers.refuse_function(b, node, f".{method}")
    return call_at_run_time(b, node, function, arguments)


def _user(
    b: Builder,
    node: Node,
    definition: Definition,
    function: Operand,
    arguments: list[Operand],
    given: list[Operand],
) -> Operand:
    parts = [function, *arguments]
    if definition.is_cached and not any(map(b.level, parts)):
        return replace(
            on_constants(b, node, function, arguments), fact=Fact(sites=frozenset([OUTSIDE]))
        )
    if not any(map(b.level, parts)) and not b.heap.levels.keys() & b.site(node):
        # In an arm, only its transform shows which of the call's own objects it changes.
        has_own_objects = any(b.heap.reach(part.fact) - {OUTSIDE} for part in parts)
        effects = b.effects_of(definition)
        is_pure = effects is not None and effects.is_pure()
        if is_pure or not (has_own_objects and (b.may_be_in_arm)):
            return on_constants(b, node, function, arguments)
    if not given and b.analysis.postpones(definition, (b.function.key, node.span)):
        return call_at_run_time(b, node, function, arguments)
    captured = captured_by(b, definition)
    position = len(b.code)
    operands = None if captured is None else bound(b, node, definition, given, arguments)
    if operands is None or captured is None:
        del b.code[position:]
        return call_at_run_time(b, node, function, arguments)
    operands, facts = with_captured(b, definition, operands, captured)
    summary = b.analysis.specialise(definition, facts, captured, node, b.may_be_in_arm)
    b.blocking += summary.blocking
    given_sites = frozenset([OUTSIDE]).union(*(b.heap.reach(o.fact) for o in operands))
    for change in summary.changes:
        if visible := change.sites & given_sites:
            b.change(Fact(sites=visible), CONSTANT)
        if change.exposed:
            b.expose([Fact(sites=change.exposed & given_sites)])
        if visible := change.suspected & given_sites:
            b.suspect(visible)
            b.forget(visible if OUTSIDE in visible else frozenset())
    b.notes.rewrites += 1
    target = b.name(b.names.temporary(), summary.result)
    b.code.append(Call(target, summary.sweep, [operand.node for operand in operands]))
    return Operand(target, summary.result)
