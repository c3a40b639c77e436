"""The state of one call in compiled code, and the rules as that call runs them.

The rules never raise, since Numba leaks memory when it does. A failure is noted in the header,
the sweep runs on harmlessly, and the caller reads the note.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from ...runtime import scalars
from ...runtime.cells.values import is_constant, number, same
from ...runtime.markers import inlined, outlined, portable_inline
from ...runtime.preaccumulation import NEW, Failure, Mode, Operand, Slopes, Term, kernel_of
from ...runtime.rules.arithmetic import are_positive, plus, positive_quotient
from ...runtime.rules.floats import HUGE
from ...runtime.rules.planes import ZERO, Binary
from .jit import Type, register_marked
from .memory import load_float, load_int, rarely, store_float, store_int

# The header's words. The first three are the fill of each buffer of the cells.
SLOTS, EDGES, EXTRA = 0, 1, 2
#: how many edges the reverse sweep has still to undo; and, as a float, the last identity
CURSOR, IDENTITIES = 3, 4
LINE, FAILURE, FAILED_LINE = 5, 6, 7
#: the open arms; and the depth of the outermost that the box may not take, and cannot take, or 0
DEPTH, UNCERTAIN, IMPOSSIBLE = 8, 9, 10
#: five floats: a rule's failure; and three counts: each buffer's overflows
DOMAIN, OVERFLOWS = 11, 16
#: whether those counts are final. A checkpoint's later segments would only reuse the same room.
COUNTED = 19
#: Small arrays last as long as the call, in an arena some words past the header. This is its fill.
ARENA_FILL, HEADER_SIZE, ARENA_START, ARENA_SIZE = 20, 21, 40, 2048
OVERFLOW, BAD_BOX, NOT_A_VALUE, IRREPRODUCIBLE, NEEDS_CELLS, LEFT_DOMAIN = range(1, 7)
#: Forward mode carries this many directions through one sweep.
DIRECTIONS = 32


class Tape(NamedTuple):
    """Addresses and capacities. Each mode has its own subclass, so that types select code."""

    header: int
    values: int
    derivatives: int
    edges: int
    extra: int
    slot_capacity: int
    edge_capacity: int
    extra_capacity: int


class Adjoint(Tape):
    """Slopes are blocks, and an adjoint is four numbers."""


class Tangent(Tape):
    """A tangent has a pair of numbers for each direction. Nothing is saved."""


class Real(Tape):
    """Ordinary derivatives: a slope and an adjoint are one number each."""


def mode_of(tape: Type) -> type[Tape]:
    mode: type[Tape] = tape.instance_class
    return mode


@outlined
def fail(header: int, failure: int) -> bool:
    """Returns whether this is the failure that the caller will be told of."""
    counts: bool = (failure == OVERFLOW) | (load_int(header, FAILURE) == 0)
    if counts:
        store_int(header, FAILURE, failure)
        store_int(header, FAILED_LINE, load_int(header, LINE))
    return counts


@outlined
def note_domain(header: int, failure: Failure) -> bool:
    if fail(header, LEFT_DOMAIN):
        for word in (0, 1, 2, 3, 4):
            store_float(header, DOMAIN + word, failure[word])
    return True


@portable_inline
def at(tape: Tape, line: int) -> None:
    """Note which line of generated code runs, for the message of a DomainError."""
    store_int(tape.header, LINE, line)


@inlined
def next_identity(header: int) -> float:
    identity: float = load_float(header, IDENTITIES) + 1.0
    store_float(header, IDENTITIES, identity)
    return identity


@inlined
def chosen(mode: Mode, condition: Term, x: Term, y: Term) -> Term:
    """The end of a branch. A name that a path does not assign is the constant NaN there."""
    if is_constant(x) and number(x) != number(x):
        return y
    if is_constant(y) and (number(y) != number(y) or (is_constant(x) and number(x) == number(y))):
        return x
    return x if same(x, y) else scalars.select(mode, condition, x, y)


@inlined
def _numbered(header: int, result: Binary) -> tuple[Operand, Slopes]:
    return result[0] + (next_identity(header),), (result[1], result[2], ZERO)


#: the header and three operands -> the result, and its slopes in each
Rule = Callable[[int, Operand, Operand, Operand], tuple[Operand, Slopes]]


@functools.cache
def rule_of(scalar: scalars.Scalar, real: bool, is_linear: bool = False) -> Rule:
    """With `is_linear`, generated code has taken the slopes for granted, as of an operator.

    Ordinary derivatives do not depend on identities, so there all values are `NEW`.
    """
    kernel = kernel_of(scalar)
    subtracts, divides = (is_linear and scalar is own for own in (scalars.sub, scalars.div))
    scales = divides or (is_linear and scalar is scalars.mul)
    adds, is_quotient = (not real and scalar is own for own in (scalars.add, scalars.div))

    @inlined
    def rule(header: int, x: Operand, y: Operand, z: Operand) -> tuple[Operand, Slopes]:
        # The usual sum and quotient cost so little that choosing their rule would show.
        a, b = (x[0], x[1], x[2], x[3]), (y[0], y[1], y[2], y[3])
        if adds and not rarely(x[4] + y[4] == 0.0):
            return _numbered(header, plus(a, b, 0.0))
        if is_quotient and not divides:
            if not rarely(not (abs(x[4] * y[4] * (x[4] - y[4])) > 0.0) & are_positive(a, b)):
                return _numbered(header, positive_quotient(a, b, 0.0))
        is_guarded = False if is_linear else load_int(header, DEPTH) > 0
        value, slopes, failure = kernel((real, is_guarded), x, y, z)
        if value[4] == 0.0:
            return value, slopes
        if subtracts and rarely((x[4] == y[4]) & (x[2] != x[3])):
            fail(header, NEEDS_CELLS)
        if scales:
            size = abs(y[0]) if y[4] == 0.0 else abs(x[0])
            if rarely(not size < HUGE or (divides and size <= 1e-300)):
                fail(header, NEEDS_CELLS)
        if rarely(failure[0] > 0.0) and load_int(header, UNCERTAIN) == 0:
            note_domain(header, failure)
        if real or value[4] != NEW:
            return value, slopes
        return (value[0], value[1], value[2], value[3], next_identity(header)), slopes

    register_marked()
    return rule
