"""The tape in compiled code.

A value is a complex number, only so that Numba's own arrays, views, lists and type promotion
can carry it. A constant c is c + 0j. Otherwise the imaginary part holds, as bits, the number
of the value's slot on the tape. No arithmetic is ever done on it.

Nothing here raises, since Numba leaks memory when it does. A failure is noted in the header,
the sweep runs on harmlessly, and the caller reads the note.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numba
import numpy as np

from ...runtime import reverse, scalars
from ...runtime.cells import values
from ...runtime.cells.values import is_constant
from ...runtime.rules.floats import inlined, portable
from ...runtime.rules.planes import Block, Relaxation, constant
from ...runtime.rules.registry import Rule
from .jit import overload
from .memory import (
    DIRECTIONS,
    add_chained,
    add_tangents,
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

# The header's words. The first four are the fill of each buffer.
SLOTS, EDGES, MARKS, EXTRA = 0, 1, 2, 3
LINE, FAILURE, FAILED_LINE, DEPTH, UNCERTAIN, IMPOSSIBLE, DEFERRED = 4, 5, 6, 7, 8, 9, 10
#: four floats: the ranges of a failed operation; and four counts: each buffer's overflows
RANGES, OVERFLOWS = 12, 16
#: How many edges and marks the forward sweep left. The next output's reverse sweep needs them.
KEPT_EDGES, KEPT_MARKS, HEADER_SIZE = 20, 21, 22
#: Failures. A positive one is 1 + the code of the rule whose domain was left.
OVERFLOW, BAD_BOX, NOT_A_VALUE, IRREPRODUCIBLE = -1, -2, -3, -4
#: The bits of a large ordinary float. Arithmetic on a value by mistake would destroy them.
SIGNATURE = 0x5A5A << 48


class Buffers(NamedTuple):
    """Addresses and capacities. Each mode has its own subclass, so that types select code."""

    header: int
    values: int
    bars: int
    edges: int
    marks: int
    extra: int
    slot_capacity: int
    edge_capacity: int
    mark_capacity: int
    extra_capacity: int


class Adjoint(Buffers):
    """Saves blocks of slopes, and has four adjoints in each slot."""


class Tangent(Buffers):
    """Has two rows of directions in each slot, and saves nothing."""


class Real(Buffers):
    """Ordinary derivatives: a value's real part is its number, and a slot is one adjoint."""


class Quiet(Buffers):
    """Plain numbers, for the first pass through a checkpointed loop in real mode."""


#: words per slot in `values` and in `bars`, and per edge
WIDTHS: dict[type, tuple[int, int, int]] = {
    Adjoint: (4, 4, 5),
    Tangent: (4, 2 * DIRECTIONS, 0),
    Real: (0, 1, 2),
    Quiet: (0, 1, 2),
}


def mode_of(tape: Any) -> type:
    mode: type = tape.instance_class
    return mode


def compiled_only(*arguments: Any) -> Any:
    raise NotImplementedError("only compiled code can call this")


def _stub() -> Any:
    """A new name for a function that exists only as overloads."""
    return lambda *arguments: compiled_only(*arguments)


new_slot, link, bar_width, pull = _stub(), _stub(), _stub(), _stub()


@portable
def fail(header: int, failure: int) -> None:
    if failure == OVERFLOW or load_int(header, FAILURE) == 0:
        store_int(header, FAILURE, failure)
        store_int(header, FAILED_LINE, load_int(header, LINE))


@portable
def _overflow(header: int, buffer: int) -> int:
    fail(header, OVERFLOW)
    store_int(header, OVERFLOWS + buffer, load_int(header, OVERFLOWS + buffer) + 1)
    return 0


@inlined
def claim(header: int, buffer: int, capacity: int, count: int) -> int:
    """The position of `count` new entries in a buffer."""
    position: int = load_int(header, buffer)
    if rarely(position + count > capacity):
        position = _overflow(header, buffer)
    store_int(header, buffer, position + count)
    return position


@inlined
def handle(slot: int, number: float) -> complex:
    return complex(number, from_bits(SIGNATURE + slot))


@inlined
def slot_of(tape: Buffers, x: complex) -> int:
    slot: int = bits_of(x.imag) - SIGNATURE
    if rarely(np.uint64(slot) >= np.uint64(tape.slot_capacity)):
        fail(tape.header, NOT_A_VALUE)
        return 0
    return slot


@inlined
def relaxation(tape: Buffers, x: complex) -> Relaxation:
    if is_constant(x):
        return constant(x.real)
    stored: Relaxation = load_quad(tape.values, 4 * slot_of(tape, x))
    return stored


@inlined
def at(tape: Buffers, line: int) -> None:
    """Note which line of generated code runs, for the message of a DomainError."""
    store_int(tape.header, LINE, line)


@overload(values.is_constant)
def _is_constant(x: Any) -> Any:
    return lambda x: bits_of(x.imag) == 0


@overload(values.number)
def _number(x: Any) -> Any:
    return lambda x: x.real


@overload(values.same)
def _same(x: Any, y: Any) -> Any:
    return lambda x, y: rarely(bits_of(x.imag) == bits_of(y.imag))


@overload(bar_width)
def _bar_width(tape: Any) -> Any:
    width = WIDTHS[mode_of(tape)][1]
    return lambda tape: width


@overload(new_slot)
def _new_slot(tape: Any, value: Any) -> Any:
    value_width, width, _ = WIDTHS[mode_of(tape)]

    def make(tape: Buffers, value: Relaxation) -> int:
        slot = claim(tape.header, SLOTS, tape.slot_capacity, 1)
        if value_width:
            store_quad(tape.values, 4 * slot, value)
            for word in range(0, width, 4):
                store_quad(tape.bars, width * slot + word, (0.0, 0.0, 0.0, 0.0))
        else:
            store_float(tape.bars, slot, 0.0)
        return slot

    return make


@overload(link)
def _link(tape: Any, result: Any, x: Any, slopes: Any) -> Any:
    """Record, or in forward mode apply, the slopes of a result in an operand."""
    _, width, edge_width = WIDTHS[mode_of(tape)]

    def forward(tape: Buffers, result: int, x: complex, slopes: Block) -> None:
        if not is_constant(x):
            add_tangents(tape.bars, width * result, width * slot_of(tape, x), slopes)

    def save(tape: Buffers, result: int, x: complex, slopes: Block) -> None:
        if not is_constant(x):
            # Where there are relaxations, reading the operand's has checked its slot.
            slot = bits_of(x.imag) & 0xFFFFFFFF if width == 4 else slot_of(tape, x)
            word = edge_width * claim(tape.header, EDGES, tape.edge_capacity, 1)
            store_int(tape.edges, word, (result << 32) | slot)
            if width == 4:
                store_quad(tape.edges, word + 1, slopes)
            else:
                store_float(tape.edges, word + 1, slopes[0])

    return save if edge_width else forward


@portable
def _leaves_domain(header: int, code: int, x: Relaxation, y: Relaxation) -> None:
    if load_int(header, UNCERTAIN) == 0 and load_int(header, FAILURE) == 0:
        fail(header, code + 1)
        store_quad(header, RANGES, (x[0], x[1], y[0], y[1]))


def _relaxing(rule: Rule) -> Any:
    relax, jet, inside, code = rule.relax, rule.jet, rule.inside, rule.code

    def unary(tape: Buffers, operands: Any, parameter: float) -> complex:
        (x,) = operands
        if rarely(is_constant(x)):
            return complex(jet(x.real, parameter)[0])
        a = relaxation(tape, x)
        if inside is not None and rarely(not inside(a, parameter)):
            _leaves_domain(tape.header, code, a, a)
        value, slopes = relax(a, parameter)
        result = new_slot(tape, value)
        link(tape, result, x, slopes)
        return handle(result, 0.0)

    def binary(tape: Buffers, operands: Any, parameter: float) -> complex:
        x, y = operands
        if rarely(is_constant(x) and is_constant(y)):
            return complex(jet(x.real, y.real, parameter)[0])
        a, b = relaxation(tape, x), relaxation(tape, y)
        if inside is not None and rarely(not inside(a, b, parameter)):
            _leaves_domain(tape.header, code, a, b)
        value, by_x, by_y = relax(a, b, parameter)
        result = new_slot(tape, value)
        link(tape, result, x, by_x)
        link(tape, result, y, by_y)
        return handle(result, 0.0)

    def ternary(tape: Buffers, operands: Any, parameter: float) -> complex:
        c, x, y = operands
        relaxed = relax(relaxation(tape, c), relaxation(tape, x), relaxation(tape, y), parameter)
        result = new_slot(tape, relaxed[0])
        link(tape, result, c, relaxed[1])
        link(tape, result, x, relaxed[2])
        link(tape, result, y, relaxed[3])
        return handle(result, 0.0)

    return (unary, binary, ternary)[rule.arity - 1]


def _differentiating(rule: Rule, quiet: bool) -> Any:
    jet, inside, code = rule.jet, rule.inside, rule.code

    def unary(tape: Buffers, operands: Any, parameter: float) -> complex:
        (x,) = operands
        a = (x.real, x.real, x.real, x.real)
        if (
            inside is not None
            and (quiet or not is_constant(x))
            and rarely(not inside(a, parameter))
        ):
            _leaves_domain(tape.header, code, a, a)
        y, slope, _ = jet(x.real, parameter)
        if quiet or is_constant(x):
            return complex(y)
        result = new_slot(tape, a)
        link(tape, result, x, (slope, 0.0, 0.0, slope))
        return handle(result, y)

    def binary(tape: Buffers, operands: Any, parameter: float) -> complex:
        x, y = operands
        a, b = (x.real, x.real, x.real, x.real), (y.real, y.real, y.real, y.real)
        active = not (is_constant(x) and is_constant(y))
        if inside is not None and (quiet or active) and rarely(not inside(a, b, parameter)):
            _leaves_domain(tape.header, code, a, b)
        at = jet(x.real, y.real, parameter)
        if quiet or not active:
            return complex(at[0])
        result = new_slot(tape, a)
        link(tape, result, x, (at[1], 0.0, 0.0, at[1]))
        link(tape, result, y, (at[2], 0.0, 0.0, at[2]))
        return handle(result, at[0])

    def ternary(tape: Buffers, operands: Any, parameter: float) -> Any:
        return operands[1] if operands[0].real > 0.5 else operands[2]

    return (unary, binary, ternary)[rule.arity - 1]


def _declare(apply: scalars.Scalar, rule: Rule) -> None:
    @overload(apply)
    def _apply(tape: Any, operands: Any, parameter: Any) -> Any:
        mode = mode_of(tape)
        return _differentiating(rule, mode is Quiet) if mode in (Real, Quiet) else _relaxing(rule)


def declare_appliers() -> None:
    for apply, rule in scalars.APPLIERS:
        _declare(apply, rule)


@overload(reverse.push)
def _push(tape: Any, path: Any) -> Any:
    def save(tape: Buffers, path: int) -> None:
        store_int(tape.marks, claim(tape.header, MARKS, tape.mark_capacity, 1), path)

    return save if mode_of(tape) in (Adjoint, Real) else lambda tape, path: None


@overload(reverse.pop)
def _pop(tape: Any) -> Any:
    def pop(tape: Buffers) -> int:
        top = load_int(tape.header, MARKS) - 1
        if rarely(top < 0):  # after a failure
            return 0
        store_int(tape.header, MARKS, top)
        path: int = load_int(tape.marks, top)
        return path

    return pop


@overload(reverse.backwards)
def _backwards(tape: Any) -> Any:
    return lambda tape: range(reverse.pop(tape))


@inlined
def start_step(tape: Any) -> None:
    reverse.push(tape, load_int(tape.header, EDGES))


@overload(reverse.begin)
def _begin(tape: Any) -> Any:
    return lambda tape: (load_int(tape.header, MARKS), load_int(tape.header, EDGES))


@overload(reverse.end)
def _end(tape: Any, start: Any) -> Any:
    def end(tape: Any, start: tuple[int, int]) -> None:
        store_int(tape.header, MARKS, start[0])
        reverse.push(tape, start[1])

    return end


@overload(reverse.guarded)
def _guarded(tape: Any) -> Any:
    return lambda tape: load_int(tape.header, DEPTH) > 0


@overload(pull)
def _pull(tape: Any, edge: Any) -> Any:
    """x_bar += slopes.T @ y_bar, for one edge."""

    def blocks(tape: Buffers, edge: int) -> None:
        ends = load_int(tape.edges, 5 * edge)
        add_chained(tape.bars, 4 * (ends & 0xFFFFFFFF), 4 * (ends >> 32), tape.edges, 5 * edge + 1)

    def numbers(tape: Buffers, edge: int) -> None:
        ends = load_int(tape.edges, 2 * edge)
        bar, operand = load_float(tape.bars, ends >> 32), ends & 0xFFFFFFFF
        slope = load_float(tape.edges, 2 * edge + 1)
        if bar != 0.0 and slope != 0.0:  # An arm that is not taken may have NaN slopes.
            share = bar * slope
            store_float(tape.bars, operand, load_float(tape.bars, operand) + share)

    return blocks if mode_of(tape) is Adjoint else numbers


@portable
def _pull_all(tape: Any, start: int, end: int) -> None:
    for edge in range(end - 1, start - 1, -1):
        pull(tape, edge)


@inlined
def pull_step(tape: Any) -> None:
    """The lines of the reverse sweep that undo one step, run as one."""
    start, edge = reverse.pop(tape), load_int(tape.header, EDGES)
    if edge - start == 2:  # The usual counts need no loop.
        pull(tape, edge - 1)
        pull(tape, start)
    elif edge - start == 1:
        pull(tape, start)
    else:
        _pull_all(tape, start, edge)
    store_int(tape.header, EDGES, start)


@inlined
def words(address: int, rows: int, columns: int) -> Any:
    """A part of a buffer as a matrix."""
    return numba.carray(as_pointer(address), (rows, columns))
