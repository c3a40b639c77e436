"""Which top-level statements may change what a name holds, through any alias or helper."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from ...runtime.errors import UnsupportedCode
from ..analysis import purity
from ..analysis.assignments import changed_directly
from ..analysis.effects import EffectAnalysis
from ..analysis.origins import ARGUMENTS, Effects, Key, Origin, deep
from ..references import Definition, Library, resolve
from ..syntax import Node
from .files import Project, SourceFile

Statement = tuple[SourceFile, Node]
#: With these, code can read or assign any name without naming it.
_REFLECTING = (
    "builtins.globals",
    "builtins.exec",
    "builtins.eval",
    "sys.modules",
    "importlib.reload",
)


class Changers:
    def __init__(self, project: Project) -> None:
        self.project, self.analysis = project, EffectAnalysis(only_purity=False)
        #: for each key, what its object may be, and what it may hold
        self._same: dict[Key, set[Origin]] = defaultdict(set)
        self._held: dict[Key, set[Origin]] = defaultdict(set)
        #: the code that may run when a key's object, or a method of it, is called
        self._code: dict[Key, list[Definition]] = defaultdict(list)
        self._rebound: set[Key] = set()
        #: the keys that may be iterators, which reading uses up
        self._lazy: set[Key] = set()
        self._changers: dict[Key, list[Statement]] = defaultdict(list)
        #: the files that the model imports at the top level, directly or not
        self._copied = set(project.files.values()) - {project.main}
        self._lists_subclasses = any("__subclasses__" in f.text for f in project.files.values())
        effects = {
            (file, statement): self._note(file, statement)
            for file in list(project.files.values())
            for statement in file.statements
        }
        size = -1
        while size != (size := sum(map(len, self._held.values())) + len(self._rebound)):
            changes = {statement: self._run(own) for statement, own in effects.items()}
        for (file, statement), (changed, ran) in changes.items():
            for key in changed:
                self._changers[key].append((file, statement))
            for code in [statement] * (statement.kind not in ("def", "class")):
                self.refuse_reflection(code, file, only_assignments=True)
            for function in ran:
                assert isinstance(function.scope, SourceFile)
                self.refuse_reflection(function.node, function.scope, only_assignments=True)
                if changed_directly(function.node):
                    self.refuse_late_imports(function.node, function.scope, changes=True)
            if statement.kind not in ("def", "class"):
                self.refuse_late_imports(statement, file, changes=True)

    def of(self, key: Key) -> list[Statement]:
        return self._changers.get(key, [])

    def _note(self, file: SourceFile, statement: Node) -> Effects:
        """Record what the names that a statement binds may share objects with."""
        effects = self.analysis.of_statement(statement, file)
        if statement.kind == "class" and self._lists_subclasses:
            effects.changed |= effects.called  # its bases
        functions = [part for part in statement.walk(False) if part.kind in ("def", "class")]
        for name in statement.binds:
            key = file, name
            self._same[key] |= effects.result.same
            self._held[key] |= effects.result.held
            self._lazy.update([key] * (effects.makes_iterators and statement.kind == "assign"))
            for node in (part for part in functions if name in part.binds):
                self._note_code(key, node, file)
            if statement.kind == "import":
                self._note_import(file, statement, name)
        for name in (
            {part.label for part in file.tree.walk() if part.kind == "name"}
            if "*" in statement.binds
            else ()
        ):
            if statement in file.definers(name):
                self._note_import(file, statement, name)
        return effects

    def _note_code(self, key: tuple[SourceFile, str], node: Node, file: SourceFile) -> None:
        """A function holds its defaults. A class holds all that its body and its bases name."""
        if node.kind == "def":
            outer, functions = node.outer_parts(), [Definition(node, file, key[1])]
        else:
            members = node.children[-1].children
            outer = [*node.children[:-1], *(m for m in members if m.kind != "def")]
            outer += [part for m in members if m.kind == "def" for part in m.outer_parts()]
            methods = [method for named in file.methods.values() for method in named]
            functions = [m for m in methods if node.span[0] <= m.node.span[0] < node.span[1]]
            self._rebound.add(key)
        self._code[key] += functions
        self._held[key] |= {((file, name), True) for part in outer for name in part.reads}
        for function in functions:
            self._same[function, "defaults"].add((key, True))
            self._rebound.update(
                [key]
                * any(
                    p.children[1:] for p in function.parameters if p.children[-1].kind != "literal"
                )
            )

    def _note_import(self, file: SourceFile, statement: Node, name: str) -> None:
        source = file.import_of(statement, name)
        if source.file and source.attribute:
            self._same[file, name].add(((source.file, source.attribute), False))
        elif source.file:
            members = {*source.file.binders, *self.project.assigned_attributes}
            self._same[file, name] |= {((source.file, member), False) for member in members}

    def _closure(self, origins: Iterable[Origin]) -> set[Key]:
        pending, seen = list(origins), set[Origin]()
        while pending:
            if (origin := pending.pop()) not in seen:
                seen.add(origin)
                key, is_deep = origin
                same = self._same.get(key, set())
                is_deep |= key in self._rebound
                pending += deep(same | self._held.get(key, set())) if is_deep else same
        return {key for key, _ in seen} - {ARGUMENTS}

    def _run(self, own: Effects) -> tuple[set[Key], set[Definition]]:
        """The keys that a statement may change, and the functions that it may run."""
        changed, stored, called = set(own.changed), set(own.stored), set(own.called)
        ran, iterated = set(own.ran), set(own.iterated)
        self._rebound |= own.rebound
        done: set[Definition] = set()
        while True:
            keys = self._closure(called)
            keys |= {k for k in self._closure(iterated) if k in self._lazy or type(k) is Definition}
            functions = {f for key in keys for f in self._code.get(key, ())}
            functions |= {key for key in keys if isinstance(key, Definition)}
            if functions <= done:
                break
            for function in functions - done:
                effects = self.analysis.of_function(function)
                assert effects is not None
                # It may be given anything that is in reach of whatever calls it.
                given = deep(called | own.given)
                if any(key == ARGUMENTS for key, _ in effects.changed):
                    changed |= given
                    stored |= given
                changed |= effects.changed
                stored |= effects.stored | effects.result.everything()
                called |= effects.called | effects.result.everything()
                iterated |= effects.iterated
                ran |= effects.ran | {function}
                self._rebound |= effects.rebound
                for holder in own.binds:  # Its result may be what the statement assigns.
                    self._held[holder] |= effects.result.everything()
                    self._rebound.update([holder] * bool(effects.result.everything()))
            done |= functions
        keys = {
            key for key in self._closure(changed) | (keys & self._lazy) if self._can_change(key)
        }
        for key in keys - {purity.RANDOM, purity.FILES}:
            self._held[key] |= stored
        return keys, ran

    def _can_change(self, key: Key) -> bool:
        """Numbers cannot, nor can undecorated functions that no code gives an attribute."""
        if not isinstance(key, tuple) or not isinstance(key[0], SourceFile):
            return isinstance(key, str)
        file, name = key
        is_function = all(
            s.kind == "def" and not s.of_kind("decorator") for s in file.definers(name)
        )
        fixed = file.is_number(name) or (is_function and bool(file.definers(name)))
        found = file.resolve(name)
        return not isinstance(found, Library) and (not fixed or key in self._rebound)

    def refuse_late_imports(self, node: Node, file: SourceFile, changes: bool = False) -> None:
        """An import that runs later finds a user's real file, and not the copy of it.

        That matters where one of the two is changed. `changes` says that this code may do so.
        """
        late = [p for f in node.walk() if f.kind == "def" for p in f.walk() if p.kind == "import"]
        sources = [(p, file.imported(*names[1:]).file) for p in late for names in p.imports]
        for part in node.walk() if changes else ():
            if part.kind == "call" and part.children[0].label in ("import_module", "__import__"):
                name = "".join(argument.text for argument in part.children[1:2]).strip("'\"")
                if name.isidentifier() and self.project.find(name, file):  # It may import any.
                    sources += [(part, other) for other in self._copied]
        for part, source in sources:
            if (
                source
                and source in self._copied
                and (changes or self._is_changed_by_others(source))
            ):
                raise UnsupportedCode(
                    "this imports a file of yours as the code runs, and would not find its copy",
                    "Import it at the top of the file, or use subtangent.relax.",
                    part.place,
                )

    def _is_changed_by_others(self, file: SourceFile) -> bool:
        return any(by is not file for name in file.binders for by, _ in self.of((file, name)))

    def refuse_reflection(
        self, node: Node, file: SourceFile, only_assignments: bool = False
    ) -> None:
        """Refuse code that may use names which it does not spell out."""
        for part in node.walk():
            found = resolve(part, file) if part.kind in ("name", "attribute") else None
            dotted = found.dotted if isinstance(found, Library) else ""
            if part.kind == "call" and len(part.children) == 1 and node in file.statements:
                callee = part.children[0]  # At the top level, these two mean `globals()`.
                if node.kind not in ("def", "class") and callee.label in ("vars", "locals"):
                    part, dotted = callee, _REFLECTING[0] * (callee.kind == "name")
            if dotted in _REFLECTING and not (only_assignments and dotted == "builtins.eval"):
                if purity.package_of(dotted) != "builtins" or part.label not in _hidden(node):
                    raise UnsupportedCode(
                        f"`{part.text}` can reach any name, so what matters cannot be copied",
                        "Assign the names directly, or import the module and use subtangent.relax.",
                        part.place,
                    )


def _hidden(node: Node) -> set[str]:
    """The names that the functions in this code have as their own."""
    return {name for part in node.walk() if part.kind in ("def", "lambda") for name in part.locals}
