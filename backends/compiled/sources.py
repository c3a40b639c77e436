"""Hand the generated functions, and the helpers and constants that they use, to Numba."""

from __future__ import annotations

import ast
import copy
import functools
import hashlib
import linecache
import types
from typing import Any

import numpy as np

from ...runtime.cells.mentions import mentions
from ...runtime.cells.values import closure_of
from ...runtime.errors import BackendError
from ...runtime.libraries import inner_function, is_library
from ...runtime.places import GENERATED
from .jit import inner
from .rewriting import INJECTED, Rewriter, is_runtime

#: Numba's time grows much faster than straight-line code does. Steps are inlined only into
#: functions of up to the first number of calls, and past the second a model is refused.
MOST_INLINED, MOST_CALLS = 60, 2500


def plain_constant(value: Any, name: str, only_read: bool = False) -> Any:
    """A constant in a form that Numba types with the same meaning.

    `only_read` says that no arithmetic on constants uses it, so a list may become an array,
    and a short float a long one.
    """
    if isinstance(value, np.generic) or type(value) is np.ndarray:
        if value.dtype in (np.float64, np.int64, np.bool_):
            return value
        if only_read and value.dtype.kind in "fi" and value.dtype.itemsize < 8:
            return value.astype(float if value.dtype.kind == "f" else np.int64)
    elif (
        value is None
        or type(value) in (float, bool, str)
        or (type(value) is int and abs(value) < 2**62)
    ):
        return value
    elif type(value) in (list, tuple) and len(value) <= 256:
        items = [plain_constant(item, name, only_read) for item in value]
        mixed = {type(item) for item in items} == {int, float} and type(value) is list
        return tuple(map(float, items) if mixed else items)
    elif (
        type(value) in (list, tuple)
        and only_read
        and {type(item) for item in value} <= {int, float}
    ):
        return plain_constant(np.array(value), name)
    kind = f"{value.dtype} array" if isinstance(value, np.ndarray) else type(value).__name__
    raise BackendError(f"the constant `{name}` is a {kind}, which Numba cannot take")


def _only_read(tree: ast.AST, tape: str) -> set[str]:
    """The names whose every use is to measure them, or to give them or their items to a step."""
    harmless: set[ast.AST] = set()
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args):
        is_step = isinstance(call.func, ast.Attribute) and (
            getattr(call.args[0], "id", "") == tape or call.func.attr == "coefficient"
        )
        for argument in call.args if is_step or getattr(call.func, "id", "") == "len" else ():
            while isinstance(argument, ast.Subscript):
                argument = argument.value
            harmless.add(argument)
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    return {node.id for node in names} - {node.id for node in names if node not in harmless}


@functools.lru_cache(maxsize=8)
def _parsed(text: str) -> tuple[list[Any], list[types.CodeType]]:
    codes = [compile(text, "", "exec", dont_inherit=True)]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    kinds = ast.FunctionDef | ast.Lambda
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, kinds)], codes


def _tree(function: Any) -> ast.FunctionDef:
    code = function.__code__
    lines = GENERATED.get(code.co_filename)
    text = "\n".join(lines) if lines else "".join(linecache.getlines(code.co_filename))
    try:
        nodes, codes = _parsed(text)
    except (SyntaxError, RecursionError):
        nodes, codes = [], []
    found = [
        node
        for node in nodes
        if getattr(node, "name", "<lambda>") == code.co_name
        and min(n.lineno for n in [node, *getattr(node, "decorator_list", [])])
        == code.co_firstlineno
    ]
    if len(found) != 1 or not (lines or code in codes):
        raise BackendError(f"the source of `{code.co_name}` is not available")
    node = copy.deepcopy(found[0])
    body = [ast.Return(node.body)] if isinstance(node, ast.Lambda) else node.body
    tree: Any = ast.parse("def function(): pass").body[0]
    tree.args, tree.body = node.args, body
    # The defaults are taken from the live function.
    tree.args.args = [ast.arg(a.arg) for a in (*node.args.posonlyargs, *node.args.args)]
    tree.args.posonlyargs, tree.args.defaults = [], []
    if node.args.kwonlyargs or node.args.kwarg:
        raise BackendError(f"`{code.co_name}` has keyword-only arguments, which Numba cannot take")
    return tree  # type: ignore[no-any-return]


@functools.cache
def _not_inlined(step: Any) -> Any:
    return inner(lambda *arguments: step(*arguments))


def _outline(tree: ast.AST, tape: str, live: dict[str, Any]) -> dict[str, Any]:
    """In a long function, call each step rather than inline it. Returns the new names."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args]
    names = {}
    for call in calls if len(calls) > MOST_INLINED else ():
        callee, step = call.func, INJECTED.get(getattr(call.func, "id", ""))
        if isinstance(callee, ast.Attribute) and is_runtime(
            live.get(getattr(callee.value, "id", ""))
        ):
            step = getattr(_on_floats(live[ast.unparse(callee.value)]), callee.attr)
        if step and getattr(call.args[0], "id", None) == tape:
            call.func = ast.Name("_outlined_" + ast.unparse(callee).replace(".", "_"), ast.Load())
            names[call.func.id] = _not_inlined(step)
    return names


@functools.cache
def _on_floats(runtime: types.ModuleType) -> types.ModuleType:
    """The runtime with the steps themselves, in place of those that track Python's types."""
    module = types.ModuleType(runtime.__name__)
    vars(module).update({k: getattr(v, "on_floats", v) for k, v in vars(runtime).items()})
    return module


class Sources:
    """Converts functions, and digests all that the compiled code will depend on."""

    def __init__(self, tape: str) -> None:
        self.tape = tape
        #: what Numba is not known to compute as Python does
        self.doubts: set[str] = set()
        self.digest = hashlib.sha256()
        self.lines = 0
        self._done: dict[int, Any] = {}

    def function(self, function: Any) -> Any:
        if id(function) in self._done:
            if self._done[id(function)] is None:
                raise BackendError(f"`{function.__name__}` is recursive")
            return self._done[id(function)]
        self._done[id(function)] = None
        live = {**function.__globals__, **closure_of(function)}
        code = function.__code__
        # No function of the user's has a parameter of this name.
        is_sweep = code.co_filename in GENERATED and code.co_varnames[:1] == (self.tape,)
        reverses = is_sweep and function.__name__.rstrip("_0123456789").endswith("_reverse_sweep")
        visible = {name: value for name, value in live.items() if name not in code.co_varnames}
        rewriter = Rewriter(visible, self.tape if is_sweep else "<none>", reverses)
        tree = rewriter.visit(_tree(function))
        self.doubts |= rewriter.doubts
        only_read = _only_read(tree, rewriter.tape)
        outlined = _outline(tree, rewriter.tape, live)
        text = ast.unparse(ast.fix_missing_locations(ast.Module([*rewriter.imports, tree], [])))
        self.digest.update(text.encode())
        self.lines += sum(isinstance(node, ast.Call) for node in ast.walk(tree))
        if self.lines > MOST_CALLS:
            raise BackendError("it has so many operations in a row that Numba would take too long")
        space: dict[str, Any] = {"__name__": __name__, **INJECTED, **outlined}
        exec(compile(text, f"<{function.__name__}>", "exec"), space)
        rebuilt = space.pop("function")
        rebuilt.__name__ = rebuilt.__qualname__ = function.__name__.strip("<>")
        names = sorted(mentions(rebuilt.__code__).attributes)
        reads = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name)} - set(
            rebuilt.__code__.co_varnames
        )
        for name in sorted(reads & live.keys() - space.keys()):
            space[name] = self._value(live[name], name, names, name in only_read)
        defaults = function.__defaults__ or ()
        rebuilt.__defaults__ = tuple(self._value(v, "a default", names) for v in defaults) or None
        self._done[id(function)] = inner(rebuilt, boundscheck=True)
        return self._done[id(function)]

    def _value(self, value: Any, name: str, names: list[str], only_read: bool = False) -> Any:
        value = inner_function(value)
        self.digest.update(name.encode())
        if is_runtime(value):
            return _on_floats(value)
        if is_library(value):
            self.digest.update(f"{getattr(value, '__module__', '')}.{value.__name__}".encode())
            return value
        if isinstance(value, types.FunctionType):
            return self.function(value)
        if isinstance(value, types.ModuleType):
            module = types.ModuleType(value.__name__)
            members = [member for member in names if hasattr(value, member) and member != name]
            vars(module).update({m: self._value(getattr(value, m), m, []) for m in members})
            return module
        plain = copy.deepcopy(plain_constant(value, name, only_read))
        self._digest(plain)
        return plain

    def _digest(self, value: Any) -> None:
        if isinstance(value, np.ndarray):
            self.digest.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
        elif isinstance(value, tuple):
            self.digest.update(f"tuple{len(value)}".encode())
            for item in value:
                self._digest(item)
        else:
            self.digest.update(repr(value).encode())
