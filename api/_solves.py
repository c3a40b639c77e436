"""The functions that solve, as steps of a sweep: each takes the tape, and then its arguments."""

from __future__ import annotations

import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _implicit
from .operations.implicit import recording
from .operations.implicit.systems import USUAL_TOLERANCES, Method
from .runtime import scalars
from .runtime.cells import typed
from .runtime.cells.conversions import asarray, constant, scalar
from .runtime.cells.operands import operand
from .runtime.cells.values import (
    DOUBLE,
    NoValue,
    Undecided,
    Value,
    converted,
    number,
    outputs_of,
    same,
)
from .runtime.errors import DomainError, UnsupportedCode
from .runtime.tapes import Shape, Tape
from .transformer.loading.dynamic import call

#: A system of n unknowns has n nodes, each with an edge from every entry that varies.
MOST_UNKNOWNS = 100
_XTOL, _RTOL = USUAL_TOLERANCES
_BRACKETING = ("bisect", "brenth", "brentq", "ridder", "toms748")


class _WithDerivatives(functools.partial[Any]):
    """A residual that returns its value and then its derivatives."""


def _shaped(items: list[Any], shape: Shape) -> Any:
    if not shape:
        return items[0]
    flat = np.empty(len(items), object)
    flat[:] = items
    return converted(flat.reshape(shape), DOUBLE)


def _ends(lower: Any, upper: Any) -> tuple[list[Any], list[Any], Shape]:
    if not any(type(x) is Value for side in (lower, upper) for x in np.asarray(asarray(side)).flat):
        _implicit.checked_bounds(constant(lower), constant(upper))
    shape = _implicit.common_shape(lower, upper)
    sides = (np.broadcast_to(np.asarray(asarray(side)), shape).flat for side in (lower, upper))
    low, high = ([x if type(x) is Value else number(x) for x in side] for side in sides)
    _require_few(len(low))
    return low, high, shape


def _require_few(count: int) -> None:
    if count > MOST_UNKNOWNS:
        raise UnsupportedCode(
            f"this solve has {count} unknowns, and the limit is {MOST_UNKNOWNS}",
            "Make the unknowns variables, and the equations constraints.",
        )


def _called(tape: Tape, function: Any, z: Any, arguments: tuple[Any, ...]) -> Any:
    if type(function) is not _WithDerivatives:
        return call(tape, function, z, *arguments)
    own = functools.partial(function.func, *function.args, **function.keywords)
    return call(tape, own, z, *arguments)[0]


def _outputs(
    tape: Tape, function: Any, z: list[Value], shape: Shape, arguments: tuple[Any, ...]
) -> list[Any]:
    result = _called(tape, function, _shaped(z, shape), arguments)
    try:
        return outputs_of(result)[0]
    except NoValue as error:  # It is no arm of the function around the solve.
        raise UnsupportedCode(error._reason, error._advice) from None


def _roots(
    tape: Tape,
    residual: Any,
    lower: Any,
    upper: Any,
    args: Any,
    method: Method,
    error: type[Exception],
) -> Any:
    _implicit.require_function(residual, "the residual")
    (low, high, shape), arguments = _ends(lower, upper), _implicit.arguments_of(args)

    def run(inner: Tape, z: list[Value]) -> list[Any]:
        values = _outputs(inner, residual, z, shape, arguments)
        _implicit.require_count(len(values), len(z), "the residual")
        return values

    return _shaped(
        recording.roots(tape, run, (residual, arguments), low, high, method, error), shape
    )


def root(tape: Tape, residual: Any, lower: Any, upper: Any, args: Any = ()) -> Any:
    return _roots(tape, residual, lower, upper, args, Method("root"), DomainError)


def _report(z: Value) -> Any:
    unknown = {name: Undecided() for name in ("iterations", "function_calls")}
    return types.SimpleNamespace(root=z, converged=True, flag="converged", **unknown)


def _on_bracket(
    name: str,
    tape: Tape,
    f: Any,
    a: Any,
    b: Any,
    args: Any = (),
    xtol: Any = _XTOL,
    rtol: Any = _RTOL,
    maxiter: Any = 100,
    full_output: Any = False,
    disp: Any = True,
) -> Any:
    if not constant(disp) and constant(maxiter, "`maxiter`") < 100:
        raise UnsupportedCode(
            f"with so small a `maxiter`, `{name}` may return what is no root",
            "Leave `maxiter` out.",
        )
    method = Method(name, (float(constant(xtol, "`xtol`")), float(constant(rtol, "`rtol`"))))
    for end in (a, b) if tape.handlers else ():  # SciPy starts there, and a handler gets any error.
        _called(tape, f, scalar(end), _implicit.arguments_of(args))
    lower, upper = (typed.STEPS[side](tape, a, b) for side in ("min", "max"))
    z = _roots(tape, f, lower, upper, args, method, ValueError)
    return (z, _report(z)) if constant(full_output) else z


def _toms748(
    tape: Tape, f: Any, a: Any, b: Any, args: Any = (), k: Any = 1, *rest: Any, **options: Any
) -> Any:
    return _on_bracket("toms748", tape, f, a, b, args, *rest, **options)


def root_scalar(
    tape: Tape,
    f: Any,
    args: Any = (),
    method: Any = None,
    bracket: Any = None,
    fprime: Any = None,
    fprime2: Any = None,
    x0: Any = None,
    x1: Any = None,
    xtol: Any = None,
    rtol: Any = None,
    maxiter: Any = None,
    options: Any = None,
) -> Any:
    name = (method or "brentq").lower()
    if bracket is None or name not in _BRACKETING:
        raise UnsupportedCode(
            "`root_scalar` starts from a guess here, so nothing says which root is meant",
            "Give it `bracket=(lower, upper)`, or write subtangent.root(f, lower, upper, args).",
        )
    given = {"xtol": xtol, "rtol": rtol, "maxiter": maxiter, **(options or {})}
    own = {key: value for key, value in given.items() if value is not None and key != "k"}
    if fprime is True or fprime2 is True:
        f = _WithDerivatives(f)
    return _report(_on_bracket(name, tape, f, bracket[0], bracket[1], args, disp=False, **own))


def _is_same(x: Any, y: Any) -> bool:
    return same(x, y) or (Value not in (type(x), type(y)) and bool(x == y))


def argmin(
    tape: Tape, objective: Any, lower: Any, upper: Any, args: Any = (), constraints: Any = ()
) -> Any:
    _implicit.require_function(objective, "the objective")
    (low, high, shape), arguments = _ends(lower, upper), _implicit.arguments_of(args)
    listed = _implicit.constraints_of(constraints, arguments)

    def run(inner: Tape, z: list[Value]) -> tuple[Any, list[Any], list[Any]]:
        value, equalities, inequalities = _outputs(inner, objective, z, shape, arguments), [], []
        _implicit.require_count(len(value), 1, "the objective")
        for constraint in listed:
            if constraint.function is _implicit.times:
                values = list(
                    typed.STEPS["matmul"](inner, *constraint.arguments, _shaped(z, (len(z),)))
                )
            else:
                values = _outputs(inner, constraint.function, z, shape, constraint.arguments)
            own = _implicit.rows_of(
                constraint, values, functools.partial(scalars.sub, inner), _is_same
            )
            equalities += own[0]
            inequalities += own[1]
        return value[0], equalities, inequalities

    seen = objective, arguments, [constraint[:2] for constraint in listed]
    return _shaped(recording.minimiser(tape, run, seen, low, high, DomainError), shape)


def _solved(tape: Tape, matrix: Any, right: Any) -> list[Value]:
    def run(inner: Tape, z: list[Value]) -> list[Any]:
        rows = [
            [scalars.mul(inner, a, x) for a, x in zip(row, z) if not _is_same(a, 0.0)]
            for row in matrix
        ]
        return [inner.sum([*row, scalars.neg(inner, b)]) for row, b in zip(rows, right)]

    ends = [-np.inf] * len(right), [np.inf] * len(right)
    return recording.roots(tape, run, (), *ends, Method("linear"), np.linalg.LinAlgError)


def solve(tape: Tape, a: Any, b: Any) -> Any:
    """np.linalg.solve, with a matrix that depends on variables."""
    matrix, right = (np.asarray(asarray(operand(x))) for x in (a, b))
    if matrix.ndim != 2 or right.ndim not in (1, 2):
        raise UnsupportedCode("this solves a stack of systems", "Solve one at a time, in a loop.")
    if not len(matrix) == matrix.shape[1] == len(right):
        raise np.linalg.LinAlgError(
            f"a matrix of shape {matrix.shape} cannot be solved for {right.shape}"
        )
    _require_few(len(matrix))
    columns = [_solved(tape, matrix, column) for column in right.reshape(len(right), -1).T]
    return _shaped([z for row in zip(*columns) for z in row], right.shape)


def inverse(tape: Tape, a: Any) -> Any:
    return solve(tape, a, np.eye(len(a)))


STEPS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_on_bracket, name) for name in _BRACKETING},
    "toms748": _toms748,
    **{step.__name__: step for step in (root, root_scalar, argmin, solve, inverse)},
}
