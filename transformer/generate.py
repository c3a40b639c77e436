"""The transformer's entry points: a module from a model file, or from a live function."""

from __future__ import annotations

import ast
import contextlib
import functools
import hashlib
import sys
import threading
import types
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from ..runtime import FORMAT
from ..runtime.cells.holders import MISSING
from ..runtime.collection import without_collection
from ..runtime.errors import UnsupportedCode, UsageError, printable
from ..runtime.tapes import Form
from ..templates import render
from . import making
from .analysis.activity import ACTIVE, MIXED, OUTSIDE, Fact
from .ir import Module, Sweep, expressions, flattened, reachable
from .lowering import Analysis, default_variables
from .making import Runtime
from .printing import Printer
from .reading.changers import Changers
from .reading.files import Project
from .reading.linking import Linker, sorted_imports
from .reading.live import Environment, library_name, literal_of, passed_captures
from .recursion import on_new_stack
from .references import Definition, Names
from .sweeps import adjoint_of, prepare, tangent_of
from .syntax import STRING_BREAK, Node

Result = TypeVar("Result")
#: The level of an argument that holds variables, and objects other than lists, dicts and arrays.
WITH_OBJECTS = 2
_LOCK = threading.RLock()


def _transformed(work: Callable[[], Result]) -> Result:
    """Run one transform at a time."""
    with _LOCK, without_collection():
        try:
            return on_new_stack(work)
        except RecursionError as error:
            advice = "Split it into functions."
            raise UnsupportedCode("the source is nested too deeply", advice) from error


@dataclass
class Entry:
    """A function that the generated module offers."""

    name: str
    sweep: Sweep
    variables: list[str]
    #: the function's own parameters, some of which the sweep may spell otherwise
    parameters: list[str]

    def storage(self) -> dict[str, list[str]]:
        """The variables whose adjoints are updated in place, and those that are given as cells."""
        sweep = self.sweep
        own = [
            (name, p)
            for name, p in zip(self.parameters, sweep.parameters)
            if name in self.variables
        ]
        return {
            "indexed": [name for name, parameter in own if sweep.accumulates(parameter)],
            "cells": [name for name, parameter in own if not sweep.is_register(parameter)],
        }


@dataclass
class Generated:
    source: str
    entries: list[Entry]
    refused: dict[str, UnsupportedCode] = field(default_factory=dict)
    #: refusals that lie in arms, and are raised only if one is taken
    deferred: dict[str, UnsupportedCode] = field(default_factory=dict)
    #: whether the sweeps call code that may assign a global or a captured name
    may_rebind: bool = False


def _analysis(names: Names, reserved: set[str], form: Form = Form.REGISTERS) -> Analysis:
    module = Module(Runtime(names.fresh("mc")))
    reserved.add(module.mc.alias)
    return Analysis(module, names, reserved, form)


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
    parameters = [parameter.label for parameter in definition.parameters]
    return Entry(definition.name, analysis.transform(definition, facts), variables, parameters)


def _printed(analysis: Analysis, entries: list[Entry]) -> list[dict[str, str]]:
    module, sweeps = analysis.module, reachable([entry.sweep for entry in entries])
    prepare(sweeps, module.mc, analysis.uses_registers)
    printer, printed = Printer(module.mc), []
    for sweep in sweeps:
        read = [*sweep.results, *(n for code in flattened(sweep.body) for n in expressions(code))]
        module.used.update(*(node.reads for node in read))
        texts = {"title": sweep.title, "forward": sweep.forward, "adjoint": sweep.adjoint}
        for mode, differentiate in (("forward", tangent_of), ("adjoint", adjoint_of)):
            function = differentiate(replace(sweep, taken=set(sweep.taken), _counts={}), module.mc)
            texts[f"{mode}_parameters"] = ", ".join(function.parameters)
            texts[f"{mode}_body"] = printer.body(function)
        printed.append(texts)
    return printed


def _names(names: Sequence[str]) -> str:
    return making.tuple_of(list(map(making.string, names))).text


def _layout(module: Module, sweeps: list[dict[str, str]], **context: Any) -> str:
    copied = ""
    for text, previous in zip(module.copied, ["", *module.copied]):
        blocks = any(part.count("\n    ") or part.count("\n\t") for part in (text, previous))
        copied += ("\n\n\n" if blocks else "\n") * bool(copied) + text.rstrip()
    return render(
        format=FORMAT,
        mc=module.mc.alias,
        imports=sorted_imports(module.imports),
        copied=copied.replace(STRING_BREAK, "\n"),
        sweeps=sweeps,
        **context,
    )


def public_functions(path: Path) -> list[str]:
    return _transformed(lambda: _public(Project(path)))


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
    return _transformed(functools.partial(_from_file, path, functions, wrt, rules, command))


def _from_file(
    path: Path, functions: Sequence[str], wrt: Sequence[str] | None, rules: str | None, command: str
) -> Generated:
    project = Project(path)
    names = list(dict.fromkeys(functions)) or _public(project)
    if not names:
        raise UsageError(printable(f"{path} has no public function"))
    analysis = _analysis(project.names, set())
    module, entries, bindings, refused, deferred = analysis.module, [], [], {}, {}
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
        if analysis.deferred:
            deferred[name] = analysis.deferred
        bindings.append(
            {
                "name": name,
                "sweep": entry.sweep,
                "variables": _names(entry.variables),
                "check": options.get("check", True),
                "rules": "tight" if (rules or options.get("rules")) == "tight" else "classic",
            }
        )
        entry.name = name
    sweeps = _printed(analysis, entries)
    for entry, binding in zip(entries, bindings):
        binding["storage"] = {kind: _names(own) for kind, own in entry.storage().items() if own}
    linker.emit()
    files = [project.main, *(file for file in linker.slices if file is not project.main)]
    sources = [
        f"{printable(file.path.name)} (sha256 {hashlib.sha256(file.text.encode()).hexdigest()})"
        for file in files
    ]
    source = _layout(
        module, sweeps, sources=sources, command=printable(command), entries=bindings, bound=[]
    )
    return Generated(source, entries, refused, deferred)


def variable_names(wrt: Any) -> list[str] | None:
    return wrt.replace(",", " ").split() if isinstance(wrt, str) else wrt and list(wrt)


def from_function(
    function: Any,
    wrt: Sequence[str] | None,
    levels: Sequence[int] | None,
    form: Form,
    catches: bool,
) -> tuple[Generated, Environment]:
    """The sweeps of a live function, and the live names that they use.

    `levels` gives the activity of each parameter and then of each captured name, for a function
    that a sweep calls while it runs. `catches` says that it does so inside a `try`.
    """
    arguments = function, wrt, levels, form, catches
    return _transformed(functools.partial(_from_function, *arguments))


def _from_function(
    function: Any,
    wrt: Sequence[str] | None,
    levels: Sequence[int] | None,
    form: Form,
    catches: bool,
) -> tuple[Generated, Environment]:
    environment = Environment()
    definition = environment.definition(function)
    analysis = _analysis(environment.names, environment.reserved, form)
    analysis.catches, analysis.is_live = catches, True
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
        analysis.heap.updated.add(OUTSIDE)  # The caller may change them before the pullback runs.
        sweep = analysis.transform(definition, facts, passed_captures(function), guarded=True)
        sweep.is_called_with_cells = True
        entry = Entry(definition.name, sweep, [], [])
    module = analysis.module
    sweeps = _printed(analysis, [entry])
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
