"""NaN and infinity, which a relaxation cannot hold as a number does."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...errors import UnsupportedCode
from ...rules.floats import HUGE
from ...tapes import Tape
from .. import primitives
from ..conversions import asarray
from ..primitives import Step
from ..values import Value
from .results import is_array


def values_in(x: Any) -> list[Value]:
    flat = asarray(x).flat if is_array(x) else [x]
    return [item for item in flat if type(item) is Value]


def is_nan(x: Any) -> Any:
    """For each element, whether it is the constant NaN."""
    if not is_array(x):
        return type(x) is not Value and x != x
    data = np.asarray(asarray(x))
    if data.dtype != object:
        return data != data
    return np.array([type(item) is float and item != item for item in data.flat], bool).reshape(
        data.shape
    )


def may_be_nan(tape: Tape, x: Any) -> bool:
    return bool(tape.nans) and any(value.identity in tape.nans for value in values_in(x))


def note_nans(tape: Tape, result: Any) -> None:
    tape.nans.update(value.identity for value in values_in(result))


def with_nans(result: Any, operands: list[Any]) -> Any:
    """Arithmetic with the constant NaN, as for missing data, gives the constant NaN."""
    for nans in map(is_nan, operands):
        if np.any(nans):
            if not isinstance(result, np.ndarray):
                return math.nan
            np.asarray(result)[np.broadcast_to(nans, result.shape)] = math.nan
    return result


def nan_is_tested() -> UnsupportedCode:
    return UnsupportedCode(
        "a value that is NaN in one arm of a branch on a variable is tested",
        "Test the condition itself, or use np.inf in place of NaN.",
    )


def with_infinity(tape: Tape, plain: Any, x: Any, y: Any) -> tuple[Step, list[Any]] | None:
    """A comparison of a value that may be infinite with infinity, whose difference is no number."""
    ends = [z for z in (x, y) if isinstance(z, float) and math.isinf(z)]
    if len(ends) != 1:
        return None
    refuse_largest(tape)
    value = y if ends[0] is x else x
    if_finite = plain(*(z if z is ends[0] else 0.0 for z in (x, y)))
    if if_finite == plain(ends[0], ends[0]):
        return (primitives.less_equal if if_finite else primitives.greater), [0.0, 0.0]
    operands = [value, HUGE] if ends[0] > 0 else [-HUGE, value]
    return (primitives.less if if_finite else primitives.greater_equal), operands


def refuse_largest(tape: Tape) -> None:
    if HUGE in tape.extremes:
        raise UnsupportedCode(
            "an arm gives the largest float, which cannot be told from infinity here",
            "Use a smaller number, such as 1e300.",
        )
