"""Checkpointed loops in compiled code. See `runtime.checkpoints`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from ...runtime import checkpoints
from ...runtime.cells.conversions import asarray
from ...runtime.checkpoints import frozen, segment_length
from ...runtime.markers import portable, portable_inline
from .cells.containers import is_active, leaves_of, refill
from .cells.matrices import pull_back
from .cells.tape import (
    add_derivative,
    cell_at,
    derivative_at,
    is_real,
    is_variable,
    no_derivative,
    read,
    slot_of,
)
from .jit import Body, Type, inner, overload, stub
from .memory import load_int, load_quad, store_int, store_quad
from .numba_private import Dispatcher
from .registers import pairs
from .registers.conversions import as_rows
from .registers.kinds import is_register
from .registers.rows import value_at
from .state import (
    COUNTED,
    CURSOR,
    DEPTH,
    EDGES,
    FAILURE,
    IRREPRODUCIBLE,
    OVERFLOW,
    SLOTS,
    Tape,
    fail,
)

#: three words of the header in a row: the fill of the buffers, or the open arms
Words = tuple[int, int, int]
_checksum, _forget, _hand_over = stub(), stub(), stub()


@overload(checkpoints.segments, inline=False)
def _segments(items: Type, weight: Type = 1) -> Body:
    def of_range(items: range, weight: int = 1) -> list[range]:
        step, length = items.step, segment_length(len(items), weight)
        ends = [items.start + step * k for k in range(0, len(items), length)] + [items.stop]
        return [range(ends[k], ends[k + 1], step) for k in range(len(ends) - 1)]

    def of_array(items: Sequence[float], weight: int = 1) -> list[Any]:
        listed, length = asarray(items).copy(), segment_length(len(items), weight)
        return [listed[start : start + length] for start in range(0, len(listed), length)]

    return of_range if isinstance(items, types.RangeType) else of_array


@portable_inline
def _words(tape: Tape, first: int) -> Words:
    return (
        load_int(tape.header, first),
        load_int(tape.header, first + 1),
        load_int(tape.header, first + 2),
    )


@portable_inline
def _set_words(tape: Tape, first: int, words: Words) -> None:
    for k in range(3):
        store_int(tape.header, first + k, words[k])


@portable_inline
def _rewind(tape: Tape, fill: Words) -> None:
    _set_words(tape, SLOTS, fill)
    store_int(tape.header, COUNTED, load_int(tape.header, FAILURE) == OVERFLOW)


@portable
def _compact(tape: Tape, leaves: list[complex], first: int, end: int) -> None:
    """Move the leaves that lie in slots from `first` to `end` down to `first`."""
    moves, target = np.zeros(max(0, end - first), np.int64), first
    for x in leaves:
        if is_variable(x) and first <= slot_of(tape, x) < end:
            moves[slot_of(tape, x) - first] = 1
    for slot in range(first, end):  # rising, so that no slot is overwritten before it moves
        if moves[slot - first]:
            if not is_real(tape):
                store_quad(tape.values, 4 * target, load_quad(tape.values, 4 * slot))
            pairs.store(tape.derivatives, target, derivative_at(tape, slot))
            moves[slot - first], target = target, target + 1
    for k in range(len(leaves)):
        if is_variable(leaves[k]) and first <= slot_of(tape, leaves[k]) < end:
            leaves[k] = cell_at(moves[slot_of(tape, leaves[k]) - first], leaves[k].real)
    store_int(tape.header, SLOTS, target)


@overload(_forget, inline=False)
def _forget_by_type(tape: Type, result: Type, fill: Type) -> Body:
    """Drop a segment from the tape, all but the cells that it ends with."""

    def with_cells(tape: Tape, result: object, fill: Words) -> Any:
        leaves, end = leaves_of(result), load_int(tape.header, SLOTS)
        _rewind(tape, fill)
        _compact(tape, leaves, fill[0], end)
        return refill(result, leaves, 0)[0]

    def without(tape: Tape, result: object, fill: Words) -> Any:
        _rewind(tape, fill)
        return result

    return with_cells if is_active(result) else without


@overload(_checksum, inline=False)
def _checksum_by_type(tape: Type, thing: Type) -> Body:
    def of_register(tape: Tape, thing: object) -> float:
        rows, total = as_rows(thing), 0.0
        for k in range(len(rows.row_of)):
            total += abs(value_at(rows, k)[2])
        return total

    def of_cells(tape: Tape, thing: object) -> float:
        total = 0.0
        for x in leaves_of(thing):
            total += abs(read(tape, x)[2])
        return total

    if isinstance(thing, types.BaseTuple) and len(thing):
        return lambda tape, thing: _checksum(tape, thing[0]) + _checksum(tape, thing[1:])
    if is_active(thing) or is_register(thing):
        return of_register if is_register(thing) else of_cells
    return (
        (lambda tape, thing: abs(thing) * 1.0)
        if isinstance(thing, types.Number)
        else (lambda tape, thing: 0.0)
    )


@overload(_hand_over, inline=False)
def _hand_over_by_type(tape: Type, first: Type, again: Type) -> Body:
    """Move the adjoints of a segment's cells to their recomputed twins."""

    def hand_over(tape: Tape, first: object, again: object) -> None:
        for old, new in zip(leaves_of(first), leaves_of(again)):
            if is_variable(old) and is_variable(new) and old.imag != new.imag:
                bar = derivative_at(tape, slot_of(tape, old))
                add_derivative(tape, slot_of(tape, new), bar)
                pairs.store(tape.derivatives, slot_of(tape, old), no_derivative(tape))

    return hand_over if is_active(first) else lambda tape, first, again: None


def forgetting(sweep: Dispatcher) -> Dispatcher:
    """`checkpointed` in forward mode."""

    def run(
        tape: Tape,
        segment: Sequence[object],
        state: tuple[object, ...],
        captured: tuple[object, ...],
    ) -> Any:
        fill = _words(tape, SLOTS)
        return _forget(tape, sweep(tape, segment, *state, *captured), fill)

    return inner(run)


def recomputing(sweep: Dispatcher, pullback: Dispatcher) -> tuple[Dispatcher, Dispatcher]:
    """`checkpointed` in adjoint mode, and its pullback."""

    def run(
        tape: Tape,
        segment: Sequence[object],
        state: tuple[object, ...],
        captured: tuple[object, ...],
    ) -> Any:
        saved, fill = frozen(state), _words(tape, SLOTS)
        result = _forget(tape, sweep(tape, segment, *state, *captured)[0], fill)
        ending = frozen(result), _checksum(tape, result)
        return result, ((segment, saved, captured, ending, _words(tape, DEPTH), fill[EDGES]),)

    def replay(tape: Tape, *given: Any) -> Any:
        segment, saved, captured, (first, expected), arms, position = given[-1]
        pull_back(tape, position)
        fill, outer, cursor = (
            _words(tape, SLOTS),
            _words(tape, DEPTH),
            load_int(tape.header, CURSOR),
        )
        _set_words(tape, DEPTH, arms)  # A trip needs the guards that it first ran under.
        again, kept = sweep(tape, segment, *frozen(saved), *captured)
        if abs(_checksum(tape, again) - expected) > 1e-9 * expected:
            fail(tape.header, IRREPRODUCIBLE)
        _hand_over(tape, first, again)
        store_int(tape.header, CURSOR, load_int(tape.header, EDGES))
        shares = pullback(tape, *given[:-1], *kept)
        pull_back(tape, fill[EDGES])
        _rewind(tape, fill)
        _set_words(tape, DEPTH, outer)
        store_int(tape.header, CURSOR, cursor)
        return shares

    return inner(run), inner(replay)
