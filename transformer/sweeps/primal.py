"""What both modes share: the statements that compute the relaxations."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import NamedTuple

from .. import making
from ..ir import Assign, Code, Load, Plain, Step, Store, Sweep
from ..making import Runtime
from ..syntax import Node

UNUSED = making.name("_")


class Function(NamedTuple):
    """A generated function, ready to be printed."""

    name: str
    parameters: list[str]
    body: list[Code]
    result: Node | None
    #: of an adjoint: its reverse sweep
    pullback: Function | None = None


class Derivatives:
    """The names of the registers' derivatives, such as `x_bar` for `x`."""

    def __init__(self, sweep: Sweep, suffix: str) -> None:
        self._sweep, self._suffix = sweep, suffix
        self._names: dict[str, Node] = {}

    def __getitem__(self, register: str) -> Node:
        if register not in self._names:
            self._names[register] = making.name(self._sweep.fresh(register + self._suffix))
        return self._names[register]


def assignment(targets: Sequence[Node], value: Node, line: int = 0) -> Code:
    if all(target.label == "_" for target in targets):
        return Plain(value, line=line)
    target = making.tuple_of(targets, bare=True) if len(targets) > 1 else targets[0]
    return Assign(target, value, line=line)


def together(nodes: Sequence[Node]) -> Node:
    return making.tuple_of(nodes, bare=True) if len(nodes) > 1 else nodes[0]


def result_of(sweep: Sweep, items: Sequence[Node]) -> Node:
    """What a sweep returns, or the derivative of that."""
    if sweep.returns_tuple:
        return making.tuple_of(items)
    return items[0] if items else making.literal(None)


def computation(code: Step | Load | Store, mc: Runtime, needed: Container[str]) -> Code:
    """The call of a rule, a load or a store. Only the slopes and slots in `needed` get names."""

    def kept(name: Node) -> Node:
        return name if name.label in needed else UNUSED

    if isinstance(code, Load | Store):
        function = "load" if isinstance(code, Load) else "store" if code.is_fresh else "share"
        return assignment([code.target, kept(code.cells)], mc(function, code.value))
    if code.slopes is None:
        call = mc(f"cells.{code.operation}", *code.operands)
        return assignment([code.target or UNUSED], call, code.line)
    targets = [code.target or UNUSED, *map(kept, code.slopes)]
    return assignment(targets, mc(code.operation, *code.operands), code.line)


def called(function: Node, arguments: list[list[Node]], state: int | None, mc: Runtime) -> Node:
    """A call of a sweep, from what it is given for each parameter. `state` is that of `Call`."""

    def joined(parts: list[list[Node]]) -> list[Node]:
        return [node for part in parts for node in part]

    if state is None:
        return making.call(function, *joined(arguments))
    parts = [
        making.tuple_of(joined(part)) for part in (arguments[1 : 1 + state], arguments[1 + state :])
    ]
    return mc("checkpointed", function, *arguments[0], *parts)
