"""Write a sum that is used once where it is used, as long as the line stays short."""

from __future__ import annotations

import collections

from ..ir import Assign, Code, Load, Step, Store, Sweep, assigned, blocks, expressions, flattened
from ..recursion import recursive
from ..syntax import Node
from .references import base_of, can_be_replayed, is_active
from .sums import mapped, references

_LONGEST = 56


def inline_sums(sweep: Sweep) -> None:
    codes = list(flattened(sweep.body))
    nodes = [*sweep.results, *(node for code in codes for node in expressions(code))]
    counts = collections.Counter(p.label for node in nodes for p in node.walk() if p.kind == "name")
    counts.update(name for code in codes for name in assigned(code))
    single = {name for name in sweep.temporaries & sweep.registers if counts[name] == 2}
    for block in [sweep.body, *(block for code in codes for block in blocks(code))]:
        _inline(block, single, sweep)


@recursive
def _can_wait(linear: Node, sweep: Sweep) -> bool:
    if base_of(linear):
        return True  # Its indices are stable.
    if not is_active(linear):
        return can_be_replayed(linear, sweep.registers)
    return all(_can_wait(part, sweep) for part in linear.children)


def _inline(block: list[Code], single: set[str], sweep: Sweep) -> None:
    waiting: dict[str, Assign] = {}
    inlined: set[Code] = set()

    def filled(linear: Node, most_terms: int) -> Node:
        room = _LONGEST - len(linear.text)

        def definition(reference: Node) -> Node:
            nonlocal room
            code = waiting.get(reference.label) if reference.kind == "name" else None
            if not code or len(code.value.text) > room or len(references(code.value)) > most_terms:
                return reference
            room -= len(code.value.text)
            inlined.add(waiting.pop(reference.label))
            return code.value

        return mapped(linear, definition, True) or linear

    for code in block:
        is_sum = isinstance(code, Assign) and code.target.label in sweep.registers
        if is_sum and isinstance(code, Assign):
            code.value = filled(code.value, _LONGEST)
        elif isinstance(code, Store):
            code.value = filled(code.value, 1)
        elif isinstance(code, Step) and code.slopes:  # Several terms would each apply the slopes.
            count = len(code.slopes)
            code.operands[:count] = [filled(operand, 1) for operand in code.operands[:count]]
        elif not isinstance(code, Load):
            waiting.clear()
        if not assigned(code) & sweep.registers <= sweep.temporaries:
            waiting.clear()
        for name in [name for name in waiting if waiting[name].value.reads & assigned(code)]:
            del waiting[name]
        if is_sum and isinstance(code, Assign) and code.target.label in single:
            if is_active(code.value) and _can_wait(code.value, sweep):
                waiting[code.target.label] = code
        for name in list(waiting)[:-8]:  # One that is far from its use reads better alone.
            del waiting[name]
    block[:] = [code for code in block if code not in inlined]
