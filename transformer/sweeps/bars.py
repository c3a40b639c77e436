"""The adjoint variables of a reverse sweep, and the statements that update them."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

from .. import making
from ..ir import Assign, Code, Plain, Sweep
from ..making import Runtime
from ..syntax import Node
from .primal import UNUSED, Derivatives, assignment, together
from .references import base_of, is_active, rebased
from .sums import Share


def _signed(share: Share) -> Node:
    return making.unary("-", share.amount) if share.is_negative else share.amount


def _sum(shares: Sequence[Share]) -> Node:
    def joined(total: Node, share: Share) -> Node:
        return making.binary(total, "-" if share.is_negative else "+", share.amount)

    return functools.reduce(joined, shares[1:], _signed(shares[0]))


class Bars:
    """An adjoint starts with its first share, and ends at the statement that made its value.

    That of an indexed array starts as zeros, and is updated in place. All others are values.
    """

    def __init__(self, sweep: Sweep, mc: Runtime) -> None:
        self.sweep, self.mc, self.names = sweep, mc, Derivatives(sweep, "_bar")
        #: the registers that have an adjoint now
        self.live: set[str] = set()
        #: those whose adjoint is another's, as for a term of a sum, and has no line yet
        self._aliases: dict[str, Node] = {}
        self.code: list[Code] = []

    def flushed(self) -> list[Code]:
        code, self.code = self.code, []
        return code

    def write_out_aliases(self, of: Node | None = None) -> None:
        """Give them their lines: all, or those of an adjoint that is about to change."""
        for name in [name for name, bar in self._aliases.items() if of in (None, bar)]:
            if (bar := self._aliases.pop(name, None)) is not None:
                self._set([name], bar)

    def _set(self, names: Sequence[str], value: Node) -> None:
        targets = [self.names[name] if name else UNUSED for name in names]
        for target in targets:
            self.write_out_aliases(target)
        self.code.append(assignment(targets or [UNUSED], value))
        self.live.update(filter(None, names))

    def start(self, names: Iterable[str]) -> None:
        for name in sorted(set(names) - self.live):
            zeros = self.mc("zeros_like", making.name(name))
            self._set([name], zeros if name in self.sweep.indexed else self.mc["ZERO"])

    def take(self, name: str, passed_on: bool = True) -> Node | None:
        """The finished adjoint of a value. With `passed_on`, others may get it as it is."""
        if name not in self.live:
            return None
        self.live.remove(name)
        bar = self._aliases.pop(name, None) or self.names[name]
        if passed_on and name in self.sweep.indexed:
            self.code.append(Assign(bar, self.mc("finished", bar)))
        return bar

    def take_all(
        self, names: Sequence[str], read: Sequence[Node], passed_on: bool = False
    ) -> list[Node]:
        """The adjoints of a statement's targets, safe from the updates of what it reads."""
        updated = {self.names[base_of(reference)] for reference in read}
        taken = []
        for name in names:
            if self._aliases.get(name) in updated:
                self._set([name], self._aliases.pop(name))
            bar = self.take(name, passed_on)
            assert bar is not None
            if name in self.sweep.indexed and bar in updated:
                self.code.append(
                    Assign(new := making.name(self.sweep.fresh(f"new_{bar.label}")), bar)
                )
                bar = new
            taken.append(bar)
        return taken

    def accumulator(self, argument: Node) -> Node:
        if not is_active(argument):
            return self.mc["DISCARD"]
        self.start([argument.label])
        return self.names[argument.label]

    def add(self, share: Share) -> None:
        name = base_of(share.reference)
        if name in self.sweep.indexed:
            self.start([name])
        if name in self._aliases:
            self._set([name], _sum([Share(UNUSED, self._aliases.pop(name)), share]))
        elif name in self.live:
            self.write_out_aliases(self.names[name])
            target, sign = rebased(share.reference, self.names[name]), "+-"[share.is_negative]
            if target.kind not in ("name", "subscript"):
                target = making.subscript(target, making.literal("..."))
            update = making.node("update", f"{{}} {sign}= {{}}", target, share.amount, label=sign)
            self.code.append(Plain(update))
        elif share.amount.kind == "name" and not share.is_negative:
            self._aliases[name] = share.amount
            self.live.add(name)
        else:
            self._set([name], _signed(share))

    def add_all(self, shares: Sequence[Share]) -> None:
        """In `a = a * b`, the old `a` takes over the adjoint that the shares are made from."""
        read = frozenset[str]().union(*(share.amount.reads for share in shares))
        own: dict[str, list[Share]] = {}
        for share in shares:
            name = base_of(share.reference)
            if self.names[name].label in read:
                own.setdefault(name, []).append(share)
            else:
                self.add(share)
        self.live.update(own)
        totals = {name: _sum(parts) for name, parts in own.items()}
        if changed := {
            name: total for name, total in totals.items() if total is not self.names[name]
        }:
            self._set(list(changed), together(list(changed.values())))

    def add_returned(self, arguments: Sequence[Node], call: Node) -> None:
        """Call a pullback, which returns a share for each of these arguments."""
        names, later = [], []
        for argument in arguments:
            name = argument.label if is_active(argument) else ""
            if name and (name in self.live or name in self.sweep.indexed or name in names):
                name = self.sweep.fresh(f"{name}_share")
                later.append((argument, name))
            names.append(name)
        self._set(names, call)
        for argument, name in later:
            self.live.remove(name)
            self.add(Share(argument, self.names[name]))
