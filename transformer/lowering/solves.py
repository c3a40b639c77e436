"""Calls that solve. What they solve becomes a helper, which the runtime records."""

from __future__ import annotations

from ...runtime.solves import solver_named
from .. import making, syntax
from ..analysis.activity import ACTIVE, MIXED, Fact
from ..references import Definition
from ..syntax import Node
from . import arguments
from .builder import Builder, Operand
from .operands import bare, lower_all, rewrapped
from .unknown import call_at_run_time

#: They start from a guess. With each, the keyword of its function.
_GUESSING = {"fsolve": "func", "newton": "func", "root": "fun", "fixed_point": "func"}


def solves(dotted: str) -> bool:
    last = dotted.rpartition(".")[2]
    return bool(solver_named(dotted)) or (
        dotted.startswith("scipy.optimize.") and last in _GUESSING
    )


def _position(node: Node, position: int, *keywords: str) -> int | None:
    """Which argument of the call a parameter gets."""
    for k, part in enumerate(node.children[1:]):
        if part.label in keywords if part.kind == "keyword" else k == position:
            return k
    return None


def lower(b: Builder, node: Node, dotted: str) -> Operand:
    name, last = solver_named(dotted), dotted.rpartition(".")[2]
    values = lower_all(b, node.children[1:])
    first = _position(node, 0, "f", "residual", "objective", *_GUESSING.values())
    rest = _position(node, 1 if name == "root_scalar" else 2 if not name else 3, "args")
    if not name and max(map(b.level, values), default=0):
        texts = [
            bare(Operand(node.children[1 + k])).node.text for k in (first, rest) if k is not None
        ]
        call = ", ".join([*texts[:1], "lower", "upper", *(f"args={text}" for text in texts[1:])])
        reason = f"`{last}` starts from a guess, so nothing says which root is meant"
        return b.refuse(
            node, reason, f"Give the root a box: subtangent.root({' '.join(call.split()):.200})"
        )
    if first is not None and max(map(b.level, values)) and not node.of_kind("starred"):
        given = None if rest is None else bare(values[rest])
        if helper := _helper(b, node, bare(values[first]), given):
            values[first] = rewrapped(values[first], helper)
            if rest is not None and name != "argmin":  # Its constraints may want them too.
                values[rest] = rewrapped(values[rest], Operand(making.tuple_of([])))
    return call_at_run_time(b, node, Operand(b.verbatim(node.children[0])), values)


def _helper(b: Builder, node: Node, function: Operand, given: Operand | None) -> Operand | None:
    """A sweep of the function with its further arguments, if they are written out."""
    definition, items = function.fact.reference, list[Operand]()
    if given:
        if given.node.kind != "tuple" or given.fact.items is None or given.effect:
            return None
        items = [Operand(*pair) for pair in zip(given.node.children, given.fact.items)]
    if (
        not isinstance(definition, Definition)
        or (captured := arguments.captured_by(b, definition)) is None
    ):
        return None
    unknown = Operand(making.name("z"), Fact(ACTIVE, b.site(node, "unknown")))
    call = syntax.call(node, node.children[0], [node.children[0]] * (1 + len(items)))
    operands = arguments.bound(b, call, definition, [], [unknown, *items])
    if not operands or operands[0].node is not unknown.node:
        return None
    operands, facts = arguments.with_captured(b, definition, operands, captured)
    summary = b.analysis.specialise(definition, facts, captured, node, True, with_cells=True)
    b.blocking += summary.blocking
    b.notes.helpers.append(summary.sweep)
    sites = frozenset().union(*(b.heap.reach(operand.fact) for operand in operands[1:]))
    made = b.mc("helper", making.name(summary.sweep.forward), *(x.node for x in operands[1:]))
    return Operand(made, Fact(MIXED, sites))
