"""Make code on constants mean to Numba what it means to Python, or note the doubt."""

from __future__ import annotations

import ast
import builtins
import copy
import math
import types
from typing import Any

import numpy as np

from ...runtime.cells.conversions import asarray
from ...runtime.errors import BackendError
from ...runtime.libraries import is_library
from . import idioms
from .cells import containers

_CHECKED = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Pow: "power",
    ast.LShift: "shift",
}  # fmt: skip
_ROUNDING = (int, round, math.floor, math.ceil, math.trunc)
_JOINING = ("concatenate", "stack", "hstack", "vstack", "column_stack")
Rewritten = ast.AST | list[ast.stmt]


def _needs_no_check(operator: ast.operator, *operands: ast.expr) -> bool:
    """Whether no integer can overflow in it. Checks leave room to add a small one."""
    literals = [node.value for node in operands if isinstance(node, ast.Constant)]
    counts = isinstance(operator, ast.Add | ast.Sub) and any(
        type(value) is int and abs(value) < 1000 for value in literals
    )
    is_sequence = any(isinstance(node, ast.List | ast.Tuple) for node in operands)
    return type(operator) not in _CHECKED or float in map(type, literals) or counts or is_sequence


class Rewriter(ast.NodeTransformer):
    def __init__(self, space: dict[str, Any]) -> None:
        """`space` has the names around the function."""
        self.space, self.checks_integers = space, True
        self.imports: list[ast.stmt] = []
        #: the names that the rewritten code has gained
        self.injected: dict[str, Any] = {}
        #: what Numba is not known to compute as Python does
        self.doubts: set[str] = set()

    def inject(self, name: str, value: builtins.object) -> ast.Name:
        spelled = f"_subtangent_{name.replace('.', '_')}"
        self.injected[spelled] = value
        return ast.Name(spelled, ast.Load())

    def call(self, name: str, function: builtins.object, *arguments: ast.expr) -> ast.Call:
        return ast.Call(self.inject(name, function), list(arguments), [])

    def _idiom(self, name: str, *arguments: ast.expr) -> ast.Call:
        return self.call(f"idiom_{name}", getattr(idioms, name), *arguments)

    def object(self, node: ast.expr) -> Any:
        """What a dotted global name stands for, or None."""
        if isinstance(node, ast.Name):
            return self.space.get(node.id, getattr(builtins, node.id, None))
        owner = self.object(node.value) if isinstance(node, ast.Attribute) else None
        is_module = isinstance(owner, types.ModuleType) and isinstance(node, ast.Attribute)
        return getattr(owner, getattr(node, "attr", ""), None) if is_module else None

    def visit_AugAssign(self, node: ast.AugAssign) -> Rewritten:
        self.generic_visit(node)
        if not self.checks_integers:
            return node
        if isinstance(node.value, ast.Constant) and _needs_no_check(node.op, node.value):
            return node
        name = f"_subtangent_operand_{node.lineno}"
        lines: list[ast.stmt] = [
            ast.Assign([ast.Name(name, ast.Store())], self._idiom("unshared", node.value), lineno=0)
        ]
        node.value = ast.Name(name, ast.Load())
        calls = [part for part in ast.walk(node.target) if isinstance(part, ast.Call)]
        if any(not ast.unparse(call.func).startswith("_subtangent_") for call in calls):
            self.doubts.add(f"`{ast.unparse(node.target)}`")
        elif type(node.op) in _CHECKED:
            current: Any = copy.deepcopy(node.target)
            current.ctx = ast.Load()
            lines.append(ast.Expr(self._idiom(_CHECKED[type(node.op)], current, node.value)))
        return [*lines, node]

    def visit_BinOp(self, node: ast.BinOp) -> Rewritten:
        self.generic_visit(node)
        is_power = isinstance(node.op, ast.Pow)
        if _needs_no_check(node.op, node.left, node.right) or not (
            self.checks_integers or is_power
        ):
            return node
        if is_power and isinstance(node.right, ast.UnaryOp):
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1.0))  # 2**-k is a float
            return node
        return self._idiom(_CHECKED[type(node.op)], node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Rewritten:
        self.generic_visit(node)
        return self._idiom("invert", node.operand) if isinstance(node.op, ast.Invert) else node

    def visit_Compare(self, node: ast.Compare) -> Rewritten:
        compares_identity = any(isinstance(operator, ast.Is | ast.IsNot) for operator in node.ops)
        if compares_identity and ast.unparse(node.comparators[-1]) != "None":
            self.doubts.add("`is`")
        return self.generic_visit(node)

    def visit_Set(self, node: ast.AST) -> Rewritten:
        self.doubts.add("the order of a set")
        return self.generic_visit(node)

    visit_SetComp = visit_Set

    def visit_GeneratorExp(self, node: ast.GeneratorExp) -> Rewritten:
        return self.generic_visit(ast.ListComp(node.elt, node.generators))

    def visit_Attribute(self, node: ast.Attribute) -> Rewritten:
        self.generic_visit(node)
        is_part = node.attr in ("real", "imag") and isinstance(node.ctx, ast.Load)
        return (
            self.call(node.attr, getattr(containers, f"{node.attr}_part"), node.value)
            if is_part and not isinstance(self.object(node.value), types.ModuleType)
            else node
        )

    def visit_Subscript(self, node: ast.Subscript) -> Rewritten:
        self.generic_visit(node)
        # A constant list becomes a tuple here, and that would be one index for each axis.
        if isinstance(node.slice, ast.List) or type(self.object(node.slice)) is list:
            node.slice = self.call("asarray", asarray, node.slice)
        return node

    def visit_Call(self, node: ast.Call) -> Rewritten:
        callee, count = self.object(node.func), 0 if node.keywords else len(node.args)
        label = (
            getattr(callee, "__name__", "")
            if callee is not None
            else getattr(node.func, "attr", "")
        )
        self.generic_visit(node)
        if callee is round and len(node.args) + len(node.keywords) > 1:
            raise BackendError("Numba does not round to digits as Python does")
        if any(callee is known for known in _ROUNDING) and count == 1:
            node.args = [self._idiom("roundable", node.args[0])]
        if callee is reversed and count == 1:
            return self._idiom("backwards", node.args[0])
        if (callee is np.linspace or callee is np.arange) and count in (2, 3):
            return self._idiom(label, *node.args)
        is_faithful = label in (*idioms.FAITHFUL, "append", "flatten") or (
            callee is np.arange and count == 1
        )
        if label and not is_faithful and (callee is None or is_library(callee)):
            self.doubts.add(f"`{label}`")
        if label in _JOINING and node.args and isinstance(node.args[0], ast.List | ast.Tuple):
            parts = [self.call("asarray", asarray, part) for part in node.args[0].elts]
            node.args[0] = ast.Tuple(list(parts), ast.Load())
        return node

    def visit_Raise(self, node: ast.Raise) -> Rewritten:
        # Numba cannot format messages. The caller runs Python again to get the real error.
        return ast.Raise(ast.Name("RuntimeError", ast.Load()), None)

    def visit_Assert(self, node: ast.Assert) -> Rewritten:
        return ast.Assert(self.visit(node.test), None)

    def visit_Try(self, node: ast.Try) -> Rewritten:
        self.doubts.add("`try`")  # Division by zero does not raise here.
        return self.generic_visit(node)

    def visit_Import(self, node: ast.stmt) -> Rewritten:
        self.imports.append(node)
        return ast.Pass()

    visit_ImportFrom = visit_Import
