"""The product of a constant matrix with cells, as one edge; and the reversal of all edges."""

from __future__ import annotations

import numpy as np

from ....runtime.markers import portable
from ....runtime.tapes import Floats
from ..jit import Body, Type, core, overload, stub
from ..memory import load_int, store_int
from ..registers import pairs, rows
from ..registers.rows import new_rows, set_value, value_at
from ..state import CURSOR, EDGES, EXTRA, FAILURE, OVERFLOW, Tape, mode_of
from .tape import (
    WIDTHS,
    Cells,
    add_derivative,
    claim,
    derivative_at,
    is_real,
    is_variable,
    new_cell,
    pull,
    read,
    slot_of,
    words,
)

_edge_width = stub()


@overload(_edge_width)
def _edge_width_of(tape: Type) -> Body:
    width = WIDTHS[mode_of(tape)][2]
    return lambda tape: width


@portable
def _spread_through(
    tape: Tape, matrix: Floats, first: int, slots: Floats, is_reverse: bool
) -> None:
    """Between the results, whose slots start at `first`, and the operands. A constant has -1."""
    for row in range(matrix.shape[0]):
        for k in range(matrix.shape[1]):
            if slots[k] >= 0.0:
                source, target = (
                    (first + row, int(slots[k])) if is_reverse else (int(slots[k]), first + row)
                )
                add_derivative(
                    tape, target, pairs.scaled(derivative_at(tape, source), matrix[row, k])
                )


@core
def by_matrix(tape: Tape, matrix: Floats, x: Cells) -> Cells:
    count, columns = matrix.shape
    given, slots = new_rows((1, 1, 1, columns), 5, tape.header), np.empty(columns)
    for k in range(columns):
        set_value(given, k, read(tape, x[k]))
        slots[k] = slot_of(tape, x[k]) if is_variable(x[k]) else -1
    image, result = (
        rows.by_matrix(tape.header, matrix, given, is_real(tape)),
        np.empty(count, np.complex128),
    )
    for k in range(count):
        result[k] = new_cell(tape, value_at(image, k))
    size = 3 + columns + count * columns if _edge_width(tape) else 0
    start, first = claim(tape.header, EXTRA, tape.extra_capacity, size), slot_of(tape, result[0])
    if load_int(tape.header, FAILURE) == OVERFLOW:
        return result
    if not _edge_width(tape):
        _spread_through(tape, matrix, first, slots, False)
        return result
    saved = words(tape.extra + 8 * start, 1, size)[0]
    saved[0], saved[1], saved[2] = count, columns, first
    for k in range(columns):
        saved[3 + k] = slots[k]
        for row in range(count):
            saved[3 + columns + row * columns + k] = matrix[row, k]
    edge = claim(tape.header, EDGES, tape.edge_capacity, 1)
    store_int(tape.edges, _edge_width(tape) * edge, -1 - start)
    return result


@core
def pull_back(tape: Tape, position: int) -> None:
    """Undo the steps on cells from this position on."""
    cursor = load_int(tape.header, CURSOR)
    for edge in range(position if load_int(tape.header, FAILURE) else cursor, position, -1):
        word = _edge_width(tape) * (edge - 1)
        ends = load_int(tape.edges, word)
        if ends >= 0:
            pull(tape, word)
            continue
        address = tape.extra + 8 * (-1 - ends)
        sizes = words(address, 1, 3)[0]
        count, columns = int(sizes[0]), int(sizes[1])
        matrix, slots = (
            words(address + 8 * (3 + columns), count, columns),
            words(address + 24, 1, columns),
        )
        _spread_through(tape, matrix, int(sizes[2]), slots[0], True)
    store_int(tape.header, CURSOR, min(cursor, position))
