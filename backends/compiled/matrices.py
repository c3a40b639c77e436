"""The product with a constant matrix in compiled code: one operation, through BLAS."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...runtime import reverse
from ...runtime.rules.floats import portable
from ...runtime.tapes import Floats, matrix_image
from .jit import overload
from .memory import DIRECTIONS, load_int, store_int
from .tape import (
    EDGES,
    EXTRA,
    FAILURE,
    SLOTS,
    WIDTHS,
    Adjoint,
    Quiet,
    Real,
    Tangent,
    bar_width,
    claim,
    compiled_only,
    handle,
    mode_of,
    new_slot,
    pull,
    relaxation,
    slot_of,
    words,
)


def by_matrix(tape: Any, matrix: Floats, x: Any) -> Any:
    return compiled_only()


@portable
def _gathered(tape: Any, slots: Any) -> Floats:
    """The rows of `bars` for some slots. A constant has slot -1 and a row of zeros."""
    width = bar_width(tape)
    rows, bars = np.zeros((len(slots), width)), words(tape.bars, tape.slot_capacity, width)
    for k in range(len(slots)):
        for word in range(width if slots[k] >= 0 else 0):
            rows[k, word] = bars[slots[k], word]
    return rows


@portable
def _add_signed(tape: Any, slots: Any, matrix: Floats, rows: Floats, flip: int) -> None:
    """bars[slots] += matrix @ rows, where a negative entry exchanges the cv and cc sides."""
    bars = words(tape.bars, tape.slot_capacity, bar_width(tape))
    same, crossed = np.maximum(matrix, 0.0) @ rows, np.minimum(matrix, 0.0) @ rows
    for k in range(len(slots)):
        for word in range(rows.shape[1] if slots[k] >= 0 else 0):
            bars[slots[k], word] += same[k, word] + crossed[k, word ^ flip]


@overload(by_matrix, inline=False)
def _by_matrix(tape: Any, matrix: Any, x: Any) -> Any:
    mode = mode_of(tape)
    real, forward, edge_width = mode in (Real, Quiet), mode is Tangent, WIDTHS[mode][2]
    if mode is Quiet:
        return lambda tape, matrix, x: (matrix @ x.real.copy()).astype(np.complex128)

    def product(tape: Any, matrix: Floats, x: Any) -> Any:
        rows, columns = matrix.shape
        inputs, slots = np.empty((columns, 4)), np.empty(columns, np.int64)
        for k in range(columns):
            number = x[k].real
            sides = (number, number, number, number) if real else relaxation(tape, x[k])
            for side in range(4):
                inputs[k, side] = sides[side]
            slots[k] = -1 if x[k].imag == 0.0 else slot_of(tape, x[k])
        image, result = matrix_image(matrix, inputs), np.empty(rows, np.complex128)
        first = load_int(tape.header, SLOTS)
        for k in range(rows):
            value = (image[k, 0], image[k, 1], image[k, 2], image[k, 3])
            result[k] = handle(new_slot(tape, value), value[0] if real else 0.0)
        size = 0 if forward else 3 + columns + rows * columns
        start = claim(tape.header, EXTRA, tape.extra_capacity, size)
        if load_int(tape.header, FAILURE) < 0:
            return result
        if forward:
            _add_signed(
                tape, np.arange(first, first + rows), matrix, _gathered(tape, slots), DIRECTIONS
            )
            return result
        saved = words(tape.extra + 8 * start, 1, size)[0]
        saved[0], saved[1], saved[2] = rows, columns, first
        for k in range(columns):
            saved[3 + k] = slots[k]
            for row in range(rows):  # transposed, as the reverse sweep wants it
                saved[3 + columns + k * rows + row] = matrix[row, k]
        edge = claim(tape.header, EDGES, tape.edge_capacity, 1)
        store_int(tape.edges, edge_width * edge, -1 - start)
        return result

    return product


@portable
def _pull_matrix(tape: Any, start: int, flip: int) -> None:
    sizes = words(tape.extra + 8 * start, 1, 3)[0]
    rows, columns, first = int(sizes[0]), int(sizes[1]), int(sizes[2])
    slots = words(tape.extra + 8 * (start + 3), 1, columns)[0].astype(np.int64)
    transpose = words(tape.extra + 8 * (start + 3 + columns), columns, rows)
    _add_signed(tape, slots, transpose, _gathered(tape, np.arange(first, first + rows)), flip)


@overload(reverse.pull_back, inline=False)
def _pull_back(tape: Any) -> Any:
    edge_width, flip = WIDTHS[mode_of(tape)][2], int(mode_of(tape) is Adjoint)

    def pull_back(tape: Any) -> None:
        start = reverse.pop(tape)
        for edge in range(load_int(tape.header, EDGES) - 1, start - 1, -1):
            ends = load_int(tape.edges, edge_width * edge)
            if ends >= 0:
                pull(tape, edge)
            else:
                _pull_matrix(tape, -1 - ends, flip)
        store_int(tape.header, EDGES, min(start, load_int(tape.header, EDGES)))

    return pull_back
