"""Match the arguments of a call to the parameters of a user's function."""

from __future__ import annotations

from dataclasses import replace

from .. import making
from ..analysis.activity import ARRAY, CONSTANT, LIST, MIXED, OUTSIDE, Fact
from ..ir import Assign
from ..references import Definition
from ..syntax import Node
from .builder import Builder, Operand
from .operands import bare


def bound(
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
    matched = dict(zip(slots, positional))
    for name in list(keywords):
        if sorts.get(name) in ("any", "keyword") and name not in matched:
            matched[name] = keywords.pop(name)
    extra = positional[len(slots) :]
    for name, parameter in parameters.items():
        if sorts[name] == "*":
            rest = making.tuple_of([value.node for value in extra])
            matched[name], extra = _packed(b, node, rest, extra), []
        elif sorts[name] == "**":
            form = "{" + ", ".join(f'"{key}": {{}}' for key in keywords) + " }"
            entries = making.node("dict", form, *(value.node for value in keywords.values()))
            packed = _packed(b, node, entries, list(keywords.values()))
            matched[name], keywords = replace(packed, fact=replace(packed.fact, items=None)), {}
        elif name not in matched and len(parameter.children) > 1:
            matched[name] = _default(b, definition, parameter)
    if extra or keywords or len(matched) < len(parameters):
        return None
    return [matched[name] for name in parameters]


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


def captured_by(b: Builder, definition: Definition) -> list[str] | None:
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


def with_captured(
    b: Builder, definition: Definition, operands: list[Operand], captured: list[str]
) -> tuple[list[Operand], list[Fact]]:
    """All that a sweep is given, and the facts that it sees."""
    count = len(operands)
    operands = operands + [Operand(b.name(b.names[name]), b.fact_of(name)) for name in captured]
    facts = [_passed(b, operand.fact, k >= count) for k, operand in enumerate(operands)]
    updated = {part.children[0].label for part in definition.node.walk() if part.kind == "update"}
    for k, name in enumerate([*(p.label for p in definition.parameters), *captured]):
        if facts[k].container == ARRAY and name not in updated:  # Only `+=` cares.
            facts[k] = replace(facts[k], container="")
    return operands, facts


def _passed(b: Builder, fact: Fact, captured: bool) -> Fact:
    """A fact as the callee sees it. What a nested function captures is out of its reach."""
    if getattr(fact.reference, "owner", None) and not captured:
        return Fact(b.level(fact), fact.sites)
    items = None if fact.items is None else tuple(_passed(b, item, False) for item in fact.items)
    return replace(fact, level=b.heap.level(fact), items=items, element=None, unbound=False)
