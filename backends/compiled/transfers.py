"""Loads and stores in compiled code. A slot is the cells, their shape, and the tape's length."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ...runtime.cells.conversions import widen
from ...runtime.registers import memory
from ...runtime.registers.derivatives import ZERO
from .cells.containers import is_active
from .cells.matrices import pull_back
from .cells.tape import (
    Cells,
    add_derivative,
    derivative_at,
    is_variable,
    new_cell,
    no_derivative,
    read,
    slot_of,
)
from .jit import Body, Type, core, intrinsic, overload
from .memory import Typed, load_int
from .numba_private import Context, Signature
from .registers import pairs
from .registers.conversions import as_operand, as_rows, from_rows, number_from, padded
from .registers.kinds import (
    HIGHEST_RANK,
    ZEROS,
    Array,
    ArrayType,
    Number,
    PairsType,
    Rows,
    Shape,
    is_register,
    number_type,
    of_rank,
    pairs_type,
)
from .registers.rows import (
    ONE,
    fitted,
    new_rows,
    pairs_at,
    set_pairs,
    set_value,
    value_at,
    zero_rows,
)
from .state import EDGES, Tape

TAKING_THE_TAPE: list[Callable[..., Any]] = [
    memory.load, memory.store, memory.share, memory.get_dot, memory.set_dot, memory.add_bar,
    memory.take_bar,
]  # fmt: skip
load, store, share, get_dot, set_dot, add_bar, take_bar = TAKING_THE_TAPE


@core
def _read_all(tape: Tape, cells: Cells, shape: Shape) -> Rows:
    rows: Rows = new_rows(shape, 5, tape.header)
    for k in range(len(cells)):
        set_value(rows, k, read(tape, cells[k]))
    return rows


@core
def _new_cells(tape: Tape, rows: Rows) -> Cells:
    cells = np.empty(len(rows.row_of), np.complex128)
    for k in range(len(cells)):
        cells[k] = new_cell(tape, value_at(rows, k))
    return cells


@core
def _derivatives(tape: Tape, cells: Cells, shape: Shape) -> Rows:
    rows = zero_rows(shape, no_derivative(tape), tape.header)
    for k in range(len(cells)):
        if is_variable(cells[k]):
            set_pairs(rows, k, derivative_at(tape, slot_of(tape, cells[k])))
    return rows


@core
def _add_derivatives(tape: Tape, cells: Cells, shape: Shape, amounts: Rows) -> None:
    own = fitted(amounts, shape, no_derivative(tape)) if len(cells) else amounts
    for k in range(min(len(cells), len(own.row_of))):
        if is_variable(cells[k]):
            add_derivative(tape, slot_of(tape, cells[k]), pairs_at(own, k, no_derivative(tape)))


@overload(load)
def _load(tape: Type, cells: Type) -> Body:
    if isinstance(cells, types.Complex):
        number = number_from(number_type(tape))
        return lambda tape, cells: (number(read(tape, cells), tape.header), (cells, (), 0))
    if not is_active(cells):
        return lambda tape, cells: (cells, ZERO)
    if not (isinstance(cells, types.Array) and 0 < cells.ndim <= HIGHEST_RANK):
        return None
    finish = from_rows(ArrayType(number_type(tape), cells.ndim))

    def of_array(tape: Tape, cells: Cells) -> Any:
        flat = cells.flatten()
        return finish(_read_all(tape, flat, padded(cells.shape))), (flat, cells.shape, 0)

    return of_array


@overload(store)
def _store(tape: Type, value: Type) -> Body:
    def of_number(tape: Tape, value: Number) -> Any:
        cell = new_cell(tape, as_operand(value))
        return cell, (cell, (), load_int(tape.header, EDGES))

    def of_array(tape: Tape, value: Array) -> Any:
        flat = _new_cells(tape, value.inner)
        return flat.copy().reshape(value.shape), (flat, value.shape, load_int(tape.header, EDGES))

    if not is_register(value):
        return lambda tape, value: (widen(value), ZERO)
    return of_array if value.rank else of_number


@intrinsic
def _read_only(context: Context, array: types.Array) -> Typed:
    def emit(
        context: Context, builder: ir.IRBuilder, own: Signature, given: list[ir.Value]
    ) -> ir.Value:
        context.nrt.incref(builder, array, given[0])
        return given[0]

    return array.copy(readonly=True)(array), emit


@overload(share)
def _share(tape: Type, value: Type) -> Body:
    def of_array(tape: Tape, value: Array) -> Any:
        cells, slot = store(tape, value)
        return _read_only(cells), slot

    if not is_register(value):
        return lambda tape, value: (value, ZERO)
    return of_array if value.rank else lambda tape, value: store(tape, value)


@overload(get_dot)
def _derivative_of(tape: Type, slot: Type) -> Body:
    if slot in ZEROS:
        return lambda tape, slot: ZERO

    def of_number(tape: Tape, slot: tuple[complex, Any, int]) -> pairs.Pairs:
        return (
            derivative_at(tape, slot_of(tape, slot[0]))
            if is_variable(slot[0])
            else no_derivative(tape)
        )

    finish = from_rows(of_rank(pairs_type(tape), len(slot[1])))
    if not len(slot[1]):
        return of_number
    return lambda tape, slot: finish(_derivatives(tape, slot[0], padded(slot[1])))


@overload(set_dot)  # New cells start with zeros.
@overload(add_bar)
def _add_to(tape: Type, slot: Type, amount: Type) -> Body:
    if slot in ZEROS or amount in ZEROS:
        return lambda tape, slot, amount: None

    def to_number(tape: Tape, slot: tuple[complex, Any, int], amount: pairs.Pairs) -> None:
        if is_variable(slot[0]):
            add_derivative(tape, slot_of(tape, slot[0]), amount)

    if len(slot[1]):
        return lambda tape, slot, amount: _add_derivatives(
            tape, slot[0], padded(slot[1]), as_rows(amount)
        )
    if isinstance(amount, PairsType):
        return to_number
    return lambda tape, slot, amount: _add_derivatives(tape, np.full(1, slot[0]), ONE, amount.inner)


@overload(take_bar)
def _take_bar(tape: Type, slot: Type) -> Body:
    def take(tape: Tape, slot: tuple[Any, Any, int]) -> Any:
        pull_back(tape, slot[2])
        return get_dot(tape, slot)

    return (lambda tape, slot: ZERO) if slot in ZEROS else take
