"""Functions that already exist in a running program: their source, and the names around them."""

from __future__ import annotations

import ast
import builtins
import contextlib
import dis
import functools
import inspect
import linecache
import logging
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...runtime.cells.holders import MISSING, is_same
from ...runtime.cells.values import closure_of
from ...runtime.errors import Place, UnsupportedCode
from ...runtime.libraries import home_of, inner_function, is_library_module
from ...runtime.places import GENERATED
from ...twins import is_never_transformed
from ..lowering import known_names
from ..references import (
    LIBRARIES,
    Definition,
    Library,
    Method,
    Names,
    Record,
    Reference,
    identifiers,
)
from ..syntax import Node, mangled
from .parsing import parse


def library_name(thing: Any) -> str | None:
    """The dotted name of a module or function that is never transformed."""
    if isinstance(thing, types.ModuleType):
        return thing.__name__ if _is_library(thing.__name__) else None
    # A wrapper may have copied a library function's name, so only the object itself counts.
    if not callable(thing) or (
        isinstance(thing, types.FunctionType) and not _is_library(home_of(thing))
    ):
        return None
    name = getattr(thing, "__name__", "")
    home = "numpy" if isinstance(thing, np.ufunc) else getattr(thing, "__module__", None) or ""
    if not isinstance(name, str) or not isinstance(home, str):
        return None
    candidates = [*known_names().get(name, ()), f"{home}.{name}", f"scipy.special.{name}"]
    for dotted in candidates:
        module, _, attribute = dotted.rpartition(".")
        if module.partition(".")[0] in LIBRARIES and _is_library(module):
            if getattr(sys.modules.get(module), attribute, None) is thing:
                return dotted
    return None


def _is_library(module: str) -> bool:
    return is_library_module(module) and module.partition(".")[0] != "numba"


def is_data(value: Any, depth: int = 3) -> bool:
    """Whether it is a number, text, an array or a small built-in container of those."""
    if type(value) in (list, tuple, dict) and depth and len(value) < 1000:
        items = value.values() if type(value) is dict else value
        return all(is_data(item, depth - 1) for item in items)
    if type(value) is np.ndarray:
        return bool(value.dtype != object)
    return type(value) in (int, float, bool, str, types.NoneType) or isinstance(value, np.generic)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float, np.float64)


def _is_logger(value: Any) -> bool:
    return isinstance(value, logging.Logger | logging.LoggerAdapter)


def _class_around(code: types.CodeType) -> str:
    """The name of the innermost class in whose body the code stands."""
    path = code.co_qualname.split(".")
    classes = [a for a, b in zip(path, path[1:]) if "<locals>" not in (a, b)]
    return classes[-1] if classes else ""


@functools.lru_cache(maxsize=16)
def _functions_in(text: str) -> list[Any]:
    kinds = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
    flags = ast.PyCF_ONLY_AST | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    return [n for n in ast.walk(compile(text, "", "exec", flags)) if isinstance(n, kinds)]


def _first_line(node: Any) -> int:
    return int(min([node.lineno, *(d.lineno for d in getattr(node, "decorator_list", ()))]))


def _covers(node: Any, code: types.CodeType) -> bool:
    """Whether a lambda's body spans the code's instructions, to tell lambdas on a line apart."""
    body = node.body
    spans = [p for p in code.co_positions() if None not in p and (p[2] or p[3])]
    return all(
        (body.lineno, body.col_offset) <= (line, column)
        and (end_line, end_column) <= (body.end_lineno, body.end_col_offset)
        for line, end_line, column, end_column in spans
    ) and bool(spans)


def _no_source(code: types.CodeType, why: str) -> UnsupportedCode:
    return UnsupportedCode(
        f"the source of `{code.co_name}` {why}",
        "Define it with `def` in a .py file or a notebook cell, and import or run that anew.",
        Place(code.co_filename, code.co_firstlineno),
    )


@functools.lru_cache(maxsize=512)
def _source_node(code: types.CodeType, file: str, text: str) -> Node:
    """The IR of a function. Only its own lines go through libcst, so big files cost nothing."""
    try:
        candidates = [
            node
            for node in _functions_in(text)
            if _first_line(node) == code.co_firstlineno
            and getattr(node, "name", "<lambda>") == code.co_name
        ]
    except SyntaxError:
        candidates = []
    if len(candidates) > 1:
        candidates = [node for node in candidates if _covers(node, code)][-1:]
    if not candidates or not _same_code(code, text):
        raise _no_source(code, "has changed since it was defined, or cannot be told apart")
    found = candidates[0]
    lines = text.split("\n")[found.lineno - 1 : found.end_lineno]
    if isinstance(found, ast.Lambda):
        lines[-1] = lines[-1].encode()[: found.end_col_offset].decode()
        before = len(lines[0].encode()[: found.col_offset].decode())
        excerpt = "(\n" + " " * before + "\n".join(lines)[before:] + ")\n"
    else:
        excerpt = ("if 1:\n" if found.col_offset else "\n") + "\n".join(lines) + "\n"
    tree = parse(excerpt, file, found.lineno - 1)
    function = next(node for node in tree.walk() if node.kind in ("def", "lambda"))
    return mangled(function, _class_around(code))


@functools.lru_cache(maxsize=16)
def _code_objects(text: str) -> list[types.CodeType]:
    found = [compile(text, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)]
    for code in found:
        found += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    return found


def _same_code(code: types.CodeType, text: str) -> bool:
    """Whether the file still says what was compiled. An edited one would be relaxed wrongly."""
    if any(name.startswith("@py") for name in (*code.co_names, *code.co_varnames)):
        return True  # pytest has rewritten its asserts

    def digest(code: types.CodeType) -> object:
        calls = ("LOAD_METHOD", "LOAD_ATTR")
        skipped = ("PUSH_NULL", "EXTENDED_ARG", "NOP")
        return [
            (
                "LOAD_ATTR" if step.opname in calls else step.opname,
                digest(step.argval) if isinstance(step.argval, types.CodeType) else
                None if step.opcode in dis.hasjrel else
                sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else
                repr(step.argval),
            )
            for step in dis.get_instructions(code)
            if step.opname not in skipped
        ]  # fmt: skip

    place = code.co_name, code.co_firstlineno
    twins = [c for c in _code_objects(text) if (c.co_name, c.co_firstlineno) == place]
    return any(twin.co_code == code.co_code and twin == code for twin in twins) or any(
        digest(twin) == digest(code) for twin in twins
    )


@functools.lru_cache(maxsize=16)
def _assigned_from_within(text: str) -> frozenset[str]:
    """The names that a file declares `global` or `nonlocal`."""
    declared = (ast.Global, ast.Nonlocal)
    nodes = (node for function in _functions_in(text) for node in ast.walk(function))
    found = "global" in text or "nonlocal" in text
    return frozenset(
        name
        for node in (nodes if found else ())
        if isinstance(node, declared)
        for name in node.names
    )


def source_node(function: Any) -> Node:
    code = function.__code__
    linecache.checkcache(code.co_filename)
    lines = linecache.getlines(code.co_filename, function.__globals__)
    if any(loaded := GENERATED.get(code.co_filename, ())):  # The file may be gone, or be another.
        lines = ["\n".join(loaded)]
    if not lines and hasattr(linecache, "_getlines_from_code"):  # the prompt of Python 3.13
        lines = linecache._getlines_from_code(code)
    if not lines:
        raise _no_source(code, "is not available")
    return _source_node(code, code.co_filename, "".join(lines).lstrip("\ufeff"))


@dataclass
class Binding:
    """A name in the generated module that follows a name in the user's program."""

    read: Callable[[], Any]
    value: Any
    #: whether the generated code relies on what it is, so that a change needs a new transform
    relied_on: bool = False

    #: what it relies on short of that: tests that a new value must pass too
    tests: set[Callable[[Any], bool]] = field(default_factory=set)

    #: of a global: it assigns the user's own name
    write: Any = None

    def can_take(self, value: Any) -> bool:
        """Whether the generated code is still right with another value."""
        return not self.relied_on and all(test(value) for test in self.tests)


class Environment:
    """The live names that one generated module uses."""

    def __init__(self) -> None:
        self.names = Names(set())
        self.bindings: dict[str, Binding] = {}
        self.definitions: dict[int, Definition] = {}
        self.spellings: dict[tuple[int, str], str] = {}
        #: the names that the sweeps and the runtime have in the generated module
        self.reserved: set[str] = set()

    def definition(self, function: Any) -> Definition:
        if id(function) not in self.definitions:
            node = source_node(function)
            self.names.taken |= identifiers(node)
            name = function.__name__ if function.__name__.isidentifier() else "function"
            self.definitions[id(function)] = Definition(node, LiveScope(self, function), name)
            for part in ("__code__", "__defaults__", "__kwdefaults__"):
                read = functools.partial(getattr, function, part)
                self.bindings[f"<{id(function)}.{part}>"] = Binding(read, read(), True)
        return self.definitions[id(function)]

    def bind(self, home: object, name: str, read: Callable[[], Any]) -> str:
        if (id(home), name) not in self.spellings:
            value, known = read(), self.bindings.get(name)
            shared = known and known.value is value and library_name(value)
            clashes = (known and not shared) or name in self.reserved
            spelling = self.names.fresh(name) if clashes else name
            self.names.taken.add(spelling)
            self.spellings[id(home), name] = spelling
            if shared:  # Each module has its own name for it, and may rebind that alone.
                self.bindings[f"<{id(home)}.{name}>"] = Binding(read, value, True)
            self.bindings.setdefault(spelling, Binding(read, value))
        return self.spellings[id(home), name]

    def reference(self, thing: Any) -> Reference | None:
        is_cached = isinstance(thing, functools._lru_cache_wrapper)
        thing = inner_function(thing)
        if dotted := library_name(thing):
            return Library(dotted)
        is_function = isinstance(thing, types.FunctionType)
        if is_function and (home_of(thing) == "dataclasses" or is_never_transformed(thing)):
            return None  # Its functions are known when they are called.
        if isinstance(thing, types.FunctionType):
            try:
                return replace(self.definition(thing), is_cached=is_cached)
            except UnsupportedCode:
                return None  # It needs no source unless a variable reaches it.
        if isinstance(thing, types.ModuleType) or type(thing).__module__.split(".")[0] not in (
            LIBRARIES | sys.stdlib_module_names
        ):
            return Record(_LiveMembers(self, thing))
        return None


class _LiveMembers:
    def __init__(self, environment: Environment, thing: Any) -> None:
        self.environment, self.thing = environment, thing

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _LiveMembers) and other.thing is self.thing

    def __hash__(self) -> int:
        return id(self.thing)

    def member(self, name: str) -> Reference | None:
        read = functools.partial(inspect.getattr_static, self.thing, name, MISSING)
        found, environment = read(), self.environment
        if isinstance(self.thing, types.ModuleType):
            reference = environment.reference(found)
        elif isinstance(found, types.FunctionType) and name not in getattr(
            self.thing, "__dict__", ()
        ):
            method = None if isinstance(self.thing, type) else environment.reference(found)
            reference = Method(method) if isinstance(method, Definition) else None
        else:
            return None
        if reference:
            environment.bindings[f"<{id(self.thing)}.{name}>"] = Binding(read, found, True)
        return reference


class LiveScope:
    """A function's closure, globals and builtins. It is a `Scope`."""

    def __init__(self, environment: Environment, function: Any) -> None:
        self.environment, self.function = environment, function
        self._resolved: dict[str, Reference | None] = {}

    def spell(self, name: str) -> str:
        function = self.function
        if name in function.__code__.co_freevars:
            return self.environment.bind(
                function, name, lambda: closure_of(function).get(name, MISSING)
            )
        names = function.__globals__
        spelling = self.environment.bind(
            names, name, lambda: names[name] if name in names else getattr(builtins, name, MISSING)
        )
        binding = self.environment.bindings[spelling]
        binding.write = binding.write or functools.partial(names.__setitem__, name)
        return spelling

    def resolve(self, name: str) -> Reference | None:
        if name not in self._resolved:
            binding = self.environment.bindings[self.spell(name)]
            self._resolved[name] = self.environment.reference(binding.value)
            binding.relied_on |= self._resolved[name] is not None
        return self._resolved[name]

    def default(self, definition: Definition, parameter: str) -> str:
        def read() -> Any:
            signature = inspect.signature(self.function, follow_wrapped=False)
            return signature.parameters[parameter].default

        written = next(p for p in definition.parameters if p.label == parameter).children[1]
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            # The defaults of a function can be replaced, so the source alone does not say.
            if written.kind in ("literal", "unary") and is_same(
                ast.literal_eval(written.text), read()
            ):
                self.environment.bindings[f"<{id(self)}={parameter}>"] = Binding(read, read(), True)
                return written.text
        key = id(self.function), f"={parameter}"
        if key not in self.environment.spellings:
            name = self.environment.names.fresh(f"{definition.name}_{parameter}")
            self.environment.spellings[key] = self.environment.bind(self, name, read)
        return self.environment.spellings[key]

    def may_rebind(self, name: str) -> bool:
        return name in self._assigned

    @functools.cached_property
    def _assigned(self) -> frozenset[str]:
        lines = linecache.getlines(self.function.__code__.co_filename, self.function.__globals__)
        return _assigned_from_within("".join(lines).lstrip("\ufeff"))

    def _passes(self, name: str, test: Callable[[Any], bool]) -> bool:
        if not name.isidentifier() or self.may_rebind(name):
            return False
        binding = self.environment.bindings[self.spell(name)]
        if passes := test(binding.value):
            binding.tests.add(test)
        return passes

    def is_data(self, name: str) -> bool:
        return self._passes(name, is_data)

    def is_number(self, name: str) -> bool:
        return self._passes(name, _is_number)

    def only_reports(self, name: str) -> bool:
        return self._passes(name, _is_logger)

    def methods_named(self, name: str) -> list[Definition] | None:
        return []  # Which object a method belongs to is asked when the code runs.


def literal_of(value: Any) -> str | None:
    """Source text for a small constant, exact to the bit, or None if it has none."""
    if type(value) is float:
        return repr(value) if np.isfinite(value) else f'float("{value}")'
    if type(value) is int:
        return repr(value) if value.bit_length() < 1000 else None
    if value is None or type(value) in (bool, str):
        return repr(value)
    if type(value) in (list, tuple) and len(value) <= 100:
        items = [literal_of(item) if item is not value else None for item in value]
        if None not in items:
            text = ", ".join(map(str, items))
            return f"[{text}]" if type(value) is list else f"({text}{',' * (len(value) == 1)})"
    return None


def passed_captures(function: Any) -> list[str]:
    """The captured names that a sweep takes as parameters: all but libraries."""
    return [name for name, value in closure_of(function).items() if not library_name(value)]
