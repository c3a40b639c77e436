"""Lower loops. They stay loops, and the analysis repeats a body until its facts settle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .. import making, syntax
from ..analysis.activity import MIXED, OUTSIDE, join_all
from ..analysis.flow import read_before_assigned
from ..ir import Assign, Branch, Call, Code, Loop, Unset, flattened
from ..references import Library
from ..syntax import Node, target_names
from . import branching, comprehensions
from .binding import bind_names
from .builder import Builder, Operand

_ENDLESS_ADVICE = "Loop over a range. If it solves an equation, use subtangent.root."
#: A loop inside a checkpointed one is taken to have this many trips.
_INNER_TRIPS = 100


def _lower_to_fixpoint(b: Builder, loop: Node, lower_trip: Callable[[], Loop]) -> Loop:
    """The loop, with its body lowered under facts that hold on every trip."""
    assumed = {k: v for k, v in b.assumed.items() if not loop.binds & v[0].reads}
    (site,) = b.site(loop, loop.kind)
    # Starting from the last visit's facts keeps nested loops from taking exponential time.
    before, last = b.facts, b.analysis.loop_facts.get(site, {})
    own = {b.names[name] for name in loop.binds}
    head = join_all(b.facts, b.facts | {name: last[name] for name in last if name in own})
    temporaries, refusals, changes = b.names.temporaries, len(b.analysis.refusals), len(b.changes)
    blocking = len(b.blocking)
    while True:
        b.facts, b.names.temporaries, b.assumed = dict(head), temporaries, dict(assumed)
        del b.analysis.refusals[refusals:], b.changes[changes:], b.blocking[blocking:]
        b.shared.clear()
        with b.within(loops=1):
            lowered = lower_trip()
        following = join_all(head, {n: f for n, f in b.facts.items() if n in head or n in own})
        # What one trip has changed cannot be assumed in the next.
        still = {key: known for key, known in assumed.items() if key in b.assumed}
        if following == head and len(still) == len(assumed):
            b.facts, b.assumed, b.analysis.loop_facts[site] = dict(head), assumed, head
            b.code.extend(b.lifts(before, head))
            return lowered
        head, assumed = following, still


def lower_for(b: Builder, loop: Node) -> None:
    target, source, body = loop.children
    callee = b.reference(source.children[0]) if source.kind == "call" else None
    if callee == Library("subtangent.checkpoint") and len(source.children) == 2:
        if not loop.operators[0]:
            _checkpointed(b, loop, b.lower(source.children[1]))
            return
        b.refuse(source, "a checkpointed loop cannot be left early", "Remove the break or return.")
    comprehensions.consume(b, source, body)
    iterable, stop, liveness = b.lower(source), loop.operators[0], b.notes.liveness

    def lower_trip() -> Loop:
        element = b.heap.element(iterable.fact)
        if not stop or not b.level(b.facts[stop]):
            lowered = bind_names(b, target, element)
            b.lower_block(body.children)
            return Loop(lowered, iterable.node, b.code, [b.name(stop)] if stop else [])
        # A variable decides whether the loop has ended, so every trip runs under that test.
        item = syntax.name(loop, b.names.temporary("item"))
        lowered = bind_names(b, item, element)
        test = syntax.unary(loop, "not", syntax.name(loop, stop))
        guarded = syntax.branch(loop, test, [syntax.assign(loop, target, item), *body.children])
        liveness.after[guarded] = liveness.around[loop]
        branching.lower_if(b, guarded)
        return Loop(lowered, iterable.node, b.code)

    lowered = _lower_to_fixpoint(b, loop, lower_trip)
    if stop and b.level(b.facts[stop]):
        if getattr(callee, "dotted", "").startswith("itertools.c"):
            b.refuse(loop, "whether this loop ends depends on a variable", _ENDLESS_ADVICE)
        seen = b.function.visible | b.heap.escaped
        again = (liveness.around[loop] & source.reads).union(
            name for name in source.reads if b.reach_of([name]) & seen
        )
        comprehensions.refuse_iterators(b, again)
    b.code.append(lowered)


def lower_while(b: Builder, loop: Node) -> None:
    (test, body), stop = loop.children, loop.operators[0]

    def lower_guarded_trip() -> Loop:
        b.lower_block(body.children)
        return Loop(None, making.literal(True), b.code, [making.unary("not", b.lower(test).node)])

    def lower_trip() -> Loop:
        value = branching.condition(b, test)
        if b.level(value):
            b.lower_again(loop)
        lowered = Loop(None, value.node, b.code)
        if b.code:  # The test has code of its own, so it moves into the loop.
            done = b.name(b.names.temporary("done"))
            b.code.append(Assign(done, making.unary("not", value.node)))
            facts = dict(b.facts)
            with b.within() as inner:
                b.lower_block(body.children)
            b.facts = join_all(facts, b.facts)
            b.code.append(Branch(making.unary("not", done), inner, []))
            lowered = Loop(None, making.literal(True), b.code, [done])
        else:
            b.lower_block(body.children)
        if stop:
            if b.level(b.facts[stop]):
                b.lower_again(loop)
            lowered.exits.append(b.name(stop))
        return lowered

    is_guarded = test.kind == "runtime_call"
    b.code.append(_lower_to_fixpoint(b, loop, lower_guarded_trip if is_guarded else lower_trip))


def _checkpointed(b: Builder, loop: Node, items: Operand) -> None:
    """Make a segment of trips a function of the loop's state, which a pullback can run again."""
    target, _, body = loop.children
    if b.level(items):
        b.refuse(loop, "a checkpointed loop must run over constants", "Loop over the indices.")
    segment, since, before = b.name(b.names.temporary("segment")), len(b.changes), dict(b.facts)
    unset, b.notes.unset = b.notes.unset, set()

    def lower_trip() -> Loop:
        lowered = bind_names(b, target, b.heap.element(items.fact))
        b.lower_block(body.children)
        return Loop(lowered, segment, b.code)

    trips = _lower_to_fixpoint(b, loop, lower_trip)
    nested = [f.reference for f in b.facts.values() if getattr(f.reference, "owner", None)]
    indirect = {name for f in nested for name in getattr(f, "node", body).reads}
    needed = (read_before_assigned(body.children) | indirect) - set(target_names(target))
    inputs = {b.names[name] for name in needed & b.names.own} & before.keys()
    changed = frozenset().union(
        *(change.sites | change.exposed - {OUTSIDE} for change in b.changes[since:])
    )
    carried = {b.names[name] for name in loop.binds & b.notes.liveness.around[loop]}
    rebound = {b.names[name] for name in loop.binds}
    state = carried | {n for n in inputs if n in rebound or changed & b.heap.reach(b.facts[n])}
    for name in sorted(state):
        if name not in before:
            b.code.append(Unset(making.name(name)))
        if b.level(b.facts[name]):  # The first state must have the type of the later ones.
            b.facts[name] = replace(b.facts[name], level=max(b.facts[name].level, MIXED))
    kept, captured = (list(map(b.name, sorted(names))) for names in (state, inputs - state))
    sweep = b.analysis.new_sweep(f"{b.definition.name}_loop", (b.function.key, loop.span))
    sweep.title = f"a loop of `{b.definition.name}`"
    starts: list[Code] = [Unset(making.name(name)) for name in sorted(b.notes.unset - state)]
    sweep.parameters, sweep.body = [segment, *kept, *captured], [*starts, trips]
    sweep.results, sweep.returns_tuple, sweep.taken = kept, True, b.names.taken | b.names.own
    sweep.temporaries = b.names.own - b.names.taken
    b.notes.unset = unset | {name for name in state if name in before and before[name].unbound}

    # The pullback needs the captured objects as they are now.
    def as_it_is_now(value: Operand) -> Node:
        reach = b.heap.reach(value.fact)
        may_change = reach & (b.heap.changed | b.heap.updated | b.heap.escaped - {OUTSIDE})
        return b.copied(b.through("frozen", value)).node if may_change else value.node

    given = [as_it_is_now(Operand(name, b.facts[name.label])) for name in captured]
    is_long = any(isinstance(code, Loop) for code in flattened(trips.body))
    segments = b.mc("segments", as_it_is_now(items), *[making.literal(_INNER_TRIPS)] * is_long)
    call = Call(making.tuple_of(kept) if kept else None, sweep, [segment, *kept, *given], len(kept))
    b.notes.rewrites += 1
    b.code.append(Loop(segment, segments, [call]))
