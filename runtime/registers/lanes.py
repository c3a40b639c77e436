"""Run a rule, which is written for floats and tuples, on whole arrays.

Each element is a lane. Where lanes take different paths, both run, and masks choose. Long paths
run on only the lanes that take them.
"""

from __future__ import annotations

import ast
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..markers import MARKED, TWINS, Way
from ..preaccumulation import NO_SLOPE
from ..rules import floats
from ..rules.envelopes import Shape
from ..rules.sources import member, source_of

#: A vector with a number for each lane, one number for all, or a tuple of such trees.
Tree = Any
#: The lanes that count: an array of truth values, or True for all.
Mask = Any
Ints = NDArray[np.intp]


def _add(x: Tree, y: Tree) -> Tree:
    """A slope that does not exist is -0.0, which changes nothing."""
    return x if y is NO_SLOPE else y if x is NO_SLOPE else x + y


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: _add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: np.divide,
    ast.Mod: operator.mod, ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.USub: operator.neg, ast.Not: np.logical_not,
    ast.In: lambda x, items: functools.reduce(operator.or_, [x == item for item in items]),
}  # fmt: skip
_PRIMITIVES: dict[Any, Callable[..., Any]] = {
    abs: abs,
    bool: lambda x: x,
    floats.divide: np.divide,
    floats.power: np.power,
    floats.smaller: lambda x, y: _or_second(np.minimum(x, y), y),
    floats.larger: lambda x, y: _or_second(np.maximum(x, y), y),
    **{function: np.vectorize(function, [float]) for function in (math.erf, math.erfc)},
    **{
        getattr(home, name): getattr(np, name)
        for name in floats.LIBRARY_FUNCTIONS
        for home in (math, floats)
        if hasattr(home, name) and hasattr(np, name)
    },
}


def on_lanes(function: Callable[..., Any], *arguments: Tree, mask: Mask = True) -> Tree:
    function = TWINS.get(function, function)
    if function in _PRIMITIVES:
        return _PRIMITIVES[function](*arguments)
    if _are_few(mask) and Way.INLINED not in MARKED.get(function, Way.INLINED):
        lanes = np.flatnonzero(mask)
        return _scattered(on_lanes(function, *_gathered(arguments, lanes)), lanes, None, len(mask))
    source = source_of(function)
    frame = _Frame(dict(zip(source.parameters, arguments)), source.outer)
    frame.run(source.body, mask, False)
    return frame.result


def _or_second(extreme: Tree, second: Tree) -> Tree:
    is_nan = extreme != extreme
    return np.where(is_nan, second, extreme) if is_nan.any() else extreme


def _are_few(mask: Mask) -> bool:
    return mask is not True and 4 * int(np.count_nonzero(mask)) < 3 * len(mask)


def _gathered(tree: Tree, lanes: Ints) -> Tree:
    if isinstance(tree, tuple):
        return tuple(_gathered(part, lanes) for part in tree)
    return tree[lanes] if getattr(tree, "ndim", 0) else tree


def _scattered(tree: Tree, lanes: Ints, others: Tree, count: int) -> Tree:
    """The values of some lanes among those of the others. None says that those do not count."""
    if isinstance(tree, tuple):
        pairs = zip(tree, others or [None] * len(tree))
        return tuple(_scattered(own, lanes, rest, count) for own, rest in pairs)
    if others is None and not np.ndim(tree):
        return tree
    others = tree[0] if others is None else others
    result = np.full(count, others, np.result_type(tree, others))
    result[lanes] = tree
    return result


def _chosen(mask: Mask, x: Tree, y: Tree) -> Tree:
    if x is y or y is None:
        return x
    if isinstance(x, tuple):
        return tuple(_chosen(mask, *pair) for pair in zip(x, y))
    return np.where(mask, x, y)


def _split(test: Tree, mask: Mask) -> tuple[Mask | None, Mask | None]:
    """The lanes where a test holds and where it fails, or None for no lane."""
    if not getattr(test, "ndim", 0):
        return (mask, None) if test else (None, mask)
    holds, fails = (test, ~test) if mask is True else (mask & test, mask & ~test)
    if not fails.any():
        return mask, None
    return (holds, fails) if holds.any() else (None, mask)


class _Frame:
    def __init__(self, names: dict[str, Tree], outer: dict[str, Any]) -> None:
        self.names, self.outer = names, outer
        self.result: Tree = None

    def _assign(self, target: ast.expr, value: Tree, mask: Mask | None) -> None:
        if isinstance(target, ast.Name):
            old = None if mask is None else self.names.get(target.id)
            self.names[target.id] = _chosen(mask, value, old)
        elif isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, value, strict=True):
                self._assign(part, item, mask)

    def run(self, statements: list[ast.stmt], mask: Mask | None, others_wait: bool) -> Mask | None:
        """Returns the lanes that go on. With `others_wait`, the rest must keep their values."""
        for node in statements:
            if mask is None:
                break
            match node:
                case ast.Assign([target], value):
                    self._assign(target, self.value(value, mask), mask if others_wait else None)
                case ast.AugAssign(target, sign, value):
                    total = _OPERATORS[type(sign)](
                        self.value(target, mask), self.value(value, mask)
                    )
                    self._assign(target, total, mask if others_wait else None)
                case ast.Return(ast.expr() as value):
                    self.result, mask = _chosen(mask, self.value(value, mask), self.result), None
                case ast.Break():
                    mask = None
                case ast.If(test, then, otherwise):
                    holds, fails = _split(self.value(test, mask), mask)
                    waits = others_wait or (holds is not None and fails is not None)
                    mask = _joined(self.run(then, holds, waits), self.run(otherwise, fails, waits))
                case ast.For(target, ast.Call(_, [count]), body):
                    self._loop(target, iter(range(self.value(count, mask))), body, mask)
                case ast.For(target, items, body):
                    self._loop(target, iter(self.value(items, mask)), body, mask)
        return mask

    def _loop(
        self, target: ast.expr, items: Iterator[Tree], body: list[ast.stmt], mask: Mask | None
    ) -> None:
        """No loop of a rule returns, so all lanes go on after it."""
        for item in items:
            self._assign(target, item, None)
            if (mask := self.run(body, mask, True)) is None:
                return
            if _are_few(mask) and isinstance(item, int):
                self._loop_on_few(target, items, body, mask)
                return

    def _loop_on_few(
        self, target: ast.expr, items: Iterator[Tree], body: list[ast.stmt], mask: Mask
    ) -> None:
        lanes = np.flatnonzero(mask)
        before = {name: _gathered(value, lanes) for name, value in self.names.items()}
        (few := _Frame(dict(before), self.outer))._loop(target, items, body, True)
        for name, value in few.names.items():
            if value is not before.get(name):
                self.names[name] = _scattered(value, lanes, self.names.get(name), len(mask))

    def value(self, node: ast.expr, mask: Mask) -> Tree:
        return _expression(node)(self, mask)


#: An expression of a rule, ready to run on a frame's lanes.
Expression = Callable[[_Frame, Mask], Tree]


def _choice(test: Expression, then: Expression, otherwise: Expression) -> Expression:
    def choose(frame: _Frame, mask: Mask) -> Tree:
        holds, fails = _split(condition := test(frame, mask), mask)
        if holds is None or fails is None:
            return (otherwise if holds is None else then)(frame, mask)
        return _chosen(condition, then(frame, holds), otherwise(frame, fails))

    return choose


def _applied(operation: Callable[..., Tree], *operands: ast.expr) -> Expression:
    own = list(map(_expression, operands))
    if len(own) == 2:
        left, right = own
        return lambda frame, mask: operation(left(frame, mask), right(frame, mask))
    return lambda frame, mask: operation(*[operand(frame, mask) for operand in own])


def _call(node: ast.Call) -> Expression:
    callee, names = _expression(node.func), [str(keyword.arg) for keyword in node.keywords]
    positional = _applied(lambda *items: items, *node.args)
    named = _applied(lambda *items: dict(zip(names, items)), *(k.value for k in node.keywords))

    def call(frame: _Frame, mask: Mask) -> Tree:
        if (function := callee(frame, mask)) is Shape:
            return function(*positional(frame, mask), **named(frame, mask))
        return on_lanes(function, *positional(frame, mask), mask=mask)

    return call


@functools.cache
def _expression(node: ast.expr) -> Expression:
    match node:
        case ast.Name(name):
            return lambda frame, mask: (frame.names if name in frame.names else frame.outer)[name]
        case ast.Constant(value):
            return lambda frame, mask: value
        case ast.Subscript(owner, index):
            return _applied(operator.getitem, owner, index)
        case ast.Attribute(owner, name):
            return _applied(lambda thing: member(thing, name), owner)
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
            return _applied(_OPERATORS[type(sign)], left, right)
        case ast.Compare(left, [sign, *signs], [middle, *rest]):
            first, later = ast.Compare(left, [sign], [middle]), ast.Compare(middle, signs, rest)
            return _applied(operator.and_, first, later)
        case ast.UnaryOp(sign, operand):
            return _applied(_OPERATORS[type(sign)], operand)
        case ast.Tuple(items):
            return _applied(lambda *items: items, *items)
        case ast.Call():
            return _call(node)
        case ast.IfExp(test, then, otherwise):
            return _choice(*map(_expression, (test, then, otherwise)))
        case ast.BoolOp(word, [test, *rest]):
            others = _expression(ast.BoolOp(word, rest) if len(rest) > 1 else rest[0])
            if isinstance(word, ast.And):
                return _choice(_expression(test), others, lambda frame, mask: False)
            return _choice(_expression(test), lambda frame, mask: True, others)
    raise SyntaxError(f"a rule cannot use `{ast.unparse(node)}`")


def _joined(first: Mask | None, second: Mask | None) -> Mask | None:
    return second if first is None else first if second is None else first | second
