"""Lower calls: of the user's functions, of methods, and of whatever is known only at run time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..analysis import purity
from ..analysis.activity import ACTIVE, CONSTANT, MIXED, OUTSIDE, Fact
from ..analysis.purity import FRESH_METHODS, MUTATING_METHODS, VIEW_METHODS
from ..ir import Call
from ..references import LIBRARIES, Class, Definition, Library, Method, Record, Reference
from ..syntax import Node
from . import expressions, handlers, inertness, library, statements
from .builder import Builder, Operand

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
        owner, *arguments = expressions.lower_all(b, [callee.children[0], *node.children[1:]])
        function = expressions.as_written(b, callee, [owner], b.heap.part(owner.fact))
        if isinstance(found, Method):
            return _user(b, node, found.definition, function, arguments, [owner])
        is_object = bool(b.heap.same(owner.fact) & b.heap.objects)
        if isinstance(owner.fact.reference, Record) or is_object:
            return _unknown(b, node, function, arguments, owner if is_object else None)
        return _method(b, node, owner, function, arguments)
    function, *arguments = expressions.lower_all(b, node.children)
    found = function.fact.reference
    if isinstance(found, Record) and isinstance(method := found.member("__call__"), Method):
        return _user(b, node, method.definition, function, arguments, [function])
    if isinstance(found, Definition):
        return _user(b, node, found, function, arguments, [])
    value = _unknown(b, node, function, arguments)
    if isinstance(found, Class):
        return replace(value, fact=replace(value.fact, reference=found.instance))
    return value


def bare(argument: Node, value: Operand) -> Operand:
    """A lowered argument without its `name=` or `*`."""
    if argument.kind not in ("keyword", "starred"):
        return value
    text = value.text.split("=", 1)[1] if argument.kind == "keyword" else value.text.lstrip("*")
    return replace(value, text=text.strip())


def on_constants(b: Builder, node: Node, function: Operand, arguments: list[Operand]) -> Operand:
    """A call that stays as written. Its result may be any of the objects that it was given."""
    parts = [function, *arguments]
    sites = frozenset().union(*(b.heap.reach(part.fact) for part in parts))
    is_inert = inertness.is_inert_itself(b, node)
    if not is_inert:
        _expose(b, parts, not _is_function(b.callee(node)))
    effects = b.effects_of(b.callee(node))
    if not is_inert or not effects or effects.makes_iterators:
        b.heap.grow(b.heap.foreign, b.site(node))
    if not is_inert and node.children[0].kind == "name" and not _is_function(b.callee(node)):
        b.heap.grow(b.heap.objects, b.site(node))  # It may be a class.
    value = expressions.as_written(b, node, parts, Fact(sites=sites | b.site(node)))
    return replace(value, effect=value.effect or not is_inert or inertness.may_raise(b, node))


def _is_function(callee: Reference | None) -> bool:
    return isinstance(callee, Definition | Library)


def _expose(b: Builder, parts: list[Operand], transformable: bool = True) -> None:
    """Unknown code may change all that it is given, and put any of it into any other."""
    facts = [part.fact for part in parts]
    for part in parts:  # A nested function reads its names as they are when it is called.
        if isinstance(found := part.fact.reference, Definition) and found.owner:
            facts += map(b.fact_of, found.node.reads & b.locals)
    b.expose(facts, transformable)


def _unknown(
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
    _expose(b, parts)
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
        parts[0] = Operand(f'{b.mc}.method({owner.text}, "{node.children[0].label}")')
    return replace(b.step(node, "call", parts, "call"), fact=Fact(MIXED, sites))


def _method(
    b: Builder, node: Node, owner: Operand, function: Operand, arguments: list[Operand]
) -> Operand:
    callee, level = node.children[0], b.level(owner)
    method, most = callee.label, max([CONSTANT, *map(b.level, arguments)])

    def as_written(fact: Fact, effect: bool = False) -> Operand:
        value = expressions.as_written(b, node, [function, *arguments], fact)
        return replace(value, effect=effect or doubtful or value.effect)

    # Nothing says that the object is a list, a dict or an array, so its method may do anything.
    doubtful = inertness.may_be_object(b, callee.children[0])
    if doubtful:
        reach = frozenset().union(*(b.heap.reach(part.fact) for part in [owner, *arguments]))
        b.suspect(reach | {OUTSIDE})
        b.forget(reach | {OUTSIDE})
        b.heap.grow(b.heap.foreign, b.site(node) if reach & b.heap.foreign else ())
        if most and method in (FRESH_METHODS | VIEW_METHODS) - {"clip", "dot", "get"}:
            return _unknown(b, node, function, arguments)  # NumPy's would take no variable.
    changed = purity.changed_arguments(f"numpy.ndarray.{method}", node)
    if changed and method not in MUTATING_METHODS and not level and not most:
        return on_constants(b, node, function, arguments)
    if method in _ADDING or (method in MUTATING_METHODS and (method in _REARRANGING or not level)):
        for argument in arguments or [Operand("")]:
            keyed = method in ("update", "setdefault")
            stored = min(most, MIXED) if keyed else most
            statements.store(b, callee, owner, argument.fact, stored)
        if node.of_kind("keyword") and method == "sort":
            _expose(b, arguments)
        return as_written(b.heap.part(owner.fact), True)
    if method in VIEW_METHODS or method in _COPYING:
        if method != "get":
            arguments = [
                library.constant_argument(b, part, value, f".{method}")
                for part, value in zip(node.children[1:], arguments)
            ]
        part = b.heap.part(owner.fact)
        if method == "keys":
            return as_written(Fact())
        if method == "items":
            pair = Fact(min(level, MIXED), items=(Fact(), replace(part, level=min(level, MIXED))))
            return as_written(replace(part, element=pair))
        if method in VIEW_METHODS:
            return as_written(replace(part, level=max(part.level, min(most, MIXED))))
        if b.holds_objects(owner.fact):
            b.heap.hold(b.site(node), Fact(sites=part.sites - owner.fact.sites))
        return expressions.made_here(b, node, as_written(Fact(level, boolean=owner.fact.boolean)))
    if not level and not most:
        if method in FRESH_METHODS:
            return expressions.made_here(b, node, as_written(Fact()))
        value = on_constants(b, node, function, arguments)
        return expressions.made_here(b, node, value) if method in library.DRAWS else value
    if f"numpy.{method}" in handlers.HANDLERS and hasattr(np.ndarray, method) and method != "sort":
        if doubtful:
            owner = b.through("receiver", owner)
        return library.apply(
            b, node, f"numpy.{method}", [owner, *arguments], [callee, *node.children[1:]]
        )
    if (hasattr(np.ndarray, method) or hasattr(list, method)) and method != "__init__":
        if level < ACTIVE and not most:
            checked = b.constant(callee, owner, "", "")
            function = expressions.as_written(b, callee, [checked], Fact(sites=owner.fact.sites))
            return on_constants(b, node, function, arguments)
        return handlers.refuse_function(b, node, f".{method}")
    return _unknown(b, node, function, arguments)


def _bound(
    b: Builder, node: Node, definition: Definition, given: list[Operand], arguments: list[Operand]
) -> list[Operand] | None:
    """An operand for each parameter, or None where only running the call can match them."""
    parameters = {parameter.label: parameter for parameter in definition.parameters}
    sorts = {name: parameter.operators[0] for name, parameter in parameters.items()}
    slots = [name for name in parameters if sorts[name] in ("positional", "any")]
    positional, keywords = list(given), {}
    arguments = [bare(part, value) for part, value in zip(node.children[1:], arguments)]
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
            names = [b.temporary() for _ in range(count)]
            b.emit(f"{', '.join(names)}{',' * (count == 1)} = {value.text}")
            facts = value.fact.items or [b.heap.element(value.fact)] * count
            positional += map(Operand, names, facts)
    bound = dict(zip(slots, positional))
    for name in list(keywords):
        if sorts.get(name) in ("any", "keyword") and name not in bound:
            bound[name] = keywords.pop(name)
    extra = positional[len(slots) :]
    for name, parameter in parameters.items():
        if sorts[name] == "*":
            bound[name], extra = _packed(b, node, "({})", [f"{v.text}," for v in extra], extra), []
        elif sorts[name] == "**":
            entries = [f'"{key}": {value.text},' for key, value in keywords.items()]
            packed = _packed(b, node, "{{{}}}", entries, list(keywords.values()))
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


def _packed(b: Builder, node: Node, form: str, texts: list[str], parts: list[Operand]) -> Operand:
    site = b.site(node, form)
    for part in parts:
        b.heap.hold(site, part.fact)
    levels = {b.level(part) for part in parts} or {CONSTANT}
    fact = Fact(levels.pop() if len(levels) == 1 else MIXED, site, tuple(p.fact for p in parts))
    return Operand(form.format(" ".join(texts)), fact)


def _default(b: Builder, definition: Definition, parameter: Node) -> Operand:
    default = parameter.children[1]
    is_nested = definition.owner is not None  # Then it is a literal: see `function_fact`.
    text = default.text if is_nested else definition.scope.default(definition, parameter.label)
    return Operand(text, Fact() if text == default.text else Fact(sites=frozenset([OUTSIDE])))


def _captured(b: Builder, definition: Definition) -> list[str] | None:
    """The outer names that a nested function needs, or None if they are not in reach here."""
    if definition.owner is None:
        return []
    is_own = definition.owner is b.definition.node
    if not is_own and not b.captured:
        return None if definition.node.reads & definition.owner.locals else []
    names: set[str] = set()
    pending = [definition]
    while pending:
        for name in sorted(pending.pop().node.reads - names):
            outer = name in definition.owner.locals or name in b.captured
            if outer and not is_own and name not in b.captured:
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
        if is_pure or not (has_own_objects and (b.depth or b.guarded)):
            return on_constants(b, node, function, arguments)
    captured = _captured(b, definition)
    position = len(b.code)
    operands = None if captured is None else _bound(b, node, definition, given, arguments)
    if operands is None or captured is None:
        del b.code[position:]
        return _unknown(b, node, function, arguments)
    count = len(operands)
    operands += [Operand(b.local(name), b.fact_of(name)) for name in captured]
    facts = [_passed(b, operand.fact, k >= count) for k, operand in enumerate(operands)]
    summary = b.analysis.specialise(definition, facts, captured, node, bool(b.depth or b.guarded))
    given_sites = frozenset([OUTSIDE]).union(*(b.heap.reach(o.fact) for o in operands))
    for change in summary.changes:
        if visible := change.sites & given_sites:
            b.change(Fact(sites=visible), CONSTANT)
        if change.exposed:
            b.expose([Fact(sites=change.exposed & given_sites)])
        if visible := change.suspected & given_sites:
            b.suspect(visible)
            b.forget(visible if OUTSIDE in visible else frozenset())
    b.rewrites += 1
    target = b.temporary()
    b.code.append(Call(target, summary.sweep, [operand.text for operand in operands]))
    return Operand(target, summary.result)


def _passed(b: Builder, fact: Fact, captured: bool) -> Fact:
    """A fact as the callee sees it. What a nested function captures is out of its reach."""
    if getattr(fact.reference, "owner", None) and not captured:
        return Fact(b.level(fact), fact.sites)
    items = None if fact.items is None else tuple(_passed(b, item, False) for item in fact.items)
    return replace(fact, level=b.heap.level(fact), items=items, element=None, unbound=False)
