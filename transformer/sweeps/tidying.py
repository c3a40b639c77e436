"""Make lowered code regular: no unused definitions, and tuples of results taken apart."""

from __future__ import annotations

import collections
from collections.abc import Sequence

from .. import making
from ..ir import Assign, Call, Code, Group, Plain, Sweep, assigned, blocks, expressions, flattened
from ..syntax import Node, Traits
from .references import is_active


def tidy(sweeps: Sequence[Sweep]) -> None:
    for sweep in sweeps:
        _drop_unused_definitions(sweep)
        _split_result(sweep)
        read = [node for code in flattened(sweep.body) for node in expressions(code)]
        sweep.taken = sweep.taken.union(*(node.reads for node in read))
    for sweep in sweeps:
        for block in _all_blocks(sweep):
            block[:] = [part for code in block for part in _matched(sweep, code)]


def _all_blocks(sweep: Sweep) -> list[list[Code]]:
    return [sweep.body, *(block for code in flattened(sweep.body) for block in blocks(code))]


def _drop_unused_definitions(sweep: Sweep) -> None:
    """A nested function that was transformed is not needed itself, nor an import only it used."""
    while True:
        codes = list(flattened(sweep.body))
        reads = {code: {n for node in expressions(code) for n in node.reads} for code in codes}
        uses = collections.Counter(name for names in reads.values() for name in names)
        uses.update(name for result in sweep.results for name in result.reads)
        unused = {
            code
            for code in codes
            if isinstance(code, Plain | Assign) and code.is_definition
            if all(uses[name] == (name in reads[code]) for name in assigned(code))
        }
        if not unused:
            return
        for block in _all_blocks(sweep):
            block[:] = [code for code in block if code not in unused]


def _split_result(sweep: Sweep) -> None:
    """`return a, b` gives two values, and no tuple that would need cells."""
    block = sweep.body
    while block and isinstance(block[-1], Group):
        block = block[-1].body
    last = block[-1] if block else None
    if sweep.returns_tuple or not (sweep.results and isinstance(last, Assign)):
        return
    name = sweep.results[0].label
    is_only = [code for code in flattened(sweep.body) if name in assigned(code)] == [last]
    if is_only and last.value.kind == "tuple" and not last.value.of_kind("starred"):
        sweep.results, sweep.returns_tuple = list(last.value.children), True
        block.pop()


def _matched(sweep: Sweep, code: Code) -> list[Code]:
    """A call gets one name for each value that its sweep returns."""
    if not isinstance(code, Call) or code.target is None:
        return [code]
    target, callee = code.target, code.sweep
    names = {part.label for part in target.children}
    if len(names) == len(callee.results) == len(target.children) and callee.returns_tuple:
        return [code]
    if target.kind == "name" and not callee.returns_tuple:
        return [code]

    def temporary(result: Node) -> Node:
        return making.name(sweep.temporary(), Traits(active=is_active(result)))

    if callee.returns_tuple:
        code.target = making.tuple_of(list(map(temporary, callee.results)))
    else:
        code.target = temporary(callee.results[0] if callee.results else target)
    return [code, Assign(target, code.target)]
