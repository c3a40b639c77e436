"""Drop the lines of a reverse sweep that reset an adjoint which nothing reads afterwards."""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import replace

from ..ir import Assign, Branch, Code, Group, Loop, assigned, expressions
from ..recursion import recursive
from .recording import names_read


@recursive
def pruned(codes: Sequence[Code], read_later: Set[str]) -> tuple[list[Code], set[str]]:
    """The code without those lines, and the names that are read before they are assigned."""
    kept, live = list[Code](), set(read_later)
    for code in reversed(codes):
        if isinstance(code, Group):
            body, live = pruned(code.body, live)
            code = replace(code, body=body)
        elif isinstance(code, Branch):
            then, if_true = pruned(code.then, live)
            otherwise, if_false = pruned(code.otherwise, live)
            code, live = Branch(code.test, then, otherwise), if_true | if_false
            if not (then or otherwise):
                continue
        elif isinstance(code, Loop):
            live |= names_read(code.body)
            code = replace(code, body=pruned(code.body, live)[0])
        elif isinstance(code, Assign):
            if code.value.kind == "runtime" and live.isdisjoint(assigned(code)):
                continue
            live -= assigned(code)
        live.update(*(node.reads for node in expressions(code)))
        kept.append(code)
    return kept[::-1], live
