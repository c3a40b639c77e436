"""Whether an expression changes nothing, so that it can be repeated, moved or dropped."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..analysis import purity
from ..analysis.activity import OUTSIDE
from ..recursion import recursive
from ..references import Definition, Library, Method, Reference
from ..syntax import Node

if TYPE_CHECKING:
    from .builder import Builder


def is_inert(b: Builder, node: Node) -> bool:
    return all(is_inert_itself(b, part) for part in node.walk())


def may_run_a_getter(b: Builder, node: Node) -> bool:
    """Whether it reads from what unknown code made, such as a defaultdict, and may change it."""
    is_read = node.kind in ("attribute", "subscript")
    return is_read and b.is_constant(node) and may_be_foreign(b, node.children[0])


def may_run_a_property(b: Builder, node: Node) -> bool:
    """Whether it reads an attribute of an object that holds variables."""
    names = _sources(b, node) if node.kind == "attribute" else []
    return any(b.heap.reach(b.fact_of(name)) & b.heap.objects for name in names)


def may_raise(b: Builder, call: Node) -> bool:
    """Whether a call of a user's function that changes nothing may still raise on purpose."""
    effects = b.effects_of(b.callee(call))
    return effects is not None and effects.raises


def may_reach_a_handler(b: Builder, node: Node) -> bool:
    """Whether it is arithmetic on variables that may raise, in a model with a `try`."""
    if node.kind not in ("call", "chain") or not (b.analysis.catches and b.may_be_in_arm):
        return False
    if node.kind == "chain":
        may_fail = not {"/", "**"}.isdisjoint(node.operators)
    else:
        found = b.callee(node)
        is_maths = isinstance(found, Library) and found.dotted.startswith("math.")
        may_fail = is_maths or isinstance(found, Definition)
    return may_fail and not b.is_constant(node)


def is_inert_itself(b: Builder, node: Node) -> bool:
    """The same, leaving aside what its children do, and that a user's function may raise."""
    if node.kind in ("clause_for", "starred"):
        return not may_be_foreign(b, node.children[-1])
    if node.kind == "compare" and {"in", "not in"} & set(node.operators):
        return not any(may_be_foreign(b, part) for part in node.children[1:])
    if node.kind != "call":
        return node.kind not in ("walrus", "yield")
    callee, *arguments = node.children
    found = b.callee(node)
    if isinstance(found, Library):
        return _is_inert_library_call(b, node, found.dotted)
    if isinstance(found, Definition | Method):
        return _is_pure(b, found, [callee, *arguments])
    if callee.kind != "attribute" or callee.label not in purity.FRESH_METHODS | purity.VIEW_METHODS:
        return False
    changed = purity.changed_arguments(f"numpy.ndarray.{callee.label}", node)
    return not (changed or may_be_object(b, callee.children[0]))


def _is_inert_library_call(b: Builder, node: Node, dotted: str) -> bool:
    arguments = list(node.children[1:])
    if not purity.is_pure(dotted, node):
        return False
    if purity.may_iterate(dotted) and any(may_be_foreign(b, part) for part in arguments):
        return False
    return calls_only_pure(b, node, dotted)


def calls_only_pure(b: Builder, node: Node, dotted: str) -> bool:
    """Whether the functions that a library function is given, and may call, change nothing."""
    for argument in purity.called_arguments(dotted, node):
        function = argument.children[0] if argument.kind == "keyword" else argument
        found = b.reference(function)
        if function.kind == "lambda":
            found = Definition(function, b.definition.scope, "function", b.definition.node)
        if isinstance(found, Library):
            pure = purity.is_pure(found.dotted, function)
        elif function.kind in ("literal", "chain", "unary"):
            pure = True
        else:
            pure = _is_pure(b, found, list(node.children[1:]))
        if not pure:
            return False
    return True


def _is_pure(b: Builder, function: Reference | None, arguments: list[Node]) -> bool:
    definition = function.definition if isinstance(function, Method) else function
    if not isinstance(definition, Definition):
        return False
    effects = b.effects_of(definition)
    if effects is None or not effects.is_pure() or any(may_be_foreign(b, a) for a in arguments):
        return False
    given = arguments[not isinstance(function, Method) :]
    if definition.owner:
        given += [part for part in definition.node.walk() if part.kind == "name"]
    return not (effects.trusts_methods and any(may_be_object(b, part) for part in given))


@recursive
def _sources(b: Builder, node: Node) -> list[str]:
    """The names whose objects, or parts of them, the value may be."""
    if node.kind in ("name", "code"):
        return [node.text]
    if node.kind in ("literal", "chain", "unary", "compare", "string", "other"):
        return []
    parts = node.children[:1] if node.kind in ("attribute", "subscript") else node.children
    if node.kind == "call":
        found = b.callee(node)
        if isinstance(found, Library) and purity.is_trusted(found.dotted):
            parts = node.children[1:] if purity.may_share(found.dotted, node) else ()
    return [name for part in parts for name in _sources(b, part)]


def may_be_foreign(b: Builder, node: Node) -> bool:
    """Whether it may be or hold an iterator, or an object that unknown code made in this call."""
    names = _sources(b, node) if b.heap.foreign else []
    return any(b.heap.reach(b.fact_of(name)) & b.heap.foreign for name in names)


def may_be_object(b: Builder, node: Node) -> bool:
    """Whether it may be other than a number, an array or a built-in container."""
    for name in _sources(b, node):
        fact = b.fact_of(name)
        is_local = b.names.is_local(name)
        if isinstance(fact.reference, Library) and purity.is_trusted(fact.reference.dotted):
            continue
        if OUTSIDE in b.heap.reach(fact) and (is_local or not b.definition.scope.is_data(name)):
            return True
    return may_be_foreign(b, node)
