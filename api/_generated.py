"""The object that a generated module of any format gives to users."""

from __future__ import annotations

import linecache
from collections.abc import Callable, Sequence
from typing import Any

from ._relaxed import Relaxed
from .backends.engine import Engine
from .runtime.libraries import inner_function
from .runtime.places import GENERATED
from .runtime.program import Program, Sweeps
from .transformer.loading.modules import LiveModule, in_any_form


def relaxed(
    function: Callable[..., Any],
    variables: Sequence[str],
    rules: str,
    own: Callable[..., Any],
    sweeps: Sweeps | None,
) -> Relaxed:
    """`own` is any function that the generator wrote. Without `sweeps`, they are made anew."""
    file = own.__code__.co_filename
    linecache.checkcache(file)  # The file may have been generated again since it was last read.
    source = "".join(linecache.getlines(file, own.__globals__))
    GENERATED[file] = source.split("\n")
    plain = inner_function(function)  # It may have a cache around it.
    live, remade = LiveModule(plain, variables), in_any_form(plain, variables)
    program = Program(plain, variables, (lambda: sweeps) if sweeps else live.sweeps, remade)
    engine = Engine(plain, program, rules, None if sweeps else live.refresh)
    return Relaxed(function, engine, lambda: source)
