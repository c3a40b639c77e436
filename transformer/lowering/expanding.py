"""Rewrite `try`, a quiet `with` and an assignment to a global as simpler statements.

A `try` becomes an `if` whose test is an "attempt": its first arm counts where it does not raise,
and has no effect where it does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from .. import syntax
from ..analysis.assignments import changed_directly
from ..analysis.flow import always_leaves, arms, jumps_in, read_first, rebuilt
from ..recursion import recursive
from ..references import Library
from ..syntax import Node, target_names
from .builder import Builder
from .statements import only_reports

_QUIET = (Library("numpy.errstate"), Library("warnings.catch_warnings"))


@dataclass
class _Handler:
    #: what follows `except`, if anything, and what follows `as`
    kinds: list[Node] = field(default_factory=list)
    name: Node | None = None
    body: list[Node] = field(default_factory=list)


@recursive
def expanded(b: Builder, statements: Sequence[Node]) -> list[Node]:
    return [part for statement in statements for part in _statement(b, statement)]


def _statement(b: Builder, statement: Node) -> list[Node]:
    kind, outer = statement.kind, statement.binds - b.names.own
    if kind == "with" and _is_quiet(b, statement):
        return _quietly(b, statement)
    if kind == "try" and statement.label != "star":
        if outer or jumps_in(statement) or b.is_on_variables(statement):
            return _try(b, statement)
    if kind in ("if", "for", "while"):
        header = statement.children[: 2 if kind == "for" else 1]
        if outer & {*(target_names(header[0]) if kind == "for" else ()), *header[-1].binds}:
            return [_not_a_cache(statement, min(outer))]
        blocks = [syntax.block(statement, expanded(b, arm)) for arm in arms(statement)]
        return [rebuilt(statement, [*header, *blocks])]
    return _exporting(b, statement, outer) if outer else [statement]


def _is_quiet(b: Builder, statement: Node) -> bool:
    return all(
        part.kind == "call" and b.reference(part.children[0]) in _QUIET
        for part in statement.children[:-1]
    )


def _quietly(b: Builder, statement: Node) -> list[Node]:
    """The body of such a `with`. A `try` has to know what NumPy raises in it."""
    *managers, block = statement.children
    body = expanded(b, block.children)
    calls = [part for part in managers if b.reference(part.children[0]) == _QUIET[0]]
    modes = [keyword for call in calls for keyword in call.of_kind("keyword")]
    if not (modes and (b.analysis.catches or any("raise" in mode.text for mode in modes))):
        return body

    def note(*arguments: Node) -> Node:
        key = syntax.literal(statement, repr(f"{b.definition.node.label}:{statement.span[0]}"))
        call = syntax.runtime(statement, "errstate", key, *arguments)
        return syntax.make("expression", statement, [call])

    pairs = [p for m in modes for p in (syntax.literal(m, repr(m.label)), m.children[0])]
    blocks = [syntax.block(statement, part) for part in ([note(*pairs), *body], [note()])]
    return [replace(syntax.make("finally", statement, blocks), quote=statement.quote)]


def _not_a_cache(statement: Node, name: str) -> Node:
    reason = f"the function assigns to `{name}`, which is not its own name"
    return syntax.refusal(
        statement, reason, "Pass the value as an argument and return the new one."
    )


def _exporting(b: Builder, statement: Node, outer: frozenset[str]) -> list[Node]:
    """The statement with names of its own for the globals, and then their assignment."""
    declared = [part for part in b.definition.node.walk(True) if part.kind == "global"]
    is_plain = statement.kind == "import" or (
        statement.kind in ("assign", "update") and not statement.children[-1].binds
    )
    if not is_plain or not outer <= {name for part in declared for name in part.reads}:
        return [_not_a_cache(statement, min(outer))]
    own = {name: b.names.fresh(f"new_{name}") for name in sorted(outer)}
    pairs = [[syntax.name(statement, name) for name in pair] for pair in own.items()]
    before = [
        syntax.assign(statement, new, old) for old, new in pairs if statement.kind == "update"
    ]
    if statement.kind == "import":
        imports = tuple((own.get(name, name), *rest) for name, *rest in statement.imports)
        changed = replace(statement, imports=imports)  # type: ignore[arg-type]
    else:
        *targets, value = statement.children
        changed = replace(statement, children=(*(t.with_names(own) for t in targets), value))
    exports = [replace(syntax.make("export", statement, p), quote=statement.quote) for p in pairs]
    return [*before, changed, *exports]


def _clauses(b: Builder, statement: Node) -> tuple[dict[str, list[Node]], list[_Handler]]:
    blocks: dict[str, list[Node]] = {"else": [], "finally": []}
    handlers, handler, roles = [], _Handler(), iter(statement.operators)
    for part in statement.children:
        if part.kind == "binding":
            handler.name = part.children[0]
        elif part.kind != "block":
            handler.kinds.append(part)
        elif (role := next(roles)) != "except":
            blocks[role] = expanded(b, part.children)
        else:
            handler.body = [*_named_error(b, handler.name, part), *expanded(b, part.children)]
            handlers.append(handler)
            handler = _Handler()
    return blocks, handlers


def _named_error(b: Builder, name: Node | None, body: Node) -> list[Node]:
    """There is no one exception for all the points of a box, so it may only be shown or raised."""

    def unread(part: Node) -> Node | None:
        is_shown = part.kind == "call" and only_reports(b, part, True)
        return syntax.make("pass", part) if is_shown or part.kind == "raise" else None

    if name is None:
        return []
    if name.label in body.respelled(unread).reads:
        reason = "the exception is used, where a variable may decide whether there is one"
        return [syntax.refusal(name, reason, "Only print it, log it or raise it.")]
    return [syntax.assign(name, name, syntax.literal(name, "None"))]


def _try(b: Builder, statement: Node) -> list[Node]:
    blocks, handlers = _clauses(b, statement)
    body, last = blocks["try"], syntax.block(statement, blocks["finally"])
    if jumps_in(last):
        return [
            syntax.refusal(statement, "`finally` is left by a jump", "Move it after the `try`.")
        ]
    if handlers:
        b.analysis.note_try()
        b.notes.has_try = True
        body = _attempts(b, statement, body, handlers, blocks["else"])
    if not last.children:
        return body
    whole = syntax.make("finally", statement, [syntax.block(statement, body), last])
    return [replace(whole, quote=statement.quote)]


@recursive
def _bound_midway(statements: Sequence[Node]) -> frozenset[str]:
    """The names that this code may have assigned by the time that it raises."""
    if not statements:
        return frozenset()
    *earlier, last = statements
    if last.kind == "if":
        own = last.children[0].binds.union(*map(_bound_midway, arms(last)))
    elif last.kind in ("assign", "update"):
        own = last.children[-1].binds
    else:
        own = frozenset() if last.kind == "import" else last.binds
    return own.union(*(statement.binds for statement in earlier))


def _seen_by(b: Builder, statement: Node, handler: _Handler) -> frozenset[str]:
    """The names that a handler, or the code after it, may read as the body has left them."""
    own = syntax.block(statement, handler.body).reads
    if always_leaves(handler.body, ["return", "raise"]) and "finally" not in statement.operators:
        return own
    assigned = [part.binds for part in handler.body if part.kind == "assign"]
    return own | (b.definition.node.children[-1].reads).difference(*assigned)


def _attempts(
    b: Builder, statement: Node, body: list[Node], handlers: list[_Handler], otherwise: list[Node]
) -> list[Node]:
    seen = frozenset().union(*(_seen_by(b, statement, handler) for handler in handlers))

    def attempt(
        handler: _Handler, part: list[Node], then: list[Node], names: frozenset[str]
    ) -> Node:
        test = syntax.make("attempt", statement, handler.kinds, operators=sorted(names & seen))
        return replace(syntax.branch(statement, test, part, then), quote=statement.quote)

    def flag(name: str, value: bool) -> Node:
        return syntax.assign(
            statement, syntax.name(statement, name), syntax.literal(statement, str(value))
        )

    elsewhere = b.definition.node.children[-1].respelled(
        lambda part: syntax.make("pass", part) if part is statement.children[0] else None
    )
    seen &= elsewhere.reads | read_first(body)
    leaves_traces = any(
        part.binds & seen or changed_directly(part) or part.kind == "expression"
        for part in body[:-1]
    )
    if len(handlers) == 1 and not otherwise and not leaves_traces:
        return [attempt(handlers[0], body, handlers[0].body, _bound_midway(body))]
    # Each statement that leaves traces is an attempt of its own, and flags choose the handler.
    fine, raised = b.names.fresh("fine"), [b.names.fresh("raised") for _ in handlers]
    done = [flag(fine, True), *(flag(name, False) for name in raised)]
    for k, part in enumerate([[part] for part in body] if leaves_traces else [body]):
        names = _bound_midway(part)
        for handler, name in zip(handlers, raised):
            part = [attempt(handler, part, [flag(name, True), flag(fine, False)], names)]
        done += [syntax.branch(statement, syntax.name(statement, fine), part)] if k else part
    pairs = list(zip(handlers, raised))
    chosen = pairs.pop()[0].body if always_leaves(body) else otherwise
    for handler, name in reversed(pairs):
        chosen = [syntax.branch(statement, syntax.name(statement, name), handler.body, chosen)]
    return done + chosen
