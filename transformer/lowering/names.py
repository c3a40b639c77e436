"""The local names of one generated function."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field


@dataclass
class LocalNames:
    own: set[str]
    #: the words that a new name must avoid
    taken: set[str]
    #: of a nested function: the outer function's names that it receives as parameters
    captured: set[str] = field(default_factory=set)
    #: the user's names that are spelled otherwise in generated code
    renamed: dict[str, str] = field(default_factory=dict)
    temporaries: int = 0

    def __getitem__(self, name: str) -> str:
        return self.renamed.get(name, name)

    def is_local(self, name: str) -> bool:
        return name in self.own or name in self.renamed

    def fresh(self, wanted: str) -> str:
        name, count = wanted, 1
        while name in self.taken:
            count += 1
            name = f"{wanted}{count}"
        self.taken.add(name)
        self.own.add(name)
        return name

    def temporary(self, stem: str = "v") -> str:
        while True:
            self.temporaries += 1
            if (name := f"{stem}{self.temporaries}") not in self.taken:
                self.own.add(name)
                return name

    def of_level(self, stem: str, level: int) -> str:
        """A name that one branch after another reuses, but not those nested in it."""
        name = f"{stem}{level + 1 if level else ''}"
        while name in self.taken:
            name += "_"
        self.own.add(name)
        return name

    @contextlib.contextmanager
    def hiding(self, spellings: Mapping[str, str]) -> Iterator[None]:
        """The scope of a comprehension, whose names hide those around it."""
        outer, new = self.renamed, spellings.keys() - self.own
        self.renamed = {**outer, **spellings}
        try:
            yield
        finally:
            self.renamed = outer
            self.own -= new
