"""Hand the generated functions, and the helpers and constants that they use, to Numba.

The functions run as written, but for three mechanical changes: the lines that reverse one step
become one call, each line notes its number for error messages, and integer overflow is checked.
"""

from __future__ import annotations

import ast
import copy
import functools
import hashlib
import linecache
import re
import types
from typing import Any

import numpy as np

from .. import reverse, steps
from ..constants import inner_function, is_library, names_in
from ..errors import BackendError
from ..places import GENERATED
from ..values import asarray, closure_of
from . import idioms
from .jit import inner
from .tape import at, pull_step

#: Steps that cannot leave a domain need no line number.
_TOTAL = frozenset("add sub mul neg iadd isub imul total exp sin cos square select".split())
_CHECKED = {ast.Mult: "multiply", ast.Pow: "power", ast.LShift: "shift"}
_JOINING = ("concatenate", "stack", "hstack", "vstack", "column_stack")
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
        is_step = isinstance(call.func, ast.Attribute) and getattr(call.args[0], "id", "") == tape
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


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(f"_subtangent_{name}", ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    def __init__(self, space: dict[str, Any]) -> None:
        self.space = space
        self.imports: list[ast.stmt] = []
        #: the name of the tape, and whether this is a reverse sweep
        self.tape, self.reverses = "", False

    def _runtime_call(self, node: Any) -> str:
        callee = getattr(getattr(node, "value", None), "func", None)
        if isinstance(callee, ast.Attribute) and isinstance(callee.value, ast.Name):
            if _is_runtime(self.space.get(callee.value.id)) and node.value.args:
                return callee.attr
        return ""

    def visit_Assign(self, node: Any) -> Any:
        operation = self._runtime_call(node)
        tape = node.value.args[0] if operation else None
        if operation in ("pop_unary", "pop_binary"):
            return ast.Expr(_call("pull_step", node.value.args[0]))
        lines: list[Any] = [self.generic_visit(node)]
        if operation == "call":
            callee = node.value.args[1]
            index = getattr(self.space.get(getattr(callee, "id", "")), "_declared", None)
            if index is None:
                raise BackendError(f"`{ast.unparse(callee)}` is known only when the code runs")
            node.value = _call(
                "elemental", node.value.args[0], *node.value.args[2:], ast.Constant(float(index))
            )
            lines.append(ast.Expr(_call("push", node.value.args[0], ast.Constant(0))))
        if isinstance(tape, ast.Name) and tape.id == self.tape and operation not in _TOTAL:
            lines.insert(0, ast.Expr(_call("at", tape, ast.Constant(node.lineno))))
        return lines

    visit_Expr = visit_Assign

    def visit_AugAssign(self, node: ast.AugAssign) -> Any:
        if self.reverses:
            return None  # `pull_step` has done it
        self.generic_visit(node)
        if type(node.op) in _CHECKED and isinstance(node.target, ast.Name):
            check = _call(_CHECKED[type(node.op)], ast.Name(node.target.id, ast.Load()), node.value)
            return (
                [ast.Expr(check), node]
                if isinstance(node.value, ast.Name | ast.Constant | ast.BinOp | ast.Subscript)
                or _is_checked(node.value)
                else node
            )
        return node

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        literals = [n.value for n in (node.left, node.right) if isinstance(n, ast.Constant)]
        if (
            type(node.op) not in _CHECKED
            or float in map(type, literals)
            or isinstance(node.left, ast.List | ast.Tuple)
        ):
            return node
        if isinstance(node.op, ast.Pow) and isinstance(node.right, ast.UnaryOp):
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1.0))  # 2**-k is a float
            return node
        return _call(_CHECKED[type(node.op)], node.left, node.right)

    def visit_GeneratorExp(self, node: ast.GeneratorExp) -> Any:
        return self.generic_visit(ast.ListComp(node.elt, node.generators))

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        self.generic_visit(node)
        if isinstance(node.slice, ast.List):
            node.slice = _call("asarray", node.slice)
        return node

    def visit_Call(self, node: ast.Call) -> Any:
        self.generic_visit(node)
        callee, plain = node.func, len(node.args) == 1 and not node.keywords
        if isinstance(callee, ast.Name) and self.space.get(callee.id, reversed) is reversed:
            if callee.id == "reversed" and plain:
                return _call("backwards", node.args[0])
        if (
            getattr(callee, "attr", "") in _JOINING
            and node.args
            and isinstance(node.args[0], ast.List | ast.Tuple)
        ):
            parts = [_call("asarray", part) for part in node.args[0].elts]
            node.args[0] = ast.Tuple(list(parts), ast.Load())
        return node

    def visit_Raise(self, node: ast.Raise) -> Any:
        # Numba cannot format messages. The caller runs Python again to get the real error.
        return ast.Raise(ast.Name("RuntimeError", ast.Load()), None)

    def visit_Assert(self, node: ast.Assert) -> Any:
        return ast.Assert(self.visit(node.test), None)

    def visit_Import(self, node: ast.stmt) -> Any:
        self.imports.append(node)
        return ast.Pass()

    visit_ImportFrom = visit_Import


def _is_checked(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "").startswith("_subtangent_")


@functools.cache
def _not_inlined(step: Any) -> Any:
    return inner(lambda *arguments: step(*arguments))


def _outline(tree: ast.AST, tape: str, live: dict[str, Any]) -> dict[str, Any]:
    """In a long function, call each step rather than inline it. Returns the new names."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args]
    names = {}
    for call in calls if len(calls) > MOST_INLINED else ():
        callee, step = call.func, _INJECTED.get(getattr(call.func, "id", ""))
        if isinstance(callee, ast.Attribute) and _is_runtime(
            live.get(getattr(callee.value, "id", ""))
        ):
            step = getattr(live[ast.unparse(callee.value)], callee.attr)
        if step and getattr(call.args[0], "id", None) == tape:
            call.func = ast.Name("_outlined_" + ast.unparse(callee).replace(".", "_"), ast.Load())
            names[call.func.id] = _not_inlined(step)
    return names


def _is_runtime(module: Any) -> bool:
    return isinstance(module, types.ModuleType) and module.__name__.startswith("subtangent.format")


class Sources:
    """Converts functions, and digests all that the compiled code will depend on."""

    def __init__(self) -> None:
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
        tree, rewriter = _tree(function), _Rewriter(live)
        is_sweep = re.search(r"_(tangent|(forward|reverse)_sweep)(_\d+)?$", function.__name__)
        is_sweep = is_sweep if function.__code__.co_filename in GENERATED else None
        rewriter.tape = function.__code__.co_varnames[0] if is_sweep else "<none>"
        rewriter.reverses = bool(is_sweep and is_sweep[2] == "reverse")
        tree = rewriter.visit(tree)
        only_read = _only_read(tree, rewriter.tape)
        outlined = _outline(tree, rewriter.tape, live)
        text = ast.unparse(ast.fix_missing_locations(ast.Module([*rewriter.imports, tree], [])))
        self.digest.update(text.encode())
        self.lines += sum(isinstance(node, ast.Call) for node in ast.walk(tree))
        if self.lines > MOST_CALLS:
            raise BackendError("it has so many operations in a row that Numba would take too long")
        space: dict[str, Any] = {"__name__": __name__, **_INJECTED, **outlined}
        exec(compile(text, f"<{function.__name__}>", "exec"), space)
        rebuilt = space.pop("function")
        rebuilt.__name__ = rebuilt.__qualname__ = function.__name__.strip("<>")
        names = names_in(rebuilt.__code__)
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
        if is_library(value):
            self.digest.update(f"{getattr(value, '__module__', '')}.{value.__name__}".encode())
            return value
        if isinstance(value, types.FunctionType):
            return self.function(value)
        if isinstance(value, types.ModuleType):
            module = types.ModuleType(value.__name__)
            members = [member for member in names if member in vars(value) and member != name]
            vars(module).update({m: self._value(vars(value)[m], m, []) for m in members})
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


_INJECTED = {
    f"_subtangent_{name}": function
    for name, function in {
        "at": at,
        "asarray": asarray,
        "backwards": idioms.backwards,
        "pull_step": pull_step,
        "push": reverse.push,
        "elemental": steps.elemental,
        "multiply": idioms.multiply,
        "power": idioms.power,
        "shift": idioms.shift,
    }.items()
}
