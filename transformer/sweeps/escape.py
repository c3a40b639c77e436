"""Escape analysis: which names are registers, and which hold cells.

A name holds cells if its object may be changed in place, if code that runs as written reads it
later, or if it gets what may be any object: an item of a list, say. `aliases` adds those that
would be slow. Every other name that depends on variables is a register, with its own derivative.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ...runtime.registers.primitives import OF_WHOLE_ARRAYS, STEPS
from ..ir import (
    Assign,
    Call,
    Code,
    Loop,
    Plain,
    Step,
    Sweep,
    assigned_in,
    expressions,
    flattened,
)
from ..making import callee_of
from ..syntax import Node
from .aliases import renamed_in_loops
from .references import LAZY, active_names, base_of, is_active, is_part, item_of, used_parts
from .sums import moves, references_in


def is_cells(node: Node, sweep: Sweep) -> bool:
    return base_of(node) not in sweep.registers and is_active(node)


def is_on_cells(step: Step, sweep: Sweep) -> bool:
    """Whether a step works on cells directly. All others load and store."""
    if step.operation not in STEPS or step.takes_lists or not sweep.may_use_registers:
        return True
    # These may get lists and objects, which no register can take.
    is_choice = step.operation in ("select", "select_shared")
    whole = step.operands[is_choice:] if is_choice or step.operation in OF_WHOLE_ARRAYS else ()
    return any(is_cells(operand, sweep) for operand in whole)


def iterated(target: Node, source: Node) -> Iterator[tuple[Node, Node]]:
    """Each part of a loop's target with its own iterable, through enumerate, zip and reversed."""
    callee, arguments = callee_of(source), source.children[1:]
    parts = target.children if target.kind == "tuple" and not target.of_kind("starred") else ()
    is_plain = not source.of_kind("starred", "keyword")
    if callee == "builtins.reversed" and is_plain:
        yield from iterated(target, arguments[0])
    elif callee == "builtins.enumerate" and is_plain and len(parts) == 2:
        yield from iterated(parts[1], arguments[0])
    elif callee == "builtins.zip" and is_plain and len(parts) == len(arguments):
        for part, argument in zip(parts, arguments):
            yield from iterated(part, argument)
    else:
        yield target, source


def results_of(call: Call) -> list[tuple[Node, Node]]:
    """Each name that a call assigns, with what the callee returns for it."""
    if call.target is None:
        return []
    targets = call.target.children if call.sweep.returns_tuple else [call.target]
    return list(zip(targets, call.sweep.results))


def _held_by_name(node: Node) -> set[str]:
    """The names that must be objects, since code reads them when we cannot store them first."""
    if node.kind in ("def", "lambda", "class", "try", "with", "match"):
        return set(node.reads | node.binds)
    if node.kind in LAZY:
        inner = [part for part in node.walk() if part.kind == "lambda"]
        return active_names(node).union(*(part.reads for part in inner))
    return set().union(*map(_held_by_name, used_parts(node)))


def _candidates(sweep: Sweep) -> set[str]:
    nodes, cells = [*sweep.parameters, *sweep.results], set[str]()
    for code in flattened(sweep.body):
        nodes += [*expressions(code), *filter(None, [getattr(code, "target", None)])]
        if isinstance(code, Plain) and code.node.kind != "update":
            cells |= code.node.binds
        if isinstance(code, Step) and code.operation == "identical":
            cells = cells.union(*map(active_names, code.operands))
    names = [part for node in nodes for part in node.walk() if part.traits.active]
    cells = cells.union(*map(_held_by_name, nodes), (n.label for n in names if n.traits.written))
    return {name.label for name in names} - cells


def _given_cells(target: Node, value: Node, sweep: Sweep) -> set[str]:
    pairs = list(moves(target, value, sweep.registers))
    if base_of(value) in sweep.registers and target.kind != "name":
        is_unpacked = all(name.label in sweep.registers for name, _ in pairs)
        return (
            set()
            if is_unpacked and all(part is not value for _, part in pairs)
            else {name.label for name, _ in pairs}
        )
    return {
        name.label
        for name, part in pairs
        # A constant that makes its name active is an object that variables are put into.
        if base_of(part) not in sweep.registers and (name.traits.active or is_active(part))
    }


def _escapes(code: Code, sweep: Sweep) -> Iterator[tuple[Sweep, set[str]]]:
    """The names that this statement gives cells to."""
    if isinstance(code, Assign):
        yield sweep, _given_cells(code.target, code.value, sweep)
    elif isinstance(code, Step) and code.target and is_on_cells(code, sweep):
        yield sweep, {code.target.label}
    elif isinstance(code, Loop) and code.target:
        for target, source in iterated(code.target, code.source):
            is_register = base_of(source) in sweep.registers
            yield sweep, _given_cells(target, item_of(source, 0) if is_register else source, sweep)
    elif isinstance(code, Call):
        callee, pairs = code.sweep, zip(code.sweep.parameters, code.arguments)
        yield callee, {name.label for name, value in pairs if is_cells(value, sweep)}
        yield sweep, {name.label for name, value in results_of(code) if is_cells(value, callee)}


def find_registers(sweeps: Sequence[Sweep]) -> None:
    for sweep in sweeps:
        sweep.registers, sweep.may_use_registers = _candidates(sweep), True
        if sweep.is_called_with_cells:
            sweep.registers -= {parameter.label for parameter in sweep.parameters}
    for sweep, name in list(renamed_in_loops(sweeps)):
        sweep.registers.discard(name)
    is_settled = False
    while not is_settled:
        is_settled = True
        for sweep in sweeps:
            for code in flattened(sweep.body):
                for owner, names in _escapes(code, sweep):
                    is_settled &= owner.registers.isdisjoint(names)
                    owner.registers -= names


def find_indexed(sweeps: Sequence[Sweep]) -> None:
    """Find the arrays whose adjoints get indexed updates, in their own sweep or in a callee."""
    for sweep in sweeps:
        parts = [ref for code in flattened(sweep.body) for ref in references_in(code, sweep)]
        sweep.indexed = {base_of(reference) for reference in parts if is_part(reference)}
        sweep.rebound = assigned_in(sweep.body)
    calls = [(s, code) for s in sweeps for code in flattened(s.body) if isinstance(code, Call)]
    is_settled = False
    while not is_settled:
        is_settled = True
        for sweep, call in calls:
            for parameter, argument in zip(call.sweep.parameters, call.arguments):
                name = base_of(argument) if call.sweep.accumulates(parameter) else ""
                if name and name not in sweep.indexed:
                    sweep.indexed.add(name)
                    is_settled = False
