"""Translate the rules, which are plain functions of floats and tuples, straight to LLVM IR.

Numba spends about a tenth of a second on every function, however small, and the rules are some
two hundred small functions. This does the same job for them in milliseconds. Numba compiles
all other code, and calls these as built-ins. Only the Python that the rules use is understood.
"""

from __future__ import annotations

import ast
import functools
import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from ...runtime.markers import MARKED, TWINS, Way
from ...runtime.rules import floats
from ...runtime.rules.envelopes import Shape
from ...runtime.rules.sources import member, source_of

DOUBLE, WORD, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
#: An IR value, a tuple of trees, or a Python function or module that is known beforehand.
Tree = Any
#: Functions that are not translated from their source: each emits its own IR.
PRIMITIVES: dict[Any, Callable[..., Tree]] = {}

_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_ON_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_ON_INTEGERS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mod: "srem",
    ast.BitAnd: "and_",
    ast.BitOr: "or_",
}


def mapped(function: Callable[..., Any], *trees: Tree) -> Tree:
    if isinstance(trees[0], tuple):
        return tuple(mapped(function, *parts) for parts in zip(*trees, strict=True))
    return function(*trees)


def leaves(tree: Tree) -> list[Any]:
    return [leaf for part in tree for leaf in leaves(part)] if isinstance(tree, tuple) else [tree]


def as_float(builder: ir.IRBuilder, value: ir.Value) -> Any:
    if value.type == DOUBLE:
        return value
    return builder.uitofp(value, DOUBLE) if value.type == BIT else builder.sitofp(value, DOUBLE)


def external(name: str, *kinds: ir.Type) -> Callable[..., Any]:
    """A primitive that calls a C function, of doubles unless `kinds` says otherwise."""

    def emit(builder: ir.IRBuilder, *arguments: ir.Value) -> Any:
        signature = ir.FunctionType(DOUBLE, kinds or [DOUBLE] * len(arguments))
        function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
        if not kinds:
            function.attributes.add("readnone")  # errno is of no interest
        given = [
            as_float(builder, a) if k == DOUBLE else a for a, k in zip(arguments, signature.args)
        ]
        return builder.call(function, given)

    return emit


for _name in floats.LIBRARY_FUNCTIONS:
    _is_intrinsic = _name in ("cos", "exp", "floor", "log", "sin", "sqrt")
    for _home in (math, floats):
        PRIMITIVES[getattr(_home, _name, math.nan)] = external(
            f"llvm.{_name}.f64" if _is_intrinsic else _name
        )
PRIMITIVES |= {
    abs: external("llvm.fabs.f64"),
    bool: lambda builder, x: x,
    floats.power: external("llvm.pow.f64"),
    floats.divide: lambda builder, x, y: builder.fdiv(as_float(builder, x), as_float(builder, y)),
}


def constant(value: object) -> Tree:
    if isinstance(value, tuple):
        return tuple(map(constant, value))
    if isinstance(value, bool | int | float):
        return (BIT if isinstance(value, bool) else WORD if isinstance(value, int) else DOUBLE)(
            value
        )
    return value


def _slot(builder: ir.IRBuilder, kind: ir.Type, count: int | None = None) -> Any:
    with builder.goto_entry_block():
        return builder.alloca(kind, count)


def _word(builder: ir.IRBuilder, results: ir.Value, k: int, kind: ir.Type) -> Any:
    return builder.bitcast(builder.gep(results, [WORD(k)]), kind.as_pointer())


def _invoke(
    builder: ir.IRBuilder, target: ir.Function, kinds: Tree, arguments: tuple[Tree, ...]
) -> Tree:
    results = _slot(builder, DOUBLE, len(leaves(kinds)))
    builder.call(target, [results, *leaves(arguments)])
    position = iter(range(len(leaves(kinds))))
    return mapped(lambda kind: builder.load(_word(builder, results, next(position), kind)), kinds)


def _kinds(tree: Tree) -> Tree:
    return mapped(lambda value: value.type, tree)


def _known(value: ir.Value) -> bool | int | None:
    """A truth value or a whole number, if it is known while the function is translated."""
    is_known = isinstance(value, ir.Constant) and value.type != DOUBLE
    return value.constant if is_known else None


def _specialised(arguments: Tree) -> Tree:
    """The types of some arguments. A known truth value stands for itself, and is not passed."""
    return mapped(
        lambda x: x.type if x.type != BIT or _known(x) is None else bool(_known(x)), arguments
    )


def call(builder: ir.IRBuilder, function: Callable[..., Any], arguments: tuple[Tree, ...]) -> Tree:
    """Emit a call, and the function itself if this module does not have it yet."""
    function = TWINS.get(function, function)
    if function in PRIMITIVES:
        return PRIMITIVES[function](builder, *arguments)
    known = builder.module.__dict__.setdefault("translated", {})
    key = function, _specialised(arguments)
    if key not in known:
        translator = _Translator(builder.module, function, key[1])
        known[key] = translator.function, translator.kinds
    target, kinds = known[key]
    passed = [x for x, kind in zip(leaves(arguments), leaves(key[1])) if not isinstance(kind, bool)]
    return _invoke(builder, target, kinds, tuple(passed))


def _declaration(module: ir.Module, symbol: str, arguments: Tree) -> Any:
    signature = ir.FunctionType(ir.VoidType(), [DOUBLE.as_pointer(), *leaves(_kinds(arguments))])
    return module.globals.get(symbol) or ir.Function(module, signature, symbol)


def export(
    module: ir.Module, symbol: str, function: Callable[..., Any], example: tuple[Any, ...]
) -> None:
    """Translate a function under a name that other modules can call."""
    translated = _Translator(module, function, _kinds(constant(example))).function
    exported = _declaration(module, symbol, constant(example))
    builder = ir.IRBuilder(exported.append_basic_block())
    builder.call(translated, exported.args)
    builder.ret_void()


def imported(symbol: str, example_result: object) -> Callable[..., Tree]:
    """A primitive that calls an exported function."""

    def emit(builder: ir.IRBuilder, *arguments: Tree) -> Tree:
        target = _declaration(builder.module, symbol, arguments)
        return _invoke(builder, target, _kinds(constant(example_result)), arguments)

    return emit


class _Translator:
    """One function, for one set of argument types. It writes its results through a pointer."""

    def __init__(
        self, module: ir.Module, function: Callable[..., Any], parameters: tuple[Tree, ...]
    ) -> None:
        source, name = source_of(function), function.__code__.co_name.strip("<>")
        passed = [kind for kind in leaves(parameters) if not isinstance(kind, bool)]
        signature = ir.FunctionType(ir.VoidType(), [DOUBLE.as_pointer(), *passed])
        self.function = ir.Function(module, signature, module.get_unique_name(f"{name}.rule"))
        self.function.linkage, self.outer = "internal", source.outer
        is_inlined = Way.INLINED in MARKED.get(function, Way.INLINED)
        self.function.attributes.add("alwaysinline" if is_inlined else "noinline")
        entry, body = (self.function.append_basic_block() for _ in range(2))
        ir.IRBuilder(entry).branch(body)
        self.builder = ir.IRBuilder(body)
        self.slots: dict[str, Tree] = {}
        self.exits: list[Any] = []
        self.kinds: Tree = None
        given = iter(self.function.args[1:])
        #: Parameters that are never assigned need no slot, and keep what is known of them.
        self.values: dict[str, Tree] = {}
        for name, kinds in zip(source.parameters, parameters, strict=True):
            value = mapped(lambda kind: BIT(kind) if isinstance(kind, bool) else next(given), kinds)
            if name in source.assigned:
                self.assign(ast.Name(name), value)
            else:
                self.values[name] = value
        self.block(source.body)
        self.builder.unreachable()

    def block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self.run(statement)

    def _leave(self, target: ir.Block | None = None) -> None:
        """End this block. Whatever follows in the source is unreachable."""
        self.builder.ret_void() if target is None else self.builder.branch(target)
        self.builder.position_at_end(self.function.append_basic_block())

    def _store(self, value: ir.Value, slot: ir.Value, kind: ir.Type) -> None:
        self.builder.store(as_float(self.builder, value) if kind == DOUBLE else value, slot)

    def assign(self, target: ast.expr, value: Tree) -> None:
        if isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, value, strict=True):
                self.assign(part, item)
            return
        assert isinstance(target, ast.Name)
        if target.id not in self.slots:
            self.slots[target.id] = mapped(lambda leaf: _slot(self.builder, leaf.type), value)
        mapped(
            lambda leaf, slot: self._store(leaf, slot, slot.allocated_type),
            value,
            self.slots[target.id],
        )

    def _bind(self, target: ast.expr, value: Tree) -> None:
        """The target of a loop that is written out. A known number may then index a tuple."""
        if isinstance(target, ast.Name):
            self.values[target.id] = value
        else:
            self.assign(target, value)

    def run(self, node: ast.stmt) -> None:
        builder = self.builder
        match node:
            case ast.Expr(ast.Call() as effect):
                self.value(effect)
            case ast.Expr(ast.Constant()):
                pass
            case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
                self.assign(target, self.value(value))
            case ast.AugAssign(target, operator, value):
                self.assign(target, self.value(ast.BinOp(target, operator, value)))
            case ast.Return(ast.expr() as value):
                result = self.value(value)
                self.kinds = self.kinds or mapped(lambda leaf: leaf.type, result)
                for k, (leaf, kind) in enumerate(
                    zip(leaves(result), leaves(self.kinds), strict=True)
                ):
                    self._store(leaf, _word(builder, self.function.args[0], k, kind), kind)
                self._leave()
            case ast.If(test, then, otherwise):
                condition = self.value(test)
                if _known(condition) is not None:
                    self.block(then if _known(condition) else otherwise)
                    return
                with builder.if_else(condition) as arms:
                    for arm, statements in zip(arms, (then, otherwise)):
                        with arm:
                            self.block(statements)
            case ast.For(target, ast.Tuple(items), body):
                for item in items:
                    self._bind(target, self.value(item))
                    self.block(body)
            case ast.For(target, ast.Call(ast.Name("range"), [count]), body):
                head, trip, end = (self.function.append_basic_block() for _ in range(3))
                self.assign(target, WORD(-1))
                builder.branch(head)
                builder.position_at_end(head)
                self.assign(target, builder.add(self.value(target), WORD(1)))
                builder.cbranch(
                    builder.icmp_signed("<", self.value(target), self.value(count)), trip, end
                )
                builder.position_at_end(trip)
                self.exits.append(end)
                self.block(body)
                builder.branch(head)
                builder.position_at_end(self.exits.pop())
            case ast.Break():
                self._leave(self.exits[-1])
            case _:
                raise SyntaxError(f"a rule cannot use `{ast.unparse(node)}`")

    def _choose(self, test: ir.Value, then: ast.expr, otherwise: ast.expr) -> Tree:
        """A select, so that loops vectorise, unless an arm calls something that may be slow."""
        if _known(test) is not None:
            return self.value(then if _known(test) else otherwise)
        calls = [n for arm in (then, otherwise) for n in ast.walk(arm) if isinstance(n, ast.Call)]
        if all(self.value(n.func) in (abs, floats.smaller, floats.larger) for n in calls):
            return mapped(
                lambda a, b: self.builder.select(test, a, b),
                self.value(then),
                self.value(otherwise),
            )
        result = ast.Name(f"choice {len(self.function.blocks)}")
        with self.builder.if_else(test) as arms:
            for arm, node in zip(arms, (then, otherwise)):
                with arm:
                    self.assign(result, self.value(node))
        return self.value(result)

    def _compare(self, operator: ast.cmpop, x: Tree, y: Tree) -> Any:
        builder = self.builder
        if isinstance(operator, ast.In):
            return functools.reduce(builder.or_, [self._compare(ast.Eq(), x, item) for item in y])
        symbol = _COMPARISONS[type(operator)]
        if isinstance(operator, ast.Eq) and None not in (_known(x), _known(y)):
            return BIT(_known(x) == _known(y))
        if DOUBLE not in (x.type, y.type):
            return builder.icmp_signed(symbol, x, y)
        compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        return compare(symbol, as_float(builder, x), as_float(builder, y))

    def value(self, node: ast.expr) -> Tree:
        builder = self.builder
        match node:
            case ast.Constant(value):
                return constant(value)
            case ast.Name(name) if name in self.values:
                return self.values[name]
            case ast.Name(name):
                return (
                    mapped(builder.load, self.slots[name])
                    if name in self.slots
                    else constant(self.outer[name])
                )
            case ast.Attribute(module, name):
                return constant(member(self.value(module), name))
            case ast.Tuple(items):
                return tuple(map(self.value, items))
            case ast.Subscript(owner, index):
                return self.value(owner)[_known(self.value(index))]
            case ast.Call(function, arguments, keywords) if self.value(function) is Shape:
                named = {str(keyword.arg): self.value(keyword.value) for keyword in keywords}
                return constant(Shape(*map(self.value, arguments), **named))
            case ast.Call(function, arguments, []):
                return call(builder, self.value(function), tuple(map(self.value, arguments)))
            case ast.UnaryOp(ast.Not(), operand):
                return builder.not_(self.value(operand))
            case ast.UnaryOp(ast.USub(), operand):
                return builder.fneg(as_float(builder, self.value(operand)))
            case ast.IfExp(test, then, otherwise):
                return self._choose(self.value(test), then, otherwise)
            case ast.BoolOp(operator, [first, *rest]):
                later = ast.BoolOp(operator, rest) if len(rest) > 1 else rest[0]
                if isinstance(operator, ast.And):
                    return self._choose(self.value(first), later, ast.Constant(False))
                return self._choose(self.value(first), ast.Constant(True), later)
            case ast.Compare(left, operators, others):
                values = [self.value(part) for part in (left, *others)]
                return functools.reduce(
                    builder.and_, map(self._compare, operators, values, values[1:])
                )
            case ast.BinOp(left, operator, right):
                x, y = self.value(left), self.value(right)
                if isinstance(x, tuple):
                    return x + y
                if DOUBLE not in (x.type, y.type) and type(operator) in _ON_INTEGERS:
                    return getattr(builder, _ON_INTEGERS[type(operator)])(x, y)
                return getattr(builder, _ON_FLOATS[type(operator)])(
                    as_float(builder, x), as_float(builder, y)
                )
        raise SyntaxError(f"a rule cannot use `{ast.unparse(node)}`")
