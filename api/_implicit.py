"""`root` and `argmin` as they run on plain numbers, and their arguments."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .runtime.errors import BoxError, DomainError, Error, UsageError
from .runtime.tapes import Floats, Shape


class Constraint(NamedTuple):
    """low <= function(z, *arguments) <= high"""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    low: Any
    high: Any


def arguments_of(args: Any) -> tuple[Any, ...]:
    """As in SciPy, what is no tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def require_function(function: Any, what: str) -> None:
    if not callable(function):
        raise UsageError(f"{what} must be a function, not a {type(function).__name__}")


def common_shape(lower: Any, upper: Any) -> Shape:
    try:
        shape = np.broadcast_shapes(np.shape(lower), np.shape(upper))
    except ValueError:
        raise BoxError("the lower and the upper bounds of a solve differ in shape") from None
    if not math.prod(shape):
        raise BoxError("the bounds of a solve are empty, so it has no unknown")
    return shape


def checked_bounds(lower: Any, upper: Any) -> tuple[Floats, Floats]:
    shape = common_shape(lower, upper)
    try:
        low, high = (
            np.broadcast_to(np.asarray(side, float), shape).flatten() for side in (lower, upper)
        )
    except (TypeError, ValueError):
        raise BoxError("the bounds of a solve must be real numbers") from None
    for k in np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf)))[:1]:
        raise BoxError(f"the bounds [{low[k]}, {high[k]}] of a solve are NaN or hold no number")
    return low, high


def require_count(found: int, wanted: int, what: str) -> None:
    if found != wanted:
        raise UsageError(f"{what} must give {wanted} number{'s' * (wanted > 1)}, and gives {found}")


def _wants(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """The solve's own arguments, unless the function is content with the unknowns."""
    try:
        signature = inspect.signature(function)
        signature.bind(None)
    except TypeError:
        return arguments
    except ValueError:
        return ()
    is_open = any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values())
    return arguments if is_open else ()


def times(z: Any, matrix: Any) -> Any:
    return matrix @ np.ravel(z)


def constraints_of(constraints: Any, arguments: tuple[Any, ...]) -> list[Constraint]:
    import scipy.optimize

    found = []
    for k, given in enumerate(
        constraints if isinstance(constraints, list | tuple) else [constraints]
    ):
        if isinstance(given, scipy.optimize.LinearConstraint):
            matrix: Any = given.A
            dense = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
            found.append(Constraint(times, (dense,), given.lb, given.ub))
        elif isinstance(given, scipy.optimize.NonlinearConstraint):
            found.append(Constraint(given.fun, _wants(given.fun, arguments), given.lb, given.ub))
        elif (
            isinstance(given, dict)
            and given.get("type") in ("eq", "ineq")
            and callable(given.get("fun"))
        ):
            own = given.get("args", _wants(given["fun"], arguments))
            own = tuple(own) if isinstance(own, list) else arguments_of(own)
            found.append(
                Constraint(given["fun"], own, 0.0, 0.0 if given["type"] == "eq" else np.inf)
            )
        else:
            raise UsageError(
                f"constraints[{k}] must be a NonlinearConstraint, a LinearConstraint, or a dict "
                'with "fun" and a "type" of "eq" or "ineq"'
            )
    return found


def rows_of(
    constraint: Constraint,
    values: Sequence[Any],
    subtract: Callable[[Any, Any], Any],
    same: Callable[[Any, Any], bool],
) -> tuple[list[Any], list[Any]]:
    """What must be 0, and what must be at least 0."""
    equalities, inequalities = [], []
    ends = (np.broadcast_to(np.array(end, object).ravel(), len(values)) for end in constraint[2:])
    for value, low, high in zip(values, *ends):
        if same(low, high):
            equalities.append(subtract(value, low))
        else:
            inequalities += [] if same(low, -np.inf) else [subtract(value, low)]
            inequalities += [] if same(high, np.inf) else [subtract(high, value)]
    return equalities, inequalities


def _numbers(
    function: Callable[..., Any], z: Floats, shape: Shape, arguments: tuple[Any, ...]
) -> Floats | None:
    """None outside the function's domain, which a trial may reach."""
    try:
        values = function(z.reshape(shape).copy() if shape else float(z[0]), *arguments)
    except (ArithmeticError, AssertionError, ValueError) as error:
        if isinstance(error, Error) and not isinstance(error, DomainError):
            raise
        return None
    if values is None or np.iscomplexobj(
        flat := np.hstack([np.ravel(v) for v in values])
        if isinstance(values, list | tuple)
        else np.ravel(values)
    ):
        return None
    return np.asarray(flat, float)


def root(residual: Callable[..., Any], lower: ArrayLike, upper: ArrayLike, args: Any = ()) -> Any:
    """The z between the bounds with `residual(z, *args) = 0`. It has the shape of the bounds.

    Where there are several, this gives one of them, and relaxations cover all. Raises DomainError
    if it finds none.
    """
    from .operations.implicit.points import find_root

    require_function(residual, "the residual")
    shape, (low, high) = common_shape(lower, upper), checked_bounds(lower, upper)

    def at(z: Floats) -> Floats:
        if (values := _numbers(residual, z, shape, arguments_of(args))) is None:
            return np.full(len(z), np.nan)
        require_count(len(values), len(z), "the residual")
        return values

    if (z := find_root(at, low, high)) is None:
        raise DomainError("the residual has no root that could be found between its bounds")
    return z.reshape(shape) if shape else float(z[0])


def argmin(
    objective: Callable[..., Any],
    lower: ArrayLike,
    upper: ArrayLike,
    args: Any = (),
    constraints: Any = (),
) -> Any:
    """The z between the bounds that minimises `objective(z, *args)`. It has their shape.

    `constraints` are as in `scipy.optimize`, and one that needs arguments gets `args`. This gives
    the best of several descents. Relaxations cover every point that meets the optimality
    conditions. Raises DomainError if it finds no feasible point.
    """
    from .operations.implicit.descents import best_point

    require_function(objective, "the objective")
    shape, (low, high) = common_shape(lower, upper), checked_bounds(lower, upper)
    listed = constraints_of(constraints, arguments_of(args))

    def at(z: Floats) -> tuple[Floats, int] | None:
        if (value := _numbers(objective, z, shape, arguments_of(args))) is None:
            return None
        require_count(len(value), 1, "the objective")
        equalities, inequalities = [], []
        for constraint in listed:
            if (values := _numbers(constraint.function, z, shape, constraint.arguments)) is None:
                return None
            own = rows_of(constraint, values.tolist(), np.subtract, np.equal)
            equalities += own[0]
            inequalities += own[1]
        return np.array([*value, *equalities, *inequalities]), len(equalities)

    if (z := best_point(at, low, high)) is None:
        raise DomainError("no feasible point could be found between the bounds of `argmin`")
    return z.reshape(shape) if shape else float(z[0])
