"""Compiled bodies for branches on variables."""

from __future__ import annotations

from typing import Any

from numba import types

from ....runtime.cells import branches, primitives, snapshots
from ....runtime.cells.conversions import asarray
from ....runtime.markers import portable, portable_inline
from ....runtime.preaccumulation import Operand
from ....runtime.rules import discontinuous
from ..jit import Body, Type, overload, stub, unsupported
from ..memory import load_int, store_int
from ..registers.conversions import as_operand, as_rows
from ..registers.kinds import SCALARS, UNSET_TYPE, Array, Number, is_register
from ..registers.rows import value_at
from ..state import DEPTH, IMPOSSIBLE, UNCERTAIN, Tape, chosen, note_domain
from .containers import as_value, is_active, leaves_of, refill
from .primitives import one_at_a_time
from .tape import Cells, is_variable, read

_REQUIRE = discontinuous.require.code + 1.0
_operand, _choose = stub(), one_at_a_time(chosen)


@overload(_operand)
def _operand_by_type(tape: Type, condition: Type) -> Body:
    if isinstance(condition, types.Complex):
        return lambda tape, condition: read(tape, condition)
    return lambda tape, condition: as_operand(condition)


@portable_inline
def _taking(condition: Operand, holds: bool) -> tuple[bool, bool]:
    """Whether the box surely takes an arm, and whether it may."""
    low, high = condition[:2]
    if condition[4] == 0.0:
        return (low != 0.0) == holds, (low != 0.0) == holds
    return (low > 0.0, high > 0.0) if holds else (high < 1.0, low < 1.0)


@portable_inline
def _open(header: int, certain: bool, possible: bool) -> None:
    depth = load_int(header, DEPTH) + 1
    store_int(header, DEPTH, depth)
    if not certain and load_int(header, UNCERTAIN) == 0:
        store_int(header, UNCERTAIN, depth)
    if not possible and load_int(header, IMPOSSIBLE) == 0:
        store_int(header, IMPOSSIBLE, depth)


@overload(branches.end_if)
def _end_if(tape: Type) -> Body:
    def end_if(tape: Tape) -> None:
        depth = load_int(tape.header, DEPTH)
        for word in (UNCERTAIN, IMPOSSIBLE):
            if load_int(tape.header, word) == depth:
                store_int(tape.header, word, 0)
        store_int(tape.header, DEPTH, depth - 1)

    return end_if


@overload(branches.can_be)
def _can_be(condition: Type, holds: Type) -> Body:
    if isinstance(condition, types.Complex):
        return lambda condition, holds: is_variable(condition) or (condition.real != 0.0) == holds
    return lambda condition, holds: (
        as_operand(condition)[4] != 0.0 or _taking(as_operand(condition), holds)[0]
    )


@overload(branches.if_)
def _if(tape: Type, condition: Type) -> Body:
    def if_(tape: Tape, condition: complex | Number) -> bool:
        _open(tape.header, *_taking(_operand(tape, condition), True))
        return branches.can_be(condition, True)

    return if_


@overload(branches.else_)
def _else(tape: Type, condition: Type) -> Body:
    def else_(tape: Tape, condition: complex | Number) -> bool:
        branches.end_if(tape)  # type: ignore[arg-type]
        _open(tape.header, *_taking(_operand(tape, condition), False))
        return branches.can_be(condition, False)

    return else_


@overload(branches.if_any, inline=False)
def _if_any(tape: Type, condition: Type, holds: Type) -> Body:
    def of_cells(tape: Tape, condition: Cells, holds: bool) -> None:
        certain, possible = True, False
        for c in asarray(condition).flatten():
            surely, perhaps = _taking(_operand(tape, c), holds)
            certain, possible = certain & surely, possible | perhaps
        _open(tape.header, certain, possible)

    def of_register(tape: Tape, condition: Array, holds: bool) -> None:
        certain, possible, rows = True, False, as_rows(condition)
        for k in range(len(rows.row_of)):
            surely, perhaps = _taking(value_at(rows, k), holds)
            certain, possible = certain & surely, possible | perhaps
        _open(tape.header, certain, possible)

    return of_register if is_register(condition) else of_cells


@overload(branches.reject, inline=False)
def _reject(tape: Type) -> Body:
    def reject(tape: Tape) -> None:
        if load_int(tape.header, IMPOSSIBLE) == 0:
            high = 1.0 if load_int(tape.header, UNCERTAIN) else 0.0
            note_domain(tape.header, (_REQUIRE, 0.0, high, 0.0, high))

    return reject


@overload(branches.refuse, inline=False)
def _refuse(tape: Type) -> Body:
    def refuse(tape: Tape) -> None:
        if load_int(tape.header, IMPOSSIBLE) == 0:
            raise RuntimeError  # Python is then asked, and gives the refusal.

    return refuse


@overload(branches.truth, inline=False)
def _truth(tape: Type, x: Type) -> Body:
    if isinstance(x, types.Complex):
        return lambda tape, x: primitives.not_equal(tape, x, 0.0)
    return None if isinstance(x, types.Array) and is_active(x) else lambda tape, x: bool(x)


@portable
def _select_scalar(tape: Tape, condition: complex, x: complex, y: complex) -> complex:
    return x if x == y else _choose(tape, condition, x, y)


_selected = stub()


@overload(_selected, inline=False)
def _selected_by_type(tape: Type, condition: Type, x: Type, y: Type) -> Body:
    def of_arrays(tape: Tape, condition: complex, x: Cells, y: Cells) -> Any:
        # An array that no path assigned has no data.
        if x.ctypes.data == 0 or (condition.imag == 0.0 and condition.real == 0.0):
            return y
        if y.ctypes.data == 0 or condition.imag == 0.0:
            return x
        if x.shape != y.shape:
            raise ValueError("the arms of a branch on a variable give arrays of different shapes")
        if x.ctypes.data == y.ctypes.data and x.strides == y.strides:
            return x
        return primitives.where(tape, condition, x, y)

    def of_tuples(
        tape: Tape, condition: complex, x: tuple[object, ...], y: tuple[object, ...]
    ) -> Any:
        first = _selected(tape, condition, x[0], y[0])
        return (first, *_selected(tape, condition, x[1:], y[1:]))

    if (
        y == UNSET_TYPE
        or x == y == types.none
        or (isinstance(x, types.BaseTuple) and not len(x) and x == y)
    ):
        return lambda tape, condition, x, y: x
    if x == UNSET_TYPE:
        return lambda tape, condition, x, y: y
    if isinstance(x, SCALARS) and isinstance(y, SCALARS):
        return lambda tape, condition, x, y: _select_scalar(
            tape, condition, as_value(x), as_value(y)
        )
    if isinstance(x, types.Array) and isinstance(y, types.Array):
        return of_arrays
    if isinstance(x, types.BaseTuple) and isinstance(y, types.BaseTuple) and len(x) == len(y):
        return of_tuples
    raise unsupported("a branch on a variable chooses between lists, or values of different kinds")


def _select(tape: Tape, condition: complex, x: object, y: object) -> Any:
    return _selected(tape, as_value(condition), x, y)


def _is_immutable(kind: Type) -> bool:
    if isinstance(kind, types.BaseTuple):
        return all(map(_is_immutable, kind))
    return isinstance(kind, (*SCALARS, types.NoneType)) or kind == UNSET_TYPE


@overload(branches.select, inline=False)
def _select_new(tape: Type, condition: Type, x: Type, y: Type) -> Body:
    return _select


@overload(branches.select_shared, inline=False)
def _select_shared(tape: Type, condition: Type, x: Type, y: Type) -> Body:
    if not (_is_immutable(x) and _is_immutable(y)):
        raise unsupported("a branch on a variable chooses an array that has another name too")
    return _select


@overload(snapshots.snapshot, inline=False)
def _snapshot(roots: Type) -> Body:
    for kind in roots:
        if not (_is_immutable(kind) or (isinstance(kind, types.Array) and is_active(kind))):
            raise unsupported("a branch on a variable changes a list or an array of constants")
    return lambda roots: (roots, leaves_of(roots))


@overload(snapshots.undo, inline=False)
def _undo(before: Type) -> Body:
    def undo(before: Any) -> Any:
        after = leaves_of(before[0])
        refill(before[0], before[1], 0)
        return before[0], after

    return undo


@overload(snapshots.merge_shared, inline=False)  # An array here holds no other.
@overload(snapshots.merge, inline=False)
def _merge(tape: Type, condition: Type, first: Type) -> Body:
    def merge(tape: Tape, condition: complex, first: Any) -> None:
        leaves = leaves_of(first[0])
        for k in range(len(leaves)):
            leaves[k] = _select_scalar(tape, as_value(condition), first[1][k], leaves[k])
        refill(first[0], leaves, 0)

    return merge
