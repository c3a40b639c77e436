"""Copy into the generated module the top-level code that may matter to its functions."""

from __future__ import annotations

import builtins
import re
import sys
from dataclasses import dataclass, field

from ...runtime.errors import UnsupportedCode
from .. import making
from ..analysis import purity
from ..analysis.origins import Key
from ..ir import Module
from ..lowering import HANDLERS
from ..recursion import recursive
from ..references import Library, has_cache, is_transparent, resolve
from ..syntax import Node
from .changers import Changers
from .files import Import, Project, SourceFile


@dataclass
class _Slice:
    """The needed part of one file."""

    names: set[str] = field(default_factory=set)
    statements: set[Node] = field(default_factory=set)


@dataclass(frozen=True)
class _Before:
    """Hidden state as a top-level statement finds it. Later changes do not matter to it."""

    state: str
    file: SourceFile
    statement: Node

    def may_follow(self, file: SourceFile, writer: Node) -> bool:
        return file is not self.file or writer.span < self.statement.span


class Linker:
    def __init__(self, project: Project, module: Module, changers: Changers) -> None:
        self.project, self.module, self.changers = project, module, changers
        self.slices: dict[SourceFile, _Slice] = {}
        #: for each user's module that is imported whole, the attributes that are used
        self.members: dict[SourceFile, set[str]] = {}
        self._needed: set[Key] = set()
        #: whether copied code has changed what a later import finds
        self._keeps_order = False

    def need(self, file: SourceFile, name: str) -> None:
        pending: list[Key] = [(file, name)]
        while pending:
            if (key := pending.pop()) in self._needed:
                continue
            self._needed.add(key)
            statements = list(self.changers.of(key))
            if isinstance(key, _Before):
                statements = [s for s in self.changers.of(key.state) if key.may_follow(*s)]
            elif isinstance(key, tuple):
                file, name = key
                self.slices.setdefault(file, _Slice()).names.add(name)
                for statement in file.definers(name):
                    statements.append((file, statement))
                    if statement.kind == "import":
                        source = file.import_of(statement, name)
                        pending += [(source.file, source.attribute)] * bool(
                            source.file and source.attribute
                        )
            for file, statement in statements:
                part = self.slices.setdefault(file, _Slice())
                if statement not in part.statements:
                    part.statements.add(statement)
                    pending += self._needs_of(self._stripped(statement, file), file)

    def _needs_of(self, statement: Node, file: SourceFile) -> list[Key]:
        self.changers.refuse_reflection(statement, file)
        self.changers.refuse_late_imports(statement, file)
        _refuse_uncopyable(statement, file)
        queried = {name for part in statement.walk() for name in purity.names_in_query(part)}
        needs: list[Key] = [(file, name) for name in sorted(statement.reads | queried)]
        runs_later = any(
            part.kind in ("def", "lambda") or part.label == "generator" for part in statement.walk()
        )
        members = statement.children[-1].children if statement.kind == "class" else [statement]
        for member in (m for m in members if m.kind in ("assign", "pass")):
            if annotation := re.findall(r"\w+", "".join(member.pieces)):  # it stayed text
                # A dataclass looks at what a postponed annotation names, too.
                words = ["annotations", *annotation]
                needs += [(file, word) for word in words if file.definers(word)]
        owners = {
            part.children[0]: part.label for part in statement.walk() if part.kind == "attribute"
        }
        for part in statement.walk():
            found = resolve(part, file) if part.kind in ("name", "attribute") else None
            if isinstance(found, Library) and part not in owners:
                states = purity.state_read(found.dotted)
                if not runs_later:
                    states.discard(purity.RANDOM)  # See below: what draws also changes it.
                if not runs_later and purity.reads_at_once(found.dotted):
                    states.discard(purity.FILES)
                    needs.append(_Before(purity.FILES, file, statement))
                needs += sorted(states)
            elif isinstance(module := getattr(found, "members", None), SourceFile):
                used = {owners[part]} if part in owners else self._may_be_read(module)
                self.members.setdefault(module, set()).update(used)
                needs += [(module, name) for name in sorted(used)]
        if (file, statement) in self.changers.of(purity.RANDOM):
            needs.append(_Before(purity.RANDOM, file, statement))
        if statement.kind == "import" and not all(
            file.imported(module, attribute).file
            or module.partition(".")[0] in sys.stdlib_module_names
            or purity.is_trusted(module)
            for _, module, attribute in statement.imports
        ):
            needs += ["<sys>", "<os>"]  # The search path or the environment may decide what it is.
        return needs

    def _may_be_read(self, module: SourceFile) -> set[str]:
        """The names of a module that is passed on as an object."""
        parts = [part for file in self.project.files.values() for part in file.tree.walk()]
        named = {part.label.strip("'\"") for part in parts if part.kind in ("attribute", "literal")}
        unnamed = any(part.label in ("getattr", "vars", "__dict__") for part in parts)
        assigned = {name for name in self.project.assigned_attributes if name in named}
        return {name for name in module.binders if unnamed or name in named} | assigned

    def _stripped(self, statement: Node, file: SourceFile) -> Node:
        """A function without the decorators that only compile it or relax it."""
        decorators = statement.of_kind("decorator")
        plain = all(is_transparent(d, file) for d in decorators)
        if not decorators or not plain or has_cache(statement, file):
            return statement
        count = len(decorators)
        pieces = (statement.pieces[count].split("\n")[-1], *statement.pieces[count + 1 :])
        kept = statement.children[count:]
        return Node(
            "def", kept, pieces, statement.place, statement.span, "", (), statement.comments
        )

    def emit(self) -> None:
        self._emit(self.project.main, set())
        for name, (definition, parameter) in self.project.defaults.items():
            first, dot, rest = definition.name.partition(".")
            owner = definition.scope.spell(first) + dot + rest
            if name in self.module.used:
                self.module.copied.append(
                    f'{name} = {self.module.mc.alias}.default({owner}, "{parameter}")'
                )

    @recursive
    def _emit(self, file: SourceFile, done: set[SourceFile]) -> None:
        if file in done:
            return
        done.add(file)
        part = self.slices.get(file, _Slice())
        for name in sorted(part.names):
            if name == "__name__":
                self.module.copied.append(f"{file.spell(name)} = {file.path.stem!r}")
            elif hasattr(builtins, name) and file.spell(name) != name and not file.definers(name):
                self.module.imports.append(f"from builtins import {name} as {file.spell(name)}")
        for statement in file.statements:
            for _, module, attribute in statement.imports:  # A file runs when it is first imported.
                for source in (file.imported(module, ""), file.imported(module, attribute)):
                    if source.file:
                        self._emit(source.file, done)
            if statement not in part.statements:
                continue
            if statement.kind != "import":
                self._keeps_order |= any(
                    (file, statement) in self.changers.of(state)
                    for state in self._needed - {purity.RANDOM, purity.FILES}
                    if isinstance(state, str)
                )
                self.module.copied.append(self._copy(self._stripped(statement, file), file))
                continue
            for name in sorted(n for n in part.names if statement in file.definers(n)):
                for bound, module, attribute in statement.imports:
                    if bound in (name, "*"):
                        source = file.imported(module, name if bound == "*" else attribute)
                        self._bind(file, name, source, statement)

    def _bind(self, file: SourceFile, name: str, source: Import, statement: Node) -> None:
        spelled, module, attribute = file.spell(name), source.module, source.attribute
        if source.file is None:
            if attribute in ("", "."):
                line = f"import {module}" + (
                    ""
                    if spelled == name
                    and name == module.split(".")[0]
                    and (attribute or name == module)
                    else f" as {spelled}"
                )
            else:
                line = f"from {module} import {attribute}"
                line += "" if spelled == attribute else f" as {spelled}"
            # An import that rebinds a name must keep its place among the other statements.
            rebinds = any(s.kind != "import" for s in file.definers(name))
            lines = self.module.copied if rebinds or self._keeps_order else self.module.imports
            if line in lines and lines is self.module.imports:
                lines.remove(line)
            lines.append(line)
        elif attribute == ".":
            raise UnsupportedCode(
                f"`import {module}` of your own package cannot be copied",
                f"Write `import {module} as {module.split('.')[-1]}`.",
                statement.place,
            )
        elif not attribute:
            used = sorted(self.members.get(source.file, ()))
            members = [f"{member}={source.file.spell(member)}" for member in used]
            maker = "namespace"
            if any(map(source.file.may_rebind, used)):
                members = [f'{member}="{source.file.spell(member)}"' for member in used]
                maker = "shared_namespace"
            self.module.copied.append(
                f"{spelled} = {self.module.mc.alias}.{maker}({', '.join(members)})"
            )
        elif spelled != source.file.spell(attribute):
            self.module.copied.append(f"{spelled} = {source.file.spell(attribute)}")

    def _copy(self, statement: Node, file: SourceFile) -> str:
        def spell(node: Node) -> Node | None:
            return making.name(file.spell(node.label)) if node.kind == "name" else None

        text = making.with_short_chains(statement, self.module.mc).respelled(spell).text
        trailing = re.compile(r"[ \t]*#.*").match(file.text, statement.span[1])
        return "\n".join([*statement.comments, text + (trailing[0] if trailing else "")])


def _refuse_uncopyable(statement: Node, file: SourceFile) -> None:
    """Functions of libraries are known by their names, and annotations are not copied."""
    for decorator in statement.of_kind("decorator"):
        written = decorator.children[0]
        dispatches = "singledispatch" in file.text and not resolve(written, file)
        if written.kind == "attribute" and written.label == "register" and dispatches:
            raise UnsupportedCode(
                "this goes by an annotation, and those are not copied",
                f"Name the type, as in `@{written.text}(float)`.",
                decorator.place,
            )
    for target in statement.children[:-1] if statement.kind == "assign" else ():
        found = resolve(target, file) if target.kind == "attribute" else None
        if isinstance(found, Library) and found.dotted in HANDLERS:
            raise UnsupportedCode(
                f"`{target.text}` is replaced",
                "Give your function a name of its own, or use subtangent.relax.",
                target.place,
            )


def sorted_imports(lines: list[str]) -> list[list[str]]:
    """The standard library's imports, then the others. Rebinding ones keep their order."""
    if future := [line for line in lines if line.startswith("from __future__")]:
        return [future[:1], *sorted_imports([line for line in lines if line not in future])]
    bound = [line.split()[-1] for line in lines]
    if len(set(bound)) < len(bound):
        return [lines]
    ordered = sorted(lines, key=lambda line: (line.startswith("from"), line))
    standard = [
        line for line in ordered if line.split()[1].split(".")[0] in sys.stdlib_module_names
    ]
    return [group for group in (standard, [n for n in ordered if n not in standard]) if group]
