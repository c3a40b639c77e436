"""Which functions solve. Their steps need operation lists, so the public layer supplies them."""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any

from .cells.conversions import constant
from .cells.values import Value, holds_values, parts
from .tapes import Tape

_HOMES = {
    "subtangent._implicit": "root argmin".split(),
    "scipy.optimize": "bisect brenth brentq ridder toms748 root_scalar".split(),
}


def solver_named(dotted: str) -> str:
    """The name of its step, or nothing. A library has several paths to a function."""
    name = dotted.rpartition(".")[2]
    for home, names in _HOMES.items():
        if dotted.startswith(home.removesuffix("._implicit") + ".") and name in names:
            return name
    return ""


def step_of(function: Any) -> Callable[..., Any] | None:
    name = getattr(function, "__name__", "")
    for home, names in _HOMES.items():
        if name in names and getattr(sys.modules.get(home), name, None) is function:
            return step_named(name)
    return None


def step_named(name: str) -> Callable[..., Any]:
    found: Callable[..., Any] = importlib.import_module("subtangent._solves").STEPS[name]
    return found


def _has_variables(thing: Any) -> bool:
    return type(thing) is Value or (holds_values(thing) and any(map(_has_variables, parts(thing))))


def with_variable_matrices(name: str, step: Callable[..., Any]) -> Callable[..., Any]:
    """A step on cells, which for `solve` and `inverse` also takes a matrix of variables."""
    if name not in ("solve", "inverse"):
        return step

    @functools.wraps(step)
    def either(tape: Tape, matrix: Any, *rest: Any) -> Any:
        return (step_named(name) if _has_variables(matrix) else step)(tape, matrix, *rest)

    return either


class Helper:
    """Runs the generated function of a residual or an objective."""

    def __call__(
        self, sweep: Callable[..., Any], rest: tuple[Any, ...], z: Any, *unused: Any
    ) -> Any:
        result = sweep(z, *rest)[0]
        return result if holds_values((z, rest)) else constant(result)


def helper(sweep: Callable[..., Any], *rest: Any) -> Callable[..., Any]:
    """A function of the unknowns alone, from a sweep and its other arguments."""
    return functools.partial(Helper(), sweep, rest)
