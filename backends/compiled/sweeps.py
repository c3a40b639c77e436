"""The mechanical changes that a sweep needs before Numba compiles it. Each statement stays.

The tape, which Python finds by itself, becomes an argument. Numba cannot return a closure, so the
pullback becomes a function of its own, and the sweep returns the names that it reads.
"""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from numba import types

from ...runtime import checkpoints, places
from ...runtime.cells import primitives
from ...runtime.errors import BackendError
from ...runtime.registers.derivatives import ZERO
from ...runtime.registers.primitives import STEPS
from .cells import branches  # noqa: F401  (these four declare overloads)
from .cells import primitives as cell_primitives  # noqa: F401
from .checkpoints import forgetting, recomputing
from .jit import Body, Type, intrinsic, overload, stub
from .memory import Typed
from .numba_private import Context, Dispatcher, list_append, list_item
from .registers import operators  # noqa: F401
from .registers import primitives as register_primitives  # noqa: F401
from .registers.views import unpacked
from .rewriting import Rewriter, Rewritten
from .state import at
from .transfers import TAKING_THE_TAPE

TAPE = "_subtangent_tape"
#: Steps that cannot leave a domain need no line number.
_NEVER_FAIL = frozenset(
    "add sub mul neg iadd isub imul sum exp sin cos square select load store share add_bar "
    "take_bar get_dot set_dot if_ else_ end_if".split()
)
#: What only checks or notes a type that compiled code does not have.
_PASSING = (
    "accessed",
    "as_int",
    "as_double",
    "as_numpys",
    "as_bool",
    "as_numpy_bool",
    "items",
    "operand",
    "receiver",
)
_DROPPED = ("errstate", "logger", "no_iterators", "read_by", "single")
_UNSUPPORTED = {
    "assign_global": "it assigns a global",
    "cells.attribute": "an attribute of an object holds a variable",
    "cells.contains": "it has an `in` on a variable",
    "Trips": "it has a `while` on a variable",
    "try_": "it has a `try` on variables",
}
_WITH_TAPE = {*TAKING_THE_TAPE, *(step.function for step in STEPS.values())}
_counter = stub()


@overload(_counter)
def _counter_of_trip(trips: Type, k: Type) -> Body:
    return lambda trips, k: trips.start + k * trips.step


@intrinsic
def _record(context: Context, saved: types.List, k: Type) -> Typed:
    """`saved[k]`. Numba's own would count a reference to the list, which doubles a sweep's time."""
    return saved.dtype(saved, types.int64), list_item


@intrinsic
def _save(context: Context, saved: types.List, record: Type, trips: Type) -> Typed:
    """`saved.append(record)`. A list that grows step by step is copied again and again."""
    return (
        (types.none(saved, saved.dtype, types.int64), list_append) if saved.is_precise() else None
    )


class Converted(NamedTuple):
    function: Dispatcher
    #: of an adjoint. It takes the tape, its own arguments, and then what the sweep has returned.
    pullback: Dispatcher | None = None


def is_runtime(module: object) -> bool:
    return isinstance(module, ModuleType) and getattr(module, "sweep", None) is places.sweep


def _name(identifier: str) -> ast.Name:
    return ast.Name(identifier, ast.Load())


def _assigned(statements: list[ast.stmt]) -> set[str]:
    nodes = (node for statement in statements for node in ast.walk(statement))
    return {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}


class SweepRewriter(Rewriter):
    def __init__(self, space: dict[str, Any], convert: Callable[[FunctionType], Converted]) -> None:
        super().__init__(space)
        self.convert = convert
        #: for each name that holds a pullback, its function; and that of the latest call
        self.pullbacks: dict[str, ast.Name] = {}
        self.latest: ast.Name | None = None
        #: the lists that the pullback reads backwards
        self.stacks: set[str] = set()

    def functions(self, tree: ast.FunctionDef) -> list[ast.FunctionDef]:
        """The sweep, and its pullback if it has one."""
        ending = tree.body[-1]
        assert isinstance(ending, ast.Return) and isinstance(ending.value, ast.Tuple)
        inner, returned = tree.body[-2], ending.value.elts
        is_adjoint = isinstance(inner, ast.FunctionDef) and inner.name == getattr(
            returned[1], "id", ""
        )
        trees: list[Any] = [tree, tree.body.pop(-2)] if is_adjoint else [tree]
        own, sure = (
            _assigned(tree.body),
            _assigned([s for s in tree.body if isinstance(s, ast.Assign)]),
        )
        parameters = {parameter.arg for parameter in tree.args.args}
        if is_adjoint:
            read = {node.id for node in ast.walk(inner) if isinstance(node, ast.Name)}
            given = _assigned(trees[1].body) | {parameter.arg for parameter in trees[1].args.args}
            kept = sorted((read - given) & (own | parameters))
            calls = [node for node in ast.walk(inner) if isinstance(node, ast.Call)]
            loops = [call for call in calls if self._runtime_name(call.func) == "backwards"]
            self.stacks = {getattr(call.args[-1], "id", "") for call in loops}
            # A list of empty tuples has no size to Numba.
            returned[1] = ast.Tuple([*map(_name, kept), ast.Constant(0.0)], ast.Load())
            trees[1].args.args += [ast.arg(name) for name in (*kept, "_subtangent_end")]
            zero = self.inject("zero", ZERO)
            tree.body[:0] = [_assign(name, zero) for name in kept if name not in sure | parameters]
        for function in trees:
            self.generic_visit(function)
            function.args.args.insert(0, ast.arg(TAPE))
            self.checks_integers = False  # A pullback only repeats what the sweep has computed.
        return trees

    def _runtime_name(self, node: ast.AST | None) -> str:
        """The name within the runtime, as in "exp" or "cells.sort"."""
        path: list[str] = []
        while isinstance(node, ast.Attribute):
            path, node = [node.attr, *path], node.value
        return (
            ".".join(path)
            if isinstance(node, ast.Name) and is_runtime(self.space.get(node.id))
            else ""
        )

    def visit_Attribute(self, node: ast.Attribute) -> Rewritten:
        name = self._runtime_name(node)
        return self.inject(name, self.object(node)) if name else super().visit_Attribute(node)

    def visit_Assign(self, node: ast.Assign | ast.Expr) -> ast.AST | list[ast.AST]:
        name = self._runtime_name(getattr(node.value, "func", None))
        if name in _DROPPED:
            return ast.Pass()
        targets = getattr(node, "targets", [None])
        if isinstance(targets[0], ast.Tuple | ast.List) and not isinstance(node.value, ast.Tuple):
            is_rule = name and (name in STEPS or self.object(node.value.func) in _WITH_TAPE)  # type: ignore[attr-defined]
            node.value = node.value if is_rule else self.call("unpacked", unpacked, node.value)
        self.latest = None
        lines: list[ast.AST] = [self.generic_visit(node)]
        if self.latest and isinstance(targets[0], ast.Tuple):
            self.pullbacks[ast.unparse(targets[0].elts[-1])] = self.latest
        if self.checks_integers and name and name.removeprefix("cells.") not in _NEVER_FAIL:
            lines.insert(0, ast.Expr(self.call("at", at, _name(TAPE), ast.Constant(node.lineno))))
        return lines

    visit_Expr = visit_Assign

    def visit_For(self, node: ast.For) -> ast.AST | list[ast.AST]:
        if self._runtime_name(getattr(node.iter, "func", None)) != "backwards":
            return self._forward_loop(node)
        sources = [self.visit(source) for source in node.iter.args]  # type: ignore[attr-defined]
        names = [f"_subtangent_{node.lineno}_{k}" for k in range(len(sources) + 1)]
        getters = [
            ("record", _record) if isinstance(s, ast.Name) else ("counter", _counter)
            for s in sources
        ]
        items = [
            self.call(*getter, _name(name), _name(names[-1]))
            for getter, name in zip(getters, names)
        ]
        targets = node.target.elts if len(items) > 1 else [node.target]  # type: ignore[attr-defined]
        loop: Any = ast.parse(f"for {names[-1]} in 0: pass").body[0]
        loop.iter = self.call("downwards", _downwards, _name(names[0]))
        body = self.visit(ast.Module(node.body, [])).body
        loop.body = [
            *(ast.Assign([target], item, lineno=0) for target, item in zip(targets, items)),
            *body,
        ]
        return [*map(_assign, names, sources), loop]

    def _forward_loop(self, loop: ast.For) -> list[ast.AST]:
        """One that saves a record in each of a known number of trips makes room for all at once."""
        callee, last = getattr(loop.iter, "func", None), loop.body[-1]
        is_counted = callee and (
            self.object(callee) is range or self._runtime_name(callee) == "indices"
        )
        is_counted = is_counted and not any(isinstance(part, ast.Break) for part in ast.walk(loop))
        self.generic_visit(loop)
        match last:
            case ast.Expr(ast.Call(ast.Attribute(ast.Name(saved), "append"), [record])):
                if is_counted and saved in self.stacks:
                    trips, save = f"_subtangent_trips_{loop.lineno}", self.inject("save", _save).id
                    later = f"if len({saved}): {save}({saved}, {ast.unparse(record)}, len({trips}))"
                    # Numba learns the list's type from its own `append`.
                    loop.body[-1:] = ast.parse(f"{later}\nelse: {ast.unparse(last)}").body
                    source, loop.iter = loop.iter, _name(trips)
                    return [_assign(trips, source), loop]
        return [loop]

    def visit_With(self, node: ast.With) -> ast.AST | list[ast.AST]:
        if self._runtime_name(getattr(node.items[0].context_expr, "func", None)) != "rejecting":
            return self.generic_visit(node)
        # Whatever raises here ends the compiled call, and Python is asked what it means.
        return self.visit(ast.Module(node.body, [])).body  # type: ignore[no-any-return]

    def visit_Call(self, node: ast.Call) -> Rewritten:
        callee, name = self.object(node.func), self._runtime_name(node.func)
        if pullback := self.pullbacks.get(getattr(node.func, "id", "")):
            arguments = [
                _name(TAPE),
                *map(self.visit, node.args),
                ast.Starred(node.func, ast.Load()),
            ]
            return ast.Call(pullback, arguments, [])
        if places.is_sweep(callee):
            return self._sweep_call(callee.__name__, self.convert(callee), node.args)
        if callee is checkpoints.checkpointed:
            sweep = self.object(node.args[0])
            function, back = self.convert(sweep)
            converted = (
                Converted(*recomputing(function, back)) if back else Converted(forgetting(function))
            )
            return self._sweep_call(f"checkpointed_{sweep.__name__}", converted, node.args[1:])
        return self._runtime_call(node, name, callee) if name else super().visit_Call(node)

    def _sweep_call(self, name: str, converted: Converted, arguments: list[ast.expr]) -> ast.Call:
        call = self.call(name, converted.function, _name(TAPE), *map(self.visit, arguments))
        self.latest = converted.pullback and self.inject(f"back_{name}", converted.pullback)
        return call

    def _runtime_call(self, node: ast.Call, name: str, callee: Callable[..., Any]) -> ast.AST:
        arguments = node.args
        if name in _UNSUPPORTED:
            raise BackendError(_UNSUPPORTED[name])
        if name == "cells.call":
            index = getattr(self.object(arguments[0]), "_declared", None)
            if index is None:
                raise BackendError(
                    f"`{ast.unparse(arguments[0])}` is known only when the code runs"
                )
            given = [_name(TAPE), *map(self.visit, arguments[1:]), ast.Constant(float(index))]
            return self.call("elemental", primitives.elemental, *given)
        if name in ("snapshot", "constant"):  # It can change no global, and Python gives messages.
            arguments = arguments[:1]
        elif name in ("refuse", "reject"):
            arguments = []
        elif name == "lazily":
            self.doubts.add("a generator that is kept for later")
            return self.call("iter", iter, self.visit(arguments[0]))
        elif name == "ask":
            return self._asked(node)
        given = list(map(self.visit, arguments))
        if name in _PASSING:
            return given[0]
        function = getattr(callee, "with_tape", None) or inspect.unwrap(callee)
        if hasattr(callee, "with_tape") or function in _WITH_TAPE:
            given.insert(0, _name(TAPE))
        return self.call(name, getattr(function, "on_floats", function), *given)

    def _asked(self, node: Any) -> ast.AST:
        self.doubts.add("a question about a type")
        question, subject = node.args
        example = ast.Call(ast.Attribute(node.func.value, "example", ast.Load()), [subject], [])
        body = _Substitution(question.args.args[0].arg, example).visit(question.body)
        return self.visit(body)  # type: ignore[no-any-return]


_downwards = stub()
overload(_downwards)(lambda items: lambda items: range(len(items) - 1, -1, -1))


def _assign(name: str, value: ast.expr) -> ast.stmt:
    return ast.Assign([ast.Name(name, ast.Store())], value, lineno=0)


class _Substitution(ast.NodeTransformer):
    def __init__(self, name: str, value: ast.expr) -> None:
        self.name, self.value = name, value

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self.value if node.id == self.name else node
