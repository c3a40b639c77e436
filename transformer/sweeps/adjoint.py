"""The adjoint: a forward sweep, and a pullback that holds the reverse sweep."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from .. import making
from ..ir import (
    Arm,
    Assign,
    Attempt,
    Branch,
    Call,
    Code,
    Group,
    Load,
    Loop,
    Step,
    Store,
    Sweep,
    Unset,
    assigned,
    assigned_in,
)
from ..making import Runtime
from ..recursion import recursive
from .bars import Bars
from .escape import results_of
from .primal import UNUSED, Function, assignment, called, computation, result_of, together
from .pruning import pruned
from .recording import Region, names_read
from .references import base_of, can_be_replayed, is_active
from .sums import Share, live_before, references, register_moves, shares

#: the forward code of a statement, and its reverse
Both = tuple[list[Code], list[Code]]


def adjoint_of(sweep: Sweep, mc: Runtime) -> Function:
    return _Adjoint(sweep, mc).function()


class _Adjoint:
    def __init__(self, sweep: Sweep, mc: Runtime) -> None:
        self.sweep, self.mc = sweep, mc
        self.bars, self.region = Bars(sweep, mc), Region(sweep, sweep.body)
        self.locals = self.region.own | {parameter.label for parameter in sweep.parameters}

    def function(self) -> Function:
        sweep, bars = self.sweep, self.bars
        seeded = [base_of(r) if base_of(r) in sweep.registers else "" for r in sweep.results]
        seeds = [bars.names[name] if name else UNUSED for name in seeded]
        seed, starts = seeds[0] if seeds and not sweep.returns_tuple else UNUSED, list[Code]()
        if sweep.returns_tuple and any(seeded):
            seed = making.name(sweep.fresh("result_bar"))
            starts.append(Assign(making.tuple_of(seeds, bare=True), seed))
        in_place = [p.label for p in sweep.parameters if sweep.accumulates(p)]
        bars.live.update(filter(None, seeded), in_place)
        forward, reverse = self._block(sweep.body)
        returned = [bars.take(p.label) or self.mc["ZERO"] for p in sweep.returned_parameters()]
        pullback = Function(
            sweep.fresh("pullback"),
            [seed.label, *(bars.names[name].label for name in in_place)],
            pruned(starts + reverse + bars.flushed(), {n for bar in returned for n in bar.reads})[
                0
            ],
            together(returned) if returned else None,
        )
        result = together([result_of(sweep, sweep.results), making.name(pullback.name)])
        return Function(
            sweep.adjoint, [p.label for p in sweep.parameters], forward, result, pullback
        )

    def _provided(self, reverse: list[Code]) -> Both:
        """Copies of the names that this reverse code reads, where they are needed, and the code."""
        return self.region.provide(names_read(reverse) & self.locals, reverse)

    def _block(self, codes: list[Code]) -> Both:
        parts = [self._statement(code) for code in reversed(codes)]
        forward = [code for own, _ in reversed(parts) for code in own]
        return forward, [code for _, own in parts for code in own]

    @recursive
    def _statement(self, code: Code) -> Both:
        if isinstance(code, Group | Arm) and getattr(code, "always_runs", True):
            forward, reverse = self._block(code.body)
            is_quoted = reverse and isinstance(code, Group)
            return [replace(code, body=forward)], [
                replace(code, body=reverse)
            ] if is_quoted else reverse
        if isinstance(code, Branch | Arm):
            return self._branch(code)
        if isinstance(code, Loop):
            return self._loop(code)
        own = self._simple(code)
        self.region.later |= assigned(code)
        copies, reverse = self._provided(self.bars.flushed())
        return [*copies, own], reverse

    def _simple(self, code: Code) -> Code:
        """Reverse a statement that has no blocks. Returns its forward code."""
        bars, mc = self.bars, self.mc
        if isinstance(code, Unset):
            bars.take(code.target.label)
        elif isinstance(code, Assign):
            pairs = [pair for pair in register_moves(code, self.sweep) if pair[0] in bars.live]
            read = [reference for _, value in pairs for reference in references(value)]
            taken = bars.take_all([name for name, _ in pairs], read, passed_on=True)
            bars.add_all([s for (_, value), bar in zip(pairs, taken) for s in shares(value, bar)])
        elif isinstance(code, Store):
            amount = mc("take_bar", self.region.keep(code.cells))
            bars.add_all(list(shares(code.value, amount)))
        elif isinstance(code, Load) and (bar := bars.take(code.target.label)):
            bars.code.append(assignment([UNUSED], mc("add_bar", self.region.keep(code.cells), bar)))
        elif isinstance(code, Step) and code.target and code.target.label in bars.live:
            self._rule(code, code.target.label)
        elif isinstance(code, Call):
            return self._call(code)
        return (
            computation(code, mc, self.region.made)
            if isinstance(code, Step | Load | Store)
            else code
        )

    def _rule(self, step: Step, target: str) -> None:
        pairs = [pair for pair in zip(step.slopes or (), step.operands) if is_active(pair[1])]
        read = [reference for _, operand in pairs for reference in references(operand)]
        (bar,) = self.bars.take_all([target], read)
        found: list[Share] = []
        for slopes, operand in pairs:
            transposed = making.attribute(self.region.keep(slopes), "T")
            found += shares(operand, making.binary(transposed, "@", bar))
        self.bars.add_all(found)

    def _call(self, call: Call) -> Code:
        bars, callee = self.bars, call.sweep
        assert call.pullback is not None
        given = {p.label: value for p, value in zip(callee.parameters, call.arguments)}
        read = [given[p.label] for p in callee.parameters if callee.is_register(p)]
        names = [name.label for name, _ in results_of(call)]
        live = [name for name in names if name in bars.live]
        taken = dict(zip(live, bars.take_all(live, list(filter(is_active, read)), passed_on=True)))
        count = len(callee.results) if callee.returns_tuple else 1
        seeds = [taken.get(name, self.mc["ZERO"]) for name in names or [""] * count]
        in_place = [
            bars.accumulator(given[p.label]) for p in callee.parameters if callee.accumulates(p)
        ]
        pulled = making.call(self.region.keep(call.pullback), result_of(callee, seeds), *in_place)
        bars.add_returned([given[p.label] for p in callee.returned_parameters()], pulled)
        arguments = [[argument] for argument in call.arguments]
        value = called(making.name(callee.adjoint), arguments, call.state, self.mc)
        return assignment([making.primary(call.target or UNUSED), call.pullback], value)

    def _started(self, names: Iterable[str]) -> Both:
        """Give these registers an adjoint here, where paths with and without one meet."""
        self.bars.start(names)
        return self._provided(self.bars.flushed())

    def _branch(self, code: Branch | Arm) -> Both:
        bars, mc = self.bars, self.mc
        bars.write_out_aliases()
        settled, after, sides, ends = bars.flushed(), set(bars.live), [], []
        for block in [code.then, code.otherwise] if isinstance(code, Branch) else [code.body, []]:
            bars.live = set(after)
            forward, reverse = self._block(block)
            bars.write_out_aliases()
            sides.append((forward, reverse + bars.flushed()))
            ends.append(bars.live)
        before: list[Code] = []
        for (_, reverse), live in zip(sides, ends):
            bars.live = set(live)
            copies, starts = self._started(ends[0] | ends[1])
            before += copies
            reverse += starts
        (then, then_reverse), (otherwise, else_reverse) = sides
        own = (
            replace(code, body=then)
            if isinstance(code, Arm)
            else Branch(code.test, then, otherwise)
        )
        if not then_reverse and not else_reverse:
            return [own], settled
        if isinstance(code, Attempt):
            test = self.region.keep(making.name(self.sweep.fresh("finished")))
            before.append(Assign(test, making.literal(False)))
            then.append(Assign(test, making.literal(True)))
        elif isinstance(code, Arm):
            test = mc("can_be", code.condition, making.literal(code.holds))
        elif can_be_replayed(test := code.test, self.sweep.registers):
            pass
        else:
            test = self.region.keep(making.name(self.sweep.fresh("taken")))
            before.append(Assign(test, making.literal(False)))
            then.insert(0, Assign(test, making.literal(True)))
        copies, (tested,) = self._provided([Branch(test, [], [])])
        assert isinstance(tested, Branch)
        return [*before, *copies, own], [*settled, Branch(tested.test, then_reverse, else_reverse)]

    def _loop(self, loop: Loop) -> Both:
        bars, outer = self.bars, self.region
        bars.write_out_aliases()
        settled, head = bars.flushed(), live_before([loop], self.sweep, bars.live)
        after_loop, starts = self._started(head)
        self.region = region = Region(self.sweep, loop.body, loop)
        forward, reverse = self._block(loop.body)
        bars.write_out_aliases()
        reverse += bars.flushed()
        copies, restarts = self._started(head)
        self.region, bars.live = outer, head
        outer.later |= assigned_in([loop])
        if not reverse + restarts:
            return [replace(loop, body=forward), *after_loop], settled + starts
        own, backwards, left = region.loops(copies + forward, reverse + restarts, self.mc)
        for name in left:
            outer.keep(name)
        names = (region.needed | backwards.source.reads) & self.locals - region.own
        before, reversed_loop = outer.provide(names, [backwards])
        return [*before, *own, *after_loop], settled + starts + reversed_loop
