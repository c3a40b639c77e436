"""Relax a function of the running program."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, overload

from ._relaxed import Relaxed
from .backends.engine import Engine
from .runtime.errors import UsageError
from .runtime.program import Program
from .transformer.generate import variable_names
from .transformer.loading.forwarding import plain_function
from .transformer.loading.modules import LiveModule, in_any_form

Rules = Literal["classic", "tight"]


@overload
def relax(
    function: Callable[..., Any],
    wrt: str | Sequence[str] | None = None,
    rules: Rules = "classic",
    check: bool = True,
) -> Relaxed: ...


@overload
def relax(
    function: None = None,
    wrt: str | Sequence[str] | None = None,
    rules: Rules = "classic",
    check: bool = True,
) -> Callable[[Callable[..., Any]], Relaxed]: ...


def relax(
    function: Callable[..., Any] | None = None,
    wrt: str | Sequence[str] | None = None,
    rules: Rules = "classic",
    check: bool = True,
) -> Any:
    """A function with its relaxations, as a generated module would give it. Also a decorator.

    `wrt` names the variables. By default they are the arguments that have no default value and
    are not annotated int, bool, str or as a callable. "tight" rules cost more and bound better.
    With `check`, the function is called at points of the boxes, to compare our results with it.
    Raises UnsupportedCode if the source cannot be transformed.
    """
    if rules not in ("classic", "tight"):
        raise UsageError(f'rules must be "classic" or "tight", not {rules!r}')
    if function is None:
        return functools.partial(relax, wrt=wrt, rules=rules, check=check)
    if not callable(function):
        raise UsageError(f"relax needs a function, not a {type(function).__name__}")
    if isinstance(function, Relaxed):
        wrt, function = wrt or function._engine.layout.names, function.__wrapped__
    plain = plain_function(function)
    module = LiveModule(plain, variable_names(wrt))
    module.sweeps()  # What cannot be transformed is refused now.
    program = Program(plain, module.variables, module.sweeps, in_any_form(plain, module.variables))
    engine = Engine(plain, program, rules, module.refresh)
    return Relaxed(function, engine, lambda: module.source).using(check=check)
