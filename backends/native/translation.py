"""Translate plain functions of numbers, tuples and arrays straight to LLVM IR.

Numba spends about a tenth of a second on every function, however small, and the rules and kernels
are some three hundred small functions. This does the same job for them in milliseconds.

A function that is given vectors runs in all their lanes at once. Where lanes take different paths,
each path runs under a mask. Such code may not write to an array, or return from a loop.
"""

from __future__ import annotations

import ast
import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from ...runtime.markers import MARKED, TWINS, Way
from ...runtime.rules.sources import source_of
from . import vectors
from .arrays import BYTES, Array, allocated, fill, free, part_of
from .expressions import Expressions
from .library import PRIMITIVES
from .trees import (
    BIT,
    DOUBLE,
    WORD,
    Tree,
    any_lane,
    constant,
    converted,
    declared,
    kinds_of,
    known,
    lanes_of,
    leaves,
    mapped,
    new_slot,
    selected,
    with_lanes,
)

Function = Callable[..., Any]
#: Each makes an array, which lasts until the function returns, and fills it with this.
_MAKERS: dict[object, float | None] = {np.empty: None, np.zeros: 0, np.ones: 1}
#: in instructions
_LARGEST_INLINED = 200


class Translated(NamedTuple):
    """It writes its results through a pointer. The word before them says if memory ran out."""

    function: ir.Function
    kinds: Tree
    may_fail: bool = False


def _result_pointers(builder: ir.IRBuilder, results: ir.Value, kinds: Tree) -> Tree:
    starts = itertools.accumulate((lanes_of(kind) or 1 for kind in leaves(kinds)), initial=0)
    return mapped(
        lambda kind: builder.bitcast(builder.gep(results, [WORD(next(starts))]), kind.as_pointer()),
        kinds,
    )


def invoke(
    builder: ir.IRBuilder, target: Translated, given: Sequence[ir.Value]
) -> tuple[Tree, ir.Value]:
    """Emit a call. Returns its results, and whether it has failed."""
    words = new_slot(builder, DOUBLE, 1 + sum(lanes_of(k) or 1 for k in leaves(target.kinds)))
    builder.call(target.function, [results := builder.gep(words, [WORD(1)]), *given])
    pointers = _result_pointers(builder, results, target.kinds)
    failed = (
        builder.fcmp_ordered("!=", builder.load(words), DOUBLE(0)) if target.may_fail else BIT(0)
    )
    return mapped(lambda pointer: builder.load(pointer, align=8), pointers), failed


def _specialised(arguments: Tree) -> Tree:
    """The types of some arguments. A known truth value stands for itself, and is not passed."""
    return mapped(
        lambda x: x.type if x.type != BIT or known(x) is None else bool(known(x)), arguments
    )


def _most_lanes(arguments: Tree) -> int:
    return max((lanes_of(getattr(x, "type", x)) for x in leaves(arguments)), default=0)


def call_under(
    builder: ir.IRBuilder, function: Function, arguments: tuple[Tree, ...], mask: ir.Value | None
) -> tuple[Tree, ir.Value]:
    """As `invoke`. It emits the function too, if this module does not have it yet."""
    lanes = _most_lanes(arguments)
    function = (vectors.TWINS if lanes else TWINS).get(function, function)
    if function in PRIMITIVES:
        return PRIMITIVES[function](builder, *arguments), BIT(0)
    done, kinds = builder.module.__dict__.setdefault("translated", {}), _specialised(arguments)
    if (function, kinds) not in done:
        done[function, kinds] = _Translator(builder.module, function, kinds).finished()
    passed = [x for x, kind in zip(leaves(arguments), leaves(kinds)) if not isinstance(kind, bool)]
    passed += [mask or converted(builder, BIT(1), with_lanes(BIT, lanes))] if lanes else []
    return invoke(builder, done[function, kinds], passed)


def call(builder: ir.IRBuilder, function: Function, arguments: tuple[Tree, ...]) -> Tree:
    """Of a function that makes no array."""
    return call_under(builder, function, arguments, None)[0]


def _declaration(module: ir.Module, symbol: str, arguments: Tree) -> ir.Function:
    return declared(
        module, symbol, ir.VoidType(), DOUBLE.as_pointer(), *leaves(kinds_of(arguments))
    )


def export(module: ir.Module, symbol: str, function: Function, example: tuple[Any, ...]) -> None:
    """Translate a function under a name that other modules can call."""
    translated = _Translator(module, function, kinds_of(constant(example))).finished()
    exported = _declaration(module, symbol, constant(example))
    builder = ir.IRBuilder(exported.append_basic_block())
    builder.call(translated.function, exported.args)
    builder.ret_void()


def imported(symbol: str, example_result: object) -> Callable[..., Tree]:
    """A primitive that calls an exported function."""

    def emit(builder: ir.IRBuilder, *arguments: Tree) -> Tree:
        target = _declaration(builder.module, symbol, arguments)
        translated = Translated(target, kinds_of(constant(example_result)))
        return invoke(builder, translated, leaves(arguments))[0]

    return emit


class _Loop(NamedTuple):
    next_trip: ir.Block
    end: ir.Block


class _Translator(Expressions):
    """One function, for one set of argument types."""

    def __init__(self, module: ir.Module, function: Function, parameters: tuple[Tree, ...]) -> None:
        super().__init__()
        self.source, self.lanes = source_of(function), _most_lanes(parameters)
        passed = [kind for kind in leaves(parameters) if not isinstance(kind, bool)]
        passed += [with_lanes(BIT, self.lanes)] if self.lanes else []
        signature = ir.FunctionType(ir.VoidType(), [DOUBLE.as_pointer(), *passed])
        name = module.get_unique_name(f"{function.__code__.co_name.strip('<>')}.rule")
        self.function, self.outer = ir.Function(module, signature, name), self.source.outer
        self.function.linkage, way = "internal", MARKED.get(function, Way.INLINED)
        if way & (Way.INLINED | Way.TRANSLATED):
            self.function.attributes.add("alwaysinline" if Way.INLINED in way else "noinline")
        entry, body, self.exit = (self.function.append_basic_block() for _ in range(3))
        ir.IRBuilder(entry).branch(body)
        self.builder = ir.IRBuilder(body)
        self.loops: list[_Loop] = []
        self.memory: list[ir.Value] = []
        self.result: Tree = None
        self.has_failed: ir.Value | None = None
        #: the lanes that run, and how many masked paths are open
        self.mask = new_slot(self.builder, passed[-1]) if self.lanes else None
        self.masked, self.has_masked_return = 0, False
        if self.mask:
            self.builder.store(self.function.args[-1], self.mask)
        given = iter(self.function.args[1:])
        for name, kinds in zip(self.source.parameters, parameters, strict=True):
            value = mapped(lambda kind: BIT(kind) if isinstance(kind, bool) else next(given), kinds)
            if name in self.source.assigned:
                self.assign(ast.Name(name), value)
            else:
                self.values[name] = value

    def finished(self) -> Translated:
        builder, results = self.builder, self.function.args[0]
        self.block(self.source.body)
        builder.branch(self.exit)
        builder.position_at_end(self.exit)
        for memory in self.memory:
            free(builder, builder.load(memory))
        values = mapped(builder.load, () if self.result is None else self.result)
        pointers = _result_pointers(builder, results, kinds_of(values))
        mapped(lambda value, pointer: builder.store(value, pointer, align=8), values, pointers)
        if self.has_failed:
            builder.store(builder.load(self.has_failed), builder.gep(results, [WORD(-1)]))
        builder.ret_void()
        # LLVM would inline it at its only call, and takes far longer over one large function.
        is_large = sum(len(block.instructions) for block in self.function.blocks) > _LARGEST_INLINED
        if is_large and "alwaysinline" not in self.function.attributes:
            self.function.attributes.add("noinline")
        return Translated(self.function, kinds_of(values), bool(self.has_failed))

    def _fail_if(self, failed: ir.Value) -> None:
        if known(failed) is None:
            self.has_failed = self.has_failed or new_slot(self.builder, DOUBLE)
            with self.builder.if_then(failed, likely=False):
                self.builder.store(DOUBLE(1), self.has_failed)
                self.builder.branch(self.exit)

    def call(self, function: Function, arguments: tuple[Tree, ...]) -> Tree:
        builder = self.builder
        if function not in _MAKERS:
            mask = self.mask and builder.load(self.mask)
            result, failed = call_under(builder, function, arguments, mask)
            self._fail_if(failed)
            return result
        shape = arguments[0] if isinstance(arguments[0], tuple) else arguments[:1]
        self.memory.append(slot := new_slot(builder, BYTES))
        free(builder, builder.load(slot))  # that of the last trip, in a loop
        array, memory = allocated(builder, shape, WORD if np.int64 in arguments[1:] else DOUBLE)
        builder.store(memory, slot)
        self._fail_if(builder.icmp_unsigned("==", memory, BYTES(None)))
        if _MAKERS[function] is not None:
            fill(builder, array, constant(_MAKERS[function]))
        return array

    # Assignments

    def _slots_for(self, value: Tree) -> Tree:
        """Among vectors, any float or truth value may come to differ between lanes."""
        return mapped(
            lambda x: new_slot(
                self.builder, with_lanes(x.type, self.lanes * (x.type in (BIT, DOUBLE)))
            ),
            value,
        )

    def _store(self, value: Tree, slots: Tree, is_masked: bool) -> None:
        builder = self.builder
        mask = builder.load(self.mask) if is_masked and self.mask else None
        for leaf, slot in zip(leaves(value), leaves(slots), strict=True):
            new = converted(builder, leaf, slot.allocated_type)
            builder.store(builder.select(mask, new, builder.load(slot)) if mask else new, slot)

    def assign(self, target: ast.expr, value: Tree) -> None:
        match target:
            case ast.Tuple(parts):
                for part, item in zip(parts, value, strict=True):
                    self.assign(part, item)
            case ast.Subscript(owner, index) if not self.masked:
                fill(
                    self.builder,
                    part_of(self.builder, self.value(owner), self.indices(index)),
                    value,
                )
            case ast.Name("_"):
                pass
            case ast.Name(name):
                self.values.pop(name, None)
                if name not in self.slots:
                    self.slots[name] = self._slots_for(value)
                self._store(value, self.slots[name], self.masked > 0)
            case _:
                raise SyntaxError(f"translated code cannot assign `{ast.unparse(target)}` here")

    # Paths

    def _leave(self, target: ir.Block) -> None:
        """End this path. Whatever follows in the source is unreachable."""
        if self.masked:
            self.builder.store(with_lanes(BIT, self.lanes)(None), self.mask)
        else:
            self.builder.branch(target)
            self.builder.position_at_end(self.function.append_basic_block())

    @contextlib.contextmanager
    def _under(self, mask: ir.Value) -> Iterator[None]:
        """A path for some lanes. It is skipped if there are none."""
        self.builder.store(mask, self.mask)
        self.masked += 1
        with self.builder.if_then(any_lane(self.builder, mask)):
            yield
        self.masked -= 1

    def _either(
        self, test: ir.Value, then: Callable[[], None], otherwise: Callable[[], None]
    ) -> None:
        builder = self.builder
        if not lanes_of(test.type):
            with builder.if_else(test) as arms:
                for arm, emit in zip(arms, (then, otherwise)):
                    with arm:
                        emit()
            return
        if not self.mask:
            raise SyntaxError("only a function that is given vectors may branch on one")
        before, after = builder.load(self.mask), []
        for holds, emit in ((test, then), (builder.not_(test), otherwise)):
            with self._under(builder.and_(before, holds)):
                emit()
            after.append(builder.load(self.mask))
        builder.store(builder.or_(*after), self.mask)

    def branched(self, test: ir.Value, then: ast.expr, otherwise: ast.expr) -> Tree:
        builder, slots = self.builder, list[Tree]()

        def keep(arm: ast.expr) -> None:
            value = self.value(arm)
            slots.append(own := mapped(lambda x: new_slot(builder, x.type), value))
            self._store(value, own, False)

        self._either(test, lambda: keep(then), lambda: keep(otherwise))
        return selected(builder, test, *(mapped(builder.load, own) for own in slots))

    def _trip(self, body: list[ast.stmt], end: ir.Block) -> None:
        self.loops.append(_Loop(self.function.append_basic_block(), end))
        self.block(body)
        self.builder.branch(next_trip := self.loops.pop().next_trip)
        self.builder.position_at_end(next_trip)

    def _loop(
        self, goes_on: Callable[[], ir.Value], start: Callable[[], None], body: list[ast.stmt]
    ) -> None:
        builder, before = self.builder, self.mask and self.builder.load(self.mask)
        head, trip, end = (self.function.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        test = goes_on()
        if self.mask:
            test = builder.and_(test, any_lane(builder, builder.load(self.mask)))
        builder.cbranch(test, trip, end)
        builder.position_at_end(trip)
        start()
        self.masked += bool(self.mask)  # The lanes that have left keep their values.
        self._trip(body, end)
        self.masked -= bool(self.mask)
        builder.branch(head)
        builder.position_at_end(end)
        if self.mask:
            builder.store(before, self.mask)

    def _count(
        self, ends: Sequence[ir.Value], start: Callable[[ir.Value], None], body: list[ast.stmt]
    ) -> None:
        builder, counter = self.builder, new_slot(self.builder, WORD)
        first, last, step = (WORD(0), *ends, WORD(1)) if len(ends) == 1 else (*ends, WORD(1))[:3]
        builder.store(first, counter)

        def begin() -> None:
            k = builder.load(counter)
            builder.store(builder.add(k, step, flags=["nsw"]), counter)
            start(k)

        symbol = "<" if step.constant > 0 else ">"
        self._loop(lambda: builder.icmp_signed(symbol, builder.load(counter), last), begin, body)

    def _for(self, target: ast.expr, source: ast.expr, body: list[ast.stmt]) -> None:
        builder = self.builder

        def start(item: Tree) -> None:
            masked, self.masked = self.masked, 0  # All lanes are at the same trip.
            self.assign(target, item)
            self.masked = masked

        if isinstance(source, ast.Call) and ast.unparse(source.func) == "range":
            self._count(list(map(self.value, source.args)), start, body)
        elif isinstance(items := self.value(source), Array):
            self._count(
                items.shape, lambda k: start(builder.load(builder.gep(items.data, [k]))), body
            )
        else:  # The loop is written out, so what is known of an item stays known.
            end = self.function.append_basic_block()
            for item in items:
                names = target.elts if isinstance(target, ast.Tuple) else [target]
                self.values.update(zip(map(ast.unparse, names), item if len(names) > 1 else [item]))
                self._trip(body, end)
            builder.branch(end)
            builder.position_at_end(end)

    def block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self.run(statement)

    def run(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign(targets, source):
                value = self.value(source)
                for target in targets:
                    self.assign(target, value)
            case ast.AnnAssign(target, _, ast.expr() as source):
                self.assign(target, self.value(source))
            case ast.AugAssign(target, sign, source):
                self.assign(target, self.operate(sign, self.value(target), self.value(source)))
            case ast.Expr(effect):
                self.value(effect)
            case ast.Return(source):
                value = self.value(source) if source else ()
                self.result = self._slots_for(value) if self.result is None else self.result
                self._store(value, self.result, self.has_masked_return or self.masked > 0)
                self.has_masked_return |= self.masked > 0
                self._leave(self.exit)
            case ast.If(test, then, otherwise):
                if known(condition := self.condition(test)) is not None:
                    self.block(then if known(condition) else otherwise)
                    return
                self._either(condition, lambda: self.block(then), lambda: self.block(otherwise))
                if self.has_masked_return and not self.masked:
                    with self.builder.if_then(
                        self.builder.not_(any_lane(self.builder, self.builder.load(self.mask)))
                    ):
                        self.builder.branch(self.exit)
            case ast.For(target, source, body):
                self._for(target, source, body)
            case ast.While(test, body):
                self._loop(lambda: self.condition(test), lambda: None, body)
            case ast.Break():
                self._leave(self.loops[-1].end)
            case ast.Continue() if not self.masked:
                self._leave(self.loops[-1].next_trip)
            case _:
                raise SyntaxError(f"translated code cannot use `{ast.unparse(node)}`")
