"""Keep the arms of a branch on a variable apart while both run, and then select between them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...runtime.errors import UnsupportedCode
from .. import making, syntax
from ..analysis import purity
from ..analysis.activity import LIST, MIXED, OUTSIDE, Fact, Facts, join_all
from ..analysis.flow import always_leaves
from ..ir import (
    Arm,
    Assign,
    Attempt,
    Call,
    Code,
    Group,
    Plain,
    Step,
    Unset,
    assigned,
    assigned_in,
    expressions,
    flattened,
    rename_in,
)
from ..recursion import recursive
from ..references import Definition, Library
from ..syntax import Node
from .builder import Builder, Change, Operand


class Side(NamedTuple):
    """One arm: as it was written, lowered, and the facts at its end."""

    statements: Sequence[Node]
    code: list[Code]
    facts: Facts
    #: its refusals, which its code raises
    blocking: Sequence[UnsupportedCode] = ()


class Tried(NamedTuple):
    """The first arm, where it is the body of a `try`."""

    attempt: Attempt
    #: it finds the condition
    afterwards: list[Code]
    #: whether the body is known to change no object before it raises
    is_atomic: bool


def _names_in(b: Builder, nodes: Sequence[Node]) -> set[str]:
    """The names that this code reads, itself or through the nested functions that it names."""
    names = {part.label for node in nodes for part in node.walk() if part.kind == "code"}
    pending = [name for node in nodes for name in node.reads]
    while pending:
        if (name := pending.pop()) not in names:
            names.add(name)
            found = b.fact_of(name).reference
            pending += found.node.reads if isinstance(found, Definition) and found.owner else ()
    return names


def attributes_in(nodes: Sequence[Node]) -> Node:
    """The attributes that this code may name, as a string for the runtime."""
    parts = [part for node in nodes for part in node.walk()]
    named = {part.label for part in parts if part.kind == "attribute"}
    named |= {part.label for part in parts if part.label in ("getattr", "vars")}
    return making.string(" ".join(sorted(named)))


def reader_of(b: Builder, origin: Node, names: Iterable[str]) -> Node:
    """A lambda that names these, so that the runtime can find their objects."""
    spelled = [b.verbatim(syntax.name(origin, name)) for name in sorted(names)]
    return making.function([], making.tuple_of(spelled))


def _snapshot(
    b: Builder, node: Node, before: Facts, changes: list[Change]
) -> tuple[list[str], Node | None]:
    """The names that lead to the older objects which the arms change, and the call that copies."""
    body = node.children[1:]
    names = _names_in(b, body)
    own = {b.names[name]: name for name in names if b.names[name] in before}
    written = frozenset().union(*(change.sites | change.exposed for change in changes))
    suspected = frozenset().union(*(change.suspected for change in changes))
    binders = [part for part in node.walk(False) if part.kind in ("assign", "for", "walrus")]
    rebound = {
        b.names[name]
        for part in binders
        for target in (part.children[:-1] if part.kind == "assign" else part.children[:1])
        for name in syntax.target_names(target)
    }
    roots: set[str] = set()
    for change in changes:
        if change.root in before and change.root not in rebound:
            roots.add(change.root)
        elif local := (change.sites | change.exposed) - {OUTSIDE}:
            roots |= {name for name in own if local & b.heap.reach(before[name])}
    listed = making.tuple_of([b.name(name, before[name]) for name in sorted(roots)])
    suspected |= written & {OUTSIDE}
    if not suspected:
        return sorted(roots), b.mc("snapshot", listed) if roots else None
    others = {own[name] for name in own.keys() - roots if suspected & b.heap.reach(before[name])}
    draws = any(purity.RANDOM in purity.state_changed(dotted) for dotted in _libraries(b, body))
    for name in [name for name in names if OUTSIDE in suspected and not b.names.is_local(name)]:
        found = b.fact_of(name).reference
        if draws or not (isinstance(found, Library) and purity.is_trusted(found.dotted)):
            others.add(name)
    call = b.mc("snapshot", listed, reader_of(b, node, others), attributes_in(body))
    return sorted(roots), call if roots or others else None


def _libraries(b: Builder, nodes: Sequence[Node]) -> list[str]:
    callees = [b.callee(part) for node in nodes for part in node.walk() if part.kind == "call"]
    return [callee.dotted for callee in callees if isinstance(callee, Library)]


def _holds_shared(b: Builder, roots: list[str], visible: set[str]) -> bool:
    """Whether what lies inside these containers may be seen from elsewhere too."""
    facts = [b.facts[name] for name in roots if name in b.facts]
    held = {s for f in facts for own in b.heap.same(f) for s in b.heap.contents.get(own, ())}
    inner = b.heap.reach(Fact(sites=frozenset(held)))
    others = [b.facts[name] for name in visible & b.facts.keys() if name not in roots]
    seen = b.function.visible.union(b.heap.escaped, [OUTSIDE], *map(b.heap.reach, others))
    return bool(inner & seen)


def _fixed_names(b: Builder, code: list[Code]) -> set[str]:
    """The names that other code reads too, or that these statements bind other than plainly."""
    fixed = {b.names[name] for name in b.notes.liveness.pinned}
    has_scopes = bool(b.definition.node.children[-1].inner_locals)
    for statement in flattened(code):
        if isinstance(statement, Plain) and statement.node.kind != "update":
            fixed |= assigned(statement)
        fixed.update(*(node.inner_locals for node in expressions(statement) if has_scopes))
    return fixed


@recursive
def _rename(code: list[Code], spellings: dict[str, str]) -> set[str]:
    """Rename each from its first assignment on. Returns those where that is sure and whole."""
    renamed, waiting, sure = dict[str, str](), dict(spellings), set[str]()
    for statement in code:
        found = assigned_in([statement]) & waiting.keys() if waiting else set()
        starting = {name: waiting.pop(name) for name in found}
        target = getattr(statement, "target", None)
        is_simple = isinstance(statement, Assign | Unset | Step | Call)
        if starting and isinstance(statement, Group):
            rename_in([statement], renamed)
            sure |= _rename(statement.body, starting)
        elif starting and is_simple and target and not syntax.target_stores(target):
            statement.target = target.with_names(starting)  # type: ignore[union-attr]
            rename_in([statement], renamed)
            sure |= found
        else:
            rename_in([statement], renamed | starting)
        renamed |= starting
    return sure


def _kept_apart(
    b: Builder, names: list[str], side: Side, suffix: str, test: Node, before: Facts
) -> dict[str, Node]:
    """Let an arm assign names of its own. Returns what holds each of its values in the end."""
    ends = {n: b.name(n, before[n]) if n in before else b.mc["UNSET"] for n in names}
    changed = sorted(assigned_in(side.code) & ends.keys()) if names else []
    spellings = {name: b.names.of_level(f"{name}_{suffix}", b.scope.arms) for name in changed}
    sure = _rename(side.code, spellings) if spellings else set()
    for name, own in spellings.items():
        if name in before and name not in sure:
            b.code.append(Assign(b.name(own, before[name]), ends[name]))
        else:
            b.code.append(Unset(making.name(own), unless=test if name in sure else None))
        ends[name] = b.name(own, side.facts.get(name))
    return ends


def merge_arms(
    b: Builder,
    node: Node,
    test: Operand,
    before: Facts,
    first: Side,
    second: Side,
    changes: list[Change],
    tried: Tried | None = None,
) -> None:
    b.facts, live = join_all(first.facts, second.facts), b.notes.liveness.after.get(node)
    if live is None:  # made by a rewrite
        merged = sorted(b.names[name] for name in node.binds if b.names[name] in b.facts)
    else:
        merged = sorted(b.names[name] for name in node.binds & live)
    going_on = [s for s in (first, second) if not always_leaves(s.statements, ["raise", "return"])]
    b.notes.half_bound |= {name for name in merged if any(name not in s.facts for s in going_on)}
    in_first = {b.names[name] for statement in first.statements for name in statement.binds}
    read_later = {b.names[name] for statement in second.statements for name in statement.reads}
    restored = sorted(name for name in in_first & before.keys() if name in {*merged, *read_later})
    roots, snapshot = _snapshot(b, node, before, changes)
    b.notes.unset |= {n for n in (*merged, *restored, *roots) if n in before and before[n].unbound}
    between: list[Code] = []
    fixed = _fixed_names(b, first.code + second.code) if merged or restored else set()
    free = sorted({*merged, *restored} - fixed)
    thens = _kept_apart(b, free, first, "then", test.node, before)
    elses = _kept_apart(
        b, [name for name in free if name in merged], second, "else", test.node, before
    )
    choices = {name: [thens[name], elses[name]] for name in elses}
    for name in sorted({*merged, *restored} & fixed):
        # A nested function reads this very name, so its values take turns in it.
        then = b.name(b.names.of_level(f"{name}_then", b.scope.arms), first.facts.get(name))
        choices[name] = [then, b.name(name, second.facts.get(name))]
        between += [Assign(then, b.name(name, first.facts.get(name)))] if name in merged else []
        if name in restored:
            saved = b.name(b.names.of_level(f"{name}_before", b.scope.arms), before[name])
            b.code.append(Assign(saved, b.name(name, before[name])))
            between.append(Assign(b.name(name, before[name]), saved))
        elif name not in before:
            b.code.append(Unset(making.name(name)))
    contents = making.name(b.names.of_level("contents", b.scope.arms))
    if snapshot:
        b.code.append(Assign(contents, snapshot))
        between.append(Assign(contents, b.mc("undo", contents)))
        if tried and not tried.is_atomic:
            between.append(Plain(b.mc("unchanged", test.node, contents)))
    if tried:
        b.code.extend([tried.attempt, *tried.afterwards, *between])
    else:
        b.code.extend([Arm(test.node, True, first.code), *between])
    b.code.extend([Arm(test.node, False, second.code)] if second.code else [])
    b.code.append(Plain(b.mc("end_if")))
    b.notes.rewrites += 1
    visible = {b.names[name] for name in live} if live is not None else set(before)
    if snapshot:
        operation = "merge_shared" if _holds_shared(b, roots, visible) else "merge"
        b.code.append(Step(None, operation, [test.node, contents]))
    for name in merged:
        fact = b.facts.get(name, Fact())
        operation = "select_shared" if b.is_shared(name, fact, visible) else "select"
        holds_objects = b.holds_objects(fact)
        b.heap.hold(b.site(node, name), b.heap.part(fact) if holds_objects else Fact())
        level, sites = max(b.level(fact), MIXED), fact.sites | b.site(node, name)
        b.facts[name] = Fact(level, sites, boolean=fact.boolean, container=fact.container)
        is_container = holds_objects or fact.container == LIST
        b.code.append(Step(b.name(name), operation, [test.node, *choices[name]], 0, is_container))
    b.shared.clear()
