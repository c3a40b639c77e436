"""Where an object comes from, and the effects of code in those terms.

An *origin* is an outer name, the function's arguments as one, or a library's hidden state.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..references import Definition

#: A scope and a name in it, `ARGUMENTS`, or a hidden state such as "<random>".
Key = Hashable
ARGUMENTS: Key = "arguments"
#: A key, and whether all that its object holds is meant too.
Origin = tuple[Key, bool]
Origins = frozenset[Origin]


def deep(origins: Iterable[Origin]) -> Origins:
    return frozenset((key, True) for key, _ in origins)


class Sharing(NamedTuple):
    """What a value may be, or be a view of; and what it may hold."""

    same: Origins = frozenset()
    held: Origins = frozenset()

    def everything(self) -> Origins:
        return deep(self.same | self.held)

    def union(self, *others: Sharing) -> Sharing:
        return Sharing(
            self.same.union(*(other.same for other in others)),
            self.held.union(*(other.held for other in others)),
        )


def any_of(origins: Origins) -> Sharing:
    return Sharing(origins, origins)


@dataclass
class Effects:
    changed: set[Origin] = field(default_factory=set)
    #: what may be put into an object that is changed
    stored: set[Origin] = field(default_factory=set)
    #: outer names that are assigned, or whose attributes are
    rebound: set[Key] = field(default_factory=set)
    #: what may be called, or hold something that is
    called: set[Origin] = field(default_factory=set)
    #: what is looped over, and so used up if it is an iterator
    iterated: set[Origin] = field(default_factory=set)
    #: what such a call may be given, and the user's functions that are called by name
    given: set[Origin] = field(default_factory=set)
    ran: set[Definition] = field(default_factory=set)
    #: of a top-level statement: the names that it assigns
    binds: set[Key] = field(default_factory=set)
    #: of a function: its result. Of a top-level statement: the values that it assigns
    result: Sharing = field(default_factory=Sharing)
    #: it yields, or calls what is not known
    unsure: bool = False
    raises: bool = False
    #: it takes a method of an argument for that of a list, a dict or an array
    trusts_methods: bool = False
    makes_iterators: bool = False

    def is_pure(self) -> bool:
        return not (self.changed or self.called or self.rebound or self.unsure)
