"""Compiled bodies for branches on variables."""

from __future__ import annotations

from typing import Any

from numba import types

from ...runtime import reverse, scalars
from ...runtime.cells import branches, primitives, routines, snapshots
from ...runtime.cells.conversions import asarray
from ...runtime.rules import discontinuous as jumps
from ...runtime.rules.floats import inlined, portable
from ...runtime.rules.planes import Relaxation
from .containers import SCALARS, UNSET_TYPE, as_value, is_active, leaves_of, refill, unsupported
from .jit import overload
from .memory import load_int, store_int, store_quad
from .tape import (
    DEPTH,
    FAILURE,
    IMPOSSIBLE,
    RANGES,
    UNCERTAIN,
    Quiet,
    Real,
    compiled_only,
    fail,
    mode_of,
    relaxation,
    start_step,
)

_REQUIRE = jumps.require.code


def _range(tape: Any, condition: complex) -> Any:
    return compiled_only()


@overload(_range)
def _range_of(tape: Any, condition: Any) -> Any:
    def of_number(tape: Any, condition: complex) -> Relaxation:
        return condition.real, condition.real, condition.real, condition.real

    if mode_of(tape) in (Real, Quiet):
        return of_number
    return lambda tape, condition: relaxation(tape, condition)


@inlined
def _open(header: int, certain: bool, possible: bool) -> None:
    """UNCERTAIN and IMPOSSIBLE hold the depth of the outermost arm that is so, or 0."""
    depth = load_int(header, DEPTH) + 1
    store_int(header, DEPTH, depth)
    if not certain and load_int(header, UNCERTAIN) == 0:
        store_int(header, UNCERTAIN, depth)
    if not possible and load_int(header, IMPOSSIBLE) == 0:
        store_int(header, IMPOSSIBLE, depth)


@overload(branches.leave)
def _leave(tape: Any) -> Any:
    def leave(tape: Any) -> None:
        depth = load_int(tape.header, DEPTH)
        for word in (UNCERTAIN, IMPOSSIBLE):
            if load_int(tape.header, word) == depth:
                store_int(tape.header, word, 0)
        store_int(tape.header, DEPTH, depth - 1)

    return leave


@overload(branches.enter)
def _enter(tape: Any, condition: Any, holds: Any) -> Any:
    def enter(tape: Any, condition: Any, holds: bool) -> bool:
        c = as_value(condition)
        if c.imag == 0.0:
            if (c.real != 0.0) != holds:
                return False
            _open(tape.header, True, True)
            return True
        low, high = _range(tape, c)[:2]
        _open(tape.header, low > 0.0 if holds else high < 1.0, high > 0.0 if holds else low < 1.0)
        return True

    return enter


@overload(branches.enter_where, inline=False)
def _enter_where(tape: Any, condition: Any, holds: Any) -> Any:
    def enter(tape: Any, condition: Any, holds: bool) -> None:
        certain, possible = True, False
        for c in asarray(condition).flatten():
            low, high = _range(tape, as_value(c))[:2]
            certain &= low > 0.0 if holds else high < 1.0
            possible |= high > 0.0 if holds else low < 1.0
        _open(tape.header, certain, possible)

    return enter


@overload(branches.reject, inline=False)
def _reject(tape: Any) -> Any:
    def reject(tape: Any) -> None:
        if load_int(tape.header, IMPOSSIBLE) == 0 and load_int(tape.header, FAILURE) == 0:
            fail(tape.header, _REQUIRE + 1)
            high = 1.0 if load_int(tape.header, UNCERTAIN) else 0.0
            store_quad(tape.header, RANGES, (0.0, high, 0.0, high))

    return reject


@overload(branches.truth, inline=False)
def _truth(tape: Any, x: Any) -> Any:
    def of_constant(tape: Any, x: Any) -> bool:
        start_step(tape)
        return bool(x)

    if isinstance(x, types.Complex):
        return lambda tape, x: routines.not_equal(tape, x, 0.0)
    return None if isinstance(x, types.Array) and is_active(x) else of_constant


@portable
def _select_scalar(tape: Any, condition: complex, x: complex, y: complex) -> Any:
    if x.real != x.real and x.imag == 0.0:  # UNSET
        return y
    if y.real != y.real and y.imag == 0.0:
        return x
    return x if x == y else scalars.select(tape, condition, x, y)


def _selected(tape: Any, condition: Any, x: Any, y: Any) -> Any:
    return compiled_only()


@overload(_selected, inline=False)
def _selected_by_type(tape: Any, condition: Any, x: Any, y: Any) -> Any:
    def of_arrays(tape: Any, condition: complex, x: Any, y: Any) -> Any:
        # An array that no path assigned has no data.
        if x.ctypes.data == 0 or (condition.imag == 0.0 and condition.real == 0.0):
            return y
        if y.ctypes.data == 0 or condition.imag == 0.0:
            return x
        if x.shape != y.shape:
            raise ValueError("the arms of a branch on a variable give arrays of different shapes")
        if x.ctypes.data == y.ctypes.data and x.strides == y.strides:
            return x
        return primitives.choose(tape, condition, x, y)

    def of_tuples(tape: Any, condition: complex, x: Any, y: Any) -> Any:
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


def _select(tape: Any, condition: Any, x: Any, y: Any) -> Any:
    start = reverse.begin(tape)
    result = _selected(tape, as_value(condition), x, y)
    reverse.end(tape, start)
    return result


def _is_immutable(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return all(map(_is_immutable, kind))
    return isinstance(kind, (*SCALARS, types.NoneType)) or kind == UNSET_TYPE


@overload(branches.select, inline=False)
def _select_new(tape: Any, condition: Any, x: Any, y: Any) -> Any:
    return _select


@overload(branches.select_shared, inline=False)
def _select_shared(tape: Any, condition: Any, x: Any, y: Any) -> Any:
    if not (_is_immutable(x) and _is_immutable(y)):
        raise unsupported("a branch on a variable chooses an array that has another name too")
    return _select


@overload(snapshots.snapshot, inline=False)
def _snapshot(roots: Any) -> Any:
    for kind in roots:
        if not (_is_immutable(kind) or (isinstance(kind, types.Array) and is_active(kind))):
            raise unsupported("a branch on a variable changes a list or an array of constants")
    return lambda roots: (roots, leaves_of(roots))


@overload(snapshots.undo, inline=False)
def _undo(before: Any) -> Any:
    def undo(before: Any) -> Any:
        after = leaves_of(before[0])
        refill(before[0], before[1], 0)
        return before[0], after

    return undo


@overload(snapshots.merge_shared, inline=False)  # An array here holds no other.
@overload(snapshots.merge, inline=False)
def _merge(tape: Any, condition: Any, first: Any) -> Any:
    def merge(tape: Any, condition: Any, first: Any) -> None:
        start, leaves = reverse.begin(tape), leaves_of(first[0])
        for k in range(len(leaves)):
            leaves[k] = _select_scalar(tape, as_value(condition), first[1][k], leaves[k])
        refill(first[0], leaves, 0)
        reverse.end(tape, start)

    return merge
