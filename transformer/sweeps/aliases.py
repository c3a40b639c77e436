"""Arrays that a loop gives a new name in each trip, only to pick a few of their elements.

A register that is indexed gets an adjoint of its full size. After `pos = x[:n]` in a loop, each
trip would make one, and the reverse sweep would take quadratic time. Cells have no such cost.
"""

from __future__ import annotations

import collections
from collections.abc import Iterator, Sequence

from ..ir import Assign, Call, Code, Loop, Step, Sweep, blocks, expressions
from ..syntax import Node
from .references import base_of, is_part, picks_items
from .sums import moves

Name = tuple[Sweep, str]


def _with_depths(sweeps: Sequence[Sweep]) -> Iterator[tuple[Sweep, Code, int]]:
    """Each statement, and how many loops are around it, those of its callers too."""
    outer: dict[Sweep, int] = collections.defaultdict(int)
    for sweep in reversed(sweeps):  # Callers come first.
        pending = [(code, outer[sweep]) for code in sweep.body]
        while pending:
            code, depth = pending.pop()
            yield sweep, code, depth
            if isinstance(code, Call):
                outer[code.sweep] = max(outer[code.sweep], depth)
            pending += [(c, depth + isinstance(code, Loop)) for own in blocks(code) for c in own]


def _handed_on(sweep: Sweep, code: Code) -> Iterator[tuple[Name, Sweep, Node, bool]]:
    """A name, where its value comes from, and whether that needs an adjoint of its own."""
    if isinstance(code, Assign):
        for name, value in moves(code.target, code.value, sweep.registers):
            yield (sweep, name.label), sweep, value, True
    elif isinstance(code, Call):
        callee = code.sweep
        for parameter, argument in zip(callee.parameters, code.arguments):
            yield (callee, parameter.label), sweep, argument, argument.kind != "name"
        if code.target:
            targets = code.target.children if callee.returns_tuple else [code.target]
            for target, result in zip(targets, callee.results):
                yield (sweep, target.label), callee, result, True


def renamed_in_loops(sweeps: Sequence[Sweep]) -> Iterator[Name]:
    """All names of each array that is renamed more often than it is worked on as a whole."""
    aliases: dict[Name, set[Name]] = collections.defaultdict(set)
    renamed: dict[Name, int] = collections.defaultdict(int)
    worked: dict[Name, int] = collections.defaultdict(int)
    indexed: set[Name] = set()
    for sweep, code, depth in _with_depths(sweeps):
        parts = (part for node in expressions(code) for part in node.walk())
        indexed |= {(sweep, base_of(p)) for p in parts if p.kind == "subscript"}
        if isinstance(code, Step):
            for whole in filter(None, [code.target, *code.operands]):
                if not is_part(whole):
                    name = sweep, base_of(whole)
                    worked[name] = max(worked[name], depth)
        for name, owner, value, is_copied in _handed_on(sweep, code):
            if base_of(value) and not picks_items(value):
                aliases[name].add((owner, base_of(value)))
                aliases[owner, base_of(value)].add(name)
                renamed[name] = max(renamed[name], depth * is_copied)
    while aliases:
        group = [next(iter(aliases))]
        for name in group:
            group += aliases.pop(name, ())
        is_renamed_more = max(renamed[n] for n in group) > max(worked[n] for n in group)
        if is_renamed_more and not indexed.isdisjoint(group):
            yield from group
