"""Lower branches. One on constants stays a branch; one on variables runs both arms and selects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from ...runtime.errors import UnsupportedCode
from .. import making, syntax
from ..analysis.activity import MIXED, Fact, Facts, join_all
from ..analysis.assignments import changed_directly
from ..analysis.flow import always_leaves, arms, read_first
from ..ir import Arm, Assign, Attempt, Branch, Code, Group, Plain, Step
from ..recursion import recursive
from ..syntax import Node
from . import handlers, inertness
from .builder import Builder, Operand
from .merging import Side, Tried, merge_arms
from .operands import lower_all, stand_in

#: An expression that a condition bounds, the step that narrows it, and the constant bound.
Bound = tuple[Node, str, Node]
_CATCHING_NAMES = frozenset(["BaseException", "Exception", "NameError", "UnboundLocalError"])


@recursive
def condition(b: Builder, node: Node) -> Operand:
    """Lower an expression for its truth value."""
    if node.kind == "boolean":
        return short_circuit(b, node, as_condition=True)
    value = b.lower(node, True)
    if b.level(value) and not value.fact.boolean:
        return b.step(node, "truth", [value], boolean=True)
    return value


def _bounds(b: Builder, test: Node, holds: bool) -> list[Bound]:
    """What is known where a test has this truth value."""
    # A later part of the test may change what an earlier one has compared.
    return _bounds_of_parts(b, test, holds) if b.is_inert(test) else []


@recursive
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
            operands = lower_all(b, [value, bound], True)
            if b.level(operands[0]):
                b.assumed[value.key] = value, b.step(value, step, operands)


def _as_written_if_constant(b: Builder, node: Node, lower: Callable[[], Operand]) -> Operand:
    """Lower code that is evaluated lazily. If it needs no step, it stays as the user wrote it."""
    with b.trial() as trial:
        value = lower()
    if trial.is_needed or not b.only_moves(node):
        b.code.extend(trial.code)
        return value
    trial.give_up()
    return Operand(b.verbatim(node), value.fact, not b.is_inert(node))


def _chosen(
    b: Builder, node: Node, test: Node, then: Node, otherwise: Node, written: Node | None = None
) -> Operand:
    result = syntax.name(node, b.names.temporary())
    sides = ([syntax.assign(value, result, value)] for value in (then, otherwise))
    lower_if(b, syntax.branch(node, test, *sides), written)
    return b.lower(result)


def conditional(b: Builder, node: Node) -> Operand:
    then, test, otherwise = node.children
    return _as_written_if_constant(b, node, lambda: _chosen(b, node, test, then, otherwise))


def short_circuit(b: Builder, node: Node, as_condition: bool) -> Operand:
    """`and` and `or`. The right side is guarded by the left, as in Python."""

    def lower() -> Operand:
        left, right = node.children
        first = condition(b, left) if as_condition else b.lower(left)
        # The right side may assign the name that the left side is.
        first = b.copied(first) if right.binds else b.named(first)
        test = stand_in(b, left, first)
        # Only a branch can take back what the right side changes.
        gets = any(p.kind == "subscript" and inertness.may_run_a_getter(b, p) for p in right.walk())
        if gets or not (b.level(first) and first.fact.boolean and b.is_inert(right)):
            second = syntax.make("truth", right, [right]) if as_condition else right
            if node.label == "and":
                return _chosen(b, node, test, second, test, left)
            return _chosen(b, node, test, test, second, left)
        holds, name, assumed = node.label == "and", b.names.temporary(), dict(b.assumed)
        b.code.append(Assign(b.name(name), making.literal(holds)))
        with b.within(arms=1) as code:
            _assume(b, _bounds(b, left, holds), [right])
            value = condition(b, right) if as_condition else b.lower(right)
            result = Operand(b.name(name, value.fact), value.fact)
            b.code.append(Assign(result.node, value.node))
        b.assumed = assumed
        skipped: list[Code] = [] if holds else [Arm(first.node, True, [])]
        b.code.extend([*skipped, Arm(first.node, holds, code), Plain(b.mc("end_if"))])
        if value.fact.boolean or as_condition:
            return b.step(node, "both" if holds else "either", [first, result], True)
        return b.step(node, "select", [first, *((result, first) if holds else (first, result))])

    return _as_written_if_constant(b, node, lower)


def refusing(b: Builder, error: UnsupportedCode) -> Code:
    """Code that raises a refusal."""
    b.notes.rewrites += 1
    error = error._first_cause or error  # A run finds the user's own call by itself.
    raising = Plain(b.mc("refuse", making.text(error._reason), making.text(error._advice)))
    if not error._place:
        return raising
    line = replace(b.definition.node, place=error._place, quote=(error._place.text,), comments=())
    return Group(line, [raising])


def _side(b: Builder, body: Sequence[Node], facts: Facts, bounds: list[Bound] | None) -> Side:
    """Lower one arm, from these facts. `bounds` is None if its condition is constant."""
    b.facts, assumed, changes = dict(facts), dict(b.assumed), len(b.changes)
    outer, b.blocking = b.blocking, []
    with b.within(arms=bounds is not None) as code, b.analysis.in_branch():
        _assume(b, bounds or [], body)
        b.lower_block(body)
    blocking, b.blocking = b.blocking, outer
    if blocking:  # The arm may never be taken, so its refusal waits until then.
        del b.changes[changes:]
        b.facts, b.assumed = dict(facts), assumed
        return Side([], [refusing(b, blocking[0])], b.facts, blocking)
    # What the arm has not dropped still holds, without the arm's own narrowing.
    assigned = frozenset[str]().union(*(statement.binds for statement in body))
    own = {value.key for value, _, _ in bounds or []}
    kept = b.assumed.keys() - own if len(b.changes) > changes else b.assumed.keys()
    b.assumed = {k: v for k, v in assumed.items() if k in kept and not assigned & v[0].reads}
    return Side(body, code, b.facts)


def _sides(b: Builder, node: Node, test: Node | None) -> tuple[Side, Side]:
    """Lower both arms. `test` is their condition as written, if it depends on a variable."""
    (then, otherwise), before, assumed = arms(node), b.facts, dict(b.assumed)
    if_true, if_false = (_bounds(b, test, holds) if test else None for holds in (True, False))
    first = _side(b, then, before, if_true)
    kept, b.assumed = b.assumed, assumed
    second = _side(b, otherwise, before, if_false)
    b.assumed = {key: value for key, value in b.assumed.items() if key in kept}
    b.blocking += first.blocking if second.blocking else ()
    return first, second


def lower_if(b: Builder, node: Node, written: Node | None = None) -> None:
    """`written` is the test as the user wrote it, where the node has only its value."""
    if node.children[0].kind == "attempt":
        _lower_attempt(b, node)
        return
    test = condition(b, node.children[0])
    if b.level(test):
        # An arm may assign the flag that it tests.
        is_rebound = test.node.kind == "name" and test.node.label in map(
            b.names.__getitem__, node.binds
        )
        test = b.copied(test) if is_rebound else b.named(test)
        before, since = b.facts, len(b.changes)
        first, second = _sides(b, node, written or node.children[0])
        merge_arms(b, node, test, before, first, second, b.changes[since:])
        return
    first, second = _sides(b, node, None)
    if second.blocking or always_leaves(second.statements, ["raise"]):
        b.facts = first.facts
    elif not (first.blocking or always_leaves(first.statements, ["raise"])):
        b.facts = join_all(first.facts, second.facts)
        for side in (first, second):
            side.code.extend(b.lifts(side.facts, b.facts))
    b.code.append(Branch(test.node, first.code, second.code))


@recursive
def _changes_last(b: Builder, statements: Sequence[Node]) -> bool:
    """Whether this code changes an object only once nothing more can raise."""
    flags = [
        s for s in statements if s.kind == "assign" and s.children[-1].kind in ("literal", "unset")
    ]
    running = [
        s
        for s in statements
        if s.kind not in ("pass", "dropped") and (s not in flags or changed_directly(s))
    ]
    if not running:
        return True
    *earlier, last = running
    if not all(b.is_inert(statement) and not changed_directly(statement) for statement in earlier):
        return False
    if last.kind == "if":
        return b.is_inert(last.children[0]) and all(_changes_last(b, arm) for arm in arms(last))
    parts = last.children
    if (
        last.kind == "expression"
        and parts[0].kind == "call"
        and parts[0].children[0].label == "append"
    ):
        parts = parts[0].children
    return last.kind not in ("for", "while") and all(map(b.is_inert, parts))


def _lower_attempt(b: Builder, node: Node) -> None:
    """The body of a `try` and its handler. Their condition is known once the body has run."""
    attempt, (body, handler) = node.children[0], arms(node)
    kinds = [b.constant(part, b.lower(part), "`except`", "").node for part in attempt.children]
    if not kinds or _CATCHING_NAMES & syntax.block(node, attempt.children).reads:
        doubtful = [name for name in read_first(body) if b.names[name] in b.notes.half_bound]
        for name in sorted(doubtful)[:1]:
            reason = f"a variable decides whether `{name}` has a value, and this `try` would tell"
            b.refuse(node, reason, f"Assign `{name}` on every path, or name the errors to handle.")
    before, since, is_atomic = b.facts, len(b.changes), _changes_last(b, body)
    fact = Fact(MIXED, boolean=True)
    completed = Operand(b.name(b.names.temporary("completed"), fact), fact)
    first, second = _sides(b, node, attempt)
    b.blocking += first.blocking if not second.blocking else ()  # The body runs in any case.
    read = b.notes.liveness.after[node].union(*(statement.reads for statement in handler))
    started: list[Code] = [Step(completed.node, "completed", [])]
    if read.intersection(attempt.operators):
        started.append(Plain(b.mc("atomic", completed.node)))
    tried = Tried(Attempt(completed.node, True, first.code, kinds=kinds), started, is_atomic)
    merge_arms(b, node, completed, before, first, second, b.changes[since:], tried)


def lower_where(b: Builder, node: Node, test: Node, then: Node, otherwise: Node) -> Operand:
    """np.where, whose arguments may leave their domains where they are not chosen."""
    # An argument with effects must not overtake the one before it.
    settled = (lambda value: value) if b.is_inert(node) else b.named
    mask = b.lower(test, True)
    if b.level(mask) and not mask.fact.boolean:
        mask = b.step(test, "not_equal", [mask, Operand.literal(0)], boolean=True)
    mask, values, assumed = b.named(mask), [], dict(b.assumed)
    written = test.children[0] if test.kind == "row_mask" else test
    for holds, arm in ((True, then), (False, otherwise)):
        with b.trial() as trial:
            # A bound holds for an element only if the element stays in its own place.
            # A `try` must see the arguments as they are, also where they are not chosen.
            narrows = b.is_inert(node) and not b.analysis.catches
            bounds = _bounds(b, written, holds) if narrows else []
            if handlers.is_elementwise(b, arm, {value.key for value, _, _ in bounds}):
                _assume(b, bounds, [arm])
            values.append(settled(b.lower(arm, True)))
        assumed = {key: assumed[key] for key in assumed if key in b.assumed}
        b.assumed = dict(assumed)
        guard: list[Code] = [Plain(b.mc("if_any", mask.node, making.literal(holds)))]
        b.code.extend(
            [*guard, *trial.code, Plain(b.mc("end_if"))] if trial.is_needed else trial.code
        )
    return b.step(node, "where", [mask, *values])
