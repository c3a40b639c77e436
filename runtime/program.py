"""A function's generated sweeps, and running them as plain Python."""

from __future__ import annotations

import contextlib
import inspect
import math
import types
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .cells.branches import check_watched
from .cells.snapshots import settling, tidy
from .cells.values import DOUBLE, FLOATS, Value, ValueArray, outputs_of, raised
from .errors import DomainError, Error, UnsupportedCode
from .places import place_in
from .tapes import ALWAYS, AdjointTape, Floats, OverBudget, TangentTape, Tape, relaxation_of

Shape = tuple[int, ...]
_CONDITIONS = frozenset(
    "call equal greater greater_equal less less_equal not_equal sign heaviside truth "
    "max min maximum minimum fmax fmin amax amin clip".split()
)


@dataclass(frozen=True, eq=False)
class Program:
    """The three generated functions of one entry point. Each takes a tape first."""

    tangent: Callable[..., Any]
    forward_sweep: Callable[..., Any]
    reverse_sweep: Callable[..., Any]
    #: all parameters after the tape, and the positions of the variables among them
    parameters: tuple[str, ...]
    variables: tuple[int, ...]

    @classmethod
    def of(cls, function: Any, variables: Sequence[str], *sweeps: Any) -> Program:
        parameters = tuple(inspect.signature(function, follow_wrapped=False).parameters)
        tangent, forward_sweep, reverse_sweep = sweeps
        positions = tuple(map(parameters.index, variables))
        return cls(tangent, forward_sweep, reverse_sweep, parameters, positions)

    def steps(self) -> int:
        """About how many steps the source has, helpers included. A loop counts once."""
        codes = _reached(self.reverse_sweep, "_reverse_sweep")
        return sum(len({line for _, _, line in code.co_lines()}) * 2 // 5 for code in codes)

    def has_conditions(self) -> bool:
        """Whether it may compare values that depend on variables."""
        names = {name for code in _reached(self.tangent, "_tangent") for name in code.co_names}
        return not _CONDITIONS.isdisjoint(names)


def _reached(sweep: Any, suffix: str) -> list[types.CodeType]:
    """The code of a sweep, and of those that it calls."""
    found = [sweep]
    for function in found:
        callees = [function.__globals__.get(n) for n in function.__code__.co_names if suffix in n]
        found += [f for f in callees if isinstance(f, types.FunctionType) and f not in found]
    return [function.__code__ for function in found]


class Box(NamedTuple):
    """All variables in one row each of point, lower and upper; and the shape of each variable."""

    point: Floats
    lower: Floats
    upper: Floats
    shapes: tuple[Shape, ...]


class Evaluation(NamedTuple):
    #: one row (lower, upper, cv, cc) for each output
    values: Floats
    #: for each output, the subgradient of cv and that of cc
    subgradients: Floats
    shape: Shape


@contextlib.contextmanager
def located_errors() -> Iterator[None]:
    """Give the errors that a sweep raises the user's file and line."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (DomainError, UnsupportedCode) as error:
        error._place = error._place or place_in(error.__traceback__)
        raise
    except RecursionError as error:
        raise UnsupportedCode(
            "this recursion is too deep, or ends only by a test on a variable",
            "Recurse to a constant depth, or use a loop.",
            place_in(error.__traceback__),
        ) from None
    except Exception as error:
        place = place_in(error.__traceback__)
        if isinstance(error.__cause__, UnsupportedCode):  # NumPy wraps some refusals
            error.__cause__._place = place
            raise error.__cause__ from None
        if place:
            error.add_note(f"at {place}{place.excerpt()}")
        raise


def sweep(
    program: Program,
    function: Callable[..., Any],
    tape: Tape,
    inputs: list[Value],
    shapes: Sequence[Shape],
    constants: Sequence[Any],
) -> tuple[list[Any], Shape]:
    """Run one forward function. `constants` has an entry for every parameter."""
    arguments, start = list(constants), 0
    for position, shape in zip(program.variables, shapes):
        values = np.empty(math.prod(shape), object)
        values[:] = own = inputs[start : start + len(values)]
        for value in own:
            value.types = DOUBLE if shape else FLOATS
        arguments[position] = values.reshape(shape).view(ValueArray) if shape else own[0]
        start += len(values)
    tape.inputs = {id(value): value for value in inputs}
    tape.outer, raised.refusal = [program.tangent, constants], None
    try:
        result = function(tape, *arguments)
    except Exception as error:
        if isinstance(error, Error | RecursionError | MemoryError | OverBudget):
            raise
        if raised.refusal or all(arm == ALWAYS for arm in tape.arms):
            raise raised.refusal or error from None
        raise UnsupportedCode(
            f"an arm of a branch on a variable raises {error!r:.200}, and both arms have to run",
            "Rule the arm out by a test on constants, or end it with `raise`.",
            place_in(error.__traceback__),
        ) from error
    finally:
        tidy(tape)
    if raised.refusal:  # The user's code has caught it.
        raise raised.refusal
    check_watched(tape)
    if tape.unsettled:
        raise tape.unsettled
    return outputs_of(result)


def inputs_of(tape: Tape, box: Box) -> list[Value]:
    tape.count(len(box.point))
    rows = zip(box.lower.tolist(), box.upper.tolist(), box.point.tolist())
    return [tape.variable((low, high, at, at), k) for k, (low, high, at) in enumerate(rows)]


@settling
def run(
    program: Program, mode: str, box: Box, constants: Sequence[Any], budget: float = math.inf
) -> tuple[Evaluation, Tape]:
    """Evaluate in the mode "forward", "adjoint" or "gradient"."""
    size = len(box.point)
    tape = (
        TangentTape(size, budget) if mode == "forward" else AdjointTape(budget, mode != "adjoint")
    )
    function = program.tangent if mode == "forward" else program.forward_sweep
    with located_errors():
        inputs = inputs_of(tape, box)
        outputs, shape = sweep(program, function, tape, inputs, box.shapes, constants)
        subgradients = np.zeros((len(outputs), 2, size))
        marks, edges = tape.marks, tape.edges
        for k, output in enumerate(outputs):
            if type(output) is not Value:
                continue
            if mode == "forward":
                subgradients[k] = output.link
                continue
            if k:
                _clear(inputs, edges)
            tape.marks, tape.edges = marks.copy(), edges.copy()
            output.link[:] = 1.0, 0.0, 0.0, 1.0
            program.reverse_sweep(tape)
            if tape.unclaimed:
                raise UnsupportedCode(
                    "a value that was taken for a constant depends on a variable",
                    "Pass such values as arguments or return them; keep them out of outer objects.",
                    tape.merged_at,
                )
            # A variable is its own cv and its own cc, so the two adjoints add up.
            subgradients[k] = np.array([x.link for x in inputs]).reshape(size, 2, 2).sum(2).T
            output.link[:] = 0.0, 0.0, 0.0, 0.0
    values = np.array([relaxation_of(output) for output in outputs]).reshape(-1, 4)
    return Evaluation(values, subgradients, shape), tape


def _clear(inputs: list[Value], edges: list[Any]) -> None:
    for result, operand, _, side in edges:
        for value in (result, operand) if side >= 0 else (*result, *operand):
            if type(value) is Value:
                value.link[:] = 0.0, 0.0, 0.0, 0.0
    for value in inputs:
        value.link[:] = 0.0, 0.0, 0.0, 0.0
