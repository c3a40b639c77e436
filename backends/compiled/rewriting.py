"""The mechanical changes that a function needs before Numba compiles it.

The lines that reverse one step become one call, each step notes its line for error messages,
guards that only Python needs go, and code on constants is made to mean what it does in Python.
"""

from __future__ import annotations

import ast
import builtins
import copy
import math
import types
from typing import Any

import numpy as np

from ...runtime import reverse
from ...runtime.cells import primitives
from ...runtime.cells.conversions import asarray
from ...runtime.errors import BackendError
from ...runtime.libraries import is_library
from . import containers, idioms
from .tape import at, pull_step

#: Steps that cannot leave a domain need no line number.
_TOTAL = frozenset("add sub mul neg iadd isub imul total exp sin cos square select".split())
_CHECKED = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Pow: "power",
    ast.LShift: "shift",
}  # fmt: skip
_IDIOMS = ("arange", "backwards", "invert", "linspace", "roundable", "unshared")
_ROUNDING = (int, round, math.floor, math.ceil, math.trunc)
_JOINING = ("concatenate", "stack", "hstack", "vstack", "column_stack")
#: What only checks or notes a type that compiled code does not have.
_PASSING = ("as_int", "as_double", "as_bool", "as_numpy_bool", "items", "operand", "receiver")
_DROPPED = ("logger", "no_iterators", "read_by")

INJECTED = {
    f"_subtangent_{name}": function
    for name, function in {
        "at": at,
        "asarray": asarray,
        "pull_step": pull_step,
        "push": reverse.push,
        "elemental": primitives.elemental,
        "real": containers.real_part,
        "imag": containers.imaginary_part,
        **{name: getattr(idioms, name) for name in (*_CHECKED.values(), *_IDIOMS)},
    }.items()
}


def is_runtime(module: Any) -> bool:
    return isinstance(module, types.ModuleType) and module.__name__.startswith("subtangent.format")


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(f"_subtangent_{name}", ast.Load()), list(arguments), [])


def _needs_no_check(operator: ast.operator, *operands: ast.expr) -> bool:
    """Whether no integer can overflow in it. Checks leave room to add a small one."""
    literals = [node.value for node in operands if isinstance(node, ast.Constant)]
    counts = isinstance(operator, ast.Add | ast.Sub) and any(
        type(value) is int and abs(value) < 1000 for value in literals
    )
    is_sequence = any(isinstance(node, ast.List | ast.Tuple) for node in operands)
    return type(operator) not in _CHECKED or float in map(type, literals) or counts or is_sequence


class Rewriter(ast.NodeTransformer):
    def __init__(self, space: dict[str, Any], tape: str, reverses: bool) -> None:
        """`tape` is the tape's name in a sweep. `reverses` says that it is a reverse sweep."""
        self.space, self.tape, self.reverses = space, tape, reverses
        self.imports: list[ast.stmt] = []
        #: what Numba is not known to compute as Python does
        self.doubts: set[str] = set()

    def _runtime_name(self, call: Any) -> str:
        callee = getattr(call, "func", None)
        if isinstance(callee, ast.Attribute) and isinstance(callee.value, ast.Name):
            if is_runtime(self.space.get(callee.value.id)) and call.args:
                return callee.attr
        return ""

    def _object(self, node: ast.expr) -> Any:
        """What a dotted global name stands for, or None."""
        if isinstance(node, ast.Name):
            return self.space.get(node.id, getattr(builtins, node.id, None))
        owner = self._object(node.value) if isinstance(node, ast.Attribute) else None
        is_module = isinstance(owner, types.ModuleType) and isinstance(node, ast.Attribute)
        return getattr(owner, getattr(node, "attr", ""), None) if is_module else None

    def visit_Assign(self, node: Any) -> Any:
        operation = self._runtime_name(node.value)
        tape = node.value.args[0] if operation else None
        if operation in _DROPPED:
            return ast.Pass()
        if operation in ("pop_unary", "pop_binary"):
            return ast.Expr(_call("pull_step", node.value.args[0]))
        if operation == "attribute":
            raise BackendError("an attribute of an object holds a variable")
        if operation == "call":
            callee = node.value.args[1]
            index: Any = getattr(self._object(callee), "_declared", None)
            if index is None:
                raise BackendError(f"`{ast.unparse(callee)}` is known only when the code runs")
        lines: list[Any] = [self.generic_visit(node)]
        if operation == "call":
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
        if isinstance(node.value, ast.Constant) and _needs_no_check(node.op, node.value):
            return node
        name = f"_subtangent_operand_{node.lineno}"
        lines: list[ast.stmt] = [
            ast.Assign([ast.Name(name, ast.Store())], _call("unshared", node.value), lineno=0)
        ]
        node.value = ast.Name(name, ast.Load())
        calls = [part for part in ast.walk(node.target) if isinstance(part, ast.Call)]
        if any(not ast.unparse(call.func).startswith("_subtangent_") for call in calls):
            self.doubts.add(f"`{ast.unparse(node.target)}`")
        elif type(node.op) in _CHECKED:
            current: Any = copy.deepcopy(node.target)
            current.ctx = ast.Load()
            lines.append(ast.Expr(_call(_CHECKED[type(node.op)], current, node.value)))
        return [*lines, node]

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        if _needs_no_check(node.op, node.left, node.right):
            return node
        if isinstance(node.op, ast.Pow) and isinstance(node.right, ast.UnaryOp):
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1.0))  # 2**-k is a float
            return node
        return _call(_CHECKED[type(node.op)], node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        self.generic_visit(node)
        return _call("invert", node.operand) if isinstance(node.op, ast.Invert) else node

    def visit_Compare(self, node: ast.Compare) -> Any:
        compares_identity = any(isinstance(operator, ast.Is | ast.IsNot) for operator in node.ops)
        if compares_identity and ast.unparse(node.comparators[-1]) != "None":
            self.doubts.add("`is`")
        return self.generic_visit(node)

    def visit_Set(self, node: ast.AST) -> Any:
        self.doubts.add("the order of a set")
        return self.generic_visit(node)

    visit_SetComp = visit_Set

    def visit_GeneratorExp(self, node: ast.GeneratorExp) -> Any:
        return self.generic_visit(ast.ListComp(node.elt, node.generators))

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        self.generic_visit(node)
        is_part = node.attr in ("real", "imag") and isinstance(node.ctx, ast.Load)
        return (
            _call(node.attr, node.value)
            if is_part and not isinstance(self._object(node.value), types.ModuleType)
            else node
        )

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        self.generic_visit(node)
        # A constant list becomes a tuple here, and that would be one index for each axis.
        if isinstance(node.slice, ast.List) or type(self._object(node.slice)) is list:
            node.slice = _call("asarray", node.slice)
        return node

    def visit_With(self, node: ast.With) -> Any:
        if self._runtime_name(node.items[0].context_expr) != "rejecting":
            return self.generic_visit(node)
        # Whatever raises here ends the compiled call, and Python is asked what it means.
        return self.visit(ast.Module(node.body, [])).body

    def _visit_runtime_call(self, node: Any, name: str) -> Any:
        if name == "snapshot":  # Compiled code can change no global and no object.
            del node.args[1:]
        elif name == "lazily":
            self.doubts.add("a generator that is kept for later")
            node.func.attr, node.args = "iterator", node.args[:1]
        elif name == "ask":
            self.doubts.add("a question about a type")
            question, subject = node.args
            example = ast.Call(ast.Attribute(node.func.value, "example", ast.Load()), [subject], [])
            return self.visit(
                _Substitution(question.args.args[0].arg, example).visit(question.body)
            )
        self.generic_visit(node)
        return node.args[0] if name in _PASSING else node

    def visit_Call(self, node: ast.Call) -> Any:
        if name := self._runtime_name(node):
            return self._visit_runtime_call(node, name)
        callee, count = self._object(node.func), 0 if node.keywords else len(node.args)
        label = (
            getattr(callee, "__name__", "")
            if callee is not None
            else getattr(node.func, "attr", "")
        )
        self.generic_visit(node)
        if callee is round and len(node.args) + len(node.keywords) > 1:
            raise BackendError("Numba does not round to digits as Python does")
        if any(callee is known for known in _ROUNDING) and count == 1:
            node.args = [_call("roundable", node.args[0])]
        if callee is reversed and count == 1:
            return _call("backwards", node.args[0])
        if (callee is np.linspace or callee is np.arange) and count in (2, 3):
            return _call(label, *node.args)
        is_faithful = label in (*idioms.FAITHFUL, "append", "flatten") or (
            callee is np.arange and count == 1
        )
        if label and not is_faithful and (callee is None or is_library(callee)):
            self.doubts.add(f"`{label}`")
        if label in _JOINING and node.args and isinstance(node.args[0], ast.List | ast.Tuple):
            parts = [_call("asarray", part) for part in node.args[0].elts]
            node.args[0] = ast.Tuple(list(parts), ast.Load())
        return node

    def visit_Raise(self, node: ast.Raise) -> Any:
        # Numba cannot format messages. The caller runs Python again to get the real error.
        return ast.Raise(ast.Name("RuntimeError", ast.Load()), None)

    def visit_Assert(self, node: ast.Assert) -> Any:
        return ast.Assert(self.visit(node.test), None)

    def visit_Try(self, node: ast.Try) -> Any:
        self.doubts.add("`try`")  # Division by zero does not raise here.
        return self.generic_visit(node)

    def visit_Import(self, node: ast.stmt) -> Any:
        self.imports.append(node)
        return ast.Pass()

    visit_ImportFrom = visit_Import


class _Substitution(ast.NodeTransformer):
    def __init__(self, name: str, value: ast.expr) -> None:
        self.name, self.value = name, value

    def visit_Name(self, node: ast.Name) -> Any:
        return self.value if node.id == self.name else node
