"""The table of typed steps, and running one."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...tapes import OnNan, Tape
from ..columns import Column, shared_labels
from ..operands import operand
from ..primitives import Step
from ..values import Types, Value, ValueArray, laid_out_like
from .nonfinite import may_be_nan, note_nans
from .results import Typing, typed_result

STEPS: dict[str, Step] = {}


def untyped(x: Any) -> Any:
    return x.view(np.ndarray) if type(x) in (ValueArray, Column) else x


def run(tape: Tape, step: Step, kinds: Types, operands: list[Any], options: Any = ()) -> Any:
    columns = [x for x in operands if type(x) is Column]
    labels = shared_labels(columns) if columns else None
    result = step(tape, *map(untyped, operands), *options)
    result = typed_result(result, kinds, Column if columns else ValueArray)
    if type(result) is Column:
        result.labels = labels
    elif type(result) is ValueArray:
        result = laid_out_like(operands, result)
    if tape.nans and any(may_be_nan(tape, x) for x in operands):
        note_nans(tape, result)
    return result


def declare(name: str, on_floats: Step, typed: Step) -> None:
    typed.__name__ = typed.__qualname__ = name
    typed.__doc__ = typed.__doc__ or on_floats.__doc__
    typed.on_floats = on_floats  # type: ignore[attr-defined]
    STEPS[name] = typed


def declare_step(name: str, step: Step, typing: Typing, count: int = 1) -> Step:
    """Declare a step with `count` operands. Its other arguments are options."""

    def typed(tape: Tape, *arguments: Any) -> Any:
        operands = [operand(x) for x in arguments[:count]]
        return run(tape, step, typing(tape, *operands), operands, arguments[count:])

    declare(name, step, typed)
    return typed


def treating_nan(on_nan: OnNan, typed: Step) -> Step:
    """The same step, for an operation that treats NaN in this way."""

    def noted(tape: Tape, *arguments: Any) -> Any:
        tape.on_nan = on_nan
        try:
            return typed(tape, *arguments)
        finally:
            tape.on_nan = OnNan.SPREADS

    return noted


def as_operator(typed: Step) -> Step:
    """The same step, for an operator that raises on Python's numbers where NumPy's go on."""

    def noted(tape: Tape, x: Any, y: Any) -> Any:
        if not tape.handlers:
            return typed(tape, x, y)
        kinds = [z.types if type(z) is Value else {type(z)} for z in (x, y)]
        tape.on_python_floats = all(own & {float, int, bool} for own in kinds)
        try:
            return typed(tape, x, y)
        finally:
            tape.on_python_floats = False

    noted.__doc__ = typed.__doc__
    return noted


def declare_variant(name: str, original: str, on_nan: OnNan) -> None:
    typed: Any = STEPS[original]
    declare(name, typed.on_floats, treating_nan(on_nan, typed))


def note_replaced(tape: Tape, what: str) -> None:
    tape.beyond_floats = f"{what}, which needs the types of conditions"
