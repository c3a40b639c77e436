"""Lower calls: of the user's functions, of methods, and of whatever is known only at run time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...runtime.libraries import is_ours
from .. import making
from ..analysis import purity
from ..analysis.activity import ACTIVE, ARRAY, CONSTANT, LIST, MIXED, OUTSIDE, Fact
from ..analysis.purity import FRESH_METHODS, MUTATING_METHODS, VIEW_METHODS
from ..ir import Assign, Call
from ..references import LIBRARIES, Class, Definition, Library, Method, Record
from ..syntax import Node
from . import handlers, inertness, library
from .binding import store
from .builder import Builder, Operand
from .operands import as_written, bare, lower_all, made_here
from .unknown import call_at_run_time, expose, on_constants

_ADDING = ("append", "extend", "insert", "fill", "update", "setdefault")
_REARRANGING = ("pop", "reverse", "clear", "popitem")
_COPYING = ("copy", "flatten", "tolist", "item", "repeat")


def lower(b: Builder, node: Node, share: bool) -> Operand:
    callee = node.children[0]
    found = b.callee(node)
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
    if (hasattr(np.ndarray, method) or hasattr(list, method)) and method != "__init__":
        if level < ACTIVE and not most:
            checked = b.constant(callee, owner, "", "")
            function = as_written(callee, [checked], Fact(sites=owner.fact.sites))
            return on_constants(b, node, function, arguments)
        return handlers.refuse_function(b, node, f".{method}")
    return call_at_run_time(b, node, function, arguments)


def _bound(
    b: Builder, node: Node, definition: Definition, given: list[Operand], arguments: list[Operand]
) -> list[Operand] | None:
    """An operand for each parameter, or None where only running the call can match them."""
    parameters = {parameter.label: parameter for parameter in definition.parameters}
    sorts = {name: parameter.operators[0] for name, parameter in parameters.items()}
    slots = [name for name in parameters if sorts[name] in ("positional", "any")]
    positional, keywords = list(given), {}
    arguments = list(map(bare, arguments))
    if any(value.effect for value in arguments):  # They may be passed in another order.
        arguments = list(map(b.named, arguments))
    for part, value in zip(node.children[1:], arguments):
        if part.kind == "keyword":
            keywords[part.label] = value
        elif part.kind != "starred":
            positional.append(value)
        elif (count := _unpacked_count(node, part, value, definition, len(given))) is None:
            return None
        elif count:
            facts = value.fact.items or [b.heap.element(value.fact)] * count
            items = [Operand(b.name(b.names.temporary(), fact), fact) for fact in facts]
            b.code.append(Assign(making.tuple_of([item.node for item in items]), value.node))
            positional += items
    bound = dict(zip(slots, positional))
    for name in list(keywords):
        if sorts.get(name) in ("any", "keyword") and name not in bound:
            bound[name] = keywords.pop(name)
    extra = positional[len(slots) :]
    for name, parameter in parameters.items():
        if sorts[name] == "*":
            rest = making.tuple_of([value.node for value in extra])
            bound[name], extra = _packed(b, node, rest, extra), []
        elif sorts[name] == "**":
            form = "{" + ", ".join(f'"{key}": {{}}' for key in keywords) + " }"
            entries = making.node("dict", form, *(value.node for value in keywords.values()))
            packed = _packed(b, node, entries, list(keywords.values()))
            bound[name], keywords = replace(packed, fact=replace(packed.fact, items=None)), {}
        elif name not in bound and len(parameter.children) > 1:
            bound[name] = _default(b, definition, parameter)
    if extra or keywords or len(bound) < len(parameters):
        return None
    return [bound[name] for name in parameters]


def _unpacked_count(
    node: Node, starred: Node, value: Operand, definition: Definition, given: int
) -> int | None:
    """How many arguments a starred one stands for."""
    if starred.label == "**":
        return None
    if value.fact.items is not None:
        return len(value.fact.items)
    parameters = definition.parameters
    plain = all(
        p.operators[0] in ("positional", "any") and len(p.children) == 1 for p in parameters
    )
    if not plain or len(node.of_kind("starred")) > 1:
        return None
    return max(0, len(parameters) - given - (len(node.children) - 2))


def _packed(b: Builder, node: Node, display: Node, parts: list[Operand]) -> Operand:
    site = b.site(node, display.kind)
    for part in parts:
        b.heap.hold(site, part.fact)
    levels = {b.level(part) for part in parts} or {CONSTANT}
    fact = Fact(levels.pop() if len(levels) == 1 else MIXED, site, tuple(p.fact for p in parts))
    return Operand(display, replace(fact, container=LIST))


def _default(b: Builder, definition: Definition, parameter: Node) -> Operand:
    default = parameter.children[1]
    is_nested = definition.owner is not None  # Then it is a literal: see `function_fact`.
    text = default.text if is_nested else definition.scope.default(definition, parameter.label)
    if text == default.text:
        return Operand(default)
    fact = Fact(sites=frozenset([OUTSIDE]))
    return Operand(making.name(text, b.traits(fact)), fact)


def _captured(b: Builder, definition: Definition) -> list[str] | None:
    """The outer names that a nested function needs, or None if they are not in reach here."""
    if definition.owner is None:
        return []
    is_own = definition.owner is b.definition.node
    if not is_own and not b.names.captured:
        return None if definition.node.reads & definition.owner.locals else []
    names: set[str] = set()
    pending = [definition]
    while pending:
        for name in sorted(pending.pop().node.reads - names):
            outer = name in definition.owner.locals or name in b.names.captured
            if outer and not is_own and name not in b.names.captured:
                return None
            if outer:
                names.add(name)
                inner = b.fact_of(name).reference
                pending += [inner] if isinstance(inner, Definition) and inner.owner else []
    unbound = any(b.fact_of(name).unbound for name in names)
    return None if unbound or names & definition.node.locals else sorted(names)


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
    captured = _captured(b, definition)
    position = len(b.code)
    operands = None if captured is None else _bound(b, node, definition, given, arguments)
    if operands is None or captured is None:
        del b.code[position:]
        return call_at_run_time(b, node, function, arguments)
    count = len(operands)
    operands += [Operand(b.name(b.names[name]), b.fact_of(name)) for name in captured]
    facts = [_passed(b, operand.fact, k >= count) for k, operand in enumerate(operands)]
    updated = {part.children[0].label for part in definition.node.walk() if part.kind == "update"}
    for k, name in enumerate([*(p.label for p in definition.parameters), *captured]):
        if facts[k].container == ARRAY and name not in updated:  # Only `+=` cares.
            facts[k] = replace(facts[k], container="")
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


def _passed(b: Builder, fact: Fact, captured: bool) -> Fact:
    """A fact as the callee sees it. What a nested function captures is out of its reach."""
    if getattr(fact.reference, "owner", None) and not captured:
        return Fact(b.level(fact), fact.sites)
    items = None if fact.items is None else tuple(_passed(b, item, False) for item in fact.items)
    return replace(fact, level=b.heap.level(fact), items=items, element=None, unbound=False)
