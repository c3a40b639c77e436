"""Lower branches. One on constants stays a branch; one on variables runs both arms and selects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from .. import syntax
from ..analysis import purity
from ..analysis.activity import MIXED, OUTSIDE, Fact, Facts, join_all
from ..analysis.flow import always_leaves, arms
from ..ir import Branch, Code, Plain, Step, records
from ..references import Definition, Library
from ..syntax import Node
from . import expressions, inertness, library, statements
from .builder import Builder, Change, Operand, enclosed

#: An expression that a condition bounds, the step that narrows it, and the constant bound.
Bound = tuple[Node, str, Node]


def condition(b: Builder, node: Node) -> Operand:
    """Lower an expression for its truth value."""
    if node.kind == "boolean":
        return short_circuit(b, node, as_condition=True)
    value = expressions.lower(b, node, True)
    if b.level(value) and not value.fact.boolean:
        return b.step(node, "truth", [value], boolean=True)
    return value


def _bounds(b: Builder, test: Node, holds: bool) -> list[Bound]:
    """What is known where a test has this truth value."""
    # A later part of the test may change what an earlier one has compared.
    return _bounds_of_parts(b, test, holds) if b.is_inert(test) else []


def _bounds_of_parts(b: Builder, test: Node, holds: bool) -> list[Bound]:
    if test.kind == "unary" and test.label in ("not", "~"):
        return _bounds_of_parts(b, test.children[0], not holds)
    joins = test.label if test.kind == "boolean" else "".join(test.operators)
    if test.kind in ("boolean", "chain") and joins in (("and", "&") if holds else ("or", "|")):
        return [bound for child in test.children for bound in _bounds_of_parts(b, child, holds)]
    if test.kind != "compare" or (len(test.operators) > 1 and not holds):
        return []
    found = []
    for operator, left, right in zip(test.operators, test.children, test.children[1:]):
        if operator in ("<", "<=", ">", ">=") and b.is_constant(left) != b.is_constant(right):
            value, bound = (right, left) if b.is_constant(left) else (left, right)
            above = ((operator[0] == ">") == holds) == (value is left)
            found.append((value, "known_above" if above else "known_below", bound))
    return found


def _assume(b: Builder, bounds: list[Bound], arm: Sequence[Node]) -> None:
    """Where `d > 0` holds, d equals max(d, 0), which has the narrower range."""
    used = {part.key for node in arm for part in node.walk() if part.kind != "block"}
    for value, step, bound in bounds:
        if value.key in used:
            operands = expressions.lower_all(b, [value, bound], True)
            if b.level(operands[0]):
                b.assumed[value.key] = value, b.step(value, step, operands, "binary")


def _as_written_if_constant(b: Builder, node: Node, lower: Callable[[], Operand]) -> Operand:
    """Lower code that is evaluated lazily. If it needs no step, it stays as the user wrote it."""
    temporaries, rewrites, facts = b.temporaries, b.rewrites, dict(b.facts)
    with b.nested() as code:
        value = lower()
    if records(code) or b.rewrites != rewrites or not b.only_moves(node):
        b.code += code
        return value
    b.temporaries, b.facts = temporaries, facts
    return Operand(b.verbatim(node), value.fact, not b.is_inert(node))


def _chosen(
    b: Builder, node: Node, test: Node, then: Node, otherwise: Node, written: Node | None = None
) -> Operand:
    result = syntax.name(node, b.temporary())
    choice = syntax.branch(
        node,
        test,
        [syntax.assign(then, result, then)],
        [syntax.assign(otherwise, result, otherwise)],
    )
    lower_if(b, choice, written)
    return expressions.lower(b, result)


def conditional(b: Builder, node: Node) -> Operand:
    then, test, otherwise = node.children
    return _as_written_if_constant(b, node, lambda: _chosen(b, node, test, then, otherwise))


def short_circuit(b: Builder, node: Node, as_condition: bool) -> Operand:
    """`and` and `or`. The right side is guarded by the left, as in Python."""

    def lower() -> Operand:
        left, right = node.children
        first = condition(b, left) if as_condition else expressions.lower(b, left)
        if right.binds:  # It may assign the name that the left side is.
            first = replace(first, text=f"({first.text})")
        test = expressions.stand_in(b, left, first)
        # Only a branch can take back what the right side changes.
        gets = any(p.kind == "subscript" and inertness.may_run_a_getter(b, p) for p in right.walk())
        if gets or not (b.level(first) and first.fact.boolean and b.is_inert(right)):
            second = syntax.make("truth", right, [right]) if as_condition else right
            if node.label == "and":
                return _chosen(b, node, test, second, test, left)
            return _chosen(b, node, test, test, second, left)
        holds, result = node.label == "and", b.temporary()
        b.emit(f"{result} = {holds}")
        assumed = dict(b.assumed)
        with b.nested() as code:
            b.depth += 1
            _assume(b, _bounds(b, left, holds), [right])
            value = condition(b, right) if as_condition else expressions.lower(b, right)
            b.emit(f"{result} = {enclosed(value.text)}")
            b.emit(f"{b.mc}.leave({b.tape})")
            b.depth -= 1
        b.assumed = assumed
        b.code.append(Branch(f"{b.mc}.enter({b.tape}, {test.text}, {holds})", code, []))
        both = [Operand(test.text, first.fact), Operand(result, value.fact)]
        if value.fact.boolean or as_condition:
            return b.step(node, "both" if holds else "either", both, "binary", True)
        return b.step(node, "select", [both[0], *(both[::-1] if holds else both)])

    return _as_written_if_constant(b, node, lower)


def _arm(b: Builder, body: Sequence[Node], facts: Facts, bounds: list[Bound] | None) -> list[Code]:
    """Lower one arm, from these facts. `bounds` is None if its condition is constant."""
    b.facts, assumed, changes = dict(facts), dict(b.assumed), len(b.changes)
    with b.nested() as code:
        b.depth += bounds is not None
        _assume(b, bounds or [], body)
        statements.lower_block(b, body)
        b.depth -= bounds is not None
    # What the arm has not dropped still holds, without the arm's own narrowing.
    assigned = frozenset[str]().union(*(statement.binds for statement in body))
    own = {value.key for value, _, _ in bounds or []}
    kept = b.assumed.keys() - own if len(b.changes) > changes else b.assumed.keys()
    b.assumed = {k: v for k, v in assumed.items() if k in kept and not assigned & v[0].reads}
    return code


def lower_if(b: Builder, node: Node, written: Node | None = None) -> None:
    """`written` is the test as the user wrote it, where the node has only its value."""
    then, otherwise = arms(node)
    test = condition(b, node.children[0])
    if b.level(test):
        _select_between(b, node, b.named(test), written or node.children[0])
        return
    before, assumed = b.facts, dict(b.assumed)
    first = _arm(b, then, before, None)
    after_first, kept, b.assumed = b.facts, b.assumed, assumed
    second = _arm(b, otherwise, before, None)
    b.assumed = {key: value for key, value in b.assumed.items() if key in kept}
    if always_leaves(otherwise, ["raise"]):
        b.facts = after_first
    elif not always_leaves(then, ["raise"]):
        after_second, b.facts = b.facts, join_all(after_first, b.facts)
        first += b.lifts(after_first, b.facts)
        second += b.lifts(after_second, b.facts)
    b.code.append(Branch(enclosed(test.text), first, second))


def _names_in(b: Builder, nodes: Sequence[Node]) -> set[str]:
    """The names that this code reads, itself or through the nested functions that it names."""
    names = {part.text for node in nodes for part in node.walk() if part.kind == "code"}
    pending = [name for node in nodes for name in node.reads]
    while pending:
        if (name := pending.pop()) not in names:
            names.add(name)
            found = b.fact_of(name).reference
            pending += found.node.reads if isinstance(found, Definition) and found.owner else ()
    return names


def attributes_in(nodes: Sequence[Node]) -> str:
    """The attributes that this code may name, as text for the runtime."""
    parts = [part for node in nodes for part in node.walk()]
    named = {part.label for part in parts if part.kind == "attribute"}
    named |= {part.label for part in parts if part.label in ("getattr", "vars")}
    return '"' + " ".join(sorted(named)) + '"'


def reader_of(b: Builder, origin: Node, names: Iterable[str]) -> str:
    """A lambda that names these, so that the runtime can find their objects."""
    spelled = sorted(b.verbatim(syntax.name(origin, name)) for name in names)
    return f"lambda: ({', '.join(spelled)}{',' * (len(spelled) == 1)})"


def _snapshot(
    b: Builder, node: Node, before: Facts, changes: list[Change]
) -> tuple[list[str], str]:
    """The names that lead to the older objects which the arms change, and the call that copies."""
    body = node.children[1:]
    names = _names_in(b, body)
    own = {b.local(name): name for name in names if b.local(name) in before}
    written = frozenset().union(*(change.sites | change.exposed for change in changes))
    suspected = frozenset().union(*(change.suspected for change in changes))
    binders = [part for part in node.walk(False) if part.kind in ("assign", "for", "walrus")]
    rebound = {
        b.local(name)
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
    listed = f"({', '.join(sorted(roots))}{',' * bool(roots)})"
    suspected |= written & {OUTSIDE}
    if not suspected:
        return sorted(roots), f"{b.mc}.snapshot({listed})" * bool(roots)
    others = {own[name] for name in own.keys() - roots if suspected & b.heap.reach(before[name])}
    draws = any(purity.RANDOM in purity.state_changed(dotted) for dotted in _libraries(b, body))
    for name in names - b.locals - b.renamed.keys() if OUTSIDE in suspected else ():
        found = b.fact_of(name).reference
        if draws or not (isinstance(found, Library) and purity.is_trusted(found.dotted)):
            others.add(name)
    arguments = [listed, reader_of(b, node, others), attributes_in(body)]
    return sorted(roots), f"{b.mc}.snapshot({', '.join(arguments)})" * bool(roots or others)


def _libraries(b: Builder, nodes: Sequence[Node]) -> list[str]:
    callees = [b.callee(part) for node in nodes for part in node.walk() if part.kind == "call"]
    return [callee.dotted for callee in callees if isinstance(callee, Library)]


def _holds_shared(b: Builder, roots: list[str], visible: set[str]) -> bool:
    """Whether what lies inside these containers may be seen from elsewhere too."""
    facts = [b.facts[name] for name in roots if name in b.facts]
    held = {s for f in facts for own in b.heap.same(f) for s in b.heap.contents.get(own, ())}
    inner = b.heap.reach(Fact(sites=frozenset(held)))
    others = [b.facts[name] for name in visible & b.facts.keys() if name not in roots]
    seen = b.visible.union(b.heap.escaped, [OUTSIDE], *map(b.heap.reach, others))
    return bool(inner & seen)


def _select_between(b: Builder, node: Node, test: Operand, written: Node) -> None:
    then, otherwise = arms(node)
    if test.text in {b.local(name) for name in node.binds}:
        test = b.named(replace(test, text=f"({test.text})"))  # an arm assigns the flag it tests
    before, since, assumed = b.facts, len(b.changes), dict(b.assumed)
    if_true, if_false = _bounds(b, written, True), _bounds(b, written, False)
    first = _arm(b, then, before, if_true)
    after_first, kept, b.assumed = b.facts, b.assumed, assumed
    second = _arm(b, otherwise, before, if_false)
    b.assumed = {key: value for key, value in b.assumed.items() if key in kept}
    b.facts = join_all(after_first, b.facts)

    live = b.liveness.after.get(node)
    if live is None:  # made by a rewrite
        merged = sorted(name for name in map(b.local, node.binds) if name in b.facts)
    else:
        merged = sorted(b.local(name) for name in node.binds & live)
    in_first = {b.local(name) for statement in then for name in statement.binds}
    read_later = {b.local(name) for statement in otherwise for name in statement.reads}
    restored = sorted(name for name in in_first & before.keys() if name in {*merged, *read_later})
    roots, snapshot = _snapshot(b, node, before, b.changes[since:])
    b.unset |= {n for n in (*merged, *restored, *roots) if n in before and before[n].unbound}

    saved = {name: b.level_name(f"{name}_before", b.depth) for name in restored}
    firsts = {name: b.level_name(f"{name}_then", b.depth) for name in merged}
    for name in merged:
        if name not in before:
            b.emit(f"{name} = {b.mc}.UNSET")
    for name in restored:
        b.emit(f"{saved[name]} = {name}")
    contents = b.level_name("contents", b.depth) if snapshot else ""
    if snapshot:
        b.emit(f"{contents} = {snapshot}")
    _guard(b, test, True, first)
    for name in merged:
        b.emit(f"{firsts[name]} = {name}")
    for name in restored:
        b.emit(f"{name} = {saved[name]}")
    if snapshot:
        b.emit(f"{contents} = {b.mc}.undo({contents})")
    _guard(b, test, False, second)
    visible = {b.local(name) for name in live} if live is not None else set(before)
    if snapshot:
        operation = "merge_shared" if _holds_shared(b, roots, visible) else "merge"
        b.code.append(Step("", operation, [test.text, contents], "routine"))
    for name in merged:
        fact = b.facts.get(name, Fact())
        shared = b.is_shared(name, fact, visible)
        operation = "select_shared" if shared else "select"
        b.code.append(Step(name, operation, [test.text, firsts[name], name], "routine"))
        sites = fact.sites | b.site(node, name)
        b.heap.hold(b.site(node, name), b.heap.part(fact) if b.holds_objects(fact) else Fact())
        level = max(b.level(test), b.level(fact), MIXED)
        b.facts[name] = Fact(level, sites, boolean=fact.boolean)
    b.shared.clear()


def _guard(b: Builder, test: Operand, holds: bool, code: list[Code]) -> None:
    if code:
        leave = Plain(f"{b.mc}.leave({b.tape})")
        b.code.append(Branch(f"{b.mc}.enter({b.tape}, {test.text}, {holds})", [*code, leave], []))


def lower_where(b: Builder, node: Node, test: Node, then: Node, otherwise: Node) -> Operand:
    """np.where, whose arguments may leave their domains where they are not chosen."""
    # An argument with effects must not overtake the one before it.
    settled = (lambda value: value) if b.is_inert(node) else b.named
    mask = expressions.lower(b, test, True)
    if b.level(mask) and not mask.fact.boolean:
        mask = b.step(test, "not_equal", [mask, Operand("0")], boolean=True)
    mask, values, assumed = b.named(mask), [], dict(b.assumed)
    written = test.children[0] if test.kind == "row_mask" else test
    for holds, arm in ((True, then), (False, otherwise)):
        with b.nested() as code:
            # A bound holds for an element only if the element stays in its own place.
            bounds = _bounds(b, written, holds) if b.is_inert(node) else []
            if library.is_elementwise(b, arm, {value.key for value, _, _ in bounds}):
                _assume(b, bounds, [arm])
            values.append(settled(expressions.lower(b, arm, True)))
        assumed = {key: assumed[key] for key in assumed if key in b.assumed}
        b.assumed = dict(assumed)
        if records(code):
            code.insert(0, Plain(f"{b.mc}.enter_where({b.tape}, {mask.text}, {holds})"))
            code.append(Plain(f"{b.mc}.leave({b.tape})"))
        b.code += code
    return b.step(node, "where", [mask, *values])
