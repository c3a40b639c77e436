"""The transformer's entry points: a module from a model file, or from a live function."""

from __future__ import annotations

import ast
import contextlib
import functools
import gc
import hashlib
import json
import sys
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from ..runtime import FORMAT
from ..runtime.errors import UnsupportedCode, UsageError, printable
from ..templates import render
from .analysis.activity import ACTIVE, MIXED, OUTSIDE, Fact
from .ir import Module, Sweep
from .lowering.functions import Analysis, default_variables
from .printing import WORD, Printer, body_text, reachable, without_unused
from .reading.changers import Changers
from .reading.files import Project
from .reading.linking import Linker, sorted_imports
from .reading.live import MISSING, Environment, library_name, literal_of, passed_captures
from .references import Definition, Names
from .syntax import STRING_BREAK, Node

Result = TypeVar("Result")
#: The level of an argument that holds variables, and objects other than lists, dicts and arrays.
WITH_OBJECTS = 2
_LOCK = threading.RLock()


def with_room(work: Callable[[], Result]) -> Result:
    """Run a transform with room to recurse as deep as the limits on source allow."""
    outcome: list[Any] = []

    def run() -> None:
        try:
            outcome.append((work(), None))
        except BaseException as error:
            outcome.append((None, error))

    with _LOCK, _raised_limits():
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join()
    result, error = outcome[0]
    if isinstance(error, RecursionError):
        raise UnsupportedCode("the source is nested too deeply", "Split it into functions.")
    if error:
        raise error
    return result  # type: ignore[no-any-return]


@contextlib.contextmanager
def _raised_limits() -> Iterator[None]:
    depth, stack = sys.getrecursionlimit(), threading.stack_size(256 << 20)
    collecting = gc.isenabled()
    sys.setrecursionlimit(max(depth, 30_000))
    gc.disable()  # Collections over a growing tree would make the time quadratic.
    try:
        yield
    finally:
        sys.setrecursionlimit(depth)
        threading.stack_size(stack)
        if collecting:
            gc.enable()


@dataclass
class Entry:
    """A function that the generated module offers."""

    name: str
    sweep: Sweep
    variables: list[str]


@dataclass
class Generated:
    source: str
    entries: list[Entry]
    refused: dict[str, UnsupportedCode] = field(default_factory=dict)
    #: whether the sweeps call code that may assign a global or a captured name
    may_rebind: bool = False


def _analysis(names: Names, reserved: set[str]) -> Analysis:
    module = Module(names.fresh("mc"), names.fresh("tape"))
    reserved |= {module.mc, module.tape}
    return Analysis(module, names, reserved)


def _chosen_variables(definition: Definition, wrt: Sequence[str] | None) -> list[str]:
    parameters = [parameter.label for parameter in definition.parameters]
    for name in wrt or ():
        if name not in parameters:
            known = ", ".join(parameters) or "none"
            raise UsageError(
                printable(f"`{definition.name}` has no argument `{name}`; its arguments: {known}")
            )
    variables = list(dict.fromkeys(wrt or default_variables(definition)))
    if not variables:
        raise UnsupportedCode(
            f"`{definition.name}` has no variables",
            "Give it an argument with no default, or name one with --wrt, or wrt= in relax.",
            definition.node.place,
        )
    return variables


def _entry(analysis: Analysis, definition: Definition, wrt: Sequence[str] | None) -> Entry:
    variables = _chosen_variables(definition, wrt)
    facts = [
        Fact(ACTIVE, frozenset([("variable", definition, k)]))
        if parameter.label in variables
        else Fact(sites=frozenset([OUTSIDE]))
        for k, parameter in enumerate(definition.parameters)
    ]
    return Entry(definition.name, analysis.transform(definition, facts), variables)


def _printed(module: Module, entries: list[Entry]) -> list[dict[str, str]]:
    printer, printed = Printer(module), []
    for sweep in reachable(entry.sweep for entry in entries):
        without_unused(sweep.body)
        tangent = printer.forward(sweep.body, adjoint=False)
        for line in tangent:
            module.used.update(() if line.lstrip().startswith("#") else WORD.findall(line))
        printed.append(
            {
                "title": sweep.title,
                "variables": ", ".join(sweep.variables) or "no argument",
                "parameters": ", ".join([module.tape, *sweep.parameters]),
                "tangent": sweep.tangent,
                "forward": sweep.forward,
                "reverse": sweep.reverse,
                "tangent_body": body_text(tangent),
                "forward_body": body_text(printer.forward(sweep.body, adjoint=True)),
                "reverse_body": body_text(printer.reverse(sweep.body)),
            }
        )
    return printed


def _layout(module: Module, sweeps: list[dict[str, str]], **context: Any) -> str:
    copied = ""
    for text, previous in zip(module.copied, ["", *module.copied]):
        blocks = any(part.count("\n    ") or part.count("\n\t") for part in (text, previous))
        copied += ("\n\n\n" if blocks else "\n") * bool(copied) + text.rstrip()
    return render(
        format=FORMAT,
        mc=module.mc,
        tape=module.tape,
        imports=sorted_imports(module.imports),
        copied=copied.replace(STRING_BREAK, "\n"),
        sweeps=sweeps,
        **context,
    )


def public_functions(path: Path) -> list[str]:
    return with_room(lambda: _public(Project(path)))


def _public(project: Project) -> list[str]:
    def is_function(statement: Node) -> bool:
        if statement.kind == "assign":
            return statement.children[-1].kind == "lambda"
        decorators = "".join(part.text for part in statement.of_kind("decorator"))
        return statement.kind == "def" and "elemental(" not in decorators

    binders = project.main.binders
    return [name for name in binders if name[0] != "_" and is_function(binders[name][-1])]


def _decorator_options(definition: Definition) -> dict[str, Any]:
    """The literal arguments of a `relax` decorator in the file."""
    options = {}
    for decorator in definition.node.of_kind("decorator"):
        call = decorator.children[0]
        if call.kind == "call" and call.children[0].label == "relax":
            for keyword in call.of_kind("keyword"):
                with contextlib.suppress(ValueError, SyntaxError):
                    options[keyword.label] = ast.literal_eval(keyword.children[0].text)
    return options


def _definition(project: Project, name: str) -> Definition:
    """The definition behind a name in the file, or an error that says what it is instead."""
    found = project.main.resolve(name)
    if isinstance(found, Definition):
        return found
    binders = project.main.binders.get(name)
    if not binders:
        known = ", ".join(_public(project)) or "none"
        raise UsageError(
            printable(f"{project.main.path} has no function `{name}`; it has: {known}")
        )
    raise UnsupportedCode(
        f"`{name}` is decorated, or is not a plain function",
        f"Add a plain function that calls it, such as `def model(x): return {name}(x)`.",
        binders[-1].place,
    )


def from_file(
    path: Path,
    functions: Sequence[str],
    wrt: Sequence[str] | None,
    rules: str | None,
    command: str,
) -> Generated:
    """The module for some functions of a file, or for all its public ones. The file is not run."""
    return with_room(functools.partial(_from_file, path, functions, wrt, rules, command))


def _from_file(
    path: Path, functions: Sequence[str], wrt: Sequence[str] | None, rules: str | None, command: str
) -> Generated:
    project = Project(path)
    names = list(dict.fromkeys(functions)) or _public(project)
    if not names:
        raise UsageError(printable(f"{path} has no public function"))
    analysis = _analysis(project.names, set())
    module, entries, bindings, refused = analysis.module, [], [], {}
    linker = Linker(project, module, Changers(project))
    if wrt and not functions:  # --wrt speaks of the functions that have those arguments
        found = [(name, project.main.resolve(name)) for name in names]
        having = [
            n
            for n, f in found
            if isinstance(f, Definition) and set(wrt) <= {p.label for p in f.parameters}
        ]
    else:
        having = []
    for name in names:
        try:
            definition = _definition(project, name)
            options = _decorator_options(definition)
            own = options.get("wrt")
            chosen = wrt if wrt and (name in having or not having) else variable_names(own)
            entry = _entry(analysis, definition, chosen)
            Linker(project, module, linker.changers).need(project.main, name)  # It may refuse.
        except UnsupportedCode as error:
            refused[name] = error
            continue
        linker.need(project.main, name)
        entries.append(entry)
        variables = ", ".join(json.dumps(v, ensure_ascii=False) for v in entry.variables)
        bindings.append(
            {
                "name": name,
                "sweep": entry.sweep,
                "variables": f"({variables}{',' * (len(entry.variables) == 1)})",
                "check": options.get("check", True),
                "rules": "tight" if (rules or options.get("rules")) == "tight" else "classic",
            }
        )
        entry.name = name
    sweeps = _printed(module, entries)
    linker.emit()
    files = [project.main, *(file for file in linker.slices if file is not project.main)]
    sources = [
        f"{printable(file.path.name)} (sha256 {hashlib.sha256(file.text.encode()).hexdigest()})"
        for file in files
    ]
    source = _layout(
        module, sweeps, sources=sources, command=printable(command), entries=bindings, bound=[]
    )
    return Generated(source, entries, refused)


def variable_names(wrt: Any) -> list[str] | None:
    return wrt.replace(",", " ").split() if isinstance(wrt, str) else wrt and list(wrt)


def from_function(
    function: Any, wrt: Sequence[str] | None, levels: Sequence[int] | None = None
) -> tuple[Generated, Environment]:
    """The sweeps of a live function, and the live names that they use.

    `levels` gives the activity of each parameter and then of each captured name, for a function
    that a sweep calls while it runs.
    """
    return with_room(functools.partial(_from_function, function, wrt, levels))


def _from_function(
    function: Any, wrt: Sequence[str] | None, levels: Sequence[int] | None
) -> tuple[Generated, Environment]:
    environment = Environment()
    definition = environment.definition(function)
    analysis = _analysis(environment.names, environment.reserved)
    if levels is None:
        entry = _entry(analysis, definition, wrt)
    else:
        facts = [
            Fact(min(level, MIXED), frozenset([("argument", k) if level else OUTSIDE]))
            for k, level in enumerate(levels)
        ]
        objects = {("argument", k) for k, level in enumerate(levels) if level == WITH_OBJECTS}
        analysis.heap.foreign |= objects
        analysis.heap.objects |= objects
        # The arguments may be one another, or hold one another.
        for k in range(len(levels)):
            analysis.heap.alias(("argument", k), ["arguments"] * bool(levels[k]))
        sweep = analysis.transform(definition, facts, passed_captures(function), guarded=True)
        entry = Entry(definition.name, sweep, [])
    module = analysis.module
    sweeps = _printed(module, [entry])
    bound = [
        name
        for name, binding in environment.bindings.items()
        if name in module.used and binding.value is not MISSING
        if not _declare(module, name, binding.value)
    ]
    node: Node = definition.node
    digest = hashlib.sha256(node.text.encode()).hexdigest()
    sources = [printable(f"{Path(node.place.file).name}:{node.place.line} (sha256 {digest})")]
    command = printable(f"subtangent.relax({definition.name})")
    source = _layout(module, sweeps, sources=sources, command=command, entries=[], bound=bound)
    may_rebind = OUTSIDE in analysis.heap.escaped | analysis.heap.changed
    return Generated(source, [entry], may_rebind=may_rebind), environment


def _declare(module: Module, name: str, value: Any) -> bool:
    """Write a live name into the source, if it is an import or a small constant."""
    if (text := literal_of(value)) is not None:
        module.copied.append(f"{name} = {text}")
    elif isinstance(value, types.ModuleType) and library_name(value):
        alias = f" as {name}" if name != value.__name__ else ""
        module.imports.append(f"import {value.__name__}{alias}")
    elif dotted := library_name(value):
        home, _, attribute = dotted.rpartition(".")
        if getattr(sys.modules.get(home), attribute, None) is not value:
            return False
        if (home, attribute) != ("builtins", name):
            alias = f" as {name}" if name != attribute else ""
            module.imports.append(f"from {home} import {attribute}{alias}")
    else:
        return False
    return True
