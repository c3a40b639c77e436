"""Comprehensions, and the built-ins that stand for one, become loops."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from .. import making, syntax
from ..analysis import purity
from ..analysis.activity import MIXED, Fact
from ..ir import Assign
from ..references import Library
from ..syntax import Node, target_names
from .binding import bind
from .builder import Builder, Operand
from .merging import attributes_in, reader_of
from .operands import lower_all, stand_in


def _as_loops(b: Builder, node: Node, innermost: Node) -> None:
    """Lower the comprehension's clauses around a statement. Its names stay its own."""
    clauses = node.of_kind("clause_for", "clause_if")
    outside = b.definition.node.locals | b.definition.node.reads | b.facts.keys() | b.names.captured
    first = clauses[0].children[1]
    if node.locals & first.reads:  # the first iterable belongs to the scope around
        first = stand_in(b, first, b.lower(first))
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
    own = [name for c in node.of_kind("clause_for") for name in target_names(c.children[0])]
    # A lambda reads the name when it is called, so no later comprehension may use it again.
    captured = {name for part in node.walk() if part.kind == "lambda" for name in part.reads}
    clashing = outside | b.analysis.reserved | captured
    spellings = {name: b.names.temporary(f"{name}_") if name in clashing else name for name in own}
    changes = len(b.changes)
    with b.names.hiding(spellings), b.unnarrowed():
        b.lower_block([body])
    for spelled in spellings.values():
        b.facts.pop(spelled, None)
    if node.binds:
        b.assumed = {}
    made = b.changes[changes:]
    b.forget(frozenset().union(*(c.sites | (c.suspected if c.exposed else c.sites) for c in made)))


def _method(origin: Node, owner: Node, method: str, argument: Node) -> Node:
    callee = syntax.make("attribute", origin, [owner], ["", f".{method}"], method)
    return syntax.make("expression", origin, [syntax.call(origin, callee, [argument])])


def consume(b: Builder, node: Node, meanwhile: Node | None = None) -> None:
    """Note that an iterable is used up where it stands, while this other code runs."""
    b.notes.consumed[node] = meanwhile
    found = b.callee(node) if node.kind == "call" else None
    if isinstance(found, Library) and purity.is_lazy(found.dotted):
        for argument in node.children[1:]:  # It takes their items in turns, or only some.
            consume(b, argument, syntax.block(node, [node, *filter(None, [meanwhile])]))


def _may_be_overtaken(b: Builder, node: Node) -> bool:
    """Whether it may matter that the items are worked out at once, and not when asked for."""
    meanwhile = b.notes.consumed.get(node, b.definition.node.children[-1])
    if meanwhile is None:
        return False
    if not b.is_inert(node) or b.reach_of(node.reads) & (b.heap.changed | b.heap.escaped):
        return True
    binders = [part for part in meanwhile.walk(False) if part.binds & node.reads]
    return any(
        b.scope.loops or part.span[0] > node.span[0] for part in binders if part is not meanwhile
    )


def _lazy(b: Builder, node: Node, items: Operand, position: int) -> Operand:
    """A generator or a `map`, from the list that the code from `position` on has filled."""
    if node not in b.notes.consumed:
        if b.analysis.catches:
            reason = "these items raise when they are used, and a `try` may stand around only that"
            return b.refuse(node, reason, "Make it a list, or use it up where it stands.")
        b.heap.grow(b.heap.foreign, b.site(node, "iterator"))
    fact = replace(items.fact, sites=items.fact.sites | b.site(node, "iterator"))
    if _may_be_overtaken(b, node):
        name = making.name(b.names.temporary("read"))
        reading = b.mc("read_by", reader_of(b, node, node.reads), attributes_in([node]))
        b.code.insert(position, Assign(name, reading))
        return Operand(b.mc("lazily", items.node, name), fact, True)
    if node in b.notes.consumed and b.notes.consumed[node] is None:
        return items
    return Operand(b.mc("iterator", items.node), fact, node not in b.notes.consumed)


def lower(b: Builder, node: Node) -> Operand:
    """The comprehension as written if it is constant, else the container that a loop fills."""
    since = len(b.changes)
    with b.trial() as trial:
        result = syntax.name(node, b.names.temporary())
        kind, text = ("dict", "{}") if node.label == "dict" else ("list", "[]")
        empty = replace(syntax.make(kind, node, pieces=[text]), span=(node.span[0], node.span[0]))
        b.lower_block([syntax.assign(node, result, empty)])
        element = node.children[0]
        if node.label == "dict":
            slot = syntax.make("subscript", node, [result, element], ["", "[", "]"], "item")
            _as_loops(b, node, syntax.assign(node, slot, node.children[1]))
        else:
            _as_loops(b, node, _method(node, result, "append", element))
    value = b.lower(result)
    # Filling a list of its own is no change that others could see.
    own = b.heap.same(value.fact)
    b.changes[since:] = [change for change in b.changes[since:] if change.sites != own]
    makes_closures = any(part.kind == "lambda" and part.reads & node.locals for part in node.walk())
    as_written = b.is_constant(node) and not b.level(value)
    if (as_written or makes_closures) and not trial.is_needed:
        trial.give_up()
        written, fact = b.verbatim(node), value.fact
        if node.label == "generator":
            written = making.group(written)
            fact = replace(fact, sites=fact.sites | b.site(node, "iterator"))
            b.heap.hold(b.site(node, "iterator"), Fact(sites=b.reach_of(node.reads)))
            b.heap.grow(
                b.heap.foreign, () if node in b.notes.consumed else b.site(node, "iterator")
            )
        return Operand(written, fact, not b.is_inert(node))
    if node.label == "set":
        return b.refuse(node, "a set cannot hold values that depend on variables", "Use a list.")
    if (
        makes_closures
        and b.scope.loops
        and any(part.kind == "lambda" for part in _kept_in(element))
    ):
        reason = (
            "the lambdas of this comprehension would share its name with those of the next trip"
        )
        return b.refuse(node, reason, "Bind it as a default, as in `lambda t, k=k: ...`.")
    _refuse_endless(b, node)
    position = len(b.code)
    b.code.extend(trial.code)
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
        name
        for name in sorted(names)
        if name in b.names.own and b.reach_of([name]) & b.heap.foreign
    ]
    if own:
        b.emit(b.mc("no_iterators", *(b.name(b.names[name]) for name in own)))


def quantified(b: Builder, node: Node, operator: str) -> Operand:
    """`any` or `all` of a generator, whose items stop being worked out once one decides."""
    first, *clauses = node.of_kind("clause_for", "clause_if")
    if not all(b.is_inert(clause.children[-1]) for clause in clauses):
        reason = "a variable decides when this generator stops, and its clauses have effects"
        return b.refuse(node, reason, "Make it a list, with square brackets.")
    refuse_iterators(b, first.children[1].reads)
    _refuse_endless(b, node)
    answer = syntax.name(node, b.names.temporary("holds"))
    b.lower_block([syntax.assign(node, answer, syntax.literal(node, str(operator == "and")))])
    parts = [answer, node.children[0]]
    joined = syntax.make("boolean", node, parts, ["", f" {operator} (", ")"], operator)
    _as_loops(b, node, syntax.assign(node, answer, syntax.make("truth", node, [joined])))
    return b.through("as_bool", b.lower(answer), replace(b.facts[answer.label], boolean=True))


def accumulated(b: Builder, node: Node, operator: str, start: Node) -> Operand:
    """sum or math.prod over a comprehension, with no list in between."""
    total = syntax.name(node, b.names.temporary("total"))
    b.lower_block([syntax.assign(node, total, start)])
    joined = syntax.chain(node, [total, node.children[0]], [operator])
    _as_loops(b, node, syntax.assign(node, total, joined))
    return b.lower(total)


def concatenated(b: Builder, node: Node, lists: Node, start: Node) -> Operand:
    """sum(lists, []), which joins them."""
    item = syntax.name(node, b.names.temporary("item"))
    clause = syntax.make("clause_for", node, [item, lists], [" for ", " in ", ""])
    each = syntax.make("comprehension", node, [item, clause], ["(", "", ")"], "generator")
    return accumulated(b, each, "+", start)


def _callable(b: Builder, function: Node) -> Node:
    """A node for a function that is called once for each item."""
    if function.kind == "lambda" or b.reference(function):
        return function
    return stand_in(b, function, b.lower(function))


def mapped(b: Builder, node: Node, zip_call: Node) -> Operand:
    """map(function, *iterables), where `zip_call` zips the iterables."""
    function = _callable(b, node.children[1])
    items = [syntax.name(node, b.names.temporary("item")) for _ in node.children[2:]]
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
    iterable, *initial = lower_all(b, node.children[2:])
    element = b.heap.element(iterable.fact)
    if not initial:
        listed = b.named(b.through("listed", iterable))
        initial = [Operand(making.subscript(listed.node, making.literal(0)), element)]
        iterable = Operand(making.node("subscript", "{}[1:]", listed.node, label="slice"))
    total, item = (syntax.name(node, b.names.temporary(stem)) for stem in ("total", "item"))
    bind(b, total, initial[0])
    fact = Fact(min(b.level(element), MIXED), element=element)
    source = stand_in(b, node, b.copied(Operand(iterable.node, fact)))
    body = syntax.assign(node, total, syntax.call(node, function, [total, item]))
    loop = syntax.make("for", node, [item, source, syntax.block(node, [body])], operators=[""])
    b.lower_block([loop])
    return b.lower(total)
