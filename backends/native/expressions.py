"""Translate expressions. Only the Python that the rules and the kernels use is understood."""

from __future__ import annotations

import ast
import functools
import operator
from typing import Any

from llvmlite import ir

from ...runtime.rules import floats
from ...runtime.rules.envelopes import Shape
from ...runtime.rules.sources import member
from .arrays import Array, Slice, part_of
from .library import CHEAP
from .trees import (
    BIT,
    DOUBLE,
    WORD,
    Tree,
    alike,
    compared,
    constant,
    known,
    mapped,
    number_kind,
    selected,
    truth,
)

_COMPARISONS = {
    ast.Lt: ("<", operator.lt), ast.LtE: ("<=", operator.le), ast.Eq: ("==", operator.eq),
    ast.Gt: (">", operator.gt), ast.GtE: (">=", operator.ge), ast.NotEq: ("!=", operator.ne),
}  # fmt: skip
_ON_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
#: Neither side of `//` or `%` may be negative.
_ON_INTEGERS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.FloorDiv: "sdiv", ast.Mod: "srem"
}  # fmt: skip
_ON_TRUTHS = {ast.BitAnd: "and_", ast.BitOr: "or_"}


class Expressions:
    builder: ir.IRBuilder
    outer: dict[str, Any]

    def __init__(self) -> None:
        self.slots: dict[str, Tree] = {}
        #: Names that are never assigned again need no slot, and keep what is known of them.
        self.values: dict[str, Tree] = {}

    def call(self, function: Any, arguments: tuple[Tree, ...]) -> Tree:
        raise NotImplementedError

    def branched(self, test: ir.Value, then: ast.expr, otherwise: ast.expr) -> Tree:
        """A choice that evaluates only the arm that it takes."""
        raise NotImplementedError

    def condition(self, node: ast.expr) -> ir.Value:
        return truth(self.builder, self.value(node))

    def _is_cheap(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            return isinstance(node.func, ast.Name) and self.outer.get(node.func.id) in CHEAP
        name = getattr(node, "id", "")  # An array may be read only where its index is in range.
        return not _has_arrays(self.values.get(name, self.slots.get(name)))

    def _choose(self, test: ir.Value, then: ast.expr, otherwise: ast.expr) -> Tree:
        if known(test) is not None:
            return self.value(then if known(test) else otherwise)
        if all(self._is_cheap(node) for arm in (then, otherwise) for node in ast.walk(arm)):
            return selected(self.builder, test, self.value(then), self.value(otherwise))
        return self.branched(test, then, otherwise)

    def _compare(self, sign: ast.cmpop, x: Tree, y: Tree) -> ir.Value:
        builder = self.builder
        if isinstance(sign, ast.NotIn):
            return builder.not_(self._compare(ast.In(), x, y))
        if isinstance(sign, ast.In):
            return functools.reduce(builder.or_, [self._compare(ast.Eq(), x, item) for item in y])
        symbol, in_python = _COMPARISONS[type(sign)]
        if None not in (known(x), known(y)):
            return BIT(in_python(x.constant, y.constant))
        return compared(builder, symbol, x, y)

    def operate(self, sign: ast.operator, x: Tree, y: Tree) -> Tree:
        builder, kind = self.builder, type(sign)
        if isinstance(x, tuple):
            return x + y
        if kind is ast.Pow:
            return self.call(floats.power, (x, y))
        if kind in _ON_TRUTHS:
            return getattr(builder, _ON_TRUTHS[kind])(*alike(builder, x, y))
        x, y = alike(builder, x, y, at_least=WORD if kind in _ON_INTEGERS else DOUBLE)
        table = _ON_FLOATS if number_kind(x.type) == DOUBLE else _ON_INTEGERS
        return getattr(builder, table[kind])(x, y)

    def indices(self, node: ast.expr) -> list[Tree]:
        return [
            Slice(*(end and self.value(end) for end in (part.lower, part.upper)))
            if isinstance(part, ast.Slice) and not part.step
            else self.value(part)
            for part in (node.elts if isinstance(node, ast.Tuple) else [node])
        ]

    def _item(self, owner: Tree, indices: list[Tree]) -> Tree:
        builder, index = self.builder, indices[0]
        if isinstance(owner, Array):
            part = part_of(builder, owner, indices)
            return part if part.shape else builder.load(part.data)
        if isinstance(index, Slice):
            return owner[slice(*(end and end.constant for end in index))]
        if (position := known(index)) is not None:
            return owner[position]
        item = owner[0]
        for k in range(1, len(owner)):
            item = selected(builder, compared(builder, "==", index, WORD(k)), owner[k], item)
        return item

    def _negated(self, x: ir.Value) -> ir.Value:
        if (number := known(x)) is not None:
            return WORD(-number)
        (x,) = alike(self.builder, x, at_least=WORD)
        return (self.builder.fneg if number_kind(x.type) == DOUBLE else self.builder.neg)(x)

    def _listed(self, nodes: list[ast.expr]) -> tuple[Tree, ...]:
        parts = (
            self.value(n.value) if isinstance(n, ast.Starred) else [self.value(n)] for n in nodes
        )
        return tuple(item for part in parts for item in part)

    def value(self, node: ast.expr) -> Tree:
        builder = self.builder
        match node:
            case ast.Name(name) if name in self.values:
                return self.values[name]
            case ast.Name(name) if name in self.slots:
                return mapped(builder.load, self.slots[name])
            case ast.Name(name):
                return constant(self.outer[name])
            case ast.Constant(value):
                return constant(value)
            case ast.Subscript(owner, index):
                return self._item(self.value(owner), self.indices(index))
            case ast.BinOp(left, sign, right):
                return self.operate(sign, self.value(left), self.value(right))
            case ast.Attribute(owner, name):
                return constant(member(self.value(owner), name))
            case ast.Tuple(items):
                return self._listed(items)
            case ast.Call(callee, arguments, keywords):
                function, given = self.value(callee), self._listed(arguments)
                named = {str(keyword.arg): self.value(keyword.value) for keyword in keywords}
                if function is Shape:
                    return constant(Shape(*given, **named))
                if not named:
                    return self.call(function, given)
            case ast.UnaryOp(ast.Not(), operand):
                test = self.condition(operand)
                return builder.not_(test) if known(test) is None else BIT(not known(test))
            case ast.UnaryOp(ast.USub(), operand):
                return self._negated(self.value(operand))
            case ast.IfExp(test, then, otherwise):
                return self._choose(self.condition(test), then, otherwise)
            case ast.BoolOp(word, [first, *rest]):
                later = ast.BoolOp(word, rest) if len(rest) > 1 else rest[0]
                later = ast.Call(ast.Name("bool"), [later], [])
                if isinstance(word, ast.And):
                    return self._choose(self.condition(first), later, ast.Constant(False))
                return self._choose(self.condition(first), ast.Constant(True), later)
            case ast.Compare(left, signs, others):
                values = self._listed([left, *others])
                both = functools.partial(self.operate, ast.BitAnd())
                return functools.reduce(both, map(self._compare, signs, values, values[1:]))
        raise SyntaxError(f"translated code cannot use `{ast.unparse(node)}`")


def _has_arrays(tree: Tree) -> bool:
    return isinstance(tree, Array) or (isinstance(tree, tuple) and any(map(_has_arrays, tree)))
