"""Comprehensions, and the built-ins that stand for one, become loops."""

from __future__ import annotations

from dataclasses import replace

from . import expressions, statements, syntax
from .activity import MIXED, Fact
from .builder import Builder, Operand
from .code import records
from .syntax import Node, target_names


def _as_loops(b: Builder, node: Node, innermost: Node) -> None:
    """Lower the comprehension's clauses around a statement. Its names stay its own."""
    clauses = node.of_kind("clause_for", "clause_if")
    outside = b.definition.node.locals | b.definition.node.reads | b.facts.keys() | b.captured
    first = clauses[0].children[1]
    if node.locals & first.reads:  # the first iterable belongs to the scope around
        first = expressions.stand_in(b, first, expressions.lower(b, first))
    body = innermost
    for clause in reversed(clauses):
        if clause.kind == "clause_if":
            body = syntax.branch(clause, clause.children[0], [body])
        else:
            iterable = first if clause is clauses[0] else clause.children[1]
            parts = [clause.children[0], iterable, syntax.block(clause, [body])]
            body = syntax.make("for", clause, parts, operators=[""])
    renamed, known, assumed = dict(b.renamed), set(b.locals), b.assumed
    own = [name for c in node.of_kind("clause_for") for name in target_names(c.children[0])]
    for name in own:
        clashes = name in outside or name in b.analysis.reserved
        b.renamed[name] = b.temporary(f"{name}_") if clashes else name
    b.assumed = {}
    statements.lower(b, body)
    for name in own:
        b.facts.pop(b.renamed[name], None)
    b.locals -= set(own) - known
    b.renamed, b.assumed = renamed, {k: v for k, v in assumed.items() if not node.binds}
    b.shared.clear()


def _method(origin: Node, owner: Node, method: str, argument: Node) -> Node:
    callee = syntax.make("attribute", origin, [owner], ["", f".{method}"], method)
    return syntax.make("expression", origin, [syntax.call(origin, callee, [argument])])


def lower(b: Builder, node: Node) -> Operand:
    """The comprehension as written if it is constant, else the container that a loop fills."""
    trial = b.temporaries, b.rewrites, dict(b.facts), len(b.changes)
    with b.nested() as code:
        result = syntax.name(node, b.temporary())
        kind, text = ("dict", "{}") if node.label == "dict" else ("list", "[]")
        empty = replace(syntax.make(kind, node, pieces=[text]), span=(node.span[0], node.span[0]))
        statements.lower(b, syntax.assign(node, result, empty))
        element = node.children[0]
        if node.label == "dict":
            slot = syntax.make("subscript", node, [result, element], ["", "[", "]"], "item")
            _as_loops(b, node, syntax.assign(node, slot, node.children[1]))
        else:
            _as_loops(b, node, _method(node, result, "append", element))
    value = expressions.lower(b, result)
    # Filling a list of its own is no change that others could see.
    own = b.heap.same(value.fact)
    b.changes[trial[3] :] = [change for change in b.changes[trial[3] :] if change[0] != own]
    if b.is_constant(node) and not b.level(value) and not records(code) and b.rewrites == trial[1]:
        b.temporaries, b.facts = trial[0], trial[2]
        text = b.verbatim(node)
        bracketed = text if node.label != "generator" or node in b.consumed else f"({text})"
        return Operand(bracketed, value.fact, not b.is_inert(node))
    if node.label == "set":
        return b.refuse(node, "a set cannot hold values that depend on variables", "Use a list.")
    b.code += code
    if node.label != "generator" or node in b.consumed:
        return value
    later = [s for s in b.definition.node.children[-1].walk(False) if s.span[0] > node.span[1]]
    if any(s.kind in ("assign", "update", "for") and b.touches(s, node.reads) for s in later):
        return b.refuse(
            node,
            "this generator is kept for later, and what it reads changes in between",
            "Make it a list, with square brackets.",
        )
    return Operand(f"{b.mc}.iterator({value.text})", value.fact, True)


def accumulated(b: Builder, node: Node, operator: str, start: Node) -> Operand:
    """sum or math.prod over a comprehension, with no list in between."""
    total = syntax.name(node, b.temporary("total"))
    statements.lower(b, syntax.assign(node, total, start))
    joined = syntax.chain(node, [total, node.children[0]], [operator])
    _as_loops(b, node, syntax.assign(node, total, joined))
    return expressions.lower(b, total)


def _callable(b: Builder, function: Node) -> Node:
    """A node for a function that is called once for each item."""
    if function.kind == "lambda" or b.reference(function):
        return function
    return expressions.stand_in(b, function, expressions.lower(b, function))


def mapped(b: Builder, node: Node, zip_call: Node) -> Operand:
    """map(function, *iterables), where `zip_call` zips the iterables."""
    function = _callable(b, node.children[1])
    items = [syntax.name(node, b.temporary("item")) for _ in node.children[2:]]
    target, iterable = items[0], node.children[2]
    if len(items) > 1:
        target = syntax.make("tuple", node, items, ["", *[", "] * (len(items) - 1), ""])
        iterable = zip_call
    clause = syntax.make("clause_for", node, [target, iterable], [" for ", " in ", ""])
    parts = [syntax.call(node, function, items), clause]
    comprehension = syntax.make("comprehension", node, parts, ["[", "", "]"], "list")
    value = lower(b, comprehension)
    return (
        value if node in b.consumed else Operand(f"{b.mc}.iterator({value.text})", value.fact, True)
    )


def reduced(b: Builder, node: Node) -> Operand:
    """functools.reduce(function, iterable[, initial])."""
    function = _callable(b, node.children[1])
    b.consumed.add(node.children[2])
    iterable, *initial = expressions.lower_all(b, node.children[2:])
    element = b.heap.element(iterable.fact)
    if not initial:
        listed = b.named(Operand(f"{b.mc}.listed({iterable.text})", iterable.fact))
        initial = [Operand(f"{listed.text}[0]", element)]
        iterable = Operand(f"{listed.text}[1:]")
    total, item = (syntax.name(node, b.temporary(stem)) for stem in ("total", "item"))
    statements.bind(b, total, initial[0])
    fact = Fact(min(b.level(element), MIXED), element=element)
    source = expressions.stand_in(b, node, Operand(f"({iterable.text})", fact))
    body = syntax.assign(node, total, syntax.call(node, function, [total, item]))
    loop = syntax.make("for", node, [item, source, syntax.block(node, [body])], operators=[""])
    statements.lower(b, loop)
    return expressions.lower(b, total)
