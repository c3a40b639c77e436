"""Checkpointed loops in compiled code.

The reverse sweep gets nothing but the tape, so it cannot know the types of a loop's state. The
forward sweep therefore leaves it a record: a pointer to code compiled for those types, a link
to the record before, and the saved data itself.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from ...runtime import checkpoints, reverse
from ...runtime.checkpoints import frozen, segment_length
from ...runtime.rules.floats import inlined, portable
from .containers import leaves_of, refill
from .jit import inner, intrinsic, overload
from .memory import load_float, load_int, load_quad, pointer, store_float, store_int, store_quad
from .tape import (
    DEFERRED,
    DEPTH,
    EDGES,
    EXTRA,
    FAILURE,
    IMPOSSIBLE,
    IRREPRODUCIBLE,
    KEPT_EDGES,
    KEPT_MARKS,
    MARKS,
    SLOTS,
    UNCERTAIN,
    Quiet,
    Real,
    Tangent,
    bar_width,
    claim,
    compiled_only,
    fail,
    handle,
    mode_of,
    new_slot,
    pull_step,
    slot_of,
)


@intrinsic
def _words_of(context: Any, saved: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = context.get_abi_sizeof(context.get_value_type(saved))
        return context.get_constant(types.int64, size // 8 + 1)

    return types.int64(saved), emit


def _thunk(tape: Any, function: Any, saved: Any) -> Any:
    """Compile (tape, record, release): run `function` on the record's data, or let go of it."""

    @intrinsic
    def load(context: Any, record: Any, release: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind, two = context.get_value_type(saved), arguments[0].type(2)
            data = builder.load(pointer(builder, arguments[0], two, kind), align=8)
            with builder.if_then(builder.not_(arguments[1])):
                context.nrt.incref(builder, saved, data)
            return data

        return saved(types.int64, types.boolean), emit

    def thunk(tape: Any, record: int, release: bool) -> None:
        data = load(record, release)
        if not release:
            function(tape, data)

    signature = types.none(tape, types.int64, types.boolean)
    return inner(thunk).get_compile_result(signature)


def _deferring(function: Any) -> Any:
    @intrinsic
    def write(context: Any, tape: Any, record: Any, saved: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            compiled = _thunk(tape, function, saved)
            context.add_linking_libs([compiled.library])
            code = context.declare_function(builder.module, compiled.fndesc)
            _, record, data = arguments
            word = record.type
            builder.store(builder.ptrtoint(code, word), pointer(builder, record, word(0), word))
            context.nrt.incref(builder, saved, data)
            builder.store(data, pointer(builder, record, word(2), data.type), align=8)

        return types.none(tape, types.int64, saved), emit

    return write


@intrinsic
def _run(context: Any, tape: Any, record: Any, release: Any) -> Any:
    kinds = (tape, types.int64, types.boolean)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = context.call_conv.get_function_type(types.none, kinds).as_pointer()
        word = arguments[1].type
        code = builder.inttoptr(builder.load(pointer(builder, arguments[1], word(0), word)), kind)
        status, _ = context.call_conv.call_function(builder, code, types.none, kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)

    return types.none(*kinds), emit


@inlined
def fill_of(tape: Any) -> tuple[int, int, int, int, int]:
    header = tape.header
    buffers = load_int(header, SLOTS), load_int(header, EDGES), load_int(header, MARKS)
    return (*buffers, load_int(header, EXTRA), load_int(header, DEFERRED))


@inlined
def _arms_of(tape: Any) -> tuple[int, int, int]:
    header = tape.header
    return load_int(header, DEPTH), load_int(header, UNCERTAIN), load_int(header, IMPOSSIBLE)


@inlined
def _swap_arms(tape: Any, arms: tuple[int, int, int]) -> tuple[int, int, int]:
    before = _arms_of(tape)
    store_int(tape.header, DEPTH, arms[0])
    store_int(tape.header, UNCERTAIN, arms[1])
    store_int(tape.header, IMPOSSIBLE, arms[2])
    return before


@portable
def rewind(tape: Any, fill: tuple[int, int, int, int, int]) -> None:
    """Drop all that was put on the tape since it had this fill."""
    while load_int(tape.header, DEFERRED) != fill[4]:
        record = load_int(tape.header, DEFERRED)
        store_int(tape.header, DEFERRED, load_int(record, 1))
        _run(tape, record, True)
    for buffer in range(4):
        store_int(tape.header, buffer, fill[buffer])


def _compact(tape: Any, leaves: list[complex], first: int, end: int) -> Any:
    """Move the leaves that lie in slots from `first` to `end` down to `first`."""
    return compiled_only()


@overload(_compact, inline=False)
def _compact_by_mode(tape: Any, leaves: Any, first: Any, end: Any) -> Any:
    def of_numbers(tape: Any, leaves: list[complex], first: int, end: int) -> None:
        for k in range(len(leaves)):
            leaves[k] = handle(new_slot(tape, (0.0, 0.0, 0.0, 0.0)), leaves[k].real)

    def of_relaxations(tape: Any, leaves: list[complex], first: int, end: int) -> None:
        moves, width, target = np.zeros(max(0, end - first), np.int64), bar_width(tape), first
        for x in leaves:
            if x.imag != 0.0 and first <= slot_of(tape, x) < end:
                moves[slot_of(tape, x) - first] = 1
        for slot in range(first, end):  # rising, so that no slot is overwritten before it moves
            if moves[slot - first]:
                store_quad(tape.values, 4 * target, load_quad(tape.values, 4 * slot))
                for word in range(width):
                    store_float(
                        tape.bars, width * target + word, load_float(tape.bars, width * slot + word)
                    )
                moves[slot - first], target = target, target + 1
        for k in range(len(leaves)):
            if leaves[k].imag != 0.0 and first <= slot_of(tape, leaves[k]) < end:
                leaves[k] = handle(moves[slot_of(tape, leaves[k]) - first], 0.0)
        store_int(tape.header, SLOTS, target)

    return of_numbers if mode_of(tape) is Real else of_relaxations


@portable
def _hand_over(tape: Any, saved: list[complex], again: list[complex]) -> None:
    """Move the adjoints of a segment's saved results to their recomputed twins."""
    width = bar_width(tape)
    if len(saved) != len(again):
        fail(tape.header, IRREPRODUCIBLE)
        return
    for old, new in zip(saved, again):
        if abs(old.real - new.real) > 1e-9 * abs(old.real):
            fail(tape.header, IRREPRODUCIBLE)
        if old.imag == 0.0 or new.imag == 0.0 or old.imag == new.imag:
            continue
        source, target = width * slot_of(tape, old), width * slot_of(tape, new)
        if width == 4 and load_quad(tape.values, source) != load_quad(tape.values, target):
            fail(tape.header, IRREPRODUCIBLE)
        for word in range(width):
            total = load_float(tape.bars, target + word) + load_float(tape.bars, source + word)
            store_float(tape.bars, target + word, total)
            store_float(tape.bars, source + word, 0.0)


def _quiet(tape: Any) -> Any:
    return compiled_only()


def _item(items: Any, k: int) -> Any:
    return compiled_only()


@overload(_quiet)
def _quiet_by_mode(tape: Any) -> Any:
    return (lambda tape: Quiet(*tape)) if mode_of(tape) is Real else (lambda tape: tape)


@overload(_item)
def _item_by_type(items: Any, k: Any) -> Any:
    if isinstance(items, types.RangeType):
        return lambda items, k: items.start + k * items.step
    return lambda items, k: items[k]


@overload(checkpoints.checkpointed)
def _checkpointed(
    tape: Any, items: Any, body: Any, reverse_body: Any, state: Any, captured: Any
) -> Any:
    forward = body.dispatcher
    backward = getattr(reverse_body, "dispatcher", None)

    @inner
    def advance(tape: Any, items: Any, start: int, end: int, state: Any, captured: Any) -> Any:
        for k in range(start, end):
            state = forward(tape, _item(items, k), *state, *captured)
        return state

    def undo(tape: Any, saved: Any) -> None:
        items, starts, states, captured, arms = saved
        outer = _swap_arms(tape, arms)  # A trip needs the guards that it first ran under.
        for k in range(len(states) - 2, -1, -1):
            fill = fill_of(tape)
            store_int(tape.header, EDGES, max(fill[1], load_int(tape.header, KEPT_EDGES)))
            store_int(tape.header, MARKS, max(fill[2], load_int(tape.header, KEPT_MARKS)))
            again = advance(tape, items, starts[k], starts[k + 1], frozen(states[k]), captured)
            _hand_over(tape, leaves_of(states[k + 1]), leaves_of(again))
            if load_int(tape.header, FAILURE) == 0:
                for _ in range(starts[k], starts[k + 1]):
                    backward(tape)  # type: ignore[misc]
            rewind(tape, fill)
            if load_int(tape.header, FAILURE):  # The marks may be overwritten; stop the sweep.
                store_int(tape.header, MARKS, 0)
                store_int(tape.header, EDGES, 0)
                break
        _swap_arms(tape, outer)

    defer = _deferring(inner(undo))

    def plain(tape: Any, items: Any, state: Any, captured: Any) -> Any:
        return advance(tape, items, 0, len(items), state, captured)

    def compacting(tape: Any, items: Any, state: Any, captured: Any) -> Any:
        now, fill = advance(tape, items, 0, 0, state, captured), fill_of(tape)
        for start in range(0, len(items), 16):
            if load_int(tape.header, FAILURE):
                break
            now = _kept(
                tape, advance(tape, items, start, min(start + 16, len(items)), now, captured), fill
            )
        return now

    def saving(tape: Any, items: Any, state: Any, captured: Any) -> Any:
        now = advance(tape, items, 0, 0, state, captured)
        states, starts, length = [frozen(now)], [0], 1
        while starts[-1] < len(items) and load_int(tape.header, FAILURE) == 0:
            fill, start = fill_of(tape), starts[-1]
            end = min(start + length, len(items))
            if start == 0:  # The first trip is taped, to see how much a trip saves.
                now = advance(tape, items, 0, 1, now, captured)
                # A saved state costs about as much as eight more values would.
                state_size = len(leaves_of(now)) + 8
                length = segment_length(
                    len(items), state_size, load_int(tape.header, EDGES) - fill[1]
                )
            else:
                now = advance(_quiet(tape), items, start, end, now, captured)
            now = _kept(tape, now, fill)
            starts.append(end)
            states.append(frozen(now))
        saved = (items, starts, states, captured, _arms_of(tape))
        at = claim(tape.header, EXTRA, tape.extra_capacity, 2 + _words_of(saved))
        if load_int(tape.header, FAILURE) == 0:
            record = tape.extra + 8 * at
            defer(tape, record, saved)
            store_int(record, 1, load_int(tape.header, DEFERRED))
            store_int(tape.header, DEFERRED, record)
            reverse.push(tape, record)
        return now

    mode = mode_of(tape)
    run = inner(plain if mode is Quiet else compacting if mode is Tangent else saving)
    # A function that is passed on becomes an address, and code with one cannot be cached.
    return lambda tape, items, body, reverse_body, state, captured: run(
        tape, items, state, captured
    )


@portable
def _kept(tape: Any, state: Any, fill: tuple[int, int, int, int, int]) -> Any:
    """Drop a segment from the tape, all but the state that it ends with."""
    leaves, end = leaves_of(state), load_int(tape.header, SLOTS)
    rewind(tape, fill)
    _compact(tape, leaves, fill[0], end)
    return refill(state, leaves, 0)[0]


@overload(checkpoints.pull_back_call, inline=False)
def _pull_back_call(tape: Any) -> Any:
    def pull_back(tape: Any) -> None:
        record = reverse.pop(tape)
        if record:
            _run(tape, record, False)
        else:  # a user's elemental
            pull_step(tape)

    return pull_back
