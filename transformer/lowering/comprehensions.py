"""Comprehensions, and the built-ins that stand for one, become loops."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from .. import syntax
from ..analysis import purity
from ..analysis.activity import MIXED, Fact
from ..ir import Plain, records
from ..references import Library
from ..syntax import Node, target_names
from . import branching, expressions, statements
from .builder import Builder, Operand


def _as_loops(b: Builder, node: Node, innermost: Node) -> None:
    """Lower the comprehension's clauses around a statement. Its names stay its own."""
    clauses = node.of_kind("clause_for", "clause_if")
    outside = b.definition.node.locals | b.definition.node.reads | b.facts.keys() | b.captured
    first = clauses[0].children[1]
    if node.locals & first.reads:  # the first iterable belongs to the scope around
        first = expressions.stand_in(b, first, expressions.lower(b, first))
    for clause in node.of_kind("clause_for"):
        consume(b, clause.children[1], node)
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
    # A lambda reads the name when it is called, so no later comprehension may use it again.
    captured = {name for part in node.walk() if part.kind == "lambda" for name in part.reads}
    for name in own:
        clashes = name in outside or name in b.analysis.reserved or name in captured
        b.renamed[name] = b.temporary(f"{name}_") if clashes else name
    b.assumed, changes = {}, len(b.changes)
    statements.lower(b, body)
    for name in own:
        b.facts.pop(b.renamed[name], None)
    b.locals -= set(own) - known
    b.renamed, b.assumed = renamed, {k: v for k, v in assumed.items() if not node.binds}
    made = b.changes[changes:]
    b.forget(frozenset().union(*(c.sites | (c.suspected if c.exposed else c.sites) for c in made)))


def _method(origin: Node, owner: Node, method: str, argument: Node) -> Node:
    callee = syntax.make("attribute", origin, [owner], ["", f".{method}"], method)
    return syntax.make("expression", origin, [syntax.call(origin, callee, [argument])])


def consume(b: Builder, node: Node, meanwhile: Node | None = None) -> None:
    """Note that an iterable is used up where it stands, while this other code runs."""
    b.consumed[node] = meanwhile
    found = b.callee(node) if node.kind == "call" else None
    if isinstance(found, Library) and purity.is_lazy(found.dotted):
        for argument in node.children[1:]:  # It takes their items in turns, or only some.
            consume(b, argument, syntax.block(node, [node, *filter(None, [meanwhile])]))


def _may_be_overtaken(b: Builder, node: Node) -> bool:
    """Whether it may matter that the items are worked out at once, and not when asked for."""
    meanwhile = b.consumed.get(node, b.definition.node.children[-1])
    if meanwhile is None:
        return False
    if not b.is_inert(node) or b.reach_of(node.reads) & (b.heap.changed | b.heap.escaped):
        return True
    binders = [part for part in meanwhile.walk(False) if part.binds & node.reads]
    return any(b.loops or part.span[0] > node.span[0] for part in binders if part is not meanwhile)


def _lazy(b: Builder, node: Node, items: Operand, position: int) -> Operand:
    """A generator or a `map`, from the list that the code from `position` on has filled."""
    if node not in b.consumed:
        b.heap.grow(b.heap.foreign, b.site(node, "iterator"))
    fact = replace(items.fact, sites=items.fact.sites | b.site(node, "iterator"))
    if _may_be_overtaken(b, node):
        name, reader = b.temporary("read"), branching.reader_of(b, node, node.reads)
        text = f"{name} = {b.mc}.read_by({reader}, {branching.attributes_in([node])})"
        b.code.insert(position, Plain(text))
        return Operand(f"{b.mc}.lazily({items.text}, {name})", fact, True)
    if node in b.consumed and b.consumed[node] is None:
        return items
    return Operand(f"{b.mc}.iterator({items.text})", fact, node not in b.consumed)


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
    b.changes[trial[3] :] = [change for change in b.changes[trial[3] :] if change.sites != own]
    makes_closures = any(part.kind == "lambda" and part.reads & node.locals for part in node.walk())
    as_written = b.is_constant(node) and not b.level(value)
    if (as_written or makes_closures) and not records(code) and b.rewrites == trial[1]:
        b.temporaries, b.facts = trial[0], trial[2]
        text, fact = b.verbatim(node), value.fact
        if node.label == "generator":
            text, fact = f"({text})", replace(fact, sites=fact.sites | b.site(node, "iterator"))
            b.heap.hold(b.site(node, "iterator"), Fact(sites=b.reach_of(node.reads)))
            b.heap.grow(b.heap.foreign, () if node in b.consumed else b.site(node, "iterator"))
        return Operand(text, fact, not b.is_inert(node))
    if node.label == "set":
        return b.refuse(node, "a set cannot hold values that depend on variables", "Use a list.")
    if makes_closures and b.loops and any(part.kind == "lambda" for part in _kept_in(element)):
        reason = (
            "the lambdas of this comprehension would share its name with those of the next trip"
        )
        return b.refuse(node, reason, "Bind it as a default, as in `lambda t, k=k: ...`.")
    _refuse_endless(b, node)
    position = len(b.code)
    b.code += code
    return _lazy(b, node, value, position) if node.label == "generator" else value


def _refuse_endless(b: Builder, node: Node) -> None:
    """All the items are worked out at once, so there must be a last one."""
    for source in (clause.children[1] for clause in node.of_kind("clause_for")):
        dotted = getattr(b.callee(source), "dotted", "") if source.kind == "call" else ""
        repeats = dotted == "itertools.repeat" and len(source.children) == 2
        if repeats or dotted in ("itertools.count", "itertools.cycle"):
            b.refuse(source, "this generator has no end", "Let it run over a range.")


def _kept_in(element: Node) -> list[Node]:
    """The element, and the items of it that outlast it."""
    inner = element.children if element.kind in ("tuple", "list", "dict", "conditional") else ()
    return [element, *(part for child in inner for part in _kept_in(child))]


def refuse_iterators(b: Builder, names: Iterable[str]) -> None:
    """Where a variable decides how many items are used, all are, and an iterator would show it."""
    own = [
        name for name in sorted(names) if name in b.locals and b.reach_of([name]) & b.heap.foreign
    ]
    if own:
        b.emit(f"{b.mc}.no_iterators({', '.join(map(b.local, own))})")


def quantified(b: Builder, node: Node, operator: str) -> Operand:
    """`any` or `all` of a generator, whose items stop being worked out once one decides."""
    first, *clauses = node.of_kind("clause_for", "clause_if")
    if not all(b.is_inert(clause.children[-1]) for clause in clauses):
        reason = "a variable decides when this generator stops, and its clauses have effects"
        return b.refuse(node, reason, "Make it a list, with square brackets.")
    refuse_iterators(b, first.children[1].reads)
    _refuse_endless(b, node)
    answer = syntax.name(node, b.temporary("holds"))
    statements.lower(b, syntax.assign(node, answer, syntax.literal(node, str(operator == "and"))))
    parts = [answer, node.children[0]]
    joined = syntax.make("boolean", node, parts, ["", f" {operator} (", ")"], operator)
    _as_loops(b, node, syntax.assign(node, answer, syntax.make("truth", node, [joined])))
    return b.through(
        "as_bool", expressions.lower(b, answer), replace(b.facts[answer.label], boolean=True)
    )


def accumulated(b: Builder, node: Node, operator: str, start: Node) -> Operand:
    """sum or math.prod over a comprehension, with no list in between."""
    total = syntax.name(node, b.temporary("total"))
    statements.lower(b, syntax.assign(node, total, start))
    joined = syntax.chain(node, [total, node.children[0]], [operator])
    _as_loops(b, node, syntax.assign(node, total, joined))
    return expressions.lower(b, total)


def concatenated(b: Builder, node: Node, lists: Node, start: Node) -> Operand:
    """sum(lists, []), which joins them."""
    item = syntax.name(node, b.temporary("item"))
    clause = syntax.make("clause_for", node, [item, lists], [" for ", " in ", ""])
    each = syntax.make("comprehension", node, [item, clause], ["(", "", ")"], "generator")
    return accumulated(b, each, "+", start)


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
    position = len(b.code)
    value = b.named(lower(b, comprehension))
    return _lazy(b, node, value, position)


def reduced(b: Builder, node: Node) -> Operand:
    """functools.reduce(function, iterable[, initial])."""
    function = _callable(b, node.children[1])
    consume(b, node.children[2], node)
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
