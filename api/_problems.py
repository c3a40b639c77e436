"""A problem, from the arguments that `scipy.optimize` takes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from ._live import relax
from ._missing_data import refuse_missing_data
from ._relaxed import Relaxed
from .operations.graph import Floats, ListBuilder
from .operations.problem import Problem
from .runtime.errors import BoxError, UsageError
from .runtime.program import Box
from .runtime.tapes import Shape
from .transformer.loading.forwarding import plain_function


class Bound:
    """A relaxed function with its constants, the shapes of its variables, and its list on a box."""

    def __init__(
        self, relaxed: Relaxed, shapes: tuple[Shape, ...], constants: dict[str, Any], box: Floats
    ) -> None:
        self.relaxed, self.shapes = relaxed, shapes
        self.constants = relaxed._engine.constants(constants)
        limits = Box(box[:, 0], box[:, 0], box[:, 1], shapes)
        self.evaluator = relaxed._engine.evaluator(limits, self.constants, eager=True)[0]
        self.operations = self.evaluator.recorded

    def values(self, x: Floats) -> Floats:
        """The user's own function, or NaN where it has no value."""
        found = self.relaxed._engine.check.original(Box(x, x, x, self.shapes), self.constants)
        size = len(self.operations.outputs)
        return np.full(size, np.nan) if found is None or len(found) != size else found


class Originals(NamedTuple):
    """The user's own functions of a problem. A linear constraint is its matrix."""

    objective: Bound
    constraints: list[Any]
    maximize: bool

    def outputs(self, x: Floats) -> Floats:
        """The objective, as a minimisation, and then the constraints."""
        rows = [f.values(x) if isinstance(f, Bound) else f @ x for f in self.constraints]
        return np.concatenate([self.objective.values(x) * (-1.0 if self.maximize else 1.0), *rows])


def bound(function: Callable[..., Any], arguments: Any, box: Floats) -> Bound:
    """`function(x, *arguments)` for a vector x."""
    size = len(box)
    if not callable(function):
        raise UsageError(f"expected a function, not a {type(function).__name__}")
    arguments = arguments if isinstance(arguments, tuple | list) else (arguments,)
    if isinstance(function, Relaxed):
        names = function._engine.layout.names
        if len(names) == size > 1 and not arguments:
            return Bound(function, ((),) * size, {}, box)
    plain = plain_function(function)
    signature = inspect.signature(plain, follow_wrapped=False)
    try:
        given = dict(signature.bind(None, *arguments).arguments)
    except TypeError as error:
        name = getattr(function, "__name__", "the function")
        raise UsageError(f"`{name}` cannot be called as fun(x, *args): {error}") from None
    first = next(iter(given))
    if signature.parameters[first].kind is inspect.Parameter.VAR_POSITIONAL:
        return bound(lambda x: plain(x, *arguments), (), box)
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            given.pop(name, None)
    del given[first]
    return Bound(relax(plain, [first]), ((size,),), given, box)


def _pairs(low: Any, high: Any, count: int, what: str) -> Floats:
    try:
        sides = [np.broadcast_to(np.asarray(side, float).ravel(), count) for side in (low, high)]
    except (TypeError, ValueError):
        raise BoxError(
            f"the bounds of {what} must be numbers, one for all or {count} of them"
        ) from None
    pairs = np.stack(sides, axis=1)
    for k in np.flatnonzero(
        ~(pairs[:, 0] <= pairs[:, 1]) | (pairs[:, 0] == np.inf) | (pairs[:, 1] == -np.inf)
    )[:1]:
        raise BoxError(
            f"{what}[{k}]: the bounds [{pairs[k, 0]}, {pairs[k, 1]}] are NaN or hold no number"
        )
    return pairs


def box_of(bounds: Any, x0: Any) -> Floats:
    if bounds is None and x0 is None:
        raise UsageError("give `bounds`, or `x0` so that the number of variables is known")
    low: Any = -np.inf
    high: Any = np.inf
    if isinstance(bounds, scipy.optimize.Bounds):
        low, high = bounds.lb, bounds.ub
    elif bounds is not None:
        try:
            low, high = zip(
                *[(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            )
        except (TypeError, ValueError):
            raise BoxError(
                "bounds must be a Bounds, or a (low, high) pair for each variable"
            ) from None
    return _pairs(low, high, np.size(low if x0 is None else x0), "x")


def _arguments_of(constraint: dict[str, Any]) -> Any:
    """SciPy unpacks any iterable. A function that cannot take its items gets it whole."""
    given = constraint.get("args", ())
    if isinstance(given, tuple | list) or not np.iterable(given):
        return given
    items = tuple(given)
    try:
        inspect.signature(constraint["fun"]).bind(None, *items)
    except (TypeError, ValueError):
        return (items if iter(given) is given else given,)
    return items


def _listed(constraints: Any) -> Iterable[Any]:
    if constraints is None:
        return ()
    is_one = isinstance(constraints, dict | str) or not np.iterable(constraints)
    return [constraints] if is_one else constraints


def _rows(
    builder: ListBuilder, constraint: Any, name: str, box: Floats
) -> tuple[list[int], Floats, Any]:
    """A constraint's outputs, their ranges, and its matrix or its `Bound`."""
    size = builder.variables
    low: Any
    high: Any
    if isinstance(constraint, scipy.optimize.LinearConstraint):
        given: Any = constraint.A
        matrix: Any = scipy.sparse.csr_array(given).astype(float)
        if matrix.shape[1] != size or not np.isfinite(matrix.data).all():
            raise BoxError(f"the matrix of {name} needs {size} columns of finite numbers")
        matrix.sum_duplicates()
        spans = map(slice, matrix.indptr, matrix.indptr[1:])
        rows = [
            builder.linear(zip(matrix.indices[s].tolist(), matrix.data[s].tolist())) for s in spans
        ]
        return rows, _pairs(constraint.lb, constraint.ub, len(rows), name), matrix
    if isinstance(constraint, scipy.optimize.NonlinearConstraint):
        function, arguments, low, high = constraint.fun, (), constraint.lb, constraint.ub
    elif (
        isinstance(constraint, dict)
        and str(constraint.get("type")).lower() in ("eq", "ineq")
        and "fun" in constraint
    ):
        function, arguments = constraint["fun"], _arguments_of(constraint)
        low, high = 0.0, (0.0 if constraint["type"].lower() == "eq" else np.inf)
    else:
        raise UsageError(
            f"{name} must be a NonlinearConstraint, a LinearConstraint, or a dict with "
            '"fun" and a "type" of "eq" or "ineq"'
        )
    given = bound(function, arguments, box)
    refuse_missing_data(given, name)
    rows = builder.include(given.operations)
    return rows, _pairs(low, high, len(rows), name), given


def problem_of(
    objective: Bound, box: Floats, constraints: Any, integrality: Any, x0: Any, maximize: bool
) -> tuple[Problem, Originals]:
    builder = ListBuilder(len(box))
    outputs, ranges = builder.include(objective.operations), [np.zeros((0, 2))]
    if len(outputs) != 1:
        raise UsageError(f"the objective must return one number, not {len(outputs)}")
    refuse_missing_data(objective, "the objective")
    originals = Originals(objective, [], maximize)
    for k, constraint in enumerate(_listed(constraints)):
        rows, limits, original = _rows(builder, constraint, f"constraints[{k}]", box)
        originals.constraints.append(original)
        outputs += rows
        ranges.append(limits)
    flags = np.asarray(0 if integrality is None else integrality)
    if flags.size not in (1, len(box)) or not np.isin(flags, (0, 1)).all():
        raise UsageError(f"integrality needs a 0 or a 1 for each of the {len(box)} variables")
    integer = np.broadcast_to(flags.ravel(), len(box)).astype(bool)
    names = objective.relaxed._engine.layout.labels(objective.shapes)
    return Problem(
        builder.finish(outputs),
        box,
        np.concatenate(ranges),
        integer,
        names,
        maximize,
        start_of(x0, len(box)),
        drops_nan=True,
    ), originals


def start_of(x0: Any, size: int) -> Floats | None:
    start = None if x0 is None else np.array(x0, float).ravel()
    if start is not None and (len(start) != size or not np.isfinite(start).all()):
        raise BoxError(f"x0 needs {size} finite numbers")
    return start
