"""What a name refers to, as far as that is known before the code runs."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Protocol

from .recursion import recursive
from .syntax import Node

#: Decorators that do not change what a function computes.
CACHES = frozenset(["functools.cache", "functools.lru_cache"])
TRANSPARENT = CACHES | {"subtangent.relax", "numba.jit", "numba.njit"}
#: Modules whose functions have a rule or are refused. Their source is never transformed.
LIBRARIES = frozenset(
    "builtins cmath copy functools itertools math numpy operator _operator random scipy "
    "statistics subtangent".split()
)


class Scope(Hashable, Protocol):
    """The names around a function: a file's top level, or a live function's globals."""

    @recursive
    def resolve(self, name: str) -> Reference | None: ...

    def spell(self, name: str) -> str:
        """The name that it has in the generated module."""

    def default(self, definition: Definition, parameter: str) -> str:
        """Text for a parameter's default value in the generated module."""

    def may_rebind(self, name: str) -> bool:
        """Whether a function may assign it."""

    def is_data(self, name: str) -> bool:
        """Whether it is surely a number, text, an array or a built-in container of those."""

    def is_number(self, name: str) -> bool:
        """Whether it is surely one of Python's own numbers."""

    def only_reports(self, name: str) -> bool:
        """Whether it is surely a logger, a figure or the like."""

    def methods_named(self, name: str) -> list[Definition] | None:
        """The user's methods that are known to have this name. None if any function may."""


class Members(Protocol):
    """A user's module, class or object."""

    def member(self, name: str) -> Reference | None: ...


@dataclass(frozen=True)
class Library:
    """A module or a function that is known by its dotted name."""

    dotted: str

    def member(self, name: str) -> Library:
        return Library(f"{self.dotted}.{name}")


@dataclass(frozen=True)
class Definition:
    """A user's function. `owner` is the function that it is nested in, if any."""

    node: Node
    scope: Scope
    name: str
    owner: Node | None = None
    #: it keeps its results, so each is an object that outlives the call
    is_cached: bool = field(default=False, compare=False)

    @property
    def parameters(self) -> list[Node]:
        return self.node.of_kind("parameter")


@dataclass(frozen=True)
class Method:
    """A function that takes the object it was looked up on as its first argument."""

    definition: Definition


@dataclass(frozen=True)
class Record:
    """A user's module, or an instance of a user's class."""

    members: Members

    def member(self, name: str) -> Reference | None:
        return self.members.member(name)


@dataclass(frozen=True)
class Class:
    instance: Record


Reference = Library | Definition | Method | Record | Class


def resolve(node: Node, scope: Scope) -> Reference | None:
    """What a dotted name at the top level of a scope refers to."""
    if node.kind == "name":
        return scope.resolve(node.label)
    if node.kind == "attribute":
        owner = resolve(node.children[0], scope)
        if isinstance(owner, Library | Record):
            return owner.member(node.label)
    return None


def decorator_name(decorator: Node, scope: Scope) -> str:
    """Its dotted name, if it is a library's."""
    value = decorator.children[0]
    found = resolve(value.children[0] if value.kind == "call" else value, scope)
    return found.dotted if isinstance(found, Library) else ""


def is_transparent(decorator: Node, scope: Scope) -> bool:
    return decorator_name(decorator, scope) in TRANSPARENT


def has_cache(function: Node, scope: Scope) -> bool:
    return any(decorator_name(part, scope) in CACHES for part in function.of_kind("decorator"))


class Names:
    """Hands out names that no user's name can clash with."""

    def __init__(self, taken: set[str]) -> None:
        self.taken = taken

    def fresh(self, wanted: str) -> str:
        name, count = wanted, 1
        while name in self.taken:
            count += 1
            name = f"{wanted}_{count}"
        self.taken.add(name)
        return name


def identifiers(node: Node) -> set[str]:
    found = set()
    for part in node.walk():
        if part.kind == "name":
            found.add(part.label)
        found.update(name for name, _, _ in part.imports)
    return found
