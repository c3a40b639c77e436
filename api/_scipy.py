"""SciPy's conventions: its callbacks, and being the `method` of `scipy.optimize.minimize`."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

from scipy.optimize import OptimizeResult, OptimizeWarning

from .runtime.errors import UsageError

Solve = TypeVar("Solve", bound=Callable[..., Any])
Callback = Callable[[OptimizeResult], object]


def _wants_result_by_name(callback: Callable[..., object]) -> bool:
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):
        return False
    only = parameters.get("intermediate_result")
    return len(parameters) == 1 and only is not None and only.kind is not only.POSITIONAL_ONLY


def result_callback(callback: Any) -> Callback | None:
    """The callback as a function of the result so far."""
    if callback is not None and not callable(callback):
        raise UsageError(f"callback must be a function, not a {type(callback).__name__}")
    if callback is not None and _wants_result_by_name(callback):
        return lambda result: callback(intermediate_result=result)
    return cast(Callback | None, callback)


def _scipy_callback(callback: Any) -> Callback | None:
    """SciPy's methods give a callback the point, unless it asks for the result by name."""
    if (own := result_callback(callback)) is None:
        return None
    wants_result = _wants_result_by_name(callback)

    def told(result: OptimizeResult) -> None:  # As in SciPy, only StopIteration stops the solve.
        if result.x is not None:
            own(result if wants_result else result.x)

    return told


def _without_gradient(fun: Any) -> Any:
    """With `jac=True`, SciPy wraps a function that gives its value and its gradient."""
    if type(fun).__name__ != "MemoizeJac" or not type(fun).__module__.startswith("scipy."):
        return fun
    both = fun.fun
    return lambda x, *args: both(x, *args)[0]


def also_a_method(solve: Solve) -> Solve:
    """Let SciPy call it too. SciPy passes x0 second, and always passes `hessp`."""
    known = inspect.signature(solve).parameters

    @functools.wraps(solve)
    def either(*arguments: Any, **options: Any) -> Any:
        if len(arguments) != 2 or not {"bounds", "hessp"} <= options.keys():
            return solve(*arguments, **options)
        for name in ("jac", "hess", "hessp"):  # Our own derivatives are exact.
            options.pop(name, None)
        if (tolerance := options.pop("tol", None)) is not None:
            options = {"abs_tol": tolerance, "rel_tol": tolerance, **options}
        options.setdefault("progress", bool(options.pop("disp", False)))
        if unknown := sorted(options.keys() - known.keys()):
            warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
        options = {name: value for name, value in options.items() if name in known}
        options["callback"] = _scipy_callback(options.get("callback"))
        return solve(_without_gradient(arguments[0]), x0=arguments[1], **options)

    return cast(Solve, either)
