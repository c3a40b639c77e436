"""What a generated module of format 1 calls `mc`.

Users' stored modules rely on every name here and on what it does. Later releases may add names,
and must keep these. It is not meant to be called by hand.
"""

from __future__ import annotations

import linecache
from collections.abc import Callable, Sequence
from typing import Any

from ._relaxed import Relaxed
from .backends.engine import Engine
from .runtime.cells.branches import (
    enter,
    enter_where,
    leave,
    reject,
    rejecting,
    select,
    select_shared,
    truth,
)
from .runtime.cells.conversions import (
    array,
    as_bool,
    as_double,
    as_int,
    as_numpy_bool,
    asarray,
    ask,
    cast,
    constant,
    example,
    floats,
    real,
    scalar,
    widen,
)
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
    widen_if_new,
)
from .runtime.cells.operands import items, operand, receiver
from .runtime.cells.routines import keep_axis
from .runtime.cells.snapshots import lazily, merge, merge_shared, read_by, snapshot, undo
from .runtime.cells.typed import STEPS
from .runtime.cells.values import UNSET
from .runtime.checkpoints import checkpointed, frozen, pull_back_call
from .runtime.libraries import inner_function as _inner_function
from .runtime.places import GENERATED
from .runtime.program import Program
from .runtime.reverse import backwards, pop, pop_binary, pop_unary, pull_back, push
from .runtime.rules.floats import INF
from .transformer.loading.dynamic import attribute, call, method

globals().update(STEPS, zip=zip)


def relaxation(
    function: Callable[..., Any],
    *,
    variables: Sequence[str],
    tangent: Callable[..., Any],
    forward_sweep: Callable[..., Any],
    reverse_sweep: Callable[..., Any],
    rules: str,
) -> Relaxed:
    """Join a function and its sweeps into the object that users call."""
    file = tangent.__code__.co_filename
    linecache.checkcache(file)  # The file may have been generated again since it was last read.
    source = "".join(linecache.getlines(file, tangent.__globals__))
    GENERATED[file] = source.split("\n")
    plain = _inner_function(function)  # It may have a cache around it.
    program = Program.of(plain, variables, tangent, forward_sweep, reverse_sweep)
    return Relaxed(function, Engine(plain, program, rules), lambda: source)
