"""A model file and the user's modules that it imports, understood without running them."""

from __future__ import annotations

import builtins
import importlib
from dataclasses import dataclass
from pathlib import Path

from .parsing import parse
from .reading import read_source
from .references import (
    LIBRARIES,
    Class,
    Definition,
    Library,
    Method,
    Names,
    Record,
    Reference,
    identifiers,
    is_transparent,
    resolve,
)
from .syntax import Node


class Project:
    """The files that one generated module is made from, and their names in it."""

    def __init__(self, path: Path) -> None:
        self.files: dict[Path, SourceFile] = {}
        self.names = Names(set())
        self.spellings: dict[tuple[SourceFile, str], str] = {}
        #: name in the generated module -> the file, function and parameter whose default it is
        self.defaults: dict[str, tuple[Definition, str]] = {}
        self.main = self.load(path)

    def load(self, path: Path) -> SourceFile:
        if path.resolve() not in self.files:
            self.files[path.resolve()] = file = SourceFile(self, path)
            self.names.taken |= file.identifiers
        return self.files[path.resolve()]

    def find(self, module: str, importer: SourceFile) -> SourceFile | None:
        """The user's file for a module name, or None for an installed one."""
        name = module.lstrip(".")
        folder = importer.path.resolve().parent
        if dots := len(module) - len(name):
            folders = [folder, *folder.parents][dots - 1 : dots]
        elif name.split(".")[0] in LIBRARIES:
            return None
        else:
            folders = [self.main.path.resolve().parent]
            while (folders[-1] / "__init__.py").is_file() and folders[-1].parent != folders[-1]:
                folders.append(folders[-1].parent)
        for base in folders:
            stem = base.joinpath(*name.split("."))
            for path in ([stem.with_suffix(".py")] if name else []) + [stem / "__init__.py"]:
                if path.is_file() and not path.name.endswith("_mc.py"):
                    return self.load(path)
        return None


def is_main_guard(statement: Node) -> bool:
    return statement.kind == "if" and statement.children[0].key.replace("'", '"') in (
        '<__name__>==<"__main__">',
        '<"__main__">==<__name__>',
    )


@dataclass(frozen=True)
class Import:
    """One imported name: a whole module, or an attribute of one."""

    module: str
    attribute: str
    #: the user's file that it is, or that the attribute is taken from
    file: SourceFile | None


class SourceFile:
    """The top level of one file. It is a `Scope`."""

    def __init__(self, project: Project, path: Path) -> None:
        self.project, self.path = project, path
        self.text = read_source(path)
        self.tree = parse(self.text, str(path))
        self.statements = [s for s in self.tree.children if not is_main_guard(s)]
        self.identifiers = identifiers(self.tree)
        self.binders: dict[str, list[Node]] = {}
        self.stars = [s for s in self.statements if "*" in s.binds and s.kind == "import"]
        for statement in self.statements:
            for name in statement.binds:
                self.binders.setdefault(name, []).append(statement)
        self._resolving: set[str] = set()

    def imported(self, module: str, attribute: str) -> Import:
        if attribute not in ("", "."):
            dotted = module + ("" if module.endswith(".") else ".") + attribute
            if submodule := self.project.find(dotted, self):
                return Import(dotted, "", submodule)
        return Import(module, attribute, self.project.find(module, self))

    def exports(self, star: Node, name: str) -> bool:
        """Whether a `from module import *` brings this name."""
        module = star.imports[0][1]
        if file := self.project.find(module, self):
            return not name.startswith("_") and bool(file.definers(name))
        if module.split(".")[0] not in LIBRARIES:
            return name not in self.binders and not hasattr(builtins, name)
        library = importlib.import_module(module)
        return name in getattr(library, "__all__", [n for n in dir(library) if n[0] != "_"])

    def definers(self, name: str) -> list[Node]:
        """The statements that bind a name, in order."""
        if name in self._resolving:
            return []
        self._resolving.add(name)
        try:
            stars = [star for star in self.stars if self.exports(star, name)]
        finally:
            self._resolving.discard(name)
        return sorted([*self.binders.get(name, []), *stars], key=lambda node: node.span)

    def import_of(self, statement: Node, name: str) -> Import:
        _, module, attribute = [i for i in statement.imports if i[0] in (name, "*")][-1]
        return self.imported(module, name if attribute == "*" else attribute)

    def resolve(self, name: str) -> Reference | None:
        definers = self.definers(name)
        if not definers:
            unbound = hasattr(builtins, name) and name not in self.binders
            return Library(f"builtins.{name}") if unbound else None
        self._resolving.add(name)
        try:
            return self._bound_by(definers[-1], name)
        finally:
            self._resolving.discard(name)

    member = resolve

    def _bound_by(self, statement: Node, name: str) -> Reference | None:
        if statement.kind == "import":
            source = self.import_of(statement, name)
            if source.attribute == ".":
                return None if source.file else Library(name)
            if source.file:
                whole = Record(source.file)
                return whole.member(source.attribute) if source.attribute else whole
            return Library(".".join(filter(None, [source.module, source.attribute])))
        if statement.kind == "def":
            plain = all(is_transparent(d, self) for d in statement.of_kind("decorator"))
            return Definition(statement, self, name) if plain else None
        if statement.kind == "class":
            return Class(Record(_Methods(statement, self, name)))
        if statement.kind != "assign" or any(t.kind != "name" for t in statement.children[:-1]):
            return None
        value = statement.children[-1]
        if value.kind == "lambda":
            return Definition(value, self, name)
        if any(len(self.binders.get(read, ())) > 1 for read in value.reads):
            return None  # the name may have meant something else on that line
        found = resolve(value.children[0] if value.kind == "call" else value, self)
        if value.kind == "call":
            return found.instance if isinstance(found, Class) else None
        return None if isinstance(found, Method) else found

    def meaning(self, name: str) -> object:
        """Equal for two files exactly when the name is the same thing in both."""
        definers = self.definers(name)
        if len(definers) == 1 and definers[0].kind == "import":
            source = self.import_of(definers[0], name)
            if source.file and source.attribute == name and source.file is not self:
                self._resolving.add(name)
                try:
                    return source.file.meaning(name)
                finally:
                    self._resolving.discard(name)
            return source
        return (self, name) if definers else None

    def spell(self, name: str) -> str:
        """Other files' names join the model's in one module, renamed where they would clash."""
        project = self.project
        if self is project.main or name.startswith("__"):
            return name
        if (self, name) not in project.spellings:
            own = self.meaning(name)
            others = [file for file in project.files.values() if file is not self]
            meanings = [file.meaning(name) for file in others if name in file.identifiers]
            if own is None:
                clashes = project.main.meaning(name) is not None
            else:
                clashes = any(meaning != own for meaning in meanings)
            stem = "".join(c if c.isalnum() else "_" for c in self.path.stem).lstrip("_0123456789")
            spelling = project.names.fresh(f"{stem}_{name}") if clashes else name
            project.spellings[self, name] = spelling
        return project.spellings[self, name]

    def default(self, definition: Definition, parameter: str) -> str:
        for name, known in self.project.defaults.items():
            if known == (definition, parameter):
                return name
        name = self.project.names.fresh(f"{definition.name}_{parameter}".replace(".", "_"))
        self.project.defaults[name] = definition, parameter
        return name


@dataclass(frozen=True)
class _Methods:
    """The plain methods that a class defines itself. Others are looked up when called."""

    node: Node
    file: SourceFile
    name: str

    def member(self, name: str) -> Reference | None:
        found = [s for s in self.node.children[-1].children if name in s.binds]
        if len(found) != 1 or found[0].kind != "def" or found[0].of_kind("decorator"):
            return None
        if {"super", "__class__"} & found[0].reads:
            return None
        return Method(Definition(found[0], self.file, f"{self.name}.{name}"))
