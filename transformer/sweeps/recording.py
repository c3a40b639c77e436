"""What a reverse sweep needs from the forward sweep, and how it gets it.

The pullback is a closure, so outside loops it simply reads the names that it needs. A loop saves
those of its own in each trip, unless they can be worked out again. A name that is assigned again
before then is first copied.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence

from .. import making
from ..ir import (
    Arm,
    Assign,
    Code,
    Group,
    Loop,
    Plain,
    Sweep,
    assigned,
    assigned_in,
    expressions,
    flattened,
    with_nodes,
)
from ..making import Runtime, callee_of
from ..syntax import Node, target_names
from .primal import UNUSED, together
from .references import can_be_replayed

_WIDEST_RECORD = 72


def _unconditional(codes: Sequence[Code]) -> Iterator[Code]:
    for code in codes:
        if isinstance(code, Group) or (isinstance(code, Arm) and code.always_runs):
            yield from _unconditional(code.body)
        elif not isinstance(code, Loop):
            yield code


def names_read(codes: Sequence[Code]) -> set[str]:
    return {name for code in flattened(codes) for node in expressions(code) for name in node.reads}


def _record(names: Sequence[Node]) -> Node:
    """What a trip saves, on several lines if it is long."""
    lines = textwrap.wrap(" ".join(f"{name.label}," for name in names), _WIDEST_RECORD)
    if len(lines) < 2:
        return making.primary(together(names))
    form = "".join("\n    " + " ".join("{}," for _ in line.split()) for line in lines)
    return making.node("tuple", f"({form}\n)", *names)


class Region:
    """The body of a function or of a loop, while its statements are reversed from last to first."""

    def __init__(self, sweep: Sweep, body: list[Code], loop: Loop | None = None) -> None:
        self.sweep, self.body, self.loop = sweep, body, loop
        self.targets = assigned(loop) if loop else set()
        self.own = assigned_in(body) | self.targets
        #: Inner loops restore these in the pullback, so there they have other values.
        self.restored = assigned_in([code for code in flattened(body) if isinstance(code, Loop)])
        #: what a whole trip surely assigns
        self.sure = self.targets.union(*map(assigned, _unconditional(body)))
        #: the names that are assigned after the statement in hand
        self.later: set[str] = set()
        self.needed: set[str] = set()
        #: those of them that only the sweep assigns, each at one place
        self.made: set[str] = set()

    def keep(self, name: Node) -> Node:
        """Keep a name that the statement in hand assigns, and no other."""
        self.made.add(name.label)
        return name

    def provide(self, names: set[str], reverse: list[Code]) -> tuple[list[Code], list[Code]]:
        """Let reverse code read names as they are here. Returns the copies, and that code."""
        copies: dict[str, str] = {}
        for name in sorted(names - self.made):
            may_be_unset = self.loop and name in self.own and name not in self.sure
            if name in self.later or name in self.restored or may_be_unset:
                copies[name] = self.keep(making.name(self.sweep.fresh(f"{name}_was"))).label
            else:
                self.needed.add(name)
        if copies:
            reverse = [with_nodes(code, lambda node: node.with_names(copies)) for code in reverse]
        return [Assign(making.name(new), making.name(old)) for old, new in copies.items()], reverse

    def _replayed(self, counter: set[str]) -> list[Code]:
        """Assignments such as `j = i + 1`, which cost less to run again than to save."""
        codes, known, found = list(flattened(self.body)), set(counter), list[Assign]()
        for code in _unconditional(self.body):
            if isinstance(code, Assign) and code.target.kind == "name":
                name, value = code.target.label, code.value
                calls = {callee_of(part) for part in value.walk() if part.kind == "call"}
                is_cheap = calls <= {"builtins.len"} and value.reads & self.own <= known
                if is_cheap and can_be_replayed(value, self.sweep.registers):
                    if name not in self.targets and sum(name in assigned(c) for c in codes) == 1:
                        known.add(name)
                        found.append(code)
        replayed: list[Code] = []
        for code in reversed(found):
            if code.target.label in self.needed:
                self.needed = (self.needed - {code.target.label}) | code.value.reads
                replayed.insert(0, code)
        return replayed

    def loops(
        self, forward: list[Code], reverse: list[Code], mc: Runtime
    ) -> tuple[list[Code], Loop, list[Node]]:
        """The code of the loop, its reverse, and the new names that it leaves for that."""
        loop, sweep = self.loop, self.sweep
        assert loop is not None
        is_range = callee_of(loop.source) in ("builtins.range", "indices") and not loop.exits
        is_range &= (
            can_be_replayed(loop.source, sweep.registers) and not loop.source.reads & self.own
        )
        counter = loop.target if is_range and loop.target and loop.target.kind == "name" else None
        counted = set(target_names(counter)) - assigned_in(self.body) if counter else set()
        reverse = self._replayed(counted) + reverse
        saved = [
            making.name(name) for name in sorted((self.needed & self.own) - counted | self.made)
        ]
        before: list[Code] = []
        targets, sources = ([counter], [loop.source]) if counter else ([], [])
        left: list[Node] = []
        if saved:
            left.append(stack := making.name(sweep.fresh("saved")))
            # An arm that is skipped does not assign its slopes.
            unsure = sorted(self.made - set().union(*map(assigned, _unconditional(forward))))
            before += [Assign(making.name(name), mc["ZERO"]) for name in unsure]
            before.append(Assign(stack, making.list_of([])))
            record = _record(saved)
            forward = [*forward, Plain(making.call(making.attribute(stack, "append"), record))]
            targets, sources = [*targets, record], [*sources, stack]
        elif not counter:
            left.append(trips := making.name(sweep.fresh("trips")))
            before.append(Assign(trips, making.literal(0)))
            forward = [*forward, Plain(making.node("update", "{} += 1", trips, label="+"))]
            targets, sources = [UNUSED], [mc("indices", trips)]
        is_alone = len(targets) == 1 and len(saved) > 1 and "\n" not in targets[0].text
        backwards = Loop(
            together(saved if is_alone else targets), mc("backwards", *sources), reverse
        )
        return [*before, Loop(loop.target, loop.source, forward, loop.exits)], backwards, left
