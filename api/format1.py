"""What a generated module of format 1 calls `mc`.

Users' stored modules rely on every name here and on what it does. Later releases may add names,
and must keep these. It is not meant to be called by hand.
"""

from __future__ import annotations

import linecache
from collections.abc import Callable, Sequence
from typing import Any

from ._dynamic import call
from ._engine import Engine
from ._relaxed import Relaxed
from .runtime.branches import (
    enter,
    enter_where,
    leave,
    merge,
    reject,
    select,
    select_shared,
    snapshot,
    truth,
    undo,
)
from .runtime.checkpoints import checkpointed, frozen, pull_back_call
from .runtime.helpers import (
    default,
    full,
    iterator,
    left_to_right,
    lift,
    listed,
    namespace,
    padded,
    widen_if_new,
)
from .runtime.places import GENERATED
from .runtime.program import Program
from .runtime.reverse import backwards, pop, pop_binary, pop_unary, pull_back, push
from .runtime.routines import ROUTINES, keep_axis
from .runtime.rules.floats import INF
from .runtime.steps import (
    ELEMENTALS,
    add,
    amax,
    amin,
    arrhenius,
    ceil,
    cumprod,
    cumsum,
    div,
    exp2,
    floor,
    iadd,
    idiv,
    imul,
    ipower,
    isub,
    lmtd,
    logaddexp,
    logsumexp,
    maximum,
    minimum,
    mul,
    neg,
    power,
    prod,
    require,
    rint,
    sub,
    total,
)
from .runtime.values import UNSET, array, asarray, constant, example, floats, scalar, widen

globals().update(ELEMENTALS, **ROUTINES, zip=zip)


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
    program = Program.of(function, variables, tangent, forward_sweep, reverse_sweep)
    return Relaxed(function, Engine(function, program, rules), lambda: source)
