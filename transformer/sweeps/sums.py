"""Sums and scalings of registers. They are written with operators, and need no slopes."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from typing import NamedTuple

from .. import making
from ..ir import Arm, Assign, Call, Code, Loop, Step, Store, Sweep, Unset, assigned, blocks
from ..recursion import recursive
from ..syntax import Node
from .references import base_of, is_active, item_of


def moves(target: Node, value: Node, registers: Container[str]) -> Iterator[tuple[Node, Node]]:
    """Each name that an assignment binds, with its own value if that shows, else with the whole."""
    is_flat = target.kind in ("tuple", "list") and all(t.kind == "name" for t in target.children)
    is_flat &= len({part.label for part in target.children}) == len(target.children)
    is_display = value.kind == "tuple" and not value.of_kind("starred")
    if is_flat and is_display and len(target.children) == len(value.children):
        yield from zip(target.children, value.children)
    elif is_flat and base_of(value) in registers:
        yield from ((name, item_of(value, k)) for k, name in enumerate(target.children))
    else:
        pending = [target]
        while pending:
            part = pending.pop()
            pending += part.children if part.kind in ("tuple", "list", "starred") else ()
            if part.kind == "name":
                yield part, value


def register_moves(code: Assign, sweep: Sweep) -> list[tuple[str, Node]]:
    pairs = moves(code.target, code.value, sweep.registers)
    return [(name.label, value) for name, value in pairs if name.label in sweep.registers]


class Share(NamedTuple):
    """What a reference gets of an adjoint."""

    reference: Node
    amount: Node
    is_negative: bool = False


def shares(linear: Node, adjoint: Node, is_negative: bool = False) -> Iterator[Share]:
    """The transpose of a linear expression, applied to its adjoint."""
    if not is_active(linear):
        return
    if base_of(linear):
        yield Share(linear, adjoint, is_negative)
    elif linear.kind in ("group", "unary"):
        yield from shares(linear.children[0], adjoint, is_negative != (linear.kind == "unary"))
    elif linear.operators[0] in "+-":
        yield from shares(linear.children[0], adjoint, is_negative)
        yield from shares(linear.children[1], adjoint, is_negative != (linear.operators == ("-",)))
    elif is_active(linear.children[0]):
        scaled = making.binary(adjoint, linear.operators[0], linear.children[1])
        yield from shares(linear.children[0], scaled, is_negative)
    else:
        scaled = making.binary(linear.children[0], "*", adjoint)
        yield from shares(linear.children[1], scaled, is_negative)


@recursive
def mapped(linear: Node, change: Callable[[Node], Node], keeps_constants: bool) -> Node | None:
    """The expression with each reference changed. Without constant terms, it may be nothing."""
    if not is_active(linear):
        return linear if keeps_constants else None
    if base_of(linear):
        return change(linear)
    if linear.kind in ("group", "unary"):
        inner = mapped(linear.children[0], change, keeps_constants)
        return making.unary("-", inner) if inner and linear.kind == "unary" else inner
    (operator,), keeps = linear.operators, keeps_constants or linear.operators[0] in "*/"
    left, right = (
        mapped(part, change, keeps_constants) if is_active(part) else part if keeps else None
        for part in linear.children
    )
    if left and right:
        return making.binary(left, operator, right)
    return making.unary("-", right) if right and operator == "-" else left or right


def references(linear: Node) -> list[Node]:
    return [share.reference for share in shares(linear, linear)]


def sums_in(code: Code, sweep: Sweep) -> list[Node]:
    """The expressions of a placed statement through which derivatives flow."""
    if isinstance(code, Assign):
        return [value for _, value in register_moves(code, sweep)]
    if isinstance(code, Step):
        return code.operands[: len(code.slopes or ())]
    if isinstance(code, Call):
        pairs = zip(code.sweep.parameters, code.arguments)
        return [value for parameter, value in pairs if code.sweep.is_register(parameter)]
    return [code.value] if isinstance(code, Store) else []


def references_in(code: Code, sweep: Sweep) -> list[Node]:
    return [reference for linear in sums_in(code, sweep) for reference in references(linear)]


@recursive
def live_before(codes: Sequence[Code], sweep: Sweep, after: set[str]) -> set[str]:
    """The registers whose derivatives this code may read, or leave for what reads `after`."""
    live = set(after)
    for code in reversed(codes):
        inner = [live_before(block, sweep, live) for block in blocks(code)]
        if isinstance(code, Loop) or (isinstance(code, Arm) and not code.always_runs):
            live = live.union(*inner)
        elif inner:
            live = set().union(*inner)
        else:
            live -= assigned(code) if isinstance(code, Unset) or hasattr(code, "target") else set()
            live.update(map(base_of, references_in(code, sweep)))
    return live
