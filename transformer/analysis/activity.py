"""Activity analysis: which values depend on variables, and which objects they may share.

A *site* stands for all the objects that one expression makes. Storing a variable in an object
marks its site, so every name that may refer to it, through any view, counts as active too.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Set
from dataclasses import dataclass, replace

from ..references import Reference

#: A value is MIXED when it comes out of a container that holds constants as well. What would be
#: refused for an ACTIVE value is then checked when the code runs.
CONSTANT, MIXED, ACTIVE = 0, 1, 2

Site = Hashable
#: Module constants and constant arguments: objects that outlive a call.
OUTSIDE: Site = "outside"
#: What a value is likely to be. A wrong guess costs time, and changes no result.
ARRAY, LIST = "array", "list"


@dataclass(frozen=True)
class Fact:
    """What is known about a value before the code runs."""

    level: int = CONSTANT
    sites: frozenset[Site] = frozenset()
    #: of a tuple: a fact for each item
    items: tuple[Fact, ...] | None = None
    #: of zip, enumerate and the like: a fact for what they yield
    element: Fact | None = None
    reference: Reference | None = None
    #: a truth value, or an array of them
    boolean: bool = False
    #: of a name: some path has not assigned it
    unbound: bool = False
    #: ARRAY, LIST, or nothing if there is no sign of either
    container: str = ""

    def join(self, other: Fact) -> Fact:
        if self == other:
            return self
        items = element = None
        if self.items is not None and other.items is not None:
            if len(self.items) == len(other.items):
                items = tuple(a.join(b) for a, b in zip(self.items, other.items))
        if self.element and other.element:
            element = self.element.join(other.element)
        return Fact(
            max(self.level, other.level),
            self.sites | other.sites,
            items,
            element,
            self.reference if self.reference == other.reference else None,
            self.boolean and other.boolean,
            self.unbound or other.unbound,
            max(self.container, other.container),
        )


Facts = dict[str, Fact]


def join_all(first: Facts, second: Facts) -> Facts:
    """The facts after either of two paths."""
    joined = {**first, **second}
    for name, fact in joined.items():
        if name not in first or name not in second:
            joined[name] = fact if fact.unbound else replace(fact, unbound=True)
        elif fact is not first[name]:
            joined[name] = first[name].join(fact)
    return joined


class Heap:
    """What is known about sites. It only grows, and the analysis repeats until it stops."""

    def __init__(self) -> None:
        self.levels: dict[Site, int] = {}
        #: the sites that a parameter's site stands for
        self.aliases: dict[Site, set[Site]] = {}
        self.contents: dict[Site, set[Site]] = {}
        self.changed: set[Site] = set()
        #: the constants that `+=` is applied to, which changes them if they are arrays
        self.updated: set[Site] = set()
        #: what may be an iterator, or anything that a call on constants has made
        self.foreign: set[Site] = set()
        #: those of them that a callee known only at run time has made, perhaps from variables
        self.objects: set[Site] = set()
        #: what unknown code has been given, and may change whenever it runs again
        self.escaped: set[Site] = set()
        self.version = 0
        #: the closures found since anything last grew
        self._closures: dict[Hashable, frozenset[Site]] = {}
        self._levels: dict[frozenset[Site], int] = {}

    def grow(self, known: set[Site], sites: Iterable[Site]) -> None:
        before = len(known)
        known.update(sites)
        if len(known) > before:
            self.version += 1

    def _link(self, known: set[Site], sites: Iterable[Site]) -> None:
        version = self.version
        self.grow(known, sites)
        if self.version != version:
            self._closures.clear()
            self._levels.clear()

    def alias(self, site: Site, targets: Iterable[Site]) -> None:
        self._link(self.aliases.setdefault(site, set()), targets)

    def _closure(self, sites: Set[Site], *edges: dict[Site, set[Site]]) -> frozenset[Site]:
        key = frozenset(sites), *map(id, edges)
        if key not in self._closures:
            found, pending = set(sites), list(sites)
            while pending:
                site = pending.pop()
                for table in edges:
                    if site in table:
                        pending += table[site] - found
                        found |= table[site]
            self._closures[key] = frozenset(found)
        return self._closures[key]

    def same(self, fact: Fact) -> frozenset[Site]:
        """The sites that the value itself may be, or be a view of."""
        return self._closure(fact.sites, self.aliases)

    def reach(self, fact: Fact) -> frozenset[Site]:
        """Those, and the sites of all that it may hold."""
        return self._closure(fact.sites, self.aliases, self.contents)

    def level(self, fact: Fact) -> int:
        if fact.level == ACTIVE or not fact.sites or not self.levels:
            return fact.level
        if fact.sites not in self._levels:
            marked = self.levels.keys() & self.reach(fact)
            self._levels[fact.sites] = max(map(self.levels.__getitem__, marked), default=CONSTANT)
        return max(fact.level, self._levels[fact.sites])

    def is_stable(self, fact: Fact) -> bool:
        """Whether nothing in the call can change the object, or what it holds."""
        reach = self.reach(fact)
        doubtful = (self.changed, self.updated, self.escaped, self.foreign)
        return all(sites.isdisjoint(reach) for sites in doubtful)

    def hold(self, sites: Iterable[Site], held: Fact) -> None:
        for site in sites:
            known = self.escaped if site == OUTSIDE else self.contents.setdefault(site, set())
            self._link(known, held.sites)

    def mark(self, sites: frozenset[Site], level: int) -> None:
        """Record that these objects are changed, by values of this level."""
        self.grow(self.changed, sites)
        for site in sites - {OUTSIDE}:
            if level > self.levels.get(site, CONSTANT):
                self.levels[site] = level
                self.version += 1
                self._levels.clear()

    def part(self, fact: Fact) -> Fact:
        """An element, a slice or a field of a value."""
        inner = self._closure(fact.sites, self.contents)
        held = {site for own in self.same(fact) for site in self.contents.get(own, ())}
        return Fact(
            self.level(fact), inner | self._closure(held, self.contents), boolean=fact.boolean
        )

    def element(self, fact: Fact) -> Fact:
        """What iterating over a value yields."""
        if fact.element:
            return fact.element
        if not fact.items:
            return self.part(fact)
        joined = fact.items[0]
        for item in fact.items[1:]:
            joined = joined.join(item)
        return joined
