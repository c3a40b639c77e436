"""pandas' reductions skip NaN, so they have a value where an element has left its domain."""

from __future__ import annotations

import math
from typing import Any

from ...tapes import Tape
from ..columns import Column, refuse_labels
from .declaring import STEPS, declare
from .nonfinite import values_in

#: What counts in place of NaN. The others have no such number.
_NEUTRAL = {"sum": 0.0, "mean": 0.0, "prod": 1.0, "amax": -math.inf, "amin": math.inf}
REDUCTIONS = (*_NEUTRAL, "cumsum", "cumprod")


def declare_skipping(name: str) -> None:
    plain: Any = STEPS[name]

    def typed(tape: Tape, x: Any, *options: Any) -> Any:
        if type(x) is not Column or not any(map(tape.may_leave_domain, values_in(x.values))):
            return plain(tape, x, *options)
        if name not in _NEUTRAL:
            raise refuse_labels(f"that may hold NaN is given to `{name}`")
        is_missing = STEPS["isnan"](tape, x.values)
        result = plain(tape, STEPS["where"](tape, is_missing, _NEUTRAL[name], x.values), *options)
        if name != "mean":
            return result
        share = plain(tape, STEPS["where"](tape, is_missing, 0.0, 1.0), *options)
        return STEPS["div"](tape, result, share)

    declare(name, plain.on_floats, typed)
