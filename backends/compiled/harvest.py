"""What every compiled call does before its sweep and after it."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import carray, types

from ...runtime.cells.conversions import asarray
from ...runtime.markers import portable_inline
from ...runtime.overflow import give_way
from ...runtime.preaccumulation import NEW
from ...runtime.rules.floats import INF
from ...runtime.tapes import Floats
from .cells.tape import Cells, is_real, is_variable, no_derivative, read, slot_of
from .jit import Body, Type, core, overload, stub
from .memory import as_pointer, load_float, load_int, store_float, store_int, store_quad
from .registers import pairs
from .registers.kinds import (
    SCALARS,
    ZEROS,
    ArrayType,
    PairsType,
    Rows,
    number_type,
    pairs_type,
    wrapper,
)
from .registers.rows import new_rows, set_value, zero_rows
from .state import (
    BAD_BOX,
    CURSOR,
    DIRECTIONS,
    EDGES,
    FAILURE,
    HEADER_SIZE,
    IDENTITIES,
    SLOTS,
    Tape,
    fail,
)
from .transfers import set_dot, share, take_bar

load_box, zeros_for, directions, shared, taken, give, flat = (stub() for _ in range(7))


@portable_inline
def box_at(words: int, size: int) -> tuple[Floats, Floats, Floats]:
    """The vectors whose addresses stand at this one."""
    point, lower = as_pointer(load_int(words, 0)), as_pointer(load_int(words, 1))
    return carray(point, size), carray(lower, size), carray(as_pointer(load_int(words, 2)), size)


@portable_inline
def rows_at(address: int, room: int, count: int, size: int) -> Floats:
    """The caller's rows, if it has that many."""
    shape = count, 4 + 2 * size
    return carray(as_pointer(address), shape) if room == count else np.empty(shape)


@core
def _box_rows(tape: Tape, point: Floats, lower: Floats, upper: Floats) -> Rows:
    for word in range(HEADER_SIZE):
        store_int(tape.header, word, 0)
    inputs: Rows = new_rows((1, 1, 1, len(point)), 5, tape.header)
    valid = True
    for k in range(len(point)):  # Apart from the stores, this loop takes vector instructions.
        valid &= (lower[k] <= point[k]) & (point[k] <= upper[k]) & (abs(point[k]) < INF)
    for k in range(len(point)):
        set_value(
            inputs, k, (lower[k], upper[k], point[k], point[k], NEW if is_real(tape) else k + 1.0)
        )
    store_float(tape.header, IDENTITIES, len(point))
    if not valid:
        fail(tape.header, BAD_BOX)
    return inputs


@overload(load_box)
def _load_box(tape: Type, point: Type, lower: Type, upper: Type) -> Body:
    wrap = wrapper(ArrayType(number_type(tape), 1))
    return lambda tape, point, lower, upper: wrap(_box_rows(tape, point, lower, upper))


@overload(zeros_for)
def _zeros_for(inputs: ArrayType) -> Body:
    width = 1 if inputs.element.real else 4
    wrap = wrapper(ArrayType(PairsType(width, True), 1, True))
    zero = pairs.zero_of(PairsType(width, True))
    return lambda inputs: wrap(zero_rows(inputs.inner.shape, zero(), inputs.inner.header))


@core
def _unit_rows(first: int, size: int) -> Rows:
    """All the variables outside this sweep's directions share one row of zeros."""
    storage, index = np.zeros((DIRECTIONS + 1) * 2 * DIRECTIONS), np.empty(size, np.int64)
    for k in range(DIRECTIONS):
        storage[2 * (DIRECTIONS + 1) * k] = storage[2 * (DIRECTIONS + 1) * k + 1] = 1.0
    for k in range(size):
        index[k] = k - first if first <= k < first + DIRECTIONS else DIRECTIONS
    return Rows(storage, index, (1, 1, 1, size), 0)


@overload(directions)
def _directions(tape: Type, first: Type, size: Type) -> Body:
    wrap = wrapper(ArrayType(pairs_type(tape), 1))
    return lambda tape, first, size: wrap(_unit_rows(first, size))


@overload(shared, inline=False)
def _shared(tape: Type, result: Type) -> Body:
    """A result as cells, and its slots. Those of a tuple are a chain: (first, rest), to None."""

    def of_items(tape: Tape, result: Any) -> Any:
        first, slot = share(tape, result[0])
        rest, slots = shared(tape, result[1:])
        return (first, *rest), (slot, slots)

    if not isinstance(result, types.BaseTuple):
        return lambda tape, result: share(tape, result)
    return of_items if len(result) else lambda tape, result: ((), None)


def _is_chain(slots: Type) -> bool:
    return isinstance(slots, types.BaseTuple) and len(slots) == 2


@overload(taken, inline=False)
def _taken(tape: Type, slots: Type) -> Body:
    """The adjoint of the result."""
    if _is_chain(slots):
        return lambda tape, slots: (take_bar(tape, slots[0]), *taken(tape, slots[1]))
    if slots == types.none:
        return lambda tape, slots: ()
    return lambda tape, slots: take_bar(tape, slots)


@overload(give, inline=False)
def _give(tape: Type, slots: Type, dot: Type) -> Body:
    """Give the cells of the result its tangent."""

    def of_items(tape: Tape, slots: Any, dot: Any) -> None:
        set_dot(tape, slots[0], dot[0])
        give(tape, slots[1], dot[1:])

    if dot in ZEROS or slots == types.none:
        return lambda tape, slots, dot: None
    return of_items if _is_chain(slots) else lambda tape, slots, dot: set_dot(tape, slots, dot)


@overload(flat, inline=False)
def _flat(result: Type) -> Body:
    """What a function returned, as a vector of cells, and its shape."""

    def of_array(result: Any) -> tuple[Cells, tuple[int, ...]]:
        data = asarray(result)
        return data.flatten().astype(np.complex128), data.shape

    return (
        (lambda result: (np.full(1, complex(result)), ()))
        if isinstance(result, SCALARS)
        else of_array
    )


@core
def seed(tape: Tape, output: complex, again: bool) -> bool:
    """Get ready for one reverse sweep. Returns whether it is needed."""
    if not is_variable(output) or load_int(tape.header, FAILURE):
        return False
    for slot in range(load_int(tape.header, SLOTS) if again else 0):
        pairs.store(tape.derivatives, slot, no_derivative(tape))
    store_int(tape.header, CURSOR, load_int(tape.header, EDGES))
    if is_real(tape):
        store_float(tape.derivatives, slot_of(tape, output), 1.0)
    else:
        store_quad(tape.derivatives, 4 * slot_of(tape, output), (1.0, 0.0, 0.0, 1.0))
    return True


@core
def fill_row(tape: Tape, output: complex, bars: Rows, row: Floats) -> None:
    """lower, upper, cv, cc, and the two subgradients."""
    if load_int(tape.header, FAILURE):
        return
    size, storage = len(bars.row_of), bars.storage
    below, above = row[4 : 4 + size], row[4 + size :]
    row[0], row[1], row[2], row[3] = read(tape, output)[:4]
    if is_real(tape):
        for k in range(size):
            below[k] = above[k] = storage[k]
        return
    is_finite = True
    for k in range(size):  # A variable is its own cv and its own cc, so the adjoints add up.
        below[k], above[k] = (
            storage[4 * k] + storage[4 * k + 1],
            storage[4 * k + 2] + storage[4 * k + 3],
        )
        is_finite &= abs(below[k]) + abs(above[k]) < INF
    if not is_finite:
        give_way(row)


@core
def fill_directions(tape: Tape, outputs: Cells, rows: Floats, first: int) -> int:
    """The same for the directions of one forward sweep. Returns the first of the next sweep's."""
    size = rows.shape[1] // 2 - 2
    for k in range(0 if load_int(tape.header, FAILURE) else len(outputs)):
        row, x = rows[k], outputs[k]
        row[0], row[1], row[2], row[3] = read(tape, x)[:4]
        for j in range(min(DIRECTIONS, size - first)):
            for side in range(2):
                word = 2 * (DIRECTIONS * slot_of(tape, x) + j) + side if is_variable(x) else -1
                row[4 + side * size + first + j] = (
                    load_float(tape.derivatives, word) if word >= 0 else 0.0
                )
        if first + DIRECTIONS >= size:
            give_way(row)
    return first + DIRECTIONS
