"""Hand the generated functions, and the helpers and constants that they use, to Numba."""

from __future__ import annotations

import ast
import copy
import functools
import hashlib
import linecache
import types
from typing import Any, TypeGuard

import numpy as np
from numba.extending import is_jitted

from ...runtime.cells.mentions import mentions
from ...runtime.cells.values import closure_of
from ...runtime.errors import BackendError
from ...runtime.libraries import inner_function, is_library
from ...runtime.places import GENERATED, is_sweep
from .jit import inner
from .numba_private import Dispatcher
from .rewriting import Rewriter
from .sweeps import TAPE, Converted, SweepRewriter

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


def _takes_the_tape(call: ast.AST) -> TypeGuard[ast.Call]:
    return isinstance(call, ast.Call) and any(getattr(a, "id", "") == TAPE for a in call.args[:1])


def _only_read(tree: ast.AST, steps: set[str]) -> set[str]:
    """The names whose every use is to measure them, or to give them or their items to a step."""
    harmless: set[ast.AST] = set()
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args):
        name = getattr(call.func, "id", "")
        is_step = _takes_the_tape(call) and name in steps
        for argument in call.args if is_step or name in ("len", "_subtangent_coefficient") else ():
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


def _outline(tree: ast.AST, steps: set[str], injected: dict[str, Any]) -> None:
    """In a long function, call each step rather than inline it."""
    if sum(isinstance(node, ast.Call) for node in ast.walk(tree)) > MOST_INLINED:
        injected.update({name: _not_inlined(injected[name]) for name in steps})


class Sources:
    """Converts functions, and digests all that the compiled code will depend on."""

    def __init__(self) -> None:
        #: what Numba is not known to compute as Python does
        self.doubts: set[str] = set()
        self.digest = hashlib.sha256()
        self.calls = 0
        self._done: dict[types.FunctionType, Converted | None] = {}

    def function(self, function: Any) -> Converted:
        if function in self._done:
            if (known := self._done[function]) is None:
                raise BackendError(f"`{function.__name__}` is recursive")
            return known
        self._done[function] = None
        live, code = {**function.__globals__, **closure_of(function)}, function.__code__
        own = {*code.co_varnames, *code.co_cellvars}
        visible = {name: value for name, value in live.items() if name not in own}
        if is_sweep(function):
            trees = (sweep_rewriter := SweepRewriter(visible, self.function)).functions(
                _tree(function)
            )
            rewriter: Rewriter = sweep_rewriter
        else:
            trees = [(rewriter := Rewriter(visible)).visit(_tree(function))]
        self.doubts |= rewriter.doubts
        converted = Converted(*(self._rebuilt(tree, function, live, rewriter) for tree in trees))
        self._done[function] = converted
        return converted

    def _rebuilt(
        self, tree: ast.FunctionDef, original: Any, live: dict[str, Any], rewriter: Rewriter
    ) -> Dispatcher:
        text = ast.unparse(ast.fix_missing_locations(ast.Module([*rewriter.imports, tree], [])))
        self.digest.update(text.encode())
        self.calls += sum(isinstance(node, ast.Call | ast.BinOp) for node in ast.walk(tree))
        if self.calls > MOST_CALLS:
            raise BackendError("it has so many operations in a row that Numba would take too long")
        space: dict[str, Any] = {"__name__": __name__, **rewriter.injected}
        steps = {ast.unparse(call.func) for call in ast.walk(tree) if _takes_the_tape(call)}
        steps = {name for name in steps if not is_jitted(space[name])}
        _outline(tree, steps, space)
        exec(compile(text, f"<{original.__name__}>", "exec"), space)
        rebuilt, only_read = space.pop(tree.name), _only_read(tree, steps)
        rebuilt.__name__ = rebuilt.__qualname__ = original.__name__.strip("<>")
        names = sorted(mentions(rebuilt.__code__).attributes)
        reads = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        for name in sorted(
            (reads - set(rebuilt.__code__.co_varnames)) & live.keys() - space.keys()
        ):
            space[name] = self._value(live[name], name, names, name in only_read)
        defaults = original.__defaults__ or ()
        rebuilt.__defaults__ = tuple(self._value(v, "a default", names) for v in defaults) or None
        return inner(rebuilt, boundscheck=True)

    def _value(self, value: Any, name: str, names: list[str], only_read: bool = False) -> Any:
        value = inner_function(value)
        self.digest.update(name.encode())
        if is_library(value):
            self.digest.update(f"{getattr(value, '__module__', '')}.{value.__name__}".encode())
            return value
        if isinstance(value, types.FunctionType):
            return self.function(value).function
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
