"""How far rounding alone may move a result at a point, so that it is not taken for a misreading."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...runtime.cells.conversions import constant
from ...runtime.cells.values import Value
from ...runtime.errors import DomainError, Error
from ...runtime.program import Box, Program, trace
from ...runtime.rules.floats import EPS, TINY
from ...runtime.rules.registry import Rule
from ...runtime.tapes import Floats, OverBudget, Tape, relaxation_of

#: Each operation is taken to err by this many units in the last place.
_ULPS = 8.0
_MOST_OPERATIONS = 100_000


class _Blurring(Tape):
    """Widens each result by its rounding error. With `random`, moves it by as much instead."""

    def __init__(self, random: np.random.Generator | None, size: float = 1.0) -> None:
        super().__init__(_MOST_OPERATIONS)
        self.random, self.size = random, size
        self.at_a_jump = False

    def note_system(self, matrix: Any) -> None:
        condition = float(np.max(np.linalg.cond(np.asarray(constant(matrix), float))))
        self.precision = max(self.precision, min(1.0, EPS * condition))

    def inexact(self, x: Value, absolute: float, relative: float) -> Value:
        error = 2.0 * self.size * (absolute + relative * _magnitude(x))
        low, high, self.at_a_jump = x.relaxation[0] - error, x.relaxation[1] + error, True
        return Value((low, high, low, high), None)

    def _blurred(self, result: Value, magnitude: float) -> Value:
        low, high = result.relaxation[:2]
        error = self.size * _ULPS * (self.precision * magnitude + TINY * bool(magnitude))
        if math.isfinite(error):
            if self.random is None:
                low, high = low - error, high + error
            elif low == high:
                low = high = low + error * self.random.uniform(-1.0, 1.0)
        return Value((low, high, low, high), None)

    def apply(self, rule: Rule, operands: Sequence[Any], parameter: float) -> Value:
        result = super().apply(rule, operands, parameter)
        low, high = result.relaxation[:2]
        if rule.family == "step":
            self.at_a_jump |= low < high and rule.arity == 1
            return self._blurred(result, 0.0)
        ends = [end for x in (result, *operands) for end in relaxation_of(x)[:2]]
        # A rewrite may have put the terms of a sum in another order, or cancelled them.
        is_cancelled = rule.name == "scale" and parameter == 0.0
        if not is_cancelled and all(
            end % 1.0 == 0.0 and abs(end) < 1e9 for end in (*ends, parameter)
        ):
            return self._blurred(result, 0.0)  # Counts and conditions are exact.
        is_sum = rule.name in ("add", "sub") or is_cancelled
        return self._blurred(result, max(map(abs, ends if is_sum else ends[:2])))

    def sum(self, operands: Sequence[Any]) -> Value:
        sizes = [_magnitude(x) for x in operands]
        exact = all(size % 1.0 == 0.0 and size < 1e9 for size in sizes)
        return self._blurred(
            super().sum(operands), 0.0 if exact else sum(sizes) * math.sqrt(len(sizes))
        )

    def linear(self, matrix: Floats, operands: Sequence[Any]) -> list[Value]:
        sizes = np.abs(matrix) @ [_magnitude(x) for x in operands] * math.sqrt(len(operands))
        rows = zip(self._image(matrix, operands), sizes.tolist())
        return [self._blurred(row, size) for row, size in rows]


def _magnitude(x: Any) -> float:
    return max(map(abs, relaxation_of(x)[:2]))


def _run(program: Program, at: Box, constants: list[Any], *options: Any) -> tuple[Floats, bool]:
    def start() -> tuple[_Blurring, list[Value]]:
        (tape := _Blurring(*options)).count(len(at.point))
        rows = zip(at.lower.tolist(), at.upper.tolist(), at.point.tolist())
        return tape, [Value((low, high, x, x), None) for low, high, x in rows]

    tape, outputs, _ = trace(program, start, at.shapes, constants)
    return np.array([relaxation_of(x) for x in outputs]).reshape(-1, 4), tape.at_a_jump


def rounding_error(program: Program, at: Box, constants: list[Any]) -> tuple[Any, Floats | None]:
    """For each output a bound on its error, and what the generated code gives in Python.

    Both are None if the function is too long to be followed.

    Intervals find the jumps that rounding may cross. Elsewhere they can be far too wide, after a
    long loop for one, so there the spread of a few runs with random errors counts if it is less.
    """
    try:
        exact, _ = _run(program, at, constants, None, 0.0)
    except DomainError:
        return np.inf, None
    except OverBudget:
        return None, None
    random = np.random.default_rng(0)
    try:
        rows, at_a_jump = _run(program, at, constants, None)
        with np.errstate(invalid="ignore"):
            error = np.nan_to_num(rows[:, 1] - rows[:, 0], nan=np.inf, posinf=np.inf)
            if not at_a_jump:
                runs = [_run(program, at, constants, random)[0] for _ in range(4)]
                error = np.fmin(error, 100.0 * np.max([abs(r - exact).max(1) for r in runs], 0))
    except Error:  # The point is within rounding of the edge of a domain, or of a loop's end.
        error = np.full(len(exact), np.inf)
    return error, exact
