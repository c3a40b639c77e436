"""Lower branches. One on constants stays a branch; one on variables runs both arms and selects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from . import expressions, library, statements, syntax
from .activity import MIXED, OUTSIDE, Fact, Facts, join_all
from .builder import Builder, Operand, enclosed
from .code import Branch, Code, Plain, Step, records
from .flow import always_leaves, arms
from .syntax import Node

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
    if test.kind == "unary" and test.label in ("not", "~"):
        return _bounds(b, test.children[0], not holds)
    joins = test.label if test.kind == "boolean" else "".join(test.operators)
    if test.kind in ("boolean", "chain") and joins in (("and", "&") if holds else ("or", "|")):
        return [bound for child in test.children for bound in _bounds(b, child, holds)]
    if test.kind != "compare" or (len(test.operators) > 1 and not holds) or not b.is_inert(test):
        return []
    found = []
    for operator, left, right in zip(test.operators, test.children, test.children[1:]):
        if operator in ("<", "<=", ">", ">=") and b.is_constant(left) != b.is_constant(right):
            value, bound = (right, left) if b.is_constant(left) else (left, right)
            above = ((operator[0] == ">") == holds) == (value is left)
            found.append((value, "maximum" if above else "minimum", bound))
    return found


def _assume(b: Builder, bounds: list[Bound], arm: Sequence[Node]) -> None:
    """Where `d > 0` holds, d equals max(d, 0), which has the narrower range."""
    used = {part.key for node in arm for part in node.walk() if part.kind != "block"}
    for value, step, bound in bounds:
        if value.key in used:
            operands = expressions.lower_all(b, [value, bound], True)
            b.assumed[value.key] = (
                syntax.make("other", value, [value, bound]),
                b.step(value, step, operands, "binary"),
            )


def _as_written_if_constant(b: Builder, node: Node, lower: Callable[[], Operand]) -> Operand:
    """Lower code that is evaluated lazily. If it needs no step, it stays as the user wrote it."""
    temporaries, rewrites, facts = b.temporaries, b.rewrites, dict(b.facts)
    with b.nested() as code:
        value = lower()
    if records(code) or b.rewrites != rewrites or (b.level(value) and not b.only_moves(node)):
        b.code += code
        return value
    b.temporaries, b.facts = temporaries, facts
    return Operand(b.verbatim(node), value.fact, not b.is_inert(node))


def _chosen(b: Builder, node: Node, test: Node, then: Node, otherwise: Node) -> Operand:
    result = syntax.name(node, b.temporary())
    choice = syntax.branch(
        node,
        test,
        [syntax.assign(then, result, then)],
        [syntax.assign(otherwise, result, otherwise)],
    )
    lower_if(b, choice)
    return expressions.lower(b, result)


def conditional(b: Builder, node: Node) -> Operand:
    then, test, otherwise = node.children
    return _as_written_if_constant(b, node, lambda: _chosen(b, node, test, then, otherwise))


def short_circuit(b: Builder, node: Node, as_condition: bool) -> Operand:
    """`and` and `or`. The right side is guarded by the left, as in Python."""

    def lower() -> Operand:
        left, right = node.children
        first = condition(b, left) if as_condition else expressions.lower(b, left)
        test = expressions.stand_in(b, left, first)
        if not (b.level(first) and first.fact.boolean):
            second = syntax.make("truth", right, [right]) if as_condition else right
            if node.label == "and":
                return _chosen(b, node, test, second, test)
            return _chosen(b, node, test, test, second)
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
            return b.step(node, "minimum" if holds else "maximum", both, "binary", True)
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
    assigned = frozenset[str]().union(*(statement.binds for statement in body))
    unchanged = len(b.changes) == changes
    b.assumed = {k: v for k, v in assumed.items() if unchanged and not assigned & v[0].reads}
    return code


def lower_if(b: Builder, node: Node) -> None:
    then, otherwise = arms(node)
    test = condition(b, node.children[0])
    if b.level(test):
        _select_between(b, node, b.named(test), then, otherwise)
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


def _changed_roots(b: Builder, node: Node, before: Facts, since: int) -> list[str]:
    """Names from before the branch that lead to every older object that it changes."""
    roots: set[str] = set()
    binders = [part for part in node.walk(False) if part.kind in ("assign", "for", "walrus")]
    rebound = {
        b.local(name)
        for part in binders
        for target in (part.children[:-1] if part.kind == "assign" else part.children[:1])
        for name in syntax.target_names(target)
    }
    for sites, root in b.changes[since:]:
        if root in before and root not in rebound:
            roots.add(root)
            continue
        local = sites - {OUTSIDE}
        roots |= {name for name, fact in before.items() if local & b.heap.reach(fact)}
    return sorted(roots)


def _select_between(
    b: Builder, node: Node, test: Operand, then: Sequence[Node], otherwise: Sequence[Node]
) -> None:
    if test.text in {b.local(name) for name in node.binds}:
        test = b.named(replace(test, text=f"({test.text})"))  # an arm assigns the flag it tests
    before, since, assumed = b.facts, len(b.changes), dict(b.assumed)
    first = _arm(b, then, before, _bounds(b, node.children[0], True))
    after_first, kept, b.assumed = b.facts, b.assumed, assumed
    second = _arm(b, otherwise, before, _bounds(b, node.children[0], False))
    b.assumed = {key: value for key, value in b.assumed.items() if key in kept}
    after_second, b.facts = b.facts, join_all(after_first, b.facts)

    live = b.liveness.after.get(node)
    in_both = after_first.keys() & after_second.keys()
    if live is None:  # made by a rewrite
        merged = sorted(name for name in map(b.local, node.binds) if name in in_both)
    else:
        merged = sorted(b.local(name) for name in node.binds & live)
    in_first = {b.local(name) for statement in then for name in statement.binds}
    read_later = {b.local(name) for statement in otherwise for name in statement.reads}
    restored = sorted(name for name in in_first & before.keys() if name in {*merged, *read_later})
    roots = _changed_roots(b, node, before, since)
    b.unset |= {n for n in (*merged, *restored, *roots) if n in before and before[n].unbound}

    saved = {name: b.level_name(f"{name}_before", b.depth) for name in restored}
    firsts = {name: b.level_name(f"{name}_then", b.depth) for name in merged}
    for name in merged:
        if name not in before:
            b.emit(f"{name} = {b.mc}.UNSET")
    for name in restored:
        b.emit(f"{saved[name]} = {name}")
    contents = b.level_name("contents", b.depth) if roots else ""
    if roots:
        b.emit(f"{contents} = {b.mc}.snapshot(({', '.join(roots)},))")
    _guard(b, test, True, first)
    for name in merged:
        b.emit(f"{firsts[name]} = {name}")
    for name in restored:
        b.emit(f"{name} = {saved[name]}")
    if roots:
        b.emit(f"{contents} = {b.mc}.undo({contents})")
    _guard(b, test, False, second)
    if roots:
        b.code.append(Step("", "merge", [test.text, contents], "routine"))
    visible = {b.local(name) for name in live} if live is not None else set(before)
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
    mask = expressions.lower(b, test, True)
    if b.level(mask) and not mask.fact.boolean:
        mask = b.step(test, "not_equal", [mask, Operand("0")], boolean=True)
    mask, values, assumed = b.named(mask), [], dict(b.assumed)
    for holds, arm in ((True, then), (False, otherwise)):
        with b.nested() as code:
            # A bound holds for an element only if the element stays in its own place.
            bounds = _bounds(b, test, holds)
            if library.is_elementwise(b, arm, {value.key for value, _, _ in bounds}):
                _assume(b, bounds, [arm])
            values.append(expressions.lower(b, arm, True))
        b.assumed = dict(assumed)
        if records(code):
            code.insert(0, Plain(f"{b.mc}.enter_where({b.tape}, {mask.text}, {holds})"))
            code.append(Plain(f"{b.mc}.leave({b.tape})"))
        b.code += code
    return b.step(node, "where", [mask, *values])
