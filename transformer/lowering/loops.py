"""Lower loops. They stay loops, and the analysis repeats a body until its facts settle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .. import syntax
from ..analysis.activity import MIXED, OUTSIDE, Fact, join_all
from ..analysis.flow import read_before_assigned
from ..ir import Branch, Checkpointed, Code, Loop, Plain
from ..references import Library
from ..syntax import Node, target_names
from . import branching, comprehensions, expressions, statements
from .builder import Builder, Operand, enclosed

_WHILE_ADVICE = "Loop a constant number of times with `for`; an `if` inside may test variables."


def _settled(b: Builder, loop: Node, lower_body: Callable[[], None]) -> list[Code]:
    """The body's code, under facts that hold on every trip."""
    assumed = {k: v for k, v in b.assumed.items() if not loop.binds & v[0].reads}
    (site,) = b.site(loop, loop.kind)
    # Starting from the last visit's facts keeps nested loops from taking exponential time.
    before, last = b.facts, b.loop_facts.get(site, {})
    own = {b.local(name) for name in loop.binds}
    head = join_all(b.facts, b.facts | {name: last[name] for name in last if name in own})
    temporaries, refusals, changes = b.temporaries, len(b.analysis.refusals), len(b.changes)
    while True:
        b.facts, b.temporaries, b.assumed = dict(head), temporaries, dict(assumed)
        del b.analysis.refusals[refusals:], b.changes[changes:]
        b.shared.clear()
        with b.nested() as code:
            b.loops += 1
            lower_body()
            b.loops -= 1
        following = join_all(head, {n: f for n, f in b.facts.items() if n in head or n in own})
        # What one trip has changed cannot be assumed in the next.
        still = {key: known for key, known in assumed.items() if key in b.assumed}
        if following == head and len(still) == len(assumed):
            b.facts, b.assumed, b.loop_facts[site] = dict(head), assumed, head
            b.code += b.lifts(before, head)
            return code
        head, assumed = following, still


def _break_if(b: Builder, text: str) -> None:
    b.code.append(Branch(text, [Plain("break")], []))


def lower_for(b: Builder, loop: Node) -> None:
    target, source, body = loop.children
    callee = b.reference(source.children[0]) if source.kind == "call" else None
    if callee == Library("subtangent.checkpoint") and len(source.children) == 2:
        if not loop.operators[0]:
            _checkpointed(b, loop, expressions.lower(b, source.children[1]))
            return
        b.refuse(source, "a checkpointed loop cannot be left early", "Remove the break or return.")
    comprehensions.consume(b, source, body)
    iterable, stop = expressions.lower(b, source), loop.operators[0]
    trips, header = b.level_name("trips", b.loops), [""]

    def lower_body() -> None:
        element = b.heap.element(iterable.fact)
        if not stop or not b.level(b.facts[stop]):
            header[0] = statements.bind_names(b, target, element)
            statements.lower_block(b, body.children)
            if stop:
                _break_if(b, stop)
            return
        # A variable decides whether the loop has ended, so every trip runs under that test.
        item = syntax.name(loop, b.temporary("item"))
        header[0] = statements.bind_names(b, item, element)
        test = syntax.unary(loop, "not", syntax.name(loop, stop))
        guarded = syntax.branch(loop, test, [syntax.assign(loop, target, item), *body.children])
        b.liveness.after[guarded] = b.liveness.around[loop]
        branching.lower_if(b, guarded)

    code = _settled(b, loop, lower_body)
    if stop and b.level(b.facts[stop]) and getattr(callee, "dotted", "").startswith("itertools.c"):
        b.refuse(loop, "whether this loop ends depends on a variable", _WHILE_ADVICE)
    if stop and b.level(b.facts[stop]):
        seen = b.visible | b.heap.escaped
        again = (b.liveness.around[loop] & source.reads).union(
            name for name in source.reads if b.reach_of([name]) & seen
        )
        comprehensions.refuse_iterators(b, again)
    b.code.append(Loop(f"for {header[0]} in {enclosed(iterable.text)}:", code, trips))


def lower_while(b: Builder, loop: Node) -> None:
    test, body = loop.children
    stop, trips, header = loop.operators[0], b.level_name("trips", b.loops), [""]
    what = "whether this `while` loop ends"

    def lower_body() -> None:
        value = b.constant(test, branching.condition(b, test), what, _WHILE_ADVICE)
        if b.code:  # The test has code of its own, so it moves into the loop.
            header[0], going = "True", b.temporary("going")
            b.emit(f"{going} = {enclosed(value.text)}")
            facts = dict(b.facts)
            with b.nested() as inner:
                statements.lower_block(b, body.children)
            b.facts = join_all(facts, b.facts)
            b.code.append(Branch(going, inner, []))
            _break_if(b, f"not {going}")
        else:
            header[0] = enclosed(value.text)
            statements.lower_block(b, body.children)
        if stop:
            _break_if(b, b.constant(loop, Operand(stop, b.facts[stop]), what, _WHILE_ADVICE).text)

    code = _settled(b, loop, lower_body)
    b.code.append(Loop(f"while {header[0]}:", code, trips))


def _checkpointed(b: Builder, loop: Node, items: Operand) -> None:
    """Make the body a function of the loop's state, which the reverse sweep can run again."""
    target, _, body = loop.children
    if b.level(items):
        b.refuse(loop, "a checkpointed loop must run over constants", "Loop over the indices.")
    item, since, before = b.temporary("item"), len(b.changes), dict(b.facts)
    unset, b.unset = b.unset, set()

    def lower_body() -> None:
        nonlocal item
        if target.kind == "name":
            item = statements.bind_names(b, target, b.heap.element(items.fact))
        else:
            statements.bind(b, target, Operand(item, b.heap.element(items.fact)))
        statements.lower_block(b, body.children)

    code = _settled(b, loop, lower_body)
    targets = set(target_names(target))
    nested = [f.reference for f in b.facts.values() if getattr(f.reference, "owner", None)]
    indirect = {name for f in nested for name in getattr(f, "node", body).reads}
    needed = (read_before_assigned(body.children) | indirect) - targets
    inputs = {b.local(name) for name in needed if name in b.locals} & before.keys()
    changed = frozenset().union(
        *(change.sites | change.exposed - {OUTSIDE} for change in b.changes[since:])
    )
    carried = {b.local(name) for name in loop.binds & b.liveness.around[loop]}
    rebound = {b.local(name) for name in loop.binds}
    state = carried | {n for n in inputs if n in rebound or changed & b.heap.reach(b.facts[n])}
    for name in sorted(state):
        if name not in before:
            b.emit(f"{name} = {b.mc}.UNSET")
        if b.level(b.facts[name]):  # The first state must have the type of the later ones.
            b.facts[name] = replace(b.facts[name], level=max(b.facts[name].level, MIXED))
    captured = sorted(inputs - state)
    sweep = b.analysis.new_sweep(f"{b.definition.name}_loop", (b.key, loop.span))
    sweep.title = f"the checkpointed loop of `{b.definition.name}`"
    sweep.parameters = [item, *sorted(state), *captured]
    sweep.variables = [n for n in sweep.parameters if b.level(b.facts.get(n, Fact())) >= MIXED]
    starts: list[Code] = [Plain(f"{name} = {b.mc}.UNSET") for name in sorted(b.unset - state)]
    sweep.body = [
        *starts,
        *code,
        Plain(f"return ({''.join(f'{n}, ' for n in sorted(state)).rstrip()})"),
    ]
    b.unset = unset | {name for name in state if name in before and before[name].unbound}
    # The reverse sweep needs the captured objects as they are now.
    texts = [
        f"{b.mc}.frozen({name})" if b.heap.reach(b.facts[name]) & b.heap.changed else name
        for name in captured
    ]
    b.code.append(Checkpointed(items.text, sweep, sorted(state), texts))
