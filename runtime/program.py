"""A function's generated sweeps, and running them as plain Python."""

from __future__ import annotations

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .branches import check_watched
from .errors import DomainError, UnsupportedCode
from .places import place_in
from .tapes import AdjointTape, Floats, TangentTape, Tape, relaxation_of
from .values import Value, outputs_of

Shape = tuple[int, ...]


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
        pending, seen, count = [self.reverse_sweep], set(), 0
        while pending:
            function = pending.pop()
            if function not in seen:
                seen.add(function)
                count += len({line for _, _, line in function.__code__.co_lines()}) * 2 // 5
                names = (name for name in function.__code__.co_names if "_reverse_sweep" in name)
                pending += [function.__globals__[name] for name in names]
        return count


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
        values[:] = inputs[start : start + len(values)]
        arguments[position] = values.reshape(shape)[()]
        start += len(values)
    outputs = outputs_of(function(tape, *arguments))
    check_watched(tape)
    return outputs


def _inputs(tape: Tape, box: Box) -> list[Value]:
    tape.count(len(box.point))
    rows = zip(box.lower.tolist(), box.upper.tolist(), box.point.tolist())
    return [tape.variable((low, high, at, at), k) for k, (low, high, at) in enumerate(rows)]


def run(
    program: Program, mode: str, box: Box, constants: Sequence[Any], budget: float = math.inf
) -> tuple[Evaluation, int]:
    """Evaluate in the mode "forward", "adjoint" or "gradient". Also counts the operations."""
    size = len(box.point)
    tape = (
        TangentTape(size, budget) if mode == "forward" else AdjointTape(budget, mode != "adjoint")
    )
    function = program.tangent if mode == "forward" else program.forward_sweep
    with located_errors():
        inputs = _inputs(tape, box)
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
                )
            # A variable is its own cv and its own cc, so the two adjoints add up.
            subgradients[k] = np.array([x.link for x in inputs]).reshape(size, 2, 2).sum(2).T
            output.link[:] = 0.0, 0.0, 0.0, 0.0
    values = np.array([relaxation_of(output) for output in outputs]).reshape(-1, 4)
    return Evaluation(values, subgradients, shape), tape.operations


def _clear(inputs: list[Value], edges: list[Any]) -> None:
    for result, operand, _, side in edges:
        for value in (result, operand) if side >= 0 else (*result, *operand):
            if type(value) is Value:
                value.link[:] = 0.0, 0.0, 0.0, 0.0
    for value in inputs:
        value.link[:] = 0.0, 0.0, 0.0, 0.0
