"""What a piece of code may change, judged from its text. What is unknown may change all it gets.

The analysis ignores the order of statements. It follows the origins of objects.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ..recursion import recursive
from ..references import (
    Definition,
    Library,
    Method,
    Record,
    Reference,
    Scope,
    is_transparent,
    resolve,
)
from ..syntax import Node, root_name, target_names
from . import purity
from .assignments import bindings_in, only_report
from .origins import ARGUMENTS, Effects, Key, Origin, Origins, Sharing, any_of
from .purity import FRESH_METHODS, MUTATING_METHODS, VIEW_METHODS


class _Impure(Exception):
    """Ends an analysis that only asks whether a function is pure."""


class EffectAnalysis:
    def __init__(self, only_purity: bool) -> None:
        """With `only_purity` it stops at the first effect, and so reads less source."""
        self.only_purity = only_purity
        self._known: dict[Definition, Effects] = {}
        self._open: list[Definition] = []
        #: the least depth in `_open` that a recursion has gone back to
        self._recursed = 1 << 30

    def of_function(self, function: Definition) -> Effects | None:
        """None while the function is being analysed, for a recursive call."""
        if function in self._known:
            return self._known[function]
        if function in self._open:
            self._recursed = min(self._recursed, self._open.index(function))
            return None
        self._open.append(function)
        try:
            effects = _Walker(self, function.node, function.scope, function).run()
        except _Impure:
            effects = Effects(unsure=True)
        finally:
            self._open.pop()
        if self._recursed >= len(self._open):  # Otherwise it lacks the effects of its callers.
            self._known[function], self._recursed = effects, 1 << 30
        return effects

    def of_statement(self, statement: Node, scope: Scope) -> Effects:
        """The effects of running a statement at the top level."""
        return _Walker(self, statement, scope, None).run()


def _running_parts(node: Node, at_top: bool) -> Iterable[Node]:
    """All the nodes that may run. At the top level, the bodies of functions do not."""
    pending = [node]
    while pending:
        part = pending.pop()
        yield part
        is_function = at_top and part.kind in ("def", "lambda")
        pending += part.outer_parts() if is_function else part.children


def _kept(values: Iterable[Node]) -> list[Node]:
    """The values, and the parts of them that they may be or hold."""
    holders = ("tuple", "list", "dict", "conditional", "comprehension")
    inner = [part for value in values if value.kind in holders for part in _kept(value.children)]
    return [*values, *inner]


class _Walker:
    """The effects of one function, with those nested in it, or of one top-level statement."""

    def __init__(
        self, analysis: EffectAnalysis, node: Node, scope: Scope, function: Definition | None
    ) -> None:
        self.analysis, self.scope, self.function = analysis, scope, function
        self.effects, self.recursive = Effects(), Sharing()
        body = node.children[-1] if function else node
        self.body, self.parts = body, list(_running_parts(body, not function))
        self.bindings = bindings_in(self.parts)
        self.own = set(node.locals) if function else set()
        given = {parameter.label for parameter in node.of_kind("parameter")}
        if function and function.owner:
            given |= (node.reads & function.owner.locals) | {
                name for part in self.parts if part.kind == "nonlocal" for name in part.reads
            }
        self.own |= given
        self.names = {name: Sharing(frozenset([(ARGUMENTS, False)])) for name in given}
        inner = [part for part in self.parts if part.kind in ("def", "lambda", "comprehension")]
        #: the names of nested scopes, which may hide outer ones
        self.nested = {name for part in inner for name in part.locals}
        self.functions = {name for part in inner if part.kind == "def" for name in part.binds}
        self.anything = frozenset([(ARGUMENTS, True)] * bool(function))
        self.anything |= {((scope, name), True) for name in body.reads - self.own if function}
        for part in inner if function else ():
            for parameter in part.of_kind("parameter"):
                self.names[parameter.label] = any_of(self.anything)
        unsure = {
            name
            for target, source, _ in self.bindings
            if target.kind != "name" or not self._is_array(source)
            for name in target_names(target)
        }
        self.arrays = self.own - unsure - given - self.functions
        self.reporting = only_report(self.bindings, scope) - given

    def run(self) -> Effects:
        state = None
        while state != (state := (dict(self.names), set(self.effects.stored))):
            self.values: dict[Node, Sharing] = {}
            for target, source, is_item in self.bindings:
                value = self.value(source)
                self._bind(target, self._part(value) if is_item else value)
            for part in self.parts:
                self._visit(part)
            if self.analysis.only_purity and not self.effects.is_pure():
                raise _Impure
        if self.function and self.function.node.kind == "lambda":
            self.effects.result = self.value(self.body)
        if self.effects.changed:
            self.effects.changed |= self.recursive.everything()
        return self.effects

    def _visit(self, part: Node) -> None:
        self.effects.raises |= part.kind in ("assert", "raise")
        if part.kind == "yield":
            self.effects.unsure = self.effects.makes_iterators = True
        if part.kind == "return" or part.kind == "assign":
            self.effects.makes_iterators |= any(map(self._is_lazy, _kept(part.children[-1:])))
        if part.kind in ("return", "yield") and part.children:
            self.effects.result = self.effects.result.union(self.value(part.children[0]))
        elif part.kind == "call":
            self.value(part)
        elif part.kind == "decorator":
            if self.function:
                self._unknown_call([part.children[0]], self.anything)
        if part.kind in ("def", "class") and not self.function:
            # A decorator gets the function, and may keep it or put another in its place.
            own = frozenset(((self.scope, name), True) for name in part.binds)
            for decorator in part.of_kind("decorator"):
                if not (is_transparent(decorator, self.scope) or "dataclass" in decorator.text):
                    made = self._unknown_call([decorator.children[0]], own)
                    self.effects.result = self.effects.result.union(made)
        if part.kind == "class":  # Its bases may keep a record of their subclasses.
            bases = [child for child in part.children if child.kind in ("name", "attribute")][1:]
            self.effects.called.update(*(self.value(base).everything() for base in bases))
        elif part.kind == "del":
            self._bind(part.children[0], Sharing())
        elif part.kind == "update":
            target, source = part.children
            items = Sharing(held=self._part(self.value(source)).same)
            if root_name(target) not in self.arrays:
                self._change(self.value(target), items if part.label == "+" else Sharing())
                self._bind(target, items if part.label in ("+", "|") else Sharing())
        if not self.analysis.only_purity:
            self._run_implicitly(part)

    def _run_implicitly(self, part: Node) -> None:
        """The code that runs with no call written: iterators, properties and operators."""
        if part.kind in ("for", "clause_for", "starred"):
            self._iterate(self.value(part.children[part.kind != "starred"]))
        elif part.kind == "compare" and {"in", "not in"} & set(part.operators):
            self._iterate(self.value(part.children[-1]))
        elif part.kind == "assign" and part.children[0].kind in ("tuple", "list"):
            self._iterate(self.value(part.children[-1]))
        symbols = [part.label] if part.kind in ("unary", "update") else part.operators
        stems = {purity.OPERATORS[symbol] for symbol in symbols if symbol in purity.OPERATORS}
        names = [f"__{side}{stem}__" for stem in sorted(stems) for side in ("", "r", "i")]
        names += {"attribute": [part.label], "subscript": ["__getitem__"]}.get(part.kind, [])
        for method in (m for name in names for m in self.scope.methods_named(name) or ()):
            is_property = any("property" in d.text for d in method.node.of_kind("decorator"))
            if is_property or part.kind != "attribute":
                result = self._user_call(method, part.children, part)
                if any("cached" in d.text for d in method.node.of_kind("decorator")):
                    self._change(self.value(part.children[0]), result)

    def _iterate(self, value: Sharing) -> None:
        (self.effects.iterated if self.function else self.effects.called).update(value.same)

    def _is_lazy(self, node: Node) -> bool:
        found = self._reference(node.children[0]) if node.kind == "call" else None
        is_generator = node.kind == "comprehension" and node.label == "generator"
        dotted = found.dotted if isinstance(found, Library) else ""
        return is_generator or purity.is_lazy(dotted) or dotted == "builtins.open"

    def _reference(self, node: Node) -> Reference | None:
        root = root_name(node)
        return None if root in self.own or root in self.nested else resolve(node, self.scope)

    @recursive
    def _is_array(self, node: Node) -> bool:
        if node.kind == "call":
            found = self._reference(node.children[0])
            return isinstance(found, Library) and purity.makes_an_array(found.dotted, node)
        if node.kind == "chain":  # Only lists and the like hold objects, and they lack the rest.
            return not set(node.operators) <= {"+", "*", "|", "%"} or any(
                self._is_array(child) and not child.text.isdecimal() for child in node.children
            )
        return node.kind in ("literal", "unary", "compare")

    def _outer(self, name: str) -> Sharing:
        found = self.scope.resolve(name)
        if not isinstance(found, Library):
            return Sharing(frozenset([((self.scope, name), False)]))
        return self._library(found.dotted)

    def _library(self, dotted: str) -> Sharing:
        """A library's function as a value. Whoever gets it may change what a call of it does."""
        is_builtin = purity.package_of(dotted) == "builtins"
        if self.analysis.only_purity if purity.is_trusted(dotted) else is_builtin:
            return Sharing()
        return any_of(frozenset((state, True) for state in purity.state_changed(dotted)))

    def _part(self, whole: Sharing) -> Sharing:
        return any_of(whole.everything() | self.effects.stored)

    @recursive
    def value(self, node: Node) -> Sharing:
        if node not in self.values:
            self.values[node] = self._value(node)
        return self.values[node]

    def _value(self, node: Node) -> Sharing:
        if node.kind == "name":
            own = self.names.get(node.label, Sharing())
            return own if node.label in self.own else own.union(self._outer(node.label))
        if node.kind == "call":
            return self._call(node)
        if self._is_array(node):
            return Sharing()
        if node.kind in ("attribute", "subscript", "starred"):
            owner, found = node.children[0], self._reference(node)
            if isinstance(found, Library):
                return self._library(found.dotted)
            if module := self._module(node):
                return Sharing(frozenset([((module, node.label), False)]))
            is_number = root_name(owner) in self.arrays or node.label in ("shape", "size", "ndim")
            return Sharing() if is_number else self._part(self.value(owner))
        if node.kind == "lambda":
            return any_of(self.anything | self._effects_of_lambda(node))
        parts = Sharing().union(*map(self.value, node.children))
        if node.kind in ("conditional", "boolean", "keyword", "walrus"):
            return parts
        return Sharing(held=parts.everything())

    def _effects_of_lambda(self, node: Node) -> Origins:
        """At the top level it runs only when called, so it is an origin of its own."""
        return (
            frozenset() if self.function else frozenset([(Definition(node, self.scope, ""), True)])
        )

    def _module(self, node: Node) -> Scope | None:
        """The user's file, if this is an attribute of one."""
        owner = self._reference(node.children[0]) if node.kind == "attribute" else None
        return getattr(owner.members, "as_scope", None) if isinstance(owner, Record) else None

    def _bind(self, target: Node, value: Sharing) -> None:
        if target.kind in ("tuple", "list", "starred"):
            for child in target.children:
                self._bind(child, self._part(value))
        elif target.kind == "name":
            name = target.label
            self.names[name] = self.names.get(name, Sharing()).union(value)
            if not self.function:
                self.effects.result = self.effects.result.union(value)
                self.effects.binds.add((self.scope, name))
            elif name not in self.own and name not in self.nested:
                self._rebind((self.scope, name), value)
        elif module := self._module(target):
            self._rebind((module, target.label), value)
        elif root_name(target) not in self.arrays:
            owner = self._reference(target.children[0])
            if (
                isinstance(owner, Library)
                and purity.package_of(owner.dotted) not in purity.REPORTING
            ):
                self.effects.changed.add((f"<{purity.package_of(owner.dotted)}>", True))
            self._change(self.value(target.children[0]), value)
            if target.kind == "attribute":
                self.effects.rebound |= {key for key, _ in self.value(target.children[0]).same}

    def _rebind(self, key: Key, value: Sharing) -> None:
        self.effects.rebound.add(key)
        self._change(Sharing(frozenset([(key, False)])), value)

    def _change(self, target: Sharing, stored: Sharing) -> None:
        self.effects.changed |= target.same
        self.effects.stored |= stored.everything()

    def _unknown_call(self, parts: Sequence[Node], more: Origins = frozenset()) -> Sharing:
        reached = self._part(Sharing(more).union(*map(self.value, parts)))
        self._change(reached, reached)
        self.effects.called |= reached.same
        self.effects.unsure = self.effects.makes_iterators = True
        if self.analysis.only_purity:
            raise _Impure
        return reached

    def _call(self, node: Node) -> Sharing:
        callee, *arguments = node.children
        found = self._reference(callee)
        if isinstance(found, Library):
            return self._library_call(node, found.dotted)
        if isinstance(found, Definition):
            return self._user_call(found, arguments, callee)
        if isinstance(found, Method):
            return self._user_call(found.definition, [callee.children[0], *arguments], callee)
        if callee.kind == "attribute":
            return self._method_call(node)
        if self.function and (callee.kind == "lambda" or callee.label in self.functions):
            return any_of(self.anything)  # Its body is a part of this function's.
        return self._unknown_call(node.children)

    def _user_call(self, function: Definition, arguments: Sequence[Node], callee: Node) -> Sharing:
        given = Sharing().union(*map(self.value, arguments))
        if any(not self._is_array(d) for p in function.parameters for d in p.children[1:]):
            given = given.union(Sharing(frozenset([((function, "defaults"), True)])))
        inner, effects = self.analysis.of_function(function), self.effects
        if inner is None:
            self.recursive = self.recursive.union(given)
            return any_of(self.anything)

        def seen_here(origins: Iterable[Origin]) -> Origins:
            found: set[Origin] = set()
            for key, is_deep in origins:
                here = self._part(given).same if is_deep else given.same
                found |= here if key == ARGUMENTS else {(key, is_deep)}
            return frozenset(found)

        effects.changed |= seen_here(inner.changed)
        effects.stored |= seen_here(inner.stored)
        effects.called |= seen_here(inner.called)
        effects.rebound |= {key for key, _ in seen_here((key, False) for key in inner.rebound)}
        effects.iterated |= seen_here(inner.iterated)
        effects.given |= seen_here(inner.given)
        effects.ran |= inner.ran | {function}
        effects.unsure |= inner.unsure
        effects.raises |= inner.raises
        effects.makes_iterators |= inner.makes_iterators
        if inner.trusts_methods:
            self._trust(given)
        if self.analysis.only_purity and not effects.is_pure():
            raise _Impure
        result = Sharing(*map(seen_here, inner.result))
        if self.analysis.only_purity:
            return result
        if function.is_cached:  # Its cache is a part of it, as its defaults are.
            effects.changed.add(((function, "defaults"), False))
            result = result.union(any_of(frozenset([((function, "defaults"), True)])))
        if any(part.kind == "yield" for part in function.node.children[-1].walk(False)):
            result = result.union(Sharing(frozenset([(function, True)])))  # It runs later.
        return result

    def _trust(self, receiver: Sharing) -> None:
        """Take a method for that of a list, a dict or an array."""
        for key, _ in receiver.same:
            if key == ARGUMENTS:
                self.effects.trusts_methods = True
            elif self.analysis.only_purity:
                scope, name = key if isinstance(key, tuple) else (None, "")
                self.effects.unsure |= not (hasattr(scope, "is_data") and scope.is_data(name))

    def _method_call(self, node: Node) -> Sharing:
        callee, *arguments = node.children
        owner, method = callee.children[0], callee.label
        root = root_name(owner)
        if root in self.reporting or (root not in self.own and self.scope.only_reports(root)):
            return Sharing()
        receiver, given = self.value(owner), Sharing().union(*map(self.value, arguments))
        users = self.scope.methods_named(method)
        is_known = method in FRESH_METHODS | VIEW_METHODS | MUTATING_METHODS
        if method in purity.WRITING_METHODS:
            self.effects.changed.add((purity.FILES, True))
        if users == [] and method in purity.READING_METHODS | purity.WRITING_METHODS:
            if not self.analysis.only_purity:
                return self._part(receiver)
        if users is None or not (is_known or users):
            return self._unknown_call(node.children)
        results = [self._user_call(user, [owner, *arguments], callee) for user in users]
        if not is_known:
            return Sharing().union(*results)
        self._trust(receiver)
        for changed in purity.changed_arguments(f"numpy.ndarray.{method}", node):
            if method not in MUTATING_METHODS:
                self._change(self.value(changed).union(receiver), Sharing())
        self._calls(node.of_kind("keyword") if method == "sort" else [], arguments)
        if method in MUTATING_METHODS:
            self._change(receiver, given)
        if root in self.arrays or method in FRESH_METHODS - {"copy", "astype"}:
            return Sharing().union(*results)
        if method == "copy":
            return Sharing(held=receiver.everything()).union(*results)
        return self._part(receiver.union(given)).union(*results)

    def _calls(self, functions: Sequence[Node], arguments: Sequence[Node]) -> list[Sharing]:
        """A library function may call these on its other arguments."""
        results = []
        for function in functions:
            node = function.children[0] if function.kind == "keyword" else function
            found = self._reference(node)
            if isinstance(found, Definition):
                results.append(self._user_call(found, arguments, node))
            elif isinstance(found, Library) and purity.is_trusted(found.dotted):
                if not purity.is_pure(found.dotted, node) or found.dotted.endswith(".next"):
                    results.append(self._unknown_call(arguments))
            elif not (self.function and node.kind == "lambda"):
                self.effects.called |= self.value(node).everything()
                self.effects.given.update(*(self.value(part).everything() for part in arguments))
        return results

    def _library_call(self, node: Node, dotted: str) -> Sharing:
        arguments = node.children[1:]
        state = frozenset((name, True) for name in purity.state_changed(dotted))
        if not purity.is_trusted(dotted):
            return self._unknown_call(arguments, state)
        self.effects.changed |= state
        given = Sharing().union(*map(self.value, arguments))
        for changed in purity.changed_arguments(dotted, node):
            self._change(self._part(self.value(changed)), given)
            if dotted.endswith("attr"):
                self.effects.rebound |= {key for key, _ in self.value(changed).same}
        results = self._calls(purity.called_arguments(dotted, node), arguments)
        if dotted == "builtins.print":  # It takes no items, but what it shows may run a getter.
            given = Sharing().union(*(self.value(a) for a in arguments if a.kind == "subscript"))
        if purity.may_iterate(dotted):
            self._iterate(given)
        if not purity.may_share(dotted, node) or purity.package_of(dotted) in purity.REPORTING:
            return Sharing()
        reads = frozenset((name, True) for name in purity.state_read(dotted) & {purity.RANDOM})
        if dotted.rpartition(".")[2] in ("list", "tuple", "dict", "set", "sorted", "copy"):
            return Sharing(held=given.everything())
        return self._part(given.union(Sharing(state | reads), *results))
