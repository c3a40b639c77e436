"""Copy into the generated module just the top-level code that its functions need."""

from __future__ import annotations

import builtins
import re
import sys
from dataclasses import dataclass, field

from ..runtime.errors import UnsupportedCode
from .code import Module
from .effects import FRESH_METHODS, VIEW_METHODS, changed_directly
from .files import Import, Project, SourceFile
from .references import Class, Definition, Library, is_transparent, resolve
from .syntax import Node, root_name

#: Stands for the hidden state of `random` and `numpy.random`, as if it were a name.
_RANDOM = "<random state>"
#: Python's compiler recurses once for each term of a sum.
_LONGEST_CHAIN = 400


def _uses_random_state(node: Node, file: SourceFile) -> bool:
    callees = [resolve(part.children[0], file) for part in node.walk(False) if part.kind == "call"]
    names = [callee.dotted for callee in callees if isinstance(callee, Library)]
    return any(re.fullmatch(r"(numpy\.)?random\.(?!default_rng)[a-z_]+", name) for name in names)


def _changed(node: Node, file: SourceFile, seen: set[Node]) -> set[str]:
    """The top-level names whose objects running a statement may change."""
    changed = changed_directly(node) | ({_RANDOM} if _uses_random_state(node, file) else set())
    for call in (part for part in node.walk() if part.kind == "call"):
        callee = call.children[0]
        found = resolve(callee, file)
        if isinstance(found, Definition) and found.node not in seen and found.scope is file:
            seen.add(found.node)
            inner = _changed(found.node.children[-1], file, seen)
            declared = [s for s in found.node.walk() if s.kind == "global"]
            changed |= (inner - found.node.locals).union(*(s.reads for s in declared))
            if inner & {parameter.label for parameter in found.parameters}:
                changed |= {name for argument in call.children[1:] for name in argument.reads}
        elif callee.kind == "attribute" and not isinstance(found, Library | Definition | Class):
            method = getattr(found, "definition", None)
            harmless = method and not _changed(method.node.children[-1], file, seen) - (
                method.node.locals - {parameter.label for parameter in method.parameters}
            )
            if not harmless and callee.label not in FRESH_METHODS | VIEW_METHODS:
                changed.add(root_name(callee))
    return {name for name in changed if not isinstance(file.resolve(name), Library)}


@dataclass
class _Slice:
    """The needed part of one file."""

    file: SourceFile
    names: set[str] = field(default_factory=set)
    statements: set[Node] = field(default_factory=set)
    #: for each name, the statements that may change its object
    changers: dict[str, list[Node]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        runs = [s for s in self.file.statements if s.kind not in ("def", "class", "import")]
        views = [s for s in runs if s.kind in ("assign", "for")]
        for statement in runs:
            changed = _changed(statement, self.file, set())
            for view in reversed(views):  # a change through a view reaches what it views
                value = view.children[1 if view.kind == "for" else -1]
                if view.binds & changed and _may_be_view(value):
                    changed |= value.reads
            for name in changed:
                self.changers.setdefault(name, []).append(statement)


def _may_be_view(value: Node) -> bool:
    if value.kind == "call":
        return value.children[0].label in VIEW_METHODS | {"asarray", "enumerate", "zip"}
    return value.kind in ("name", "subscript", "attribute", "tuple", "list", "dict")


class Linker:
    def __init__(self, project: Project, module: Module) -> None:
        self.project, self.module = project, module
        self.slices: dict[SourceFile, _Slice] = {}
        #: for each user's module that is imported whole, the attributes that are used
        self.members: dict[SourceFile, set[str]] = {}

    def need(self, file: SourceFile, name: str) -> None:
        pending = [(file, name)]
        while pending:
            file, name = pending.pop()
            if file not in self.slices:
                self.slices[file] = _Slice(file)
            part = self.slices[file]
            if name in part.names:
                continue
            part.names.add(name)
            definers = file.definers(name)
            for statement in definers:
                if statement.kind == "import" and (source := file.import_of(statement, name)).file:
                    pending += [(source.file, source.attribute)] if source.attribute else []
            changers = (
                [] if isinstance(file.resolve(name), Library) else part.changers.get(name, [])
            )
            for statement in [*definers, *changers]:
                if statement not in part.statements:
                    part.statements.add(statement)
                    pending += self._needs_of(self._stripped(statement, file), file)

    def _needs_of(self, statement: Node, file: SourceFile) -> list[tuple[SourceFile, str]]:
        needs = [(file, name) for name in sorted(statement.reads)]
        members = statement.children[-1].children if statement.kind == "class" else [statement]
        for member in (m for m in members if m.kind in ("assign", "pass")):
            if annotation := re.findall(r"\w+", "".join(member.pieces)):  # it stayed text
                postponed = "annotations" in file.binders
                needs += [
                    (file, word)
                    for word in (["annotations"] if postponed else annotation)
                    if file.definers(word)
                ]
        if _uses_random_state(statement, file):
            needs.append((file, _RANDOM))
        for part in statement.walk():
            if part.kind == "attribute":
                owner = getattr(resolve(part.children[0], file), "members", None)
                if isinstance(owner, SourceFile):
                    self.members.setdefault(owner, set()).add(part.label)
                    needs.append((owner, part.label))
        return needs

    def _stripped(self, statement: Node, file: SourceFile) -> Node:
        """A function without the decorators that only speed it up or relax it."""
        decorators = statement.of_kind("decorator")
        if not decorators or not all(is_transparent(d, file) for d in decorators):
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
                    f'{name} = {self.module.mc}.default({owner}, "{parameter}")'
                )

    def _emit(self, file: SourceFile, done: set[SourceFile]) -> None:
        if file in done or file not in self.slices:
            return
        done.add(file)
        part = self.slices[file]
        for name in sorted(part.names):
            if hasattr(builtins, name) and file.spell(name) != name and not file.definers(name):
                self.module.imports.append(f"from builtins import {name} as {file.spell(name)}")
        for statement in (s for s in file.statements if s in part.statements):
            if statement.kind != "import":
                self.module.copied.append(self._copy(self._stripped(statement, file), file))
                continue
            for name in sorted(n for n in part.names if statement in file.definers(n)):
                for bound, module, attribute in statement.imports:
                    if bound in (name, "*"):
                        source = file.imported(module, name if bound == "*" else attribute)
                        if source.file:
                            self._emit(source.file, done)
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
            lines = self.module.copied if rebinds else self.module.imports
            if line in lines:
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
            members = ", ".join(f"{member}={source.file.spell(member)}" for member in used)
            self.module.copied.append(f"{spelled} = {self.module.mc}.namespace({members})")
        elif spelled != source.file.spell(attribute):
            self.module.copied.append(f"{spelled} = {source.file.spell(attribute)}")

    def _copy(self, statement: Node, file: SourceFile) -> str:
        def spell(node: Node) -> str | None:
            return file.spell(node.label) if node.kind == "name" else None

        text = statement.render(spell)
        if any(len(node.operators) > _LONGEST_CHAIN for node in statement.walk()):
            text = _flattened(statement, self.module.mc).render(spell)
        trailing = re.compile(r"[ \t]*#.*").match(file.text, statement.span[1])
        return "\n".join([*statement.comments, text + (trailing[0] if trailing else "")])


def _flattened(node: Node, runtime: str) -> Node:
    """Write very long sums as calls, which Python can compile. The order of terms is kept."""
    children = tuple(_flattened(child, runtime) for child in node.children)
    pieces = node.pieces
    if node.kind == "chain" and len(node.operators) > _LONGEST_CHAIN:
        between = (f'), "{operator}", (' for operator in node.operators)
        pieces = (f"{runtime}.left_to_right((", *between, "))")
    return Node(
        node.kind, children, pieces, node.place, node.span, node.label, imports=node.imports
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
