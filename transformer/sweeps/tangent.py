"""Forward mode: after each statement comes its derivative, `y_dot = y_by_x @ x_dot`."""

from __future__ import annotations

import functools
from dataclasses import replace

from .. import making
from ..ir import Arm, Assign, Branch, Call, Code, Group, Load, Loop, Step, Store, Sweep, Unset
from ..making import Runtime
from ..recursion import recursive
from ..syntax import Node
from .escape import results_of
from .primal import (
    UNUSED,
    Derivatives,
    Function,
    assignment,
    called,
    computation,
    result_of,
    together,
)
from .references import base_of, is_active, rebased
from .sums import live_before, mapped, register_moves


def tangent_of(sweep: Sweep, mc: Runtime) -> Function:
    return _Tangent(sweep, mc).function()


class _Tangent:
    """It goes backwards through the code, so that it knows which derivatives are read later."""

    def __init__(self, sweep: Sweep, mc: Runtime) -> None:
        self.sweep, self.mc, self.dots = sweep, mc, Derivatives(sweep, "_dot")
        self.live: set[str] = set()

    def function(self) -> Function:
        sweep, parameters, starts = self.sweep, [], list[Code]()
        is_register = [base_of(result) in sweep.registers for result in sweep.results]
        dots = [
            self._dot(r) if own else self.mc["ZERO"] for r, own in zip(sweep.results, is_register)
        ]
        body = self._block(sweep.body)
        for parameter in sweep.parameters:
            name, dot = parameter.label, self.dots[parameter.label]
            parameters += [name, dot.label] if sweep.is_register(parameter) else [name]
            if name in self.live and not sweep.is_register(parameter):
                starts.append(Assign(dot, self.mc["ZERO"]))
            elif name in self.live and not sweep.accumulates(parameter):
                starts += self._spread(name)
        result = together([result_of(sweep, sweep.results), result_of(sweep, dots)])
        return Function(sweep.forward, parameters, starts + body, result)

    def _dot(self, linear: Node) -> Node:
        def dot(reference: Node) -> Node:
            self.live.add(name := base_of(reference))
            return rebased(reference, self.dots[name])

        return mapped(linear, dot, False) or self.mc["ZERO"]

    def _takes(self, name: str) -> bool:
        """Whether the derivative of a name that is assigned here is read later."""
        is_read = name in self.live
        self.live.discard(name)
        return is_read

    def _spread(self, name: str) -> list[Code]:
        """A sum with a constant array broadcasts, and an index needs the whole shape."""
        if name not in self.sweep.indexed:
            return []
        return [Assign(self.dots[name], self.mc("spread", self.dots[name], making.name(name)))]

    def _block(self, codes: list[Code]) -> list[Code]:
        parts = [self._statement(code) for code in reversed(codes)]
        return [code for part in reversed(parts) for code in part]

    def _optional(self, body: list[Code], after: set[str]) -> list[Code]:
        self.live = set(after)
        code = self._block(body)
        self.live |= after
        return code

    @recursive
    def _statement(self, code: Code) -> list[Code]:
        match code:
            case Group() | Arm(always_runs=True):
                return [replace(code, body=self._block(code.body))]
            case Arm():
                return [replace(code, body=self._optional(code.body, self.live))]
            case Loop():
                head = live_before([code], self.sweep, self.live)
                return [replace(code, body=self._optional(code.body, head))]
            case Branch():
                after, then = set(self.live), self._block(code.then)
                before_then, self.live = self.live, after
                otherwise = self._block(code.otherwise)
                self.live |= before_then
                return [Branch(code.test, then, otherwise)]
            case Unset() if self._takes(code.target.label):
                return [code, Assign(self.dots[code.target.label], self.mc["ZERO"])]
            case Assign():
                return self._assign(code)
            case Call():
                return self._call(code)
            case Step() | Load() | Store():
                return self._step(code)
        return [code]

    def _assign(self, code: Assign) -> list[Code]:
        pairs = [pair for pair in register_moves(code, self.sweep) if self._takes(pair[0])]
        if not pairs:
            return [code]
        dots, values = [self.dots[name] for name, _ in pairs], [self._dot(v) for _, v in pairs]
        spreads = [
            line
            for name, value in pairs
            if is_active(value) and base_of(value) not in self.sweep.indexed
            for line in self._spread(name)
        ]
        if code.target.kind == "name":
            both = Assign(together([code.target, *dots]), together([code.value, *values]))
            return [both, *spreads]
        return [code, Assign(together(dots), together(values)), *spreads]

    def _step(self, code: Step | Load | Store) -> list[Code]:
        if isinstance(code, Store):
            derivative = assignment([UNUSED], self.mc("set_dot", code.cells, self._dot(code.value)))
            return [computation(code, self.mc, [code.cells.label]), derivative]
        if code.target is None or not self._takes(code.target.label):
            return [computation(code, self.mc, [])]
        if isinstance(code, Load):
            needed, value = [code.cells], self.mc("get_dot", code.cells)
        else:
            pairs = [pair for pair in zip(code.slopes or (), code.operands) if is_active(pair[1])]
            terms = [making.binary(slopes, "@", self._dot(operand)) for slopes, operand in pairs]
            needed = [slopes for slopes, _ in pairs]
            value = functools.reduce(
                lambda a, b: making.binary(a, "+", b), terms or [self.mc["ZERO"]]
            )
        own = computation(code, self.mc, [name.label for name in needed])
        return [own, Assign(self.dots[code.target.label], value)]

    def _call(self, call: Call) -> list[Code]:
        callee, names = call.sweep, [name.label for name, _ in results_of(call)]
        read = [name for name in names if self._takes(name)]
        dots = result_of(callee, [self.dots[n] if n in read else UNUSED for n in names] or [UNUSED])
        arguments = [
            [argument, self._dot(argument)] if callee.is_register(parameter) else [argument]
            for parameter, argument in zip(callee.parameters, call.arguments)
        ]
        value = called(making.name(callee.forward), arguments, call.state, self.mc)
        own = assignment([making.primary(call.target or UNUSED), dots if read else UNUSED], value)
        return [own, *(line for name in read for line in self._spread(name))]
