"""A model file and the user's modules that it imports, understood without running them."""

from __future__ import annotations

import builtins
import functools
import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .. import syntax
from ..analysis import purity
from ..analysis.assignments import bindings_in, only_report
from ..recursion import recursive
from ..references import (
    LIBRARIES,
    Class,
    Definition,
    Library,
    Method,
    Names,
    Record,
    Reference,
    has_cache,
    identifiers,
    is_transparent,
    resolve,
)
from ..syntax import Node, mangled, target_stores
from .parsing import parse
from .text import read_source

#: What pylab takes from numpy.random.
_DRAWS = frozenset(np.random.__all__) - {"power"}


class Project:
    """The files that one generated module is made from, and their names in it."""

    def __init__(self, path: Path) -> None:
        self.files: dict[Path, SourceFile] = {}
        self.names = Names(set())
        self.spellings: dict[tuple[SourceFile, str], str] = {}
        #: name in the generated module -> the file, function and parameter whose default it is
        self.defaults: dict[str, tuple[Definition, str]] = {}
        #: the attributes that any code assigns, and whether some assigns ones that it does not name
        self.assigned_attributes: set[str] = set()
        self.assigns_unnamed = False
        self.main = self.load(path)
        # Importing a file may change what another holds, so all of them count.
        done: set[SourceFile] = set()
        while pending := [file for file in self.files.values() if file not in done]:
            done.update(pending)
            for file in pending:
                for statement in file.statements:
                    for _, module, attribute in statement.imports:
                        file.imported(module, attribute)

    def load(self, path: Path) -> SourceFile:
        if path.resolve() not in self.files:
            self.files[path.resolve()] = file = SourceFile(self, path)
            self.names.taken |= file.identifiers
            self._note_assignments(file.tree)
        return self.files[path.resolve()]

    def _note_assignments(self, tree: Node) -> None:
        for part in tree.walk():
            targets = {"assign": part.children[:-1], "for": part.children[:1]}.get(part.kind, ())
            for target in part.children[:1] if part.kind in ("update", "del") else targets:
                stores = [store for store in target_stores(target) if store.kind == "attribute"]
                self.assigned_attributes.update(store.label for store in stores)
            if part.kind == "call" and part.children[0].label in ("setattr", "__setattr__", "vars"):
                named = [a.text for a in part.children[2:3] if a.kind == "literal"]
                self.assigned_attributes.update(text.strip("'\"") for text in named)
                self.assigns_unnamed |= not named
            self.assigns_unnamed |= part.kind == "attribute" and part.label == "__dict__"

    def may_assign(self, attribute: str) -> bool:
        return self.assigns_unnamed or attribute in self.assigned_attributes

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


def _as_imported(statement: Node) -> list[Node]:
    """A top-level statement, without what runs only when its file is the main program."""
    tests = ('<__name__>==<"__main__">', '<"__main__">==<__name__>')
    if statement.kind != "if" or statement.children[0].key.replace("'", '"') not in tests:
        return [statement]
    test, body, *otherwise = statement.children
    nothing = syntax.block(body, [syntax.make("pass", body, pieces=["pass"])])
    indent = body.text[: len(body.text) - len(body.text.lstrip())]
    nothing = replace(nothing, pieces=(indent, "\n" * body.text.endswith("\n")))
    return [replace(statement, children=(test, nothing, *otherwise))] * bool(otherwise)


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
        self.statements = [part for s in self.tree.children for part in _as_imported(s)]
        self.identifiers = identifiers(self.tree)
        self.binders: dict[str, list[Node]] = {}
        self.stars = [s for s in self.statements if "*" in s.binds and s.kind == "import"]
        for statement in self.statements:
            for name in statement.binds:
                self.binders.setdefault(name, []).append(statement)
        declarations = [part for part in self.tree.walk() if part.kind == "global"]
        #: the names that functions may assign
        self.declared_global = {name for part in declarations for name in part.reads}
        self._resolving: set[str] = set()

    @property
    def as_scope(self) -> SourceFile:
        return self

    @functools.cached_property
    def is_imported_whole(self) -> bool:
        imports = [
            file.imported(module, attribute)
            for file in list(self.project.files.values())
            for statement in file.statements
            for _, module, attribute in statement.imports
        ]
        return any(found.file is self and not found.attribute for found in imports)

    def may_rebind(self, name: str) -> bool:
        """Whether code other than this file's top level may assign the name."""
        from_outside = self.project.may_assign(name) and self.is_imported_whole
        return from_outside or name in self.declared_global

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

    @recursive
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

    @recursive
    def resolve(self, name: str) -> Reference | None:
        definers = self.definers(name)
        if self.may_rebind(name):
            return None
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
            if source.module == "pylab" and source.attribute in _DRAWS:
                return Library(f"numpy.random.{source.attribute}")
            return Library(".".join(filter(None, [source.module, source.attribute])))
        if statement.kind == "def":
            plain = all(is_transparent(d, self) for d in statement.of_kind("decorator"))
            has_defaults = any(p.children[1:] for p in statement.of_kind("parameter"))
            parts = {"__code__", *["__defaults__", "__kwdefaults__"] * has_defaults}
            if not plain or parts & self.project.assigned_attributes:
                return None
            return Definition(statement, self, name, is_cached=has_cache(statement, self))
        if statement.kind == "class":
            return Class(Record(_Methods(statement, self, name)))
        if statement.kind != "assign" or any(t.kind != "name" for t in statement.children[:-1]):
            return None
        value = statement.children[-1]
        if value.kind == "lambda":
            return Definition(value, self, name)
        if any(len(self.definers(read)) > 1 for read in value.reads):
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
            # The importer keeps the object that the name had then.
            lasts = not (self.may_rebind(name) or (source.file and source.file.may_rebind(name)))
            if not lasts:
                return self, name
            if source.file and source.attribute == name and source.file is not self:
                self._resolving.add(name)
                try:
                    return source.file.meaning(name)
                finally:
                    self._resolving.discard(name)
            return source
        return (self, name) if definers or self.may_rebind(name) else None

    def spell(self, name: str) -> str:
        """Other files' names join the model's in one module, renamed where they would clash."""
        project = self.project
        if name == "__name__":
            if (self, name) not in project.spellings:  # The generated module has another.
                project.spellings[self, name] = project.names.fresh("module_name")
            return project.spellings[self, name]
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

    def _values(self, name: str) -> list[Node] | None:
        """All that is ever assigned to a name, or None if it may get something else."""
        definers = self.definers(name)
        plain = all(s.kind == "assign" and s.children[0].kind == "name" for s in definers)
        known = definers and plain and not self.may_rebind(name)
        return [statement.children[-1] for statement in definers] if known else None

    def _holds(self, name: str, test: Callable[[Node], bool]) -> bool:
        values = self._values(name)
        if values is None:
            return False
        self._resolving.add(name)
        try:
            return all(map(test, values))
        finally:
            self._resolving.discard(name)

    @recursive
    def _is_number(self, value: Node) -> bool:
        if value.kind in ("chain", "unary"):
            return all(map(self._is_number, value.children))
        if value.kind == "name":
            return self.is_number(value.label)
        return value.kind == "literal" and (value.text[0].isdigit() or value.text[0] == ".")

    @recursive
    def _is_data(self, value: Node) -> bool:
        if value.kind == "call":
            found = resolve(value.children[0], self)
            is_array = isinstance(found, Library) and purity.makes_an_array(found.dotted, value)
            return is_array and ".ma." not in getattr(found, "dotted", "")
        if value.kind in ("chain", "unary", "list", "tuple", "dict"):
            return all(map(self._is_data, value.children))
        return value.kind == "literal" or (value.kind == "name" and self.is_data(value.label))

    def is_number(self, name: str) -> bool:
        return self._holds(name, self._is_number)

    def is_data(self, name: str) -> bool:
        return self._holds(name, self._is_data)

    @functools.cached_property
    def _reporting(self) -> set[str]:
        parts = [part for statement in self.statements for part in statement.walk(False)]
        return only_report(bindings_in(parts), self)

    def only_reports(self, name: str) -> bool:
        return name in self._reporting and not self.may_rebind(name)

    @functools.cached_property
    def methods(self) -> dict[str, list[Definition]]:
        found: dict[str, list[Definition]] = {}
        for owner in (part for part in self.tree.walk() if part.kind == "class"):
            (title,) = owner.binds
            for member in owner.children[-1].of_kind("def"):
                (name,) = member.binds
                definition = Definition(mangled(member, title), self, f"{title}.{name}")
                found.setdefault(name, []).append(definition)
        return found

    def methods_named(self, name: str) -> list[Definition] | None:
        if name in self.project.assigned_attributes:
            return None
        files = list(self.project.files.values())
        return [method for file in files for method in file.methods.get(name, ())]

    def default(self, definition: Definition, parameter: str) -> str:
        written = next(p for p in definition.parameters if p.label == parameter).children[1]
        if all(part.kind in ("literal", "unary") for part in written.walk()):
            return written.text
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
        if {"super", "__class__"} & found[0].reads or self.file.project.may_assign(name):
            return None
        # A decorator, a metaclass or `__new__` may put anything in place of an instance.
        decorators = [part.text for part in self.node.of_kind("decorator")]
        if not all("dataclass" in text for text in decorators) or self.node.of_kind("keyword"):
            return None
        if any("__new__" in file.methods for file in self.file.project.files.values()):
            return None
        own = [m for m in self.file.methods[name] if m.node.span == found[0].span]
        return Method(own[0])
