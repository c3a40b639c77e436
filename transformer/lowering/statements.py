"""Lower statements."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from .. import making, syntax
from ..analysis import purity
from ..analysis.activity import ACTIVE, CONSTANT, MIXED, OUTSIDE, Fact
from ..analysis.assignments import changed_directly
from ..analysis.flow import jumps_in
from ..ir import Assign, Group, Plain, Step
from ..recursion import recursive
from ..references import Library
from ..syntax import Node, root_name, target_stores
from . import branching, inertness, loops, masks
from .binding import bind, bind_names, maker_of
from .builder import Builder, Operand
from .operands import function_fact, indexed, operate, stand_in

_IN_PLACE = {"+": "iadd", "-": "isub", "*": "imul", "/": "idiv", "**": "ipower"}
_REPORTS = ("builtins.print", "logging.", "warnings.warn", "pprint.", "sys.stdout", "sys.stderr")
_LOG_METHODS = ("debug", "info", "warning", "error", "critical", "exception")
_STATE_ADVICE = "Pass the value as an argument and return the new one."


@recursive
def lower_block(b: Builder, statements: Sequence[Node]) -> None:
    for statement in statements:
        lower = _LOWERERS.get(statement.kind, _on_constants)
        if not statement.quote:
            lower(b, statement)
            continue
        b.shared.clear()
        with b.within(statement=statement) as code:
            lower(b, statement)
        b.code.append(Group(statement, code))


def _assign(b: Builder, statement: Node) -> None:
    *targets, source = statement.children
    if len(targets) == 1 and (whole := masks.masked_store(b, statement, targets[0], source)):
        *targets, source = whole.children
    if source.kind == "conditional" and len(targets) == 1 and targets[0].kind == "name":
        then, test, otherwise = source.children
        if not b.is_constant(test) and not source.binds:  # The arms can assign the user's own name.
            arms = [[syntax.assign(value, targets[0], value)] for value in (then, otherwise)]
            branching.lower_if(b, syntax.branch(source, test, *arms))
            return
    if source.kind == "lambda" and targets[0].kind == "name":
        value = Operand(b.verbatim(source), function_fact(b, source, targets[0].label))
    else:
        value = b.lower(source)
    if len(targets) > 1:
        value = b.copied(value) if source.kind == "name" else b.named(value)
        if value.node.kind == "name":
            b.facts[value.node.label] = value.fact
    for target in targets:
        bind(b, target, value)


def _is_likely_a_number(b: Builder, target: Node, fact: Fact) -> bool:
    """Whether nothing says that `+=` changes an object here. The sweep checks it when it runs."""
    if target.kind != "name" or fact.container or b.holds_objects(fact):
        return False
    return not b.heap.same(fact) & b.heap.changed and target.label not in b.definition.node.indexes


def _update(b: Builder, statement: Node) -> None:
    target, source = statement.children
    updated = syntax.chain(statement, [target, source], [statement.label])
    if whole := masks.masked_store(b, statement, target, updated):
        _assign(b, whole)
        return
    if target.kind != "name" and not b.is_inert(statement):  # evaluate its parts only once
        parts = [b.copied(part) if source.binds else part for part in indexed(b, target)]
        target = replace(target, children=tuple(stand_in(b, target, part) for part in parts))
    with b.unnarrowed():
        current = b.lower(target)
    changes, position = len(b.changes), len(b.code)
    value = b.lower(source, True)
    operator, level = statement.label, max(b.level(current), b.level(value))
    in_place = target.kind != "name" or b.is_shared(current.node.label, current.fact, set(b.facts))
    read_first = len(b.code) > position and (
        target.label in source.binds if target.kind == "name" else len(b.changes) > changes
    )
    if read_first:
        current, level = b.copied(current, position), max(level, MIXED)
    if level == CONSTANT:
        _update_constant(b, target, operator, current, value, in_place)
    elif not in_place:
        bind(b, target, operate(b, statement, operator, current, value, False))
    elif operator not in _IN_PLACE:
        advice = f"Write `a = a {operator} b`."
        b.refuse(statement, f"`{operator}=` is not supported on what depends on a variable", advice)
    elif b.analysis.uses_registers and _is_likely_a_number(b, target, current.fact):
        operands = [b.through("number", current), value]
        bind(b, target, b.step(statement, _IN_PLACE[operator].removeprefix("i"), operands))
    else:
        result = b.step(statement, _IN_PLACE[operator], [current, value])
        # The caller's arrays cannot take a variable, so checkpoints need not copy them.
        own = target.kind == "name" and b.level(value) == ACTIVE and not b.holds_objects(value.fact)
        # It may be a number, which is rebound, so a constant that it aliases may stay one.
        b.change(current.fact, min(level, MIXED), root_name(target), only_own=own)
        if b.holds_objects(value.fact):
            b.heap.hold(b.heap.same(current.fact), b.heap.part(value.fact))
        sites, container = result.fact.sites | current.fact.sites, current.fact.container
        bind(
            b, target, replace(result, fact=replace(result.fact, sites=sites, container=container))
        )


def _update_constant(
    b: Builder, target: Node, operator: str, current: Operand, value: Operand, in_place: bool
) -> None:
    if in_place:
        b.change(current.fact, CONSTANT, root_name(target))
    b.heap.grow(b.heap.updated, b.heap.same(current.fact))
    held = b.heap.part(value.fact) if b.holds_objects(value.fact) else Fact()
    b.heap.hold(b.heap.same(current.fact), held)
    boolean = current.fact.boolean and value.fact.boolean and operator in "&|^*"
    sites = current.fact.sites or b.site(target)  # It may have become an array.
    b.heap.grow(b.heap.updated, sites - {OUTSIDE} if value.fact.sites else ())
    fact = replace(current.fact, boolean=boolean, items=None)
    lowered = bind_names(b, target, replace(fact, sites=sites) if value.fact.sites else fact)
    if target.kind != "name" or not b.scope.arms or in_place:
        b.emit(making.node("update", f"{{}} {operator}= {{}}", lowered, value.node, label=operator))
    else:  # The other arm needs the old value, which an array would lose.
        b.code.append(Assign(lowered, making.binary(current.node, operator, value.node)))


def only_reports(b: Builder, call: Node, only_asks: bool = False) -> bool:
    """Whether the call only shows something. One that cannot be told is checked when it runs."""
    callee = call.children[0]
    found = b.reference(callee)
    if isinstance(found, Library):
        return found.dotted.startswith(_REPORTS)
    if callee.kind != "attribute" or callee.label not in _LOG_METHODS or found:
        return False
    owner = callee.children[0]
    if owner.label not in b.names.own and b.definition.scope.only_reports(owner.text):
        return True
    if only_asks or "log" not in owner.text.lower() or not b.is_inert(owner) or b.is_constant(call):
        return False
    b.emit(b.through("logger", b.lower(owner)).node)
    return True


@recursive
def _keep_effects(b: Builder, node: Node) -> None:
    """Lower just those parts of an expression that change something, or may raise in a `try`."""

    def counts(part: Node) -> bool:
        return inertness.may_run_a_getter(b, part) or inertness.may_reach_a_handler(b, part)

    if counts(node):
        _evaluate(b, node)
        return
    if b.is_inert(node) and not any(map(counts, node.walk())):
        return
    found = b.callee(node) if node.kind == "call" else None
    # A library's function that is not known to change anything is taken to format its arguments.
    only_reads = isinstance(found, Library) and not purity.is_trusted(found.dotted)
    only_reads &= not getattr(found, "dotted", "").startswith("heapq.")
    is_lazy = node.kind in ("boolean", "conditional", "comprehension", "lambda")
    if is_lazy or not (only_reads or inertness.is_inert_itself(b, node)):
        _evaluate(b, node.children[-1] if node.kind == "starred" else node, node.kind == "starred")
        return
    for child in node.children:
        _keep_effects(b, child)


def _evaluate(b: Builder, source: Node, iterates: bool = False) -> None:
    changes, raises = len(b.changes), source.kind == "call" and inertness.may_raise(b, source)
    value = b.lower(source)
    if iterates:
        b.emit(b.through("listed", value).node)
    elif maker := maker_of(b, value):
        maker.target = None
    elif value.effect or (b.analysis.catches and b.may_be_in_arm):  # It may be there to raise.
        b.emit(value.node, raises or any(change.exposed for change in b.changes[changes:]))


def _expression(b: Builder, statement: Node) -> None:
    source = statement.children[0]
    if source.kind == "call" and only_reports(b, source):
        for argument in source.children[1:]:
            _keep_effects(b, argument)
    elif source.kind != "literal":
        _evaluate(b, source)


def _dropped(b: Builder, statement: Node) -> None:
    """An assignment that nothing reads. Only now is it known what its names may stand for."""
    value = b.notes.liveness.dropped[statement]
    is_alias = value.kind in ("name", "attribute", "subscript") and b.is_constant(value)
    gets = any(inertness.may_run_a_getter(b, part) for part in value.walk())
    gets |= any(inertness.may_run_a_property(b, part) for part in value.walk())
    if gets or not b.is_inert(value) or (is_alias and inertness.may_be_object(b, value)):
        b.analysis.kept.add((value.place, value.text))
        b.heap.version += 1


def _assert(b: Builder, statement: Node) -> None:
    test, *message = statement.children
    value = branching.condition(b, test)
    if b.level(value):
        b.notes.rewrites += 1
        b.code.append(Step(None, "require", [value.node]))
        return
    parts = [value.node, *(b.verbatim(part) for part in message if b.is_constant(part))]
    b.emit(making.node("assert", "assert " + ", ".join(["{}"] * len(parts)), *parts), True)


def _raise(b: Builder, statement: Node) -> None:
    if not b.scope.arms:
        b.emit(b.verbatim(statement), True)
        return
    raised = statement.children[: int(b.analysis.catches)]
    kinds = [part.children[0] if part.kind == "call" else part for part in raised]
    b.emit(b.mc("reject", *(b.verbatim(kind) for kind in kinds if b.is_constant(kind))))


def _definition(b: Builder, statement: Node) -> None:
    (name,) = statement.binds
    if outer := [s for s in statement.walk() if s.kind in ("nonlocal", "global")]:
        b.refuse(outer[0], f"`{outer[0].kind}` is not supported", _STATE_ADVICE)
    b.code.append(Plain(b.verbatim(statement), is_definition=True))
    b.assign(name, function_fact(b, statement, name))


def _import(b: Builder, statement: Node) -> None:
    for name, module, attribute in statement.imports:
        dotted = name if attribute == "." else ".".join(filter(None, [module, attribute]))
        b.assign(name, Fact(reference=Library(dotted)))
        if attribute == "." or (not attribute and b.names[name] == module):
            text = f"import {module}"
        else:
            text = f"from {module} import {attribute}" if attribute else f"import {module}"
            text += f" as {b.names[name]}" if b.names[name] != attribute else ""
        line = replace(making.node("import", text), imports=((b.names[name], module, attribute),))
        b.code.append(Plain(line, is_definition=not b.notes.has_try))  # It may be there to raise.


def _export(b: Builder, statement: Node) -> None:
    """Assign a global, as a cache or a lazy import does."""
    name, source = statement.children
    value = b.constant(source, b.lower(source), f"the global `{name.label}`", _STATE_ADVICE, True)
    b.emit(b.mc("assign_global", making.function([], b.verbatim(name)), value.node))
    b.expose([value.fact], transformable=False)


def _declare(b: Builder, statement: Node) -> None:
    """These names may be read on a path that has not assigned them."""
    for name in map(b.names.__getitem__, statement.operators):
        if b.facts.setdefault(name, Fact(unbound=True)).unbound:
            b.notes.unset.add(name)


def _refusal(b: Builder, statement: Node) -> None:
    b.refuse(statement, *statement.operators)


def _delete(b: Builder, statement: Node) -> None:
    for target in target_stores(statement.children[0]):  # deleting a name only frees memory
        b.emit(making.node("del", "del {}", bind_names(b, target, Fact())))


def _on_constants(b: Builder, statement: Node) -> None:
    """try, with, match and class: any Python at all, where no variable is involved."""
    changed = changed_directly(statement) & b.names.own
    if not b.is_constant(statement) or jumps_in(statement) or (b.scope.arms and changed):
        if statement.kind == "try" and statement.label != "star":
            b.lower_again(statement)
        advice = {
            "try": "Write `except`, with no star.",
            "match": "Use `if` and `elif`.",
        }.get(statement.kind, "Move the code that depends on variables out of it.")
        reason = f"`{statement.kind}` is supported only around code on constants, with no return"
        b.refuse(statement, reason, advice)
        for name in statement.binds:
            b.assign(name, Fact(MIXED))
        return
    b.emit(b.verbatim(statement))
    sites = frozenset([OUTSIDE]).union(*(b.fact_of(name).sites for name in statement.reads))
    for name in changed:
        b.change(b.fact_of(name), CONSTANT, name)
    if not b.is_inert(statement) or changed_directly(statement) - changed:
        b.expose(map(b.fact_of, statement.reads), transformable=False)
        b.heap.grow(b.heap.foreign, b.site(statement))
    sites |= b.site(statement)
    for name in statement.binds:
        known = b.facts.get(b.names[name], Fact())
        b.assign(name, known.join(Fact(sites=sites | b.site(syntax.name(statement, name)))))


_LOWERERS: dict[str, Callable[[Builder, Node], None]] = {
    "assign": _assign,
    "update": _update,
    "expression": _expression,
    "assert": _assert,
    "raise": _raise,
    "def": _definition,
    "import": _import,
    "global": lambda b, statement: None,
    "nonlocal": lambda b, statement: None,
    "export": _export,
    "declare": _declare,
    "refusal": _refusal,
    "del": _delete,
    "dropped": _dropped,
    "pass": lambda b, statement: None,
    "if": branching.lower_if,
    "for": loops.lower_for,
    "while": loops.lower_while,
}
