"""The cells' tape in compiled code.

A cell is a complex number, only so that Numba's own arrays, views, lists and type promotion can
carry it. A constant c is c + 0j. Otherwise the imaginary part holds, as bits, the number of a slot
on the tape, and the real part holds the identity, or for ordinary derivatives the value. No
arithmetic is ever done on it.
"""

from __future__ import annotations

import functools

import numba
import numpy as np
from numpy.typing import NDArray

from ....runtime import scalars
from ....runtime.markers import portable, portable_inline
from ....runtime.preaccumulation import NEW, Operand, number_of
from ....runtime.rules.planes import Block, constant
from ....runtime.tapes import Floats
from ..jit import Body, Type, inner, overload, stub
from ..memory import (
    as_pointer,
    bits_of,
    from_bits,
    load_float,
    load_int,
    load_quad,
    rarely,
    store_float,
    store_int,
    store_quad,
)
from ..numba_private import Dispatcher
from ..registers import pairs
from ..registers.kinds import pairs_type
from ..state import (
    COUNTED,
    DIRECTIONS,
    EDGES,
    NOT_A_VALUE,
    OVERFLOW,
    OVERFLOWS,
    SLOTS,
    Adjoint,
    Real,
    Tangent,
    Tape,
    fail,
    mode_of,
    next_identity,
    rule_of,
)

Cells = NDArray[np.complex128]
#: The bits of a large ordinary float. Arithmetic on a cell by mistake would destroy them.
_SIGNATURE = 0x5A5A << 48
#: words for each slot in `values` and in `derivatives`, and for each edge
WIDTHS: dict[type[Tape], tuple[int, int, int]] = {
    Adjoint: (4, 4, 5),
    Tangent: (4, 2 * DIRECTIONS, 0),
    Real: (0, 1, 2),
}
is_real, no_derivative, link, pull = stub(), stub(), stub(), stub()


@overload(is_real)
def _is_real(tape: Type) -> Body:
    real = mode_of(tape) is Real
    return lambda tape: real


@overload(no_derivative)
def _no_derivative(tape: Type) -> Body:
    zero = pairs.zero_of(pairs_type(tape))
    return lambda tape: zero()


@portable
def _overflow(header: int, buffer: int) -> int:
    fail(header, OVERFLOW)
    if not load_int(header, COUNTED):
        store_int(header, OVERFLOWS + buffer, load_int(header, OVERFLOWS + buffer) + 1)
    return 0


@portable_inline
def claim(header: int, buffer: int, capacity: int, count: int) -> int:
    """The position of `count` new entries in a buffer."""
    position: int = load_int(header, buffer)
    if rarely(position + count > capacity):
        position = _overflow(header, buffer)
    store_int(header, buffer, position + count)
    return position


@portable_inline
def is_variable(x: complex) -> bool:
    return bool(bits_of(x.imag) != 0)


@portable_inline
def cell_at(slot: int, real_part: float) -> complex:
    return complex(real_part, from_bits(_SIGNATURE + slot))


@portable_inline
def slot_of(tape: Tape, x: complex) -> int:
    slot: int = bits_of(x.imag) - _SIGNATURE
    if rarely(np.uint64(slot) >= np.uint64(tape.slot_capacity)):
        fail(tape.header, NOT_A_VALUE)
        return 0
    return slot


@portable_inline
def read(tape: Tape, x: complex) -> Operand:
    if not is_variable(x):
        return constant(x.real) + (0.0,)
    if is_real(tape):
        return x.real, x.real, x.real, x.real, NEW
    return load_quad(tape.values, 4 * slot_of(tape, x)) + (x.real,)  # type: ignore[no-any-return]


@portable_inline
def new_cell(tape: Tape, value: Operand) -> complex:
    if value[4] == 0.0:
        return complex(number_of(value[0], value[1]))
    slot = claim(tape.header, SLOTS, tape.slot_capacity, 1)
    pairs.store(tape.derivatives, slot, no_derivative(tape))
    if is_real(tape):
        return cell_at(slot, value[0])
    store_quad(tape.values, 4 * slot, value[:4])
    return cell_at(slot, next_identity(tape.header) if value[4] == NEW else value[4])


@portable_inline
def derivative_at(tape: Tape, slot: int) -> pairs.Pairs:
    return pairs.load(no_derivative(tape), tape.derivatives, slot)


@portable_inline
def add_derivative(tape: Tape, slot: int, amount: pairs.Pairs) -> None:
    pairs.store(tape.derivatives, slot, pairs.added(derivative_at(tape, slot), amount))


@overload(link)
def _link(tape: Type, result: Type, x: Type, slopes: Type) -> Body:
    """Record, or in forward mode apply, the slopes of a result in an operand."""
    width = WIDTHS[mode_of(tape)][2]

    def forward(tape: Tape, result: complex, x: complex, slopes: Block) -> None:
        if is_variable(x):
            share = pairs.through(slopes, derivative_at(tape, slot_of(tape, x)))
            add_derivative(tape, slot_of(tape, result), share)

    def save(tape: Tape, result: complex, x: complex, slopes: Block) -> None:
        if is_variable(x):
            word = width * claim(tape.header, EDGES, tape.edge_capacity, 1)
            store_int(tape.edges, word, (slot_of(tape, result) << 32) | slot_of(tape, x))
            if width > 2:
                store_quad(tape.edges, word + 1, slopes)
            else:
                store_float(tape.edges, word + 1, slopes[0])

    return save if width else forward


@overload(pull)
def _pull(tape: Type, word: Type) -> Body:
    """x_bar += slopes.T @ y_bar, for the edge at this word."""

    def pull_edge(tape: Tape, word: int) -> None:
        ends, first = load_int(tape.edges, word), load_float(tape.edges, word + 1)
        slopes = (first, 0.0, 0.0, 0.0) if is_real(tape) else load_quad(tape.edges, word + 1)
        add_derivative(
            tape, ends & 0xFFFFFFFF, pairs.through(slopes, derivative_at(tape, ends >> 32))
        )

    return pull_edge


@functools.cache
def on_cells(scalar: scalars.Scalar, real: bool) -> Dispatcher:
    """An operation of three cells, of which it uses as many as it has operands."""
    rule, arity = rule_of(scalar, real), scalars.arity_of(scalar)

    def applied(tape: Tape, x: complex, y: complex, z: complex) -> complex:
        a = read(tape, x)
        b, c = read(tape, y) if arity > 1 else a, read(tape, z) if arity > 2 else a
        value, slopes = rule(tape.header, a, b, c)
        result = new_cell(tape, value)
        if value[4] != 0.0:
            link(tape, result, x, slopes[0])
            if arity > 1:
                link(tape, result, y, slopes[1])
            if arity > 2:
                link(tape, result, z, slopes[2])
        return result

    return inner(applied)


@portable_inline
def words(address: int, rows: int, columns: int) -> Floats:
    """A part of a buffer as a matrix."""
    return numba.carray(as_pointer(address), (rows, columns))  # type: ignore[no-any-return]
