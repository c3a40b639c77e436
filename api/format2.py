"""What a generated module of format 2 calls `mc`.

Users' stored modules rely on every name here and on what it does. Later releases may add names,
and must keep these. It is not meant to be called by hand.
"""

from __future__ import annotations

import types
from collections.abc import Callable, Sequence
from typing import Any

from ._generated import relaxed
from ._relaxed import Relaxed
from .runtime.cells import attempts, branches, conversions, loops, operands, snapshots, typed
from .runtime.cells.conversions import cast, widen
from .runtime.cells.helpers import (
    coefficient,
    default,
    full,
    full_like,
    iterator,
    left_to_right,
    lift,
    lift_changed,
    listed,
    logger,
    namespace,
    no_iterators,
    padded,
    row_mask,
    shared_namespace,
    single,
    widen_if_new,
)
from .runtime.cells.loops import Trips
from .runtime.cells.routines import keep_axis
from .runtime.cells.snapshots import lazily, read_by, snapshot, undo
from .runtime.cells.values import UNSET
from .runtime.checkpoints import checkpointed, frozen, segments
from .runtime.places import sweep
from .runtime.program import Sweeps
from .runtime.registers.derivatives import DISCARD, ZERO
from .runtime.registers.helpers import (
    backwards,
    converting,
    finished,
    indices,
    looking,
    number,
    spread,
    zeros_like,
)
from .runtime.registers.memory import add_bar, get_dot, load, set_dot, share, store, take_bar
from .runtime.registers.primitives import STEPS
from .runtime.rules.floats import INF
from .runtime.solves import helper, with_variable_matrices
from .runtime.tapes import on_current_tape
from .transformer.loading import operators
from .transformer.loading.dynamic import attribute, call, method
from .transformer.loading.operators import accessed, overloaded

globals().update({name: step.function for name, step in STEPS.items()}, zip=zip)
#: The steps that work on cells directly. The tape reverses them.
cells = types.ModuleType(f"{__name__}.cells")
vars(cells).update(
    {
        name: on_current_tape(with_variable_matrices(name, overloaded(name, step)))
        for name, step in typed.STEPS.items()
    },
    **{
        step.__name__: on_current_tape(step)
        for step in (attribute, call, branches.select, branches.select_shared, operators.truth)
        + (snapshots.merge, snapshots.merge_shared, attempts.completed, operators.special)
    },
)
if_, else_, if_any, end_if, reject, rejecting = (
    looking(on_current_tape(function))
    for function in (branches.if_, branches.else_, branches.if_any)
    + (branches.end_if, branches.reject, branches.rejecting)
)
try_, atomic, unchanged, errstate, goes_on, refuse, assign_global = (
    looking(on_current_tape(function))
    for function in (attempts.try_, attempts.atomic, snapshots.unchanged, attempts.errstate)
    + (loops.goes_on, branches.refuse, snapshots.assign_global)
)
ask, constant = looking(conversions.ask), looking(conversions.constant)
imaginary = looking(conversions.imaginary)
can_be, example = looking(branches.can_be), looking(conversions.example)
globals().update(
    {
        conversion.__name__: converting(conversion)
        for conversion in (conversions.array, conversions.asarray, conversions.floats)
        + (
            conversions.as_bool,
            conversions.as_double,
            attempts.as_int,
            conversions.as_numpy_bool,
            conversions.as_numpys,
        )
        + (
            conversions.real,
            conversions.scalar,
            operands.items,
            operands.operand,
            operands.receiver,
        )
    }
)


def relaxation(
    function: Callable[..., Any],
    *,
    variables: Sequence[str],
    indexed: Sequence[str] = (),
    cells: Sequence[str] = (),
    forward: Callable[..., Any],
    adjoint: Callable[..., Any],
    rules: str,
) -> Relaxed:
    """Join a function and its sweeps into the object that users call."""
    return relaxed(function, variables, rules, forward, Sweeps(forward, adjoint, indexed, cells))
