"""Lower statements."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from .. import syntax
from ..analysis import purity
from ..analysis.activity import ACTIVE, CONSTANT, MIXED, OUTSIDE, Fact
from ..analysis.assignments import changed_directly
from ..analysis.flow import jumps_in
from ..ir import Call, Group, Plain, Step
from ..references import Library
from ..syntax import Node, root_name, target_stores
from . import branching, expressions, inertness, loops, masks
from .builder import Builder, Operand, enclosed

_IN_PLACE = {"+": "iadd", "-": "isub", "*": "imul", "/": "idiv", "**": "ipower"}
_REPORTS = ("builtins.print", "logging.", "warnings.warn", "pprint.", "sys.stdout", "sys.stderr")
_LOG_METHODS = ("debug", "info", "warning", "error", "critical", "exception")
_STATE_ADVICE = "Pass the value as an argument and return the new one."


def lower_block(b: Builder, statements: Sequence[Node]) -> None:
    for statement in statements:
        if not statement.quote:
            lower(b, statement)
            continue
        outer, b.statement = b.statement, statement
        b.shared.clear()
        with b.nested() as code:
            lower(b, statement)
        b.code.append(Group(statement, code))
        b.statement = outer


def lower(b: Builder, statement: Node) -> None:
    _LOWERERS.get(statement.kind, _on_constants)(b, statement)


def bind_names(b: Builder, target: Node, fact: Fact) -> str:
    """Record an assignment to a target, and return the target's text."""
    if target.kind == "name":
        b.assign(target.label, fact)
        return b.local(target.label)
    if target.kind == "starred":
        b.heap.hold(b.site(target), fact)
        return "*" + bind_names(b, target.children[0], Fact(fact.level, b.site(target)))
    if target.kind in ("tuple", "list"):
        facts = fact.items or ()
        if len(facts) != len(target.children) or target.of_kind("starred"):
            facts = (b.heap.element(fact),) * len(target.children)
        return target.filled([bind_names(b, *pair) for pair in zip(target.children, facts)])
    assumed, b.assumed = b.assumed, {}
    if target.kind == "subscript":
        parts = expressions.indexed(b, target)
    else:
        parts = [expressions.lower(b, target.children[0])]
    b.assumed = {} if target.binds or not b.is_inert(target) else assumed
    by_name = target.kind == "attribute" or target.children[-1].text[0] in "'\""
    store(b, target, parts[0], fact, min(b.level(fact), MIXED) if by_name else b.level(fact))
    return target.filled([part.text for part in parts])


def store(b: Builder, node: Node, owner: Operand, value: Fact, level: int) -> None:
    """Record that a value is put into an object."""
    if (level or b.depth) and b.heap.same(owner.fact) == {OUTSIDE}:
        b.refuse(
            node,
            "a value that depends on a variable is written into an object that outlives the call",
            "Make the array or list inside the function, or copy it first.",
        )
    b.change(owner.fact, level, root_name(node))
    b.heap.hold(b.heap.same(owner.fact), value)


def bind(b: Builder, target: Node, value: Operand) -> None:
    last = b.code[-1] if b.code else None
    if target.kind == "name" and isinstance(last, Step | Call) and last.target == value.text:
        if value.text not in b.facts:  # a temporary, which can take the user's name
            b.temporaries -= value.text == f"v{b.temporaries}"
            last.target = bind_names(b, target, value.fact)
            return
    with b.nested() as before:
        text = bind_names(b, target, value.fact)
    if before and target.kind in ("tuple", "list"):  # Each target is evaluated in its turn.
        names = [syntax.name(target, b.temporary()) for _ in target.children]
        holders = [
            replace(child, children=(name,)) if child.kind == "starred" else name
            for child, name in zip(target.children, names)
        ]
        bind(b, replace(target, children=tuple(holders)), value)
        for child, name in zip(target.children, names):
            inner = child.children[0] if child.kind == "starred" else child
            bind(b, inner, expressions.lower(b, name))
        return
    if before:  # Python evaluates the value before the target.
        value = b.named(value)
        b.code += before
    nested = target.kind == "name" and getattr(value.fact.reference, "owner", None)
    b.code.append(Plain(f"{text} = {enclosed(value.text)}", text if nested else ""))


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
        value = Operand(b.verbatim(source), expressions.function_fact(b, source, targets[0].label))
    else:
        value = expressions.lower(b, source)
    if source.label == "bare" and "\n" not in value.text:
        value = replace(value, text=value.text[1:-1])
    if len(targets) > 1:
        value = b.named(replace(value, text=f"({value.text})") if source.kind == "name" else value)
        b.facts[value.text] = value.fact
    for target in targets:
        bind(b, target, value)


def _update(b: Builder, statement: Node) -> None:
    target, source = statement.children
    updated = syntax.chain(statement, [target, source], [statement.label])
    if whole := masks.masked_store(b, statement, target, updated):
        _assign(b, whole)
        return
    if target.kind != "name" and not b.is_inert(statement):  # evaluate its parts only once
        lowered = expressions.indexed(b, target)
        fixed = [replace(part, text=f"({part.text})") if source.binds else part for part in lowered]
        parts = [expressions.stand_in(b, target, part) for part in fixed]
        target = replace(target, children=tuple(parts))
    assumed, b.assumed = b.assumed, {}
    current = expressions.lower(b, target)
    b.assumed, changes, position = assumed, len(b.changes), len(b.code)
    value = expressions.lower(b, source, True)
    operator, level = statement.label, max(b.level(current), b.level(value))
    in_place = target.kind != "name" or b.is_shared(current.text, current.fact, set(b.facts))
    read_first = len(b.code) > position and (
        target.label in source.binds if target.kind == "name" else len(b.changes) > changes
    )
    if read_first:
        name = b.temporary()
        b.code.insert(position, Plain(f"{name} = {current.text}"))
        current = replace(current, text=name)
        level = max(level, MIXED)
    # It may be a number, which is rebound, so a constant that it aliases is only perhaps active.
    marks = min(level, MIXED)
    if level == CONSTANT:
        if in_place:
            b.change(current.fact, CONSTANT, root_name(target))
        b.heap.hold(
            b.heap.same(current.fact),
            b.heap.part(value.fact) if b.holds_objects(value.fact) else Fact(),
        )
        boolean = current.fact.boolean and value.fact.boolean and operator in "&|^*"
        text = bind_names(b, target, replace(current.fact, boolean=boolean, items=None))
        if target.kind != "name" or not b.depth or in_place:
            b.emit(f"{text} {operator}= {enclosed(value.text)}")
        else:  # The other arm needs the old value, which an array would lose.
            b.emit(f"{text} = {text} {operator} ({value.text})")
    elif not in_place:
        bind(b, target, expressions.operate(b, statement, operator, current, value, False))
    elif operator in _IN_PLACE:
        result = b.step(statement, _IN_PLACE[operator], [current, value], "binary")
        # The caller's arrays cannot take a variable, so checkpoints need not copy them.
        own = target.kind == "name" and b.level(value) == ACTIVE and not b.holds_objects(value.fact)
        b.change(current.fact, marks, root_name(target), only_own=own)
        if b.holds_objects(value.fact):
            b.heap.hold(b.heap.same(current.fact), b.heap.part(value.fact))
        sites = result.fact.sites | current.fact.sites
        bind(b, target, replace(result, fact=replace(result.fact, sites=sites)))
    else:
        advice = f"Write `a = a {operator} b`."
        b.refuse(statement, f"`{operator}=` is not supported on what depends on a variable", advice)


def _only_reports(b: Builder, call: Node) -> bool:
    """Whether the call only shows something. One that cannot be told is checked when it runs."""
    callee = call.children[0]
    found = b.reference(callee)
    if isinstance(found, Library):
        return found.dotted.startswith(_REPORTS)
    if callee.kind != "attribute" or callee.label not in _LOG_METHODS or found:
        return False
    owner = callee.children[0]
    if owner.label not in b.locals and b.definition.scope.only_reports(owner.text):
        return True
    if "log" not in owner.text.lower() or not b.is_inert(owner) or b.is_constant(call):
        return False
    b.emit(b.through("logger", expressions.lower(b, owner)).text)
    return True


def _keep_effects(b: Builder, node: Node) -> None:
    """Lower just those parts of an expression that change something."""
    if inertness.may_run_a_getter(b, node):
        _evaluate(b, node)
        return
    if b.is_inert(node) and not any(inertness.may_run_a_getter(b, part) for part in node.walk()):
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
    value = expressions.lower(b, source)
    last = b.code[-1] if b.code else None
    if iterates:
        b.emit(b.through("listed", value).text)
    elif isinstance(last, Step | Call) and last.target == value.text not in b.facts:
        last.target = ""
    elif value.effect and (raises or any(change.exposed for change in b.changes[changes:])):
        b.emit_raising(enclosed(value.text))
    elif value.effect:
        b.emit(enclosed(value.text))


def _expression(b: Builder, statement: Node) -> None:
    source = statement.children[0]
    if source.kind == "call" and _only_reports(b, source):
        for argument in source.children[1:]:
            _keep_effects(b, argument)
    elif source.kind != "literal":
        _evaluate(b, source)


def _dropped(b: Builder, statement: Node) -> None:
    """An assignment that nothing reads. Only now is it known what its names may stand for."""
    value = b.liveness.dropped[statement]
    is_alias = value.kind in ("name", "attribute", "subscript") and b.is_constant(value)
    gets = any(inertness.may_run_a_getter(b, part) for part in value.walk())
    if gets or not b.is_inert(value) or (is_alias and inertness.may_be_object(b, value)):
        b.analysis.kept.add(value)
        b.heap.version += 1


def _assert(b: Builder, statement: Node) -> None:
    test, *message = statement.children
    value = branching.condition(b, test)
    if b.level(value):
        b.code.append(Step("", "require", [value.text], "unary", (True,)))
        return
    shown = [b.verbatim(part) for part in message if b.is_constant(part)]
    b.emit_raising("assert " + ", ".join(map(enclosed, [value.text, *shown])))


def _raise(b: Builder, statement: Node) -> None:
    if b.depth:
        b.emit(f"{b.mc}.reject({b.tape})")
    else:
        b.emit_raising(b.verbatim(statement))


def _indent(statement: Node) -> str:
    line = statement.place.text
    return line[: len(line) - len(line.lstrip())]


def _definition(b: Builder, statement: Node) -> None:
    (name,) = statement.binds
    if outer := [s for s in statement.walk() if s.kind in ("nonlocal", "global")]:
        b.refuse(outer[0], f"`{outer[0].kind}` is not supported", _STATE_ADVICE)
    b.code.append(Plain(b.verbatim(statement), b.local(name), _indent(statement)))
    b.assign(name, expressions.function_fact(b, statement, name))


def _import(b: Builder, statement: Node) -> None:
    for name, module, attribute in statement.imports:
        dotted = name if attribute == "." else ".".join(filter(None, [module, attribute]))
        b.assign(name, Fact(reference=Library(dotted)))
        if attribute == "." or (not attribute and b.local(name) == module):
            text = f"import {module}"
        else:
            text = f"from {module} import {attribute}" if attribute else f"import {module}"
            text += f" as {b.local(name)}" if b.local(name) != attribute else ""
        b.code.append(Plain(text, b.local(name)))


def _outer_names(b: Builder, statement: Node) -> None:
    assigned = b.definition.node.children[-1].binds & statement.reads
    if assigned:
        reason = f"the function assigns to the {statement.kind} name `{min(assigned)}`"
        b.refuse(statement, reason, _STATE_ADVICE)


def _delete(b: Builder, statement: Node) -> None:
    for target in target_stores(statement.children[0]):  # deleting a name only frees memory
        b.emit(f"del {bind_names(b, target, Fact())}")


def _on_constants(b: Builder, statement: Node) -> None:
    """try, with, match and class: any Python at all, where no variable is involved."""
    changed = changed_directly(statement) & b.locals
    if not b.is_constant(statement) or jumps_in(statement) or (b.depth and changed):
        advice = {
            "try": "Test for the case with `if`; a range outside a domain raises DomainError.",
            "match": "Use `if` and `elif`.",
        }.get(statement.kind, "Move the code that depends on variables out of it.")
        reason = f"`{statement.kind}` is supported only around code on constants, with no return"
        b.refuse(statement, reason, advice)
        for name in statement.binds:
            b.assign(name, Fact(MIXED))
        return
    b.code.append(Plain(b.verbatim(statement), indent=_indent(statement)))
    sites = frozenset([OUTSIDE]).union(*(b.fact_of(name).sites for name in statement.reads))
    for name in changed:
        b.change(b.fact_of(name), CONSTANT, name)
    if not b.is_inert(statement) or changed_directly(statement) - changed:
        b.expose(map(b.fact_of, statement.reads), transformable=False)
        b.heap.grow(b.heap.foreign, b.site(statement))
    sites |= b.site(statement)
    for name in statement.binds:
        known = b.facts.get(b.local(name), Fact())
        b.assign(name, known.join(Fact(sites=sites | b.site(syntax.name(statement, name)))))


_LOWERERS: dict[str, Callable[[Builder, Node], None]] = {
    "assign": _assign,
    "update": _update,
    "expression": _expression,
    "assert": _assert,
    "raise": _raise,
    "def": _definition,
    "import": _import,
    "global": _outer_names,
    "nonlocal": _outer_names,
    "del": _delete,
    "dropped": _dropped,
    "pass": lambda b, statement: None,
    "if": lambda b, statement: branching.lower_if(b, statement),
    "for": lambda b, statement: loops.lower_for(b, statement),
    "while": lambda b, statement: loops.lower_while(b, statement),
}
